"""Residuals as a map of the field, and their variogram."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from linfit._base.arrays import Array, Codes
from linfit.report.plots import style, text


def draw_field(
    residuals: Array,
    places: Array,
    subjects: Codes,
    ax: Axes | None,
    *,
    names: Sequence[str],
    levels: Sequence[Sequence[object]],
    titles: Sequence[str],
    title: str,
    caveats: Iterable[str],
) -> Axes:
    """A panel for each subject. A first coordinate that counts `levels` is a row, and runs down; any other is an x."""
    across, up = (1, 0) if levels[0] else (0, 1)
    extents = np.ptp(places, axis=0) + 1e-300
    shape = float(np.clip(extents[up] / extents[across], 0.45, 1.4))
    width = 4.6 if len(titles) == 1 else 2.6
    size = (width, width * shape)
    axes = [style.axes_for(ax, size)] if len(titles) == 1 else style.panels(len(titles), size)
    reach = float(np.abs(residuals).max()) or 1.0
    shades = ScalarMappable(Normalize(-reach, reach), colormaps["RdBu_r"])
    for number, own in enumerate(axes):
        rows = subjects == number
        _draw_plots(own, places[rows, across], places[rows, up], residuals[rows], shades)
        own.set_title(text.label(title if len(axes) == 1 else titles[number]))
        for axis, column in ((own.xaxis, across), (own.yaxis, up)):
            if levels[column]:
                axis.set_view_interval(-0.5, len(levels[column]) - 0.5, ignore=True)
                text.level_ticks(axis, levels[column], names[column])
            else:
                axis.set_label_text(text.label(names[column]))
        if levels[up]:
            own.set_ylim(len(levels[up]) - 0.5, -0.5)
    inches = text.area(axes[-1])[0]
    bar = axes[-1].inset_axes((1 + 0.15 / inches, 0, 0.16 / inches, 1))
    axes[-1].figure.colorbar(shades, cax=bar, label="residual")
    return style.finish(axes, caveats, title="" if len(axes) == 1 else title)


def _draw_plots(ax: Axes, x: Array, y: Array, residuals: Array, shades: ScalarMappable) -> None:
    """Tiles if the places lie on a grid, and else dots. An empty plot is grey."""
    xs, columns = np.unique(x, return_inverse=True)
    ys, rows = np.unique(y, return_inverse=True)
    if len(xs) * len(ys) > 4 * len(x) or min(len(xs), len(ys)) < 2:
        area = float(np.clip(12_000 / len(x), 4, 70))
        ax.scatter(x, y, area, shades.to_rgba(residuals), edgecolors=style.GREY, linewidths=0.3)
        return
    cells = rows * len(xs) + columns
    counts = np.bincount(cells, minlength=len(xs) * len(ys))
    means = np.bincount(cells, residuals, len(counts)) / np.where(counts, counts, np.nan)
    ax.set_facecolor("#B8B8B8")
    low, high = shades.get_clim()
    ax.pcolormesh(xs, ys, means.reshape(len(ys), -1), cmap=shades.cmap, vmin=low, vmax=high, rasterized=len(x) > 2000)


def draw_variogram(
    table: pd.DataFrame, ax: Axes | None, *, title: str, names: Sequence[str], caveats: Iterable[str]
) -> Axes:
    """Points whose area shows the number of pairs, and the model's curve; a colour for each direction."""
    ax = style.axes_for(ax)
    directions = list(table.groupby(level=0, sort=False)) if table.index.nlevels > 1 else [("", table)]
    entries = []
    for series, ((name, own), colour) in enumerate(zip(directions, style.colours(len(directions)), strict=True)):
        areas = 8 + 50 * own["pairs"] / table["pairs"].max()
        ax.scatter(own["distance"], own["semivariance"], areas, colour, marker=style.marker(series), linewidths=0)
        if "model" in own:
            ax.plot(own["distance"], own["model"], color=colour)
        entries.append((style.key(colour, series), name))
    if len(directions) > 1:
        style.legend(ax, entries, "Along")
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    ax.set(xlabel=text.label(f"Distance in {', '.join(names)}"), ylabel="Semivariance", title=text.label(title))
    remarks = ["Larger points have more pairs. Lines are the fitted model."] if "model" in table else []
    return style.finish(ax, caveats, remarks=remarks)
