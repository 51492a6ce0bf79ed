"""The half-normal plot of a screening design's effects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from linfit._base.arrays import Array
from linfit.report.plots import style, text

_ALWAYS_NAMED = 3


def draw_half_normal(
    estimates: Array, labels: Sequence[str], se: float, margin: float, caveats: Sequence[str], ax: Axes | None
) -> Axes:
    """Inactive effects lie along the line of slope `se`. Those above the `margin` of error are coloured by sign."""
    ax = style.axes_for(ax, (4.6, 3.8))
    order = np.argsort(np.abs(estimates), kind="stable")
    signed = estimates[order]
    sizes = np.abs(signed)
    quantiles = special.ndtri(0.5 + (np.arange(len(sizes)) + 0.5) / (2 * len(sizes)))
    active = (sizes > margin) & (margin > 0)
    entries = []
    for chosen, colour, marker, name in (
        (active & (signed > 0), style.BLUE, "^", "raises the response"),
        (active & (signed < 0), style.VERMILION, "v", "lowers it"),
        (~active, style.GREY, "o", "not significant"),
    ):
        if chosen.any():
            entries.append((ax.plot(quantiles[chosen], sizes[chosen], marker, color=colour, zorder=3)[0], name))
    right = 1.15 * quantiles[-1]
    entries.append((ax.plot([0, right], [0, se * right], color="black", lw=1)[0], "inactive effects"))
    entries.append((ax.axhline(margin, color=style.GREY, lw=0.8, ls="--"), "margin of error"))
    ax.set(xlim=(0, right), ylim=(0, 1.1 * max(sizes[-1], margin) or 1), title="Half-normal plot")
    ax.set(xlabel="Half-normal quantile", ylabel="Size of the estimate")
    named = np.arange(len(sizes))[::-1][: max(int(active.sum()), _ALWAYS_NAMED)]
    text.name_points(ax, quantiles[named], sizes[named], [labels[number] for number in order[named]])
    style.legend(ax, entries, "")
    return style.finish(ax, caveats)
