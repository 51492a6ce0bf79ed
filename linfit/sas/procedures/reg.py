"""PROC REG."""

from __future__ import annotations

from itertools import takewhile
from typing import ClassVar

from linfit.formula.syntax import quoted
from linfit.sas.language.cursor import (
    Cursor,
    Reader,
    anything,
    choice,
    equals,
    flag,
    number,
    number_list,
    probability,
    significance,
)
from linfit.sas.language.effects import Effect
from linfit.sas.language.references import data_set
from linfit.sas.plan import PANDAS, SAS, Expression, Name
from linfit.sas.procedures.base import TABLE, Handler, left_out
from linfit.sas.procedures.equations import Sum
from linfit.sas.procedures.modelling import ROWS, Modelling
from linfit.sas.procedures.scoring import least_squares_output

_COLUMNS = ("ss1", "ss2", "stb", "scorr1", "pcorr1", "scorr2", "pcorr2", "tol", "vif")
_TABLES = ("xpx", "inverse", "covb", "corrb", "acov", "collin", "collinoint", "spec", "dw", "dwprob")
_ROWS = ("p", "r", "clm", "cli", "influence")
_CRITERIA = ("adjrsq", "cp", "aic", "bic", "mse", "rmse", "sbc", "sse")
_SAVED = ("edf", "rsquare", "press", "covout", "tableout", "outseb", "outvif")
_ALL = (
    "acov", "clb", "cli", "clm", "corrb", "covb", "inverse", "p", "pcorr1", "pcorr2", "r", "scorr1", "scorr2", "spec",
    "ss1", "ss2", "stb", "tol", "vif", "xpx",
)  # fmt: skip
_METHODS = {
    "none": None, "forward f": "forward", "backward b": "backward", "stepwise step s": "stepwise", "maxr": "maxr",
    "rsquare rsq": "rsquare", "adjrsq": "adjrsq", "cp": "cp",
}  # fmt: skip
_SHARED: dict[str, Reader] = {
    **dict.fromkeys((*_SAVED, "noprint", "all"), flag),
    "alpha": probability,
    "ridge": equals(number_list),
}
_SHOWN: dict[str, Reader] = dict.fromkeys((*_COLUMNS, *_TABLES, *_ROWS, "inverse i", "clb", "hcc white"), flag)


class Reg(Modelling):
    """MODEL is a request, and the statements after it apply to it. A row that lacks a variable of any is left out."""

    name = "REG"
    several_responses = least_squares = True
    header_options: ClassVar[dict[str, Reader]] = {
        **_SHARED,
        "outest": data_set,
        "simple s": flag,
        "corr": flag,
        **dict.fromkeys(("plots plot", "lineprinter lp", "graphics", "gout", "annotate"), left_out),
    }
    model_options: ClassVar[dict[str, Reader]] = {
        **_SHARED,
        **_SHOWN,
        **dict.fromkeys((*_CRITERIA, "noint", "lackfit", "b"), flag),
        **dict.fromkeys(("best", "start", "stop"), equals(Cursor.count)),
        "include": number,
        "selection method": choice(_METHODS),
        "enter slentry sle": significance,
        "stay slstay sls": significance,
        "hccmethod": choice({str(method): method for method in range(4)}),
        "partial": left_out,
        "details": anything,
    }
    drawings = ("plot", "paint")

    def var(self, cursor: Cursor) -> None:
        self.numbers += self.variables.many(cursor)
        cursor.finish()

    def analyse(self) -> None:
        self.require_observations()
        self.count = 0
        self.saved: list[Expression] = []
        statements = self.block.statements
        first = next((at for at, own in enumerate(statements) if own.keyword == "model"), None)
        if first is None:
            raise self.place.error("This step has no MODEL statement. Add one.")
        last = next((count for count in self.block.runs if count > first), len(statements))
        complete: list[str] = []
        for at, statement in enumerate(statements):
            if statement.keyword == "model":
                self.following = list(takewhile(lambda own: own.keyword != "model", statements[at + 1 :]))
                ran = next((count for count in self.block.runs if count > at), len(statements))
                if late := [own for own in self.following[ran - at - 1 :] if own.keyword == "restrict"]:
                    raise late[0].whole.error(
                        "RESTRICT is supported before the RUN that fits its model. Move it there."
                    )
                self.visit(statement, Reg.model_request)
            elif statement.keyword in self.requests:
                if not self.responses:
                    raise statement.whole.error("This statement applies to a model. Put it after MODEL.")
                for _ in self.each_response():
                    self.visit(statement, self.requests[statement.keyword])
            complete = list(dict.fromkeys(self.numbers)) if at < last else complete
        self.place = self.block.header.whole
        if "outest" in self.options:
            self.keep(self.options["outest"], PANDAS.call("concat", self.saved, ignore_index=True), summary=True)
        self.preparation["complete"] = complete if self.count > 1 or set(complete) != self._used() else []
        body = self.steps
        self.steps = []
        self._describe_variables(complete)
        self.steps += body
        self.prepare_rows()

    def _used(self) -> set[str]:
        return {self.responses[0], *(term.covariates[0] for term in self.terms)}

    def _describe_variables(self, names: list[str]) -> None:
        roles = {"var": names, "weight": self.preparation.get("weight"), "freq": self.preparation.get("freq")}
        rows = ROWS.call("dropna", subset=names)
        if {"simple", "all"} & set(self.options):
            self.tabulate(rows, "MEANS", statistics=["sum", "mean", "uss", "var", "std"], **roles)
        if {"corr", "all"} & set(self.options):
            self.tabulate(rows, "CORR", kinds=["pearson"], simple=False, **roles)

    def model_request(self, cursor: Cursor) -> None:
        self.count += 1
        self.label = self.statement_label or f"MODEL{self.count}"
        self.model = Name("m")
        self.read_responses(cursor)
        cursor.expect("=")
        names = [] if cursor.done or cursor.sees("/") else self.variables.many(cursor)
        if cursor.sees("*", "|", "("):
            raise cursor.peek().error("As in SAS, PROC REG takes plain variables. Make products in a DATA step.")
        self.numbers += names
        self.terms = [Effect((name,)) for name in names]
        self.settings = self.read_options(cursor, self.model_options)
        if "all" in self.settings or "all" in self.options:
            self.settings.update(dict.fromkeys(_ALL, True))
        for response in self.each_response():
            self.fit_and_report(response)

    def response_label(self) -> str:
        several = sum(statement.keyword == "model" for statement in self.block.statements) > 1
        return f"{self.label}: {self.response}" if several else self.response if self.responses[1:] else ""

    def fit_and_report(self, response: str) -> None:
        settings = self.settings
        model = self.assign(self.model.name, self.fit(self.formula(response)))
        alpha = settings.get("alpha", self.alpha)
        method = settings.get("selection")
        self.hidden = "noprint" in settings
        self.describe("NObs", read=TABLE.dot("shape").item(0))
        if any(own.keyword == "restrict" for own in self.following):
            self._restricted(alpha)
            return
        if method:
            self._select(method)
        if method != "rsquare" or set(settings) & {*_COLUMNS, *_TABLES, *_ROWS}:
            self.add("ANOVA", model.call("whole_model"))
            if "lackfit" in settings:
                self.add("LackFit", model.call("lack_of_fit"))
            self.describe("FitStatistics", "RegFit")
            self._report(settings, always=True)
        self.hidden = False
        if "outest" in self.options:
            self.saved.append(self.assign(f"estimates{len(self.saved) + 1}", self._estimates(method, alpha)))

    def _restricted(self, alpha: float | None) -> None:
        """The tables of a model that RESTRICT statements follow."""
        rows = list[Sum]()
        constants = list[float]()
        for statement in self.following:
            if statement.keyword == "restrict":
                cursor = Cursor.after_keyword(statement)
                own, values = self.equations(cursor)
                cursor.finish()
                if any("Intercept" in row for row in own):
                    raise statement.whole.error("RESTRICT is not supported for the intercept. To remove it, use NOINT.")
                rows += own
                constants += values
            elif statement.keyword in self.requests:
                raise statement.whole.error("This statement is not supported for a model with RESTRICT.")
        if set(self.settings) - {"noint", "clb", "alpha", "noprint"} or "outest" in self.options:
            raise self.place.error("With RESTRICT, only NOINT, CLB and ALPHA= are supported, and OUTEST= is not.")
        self.tabulate(self.model, "RESTRICT", rows=rows, constants=constants, alpha=alpha)
        self.hidden = False

    def _estimates(self, method: str | None, alpha: float | None) -> Expression:
        asked = [name for name in (*_SAVED, *_CRITERIA) if name in self.settings or name in self.options]
        ridge = self.settings.get("ridge", self.options.get("ridge"))
        subsets = method in ("rsquare", "adjrsq", "cp")
        if method and (ridge or set(asked) & ({*_SAVED[2:]} if subsets else {"cp", "bic"})):
            raise self.place.error("With SELECTION=, OUTEST= does not support all of these statistics. Remove some.")
        if subsets:
            return SAS.call("derive", Name("selection"), "SUBSETS", label=self.label)
        return SAS.call("derive", self.model, "OUTEST", label=self.label, asked=asked or None, alpha=alpha, ridge=ridge)

    def _select(self, method: str) -> None:
        settings = self.settings
        options = {name: settings.get(name) for name in ("enter", "stay", "include", "start", "stop", "best")}
        subsets = method in ("rsquare", "adjrsq", "cp")
        if not isinstance(settings.get("include", 0), int) or ("start" in settings and not subsets):
            raise self.place.error("INCLUDE= is a whole number, and START= is supported for RSQUARE, ADJRSQ and CP.")
        saved = ("b", "rmse", "sse") if "outest" in self.options else ()
        show = [name for name in (*_CRITERIA, "b") if name in settings or name in saved]
        selection = self.assign("selection", SAS.call("Selection", self.model, method, **options, show=show or None))
        self.add("SubsetSelSummary" if subsets else "SelectionSummary", selection)
        self.assign(self.model.name, self.fit(selection.dot("formula")))
        if not subsets:
            settings["ss2"] = True
            self.note("The tables of each step of the selection are not shown, only its summary and the chosen model.")

    def _report(self, asked: dict[str, object], always: bool = False) -> None:
        alpha = self.settings.get("alpha", self.alpha)
        method = self.settings.get("hccmethod", 0)
        columns = [name for name in _COLUMNS if name in asked]
        hcc = method if {"hcc", "acov"} & set(asked) else None
        if columns or hcc is not None:
            self.describe("ParameterEstimates", "RegCoefficients", columns=columns or None, alpha=alpha, hcc=hcc)
        elif always or "clb" in asked:
            self.add("ParameterEstimates", self.model.call("coefficients", alpha=alpha))
        if tables := [name for name in _TABLES if name in asked]:
            self.tabulate(self.model, "Diagnostics", asked=tables, hcc=method or None)
        if rows := [name for name in _ROWS if name in asked]:
            self.tabulate(self.model, "Observations", table=TABLE, asked=rows, id=self.id or None, alpha=alpha)

    def change(self, cursor: Cursor) -> None:
        """ADD and DELETE. PRINT shows the new model."""
        names = [Effect((name,)) for name in self.variables.many(cursor)]
        cursor.finish()
        if self.settings.get("selection"):
            raise self.place.error("ADD and DELETE are not supported after SELECTION=. Write a MODEL statement.")
        self.numbers += [term.covariates[0] for term in names]
        self.terms = [term for term in self.terms if term not in names] + (names if self.place.word == "add" else [])
        self.assign(self.model.name, self.fit(self.formula(quoted(self.response))))

    def print_statement(self, cursor: Cursor) -> None:
        asked = self.read_words(cursor, _SHOWN | {"anova": flag})
        if not asked or "anova" in asked:
            self.add("ANOVA", self.model.call("whole_model"))
            self.describe("FitStatistics", "RegFit")
        self._report(asked or self.settings, always=not asked or "anova" in asked)

    requests: ClassVar[dict[str, Handler]] = {
        "model": model_request,
        "output": least_squares_output,
        "test": Modelling.linear_test,
        "restrict": lambda proc, cursor: None,  # read with its MODEL statement
        "print": print_statement,
        "add": change,
        "delete": change,
        "store": Modelling.store,
    }
    declarations: ClassVar[dict[str, Handler]] = {
        "var": var,
        "weight": Modelling.weight,
        "freq": Modelling.freq,
        "id": Modelling.id_statement,
    }
