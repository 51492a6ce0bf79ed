"""What all procedures share: their data set, WHERE and BY, and the way that statements become steps."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

from linfit._base.errors import warn
from linfit.sas.catalog import Block, Catalog
from linfit.sas.language.conditions import read_condition
from linfit.sas.language.cursor import (
    Cursor,
    Options,
    Reader,
    anything,
    equals,
    not_supported,
    read_options,
    slash_options,
)
from linfit.sas.language.effects import Variables
from linfit.sas.language.tokens import Statement, Token
from linfit.sas.plan import OUTPUT, Expression, Name, Step
from linfit.sas.runtime.output import answers_to

Handler = Callable[[Any, Cursor], None]
"""Takes a procedure, and a cursor after the keyword of one of its statements."""

TABLE = Name("table")


def left_out(cursor: Cursor) -> bool:
    """An option that asks for a further table or plot, or steers SAS's optimizer. The output notes it."""
    return anything(cursor)


def left_out_note(place: Token) -> str:
    return f"Line {place.line}: {place.text} is left out. It changes no number that is shown."


def data_set(cursor: Cursor) -> tuple[Token, Cursor | None]:
    """The name of an input data set, and the condition of its where= option."""
    name, options = data_set_with(cursor, {})
    return name, options.get("where")


def data_set_with(cursor: Cursor, readers: Mapping[str, Reader]) -> tuple[Token, Options]:
    """The name of an input data set, and its options: where= and those of `readers`."""
    name = cursor.member()
    readers = {"where": equals(Cursor.group), **readers}
    return name, read_options(cursor.group(), readers) if cursor.sees("(") else Options()


class Procedure:
    """A PROC step. `declarations` are the statements that shape the analysis, in the order in which to read them."""

    name: ClassVar[str]
    header_options: ClassVar[dict[str, Reader]] = {}
    declarations: ClassVar[dict[str, Handler]] = {}
    requests: ClassVar[dict[str, Handler]] = {}

    def __init__(self, block: Block, catalog: Catalog) -> None:
        self.block = block
        self.catalog = catalog
        self.place = block.header.whole
        self.steps: list[Step] = []
        self.notes: list[str] = []
        self.tables: set[str] = set()
        self.about = ""
        self.by: list[str] = []
        self.descending_by: list[str] = []
        self.conditions: list[str] = []
        header = Cursor(block.header.tokens[2:], block.header.closer)
        self.options = self._noted(read_options, header, {"data": equals(self.read_source), **self.header_options})
        self.open()

    def read_source(self, cursor: Cursor) -> tuple[Token, Cursor | None]:
        return data_set(cursor)

    def open(self) -> None:
        """Find the variables."""
        name, where = self.options.get("data", (None, None))
        self.source = self.catalog.latest if name is None else name.value
        self.variables = Variables(self.catalog.columns(self.source, name or self.place))
        self.data_condition = None if where is None else read_condition(where, self.variables)

    def _noted(self, read: Callable[..., Options], cursor: Cursor, readers: Mapping[str, Reader]) -> Options:
        options = read(cursor, readers)
        skipped = [names.split()[0] for names, reader in readers.items() if reader is left_out]
        self.notes += [left_out_note(options.places[name]) for name in skipped if name in options]
        return options

    def read_options(self, cursor: Cursor, readers: Mapping[str, Reader]) -> Options:
        return self._noted(slash_options, cursor, readers)

    def do(self, value: Expression) -> None:
        self.steps.append(Step(self.place, value))

    def assign(self, name: str, value: Expression) -> Name:
        self.steps.append(Step(self.place, value, Name(name)))
        return Name(name)

    def add(self, table: str, result: Expression) -> None:
        """Put a result in the output, under an ODS table name."""
        self.tables |= answers_to(self.name, table)
        self.do(OUTPUT.call("add", table, result, about=self.about or None))

    def keep(self, name: str, frame: Expression, columns: list[str] | None = None) -> None:
        self.catalog.make(name, columns)
        self.do(OUTPUT.call("keep", name, frame))

    def other_data(self, given: tuple[Token, Cursor | None], spell: Iterable[str] = ()) -> Expression:
        """A data set besides that of DATA=."""
        name, where = given
        variables = Variables(self.catalog.columns(name.value, name))
        condition = None if where is None else read_condition(Cursor(where.tokens, where.closer), variables)
        return OUTPUT.call("dataset", name.value, where=condition, spell=list(spell) or None)

    def where(self, cursor: Cursor) -> None:
        if cursor.sees("same") and cursor.peek(1).word == "and":
            cursor.at += 2
        elif not cursor.accept("also"):
            self.conditions = []
        self.conditions.append(read_condition(cursor, self.variables))

    def by_statement(self, cursor: Cursor) -> None:
        self.by = []
        self.descending_by = []
        while not (cursor.done and self.by):
            if cursor.sees("notsorted", "groupformat"):
                raise not_supported(cursor.peek(), "This option", ())
            descending = cursor.accept("descending")
            names = list(map(self.variables.spell, cursor.name_range()))
            self.by += [name for name in names if name not in self.by]
            self.descending_by += names * descending

    def visit(self, statement: Statement, handler: Handler) -> None:
        self.place = statement.whole
        handler(self, Cursor.after_keyword(statement))

    def declare(self) -> None:
        """Read the declarations, and refuse any statement that is not known."""
        declarations = {"where": Procedure.where, "by": Procedure.by_statement, **self.declarations}
        for statement in self.block.statements:
            if statement.keyword == "effectplot":
                self.notes.append(left_out_note(statement.tokens[0]))
            elif statement.keyword not in {*declarations, *self.requests, "label"}:
                what = f"This statement of PROC {self.name}"
                raise not_supported(statement.whole, what, [*declarations, *self.requests])
        for keyword, handler in declarations.items():
            for statement in self.block.statements:
                if statement.keyword == keyword:
                    self.visit(statement, handler)

    def analyse(self) -> None:
        """Add the steps for one BY group."""
        raise NotImplementedError

    def enclose(self, body: list[Step]) -> None:
        """Add the steps that get the data, and run `body` on each BY group."""
        conditions = [*filter(None, [self.data_condition]), *self.conditions]
        where = " and ".join(f"({condition})" for condition in conditions) if conditions[1:] else "".join(conditions)
        names = list(self.variables.used.values()) if self.variables.columns is None else None
        source = OUTPUT.call("dataset", *filter(None, [self.source]), where=where or None, require=names or None)
        if self.by:
            groups = OUTPUT.call("by_groups", source, self.by, descending=self.descending_by or None)
            self.steps.append(Step(self.place, groups, TABLE, body))
        else:
            self.steps += [Step(self.place, source, TABLE), *body]

    def translate(self) -> list[Step]:
        self.declare()
        self.place = self.block.header.whole
        self.analyse()
        body, self.steps, self.place = self.steps, [], self.block.header.whole
        self.do(OUTPUT.call("begin", self.name))
        self.enclose(body)
        for table, name in self.block.captures:
            if table.word in self.tables:
                self.catalog.make(name, None)
                self.steps.append(Step(None, OUTPUT.call("keep", name, OUTPUT.call("stacked", table.value))))
            else:
                warn(f"Line {table.line}: PROC {self.name} makes no table {table.value} here, so {name} is not made.")
        return self.steps + [Step(None, OUTPUT.dot("notes").call("append", note)) for note in dict.fromkeys(self.notes)]
