"""Formats group the values of CLASS and BY variables."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from linfit._base.errors import LinfitError
from linfit.sas.datastep.data_set import DataSet, Texts
from linfit.sas.rows import FORMATTED, categorical
from linfit.sas.values import formats
from linfit.sas.values.formats import Format, UserFormats, Value


@dataclass(frozen=True)
class Grouped:
    """A variable's own `values`, and for each formatted level the smallest of them."""

    values: pd.Series
    smallest: dict[str, Value]


def format_writer(data: DataSet, name: str, own: UserFormats) -> Callable[[Value], str] | None:
    """None if the variable has no format."""
    if (form := data.of(name).format) is None:
        return None
    if data.kinds[name] and not form.is_text:
        form = Format(f"${form.name}", form.width)
    if form.is_text and not data.kinds[name]:
        raise LinfitError(f"{name} is a number, and {form} is a format for text.")
    return formats.writer(form, own)


def distinct_values(data: DataSet, name: str) -> tuple[np.ndarray, list[Value]]:
    """Each row's place among the variable's values, of which one may be missing."""
    column = data.column(name)
    if isinstance(column, Texts):
        return column.codes, list(column.levels)
    codes, values = pd.factorize(column, use_na_sentinel=False)
    return codes, values.tolist()


def with_formats(
    data: DataSet, names: Iterable[str], internal: Sequence[str], own: UserFormats
) -> tuple[pd.DataFrame, dict[str, Grouped]]:
    """The frame with formatted levels, in the order of their texts or, for the `internal` ones, of their values.

    A missing value stays missing, and so does any value that shares its label.
    """
    columns, grouped = {}, {}
    for name in names:
        if name not in data.kinds or (write := format_writer(data, name, own)) is None:
            continue
        codes, values = distinct_values(data, name)
        texts = list(map(write, values))
        occurs = np.bincount(codes, minlength=len(values)) > 0
        lost = {text for text, value, seen in zip(texts, values, occurs, strict=True) if seen and _is_missing(value)}
        present = sorted((value, text) for value, text in zip(values, texts, strict=True) if not _is_missing(value))
        smallest = {text.strip(): value for value, text in reversed(present)}
        ordered = [text for _, text in present if text not in lost and text.strip()]
        levels = list(dict.fromkeys(text.strip() for text in (ordered if name in internal else sorted(ordered))))
        places = {level: at for at, level in enumerate(levels)}
        columns[name] = categorical(np.array([places.get(text.strip(), -1) for text in texts], np.intp)[codes], levels)
        grouped[name] = Grouped(data.frame[name], smallest)
    if not columns:
        return data.frame, {}
    frame = data.frame.assign(**columns)
    frame.attrs[FORMATTED] = {name: own.smallest for name, own in grouped.items()}
    return frame, grouped


def _is_missing(value: Value) -> bool:
    return value != value or value == ""


def unformatted(frame: pd.DataFrame, grouped: dict[str, Grouped], by_row: bool) -> pd.DataFrame:
    """An output data set holds values: each row's own, or in a summary the smallest of its level."""
    columns = {
        name: own.values.reindex(frame.index) if by_row else frame[name].astype(object).map(own.smallest)
        for name, own in grouped.items()
        if name in frame and frame[name].dtype.kind not in "if"
    }
    frame = frame.assign(**columns)
    frame.attrs.pop(FORMATTED, None)
    return frame
