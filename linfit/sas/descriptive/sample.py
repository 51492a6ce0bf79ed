"""The statistics of one variable under SAS's keywords, and the groups that CLASS makes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.arrays import Array, Codes
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError
from linfit.design.columns import Columns
from linfit.report.result import Result
from linfit.sas.datastep.data_set import DataSet, Texts
from linfit.sas.rows import FORMATTED, formatted_levels, level_order

Tables = Iterator[tuple[str, Result]]


def numbers_of(table: pd.DataFrame, name: str) -> Array:
    column = DataSet(table).column(name)
    if isinstance(column, Texts):
        raise LinfitError(f"{name} is text, and this needs a number.")
    return column


def analysed(table: pd.DataFrame, names: Sequence[str] | None, others: Iterable[str | None]) -> list[str]:
    """Without a VAR statement, the numeric variables that have no other role."""
    if names is not None:
        return list(names)
    taken = set(others)
    return [name for name, is_text in DataSet(table).kinds.items() if not is_text and name not in taken]


def row_weights(table: pd.DataFrame, weight: str | None, freq: str | None) -> tuple[Array, Array]:
    """A negative weight counts as 0. A row whose weight is missing, or whose frequency is below 1, gets frequency 0."""
    weights = numbers_of(table, weight) if weight else np.ones(len(table))
    counts = np.floor(numbers_of(table, freq)) if freq else np.ones(len(table))
    return np.maximum(np.nan_to_num(weights), 0), np.where((counts >= 1) & ~np.isnan(weights), counts, 0)


def class_levels(
    table: pd.DataFrame, name: str, order: str = "internal", counts: Array | None = None
) -> tuple[Codes, list[object]]:
    """Each row's level number, −1 where it is missing, and the levels that occur."""
    keeps_order = order != "internal" or name in table.attrs.get(FORMATTED, ())
    codes, levels = formatted_levels(Columns(table), name, keeps_order)
    present = codes >= 0
    chosen = level_order(codes[present], np.ones(present.sum()) if counts is None else counts[present], order)
    renumbered = np.full(len(levels) + 1, -1)
    renumbered[chosen] = np.arange(len(chosen))
    return renumbered[codes], [levels[at] for at in chosen]


def cells(codes: Sequence[Codes], rows: Codes) -> Iterator[tuple[tuple[int, ...], Codes]]:
    """Each combination of level numbers among `rows`, in order, with its rows."""
    if not codes:
        yield (), rows
        return
    rows = rows[np.lexsort([own[rows] for own in codes[::-1]])]
    changes = np.any([np.diff(own[rows]) != 0 for own in codes], axis=0)
    for part in np.split(rows, np.flatnonzero(changes) + 1) if len(rows) else ():
        yield tuple(int(own[part[0]]) for own in codes), part


class Sample:
    """The values that are not missing, in order, with their weights and frequencies.

    `vardef` names the divisor of the variance, and `definition` is PCTLDEF=.
    """

    def __init__(
        self, values: Array, weights: Array, counts: Array, vardef: str = "df", definition: int = 5, alpha: float = 0.05
    ) -> None:
        used = np.flatnonzero(~np.isnan(values) & (counts > 0))
        self.rows = used[np.argsort(values[used], kind="stable")]
        self.values = values[self.rows]
        self.weights = weights[self.rows]
        self.counts = counts[self.rows]
        self.vardef = vardef
        self.definition = definition
        self.alpha = alpha
        self.n = float(self.counts.sum())
        self.nmiss = counts[np.isnan(values)].sum()
        self.sumwgt = float(self.counts @ self.weights)
        self.is_weighted = bool((self.weights != 1).any())

    def total(self, terms: Array) -> float:
        return float((self.counts * self.weights) @ terms) if self.n else np.nan

    @cached_property
    def mean(self) -> float:
        if self.n and self.values[0] == self.values[-1] and self.sumwgt:
            return float(self.values[0])
        return float(np.divide(self.total(self.values), self.sumwgt))

    @cached_property
    def css(self) -> float:
        return self.total((self.values - self.mean) ** 2)

    @property
    def std(self) -> float:
        divisor = {"df": self.n - 1, "n": self.n, "wdf": self.sumwgt - 1, "weight": self.sumwgt}[self.vardef]
        return float(np.sqrt(self.css / divisor)) if divisor > 0 else np.nan

    @property
    def stderr(self) -> float:
        return float(np.divide(self.std, np.sqrt(self.sumwgt))) if self.vardef == "df" else np.nan

    def _moment(self, power: int) -> float:
        return float(self.counts @ (np.sqrt(self.weights) * (self.values - self.mean) / self.std) ** power)

    @property
    def skewness(self) -> float:
        n = self.n
        factor = {"df": n / ((n - 1) * (n - 2)) if n > 2 else np.nan, "n": 1 / (n or np.nan)}.get(self.vardef, np.nan)
        return float(factor * self._moment(3))

    @property
    def kurtosis(self) -> float:
        n = self.n
        if self.vardef == "n":
            return float(self._moment(4) / (n or np.nan) - 3)
        if self.vardef != "df" or n < 4:
            return np.nan
        return float((n * (n + 1) / (n - 1) * self._moment(4) - 3 * (n - 1) ** 2) / ((n - 2) * (n - 3)))

    @property
    def mode(self) -> float:
        """The smallest of the most frequent values; missing if none repeats."""
        distinct, codes = np.unique(self.values, return_inverse=True)
        counts = np.bincount(codes, self.counts)
        return float(distinct[counts.argmax()]) if self.n == 1 or counts.max(initial=0) > 1 else np.nan

    def ordered(self, rank: float) -> float:
        """The value of that rank from 1, or the nearest."""
        return float(self.values[np.searchsorted(np.cumsum(self.counts), np.clip(rank, 1, self.n))])

    def quantile(self, share: float) -> float:
        """With np = j + g, SAS's default takes x(j + 1), or where g = 0 its mean with x(j)."""
        if not self.n or share <= 0 or share >= 1:
            return self.ordered(share * self.n) if self.n else np.nan
        if self.is_weighted:
            values = self.values[self.weights > 0]
            sums = np.cumsum((self.counts * self.weights)[self.weights > 0])
            ends = np.searchsorted(sums, share * self.sumwgt * np.array([1 - 1e-12, 1 + 1e-12]))
            return float(values[np.minimum(ends, len(values) - 1)].mean()) if len(values) else np.nan
        j, g = divmod(round(share * (self.n + (self.definition == 4)), 9), 1)
        below = self.ordered(j)
        above = self.ordered(j + 1)
        if self.definition in (1, 4):
            return float((1 - g) * below + g * above)
        if self.definition == 2:
            return below if g < 0.5 or (g == 0.5 and j % 2 == 0) else above
        return above if g else below if self.definition == 3 else (below + above) / 2

    def t(self, null: float = 0.0) -> float:
        return (self.mean - null) / self.stderr if self.stderr > 0 else np.nan

    def p(self, null: float = 0.0) -> float:
        return float(2 * special.stdtr(self.n - 1, -abs(self.t(null))))

    def margin(self, tail: float) -> float:
        return float(special.stdtrit(self.n - 1, 1 - tail) * self.stderr)

    def sd_limits(self) -> tuple[float, float]:
        return sd_limits(self.std, self.n - 1, self.alpha)


def sd_limits(sd: float, df: float, alpha: float) -> tuple[float, float]:
    lower, upper = sd * np.sqrt(df / special.chdtri(df, np.array([alpha / 2, 1 - alpha / 2])))
    return float(lower), float(upper)


def _percentile(percent: float) -> Callable[[Sample], float]:
    return lambda sample: sample.quantile(percent / 100)


STATISTICS: dict[str, Callable[[Sample], float]] = {
    "n": lambda s: s.n,
    "nmiss": lambda s: s.nmiss,
    "nobs": lambda s: s.n + s.nmiss,
    "sumwgt": lambda s: s.sumwgt,
    "sum": lambda s: s.total(s.values),
    "mean": lambda s: s.mean,
    "std": lambda s: s.std,
    "var": lambda s: s.std**2,
    "stderr": lambda s: s.stderr,
    "cv": lambda s: 100 * s.std / s.mean if s.mean else np.nan,
    "css": lambda s: s.css,
    "uss": lambda s: s.total(s.values**2),
    "skewness": lambda s: s.skewness,
    "kurtosis": lambda s: s.kurtosis,
    "min": _percentile(0),
    "max": _percentile(100),
    "range": lambda s: s.quantile(1) - s.quantile(0),
    "median": _percentile(50),
    "q1": _percentile(25),
    "q3": _percentile(75),
    "qrange": lambda s: s.quantile(0.75) - s.quantile(0.25),
    "mode": lambda s: s.mode,
    "t": Sample.t,
    "probt": Sample.p,
    "lclm": lambda s: s.mean - s.margin(s.alpha / 2),
    "uclm": lambda s: s.mean + s.margin(s.alpha / 2),
    **{f"p{percent}": _percentile(percent) for percent in (1, 5, 10, 20, 25, 30, 40, 50, 60, 70, 75, 80, 90, 95, 99)},
}
