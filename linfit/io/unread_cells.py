"""The cells that the workbook reader gives as empty although they are not: errors, and formulas without a result."""

from __future__ import annotations

import io
import re
import struct
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from linfit._base.errors import listed
from linfit.io.options import Reading

_XLSX_ERROR = re.compile(rb'<c r="([A-Z]+[0-9]+)"[^<>]* t="e"')
_XLSX_UNCOMPUTED = re.compile(
    rb'<c r="([A-Z]+[0-9]+)"(?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)
_ERROR_CODE = rb"[\x00\x07\x0f\x17\x1d\x24\x2a]"
# A BOOLERR record that holds an error, or a FORMULA record whose result is one. Each starts with its row and column.
_XLS_ERROR = re.compile(
    rb"\x05\x02\x08\x00(.{4})..%b\x01|\x06\x00..(.{4})..\x02.%b...\xff\xff" % (_ERROR_CODE, _ERROR_CODE), re.DOTALL
)
_XLSB_HEADER = re.compile(rb"([\x80-\xff]?[\x00-\x7f])([\x80-\xff]{0,3}[\x00-\x7f])")
_XLSB_ROW = b"\x00"
_XLSB_ERRORS = (b"\x03", b"\x0b")
_ODS_PART = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)(?=[\s/>])([^<>]*)>")
_ODS_REPEATS = re.compile(rb'number-(?:rows|columns)-repeated="([0-9]{1,9})"')

Place = tuple[int, int]


def report_unread_cells(content: bytes, xml: bytes, position: int, table: Sequence[Any], reading: Reading) -> None:
    """`table` is the sheet at `position` as it was read, and `xml` its source if the file is an .xlsx."""
    if xml:
        errors = [cell.decode() for cell in _XLSX_ERROR.findall(xml)] if b't="e"' in xml else []
        uncomputed = [cell.decode() for cell in _XLSX_UNCOMPUTED.findall(xml)] if b"</f>" in xml else []
    else:
        errors = _errors_among_blanks(content, position, table)
        uncomputed = []
    for cells, kind in ((errors, "an error such as #DIV/0!"), (uncomputed, "a formula that was never calculated")):
        if cells:
            reading.guess(f"Read as missing, since each holds {kind}: {listed(cells, 5)}.")


def _errors_among_blanks(content: bytes, position: int, table: Sequence[Any]) -> list[str]:
    """The binary formats are searched whole, so a place counts only if this sheet has a blank there."""
    if not any("" in cells for cells in table):
        return []
    places = sorted(set(_error_places(content, position)))
    return [_address(r, c) for r, c in places if r < len(table) and c < len(table[r]) and table[r][c] == ""]


def _error_places(content: bytes, position: int) -> Iterator[Place]:
    if not content.startswith(b"PK"):
        yield from (struct.unpack("<HH", match[1] or match[2]) for match in _XLS_ERROR.finditer(content))
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            if name == "content.xml":
                yield from _ods_errors(archive.read(name), position)
            elif re.fullmatch(r"xl/worksheets/sheet[^/]*\.bin", name):
                yield from _xlsb_errors(archive.read(name))


def _xlsb_errors(records: bytes) -> Iterator[Place]:
    at = row = 0
    while header := _XLSB_HEADER.match(records, at):
        first = int.from_bytes(records[header.end() : header.end() + 4], "little")
        if header[1] == _XLSB_ROW:
            row = first
        elif header[1] in _XLSB_ERRORS:
            yield row, first
        at = header.end() + sum((byte & 127) << 7 * place for place, byte in enumerate(header[2]))


def _ods_errors(xml: bytes, position: int) -> Iterator[Place]:
    if b'value-type="error"' not in xml:
        return
    sheet = -1
    row = next_row = column = 0
    for part in _ODS_PART.finditer(xml):
        count = int(repeats[1]) if (repeats := _ODS_REPEATS.search(part[2])) else 1
        if part[1] == b"table":
            sheet = sheet + 1
            next_row = 0
        elif part[1] == b"table-row":
            row = next_row
            next_row = next_row + count
            column = 0
        else:
            if sheet == position and b'value-type="error"' in part[2]:
                yield row, column
            column += count


def _address(row: int, column: int) -> str:
    letters = ""
    while column >= 0:
        letters = chr(65 + column % 26) + letters
        column = column // 26 - 1
    return f"{letters}{row + 1}"
