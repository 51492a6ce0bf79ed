"""Box and Cox's (1964) choice of a power of the response."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from linfit._base import memory
from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_alpha
from linfit.contract.solution import Fit
from linfit.design.design import Design
from linfit.diagnostics.requirements import least_squares_sums
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POWERS = np.linspace(-5, 5, 41)


class _Profile:
    """The log likelihood of a power, less a constant. Dividing by the geometric mean makes the Jacobian 1."""

    def __init__(self, design: Design) -> None:
        memory.require(16.0 * len(design.rows) * design.span.rank, "Run boxcox() on a sample of the rows.")
        logs = np.log(design.response)
        self.n = design.layout.n
        self.logs = logs - np.average(logs, weights=design.freq)
        self.roots = np.sqrt(design.total_weights)
        self.basis = design.matrix() * self.roots[:, None]

    def __call__(self, power: float) -> float:
        with np.errstate(all="ignore"):
            values = self.roots * self.logs * special.exprel(power * self.logs)
            residuals = values - self.basis @ (values @ self.basis)
            # The floor is rounding error: it keeps the peak finite where some power fits exactly.
            rss = max(residuals @ residuals, 1e-30 * (values @ values))
        return float(-self.n / 2 * np.log(rss if np.isfinite(rss) else np.finfo(float).max))


def boxcox(fit: Fit, design: Design, alpha: float) -> Result:
    from scipy import optimize

    sums = least_squares_sums(fit, "boxcox()")
    drop = float(special.chdtri(1, check_alpha(alpha))) / 2
    if fit.layout.offset:
        raise LinfitError("boxcox() suits models without an offset, which no power would leave in its units.")
    if (design.response <= 0).any():
        row = int(np.argmax(design.response <= 0))
        raise LinfitError(
            f"Box-Cox needs a positive response, and {fit.layout.response} is {design.response[row]:.6g} in "
            f"{design.row_name(row)}. Add a constant, as in I(y + 1) ~ ..."
        )
    if not sums.residual:
        raise LinfitError("The model fits exactly, so no power can fit better. Drop a term, or add replicates.")
    profile = _Profile(design)
    heights = np.array([profile(power) for power in _POWERS])
    top = int(np.argmax(heights))
    bracket = _POWERS[max(top - 1, 0)], _POWERS[min(top + 1, len(_POWERS) - 1)]
    found = optimize.minimize_scalar(lambda power: -profile(power), bounds=bracket, options={"xatol": 1e-9})
    best, peak = (float(found.x), -float(found.fun)) if -found.fun > heights[top] else (_POWERS[top], heights[top])
    limits = []
    for side in (-1, 1):
        outside = _POWERS[(side * (_POWERS - best) > 0) & (heights < peak - drop)][::side]
        limits.append(
            optimize.brentq(lambda power: profile(power) - peak + drop, best, outside[0]) if len(outside) else np.nan
        )
    columns = {"estimate": best, "lower": limits[0], "upper": limits[1]}
    for name, power in (("p_log", 0), ("p_identity", 1)):
        columns[name] = special.chdtrc(1, max(0, 2 * (peak - profile(power))))
    notes = [
        *fit.solution.caveats,
        f"The {100 * (1 - alpha):.6g}% limits, and the tests of the powers 0 (log) and 1, are by likelihood ratio.",
    ]
    if best in _POWERS[[0, -1]]:
        notes.append(f"The likelihood still rises at {best:g}, where the search ends, so the best power lies beyond.")
    if np.isnan(limits).any():
        notes.append("A limit that lies beyond the powers searched, −5 to 5, is NaN.")
    low, high = np.where(np.isnan(limits), _POWERS[[0, -1]], limits)
    powers = np.linspace(max(min(low - (high - low), -0.2), -5), min(max(high + (high - low), 1.2), 5), 41)
    powers = np.union1d(powers, [best, *np.linspace(low, high, 12)])
    plotter = partial(_plot, powers, np.array([profile(power) for power in powers]) - peak, drop, fit.solution.caveats)
    return Result("Box-Cox power", pd.DataFrame(columns, index=["lambda"]), notes, plotter=plotter, level=1 - alpha)


def _plot(
    powers: Array, heights: Array, drop: float, caveats: tuple[str, ...], result: Result, ax: Axes | None
) -> Axes:
    from linfit.report.plots.residuals import draw_profile

    return draw_profile(powers, heights, drop, result.table.iloc[0], caveats, ax)
