"""A table as a SAS procedure sees it: the order of class levels, and the rows that it leaves out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Level
from linfit._base.errors import LinfitError, check_choice, listed, unknown
from linfit.design.cells import distinct_cells, number_cells
from linfit.design.columns import Columns
from linfit.design.levels import level_codes, sorted_levels

VISIT, ROW = "_visit_", "_row_"
FORMATTED = "formatted"
"""In the `attrs` of a frame: for each column whose levels a format made and ordered, each level's smallest value."""


def respell(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The frame with these names for the columns that match them in any letter case."""
    wanted = {name.casefold(): name for name in names if name not in frame.columns}
    return frame.rename(columns=lambda name: wanted.get(str(name).casefold(), name)) if wanted else frame


def categorical(codes: Codes, levels: Iterable[Any]) -> pd.Categorical:
    """Ordered, so that a residual structure takes time in this order too."""
    return pd.Categorical.from_codes(codes, pd.Index(list(levels)), ordered=True)


def formatted_levels(columns: Columns, name: str, keep_categories: bool = True) -> tuple[Codes, list[Level]]:
    """Level numbers and levels as SAS sorts them: text by its characters, so "10" precedes "2"."""
    codes, found = columns.levels(name)
    found = [level.rstrip() if isinstance(level, str) else level for level in found]
    levels = list(dict.fromkeys(found))
    if not (keep_categories and isinstance(columns.series(name).dtype, pd.CategoricalDtype)):
        levels = sorted(levels, key=str) if any(isinstance(level, str) for level in levels) else sorted_levels(levels)
    position = {level: code for code, level in enumerate(levels)}
    return np.array([*(position[level] for level in found), -1], np.intp)[codes], levels


def sort_codes(frame: pd.DataFrame, by: Sequence[str], descending: Sequence[str]) -> list[Codes]:
    """Numbers from 0 that sort as the variables do. A missing value is the smallest."""
    found = [formatted_levels(Columns(frame), name) for name in by]
    return [
        len(levels) - 1 - codes if name in descending else codes + 1
        for name, (codes, levels) in zip(by, found, strict=True)
    ]


def sort(data: pd.DataFrame, by: Sequence[str], *, descending: Sequence[str] = ()) -> pd.DataFrame:
    """The rows as PROC SORT orders them: missing values first, and ties in their present order.

    Parameters
    ----------
    data : pandas.DataFrame
    by, descending : list of str
        The variables, and those among them that run downwards.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> import linfit.sas, pandas as pd
    >>> linfit.sas.sort(pd.DataFrame({"x": [2, None, 1]}), ["x"]).index.tolist()
    [1, 2, 0]
    """
    return data.iloc[np.lexsort(sort_codes(data, by, descending)[::-1])]


def _numbers(columns: Columns, name: str) -> Array:
    columns.series(name)
    try:
        return columns.numbers(name)
    except LinfitError as error:
        raise LinfitError(f"{error} If it is a factor, list it in the CLASS statement.") from None


def level_order(codes: Codes, counts: Array, order: str) -> list[int]:
    """The numbers of the levels that are present, in their new order."""
    present, first = np.unique(codes, return_index=True)
    if order in ("formatted", "internal"):
        return list(map(int, present))
    present = present[np.argsort(first)]
    if order == "freq":
        present = present[np.argsort(-np.bincount(codes, counts)[present], kind="stable")]
    return list(map(int, present))


def _with_last(column: pd.Categorical, name: str, reference: int | str) -> pd.Categorical:
    levels = column.categories.tolist()
    position = reference if isinstance(reference, int) else level_codes(levels, [reference])[0]
    if position < 0 and isinstance(reference, str):
        raise unknown(f"level of {name}:", reference, levels)
    levels.append(levels.pop(position))
    return column.reorder_categories(levels)


def _cells(classes: Mapping[str, pd.Categorical], names: Sequence[str], n: int) -> pd.Categorical:
    ids, cells = distinct_cells([classes[name].codes.astype(np.intp) for name in names], n)
    labels = [[classes[name].categories[code] for name, code in zip(names, cell, strict=True)] for cell in cells]
    texts = [label[0] if len(label) == 1 else " ".join(map(str, label)) or "all" for label in labels]
    distinct = len(set(texts)) == len(texts)
    return categorical(ids, texts if distinct else range(1, len(texts) + 1))


def _check_runs(name: str, codes: Codes) -> None:
    starts = codes[np.flatnonzero(np.diff(codes, prepend=-2))]
    if len(starts) > len(np.unique(starts)):
        raise LinfitError(
            f"{name} is not in CLASS, so SAS starts a new subject or group whenever its value changes, and here a "
            f"value comes back later. Add {name} to CLASS, or give each run of rows its own value."
        )


def prepare(
    data: pd.DataFrame,
    classes: Sequence[str] = (),
    numbers: Sequence[str] = (),
    *,
    order: Mapping[str, str] | None = None,
    descending: Sequence[str] = (),
    ref: Mapping[str, int | str] | None = None,
    weight: str | None = None,
    freq: str | None = None,
    trials: str | None = None,
    labels: Sequence[str] = (),
    complete: Sequence[str] = (),
    runs: Sequence[str] = (),
    visits: Sequence[str] | None = None,
    visits_within: Sequence[str] | None = None,
) -> pd.DataFrame:
    """The columns that a procedure reads, as SAS reads them. The data's index is kept.

    Class variables become Categoricals. A row with a missing class value is left out, whether or not the model has
    that variable.

    Parameters
    ----------
    data : pandas.DataFrame
    classes, numbers : list of str
        The class variables, and those that must be numeric.
    order : dict, optional
        "formatted" (the default), "internal", "data" or "freq", by variable. "formatted" sorts numbers by value and
        text by its characters, and keeps the order of a Categorical.
    descending : list of str
        The variables whose order is reversed.
    ref : dict, optional
        The level that goes last, by variable: text names a level, 0 is the first and -1 the last.
    weight, freq : str, optional
        A weight below 0 counts as 0. A frequency is cut to a whole number.
    trials : str, optional
        One of `numbers`. A row with 0 trials is left out.
    labels : list of str
        Variables that name strata or clusters. They are read as class variables, unless they are `numbers` too.
    complete : list of str
        Numbers without which a row is left out.
    runs : list of str
        Class variables whose equal values must be adjacent, as those of a SUBJECT= that is not in CLASS.
    visits, visits_within : list of str, optional
        Add the columns `_row_`, and `_visit_`: the cells of the `visits` variables in their order before `ref`, or
        the position of each row among those that share the `visits_within` variables.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> import linfit.sas, pandas as pd
    >>> linfit.sas.prepare(pd.DataFrame({"week": ["2", "10"]}), ["week"])["week"].cat.categories.tolist()
    ['10', '2']
    """
    columns = Columns(data)
    classes = [*classes, *(name for name in labels if name not in (*classes, *numbers))]
    values = {name: _numbers(columns, name) for name in (*numbers, *complete, *filter(None, (weight, freq)))}
    if weight:
        values[weight] = np.maximum(values[weight], 0)
    if freq:
        values[freq] = np.maximum(np.floor(values[freq]), 0)
    orders = {
        n: check_choice("order", (order or {}).get(n, "formatted"), ("formatted", "internal", "data", "freq"))
        for n in classes
    }
    ordered = columns.frame.attrs.get(FORMATTED, ())
    found = {name: formatted_levels(columns, name, orders[name] != "internal" or name in ordered) for name in classes}
    used = np.ones(columns.n, bool)
    for present in [codes >= 0 for codes, _ in found.values()] + [~np.isnan(values[name]) for name in complete]:
        used &= present
    if trials:
        used &= values[trials] != 0
    if not used.any():
        causes = (
            f"Each lacks a value of {listed([*classes, *complete])}." if columns.n else "Check the WHERE condition."
        )
        raise LinfitError(f"The data has no usable row. {causes}")
    counts = (np.nan_to_num(values[freq]) if freq else np.ones(columns.n))[used]
    leveled = {}
    for name, (codes, levels) in found.items():
        chosen = level_order(codes[used], counts, orders[name])[:: -1 if name in descending else 1]
        renumbered = np.zeros(len(levels), np.intp)
        renumbered[chosen] = np.arange(len(chosen))
        leveled[name] = categorical(renumbered[codes[used]], [levels[i] for i in chosen])
        if name in runs:
            _check_runs(name, codes[used])
    added: dict[str, Any] = {}
    if visits is not None:
        added[VISIT] = _cells(leveled, visits, len(counts))
    elif visits_within is not None:
        subjects = number_cells([found[name][0] + 1 for name in visits_within], columns.n)[0]
        added[VISIT] = pd.Series(subjects).groupby(subjects).cumcount().to_numpy()[used] + 1
    if added:
        added[ROW] = np.arange(1, len(counts) + 1)
    leveled |= {name: _with_last(leveled[name], name, level) for name, level in (ref or {}).items()}
    kept = {name: column[used] for name, column in values.items()}
    return pd.DataFrame(kept | leveled | added, index=columns.frame.index[used])


def stratum_values(rows: pd.DataFrame, source: pd.DataFrame, strata: Sequence[str], column: str) -> Array:
    """Each row's `column` in a table of strata, as TOTAL= and RATE= take it. A rate above 1 is a percentage.

    Parameters
    ----------
    rows, source : pandas.DataFrame
        The sample, and the table of strata.
    strata : list of str
        The variables that name a stratum.
    column : {"_TOTAL_", "_RATE_"}

    Returns
    -------
    numpy.ndarray

    Examples
    --------
    >>> import linfit.sas, pandas as pd
    >>> sizes = pd.DataFrame({"s": ["a", "b"], "_total_": [40, 60]})
    >>> linfit.sas.stratum_values(pd.DataFrame({"s": ["b", "a"]}), sizes, ["s"], "_TOTAL_").tolist()
    [60.0, 40.0]
    """
    given = Columns(respell(source, [*strata, column]))

    def keys(columns: Columns) -> list[tuple[str, ...]]:
        found = [formatted_levels(columns, name) for name in strata]
        texts = [np.array([*map(str, levels), ""])[codes].tolist() for codes, levels in found]
        return list(zip(*texts, strict=True)) if texts else [()] * columns.n

    known = dict(reversed(list(zip(keys(given), given.numbers(column).tolist(), strict=True))))
    wanted = keys(Columns(rows))
    values = np.array([known.get(key, np.nan) for key in wanted])
    if np.isnan(values).any():
        raise LinfitError(f"The stratum {' '.join(wanted[int(np.argmax(np.isnan(values)))])} has no {column}. Add it.")
    return np.where(values > 1, values / 100, values) if column.casefold() == "_rate_" else values
