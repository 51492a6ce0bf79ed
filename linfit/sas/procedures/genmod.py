"""PROC GENMOD."""

from __future__ import annotations

from typing import ClassVar

from linfit.sas.language.cursor import Cursor, Options, Reader, anything, choice, equals, flag, one_of, probability
from linfit.sas.plan import SAS
from linfit.sas.procedures.base import ORDER, TABLE, Handler, left_out
from linfit.sas.procedures.estimates import POST_FIT
from linfit.sas.procedures.modelling import COMMON_OPTIONS, DECLARATIONS, ROWS
from linfit.sas.procedures.responses import ITERATION, Leveled, coefficients, link_function, wald_tests
from linfit.sas.procedures.scoring import generalized_output
from linfit.sas.rows import VISIT

_FAMILIES = {
    "normal nor n gaussian": "gaussian", "binomial bin b": "binomial", "poisson pois poi p": "poisson",
    "gamma gam g": "gamma", "negbin nb negbinomial": "negative-binomial", "multinomial mult": "multinomial",
}  # fmt: skip
_WORKING = {"ind indep": None, "exch cs": "cs", "ar": "ar1", "un unstr": "us", "mdep": "toep"}


@equals
def _working(cursor: Cursor) -> tuple[str | None, int | None]:
    """The structure, and for MDEP(m) its number of bands."""
    name = one_of(_WORKING)(cursor)
    order = cursor.group().count(1 if name == "ar1" else 1000) if cursor.sees("(") and name in ("ar1", "toep") else 1
    return name, order + 1 if name == "toep" else None


@equals
def _scale(cursor: Cursor) -> float | str:
    return (
        cursor.number() if cursor.at_number else str(one_of({"pearson p": "pearson", "deviance d": "deviance"})(cursor))
    )


class Genmod(Leveled):
    name = "GENMOD"
    default_coding = "glm"
    header_options: ClassVar[dict[str, Reader]] = {
        **COMMON_OPTIONS,
        "descending desc descend des": flag,
        "rorder": ORDER,
    }
    model_options: ClassVar[dict[str, Reader]] = {
        **ITERATION,
        **dict.fromkeys(("noint", "type1", "type3", "wald", "pscale", "dscale", "noscale", "expected", "lrci"), flag),
        "dist d error err": choice(_FAMILIES),
        "link": link_function,
        "scale": _scale,
        "alpha": probability,
        "waldci": anything,
        **dict.fromkeys(("obstats", "predicted pred p", "residuals r", "cl"), flag),
    }
    working = ""

    def model_readers(self) -> dict[str, Reader]:
        return super().model_readers() | {"aggregate": self.read_aggregate}

    def repeated(self, cursor: Cursor) -> None:
        if self.is_gee:
            raise self.place.error("A step has one REPEATED statement. Remove one.")
        cursor.expect("subject")
        cursor.expect("=")
        subject = self.variables.class_effect(cursor)
        readers: dict[str, Reader] = {
            "type corr": _working,
            "within withinsubject": equals(self.variables.class_effect),
        }
        readers |= dict.fromkeys(("corrw", "modelse", "covb ecovb", "corrb ecorrb"), flag)
        self.gee_options: Options = self.read_options(cursor, readers | {"sorted": anything, "maxiter": left_out})
        self.is_gee = True
        structure, order = self.gee_options.get("type", (None, None))
        if structure is None:
            self.fit_options["cluster"] = list(subject.factors) if subject.size > 1 else subject.factors[0]
            return
        within = self.gee_options.get("within")
        self.preparation["visits" if within else "visits_within"] = list((within or subject).factors)
        self.working = f"{structure}({VISIT} | {subject.label}{f', {order}' if order else ''})"

    def _estimator(self) -> dict[str, object]:
        settings = self.settings
        link = self.settings.get("link")
        cumulative = (link or "").startswith("cumulative ")
        family = settings.get(
            "dist", "binomial" if "trials" in self.fit_options else "multinomial" if cumulative else "gaussian"
        )
        if family == "multinomial":
            options = self.several_levels(link)
        elif cumulative or link == "glogit":
            raise settings.places["link"].error("This link needs DIST=MULTINOMIAL.")
        else:
            (self.two_levels if family == "binomial" else self.a_number)()
            options = {"family": family, "link": link}
        scale = settings.get(
            "scale", "pearson" if "pscale" in settings else "deviance" if "dscale" in settings else None
        )
        has_own = family in ("gaussian", "gamma", "negative-binomial")
        if scale is None and "noscale" in settings and (has_own or self.is_gee):
            scale = 1
        if isinstance(scale, int | float):
            if not scale > 0 or family == "negative-binomial" or (has_own and "noscale" not in settings):
                raise self.place.error("A number for the scale is supported with NOSCALE, and not for DIST=NEGBIN.")
            scale = 1 / scale if family == "gamma" else scale**2
        return options | {"offset": settings.get("offset"), "dispersion": scale}

    def fit_and_report(self, response: str) -> None:
        settings = self.settings
        options = self._estimator()
        formula = self.formula(response, [*(term.label for term in self.terms), *filter(None, [self.working])])
        if self.is_gee:
            self._estimating_equations(formula, options)
        else:
            self._likelihood(formula, options | {"information": "expected" if "expected" in settings else None})
        self.covariance_tables()
        self._rows(options["family"])
        for kind in (kind for kind in (1, 3) if f"type{kind}" in settings):
            if kind == 3 and "wald" in settings:
                wald_tests(self)
            elif kind == 3 and self.coding == "ref" and any(term.factors and term.size > 1 for term in self.terms):
                self.describe("Type3", "JointTests", test="score" if self.is_gee else "lr")
            else:
                self.add(f"Type{kind}", self.model.call("anova", type=kind, test="score" if self.is_gee else "lr"))

    def _rows(self, family: object) -> None:
        asked = {"predicted", "residuals", "cl"} if "obstats" in self.settings else set(self.settings)
        statistics = ["predicted"] if asked & {"predicted", "cl"} else []
        statistics += ["lclm", "uclm"] if "cl" in asked else []
        if "residuals" in asked:
            statistics += [
                "raw",
                "pearson",
                *(() if self.is_gee else ("deviance", "stdreschi", "stdresdev", "h", "cookd")),
            ]
        if statistics and family in ("ordinal", "multinomial"):
            raise self.place.error("For a multinomial response, take the predictions from an OUTPUT statement.")
        if statistics:
            self.describe("ObStats", table=TABLE, statistics=statistics, alpha=self.settings.get("alpha"))

    def _likelihood(self, formula: str, options: dict[str, object]) -> None:
        settings = self.settings
        family = options["family"]
        aggregate = self.subpopulations()
        if aggregate is not None and family not in ("binomial", "ordinal"):
            raise settings.places["aggregate"].error("AGGREGATE is supported for binomial and multinomial responses.")
        if aggregate is not None and isinstance(scale := options["dispersion"], str):
            unscaled = self.fit(formula, **options | {"dispersion": None})
            fit = SAS.call("describe", unscaled, "GoodnessOfFit", rows=ROWS, aggregate=aggregate)
            options["dispersion"] = self.assign("scale", fit.dot("table", "loc").item((scale.capitalize(), "ratio")))
        self.assign("m", self.fit(formula, **options))
        self.opening_tables()
        self.describe("ModelFit", "GenmodFit", family=family)
        if aggregate is not None:
            self.describe("GoodnessOfFit", rows=ROWS, aggregate=aggregate)
        self.add(
            "ParameterEstimates", coefficients(self, settings.get("alpha"), "profile" if "lrci" in settings else None)
        )

    def _estimating_equations(self, formula: str, options: dict[str, object]) -> None:
        asked = self.gee_options
        alpha = self.settings.get("alpha")
        if "aggregate" in self.settings or "lrci" in self.settings:
            raise self.place.error("AGGREGATE and LRCI need a likelihood, which REPEATED replaces. Remove them.")
        if options["family"] == "ordinal":
            if self.working or "modelse" in asked:
                raise self.place.error(
                    "As in SAS, a multinomial response takes TYPE=IND. MODELSE is not supported for it."
                )
            options |= {"information": "expected", "dispersion": None}
        else:
            options |= {
                "method": "gee",
                "dispersion": None if isinstance(options["dispersion"], str) else options["dispersion"],
            }
        if "modelse" in asked:
            self.assign("m", self.fit(formula, **options, covariance="model"))
            model_based = self.assign("model_based", coefficients(self, alpha))
        model = self.assign("m", self.fit(formula, **options))
        self.opening_tables()
        if self.working and ("corrw" in asked or asked["type"][0] == "cs"):
            self.add("GEEWCorr", model.call("residual_covariance", correlation=True))
        self.describe("ModelFit", "FitStatistics")
        self.add("GEEEmpPEst", coefficients(self, alpha))
        if "modelse" in asked:
            self.add("GEEModPEst", model_based)
        self.settings.update({name: True for name in ("covb", "corrb") if name in asked})

    declarations: ClassVar[dict[str, Handler]] = {**DECLARATIONS, "repeated": repeated}
    requests: ClassVar[dict[str, Handler]] = {**POST_FIT, "output": generalized_output}
