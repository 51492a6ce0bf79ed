"""PROC LOGISTIC, and what PROC PHREG shares with it."""

from __future__ import annotations

from typing import ClassVar

from linfit.sas.catalog import Block, Catalog
from linfit.sas.language.cursor import (
    Cursor,
    Reader,
    anything,
    choice,
    equals,
    flag,
    number_list,
    one_of,
    probability,
    read_options,
)
from linfit.sas.language.effects import Variables
from linfit.sas.language.references import data_set
from linfit.sas.plan import OUTPUT, SAS, Expression, Step
from linfit.sas.procedures.base import ORDER, TABLE, Handler, left_out, left_out_note
from linfit.sas.procedures.estimates import POST_FIT
from linfit.sas.procedures.modelling import COMMON_OPTIONS, DECLARATIONS, ROWS, Modelling
from linfit.sas.procedures.responses import BINARY_LINKS, CUMULATIVE_LINKS, ITERATION, Leveled, coefficients, wald_tests
from linfit.sas.procedures.roc import Curves
from linfit.sas.procedures.scoring import generalized_output

LIMITS = one_of({"wald": ["wald"], "pl": ["profile"], "both": ["wald", "profile"]})
SELECTION: dict[str, Reader] = {
    "selection": choice({"none n": None, "backward b": "backward", "forward f": "forward", "stepwise s": "stepwise"}),
    "enter slentry sle": probability,
    "stay slstay sls": probability,
    "include": equals(Cursor.count),
    "details": anything,
    "hierarchy hier": choice({"single": None}),
}


def report_regression(proc: Modelling, alpha: float | None, exponentiated: bool) -> None:
    if proc.terms and "noint" not in proc.settings:
        proc.describe("GlobalTests")
    if "type3" in proc.settings or any(term.factors for term in proc.terms):
        wald_tests(proc)
    estimates = coefficients(proc, alpha)
    if "stb" in proc.settings and proc.name == "LOGISTIC":
        estimates = SAS.call("describe", proc.model, "Standardized", estimates=estimates)
    proc.add("ParameterEstimates", SAS.call("back_transformed", estimates) if exponentiated else estimates)
    proc.covariance_tables()


def selected(proc: Modelling, formula: str, table: str, **options: object) -> str | Expression:
    """The formula, after SELECTION= if there is one. `options` are those of the fit."""
    settings = proc.settings
    if not settings.get("selection"):
        return formula
    if proc.coding == "ref" and any(term.factors and term.size > 1 for term in proc.terms):
        raise settings.places["selection"].error("With interactions, SELECTION= is not supported under PARAM=REF.")
    limits = {name: settings.get(name) for name in ("enter", "stay", "include")}
    fit = SAS.dot("logistic") if proc.name == "LOGISTIC" else None
    call = SAS.call("EffectSelection", formula, ROWS, settings["selection"], **limits, fit=fit, **options)
    proc.add(table, selection := proc.assign("selection", call))
    proc.note("The tables of each step of the selection are not shown, only its summary and the chosen model.")
    return selection.dot("formula")


def _settings(proc: Modelling, cursor: Cursor) -> dict[str, list[object]]:
    """AT(a='x' 'y' b=REF x=1 2). ALL is the default."""
    inner = cursor.group()
    found = dict[str, list[object]]()
    while not inner.done:
        name = proc.variables.one(inner)
        inner.expect("=")
        if inner.accept("all"):
            continue
        values = found.setdefault(name, [])
        while not values or inner.at_number or inner.peek().kind == "text" or inner.sees("ref"):
            is_class = name in proc.variables.classes
            values.append(-1 if is_class and inner.accept("ref") else inner.level() if is_class else inner.number())
    return found


def ratio_statement(proc: Modelling, cursor: Cursor, units: dict[str, list[float]], title: str) -> None:
    """ODDSRATIO and HAZARDRATIO."""
    proc.about = cursor.take().value if cursor.peek().kind == "text" else ""
    variable = proc.variables.one(cursor)
    readers: dict[str, Reader] = {
        "at": lambda inner: _settings(proc, inner),
        "cl": equals(LIMITS),
        "alpha": probability,
    }
    readers |= {"diff": choice({"all pairwise": True, "ref": False}), "units": equals(Cursor.numbers)}
    options = proc.read_options(cursor, readers)
    units = units | ({variable: options["units"]} if options.get("units") else {})
    for limits in options.get("cl", ["wald"]):
        table = "HazardRatios" if proc.name == "PHREG" else f"OddsRatios{'Wald' if limits == 'wald' else 'PL'}"
        proc.describe(
            table,
            "OddsRatios",
            alpha=options.get("alpha", proc.settings.get("alpha", proc.alpha)),
            variable=variable,
            pairs=options.get("diff", True),
            units=units or None,
            at=options.get("at"),
            limits=limits,
            title=title,
        )


@equals
def _scale(cursor: Cursor) -> float | str | None:
    if cursor.at_number:
        place, value = cursor.peek(), cursor.number()
        if not value > 0:
            raise place.error("The scale is a positive number.")
        return value
    rule: str | None = one_of(
        {"none n": None, "pearson p": "pearson", "deviance d": "deviance", "williams w": "williams"}
    )(cursor)
    return rule


class Logistic(Leveled):
    name = "LOGISTIC"
    default_coding = "effect"
    header_options: ClassVar[dict[str, Reader]] = {
        **{name: reader for name, reader in COMMON_OPTIONS.items() if name != "order"},
        "rorder order": ORDER,  # here ORDER= is for the response alone
        "descending desc descend des": flag,
        "alpha": probability,
        "simple": flag,
        **dict.fromkeys(("outmodel", "inmodel", "outest"), data_set),
    }
    basic_options: ClassVar[dict[str, Reader]] = {
        **ITERATION,
        **dict.fromkeys(("stb", "ctable", "pprob", "influence", "iplots"), left_out),
        **dict.fromkeys(("risklimits rl waldrl", "waldcl cl", "noint", "expb expest", "rsquare rsq"), flag),
        "link l": choice(BINARY_LINKS | CUMULATIVE_LINKS | {"glogit": "glogit"}),
        "technique tech": choice({"fisher": "expected", "newton": "observed"}),
        "alpha": probability,
    }
    model_options: ClassVar[dict[str, Reader]] = {
        **basic_options,
        **SELECTION,
        **dict.fromkeys(("firth", "lackfit", "plcl", "plrl"), flag),
        **dict.fromkeys(("clodds", "clparm"), equals(LIMITS)),
        **dict.fromkeys(("stb", "ctable", "influence", "nooddsratio noor"), flag),
        "pprob": equals(lambda cursor: number_list(cursor.group() if cursor.sees("(") else cursor)),
        "scale": _scale,
        "outroc": data_set,
        "nofit": flag,
        "parmlabel": left_out,
    }

    def __init__(self, block: Block, catalog: Catalog) -> None:
        self.units: dict[str, list[float]] = {}
        super().__init__(block, catalog)

    def model_readers(self) -> dict[str, Reader]:
        return super().model_readers() | {"aggregate": self.read_aggregate}

    def open(self) -> None:
        if "inmodel" not in self.options:
            super().open()
            return
        self.stored = self.catalog.store(self.options["inmodel"].place)
        self.variables = Variables(None)
        self.variables.classes = self.stored.classes
        if refused := [own for own in self.block.statements if own.keyword != "score"]:
            raise refused[0].whole.error("With INMODEL= only SCORE statements are supported.")

    def analyse(self) -> None:
        if "inmodel" not in self.options:
            super().analyse()
            return
        self.assign("m", OUTPUT.call("restore", self.options["inmodel"].name))
        for statement, handler in self.each_request():
            self.visit(statement, handler)

    def enclose(self, body: list[Step]) -> None:
        if "inmodel" in self.options:
            self.steps += body
        else:
            super().enclose(body)

    def units_statement(self, cursor: Cursor) -> None:
        while not (cursor.done or cursor.sees("/")):
            name = self.variables.one(cursor)
            cursor.expect("=")
            self.units[name] = [cursor.number(), *cursor.numbers()]
        if default := self.read_options(cursor, {"default": equals(Cursor.numbers)}).get("default"):
            self.units[""] = default

    def estimator(self) -> dict[str, object]:
        settings = self.settings
        return {
            **self.with_levels(),
            **self.fit_options,
            "link": settings.get("link"),
            "offset": settings.get("offset"),
            "information": settings.get("technique", "expected"),
            "firth": settings.get("firth"),
        }

    def fit_and_report(self, response: str) -> None:
        settings = self.settings
        options = self.estimator()
        alpha = settings.get("alpha", self.alpha)
        aggregate = self.subpopulations()
        has_groups = "trials" in self.fit_options or aggregate is not None
        if settings.get("scale") in ("pearson", "deviance") and not has_groups:
            raise settings.places["scale"].error("As in SAS, single trials need AGGREGATE for this scale.")
        if settings.get("selection") and (settings.get("scale") or settings.get("aggregate") is True):
            raise settings.places["selection"].error("SELECTION= is not supported with SCALE= or a bare AGGREGATE.")
        formula = selected(self, self.formula(response), "ModelBuildingSummary", **options)
        scaling = {"scale": settings.get("scale"), "aggregate": aggregate if settings.get("scale") else None}
        model = self.assign("m", SAS.call("logistic", formula, ROWS, **options, **scaling))
        if "outmodel" in self.options:
            self.store_as(self.options["outmodel"].name)
        if "outest" in self.options:
            estimates = coefficients(self, None)
            saved = SAS.call("derive", model, "LOGISTIC", estimates=estimates)
            self.keep(self.options["outest"], saved, summary=True)
        self.opening_tables()
        self.tabulate(model, "LOGISTIC", asked=["profile"])
        self.hidden = "nofit" in settings
        if "scale" in settings and has_groups:
            self.describe("GoodnessOfFit", rows=ROWS, aggregate=aggregate)
        self.report(alpha)
        self.tabulate(
            model, "LOGISTIC", asked=["association", *(name for name in ("rsquare", "lackfit") if name in settings)]
        )
        self._further_tables()
        if "profile" in settings.get("clparm", ()) or "plcl" in settings:
            self.add("CLParmPL", coefficients(self, alpha, "profile"))
        limits = [*settings.get("clodds", ()), *(["profile"] if "plrl" in settings else [])]
        for kind in dict.fromkeys(limits or (["wald"] if self.units else [])):
            if self.has_odds and (kind == "profile" or self.units):
                table = "CLOddsPL" if kind == "profile" else "CLOddsWald"
                self.describe(table, "OddsRatios", alpha=alpha, units=self.units or None, limits=kind)
        self.hidden = False
        self._curves(response, alpha)

    def _curves(self, response: str, alpha: float | None) -> None:
        def fit(terms: list[str]) -> Expression:
            return SAS.call("logistic", self.formula(response, terms), ROWS, **self.estimator())

        has_curves = any(own.keyword in ("roc", "roccontrast") for own in self.block.statements)
        if sum(map(bool, [has_curves, self.settings.get("outroc"), self.settings.get("selection")])) > 1:
            raise self.place.error("A step supports one of ROC, OUTROC= and SELECTION=. Give each its own step.")
        if "outroc" in self.settings:
            self.keep(self.settings["outroc"], SAS.call("derive", self.model, "OUTROC"), summary=True)
        if has_curves:
            Curves(self, fit).report(alpha)
            self.preparation["complete"] = list(dict.fromkeys(self.numbers))

    def _further_tables(self) -> None:
        settings = self.settings
        if "simple" in self.options and (numbers := [x for term in self.terms for x in term.covariates]):
            roles = {
                "classes": None if "trials" in self.fit_options else self.responses,
                "freq": self.fit_options.get("freq"),
            }
            statistics = ["mean", "std", "min", "max"]
            self.tabulate(
                ROWS.call("dropna"), "MEANS", var=list(dict.fromkeys(numbers)), statistics=statistics, **roles
            )
        if "ctable" in settings and settings.get("link", "logit") == "logit":
            self.describe("Classification", cutoffs=settings.get("pprob"))
        elif "ctable" in settings:
            self.notes.append(left_out_note(settings.places["ctable"]))
        if "influence" in settings:
            statistics = ["pearson", "deviance", "h", "c", "cbar", "difdev", "difchisq"]
            self.describe("Influence", "ObStats", table=TABLE, statistics=statistics)

    @property
    def has_odds(self) -> bool:
        return self.settings.get("link", "logit") in ("logit", "glogit") and bool(self.terms)

    def report(self, alpha: float | None) -> None:
        self.describe("FitStatistics", "LogisticFit")
        report_regression(self, alpha, "expb" in self.settings)
        if self.has_odds and "nooddsratio" not in self.settings:
            self.describe("OddsRatios", alpha=alpha)

    def oddsratio(self, cursor: Cursor) -> None:
        if not self.has_odds:
            raise self.place.error("Odds ratios need the logit link. Remove this statement.")
        ratio_statement(self, cursor, self.units, "Odds ratios")

    def score(self, cursor: Cursor) -> None:
        options = read_options(cursor, {"data": data_set, "out": data_set})
        data = self.other_data(options["data"]) if "data" in options else TABLE
        if "inmodel" in self.options and ("data" not in options or self.stored.by):
            raise self.place.error("With INMODEL=, SCORE needs DATA= and a model that was fitted without BY.")
        if self.by:
            raise self.place.error(
                "SCORE is not supported with BY. Use OUTPUT, with a missing response in the new rows."
            )
        self.keep(options.get("out"), SAS.call("derive", self.model, "PREDPROBS", data=data, kinds=["score"]))

    declarations: ClassVar[dict[str, Handler]] = {
        **DECLARATIONS,
        "units": units_statement,
        **dict.fromkeys(("roc", "roccontrast"), lambda proc, cursor: None),  # `Curves` reads them after the fit
    }
    requests: ClassVar[dict[str, Handler]] = {
        **POST_FIT,
        "output": generalized_output,
        "oddsratio": oddsratio,
        "test": Modelling.linear_test,
        "score": score,
    }
