"""All pairs of means: the mean-mean scatter plot, which SAS calls the diffogram, and the matrix of p values."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.patches import Patch

from linfit._base.arrays import Array, Codes
from linfit._base.errors import check_choice, listed
from linfit.report.cells import format_p, plain_text
from linfit.report.plots import style, text
from linfit.report.plots.limits import drawn_limits, p_values, plain_log_ticks, view_around
from linfit.report.plots.matrices import draw_heat_map

_MOST_IN_DIFFOGRAM = 12
_SHADES = ("#8C2D04", "#E8762C", "#FDC9A0", "#DCE9F3")
_LEADER = 0.035  # of the axes: the line from a mean's grid line to its label


def draw_pairs(
    table: pd.DataFrame,
    ax: Axes | None,
    *,
    title: str,
    means: pd.Series,
    positions: tuple[Codes, Codes],
    alpha: float,
    log: bool,
    caveats: Iterable[str],
    kind: Literal["diffogram", "matrix"] | None = None,
) -> Axes:
    """`positions` are those of each row's two `means`. With `log` the pairs are ratios."""
    if kind is None:
        kind = "diffogram" if means.count() <= _MOST_IN_DIFFOGRAM else "matrix"
    if check_choice("kind", kind, ("diffogram", "matrix")) == "matrix":
        ax = _matrix(table, ax, means, positions, alpha)
        remark = "The levels are ranked, the largest mean first."
        ax.set_title(text.label(title))
    else:
        ax = _diffogram(table, ax, title, means, positions, alpha, log)
        remark = "Each line joins the limits of one pair. The two means differ if it does not cross the diagonal."
    lacking = listed(map(plain_text, means.index[means.isna()]))
    return style.finish(ax, caveats, remarks=[remark, f"Not estimable: {lacking}." if lacking else ""])


def _matrix(
    table: pd.DataFrame, ax: Axes | None, means: pd.Series, positions: tuple[Codes, Codes], alpha: float
) -> Axes:
    p, name = p_values(table)
    square = np.full((len(means), len(means)), np.nan)
    square[positions] = square[positions[::-1]] = p
    order = np.argsort(-means.to_numpy(), kind="stable")
    square = square[np.ix_(order, order)]
    levels = means.index[order].tolist()
    cuts = [alpha / 50, alpha / 5, alpha]
    factor = ":".join(str(name) for name in means.index.names if name)
    ax = draw_heat_map(
        square,
        levels,
        levels,
        ax,
        names=(factor, factor),
        scale=None,
        colours=ListedColormap(_SHADES),
        norm=BoundaryNorm([0, *cuts, 2], len(_SHADES)),
        written=np.array([["" if np.isnan(value) else format_p(value) for value in row] for row in square]),
    )
    ranges = [*(f"< {cut:.3g}" for cut in cuts), f"≥ {alpha:.3g}"]
    style.legend(ax, [(Patch(color=shade), words) for shade, words in zip(_SHADES, ranges, strict=True)], name)
    return ax


def _diffogram(
    table: pd.DataFrame,
    ax: Axes | None,
    title: str,
    means: pd.Series,
    positions: tuple[Codes, Codes],
    alpha: float,
    log: bool,
) -> Axes:
    """Each pair is a line of slope −1 through its two means. It meets the diagonal if its limits hold no difference."""
    known = means.dropna()
    few = len(known) <= _MOST_IN_DIFFOGRAM
    side = float(np.clip(len(known) * text.row_height(known.index.tolist()), 4.6, 8))
    ax = style.axes_for(ax, (side, side))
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
    p, p_name = p_values(table)
    view = view_around(np.concatenate([segments[shown].ravel(), known]), log)
    scale = "log" if log else "linear"
    ax.set(xscale=scale, yscale=scale, xlim=view, ylim=view)
    ax.plot(view, view, color=style.GREY, linewidth=1)
    for rows, name, colour, dashes in (
        (p < alpha, f"{p_name} < {alpha:g}", style.VERMILION, "-"),
        (shown & ~(p < alpha), "others", style.BLUE, "--" if few else "-"),
    ):
        if rows.any():
            width = 1.5 if few else 0.4
            lines = LineCollection(list(segments[rows]), colors=colour, label=name, linewidths=width, linestyles=dashes)
            ax.add_collection(lines)
            ax.plot(from_axis(x[rows]), from_axis(y[rows]), "o", color=colour, markersize=3.5 if few else 1.2)
    low, high = to_axis(np.array(view))
    above = _name_levels(ax, np.nan_to_num((to_axis(known.to_numpy().clip(*view)) - low) / (high - low)), known.index)
    if log:
        plain_log_ticks(ax.xaxis)
        plain_log_ticks(ax.yaxis)
    size = text.points(text.SMALL)
    ax.legend(loc="lower right", frameon=False, fontsize=size, title=limits, title_fontsize=size)
    name = text.label(means.name)
    ax.set(xlabel=f"{name}: the smaller mean", ylabel=f"{name}: the larger mean")
    ax.set_title(text.label(title), pad=72 * above + 8)
    return ax


def _spread(places: Array, gap: float) -> Array:
    """The nearest places between 0 and 1 that keep the order of the sorted `places`, and lie `gap` apart."""
    from scipy.optimize import isotonic_regression

    steps = gap * np.arange(len(places))
    return np.asarray(np.clip(isotonic_regression(places - steps).x, gap / 2, 1 - steps[-1] - gap / 2) + steps)


def _name_levels(ax: Axes, shares: Array, levels: pd.Index) -> float:
    """Grid lines at the means, which lie at `shares` of the axes, named above and to the right.

    Returns the inches that the names take above.
    """
    order = np.argsort(shares)
    across, up = text.area(ax)
    names, size, step = text.fitted_beside(levels[order].tolist(), min(across, up) / len(order))
    shares = shares[order][::step]
    names = names[::step]
    wide, tall = (max(measure(name, size) for name in names) for measure in (text.width, text.height))
    upright = (wide + 0.08) * len(names) > 0.7 * across
    tops = _spread(shares, (tall if upright else wide + 0.08) / across)
    for share, top, side, name in zip(shares, tops, _spread(shares, tall / up), names, strict=True):
        for path in ([share, share, top], [0, 1, 1 + _LEADER]), ([0, 1, 1 + _LEADER], [share, share, side]):
            ax.plot(*path, color="#CCCCCC", linewidth=0.5, transform=ax.transAxes, clip_on=False, zorder=0)
        look = {"transform": ax.transAxes, "size": text.points(size)}
        ax.text(top, 1.005 + _LEADER, name, look, ha="center", va="bottom", ma="left", rotation=90 if upright else 0)
        ax.text(1.005 + _LEADER, side, name, look, va="center")
    return float((wide if upright else tall) + up * _LEADER)
