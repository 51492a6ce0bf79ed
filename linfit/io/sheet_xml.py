"""What the XML of a sheet tells and the workbook reader does not: its extent, and the cells that hold no value."""

from __future__ import annotations

import posixpath
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import IO, NoReturn
from xml.parsers import expat

Place = tuple[int, int]
"""A row and a column, from 0."""


@dataclass
class SheetFacts:
    height: int = 0
    width: int = 0
    filled: int = 0
    errors: list[Place] = field(default_factory=list)
    uncomputed: list[Place] = field(default_factory=list)

    def count(self, row: int, column: int, rows: int = 1, columns: int = 1) -> None:
        self.height = max(self.height, row + rows)
        self.width = max(self.width, column + columns)
        self.filled += 1


def sheet_facts(archive: zipfile.ZipFile, name: str) -> SheetFacts | None:
    """Those of a sheet of an .xlsx or .ods file; None for a binary workbook."""
    members = {member.replace("\\", "/").lower(): member for member in archive.namelist()}
    scanner: _OpenDocument | _OfficeOpen
    if "content.xml" in members:
        scanner = _OpenDocument(name)
        part = "content.xml"
    elif "xl/workbook.xml" in members:
        scanner = _OfficeOpen()
        sheets = _attributes_of("sheet", archive.open(members["xl/workbook.xml"]))
        links = _attributes_of("Relationship", archive.open(members["xl/_rels/workbook.xml.rels"]))
        key = next(sheet["id"] for sheet in sheets if sheet["name"] == name)
        target = next(link["Target"] for link in links if link["Id"] == key)
        part = posixpath.normpath(posixpath.join("/xl", target.removeprefix("xl/"))).lstrip("/").lower()
    else:
        return None
    with archive.open(members[part]) as stream:
        scanner.scan(stream)
    return scanner.facts


def _parser(start: Callable[[str, dict[str, str]], None]) -> expat.XMLParserType:
    def refuse(*_: object) -> NoReturn:
        raise ValueError("its XML defines entities")

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.EntityDeclHandler = refuse
    return parser


def _local(name: str) -> str:
    """A writer may choose any prefix."""
    return name.rpartition(":")[2]


def _attributes_of(tag: str, stream: IO[bytes]) -> list[dict[str, str]]:
    found = []

    def start(name: str, attributes: dict[str, str]) -> None:
        if _local(name) == tag:
            found.append({_local(key): value for key, value in attributes.items()})

    with stream:
        _parser(start).ParseFile(stream)
    return found


class _OfficeOpen:
    """A cell is <c>, with a formula in <f> and a value in <v> or <is>. Addresses are optional."""

    def __init__(self) -> None:
        self.facts = SheetFacts()
        self._row = -1
        self._column = -1
        self._kind = ""
        self._awaits_result = False
        self._columns: dict[str, int] = {}
        self._parser = _parser(self._start)

    def scan(self, stream: IO[bytes]) -> None:
        self._parser.ParseFile(stream)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        name = _local(name)
        if name == "c":
            self._start_cell(attributes)
        elif name in ("v", "is"):
            self.facts.count(self._row, self._column)
            if self._awaits_result and (name == "is" or self._kind == "str"):
                self._has_result()  # which may be the empty text
            elif self._awaits_result:
                self._parser.CharacterDataHandler = self._has_result
        elif name == "f" and self._column >= 0:
            self._awaits_result = True
            self.facts.uncomputed.append((self._row, self._column))
        elif name == "row":
            self._row = int(attributes.get("r", self._row + 2)) - 1
            self._column = -1
        elif name == "extLst":  # rules of validation and formats have an <f> too
            self._column = -1

    def _start_cell(self, attributes: dict[str, str]) -> None:
        if self._awaits_result:
            self._awaits_result = False
            self._parser.CharacterDataHandler = None
        if address := attributes.get("r"):
            letters = address.rstrip("0123456789")
            if letters not in self._columns:
                digits = enumerate(reversed(letters.upper()))
                self._columns[letters] = sum((ord(letter) - 64) * 26**place for place, letter in digits) - 1
            self._column = self._columns[letters]
            self._row = int(address[len(letters) :]) - 1
        else:
            self._column += 1
        self._kind = attributes.get("t", "")
        if self._kind == "e":
            self.facts.errors.append((self._row, self._column))

    def _has_result(self, text: str = "0") -> None:
        if self._awaits_result and text.strip():
            self._awaits_result = False
            self.facts.uncomputed.pop()


class _OpenDocument:
    """All sheets are in one document, and a row or cell may stand for a run of equal ones."""

    def __init__(self, sheet: str) -> None:
        self.facts = SheetFacts()
        self._sheet = sheet
        self._inside = False
        self._row = 0
        self._rows = 0
        self._column = 0

    def scan(self, stream: IO[bytes]) -> None:
        _parser(self._start).ParseFile(stream)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        name = _local(name)
        given = {_local(key): value for key, value in attributes.items()}
        if name == "table":
            self._inside = given.get("name") == self._sheet
        elif self._inside and name == "table-row":
            self._row += self._rows
            self._rows = int(given.get("number-rows-repeated", 1))
            self._column = 0
        elif self._inside and name in ("table-cell", "covered-table-cell"):
            columns = int(given.get("number-columns-repeated", 1))
            kinds = [value for key, value in attributes.items() if _local(key) == "value-type"]
            if kinds:
                self.facts.count(self._row, self._column, self._rows, columns)
            if "error" in kinds:
                self.facts.errors.append((self._row, self._column))
            self._column += columns
