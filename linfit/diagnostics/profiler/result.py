"""The profiler as users hold it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from linfit._base.errors import check_alpha, listed
from linfit._base.notes import Note
from linfit.contract.solution import Fit
from linfit.design.layout import Factor
from linfit.design.transforms import Functions
from linfit.diagnostics.curves import day_remarks, natural_scale
from linfit.diagnostics.profiler.controls import Control, Controls, round_values
from linfit.diagnostics.profiler.live import live_data
from linfit.inference.notes import common_notes
from linfit.inference.outcomes import outcome_levels, response_name
from linfit.inference.prediction import predict
from linfit.inference.scales import quantity, response_link
from linfit.report.cells import format_number
from linfit.report.document import Table
from linfit.report.plots.data import Trace
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _tabled(control: Control) -> list[int]:
    """The positions that the table shows: every level, or a few round values."""
    if control.is_factor or len(control.values) <= 12:
        return list(range(len(control.values)))
    wanted = round_values(float(control.values[0]), float(control.values[-1]), 4)
    return [position for position, value in enumerate(control.values) if value in wanted] or [0, -1]


class Profiler(Result):
    """The prediction against each variable, with the others held. `Model.profiler` makes one.

    In a notebook and in an exported HTML page it is live. The table has a row for each level of a factor and for a few
    round values of a covariate, with the columns `estimate se lower upper`.

    Attributes
    ----------
    settings : dict
        The value or level at which each variable is held.
    prediction : pandas.Series
        `estimate se lower upper` at the settings.

    Examples
    --------
    >>> import linfit
    >>> m = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
    >>> m.profiler(at={"block": 2}).settings
    {'treatment': 1, 'block': 2}
    """

    def __init__(
        self,
        fit: Fit,
        at: Mapping[str, object] | None,
        functions: Functions,
        scale: Literal["link", "response"] | None,
        alpha: float,
    ) -> None:
        layout, solution = fit.layout, fit.solution
        alpha = check_alpha(alpha)
        link = response_link(fit, natural_scale(fit) if scale is None else scale)
        levels, meaning = outcome_levels(fit, link)
        outcome = Factor(response_name(fit), layout.response, tuple(levels)) if levels else None
        controls = Controls(layout, at, functions, outcome)
        self._quantity = f"probability of {outcome.name}" if outcome and link else quantity(fit, link is not None)
        self._caveats = solution.caveats
        self._remarks = day_remarks(layout)
        self._traces = []
        for number, control in enumerate(controls.all):
            settings = np.repeat(controls.start[:, None], len(control.values), axis=1)
            settings[number] = np.arange(len(control.values))
            columns = predict(fit, controls.points(settings), False, "confidence", alpha, link)
            rows = np.arange(len(control.values)) * len(levels) + settings[-1] if outcome else slice(None)
            table = pd.DataFrame(columns).iloc[rows].set_axis(pd.Index(control.values, dtype=object))
            self._traces.append(Trace(control.name, table, control.is_factor, control.start))
        self.settings = {control.name: control.values[control.start] for control in controls.all}
        self.prediction = self._traces[0].table.iloc[controls.start[0]].rename(self._quantity)
        self._live = live_data(fit, controls, link, alpha, self._quantity)

        held = listed((f"{name} = {format_number(value)}" for name, value in self.settings.items()), 20)
        notes = [
            *common_notes(fit),
            meaning,
            f"The settings start at {held}.",
            Note(f"The limits are {100 * (1 - alpha):.6g}% confidence limits for the mean.", "level"),
        ]
        for name, (_, low, high) in layout.variables.items():
            if name in self.settings and not low <= float(self.settings[name]) <= high:
                notes.append(f"{name} is held outside its range in the data, {low:.7g} to {high:.7g}.")
        if solution.effects is not None:
            notes.append("Random effects are 0.")
        notes += [f"Taken at {offset} = 0." for offset in (solution.offset, layout.offset) if offset]
        if not self._live:
            notes.append(
                "The model is too large for a live profiler, or its df differ from row to row. Move it by at=."
            )
        parts = {c.name: t.table.iloc[_tabled(c)] for c, t in zip(controls.all, self._traces, strict=True)}
        table = pd.concat(parts, names=["variable", "value"])
        super().__init__(f"Prediction profiler of {self._quantity}", table, notes, level=1 - alpha)
        self._pictures_in_notebook = not self._live

    def plot(self, ax: Axes | Sequence[Axes] | None = None) -> Axes:
        """Draw a panel for each variable, with the confidence band and the settings.

        Parameters
        ----------
        ax : list of matplotlib axes, optional
            One for each variable. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel. Its `.figure` holds them all.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
        >>> len(m.profiler().plot().figure.axes)
        2
        """
        from linfit.report.plots.profiler import draw_traces

        return draw_traces(self._traces, self._quantity, self.level or 0.95, self._caveats, self._remarks, ax)

    def _block(self) -> Table:
        return replace(super()._block(), live=self._live)
