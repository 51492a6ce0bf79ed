"""A whole program: its steps and global statements, and the two things that can be done with it."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

import linfit
from linfit.sas.catalog import Block, Catalog
from linfit.sas.language.cursor import Cursor, not_supported
from linfit.sas.language.datastep import read_data_step
from linfit.sas.language.tokens import Statement, Token, read_statements
from linfit.sas.plan import OUTPUT, PANDAS, SAS, Name, Step, execute, python_lines
from linfit.sas.procedures import PROCEDURES
from linfit.sas.runtime.output import Output

_DISPLAY = {"goptions", "libname", "page", "skip"}
_DISPLAY |= {f"{word}{number}" for word in ("title", "footnote") for number in ("", *range(1, 11))}
_GRAPHICS = ("sgplot", "sgpanel", "sgscatter", "gplot", "gchart", "plot", "chart")
_CLEARING = re.compile(r"(?:\b(?:log|out|output|listing|odsresults|clear|cle)\b|[\s;])+", re.IGNORECASE)
_INTERACTIVE = ("glm",)
_BEFORE_RUN = ("where", "by", "class", "classes", "weight", "freq")


class _Translator:
    """Gathers statements into steps, and each step into the plan."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self.steps = list[Step]()
        self.block: Block | None = None
        self.paused = False  # after RUN in a procedure that may go on
        self.captures: list[tuple[Token, str]] = []

    def plan(self, statements: Iterable[Statement]) -> list[Step]:
        for statement in statements:
            if statement.keyword == "endsas":
                break
            self._read(statement)
        self._close()
        for name, _ in self.captures:
            self._note(name, f"No procedure follows ODS OUTPUT, so no data set holds {name.value}.")
        return self.steps

    def _note(self, place: Token, text: str) -> None:
        self.steps.append(Step(None, OUTPUT.dot("notes").call("append", f"Line {place.line}: {text}")))

    def _read(self, statement: Statement) -> None:
        cursor = Cursor.after_keyword(statement)
        keyword = "" if cursor.sees("=") else statement.keyword
        if keyword in ("proc", "data"):
            self._close()
            self.block = Block(statement)
        elif keyword in ("run", "quit"):
            cursor.finish()
            words = [token.word for token in self.block.header.tokens[:2]] if self.block else []
            self.paused = keyword == "run" and words[:1] == ["proc"] and words[-1] in _INTERACTIVE
            if not self.paused:
                self._close()
            elif self.block:
                self.block.has_run = any(earlier.keyword == "model" for earlier in self.block.statements)
        elif keyword == "ods":
            self._ods(cursor)
        elif keyword in ("options", "option"):
            self._options(cursor)
        elif keyword not in _DISPLAY and not (keyword == "dm" and _CLEARING.fullmatch(cursor.peek().value)):
            if self.block is None:
                raise statement.whole.error("This statement is not supported, or stands outside a PROC or DATA step.")
            if self.block.has_run and keyword in _BEFORE_RUN:
                raise statement.whole.error("The RUN above has fitted the model. Move this before it, or start a step.")
            self.block.statements.append(statement)
            self.paused = False
        if self.block and self.block.header.keyword == "proc" and not self.paused:
            self.block.captures += self.captures
            self.captures = []

    @staticmethod
    def _options(cursor: Cursor) -> None:
        while not cursor.done:
            token = cursor.take()
            harmless = {"obs": "max", "firstobs": "1"}.get(token.word)
            if token.word in ("obs", "firstobs", "sortseq", "_last_", "user") and cursor.peek(1).word != harmless:
                raise not_supported(token, "This system option", ())

    def _ods(self, cursor: Cursor) -> None:
        first = cursor.peek()
        if not cursor.accept("output"):
            if any(token.word in ("file", "body") for token in cursor.tokens):
                self._note(first, "ODS writes no file here. Export the results instead.")
            return
        if cursor.accept("close", "clear", "show"):
            cursor.finish()
        while not cursor.done:
            name = cursor.name()
            cursor.expect("=")
            self.captures.append((name, cursor.member().value))

    def _close(self) -> None:
        block = self.block
        self.block = None
        self.paused = False
        if block is None:
            return
        cursor = Cursor.after_keyword(block.header)
        if block.header.keyword == "proc":
            if (name := cursor.name()).word in _GRAPHICS:
                self._note(name, f"PROC {name.value.upper()} is left out. It only draws.")
                for table, _ in block.captures:
                    self._note(table, f"No data set holds {table.value}.")
            elif name.word in PROCEDURES:
                self.steps += PROCEDURES[name.word](block, self.catalog).translate()
            else:
                raise not_supported(name, "This procedure", PROCEDURES)
            return
        name = cursor.member()
        if not cursor.done:
            raise not_supported(cursor.peek(), "A second data set, or an option,", ())
        columns = read_data_step(block.header, block.statements)
        self.catalog.make(name.value, list(columns))
        self.steps.append(Step(block.header.whole, OUTPUT.call("keep", name.value, PANDAS.call("DataFrame", columns))))


def _plan(statements: Iterable[Statement], catalog: Catalog) -> list[Step]:
    steps = _Translator(catalog).plan(statements)
    given = {name: Name(name) for name, needed in catalog.needed.items() if needed}
    return [Step(None, SAS.call("Output", **given), OUTPUT), *steps]


def run_statements(statements: Iterable[Statement], data: Any, models: Any) -> Output:
    given = Output(data, models)
    steps = _plan(statements, Catalog(given, complete=True))
    scope: dict[str, Any] = {
        "linfit": linfit,
        "sas": linfit.sas,
        "pd": pd,
        "data": given._given,
        "models": given._given_models,
    }
    execute(steps, scope)
    return scope[OUTPUT.name]


def run_sas(program: str, data: Mapping[str, Any] | None = None, *, models: Mapping[str, Any] | None = None) -> Output:
    """Run a SAS program, with SAS's defaults.

    The whole program is read before any of it runs. A statement or option that linfit does not implement, and that
    could change a number, is an error with its line and column. The program itself reads and writes no file.

    Parameters
    ----------
    program : str
    data : dict, optional
        Frames or paths, by the names that the program uses.
    models : dict, optional
        Models or the paths of saved ones, by the names after PROC PLM's RESTORE=.

    Returns
    -------
    linfit.sas.Output
        A list of results in the order of the statements. `output["LSMeans"]` lists those with that ODS table name.

    Examples
    --------
    >>> import linfit
    >>> program = "proc mixed data=trial; class a b; model y = a; random b(a); run;"
    >>> output = linfit.run_sas(program, {"trial": linfit.datasets.load("nested")})
    >>> output["Tests3"][0].table.round(4)
       df  den_df       F       p
    A   3     8.0  6.1763  0.0177
    """
    return run_statements(read_statements(program), data, models)


def translate_sas(
    program: str, data: Mapping[str, Any] | None = None, *, models: Mapping[str, Any] | None = None
) -> str:
    """The Python that does what `run_sas` does with a program.

    The script leaves its results in `output`. It reads the dicts `data` and `models`, if the program needs them.

    Parameters
    ----------
    program : str
    data : dict, optional
        As for `run_sas`. Only its names are used: with it, variables are checked and spelt as the data spells them;
        without it, they are spelt as the program does.
    models : dict, optional
        As for `run_sas`. It is needed where the program restores a model that it has not stored.
    """
    catalog = Catalog(Output(data, models), complete=data is not None)
    body = list(python_lines(_plan(read_statements(program), catalog)))
    head = ["import pandas as pd", ""] * any("pd.DataFrame(" in line for line in body)
    head += ["import linfit", "from linfit import sas", ""]
    for name, needed in catalog.needed.items():
        wanted = f"Define `{name}` first: a dict that holds {', '.join(map(repr, needed))}."
        head += textwrap.wrap(wanted, 100, initial_indent="# ", subsequent_indent="# ") if needed else []
    return "\n".join([*head, *body, ""])
