"""PROC GLMSELECT."""

from __future__ import annotations

from typing import ClassVar

from linfit.sas.language.cursor import (
    Cursor,
    Options,
    Reader,
    anything,
    choice,
    equals,
    flag,
    one_of,
    read_options,
    significance,
)
from linfit.sas.plan import SAS
from linfit.sas.procedures.base import Handler, left_out
from linfit.sas.procedures.modelling import COMMON_OPTIONS, DECLARATIONS, Modelling
from linfit.sas.procedures.scoring import least_squares_output
from linfit.sas.runtime.criterion_selection import CRITERIA

_NAMES = {name: name for name in CRITERIA}
_SEARCH: dict[str, Reader] = {
    "select": choice(_NAMES | {"sl": "sl"}),
    "stop": choice(_NAMES | {"sl": "sl", "none": "none"}),
    "choose": choice(_NAMES),
    "enter slentry sle": significance,
    "stay slstay sls": significance,
    "include": equals(Cursor.count),
}
_KEYS = [words.split()[0] for words in _SEARCH]


@equals
def _method(cursor: Cursor) -> Options:
    method = one_of({name: name for name in ("none", "forward", "backward", "stepwise")})(cursor)
    options = read_options(cursor.group(), _SEARCH) if cursor.sees("(") else Options()
    options["method"] = method
    return options


class Glmselect(Modelling):
    name = "GLMSELECT"
    least_squares = True
    header_options: ClassVar[dict[str, Reader]] = {**COMMON_OPTIONS, "seed": anything}
    model_options: ClassVar[dict[str, Reader]] = {
        **_SEARCH,
        **dict.fromkeys(("noint", "showpvalues showpvals"), flag),
        "selection": _method,
        "hierarchy hier": choice({"none": None}),
        "details": left_out,
        "stats stat": anything,
    }

    def fit_and_report(self, response: str) -> None:
        settings = self.settings
        search = {"method": "stepwise", **{name: settings[name] for name in settings if name in _KEYS}}
        search |= settings.get("selection", {})
        model = self.assign("m", self.fit(self.formula(response)))
        self.opening_tables()
        if search["method"] != "none":
            if any(term.factors and term.size > 1 for term in self.terms):
                raise self.place.error("Selection is supported for class variables as main effects only.")
            if search["method"] == "stepwise" and search.get("stop") not in (None, search.get("select", "sbc")):
                raise self.place.error("With STEPWISE, STOP= is supported only as the criterion of SELECT=.")
            settings["selection"] = search
            selection = self.assign("selection", SAS.call("describe", model, "CriterionSelection", **search))
            self.add("SelectionSummary", selection)
            self.assign("m", self.fit(selection.dot("formula")))
        self.add("ANOVA", model.call("whole_model"))
        self.describe("FitStatistics", "RegFit")
        self.add("ParameterEstimates", model.call("coefficients"))

    declarations = DECLARATIONS
    requests: ClassVar[dict[str, Handler]] = {"output": least_squares_output}
