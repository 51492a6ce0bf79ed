"""Results as CSV, JSON and Excel, with their numbers unrounded."""

from __future__ import annotations

import csv
import io
import json
import math
import re
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.errors import LinfitError, warn
from linfit._base.notes import Caveat
from linfit._base.optional import optional_module
from linfit._base.text_width import display_width
from linfit.report.cells import format_table, is_p, label_text, plain_text
from linfit.report.document import Document, encoded
from linfit.report.result import Result
from linfit.version import __version__

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_NOT_IN_XML = re.compile("[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
_SHEET_ROWS = 1_048_576
_SHEET_COLUMNS = 16_384
_SHEET_NAME = 31
_P_FORMAT = '[<0.0001]"<.0001";0.0000'


def _plain(value: Any) -> str | float | int | bool | None:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if pd.isna(value) is True:
        return None
    return value if isinstance(value, str | int | float) else label_text(value)


def _rows(table: pd.DataFrame) -> list[list[Any]]:
    """The header and the rows, with the labels first."""
    columns = [table.index.get_level_values(depth).tolist() for depth in range(table.index.nlevels)]
    columns += [table.iloc[:, position].tolist() for position in range(table.shape[1])]
    return [list(map(_plain, row)) for row in ([*table.index.names, *table.columns], *zip(*columns, strict=True))]


def _inert(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def csv_text(document: Document) -> bytes:
    """One table alone, for programs to read; several with their titles and notes."""
    results = list(document.tables())
    rows = []
    if len(results) == 1 and (doubts := [note for note in results[0].notes if isinstance(note, Caveat)]):
        warn(f"The CSV file holds the table alone; .xlsx, .json and .html keep its notes. It lacks: {' '.join(doubts)}")
    for result in results:
        table = _rows(result.table)
        rows += table if len(results) == 1 else [[result.title], *table, *([f"Note: {n}"] for n in result.notes), []]
    buffer = io.StringIO()
    # A spreadsheet set to semicolons would split an unquoted cell there, and could find a formula behind it.
    hides_formula = any(isinstance(c, str) and re.search(r"[;\t]\s*[=+\-@]", c) for row in rows for c in row)
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC if hides_formula else csv.QUOTE_MINIMAL)
    writer.writerows(map(_inert, row) for row in rows)
    text = buffer.getvalue()
    return encoded(text if text.isascii() else f"\ufeff{text}")  # without the mark Excel assumes a code page


def json_text(document: Document) -> bytes:
    def finite(value: Any) -> Any:
        return json.dumps(value) if isinstance(value, float) and math.isinf(value) else value

    results = []
    for result in document.tables():
        head, *rows = ([finite(cell) for cell in row] for row in _rows(result.table))
        depth = result.table.index.nlevels
        results.append(
            {
                "title": result.title,
                "notes": result.notes,
                "index_names": head[:depth],
                "columns": head[depth:],
                "index": [row[:depth] for row in rows],
                "data": [row[depth:] for row in rows],
            }
        )
    content = {"linfit": __version__, "title": document.title, "results": results}
    return encoded(json.dumps(content, ensure_ascii=False, allow_nan=False) + "\n")


def excel(document: Document) -> bytes:
    book = optional_module("openpyxl", "Writing Excel files").Workbook()
    results = list(document.tables())
    if results:
        book.remove(book.active)
    for result in results:
        height = len(result.table) + len(result.notes) + 3
        width = result.table.shape[1] + result.table.index.nlevels
        if height > _SHEET_ROWS or width > _SHEET_COLUMNS:
            raise LinfitError(f"The table {result.title!r} is larger than an Excel sheet. Export it as .csv.")
        _fill(book.create_sheet(_sheet_name(result.title, book.sheetnames)), result)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _sheet_name(title: str, taken: list[str]) -> str:
    stem = " ".join(re.sub(r"[\\/*?:\[\]'\U00010000-\U0010ffff]", " ", plain_text(title)).split()) or "Table"
    used = {name.casefold() for name in (*taken, "History")}  # Excel keeps that name for itself
    endings = (f" {number}" if number > 1 else "" for number in range(1, len(used) + 2))
    names = (stem[: _SHEET_NAME - len(ending)].rstrip() + ending for ending in endings)
    return next(name for name in names if name.casefold() not in used)


def _fill(sheet: Any, result: Result) -> None:
    """The table from cell A1, where programs look for it. Its title and notes follow."""
    from openpyxl.styles import Alignment, Border, Font, Side

    def put(row: int, column: int, value: Any) -> Any:
        if isinstance(value, float) and math.isinf(value):
            value = str(value)
        cell = sheet.cell(row, column, _NOT_IN_XML.sub(" ", value) if isinstance(value, str) else value)
        if isinstance(value, str):
            cell.data_type = "s"  # never a formula or an error value
            if _FORMULA.match(value):
                cell.quotePrefix = True  # even after the cell is edited
        return cell

    rows = _rows(result.table)
    for position, column in enumerate(format_table(result.table.iloc[:200], result._statistics)):
        head = put(1, position + 1, rows[0][position])
        head.font = Font(bold=True)
        head.border = Border(bottom=Side("thin"))
        head.alignment = Alignment(horizontal="left" if column.is_text else "right")
        width = max(map(display_width, [column.header, *column.cells]))
        sheet.column_dimensions[head.column_letter].width = min(80, max(12, width + 2))
        as_p = result._statistics and not column.is_text and is_p(column.header)
        for number, row in enumerate(rows[1:], 2):
            cell = put(number, position + 1, row[position])
            if as_p:
                cell.number_format = _P_FORMAT
    put(len(rows) + 2, 1, result.title).font = Font(bold=True)
    for number, note in enumerate(result.notes, len(rows) + 3):
        put(number, 1, f"Note: {note}")
    sheet.freeze_panes = "A2"
