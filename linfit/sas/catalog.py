"""What is known, before a program runs, about the data sets and item stores that its steps name."""

from __future__ import annotations

from dataclasses import dataclass, field

from linfit._base.errors import LinfitError
from linfit.model import Model
from linfit.sas.language.effects import Effect
from linfit.sas.language.tokens import Statement, Token
from linfit.sas.runtime.output import Output


@dataclass
class Block:
    """A DATA or PROC step. `captures` are the ODS table names that ODS OUTPUT asks for, with their data sets."""

    header: Statement
    statements: list[Statement] = field(default_factory=list)
    captures: list[tuple[Token, str]] = field(default_factory=list)
    has_run: bool = False  # a RUN follows its MODEL, and more statements may come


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
        layout = model._fit.layout
        terms = [
            Effect(tuple(term.covariates), term.factors[len(term.nest) :], term.nest)
            for term in layout.terms
            if term.variables
        ]
        return cls(list(layout.factors), list(layout.variables), terms)


class Catalog:
    """`given` holds the caller's data and models. Unless `complete`, data sets that it lacks will come later."""

    def __init__(self, given: Output, complete: bool) -> None:
        self.given = given
        self.complete = complete
        self.made: dict[str, list[str] | None] = {}
        self.stores: dict[str, Store] = {}
        self.latest = next(iter(given._given)) if len(given._given) == 1 else None
        self.needed: dict[str, dict[str, None]] = {"data": {}, "models": {}}

    def make(self, name: str, columns: list[str] | None) -> None:
        self.made[name], self.latest = columns, name

    def columns(self, name: str | None, place: Token) -> list[str] | None:
        """The columns of a data set, or None if they are not known yet."""
        if name in self.made:
            return self.made[name]
        self.needed["data"][name or "the one data set"] = None
        if not self.complete:
            return None
        try:
            return [str(column) for column in self.given.dataset(name).columns]
        except LinfitError as error:
            raise place.error(str(error)) from None

    def store(self, name: Token) -> Store:
        if name.value in self.stores:
            return self.stores[name.value]
        self.needed["models"][name.value] = None
        try:
            return Store.of(self.given.restore(name.value))
        except LinfitError as error:
            raise name.error(f"No STORE statement before this makes it. {error}") from None
