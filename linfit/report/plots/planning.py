"""Power curves and field maps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.ticker import MaxNLocator

from linfit._base.arrays import Codes
from linfit._base.errors import LinfitError
from linfit.design.columns import Columns
from linfit.report.plots import style

_MOST_WRITTEN = 1500
_MOST_CELLS = 1_000_000
_MOST_TICKS = 30


def plot_power_curve(table: pd.DataFrame, caveats: Sequence[str], ax: Any) -> Axes:
    """Power against whichever of `n` and `effect` has more values, with a line for each term and value of the other."""
    ax = style.axes_for(ax)
    flat = table.reset_index()
    along, other = ("n", "effect") if flat["n"].nunique() >= flat["effect"].nunique() else ("effect", "n")
    lines = list(flat.groupby(["term", other], sort=False))
    for number, (colour, ((term, value), line)) in enumerate(zip(style.colours(len(lines)), lines, strict=True)):
        name = f"{term}, {other} = {value:g}" if flat[other].nunique() > 1 else term
        line = line.sort_values(along)
        marker = style.MARKERS[number % len(style.MARKERS)]
        ax.plot(line[along], line["power"], color=colour, marker=marker, markersize=4, label=style.label(name))
    ax.set(ylim=(0, 1.02), ylabel="Power", xlabel="Size n" if along == "n" else "Multiple of the effects")
    if along == "n":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(axis="y", color="0.9")
    ax.legend(frameon=False)
    return style.finish(ax, caveats)


def plot_field(columns: Columns, shown: Sequence[str], row: str, column: str, outlined: Sequence[str], ax: Any) -> Axes:
    (down, row_levels), (across, column_levels) = columns.levels(row), columns.levels(column)
    shape = (len(row_levels), len(column_levels))
    _check_places(columns, down, across, shape, f"{row} and {column}")
    factors = [columns.levels(name) for name in shown]
    texts = [
        ", ".join(style.label(levels[codes[plot]]) if codes[plot] >= 0 else "" for codes, levels in factors)
        for plot in range(columns.n if columns.n <= _MOST_WRITTEN else 0)
    ]
    longest = max(map(len, texts), default=1)
    cell = np.array([max(0.6, 0.085 * longest + 0.2), 0.36])  # inches, for 9-point text
    ax = style.axes_for(ax, tuple(np.clip(cell * shape[::-1] + 0.9, (3.5, 2.2), (16, 12))))
    codes, levels = factors[0]
    tints = np.vstack([1 - 0.45 * (1 - to_rgba_array(style.colours(len(levels)))[:, :3]), [0.93] * 3])
    image = np.ones((*shape, 3))
    image[down, across] = tints[codes]
    ax.imshow(image, aspect="auto", interpolation="nearest")
    if texts:
        _borders(ax, shape, down, across, np.arange(columns.n), "white", 1.0)
        room = ax.get_window_extent().size / ax.figure.dpi / shape[::-1]
        size = 9 * min(1.0, 1.3 * float((room / cell).min()))
        for x, y, text in zip(across, down, texts, strict=True):
            ax.text(x, y, text, ha="center", va="center", size=size)
    for depth, name in enumerate(outlined):
        _borders(ax, shape, down, across, columns.levels(name)[0], "black", 2.6 / (1 + 1.5 * depth))
    for axis, name, names in ((ax.xaxis, column, column_levels), (ax.yaxis, row, row_levels)):
        step = -(-len(names) // _MOST_TICKS)
        axis.set_ticks(range(0, len(names), step), style.labels(names[::step]))
        axis.set_label_text(style.label(name))
    ax.tick_params(length=0, pad=5)
    ax.spines[:].set_visible(False)
    borders = f" (borders: {', '.join(outlined)})" if outlined else ""
    ax.set_title(style.label(", ".join(shown) + borders), size="medium", wrap=True)
    return style.finish(ax)


def _check_places(columns: Columns, down: Codes, across: Codes, shape: tuple[int, int], place: str) -> None:
    if not 0 < shape[0] * shape[1] <= _MOST_CELLS:
        raise LinfitError(f"{place} make a field of {shape[0]:,} × {shape[1]:,} plots, which cannot be drawn.")
    if (lost := (down < 0) | (across < 0)).any():
        raise LinfitError(f"{columns.row_name(int(np.argmax(lost)))} has no place in the field. Fill in its {place}.")
    if (again := pd.Index(down * shape[1] + across).duplicated()).any():
        raise LinfitError(
            f"{columns.row_name(int(np.argmax(again)))} has the same {place} as an earlier row. "
            "Keep one row for each plot."
        )


def _borders(
    ax: Axes, shape: tuple[int, int], down: Codes, across: Codes, ids: Codes, colour: str, width: float
) -> None:
    """A line wherever neighbouring plots differ in `ids`."""
    grid = np.full((shape[0] + 2, shape[1] + 2), -1)
    grid[down + 1, across + 1] = ids
    upright = [[(x - 0.5, y - 0.5), (x - 0.5, y + 0.5)] for y, x in np.argwhere(np.diff(grid[1:-1], axis=1))]
    level = [[(x - 0.5, y - 0.5), (x + 0.5, y - 0.5)] for y, x in np.argwhere(np.diff(grid[:, 1:-1], axis=0))]
    lines = LineCollection(upright + level, colors=colour, linewidths=width, capstyle="projecting", clip_on=False)
    ax.add_collection(lines, autolim=False)
