"""What the procedures that fit a model share: CLASS, MODEL, WEIGHT, FREQ and STORE."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar

from linfit.formula.syntax import quoted
from linfit.sas.catalog import Block, Catalog, Store
from linfit.sas.language.cursor import Cursor, Options, Reader, anything, choice, equals, flag, read_options
from linfit.sas.language.effects import Effect, as_linfit_orders
from linfit.sas.language.tokens import Token
from linfit.sas.plan import LINFIT, OUTPUT, SAS, Expression, Name, Step
from linfit.sas.procedures.base import TABLE, Handler, Procedure, left_out

ROWS = Name("rows")
ORDER = choice({name: name for name in ("formatted", "internal", "data", "freq")})
COMMON_OPTIONS: dict[str, Reader] = {"order": ORDER, "namelen": anything, "noprint": anything, "plots plot": left_out}
_PARAM = choice({"glm": "glm", "effect": "effect", "ref reference": "ref"})


@equals
def reference(cursor: Cursor) -> int | str:
    """FIRST, LAST or a level, as `prepare` takes it."""
    return {"first": 0, "last": -1}[cursor.take().word] if cursor.sees("first", "last") else cursor.level()


class Modelling(Procedure):
    """A procedure with a model. Requests are carried out for each response in turn, with `model` set to its fit."""

    model_options: ClassVar[dict[str, Reader]] = {}
    default_coding: ClassVar[str | None] = None  # set where CLASS takes PARAM=
    several_responses: ClassVar[bool] = False
    least_squares: bool = False

    def __init__(self, block: Block, catalog: Catalog) -> None:
        self.terms: list[Effect] = []
        self.responses: list[str] = []
        self.numbers: list[str] = []
        self.preparation: dict[str, Any] = {"order": {}, "descending": [], "ref": {}, "runs": []}
        self.fit_options: dict[str, Any] = {}
        self.settings = Options()
        self.model_place = block.header.whole
        self.coding = "glm"
        self.model = Name("m")
        super().__init__(block, catalog)

    @property
    def alpha(self) -> float | None:
        """The level of limits where a statement gives none."""
        return self.options.get("alpha")

    def add_class(self, name: str, options: dict[str, Any]) -> None:
        if name not in self.variables.classes:
            self.variables.classes.append(name)
        if options.get("order", "formatted") != "formatted":
            self.preparation["order"][name] = options["order"]
        if "descending" in options:
            self.preparation["descending"].append(name)
        if options.get("ref", -1) != -1:
            self.preparation["ref"][name] = options["ref"]

    def class_statement(self, cursor: Cursor) -> None:
        readers: dict[str, Reader] = {"ref reference": reference, "order": ORDER, "descending desc": flag}
        readers |= {"param": _PARAM, "cprefix": anything, "lprefix": anything} if self.default_coding else {}
        own: dict[str, Options] = {}
        while not own or not (cursor.done or cursor.sees("/")):
            names = list(map(self.variables.spell, cursor.name_range()))
            own |= dict.fromkeys(names, read_options(cursor.group(), readers) if cursor.sees("(") else Options())
        shared = {"order": self.options.get("order", "formatted"), **self.read_options(cursor, readers)}
        codings = {(shared | options).get("param", self.default_coding or "glm") for options in own.values()}
        if len(codings | ({self.coding} if self.variables.classes else set())) > 1:
            raise self.place.error("All class variables must have one PARAM=. Give it after a slash.")
        self.coding = codings.pop()
        for name, options in own.items():
            self.add_class(name, shared | options)

    def number(self, cursor: Cursor) -> str:
        """A variable that must be numeric."""
        return self.as_number(cursor.name())

    def as_number(self, token: Token) -> str:
        if (name := self.variables.spell(token)) in self.variables.classes:
            raise token.error("This variable must be a number here, but CLASS lists it. Remove it there.")
        self.numbers.append(name)
        return name

    def read_responses(self, cursor: Cursor) -> None:
        first = cursor.peek()
        self.responses = list(dict.fromkeys(map(self.as_number, cursor.names())))
        if self.responses[1:] and not self.several_responses:
            raise cursor.since(first).error(f"PROC {self.name} takes one response. Give each its own step.")

    def model_statement(self, cursor: Cursor) -> None:
        if self.responses:
            raise self.place.error("A step has one MODEL statement. Give each its own step.")
        self.model_place = self.place
        self.read_responses(cursor)
        cursor.expect("=")
        self.terms = as_linfit_orders(self.variables.effects(cursor))
        self.numbers += [name for term in self.terms for name in term.covariates]
        self.settings = self.read_options(cursor, self.model_readers())
        if self.coding != "glm":
            self._check_hierarchy()

    def model_readers(self) -> dict[str, Reader]:
        return self.model_options

    def _check_hierarchy(self) -> None:
        """Effect and reference coding span the same model as GLM coding only if no margin is left out."""
        earlier = set() if "noint" in self.settings else {Effect().key}
        for term in self.terms:
            covariates, factors = term.key
            if term.nest or any((covariates, factors - {name}) not in earlier for name in factors):
                raise self.place.error(
                    f"With PARAM={self.coding.upper()}, {term.label} must follow all the effects that it contains, the "
                    "intercept too, and cannot be nested. Add them, or put / PARAM=GLM on the CLASS statement."
                )
            earlier.add(term.key)

    def _row_variable(self, cursor: Cursor, role: str, option: str) -> None:
        if role in self.preparation:
            raise self.place.error(f"A step has one {role.upper()} statement. Remove one.")
        self.preparation[role] = self.fit_options[option] = self.number(cursor)
        self.read_options(cursor, {})

    def weight(self, cursor: Cursor) -> None:
        self._row_variable(cursor, "weight", "weights")

    def freq(self, cursor: Cursor) -> None:
        self._row_variable(cursor, "freq", "freq")

    def labels(self, cursor: Cursor) -> list[str]:
        """Variables that name groups of rows."""
        names = self.variables.many(cursor)
        cursor.finish()
        self.preparation.setdefault("labels", []).extend(names)
        return names

    def id_statement(self, cursor: Cursor) -> None:
        """Output data sets have all variables in any case."""
        self.variables.many(cursor)
        cursor.finish()

    def store(self, cursor: Cursor) -> None:
        if cursor.peek(1).word == "=":
            cursor.expect("out")
            cursor.take()
        name = cursor.member().value
        self.read_options(cursor, {"label": anything})
        if self.responses[1:]:
            raise self.place.error("STORE holds the model of one response. Give each its own step.")
        classes = self.variables.classes
        numbers = list(dict.fromkeys(self.numbers))
        self.catalog.stores[name] = Store(classes, numbers, self.terms, bool(self.by), self.coding, self.least_squares)
        self.do(OUTPUT.call("store", name, self.model))

    def term(self, effect: Effect, required: bool = False) -> Effect:
        """The effect as the model has it."""
        found = next((term for term in self.terms if term.key == effect.key), None)
        if found is None and required:
            raise self.place.error(f"{effect.label} is not an effect of the MODEL statement. Add it there.")
        return found or effect

    def formula(self, response: str, parts: Iterable[str] | None = None) -> str:
        right = " + ".join([term.label for term in self.terms] if parts is None else parts) or "1"
        return f"{response} ~ {right}{' - 1' * ('noint' in self.settings)}"

    def fit(self, formula: str, **options: Any) -> Expression:
        return LINFIT.call("fit", formula, ROWS, like="sas", **self.fit_options | options)

    def random_parts(self, random: Sequence[Effect]) -> list[str]:
        """The terms in their order, with some of them random."""
        return [f"(1 | {term.label})" if term in random else term.label for term in self.terms]

    def describe(self, table: str, name: str | None = None, **options: Any) -> None:
        self.add(table, SAS.call("describe", self.model, name or table, **options))

    def each_response(self) -> Iterator[str]:
        for number, name in enumerate(self.responses):
            self.response = name
            if self.responses[1:]:
                self.model, self.about = Name(f"m{number + 1}"), self.response
            yield quoted(self.response)
        self.about = ""

    def opening_tables(self) -> None:
        if self.variables.classes and self.response == self.responses[0]:
            by_position = any(s.keyword in ("estimate", "contrast", "lsmestimate") for s in self.block.statements)
            self.describe("ClassLevels", rows=ROWS if by_position else None)
        self.describe("NObs", read=TABLE.dot("shape").item(0))

    def fit_and_report(self, response: str) -> None:
        """Fit one response, and add the tables that the procedure and its MODEL statement give."""
        raise NotImplementedError

    def analyse(self) -> None:
        if not self.responses:
            raise self.place.error("This step has no MODEL statement. Add one.")
        self.place = self.model_place
        for response in self.each_response():
            self.fit_and_report(response)
        self.carry_out_requests()
        options = {
            name: value
            for name, value in self.preparation.items()
            if value or (name.startswith("visits") and value == [])
        }
        numbers = [
            name for name in dict.fromkeys(self.numbers) if name not in (options.get("weight"), options.get("freq"))
        ]
        rows = SAS.call("prepare", TABLE, classes=self.variables.classes or None, numbers=numbers, **options)
        self.steps.insert(0, Step(self.block.header.whole, rows, ROWS))

    def carry_out_requests(self) -> None:
        for statement in self.block.statements:
            if statement.keyword in self.requests:
                for _ in self.each_response():
                    self.visit(statement, self.requests[statement.keyword])


DECLARATIONS: dict[str, Handler] = {
    "class": Modelling.class_statement,
    "classes": Modelling.class_statement,
    "model": Modelling.model_statement,
    "weight": Modelling.weight,
    "freq": Modelling.freq,
    "id": Modelling.id_statement,
}
