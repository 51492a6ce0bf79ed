"""Data set options and WHERE: the columns and rows of a data set that a step sees."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from linfit._base.errors import listed, unknown, warn
from linfit.sas.datastep.arrays import Evaluator
from linfit.sas.datastep.data_set import LABEL_NAMES, DataSet
from linfit.sas.datastep.sources import Source
from linfit.sas.datastep.variables import Vector
from linfit.sas.language.cursor import Options
from linfit.sas.language.expressions import Node
from linfit.sas.language.names import Names
from linfit.sas.language.tokens import Token
from linfit.sas.values.formats import UserFormats


def as_source(data: DataSet, place: Token, vector: Vector) -> Source:
    """The data set, with its variables added to the vector."""
    source = Source(place, data, {}, {})
    seen = set()
    for name in data.kinds:
        attributes = data.described(name)
        variable = vector.declare_as(place.as_name(name), attributes.length)
        if name.casefold() in seen:
            raise place.error(f"SAS cannot tell the columns {variable.name!r} and {name!r} apart. Rename one.")
        variable.retained = variable.has_value = True
        variable.format = variable.format or attributes.format
        variable.label = variable.label or attributes.label
        variable.order = variable.order or attributes.order
        source.variables[name] = variable
        source.length_of[name] = attributes.length
        seen.add(name.casefold())
    return source


def _named(data: DataSet, entries: Sequence[Names], strict: bool) -> list[str]:
    found = []
    for entry in entries:
        for name in entry.among(data.kinds):
            if name in data.kinds:
                found.append(name)
            elif strict:
                raise entry.first.error(str(unknown("variable", name, data.kinds)))
    return found


def with_columns(data: DataSet, options: Options, strict: bool = True) -> DataSet:
    """After KEEP=, DROP= and RENAME=. On a data set that is written, SAS passes over a name that it lacks."""
    if "keep" in options or "drop" in options:
        kept = set(_named(data, options["keep"], strict) if "keep" in options else data.kinds)
        kept -= set(_named(data, options.get("drop", []), strict))
        data = replace(data, frame=data.frame[[name for name in data.kinds if name in kept]])
    if "rename" not in options:
        return data
    pairs = options["rename"]
    new = {name: token.value for old, token in pairs for name in _named(data, [Names(old)], strict)}
    names = [new.get(name, name) for name in data.kinds]
    if len({name.casefold() for name in names}) < len(names):
        raise pairs[0][0].error("After this RENAME two variables have one name. Drop one first.")
    attributes = {new.get(name, name).casefold(): data.of(name) for name in data.kinds}
    return replace(data, frame=data.frame.rename(columns=new), attributes=attributes)


def check_labels(vector: Vector, data_sets: Sequence[DataSet]) -> None:
    """A program that picks rows of an ODS table by SAS's words for them would otherwise get none, and not know."""
    for name, text in vector.sought:
        if name.word in map(str.casefold, LABEL_NAMES):
            frames = [data.frame for data in data_sets if data.from_ods]
            columns = [frame[own] for frame in frames for own in frame if str(own).casefold() == name.word]
            labels = dict.fromkeys(label for column in columns for label in column.dropna())
            if labels and text not in labels:
                warn(
                    f"Line {name.line}: no row of linfit's ODS table has {name.value} = {text!r}, and its labels may "
                    f"differ from SAS's. They are {listed(labels, 20)}."
                )


def selected(
    data: DataSet, options: Options, own: UserFormats, where: Sequence[Node] = (), strict: bool = True
) -> DataSet:
    """In SAS's order: KEEP= and DROP=, RENAME=, the conditions, then FIRSTOBS= and OBS=."""
    data = with_columns(data, options, strict)
    for condition in filter(None, [options.get("where"), *where]):
        vector = Vector(own, closed=True)
        source = as_source(data, condition.place, vector)
        term = vector.truth(condition)
        check_labels(vector, [data])
        if vector.has_memory:
            raise condition.place.error("WHERE takes no LAG, DIF or random number. Use IF.")
        with np.errstate(all="ignore"):
            data = replace(data, frame=data.frame[Evaluator([source]).truth(term)])
    if "obs" in options or "firstobs" in options:
        data = replace(data, frame=data.frame.iloc[options.get("firstobs", 1) - 1 : options.get("obs")])
    return data
