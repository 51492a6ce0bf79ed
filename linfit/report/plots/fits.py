"""A fit beside its data: regression curves, and observed against fitted."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from linfit._base.arrays import Array
from linfit.report.cells import plain_text
from linfit.report.plots import style

if TYPE_CHECKING:
    from linfit.diagnostics.curves import Curves

_LEGEND_ROWS, _MOST_IN_LEGEND = 18, 54


def draw_points(ax: Axes, x: Array, y: Array, colour: Any = style.BLUE, series: int = 0, crowd: int = 0) -> Line2D:
    """Points that get smaller and fainter as they, or a `crowd` that they are part of, get more."""
    crowd = max(crowd, len(x), 1)
    return ax.plot(
        x,
        y,
        linestyle="none",
        marker=style.MARKERS[series % len(style.MARKERS)],
        markersize=float(np.clip(20 / crowd**0.3, 1.5, 5)),
        markeredgewidth=0,
        color=colour,
        alpha=float(np.clip(12 / crowd**0.5, 0.25, 0.8)),
        rasterized=crowd > 5000,
    )[0]


def draw_legend(ax: Axes, entries: Iterable[tuple[Any, str]], title: str | None = None) -> None:
    """A legend beside the axes, where it hides no data."""
    if entries := list(entries):
        handles, names = zip(*entries, strict=True)
        ax.legend(
            handles,
            ["\n".join(style.labels(textwrap.wrap(name, 32))) for name in names],
            title=title and style.label(title),
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            ncols=-(-len(handles) // _LEGEND_ROWS),
            frameon=False,
            fontsize="small",
            alignment="left",
        )


def _key(colour: Any, series: int, line: Literal["-", "none"]) -> Line2D:
    return Line2D([], [], color=colour, linestyle=line, marker=style.MARKERS[series % len(style.MARKERS)], ms=4)


def draw_curves(curves: Curves, caveats: Iterable[str], ax: Any) -> Axes:
    count = len(curves.means)
    named = curves.groups is not None and count <= _MOST_IN_LEGEND
    ax = style.axes_for(ax, (7.4 + 0.9 * named * (count // _LEGEND_ROWS), 4.4))
    colours = style.colours(count)
    faint = min(1, (4 / count) ** 0.7)
    for number, colour in enumerate(colours):
        for name, (lower, upper) in curves.bands.items():
            if "confidence" in name:
                ax.fill_between(curves.x, lower[number], upper[number], color=colour, alpha=0.2 * faint, linewidth=0)
            else:
                edges = np.column_stack([lower[number], upper[number]])
                ax.plot(curves.x, edges, color=colour, linestyle="--", linewidth=0.8, alpha=faint)
        ax.plot(curves.x, curves.means[number], color=colour, linewidth=1.8 if count < 8 else 1, gid="curve")
        if curves.points is not None:
            x, y, groups = curves.points
            draw_points(ax, x[groups == number], y[groups == number], colour, number, len(x))
    entries: list[tuple[Any, str]] = []
    title = None
    shade = colours[0] if count == 1 else style.GREY
    if named and curves.groups is not None:
        title = ":".join(map(str, curves.groups.names))
        entries += [(_key(colours[i], i, "-"), plain_text(name)) for i, name in enumerate(curves.groups)]
    for name in curves.bands:
        filled = "confidence" in name
        entries.append((Patch(color=shade, alpha=0.2, lw=0) if filled else Line2D([], [], c=shade, ls="--"), name))
    draw_legend(ax, entries, title)
    ax.set(xlabel=style.label(curves.axes[0]), ylabel=style.label(curves.axes[1]))
    ax.set_title("\n".join(style.labels(textwrap.wrap(" ".join(curves.notes), 85))), loc="left", size="small")
    return style.finish(ax, caveats)


def draw_observed(series: Mapping[str, tuple[Array, Array]], response: str, caveats: Iterable[str], ax: Any) -> Axes:
    """`series` holds the fitted and the observed values of each model, by its name."""
    several = len(series) > 1
    ax = style.axes_for(ax, (4.8 + 2.2 * several, 4.6))
    colours = style.colours(len(series))
    entries = []
    crowd = sum(len(fitted) for fitted, _ in series.values())
    for number, (name, (fitted, observed)) in enumerate(series.items()):
        draw_points(ax, fitted, observed, colours[number], number, crowd)
        entries.append((_key(colours[number], number, "none"), name))
    low, high = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot([low, high], [low, high], color=style.GREY, linewidth=0.8, zorder=1)
    response = style.label(response)
    ax.set(xlim=(low, high), ylim=(low, high), xlabel=f"Fitted {response}", ylabel=f"Observed {response}")
    draw_legend(ax, entries * several)
    return style.finish(ax, caveats)
