"""PROC GLM, ANOVA and ORTHOREG."""

from __future__ import annotations

from typing import ClassVar

from linfit.formula.syntax import quoted
from linfit.sas.catalog import Block, Catalog
from linfit.sas.language.cursor import Cursor, Reader, anything, flag, probability, ss_type
from linfit.sas.language.effects import Effect
from linfit.sas.language.references import data_set
from linfit.sas.plan import PANDAS, SAS, Name
from linfit.sas.procedures import glm_multivariate
from linfit.sas.procedures.base import TABLE, Handler, left_out
from linfit.sas.procedures.estimates import POST_FIT
from linfit.sas.procedures.glm_means import means_statement
from linfit.sas.procedures.lsmeans import test_statement
from linfit.sas.procedures.modelling import COMMON_OPTIONS, DECLARATIONS, Modelling
from linfit.sas.procedures.scoring import least_squares_output

_TYPES = (1, 2, 3, 4)
_MATRICES = ("xpx", "inverse", "e")
_ROWS = ("p", "clm", "cli")


class Glm(Modelling):
    name = "GLM"
    several_responses = least_squares = True
    header_options: ClassVar[dict[str, Reader]] = {
        **COMMON_OPTIONS,
        "alpha": probability,
        "outstat": data_set,
        "manova": flag,
    }
    model_options: ClassVar[dict[str, Reader]] = {
        **{f"{word}{kind}": flag for word in ("ss", "e") for kind in _TYPES},
        **dict.fromkeys((*_MATRICES, "inverse i", *_ROWS, "p predicted", "effectsize", "noint", "solution s"), flag),
        **dict.fromkeys(("tolerance", "aliasing"), left_out),
        "intercept int": flag,
        "clparm": anything,
        "nouni": flag,
        "alpha": probability,
    }

    def __init__(self, block: Block, catalog: Catalog) -> None:
        self.absorbed: list[Effect] = []
        super().__init__(block, catalog)

    @property
    def asked_types(self) -> list[int]:
        return [kind for kind in _TYPES if f"ss{kind}" in self.settings or f"e{kind}" in self.settings]

    @property
    def types(self) -> list[int]:
        return self.asked_types or [1, 3]

    def absorb(self, cursor: Cursor) -> None:
        """Each absorbed variable is a factor, nested in those before it."""
        names = self.variables.many(cursor)
        cursor.finish()
        refused = [own.whole for own in self.block.statements if own.keyword in ("lsmeans", "lsmean", "output")]
        if refused or set(names) & {*self.variables.classes, *self.numbers}:
            raise (refused or [self.place])[0].error(
                "As in SAS, ABSORB goes with neither LSMEANS nor OUTPUT, and its variables are not in CLASS or MODEL."
            )
        for name in names:
            self.add_class(name, {})
        self.absorbed = [Effect((), (name,), tuple(names[:at])) for at, name in enumerate(names)]
        self.terms = [*self.absorbed, *self.terms]

    def analyse(self) -> None:
        keywords = [statement.keyword for statement in self.block.statements]
        keywords = keywords[: next((at for at in self.block.runs if "model" in keywords[:at]), None)]
        if "manova" in self.options or {"manova", "repeated"} & set(keywords):
            self.preparation["complete"] = self.responses
        super().analyse()

    def carry_out_requests(self) -> None:
        if "outstat" in self.options:
            kind = "ANOVA" if self.name == "ANOVA" else None
            parts = [
                SAS.call("derive", self.model, "OUTSTAT", types=self.types, kind=kind) for _ in self.each_response()
            ]
            self.keep(self.options["outstat"], PANDAS.call("concat", parts) if parts[1:] else parts[0], summary=True)
        super().carry_out_requests()

    def fit_and_report(self, response: str) -> None:
        settings = self.settings
        model = self.assign(self.model.name, self.fit(self.formula(response)))
        alpha = settings.get("alpha", self.alpha)
        self.opening_tables()
        if matrices := [name for name in _MATRICES if name in settings]:
            self.tabulate(model, "Diagnostics", asked=matrices)
        for kind in (kind for kind in _TYPES if f"e{kind}" in settings):
            self.add("EstFunc", model.call("estimable_functions", type=kind))
        self.hidden = "nouni" in settings
        self.add("OverallANOVA", model.call("whole_model"))
        self.describe("FitStatistics")
        self.tests_of_effects(model)
        if "solution" in settings or (self.name == "GLM" and len(self.variables.classes) == len(self.absorbed)):
            if self.absorbed:
                self.describe("ParameterEstimates", "Absorbed", count=len(self.absorbed), alpha=alpha)
            else:
                self.add("ParameterEstimates", model.call("coefficients", alpha=alpha))
        self.hidden = False
        if rows := [name for name in _ROWS if name in settings]:
            self.tabulate(model, "Observations", table=TABLE, asked=rows, id=self.id or None, alpha=alpha, glm=True)

    def tests_of_effects(self, model: Name) -> None:
        own = [term.label for term in self.terms[len(self.absorbed) :]]
        for kind in self.types:
            self.keys["HypothesisType"] = kind
            if self.absorbed and kind > 1:
                self.add("ModelANOVA", SAS.call("effect_tests", model, own, type=kind))
            elif "intercept" in self.settings and "noint" not in self.settings:
                self.describe("ModelANOVA", "WithIntercept", type=kind)
            else:
                self.add("ModelANOVA", model.call("anova", type=kind))
            if "effectsize" in self.settings:
                self.add("EffectSize", model.call("effect_sizes", kind, alpha=self.settings.get("alpha", self.alpha)))
        self.keys.pop("HypothesisType", None)

    def random(self, cursor: Cursor) -> None:
        """Expected mean squares come from a fit of their own: all else in GLM takes every effect as fixed."""
        random = [self.term(effect, required=True) for effect in self.variables.class_effects(cursor)]
        options = self.read_options(cursor, {"test": flag, "q": left_out})
        formula = self.formula(quoted(self.response), self.random_parts(random))
        for kind in self.asked_types or [3]:
            ems = self.assign("ems", self.fit(formula, method="ems", type=min(kind, 3)))
            self.add("ExpectedMeanSquares", ems.call("ems", type=kind))
            if "test" in options:
                self.add("RandomModelANOVA", ems.call("anova", type=kind))

    def test(self, cursor: Cursor) -> None:
        named: dict[str, list[str]] = {}
        while cursor.sees("h", "e") and cursor.peek().word not in named:
            role = cursor.take().word
            cursor.expect("=")
            named[role] = [self.term(effect, required=True).label for effect in self.variables.effects(cursor)]
        options = self.read_options(cursor, {"htype": ss_type, "etype": ss_type})
        if len(named.get("e", ())) != 1 or not named.get("h"):
            raise self.place.error("TEST takes H= and its effects, and E= and one effect.")
        model = self.model.call("with_error", named["e"][0], type=options.get("etype", max(self.types)))
        self.add("AltErrTests", SAS.call("effect_tests", model, named["h"], type=options.get("htype", max(self.types))))

    def multivariate(self, cursor: Cursor) -> None:
        if self.response == self.responses[-1]:
            self.about = ""
            handler = glm_multivariate.manova if self.place.word == "manova" else glm_multivariate.repeated
            handler(self, cursor, self.types, dict(self.contrasts))

    declarations: ClassVar[dict[str, Handler]] = {**DECLARATIONS, "absorb": absorb}
    _OF_ANOVA: ClassVar[dict[str, Handler]] = {
        "test": test,
        **dict.fromkeys(("means", "mean"), means_statement),
        **dict.fromkeys(("manova", "repeated"), multivariate),
    }
    requests: ClassVar[dict[str, Handler]] = {**POST_FIT, **_OF_ANOVA, "random": random, "output": least_squares_output}


class Anova(Glm):
    """For the balanced designs that PROC ANOVA is meant for, its sums of squares are those of type I."""

    name = "ANOVA"
    model_options: ClassVar[dict[str, Reader]] = {"nouni": flag}
    requests = Glm._OF_ANOVA

    @property
    def types(self) -> list[int]:
        return [1]

    def tests_of_effects(self, model: Name) -> None:
        if covariates := [name for term in self.terms for name in term.covariates]:
            raise self.place.error(f"PROC ANOVA takes class variables only. Add {covariates[0]} to CLASS, or use GLM.")
        self.describe("ModelANOVA", "Balanced")


class Orthoreg(Modelling):
    name = "ORTHOREG"
    least_squares = True
    header_options = COMMON_OPTIONS
    model_options: ClassVar[dict[str, Reader]] = {"noint": flag}
    declarations = DECLARATIONS
    requests: ClassVar[dict[str, Handler]] = {**POST_FIT, "test": test_statement}

    def fit_and_report(self, response: str) -> None:
        model = self.assign("m", self.fit(self.formula(response)))
        self.opening_tables()
        self.add("ANOVA", model.call("whole_model"))
        self.describe("FitStatistics")
        self.add("ParameterEstimates", model.call("coefficients"))
