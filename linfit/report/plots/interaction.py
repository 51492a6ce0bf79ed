"""Pictures of a grouped interaction. Each takes a table whose index is the factor that is grouped."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.patches import Rectangle

from linfit._base.errors import listed
from linfit.report.plots import style, text
from linfit.report.plots.matrices import draw_heat_map

Groups = Sequence[Sequence[int]]

_MOST_IN_LEGEND = 12


def draw_distances(
    distances: pd.DataFrame, groups: Groups, critical: float | None, caveats: Iterable[str], ax: Axes | None
) -> Axes:
    """A heat map with the levels of each group side by side, and each group boxed."""
    order = [code for group in groups for code in group]
    name = str(distances.index.name)
    values = distances.to_numpy()[np.ix_(order, order)]
    levels = distances.index[order].tolist()
    scale = "squared distance" if critical is None else f"squared distance (critical value {critical:.4g})"
    # On a square-root scale, colour follows the distance itself, and the near pairs stay distinct.
    norm = PowerNorm(0.5, 0, np.nanmax(values) or 1)
    mark = critical if critical is not None and critical <= np.nanmax(values) else None
    ax = draw_heat_map(
        values, levels, levels, ax, names=(name, name), scale=scale, colours="Blues", norm=norm, mark=mark
    )
    start = -0.5
    for size in map(len, groups):
        box = Rectangle((start, start), size, size, fill=False, color=style.VERMILION, lw=1.8, clip_on=False, zorder=3)
        ax.add_patch(box)
        start += size
    ax.set_title(f"Distances between levels of {text.label(name)}, by group")
    return style.finish(ax, caveats)


def _draw_groups(table: pd.DataFrame, groups: Groups, order: Sequence[int], ax: Axes | None) -> Axes:
    """A bold line for the mean of each group's rows, across the columns in `order`."""
    levels = table.columns[list(order)].tolist()
    needed = 0.0 if text.fitted_below(levels, 5.4 / len(levels)) else len(levels) * text.row_height(levels)
    ax = style.axes_for(ax, (float(np.clip(needed, 5.4, 13)), 3.8))
    entries = []
    for number, (group, colour) in enumerate(zip(groups, style.colours(len(groups)), strict=True)):
        means = table.iloc[list(group), list(order)].mean().to_numpy()
        size = 6 if len(order) <= 25 else 4
        line = ax.plot(means, color=colour, lw=2.2, marker=style.marker(number), markersize=size, zorder=3)[0]
        entries.append((line, f"{number + 1}: {listed(table.index[list(group)], 3)}"))
    shown = f" (first {_MOST_IN_LEGEND} of {len(groups)})" if len(groups) > _MOST_IN_LEGEND else ""
    style.legend(ax, entries[:_MOST_IN_LEGEND], f"groups of {table.index.name}{shown}")
    ax.set_xlim(-0.5, len(order) - 0.5)
    text.level_ticks(ax.xaxis, levels, str(table.columns.name))
    return ax


def draw_profiles(
    residuals: pd.DataFrame,
    groups: Groups,
    order: Sequence[int],
    response: str,
    caveats: Iterable[str],
    ax: Axes | None,
) -> Axes:
    """Each level's interaction residuals across the other factor's levels in `order`, coloured by group."""
    if list(order) == sorted(order):
        order = text.natural_order(residuals.columns.tolist()).tolist()
    ax = _draw_groups(residuals, groups, order, ax)
    opacity = 0.5 if len(residuals) <= 40 else 0.15
    for group, colour in zip(groups, style.colours(len(groups)), strict=True):
        ax.plot(residuals.to_numpy()[np.ix_(group, order)].T, color=colour, lw=0.8, alpha=opacity)
    ax.axhline(0, color=style.GREY, lw=0.8, zorder=1)
    ax.set(ylabel=f"interaction residual of {text.label(response)}", title="Interaction profiles, with group means")
    return style.finish(ax, caveats)


def draw_group_means(
    fitted: pd.DataFrame, groups: Groups, columns: Groups, response: str, caveats: Iterable[str], ax: Axes | None
) -> Axes:
    """The block model's fit, averaged over each group of the first factor, with the second's levels by group."""
    rank = np.argsort(text.natural_order(fitted.columns.tolist())).__getitem__
    columns = sorted((sorted(group, key=rank) for group in columns), key=lambda group: rank(group[0]))
    ax = _draw_groups(fitted, groups, [code for group in columns for code in group], ax)
    borders = np.cumsum([len(group) for group in columns])[:-1] - 0.5
    ax.vlines(borders, 0, 1, transform=ax.get_xaxis_transform(), colors=style.GREY, lw=0.5, zorder=1)
    ax.set(ylabel=f"fitted {text.label(response)}", title="Block model")
    return style.finish(ax, caveats)
