"""The variability chart: readings by nested groups, with a tier of labels for each factor."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, unknown
from linfit.report.plots import style, text

_WIDEST = 15.0  # inches


def factor_names(factors: object, known: Collection[str]) -> list[str]:
    """One name or a list of them, as a list of known names."""
    names = list(factors) if isinstance(factors, Iterable) and not isinstance(factors, str) else [factors]
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise unknown("factor", name, known)
    if not names or len(set(names)) < len(names):
        raise LinfitError("A variability chart needs one or more factors. Name each once, the outermost first.")
    return list(map(str, names))


def _runs(cells: Codes) -> tuple[Codes, Codes]:
    """Where each run of equal rows starts and stops."""
    starts = np.flatnonzero(np.append(True, (cells[1:] != cells[:-1]).any(axis=1)))
    return starts, np.append(starts[1:], len(cells))


def _draw_tiers(ax: Axes, cells: Codes, factors: Mapping[str, Sequence[object]]) -> None:
    """The innermost factor's labels stand nearest to the axis. Labels that have no room are thinned out."""
    per_cell = text.area(ax)[0] / len(cells)
    below = 0.05
    for depth, (name, levels) in reversed(list(enumerate(factors.items(), 1))):
        starts, stops = _runs(cells[:, :depth])
        middles = (starts + stops - 1) / 2
        room = per_cell * min(np.diff(middles).min(initial=len(cells)), 2 * middles[0] + 1)
        own = [levels[code] for code in cells[starts, depth - 1]]
        level = text.fitted_below(own, room)
        names, size, step = (*level, 1) if level else text.fitted_beside(own, room)
        shift = ScaledTranslation(0, -below, ax.figure.dpi_scale_trans)
        look = {"transform": ax.get_xaxis_transform() + shift, "size": text.points(size)}
        for words, middle in zip(names[::step], middles[::step], strict=True):
            ax.text(middle, 0, words, look, ha="center", va="top", rotation=0 if level else 90)
        title = text.wrap(text.label(name) + (f" (1 in {step} is named)" if step > 1 else ""), 1.8)
        ax.text(1.01, 0, title, transform=ax.transAxes + shift, va="top", color=style.GREY)
        depths = [text.height(words, size) if level else text.width(words, size) for words in names]
        below += 0.06 + max(*depths, text.height(title))
        if depth < len(factors) and len(starts) <= 100:
            shade = {"color": style.GREY, "linewidth": 0.9 / depth, "alpha": 0.7 / depth}
            ax.vlines(starts[1:] - 0.5, 0, 1, transform=ax.get_xaxis_transform()).set(**shade)


def draw_variability(
    y: Array, weights: Array, factors: Mapping[str, tuple[Codes, Sequence[object]]], response: str, ax: Axes | None
) -> Axes:
    """`factors` holds the codes and the levels of each factor, outermost first."""
    orders = {name: text.natural_order(levels) for name, (_, levels) in factors.items()}
    ranks = np.column_stack([np.argsort(orders[name])[codes] for name, (codes, _) in factors.items()])
    tiers = {name: [levels[code] for code in orders[name]] for name, (_, levels) in factors.items()}
    cells, ids = np.unique(ranks, axis=0, return_inverse=True)
    ids = ids.ravel()
    count = len(cells)
    per_cell = max(0.14, text.row_height(list(tiers.values())[-1]))
    ax = style.axes_for(ax, (float(np.clip(per_cell * count, 5.4, _WIDEST)), 3.5))
    totals = np.bincount(ids, weights)
    sums = np.bincount(ids, weights * y)
    lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(lowest, ids, y)
    np.maximum.at(highest, ids, y)
    ax.vlines(np.arange(count), lowest, highest, color=style.BLUE, linewidth=0.7, alpha=0.6)
    style.points(ax, ids, y)
    breaks = _runs(cells[:, :-1])[0][1:]  # the line joins the cells of one parent
    path = (np.insert(values, breaks, np.nan) for values in (np.arange(count, dtype=float), sums / totals))
    line = ax.plot(*path, color="black", linewidth=0.7, marker="_", markersize=min(9, 400 / count), gid="cell means")[0]
    entries: list[tuple[Artist, str]] = [(line, "Cell mean")]
    for depth, name in enumerate(list(factors)[:-1], 1):
        starts, stops = _runs(cells[:, :depth])
        means = np.add.reduceat(sums, starts) / np.add.reduceat(totals, starts)
        colour = style.colours(len(factors))[depth]
        ax.hlines(means, starts - 0.4, stops - 0.6, color=colour, linewidth=1.6, gid="group means")
        entries.append((Line2D([], [], color=colour), f"Mean of {name}"))
    entries.append((ax.axhline(sums.sum() / totals.sum(), color=style.GREY, linewidth=0.8, ls="--"), "Overall mean"))
    ax.set(xlim=(-0.5, count - 0.5), xticks=[], ylabel=text.label(response))
    _draw_tiers(ax, cells, tiers)
    style.legend(ax, entries)
    return style.finish(ax)
