"""Delimited text as a grid of cells."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.io.grid import Cells, Grid, Row, find_grid, trimmed
from linfit.io.numerals import MISSING_NUMBERS, is_number
from linfit.io.options import Reading
from linfit.io.values import are_measurements

HEAD_CHARACTERS = 100_000
_DELIMITERS = "\t;,|"  # on a tie the first wins: commas inside cells are far commoner than tabs or semicolons
# Before 3.1, pandas by default reads a number only to within a few units of the last place.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
)


def read_delimited(text: str, reading: Reading) -> Grid:
    if re.match(r"\s*(<[?!]|<html|<table|[\[{]\s*[\[{]|\{\s*\")", text[:200], re.IGNORECASE):
        raise reading.error("This is HTML, XML or JSON, not a table of text. Save it as CSV or .xlsx.")
    if declared := re.match(r'"?sep=([^"\n])"?\n', text):
        reading.delimiter = reading.delimiter or declared[1]
        text = text[declared.end() - 1 :]
    if reading.delimiter is None:
        reading.delimiter = _find_delimiter(text[:20_000], reading)
    quick = _read_large(text, reading) if len(text) > 2 * HEAD_CHARACTERS else None
    return quick or find_grid(_rows(text, reading), reading)


def _reader(text: str, delimiter: str) -> Any:
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").replace("\u3000", " ").split("\n"))
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _rows(text: str, reading: Reading) -> list[Row]:
    # An open quote swallows the rest of the file, and with it this last line.
    reader = _reader(text.removesuffix("\n") + "\n\x01", reading.delimiter or ",")
    rows: list[Row] = []
    line = 1
    trim = str.strip if text.isascii() else trimmed
    try:
        for cells in reader:
            rows.append((line, list(map(trim, cells))))
            if reader.line_num > line and not cells[-1].endswith("\x01"):
                _check_long_cell(cells, line, reader.line_num, reading)
            line = reader.line_num + 1
    except csv.Error:
        rows.append((line, []))
    line, last = rows.pop()
    if last != ["\x01"]:
        raise reading.error(f"A cell on line {line} opens a quote that is not closed, or is too long. Correct it.")
    return rows


def _check_long_cell(cells: list[str], first: int, last: int, reading: Reading) -> None:
    """Two stray quotes make one cell of all the rows between them."""
    if len(cells) > 1 and any(
        "\n" in cell and cell.count(reading.delimiter or ",") >= len(cells) - 1 for cell in cells
    ):
        reading.guess(f"Quotes join lines {first} to {last} into one row. If they are several, remove the quotes.")


def _find_delimiter(sample: str, reading: Reading) -> str:
    """The character that splits the most lines into the same number of cells."""
    lines = [
        line for n, line in enumerate(sample.split("\n"), 1) if n >= (reading.header or 0) and n not in reading.skip
    ]
    lines = [line for line in lines if line.strip()][:200]
    sample = "\n".join([line for line in lines if not line.startswith("#")] or lines)

    def agreement(delimiter: str) -> float:
        lengths = [len(cells) for cells in _reader(sample, delimiter)]
        counts = Counter(length for length in lengths if length > 1)
        return (max(counts.values()) + counts.total()) / (2 * len(lengths)) if counts else 0.0

    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    if reading.header != 0 and not re.search(r"(?<![0-9]),|,(?![0-9])", sample):
        scores[","] = 0.0 if lines and "," not in lines[0] and sample.count(",") and _one_each(lines) else scores[","]
    best = max(scores, key=scores.__getitem__)
    if scores[best] < 0.5:
        spaces = agreement(" ")
        has_numbers = len(lines) > 1 and any(map(is_number, lines[-1].split())) and not is_number(lines[-1].strip())
        if spaces == 1 or (spaces > 0.7 and has_numbers and len(lines[0].split()) > 1):
            best = " "
        elif not scores[best]:
            return "\x1f"  # one column
    if best != ",":
        reading.notes.append(f"The delimiter is {best!r}.")
    return best


def _one_each(lines: list[str]) -> bool:
    """Whether every comma lies inside a number."""
    return all(is_number(word.strip('"')) for line in lines for word in re.split(r"[\s;|]", line) if "," in word)


def _read_large(text: str, reading: Reading) -> Grid | None:
    """Parse a regular file with pandas, once its head has shown the layout. None if any line needs a closer look."""
    delimiter = reading.delimiter or ","
    if delimiter == " " or not delimiter.isascii() or max(reading.skip, default=0) > 20:
        return None
    head = text[: text.find("\n", HEAD_CHARACTERS) + 1]
    if head.count('"') % 2 or head.count("\n") < 40 + (reading.header or 0):
        return None
    trial = replace(reading, notes=[], guesses=[])
    rows = _rows(head, trial)
    try:
        start = find_grid(rows, trial)
    except LinfitError:
        return None
    width = len(start.names)
    first = start.lines[0] if start.lines else 0
    if not first or any(len(cells) != width for line, cells in rows if line >= first):
        return None
    if list(start.lines) != list(range(first, rows[-1][0] + 1)):
        return None
    content = text.encode().split(b"\n", first - 1)[-1].rstrip(b"\n")
    measured = [
        isinstance(column, Cells) and are_measurements(name, column, reading)
        for name, column in zip(start.names, start.columns, strict=True)
    ]
    columns = _parse(content, delimiter, measured) or _parse(content, delimiter, [False] * width)
    if columns is None or not _is_regular(content, delimiter, columns, start.names):
        return None
    lines = range(first, first + content.count(b"\n") + 1)
    grid = Grid(start.names, columns, lines, _count_outside_text("NA", content, columns) > 0)
    reading.notes += trial.notes
    reading.guesses += trial.guesses
    return grid


def _parse(content: bytes, delimiter: str, measured: list[bool]) -> list[Cells | Array] | None:
    absent: Any = {position: list(MISSING_NUMBERS) for position, is_float in enumerate(measured) if is_float}
    try:
        frame: Any = pd.read_csv(
            io.BytesIO(content),
            sep=delimiter,
            header=None,
            dtype={position: float if is_float else object for position, is_float in enumerate(measured)},
            na_values=absent,
            keep_default_na=False,
            skipinitialspace=True,
            **_EXACT,
        )
    except ValueError:
        return None
    columns: list[Cells | Array] = []
    for position, is_float in enumerate(measured):
        values = frame[position].to_numpy()
        if is_float:
            if np.isinf(values).any():
                return None
            columns.append(values)
            continue
        raw = Cells.of(values)
        if raw.codes.min() < 0:
            return None
        cells = list(map(str.strip if content.isascii() else trimmed, raw.distinct))
        merged = Cells.of(cells) if cells != raw.distinct else None
        columns.append(Cells(merged.distinct, merged.codes[raw.codes]) if merged else raw)
    return columns


def _count_outside_text(part: str, content: bytes, columns: list[Cells | Array]) -> int:
    count = content.count(part.encode())
    for column in columns:
        if isinstance(column, Cells) and part in "".join(column.distinct):
            count -= int(np.array([cell.count(part) for cell in column.distinct])[column.codes].sum())
    return count


def _is_regular(content: bytes, delimiter: str, columns: list[Cells | Array], names: list[str]) -> bool:
    """Whether each line was one row with every cell, and none is empty, a footnote or the header again."""
    n = content.count(b"\n") + 1
    filled = np.zeros(n, np.intp)
    for name, column in zip(names, columns, strict=True):
        if len(column.codes if isinstance(column, Cells) else column) != n:
            return False
        if not isinstance(column, Cells):
            filled += ~np.isnan(column)
            continue
        if name in column.distinct:
            return False
        filled += column.codes != (column.distinct.index("") if "" in column.distinct else -1)
    separators = _count_outside_text(delimiter, content, columns)
    return separators == n * (len(columns) - 1) and filled.min() > 0 and filled[-1] >= min(2, len(columns))
