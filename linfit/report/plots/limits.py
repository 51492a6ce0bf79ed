"""What the plots of estimates share: which limits are drawn, and axes of levels and of ratios."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axis import Axis

from linfit._base.arrays import Array
from linfit.report.plots import style

_LONGEST_LABEL = 40


def drawn_limits(table: pd.DataFrame, alpha: float) -> tuple[Array, Array, str]:
    """The adjusted limits if the table has them, and otherwise the plain ones, with their name."""
    adjusted = "lower_adj" in table and table["lower_adj"].notna().any()
    suffix, kind = ("_adj", "simultaneous ") if adjusted else ("", "unadjusted " * ("p_adj" in table))
    lower, upper = (table[f"{end}{suffix}"].to_numpy(float) for end in ("lower", "upper"))
    return lower, upper, f"{kind}{100 * (1 - alpha):.6g}% limits"


def p_values(table: pd.DataFrame) -> Array:
    return table["p_adj" if "p_adj" in table else "p"].to_numpy(float)


def short_labels(index: pd.Index) -> list[str]:
    """Labels that leave room for the plot. A long one loses its middle, since levels often differ only at the end."""
    half = _LONGEST_LABEL // 2
    texts = (", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in index)
    return style.labels(text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}" for text in texts)


def plain_log_ticks(axis: Axis) -> None:
    """Numbers such as 0.5, 1 and 2 on a logarithmic axis, in place of powers of ten."""
    low, high = sorted(axis.get_view_interval())
    if high / low < 5:
        axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 1000 else (1,)))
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
