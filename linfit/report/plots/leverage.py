"""Effect leverage plots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from linfit._base.arrays import Array
from linfit.report.plots import style, text


@dataclass(frozen=True, eq=False)
class Leverage:
    """A term's points, its line of fit with the `margins` of the band, and the level line of no effect."""

    term: str
    x: Array
    y: Array
    line_x: Array
    line_y: Array
    margins: Array
    mean: float
    p: float


def draw_leverages(
    plots: Sequence[Leverage], response: str, level: float, caveats: Sequence[str], ax: Axes | None
) -> Axes | Figure:
    """The axes of a single plot, or the figure of several."""
    single = len(plots) == 1
    panels = [style.axes_for(ax, (4.2, 3.4))] if single else style.panels(len(plots), (2.8, 2.4), columns=3)
    for plot, panel in zip(plots, panels, strict=True):
        panel.fill_between(
            plot.line_x, plot.line_y - plot.margins, plot.line_y + plot.margins, color=style.VERMILION, alpha=0.18, lw=0
        )
        style.points(panel, plot.x, plot.y, style.BLUE)
        panel.plot(plot.line_x, plot.line_y, color=style.VERMILION)
        panel.axhline(plot.mean, color=style.GREY, lw=0.8, ls="--")
        p = "no test" if np.isnan(plot.p) else "p < .0001" if plot.p < 1e-4 else f"p = {plot.p:.4f}"
        panel.set(xlabel=f"{text.label(plot.term)} leverage", ylabel=f"{text.label(response)}, adjusted")
        panel.set_title(f"{text.label(plot.term)}: {p}", fontsize="medium")
        panel.locator_params(nbins=5)
    remarks = [f"A term is significant if its {100 * level:.6g}% band crosses the dashed line of no effect."]
    if single:
        return style.finish(panels[0], caveats, remarks=remarks)
    style.finish(panels, caveats, title="Effect leverage plots", remarks=remarks)
    return style.figure_of(panels[0])
