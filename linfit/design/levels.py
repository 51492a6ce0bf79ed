"""Levels are values, not spellings: how they merge, sort and match.

A level is a number, a truth value or text. A date or a duration is kept as the text that pandas prints, and
`value_of` reads its value back.
"""

from __future__ import annotations

import datetime
import itertools
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from linfit._base.arrays import Codes, Level

_FEW_ROWS = 200
_DIGITS = 14  # fractions that agree to so many digits differ by rounding alone
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d(:\d\d)?)?)?")
_DURATION = re.compile(r"-?\d+ days?(,? \+?\d\d?:\d\d:\d\d(\.\d+)?)?")
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
DAY = 86_400 * 10**9


class Value(NamedTuple):
    """What a level stands for. Times are in nanoseconds: dates from 1970, and zoned ones in universal time."""

    kind: Literal["number", "date", "zoned time", "duration"]
    amount: int | float


def as_number(level: Level) -> int | float | None:
    """The finite number that a level is or spells. Whole numbers keep all their digits."""
    if isinstance(level, int):
        return level
    try:
        value = float(level)
    except ValueError:
        return None
    if not math.isfinite(value) or (isinstance(level, str) and "_" in level):
        return None
    return int(level) if isinstance(level, str) and level.strip().lstrip("+-").isdecimal() else value


def value_of(level: Level) -> Value | None:
    """The number, date or duration that a level is or spells."""
    number = as_number(level)
    if number is not None:
        whole = isinstance(number, int) or number.is_integer()
        return Value("number", number if whole else float(f"{_as_typed(number):.{_DIGITS}g}"))
    try:
        if _DATE.fullmatch(str(level)):
            moment = pd.Timestamp(str(level))
            return Value("zoned time" if moment.tzinfo else "date", _nanoseconds(moment))
        if _DURATION.fullmatch(str(level)):
            return Value("duration", _nanoseconds(pd.Timedelta(str(level))))
    except (ValueError, OverflowError):
        pass
    return None


def _nanoseconds(time: pd.Timestamp | pd.Timedelta) -> int:
    return int(time.asm8.astype(np.int64)) * _NANOSECONDS[time.unit]


def values_of(levels: Iterable[Level]) -> list[Value] | None:
    """The levels' values, if they all have one, and of one kind."""
    found: list[Value] = []
    for value in map(value_of, levels):
        if value is None or (found and value.kind != found[0].kind):
            return None
        found.append(value)
    return found


def quantity_of(level: object) -> float | None:
    """A level as a covariate: a number as it is, a duration in days, and a date in days from 1970."""
    plain = plain_level(level)
    if not isinstance(plain, str):
        return None if plain is None else float(plain)
    value = value_of(plain)
    return None if value is None else value.amount / (1 if value.kind == "number" else DAY)


def _as_typed(value: float) -> float:
    """0.10000000149011612 is the 0.1 that was stored in single precision."""
    typed = float(f"{value:.6g}")
    is_single = 1e-30 < abs(typed) < 1e30 and float(np.float32(typed)) == value
    return typed if is_single and float(f"{value:.{_DIGITS - 2}g}") != value else value


def _largest(levels: Iterable[Level | None]) -> float:
    return max((abs(level) for level in levels if isinstance(level, int | float) and abs(level) < math.inf), default=0)


def _without_residue(level: Level | None, largest: float) -> Level | None:
    """What rounding leaves of 0.1 + 0.2 − 0.3 is 0. A tiny number that was typed, such as 1e-18, has few digits."""
    tiny = isinstance(level, float) and abs(level) < largest / 10**_DIGITS
    return 0.0 if tiny and float(f"{level:.{_DIGITS - 2}g}") != level else level


def plain_level(value: object) -> Level | None:
    """One value of a column as a level; None if it is missing or blank."""
    if isinstance(value, str | bytes):
        text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        return text if text.strip() else None
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(value))
    if isinstance(value, np.datetime64):
        return str(pd.Timestamp(value))
    if isinstance(value, numbers.Integral) or (
        isinstance(value, Decimal) and value.is_finite() and abs(value) >= 2**53
    ):
        return int(value)
    if isinstance(value, numbers.Real | Decimal):
        number = float(str(value)) if isinstance(value, np.float32 | np.float16) else float(value)
        return None if math.isnan(number) else number if number.is_integer() else _as_typed(number)
    return str(value)


def is_temporal(series: pd.Series) -> bool:
    """Whether a column holds dates or durations, not their spelling."""
    if series.dtype != object:
        return series.dtype.kind in "mM"
    return pd.api.types.infer_dtype(series) in ("date", "datetime", "datetime64", "timedelta", "timedelta64")


def sorted_levels(levels: Sequence[Level]) -> list[Level]:
    """By value if all are numbers, all dates or all durations, and otherwise as text."""
    if not any(isinstance(level, str) for level in levels):
        return sorted(levels)
    if all(isinstance(level, str) and level.isdecimal() and len(level) < 100 for level in levels):
        return sorted(sorted(levels), key=int)  # identifiers may be very many
    values = values_of(levels)
    if values is None:
        return sorted(levels, key=str)
    return [level for _, level in sorted(zip(values, levels, strict=True), key=lambda pair: (pair[0], str(pair[1])))]


def encode(series: pd.Series) -> tuple[Codes, list[Level]]:
    """Level numbers and levels: in a Categorical's order, otherwise sorted. Blank text is missing."""
    values = series.array
    if isinstance(series.dtype, pd.IntervalDtype):
        values = pd.Categorical(values)  # which sorts them by their ends
    if isinstance(values, pd.Categorical):
        codes, distinct = values.codes, values.categories
    elif isinstance(series.dtype, pd.StringDtype):
        return _encode_text(values)
    elif isinstance(series.dtype, np.dtype):
        codes, distinct = pd.factorize(np.asarray(series.values, series.dtype.newbyteorder("=")))
    else:
        codes, distinct = pd.factorize(values)
    found = _levels_of(distinct)
    levels = [level for level in dict.fromkeys(found) if level is not None]
    if not isinstance(values, pd.Categorical):
        levels = sorted_levels(levels)
    return _positions(found, levels)[codes], levels


def _encode_text(values: ExtensionArray) -> tuple[Codes, list[Level]]:
    """Text needs no conversion, which matters with many levels; and on few rows pandas costs more than it saves."""
    codes, distinct = (None, values) if len(values) <= _FEW_ROWS else values.factorize()
    found = as_list(distinct)
    texts = [text for text in (dict.fromkeys(found) if codes is None else found) if isinstance(text, str)]
    levels = sorted_levels([text for text in texts if text.strip()])
    lookup = _positions(found, levels)
    return lookup[:-1] if codes is None else lookup[codes], levels


def _positions(found: Iterable[object], levels: Sequence[Level]) -> Codes:
    """The number of each level that was found, and a last −1 for the missing rows."""
    position: dict[object, int] = dict(zip(levels, itertools.count()))
    return np.array([*map(position.get, found, itertools.repeat(-1)), -1], np.intp)


def as_list(values: pd.Index | ExtensionArray | np.ndarray) -> list[object]:
    """`tolist`, which for Arrow-backed text is several times quicker without pandas."""
    if getattr(values.dtype, "storage", None) == "pyarrow":
        return list(getattr(values, "array", values).__arrow_array__().to_pylist())  # type: ignore[union-attr]
    return list(values.tolist())


def _levels_of(distinct: pd.Index | ExtensionArray | np.ndarray) -> Sequence[Level | None]:
    """The level of each distinct value. Values that are equal but for their type or rounding get the same one."""
    if distinct.dtype.kind in "iub":
        return list(distinct.tolist())
    if distinct.dtype.kind in "mM":
        times = pd.Index(distinct)
        return list((pd.Index(times.tolist()) if isinstance(times.dtype, pd.ArrowDtype) else times).astype(str))
    values = (
        list(np.asarray(distinct)) if distinct.dtype.kind == "f" and distinct.dtype.itemsize < 8 else distinct.tolist()
    )
    if distinct.dtype.kind == "f" and all(float(value).is_integer() for value in values):
        return list(map(int, values))
    levels = list(map(plain_level, values))
    largest = _largest(levels)
    levels = [_without_residue(level, largest) for level in levels]
    # Text keeps its spelling, so "007" is not "7", unless the column also holds that value as a number or a time.
    typed = [level for level, value in zip(levels, values, strict=True) if not isinstance(value, str | bytes)]
    named: dict[Value | None, Level] = {}
    for level in sorted((level for level in typed if level is not None), key=lambda level: len(str(level))):
        named.setdefault(value_of(level), level)
    named.pop(None, None)
    if named:
        levels = [None if level is None else named.get(value_of(level), level) for level in levels]
    if all(level.is_integer() for level in levels if isinstance(level, float)):
        return [int(level) if isinstance(level, float) else level for level in levels]
    return levels


def level_codes(levels: Sequence[Level], wanted: Iterable[object]) -> list[int]:
    """The number of each wanted level, or −1: by its spelling, or else by its value.

    So 1 answers to 1.0 and to "1", and a date to any spelling of it. Of two texts, "007" does not answer to "7".
    """
    asked = [value if type(value) in (str, int) else plain_level(value) for value in wanted]
    exact: dict[object, int] = {level: code for code, level in enumerate(levels)}
    codes = [exact.get(level, -1) for level in asked]
    if min(codes, default=0) >= 0:
        return codes
    find = _Matcher(levels).find
    return [code if code >= 0 or level is None else find(level) for code, level in zip(codes, asked, strict=True)]  # type: ignore[arg-type]


class _Matcher:
    def __init__(self, levels: Sequence[Level]) -> None:
        self.levels = levels
        self.largest = _largest(levels)
        self.spelt = {str(level): code for code, level in enumerate(levels)}
        self.by_value = {value_of(level): code for code, level in reversed(list(enumerate(levels)))}
        self.by_single = {_single(level): code for code, level in enumerate(levels) if isinstance(level, float)}

    def find(self, level: Level) -> int:
        if str(level) in self.spelt:
            return self.spelt[str(level)]
        value = value_of(_without_residue(level, self.largest) or 0) if isinstance(level, float) else value_of(level)
        if value is None:
            return -1
        code = self.by_value.get(value, -1)
        if value.kind != "number":
            return code
        if isinstance(level, str):
            return -1 if code >= 0 and isinstance(self.levels[code], str) else code
        if code < 0 and isinstance(level, float):  # a third in single precision, on either side
            code = self.by_single.get(_single(level), -1)
            return code if code >= 0 and _single(level) in (level, self.levels[code]) else -1
        return self.spelt.get(str(value.amount), code)


def _single(value: float) -> float:
    """The number as single precision prints it."""
    return float(str(np.float32(value))) if abs(value) < 1e38 else value
