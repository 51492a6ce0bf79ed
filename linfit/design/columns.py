"""Columns of any frame library as numbers or as levels. linfit decides the role, so the dtype does not matter."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Data, Level
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError, listed, unknown
from linfit.design.levels import (
    as_list,
    as_number,
    encode,
    is_temporal,
    level_codes,
    quantity_of,
    value_of,
    values_of,
)
from linfit.formula.syntax import quoted, text_test

_NUMBER_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def is_dask_frame(data: object) -> bool:
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "columns")


def as_frame(data: object) -> pd.DataFrame:
    """A pandas view of a pandas or Polars frame, an Arrow table or a dict of columns."""
    return Columns(data).frame


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    try:
        scalars = bool(data) and all(map(pd.api.types.is_scalar, data.values()))
        frame = pd.DataFrame([data] if scalars else dict(data))
    except (ValueError, TypeError) as error:
        raise LinfitError(f"The columns do not make a table ({error}). Give each the same length.") from None
    for name, values in data.items():
        # Beside a missing value, pandas rounds long identifiers to floats.
        if isinstance(values, list | tuple) and frame[name].dtype.kind == "f" and frame[name].abs().max() >= 2**53:
            frame[name] = np.array(values, object)
    return frame


def _foreign_frame(data: Data) -> Data:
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

    if series.dtype in (narwhals.Int128, narwhals.UInt128):  # which NumPy lacks
        return np.array(series.to_list(), object)
    if series.dtype.is_integer() and series.null_count():
        return pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if series.implementation.is_pyarrow():
        return series.to_native().to_pandas().array  # narwhals gives a level to the missing rows of a dictionary
    if series.dtype == narwhals.Enum:
        return pd.Categorical(series.to_list(), list(series.to_native().dtype.categories))
    if zone := getattr(series.dtype, "time_zone", None):
        return pd.DatetimeIndex(series.to_numpy()).tz_localize("UTC").tz_convert(zone)
    # A Polars Categorical orders its levels by first appearance, which is no choice of the user's.
    values = (series.cast(narwhals.String) if series.dtype == narwhals.Categorical else series).to_numpy()
    return values if values.ndim == 1 else series.to_list()


class Columns:
    """Reads a frame's columns by name, each at most once, and never writes to them.

    A comparison with text, such as `A == "a"`, is read as a further column of 0 and 1.
    """

    def __init__(self, data: Data, where: str = "") -> None:
        data = _from_mapping(data) if isinstance(data, Mapping) else data
        self._foreign = not isinstance(data, pd.DataFrame)
        self._data = _foreign_frame(data) if self._foreign else data
        self._where = where
        self._labels = list(self._data.columns) if self._foreign else as_list(data.columns)
        self.names = list(map(str, self._labels))
        self._positions = {name: position for position, name in enumerate(self.names)}
        self._repeats: Mapping[str, int] = Counter(self.names) if len(self._positions) < len(self.names) else {}
        self.n = len(self._data)
        self.index: pd.Index = pd.RangeIndex(self.n) if self._foreign else data.index
        self._series: dict[str, pd.Series] = {}
        self._numbers: dict[str, Array] = {}
        self._levels: dict[str, tuple[Codes, list[Level]]] = {}

    @cached_property
    def frame(self) -> pd.DataFrame:
        return self.selected(self.names) if self._foreign else self._data

    @property
    def source(self) -> str:
        """Where the frame says that it came from."""
        found = "" if self._foreign else self._data.attrs.get("source")
        return found if isinstance(found, str) else ""

    def row_name(self, position: int) -> str:
        """How a message names a row: by the label that the frame shows."""
        return f"row {self.index[position : position + 1].tolist()[0]!r}{self._where}"

    def _underlying(self, name: str) -> str:
        test = None if name in self._positions else text_test(name)
        return test[0] if test else name

    def has(self, name: str) -> bool:
        return self._underlying(name) in self._positions

    def check(self, name: str) -> int:
        """The position of the one column that this name reads."""
        name = self._underlying(name)
        if name not in self._positions:
            raise unknown("column", name, self.names)
        if self._repeats.get(name, 1) > 1:
            raise LinfitError(f"The data has {self._repeats[name]} columns named {name!r}. Rename or drop all but one.")
        return self._positions[name]

    def selected(self, names: Iterable[str]) -> pd.DataFrame:
        """A frame of these columns alone."""
        positions = list(dict.fromkeys(map(self.check, names)))
        if self._foreign:
            return pd.DataFrame({self.names[at]: self.series(self.names[at]) for at in positions}, self.index)
        return self._data.iloc[:, positions]

    def series(self, name: str) -> pd.Series:
        if name not in self._series:
            label = self._labels[self.check(name)]
            if name not in self._positions and (test := text_test(name)):
                series = pd.Series(self._compared(*test), name=name)
            elif self._foreign:
                series = pd.Series(_foreign_column(self._data[label]), name=name)
            else:
                series = self._data[label]
            if series.dtype.kind == "c":
                raise LinfitError(f"Column {name!r} holds complex numbers. Take their real part or their modulus.")
            self._series[name] = series
        return self._series[name]

    def _compared(self, name: str, symbol: str, text: str) -> Array:
        codes, levels = self.levels(name)
        if symbol not in _ORDERINGS:
            holds = [(code == 0) == (symbol == "==") for code in level_codes([text], levels)]
        elif values := values_of([text, *levels]):
            holds = [_ORDERINGS[symbol](value, values[0]) for value in values[1:]]
        else:
            raise LinfitError(
                f"{symbol} compares numbers, dates or durations, and {name} and {text!r} are not both one of these. "
                f"For levels write {name} == {text!r}, or {name} %in% c({text!r}, ...)."
            )
        return np.array([*holds, np.nan], float)[codes]

    def is_numeric(self, name: str) -> bool:
        series = self.series(name)
        if series.dtype == object:
            return pd.api.types.infer_dtype(series, skipna=True) in _NUMBER_OBJECTS
        return series.dtype.kind in "iuf" or str(series.dtype).startswith("decimal")

    def is_temporal(self, name: str) -> bool:
        return is_temporal(self.series(name))

    def numbers(self, name: str) -> Array:
        """A column as floats, NaN where missing. Durations are in days, and dates in days from 1970."""
        if name not in self._numbers:
            series = self.series(name)
            if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iufb":
                self._numbers[name] = np.array(series.values, float)
            elif self.is_numeric(name) or series.dtype.kind == "b":
                self._numbers[name] = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
            elif series.dtype.kind in "mM" and not isinstance(series.dtype, pd.ArrowDtype):
                zoned = isinstance(series.dtype, pd.DatetimeTZDtype)
                times = (series.dt.tz_convert(None) if zoned else series).to_numpy()
                since = times - np.datetime64(0, "s") if series.dtype.kind == "M" else times
                self._numbers[name] = np.asarray(since / np.timedelta64(1, "D"), float)
            else:
                codes, levels = self.levels(name)
                values = [value_of(level) for level in levels if isinstance(level, str)]
                if any(value is None or value.kind == "number" for value in values) or 0 < len(values) < len(levels):
                    raise self._text_error(name)
                self._numbers[name] = np.array([*map(quantity_of, levels), np.nan], float)[codes]
        return self._numbers[name]

    def matrix(self, names: Sequence[str]) -> Array:
        """Several columns as rows of floats. One that is not plainly numeric is all NaN."""
        found = np.full((len(names), self.n), np.nan)
        if self._foreign:
            for row, name in zip(found, names, strict=True):
                row[:] = self.numbers(name) if self.is_numeric(name) else np.nan
            return found
        positions = np.array([self.check(name) for name in names], np.intp)
        numeric = np.array([dtype.kind in "iuf" for dtype in self._data.dtypes], bool)[positions]
        found[numeric] = self._data.iloc[:, positions[numeric]].to_numpy(float, na_value=np.nan).T
        return found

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
        if isinstance(self.series(name).dtype, pd.CategoricalDtype) and len(text) == len(levels):
            return LinfitError(
                f"Column {name!r} should hold numbers, but holds the categories {listed(levels)}. If they are a file's "
                f"value labels, read(path, numeric=[{name!r}]) gives their codes. To model the categories themselves, "
                "give family='ordinal' or 'multinomial'."
            )
        if len(text) == len(levels):
            return LinfitError(
                f"Column {name!r} should hold numbers, but holds text: {self.row_name(row)} is {levels[codes[row]]!r}. "
                f"Convert it to numbers, or compare it with a level, as in I({quoted(name)} == {levels[codes[row]]!r})."
            )
        return LinfitError(
            f"Column {name!r} should hold numbers, but {self.row_name(row)} is {levels[codes[row]]!r}. "
            f"Correct that cell or make it missing, then convert the column with pandas.to_numeric.{remedy}"
        )
