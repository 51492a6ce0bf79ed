"""The plan so far, and what its steps tell about the data sets and item stores that later ones name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module

from linfit._base.errors import LinfitError, kept_warnings
from linfit.model import Model
from linfit.model.base import parts_of
from linfit.sas.datastep.selection import with_columns
from linfit.sas.language.effects import Effect
from linfit.sas.language.references import Reference
from linfit.sas.language.tokens import ProgramError, Statement, Token
from linfit.sas.plan import LINFIT, OUTPUT, PANDAS, SAS, Step, execute
from linfit.sas.runtime.library import automatic_name
from linfit.sas.runtime.output import Output


@dataclass
class Block:
    """A DATA or PROC step. `captures` are the ODS table names that ODS OUTPUT asks for, with their data sets."""

    header: Statement
    statements: list[Statement] = field(default_factory=list)
    captures: list[tuple[Token, Reference]] = field(default_factory=list)
    display: dict[str, list[str] | None] = field(default_factory=dict)  # options of `Output.begin`
    runs: list[int] = field(default_factory=list)  # how many statements precede each RUN
    error: ProgramError | None = None

    @property
    def procedure(self) -> str:
        """In lower case; empty for a DATA step."""
        tokens = self.header.tokens
        return tokens[1].word if tokens[0].word == "proc" and tokens[1:] else ""


@dataclass(frozen=True)
class Store:
    """What PROC PLM must know of a model to read its statements."""

    classes: list[str]
    numbers: list[str]
    terms: list[Effect]
    by: bool = False
    coding: str = "glm"
    least_squares: bool = False

    @classmethod
    def of(cls, model: Model) -> Store:
        layout = parts_of(model).fit.layout
        terms = [
            Effect(tuple(term.covariates), term.factors[len(term.nest) :], term.nest)
            for term in layout.terms
            if term.variables
        ]
        return cls(list(layout.factors), list(layout.variables), terms)


class Catalog:
    """With `runs`, each step is run as it is added. Otherwise steps wait until a later one depends on what they make.

    Unless the caller's data are `complete`, data sets that it lacks will come later, and no step can run.
    """

    def __init__(self, output: Output, runs: bool, complete: bool) -> None:
        self.output = output
        self.library = output._library
        self.runs = runs
        self.complete = complete
        self.steps: list[Step] = []
        self.done = 0
        self.stuck = False
        self.made: dict[str, None] = {}
        self.stores: dict[str, Store] = {}
        self.latest = self.library.latest
        self.uses_formats = False
        self.needed: dict[str, dict[str, None]] = {"data": {}, "models": {}, "files": {}}
        # The names that a translated script imports.
        modules = {LINFIT: "linfit", SAS: "linfit.sas", PANDAS: "pandas"}
        self.scope: dict[str, object] = {name.name: import_module(module) for name, module in modules.items()}
        self.scope[OUTPUT.name] = output

    def add(self, steps: Sequence[Step]) -> None:
        if self.runs:
            execute(steps, self.scope, self.output._group_label)
        else:
            self.steps += steps

    def catch_up(self) -> bool:
        """Run the steps that wait, without their warnings, and say whether all have run."""
        waiting = self.steps[self.done :]
        self.done = len(self.steps)
        if waiting and not self.stuck:
            token = kept_warnings.set([])
            try:
                execute(waiting, self.scope, self.output._group_label)
            except LinfitError:
                self.stuck = True
            finally:
                kept_warnings.reset(token)
        return not self.stuck

    def make(self, name: str) -> str:
        name = automatic_name(self.made) if name == "_data_" else name
        if name != "_null_":
            self.made[name] = None
            self.latest = name
        return name

    def name_of(self, reference: Reference | None) -> str | None:
        """Without a reference, the latest data set. One that the program has not made is noted as needed."""
        name = self.latest if reference is None or reference.name == "_last_" else reference.name
        if name not in self.made:
            self.needed["files" if name and name[0] == "'" else "data"][name or "the one data set"] = None
        return name

    def columns(self, reference: Reference | None, place: Token) -> dict[str, bool] | None:
        """Whether each variable of a data set is text, or None if they are not known yet."""
        name = self.name_of(reference)
        if not (self.catch_up() if name in self.made else self.complete):
            return None
        try:
            data = self.library.open(name)
        except LinfitError as error:
            raise (reference.place if reference else place).error(str(error)) from None
        return dict((with_columns(replace(data), reference.options) if reference else data).kinds)

    def store(self, name: Token) -> Store:
        if name.value in self.stores:
            return self.stores[name.value]
        self.needed["models"][name.value] = None
        try:
            return Store.of(self.output.restore(name.value))
        except LinfitError as error:
            raise name.error(f"No STORE statement before this makes it. {error}") from None
