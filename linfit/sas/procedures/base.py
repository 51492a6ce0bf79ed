"""What all procedures share: their data set, WHERE, BY and FORMAT, and the way that statements become steps."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar

from linfit.sas.catalog import Block, Catalog
from linfit.sas.language.cursor import (
    Cursor,
    Options,
    Reader,
    anything,
    choice,
    not_supported,
    read_options,
    slash_options,
)
from linfit.sas.language.effects import Variables
from linfit.sas.language.expressions import Node
from linfit.sas.language.names import read_formats, read_labels
from linfit.sas.language.references import Reference, data_set, read_by, read_condition
from linfit.sas.language.tokens import Statement, Token, written
from linfit.sas.plan import OUTPUT, SAS, Expression, Name, Step
from linfit.sas.runtime.ods import COLUMN_NAMES, OTHER_NAMES

Handler = Callable[[Any, Cursor], None]
"""Takes a procedure, and a cursor after the keyword of one of its statements."""

TABLE = Name("table")
ORDER = choice({"formatted": "formatted", "internal unformatted": "internal", "data": "data", "freq": "freq"})
_PLOTS = ("diagnostics", "residuals", "fitplot", "residualplot", "qqplot", "cooksd", "dffits", "dfbetas")


def left_out(cursor: Cursor) -> bool:
    """An option that draws, or steers SAS's optimizer. The output notes it."""
    is_plots = cursor.tokens[cursor.at - 1].word in ("plots", "plot")
    anything(cursor)
    while is_plots and cursor.sees(*_PLOTS) and cursor.peek(1).word != "=":  # a list without its parentheses
        cursor.take()
        anything(cursor)
    return True


def left_out_note(place: Token) -> str:
    return f"Line {place.line}: {place.text} is left out. It changes no number that is shown."


def _variables_of(node: Node) -> Iterator[Token]:
    if node.op == "variable":
        yield node.place
    for arg in node.args:
        yield from _variables_of(arg)


class Procedure:
    """A PROC step. `declarations` are the statements that shape the analysis, in the order in which to read them.

    `requests` are carried out in the program's order, and `drawings` are left out with a note.
    """

    name: ClassVar[str]
    header_options: ClassVar[dict[str, Reader]] = {}
    declarations: ClassVar[dict[str, Handler]] = {}
    requests: ClassVar[dict[str, Handler]] = {}
    drawings: ClassVar[tuple[str, ...]] = ("effectplot",)

    def __init__(self, block: Block, catalog: Catalog) -> None:
        self.block = block
        self.catalog = catalog
        self.place = block.header.whole
        self.steps: list[Step] = []
        self.notes: list[str] = []
        self.about = ""
        self.hidden = False  # under NOPRINT of a statement
        self.layout: dict[str, object] = {}  # how `tabulate` shows its tables
        self.keys: dict[str, object] = {}  # the columns that say in an ODS data set which table a row is from
        self.statement_label = ""
        self.by: list[str] = []
        self.descending_by: list[str] = []
        self.by_runs = False
        self.conditions: list[str] = []
        self.formats: dict[str, str | None] = {}
        self.variable_labels: dict[str, str] = {}
        header = Cursor(block.header.tokens[2:], block.header.closer)
        self.options = self._noted(read_options, header, {"data": data_set, **self.header_options})
        self.open()

    def open(self) -> None:
        """Find the variables."""
        self.source = self.catalog.name_of(self.options.get("data"))
        self.variables = Variables(self.catalog.columns(self.options.get("data"), self.place))

    def require_observations(self) -> None:
        """SAS would read the output of PROC CORR as a matrix, and here its rows would pass for observations."""
        columns = {name.upper(): is_text for name, is_text in (self.variables.columns or {}).items()}
        if columns.get("_TYPE_") and columns.get("_NAME_"):
            raise self.place.error("A matrix with _TYPE_ and _NAME_ is not supported as data. Give the observations.")

    def _noted(self, read: Callable[..., Options], cursor: Cursor, readers: Mapping[str, Reader]) -> Options:
        options = read(cursor, readers)
        skipped = [names.split()[0] for names, reader in readers.items() if reader is left_out]
        self.notes += [left_out_note(options.places[name]) for name in skipped if name in options]
        return options

    def read_options(self, cursor: Cursor, readers: Mapping[str, Reader]) -> Options:
        return self._noted(slash_options, cursor, readers)

    def read_words(self, cursor: Cursor, readers: Mapping[str, Reader]) -> Options:
        """Options that no slash precedes."""
        return self._noted(read_options, cursor, readers)

    def note(self, text: str) -> None:
        self.notes.append(f"Line {self.place.line}: {text}")

    def do(self, value: Expression) -> None:
        self.steps.append(Step(self.place, value))

    def assign(self, name: str, value: Expression) -> Name:
        self.steps.append(Step(self.place, value, Name(name)))
        return Name(name)

    def add(self, table: str, result: Expression) -> None:
        """Put a result in the output, under an ODS table name."""
        keys = {name: self.keys[name] for name in self._mentioned(self.keys)} or None
        self.do(OUTPUT.call("add", table, result, about=self.about or None, hidden=self.hidden or None, keys=keys))

    def _mentioned(self, columns: Iterable[str]) -> list[str]:
        """Those of SAS's columns that the program names, if this step has an ODS OUTPUT."""
        sources = {table.source for table, _ in self.block.captures}
        return [name for name in columns if any(re.search(rf"(?i)\b{re.escape(name)}\b", own) for own in sources)]

    def tabulate(self, source: Expression, name: str, /, **options: object) -> None:
        """Put the tables of `sas.tabulate` in the output."""
        tables = SAS.call("tabulate", source, name, **options)
        self.do(OUTPUT.call("add_all", tables, about=self.about or None, hidden=self.hidden or None, **self.layout))

    def keep(self, target: Reference | None, frame: Expression, summary: bool = False) -> None:
        """Without a target the data set is DATA1, DATA2 and so on."""
        name = self.catalog.make(target.name if target else "_data_")
        self.do(OUTPUT.call("keep", name, frame, options=(target and target.text) or None, summary=summary or None))

    def other_data(self, reference: Reference, spell: Iterable[str] = ()) -> Expression:
        """A data set besides that of DATA=."""
        self.catalog.columns(reference, reference.place)
        return OUTPUT.call(
            "dataset",
            self.catalog.name_of(reference),
            options=reference.text or None,
            spell=list(spell) or None,
            formatted=(self.catalog.uses_formats and self.variables.classes) or None,
        )

    def where(self, cursor: Cursor) -> None:
        if cursor.sees("same") and cursor.peek(1).word == "and":
            cursor.at += 2
        elif not cursor.accept("also"):
            self.conditions = []
        if not cursor.done:
            self.conditions.append(written(cursor.tokens[cursor.at :]))
            for name in _variables_of(read_condition(cursor)):
                self.variables.spell(name)

    def by_statement(self, cursor: Cursor) -> None:
        by = read_by(cursor)
        spell = self.variables.spell
        entries = [(spell(name), down) for names, down in by.entries for name in self.variables.tokens([names])]
        self.by = list(dict.fromkeys(name for name, _ in entries))
        self.descending_by = [name for name, down in entries if down]
        self.by_runs = not by.sorted

    def format_statement(self, cursor: Cursor) -> None:
        for names, form in read_formats(cursor):
            self.formats |= {name.value: str(form) if form else None for name in self.variables.tokens(names)}

    def label_statement(self, cursor: Cursor) -> None:
        self.variable_labels |= {name.value: label for name, label in read_labels(cursor)}

    def visit(self, statement: Statement, handler: Handler) -> None:
        self.place = statement.whole
        self.statement_label = statement.label
        handler(self, Cursor.after_keyword(statement))

    def declare(self) -> None:
        """Read the declarations, and refuse any statement that is not known."""
        declarations = _SHARED | self.declarations
        for statement in self.block.statements:
            if statement.keyword in self.drawings:
                self.notes.append(left_out_note(statement.tokens[0]))
            elif statement.keyword not in {*declarations, *self.requests}:
                what = f"This statement of PROC {self.name}"
                raise not_supported(statement.whole, what, [*declarations, *self.requests])
        for keyword, handler in declarations.items():
            for statement in self.block.statements:
                if statement.keyword == keyword:
                    self.visit(statement, handler)

    def each_request(self) -> Iterator[tuple[Statement, Handler]]:
        return ((own, self.requests[own.keyword]) for own in self.block.statements if own.keyword in self.requests)

    def analyse(self) -> None:
        """Add the steps for one BY group."""
        raise NotImplementedError

    def internal_order(self) -> list[str]:
        """The class variables whose formatted levels keep the order of their values."""
        return self.variables.classes if self.options.get("order", "internal") != "formatted" else []

    def table(self) -> Expression:
        """The step's data set."""
        conditions = [f"({own})" for own in self.conditions] if self.conditions[1:] else self.conditions
        reference: Reference | None = self.options.get("data")
        formatted = list(dict.fromkeys([*self.by, *self.variables.classes])) if self.catalog.uses_formats else []
        return OUTPUT.call(
            "dataset",
            *filter(None, [self.source]),
            where=" and ".join(conditions) or None,
            require=(self.variables.columns is None and list(self.variables.used.values())) or None,
            options=(reference and reference.text) or None,
            formatted=formatted or None,
            internal=(formatted and [*self.by, *self.internal_order()]) or None,
        )

    def enclose(self, body: list[Step]) -> None:
        """Add the steps that get the data, and run `body` on each BY group."""
        if self.by:
            order = {"descending": self.descending_by or None, "runs": self.by_runs or None}
            self.steps.append(Step(self.place, OUTPUT.call("by_groups", self.table(), self.by, **order), TABLE, body))
        else:
            self.steps += [Step(self.place, self.table(), TABLE), *body]

    def long_form(self, table: Token, target: Reference) -> str | None:
        """The argument `long` of `Output.capture`."""
        return None

    def translate(self) -> list[Step]:
        self.declare()
        self.place = self.block.header.whole
        self.analyse()
        body = self.steps
        self.steps = []
        self.place = self.block.header.whole
        display = dict(self.block.display)
        if "noprint" in self.options:
            display["select"] = []
        self.do(OUTPUT.call("begin", self.name, **display, formats=self.formats or None))
        self.enclose(body)
        for table, target in self.block.captures:
            known = [*COLUMN_NAMES, *OTHER_NAMES]
            if table.word == "diffs":
                known += [prefix + name for prefix in ("", "_") for name in self.variables.classes]
            also = self._mentioned(known)
            name = self.catalog.make(target.name)
            options = target.text or None
            self.do(
                OUTPUT.call(
                    "capture", table.value, name, options=options, also=also or None, long=self.long_form(table, target)
                )
            )
        return self.steps + [Step(None, OUTPUT.dot("notes").call("append", note)) for note in dict.fromkeys(self.notes)]


_SHARED: dict[str, Handler] = {
    "where": Procedure.where,
    "by": Procedure.by_statement,
    "format": Procedure.format_statement,
    "label": Procedure.label_statement,
}


class WithoutData(Procedure):
    """A procedure that has no data set of its own to read."""

    def open(self) -> None:
        self.variables = Variables(None)

    def enclose(self, body: list[Step]) -> None:
        self.steps += body

    def analyse(self) -> None:
        for statement, handler in self.each_request():
            self.visit(statement, handler)
