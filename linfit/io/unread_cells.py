"""The cells that the workbook reader gives as empty although they are not: errors, and formulas without a result."""

from __future__ import annotations

import io
import re
import struct
import zipfile
from collections.abc import Iterator, Sequence

from linfit._base.errors import listed
from linfit.io.options import Reading
from linfit.io.sheet_xml import Place, SheetFacts

_ERROR_CODE = rb"[\x00\x07\x0f\x17\x1d\x24\x2a]"
# A BOOLERR record that holds an error, or a FORMULA record whose result is one. Each starts with its row and column.
_XLS_ERROR = re.compile(
    rb"\x05\x02\x08\x00(.{4})..%b\x01|\x06\x00..(.{4})..\x02.%b...\xff\xff" % (_ERROR_CODE, _ERROR_CODE), re.DOTALL
)
_XLSB_HEADER = re.compile(rb"([\x80-\xff]?[\x00-\x7f])([\x80-\xff]{0,3}[\x00-\x7f])")
_XLSB_ROW = b"\x00"
_XLSB_ERRORS = (b"\x03", b"\x0b")


def report_unread_cells(
    content: bytes, facts: SheetFacts | None, table: Sequence[list[object]], reading: Reading
) -> None:
    """`table` is the sheet as it was read. The binary formats have no `facts`."""
    facts = facts or SheetFacts(errors=_errors_among_blanks(content, table))
    kinds = {"an error such as #DIV/0!": facts.errors, "a formula that was never calculated": facts.uncomputed}
    for kind, places in kinds.items():
        if places:
            reading.guess(f"Read as missing, since each holds {kind}: {listed(map(address, places), 5)}.")


def _errors_among_blanks(content: bytes, table: Sequence[list[object]]) -> list[Place]:
    """The binary formats are searched whole, so a place counts only if this sheet has a blank there."""
    if not any("" in cells for cells in table):
        return []
    places = sorted(set(_error_places(content)))
    return [(r, c) for r, c in places if r < len(table) and c < len(table[r]) and table[r][c] == ""]


def _error_places(content: bytes) -> Iterator[Place]:
    if not content.startswith(b"PK"):
        yield from (struct.unpack("<HH", match[1] or match[2]) for match in _XLS_ERROR.finditer(content))
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/sheet[^/]*\.bin", name):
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


def address(place: Place) -> str:
    row, column = place
    letters = ""
    while column >= 0:
        letters = chr(65 + column % 26) + letters
        column = column // 26 - 1
    return f"{letters}{row + 1}"
