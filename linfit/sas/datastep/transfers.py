"""What INPUT and PUT do when they run."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from linfit._base.errors import LinfitError, listed
from linfit.sas import limits
from linfit.sas.datastep.inputs import Field, Move
from linfit.sas.datastep.records import Records
from linfit.sas.datastep.variables import Term
from linfit.sas.values import formats
from linfit.sas.values.formats import Format, UserFormats, Value

Getter = Callable[[], Value]
Setter = Callable[[Value], None]


def _count(amount: Value) -> int:
    return 0 if amount != amount else int(max(-limits.TEXT_LENGTH, min(float(amount), limits.TEXT_LENGTH)))


class Input:
    """The INPUT statements of a step, which share the lines of data."""

    def __init__(self, records: Records, own: UserFormats) -> None:
        self.records = records
        self.own = own
        self.invalid: dict[str, list[tuple[int, str]]] = {}
        self.unwritten = False  # a value has been read since the last row ended

    def move(self, move: Move, amount: Getter) -> Callable[[], None]:
        return lambda: self.records.move(move.kind, _count(amount()))

    def field(self, field: Field, target: Term, store: Setter, held: bool) -> Callable[[], None]:
        """With `held`, going on to the next line is what the program means, and gets no warning."""
        records = self.records
        variable = target.variables[0]
        form = field.format or variable.informat or Format("")
        form = Format("$") if target.length and not form.is_text else form
        try:
            read = formats.reader(form, self.own)
        except LinfitError as error:
            raise target.place.error(str(error)) from None

        def perform() -> None:
            text = (
                records.fixed(field.start, field.width, held) if field.width else records.listed(field.has_spaces, held)
            )
            self.unwritten = self.unwritten or bool(text.strip())
            try:
                store(read(text))
            except ValueError:
                store(math.nan)
                self.invalid.setdefault(variable.name, []).append((records.number, text.strip()))

        return perform

    def warnings(self) -> list[str]:
        records = self.records
        found = []
        if records.short_lines:
            found.append(
                f"{records.line_name(records.short_lines[0])} has too few values, so as in SAS the rest of its row is "
                "read from the next line. If that is not meant, write . for each missing value."
            )
        for name, cells in self.invalid.items():
            found.append(
                f"{records.line_name(cells[0][0])}: {name} is numeric, so as in SAS it is missing where the data have "
                f"{listed(dict.fromkeys(repr(text) for _, text in cells), 3)} ({len(cells):,} in all). For text, "
                f"write {name} $."
            )
        return found


class Put:
    """The PUT statements of a step, which share the line that is being written."""

    def __init__(self, log: Callable[[str], None], own: UserFormats) -> None:
        self.log = log
        self.own = own
        self.line = ""
        self.column = 0

    def write(self, text: str) -> None:
        end = min(self.column + len(text), limits.TEXT_LENGTH)
        self.line = (self.line[: self.column].ljust(self.column) + text + self.line[end:])[: limits.TEXT_LENGTH]
        self.column = end

    def release(self) -> None:
        self.log(self.line.rstrip())
        self.line = ""
        self.column = 0

    def move(self, move: Move, amount: Getter) -> Callable[[], None]:
        def perform() -> None:
            if move.kind in ("/", "#"):
                self.release()
            else:
                column = _count(amount()) + (-1 if move.kind == "@" else self.column)
                self.column = min(max(0, column), limits.TEXT_LENGTH)

        return perform

    def field(self, field: Field, term: Term, value: Getter) -> Callable[[], None]:
        plain = Format("$" if term.length else "best", field.width)
        form = field.format or (term.variables[0].format if term.variables else None) or plain
        try:
            write = formats.writer(form if form.is_text == bool(term.length) else plain, self.own)
        except LinfitError as error:
            raise term.place.error(str(error)) from None
        prefix = f"{term.place.value}=" if field.named else ""

        def perform() -> None:
            self.column = self.column if field.start is None else field.start
            self.write(write(value()) if field.width else f"{prefix}{write(value()).strip()} ")

        return perform


def in_turn(actions: Sequence[Callable[[], None]]) -> None:
    for action in actions:
        action()
