"""What the procedures that fit a model share: CLASS, MODEL, WEIGHT, FREQ and STORE."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

from linfit.formula.syntax import quoted
from linfit.sas.catalog import Block, Catalog, Store
from linfit.sas.language.cursor import Cursor, Options, Reader, anything, choice, equals, flag, read_options
from linfit.sas.language.effects import Effect, as_linfit_orders
from linfit.sas.language.names import read_entry
from linfit.sas.language.tokens import Token
from linfit.sas.plan import LINFIT, OUTPUT, SAS, Expression, Name, Step
from linfit.sas.procedures.base import ORDER, TABLE, Handler, Procedure, left_out
from linfit.sas.procedures.equations import Sum, read_equations

ROWS = Name("rows")
COMMON_OPTIONS: dict[str, Reader] = {"order": ORDER, "namelen": anything, "noprint": anything, "plots plot": left_out}
_BEFORE_RUN = ("where", "by", "class", "classes", "weight", "freq", "absorb")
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
    is_gee: bool = False

    def __init__(self, block: Block, catalog: Catalog) -> None:
        self.terms: list[Effect] = []
        self.responses: list[str] = []
        self.numbers: list[str] = []
        self.preparation: dict[str, Any] = {"order": {}, "descending": [], "ref": {}, "runs": []}
        self.fit_options: dict[str, Any] = {}
        self.settings = Options()
        self.model_place = block.header.whole
        self.id: list[str] = []
        self.tests = 0
        self.contrasts: dict[str, object] = {}  # those so far, which MANOVA and REPEATED test too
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
        if cursor.done:
            return
        while not own or not (cursor.done or cursor.sees("/")):
            names = self.variables.entry(cursor)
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

    def declassify(self, responses: Iterable[str]) -> None:
        """SAS takes a response that CLASS lists as the number that it is."""
        for name in (name for name in responses if name in self.variables.classes):
            self.variables.classes.remove(name)
            self.preparation["order"].pop(name, None)
            self.preparation["ref"].pop(name, None)
            self.preparation.setdefault("complete", []).append(name)

    def declare(self) -> None:
        statements = self.block.statements
        first = next((at for at, own in enumerate(statements) if own.keyword == "model"), len(statements))
        for statement in statements[next((count for count in self.block.runs if count > first), len(statements)) :]:
            if statement.keyword in _BEFORE_RUN:
                raise statement.whole.error("The RUN above has fitted the model. Move this before it, or start a step.")
        super().declare()

    def internal_order(self) -> list[str]:
        return [name for name, order in self.preparation["order"].items() if order == "internal"]

    def read_responses(self, cursor: Cursor) -> None:
        first = cursor.peek()
        entries = read_entry(cursor)
        while cursor.peek().kind == "name":
            entries += read_entry(cursor)
        tokens = self.variables.tokens(entries)
        self.declassify(map(self.variables.spell, tokens))
        self.responses = list(dict.fromkeys(map(self.as_number, tokens)))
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

    def labels(self, cursor: Cursor, readers: Mapping[str, Reader] | None = None) -> list[str]:
        """Variables that name groups of rows."""
        names = self.variables.many(cursor)
        self.read_options(cursor, readers or {})
        self.preparation.setdefault("labels", []).extend(names)
        return names

    def id_statement(self, cursor: Cursor) -> None:
        self.id += self.variables.many(cursor)
        cursor.finish()

    def equations(self, cursor: Cursor) -> tuple[list[Sum], list[float]]:
        """In the coefficients of numeric regressors."""
        known = {term.label.casefold(): term.label for term in (Effect(), *self.terms) if not term.factors}

        def label_of(name: Token) -> str:
            if quoted(name.word) not in known:
                raise name.error("An equation takes INTERCEPT and the numeric variables of the MODEL statement.")
            return known[quoted(name.word)]

        return read_equations(cursor, label_of)

    def linear_test(self, cursor: Cursor) -> None:
        rows, constants = self.equations(cursor)
        self.read_options(cursor, {})
        self.tests += self.response == self.responses[0]
        estimates = self.model.call("estimate", rows, null=constants if any(constants) else None)
        label = self.statement_label or f"Test {self.tests}"
        self.describe(
            "TestANOVA" if self.least_squares else "TestStmts", "LinearTest", estimates=estimates, label=label
        )

    def store(self, cursor: Cursor) -> None:
        if cursor.peek(1).word == "=":
            cursor.expect("out")
            cursor.take()
        name = cursor.member().value
        self.read_options(cursor, {"label": anything})
        self.store_as(name)

    def store_as(self, name: str) -> None:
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
        return f"{response} ~ {right}{' - 1' if 'noint' in self.settings else ''}"

    def fit(self, formula: str | Expression, **options: Any) -> Expression:
        return LINFIT.call("fit", formula, ROWS, like="sas", **self.fit_options | options)

    def random_parts(self, random: Sequence[Effect]) -> list[str]:
        """The terms in their order, with some of them random."""
        return [f"(1 | {term.label})" if term in random else term.label for term in self.terms]

    def describe(self, table: str, name: str | None = None, /, **options: Any) -> None:
        self.add(table, SAS.call("describe", self.model, name or table, **options))

    def covariance_tables(self) -> None:
        """COVB and CORRB."""
        for option, table in (("covb", "CovB"), ("corrb", "CorrB")):
            if option in self.settings:
                self.describe(
                    table,
                    "CovB",
                    coding=None if self.coding == "glm" else self.coding,
                    correlation=option == "corrb" or None,
                )

    def each_response(self) -> Iterator[str]:
        for number, name in enumerate(self.responses):
            self.response = name
            if self.least_squares:
                self.keys["Dependent"] = name
            if self.responses[1:]:
                self.model = Name(f"m{number + 1}")
            self.about = self.response_label()
            yield quoted(self.response)
        self.about = ""

    def response_label(self) -> str:
        return self.response if self.responses[1:] else ""

    def opening_tables(self) -> None:
        if set(self.variables.classes) - set(self.responses) and self.response == self.responses[0]:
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
        if self.settings.get("selection"):  # the chosen model keeps to the rows of the largest
            self.preparation["complete"] = list(dict.fromkeys(self.numbers))
        self.prepare_rows()

    def prepare_rows(self) -> None:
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
        for statement, handler in self.each_request():
            if not statement.tokens[1:] and statement.keyword in ("estimate", "contrast", "means"):
                self.notes.append(
                    f"Line {statement.whole.line}: this {statement.keyword.upper()} is empty, and gives nothing."
                )
                continue
            for _ in self.each_response():
                self.visit(statement, handler)


DECLARATIONS: dict[str, Handler] = {
    "class": Modelling.class_statement,
    "classes": Modelling.class_statement,
    "model": Modelling.model_statement,
    "weight": Modelling.weight,
    "freq": Modelling.freq,
    "id": Modelling.id_statement,
}
