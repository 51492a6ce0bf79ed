"""The sources of variation in a gauge study."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from linfit.report.plots import style, text

_MEASURES = {"percent_contribution": "variance", "percent_study": "study variation", "percent_tolerance": "tolerance"}


def draw_gauge(table: pd.DataFrame, title: str, caveats: Sequence[str], ax: Axes | None) -> Axes:
    ax = style.axes_for(ax, (4.8, 3.0))
    shown = table.drop(index="total")[list(_MEASURES)].dropna(axis=1, how="all")
    height = 0.8 / max(shown.shape[1], 1)
    entries = []
    for number, (name, colour) in enumerate(zip(shown, style.colours(shown.shape[1]), strict=True)):
        bars = ax.barh(np.arange(len(shown)) - 0.4 + (number + 0.5) * height, shown[name], height, color=colour)
        ax.bar_label(bars, fmt="%.1f", padding=2, fontsize="small")
        entries.append((bars[0], _MEASURES[name]))
    ax.set_yticks(range(len(shown)), list(shown.index))
    ax.margins(x=0.12)
    ax.set(ylim=(len(shown) - 0.5, -0.5), xlabel="Percent", title=text.label(title))
    style.legend(ax, entries, "Percent of the")
    return style.finish(ax, caveats)
