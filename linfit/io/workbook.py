"""A sheet of an Excel or OpenDocument workbook as a grid of cells."""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
from typing import Any
from xml.etree import ElementTree

from linfit._base.errors import listed, unknown
from linfit._base.memory import installed_bytes
from linfit._base.optional import optional_module
from linfit.io.grid import Grid, find_grid, trimmed
from linfit.io.options import Reading
from linfit.io.unread_cells import report_unread_cells

_BYTES_PER_CELL = 100


def read_workbook(content: bytes, reading: Reading) -> Grid:
    reading.refuse("a workbook", "encoding", "delimiter")
    reading.unit = "row"
    calamine = optional_module("python_calamine", "Reading a workbook")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    names, wanted = book.sheet_names, reading.sheet
    if wanted is None:
        visible = [sheet.name for sheet in book.sheets_metadata if sheet.visible == calamine.SheetVisibleEnum.Visible]
        candidates = visible or names
    elif wanted in names or (not isinstance(wanted, str) and wanted < len(names)):
        candidates = [wanted if isinstance(wanted, str) else names[wanted]]
    else:
        raise unknown("sheet", wanted, names)
    found: list[tuple[str, Any, bytes]] = []
    for name in candidates:
        xml = _sheet_xml(content, name)
        _check_size(xml, reading)
        sheet = book.get_sheet_by_name(name)
        is_table = min(sheet.height, sheet.width) > 1
        if sheet.height and (is_table or not found):  # a sheet of remarks may come before the data
            found = [(name, sheet, xml)]
        if is_table:
            break
    if not found:
        return find_grid([], reading)
    ((name, sheet, xml),) = found
    if wanted is None and len(names) > 1:
        others = listed(repr(other) for other in names if other != name)
        reading.guess(f"Sheet {name!r} was read. sheet= picks it or another: {others}.")
    table = [list(map(_cell, cells)) for cells in sheet.to_python(skip_empty_area=False)]
    report_unread_cells(content, xml, names.index(name), table, reading)
    _fill_merged(table, sheet, reading)
    return find_grid(list(enumerate(table, 1)), reading)


def _fill_merged(table: list[list[Any]], sheet: Any, reading: Reading) -> None:
    filled = []
    for (top, left), (bottom, _) in getattr(sheet, "merged_cell_ranges", None) or ():
        if top < bottom and top < len(table) and left < len(table[top]) and table[top][left] != "":
            below = [cells for cells in table[top + 1 : bottom + 1] if cells[left] == "" and set(cells) != {""}]
            for cells in below:
                cells[left] = table[top][left]
            filled += [top + 1] * bool(below)
    if filled:
        reading.guess(f"Merged cells, as in row {min(filled)}, were repeated in each of their rows.")


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return trimmed(value)
    if isinstance(value, bool):
        return str(value)  # as a key, True would be the number 1
    return float(value) if isinstance(value, int) else value


def _sheet_xml(content: bytes, name: str) -> bytes:
    """The XML of a sheet of an .xlsx file; nothing for other formats."""
    if not content.startswith(b"PK"):
        return b""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > installed_bytes() / 2:
            raise MemoryError
        try:
            sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
            keys = next(sheet.attrib for sheet in sheets if sheet.get("name") == name)
            key = next(value for attribute, value in keys.items() if attribute.endswith("}id"))
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
            return archive.read(posixpath.join("/xl", target).lstrip("/"))
        except (KeyError, StopIteration):
            return b""


def _check_size(xml: bytes, reading: Reading) -> None:
    """The reader allots a full rectangle of cells, and ends the process if it cannot."""
    letters = max(set(re.findall(rb'<c r="([A-Z]+)', xml)), key=lambda column: (len(column), column), default=b"")
    columns = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
    last = max(map(int, re.findall(rb'<row r="([0-9]{1,12})"', xml)), default=0)
    if columns * last * _BYTES_PER_CELL > installed_bytes():
        raise reading.error(f"The sheet reaches to cell {letters.decode()}{last}. Delete the cells outside the table.")
