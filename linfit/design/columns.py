"""Columns of any frame library as numbers or as levels. linfit decides the role, so the dtype does not matter."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Level
from linfit._base.errors import LinfitError, unknown

_NUMBER_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_FEW_ROWS = 200


def is_dask_frame(data: Any) -> bool:
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "columns")


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas view of a pandas or Polars frame, an Arrow table or a dict of columns."""
    return Columns(data).frame


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    try:
        scalars = bool(data) and all(np.isscalar(value) for value in data.values())
        frame = pd.DataFrame([data] if scalars else dict(data))
    except (ValueError, TypeError) as error:
        raise LinfitError(f"The columns do not make a table ({error}). Give each the same length.") from None
    for name, values in data.items():
        # Beside a missing value, pandas rounds long identifiers to floats.
        if isinstance(values, list | tuple) and frame[name].dtype.kind == "f" and frame[name].abs().max() >= 2**53:
            frame[name] = np.array(values, object)
    return frame


def _foreign_frame(data: Any) -> Any:
    if is_dask_frame(data):
        raise LinfitError(
            "Only fit takes a Dask frame or a Parquet data set, and nothing gathers one unasked. "
            "If it fits in memory, give data.compute() or pandas.read_parquet(path)."
        )
    import narwhals

    frame = narwhals.from_native(data, eager_only=True, pass_through=True)
    if not isinstance(frame, narwhals.DataFrame):
        raise LinfitError(
            f"Cannot take a {type(data).__name__} as data. Give a pandas or Polars frame (collect a lazy one), "
            "an Arrow table, a dict of columns or a path."
        )
    return frame


def _foreign_column(series: Any) -> Any:
    """The values of a narwhals series, for pandas."""
    import narwhals

    if series.dtype.is_integer() and series.null_count():
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if series.implementation.is_pyarrow():
        return series.to_native().to_pandas().array  # narwhals gives a level to the missing rows of a dictionary
    if series.dtype == narwhals.Enum:
        return pd.Categorical(series.to_list(), list(series.to_native().dtype.categories))
    # A Polars Categorical orders its levels by first appearance, which is no choice of the user's.
    values = (series.cast(narwhals.String) if series.dtype == narwhals.Categorical else series).to_numpy()
    return values if values.ndim == 1 else series.to_list()


class Columns:
    """Reads a frame's columns by name, each at most once, and never writes to them."""

    def __init__(self, data: Any, where: str = "") -> None:
        data = _from_mapping(data) if isinstance(data, Mapping) else data
        self._foreign = not isinstance(data, pd.DataFrame)
        self._data = _foreign_frame(data) if self._foreign else data
        self._where = where
        self._labels = list(self._data.columns) if self._foreign else _as_list(data.columns)
        self.names = list(map(str, self._labels))
        self.n = len(self._data)
        self.index: pd.Index = pd.RangeIndex(self.n) if self._foreign else data.index
        self._series: dict[str, pd.Series] = {}
        self._numbers: dict[str, Array] = {}
        self._levels: dict[str, tuple[Codes, list[Level]]] = {}

    @cached_property
    def frame(self) -> pd.DataFrame:
        return self.selected(self.names) if self._foreign else self._data

    def row_name(self, position: int) -> str:
        """How a message names a row: by the label that the frame shows."""
        return f"row {self.index[position : position + 1].tolist()[0]!r}{self._where}"

    def check(self, name: str) -> int:
        """The position of the one column that has this name."""
        count = self.names.count(name)
        if count == 0:
            raise unknown("column", name, self.names)
        if count > 1:
            raise LinfitError(f"The data has {count} columns named {name!r}. Rename or drop all but one.")
        return self.names.index(name)

    def selected(self, names: Iterable[str]) -> pd.DataFrame:
        """A frame of these columns alone."""
        if self._foreign:
            return pd.DataFrame({name: self.series(name) for name in names}, self.index)
        return self._data.iloc[:, [self.check(name) for name in dict.fromkeys(names)]]

    def series(self, name: str) -> pd.Series:
        if name not in self._series:
            series = self._data[self._labels[self.check(name)]]
            series = pd.Series(_foreign_column(series), name=name) if self._foreign else series
            if series.dtype.kind == "c":
                raise LinfitError(f"Column {name!r} holds complex numbers. Take their real part or their modulus.")
            self._series[name] = series
        return self._series[name]

    def is_numeric(self, name: str) -> bool:
        series = self.series(name)
        if series.dtype == object:
            return pd.api.types.infer_dtype(series, skipna=True) in _NUMBER_OBJECTS
        return series.dtype.kind in "iuf" or str(series.dtype).startswith("decimal")

    def numbers(self, name: str) -> Array:
        """A column as floats, NaN where missing."""
        if name not in self._numbers:
            series = self.series(name)
            if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iufb":
                self._numbers[name] = np.array(series.values, float)
            elif self.is_numeric(name) or series.dtype.kind == "b":
                self._numbers[name] = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
            else:
                codes, levels = self.levels(name)
                if any(isinstance(level, str) for level in levels):
                    raise self._text_error(name)
                self._numbers[name] = np.array([*levels, np.nan], float)[codes]
        return self._numbers[name]

    def levels(self, name: str) -> tuple[Codes, list[Level]]:
        """Each row's level number (−1 where missing), and the levels in order."""
        if name not in self._levels:
            try:
                self._levels[name] = encode(self.series(name))
            except TypeError:
                raise LinfitError(f"Column {name!r} holds lists or other objects. Make it numbers or text.") from None
        return self._levels[name]

    def check_not_stray_text(self, name: str, counts: Array | None = None) -> None:
        """Refuse a column of numbers that a few stray cells turned into text. Rows may stand for `counts` rows."""
        if isinstance(self.series(name).dtype, pd.CategoricalDtype):
            return
        codes, levels = self.levels(name)
        if len(levels) < 5:
            return
        allowed = max(1, len(levels) // 5)
        stray = []
        for code, level in enumerate(levels):
            if as_number(level) is None:
                stray.append(code)
                if len(stray) > allowed:
                    return
        counts = np.ones(self.n) if counts is None else counts
        if stray and counts[np.isin(codes, stray)].sum() <= max(1, counts.sum() // 10):
            raise self._text_error(name, f" If it is a factor, write C({name}) or list it in categorical=.")

    def _text_error(self, name: str, remedy: str = "") -> LinfitError:
        codes, levels = self.levels(name)
        text = [code for code, level in enumerate(levels) if as_number(level) is None]
        if not text:
            return LinfitError(f"Column {name!r} holds numbers as text. Convert it with pandas.to_numeric.")
        row = int(np.flatnonzero(np.isin(codes, text))[0])
        return LinfitError(
            f"Column {name!r} should hold numbers, but {self.row_name(row)} is {levels[codes[row]]!r}. "
            f"Correct that cell or make it missing, then convert the column with pandas.to_numeric.{remedy}"
        )


def as_number(level: Level) -> float | None:
    """The finite number that a level is or spells."""
    try:
        value = float(level)
    except (ValueError, OverflowError):
        return None
    return value if math.isfinite(value) and "_" not in str(level) else None


def encode(series: pd.Series) -> tuple[Codes, list[Level]]:
    """Level numbers and levels: a Categorical's order, otherwise sorted, numbers by value. Blank text is missing."""
    ordered = isinstance(series.dtype, pd.CategoricalDtype)
    if ordered:
        codes, distinct = series.array.codes, series.array.categories  # type: ignore[attr-defined]
    elif isinstance(series.dtype, pd.StringDtype):
        return _encode_text(series.array)
    elif isinstance(series.dtype, np.dtype):
        codes, distinct = pd.factorize(np.asarray(series.values, series.dtype.newbyteorder("=")))
    else:
        codes, distinct = pd.factorize(series.array)  # type: ignore[call-overload]
    found = _plain(distinct)
    levels = [level for level in dict.fromkeys(found) if level is not None]
    if not ordered:
        levels = sorted_levels(levels)
    position: dict[Level | None, int] = {level: code for code, level in enumerate(levels)}
    return np.array([*(position.get(level, -1) for level in found), -1], np.intp)[codes], levels


def _encode_text(values: Any) -> tuple[Codes, list[Level]]:
    """Text needs no conversion, which matters with many levels; and on few rows pandas costs more than it saves."""
    codes, distinct = (None, values) if len(values) <= _FEW_ROWS else values.factorize()
    found = _as_list(distinct)
    levels = sorted_levels([text for text in dict.fromkeys(found) if isinstance(text, str) and text.strip()])
    position = dict(zip(levels, itertools.count()))
    lookup = np.array([*map(position.get, found, itertools.repeat(-1)), -1], np.intp)
    return lookup[:-1] if codes is None else lookup[codes], levels


def _as_list(values: Any) -> list[Any]:
    """`tolist`, which for Arrow-backed text is several times quicker without pandas."""
    if getattr(values.dtype, "storage", None) == "pyarrow":
        return getattr(values, "array", values).__arrow_array__().to_pylist()
    return values.tolist()


def sorted_levels(levels: Sequence[Level]) -> list[Level]:
    if all(as_number(level) is not None for level in levels):
        return sorted(levels, key=lambda level: (float(level), str(level)))
    return sorted(levels, key=str)


def _plain(distinct: Any) -> list[Level | None]:
    if distinct.dtype.kind in "mM":
        return list(pd.Index(distinct).astype(str))
    if distinct.dtype.kind == "f" and distinct.dtype.itemsize < 8:
        values = [float(str(value)) for value in np.asarray(distinct)]  # 0.1 in single precision is the level 0.1
    else:
        values = distinct.tolist()
    plain = [(value if value.strip() else None) if type(value) is str else _plain_value(value) for value in values]
    floats = [value for value in plain if isinstance(value, float)]
    if floats and all(value.is_integer() for value in floats):
        return [int(value) if isinstance(value, float) else value for value in plain]
    return plain


def _plain_value(value: Any) -> Level | None:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real | Decimal):
        return None if value != value else float(value)
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def level_codes(levels: Sequence[Level], wanted: Iterable[Any]) -> list[int]:
    """The number of each wanted level, or −1. The level 1 also answers to 1.0 and to "1"."""
    exact = {level: code for code, level in enumerate(levels)}
    spelt = {str(level): code for code, level in enumerate(levels)}

    def find(value: Any) -> int:
        if not isinstance(value, str | numbers.Number):
            value = _plain_value(value)
        code = exact.get(value, spelt.get(str(value), -1))
        if code < 0 and isinstance(value, str):
            return exact.get(as_number(value), -1)  # type: ignore[arg-type]
        return spelt.get(str(int(value)), -1) if code < 0 and isinstance(value, float) and value.is_integer() else code

    return [find(value) for value in wanted]
