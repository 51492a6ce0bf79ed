"""A model's whole report, shown or exported."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from linfit.inference import overview
from linfit.model.pictures import Pictures
from linfit.report.document import Picture
from linfit.report.result import Report, export


class Reporting(Pictures):
    @cached_property
    def stats(self) -> Mapping[str, Any]:
        """As they apply: `n n_dropped df_resid sigma r2 adj_r2 mean F p neg2ll aic aicc bic deviance converged`."""
        return overview.statistics(self._fit)

    def summary(self, *, alpha: float = 0.05) -> Report:
        """The whole report: class levels, rows used, variances, tests and coefficients."""
        return overview.summary(self._fit, alpha)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def export(self, path: str | os.PathLike[str], *results: Any, plots: bool = True) -> None:
        """Write the model's report to a file, followed by any further results.

        Parameters
        ----------
        path : str or path
            Its suffix names the format: .html, .xlsx, .csv, .json, .md, .tex or .txt.
        *results
            Results and reports, such as `m.lsmeans("A")`. An HTML page takes matplotlib figures and axes too.
        plots : bool
            Whether an HTML page shows the residual plots, and the plot of each result that has one.
        """
        residuals = [Picture("Residuals", self.plot)] if self._holds_rows else []
        export([overview.summary(self._fit, 0.05), *residuals, *results], path, plots=plots)
