"""Tests and limits that fit again under linear restrictions: likelihood ratios and profiles."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.linalg import null_space

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit._base.storable import Deferred
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Solution, Table
from linfit.design.design import Design
from linfit.design.hypotheses import hypothesis
from linfit.linalg import orthogonal_complement, triangularize


@dataclass(frozen=True)
class Refit:
    """`within(basis, anchor)` fits the coefficients `anchor + basis @ γ`, for orthonormal columns.

    It gives −2 log L less any constant (NaN if the fit fails), and the number of γ that the data determine.
    """

    within: Callable[[Array, Array], tuple[float, int]]
    den_df: float = np.inf


def nested_models(design: Design, kind: int) -> Iterator[tuple[str, Array, Array]]:
    """Each term's label, with the rows that are 0 in the larger and in the smaller of the models that test it.

    Types I and II compare the models before and after a term. Types III and IV impose the term's hypothesis.
    """
    layout = design.layout
    span = design.span

    def without(terms: list[int]) -> Array:
        own = ~np.isin(layout.owners, terms)
        independent = triangularize(span.factor[:, own], span.floors[own])[1]
        return orthogonal_complement(span.factor[:, own][:, independent]).T

    for number, term in enumerate(layout.terms):
        if term.variables and kind >= 3:
            yield term.label, np.zeros((0, span.rank)), hypothesis(layout, span, number, kind).rows
        elif term.variables:
            later = [i for i, other in enumerate(layout.terms) if (i > number if kind == 1 else other.contains(term))]
            yield term.label, without(later), without([number, *later])


def free_directions(rows: Array) -> Array:
    """Orthonormal columns that the rows, which may be dependent, map to 0."""
    if not len(rows):
        return np.eye(rows.shape[1])
    return np.asarray(null_space(rows / np.maximum(np.linalg.norm(rows, axis=1), 1e-300)[:, None], 1e-11))


def table_of_tests(tests: dict[str, tuple[int, float, float]]) -> Table:
    return Table(tuple(tests), ("df", "chisq", "den_df"), np.array(list(tests.values()), float).reshape(-1, 3))


class LikelihoodEstimator(Estimator):
    """The base of estimators that can fit within a subspace, which gives them likelihood-ratio tests and profiles."""

    @abstractmethod
    def _refit(self, design: Design, solution: Solution) -> Refit: ...

    def _with_ratio_tests(self, design: Design, solution: Solution) -> Solution:
        return replace(solution, ratio_tests=Deferred(self._term_tests, design, solution, 3))

    def _checked_refit(self, design: Design, solution: Solution) -> Refit:
        if solution.ratio_tests is None:
            raise LinfitError(
                "Likelihood-ratio tests and profile limits are for fits that rest on their likelihood, with no robust "
                "or survey covariance. Use Wald's tests and limits, which are the default."
            )
        return self._refit(design, solution)

    def _term_tests(self, design: Design, solution: Solution, kind: int) -> Table:
        refit = self._refit(design, solution)
        size = len(solution.coefficients)
        known: dict[bytes, tuple[float, int]] = {}

        def under(rows: Array) -> tuple[float, int]:
            if solution.predictors is not None:
                rows = solution.predictors.spread(rows).reshape(-1, size)
            if (key := rows.tobytes()) not in known:
                known[key] = refit.within(free_directions(rows), np.zeros(size))
            return known[key]

        models = nested_models(design, kind)
        return table_of_tests({label: _ratio(under(large), under(small), refit) for label, large, small in models})

    def ratio_tests(self, design: Design, solution: Solution, kind: int) -> Table:
        self._checked_refit(design, solution)
        return self._term_tests(design, solution, kind)

    def restricted_test(
        self, design: Design, solution: Solution, rows: Array, test: Literal["lr", "score"]
    ) -> tuple[int, float, float]:
        if test != "lr":
            return super().restricted_test(design, solution, rows, test)
        refit = self._checked_refit(design, solution)
        origin = np.zeros(rows.shape[1])
        return _ratio(refit.within(np.eye(len(origin)), origin), refit.within(free_directions(rows), origin), refit)

    def profile(self, design: Design, solution: Solution) -> Callable[[Array, float], float]:
        refit = self._checked_refit(design, solution)
        size = len(solution.coefficients)
        best = refit.within(np.eye(size), np.zeros(size))[0]

        def rise(row: Array, value: float) -> float:
            return refit.within(free_directions(row[None]), row * (value / (row @ row)))[0] - best

        return rise


def _ratio(large: tuple[float, int], small: tuple[float, int], refit: Refit) -> tuple[int, float, float]:
    df = large[1] - small[1]
    return df, float(np.maximum(small[0] - large[0], 0)) if df else np.nan, refit.den_df


def nearest_allowed(solution: Solution, basis: Array, anchor: Array) -> Array:
    """A start for a refit: the point of `anchor + basis @ γ` at which Wald's statistic is least."""
    fixed = orthogonal_complement(basis)
    gap = solution.coefficients - anchor
    if solution.undetermined is None and np.isfinite(solution.covariance).all():
        spread = solution.covariance @ fixed
        gap = gap - spread @ np.linalg.lstsq(fixed.T @ spread, gap @ fixed, rcond=None)[0]
    return anchor + basis @ (gap @ basis)
