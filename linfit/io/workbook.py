"""A sheet of an Excel or OpenDocument workbook as a grid of cells."""

from __future__ import annotations

import io
import zipfile
from typing import Any

from linfit._base.errors import listed, unknown
from linfit._base.memory import installed_bytes
from linfit._base.optional import optional_module
from linfit.io.grid import Grid, find_grid, trimmed
from linfit.io.options import Reading
from linfit.io.sheet_xml import SheetFacts, sheet_facts
from linfit.io.unread_cells import address, report_unread_cells

_BYTES_PER_CELL = 100
_MOST_BLANKS = 50_000_000


def read_workbook(content: bytes, reading: Reading) -> Grid:
    reading.refuse("a workbook", "encoding", "delimiter")
    reading.unit = "row"
    calamine = optional_module("python_calamine", "Reading a workbook")
    _check_unpacked_size(content)
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    names, wanted = book.sheet_names, reading.sheet
    if wanted is None:
        visible = [sheet.name for sheet in book.sheets_metadata if sheet.visible == calamine.SheetVisibleEnum.Visible]
        candidates = visible or names
    elif wanted in names or (not isinstance(wanted, str) and wanted < len(names)):
        candidates = [wanted if isinstance(wanted, str) else names[wanted]]
    else:
        raise unknown("sheet", wanted, names)
    found: list[tuple[str, Any, SheetFacts | None]] = []
    for name in candidates:
        if facts := _facts(content, name):
            _check_extent(facts, reading)
        sheet = book.get_sheet_by_name(name)
        is_table = min(sheet.height, sheet.width) > 1
        if sheet.height and (is_table or not found):  # a sheet of remarks may come before the data
            found = [(name, sheet, facts)]
        if is_table:
            break
    if not found:
        return find_grid([], reading)
    ((name, sheet, facts),) = found
    if wanted is None and len(names) > 1:
        others = listed(repr(other) for other in names if other != name)
        reading.guess(f"Sheet {name!r} was read. sheet= picks it or another: {others}.")
    reading.sheet = name if len(names) > 1 else None
    table = [list(map(_cell, cells)) for cells in sheet.to_python(skip_empty_area=False)]
    report_unread_cells(content, facts, table, reading)
    _fill_merged(table, sheet, reading)
    return find_grid(list(enumerate(table, 1)), reading)


def _fill_merged(table: list[list[Any]], sheet: Any, reading: Reading) -> None:
    filled = []
    for (top, left), (bottom, _) in getattr(sheet, "merged_cell_ranges", None) or ():
        if top < bottom and top < len(table) and left < len(table[top]) and table[top][left] != "":
            below = [cells for cells in table[top + 1 : bottom + 1] if cells[left] == "" and set(cells) != {""}]
            for cells in below:
                cells[left] = table[top][left]
            if below:
                filled.append(top + 1)
    if filled:
        reading.guess(f"Merged cells, as in row {min(filled)}, were repeated in each of their rows.")


def _cell(value: object) -> Any:
    if isinstance(value, str):
        return trimmed(value)
    if isinstance(value, bool):
        return str(value)  # as a key, True would be the number 1
    return float(value) if isinstance(value, int) else value


def _facts(content: bytes, name: str) -> SheetFacts | None:
    if not content.startswith(b"PK"):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return sheet_facts(archive, name)


def _check_unpacked_size(content: bytes) -> None:
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > installed_bytes() / 2:
                raise MemoryError


def _check_extent(facts: SheetFacts, reading: Reading) -> None:
    """The reader allots a full rectangle of cells, and ends the process if it cannot."""
    cells = facts.height * facts.width
    if cells * _BYTES_PER_CELL > installed_bytes() or cells > _MOST_BLANKS + 10 * facts.filled:
        corner = address((facts.height - 1, facts.width - 1))
        raise reading.error(
            f"The sheet reaches to cell {corner}, which is too much to hold. Delete any cells outside the table, "
            "or save it as CSV."
        )
