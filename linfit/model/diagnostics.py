"""A model's diagnostics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from linfit._base.errors import check_flag
from linfit.diagnostics.boxcox import boxcox
from linfit.diagnostics.collinearity import variance_inflation
from linfit.diagnostics.decomposition import decomposition
from linfit.diagnostics.effect_sizes import effect_sizes
from linfit.diagnostics.intraclass import intraclass_correlations
from linfit.diagnostics.lack_of_fit import lack_of_fit
from linfit.diagnostics.leverage import plot_leverage
from linfit.diagnostics.normality import normality
from linfit.diagnostics.one_way import equal_variances, welch
from linfit.model.base import ModelBase
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Diagnostics(ModelBase):
    def effect_sizes(self, type: Literal[1, 2, 3, 4] | None = None, *, alpha: float = 0.05) -> Result:
        """Eta and omega squared of each term of a least-squares model, as SAS's EFFECTSIZE option defines them.

        Parameters
        ----------
        type : {1, 2, 3, 4}, optional
            Which sums of squares. The default is that of `anova`.
        alpha : float
            For the confidence intervals.

        Returns
        -------
        Result
            `df eta2 omega2 partial_eta2 partial_omega2 lower upper`. The limits are for the partial measures.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks"))
        >>> m.effect_sizes().table["partial_eta2"].round(2).to_dict()
        {'block': 0.82, 'variety': 0.81}
        """
        return effect_sizes(self._fit, type, alpha)

    def icc(self, *, alpha: float = 0.05) -> Result:
        """Intraclass correlations: for each random term, that of two observations which share one of its levels.

        For a binomial model it is that of the latent responses, whose residual variance the link fixes.

        Parameters
        ----------
        alpha : float
            For the confidence intervals.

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
        """Variance inflation factors: how far collinearity inflates the variance of each term's coefficients.

        Parameters
        ----------
        coding : {"treatment", "sum"}, optional
            Matters only with interactions. The default is "sum" with `like="jmp"`, and otherwise "treatment".

        Returns
        -------
        Result
            `df vif se_factor`. With several df, `vif` is the generalized one; `se_factor` is its (2 df)th root.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks"))
        >>> m.vif().table["vif"].round(2).to_dict()
        {'block': 1.0, 'variety': 1.0}
        """
        return variance_inflation(self._fit, coding)

    def lack_of_fit(self) -> Result:
        """Test a least-squares model against the pure error among rows with equal factors and covariates.

        Returns
        -------
        Result
            Rows for lack of fit, pure error and the residual, with `df ss ms den_df F p`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ x", {"x": [1, 1, 2, 2, 3, 3], "y": [1, 2, 6, 7, 7, 8]})
        >>> m.lack_of_fit().table["ss"].round(2).to_dict()
        {'Lack of fit': 5.33, 'Pure error': 1.5, 'Residual': 6.83}
        """
        return lack_of_fit(self._fit, self._rows("lack_of_fit()"))

    def boxcox(self, *, alpha: float = 0.05) -> Result:
        """The power of the response that suits a least-squares model best. `.plot()` draws its likelihood.

        Parameters
        ----------
        alpha : float
            For the confidence interval.

        Returns
        -------
        Result
            One row: `estimate lower upper`, and the tests `p_log` and `p_identity` of the powers 0 and 1.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ x", {"x": [1, 2, 3, 4, 5, 6], "y": [1.1, 3.9, 9.2, 15.8, 25.3, 35.7]})
        >>> m.boxcox().table["estimate"].round(1).item()
        0.5
        """
        return boxcox(self._fit, self._rows("boxcox()"), alpha)

    def equal_variances(self) -> Result:
        """Tests of homogeneity of variance, for a model with a mean for each group, such as `y ~ A` or `y ~ A*B`.

        Returns
        -------
        Result
            Rows `levene` (on squared residuals, as in SAS), `levene-abs`, `brown-forsythe` (R's `leveneTest`),
            `bartlett` and `obrien`; columns `statistic df den_df p`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("yield ~ variety", linfit.datasets.load("blocks"))
        >>> m.equal_variances().table.loc["brown-forsythe", "p"].round(3).item()
        0.173
        """
        return equal_variances(self._fit, self._rows("equal_variances()"))

    def welch(self) -> Result:
        """Welch's analysis of variance: the test that the groups' means are equal, when their variances may not be.

        Returns
        -------
        Result
            One row, with `df den_df F p`. The groups are those of `equal_variances`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("yield ~ variety", linfit.datasets.load("blocks"))
        >>> print(m.welch().table.round(3))
                 df  den_df      F      p
        variety   3    6.49  2.877  0.119
        """
        return welch(self._fit, self._rows("welch()"))

    def normality(self, *, all_tests: bool = False) -> Result:
        """Tests that the residuals are normal. Those of a mixed model are conditional on its BLUPs.

        Parameters
        ----------
        all_tests : bool
            Whether to add the rows `kolmogorov-smirnov` and `cramer-von-mises`.

        Returns
        -------
        Result
            Rows `shapiro-wilk` and `anderson-darling`, with `statistic p`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks"))
        >>> print(m.normality().table.round(3))
                          statistic      p
        shapiro-wilk          0.971  0.848
        anderson-darling      0.256  0.678
        """
        design = self._rows("normality()")
        return normality(self._fit, design, self._estimator, check_flag("all_tests", all_tests))

    def decomposition(self) -> Result:
        """Each observation split into the mean, the effect of each term, and its residual.

        The effects of a factor sum to zero. In a balanced design the squares of a column add up to its term's sum of
        squares.

        Returns
        -------
        Result
            On the data's index: the response, `Mean`, a column for each term, and `Residual`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks"))
        >>> print(m.decomposition().table.head(2).round(2))
           yield  Mean  block  variety  Residual
        0  53.00  49.4   5.69    -2.53      0.44
        1  56.28  49.4   5.69     1.51     -0.32
        """
        return decomposition(self._fit, self._rows("decomposition()"))

    def plot_leverage(
        self, term: str | Sequence[str] | None = None, ax: Axes | None = None, *, alpha: float = 0.05
    ) -> Axes | Figure:
        """Effect leverage plots of a least-squares model: the evidence for each term, row by row.

        A point's distance from the sloped line is its residual, and that from the level line is its residual without
        the term. For a covariate this is the added-variable plot.

        Parameters
        ----------
        term : str or list of str, optional
            The default is every term.
        ax : matplotlib axes, optional
            For a single term.
        alpha : float
            The band crosses the level line if the term's type III test is significant at this level.

        Returns
        -------
        matplotlib axes or figure
            The axes of a single plot, or the figure of several.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks"))
        >>> ax = m.plot_leverage("variety")
        """
        return plot_leverage(self._fit, self._rows("plot_leverage()"), term, alpha, ax)
