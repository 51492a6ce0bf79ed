"""The true mean of each row of a design, from any of the ways to state it."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_number, listed, unknown
from linfit.design.cells import distinct_cells
from linfit.design.columns import Columns, level_codes


def mean_values(mean: Any, columns: Columns) -> Array:
    """`mean` is a column's name, a dict of effects, a number, one number per row, or a function that gives these."""
    if callable(mean):
        mean = mean(columns.frame.copy())
    if isinstance(mean, str):
        return columns.numbers(mean)
    if isinstance(mean, Mapping):
        return sum((_effect(str(term), effects, columns) for term, effects in mean.items()), np.zeros(columns.n))
    if isinstance(mean, numbers.Real):
        return np.full(columns.n, check_number("mean", mean))
    if isinstance(mean, pd.Series) and len(mean) == columns.n and not mean.index.equals(columns.frame.index):
        raise LinfitError("mean= has another index than the design. Put it in the design, and name that column.")
    return _numbers("mean=", mean, columns.n, "row of the design")


def _numbers(subject: str, values: Any, count: int, each: str) -> Array:
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        array = None
    if array is None or array.shape != (count,):
        raise LinfitError(f"{subject} needs {count:,} numbers, one for each {each}. Give those, or name a column.")
    return array


def _effect(term: str, effects: Any, columns: Columns) -> Array:
    """A number is a slope; a list runs through the cells that exist, the last factor fastest; a dict names cells."""
    subject = f"mean[{term!r}]"
    if term == "Intercept" and term not in columns.names:
        return np.full(columns.n, check_number(subject, effects))
    names = [term] if term in columns.names else [name.strip() for name in term.split(":")]
    if isinstance(effects, numbers.Real):
        for name in names:
            if not columns.is_numeric(name):
                raise LinfitError(f"{subject} is a slope, but {name} is a factor. Give an effect for each level.")
        return check_number(subject, effects) * np.prod([columns.numbers(name) for name in names], axis=0)
    codes, levels = zip(*map(columns.levels, names), strict=True)
    complete = np.all(np.array(codes) >= 0, axis=0)
    ids, cells = distinct_cells([column[complete] for column in codes], int(complete.sum()))
    if isinstance(effects, Mapping | pd.Series):
        named = {_cell(subject, key, names, levels): check_number(subject, value) for key, value in effects.items()}
        by_cell = np.array([named.get(tuple(cell), 0.0) for cell in cells.tolist()])
    else:
        flat = np.ravel(np.array(effects, object))
        by_cell = _numbers(subject, flat, len(cells), "level" if len(names) == 1 else "cell")
    values = np.full(columns.n, np.nan)
    values[complete] = by_cell[ids]
    return values


def _cell(subject: str, key: Any, names: list[str], levels: tuple[list[Any], ...]) -> tuple[int, ...]:
    parts = key if isinstance(key, tuple) else (key,)
    if len(parts) != len(names):
        raise LinfitError(f"Each key of {subject} must give a level of {listed(names)}, which {key!r} does not.")
    cell = tuple(level_codes(own, [part])[0] for own, part in zip(levels, parts, strict=True))
    for name, own, part, code in zip(names, levels, parts, cell, strict=True):
        if code < 0:
            raise unknown(f"level of {name}:", part, own)
    return cell
