"""The REML and ML estimators."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.contract.distribution import Distribution
from linfit.contract.estimator import Estimator, options_of
from linfit.contract.expectation import Expectation, no_formula
from linfit.contract.solution import Solution
from linfit.contract.solutions import Solutions
from linfit.contract.variances import Variances
from linfit.design.block import Block
from linfit.design.design import Design
from linfit.design.layout import RandomTerm
from linfit.estimators.lmm import refits, residuals
from linfit.estimators.lmm.block import solve_block
from linfit.estimators.lmm.expectation import MixedExpectation
from linfit.estimators.lmm.options import MixedOptions
from linfit.estimators.lmm.problem import Problem
from linfit.estimators.lmm.solution import solution_of
from linfit.linalg import orthogonal_complement


@dataclass(frozen=True, kw_only=True)
class LinearMixedModel(MixedOptions, Estimator):
    def fit(self, design: Design) -> Solution:
        fitted = design.least_squares
        if design.layout.n <= fitted.span.rank or fitted.exact:
            cause = (
                "The response is constant" if fitted.corrected_total == 0 else "The fixed effects fit the data exactly"
            )
            raise LinfitError(f"{cause}, so no variance is left to estimate. Check the response, or drop fixed terms.")
        return solution_of(Problem.of(design, self).solve())

    def fit_block(self, block: Block) -> Solutions:
        return solve_block(self, block)

    def residuals(self, design: Design, solution: Solution, fitted: Array, kind: str) -> Array:
        return residuals.residuals(design, solution, fitted, kind)

    def influence(self, design: Design, solution: Solution, fitted: Array) -> dict[str, Array]:
        return residuals.influence(design, solution, fitted)

    def profile(self, design: Design, solution: Solution) -> Callable[[Array, float], float]:
        """By ML, since restricted likelihoods of different fixed parts do not compare."""
        problem = Problem.of(design, self.for_comparison() or self)
        best = problem.solve()

        def rise(row: Array, value: float) -> float:
            shift = row * (value - row @ problem.origin) / (row @ row)
            others = orthogonal_complement(row[:, None])
            response = problem.response - problem.fixed @ shift
            held = replace(problem, fixed=problem.fixed @ others, response=response, origin=np.zeros(len(row) - 1))
            try:
                found = held.solve(best.theta)
            except LinfitError:
                return np.nan
            return found.estimate.neg2ll - best.estimate.neg2ll if found.converged else np.nan

        return rise

    def profile_limit(self, design: Design, found: Variances, z: float, task: tuple[int, int]) -> float:
        return refits.profile_limit(design, self, found, z, task)

    def error_if_fixed(self, design: Design, found: Variances, term: RandomTerm) -> float:
        return refits.error_if_fixed(design, self, found, term)

    def distribution(self) -> Distribution:
        return Distribution()

    def expected_tests(self, design: Design, parameters: Array, kind: int | None) -> Expectation:
        if self.covariance != "model":
            raise no_formula(f"method {self.name!r} with covariance={self.covariance!r}")
        return MixedExpectation(design, self, parameters, kind or 3)

    def for_comparison(self) -> ML | None:
        return ML(**options_of(self)) if self.restricted else None  # type: ignore[arg-type]


@dataclass(frozen=True, kw_only=True)
class REML(LinearMixedModel):
    """Linear mixed models by restricted maximum likelihood, as in PROC MIXED, JMP, ASReml and lme4.

    The options are also arguments of `fit`. Those left out follow `like`.

    Parameters
    ----------
    bounded : bool, optional
        Keep variances from going below 0, and each unstructured G positive semidefinite. True, except under
        `like="jmp"`.
    ddf : str, optional
        The denominator degrees of freedom: "satterthwaite", "kenward-roger", "kenward-roger-linear",
        "kenward-roger-2" (the correction of 2009), "containment", "between-within" or "residual"; or "infinite", for
        z and chi-square tests.
    information : {"observed", "expected"}, optional
        Which Hessian gives the covariance of the covariance parameters.
    covariance : {"model", "empirical"}
        "empirical" is the sandwich estimator over independent subjects.
    nugget : bool
        Add independent noise to the residual structure, as SAS's LOCAL does.
    relationship : dict, optional
        For a random term, the relationship matrix of its levels: a labelled square DataFrame, which may be singular,
        or `linfit.pedigree(frame)`. Levels without a record get BLUPs too.
    hold : dict or list, optional
        Covariance parameters that are not estimated: by their labels in `covariance_parameters()`, or as a list in
        that order, with None for the others.
    start : dict or list, optional
        Starting values, in the same forms. The search tries its own too, where the likelihood may have several peaks.

    Examples
    --------
    >>> import linfit
    >>> data = linfit.datasets.load("nested")
    >>> m = linfit.fit("y ~ A + B[A]&Random", data, method=linfit.REML(hold={"Residual": 100}))
    >>> m.covariance_parameters().table["variance"].round(2).tolist()
    [254.65, 100.0]
    """

    name = "reml"
    restricted = True


@dataclass(frozen=True, kw_only=True)
class ML(LinearMixedModel):
    """Linear mixed models by maximum likelihood.

    Parameters
    ----------
    bounded, ddf, information, covariance, nugget, relationship, hold, start
        As for `REML`.

    Examples
    --------
    >>> import linfit
    >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"), method=linfit.ML())
    >>> m.variance_components().table["variance"].round(2).tolist()
    [129.1, 148.0, 277.1]
    """

    name = "ml"
    restricted = False
