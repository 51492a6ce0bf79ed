"""PROC PHREG."""

from __future__ import annotations

from typing import ClassVar

from linfit.formula.syntax import quoted
from linfit.sas.language.cursor import (
    Cursor,
    Reader,
    anything,
    choice,
    equals,
    flag,
    number_list,
    optional,
    probability,
    read_options,
)
from linfit.sas.procedures.base import Handler, left_out
from linfit.sas.procedures.estimates import POST_FIT
from linfit.sas.procedures.logistic import LIMITS, SELECTION, ratio_statement, report_regression, selected
from linfit.sas.procedures.modelling import COMMON_OPTIONS, DECLARATIONS, Modelling
from linfit.sas.procedures.responses import ITERATION
from linfit.sas.procedures.scoring import survival_output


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
    basic_options: ClassVar[dict[str, Reader]] = {
        **ITERATION,
        "type3": flag,
        "ties": choice({"breslow": "breslow", "efron": "efron"}),
        "risklimits rl": optional(LIMITS, ["wald"]),
        "alpha": probability,
    }
    model_options: ClassVar[dict[str, Reader]] = {**basic_options, **SELECTION, "firth": flag}

    def read_responses(self, cursor: Cursor) -> None:
        self.start = None
        if cursor.accept("("):
            self.start = self.number(cursor)
            cursor.expect(",")
        self.responses = [time := self.number(cursor)]
        if self.start:
            cursor.expect(")")
        self.event = f"{quoted(time)} >= 0"
        if cursor.accept("*"):
            status = quoted(self.number(cursor))
            inner = cursor.group()
            tests = [f"{status} != {value}" for value in number_list(inner)]
            inner.finish()
            self.event = " * ".join(f"({test})" for test in tests) if tests[1:] else tests[0]

    def model_readers(self) -> dict[str, Reader]:
        return {**self.model_options, "offset": equals(self.number), "entry entrytime": equals(self.number)}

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
        settings = self.settings
        start = self.settings.get("entry", self.start)
        alpha = settings.get("alpha", self.alpha)
        is_robust = "covsandwich" in self.options and "cluster" not in self.fit_options
        options = {name: settings.get(name) for name in ("ties", "offset", "firth")}
        options |= {"method": "cox", "covariance": "robust" if is_robust else None}
        times = f"{quoted(start)}, {response}" if start else response
        formula = self.formula(f"Surv({times}, {self.event})")
        chosen = selected(self, formula, "ModelBuildingSummary", like="sas", **self.fit_options, **options)
        self.assign("m", self.fit(chosen, **options))
        self.opening_tables()
        self.describe("FitStatistics")
        # Under effect coding exp(b) is no hazard ratio.
        report_regression(self, alpha, self.coding != "effect")
        if "profile" in settings.get("risklimits", ()):
            self.describe("HazardRatios", "OddsRatios", alpha=alpha, limits="profile", title="Hazard ratios")

    def hazardratio(self, cursor: Cursor) -> None:
        ratio_statement(self, cursor, {}, "Hazard ratios")

    declarations: ClassVar[dict[str, Handler]] = {**DECLARATIONS, "strata": strata, "id": id_statement}
    requests: ClassVar[dict[str, Handler]] = {
        **POST_FIT,
        "hazardratio": hazardratio,
        "test": Modelling.linear_test,
        "output": survival_output,
    }
