"""LS-means with their limits and letters, and the interaction plot."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from linfit._base.arrays import Array, Codes
from linfit.report.plots import style
from linfit.report.plots.limits import drawn_limits, short_labels, view_around
from linfit.report.result import Result

_MOST_TICKS = 60
_MOST_IN_LEGEND = 60
_LEGEND_ROWS = 20


def _levels_axis(ax: Axes, levels: pd.Index) -> None:
    step = -(-len(levels) // _MOST_TICKS)
    names = short_labels(levels[::step])
    room = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi / len(names)  # inches for each label
    upright = 0.085 * (1 + max(map(len, names))) > room
    size = "medium" if room > 0.25 else "small"
    ax.set_xticks(np.arange(0, len(levels), step), names, rotation=90 if upright else 0, size=size)
    ax.set(xlim=(-0.6, len(levels) - 0.4), xlabel=style.label(":".join(str(name) for name in levels.names if name)))


def _traces(index: pd.Index, cells: Codes, nested: bool) -> tuple[Codes, pd.Index, Codes, pd.Index | None]:
    """Each mean's place along the axis and its line, with the labels of both, in the order of the levels."""
    if index.nlevels == 1 or nested:
        return np.arange(len(index)), index, np.zeros(len(index), np.intp), None
    varied = [pd.factorize(index.get_level_values(depth))[0] for depth in range(cells.shape[1], index.nlevels)]
    codes = np.column_stack([cells, *varied])
    _, first_at, places = np.unique(codes[:, 0], return_index=True, return_inverse=True)
    _, first_on, lines = np.unique(codes[:, 1:], axis=0, return_index=True, return_inverse=True)
    return places, index.get_level_values(0)[first_at], lines.ravel(), index.droplevel(0)[first_on]  # type: ignore[arg-type]


def _draw_letters(ax: Axes, x: Array, tops: Array, letters: Sequence[str]) -> None:
    """Write each mean's letters above its limit, and make room for them."""
    longest = max(map(len, letters))
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi / np.ptp(ax.get_xlim())  # for each level
    upright = longest > 1 and 0.09 * (longest + 0.5) > inches * np.diff(np.sort(x)).min(initial=np.inf)
    for place, top, text in zip(x, tops, letters, strict=True):
        if text:
            ax.annotate(
                text,
                (place, top),
                xytext=(0, 3),
                textcoords="offset points",
                ha="center",
                va="bottom",
                rotation=90 if upright else 0,
                size="medium" if not upright else "small" if len(x) <= 20 else "x-small",
            )
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + (high - low) * (min(0.025 * longest, 0.6) if upright else 0.05))


def means_plot(
    means: Result,
    ax: Any,
    cells: Codes,
    *,
    alpha: float,
    quantity: str,
    letters: Sequence[str] | None,
    nested: bool,
    caveats: Iterable[str],
) -> Axes:
    """`cells` holds the codes of each mean's levels. Means of a `nested` effect stand side by side, without lines."""
    table = means.table
    places, levels, lines, names = _traces(table.index, cells, nested)
    count = 1 if names is None else len(names)
    columns = -(-count // _LEGEND_ROWS) if names is not None and count <= _MOST_IN_LEGEND else 0
    width = np.clip(1.5 + 0.22 * len(levels) * min(count, 4) ** 0.5, 5, 13) + 1.1 * columns
    ax = style.axes_for(ax, (width, 4.6))
    estimates = table["estimate"].to_numpy(float)
    (lower, upper, limits) = drawn_limits(table, alpha)
    low, high = view_around(np.concatenate([estimates, lower, upper]))
    lower, upper = np.clip(lower, low, high), np.clip(upper, low, high)
    x = places + (lines - (count - 1) / 2) * min(0.12, 0.5 / count)
    few = count <= 7
    for line, colour in enumerate(style.colours(count)):
        own = lines == line
        ax.vlines(
            x[own], lower[own], upper[own], colors=[colour], linewidth=1.3 if few else 0.6, alpha=1 if few else 0.5
        )
        # A level without a mean leaves a gap in the line.
        path = np.full((2, len(levels)), np.nan)
        path[:, places[own]] = x[own], estimates[own]
        ax.plot(
            *path,
            color=colour,
            marker=style.MARKERS[line % len(style.MARKERS)],
            markersize=5.5 if len(table) <= 60 else 3.5,
            linestyle="none" if names is None else "-",
            linewidth=1.2 if few else 0.8,
            label=None if names is None else short_labels(names[line : line + 1])[0],
        )
    ax.set_ylim(low, high)
    _levels_axis(ax, levels)
    for place in np.setdiff1d(places, places[~np.isnan(estimates)]):
        ax.annotate(
            "not estimable",
            (place, 0.03),
            xycoords=("data", "axes fraction"),
            ha="center",
            rotation=90,
            size="small",
            color=style.GREY,
        )
    if nested and table.index.nlevels > 1:
        for place in np.flatnonzero(np.diff(cells[:, 0])):
            ax.axvline(place + 0.5, color=style.GREY, linewidth=0.5)
    if letters is not None:
        _draw_letters(ax, x, np.fmax(upper, estimates), letters)
    if names is not None and columns:
        title = style.label(":".join(map(str, names.names)))
        size = "medium" if few else "x-small"
        ax.legend(title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=columns, fontsize=size)
    ax.set_title(f"{style.label(means.title)}, with {limits}", wrap=True)
    ax.set_ylabel(style.label(quantity))
    return style.finish(ax, caveats)
