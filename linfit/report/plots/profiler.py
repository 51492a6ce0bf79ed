"""The static picture of the prediction profiler."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from linfit._base.errors import LinfitError
from linfit.report.cells import format_number
from linfit.report.plots import style, text
from linfit.report.plots.data import Trace
from linfit.report.plots.limits import view_around


def _draw_trace(ax: Axes, trace: Trace, view: tuple[float, float]) -> None:
    table = trace.table
    x = np.arange(len(table)) if trace.is_factor else table.index.to_numpy(float)
    lower, upper = np.clip(table[["lower", "upper"]].to_numpy().T, *view)
    if trace.is_factor:
        few = len(table) <= 24
        ax.vlines(x, lower, upper, color=style.BLUE, linewidth=1.3 if few else 0.5)
        ax.plot(x, table["estimate"], "o-" if few else "o", color=style.BLUE, lw=0.8, ms=4.5 if few else 2, gid="trace")
        ax.set_xlim(-0.5, len(table) - 0.5)
        text.level_ticks(ax.xaxis, table.index.tolist())
    else:
        ax.fill_between(x, lower, upper, color=style.BLUE, alpha=0.18, linewidth=0)
        ax.plot(x, table["estimate"], color=style.BLUE, linewidth=1.8, gid="trace")
        ax.margins(x=0.03)
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    crosshair = {"color": style.VERMILION, "linewidth": 0.9, "linestyle": "--"}
    ax.axvline(x[trace.current]).set(**crosshair)
    ax.axhline(table["estimate"].iloc[trace.current]).set(**crosshair)
    held = table.index[trace.current]
    ax.set(ylim=view, title=text.label(f"{trace.name} = {format_number(held) if trace.is_factor else f'{held:.5g}'}"))


def draw_traces(
    traces: Sequence[Trace],
    quantity: str,
    level: float,
    caveats: Iterable[str],
    remarks: Iterable[str],
    ax: Axes | Sequence[Axes] | None,
) -> Axes:
    if ax is None:
        levels = [trace.table.index.tolist() for trace in traces if trace.is_factor]
        widths = (width for width in (2.2, 2.8, 3.4) if all(text.fitted_below(own, width / len(own)) for own in levels))
        width = next(widths, 2.8)
        axes = style.panels(len(traces), (width, 2.4), 4 if width < 2.5 else 3, sharey=True)
    else:
        axes = list(np.ravel(np.array(ax, object)))
    if len(axes) != len(traces) or not all(isinstance(one, Axes) for one in axes):
        raise LinfitError(f"ax= takes {len(traces)} matplotlib axes, one for each variable. Or leave it out.")
    view = view_around(np.concatenate([trace.table[["estimate", "lower", "upper"]].to_numpy() for trace in traces]))
    for one, trace in zip(axes, traces, strict=True):
        _draw_trace(one, trace, view)
        if one.get_position().x0 == axes[0].get_position().x0:
            one.set_ylabel(text.label(quantity))
    estimate, lower, upper = traces[0].table[["estimate", "lower", "upper"]].iloc[traces[0].current]
    found = f"{estimate:.5g}, {100 * level:.6g}% CI ({lower:.5g}, {upper:.5g})"
    return style.finish(
        axes, caveats, title=f"Prediction: {'not estimable' if np.isnan(estimate) else found}", remarks=remarks
    )
