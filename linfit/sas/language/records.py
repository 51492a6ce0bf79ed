"""The INPUT statement: what it says, and how it moves over the lines of data."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from linfit.sas.language.cursor import Cursor
from linfit.sas.language.tokens import Token

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_MISSING = re.compile(r"(\.[A-Za-z_]?)?")
_MOST_COLUMNS = 32_767


@dataclass(frozen=True)
class Field:
    """One variable of an INPUT statement. A `fixed` field has `width` columns, from `start` if that is given."""

    name: Token
    text: bool = False
    fixed: bool = False
    width: int | None = None
    start: int | None = None
    decimals: int = 0
    has_spaces: bool = False


@dataclass(frozen=True)
class Move:
    """A pointer control: "@" to a column, "+" by columns, "/" to the next line."""

    kind: str
    columns: int = 0


@dataclass(frozen=True)
class Input:
    items: tuple[Field | Move, ...]
    hold: str  # "", "@" or "@@"


def column_count(cursor: Cursor) -> int:
    token = cursor.peek()
    value = cursor.number()
    if not isinstance(value, int) or not 0 < value <= _MOST_COLUMNS:
        raise token.error(f"A whole number from 1 to {_MOST_COLUMNS:,} should come here.")
    return value


def read_input(cursor: Cursor) -> Input:
    items: list[Field | Move] = []
    while not cursor.done:
        if cursor.sees("@", "@@") and cursor.peek(1).kind == "end":
            return Input(tuple(items), cursor.take().word)
        if cursor.sees("@", "+"):
            items.append(Move(cursor.take().word, column_count(cursor)))
        elif cursor.accept("/"):
            items.append(Move("/"))
        elif cursor.sees("("):
            inner = cursor.group()
            names = inner.names()
            inner.finish()
            inner = cursor.group()
            form = _form(inner, names[0])
            inner.finish()
            items += [replace(form, name=name) for name in names]
        else:
            *others, last = cursor.name_range()
            form = _form(cursor, last)
            if others and form != Field(last):
                raise last.error("Give a range its informat in parentheses, as in (x1-x4) ($).")
            items += [*map(Field, others), form]
    return Input(tuple(items), "")


def _form(cursor: Cursor, name: Token) -> Field:
    modifiers = set()
    while cursor.sees("$", ":", "&"):
        modifiers.add(cursor.take().word)
    field = Field(name, "$" in modifiers, has_spaces="&" in modifiers)
    token = cursor.peek()
    if token.kind == "name" and cursor.peek(1).value.startswith("."):
        raise token.error("Only the informats w.d and $w. are supported. Read the data with linfit.read instead.")
    if token.kind != "number":
        return field
    if informat := re.fullmatch(r"([1-9][0-9]{0,3})\.([0-9]{0,2})", token.value):
        cursor.take()
        return replace(field, fixed=not modifiers - {"$"}, width=int(informat[1]), decimals=int(informat[2] or 0))
    first = column_count(cursor)
    last = column_count(cursor) if cursor.accept("-") else first
    if last < first:
        raise cursor.since(token).error("Columns run from left to right, as in 1-8.")
    return replace(field, fixed=True, width=last - first + 1, start=first - 1)


class EndOfData(Exception):
    """INPUT wanted another line, and there is none."""


class Records:
    """The lines of data, with SAS's pointer. With `dsd`, two delimiters enclose a missing value and quotes a text."""

    def __init__(self, lines: Sequence[Token], delimiters: str, dsd: bool, missover: bool) -> None:
        self.lines = lines
        self.dsd = dsd
        self.missover = missover
        self.number = -1
        self.column = 0
        self.values_read = 0
        stops = re.escape(delimiters)
        self._listed = re.compile(
            rf""" *(?:"(?P<quoted>(?:[^"]|"")*)" *|(?P<value>[^{stops}]*))(?:[{stops}]|$)"""
            if dsd
            else rf"[{stops}]*(?P<value>[^{stops}]+)[{stops}]?"
        )
        self._spaced = re.compile(r"\s*(?P<value>\S+(?: \S+)*)\s?")

    @property
    def line(self) -> Token:
        return self.lines[self.number]

    def next_line(self) -> None:
        if self.number + 1 >= len(self.lines):
            raise EndOfData
        self.number = self.number + 1
        self.column = 0

    def move(self, move: Move) -> None:
        if move.kind == "/":
            self.next_line()
        else:
            self.column = move.columns - 1 if move.kind == "@" else self.column + move.columns

    def _cell(self, start: int, end: int, value: str) -> Token:
        return replace(self.line, value=value.strip(), start=self.line.start + start, end=self.line.start + end)

    def cell(self, field: Field) -> Token:
        """The text of the next value."""
        if field.fixed:
            start = self.column if field.start is None else field.start
            self.column = start + (field.width or 0)
            found = self._cell(start, self.column, self.line.value[start : self.column])
        else:
            found = self._next_listed(self._spaced if field.has_spaces else self._listed)
        self.values_read += bool(found.value)
        return found

    def _next_listed(self, pattern: re.Pattern[str]) -> Token:
        while True:
            text = self.line.value.rstrip()
            # With DSD a line that ends in a delimiter has one more value, which is missing.
            if text and self.column <= len(text) and (match := pattern.match(text, self.column)):
                quoted = match.groupdict().get("quoted")
                group = "value" if quoted is None else "quoted"
                closed = self.dsd and match.end() > match.end(group) + (quoted is not None)
                self.column = match.end() + (match.end() == len(text) and not closed)
                return self._cell(*match.span(group), match["value"] if quoted is None else quoted.replace('""', '"'))
            if self.missover:
                return self._cell(0, 0, "")
            self.next_line()


def number_in(cell: Token, field: Field) -> float | None:
    if _MISSING.fullmatch(cell.value):
        return None
    if not _NUMBER.fullmatch(cell.value) or not math.isfinite(value := float(cell.value)):
        name = field.name.value
        raise cell.error(f"{name} is numeric, and this is no number. Write . if it is missing, or {name} $ for text.")
    return value / 10**field.decimals if cell.value.lstrip("+-").isdigit() else value
