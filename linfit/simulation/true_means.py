"""The true mean of each row of a design, from any of the ways to state it."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from linfit._base.arrays import Array, Codes, Level, Mask
from linfit._base.errors import LinfitError, check_number, listed, unknown
from linfit._base.notes import Caveat
from linfit.design.cells import distinct_cells
from linfit.design.columns import Columns
from linfit.design.contrasts import chosen_order
from linfit.design.levels import level_codes
from linfit.simulation.study import Study

Mean: TypeAlias = str | Mapping[str, object] | ArrayLike | Callable[[pd.DataFrame], "Mean"]


def mean_values(mean: Mean, columns: Columns, study: Study) -> Array:
    """`mean` is a column's name, a dict of effects, a number, one number per row, or a function that gives these."""
    if callable(mean):
        mean = mean(columns.frame.copy())
    if isinstance(mean, str):
        return columns.numbers(mean)
    if isinstance(mean, Mapping):
        columns = _as_ordered(columns, study)
        return sum((_effect(str(term), effects, columns) for term, effects in mean.items()), np.zeros(columns.n))
    if isinstance(mean, numbers.Real):
        return np.full(columns.n, check_number("mean", mean))
    if isinstance(mean, pd.Series) and len(mean) == columns.n and not mean.index.equals(columns.frame.index):
        raise LinfitError("mean= has another index than the design. Put it in the design, and name that column.")
    return _numbers("mean=", mean, columns.n, "row of the design")


def listed_effects(mean: Mean, columns: Columns, study: Study) -> list[str]:
    """Which level each effect of a list went to. Where only the alphabet decided that, the note is a caveat."""
    notes: list[str] = []
    columns = _as_ordered(columns, study)
    for term, effects in mean.items() if isinstance(mean, Mapping) else ():
        if isinstance(effects, numbers.Real | Mapping | pd.Series):
            continue
        values = np.ravel(np.array(effects, float))
        names = _names_in(str(term), columns)
        _, _, cells, levels = _cells_of(names, columns)
        labels = [" ".join(str(own[code]) for own, code in zip(levels, cell, strict=True)) for cell in cells[:13]]
        pairs = [f"{label} {effect:g}" for label, effect in zip(labels, values, strict=False)]
        more = ", ..." if pairs[12:] else ""
        note = f"The effects of {term} go to its levels in order: {', '.join(pairs[:12])}{more}."
        if len(set(values)) > 1 and any(_is_in_accidental_order(name, columns) for name in names):
            note = Caveat(
                f"{note} That is the order of the alphabet, not of the design. To choose, give a dict of levels and "
                "effects, or make the column a Categorical.",
                "alphabetical effects",
            )
        notes.append(note)
    return notes


def _as_ordered(columns: Columns, study: Study) -> Columns:
    """With a Categorical for each factor whose order the formula sets, by `levels=` or `relevel`."""
    ordered = {}
    for node, coding in study.request.formula.codings:
        if node.op == "name":
            codes, levels = columns.levels(node.value)
            if (order := chosen_order(coding, levels, np.isin(np.arange(len(levels)), codes))) is not None:
                factor = pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))
                ordered[node.value] = factor.reorder_categories(factor.categories[order])
    return Columns(columns.frame.assign(**ordered)) if ordered else columns


def _is_in_accidental_order(name: str, columns: Columns) -> bool:
    """Labels such as A, B, C or T1, T2, T3 are meant to sort; placebo, low, high are not."""
    codes, levels = columns.levels(name)
    if isinstance(columns.series(name).dtype, pd.CategoricalDtype) or not all(isinstance(x, str) for x in levels):
        return False
    if len({str(level)[:-1] for level in levels}) == 1:
        return False
    return bool((np.diff(pd.unique(codes[codes >= 0])) < 0).any())


def _names_in(term: str, columns: Columns) -> list[str]:
    return [term] if term in columns.names else [name.strip() for name in term.split(":")]


def _cells_of(names: list[str], columns: Columns) -> tuple[Mask, Codes, Codes, tuple[list[Level], ...]]:
    """Which rows have a cell, the cell of each, the cells as level numbers, and the levels of each factor."""
    codes, levels = zip(*map(columns.levels, names), strict=True)
    complete = np.all(np.array(codes) >= 0, axis=0)
    ids, cells = distinct_cells([column[complete] for column in codes], int(complete.sum()))
    return complete, ids, cells, levels


def _numbers(subject: str, values: object, count: int, each: str) -> Array:
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        array = None
    if array is None or array.shape != (count,):
        raise LinfitError(f"{subject} needs {count:,} numbers, one for each {each}. Give those, or name a column.")
    return array


def _effect(term: str, effects: object, columns: Columns) -> Array:
    """A number is a slope; a list runs through the cells that exist, the last factor fastest; a dict names cells."""
    subject = f"mean[{term!r}]"
    if term == "Intercept" and term not in columns.names:
        return np.full(columns.n, check_number(subject, effects))
    names = _names_in(term, columns)
    if isinstance(effects, numbers.Real):
        for name in names:
            if not columns.is_numeric(name):
                raise LinfitError(f"{subject} is a slope, but {name} is a factor. Give an effect for each level.")
        return np.asarray(check_number(subject, effects) * np.prod([columns.numbers(name) for name in names], axis=0))
    complete, ids, cells, levels = _cells_of(names, columns)
    if isinstance(effects, Mapping | pd.Series):
        named = {_cell(subject, key, names, levels): check_number(subject, value) for key, value in effects.items()}
        by_cell = np.array([named.get(tuple(cell), 0.0) for cell in cells.tolist()])
    else:
        flat = np.ravel(np.array(effects, object))
        by_cell = _numbers(subject, flat, len(cells), "level" if len(names) == 1 else "cell")
    values = np.full(columns.n, np.nan)
    values[complete] = by_cell[ids]
    return values


def _cell(subject: str, key: object, names: list[str], levels: tuple[list[Level], ...]) -> tuple[int, ...]:
    parts = key if isinstance(key, tuple) else (key,)
    if len(parts) != len(names):
        raise LinfitError(f"Each key of {subject} must give a level of {listed(names)}, which {key!r} does not.")
    cell = tuple(level_codes(own, [part])[0] for own, part in zip(levels, parts, strict=True))
    for name, own, part, code in zip(names, levels, parts, cell, strict=True):
        if code < 0:
            raise unknown(f"level of {name}:", part, own)
    return cell
