"""A data set: a frame, and what SAS keeps beside each variable. Here its columns become SAS's values, and back."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes
from linfit._base.cached import cached_property
from linfit.design.columns import Columns
from linfit.sas.values.formats import EPOCH, Format, Value

LABEL_NAMES = ("Effect", "Source", "Parameter", "Variable", "CovParm")  # SAS's for the row labels of a table


@dataclass(frozen=True)
class Attributes:
    """`length` is that of text, and 0 where the column itself must tell. `order` is that of a caller's Categorical."""

    length: int = 0
    format: Format | None = None
    label: str = ""
    order: tuple[str, ...] = ()


@dataclass(frozen=True)
class Texts:
    """A column of text, as each row's place among `levels`."""

    codes: Codes
    levels: list[str]

    @classmethod
    def of(cls, values: Iterable[Value]) -> Texts:
        places: dict[Value, int] = {}
        codes = np.fromiter((places.setdefault(value, len(places)) for value in values), np.intp)
        return cls(codes, list(map(str, places)))

    def tolist(self) -> list[str]:
        return [self.levels[code] for code in self.codes.tolist()]


Column = Array | Texts


@dataclass(frozen=True)
class DataSet:
    """`attributes` are by lower-case name. A data set that comes `from_ods` lacks many of SAS's columns."""

    frame: pd.DataFrame
    attributes: dict[str, Attributes] = field(default_factory=dict)
    from_ods: bool = False

    @cached_property
    def _columns(self) -> Columns:
        return Columns(self.frame)

    def of(self, name: str) -> Attributes:
        return self.attributes.get(name.casefold(), Attributes())

    def is_text(self, name: str) -> bool:
        series = self._columns.series(name)
        if self._columns.is_numeric(name) or series.dtype.kind in "bMm":
            return bool(self.of(name).length) and bool(series.isna().all())
        if isinstance(series.dtype, pd.StringDtype):
            return True
        return any(isinstance(level, str) for level in self._columns.levels(name)[1]) and not self._is_dated(name)

    def _is_dated(self, name: str) -> bool:
        series = self._columns.series(name)
        return bool(series.dtype.kind == "M" or (series.dtype == object and pd.api.types.infer_dtype(series) == "date"))

    @cached_property
    def kinds(self) -> dict[str, bool]:
        """Whether each variable is text."""
        return {name: self.is_text(name) for name in self._columns.names}

    def described(self, name: str) -> Attributes:
        """With what the column itself tells: the longest text, a Categorical's order, or that it holds dates."""
        known = self.of(name)
        series = self._columns.series(name)
        if self._is_dated(name):
            return Attributes(0, known.format or Format("date", 9), known.label)
        if not self.kinds[name]:
            return Attributes(0, known.format, known.label)
        order = tuple(map(str, series.cat.categories)) if isinstance(series.dtype, pd.CategoricalDtype) else ()
        longest = max(map(len, self._texts(name).levels))
        return Attributes(max(1, longest, known.length), known.format, known.label, order or known.order)

    def _texts(self, name: str) -> Texts:
        if name not in self._read:
            codes, levels = pd.factorize(self._columns.series(name))
            codes[codes < 0] = len(levels)
            self._read[name] = Texts(codes, [*(str(level).rstrip() for level in levels.tolist()), ""])
        return self._read[name]

    @cached_property
    def _read(self) -> dict[str, Texts]:
        return {}

    def column(self, name: str) -> Column:
        """Dates count days from 1960, and times seconds."""
        series = self._columns.series(name)
        if self.kinds[name]:
            return self._texts(name)
        if series.dtype.kind == "m":
            return np.asarray(series.dt.total_seconds(), float)
        if self._is_dated(name):
            seconds = (pd.to_datetime(series).dt.tz_localize(None) - pd.Timestamp(EPOCH)).dt.total_seconds()
            return np.asarray(seconds if (seconds % 86_400 > 0).any() else seconds / 86_400, float)
        values = self._columns.numbers(name)
        return np.where(np.isinf(values), np.nan, values) if np.isinf(values).any() else values


def to_pandas(column: Column, order: Sequence[str] = ()) -> pd.Series:
    """Whole numbers become integers unless one is missing, and blank text becomes missing."""
    if isinstance(column, Texts):
        levels = [level.rstrip(" ") or None for level in column.levels]
        series = pd.Series(pd.Series(levels or [""]).array.take(column.codes))
        return series.astype(pd.CategoricalDtype(order)) if order and set(series.dropna()) <= set(order) else series
    head = column[:100]
    if (head == np.trunc(head)).all() and (column == np.trunc(column)).all() and np.abs(column).max(initial=0) < 1e15:
        return pd.Series(column.astype(np.int64), copy=False)
    return pd.Series(column, copy=False)
