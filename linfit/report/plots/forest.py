"""Estimates one to a line, with their limits."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from linfit._base.arrays import Array
from linfit.report.plots import style
from linfit.report.plots.limits import drawn_limits, p_values, plain_log_ticks, short_labels, view_around
from linfit.report.result import Result

_MOST_LABELS = 60


def _ranking(table: pd.DataFrame) -> tuple[Array, Array]:
    """The rows from the largest down, with intercepts and each slope apart, and the lines where a new kind starts."""
    kinds = np.zeros(len(table), int)
    if table.index.nlevels > 1 and table.index.names[-1] == "coefficient":
        kinds = pd.factorize(table.index.get_level_values(-1))[0]
    order = np.lexsort((-table["estimate"].to_numpy(), kinds))
    return order, np.flatnonzero(np.diff(kinds[order])) + 1


def forest_plot(
    result: Result,
    ax: Any,
    alpha: float,
    references: Array,
    caveats: Iterable[str],
    *,
    log: bool = False,
    ranked: bool = False,
) -> Axes:
    """`references` are drawn as vertical lines: one null value, or the two bounds of an equivalence test."""
    order, breaks = _ranking(result.table) if ranked else (np.arange(len(result.table)), np.zeros(0))
    table = result.table.iloc[order]
    count = len(order)
    ax = style.axes_for(ax, (6.8, 1.9 + 0.2 * count if count <= _MOST_LABELS else 7))
    estimates = table["estimate"].to_numpy(float)
    lines = np.arange(count)
    (lower, upper, limits) = drawn_limits(table, alpha)
    low, high = view_around(np.concatenate([estimates, lower, upper, references]), log)
    ax.set(xscale="log" if log else "linear", xlim=(low, high), ylim=(max(count, 1) - 0.4, -0.6))
    for reference in references[np.isfinite(references)]:
        ax.axvline(reference, color=style.GREY, linewidth=1, linestyle="--")
    for line in breaks:
        ax.axhline(line - 0.5, color=style.GREY, linewidth=0.5)

    equivalence = "equivalent" in table
    known = ~np.isnan(estimates)
    few = count <= _MOST_LABELS
    level = alpha / 2 if equivalence else alpha
    marked = p_values(table) < level
    p = "adjusted p" if "p_adj" in table else "p"
    names = ("equivalent", "not shown equivalent") if equivalence else (f"{p} < {level:g}", "others")
    for rows, name, colour, face in (
        (marked, names[0], style.VERMILION, style.VERMILION),
        (known & ~marked, names[1], style.BLUE, "white" if few else style.BLUE),
    ):
        if not rows.any():
            continue
        ends = np.clip([lower[rows], upper[rows]], low, high)
        ax.hlines(lines[rows], *ends, colors=colour, linewidth=1.5 if few else 0.5, alpha=1 if few else 0.5)
        ax.plot(estimates[rows], lines[rows], "o", color=colour, mfc=face, markersize=5 if few else 1.5, label=name)
        for end, beyond, arrow in ((low, lower < low, "<"), (high, upper > high, ">")):
            if few and (open_lines := lines[rows & beyond]).size:
                ax.plot([end] * len(open_lines), open_lines, arrow, color=colour, markersize=5, clip_on=False)

    if few:
        ax.set_yticks(lines, short_labels(table.index), size="medium" if count <= 20 else "small")
        for line in lines[~known]:
            place = {"xycoords": ("axes fraction", "data"), "va": "center", "size": "small", "color": style.GREY}
            ax.annotate("not estimable", (0.02, line), **place)  # type: ignore[arg-type]
    else:
        ax.set(yticks=[], ylabel=f"{count:,} rows, {'largest first' if ranked else 'in the order of the table'}")
    if log:
        plain_log_ticks(ax.xaxis)
    if marked.any():
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small", markerscale=1 if few else 3)
    ax.set_title(style.label(result.title), wrap=True)
    ax.set_xlabel(f"estimate, with {limits}")
    return style.finish(ax, caveats)
