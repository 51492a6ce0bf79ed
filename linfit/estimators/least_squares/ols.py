"""Ordinary and weighted least squares."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import check_choice
from linfit.contract.denominators import FixedDf
from linfit.contract.solution import Solution
from linfit.design.design import Design
from linfit.design.variables import Needs
from linfit.estimators.influence import LeastSquaresEstimator
from linfit.estimators.least_squares.sums import least_squares_solution
from linfit.estimators.sandwich import COVARIANCES, Meat, Names, cluster_meat, column_list, row_meat
from linfit.estimators.survey import Survey, check_survey, survey_meat, with_sampling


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
    """

    name = "ols"
    covariance: str = "model"
    cluster: Names = None
    survey: Survey | None = None

    def __post_init__(self) -> None:
        check_survey(self.survey, self.cluster, check_choice("covariance", self.covariance, COVARIANCES) != "model")

    def needs(self) -> Needs:
        return with_sampling(Needs(), self.survey, self.cluster)

    def fit(self, design: Design) -> Solution:
        solution = least_squares_solution(design, "Least squares")
        if self.covariance == "model" and not self.cluster and self.survey is None:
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
        rows = matrix * roots[:, None]
        if self.survey is not None:
            return survey_meat(design, self.survey, rows * residuals[:, None], design.span.rank)
        if not self.cluster:
            return row_meat(design, rows, residuals, self.covariance)
        kind = "hc1" if self.covariance == "model" else self.covariance
        return cluster_meat(design, rows, residuals, kind, column_list("cluster", self.cluster))
