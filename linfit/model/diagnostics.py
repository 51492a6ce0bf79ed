"""A model's diagnostics."""

from __future__ import annotations

from typing import Literal

from linfit.diagnostics.boxcox import boxcox
from linfit.diagnostics.collinearity import variance_inflation
from linfit.diagnostics.effect_sizes import effect_sizes
from linfit.diagnostics.intraclass import intraclass_correlations
from linfit.diagnostics.lack_of_fit import lack_of_fit
from linfit.inference import row_results
from linfit.model.base import ModelBase
from linfit.report.result import Result


class Diagnostics(ModelBase):
    def effect_sizes(self, type: Literal[1, 2, 3, 4] | None = None, *, alpha: float = 0.05) -> Result:
        """Eta and omega squared of each term of a least-squares model, as SAS's EFFECTSIZE option defines them.

        Parameters
        ----------
        type : {1, 2, 3, 4}, optional
            Which sums of squares. The default is that of `anova`.

        Returns
        -------
        Result
            `df eta2 omega2 partial_eta2 partial_omega2 lower upper`. The limits are for the partial measures.
        """
        return effect_sizes(self._fit, type, alpha)

    def icc(self, *, alpha: float = 0.05) -> Result:
        """For each random term, the correlation of two readings that share one of its levels.

        For a binomial model it is that of the latent responses, whose residual variance the link fixes.

        Returns
        -------
        Result
            `estimate se lower upper`. The limits are exact for a balanced one-way design, and otherwise approximate.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> print(m.icc().table.round(3))
              estimate     se  lower  upper
        B[A]     0.609  0.203  0.079  0.891
        """
        return intraclass_correlations(self._fit, alpha)

    def vif(self, coding: Literal["treatment", "sum"] | None = None) -> Result:
        """How far the other terms inflate the variance of each term's coefficients. It needs no rows of data.

        Parameters
        ----------
        coding : {"treatment", "sum"}, optional
            Matters only with interactions. The default is "sum" with `like="jmp"`, and otherwise "treatment".

        Returns
        -------
        Result
            `df vif se_factor`. With several df, `vif` is the generalized one; `se_factor` is its (2 df)th root.
        """
        return variance_inflation(self._fit, coding)

    def lack_of_fit(self) -> Result:
        """Test a least-squares model against the pure error among rows with equal factors and covariates."""
        design = self._rows("lack_of_fit()")
        return lack_of_fit(self._fit, design, row_results.fitted_values(self._fit, design))

    def boxcox(self, *, alpha: float = 0.05) -> Result:
        """The power of the response that suits a least-squares model best. `.plot()` draws its likelihood.

        Returns
        -------
        Result
            One row: `estimate lower upper`, and the tests `p_log` and `p_identity` of the powers 0 and 1.
        """
        return boxcox(self._fit, self._rows("boxcox()"), alpha)
