"""A model's variances and random effects."""

from __future__ import annotations

from typing import Any

from linfit._base.errors import LinfitError, check_choice
from linfit.diagnostics.random_tests import random_tests
from linfit.inference import anova, overview, prediction, variances
from linfit.inference.estimates import Estimates
from linfit.model.base import ModelBase
from linfit.report.result import Result


class VarianceMethods(ModelBase):
    def ems(self, type: int | None = None) -> Result:
        """The expected mean squares of an EMS model: a row per term, a column per term and `Residual`."""
        kind = self._fit.solution.default_type if type is None else int(check_choice("type", type, anova.ROMAN))
        if f"ems {kind}" not in self._fit.solution.tables:
            raise LinfitError("This model has no expected mean squares. Fit it with method='ems'.")
        return overview.expected_mean_squares(self._fit, kind)

    def variance_components(self, *, alpha: float = 0.05) -> Result:
        """The variance of each random term, the residual and their total, with standard errors and limits."""
        return variances.variance_components(self._fit, alpha)

    def covariance_parameters(self, *, alpha: float = 0.05) -> Result:
        """Every parameter of G and R, as in SAS's CovParms table."""
        return variances.covariance_parameters(self._fit, alpha)

    def random_covariance(self, term: str | None = None, *, correlation: bool = False) -> Result:
        """The matrix G of one level of a random term, as covariances or correlations."""
        return variances.random_covariance(self._fit, term, correlation)

    def residual_covariance(self, group: Any = None, *, correlation: bool = False) -> Result:
        """The matrix R of a subject with every visit and weight 1, as covariances or correlations."""
        return variances.residual_covariance(self._fit, group, correlation)

    def random_effects(self, term: str | None = None, *, alpha: float = 0.05) -> Estimates:
        """The BLUPs of a random term, with the standard errors of their prediction."""
        return prediction.random_effects(self._fit, term, alpha)

    def random_tests(self) -> Result:
        """A likelihood-ratio test of each random effect, by refitting without it: `neg2ll df chisq p`.

        A correlated intercept is not tested apart from its slopes. Where one bounded variance is tested, p comes from
        the equal mixture of chi-square on df and df − 1.
        """
        return random_tests(self._fit, self._rows("random_tests()"), self._estimator)
