"""PROC TRANSPOSE, RANK, STANDARD and STDIZE, and PROC SORT's NODUPRECS."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import special, stats

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.sas import limits
from linfit.sas.datastep.data_set import DataSet
from linfit.sas.descriptive.sample import Sample, analysed, numbers_of, row_weights
from linfit.sas.descriptive.two_samples import savage_scores, tied_scores
from linfit.sas.values.formats import best

_SIGNS = str.maketrans({"+": "P", "-": "N", ".": "D"})
_NORMAL = {"blom": 3 / 8, "tukey": 1 / 3, "vw": 0.0}


def _as_name(value: object) -> str:
    return value.strip() if isinstance(value, str) else best(float(value)).translate(_SIGNS)  # type: ignore[arg-type]


def transpose(
    table: pd.DataFrame,
    var: Sequence[str] | None = None,
    by: Sequence[str] = (),
    id: Sequence[str] = (),
    prefix: str | None = None,
    suffix: str = "",
    delimiter: str = "",
    name: str = "_NAME_",
    let: bool = False,
) -> pd.DataFrame:
    """Without ID, a variable _NAME_ names the new columns. With `let`, the last row of a repeated name counts."""
    id = id or [column for column in table if column.casefold() == "_name_"]
    variables = analysed(table, var, [*by, *id])
    table = table.dropna(subset=list(id))
    if len(table) > limits.VARIABLES:
        raise LinfitError(f"This would make more than {limits.VARIABLES:,} variables. Is a BY statement missing?")
    stems = [delimiter.join(map(_as_name, row)) for row in table[list(id)].to_numpy(object)] if id else []
    stems = stems or [str(at + 1) for at in range(len(table))]
    start = prefix if prefix is not None else "" if id else "COL"
    names = [re.sub(r"^(?=\d)", "_", re.sub(r"\W", "_", f"{start}{stem}{suffix}"))[:32] for stem in stems]
    if not let and len({own.casefold() for own in names}) < len(names):
        raise LinfitError("A value of ID occurs twice in one BY group. Add LET to keep the last.")
    kinds = DataSet(table).kinds
    rows = [table[own].tolist() if kinds[own] else numbers_of(table, own).tolist() for own in variables]
    if any(kinds[own] for own in variables):
        rows = [row if kinds[own] else [best(value) for value in row] for own, row in zip(variables, rows, strict=True)]
    columns = {new: [row[at] for row in rows] for at, new in enumerate(names)}
    return pd.DataFrame({name: variables, **columns})


def with_columns(table: pd.DataFrame, columns: dict[str, Array]) -> pd.DataFrame:
    spelt = {name.casefold(): name for name in table}
    return table.assign(**{spelt.get(name.casefold(), name): values for name, values in columns.items()})


def rank(
    table: pd.DataFrame,
    var: Sequence[str] | None = None,
    by: Sequence[str] = (),
    ranks: Sequence[str] = (),
    ties: str | None = None,
    descending: bool = False,
    groups: int | None = None,
    score: str | None = None,
) -> pd.DataFrame:
    """`score` is "fraction", "percent", "nplus1", "savage", or a kind of normal score."""
    variables = analysed(table, var, by)
    if len(ranks) > len(variables):
        raise LinfitError("RANKS has more names than VAR. Remove some.")
    method = ties or ("max" if score in ("fraction", "percent", "nplus1") else "average")
    scorers: dict[str | None, Callable[[Array, int], Array]] = {
        None: lambda r, n: r,
        "fraction": lambda r, n: r / n,
        "percent": lambda r, n: 100 * r / n,
        "nplus1": lambda r, n: r / (n + 1),
        "savage": savage_scores,
    }
    scorer = scorers.get(score) or (
        lambda r, n: special.ndtri((r - _NORMAL[score or ""]) / (n + 1 - 2 * _NORMAL[score or ""]))
    )
    columns = {}
    for name, new in zip(variables, ranks or variables, strict=False):
        values = numbers_of(table, name) * (-1 if descending else 1)
        present = values[~np.isnan(values)]
        n = len(np.unique(present)) if method == "dense" else len(present)
        scores = scorer(np.arange(1.0, n + 1), n)
        own = (
            tied_scores(present, scores)
            if method == "average"
            else scores[stats.rankdata(present, method).astype(int) - 1]
        )
        columns[new] = np.full(len(values), np.nan)
        columns[new][~np.isnan(values)] = np.floor(own * groups / (n + 1)) if groups else own
    return with_columns(table, columns)


def standard(
    table: pd.DataFrame,
    var: Sequence[str] | None = None,
    by: Sequence[str] = (),
    weight: str | None = None,
    freq: str | None = None,
    mean: float | None = None,
    std: float | None = None,
    replace: bool = False,
    vardef: str = "df",
) -> pd.DataFrame:
    """A `mean` or `std` of None stays as it is. With `replace`, missing values become the new mean."""
    columns = {}
    for name in analysed(table, var, [*by, weight, freq]):
        values = numbers_of(table, name)
        sample = Sample(values, *row_weights(table, weight, freq), vardef)
        centre = sample.mean if mean is None else mean
        scale = std / sample.std if std is not None and sample.std > 0 else 1
        scaled = (values - sample.mean) * scale + centre
        columns[name] = np.where(np.isnan(values), centre, scaled) if replace else scaled
    return with_columns(table, columns)


_METHODS: dict[str, Callable[[Sample], tuple[float, float]]] = {
    "std": lambda s: (s.mean, s.std),
    "mean": lambda s: (s.mean, 1),
    "median": lambda s: (s.quantile(0.5), 1),
    "range": lambda s: (s.quantile(0), s.quantile(1) - s.quantile(0)),
    "midrange": lambda s: ((s.quantile(0) + s.quantile(1)) / 2, (s.quantile(1) - s.quantile(0)) / 2),
    "iqr": lambda s: (s.quantile(0.5), s.quantile(0.75) - s.quantile(0.25)),
}
STDIZE_METHODS = tuple(_METHODS)


def stdize(
    table: pd.DataFrame,
    var: Sequence[str] | None = None,
    by: Sequence[str] = (),
    method: str = "std",
    reponly: bool = False,
    missing: float | None = None,
    oprefix: str = "",
    sprefix: str = "",
) -> pd.DataFrame:
    """`method` gives a location and a scale. With `reponly`, missing values become `missing` or else the location."""
    columns = {}
    for name in analysed(table, var, by):
        values = numbers_of(table, name)
        location, scale = _METHODS[method](Sample(values, *row_weights(table, None, None)))
        if oprefix:
            columns[oprefix + name] = values
        filled = np.where(np.isnan(values), location if missing is None else missing, values)
        columns[sprefix + name] = filled if reponly else (values - location) / (scale if scale > 0 else 1)
    return with_columns(table, columns)


def without_repeats(table: pd.DataFrame) -> pd.DataFrame:
    """A row goes if it equals the one before."""
    ids = table.groupby(list(table), dropna=False, sort=False).ngroup()
    return table[ids.diff() != 0]
