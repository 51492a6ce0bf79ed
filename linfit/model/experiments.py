"""A model's reports on designed experiments and on measurement systems."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

from linfit.diagnostics.gauge import Gauge
from linfit.diagnostics.optimum import Optimum
from linfit.diagnostics.screening import Screening
from linfit.diagnostics.surface import Surface, plot_contour
from linfit.model.base import ModelBase

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Experiments(ModelBase):
    def screening(self, *, alpha: float = 0.05) -> Screening:
        """Lenth's tests for a two-level factorial with no df for error, with its aliases. It needs the rows.

        Each factor is coded −1 at its first level, or at one named like "low" or "-", and each covariate from −1 to 1
        over its range. A factor of more levels, with no interaction, is taken as blocks.

        Parameters
        ----------
        alpha : float
            The level of the margins of error, in the notes and the half-normal plot.

        Returns
        -------
        Screening
            A row for each term, with `estimate se t p`; `.aliases`; and `.plot()`, the half-normal plot.

        Examples
        --------
        >>> import linfit
        >>> import warnings
        >>> data = {"A": [-1, 1] * 4, "B": [-1, -1, 1, 1] * 2, "C": [-1] * 4 + [1] * 4}
        >>> with warnings.catch_warnings(action="ignore"):  # that the model is saturated
        ...     m = linfit.fit("y ~ A*B*C", data | {"y": [60, 72, 54, 68, 52, 83, 45, 80]})
        >>> m.screening().table.query("p < 0.05")["estimate"].round(2).to_dict()
        {'A': 11.5, 'A:C': 5.0}
        """
        return Screening(self._fit, self._rows("screening()"), alpha)

    def optimum(
        self,
        goal: Literal["max", "min"] | float = "max",
        *,
        at: Mapping[str, object] | None = None,
        scale: Literal["link", "response"] | None = None,
        alpha: float = 0.05,
    ) -> Optimum:
        """The best settings of a response surface, each within its range in the data, and the prediction there.

        Parameters
        ----------
        goal : {"max", "min"} or float
            A number is a target to come as near to as possible.
        at : dict, optional
            Covariates or factors to hold at a value or level.
        scale : {"link", "response"}, optional
            The default is the response as the formula writes it. "response" also undoes a transform such as `log(y)`.
        alpha : float
            For the confidence interval.

        Returns
        -------
        Optimum
            `estimate se lower upper`, with `.settings`, the `.kind` of stationary point, and a contour `.plot()`.

        Examples
        --------
        >>> import linfit
        >>> data = {"a": [1, 2, 3] * 3, "b": [1, 1, 1, 2, 2, 2, 3, 3, 3], "y": [3, 6, 5, 6, 9, 9, 4, 8, 6]}
        >>> m = linfit.fit("y ~ a*b + I(a^2) + I(b^2)", data)
        >>> best = m.optimum("max")
        >>> best.kind, {name: round(value, 1) for name, value in best.settings.items()}
        ('maximum', {'a': 2.3, 'b': 2.1})
        """
        surface = Surface(self._fit, at, scale, self._functions, "optimum()")
        return Optimum(surface, goal, alpha, self._design if self._holds_rows else None)

    def plot_contour(
        self,
        x: str | None = None,
        y: str | None = None,
        *,
        at: Mapping[str, object] | None = None,
        scale: Literal["link", "response"] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Contours of the prediction over two covariates. Others are at their means, and factors are averaged over.

        Parameters
        ----------
        x, y : str, optional
            The covariates on the axes; by default the first two.
        at : dict, optional
            A value for other covariates, or a level for factors.
        scale : {"link", "response"}, optional
            As for `optimum`.
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> import linfit
        >>> data = {"a": [1, 2, 3] * 3, "b": [1, 1, 1, 2, 2, 2, 3, 3, 3], "y": [3, 6, 5, 6, 9, 9, 4, 8, 6]}
        >>> m = linfit.fit("y ~ a*b + I(a^2) + I(b^2)", data)
        >>> ax = m.plot_contour("a", "b")
        """
        surface = Surface(self._fit, at, scale, self._functions, "plot_contour()")
        return plot_contour(surface, (x, y), None, self._design if self._holds_rows else None, ax)

    def gauge(self, part: str | Sequence[str], tolerance: float | tuple[float, float] | None = None) -> Gauge:
        """A gauge repeatability and reproducibility (R&R) study, crossed or nested, from REML, ML or EMS variances.

        Repeatability is the residual variance. Reproducibility is that of every random term but the parts'.

        Parameters
        ----------
        part : str or list of str
            The random factor that names the parts; or several, such as lots and the parts within them.
        tolerance : float or (float, float), optional
            The width of the specification, or its lower and upper limits.

        Returns
        -------
        Gauge
            Rows `repeatability reproducibility gauge part total`, with `variance sd percent_contribution
            percent_study percent_tolerance` (of 6 sd); `.categories`; and `.plot()`.

        Examples
        --------
        >>> import linfit
        >>> data = {"part": list("aabbccdd"), "y": [1.0, 1.2, 3.1, 2.9, 5.0, 5.3, 2.2, 2.0]}
        >>> study = linfit.fit("y ~ part&Random", data).gauge("part", tolerance=10)
        >>> study.table.loc["gauge", "percent_tolerance"].round(1).item()
        9.7
        """
        return Gauge(self._fit, part, tolerance)
