"""The places in time of a covariance structure: their order, and the gaps between them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Level, Mask
from linfit._base.errors import listed, warn
from linfit._base.notes import Note
from linfit.covariance import STRUCTURES
from linfit.design.levels import Value, values_of

_PERIODS = {r"(\d{4})-(0[1-9]|1[0-2])": (12, 1), r"(\d{4})Q([1-4])": (4, 1), r"(\d\d):(\d\d):(\d\d)": (3600, 60, 1)}


@dataclass(frozen=True, eq=False)
class Numbering:
    """The levels that a model has, and their numbers by those of a column's own levels.

    `lookup` ends in a −1 for the missing rows; None stands for no change. Levels that no usable row has get −1, or
    numbers after the last.
    """

    levels: tuple[Level, ...]
    lookup: Codes | None = None
    notes: tuple[str, ...] = ()

    def apply(self, codes: Codes) -> Codes:
        return codes if self.lookup is None else self.lookup[codes]


def used_first(levels: Sequence[Level], used: Mask, order: Codes | None = None) -> Numbering:
    """The used levels, in `order`. The others keep numbers, since subjects without a response are counted."""
    if order is None and used.all():
        return Numbering(tuple(levels))
    order = np.arange(len(levels)) if order is None else order
    order = order[np.argsort(~used[order], kind="stable")]
    return Numbering(tuple(levels[code] for code in order[: used.sum()].tolist()), np.append(np.argsort(order), -1))


def time_numbering(
    structure: str, name: str, levels: Sequence[Level], used: Mask, as_given: bool, fill_gaps: bool
) -> Numbering:
    """The places of a structure over the levels of column `name`. With `as_given` their order is the user's."""
    kind = STRUCTURES[structure]
    if not kind.ordered:
        return used_first(levels, used)
    order, notes = (np.arange(len(levels)), []) if as_given else _time_order(name, levels)
    if not kind.lagged:
        found = used_first(levels, used, order)
        return Numbering(found.levels, found.lookup, tuple(notes))
    # A visit that nobody attended still lies between its neighbours.
    attended = np.flatnonzero(used[order])
    order = order[attended[0] : attended[-1] + 1]
    places, visits, on_gaps = _places(name, [levels[code] for code in order], fill_gaps)
    lookup = np.full(len(levels) + 1, -1)
    lookup[order] = places
    return Numbering(visits, lookup, (*notes, *on_gaps))


def _time_order(name: str, levels: Sequence[Level]) -> tuple[Codes, list[str]]:
    """The order of the levels' values, or of the numbers in them. Any other is a guess, and says so."""
    numbers = numbers_in(levels)
    if numbers is None:
        if len(levels) <= 2:
            return np.arange(len(levels)), []
        note = Note(f"Time runs in this order of {name}: {listed(levels, 12)}.", "time order")
        warn(f"{note} If that is not the order of the visits, make {name} an ordered Categorical.")
        return np.arange(len(levels)), [note]
    note = Note(
        f"Time runs by the numbers in the levels of {name}. An ordered Categorical sets another order.", "time order"
    )
    return np.argsort(numbers, kind="stable"), [note] if (np.diff(numbers) < 0).any() else []


def _places(name: str, levels: list[Level], fill_gaps: bool) -> tuple[Codes, tuple[Level, ...], list[str]]:
    """Each level's place, and the label of each place. A few skipped steps keep their places."""
    numbers = numbers_in(levels)
    steps = np.zeros(1) if numbers is None or len(levels) < 2 else np.diff(numbers)
    if numbers is None or np.allclose(steps, steps[0], atol=0):
        return np.arange(len(levels)), tuple(levels), []
    values = values_of(levels)
    timed = values[0].kind != "number" if values else _periods(levels) is not None
    # Whole numbers count visits. Dates and durations have no such unit, so theirs is the shortest step.
    counts = steps / steps.min() if timed and steps.min() > 0 else steps
    regular = (timed or all(type(level) is int for level in levels)) and np.allclose(counts, np.round(counts))
    if fill_gaps and regular and counts.min() == 1 and 3 * (counts - 1).sum() <= len(levels):
        places = np.append(0, np.cumsum(np.round(counts))).astype(np.intp)
        labels: list[Level] = []
        for level, count in zip(levels, [*np.diff(places).tolist(), 1], strict=True):
            labels += [level, *(f"{level} +{k}" if timed else int(level) + k for k in range(1, count))]
        skips = "is unequally spaced by whole steps" if timed else "skips visit numbers"
        note = f"{name} {skips}, and the lags keep the gaps. SAS closes them, as like='sas' does."
        return places, tuple(labels), [Note(note, "visit gaps")]
    note = (
        f"The levels of {name} are unequally spaced, but lags count levels, as in SAS. To keep the place of a "
        "visit that has no row, list it in a Categorical; for real distances use sp_exp."
    )
    return np.arange(len(levels)), tuple(levels), [Note(note, "unequal spacing")]


def numbers_in(levels: Sequence[Level]) -> Array | None:
    """The numbers of levels such as 2, 10 or VIS2, VIS10, and of dates, periods and durations."""
    values = values_of(levels)
    if values:
        return elapsed(levels, values)
    if (periods := _periods(levels)) is not None:
        return periods
    texts = map(str, levels)
    parts = [match for text in texts if (match := re.fullmatch(r"(\D*?)((?<!\w)-?\d+\.?\d*|\d+\.?\d*)(\D*)", text))]
    if len(parts) < len(levels) or len({(part[1], part[3]) for part in parts}) != 1:
        return None
    return np.array([float(part[2]) for part in parts])


def _periods(levels: Sequence[Level]) -> Array | None:
    """Months such as 2024-03, quarters such as 2024Q1, or times of day, as counts."""
    for pattern, units in _PERIODS.items():
        found = [match.groups() for level in levels if (match := re.fullmatch(pattern, str(level)))]
        if len(found) == len(levels):
            return np.asarray(np.array(found, float) @ units)
    return None


def elapsed(levels: Sequence[Level], values: list[Value]) -> Array:
    """Dates at one time of day go by the calendar, whatever the lengths of the months and the changes of the clock."""
    if values[0].kind in ("date", "zoned time"):
        dates = [pd.Timestamp(str(level)) for level in levels]
        if len({date.time() for date in dates}) == 1:
            if len({date.day for date in dates}) == 1 or all(date.is_month_end for date in dates):
                return np.array([12 * date.year + date.month for date in dates], float)
            return np.array([date.toordinal() for date in dates], float)
    return np.array([value.amount - values[0].amount for value in values], float)
