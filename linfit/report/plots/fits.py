"""A fit beside its data: regression curves, and observed against fitted."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from linfit._base.arrays import Array
from linfit.report.plots import style, text
from linfit.report.plots.data import Curves


def draw_curves(curves: Curves, caveats: Iterable[str], ax: Axes | None) -> Axes:
    ax = style.axes_for(ax)
    count = len(curves.means)
    groups = [""] if curves.groups is None else curves.groups.tolist()
    colours = style.colours(count)
    faint = min(1, (4 / count) ** 0.7)
    entries: list[tuple[Artist, object]] = []
    for series, (number, colour) in enumerate(zip(text.natural_order(groups), colours, strict=True)):
        if curves.confidence:
            _, lower, upper = curves.confidence
            ax.fill_between(curves.x, lower[number], upper[number], color=colour, alpha=0.2 * faint, linewidth=0)
        if curves.prediction:
            _, lower, upper = curves.prediction
            edges = np.column_stack([lower[number], upper[number]])
            ax.plot(curves.x, edges, color=colour, linestyle="--", linewidth=0.8, alpha=faint)
        ax.plot(curves.x, curves.means[number], color=colour, linewidth=1.8 if count < 8 else 1, gid="curve")
        if curves.points is not None:
            x, y, owners = curves.points
            style.points(ax, x[owners == number], y[owners == number], colour, series, len(x))
        entries.append((style.key(colour, series), groups[number]))
    factors = "" if curves.groups is None else ":".join(map(str, curves.groups.names))
    remarks = list(curves.notes)
    if count > style.MOST_IN_LEGEND - 2:
        remarks.append(f"A curve for each of the {count:,} levels of {factors}, from dark to light.")
    if not 1 < count <= style.MOST_IN_LEGEND - 2:
        entries = []
        factors = ""
    shade = colours[0] if count == 1 else style.GREY
    if curves.confidence:
        entries.append((Patch(color=shade, alpha=0.2, linewidth=0), curves.confidence[0]))
    if curves.prediction:
        entries.append((Line2D([], [], color=shade, linestyle="--"), curves.prediction[0]))
    style.legend(ax, entries, factors)
    ax.set(xlabel=text.label(curves.axes[0]), ylabel=text.label(curves.axes[1]))
    return style.finish(ax, caveats, remarks=[" ".join(remarks)])


def draw_observed(
    series: Mapping[str, tuple[Array, Array]], response: str, caveats: Iterable[str], ax: Axes | None, remark: str = ""
) -> Axes:
    """`series` holds the fitted and the observed values of each model, by its name."""
    ax = style.axes_for(ax, (3.8, 3.8))
    colours = style.colours(len(series))
    crowd = sum(len(fitted) for fitted, _ in series.values())
    for number, (fitted, observed) in enumerate(series.values()):
        style.points(ax, fitted, observed, colours[number], number, crowd)
    ends = (*ax.get_xlim(), *ax.get_ylim())
    view = (min(ends), max(ends))
    ax.plot(view, view, color=style.GREY, linewidth=0.8, zorder=1)
    response = text.label(response)
    ax.set(xlim=view, ylim=view, xlabel=f"Fitted {response}", ylabel=f"Observed {response}")
    if len(series) > 1:
        style.legend(ax, [(style.key(colours[number], number, "none"), name) for number, name in enumerate(series)])
    return style.finish(ax, caveats, remarks=[remark])
