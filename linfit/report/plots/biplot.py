"""The AMMI biplot of an interaction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from linfit._base.arrays import Array
from linfit.report.plots import style, text

_MOST_IN_LEGEND = 10


@dataclass(frozen=True, eq=False)
class Levels:
    """A factor's levels, each with its two `scores`, and their groups as level numbers."""

    factor: str
    names: Sequence[object]
    scores: Array
    groups: Sequence[Sequence[int]]


def draw_biplot(
    rows: Levels,
    columns: Levels,
    shares: Array,
    response: str,
    caveats: Sequence[str],
    remarks: Sequence[str],
    ax: Axes | None,
) -> Axes:
    """The rows are points and the columns rays. `shares` are those of the two axes in the interaction."""
    scores = np.vstack([rows.scores, columns.scores])
    reach = np.abs(scores).max() or 1
    low = scores.min(axis=0) - 0.2 * reach
    high = scores.max(axis=0) + 0.2 * reach
    width, height = (high - low) / (high - low).max() * (5.5 if len(scores) <= 40 else 8)
    ax = style.axes_for(ax, (width, height))
    colours = style.colours(len(rows.groups) + len(columns.groups))
    points = []
    rays = []
    for number, group in enumerate(rows.groups):
        marker = style.marker(number)
        handle = ax.plot(*rows.scores[list(group)].T, marker, color=colours[number], ms=6, zorder=3)[0]
        points.append((handle, f"{rows.factor}, group {number + 1}"))
    for number, (group, colour) in enumerate(zip(columns.groups, colours[len(rows.groups) :], strict=True)):
        for x, y in columns.scores[list(group)]:
            handle = ax.plot([0, x], [0, y], color=colour, lw=1, marker="x", markevery=[1], ms=5)[0]
        rays.append((handle, f"{columns.factor}, group {number + 1}"))
    ax.axhline(0, color=style.GREY, lw=0.5, zorder=1)
    ax.axvline(0, color=style.GREY, lw=0.5, zorder=1)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set(xlabel=f"Pattern 1 ({shares[0]:.0%} of the interaction)", ylabel=f"Pattern 2 ({shares[1]:.0%})")
    ax.set_title(f"AMMI biplot of {text.label(response)}")
    names = [*rows.names, *columns.names]
    order = np.argsort(-np.linalg.norm(scores, axis=1), kind="stable")
    text.name_points(ax, scores[order, 0], scores[order, 1], [names[number] for number in order])
    style.legend(ax, points[:_MOST_IN_LEGEND] + rays[:_MOST_IN_LEGEND], "")
    reading = "A point that lies far along a ray does better there than the main effects predict."
    if max(len(points), len(rays)) > _MOST_IN_LEGEND:
        reading += f" The legend has the first {_MOST_IN_LEGEND} groups of a factor."
    return style.finish(ax, caveats, remarks=[reading, *remarks])
