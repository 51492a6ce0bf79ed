"""A model's reports and its profiler, shown or exported."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, cast

from linfit._base.cached import cached_property
from linfit.diagnostics.profiler.result import Profiler
from linfit.inference import overview
from linfit.model.pictures import Pictures
from linfit.model.whole_report import Reportable, whole_report
from linfit.report.formats import format_of
from linfit.report.result import Report, Result, export

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Reporting(Pictures):
    @cached_property
    def stats(self) -> Mapping[str, Any]:
        """Figures of the fit by name: the number of observations, R², information criteria and others.

        As they apply: `n n_dropped df_resid sigma r2 adj_r2 mean F p neg2ll aic aicc bic deviance converged`.

        Examples
        --------
        >>> import linfit
        >>> linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks")).stats["n"]
        16
        """
        return overview.statistics(self._fit)

    def summary(self, *, alpha: float = 0.05) -> Report:
        """The short report that a model prints: class levels, observations used, variances, tests and coefficients.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the limits.

        Returns
        -------
        Report

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> [section.title for section in m.summary().sections]
        ['Class levels', 'Variance components', 'Type III tests', 'Coefficients']
        """
        return overview.summary(self._fit, alpha)

    def report(self, *, alpha: float = 0.05) -> Report:
        """The whole report with its plots, laid out as in JMP's Fit Model.

        Actual by predicted, the effect summary, the fit, the tests, the estimates and the variance components come
        first. Each effect's LS-means and plots follow in details that fold, and then the residuals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the limits.

        Returns
        -------
        Report
            A notebook shows it with its plots, and `print` without them.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks"))
        >>> list(m.report()["Effect summary"].table.columns)
        ['logworth', 'p']
        """
        return whole_report(cast(Reportable, self), alpha)

    def profiler(
        self,
        at: Mapping[str, object] | None = None,
        *,
        scale: Literal["link", "response"] | None = None,
        alpha: float = 0.05,
    ) -> Profiler:
        """JMP's prediction profiler: the prediction against each variable, with the others held.

        In a notebook and in an exported HTML page it is live: drag a value or pick a level, and every trace, its
        confidence band and the prediction follow. `.plot()` draws it at its starting settings. It needs no rows of
        data. Random effects are 0, as in `predict(random=False)`.

        Parameters
        ----------
        at : dict, optional
            The value or level at which a variable starts. The default is its mean, or its first level.
        scale : {"link", "response"}, optional
            The default undoes the link, and a transform such as `log(y)`.
        alpha : float
            One minus the confidence level of the band.

        Returns
        -------
        Profiler
            A result with `.settings` and `.prediction`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
        >>> list(m.profiler(at={"block": 2}).prediction.index)
        ['estimate', 'se', 'lower', 'upper']
        """
        return Profiler(self._fit, at, self._functions, scale, alpha)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def export(
        self, path: str | os.PathLike[str], *results: Result | Report | Axes | Figure, plots: bool = True
    ) -> None:
        """Write the model's report to a file, followed by any further results.

        HTML, Word and RTF files get the whole `report`, and the other formats the `summary`.

        Parameters
        ----------
        path : str or path
            Its suffix names the format: .html, .docx (Word), .rtf, .xlsx, .csv, .json, .md, .tex or .txt.
        *results
            Results and reports, such as `m.lsmeans("A")` or `m.profiler()`. HTML, Word and RTF take matplotlib figures
            and axes too.
        plots : bool
            Whether HTML, Word and RTF files show the plots.

        Examples
        --------
        >>> import linfit, tempfile
        >>> m = linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     m.export(f"{folder}/trial.html", m.lsmeans("variety").diff("tukey"), plots=False)
        """
        export([self.report() if format_of(path).has_pictures else self.summary(), *results], path, plots=plots)
