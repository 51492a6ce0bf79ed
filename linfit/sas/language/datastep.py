"""DATA steps that read DATALINES, perhaps in DO loops that supply the levels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from linfit._base.errors import listed, unknown, warn
from linfit.sas.language.cursor import Cursor, equals, flag, read_options
from linfit.sas.language.records import EndOfData, Field, Input, Move, Records, column_count, number_in, read_input
from linfit.sas.language.tokens import Statement, Token

_DEFAULT_LENGTH = 8
_MOST_IDLE_STEPS = 100_000
_MOST_NESTING = 20


@dataclass
class _Variable:
    name: str
    text: bool
    length: int = _DEFAULT_LENGTH
    cut: dict[str, None] = field(default_factory=dict)

    def stored(self, value: Any) -> Any:
        """SAS keeps as many characters as the variable's length."""
        if not self.text:
            return int(value) if value is not None and value == int(value) and abs(value) < 1e15 else value
        if len(value) > self.length:
            self.cut[value] = None
        return None if value in ("", ".") else value[: self.length].rstrip()


@dataclass(frozen=True)
class _Loop:
    variable: _Variable
    values: list[Any]
    body: list[Input | _Loop | None]  # None is OUTPUT


class _DataStep:
    def __init__(self, header: Statement, statements: Sequence[Statement]) -> None:
        self.header = header
        self.variables: dict[str, _Variable] = {}
        self.bodies: list[list[Input | _Loop | None]] = [[]]
        self.lines: Sequence[Token] | None = None
        self.infile: dict[str, Any] = {}
        self.chosen: dict[str, list[Token]] = {"keep": [], "drop": []}
        self.has_output = self.has_input = False
        self.rows: list[dict[str, Any]] = []
        self.row: dict[str, Any] = {}
        self.short_lines: list[Token] = []
        self.hold: str = ""
        self.idle_steps: int = 0
        self.unwritten: bool = False
        for statement in statements:
            self._read(statement)
        if len(self.bodies) > 1:
            raise header.whole.error("A DO of this step has no END. Add one.")
        if self.lines is None or not self.has_input:
            raise header.whole.error("A DATA step needs INPUT and DATALINES. Give other data to data=.")
        delimiters = self.infile.get("dlm") or ("," if "dsd" in self.infile else " \t")
        lines = self.lines[self.infile.get("firstobs", 1) - 1 :]
        self.records: Records = Records(lines, delimiters, "dsd" in self.infile, "missover" in self.infile)

    def _declare(self, name: Token, text: bool, length: int | None = None) -> _Variable:
        variable = self.variables.setdefault(name.word, _Variable(name.value, text, length or _DEFAULT_LENGTH))
        if text and not variable.text:
            raise name.error("This variable is already numeric. Give the text another name.")
        return variable

    def _read(self, statement: Statement) -> None:
        cursor = Cursor.after_keyword(statement)
        keyword = statement.keyword
        if cursor.sees("=") or self.lines is not None:
            keyword = ""
        if statement.lines is not None and keyword:
            self.lines = statement.lines
        elif keyword == "input":
            self.bodies[-1].append(found := read_input(cursor))
            for item in found.items:
                if isinstance(item, Field):
                    self.has_input = bool(self._declare(item.name, item.text, item.width))
        elif keyword == "do" and cursor.peek(1).word == "=" and len(self.bodies) < _MOST_NESTING:
            self.bodies[-1].append(loop := self._loop(cursor))
            self.bodies.append(loop.body)
        elif keyword == "end" and len(self.bodies) > 1:
            self.bodies.pop()
        elif keyword == "output":
            self.bodies[-1].append(None)
            self.has_output = True
        elif keyword in self.chosen:
            self.chosen[keyword] += cursor.names()
        elif keyword == "length":
            while not cursor.done:
                names = cursor.names()
                text = cursor.accept("$")
                length = column_count(cursor)
                if not text and length != 8:
                    raise statement.whole.error("A number shorter than 8 bytes loses digits. Remove its length.")
                for name in names:
                    self._declare(name, text, length)
        elif keyword == "infile":
            self._infile(cursor)
        elif keyword == "label":
            return
        else:
            raise statement.whole.error(
                "A DATA step may only read DATALINES, with INPUT, INFILE DATALINES, LENGTH, DO, OUTPUT, KEEP, DROP "
                "and LABEL. Compute in pandas, and give the frame to data=."
            )
        cursor.finish()

    def _infile(self, cursor: Cursor) -> None:
        if not cursor.accept("datalines", "cards", "datalines4", "cards4"):
            raise cursor.peek().error("A program cannot read a file. Give the file to data=, and drop this step.")
        readers = {
            "dlm delimiter": equals(lambda inner: inner.of_kind("text", "Quoted text").value),
            "firstobs": equals(column_count),
            "dsd": flag,
            "missover truncover": flag,
        }
        self.infile = read_options(cursor, readers)

    def _loop(self, cursor: Cursor) -> _Loop:
        name = cursor.name()
        values = list[Any]()
        cursor.expect("=")
        text = cursor.peek().kind == "text"
        while not values or cursor.accept(","):
            first = cursor.peek()
            values += [cursor.of_kind("text", "Quoted text").value] if text else _run(cursor)
            if not values or len(values) > _MOST_IDLE_STEPS:
                raise cursor.since(first).error(f"A DO loop takes from 1 to {_MOST_IDLE_STEPS:,} values.")
        return _Loop(self._declare(name, text, len(values[0]) if text else None), values, [])

    def columns(self) -> dict[str, list[Any]]:
        try:
            while True:
                self.row, self.hold = {}, self.hold if self.hold == "@@" else ""
                self._perform(self.bodies[0] if self.has_output else [*self.bodies[0], None])
        except EndOfData:
            if self.unwritten:
                last = next(line for line in reversed(self.records.lines) if line.value.strip())
                raise last.error("The data end in the middle of a row. Write . for each missing value.") from None
        if self.short_lines:
            warn(
                f"Line {self.short_lines[0].line} has too few values, so as in SAS the rest of its row is read from "
                "the next line. If that is not meant, write . for each missing value."
            )
        for variable in self.variables.values():
            if variable.cut:
                name = variable.name
                longest = max(map(len, variable.cut))
                warn(
                    f"As in SAS, {name} keeps {variable.length} characters, which cuts {listed(variable.cut, 3)}. "
                    f"To keep all, put LENGTH {name} $ {longest}; first in the step."
                )
        return {name: [row.get(name) for row in self.rows] for name in self._kept()}

    def _kept(self) -> list[str]:
        for token in self.chosen["keep"] + self.chosen["drop"]:
            if token.word not in self.variables:
                raise token.error(str(unknown("variable", token.value, [v.name for v in self.variables.values()])))
        keep, drop = ({token.word for token in self.chosen[word]} for word in ("keep", "drop"))
        return [v.name for key, v in self.variables.items() if key not in drop and (key in keep or not keep)]

    def _perform(self, body: Sequence[Input | _Loop | None]) -> None:
        self._count_step()
        for step in body:
            if step is None:
                self._count_step()
                self.rows.append(dict(self.row))
                self.unwritten = False
            elif isinstance(step, Input):
                self._input(step)
            else:
                for value in step.values:
                    self.row[step.variable.name] = step.variable.stored(value)
                    self._perform(step.body)

    def _count_step(self) -> None:
        """Without a limit, a step that reads the same columns for ever would never end."""
        self.idle_steps += 1
        if self.idle_steps > _MOST_IDLE_STEPS + 50 * self.records.values_read:
            raise self.header.whole.error("This step loops without reading on. Check its DO loops and its @@.")

    def _input(self, statement: Input) -> None:
        records = self.records
        if not self.hold:
            records.next_line()
        for item in statement.items:
            if isinstance(item, Move):
                records.move(item)
                continue
            if statement.hold == "@@" and (
                item.fixed or records.missover or any(isinstance(i, Move) for i in statement.items)
            ):
                raise item.name.error("With @@ only list input is supported, without columns, pointers or MISSOVER.")
            line = records.number
            started = records.column > 0
            variable = self.variables[item.name.word]
            cell = records.cell(item)
            if records.number != line and started and statement.hold != "@@":
                self.short_lines.append(records.lines[line])
            self.row[variable.name] = variable.stored(cell.value if variable.text else number_in(cell, item))
            self.unwritten |= bool(cell.value)
        self.hold = statement.hold


def _run(cursor: Cursor) -> list[float]:
    """A number, or `1 to 9 by 2`."""
    start = cursor.number()
    if not cursor.accept("to"):
        return [start]
    stop = cursor.number()
    step = cursor.number() if cursor.accept("by") else 1
    steps = (stop - start) / step if step else -1
    count = math.floor(max(-1, min(steps, _MOST_IDLE_STEPS)) + 1e-9) + 1
    return [float(f"{start + number * step:.14g}") for number in range(count)]


def read_data_step(header: Statement, statements: Sequence[Statement]) -> dict[str, list[Any]]:
    """The columns that a DATA step makes. A missing value is None."""
    return _DataStep(header, statements).columns()
