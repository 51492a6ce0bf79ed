"""Pictures of a grouped interaction."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.colors import PowerNorm
from matplotlib.patches import Rectangle

from linfit._base.arrays import Array
from linfit._base.errors import listed
from linfit.design.layout import Factor
from linfit.report.plots import style

if TYPE_CHECKING:
    from linfit.interaction.cells import Cells

Groups = Sequence[Sequence[int]]

_MOST_TICKS = 50
_MOST_IN_LEGEND = 12


def _name_ticks(axis: Axis, factor: Factor, order: Sequence[int]) -> None:
    step = -(-len(order) // _MOST_TICKS)
    names = style.labels(factor.levels[code] for code in order[::step])
    upright = isinstance(axis, XAxis) and len(names) * max(map(len, names)) > 45
    size = "x-small" if len(names) > 25 else "medium"
    axis.set_ticks(range(0, len(order), step), names, rotation=90 * upright, fontsize=size)
    axis.set_label_text(style.label(factor.name) + f" (1 level in {step} is named)" * (step > 1))


def plot_distances(cells: Cells, axis: int, distances: Array, groups: Groups, critical: float | None, ax: Any) -> Axes:
    """A heat map with the levels of each group side by side, and each group boxed."""
    factor = cells.factors[axis]
    order = [code for group in groups for code in group]
    ax = style.axes_for(ax, (5.8, 4.8) if len(order) <= 25 else (8.4, 7.2))
    # On a square-root scale, colour follows the distance itself, and the near pairs stay distinct.
    image = ax.imshow(distances[np.ix_(order, order)], cmap="Blues", norm=PowerNorm(0.5, 0, distances.max() or 1))
    start = -0.5
    for size in map(len, groups):
        ax.add_patch(
            Rectangle((start, start), size, size, fill=False, color=style.VERMILION, lw=1.8, clip_on=False, zorder=3)
        )
        start += size
    bar = ax.figure.colorbar(image, ax=ax, label="squared distance")
    if critical is not None:
        bar.set_label(f"squared distance (critical value {critical:.4g})")
        if critical <= distances.max():
            bar.ax.axhline(critical, color="black", lw=2)
    for side in (ax.xaxis, ax.yaxis):
        _name_ticks(side, factor, order)
    ax.set_title(f"Distances between levels of {style.label(factor.name)}, by group")
    return style.finish(ax, cells.caveats)


def _draw_groups(cells: Cells, axis: int, values: Array, groups: Groups, order: Sequence[int], ax: Any) -> Axes:
    """A bold line for the mean of each group's rows of `values`."""
    factor = cells.factors[axis]
    ax = style.axes_for(ax, (7.6 if len(order) <= 25 else 10.5, 4.4))
    for number, (group, colour) in enumerate(zip(groups, style.colours(len(groups)), strict=True)):
        ax.plot(
            values[np.ix_(group, order)].mean(axis=0),
            color=colour,
            lw=2.2,
            marker=style.MARKERS[number % len(style.MARKERS)],
            markersize=6 if len(order) <= 25 else 4,
            zorder=3,
            label=style.label(f"{number + 1}: {listed((factor.levels[code] for code in group), 3)}"),
        )
    shown = ax.lines[-len(groups) :][:_MOST_IN_LEGEND]
    title = f"groups of {style.label(factor.name)}" + f" (first {len(shown)} of {len(groups)})" * (
        len(shown) < len(groups)
    )
    ax.legend(handles=shown, title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    _name_ticks(ax.xaxis, cells.factors[1 - axis], order)
    return ax


def plot_profiles(cells: Cells, axis: int, groups: Groups, order: Sequence[int], ax: Any) -> Axes:
    """Each level's interaction residuals across the other factor's levels in `order`, coloured by group."""
    profiles = cells.residuals.T if axis else cells.residuals
    ax = _draw_groups(cells, axis, profiles, groups, order, ax)
    for group, colour in zip(groups, style.colours(len(groups)), strict=True):
        ax.plot(profiles[np.ix_(group, order)].T, color=colour, lw=0.8, alpha=0.5 if len(profiles) <= 40 else 0.15)
    ax.axhline(0, color=style.GREY, lw=0.8, zorder=1)
    ax.set(
        ylabel=f"interaction residual of {style.label(cells.response)}", title="Interaction profiles, with group means"
    )
    return style.finish(ax, cells.caveats)


def plot_group_means(cells: Cells, fitted: Array, groups: Groups, columns: Groups, ax: Any) -> Axes:
    """The block model's fit, averaged over each group of the first factor, with the second's levels by group."""
    ax = _draw_groups(cells, 0, fitted, groups, [code for group in columns for code in group], ax)
    borders = np.cumsum([len(group) for group in columns])[:-1] - 0.5
    ax.vlines(borders, 0, 1, transform=ax.get_xaxis_transform(), colors=style.GREY, lw=0.5, zorder=1)
    ax.set(ylabel=f"fitted {style.label(cells.response)}", title="Block model")
    return style.finish(ax, cells.caveats)
