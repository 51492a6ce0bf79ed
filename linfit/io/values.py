"""Whether each column of a grid is numbers, codes or text, and its values."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes
from linfit._base.cached import cached_property
from linfit._base.errors import listed, unknown
from linfit.io.dates import date_readings
from linfit.io.grid import Cells, Grid, cell_text
from linfit.io.numerals import MISSING_NUMBERS, ascii_digits, plain_numeral
from linfit.io.options import Reading, shown

_SECTION = re.compile(r"[0-9]+\.(?:0|[1-9][0-9]?)")
_CODE_NAME = re.compile(r"(?i:(?:^|[\W_])(?:code|id|version|item))$|[a-z](?:Code|ID|Id|Version)$|コード$|番号$")
_EITHER_MARK = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_WITH_UNIT = re.compile(r"([$€£¥￥]?) ?([-+0-9.,' ]*[0-9]) ?([%€円]?)")
_BOOKKEEPING = re.compile(r"^\(([0-9][0-9.,]*)\)$|^([0-9][0-9.,]*)-$")
_INTEGERS = re.compile(r"(?:(?:-?[1-9][0-9]{0,17}|0)\n)*+")
_NOT_PLAIN = re.compile(r"[^-+0-9.\n]")
_MARK_NAMES = {".": "points", ",": "commas"}


def are_measurements(name: str, head: Cells, reading: Reading) -> bool:
    """Whether the first cells of a column prove that it is no code, and that its decimal mark is the point."""
    if name in reading.text or reading.missing or reading.decimal == ",":
        return False
    cells = [cell for cell in head.distinct if cell not in MISSING_NUMBERS]
    return (
        all(re.fullmatch(r"[-+0-9.eE]+", cell) and plain_numeral(cell, ".") for cell in cells)
        and any("." in cell and not _EITHER_MARK.fullmatch(cell) for cell in cells)
        and not all(map(_SECTION.fullmatch, cells))
    )


@dataclass
class _Column:
    name: str
    cells: Cells
    grid: Grid
    reading: Reading

    @cached_property
    def texts(self) -> dict[int, str]:
        """The cells that would not be missing in a column of numbers, with ASCII digits, by their code."""
        absent = MISSING_NUMBERS | self.reading.missing
        texts = {
            code: ascii_digits(cell) if isinstance(cell, str) else cell_text(cell)
            for code, cell in enumerate(self.cells.distinct)
        }
        texts = {code: text for code, text in texts.items() if text not in absent}
        if self.name not in self.reading.numeric:
            return texts
        return self._without_unit({code: _BOOKKEEPING.sub(r"-\1\2", text) for code, text in texts.items()})

    @staticmethod
    def _without_unit(texts: dict[int, str]) -> dict[int, str]:
        found = {code: match for code, text in texts.items() if (match := _WITH_UNIT.fullmatch(text))}
        if len({match[1] + match[3] for match in found.values()}) != 1:
            return texts
        return texts | {code: match[2] for code, match in found.items()}

    @cached_property
    def _is_plain(self) -> bool:
        """A quick test that spares long columns of plain numbers a match for every cell."""
        if _NOT_PLAIN.search("\n".join(self.texts.values())):
            return False
        try:
            return bool(np.isfinite(list(map(float, self.texts.values()))).all())
        except ValueError:
            return False

    def numerals(self, mark: str) -> dict[int, str]:
        """The cells that are numbers with this decimal mark."""
        if self._is_plain and mark == ".":
            return self.texts
        typed = self.cells.distinct
        return {
            code: plain
            for code, text in self.texts.items()
            if (plain := text if isinstance(typed[code], float) else plain_numeral(text, mark))
        }

    @cached_property
    def marked(self) -> dict[int, str]:
        """The numbers whose value or validity depends on the decimal mark."""
        typed = self.cells.distinct
        return {
            code: text
            for code, text in self.texts.items()
            if ("." in text or "," in text)
            and isinstance(typed[code], str)
            and (self._is_plain or plain_numeral(text, ".") or plain_numeral(text, ","))
        }

    @cached_property
    def proofs(self) -> dict[str, int]:
        """For each decimal mark, the first cell that is a number with that mark alone."""
        found: dict[str, int] = {}
        for code, text in self.marked.items():
            if not _EITHER_MARK.fullmatch(text):
                found.setdefault("." if plain_numeral(text, ".") else ",", code)
                if self._is_plain:
                    break
        return found

    @cached_property
    def strays(self) -> list[int]:
        """The cells that are no number with either mark."""
        numbers = self.numerals(".")
        return [code for code in self.texts if code not in numbers and code not in self.marked]

    @cached_property
    def mostly_numbers(self) -> bool:
        if self.name in self.reading.text or self.name in self.reading.numeric:
            return self.name in self.reading.numeric
        if not self.strays:
            return True
        counts = np.bincount(self.cells.codes)
        numbers = len(self.texts) - len(self.strays)
        return 2 * counts[self.strays].sum() < counts[list(self.texts)].sum() or numbers > 4 * len(self.strays)

    def place(self, code: int) -> str:
        line = self.grid.lines[self.cells.first_row(code)]
        return f"{shown(self.cells.distinct[code])} on {self.reading.unit} {line}"


def _column(name: str, cells: Cells, grid: Grid, reading: Reading) -> _Column | Codes:
    """A long column of plain whole numbers, such as row numbers, needs no look at each cell."""
    if len(cells.distinct) > 100 and reading.unit == "line" and name not in reading.text and not reading.missing:
        joined = "\n".join(cells.distinct) + "\n"
        if joined.count("\n") == len(cells.distinct) and _INTEGERS.fullmatch(joined):
            return np.fromiter(map(int, cells.distinct), np.int64)[cells.codes]
    return _Column(name, cells, grid, reading)


def to_frame(grid: Grid, reading: Reading) -> pd.DataFrame:
    check_columns_named(grid.names, reading)
    columns = {
        name: _column(name, cells, grid, reading) if isinstance(cells, Cells) else cells
        for name, cells in zip(grid.names, grid.columns, strict=True)
    }
    numeric = [column for column in columns.values() if isinstance(column, _Column) and column.mostly_numbers]
    marks = {mark for column in numeric for mark in column.proofs}
    if any(not isinstance(column, Cells) for column in grid.columns):
        marks.add(".")
    doubtful = {".", "NA"} if grid.na_in_arrays or any("NA" in column.cells.distinct for column in numeric) else {"."}
    values: dict[str, Any] = {}
    respelt: dict[str, list[_Column]] = {".": [], ",": []}
    for name, column in columns.items():
        if not isinstance(column, _Column):
            values[name] = column
        elif column.mostly_numbers:
            mark = reading.decimal or _decimal_mark(column, marks)
            values[name] = _numbers(column, mark)
            if not reading.decimal and any(mark == "," or "," in text for text in column.marked.values()):
                respelt[mark].append(column)
        else:
            values[name] = _text(column, doubtful)
    for mark, changed in respelt.items():
        if changed:
            code = next(c for c, text in changed[0].marked.items() if mark == "," or "," in text)
            reading.guess(
                f"Numbers in {listed(shown(column.name) for column in changed)} were read with decimal "
                f"{_MARK_NAMES[mark]}: {changed[0].place(code)} is {changed[0].numerals(mark)[code]}. "
                f"decimal={mark!r} confirms that, and text= keeps a column as text."
            )
    return pd.DataFrame(values, index=pd.RangeIndex(len(grid.lines)))


def check_columns_named(names: list[str], reading: Reading) -> None:
    for name in (*reading.text, *reading.numeric):
        if name not in names:
            raise unknown("column", name, names)


def _decimal_mark(column: _Column, in_file: set[str]) -> str:
    """The mark that the column's own cells prove, or else the one that the other columns prove."""
    reading, proofs = column.reading, column.proofs
    if len(proofs) == 2:
        raise reading.error(
            f"Column {shown(column.name)} has both {column.place(proofs['.'])} and {column.place(proofs[','])}. "
            f"Correct one, or give text=[{column.name!r}]."
        )
    if proofs or not column.marked:
        return next(iter(proofs), ".")
    code = next((code for code, text in column.marked.items() if "," in text), next(iter(column.marked)))
    text = column.marked[code]
    doubt = (
        f"In column {shown(column.name)}, {column.place(code)} may be {plain_numeral(text, '.')} or "
        f"{plain_numeral(text, ',')}. Give decimal='.' for the first, or decimal=',' for the second."
    )
    if "," not in text and "," not in in_file:
        if reading.delimiter == ";" and not in_file:
            reading.guess(f"{doubt} The first was taken.")
        return "."
    if len(in_file) == 1 and ("," in text or reading.delimiter == ";"):
        return next(iter(in_file))
    raise reading.error(doubt)


def _spread(column: _Column, by_code: dict[int, Any], dtype: Any) -> Array:
    distinct = np.zeros(len(column.cells.distinct), dtype)
    if len(by_code) < len(distinct):
        distinct[:] = np.nan
    distinct[list(by_code)] = list(by_code.values())
    return distinct[column.cells.codes]


def _numbers(column: _Column, mark: str) -> Array:
    reading, name = column.reading, column.name
    if absent := reading.missing_numbers(mark):
        for code, numeral in list(column.numerals(mark).items()):
            if float(numeral) in absent and not re.fullmatch("0[0-9]+", numeral):  # "007" is a code
                del column.texts[code]
                column.marked.pop(code, None)
    numerals = column.numerals(mark)
    if strays := [code for code in column.texts if code not in numerals]:
        others = {1: "", 2: ", and 1 other text"}.get(len(strays), f", and {len(strays) - 1} other texts")
        words = [cell_text(column.cells.distinct[code])[:40] for code in strays[:5]]
        cause = f"Column {shown(name)} holds numbers, but also {column.place(strays[0])}{others}."
        if name in reading.numeric:
            raise reading.error(f"{cause} Correct that, or give missing={words}.")
        remedy = (
            f"numeric=[{name!r}] if it is negative" if _BOOKKEEPING.match(words[0]) else f"missing={words} for numbers"
        )
        reading.guess(f"{cause} The column was kept as text. Give {remedy}, or text=[{name!r}].")
        # With plain numerals, `fit` too sees that this is no factor.
        return _spread(column, {code: cell_text(column.cells.distinct[code]) for code in strays} | numerals, object)
    joined = "\n".join(["", *numerals.values()])
    whole = not re.search("[.eEf]", joined)
    if name not in reading.numeric:
        if whole and re.search(r"\n0[0-9]", joined) and "-" not in joined:
            reading.notes.append(f"Column {shown(name)} has leading zeros, so it is text; numeric= makes it numbers.")
            return _spread(column, column.texts, object)
        if not whole and (sign := _sign_of_codes(column)):
            reading.guess(
                f"Column {shown(name)} {sign}, so it was kept as text. "
                f"Give numeric=[{name!r}] if it holds numbers, or text=[{name!r}] if it holds codes."
            )
            return _spread(column, column.texts, object)
    if not reading.decimal and not column.marked and re.search("[ ']", "".join(column.texts.values())):
        code = next(code for code, text in column.texts.items() if text != numerals[code])
        reading.notes.append(f"In column {shown(name)}, {column.place(code)} is {numerals[code]}.")
    if whole and numerals:
        integers = {code: int(text) for code, text in numerals.items()}
        largest = max(map(abs, integers.values()))
        if len(integers) == len(column.cells.distinct) and largest < 2**63:
            return _spread(column, integers, np.int64)
        if largest > 2**53 and name not in reading.numeric:
            reading.guess(
                f"Column {shown(name)} has whole numbers too long to hold exactly, so it was kept as text. "
                f"Give numeric=[{name!r}] to round them, or text=[{name!r}]."
            )
            return _spread(column, numerals, object)
    return _spread(column, {code: float(text) for code, text in numerals.items()}, float)


def _sign_of_codes(column: _Column) -> str | None:
    """Why a cell such as 1.10 would lose its meaning as a number, in a column whose every cell could be such a code.

    A final zero alone proves nothing: programs write measurements to a fixed number of decimals.
    """
    if not all(map(_SECTION.fullmatch, column.texts.values())):
        return None
    codes = {text: code for code, text in column.texts.items()}
    tens = [text for text in codes if text[-1] == "0" and text[-2] != "."]
    for text in tens:
        # 1.1 beside 1.10; or 1.9 before 1.10, as in a numbered list.
        for other in (text[:-1], text[:-2] + "9" if text.endswith(".10") else ""):
            if other in codes:
                return f"has both {column.place(codes[other])} and {column.place(codes[text])}"
    if tens and _CODE_NAME.search(column.name):
        return f"is named like a code and has {column.place(codes[tens[0]])}"
    return None


def _text(column: _Column, doubtful: set[str]) -> Any:
    reading = column.reading
    name = column.name
    distinct = column.cells.distinct
    kept = {code: text for code, text in enumerate(map(cell_text, distinct)) if text and text not in reading.missing}
    absent = reading.missing_numbers()
    kept = {code: text for code, text in kept.items() if distinct[code] not in absent}
    if name not in reading.text:
        if all(isinstance(distinct[code], datetime.date) for code in column.texts):
            return pd.to_datetime(_spread(column, {code: distinct[code] for code in column.texts}, object))
        cells = {code: distinct[code] for code in column.texts}
        kinds = set(map(type, cells.values()))
        if datetime.timedelta in kinds and kinds <= {datetime.timedelta, datetime.time}:
            return pd.to_timedelta(_spread(column, {code: str(cell) for code, cell in cells.items()}, object))
        if all(text.lower() in ("true", "false") for text in column.texts.values()):
            flags = {code: text.lower() == "true" for code, text in column.texts.items()}
            return _spread(column, flags, bool if len(flags) == len(distinct) else object)
        if readings := date_readings(column.texts.values()):
            return _dates(column, readings, kept)
        if all(map(_WITH_UNIT.fullmatch, column.texts.values())):
            for code in column.strays[:1]:
                if re.search("[$€£¥￥%円]", column.texts[code]):
                    reading.guess(
                        f"Column {shown(name)} has numbers with a unit, such as {column.place(code)}, and was kept as "
                        f"text. Give numeric=[{name!r}] for the numbers as written, or text=[{name!r}]."
                    )
        for code, text in kept.items():
            if text in doubtful:
                reading.guess(
                    f"In column {shown(name)}, {column.place(code)} was kept as a level. "
                    f"Give missing=[{text!r}] if it means missing, or text=[{name!r}]."
                )
    return _spread(column, settle_case(name, kept, column.place, reading), object)


def _dates(column: _Column, readings: list[tuple[str, ...]], written: dict[int, str]) -> Array:
    """Dates stay text, in a spelling that sorts by time."""
    reading, name = column.reading, column.name
    for code, first, last in zip(column.texts, readings[0], readings[-1], strict=True):
        if first != last:
            reading.guess(
                f"In column {shown(name)}, {column.place(code)} may be {first} or {last}, so the dates were kept as "
                f"written and do not sort by time. Convert them with pandas.to_datetime, or give text=[{name!r}]."
            )
            return _spread(column, written, object)
    if list(readings[0]) != list(column.texts.values()):
        reading.notes.append(f"The dates in column {shown(name)} were respelt, as in {readings[0][0]}.")
    return _spread(column, dict(zip(column.texts, readings[0], strict=True)), object)


def settle_case(name: str, levels: dict[int, str], place: Callable[[int], str], reading: Reading) -> dict[int, str]:
    """Report or merge levels that differ only in letter case, character width, inner spaces or a full stop."""
    if reading.merge_case is False:
        return levels
    first: dict[str, int] = {}
    twins = {}
    for code, text in levels.items():
        key = " ".join((text if text.isascii() else unicodedata.normalize("NFKC", text)).casefold().split()).rstrip(".")
        if levels[first.setdefault(key, code)] != text:
            twins[code] = first[key]
    if not twins:
        return levels
    later, earlier = next(iter(twins.items()))
    pair = f"Column {shown(name)} has both {place(earlier)} and {place(later)}"
    if reading.merge_case:
        reading.notes.append(f"{pair}. Such levels were merged under their first spelling.")
        return levels | {code: levels[twin] for code, twin in twins.items()}
    reading.guess(f"{pair}, kept as two levels. merge_case=True merges them, and merge_case=False confirms that.")
    return levels
