"""What the plots of estimates share: which limits are drawn, and axes of ratios."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axis import Axis

from linfit._base.arrays import Array


def drawn_limits(table: pd.DataFrame, alpha: float) -> tuple[Array, Array, str]:
    """The adjusted limits if the table has them, and otherwise the plain ones, with their name."""
    if "lower_adj" in table and table["lower_adj"].notna().any():
        suffix = "_adj"
        kind = "simultaneous "
    else:
        suffix = ""
        kind = "unadjusted " if "p_adj" in table else ""
    lower, upper = (table[f"{end}{suffix}"].to_numpy(float) for end in ("lower", "upper"))
    return lower, upper, f"{kind}{100 * (1 - alpha):.6g}% limits"


def p_values(table: pd.DataFrame) -> tuple[Array, str]:
    """The adjusted p values if the table has them, and otherwise the plain ones, with their name. NaN without tests."""
    column, name = ("p_adj", "adjusted p") if "p_adj" in table else ("p", "p")
    return table.reindex(columns=[column]).to_numpy(float)[:, 0], name


def plain_log_ticks(axis: Axis) -> None:
    """Numbers such as 0.5, 1 and 2 on a logarithmic axis, in place of powers of ten."""
    low, high = sorted(axis.get_view_interval())
    if high / low < 5:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 500 else (1,), numticks=7))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def view_around(values: Array, log: bool = False, margin: float = 0.06) -> tuple[float, float]:
    """The ends of an axis that shows every value that it can."""
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = np.log(values) if log else values
    scaled = scaled[np.isfinite(scaled) & (np.abs(scaled) < (200 if log else 1e150))]
    low, high = (scaled.min(), scaled.max()) if len(scaled) else (0.0, 0.0)
    room = margin * (high - low) or 0.1 * abs(high) or 1.0
    return (np.exp(low - room), np.exp(high + room)) if log else (low - room, high + room)
