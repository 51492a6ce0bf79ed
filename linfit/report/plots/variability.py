"""The variability chart: readings by nested groups, with a tier of labels for each factor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from linfit._base.arrays import Array, Codes, Level
from linfit.design.cells import distinct_cells
from linfit.report.plots import style
from linfit.report.plots.fits import draw_legend, draw_points

_CHARACTER = 0.072  # inches, at the size of the labels


def _runs(cells: Codes) -> tuple[Codes, Codes]:
    """Where each run of equal rows starts and stops."""
    starts = np.flatnonzero(np.append(True, (cells[1:] != cells[:-1]).any(axis=1)))
    return starts, np.append(starts[1:], len(cells))


def _draw_tiers(ax: Axes, cells: Codes, factors: Mapping[str, tuple[Codes, Sequence[Level]]]) -> None:
    """The innermost factor's labels stand nearest to the axis. Labels that have no room are thinned out."""
    per_cell = 0.85 * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi / len(cells)
    below = 0.05
    for depth, (name, (_, levels)) in reversed(list(enumerate(factors.items(), 1))):
        starts, stops = _runs(cells[:, :depth])
        names = style.labels(str(levels[code])[:20] for code in cells[starts, depth - 1])
        room = per_cell * float((stops - starts).min())
        longest = max(map(len, names))
        upright = longest > 1 and _CHARACTER * (longest + 0.5) > room
        shift = ScaledTranslation(0, -below, ax.figure.dpi_scale_trans)
        free = -np.inf
        for text, middle in zip(names, (starts + stops - 1) / 2, strict=True):
            if middle >= free:
                place = ax.get_xaxis_transform() + shift
                ax.text(middle, 0, text, transform=place, ha="center", va="top", size=8, rotation=90 * upright)
                free = middle + (0.12 if upright else 0.08) / per_cell
        ax.text(1.01, 0, style.label(name), transform=ax.transAxes + shift, va="top", size=9, weight="bold")
        below += 0.1 + (_CHARACTER * longest if upright else 0.12)
        if depth < len(factors) and len(starts) <= 100:
            shade: dict[str, Any] = {"color": style.GREY, "linewidth": 0.9 / depth, "alpha": 0.7 / depth}
            ax.vlines(starts[1:] - 0.5, 0, 1, transform=ax.get_xaxis_transform(), **shade)


def draw_variability(
    y: Array, weights: Array, factors: Mapping[str, tuple[Codes, Sequence[Level]]], response: str, ax: Any
) -> Axes:
    """`factors` holds the codes and the levels of each factor, outermost first."""
    ids, cells = distinct_cells([codes for codes, _ in factors.values()], len(y))
    count = len(cells)
    ax = style.axes_for(ax, (float(np.clip(3.5 + 0.2 * count, 7, 15)), 4.2 + 0.25 * len(factors)))
    totals = np.bincount(ids, weights)
    sums = np.bincount(ids, weights * y)
    lowest = np.full(count, np.inf)
    highest = np.full(count, -np.inf)
    np.minimum.at(lowest, ids, y)
    np.maximum.at(highest, ids, y)
    ax.vlines(np.arange(count), lowest, highest, color=style.BLUE, linewidth=0.7, alpha=0.6)
    draw_points(ax, ids, y)
    breaks = _runs(cells[:, :-1])[0][1:]  # the line joins the cells of one parent
    path = (np.insert(values, breaks, np.nan) for values in (np.arange(count, dtype=float), sums / totals))
    line = ax.plot(*path, color="black", linewidth=0.7, marker="_", markersize=min(9, 400 / count), gid="cell means")[0]
    entries: list[tuple[Any, str]] = [(line, "Cell mean")]
    for depth, name in enumerate(list(factors)[:-1], 1):
        starts, stops = _runs(cells[:, :depth])
        means = np.add.reduceat(sums, starts) / np.add.reduceat(totals, starts)
        colour = style.colours(len(factors))[depth]
        ax.hlines(means, starts - 0.4, stops - 0.6, color=colour, linewidth=1.6, gid="group means")
        entries.append((Line2D([], [], color=colour), f"Mean of {name}"))
    entries.append((ax.axhline(sums.sum() / totals.sum(), color=style.GREY, linewidth=0.8, ls="--"), "Overall mean"))
    ax.set(xlim=(-0.5, count - 0.5), xticks=[], ylabel=style.label(response))
    _draw_tiers(ax, cells, factors)
    draw_legend(ax, entries)
    return style.finish(ax)
