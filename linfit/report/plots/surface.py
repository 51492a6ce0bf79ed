"""A response surface as contours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from linfit._base.arrays import Array
from linfit.report.plots import style, text

_MOST_RUNS = 500


def draw_surface(
    axes: Mapping[str, Array],
    heights: Array,
    quantity: str,
    runs: Array | None,
    best: Array | None,
    caveats: Sequence[str],
    remarks: Sequence[str],
    ax: Axes | None,
) -> Axes:
    """Contours over two `axes`, or a curve along one. `runs` has a row for each axis, and `best` a value."""
    ax = style.axes_for(ax, (4.6, 4.0))
    names = list(axes)
    grids = list(axes.values())
    remarks = list(remarks)
    if len(axes) == 1:
        ax.plot(grids[0], heights, color=style.BLUE)
        ax.set(title=f"Predicted {text.label(quantity)}", ylabel=text.label(quantity))
        marked = None if best is None else (best[0], np.interp(best[0], grids[0], heights))
    else:
        heights = np.ma.masked_invalid(heights)
        filled = ax.contourf(*grids, heights, levels=12, cmap="Blues", alpha=0.6)
        if heights.max() > heights.min():
            lines = ax.contour(*grids, heights, levels=filled.levels, colors="#333333", linewidths=0.6, linestyles="-")
            ax.clabel(lines, fontsize="small", fmt="%.6g")
        ax.set(title=f"Contours of predicted {text.label(quantity)}", ylabel=text.label(names[1]))
        marked = None if best is None else (best[0], best[1])
        if runs is not None and runs.shape[1] <= _MOST_RUNS:
            ax.plot(*runs, "o", color="black", mfc="white", ms=5, clip_on=False, zorder=3)
            remarks.append("Circles are the runs.")
    if marked is not None:
        ax.plot(*marked, "*", color=style.VERMILION, mec="white", ms=16, clip_on=False, zorder=4)
        remarks.append("The star marks the best settings.")
    ax.set_xlabel(text.label(names[0]))
    return style.finish(ax, caveats, remarks=remarks)
