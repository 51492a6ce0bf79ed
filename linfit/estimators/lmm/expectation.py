"""The tests that a mixed model is expected to give, for planning."""

from __future__ import annotations

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, listed
from linfit.contract.covariance_model import CovarianceModel
from linfit.contract.denominators import TestedEffect, wald
from linfit.contract.expectation import (
    APPROXIMATE,
    LEFT_OUT,
    NEGLIGIBLE,
    Expectation,
    ExpectedTest,
    no_variance,
    true_effects,
)
from linfit.covariance import Jet
from linfit.design.design import Design
from linfit.engine import Infeasible
from linfit.estimators.lmm import notes
from linfit.estimators.lmm.options import MixedOptions
from linfit.estimators.lmm.problem import Problem, Solved
from linfit.estimators.lmm.solution import fixed_covariance
from linfit.linalg import is_semidefinite

_MOST_ROWS = 500


def _check_residual(design: Design, model: CovarianceModel, theta: Array) -> None:
    """A long series is left to the engine, which refuses it without forming its matrix."""
    subjects = model.residual.subjects
    if subjects is None or np.bincount(subjects).max() > _MOST_ROWS:
        return
    if not all(is_semidefinite(blocks) for _, blocks, _ in model.residual_blocks(theta, len(subjects))):
        raise LinfitError(
            f"The parameters of {model.residual.label} give no covariance matrix: some contrast would have a negative "
            "variance. Make the covariances or correlations smaller."
        )


class MixedExpectation(Expectation):
    """The engine stands at the true parameters, with the expected information, and nothing is estimated.

    No parameter counts as on a boundary, so the df are continuous at a variance of 0.
    """

    def __init__(self, design: Design, options: MixedOptions, theta: Array, kind: int) -> None:
        super().__init__(kind)
        fitted = design.least_squares
        if design.layout.n <= fitted.span.rank:
            raise LinfitError("The fixed terms use up every row, so no variance can be estimated. Add replicates.")
        problem = Problem.of(design, options)
        model = problem.covariance
        variances = [
            component.structure.variances(Jet.of(theta[part])).value.max()
            for component, part in zip(model.components, model.parts, strict=True)
        ]
        typical = variances[-1] or max(variances)
        if not typical:
            raise no_variance()
        _check_residual(design, model, theta)
        held = ~np.isnan(problem.held)
        # Where the fixed terms do not fit the means exactly, generalized and ordinary least squares differ.
        misfit = not fitted.exact and fitted.rss > 1e-16 * typical
        try:
            estimate = problem.model.at(theta, problem.response if misfit else None, options.restricted, held=held)
        except Infeasible:
            raise no_variance() from None
        solved = Solved(problem, estimate, True, 0, held, np.zeros(len(theta), bool), problem.contained_in(estimate))
        if contained := listed(np.array(model.labels)[solved.contained]):
            raise LinfitError(f"The random term {contained} cannot be told from the fixed effects. Remove one of them.")
        uncertainty = estimate.uncertainty("expected", ignore_bounds=True)
        self.adjusted, self.denominator = fixed_covariance(solved, uncertainty, options.ddf_for(design.layout))
        self.phi = estimate.phi
        self.coefficients = solved.coefficients if misfit else fitted.coordinates
        caveats, remarks = notes.unidentified(solved)
        self.caveats += caveats
        if uncertainty.flat:
            self.caveats.append(notes.FLAT)
        if misfit and fitted.rss > NEGLIGIBLE * typical:
            self.caveats.append(LEFT_OUT)
        self.notes += [self.denominator.description, APPROXIMATE, *remarks]
        if not options.restricted:
            self.notes.append("ML underestimates variances, so in a small design its tests reject more often.")
        if zero := listed(c.label for c, variance in zip(model.random, variances, strict=False) if not variance):
            self.notes.append(f"The variance of {zero} is 0, but it is still estimated, which the df allow for.")

    def test(self, label: str, rows: Array) -> ExpectedTest:
        estimates = true_effects(rows, self.coefficients)
        den_df = self.denominator.test(rows, estimates, self.adjusted, TestedEffect((label,), self.kind)).den_df
        # Kenward and Roger's factors undo the bias of estimated variances, so the true ones take none of them.
        return ExpectedTest(len(rows), den_df, wald(rows, estimates, self.phi))
