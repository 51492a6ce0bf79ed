"""The linear mixed model of a working response with working weights, for methods that iterate around it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from linfit._base.arrays import Array
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError
from linfit.contract.solution import Solution
from linfit.design.design import Design
from linfit.estimators.lmm.options import MixedOptions
from linfit.estimators.lmm.problem import Problem, Solved, covariance_of
from linfit.estimators.lmm.solution import solution_of


@dataclass(frozen=True, eq=False)
class WorkingFit:
    """All of it is for the rows and in the working coordinates of the design that was given."""

    solved: Solved
    response: Array
    roots: Array  # of each row's weight times its frequency

    @property
    def theta(self) -> Array:
        return self.solved.theta

    @property
    def converged(self) -> bool:
        return self.solved.converged

    @property
    def phi(self) -> Array:
        """(X′ V⁻¹ X)⁻¹."""
        return self.solved.estimate.phi

    @cached_property
    def marginal_predictor(self) -> Array:
        """X β."""
        return self.solved.problem.fixed @ self.solved.coefficients / self.roots

    @cached_property
    def linear_predictor(self) -> Array:
        """X β + Z u."""
        return self.response - self.solved.estimate.residuals / self.roots

    @property
    def scores(self) -> Array:
        """Each row of X times its element of V⁻¹ (y − X β)."""
        return self.solved.problem.fixed * self.solved.estimate.weighted_residuals[:, None]

    @property
    def quadratic(self) -> float:
        """r′ V⁻¹ r."""
        return float(self.solved.problem.response @ self.solved.estimate.weighted_residuals)

    def solution(self) -> Solution:
        """With the df, the variances and the BLUPs. Its statistics of fit are those of the working response."""
        return solution_of(self.solved)


def fit_working(
    design: Design,
    response: Array,
    weights: Array,
    options: MixedOptions,
    start: Array | None = None,
    hold_scale: float | None = None,
    known: Array | None = None,
) -> WorkingFit:
    """Fit `response` with the residual covariance W^−½ R W^−½ + diag(`known`), where W holds the `weights`.

    `start` is the `theta` of an earlier pass. `hold_scale` is the value of the last parameter, the residual variance.
    """
    rows = design.rows
    if known is not None and (design.freq != 1).any():
        raise LinfitError("This model needs a row for each reading. Repeat the rows, and drop freq=.")
    roots = np.sqrt(weights * design.freq)
    fixed = design.matrix() * roots[:, None]
    problem = Problem(
        design,
        options,
        covariance_of(design, options, (rows.codes, rows.numeric * roots)),
        fixed,
        response * roots,
        origin=np.zeros(fixed.shape[1]),
        log_weights=float(design.freq @ np.log(weights)),
        known=None if known is None else known * weights,
    )
    held = np.full(len(problem.covariance.labels), np.nan)
    if hold_scale is not None:
        held[-1] = hold_scale
    return WorkingFit(replace(problem.solve(start, held), scale_is_known=hold_scale is not None), response, roots)
