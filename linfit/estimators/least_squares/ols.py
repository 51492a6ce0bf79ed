"""Ordinary and weighted least squares."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import check_choice
from linfit.contract.denominators import FixedDf
from linfit.contract.distribution import Distribution
from linfit.contract.expectation import Expectation, no_formula
from linfit.contract.solution import Solution
from linfit.design.design import Design
from linfit.design.variables import Needs
from linfit.estimators.influence import LeastSquaresEstimator
from linfit.estimators.least_squares.expected_tests import LeastSquaresExpectation
from linfit.estimators.least_squares.sums import least_squares_solution
from linfit.estimators.sandwich import COVARIANCES, Meat, Names
from linfit.estimators.survey import Survey, check_survey, guarded, robust_meat, with_sampling


@dataclass(frozen=True, kw_only=True)
class OLS(LeastSquaresEstimator):
    """Least squares, as in PROC GLM and R's `lm`.

    Parameters
    ----------
    covariance : {"model", "hc0", "hc1", "hc2", "hc3"}
        The usual covariance, or a sandwich that allows unequal variances.
    cluster : str or list of str, optional
        Columns that name independent clusters. The sandwich is then over them ("hc1" unless another is named), and
        tests have one df less than there are clusters.
    survey : Survey, optional
        A sample design, for design-based inference.

    Examples
    --------
    >>> import linfit
    >>> m = linfit.fit("y ~ C(A)", linfit.datasets.load("nested"), method=linfit.OLS(covariance="hc3"))
    >>> m.anova().table.loc["A", "den_df"].item()
    20.0
    """

    name = "ols"
    covariance: Literal["model", "hc0", "hc1", "hc2", "hc3"] = "model"
    cluster: Names = None
    survey: Survey | None = None

    def __post_init__(self) -> None:
        check_survey(self.survey, self.cluster, check_choice("covariance", self.covariance, COVARIANCES) != "model")

    @property
    def _robust(self) -> str | None:
        """The option that asks for a sandwich, as a message names it."""
        if self.survey is not None or self.cluster:
            return "cluster=" if self.cluster else "survey="
        return None if self.covariance == "model" else f"covariance={self.covariance!r}"

    def needs(self) -> Needs:
        return with_sampling(Needs(rows=bool(self._robust), absorbs=not self._robust), self.survey, self.cluster)

    def distribution(self) -> Distribution:
        if self._robust:
            return Distribution(
                objection=f"A model with {self._robust} does not say how its errors vary. Fit it without that option."
            )
        return Distribution()

    def expected_tests(self, design: Design, parameters: Array, kind: int | None) -> Expectation:
        if self._robust:
            raise no_formula(f"method 'ols' with {self._robust}")
        return LeastSquaresExpectation(design, parameters, kind)

    def fit(self, design: Design) -> Solution:
        solution = least_squares_solution(design, "Least squares")
        if not self._robust:
            return solution
        meat = self._meat(design)
        solution = replace(
            solution,
            covariance=meat.matrix * (np.nan if design.least_squares.exact else 1),
            denominator=FixedDf(float(meat.df), description=meat.description),
            caveats=solution.caveats or meat.caveats,
            likelihood=None,
            variances=None,
            noise=None,
        )
        solution = guarded(solution, design, self.cluster, self.survey)
        if self.survey is None:
            return solution
        # Sampling weights have no scale of their own, so the residual variance is that for a mean weight of 1.
        sigma = solution.stats["sigma"] / float(np.sqrt(np.average(design.weights, weights=design.freq)))
        stats = {name: solution.stats[name] for name in ("r2", "adj_r2", "mean", "converged")}
        stats |= {"sigma": sigma, "df_resid": meat.df}
        return replace(solution, method="Survey-weighted least squares", stats=stats, sums=None)

    def _meat(self, design: Design) -> Meat:
        fitted = design.least_squares
        roots = np.sqrt(design.weights)
        matrix = design.matrix()
        residuals: Array = roots * (design.response - fitted.shift - matrix @ fitted.centred)
        kind = "hc1" if self.covariance == "model" else self.covariance
        return robust_meat(design, matrix * roots[:, None], residuals, kind, self.cluster, self.survey)
