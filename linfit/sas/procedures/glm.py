"""PROC GLM and PROC ORTHOREG."""

from __future__ import annotations

from typing import Any, ClassVar

from linfit.formula.syntax import quoted
from linfit.sas.language.cursor import Cursor, Reader, anything, flag, probability, ss_type
from linfit.sas.plan import SAS
from linfit.sas.procedures.base import Handler, left_out
from linfit.sas.procedures.estimates import POST_FIT
from linfit.sas.procedures.lsmeans import error_of, error_options, test_statement
from linfit.sas.procedures.modelling import COMMON_OPTIONS, DECLARATIONS, Modelling
from linfit.sas.procedures.scoring import least_squares_output

_TYPES = (1, 2, 3, 4)
_PAIRS = {"t lsd": "none", "tukey": "tukey", "bon": "bonferroni", "sidak": "sidak", "scheffe": "scheffe"}
_RANGES = ("duncan", "snk", "regwq")
_DUNNETT = {"dunnett": None, "dunnettl": "less", "dunnettu": "greater"}


def _controls(cursor: Cursor) -> list[str]:
    inner = cursor.group() if cursor.sees("(") else None
    levels = []
    while inner and not inner.done:
        levels.append(inner.level())
    return levels


class Glm(Modelling):
    name = "GLM"
    several_responses = least_squares = True
    header_options: ClassVar[dict[str, Reader]] = {**COMMON_OPTIONS, "alpha": probability}
    model_options: ClassVar[dict[str, Reader]] = {
        **{f"{word}{kind}": flag for word in ("ss", "e") for kind in _TYPES},
        **dict.fromkeys(("e", "xpx", "inverse i", "tolerance", "aliasing", "effectsize"), left_out),
        **dict.fromkeys(("p", "clm", "cli", "intercept int"), left_out),
        "noint": flag,
        "solution s": flag,
        "clparm": anything,
        "nouni": anything,
        "alpha": probability,
    }

    @property
    def asked_types(self) -> list[int]:
        return [kind for kind in _TYPES if f"ss{kind}" in self.settings or f"e{kind}" in self.settings]

    @property
    def types(self) -> list[int]:
        return self.asked_types or [1, 3]

    def fit_and_report(self, response: str) -> None:
        model = self.assign(self.model.name, self.fit(self.formula(response)))
        self.opening_tables()
        for kind in (kind for kind in _TYPES if f"e{kind}" in self.settings):
            self.add("EstFunc", model.call("estimable_functions", type=kind))
        self.add("OverallANOVA", model.call("whole_model"))
        self.describe("FitStatistics")
        for kind in self.types:
            self.add("ModelANOVA", model.call("anova", type=kind))
        if "solution" in self.settings or not self.variables.classes:
            self.add("ParameterEstimates", model.call("coefficients", alpha=self.settings.get("alpha", self.alpha)))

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
        model = SAS.call("with_error", self.model, named["e"][0], type=options.get("etype", max(self.types)))
        self.add("AltErrTests", SAS.call("effect_tests", model, named["h"], type=options.get("htype", max(self.types))))

    def means(self, cursor: Cursor) -> None:
        effects = [self.term(effect, required=True) for effect in self.variables.class_effects(cursor)]
        readers: dict[str, Reader] = {
            **dict.fromkeys((*_PAIRS, *_RANGES, "cldiff", "lines"), flag),
            **dict.fromkeys(_DUNNETT, _controls),
            **dict.fromkeys(("deponly", "nosort"), anything),
            "alpha": probability,
        }
        options = self.read_options(cursor, readers | error_options(self))
        error = error_of(self, options)
        alpha = options.get("alpha", self.alpha)
        main = [effect for effect in effects if len(effect.factors) == 1]
        for effect in effects:
            means = self.assign("means", SAS.call("ArithmeticMeans", self.model, effect.label, **error))
            self.add("Means", means)
            for test in options if effect in main else ():
                pairs = next((method for words, method in _PAIRS.items() if words.split()[0] == test), None)
                if pairs and ("cldiff" in options or "lines" not in options):
                    self.add("CLDiffs", means.call("diff", pairs, alpha=alpha))
                if test in _RANGES or (pairs and ("lines" in options or "cldiff" not in options)):
                    self.add("MCLines", means.call("lines", pairs or test, alpha=alpha))
                if test in _DUNNETT:
                    if len(options[test]) not in (0, len(main)):
                        raise options.places[test].error("Give one control level for each main effect, or none.")
                    control: Any = options[test][main.index(effect)] if options[test] else None
                    self.add(
                        "CLDiffs",
                        means.call("diff", "dunnett", control=control, alternative=_DUNNETT[test], alpha=alpha),
                    )

    declarations = DECLARATIONS
    requests: ClassVar[dict[str, Handler]] = {
        **POST_FIT,
        "random": random,
        "test": test,
        "means": means,
        "mean": means,
        "output": least_squares_output,
    }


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
