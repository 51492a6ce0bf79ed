"""A model's plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Literal

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.design.design import Design
from linfit.diagnostics.curves import curves
from linfit.inference import overview
from linfit.inference.lsmeans.arguments import Averaging
from linfit.inference.prediction import fitted_values
from linfit.model.base import ModelBase
from linfit.report.cells import format_p
from linfit.report.plots.data import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Pictures(ModelBase):
    def plot(self, ax: Axes | Sequence[Axes] | None = None, *, kind: str | None = None) -> Axes | Figure:
        """The residual panel: against the fitted values, against normal quantiles, a histogram, and Cook's distance.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Four axes take the panel. One takes the residuals against the fitted values alone.
        kind : str, optional
            As for `residuals`. The default is the first of "studentized", "deviance", "pearson" and "raw" that the
            model has.

        Returns
        -------
        matplotlib figure or axes
            The figure, or the axes if `ax` is a single one.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks"))
        >>> len(m.plot().axes)
        4
        """
        from linfit.report.plots.residuals import draw_panel

        design = self._rows("plot()")
        solution = self._fit.solution
        cooks = None
        fitted = fitted_values(self._fit, design)
        if kind is None:
            kind, residuals = self._comparable_residuals(design, fitted)
        else:
            residuals = self._estimator.residuals(design, solution, fitted, kind)
        known = np.isfinite(residuals)
        if not known.any():
            raise LinfitError(f"No row has a {kind} residual, as when the model fits exactly. Use kind='raw'.")
        with suppress(LinfitError, KeyError):
            cooks = self._estimator.influence(design, solution, fitted)["cooks_d"][known]
        positions = design.rows.positions[known]
        panel = Panel(kind, fitted[known], residuals[known], design.freq[known], cooks, positions, design.index)
        return draw_panel(panel, self.formula, solution.caveats, ax)

    def _comparable_residuals(self, design: Design, fitted: Array) -> tuple[str, Array]:
        for kind in ("studentized", "deviance", "pearson"):
            with suppress(LinfitError):
                residuals = self._estimator.residuals(design, self._fit.solution, fitted, kind)
                if np.isfinite(residuals).any():
                    return kind, residuals
        return "raw", self._estimator.residuals(design, self._fit.solution, fitted, "raw")

    @property
    def _observed_name(self) -> str:
        response = self._fit.layout.response
        trials = self._options.get("trials")
        if offset := self._fit.layout.offset:
            return f"{response} − {offset}"
        return f"{response} / {trials}" if trials else response

    def _fitted_and_observed(self, purpose: str) -> tuple[Array, Array]:
        """Both on one scale: the estimator knows, for instance, that counts of events are to be proportions."""
        design = self._rows(purpose)
        if design.response.ndim > 1:
            raise LinfitError(f"{purpose} needs a response that is one number, and censored times are not. Use plot().")
        return fitted_values(self._fit, design), self._estimator.observed(design)[0]

    def plot_curve(
        self,
        x: str | None = None,
        by: str | None = None,
        *,
        bands: Literal["both", "confidence", "prediction", "none"] | None = None,
        at: Mapping[str, object] | None = None,
        scale: Literal["link", "response"] | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """The regression line or curve along a covariate, with its bands and the data.

        Other covariates are at their means, other factors are averaged over, and random effects are 0.

        Parameters
        ----------
        x : str, optional
            A column that the covariates read. It may be left out if there is only one.
        by : str, optional
            A curve for each level of this effect, such as "A" or "A:B".
        bands : {"both", "confidence", "prediction", "none"}, optional
            Pointwise limits for the mean and for a new reading. The default is those that the model has.
        at : dict, optional
            One value for other covariates, or one level for other factors.
        scale : {"link", "response"}, optional
            The default is the response as the formula writes it. "response" also undoes a transform such as `log(y)`.
        alpha : float
            One minus the confidence level of the bands.
        ax : matplotlib axes, optional
            The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ x", {"x": [1, 2, 3, 4, 5], "y": [2.1, 3.9, 6.2, 7.8, 10.1]})
        >>> m.plot_curve(bands="confidence").get_xlabel()
        'x'
        """
        from linfit.report.plots.fits import draw_curves

        design = self._design
        how = Averaging(at=at, functions=self._functions)
        readings = None
        if design is not None and design.holds_rows and design.response.ndim == 1:
            readings = design, self._fitted_and_observed("plot_curve()")[1]
        return draw_curves(curves(self._fit, readings, x, by, how, bands, scale, alpha), self._fit.solution.caveats, ax)

    def plot_observed(self, ax: Axes | None = None) -> Axes:
        """Observed against fitted values: JMP's actual by predicted. For several models see `linfit.plots.observed`.

        Parameters
        ----------
        ax : matplotlib axes, optional
            The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks"))
        >>> m.plot_observed().get_xlabel()
        'Fitted yield'
        """
        from linfit.report.plots.fits import draw_observed

        series = {self.formula: self._fitted_and_observed("plot_observed()")}
        stats = overview.statistics(self._fit)
        figures = [f"{name} = {stats[key]:.4g}" for key, name in (("sigma", "RMSE"), ("r2", "R²")) if key in stats]
        if "p" in stats:
            figures.append(f"p = {format_p(stats['p'])}".replace("= <", "< 0"))
        return draw_observed(series, self._observed_name, self._fit.solution.caveats, ax, ", ".join(figures))

    def plot_variability(self, factors: str | Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
        """A variability chart of the rows that were used: the observations of each cell, with the means of the groups.

        Parameters
        ----------
        factors : list of str, optional
            The outermost first. The default is all of the model's, each nested one after its parents.
        ax : matplotlib axes, optional
            The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> ax = m.plot_variability(["A", "B"])
        """
        from linfit.report.plots.variability import draw_variability, factor_names

        layout = self._fit.layout
        design = self._rows("plot_variability()")
        if factors is None:
            groupings = sorted([t.factors for t in layout.terms] + [t.factors for t in layout.random], key=len)
            factors = list(dict.fromkeys([*(name for names in groupings for name in names), *layout.factors]))
        tiers = {n: (design.rows.codes[n], layout.factors[n].levels) for n in factor_names(factors, layout.factors)}
        observed = self._fitted_and_observed("plot_variability()")[1]
        weights = self._estimator.observed(design)[1] * design.freq
        return draw_variability(observed, weights, tiers, self._observed_name, ax)
