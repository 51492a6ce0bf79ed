"""Power curves, and the map of a layout."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.ticker import MaxNLocator

from linfit._base.arrays import Codes
from linfit._base.errors import LinfitError
from linfit.report.plots import style, text

_MOST_WRITTEN = 1500
_MOST_CELLS = 1_000_000
_SMALLEST_TEXT = 0.45


def plot_power_curve(table: pd.DataFrame, caveats: Iterable[str], ax: Axes | None) -> Axes:
    """Power against whichever of `n` and `effect` has more values, with a line for each term and value of the other."""
    ax = style.axes_for(ax)
    flat = table.reset_index()
    along, other = ("n", "effect") if flat["n"].nunique() >= flat["effect"].nunique() else ("effect", "n")
    lines = list(flat.groupby(["term", other], sort=False))
    entries = []
    for number, (colour, ((term, value), line)) in enumerate(zip(style.colours(len(lines)), lines, strict=True)):
        line = line.sort_values(along)
        drawn = ax.plot(line[along], line["power"], color=colour, marker=style.marker(number), markersize=4)[0]
        entries.append((drawn, f"{term}, {other} = {value:g}" if flat[other].nunique() > 1 else term))
    ax.set(ylim=(0, 1.02), ylabel="Power", xlabel="Size n" if along == "n" else "Multiple of the effects")
    if along == "n":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(axis="y", color=style.PALE)
    style.legend(ax, entries)
    return style.finish(ax, caveats)


def draw_layout(
    factors: Mapping[str, tuple[Codes, Sequence[object]]],
    shown: Sequence[str],
    row: str,
    column: str,
    outlined: Sequence[str],
    row_name: Callable[[int], str],
    ax: Axes | None,
) -> Axes:
    """`factors` holds the codes and levels of each column that the other arguments name."""
    down, row_levels = factors[row]
    across, column_levels = factors[column]
    shape = (len(row_levels), len(column_levels))
    _check_places(down, across, shape, f"{row} and {column}", row_name)
    treatments = [factors[name] for name in shown]
    names = [
        text.label(tuple(levels[codes[plot]] if codes[plot] >= 0 else "" for codes, levels in treatments))
        for plot in range(len(down) if len(down) <= _MOST_WRITTEN else 0)
    ]
    names = [text.wrap(name, 1.2, text.SMALL) for name in names]
    cell = np.array([max((measure(n, text.SMALL) for n in names), default=0) for measure in (text.width, text.height)])
    wanted = np.maximum(cell + 0.14, (0.5, 0.34)) * shape[::-1]
    width, height = np.clip(wanted, (2.6, 1.2), (16, 14))
    ax = style.axes_for(ax, (width, height))
    codes, levels = treatments[0]
    tints = np.vstack([1 - 0.45 * (1 - to_rgba_array(style.colours(len(levels)))[:, :3]), [0.93] * 3])
    image = np.ones((*shape, 3))
    image[down, across] = tints[codes]
    ax.imshow(image, aspect="auto", interpolation="nearest")
    size = text.SMALL * min(1.0, float((text.area(ax) / shape[::-1] / (cell + 0.04)).min()))
    if names and size >= _SMALLEST_TEXT:
        _borders(ax, shape, down, across, np.arange(len(down)), "white", 1.0)
        for x, y, name in zip(across, down, names, strict=True):
            ax.text(x, y, name, ha="center", va="center", size=text.points(size))
    for depth, name in enumerate(outlined):
        _borders(ax, shape, down, across, factors[name][0], "black", 2.6 / (1 + 1.5 * depth))
    text.level_ticks(ax.xaxis, column_levels, column)
    text.level_ticks(ax.yaxis, row_levels, row)
    ax.tick_params(length=0, pad=5)
    ax.spines[:].set_visible(False)
    borders = f" (borders: {', '.join(outlined)})" if outlined else ""
    ax.set_title(text.label(", ".join(shown) + borders))
    return style.finish(ax, remarks=[] if ax.texts else ["The plots are too small for their labels."])


def _check_places(
    down: Codes, across: Codes, shape: tuple[int, int], place: str, row_name: Callable[[int], str]
) -> None:
    if not 0 < shape[0] * shape[1] <= _MOST_CELLS:
        raise LinfitError(f"{place} make a field of {shape[0]:,} × {shape[1]:,} plots, which cannot be drawn.")
    if (lost := (down < 0) | (across < 0)).any():
        raise LinfitError(f"{row_name(int(np.argmax(lost)))} has no place in the field. Fill in its {place}.")
    if (again := pd.Index(down * shape[1] + across).duplicated()).any():
        raise LinfitError(
            f"{row_name(int(np.argmax(again)))} has the same {place} as an earlier row. Keep one row for each plot."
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
