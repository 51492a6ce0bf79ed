"""Finding the table among the rows of a text file or a sheet: its header, its columns, and the rows that are data."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes
from linfit._base.errors import listed
from linfit.io.numerals import MISSING_NUMBERS, is_number
from linfit.io.options import Reading, shown

Row = tuple[int, list[Any]]
"""A line's number and its cells. Text is trimmed, and an empty cell is ""."""

_HEAD = 100
_MOST_PADDING = 50_000_000


@dataclass
class Cells:
    """A column as its distinct cells, in order of appearance, and the position of each row's cell among them."""

    distinct: list[Any]
    codes: Codes

    @classmethod
    def of(cls, cells: Any) -> Cells:
        codes, distinct = pd.factorize(np.asarray(cells, object))
        return cls(distinct.tolist(), codes)

    def first_row(self, code: int) -> int:
        return int(np.argmax(self.codes == code))


@dataclass
class Grid:
    """Named columns, and the line of each row. A column that is known to be measurements is already an array."""

    names: list[str]
    columns: list[Cells | Array]
    lines: Sequence[int]
    na_in_arrays: bool = False  # one of those had a cell "NA"


def trimmed(text: str) -> str:
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.replace("\u200b", "").replace("\ufeff", "").replace("\u00a0", " ").strip())


def _filled(cells: list[Any]) -> int:
    return len(cells) - cells.count("")


def _is_comment(cells: list[Any]) -> bool:
    return isinstance(cells[0], str) and cells[0].startswith(("#", "//")) and cells[0] not in ("#", "#N/A")


def _places(lines: Sequence[int], reading: Reading) -> str:
    return f"{reading.unit}{'s' if len(lines) > 1 else ''} {listed(lines, 5)}"


def find_grid(rows: list[Row], reading: Reading) -> Grid:
    if beyond := [line for line in reading.skip if not rows or line > rows[-1][0]]:
        raise reading.error(f"skip= names {reading.unit} {min(beyond)}, which is past the end.")
    empty = [line for line, cells in rows if not _filled(cells)]
    rows = [row for row in rows if _filled(row[1]) and row[0] not in reading.skip]
    if not rows:
        raise reading.error("There is no table in it. Check that it was saved with its data.")
    at = _header_position(rows, reading)
    header = rows[at][1] if at >= 0 else []
    body = rows[at + 1 :]
    if at > 0 and reading.header is None:
        reading.guess(
            f"The column names were taken from {reading.unit} {rows[at][0]}, below the title "
            f"{shown(next(cell for cell in rows[0][1] if cell != ''))}. header= names the {reading.unit}."
        )
    width = len(header) or max(len(cells) for _, cells in body[:_HEAD])
    width = max(width, len(reading.names or ()))
    body = _without_remarks(body, width, reading)
    _even_out(body, width, reading)
    if inner := [line for line in empty if body and body[0][0] < line < body[-1][0]]:
        reading.notes.append(f"Left out as empty: {_places(inner, reading)}.")
    header = header + [""] * (width - len(header))
    if repeats := [line for line, cells in body if cells == header]:
        raise reading.error(
            f"The column names are repeated on {_places(repeats, reading)}. "
            f"If the parts are one table, give skip={repeats[:20]}."
        )
    table = np.empty((len(body), width), object)
    if body:
        table[:] = [cells for _, cells in body]
    columns = [Cells.of(table[:, position]) for position in range(width)]
    used = [i for i in range(width) if header[i] != "" or columns[i].distinct not in ([], [""])]
    if len(used) < width and len(reading.names or ()) != width:
        reading.notes.append(f"Left out as empty: {width - len(used)} of {width} columns.")
    else:
        used = list(range(width))
    names = column_names([header[i] for i in used], reading, [i + 1 for i in used])
    return Grid(names, [columns[i] for i in used], [line for line, _ in body])


def _header_position(rows: list[Row], reading: Reading) -> int:
    """Which of the rows holds the names; −1 if none does."""
    if reading.header is not None:
        lines = [0, *(line for line, _ in rows)]
        if reading.header not in lines:
            raise reading.error(f"header={reading.header} names a {reading.unit} that is empty, skipped or absent.")
        return lines.index(reading.header) - 1
    head = [cells for _, cells in rows[:_HEAD]]
    counts = [_filled(cells) for cells in head]
    usual = sorted(counts)[len(counts) * 3 // 4]
    numbers = [sum(map(is_number, cells)) for cells in head]
    # The first name may be empty, as above row labels.
    sizes = [count + (cells[0] == "" and count == len(cells) - 1) for count, cells in zip(counts, head, strict=True)]
    wide = [i for i, size in enumerate(sizes) if 2 * size > usual and not (_is_comment(head[i]) and size < usual)]
    start = next((i for i in wide if numbers[i] and counts[i] >= usual), 0)
    wordy = [i for i in wide if i < start and not numbers[i]]

    def rank(i: int) -> tuple[int, bool, bool]:
        """The fullest row wins; of equals the first, unless an empty line sets a later one off from a title."""
        line = rows[i][0]
        follows_gap = 0 < i < 4 and line > rows[i - 1][0] + 1 and line - 1 not in reading.skip
        recurs = any(
            cell == other != "" for cells in head[i + 1 :] for cell, other in zip(head[i], cells, strict=False)
        )
        is_data = recurs or any(cell in MISSING_NUMBERS for cell in head[i] if cell != "")
        return min(sizes[i], usual), not _is_comment(head[i]), follows_gap and not is_data

    at = max(wordy, key=rank) if wordy else next(iter(wide), 0)
    _check_header(rows[at : at + _HEAD], reading)
    return at


def _check_header(rows: list[Row], reading: Reading) -> None:
    """Refuse a header that is data, and a second header, such as units, below it."""
    (line, header) = rows[0]
    body = [cells for _, cells in rows[1:]]
    below = [[cells[i] for cells in body if i < len(cells)] for i in range(len(header))]
    numeric = [i for i, cells in enumerate(below) if 2 * sum(map(is_number, cells)) > len(cells)]
    if not numeric:
        return
    if any(is_number(header[i]) for i in numeric) and all(
        is_number(header[i]) or header[i] in MISSING_NUMBERS for i in numeric
    ):
        message = (
            f"The first {reading.unit} of the table has numbers where names are expected. "
            f"Give header={line} if they are names, or header=0 and names= if they are data."
        )
        if all(header[i] in below[i] for i in range(len(header)) if i not in numeric):
            raise reading.error(message)
        reading.guess(f"{message} They were taken as names.")
    second = [body[0][i] for i in numeric if i < len(body[0])]
    words = [cell for cell in second if cell not in MISSING_NUMBERS and cell not in reading.missing]
    labels = [i for i in range(min(len(header), len(body[0]))) if i not in numeric and body[0][i] != ""]
    if words and not any(map(is_number, words)) and not any(body[0][i] in below[i][1:] for i in labels):
        if body[0] == header or (len(words) == 1 and labels):
            return  # reported later, as a repeated header or as a stray cell
        raise reading.error(
            f"{reading.unit.capitalize()} {rows[1][0]} has text such as {shown(words[0])} above the numbers. Give "
            f"skip=[{rows[1][0]}] if it holds units, header={rows[1][0]} if it holds the names, "
            f"or header={line} if it is data."
        )


def _without_remarks(body: list[Row], width: int, reading: Reading) -> list[Row]:
    """Drop comment lines, and footnotes: lone texts at the end that are no level of their column."""
    if width < 2:
        return body
    remarks = {line for line, cells in body if len(cells) < width and _is_comment(cells)}
    end = len(body)
    while end and _filled(body[end - 1][1]) == 1 and isinstance(body[end - 1][1][0], str) and body[end - 1][1][0]:
        end -= 1
    if 0 < end < len(body):
        levels = {cells[0] for _, cells in body[:end]}
        spaces = max(str(level).count(" ") for level in levels)
        for position in range(end, len(body)):
            line, cells = body[position]
            apart = line > body[position - 1][0] + 1 or body[position - 1][0] in remarks
            prose = cells[0].count(" ") > spaces + 1
            if cells[0] not in levels and not is_number(cells[0]) and (apart or prose or len(cells) < width):
                remarks.add(line)
    if not remarks:
        return body
    lines = sorted(remarks)
    first = next(cells[0] for line, cells in body if line == lines[0])
    reading.guess(f"Left out as remarks, such as {shown(first)}: {_places(lines, reading)}. skip= confirms that.")
    return [row for row in body if row[0] not in remarks]


def _even_out(body: list[Row], width: int, reading: Reading) -> None:
    if len(body) * width > _MOST_PADDING + sum(len(cells) for _, cells in body):
        raise reading.error(f"The header has {width:,} cells, and most lines far fewer. Give delimiter= or header=.")
    short = []
    for line, cells in body:
        if len(cells) == width:
            continue
        if _filled(cells[width:]) or (reading.delimiter == " " and len(cells) < width):
            raise reading.error(
                f"Line {line} has {len(cells)} cells, and the table has {width} columns. Put quotes around a cell that "
                f"is empty or holds the delimiter, or give delimiter=, names= for every column, or skip=[{line}]."
            )
        if len(cells) < width:
            short.append((line, len(cells)))
        cells[:] = cells[:width] + [""] * (width - len(cells))
    reach = max((i + 1 for i in range(width) if any(cells[i] != "" for _, cells in body)), default=0) if short else 0
    if lines := [line for line, length in short if length < reach]:
        reading.guess(
            f"Fewer than {width} cells on {_places(lines, reading)}; the last ones were taken as missing. "
            "Check that the file is whole, or give skip=."
        )


def column_names(header: Sequence[object], reading: Reading, positions: Sequence[int]) -> list[str]:
    """The names that the header or `names=` gives, which must differ."""
    if reading.names is not None:
        if len(reading.names) != len(header):
            raise reading.error(f"names= has {len(reading.names)} names, and the table has {len(header)} columns.")
        names = list(reading.names)
    else:
        names = [re.sub(r"\s*\n\s*", " ", cell_text(cell)) for cell in header]
        unnamed = [position for position, name in zip(positions, names, strict=True) if not name]
        names = [name or f"column{position}" for position, name in zip(positions, names, strict=True)]
        if unnamed:
            reading.notes.append(f"Columns without a name are called {listed(f'column{i}' for i in unnamed)}.")
    for name, count in Counter(names).items():
        if count > 1:
            where = listed(position for position, other in zip(positions, names, strict=True) if other == name)
            raise reading.error(
                f"Columns {where} are all named {shown(name)}. Give names= with a name for each column."
            )
    return names


def cell_text(cell: object) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).removesuffix(" 00:00:00")
