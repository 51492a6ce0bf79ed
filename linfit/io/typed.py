"""Files whose columns have types: SAS, SPSS, Stata, JMP, Parquet and Arrow."""

from __future__ import annotations

import datetime
import io
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.errors import LinfitError, listed
from linfit._base.optional import optional_module
from linfit.design.levels import plain_level, value_of
from linfit.io.grid import cell_text, column_names, trimmed
from linfit.io.numerals import plain_numeral
from linfit.io.options import Reading, shown
from linfit.io.values import check_columns_named, settle_case

_READSTAT = {"SAS": "read_sas7bdat", "SAS transport": "read_xport", "SPSS": "read_sav", "Stata": "read_dta"}
_READSTAT["SPSS portable"] = "read_por"
_ICONV_NAMES = {"utf8": "utf-8", "latin-1": "latin1", "shift-jis": "cp932", "shift_jis": "cp932"}


def read_typed(path: str, content: bytes, kind: str, reading: Reading) -> pd.DataFrame:
    reading.refuse(f"{kind} files", "sheet", "delimiter", "decimal", "header", "skip")
    if kind not in _READSTAT or kind == "SPSS portable":
        reading.refuse(f"{kind} files", "encoding")
    labels: dict[str, dict[Any, str]] = {}
    if kind in _READSTAT:
        if kind == "SAS transport" and len(content) % 80:
            raise reading.error("The file is cut short: its last record is not whole. Get the file again.")
        reader = getattr(optional_module("pyreadstat", f"Reading {kind} files"), _READSTAT[kind])
        encoding = _ICONV_NAMES.get((reading.encoding or "").lower(), reading.encoding)
        frame, about = reader(path, **({"encoding": encoding} if encoding else {}))
        labels = about.variable_value_labels
    elif kind == "JMP":
        frame = _read_jmp(path, reading)
    elif kind == "Parquet":
        parquet = optional_module("pyarrow.parquet", "Reading Parquet")
        frame = _from_arrow(parquet.ParquetFile(io.BytesIO(content)).read(use_threads=False))
    else:
        frame = _from_arrow(optional_module("pyarrow.ipc", "Reading Arrow").open_file(content).read_all())
    written = list(frame.columns)
    names = column_names(written, reading, range(1, len(written) + 1))
    check_columns_named(names, reading)
    frame.columns = pd.Index(names)
    labelled = []
    for name, original in zip(names, written, strict=True):
        values = _without_missing(frame[name], labels.get(original, {}), reading)
        if name not in reading.numeric and (levels := _labelled(values, labels.get(original))) is not None:
            frame[name] = levels
            labelled.append(name)
        else:
            frame[name] = _settled(name, values, reading)
    if labelled:
        reading.notes.append(
            f"Value labels are the levels of {listed(map(shown, labelled))}; numeric= gives the codes."
        )
    return frame


def _read_jmp(path: str, reading: Reading) -> pd.DataFrame:
    try:
        reader = optional_module("jmp_convert", "Reading JMP tables")
    except LinfitError as error:
        raise reading.error(
            f"{error} (an unofficial reader). Or in JMP choose File > Export, and CSV or Excel."
        ) from None
    frame = _from_arrow(reader.read_jmp(path))
    reading.guess(
        "Only the values of a JMP table are read. Rows that JMP excludes are included, and modelling types, value "
        "order and missing value codes are not applied: list nominal columns of numbers in categorical= of fit."
    )
    return frame


def _from_arrow(table: Any) -> pd.DataFrame:
    table.validate(full=True)
    frame = table.to_pandas(use_threads=False, integer_object_nulls=True)
    for position in np.flatnonzero(frame.dtypes == "object"):
        values = frame.iloc[:, position]
        if pd.api.types.infer_dtype(values, skipna=True) == "integer":
            # Whole numbers with a null become floats, unless that would merge long identifiers.
            is_long = values.dropna().abs().max() > 2**53
            frame.isetitem(
                position,
                pd.array([None if pd.isna(cell) else cell for cell in values]) if is_long else values.astype(float),
            )
    return frame.reset_index() if any(name is not None for name in frame.index.names) else frame


def _without_missing(values: pd.Series, labels: dict[Any, str], reading: Reading) -> pd.Series:
    """`missing=` matches a number by its value, and anything else by its text or its value label."""
    if not reading.missing:
        return values
    numbers = reading.missing_numbers()
    # A file in single precision holds -99.9 as -99.90000153, also when it is read as a double.
    narrow = np.float16 if values.dtype == np.float16 else np.float32
    numbers |= {float(narrow(x)) for x in numbers if not x.is_integer() and abs(x) < float(np.finfo(narrow).max)}
    times = {value_of(text) for text in reading.missing} - {None}

    def is_missing(cell: object) -> bool:
        is_number = isinstance(cell, int | float | Decimal) and not isinstance(cell, bool)
        if is_number and (float(cell) if isinstance(cell, Decimal) else cell) in numbers:
            return True
        if isinstance(cell, datetime.date | datetime.timedelta):
            # A zoned time also matches by its own clock, since that is how it prints.
            clock = cell.replace(tzinfo=None) if isinstance(cell, datetime.datetime) else cell
            if {value_of(str(plain_level(each))) for each in (cell, clock)} & times:
                return True
        return trimmed(cell_text(cell)) in reading.missing or labels.get(cell) in reading.missing

    codes, distinct = pd.factorize(values.astype(float) if values.dtype == np.float16 else values)
    absent = np.isin(codes, [code for code, cell in enumerate(distinct.tolist()) if is_missing(cell)])
    if not absent.any():
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_categories(values[absent].unique().tolist())
    if values.dtype.kind in "iu" and values.abs().max() > 2**53:
        values = values.convert_dtypes()  # as floats, long identifiers would merge
    return values.mask(absent)


def _labelled(values: pd.Series, labels: dict[Any, str] | None) -> pd.Categorical | None:
    """The labels, in the order of their codes, if every value has one of its own."""
    if not labels:
        return None
    present = sorted(values.dropna().unique())
    levels: Any = [labels.get(code) for code in present]
    if not present or None in levels or len(set(levels)) < len(levels):
        return None
    return pd.Categorical(values, present).rename_categories(levels)


def _settled(name: str, values: pd.Series, reading: Reading) -> Any:
    is_text = pd.api.types.infer_dtype(values, skipna=True) == "string"
    if not is_text and name not in reading.text and (name not in reading.numeric or values.dtype.kind in "iuf"):
        return values
    codes, distinct = pd.factorize(values)
    texts = {code: text for code, cell in enumerate(distinct.tolist()) if (text := trimmed(cell_text(cell)))}

    def place(code: int) -> str:
        return f"{shown(texts[code])} in row {(codes == code).argmax() + 1}"

    if name not in reading.numeric:
        return pd.Series(codes, values.index).map(settle_case(name, texts, place, reading))
    numerals = {code: plain_numeral(text, ".") for code, text in texts.items()}
    for code, numeral in numerals.items():
        if numeral != texts[code]:
            raise reading.error(f"Column {shown(name)} has {place(code)}, which is no plain number. Give missing=.")
    return pd.Series(codes, values.index).map({code: float(text) for code, text in texts.items()})
