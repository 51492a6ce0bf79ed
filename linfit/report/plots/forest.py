"""Estimates one to a line, with their limits: coefficients, differences, variance components, and effects' p values."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from linfit._base.arrays import Array, Codes
from linfit.report.plots import style, text
from linfit.report.plots.limits import drawn_limits, p_values, plain_log_ticks, view_around

_MOST_NAMED = 150
_LARGEST_LOGWORTH = 20


def _rows_axes(ax: Axes | None, labels: Sequence[object], name: str = "") -> Axes:
    """Axes with a named row for each label, the first at the top."""
    ax = style.axes_for(ax, (4.6, float(np.clip(len(labels) * text.row_height(labels), 0.9, 26))))
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    text.level_ticks(ax.yaxis, labels, name)
    return ax


def _ranking(table: pd.DataFrame) -> tuple[Codes, Codes]:
    """The rows from the largest down, with intercepts and each slope apart, and the lines where a new kind starts."""
    kinds = np.zeros(len(table), int)
    if table.index.nlevels > 1 and table.index.names[-1] == "coefficient":
        kinds = pd.factorize(table.index.get_level_values(-1))[0]
    order = np.lexsort((-table["estimate"].to_numpy(), kinds))
    return order, np.flatnonzero(np.diff(kinds[order])) + 1


def _natural(index: pd.Index) -> Codes:
    """Slices, and the rows of each term such as visit[Week 2] and visit[Week 12], in their natural order."""
    if index.nlevels > 1:
        codes, slices = pd.factorize(index.get_level_values(0))
        return np.argsort(np.argsort(text.natural_order(slices.tolist()))[codes], kind="stable")
    names = [name.removesuffix("]") for name in text.labels(index)]
    terms = [name.partition("[")[0] if "[" in name else "" for name in names]
    runs = (list(run) for _, run in itertools.groupby(range(len(names)), terms.__getitem__))
    return np.array([run[i] for run in runs for i in text.natural_order([names[row] for row in run])], np.intp)


def _remark_in_row(ax: Axes, row: int, words: str, right: bool = False) -> None:
    ax.text(
        0.97 if right else 0.03,
        row,
        words,
        transform=ax.get_yaxis_transform(),
        ha="right" if right else "left",
        va="center",
        size=text.points(min(text.SMALL, text.area(ax)[1] / (max(ax.get_ylim()) + 0.5) / text.height(""))),
        color=style.GREY,
    )


def draw_forest(
    table: pd.DataFrame,
    ax: Axes | None,
    *,
    title: str,
    alpha: float,
    references: Array,
    caveats: Iterable[str],
    log: bool = False,
    ranked: bool = False,
) -> Axes:
    """`references` are drawn as vertical lines: one null value, or the two bounds of an equivalence test."""
    order, breaks = _ranking(table) if ranked else (_natural(table.index), np.zeros(0))
    table = table.iloc[order]
    rows = np.arange(len(order))
    named = len(rows) <= _MOST_NAMED
    if named:
        ax = _rows_axes(ax, table.index.tolist(), ", ".join(str(name) for name in table.index.names if name))
    else:
        ax = style.axes_for(ax, (4.6, 6))
        sequence = "largest first" if ranked else "in the order of the table"
        ax.set(ylim=(len(rows), -1), yticks=[], ylabel=f"{len(rows):,} rows, {sequence}")
    estimates = table["estimate"].to_numpy(float)
    lower, upper, limits = drawn_limits(table, alpha)
    # An intercept is on another scale than the effects, and would squeeze them against 0.
    intercepts = np.array([bool(re.fullmatch(r"Intercept(\[.*\])?", str(label))) for label in table.index], bool)
    scaling = ~intercepts | intercepts.all()
    low, high = view_around(np.concatenate([estimates[scaling], lower[scaling], upper[scaling], references]), log)
    ax.set(xscale="log" if log else "linear", xlim=(low, high))
    for reference in references[np.isfinite(references)]:
        ax.axvline(reference, color=style.GREY, linewidth=1, linestyle="--")
    for line in breaks:
        ax.axhline(line - 0.5, color=style.GREY, linewidth=0.5)

    p, p_name = p_values(table)
    if "equivalent" in table:
        marked = p < alpha / 2
        names = ("equivalent", "not shown equivalent")
    else:
        marked = p < alpha
        names = (f"{p_name} < {alpha:g}", "others")
    outside = (estimates < low) | (estimates > high)
    drawn = ~np.isnan(estimates) & ~outside
    size = 5 if len(rows) <= 50 else 3.5 if named else 1.5
    entries: list[tuple[Artist, str]] = []
    for own, name, colour, face in (
        (drawn & marked, names[0], style.VERMILION, style.VERMILION),
        (drawn & ~marked, names[1], style.BLUE, "white" if named else style.BLUE),
    ):
        if own.any():
            ax.hlines(
                rows[own], lower[own].clip(low, high), upper[own].clip(low, high), colors=colour, linewidth=0.3 * size
            )
            entries.append((ax.plot(estimates[own], rows[own], "o", color=colour, mfc=face, markersize=size)[0], name))
        for end, beyond, arrow in ((low, lower < low, "<"), (high, upper > high, ">")):
            if named and (open_rows := rows[own & beyond]).size:
                ax.plot([end] * len(open_rows), open_rows, arrow, color=colour, markersize=size, clip_on=False)
    for row in rows[~drawn] if named else ():
        words = f"{estimates[row]:.5g} ({lower[row]:.5g}, {upper[row]:.5g})"
        if not outside[row]:
            _remark_in_row(ax, row, "not estimable")
        elif estimates[row] > high:
            _remark_in_row(ax, row, f"{words} →", right=True)
        else:
            _remark_in_row(ax, row, f"← {words}")
    if log:
        plain_log_ticks(ax.xaxis)
    style.legend(ax, entries if (drawn & marked).any() else [])
    ax.set(title=text.label(title), xlabel=f"estimate, with {limits}")
    return style.finish(ax, caveats)


def draw_components(table: pd.DataFrame, ax: Axes | None, *, title: str, caveats: Iterable[str]) -> Axes:
    """Standard deviations with their limits. A limit far beyond all estimates runs off the edge."""
    shares = ["" if np.isnan(percent) else f" ({percent:.0f}%)" for percent in table["percent"]]
    ax = _rows_axes(ax, [f"{name}{share}" for name, share in zip(table.index, shares, strict=True)])
    sd, lower, upper = (np.sqrt(table[name].clip(lower=0).to_numpy()) for name in ("variance", "lower", "upper"))
    rows = np.arange(len(table))
    edge = 1.05 * min(np.nanmax([*upper, *sd, 1e-300]), 4 * np.nanmax([*sd, 1e-300]))
    ax.hlines(rows, lower, np.minimum(upper, edge), color=style.BLUE)
    ax.plot(sd, rows, "o", color=style.BLUE, clip_on=False)
    beyond = rows[upper > edge]
    ax.plot([edge] * len(beyond), beyond, ">", color=style.BLUE, clip_on=False, in_layout=False)
    ax.set(xlim=(0, edge), xlabel="Standard deviation, with limits", title=text.label(title))
    return style.finish(ax, caveats)


def draw_logworths(table: pd.DataFrame, ax: Axes | None, *, alpha: float, caveats: Iterable[str]) -> Axes:
    """JMP's effect summary: a bar of −log₁₀ p for each term."""
    ax = _rows_axes(ax, table.index.tolist())
    lengths = np.minimum(table["logworth"].to_numpy(float), _LARGEST_LOGWORTH)
    cut = -np.log10(alpha)
    rows = np.arange(len(table))
    ax.barh(rows, lengths, 0.62, color=[style.BLUE if length > cut else "#B9CFDE" for length in lengths])
    ax.axvline(cut, color=style.VERMILION, linewidth=1, linestyle="--")
    ax.set(xlim=(0, 1.05 * max(np.nanmax([*lengths, 0]), cut + 1)), xlabel="LogWorth, −log₁₀ p")
    ends = f" Bars end at {_LARGEST_LOGWORTH}." if (lengths == _LARGEST_LOGWORTH).any() else ""
    return style.finish(ax, caveats, remarks=[f"The dashed line is at p = {alpha:g}.{ends}"])
