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


@dataclass(frozen=True, eq=False)
class Restricted:
    """A fit within a subspace: −2 log L less any constant (NaN if it failed), and how many coefficients it determines.

    `score` takes the basis of a wider model, and gives Rao's statistic there with that model's count.
    """

    neg2ll: float
    free: int
    score: Callable[[Array], tuple[float, int]] | None = None


@dataclass(frozen=True)
class Refit:
    """`within(basis, anchor)` fits the coefficients `anchor + basis @ γ`, for orthonormal columns."""

    within: Callable[[Array, Array], Restricted]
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
        return replace(solution, ratio_tests=Deferred(_Tests.of_terms, self._refit, design, solution))

    def _tests(self, design: Design, solution: Solution) -> _Tests:
        if solution.ratio_tests is None:
            raise LinfitError(
                "Likelihood-ratio tests, score tests and profile limits are for fits that rest on their likelihood, "
                "with no robust or survey covariance. Use Wald's tests and limits, which are the default."
            )
        return _Tests(self._refit(design, solution), solution)

    def ratio_tests(self, design: Design, solution: Solution, kind: int) -> Table:
        return self._tests(design, solution).table(design, kind, "lr")

    def score_tests(self, design: Design, solution: Solution, kind: int) -> Table:
        return self._tests(design, solution).table(design, kind, "score")

    def restricted_test(
        self, design: Design, solution: Solution, rows: Array, test: Literal["lr", "score"]
    ) -> tuple[int, float, float]:
        return self._tests(design, solution).between(rows[:0], rows, test)

    def profile(self, design: Design, solution: Solution) -> Callable[[Array, float], float]:
        tests = self._tests(design, solution)
        best = tests.under(np.zeros((0, len(solution.coefficients)))).neg2ll

        def rise(row: Array, value: float) -> float:
            return tests.refit.within(free_directions(row[None]), row * (value / (row @ row))).neg2ll - best

        return rise


class _Tests:
    def __init__(self, refit: Refit, solution: Solution) -> None:
        self.refit = refit
        self.solution = solution
        self._known: dict[bytes, Restricted] = {}

    @classmethod
    def of_terms(cls, refit: Callable[[Design, Solution], Refit], design: Design, solution: Solution) -> Table:
        """The likelihood-ratio tests that a saved model keeps."""
        return cls(refit(design, solution), solution).table(design, 3, "lr")

    def under(self, rows: Array) -> Restricted:
        if (key := rows.tobytes()) not in self._known:
            self._known[key] = self.refit.within(free_directions(rows), np.zeros(rows.shape[1]))
        return self._known[key]

    def between(self, large: Array, small: Array, test: str) -> tuple[int, float, float]:
        """The model in which the rows `small` are 0, within that in which the rows `large` are."""
        inner = self.under(small)
        if test == "lr":
            outer = self.under(large)
            chisq, free = float(np.maximum(inner.neg2ll - outer.neg2ll, 0)), outer.free
        elif inner.score is not None:
            chisq, free = inner.score(free_directions(large))
        else:
            raise LinfitError(f"{self.solution.method} has no score test here. Use test='lr'.")
        return (
            free - inner.free,
            chisq if free > inner.free and np.isfinite(inner.neg2ll) else np.nan,
            self.refit.den_df,
        )

    def table(self, design: Design, kind: int, test: str) -> Table:
        tests = {}
        for label, *models in nested_models(design, kind):
            if (predictors := self.solution.predictors) is not None:
                models = [predictors.spread(rows).reshape(-1, predictors.size) for rows in models]
            tests[label] = self.between(models[0], models[1], test)
        return table_of_tests(tests)


def nearest_allowed(solution: Solution, basis: Array, anchor: Array) -> Array:
    """A start for a refit: the point of `anchor + basis @ γ` at which Wald's statistic is least."""
    fixed = orthogonal_complement(basis)
    gap = solution.coefficients - anchor
    if solution.undetermined is None and np.isfinite(solution.covariance).all():
        spread = solution.covariance @ fixed
        gap = gap - spread @ np.linalg.lstsq(fixed.T @ spread, gap @ fixed, rcond=None)[0]
    return anchor + basis @ (gap @ basis)
