"""A document's tables as CSV, JSON and Excel, with their numbers unrounded."""

from __future__ import annotations

import csv
import io
import json
import math
import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from linfit._base.errors import LinfitError, warn
from linfit._base.notes import Caveat
from linfit._base.optional import optional_module
from linfit._base.text_width import display_width
from linfit.report.cells import is_p, label_text, plain_text
from linfit.report.columns import format_table
from linfit.report.document import Section, Style, Table
from linfit.version import __version__

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

Value = str | float | int | bool | None

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_NOT_IN_XML = re.compile("[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
_SHEET_ROWS = 1_048_576
_SHEET_COLUMNS = 16_384
_SHEET_NAME = 31
_EXACT_IN_EXCEL = 10**15
_P_FORMAT = '[<0.0001]"<.0001";0.0000'


def _plain(value: object) -> Value:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if pd.isna(value) is True:
        return None
    return value if isinstance(value, str | int | float) else label_text(value)


def _rows(table: pd.DataFrame) -> list[list[Value]]:
    """The header and the rows, with the labels first."""
    columns = [table.index.get_level_values(depth).tolist() for depth in range(table.index.nlevels)]
    columns += [table.iloc[:, position].tolist() for position in range(table.shape[1])]
    return [list(map(_plain, row)) for row in ([*table.index.names, *table.columns], *zip(*columns, strict=True))]


def _inert(cell: Value) -> Value:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def csv_text(document: Section) -> bytes:
    """One table alone, for programs to read; several with their titles and notes."""
    tables = list(document.tables())
    rows: list[list[Value]] = []
    if len(tables) == 1 and (doubts := [note for note in tables[0].notes if isinstance(note, Caveat)]):
        warn(f"The CSV file holds the table alone; .xlsx, .json and .html keep its notes. It lacks: {' '.join(doubts)}")
    for table in tables:
        own = _rows(table.frame)
        notes: list[list[Value]] = [[f"Note: {note}"] for note in table.notes]
        rows += own if len(tables) == 1 else [[table.title], *own, *notes, []]
    buffer = io.StringIO()
    # A spreadsheet set to semicolons would split an unquoted cell there, and could find a formula behind it.
    hides_formula = any(isinstance(c, str) and re.search(r"[;\t]\s*[=+\-@]", c) for row in rows for c in row)
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC if hides_formula else csv.QUOTE_MINIMAL)
    writer.writerows(map(_inert, row) for row in rows)
    text = buffer.getvalue()
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "replace")  # unmarked, Excel takes a code page


def json_text(document: Section) -> bytes:
    def finite(value: Value) -> Value:
        return json.dumps(value) if isinstance(value, float) and math.isinf(value) else value

    results = []
    for table in document.tables():
        head, *rows = ([finite(cell) for cell in row] for row in _rows(table.frame))
        depth = table.frame.index.nlevels
        results.append(
            {
                "title": table.title,
                "notes": table.notes,
                "index_names": head[:depth],
                "columns": head[depth:],
                "index": [row[:depth] for row in rows],
                "data": [row[depth:] for row in rows],
            }
        )
    content = {"linfit": __version__, "title": document.title, "results": results}
    return (json.dumps(content, ensure_ascii=False, allow_nan=False) + "\n").encode("utf-8", "replace")


def excel(document: Section) -> bytes:
    book = optional_module("openpyxl", "Writing Excel files").Workbook()
    tables = list(document.tables())
    if tables:
        book.remove(book.active)
    for table in tables:
        height = len(table.frame) + len(table.notes) + 3
        width = table.frame.shape[1] + table.frame.index.nlevels
        if height > _SHEET_ROWS or width > _SHEET_COLUMNS:
            raise LinfitError(f"The table {table.title!r} is larger than an Excel sheet. Export it as .csv.")
        _fill(book.create_sheet(_sheet_name(table.sheet or table.title, book.sheetnames)), table)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _sheet_name(title: str, taken: list[str]) -> str:
    stem = " ".join(re.sub(r"[\\/*?:\[\]'\U00010000-\U0010ffff]", " ", plain_text(title)).split()) or "Table"
    used = {name.casefold() for name in (*taken, "History")}  # Excel keeps that name for itself
    endings = (f" {number}" if number > 1 else "" for number in range(1, len(used) + 2))
    names = (stem[: _SHEET_NAME - len(ending)].rstrip() + ending for ending in endings)
    return next(name for name in names if name.casefold() not in used)


def _fill(sheet: Worksheet, table: Table) -> None:
    """The table from cell A1, where programs look for it. Its title and notes follow."""
    from openpyxl.styles import Alignment, Border, Font, Side

    def put(row: int, column: int, value: Value) -> Cell:
        if value in (math.inf, -math.inf) or (isinstance(value, int) and abs(value) >= _EXACT_IN_EXCEL):
            value = str(value)
        cell = sheet.cell(row, column, _NOT_IN_XML.sub(" ", value) if isinstance(value, str) else value)
        if isinstance(value, str):
            cell.data_type = "s"  # never a formula or an error value
            if _FORMULA.match(value):
                cell.quotePrefix = True  # even after the cell is edited
        return cell

    rows = _rows(table.frame)
    for position, column in enumerate(format_table(table.frame.iloc[:200], Style(table.style.statistics))):
        head = put(1, position + 1, rows[0][position])
        head.font = Font(bold=True)
        head.border = Border(bottom=Side("thin"))
        head.alignment = Alignment(horizontal="left" if column.is_text else "right")
        width = max(map(display_width, [column.header, *column.cells]))
        sheet.column_dimensions[head.column_letter].width = min(80, max(12, width + 2))
        as_p = table.style.statistics and not column.is_text and is_p(column.header)
        for number, row in enumerate(rows[1:], 2):
            cell = put(number, position + 1, row[position])
            if as_p:
                cell.number_format = _P_FORMAT
    put(len(rows) + 2, 1, table.title).font = Font(bold=True)
    for number, note in enumerate(table.notes, len(rows) + 3):
        put(number, 1, f"Note: {note}")
    sheet.freeze_panes = "A2"
