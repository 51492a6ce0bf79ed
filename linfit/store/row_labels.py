"""The index of the data, in the types that a stored model may hold."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Level
from linfit._base.storable import stored
from linfit.store.codec import Invalid


@stored("row labels")
@dataclass(frozen=True, eq=False)
class RowLabels:
    """One level of an index.

    `kind` is "numbers", "times" (ticks of `unit`), "durations", "periods" (ordinals of `frequency`), "dates" (days),
    "labels" (`values` are positions in `labels`) or "categories" (positions in `categories`).
    """

    kind: str
    name: Level | None
    values: Array | Codes
    labels: tuple[Level | None, ...] = ()
    categories: RowLabels | None = None
    ordered: bool = False
    unit: str = "ns"
    zone: str | int | None = None  # an IANA name, or seconds east of UTC
    frequency: str | None = None


def store_index(index: pd.Index) -> tuple[RowLabels, ...]:
    return tuple(_store(index.get_level_values(depth)) for depth in range(index.nlevels))


def _plain(label: object) -> Level | None:
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    return label if isinstance(label, str | int | float | None) else str(label)


def _store(index: Any) -> RowLabels:
    name = _plain(index.name)
    if isinstance(index, pd.CategoricalIndex):
        codes: Codes = index.codes
        return RowLabels("categories", name, codes, categories=_store(index.categories), ordered=bool(index.ordered))
    if isinstance(index, pd.PeriodIndex):
        return RowLabels("periods", name, cast(Any, index).asi8, frequency=index.freqstr)
    if isinstance(index, pd.TimedeltaIndex):
        return RowLabels("durations", name, index.to_numpy().view(np.int64), unit=index.unit, frequency=index.freqstr)
    if isinstance(index, pd.DatetimeIndex):
        ticks = (index if index.tz is None else index.tz_convert(None)).to_numpy().view(np.int64)
        return RowLabels("times", name, ticks, unit=index.unit, zone=_zone(index.tz), frequency=index.freqstr)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        return RowLabels("numbers", name, index.to_numpy())
    if index.inferred_type == "date" and all(type(label) is datetime.date for label in index):
        return RowLabels("dates", name, np.array([label.toordinal() for label in index]))
    codes, distinct = pd.factorize(index.to_numpy(object))
    return RowLabels("labels", name, codes, tuple(map(_plain, distinct)))


def _zone(zone: Any) -> str | int | None:
    if zone is None:
        return None
    if (name := getattr(zone, "key", None) or getattr(zone, "zone", None)) in zoneinfo.available_timezones():
        return str(name)
    return int((zone.utcoffset(None) or datetime.timedelta()).total_seconds())


def restore_index(levels: tuple[RowLabels, ...]) -> pd.Index:
    try:
        indexes = [_restore(level).rename(level.name) for level in levels]
        return indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_arrays(indexes)
    except (ValueError, TypeError, IndexError, OverflowError, NotImplementedError):
        raise Invalid("the labels of its rows are malformed") from None


def _restore(level: RowLabels) -> pd.Index:
    values = level.values
    if values.ndim != 1 or (level.kind != "numbers" and values.dtype.kind != "i"):
        raise ValueError
    match level.kind:
        case "numbers":
            counts = values.dtype == np.int64 and np.array_equal(values, np.arange(len(values)))
            return pd.RangeIndex(len(values)) if counts else pd.Index(values)
        case "labels":
            return pd.Index(np.array([*level.labels, np.nan], object)[values.astype(np.intp)].tolist())
        case "dates":
            return pd.Index([datetime.date.fromordinal(day) for day in values.tolist()])
        case "categories" if level.categories is not None:
            return pd.CategoricalIndex(pd.Categorical.from_codes(values, _restore(level.categories), level.ordered))
        case "periods":
            return pd.PeriodIndex.from_ordinals(values.astype(np.int64), freq=level.frequency or "")
        case "times" | "durations" if level.unit in ("s", "ms", "us", "ns"):
            return _times(level)
    raise ValueError


def _times(level: RowLabels) -> pd.Index:
    index: Any = pd.Index(level.values.astype(np.int64).view(f"{'M' if level.kind == 'times' else 'm'}8[{level.unit}]"))
    if level.kind == "times" and level.zone is not None:
        index = index.tz_localize("UTC")
        if not isinstance(level.zone, str):
            index = index.tz_convert(datetime.timezone(datetime.timedelta(seconds=level.zone)))
        elif level.zone in zoneinfo.available_timezones():  # any other text could name a file
            index = index.tz_convert(level.zone)
    if level.frequency and re.fullmatch(r"[0-9]{0,4}[A-Za-z]{1,4}(-[A-Z]{3})?", level.frequency):
        try:
            return type(index)(index, freq=level.frequency)
        except ValueError:
            pass  # a calendar of its own, or a spelling of another pandas; the labels are right without it
    return index
