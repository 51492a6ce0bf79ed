"""PROC GENMOD, LOGISTIC and PHREG."""

from __future__ import annotations

from typing import Any, ClassVar

from linfit.formula.syntax import quoted
from linfit.sas.language.cursor import (
    Cursor,
    Reader,
    anything,
    choice,
    equals,
    flag,
    not_supported,
    one_of,
    optional,
    probability,
    read_options,
)
from linfit.sas.plan import SAS, Expression
from linfit.sas.procedures.base import Handler, left_out
from linfit.sas.procedures.estimates import POST_FIT
from linfit.sas.procedures.modelling import COMMON_OPTIONS, DECLARATIONS, ORDER, ROWS, Modelling, reference
from linfit.sas.procedures.scoring import generalized_output

_FAMILIES = {
    "normal nor n gaussian": "gaussian", "binomial bin b": "binomial", "poisson poi p": "poisson",
    "gamma gam g": "gamma", "negbin nb negbinomial": "negative-binomial",
}  # fmt: skip
_BINARY_LINKS = {"logit": "logit", "probit normit": "probit", "cloglog cll": "cloglog"}
_LINKS = {**_BINARY_LINKS, "identity id": "identity", "log": "log", "inverse": "inverse"}
_ITERATION: dict[str, Reader] = dict.fromkeys(("maxiter maxit", "itprint", "covb", "corrb"), left_out)


@equals
def link_function(cursor: Cursor) -> str:
    first = cursor.peek()
    if not cursor.accept("power", "pow"):
        return one_of(_LINKS)(cursor)
    inner = cursor.group()
    links = {-1: "inverse", 0: "log", 0.5: "sqrt", 1: "identity"}
    if (power := inner.number()) not in links or not inner.done:
        raise cursor.since(first).error("The powers -1, 0, 0.5 and 1 are supported.")
    return links[power]


class Binary(Modelling):
    """A procedure whose response may be `events/trials`, or a variable with two levels."""

    response_options: dict[str, Any] | None = None

    def read_responses(self, cursor: Cursor) -> None:
        self.response_token = cursor.name()
        self.responses = [self.variables.spell(self.response_token)]
        if cursor.accept("/"):
            self.as_number(self.response_token)
            self.fit_options["trials"] = self.number(cursor)
        elif cursor.sees("("):
            readers = {"event": reference, "ref reference": reference, "descending desc": flag, "order": ORDER}
            self.response_options = read_options(cursor.group(), readers)

    def model_readers(self) -> dict[str, Reader]:
        return {**self.model_options, "offset": equals(self.number)}

    def two_levels(self) -> None:
        """Unless EVENT= names a level, SAS models the first."""
        options = self.response_options or {}
        name = self.responses[0]
        if "trials" in self.fit_options:
            return
        for setting in ("order", "ref"):
            self.preparation[setting].pop(name, None)
        self.preparation["descending"] = [other for other in self.preparation["descending"] if other != name]
        descending = {"descending": True} if "descending" in self.options else {}
        self.add_class(name, {"order": self.options.get("rorder", "formatted")} | descending | options)
        event = options.get("event", 0)
        levels = ROWS.item(name).dot("cat", "categories")
        self.fit_options["event"] = event if isinstance(event, str) else levels.item(event)

    def a_number(self) -> None:
        if self.response_options is not None:
            raise self.place.error("Response options are for a binary response. Remove them, or change DIST=.")
        self.as_number(self.response_token)


def _coefficients(proc: Modelling, alpha: float | None) -> Expression:
    if proc.coding == "ref":
        return SAS.call("describe", proc.model, "ReferenceCoding", alpha=alpha)
    return proc.model.call("coefficients", coding="sum" if proc.coding == "effect" else None, alpha=alpha)


def _wald_tests(proc: Modelling) -> None:
    if proc.coding == "ref" and any(term.factors and term.size > 1 for term in proc.terms):
        proc.describe("Type3", "JointTests")
    else:
        proc.add("Type3", proc.model.call("anova", type=3))


class Genmod(Binary):
    name = "GENMOD"
    default_coding = "glm"
    header_options: ClassVar[dict[str, Reader]] = {**COMMON_OPTIONS, "descending desc descend": flag, "rorder": ORDER}
    model_options: ClassVar[dict[str, Reader]] = {
        **_ITERATION,
        **dict.fromkeys(("noint", "type1", "type3", "wald", "pscale", "dscale", "expected"), flag),
        "dist d error err": choice(_FAMILIES),
        "link": link_function,
        "scale": choice({"pearson p": "pearson", "deviance d": "deviance"}),
        "alpha": probability,
        "waldci": anything,
        **dict.fromkeys(("obstats", "predicted pred p", "residuals r"), left_out),
    }

    def repeated(self, cursor: Cursor) -> None:
        cursor.expect("subject")
        cursor.expect("=")
        subject = self.variables.class_effect(cursor)
        self.read_options(cursor, {"type corr": choice({"ind indep": True})})
        if subject.size > 1 or "cluster" in self.fit_options:
            raise self.place.error("One REPEATED statement is supported, with one variable as SUBJECT=.")
        self.fit_options["cluster"] = subject.factors[0]

    def fit_and_report(self, response: str) -> None:
        settings = self.settings
        clustered = "cluster" in self.fit_options
        family = settings.get("dist", "binomial" if "trials" in self.fit_options else "gaussian")
        (self.two_levels if family == "binomial" else self.a_number)()
        scale = settings.get(
            "scale", "pearson" if "pscale" in settings else "deviance" if "dscale" in settings else None
        )
        fit = self.fit(
            self.formula(response),
            family=family,
            link=settings.get("link"),
            offset=settings.get("offset"),
            dispersion=scale,
            information="expected" if "expected" in settings or clustered else None,
        )
        model = self.assign("m", fit)
        self.opening_tables()
        self.describe("ModelFit", "FitStatistics" if clustered else "GenmodFit", family=None if clustered else family)
        self.add("GEEEmpPEst" if clustered else "ParameterEstimates", _coefficients(self, settings.get("alpha")))
        for kind in (kind for kind in (1, 3) if f"type{kind}" in settings):
            if kind == 3 and "wald" in settings:
                _wald_tests(self)
            elif clustered or (kind == 3 and self.coding == "ref" and any(term.size > 1 for term in self.terms)):
                raise settings.places[f"type{kind}"].error("Only the Wald test is supported here. Give TYPE3 WALD.")
            else:
                self.add(f"Type{kind}", model.call("anova", type=kind, test="lr"))

    declarations: ClassVar[dict[str, Handler]] = {**DECLARATIONS, "repeated": repeated}
    requests: ClassVar[dict[str, Handler]] = {**POST_FIT, "output": generalized_output}


class Logistic(Binary):
    name = "LOGISTIC"
    default_coding = "effect"
    header_options: ClassVar[dict[str, Reader]] = {
        **{name: reader for name, reader in COMMON_OPTIONS.items() if name != "order"},
        "rorder order": ORDER,  # here ORDER= is for the response alone
        "descending desc": flag,
        "alpha": probability,
        "simple": left_out,
    }
    model_options: ClassVar[dict[str, Reader]] = {
        **_ITERATION,
        **dict.fromkeys(("rsquare rsq", "lackfit", "stb", "ctable", "pprob", "influence", "iplots"), left_out),
        **dict.fromkeys(("clodds", "clparm"), choice({"wald": True})),
        **dict.fromkeys(("risklimits rl waldrl", "waldcl cl", "noint", "expb expest"), flag),
        "link l": choice(_BINARY_LINKS),
        "selection": choice({"none n": None}),
        "technique tech": choice({"fisher": "expected", "newton": "observed"}),
        "alpha": probability,
    }
    declarations = DECLARATIONS
    requests: ClassVar[dict[str, Handler]] = {**POST_FIT, "output": generalized_output}

    def fit_and_report(self, response: str) -> None:
        self.two_levels()
        settings = self.settings
        alpha = self.settings.get("alpha", self.alpha)
        options = {"link": settings.get("link"), "offset": settings.get("offset")}
        information = settings.get("technique", "expected")
        self.assign("m", self.fit(self.formula(response), family="binomial", information=information, **options))
        report_regression(self, alpha, "expb" in settings)
        if settings.get("link", "logit") == "logit" and self.terms:
            self.describe("OddsRatios", alpha=alpha)


def report_regression(proc: Modelling, alpha: float | None, exponentiated: bool) -> None:
    proc.opening_tables()
    proc.describe("FitStatistics", "LogisticFit" if proc.name == "LOGISTIC" else None)
    if proc.terms and "noint" not in proc.settings:
        proc.describe("GlobalTests")
    if "type3" in proc.settings or any(term.factors for term in proc.terms):
        _wald_tests(proc)
    coefficients = _coefficients(proc, alpha)
    proc.add("ParameterEstimates", SAS.call("back_transformed", coefficients) if exponentiated else coefficients)


def _sandwich(cursor: Cursor) -> str:
    if not cursor.sees("("):
        return "rows"
    return "id" if read_options(cursor.group(), {"aggregate": flag}) else "rows"


class Phreg(Modelling):
    name = "PHREG"
    default_coding: ClassVar[str | None] = "ref"
    header_options: ClassVar[dict[str, Reader]] = {
        **COMMON_OPTIONS,
        "covsandwich covs": _sandwich,
        "alpha": probability,
        "simple": left_out,
        "nosummary": anything,
    }
    model_options: ClassVar[dict[str, Reader]] = {
        **_ITERATION,
        "type3": flag,
        "ties": choice({"breslow": "breslow", "efron": "efron"}),
        "risklimits rl": optional(one_of({"wald": True})),
        "selection": choice({"none n": None}),
        "alpha": probability,
    }

    def read_responses(self, cursor: Cursor) -> None:
        if cursor.sees("("):
            raise not_supported(cursor.peek(), "The counting-process form (start, stop)", ())
        self.responses = [time := self.number(cursor)]
        self.event = f"{quoted(time)} >= 0"
        if cursor.accept("*"):
            status = quoted(self.number(cursor))
            inner = cursor.group()
            tests = [f"{status} != {inner.number()}"]
            while not inner.done:
                inner.accept(",")
                tests.append(f"{status} != {inner.number()}")
            self.event = " * ".join(f"({test})" for test in tests) if tests[1:] else tests[0]

    def model_readers(self) -> dict[str, Reader]:
        return {**self.model_options, "offset": equals(self.number)}

    def strata(self, cursor: Cursor) -> None:
        self.fit_options.setdefault("strata", []).extend(self.labels(cursor))

    def id_statement(self, cursor: Cursor) -> None:
        if self.options.get("covsandwich") != "id":
            Modelling.id_statement(self, cursor)
        elif len(names := self.labels(cursor)) > 1 or "cluster" in self.fit_options:
            raise self.place.error("COVS(AGGREGATE) is supported with one ID variable.")
        else:
            self.fit_options["cluster"] = names[0]

    def fit_and_report(self, response: str) -> None:
        options = {"ties": self.settings.get("ties"), "offset": self.settings.get("offset")}
        options["covariance"] = (
            "robust" if "covsandwich" in self.options and "cluster" not in self.fit_options else None
        )
        self.assign("m", self.fit(self.formula(f"Surv({response}, {self.event})"), method="cox", **options))
        # Under effect coding exp(b) is no hazard ratio.
        report_regression(self, self.settings.get("alpha", self.alpha), self.coding != "effect")

    declarations: ClassVar[dict[str, Handler]] = {**DECLARATIONS, "strata": strata, "id": id_statement}
    requests = POST_FIT
