"""The positions in time of a residual covariance term."""

import re

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Level
from linfit._base.errors import listed, warn
from linfit.design.columns import Columns
from linfit.design.variables import check_finite, drop_unused
from linfit.formula.terms import ResidualSpec

LAGGED = ("ar1", "ar1h", "toep", "toeph")


def read_times(
    spec: ResidualSpec, columns: Columns, positions: Codes, fill_gaps: bool
) -> tuple[Array, tuple[Level, ...], list[str]]:
    """Each used row's coordinates or level number, the levels, and notes on their order."""
    if spec.structure == "sp_exp":
        coordinates = np.column_stack([columns.numbers(time.value)[positions] for time in spec.times])
        for axis, time in enumerate(spec.times):
            check_finite(coordinates[:, [axis]], time, columns, positions)
        return coordinates, (), []
    name = spec.times[0].value
    codes, levels = columns.levels(name)
    notes: list[str] = []
    if spec.structure in (*LAGGED, "ad", "adh"):
        order = _time_order(name, levels, columns, notes)
        codes = np.append(np.argsort(order), -1)[codes]
        levels = [levels[i] for i in order]
    if spec.structure not in LAGGED:
        codes, used = drop_unused(codes, levels, positions)
        return codes[positions], used, notes
    # A visit that nobody attended still lies between its neighbours.
    first, last = int(codes[positions].min()), int(codes[positions].max())
    codes = codes[positions] - first
    levels = levels[first : last + 1]
    numbers = _numbers_in(levels)
    steps = np.zeros(1) if numbers is None or len(levels) < 2 else np.diff(numbers)
    if np.allclose(steps, steps[0]):
        return codes, tuple(levels), notes
    if (
        fill_gaps
        and all(type(level) is int for level in levels)
        and steps.min() == 1
        and 3 * (steps - 1).sum() <= len(levels)
    ):
        visits = np.array(levels)
        notes.append(f"{name} skips visit numbers, and the lags keep the gaps. SAS closes them, as like='sas' does.")
        return (visits - visits[0])[codes], tuple(range(visits[0], visits[-1] + 1)), notes
    notes.append(
        f"The levels of {name} are unequally spaced, but lags count levels, as in SAS. To keep the place of a "
        "visit that has no row, list it in a Categorical; for real distances use sp_exp."
    )
    return codes, tuple(levels), notes


def _time_order(name: str, levels: list[Level], columns: Columns, notes: list[str]) -> Codes:
    """An ordered Categorical's order, else that of the numbers in the levels. Any other is a guess, and says so."""
    dtype = columns.series(name).dtype
    numbers = _numbers_in(levels)
    order = np.arange(len(levels))
    if (isinstance(dtype, pd.CategoricalDtype) and dtype.ordered) or dtype.kind in "mM":
        return order
    if numbers is None:
        if len(levels) > 2:
            notes.append(f"Time runs in this order of {name}: {listed(levels, 12)}.")
            warn(f"{notes[-1]} If that is not the order of the visits, make {name} an ordered Categorical.")
        return order
    if (np.diff(numbers) < 0).any():
        notes.append(f"Time runs by the numbers in the levels of {name}. An ordered Categorical sets another order.")
    return np.argsort(numbers, kind="stable")


def _numbers_in(levels: list[Level]) -> Array | None:
    """The numbers of levels such as 2, 10 or VIS2, VIS10."""
    parts = [re.fullmatch(r"(\D*?)((?<!\w)-?\d+\.?\d*|\d+\.?\d*)(\D*)", str(level)) for level in levels]
    if not all(parts) or len({(part[1], part[3]) for part in parts if part}) != 1:
        return None
    return np.array([float(part[2]) for part in parts if part])
