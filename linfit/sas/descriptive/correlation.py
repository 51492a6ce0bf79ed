"""PROC CORR."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy import special, stats

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.report.result import Result
from linfit.sas.descriptive.sample import STATISTICS, Sample, Tables, analysed, numbers_of, row_weights

_TITLES = {"pearson": "Pearson", "spearman": "Spearman", "kendall": "Kendall"}
_PRODUCTS = {"sscp": ("SSCP", "Sums of squares and crossproducts"), "csscp": ("Csscp", "Corrected crossproducts")}
_PRODUCTS["cov"] = ("Cov", "Covariances")


@dataclass
class Pairs:
    """Each pair of variables uses the rows that have both, or with `nomiss` or `partial` those that have all."""

    table: pd.DataFrame
    var: Sequence[str] | None = None
    with_: Sequence[str] = ()
    partial: Sequence[str] = ()
    by: Sequence[str] = ()
    weight: str | None = None
    freq: str | None = None
    nomiss: bool = False

    def __post_init__(self) -> None:
        self.columns = analysed(self.table, self.var, [*self.with_, *self.partial, *self.by, self.weight, self.freq])
        self.rows = list(self.with_) or self.columns
        self.values = {name: numbers_of(self.table, name) for name in [*self.partial, *self.with_, *self.columns]}
        self.weights, self.counts = row_weights(self.table, self.weight, self.freq)
        if self.nomiss or self.partial:
            self.counts = np.where(np.isnan(list(self.values.values())).any(axis=0), 0, self.counts)
        if not self.columns:
            raise LinfitError("There is no numeric variable to correlate.")

    def sample(self, name: str) -> Sample:
        return Sample(self.values[name], self.weights, self.counts)

    def measure(self, kind: str, first: str, second: str) -> tuple[float, float, float]:
        """The value, its p-value and the number of rows."""
        data = np.array([self.values[name] for name in (first, second, *self.partial)])
        used = ~np.isnan(data).any(axis=0) & (self.counts > 0)
        data = data[:, used]
        counts = self.counts[used]
        n = counts.sum()
        weights = counts * self.weights[used]
        df = n - 2 - len(self.partial)
        if n < 2 or not weights.sum():
            return np.nan, np.nan, n
        if kind == "sscp":
            return weights @ (data[0] * data[1]), np.nan, n
        if kind == "kendall":
            if self.partial or self.freq:
                raise LinfitError("KENDALL is not supported with PARTIAL or FREQ.")
            return (*stats.kendalltau(data[0], data[1], method="asymptotic"), n) if n > 2 else (np.nan, np.nan, n)
        if kind == "spearman":
            data = np.array([_ranks(row, counts) for row in data])
            weights = counts
        centred = (data - (data @ weights / weights.sum())[:, None]).T * np.sqrt(weights)[:, None]
        centred[:, np.ptp(data, axis=1) == 0] = 0
        own, others = centred[:, :2], centred[:, 2:]
        own = own - others @ np.linalg.lstsq(others, own, rcond=None)[0] if self.partial else own
        products = own.T @ own
        if kind in ("csscp", "cov"):
            return products[0, 1] / (df + 1 if kind == "cov" else 1), np.nan, n
        r = np.clip(products[0, 1] / np.sqrt(products[0, 0] * products[1, 1]), -1, 1)
        return r, 2 * special.stdtr(df, -abs(r) * np.sqrt(df / (1 - r**2))), n

    def matrices(self, kind: str) -> list[pd.DataFrame]:
        found = [[self.measure(kind, row, column) for column in self.columns] for row in self.rows]
        return [pd.DataFrame(part, self.rows, self.columns) for part in np.moveaxis(np.array(found, float), -1, 0)]


def _ranks(values: Array, counts: Array) -> Array:
    codes = np.unique(values, return_inverse=True)[1]
    sizes = np.bincount(codes, counts)
    return np.asarray(np.cumsum(sizes) - (sizes - 1) / 2)[codes]


def _fisher(pairs: Pairs, kind: str, alpha: float, null: float, adjusted: bool) -> pd.DataFrame:
    rows = {}
    for (i, first), (j, second) in product(enumerate(pairs.columns), enumerate(pairs.rows)):
        if pairs.with_ or i < j:
            r, _, count = pairs.measure(kind, first, second)
            n = count - len(pairs.partial)
            z = np.arctanh(r)
            bias = r / (2 * (n - 1))
            se = 1 / np.sqrt(n - 3)
            centre = z - (bias if adjusted else 0)
            margin = special.ndtri(1 - alpha / 2) * se
            p = 2 * special.ndtr(-abs(z - np.arctanh(null) - null / (2 * (n - 1))) / se)
            rows[first, second] = (count, r, z, bias, *np.tanh([centre, centre - margin, centre + margin]), p)
    columns = ["n", "r", "z", "bias", "estimate", "lower", "upper", "p"]
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["Var", "WithVar"]), columns)


def correlation_tables(
    table: pd.DataFrame,
    kinds: Collection[str],
    simple: bool = True,
    fisher: tuple[float, float, bool] | None = None,
    **options: object,
) -> Tables:
    """`fisher` has the level of the limits, the null value, and whether the bias is taken off."""
    pairs = Pairs(table, **options)  # type: ignore[arg-type]
    if simple:
        keys = ("n", "mean", "std", "median" if {"spearman", "kendall"} & set(kinds) else "sum", "min", "max")
        rows = [[STATISTICS[key](pairs.sample(name)) for key in keys] for name in pairs.values]
        yield "SimpleStats", Result("Simple statistics", pd.DataFrame(rows, list(pairs.values), keys))
    prefix = "Partial" if pairs.partial else ""
    for kind in (kind for kind in _PRODUCTS if kind in kinds):
        yield prefix + _PRODUCTS[kind][0], Result(_PRODUCTS[kind][1], pairs.matrices(kind)[0], statistics=False)
    for kind in (kind for kind in _TITLES if kind in kinds):
        r, p, n = pairs.matrices(kind)
        p = p.mask(np.equal.outer(np.array(pairs.rows, object), np.array(pairs.columns, object)))
        is_constant = not np.ptp(n.to_numpy())
        notes = ["The p-values test that a correlation is 0.", f"N = {n.iloc[0, 0]:,.0f}." if is_constant else ""]
        frame = pd.concat([r, p.add_prefix("p_"), *([] if is_constant else [n.add_prefix("n_")])], axis=1)
        title = f"{_TITLES[kind]} {'partial ' if pairs.partial else ''}correlation coefficients"
        yield f"{prefix}{_TITLES[kind]}Corr", Result(title, frame, notes)
        if fisher and kind != "kendall" and (pairs.with_ or pairs.columns[1:]):
            notes = [f"The limits are at {100 * (1 - fisher[0]):g}%, and p tests a correlation of {fisher[1]:g}."]
            yield (
                f"Fisher{_TITLES[kind]}Corr",
                Result("Fisher's z transformation", _fisher(pairs, kind, *fisher), notes),
            )


def correlation_output(table: pd.DataFrame, kind: str, cov: bool = False, **options: object) -> pd.DataFrame:
    pairs = Pairs(table, **options)  # type: ignore[arg-type]
    if pairs.partial:
        raise LinfitError("An output data set is not supported with PARTIAL.")
    samples = {name: pairs.sample(name) for name in pairs.columns}
    simple = pd.DataFrame(
        [{name: STATISTICS[key](own) for name, own in samples.items()} for key in ("mean", "std", "n")]
    )
    parts = [(["COV"] * len(pairs.rows), pairs.rows, pairs.matrices("cov")[0])] if cov else []
    parts += [
        (["MEAN", "STD", "N"], [""] * 3, simple),
        (["CORR"] * len(pairs.rows), pairs.rows, pairs.matrices(kind)[0]),
    ]
    stacked = pd.concat([part.assign(_TYPE_=types, _NAME_=names) for types, names, part in parts], ignore_index=True)
    return stacked[["_TYPE_", "_NAME_", *pairs.columns]]
