"""Groups whose variances may differ: tests that they are equal, and Welch's test of the means."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.arrays import Array, Codes, Mask
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError, listed
from linfit._base.notes import Note
from linfit.contract.solution import Fit
from linfit.design.cells import match_cells, representatives
from linfit.design.design import Design
from linfit.design.sample import HeldSample
from linfit.report.result import Result


@dataclass(frozen=True, eq=False)
class _Groups:
    """Readings `y`, each of which stands for `freq` rows of the group numbered `ids`."""

    y: Array
    freq: Array
    ids: Codes
    labels: Array

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.ids, self.freq).astype(float)

    def means(self, values: Array) -> Array:
        """By way of differences from one reading, so that the mean of equal readings is exact."""
        first = values[representatives(self.ids, len(self))]
        return first + np.bincount(self.ids, self.freq * (values - first[self.ids])) / self.sizes

    @cached_property
    def residuals(self) -> Array:
        return self.y - self.means(self.y)[self.ids]

    @cached_property
    def variances(self) -> Array:
        return np.bincount(self.ids, self.freq * self.residuals**2) / (self.sizes - 1)

    def medians(self) -> Array:
        members = np.split(np.argsort(self.ids, kind="stable"), np.cumsum(np.bincount(self.ids))[:-1])
        return np.array([HeldSample(self.y[rows], self.freq[rows]).quantiles(np.array([0.5]))[0] for rows in members])

    def only(self, kept: Mask) -> _Groups:
        rows = kept[self.ids]
        return _Groups(self.y[rows], self.freq[rows], (np.cumsum(kept) - 1)[self.ids[rows]], self.labels[kept])

    def f_test(self, values: Array) -> list[float]:
        """The one-way analysis of variance of a value for each reading: F, its two df, and p."""
        means = self.means(values)
        df = len(self) - 1
        den_df = self.sizes.sum() - len(self)
        between = self.sizes @ (means - np.average(means, weights=self.sizes)) ** 2
        within = self.freq @ (values - means[self.ids]) ** 2
        # In groups of two the residuals are of one size, and what varies within them is rounding error.
        ratio = between / df / (within / den_df) if within > 1e-20 * between else np.nan
        return [ratio, df, den_df, special.fdtrc(df, den_df, ratio)]


def _groups(fit: Fit, design: Design, purpose: str) -> tuple[_Groups, list[str]]:
    """The cells of a model that gives each a mean of its own, without those of one reading; and notes."""
    layout = fit.layout
    factors, cells = layout.margins.factors, layout.margins.cells
    plain = fit.solution.least_squares and not (layout.random or layout.covariates or layout.weights)
    if not (plain and factors and fit.span.rank == len(cells)):
        raise LinfitError(
            f"{purpose} suits a least-squares model with a mean for each group, such as y ~ A or y ~ A*B, without "
            "covariates, random terms, weights or a robust covariance. For other models fit a variance for each "
            "group, with diag(group | id) in the formula, and test it with compare()."
        )
    ids = match_cells(cells, [design.rows.codes[name] for name in factors], len(design.rows))
    labels = np.array([layout.cell_label(factors, cell) for cell in cells.tolist()], object)
    groups = _Groups(design.response, design.freq, ids, labels)
    replicated = groups.sizes > 1
    if replicated.sum() < 2:
        raise LinfitError(f"{purpose} needs two or more groups with two or more readings each. Add replicates.")
    notes = [f"The groups are the levels of {':'.join(factors)}."]
    if not replicated.all():
        notes.append(f"Left out, since one reading has no variance: {listed(labels[~replicated])}.")
    return groups.only(replicated), notes


def equal_variances(fit: Fit, design: Design) -> Result:
    groups, notes = _groups(fit, design, "equal_variances()")
    scaled = _Groups(groups.y / (np.abs(groups.residuals).max() or 1), groups.freq, groups.ids, groups.labels)
    tests = {
        "levene": scaled.f_test(scaled.residuals**2),
        "levene-abs": scaled.f_test(np.abs(scaled.residuals)),
        "brown-forsythe": scaled.f_test(np.abs(scaled.y - scaled.medians()[scaled.ids])),
        "bartlett": _bartlett(groups),
        "obrien": _obrien(scaled.only(groups.sizes > 2)),
    }
    notes.append(
        Note("Bartlett's statistic is a chi-square, and relies on normal errors. The others are F ratios.", "bartlett")
    )
    if (groups.sizes == 2).any():
        notes.append(
            Note(f"O'Brien's test leaves out the groups of two: {listed(groups.labels[groups.sizes == 2])}.", "obrien")
        )
    if not groups.variances.all():
        notes.append(
            Note(
                f"Bartlett's test needs variances above 0, unlike {listed(groups.labels[groups.variances == 0])}.",
                "bartlett",
            )
        )
    table = pd.DataFrame.from_dict(tests, orient="index", columns=["statistic", "df", "den_df", "p"])
    return Result("Tests of equal variances", table, notes)


def _bartlett(groups: _Groups) -> list[float]:
    df = len(groups) - 1
    own_df = groups.sizes - 1
    if not groups.variances.all():
        return [np.nan, df, np.nan, np.nan]
    pooled = np.average(groups.variances, weights=own_df)
    correction = 1 + ((1 / own_df).sum() - 1 / own_df.sum()) / (3 * df)
    chisq = max(0.0, own_df @ np.log(pooled / groups.variances) / correction)
    return [chisq, df, np.nan, special.chdtrc(df, chisq)]


def _obrien(groups: _Groups) -> list[float]:
    if len(groups) < 2:
        return [np.nan, 0, np.nan, np.nan]
    n = groups.sizes[groups.ids]
    spreads = (n - 1.5) * n * groups.residuals**2 - 0.5 * (n - 1) * groups.variances[groups.ids]
    return groups.f_test(spreads / ((n - 1) * (n - 2)))


def welch(fit: Fit, design: Design) -> Result:
    groups, notes = _groups(fit, design, "welch()")
    if not groups.variances.all():
        raise LinfitError(
            "Welch's test weighs each group by the inverse of its variance, which is 0 in "
            f"{listed(groups.labels[groups.variances == 0])}. Leave those rows out, or use anova()."
        )
    count = len(groups)
    means = groups.means(groups.y)
    weights = groups.sizes / groups.variances
    h = ((1 - weights / weights.sum()) ** 2 / (groups.sizes - 1)).sum()
    between = weights @ (means - np.average(means, weights=weights)) ** 2 / (count - 1)
    ratio = between / (1 + 2 * (count - 2) * h / (count**2 - 1))
    den_df = (count**2 - 1) / (3 * h)
    row = {"df": count - 1, "den_df": den_df, "F": ratio, "p": special.fdtrc(count - 1, den_df, ratio)}
    return Result("Welch's test of equal means", pd.DataFrame(row, index=[":".join(fit.layout.margins.factors)]), notes)
