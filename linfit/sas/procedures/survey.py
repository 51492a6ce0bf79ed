"""PROC SURVEYREG, SURVEYLOGISTIC and SURVEYPHREG, with Taylor-series variances."""

from __future__ import annotations

from typing import Any, ClassVar

from linfit.sas.catalog import Block, Catalog
from linfit.sas.language.cursor import Cursor, Reader, anything, choice, equals, flag, number, probability
from linfit.sas.language.references import Reference, read_reference
from linfit.sas.plan import LINFIT, SAS, Expression
from linfit.sas.procedures.base import Handler, left_out
from linfit.sas.procedures.estimates import POST_FIT
from linfit.sas.procedures.logistic import Logistic
from linfit.sas.procedures.lsmeans import test_statement
from linfit.sas.procedures.modelling import COMMON_OPTIONS, DECLARATIONS, ROWS, Modelling
from linfit.sas.procedures.phreg import Phreg

_population = equals(lambda cursor: cursor.number() if cursor.at_number else read_reference(cursor))
_DESIGN_OPTIONS: dict[str, Reader] = {
    **COMMON_OPTIONS,
    "total n": _population,
    "rate r": _population,
    "varmethod": choice({"taylor": True}),
    "alpha": probability,
}
_VARIANCE_OPTIONS: dict[str, Reader] = {"df": number, "vadjust": choice({"df": None, "none": False})}


class _Survey(Modelling):
    def __init__(self, block: Block, catalog: Catalog) -> None:
        super().__init__(block, catalog)
        self.design: dict[str, list[str]] = {"strata": [], "cluster": []}

    def design_strata(self, cursor: Cursor) -> None:
        self.design["strata"] += self.labels(cursor, {"list": left_out, "nocollapse": flag})

    def cluster(self, cursor: Cursor) -> None:
        self.design["cluster"] += self.labels(cursor)

    def _population(self) -> Any:
        """The `fpc` of the design."""
        given = [name for name in ("total", "rate") if name in self.options]
        if given[1:]:
            raise self.options.places["rate"].error("Give TOTAL= or RATE=, not both.")
        if not given:
            return None
        if isinstance(value := self.options[given[0]], Reference):
            column = f"_{given[0].upper()}_"
            values = SAS.call("stratum_values", ROWS, self.other_data(value), self.design["strata"], column)
            self.assign(ROWS.name, ROWS.call("assign", **{column: values}))
            return column
        return (value / 100 if given == ["rate"] and value > 1 else value) or None

    def fit(self, formula: str | Expression, **options: Any) -> Expression:
        survey = self.survey()
        return super().fit(formula, survey=survey, **options)

    def survey(self) -> Expression:
        return LINFIT.call(
            "Survey",
            weights=self.fit_options.pop("weights", None),
            **{role: names or None for role, names in self.design.items()},
            fpc=self._population(),
            df=self.settings.get("df"),
            adjust=self.settings.get("vadjust"),
        )

    declarations: ClassVar[dict[str, Handler]] = {
        **{keyword: handler for keyword, handler in DECLARATIONS.items() if keyword != "freq"},
        **dict.fromkeys(("strata", "stratum"), design_strata),
        **dict.fromkeys(("cluster", "clusters"), cluster),
    }
    requests: ClassVar[dict[str, Handler]] = {**POST_FIT, "test": test_statement}


class SurveyReg(_Survey):
    name = "SURVEYREG"
    header_options = _DESIGN_OPTIONS
    model_options: ClassVar[dict[str, Reader]] = {
        **_VARIANCE_OPTIONS,
        **dict.fromkeys(("noint", "solution"), flag),
        **dict.fromkeys(("anova", "adjrsq", "deff"), left_out),
        "covb": flag,
        "clparm": anything,
    }

    def fit_and_report(self, response: str) -> None:
        model = self.assign("m", self.fit(self.formula(response)))
        self.opening_tables()
        self.describe("FitStatistics")
        self.add("Effects", model.call("anova", type=3))
        if "solution" in self.settings or not self.variables.classes:
            self.add("ParameterEstimates", model.call("coefficients", alpha=self.alpha))
        self.covariance_tables()


class SurveyLogistic(_Survey, Logistic):
    name = "SURVEYLOGISTIC"
    header_options: ClassVar[dict[str, Reader]] = {
        **{name: reader for name, reader in _DESIGN_OPTIONS.items() if name != "order"},
        "rorder order": COMMON_OPTIONS["order"],
    }
    model_options: ClassVar[dict[str, Reader]] = {
        **Logistic.basic_options,
        **_VARIANCE_OPTIONS,
        **dict.fromkeys(("clodds", "clparm"), flag),
        "lackfit": left_out,
        "selection": choice({"none n": None}),
    }
    requests = POST_FIT

    def fit_and_report(self, response: str) -> None:
        survey = self.survey()
        model = self.assign("m", SAS.call("logistic", self.formula(response), ROWS, survey=survey, **self.estimator()))
        self.opening_tables()
        self.report(self.settings.get("alpha", self.alpha))
        if "rsquare" in self.settings:
            self.tabulate(model, "LOGISTIC", asked=["rsquare"])


class SurveyPhreg(_Survey, Phreg):
    name = "SURVEYPHREG"
    default_coding = "glm"
    header_options = _DESIGN_OPTIONS
    model_options: ClassVar[dict[str, Reader]] = {**Phreg.basic_options, **_VARIANCE_OPTIONS, "clparm": anything}
    drawings = ("nloptions",)
