"""LS-means with their limits and letters, and the interaction plot with its panels."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from linfit._base.arrays import Array, Codes, Mask
from linfit._base.errors import LinfitError, check_flag
from linfit.report.plots import style, text
from linfit.report.plots.letters import draw_bars, write_letters
from linfit.report.plots.limits import drawn_limits, plain_log_ticks, view_around
from linfit.report.plots.matrices import draw_heat_map

_MANY = 24  # levels beyond which the means are ranked, and their letters are bars
_MOST_LINES = 12
_MOST_PANELS = 36
_TALLEST = 26.0
_WIDEST = 8.5
_DECADES = 30  # the ratio of the largest mean to the smallest that calls for a logarithmic axis


@dataclass(frozen=True, eq=False)
class _Grouping:
    """Some factors taken together: the number of each mean's combination, and the label of each combination."""

    numbers: Codes
    labels: list[object]
    name: str

    @classmethod
    def of(cls, index: pd.Index, ranks: Codes, depths: Sequence[int]) -> _Grouping:
        if not depths:
            return cls(np.zeros(len(index), np.intp), [""], "")
        _, first, numbers = np.unique(ranks[:, depths], axis=0, return_index=True, return_inverse=True)
        columns = [index.get_level_values(depth)[first].tolist() for depth in depths]
        name = ":".join(str(index.names[depth]) for depth in depths if index.names[depth])
        return cls(numbers.ravel(), columns[0] if len(depths) == 1 else list(zip(*columns, strict=True)), name)

    def __len__(self) -> int:
        return len(self.labels)

    def ranked(self, estimates: Array) -> _Grouping:
        """Renumbered from the largest average down."""
        averages = pd.Series(estimates).groupby(self.numbers).mean().to_numpy()
        order = np.argsort(-averages, kind="stable")
        return _Grouping(np.argsort(order)[self.numbers], [self.labels[number] for number in order], self.name)


def _ranks(index: pd.Index, cells: Codes) -> Codes:
    """The place of each mean's levels in the order of drawing. The columns beyond `cells` are values of covariates."""
    columns = []
    for depth in range(index.nlevels):
        values = index.get_level_values(depth)
        codes = cells[:, depth] if depth < cells.shape[1] else pd.factorize(values)[0]
        _, first, numbers = np.unique(codes, return_index=True, return_inverse=True)
        columns.append(np.argsort(text.natural_order(values[first].tolist()))[numbers])
    return np.column_stack(columns)


def _roles(index: pd.Index, ranks: Codes, nested: bool, within: Sequence[str], one_panel: bool) -> list[list[int]]:
    """The factors that run along the axis, those that make the lines, and those that make the panels."""
    sliced = [depth for depth, name in enumerate(index.names) if name in within]
    rest = [depth for depth in range(index.nlevels) if depth not in sliced]
    if nested:
        return [[*sliced, *rest], [], []]
    counts = ranks.max(axis=0) + 1
    largest = max(rest, key=lambda depth: counts[depth])
    if counts[largest] > _MOST_LINES:  # too many for a legend
        rest.sort(key=lambda depth: depth != largest)
    apart = sliced or rest[2:]
    if one_panel or np.prod(counts[apart]) > _MOST_PANELS:
        if sliced and not one_panel and counts[largest] <= _MOST_LINES:
            return [sliced, rest, []]
        return [rest[:1], rest[1:] + sliced, []]
    return [rest[:1], [depth for depth in rest[1:] if depth not in apart], apart]


def _wants_log(estimates: Array, log: bool | None, back_transformed: bool) -> bool:
    known = estimates[np.isfinite(estimates)]
    positive = len(known) > 0 and known.min() > 0
    if log is None:
        return bool(back_transformed and positive and known.max() > _DECADES * known.min())
    if check_flag("log", log) and not positive:
        raise LinfitError("A logarithmic axis needs positive means. Leave out log=, or use scale='response'.")
    return log


def _shape(levels: _Grouping, lines: int, panels: int, ranked: bool, ax: Axes | None) -> tuple[bool, float, float]:
    """Whether the plot lies on its side, and the width and height of each panel."""
    count = len(levels)
    spread = min(lines, 4) ** 0.5
    widest = _WIDEST if panels == 1 else 4.0
    narrowest = float(np.clip(0.3 * count * spread + 1.5, 4.4 if panels == 1 else 2.6, widest))
    height = 3.5 if panels == 1 else 2.6
    if count > _MANY and not ranked:
        return False, widest, height
    unwrapped = count * (max(map(text.width, text.labels(levels.labels))) + 0.12)
    if ax is None and unwrapped <= 0.8 * widest:
        return False, max(narrowest, unwrapped), height
    for width in np.linspace(narrowest, widest, 4) if ax is None else text.area(ax)[:1]:
        if count <= _MANY and text.fitted_below(levels.labels, width / count):
            return False, width, height
    row = max(text.row_height(levels.labels), 0.16 * spread**2 if count <= _MANY else 0.1 * spread)
    return True, 4.6 if panels == 1 else 2.6, float(np.clip(count * row, 2.2, _TALLEST))


def draw_means(
    table: pd.DataFrame,
    ax: Axes | None,
    *,
    title: str,
    quantity: str,
    alpha: float,
    cells: Codes,
    nested: bool = False,
    caveats: Iterable[str] = (),
    letters: Sequence[str] | None = None,
    test: str = "",
    within: Sequence[str] = (),
    back_transformed: bool = False,
    sort: bool | None = None,
    log: bool | None = None,
) -> Axes:
    """`cells` holds the codes of each mean's levels. Means of a `nested` effect stand side by side, without lines.

    `letters` come from the `test`, and compare means `within` each level of those factors.
    """
    ax = None if ax is None else style.axes_for(ax)
    estimates = table["estimate"].to_numpy(float)
    ranks = _ranks(table.index, cells)
    roles = _roles(table.index, ranks, nested, within, ax is not None)
    levels, lines, panels = (_Grouping.of(table.index, ranks, depths) for depths in roles)
    if sort is None:
        in_sequence = letters is None and not any(isinstance(level, str | tuple) for level in levels.labels)
        sort = len(levels) > _MANY and not in_sequence
    if check_flag("sort", sort):
        levels = levels.ranked(estimates)
    log = _wants_log(estimates, log, back_transformed)
    if len(lines) > style.MOST_IN_LEGEND and len(panels) == 1 and letters is None:
        grid = np.full((len(levels), len(lines)), np.nan)
        grid[levels.numbers, lines.numbers] = estimates
        ax = draw_heat_map(grid, levels.labels, lines.labels, ax, names=(levels.name, lines.name), scale=quantity)
        ax.set_title(text.label(title))
        return style.finish(ax, caveats)

    sideways, *size = _shape(levels, len(lines), len(panels), sort or len(levels) <= _MANY, ax)
    columns = int(np.clip(10.5 // size[0], 2, 4))
    axes = [ax] if ax else style.panels(len(panels), (size[0], size[1]), columns, sharex=sideways, sharey=True)
    lower, upper, limits = drawn_limits(table, alpha)
    view = view_around(np.concatenate([estimates, lower, upper]), log)
    lower, upper = np.clip(lower, *view), np.clip(upper, *view)
    dodge = 0.8 / len(lines) if letters is not None else min(0.2 if sideways else 0.1, 0.6 / len(lines))
    places = levels.numbers + (lines.numbers - (len(lines) - 1) / 2) * dodge
    bars = letters is not None and sideways and sort and len(levels) > _MANY and len(lines) == len(panels) == 1
    joined = len(lines) > 1 and not (sort and len(levels) > _MANY)
    needed = 0.0
    for number, panel in enumerate(axes):
        own = panels.numbers == number
        _draw_panel(panel, np.array([places, estimates, lower, upper]), own, levels, lines, sideways, joined)
        _frame(panel, levels, text.label(quantity), view, sideways, log)
        if len(axes) > 1:
            panel.set_title(text.label(f"{panels.name} = ") + text.label(panels.labels[number]))
        if letters is not None and bars:
            draw_bars(panel, levels.numbers, letters)
        elif letters is not None and own.any():
            marks = [letters[row] for row in np.flatnonzero(own).tolist()]
            needed = max(needed, write_letters(panel, places[own], np.fmax(upper, estimates)[own], marks, sideways))
    for panel in axes:
        _make_room(panel, view, needed, sideways, log)
    if nested and table.index.nlevels > 1 and not sort:
        for place in np.flatnonzero(np.diff(np.sort(ranks[:, roles[0][0]]))):
            (axes[0].axhline if sideways else axes[0].axvline)(place + 0.5, color=style.GREY, linewidth=0.5)
    if len(lines) > 1:
        keys = [style.key(colour, n, "-" if joined else "none") for n, colour in enumerate(style.colours(len(lines)))]
        top_right = [panel for panel in axes if panel.get_position().y1 == axes[0].get_position().y1][-1]
        style.legend(top_right, zip(keys, lines.labels, strict=True), lines.name)
    remarks = []
    if test:
        scope = f" within each {':'.join(within)}" if within else ""
        remarks.append(f"Means{scope} that share no {'bar' if bars else 'letter'} differ: {test}.")
    heading = f"{title}, with {limits}"
    if len(axes) == 1:
        axes[0].set_title(text.label(heading), pad=14 if bars else None)
    return style.finish(axes, caveats, title=heading if len(axes) > 1 else "", remarks=remarks)


def _draw_panel(
    ax: Axes, values: Array, own: Mask, levels: _Grouping, lines: _Grouping, sideways: bool, joined: bool
) -> None:
    """`values` has the places, estimates, lower and upper limits of all means, of which this panel shows its `own`."""
    places, estimates, lower, upper = values
    crowded = len(levels) > _MANY or len(lines) > 7
    for line, colour in enumerate(style.colours(len(lines))):
        rows = own & (lines.numbers == line)
        (ax.hlines if sideways else ax.vlines)(
            places[rows], lower[rows], upper[rows], colors=[colour], linewidth=0.8 if crowded else 1.3
        )
        # A level without a mean leaves a gap in the line.
        path = np.full((2, len(levels)), np.nan)
        path[:, levels.numbers[rows]] = places[rows], estimates[rows]
        ax.plot(
            *(path[::-1] if sideways else path),
            color=colour,
            marker=style.marker(line),
            markersize=3.5 if crowded else 5.5,
            linestyle="-" if joined else "none",
            linewidth=0.8 if crowded else 1.2,
            label=text.label(lines.labels[line]),
        )
    for place in np.setdiff1d(levels.numbers[own], levels.numbers[own & ~np.isnan(estimates)]):
        room = text.area(ax)[int(sideways)] / len(levels)
        ax.text(
            0.02 if sideways else place,
            place if sideways else 0.03,
            "not estimable" if room >= text.height("", text.TINY) else "",
            transform=ax.get_yaxis_transform() if sideways else ax.get_xaxis_transform(),
            ha="left" if sideways else "center",
            va="center" if sideways else "bottom",
            rotation=0 if sideways else 90,
            size=text.points(text.TINY),
            color=style.GREY,
        )


def _frame(ax: Axes, levels: _Grouping, quantity: str, view: tuple[float, float], sideways: bool, log: bool) -> None:
    scale = "log" if log else "linear"
    ends = (-0.5, len(levels) - 0.5)
    spec = ax.get_subplotspec()
    inner = ax.get_shared_y_axes().joined(ax, ax.figure.axes[0]) and spec is not None and not spec.is_first_col()
    if sideways:
        ax.set(xscale=scale, xlim=view, xlabel=quantity, ylim=ends[::-1])
        text.level_ticks(ax.yaxis, levels.labels, levels.name)
        ax.tick_params(labelbottom=True, labeltop=len(levels) > 50)
        ax.grid(color=style.PALE, linewidth=0.5, axis="both" if len(levels) > _MANY else "x")
    else:
        ax.set(yscale=scale, ylim=view, ylabel=quantity, xlim=ends)
        text.level_ticks(ax.xaxis, levels.labels, levels.name)
        ax.grid(color=style.PALE, linewidth=0.5, axis="y")
    ax.set_axisbelow(True)
    if inner:
        ax.set_ylabel("")


def _make_room(ax: Axes, view: tuple[float, float], inches: float, sideways: bool, log: bool) -> None:
    """Lengthen the axis of the means by `inches`, for their letters."""
    low, high = np.log(view) if log else view
    high = low + (high - low) / (1 - min(inches / text.area(ax)[int(not sideways)], 0.7))
    (ax.set_xlim if sideways else ax.set_ylim)(view[0], np.exp(high) if log else high)
    if log:
        plain_log_ticks(ax.xaxis if sideways else ax.yaxis)
