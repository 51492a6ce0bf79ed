"""Pictures that check a model's assumptions: the residual panel, and the Box-Cox profile."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError
from linfit.report.plots import style, text
from linfit.report.plots.data import Panel

_NAMED = 3


def _against(ax: Axes, x: Array | Codes, name: str, panel: Panel) -> None:
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    for level in (-2, 2) if panel.kind == "studentized" else ():
        ax.axhline(level, color=style.GREY, linewidth=0.6, linestyle=":")
    style.points(ax, x, panel.residuals)
    ax.set(xlabel=name, ylabel=panel.name)


def _moments(panel: Panel) -> tuple[float, float]:
    mean = float(np.average(panel.residuals, weights=panel.freq))
    return mean, float(np.average((panel.residuals - mean) ** 2, weights=panel.freq)) ** 0.5


def _quantiles(ax: Axes, panel: Panel) -> None:
    order = np.argsort(panel.residuals, kind="stable")
    mean, spread = _moments(panel)
    ranks = np.cumsum(panel.freq[order]) - (panel.freq[order] - 1) / 2
    scores = special.ndtri((ranks - 0.375) / (panel.freq.sum() + 0.25))  # Blom's, as in SAS
    ax.plot(scores[[0, -1]], mean + spread * scores[[0, -1]], color=style.GREY, linewidth=0.8)
    style.points(ax, scores, panel.residuals[order])
    ax.set(xlabel="Normal quantile", ylabel=panel.name)


def _histogram(ax: Axes, panel: Panel) -> None:
    n = panel.freq.sum()
    mean, spread = _moments(panel)
    bins = int(np.clip(2 * n ** (1 / 3), 5, 60))
    reach = max(np.abs(panel.residuals - mean).max() * 1.001, 1e-9 * abs(mean)) or 1.0
    edges = np.linspace(mean - reach, mean + reach, bins + 1)
    ax.hist(panel.residuals, edges.tolist(), weights=panel.freq, color=style.SKY, edgecolor="white", linewidth=0.5)
    if spread > 0:
        z = np.linspace(-3.5, 3.5, 101)
        counts = n * (edges[1] - edges[0]) * np.exp(-(z**2) / 2) / (spread * np.sqrt(2 * np.pi))
        ax.plot(mean + spread * z, counts, color=style.GREY, linewidth=1)
    ax.set(xlabel=panel.name, ylabel="Count")
    ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))


def _by_row(ax: Axes, panel: Panel) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    if panel.cooks is None or not np.isfinite(panel.cooks).all():
        _against(ax, panel.positions, "Position in the data", panel)
        return
    if len(panel.cooks) <= 300:
        ax.vlines(panel.positions, 0, panel.cooks, color=style.BLUE, linewidth=0.7)
    style.points(ax, panel.positions, panel.cooks)
    ax.set(xlabel="Position in the data", ylabel="Cook's distance", ylim=(0, 1.15 * panel.cooks.max() or 1))
    largest = np.argsort(-panel.cooks, kind="stable")[:_NAMED]
    text.name_points(ax, panel.positions[largest], panel.cooks[largest], panel.index[panel.positions[largest]])


def draw_panel(panel: Panel, title: str, caveats: Sequence[str], ax: Axes | Sequence[Axes] | None) -> Axes | Figure:
    """Four plots on a new figure or on four axes, returning the figure; or the first alone on one axes."""
    if isinstance(ax, Axes):
        _against(ax, panel.fitted, "Fitted value", panel)
        return style.finish(ax, caveats)
    axes = style.panels(4, (3.2, 2.3), 2) if ax is None else list(np.ravel(np.array(ax, object)))
    if len(axes) != 4 or not all(isinstance(one, Axes) for one in axes):
        raise LinfitError("ax= takes one matplotlib axes or four. Make them with pyplot.subplots(2, 2).")
    _against(axes[0], panel.fitted, "Fitted value", panel)
    _quantiles(axes[1], panel)
    _histogram(axes[2], panel)
    _by_row(axes[3], panel)
    return style.figure_of(style.finish(axes, caveats, title=title))


def draw_profile(
    powers: Array, heights: Array, drop: float, found: pd.Series, caveats: Sequence[str], ax: Axes | None
) -> Axes:
    ax = style.axes_for(ax)
    ax.plot(powers, heights, color=style.BLUE)
    ax.axhline(-drop, color=style.GREY, linewidth=0.8, linestyle="--")
    low, high = np.where(np.isnan(found[["lower", "upper"]]), powers[[0, -1]], found[["lower", "upper"]])
    ax.axvspan(low, high, color=style.BLUE, alpha=0.15, linewidth=0)
    ax.axvline(found["estimate"], color=style.BLUE, linewidth=0.8)
    bottom = max(heights.min(), -12 * drop) - 0.3 * drop
    ax.set(xlabel="Power λ (0 is the logarithm)", ylabel="Log likelihood, less its maximum", ylim=(bottom, 0.6 * drop))
    limits = " to ".join("beyond the search" if np.isnan(end) else f"{end:.3g}" for end in found[["lower", "upper"]])
    ax.set_title(f"λ = {found['estimate']:.3g}, limits {limits}")
    return style.finish(ax, caveats)
