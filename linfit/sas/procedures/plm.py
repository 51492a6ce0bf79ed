"""PROC PLM: the statements after a fit, on a stored model."""

from __future__ import annotations

from typing import ClassVar

from linfit.sas.language.cursor import Cursor, Reader, anything, flag, member, one_of, optional, probability
from linfit.sas.language.effects import Variables
from linfit.sas.language.references import data_set
from linfit.sas.plan import OUTPUT, SAS, Step
from linfit.sas.procedures.base import Handler, left_out
from linfit.sas.procedures.estimates import POST_FIT
from linfit.sas.procedures.lsmeans import test_statement
from linfit.sas.procedures.modelling import Modelling
from linfit.sas.procedures.scoring import keep_scores, keywords

_SHOWN = {
    "all _all_": "StoreInfo", "effects": "StoreInfo", "program prog": "StoreInfo", "classlevels class": "ClassLevels",
    "parameters parms": "ParameterEstimates", "covparms": "CovParms",
    "covariance cov covb": "CovB", "fitstats": "FitStatistics",
}  # fmt: skip
_SCORES = {
    "predicted pred p": "Predicted", "stdp stderr std": "StdErr", "residual resid r": "Residual", "lclm": "LCLM",
    "uclm": "UCLM", "lcl": "LCL", "ucl": "UCL",
}  # fmt: skip


class Plm(Modelling):
    name = "PLM"
    header_options: ClassVar[dict[str, Reader]] = {
        "restore source": member,
        "alpha": probability,
        "plots plot": left_out,
        **dict.fromkeys(("noinfo", "noclprint", "noprint"), anything),
    }

    def open(self) -> None:
        if "restore" not in self.options or "data" in self.options:
            raise self.place.error("PROC PLM takes RESTORE= and the name of an item store, and no DATA=.")
        self.stored = stored = self.catalog.store(self.options["restore"])
        self.variables = Variables(dict.fromkeys([*stored.classes, *stored.numbers], False))
        self.variables.classes = stored.classes
        self.terms = stored.terms
        self.coding = stored.coding
        self.least_squares = stored.least_squares
        self.responses = [""]

    def declare(self) -> None:
        for statement in self.block.statements:
            if statement.keyword in ("where", "by"):
                raise statement.whole.error("PROC PLM takes all BY groups of the store. Remove this statement.")
        super().declare()

    def analyse(self) -> None:
        self.carry_out_requests()

    def enclose(self, body: list[Step]) -> None:
        restored = OUTPUT.call("restore", self.options["restore"].value)
        if self.stored.by and body:
            self.steps.append(Step(self.place, OUTPUT.call("each", restored), self.model, body))
        else:
            self.steps += [Step(self.place, restored, self.model), *body]

    def show(self, cursor: Cursor) -> None:
        tables = [one_of(_SHOWN)(cursor)]
        while not cursor.done:
            tables.append(one_of(_SHOWN)(cursor))
        methods = {"StoreInfo": "show", "ParameterEstimates": "coefficients", "CovParms": "covariance_parameters"}
        for table in dict.fromkeys(tables):
            if table == "ParameterEstimates" and self.coding != "glm":
                self.notes.append(f"Line {self.place.line}: the parameters are shown in GLM coding.")
            if table in methods:
                self.add(table, self.model.call(methods[table]))
            else:
                self.describe(table)

    def score(self, cursor: Cursor) -> None:
        new = {words: optional(lambda cursor: cursor.name().value, name) for words, name in _SCORES.items()}
        options = keywords(
            self, cursor, {"data": data_set, "out": data_set, **new}, {"alpha": probability, "ilink": flag}
        )
        if "data" not in options or self.stored.by:
            raise self.place.error("SCORE needs DATA=, and a model that was stored without BY.")
        asked = [(options[key], key) for key in (words.split()[0] for words in _SCORES) if key in options]
        asked = asked or [("Predicted", "predicted")]
        scale = "response" if "ilink" in options else None
        alpha = options.get("alpha", self.alpha)
        data = self.other_data(options["data"])
        scored = SAS.call("score", self.model, data, dict(asked), random=False, scale=scale, alpha=alpha)
        if "out" in options:
            keep_scores(self, options["out"], scored, [name for name, _ in asked])
        else:
            self.add("Score", scored)

    requests: ClassVar[dict[str, Handler]] = {
        **{keyword: handler for keyword, handler in POST_FIT.items() if keyword != "store"},
        "test": test_statement,
        "show": show,
        "score": score,
    }
