"""The plain means of the response in the cells of an effect, compared with the error of the whole model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_alpha, check_choice, check_number, listed
from linfit.contract.denominators import ErrorTerm, MeanSquares, TestedEffect
from linfit.contract.solution import Fit
from linfit.design.cells import distinct_cells, match_cells
from linfit.design.design import Design
from linfit.inference.functions import Functions
from linfit.inference.lsmeans.differences import Differences
from linfit.inference.lsmeans.functions import MeanSet
from linfit.inference.lsmeans.letters import Letters, lettered
from linfit.inference.lsmeans.results import Means
from linfit.inference.multiplicity import correlated, studentized_range
from linfit.inference.multiplicity.adjust import METHODS, Adjustment, Testing, t_critical
from linfit.inference.multiplicity.ranges import RANGE_TESTS, alike_in_runs, critical_ranges, waller_duncan_t
from linfit.inference.multiplicity.studentized import Studentized
from linfit.inference.outcomes import response_name
from linfit.report.result import Result

LinesTest = Literal["none", "tukey", "bonferroni", "sidak", "scheffe", "smm", "snk", "duncan", "regwq", "waller"]

_TESTS = {name: METHODS[name] for name in ("bonferroni", "sidak", "scheffe", "smm")}
_TESTS |= {"tukey": "Tukey", "none": "least significant difference", **RANGE_TESTS, "waller": "Waller-Duncan"}


class ArithmeticMeans(Result):
    """Raw means, not adjusted for the rest of the model, as PROC GLM's MEANS statement gives them.

    The table has the columns `n estimate sd`, then the mean of each covariate. `Model.means` makes one.

    Examples
    --------
    >>> import linfit
    >>> means = linfit.fit("y ~ C(A)", linfit.datasets.load("nested")).means("A")
    >>> means.table["n"].tolist()
    [6, 6, 6, 6]
    """

    def __init__(self, fit: Fit, design: Design, observed: Array, weights: Array, effect: str) -> None:
        layout = fit.layout
        rows = design.rows
        self._fit = fit
        self._factors = layout.variables_in(effect)
        if not set(self._factors) <= set(layout.factors):
            raise LinfitError(f"Means are taken for factors, and {effect} has a covariate. Leave that out.")
        ids, self._cells = distinct_cells([rows.codes[name] for name in self._factors], len(rows))
        observed = _with_offset(fit, design, observed)
        weights = weights * design.freq
        self._sizes = np.bincount(ids, weights)
        counts = np.bincount(ids, rows.freq)
        self._estimates = np.bincount(ids, weights * observed) / self._sizes
        squares = np.bincount(ids, weights * (observed - self._estimates[ids]) ** 2)
        sd = np.sqrt(squares / np.where(counts > 1, counts - 1, np.nan))
        columns = {"n": counts.astype(int), "estimate": self._estimates, "sd": sd}
        columns |= {f"mean {name}": np.bincount(ids, weights * x) / self._sizes for name, x in rows.variables.items()}
        notes = ["These means are not adjusted for the other terms; LS-means are."] if len(layout.terms) > 2 else []
        if layout.weights:
            notes.append(f"The means are weighted by {layout.weights}.")
        super().__init__(
            f"Means of {effect}", pd.DataFrame(columns, layout.cell_index(self._factors, self._cells)), notes
        )

    @property
    def _error(self) -> ErrorTerm:
        error = self._fit.solution.error_term(TestedEffect())
        if error is None:
            raise LinfitError("Raw means are compared by a least-squares model's error. For this model use lsmeans().")
        return error

    def limits(self, adjust: Adjustment = "none", *, alpha: float = 0.05) -> Means:
        """The means with standard errors and confidence intervals from the model's error, as SAS's CLM asks.

        Parameters
        ----------
        adjust : str
            As for `Means.diff`.
        alpha : float
            1 less the confidence level.

        Returns
        -------
        Means

        Examples
        --------
        >>> import linfit
        >>> linfit.fit("y ~ C(A)", linfit.datasets.load("nested")).means("A").limits().table["df"].tolist()
        [20.0, 20.0, 20.0, 20.0]
        """
        rule = MeanSquares(self._error, description=self._fit.solution.denominator.description)
        # The means are independent, so they are the coordinates of a least-squares solution of their own.
        roots = np.sqrt(self._sizes)
        solution = replace(
            self._fit.solution, coefficients=roots * self._estimates, covariance=np.eye(len(roots)), denominator=rule
        )
        functions = Functions.working(replace(self._fit, solution=solution), np.diag(1 / roots), TestedEffect())
        means = MeanSet(functions, self._factors, self._cells, self.table.index, ())
        return Means(self.title, means, Testing(alpha, adjust=adjust))

    def diff(self, adjust: Adjustment = "none", **options: Any) -> Differences:
        """Differences of the means.

        Parameters
        ----------
        adjust, **options
            As for `Means.diff`.

        Returns
        -------
        Differences

        Examples
        --------
        >>> import linfit
        >>> len(linfit.fit("y ~ C(A)", linfit.datasets.load("nested")).means("A").diff("tukey").table)
        6
        """
        return self.limits().diff(adjust, **options)

    def lines(self, test: LinesTest = "none", *, alpha: float = 0.05, kratio: float | None = None) -> Letters:
        """The means from the largest down, with a letter for each run that `test` does not split.

        As in SAS, unequal sizes are replaced by their harmonic mean.

        Parameters
        ----------
        test : {"none", "tukey", "bonferroni", "sidak", "scheffe", "smm", "snk", "duncan", "regwq", "waller"}
            "none" is Fisher's least significant difference (LSD), and "waller" Waller and Duncan's Bayesian rule.
        alpha : float
            The level of the test. "waller" has none.
        kratio : float, optional
            For "waller": how much worse a false difference is than a missed one. The default is 100.

        Returns
        -------
        Letters
            The columns `estimate n letters`.

        Examples
        --------
        >>> import linfit
        >>> linfit.fit("y ~ C(A)", linfit.datasets.load("nested")).means("A").lines("duncan").table["letters"].tolist()
        ['A', 'A', 'B', 'B']
        """
        error = self._error
        count = len(self._sizes)
        if count < 2 or not error.df:
            raise LinfitError("A comparison needs two levels, and degrees of freedom for its error.")
        check_choice("test", test, _TESTS)
        if (kratio is not None and test != "waller") or (test == "waller" and alpha != 0.05):
            raise LinfitError("Waller and Duncan's test takes kratio=, and the others take alpha=. Leave one out.")
        if test == "waller":
            kratio = 100.0 if kratio is None else kratio
            if not check_number("kratio", kratio) > 1:
                raise LinfitError(f"kratio must be above 1, not {kratio:g}. The usual values are 50, 100 and 500.")
            ratio = self.limits().diff().joint_test().table["F"].iloc[0]
            points = np.full(count - 1, waller_duncan_t(ratio, count - 1, error.df, kratio))
            rule = f"with a k ratio of {kratio:g}"
        else:
            points = _critical_t(test, check_alpha(alpha), count, np.array([error.df], float))
            rule = f"at level {alpha:g}"
        ranges = points * np.sqrt(2 * error.ms * np.mean(1 / self._sizes))
        order = np.argsort(-self._estimates, kind="stable")
        ranks = np.argsort(order)
        spans = np.abs(np.subtract.outer(range(count), range(count)))
        within = np.abs(np.subtract.outer(self._estimates[order], self._estimates[order])) <= ranges[spans - 1]
        table, notes = lettered(self.table["estimate"], alike_in_runs(within)[np.ix_(ranks, ranks)], rule)
        table.insert(1, "n", self.table["n"])
        shown = listed((f"{value:.6g}" for value in (ranges if test in RANGE_TESTS else ranges[:1])), 40)
        notes.append(f"Critical range, from two means up: {shown}. Error: {error.ms:.7g} with {error.df:g} df.")
        if np.ptp(self._sizes):
            notes.append("The sizes are unequal, so their harmonic mean is used.")
        notes.append(self._fit.solution.denominator.description)
        title = f"{self.title}, by the {_TESTS[test]} test"
        return Letters(title, table, notes, _TESTS[test], None if test == "waller" else alpha, self.limits(alpha=alpha))


def _critical_t(test: str, alpha: float, count: int, df: Array) -> Array:
    """For runs of 2, 3, ... means."""
    if test in RANGE_TESTS:
        return critical_ranges(test, alpha, count, df)[:, 0]
    pairs = count * (count - 1) // 2
    if test == "tukey":
        point = studentized_range.largest_pair(count).critical(alpha, df)
    elif test == "smm":
        point = Studentized(correlated.independent_tail(pairs, 2), pairs, 2).critical(alpha, df)
    elif test == "scheffe":
        point = np.sqrt((count - 1) * special.fdtri(count - 1, df, 1 - alpha))
    else:
        point = t_critical(
            {"none": alpha, "bonferroni": alpha / pairs, "sidak": 1 - (1 - alpha) ** (1 / pairs)}[test], df
        )
    return np.full(count - 1, point)


def _with_offset(fit: Fit, design: Design, observed: Array) -> Array:
    if observed.ndim > 1 or fit.solution.predictors is not None or fit.solution.origin is not None:
        raise LinfitError("A categorical or survival response has no raw mean. Use lsmeans() without raw=.")
    return observed if fit.layout.offset is None else observed + design.rows.extra_numbers[fit.layout.offset]


def add_raw_means(result: Means, design: Design, observed: Array, weights: Array) -> None:
    """Add the number of observations at the levels of each LS-mean, and their weighted mean."""
    means = result._means
    fit = means.functions.fit
    observed = _with_offset(fit, design, observed)
    distinct, cells = distinct_cells(list(means.cells.T), len(means.cells))
    ids = match_cells(cells, [design.rows.codes[name] for name in means.factors], len(observed))
    for name, kept in means.kept.items():
        ids[~kept[design.rows.codes[name]]] = -1
    counts, sizes, totals = (
        np.bincount(ids + 1, values * design.freq, len(cells) + 1)[1:][distinct]
        for values in (1, weights, weights * observed)
    )
    raw: Array = totals / np.where(sizes > 0, sizes, np.nan)
    note = f"n and raw_mean are of the observations of {response_name(fit)} at these levels, with no adjustment"
    if result._link is not None and fit.solution.link == "identity":
        raw = result._link.inverse(raw)
        note += "; raw_mean is back-transformed"
    elif fit.solution.link != "identity":
        note += f" and no {fit.solution.link} link"
    result.table = result.table.assign(n=counts.astype(int), raw_mean=raw)
    result.notes.append(f"{note}.")
