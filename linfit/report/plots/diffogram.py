"""The mean-mean scatter plot of all pairs, which SAS calls the diffogram."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from linfit._base.arrays import Array, Codes
from linfit.report.plots import style
from linfit.report.plots.limits import drawn_limits, p_values, plain_log_ticks, short_labels, view_around
from linfit.report.result import Result

_MOST_LABELS = 45


def _spread(places: Array, gap: float) -> Array:
    """The nearest places between 0 and 1 that keep the order of the sorted `places`, and lie `gap` apart."""
    from scipy.optimize import isotonic_regression

    steps = gap * np.arange(len(places))
    return np.clip(isotonic_regression(places - steps).x, 0, 1 - steps[-1]) + steps


def _name_levels(ax: Axes, shares: Array, levels: pd.Index) -> None:
    """Grid lines at the means, with their names above and to the right. `shares` are fractions of the axes."""
    order = np.argsort(shares)
    order = order[np.linspace(0, len(order) - 1, min(len(order), _MOST_LABELS)).round().astype(int)]
    names = short_labels(levels[order])
    size = "medium" if len(order) <= 15 else "x-small"
    moved = _spread(shares[order], 0.045 if len(order) <= 15 else 0.0215)
    upright = len(order) > 15 or max(map(len, names)) > 2
    thin: dict[str, Any] = {
        "color": "#CCCCCC",
        "linewidth": 0.5,
        "transform": ax.transAxes,
        "clip_on": False,
        "zorder": 0,
    }
    for share, place, name in zip(shares[order], moved, names, strict=True):
        ax.plot([share, share, place], [0, 1, 1.035], **thin)
        ax.plot([0, 1, 1.035], [share, share, place], **thin)
        ax.text(place, 1.04, name, transform=ax.transAxes, size=size, ha="center", va="bottom", rotation=90 * upright)
        ax.text(1.04, place, name, transform=ax.transAxes, size=size, va="center")


def diffogram(
    pairs: Result,
    ax: Any,
    means: pd.Series,
    positions: tuple[Codes, Codes],
    alpha: float,
    log: bool,
    caveats: Iterable[str],
) -> Axes:
    """Each pair is a line of slope −1 through its two means, which meets the diagonal if its limits hold no difference.

    With `log` the pairs are ratios, and the axes logarithmic.
    """
    table = pairs.table
    known = means.dropna()
    ax = style.axes_for(ax, (6, 6.6) if len(known) <= 15 else (8, 8.6))
    lower, upper, limits = drawn_limits(table, alpha)
    to_axis: Callable[[Array], Array] = np.log if log else np.asarray
    from_axis: Callable[[Array], Array] = np.exp if log else np.asarray
    with np.errstate(all="ignore"):
        centres = to_axis(means.to_numpy())[np.array(positions)]
        # Moving a quarter of the width along both axes changes the difference by half of it.
        reach = np.nan_to_num((to_axis(upper) - to_axis(lower)) / 4, posinf=0)
        x, y = centres.min(axis=0), centres.max(axis=0)
        segments = from_axis(np.array([[x - reach, y + reach], [x + reach, y - reach]])).transpose(2, 0, 1)
    shown = table["estimate"].notna().to_numpy()
    differ = p_values(table) < alpha
    few = len(known) <= 15
    view = view_around(np.concatenate([segments[shown].ravel(), known]), log)
    scale = "log" if log else "linear"
    ax.set(xscale=scale, yscale=scale, xlim=view, ylim=view)
    ax.set_box_aspect(1)
    ax.plot(view, view, color=style.GREY, linewidth=1)
    p = "adjusted p" if "p_adj" in table else "p"
    for rows, name, colour, dashes in (
        (differ, f"{p} < {alpha:g}", style.VERMILION, "-"),
        (shown & ~differ, "others", style.BLUE, "--" if few else "-"),
    ):
        if rows.any():
            look: dict[str, Any] = {"linewidths": 1.5 if few else 0.5, "alpha": 1 if few else 0.6, "linestyles": dashes}
            ax.add_collection(LineCollection(list(segments[rows]), colors=colour, label=name, **look))
            ax.plot(from_axis(x[rows]), from_axis(y[rows]), "o", color=colour, markersize=3.5 if few else 1.2)
    low, high = to_axis(np.array(view))
    _name_levels(ax, np.nan_to_num((to_axis(known.to_numpy().clip(*view)) - low) / (high - low)), known.index)
    if log:
        plain_log_ticks(ax.xaxis)
        plain_log_ticks(ax.yaxis)
    ax.legend(loc="lower right", frameon=False, fontsize="small", title=limits, title_fontsize="small")
    name = style.label(means.name)
    ax.set(xlabel=f"{name}: the smaller mean", ylabel=f"{name}: the larger mean")
    longest = max(map(len, short_labels(known.index)))
    ax.set_title(
        style.label(pairs.title), pad=28 + (6.2 if few else 4.4) * longest * (longest > 2 or not few), wrap=True
    )
    return style.finish(ax, caveats)
