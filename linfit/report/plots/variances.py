"""Pictures of covariance matrices and variance components."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from linfit.report.plots import style
from linfit.report.result import Result

_MOST_NUMBERS, _MOST_TICKS = 10, 25


def plot_matrix(result: Result, ax: Any, caveats: Sequence[str], axis: str = "") -> Axes:
    """A heat map, white at 0, with the entries written in while they fit."""
    values = result.table.to_numpy(float)
    size = len(result.table)
    side = float(np.clip(2.4 + 0.45 * size, 4, 7.5))
    axes = style.axes_for(ax, (side + 1.4, side))
    reach = float(np.nanmax(np.abs(values), initial=0)) or 1.0
    image = axes.imshow(values, colormaps["RdBu_r"].with_extremes(bad="#dddddd"), vmin=-reach, vmax=reach)
    axes.figure.colorbar(image, ax=axes, shrink=0.8)
    ticks = np.arange(0, size, 1 + (size - 1) // _MOST_TICKS)
    names = style.labels(result.table.index[ticks])
    crowded = sum(map(len, names)) > 40
    axes.set_xticks(ticks, names, rotation=90 if crowded else 0)
    axes.set_yticks(ticks, names)
    axes.set(xlabel=style.label(axis), ylabel=style.label(axis))
    for (row, column), value in np.ndenumerate(values if size <= _MOST_NUMBERS else np.zeros((0, 0))):
        colour = "white" if abs(value) > 0.6 * reach else "black"
        axes.text(
            column, row, "." if np.isnan(value) else f"{value:.3g}", ha="center", va="center", color=colour, size=9
        )
    axes.set_title(style.label(result.title), size="medium")
    return style.finish(axes, caveats)


def plot_components(result: Result, ax: Any, caveats: Sequence[str]) -> Axes:
    """Standard deviations with their limits. A limit far beyond all estimates runs off the edge."""
    table = result.table
    axes = style.axes_for(ax, (6.4, 1.5 + 0.4 * len(table)))
    sd, lower, upper = (np.sqrt(table[name].clip(lower=0).to_numpy()) for name in ("variance", "lower", "upper"))
    rows = np.arange(len(table))
    edge = 1.05 * min(np.nanmax([*upper, *sd, 1e-300]), 4 * np.nanmax([*sd, 1e-300]))
    axes.hlines(rows, lower, np.minimum(upper, edge), color=style.BLUE)
    axes.plot(sd, rows, "o", color=style.BLUE, clip_on=False)
    axes.plot(
        np.full((upper > edge).sum(), edge), rows[upper > edge], ">", color=style.BLUE, clip_on=False, in_layout=False
    )
    shares = ["" if np.isnan(percent) else f" ({percent:.0f}%)" for percent in table["percent"]]
    axes.set_yticks(rows, [name + share for name, share in zip(style.labels(table.index), shares, strict=True)])
    axes.set(
        xlim=(0, edge), ylim=(len(table) - 0.5, -0.5), xlabel="Standard deviation, with limits", title=result.title
    )
    return style.finish(axes, caveats)
