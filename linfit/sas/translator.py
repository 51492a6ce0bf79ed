"""Gathers a program's statements into steps, and each step into the plan."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import chain

from linfit._base.errors import LinfitError
from linfit.sas import limits, recovery
from linfit.sas.catalog import Block, Catalog
from linfit.sas.datastep.syntax import parse_step
from linfit.sas.global_statements import Globals, note
from linfit.sas.language.cursor import Cursor, not_supported
from linfit.sas.language.macros import Macros
from linfit.sas.language.scanner import Code, Scanner, normalized
from linfit.sas.language.tokens import Runaway, Statement
from linfit.sas.plan import OUTPUT, Step
from linfit.sas.procedures import PROCEDURES
from linfit.sas.runtime.display import Failure

_DRAWING = (
    "sgplot", "sgpanel", "sgscatter", "sgrender", "sgpie", "gplot", "gchart", "g3d", "gcontour", "gmap", "greplay",
    "gslide", "ganno", "sgdesign", "plot", "chart", "timeplot", "boxplot",
)  # fmt: skip
_STYLING = ("template", "printto", "goptions")
_INTERACTIVE = ("glm", "anova", "reg", "datasets", "gplot", "gchart", "g3d", "plot", "catmod", "plan", "iml", "sql")
_NEVER = {
    "iml": "Write its matrix code with NumPy.",
    "sql": "Use a DATA step, or pandas.",
}


class Translator:
    """With `continues`, a step that fails is reported, and the rest go on."""

    def __init__(self, catalog: Catalog, continues: bool = False) -> None:
        self.catalog = catalog
        self.continues = continues
        self.globals = Globals()
        self.macros = Macros(self._include, self._put)
        self.block: Block | None = None
        self.paused = False  # after RUN in a procedure that may go on
        self.count = 0
        self.barred = ""  # why no further step can run

    def _include(self, file: str) -> str:
        library = self.catalog.library
        self.catalog.catch_up()
        return normalized(library.files.text(library.path(file)))

    def _put(self, text: str) -> None:
        self.catalog.add([Step(None, OUTPUT.call("utility", "%PUT", text=text))])

    def read(self, *parts: str) -> None:
        """The parts of one program, each with its own line numbers."""
        try:
            for statement in chain.from_iterable(Scanner(part, self.macros) for part in parts):
                if statement.keyword == "endsas":
                    break
                self._statement(statement)
            self._close()
        except Runaway as error:
            if not self.continues:
                raise
            output = self.catalog.output
            output._fail(Failure(error.place.line, "The rest of the program", str(error)), len(output._pages))
        for name, _ in self.globals.captures:
            self.catalog.add([note(name, f"No procedure follows ODS OUTPUT, so no data set holds {name.value}.")])

    def _statement(self, statement: Statement) -> None:
        keyword = "" if Cursor.after_keyword(statement).sees("=", "+") else statement.keyword
        handler = self.globals.handler(statement)
        if keyword in ("proc", "data"):
            self._close()
            self.block = Block(statement, error=statement.error)
        elif keyword == "quit" or (keyword == "run" and not (self.block and self.block.procedure == "iml")):
            self._run(statement)
        elif self.block and not handler and not (self.paused and keyword == "%"):
            self.block.statements.append(statement.without_label() if self.block.procedure else statement)
            self.block.error = self.block.error or statement.error
            self.paused = False
            if statement.lines is not None:
                self._close()
        else:
            if keyword == "%":
                self._close()
            self._attempt(Block(statement, error=statement.error), partial(self._global, statement))

    def _run(self, statement: Statement) -> None:
        cursor = Cursor.after_keyword(statement)
        block = self.block
        if block and cursor.accept("cancel"):
            self.block = None
        elif block and statement.keyword == "run" and block.procedure in _INTERACTIVE:
            if not block.runs:
                self.globals.dress(block)
            elif not self.paused:
                self.globals.resume(block)
            block.runs.append(len(block.statements))
            self.paused = True
        else:
            self._close()
        if not cursor.done and not cursor.accept("quit", "run"):
            self._close()
            self._attempt(Block(statement), cursor.finish)

    def _global(self, statement: Statement) -> None:
        handler = self.globals.handler(statement)
        if handler is None:
            raise statement.whole.error("This statement is not supported, or stands outside a PROC or DATA step.")
        self.catalog.add(handler(statement.tokens[0], Cursor.after_keyword(statement)) or ())

    def _close(self) -> None:
        block, was_paused = self.block, self.paused
        self.block = None
        self.paused = False
        if block is None:
            return
        self.count += 1
        if self.count > limits.STEPS:
            raise block.header.whole.error(
                f"The program has more than {limits.STEPS:,} steps. Is a %DO endless?", Runaway
            )
        if block.header.keyword == "proc" and not block.runs:
            self.globals.dress(block)
        elif block.header.keyword == "proc" and not was_paused:
            self.globals.resume(block)
        self.catalog.uses_formats |= any(own.keyword in ("format", "attrib") for own in block.statements)
        self._attempt(block, partial(self._data_step if block.header.keyword == "data" else self._procedure, block))

    def _attempt(self, block: Block, action: Callable[[], None]) -> None:
        output = self.catalog.output
        header = block.header
        pages = len(output._pages)
        is_step = header.keyword in ("proc", "data")
        try:
            if block.error:
                raise block.error
            if self.barred and is_step:
                raise header.whole.error(self.barred)
            action()
        except LinfitError as error:
            if not self.continues or isinstance(error, Runaway):
                raise
            name = (
                f"PROC {block.procedure.upper()}" if block.procedure else "DATA" if is_step else header.whole.text[:30]
            )
            output._fail(Failure(header.whole.line, name, str(error)), pages)
            reason = f"It depends on {name} at line {header.whole.line}, which did not run."
            recovery.withdraw(block, self.catalog, self.macros, reason)
            if header.keyword in ("options", "option"):
                self.barred = reason

    def _data_step(self, block: Block) -> None:
        catalog = self.catalog
        statements = [block.header, *block.statements]
        step = parse_step(statements)
        for reference in step.sources:
            catalog.name_of(reference)
        if step.reads_file:
            catalog.needed["files"][step.reads_file.value] = None
        catalog.add([Step(block.header.whole, OUTPUT.call("data_step", Code.of(statements)))])
        for name in [reference.name for reference in step.outputs] or ["_data_"]:
            catalog.make(name)
        if names := [name for own in statements for name in recovery.symbols_set(own.tokens)]:
            if not catalog.catch_up():
                self.macros.forget(names, "A DATA step sets it. Give the data to translate the program.")
            for name, value in catalog.library.symbols.items():
                self.macros.symput(name, value)
            catalog.library.symbols.clear()

    def _procedure(self, block: Block) -> None:
        name = Cursor.after_keyword(block.header).name()
        if name.word in (*_DRAWING, *_STYLING):
            reason = f"PROC {name.value.upper()} is left out. It only {'styles' if name.word in _STYLING else 'draws'}."
            self.catalog.add(
                [note(name, reason), *(note(t, f"No data set holds {t.value}.") for t, _ in block.captures)]
            )
            recovery.lose_data_sets(block, self.catalog, reason)
        elif name.word in PROCEDURES:
            self.catalog.add(PROCEDURES[name.word](block, self.catalog).translate())
        elif name.word in _NEVER:
            raise name.error(f"This procedure is not supported. {_NEVER[name.word]}")
        else:
            supported = ", ".join(sorted(PROCEDURES)).upper()
            raise name.error(f"{not_supported(name, 'This procedure', ()).reason} Supported: {supported}.")
