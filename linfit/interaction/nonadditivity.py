"""Tests of interaction in a table with one reading per cell."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.arrays import Array
from linfit.interaction.cells import Cells
from linfit.interaction.comparisons import Comparisons, RootBound, ratio_p


def nonadditivity_table(cells: Cells, axis: int) -> tuple[pd.DataFrame, list[str]]:
    """The three tests, and the notes on them. Mandel's has a slope for each level on `axis`."""
    comparisons = Comparisons(cells, axis, (False, False))
    residuals = comparisons.profiles
    means = cells.means.T if axis else cells.means
    a, b = residuals.shape
    rows, columns = (_direction(cells, means.mean(axis=side) - means.mean()) for side in (1, 0))
    slopes = residuals @ columns
    tests = {
        "tukey": _f_test(cells, residuals, np.outer(rows * (rows @ slopes), columns), 1),
        "mandel": _f_test(cells, residuals, np.outer(slopes, columns), a - 1),
        "johnson-graybill": [np.nan] * 4,
    }
    own = cells.factors[axis].name
    other = cells.factors[1 - axis].name
    notes = [
        f"Tukey's and Mandel's statistics are F ratios. Mandel's has a slope for each {own} on the means of {other}."
    ]
    if min(a, b) > 2 and isinstance(bound := comparisons.bound, RootBound):
        ratio = bound.largest / (bound.largest + bound.rest)
        tests["johnson-graybill"] = [ratio, np.nan, np.nan, ratio_p(bound.distribution, ratio)]
        se = bound.distribution.se(ratio)
        how = f"; its p is simulated, with standard error {se:.1g}" if se > 0 else ""
        notes.append(f"Johnson and Graybill's is the largest root over the trace{how}.")
    table = pd.DataFrame.from_dict(tests, orient="index", columns=["statistic", "df", "den_df", "p"])
    if table["p"].isna().any():
        notes.append(
            "A test is missing if it leaves no error (too few levels, or an exact fit), or its main effect is 0."
        )
    return table, notes


def _direction(cells: Cells, effects: Array) -> Array:
    return effects / cells.beyond_rounding(float(effects @ effects)) ** 0.5


def _f_test(cells: Cells, residuals: Array, explained: Array, df: int) -> list[float]:
    den_df = cells.interaction_df - df
    error = cells.beyond_rounding(float(((residuals - explained) ** 2).sum())) / den_df if den_df else np.nan
    ratio = float((explained**2).sum()) / df / error
    return [ratio, df, den_df, float(special.fdtrc(df, den_df, ratio))]
