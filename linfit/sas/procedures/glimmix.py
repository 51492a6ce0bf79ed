"""PROC GLIMMIX, by Laplace's method or quadrature; for a normal response it is PROC MIXED."""

from __future__ import annotations

from typing import Any, ClassVar

from linfit.sas.language.cursor import (
    Cursor,
    Reader,
    anything,
    choice,
    equals,
    flag,
    one_of,
    probability,
    read_options,
    ss_types,
)
from linfit.sas.language.effects import Effect
from linfit.sas.language.records import column_count
from linfit.sas.procedures.base import Handler, left_out
from linfit.sas.procedures.generalized import Binary, link_function
from linfit.sas.procedures.mixed import Mixed, ddf_method
from linfit.sas.procedures.modelling import COMMON_OPTIONS, DECLARATIONS

_QUADRATURE_POINTS = 25


@equals
def _glimmix_method(cursor: Cursor) -> str | int:
    """REML or ML for a linear model, or the number of quadrature points; 0 if SAS would choose it."""
    method = one_of({"rspl": "reml", "mspl": "ml", "laplace": 1, "quad": 0})(cursor)
    if method == 0 and cursor.sees("("):
        return read_options(cursor.group(), {"qpoints": equals(column_count)}).get("qpoints", 0)
    return method


class Glimmix(Mixed, Binary):
    name = "GLIMMIX"
    solution_table = "ParameterEstimates"
    header_options: ClassVar[dict[str, Reader]] = {
        **COMMON_OPTIONS,
        **dict.fromkeys(("noclprint", "noitprint"), anything),
        **dict.fromkeys(("asycov", "asycorr", "itdetails", "gradient"), left_out),
        "nobound": flag,
        "method": _glimmix_method,
    }
    model_options: ClassVar[dict[str, Reader]] = {
        **dict.fromkeys(("noint", "solution s", "e1", "e2", "e3", "oddsratio or"), flag),
        **dict.fromkeys(("chisq", "covb", "corrb"), left_out),
        "dist d distribution error": choice(
            {
                "normal n gaussian g": "gaussian",
                "binary": "binary",
                "binomial bin b": "binomial",
                "poisson poi p": "poisson",
            }
        ),
        "link": link_function,
        "ddfm": ddf_method,
        "htype": ss_types,
        "alpha": probability,
        "cl": anything,
    }

    def random(self, cursor: Cursor) -> None:
        marked = cursor.accept("_residual_", "_resid_")
        effects = [] if marked else self.variables.effects(cursor, intercept=True)
        self.numbers += [name for effect in effects for name in effect.covariates]
        readers = self.random_readers() | {"residual rside": flag}
        if marked or any(token.word in ("residual", "rside") for token in cursor.tokens):
            readers |= self.covariance_readers()
        options = self.read_options(cursor, readers)
        if not marked and "residual" not in options:
            self.add_random(effects, options)
        elif effects[1:] or any(effect.covariates for effect in effects) or {"g", "gcorr", "solution"} & set(options):
            raise self.place.error(
                "A residual covariance takes one class effect or _RESIDUAL_, and has no G or SOLUTION."
            )
        else:
            self.add_residual(effects[0] if effects and effects != [Effect()] else None, options)

    def analyse(self) -> None:
        if self.responses:
            self.place = self.model_place
            self._choose_estimator()
        super().analyse()

    def _choose_estimator(self) -> None:
        settings = self.settings
        method = self.options.pop("method", "reml")
        binary = self.response_options is not None or self.responses[0] in self.variables.classes
        family = settings.get(
            "dist", "binomial" if "trials" in self.fit_options else "binary" if binary else "gaussian"
        )
        (self.two_levels if family == "binary" or (binary and family == "binomial") else self.a_number)()
        self.chosen: dict[str, Any] = {}
        if family == "gaussian":
            if settings.get("link", "identity") != "identity" or "offset" in settings or "trials" in self.fit_options:
                raise self.place.error("A normal response is supported with the identity link and without OFFSET=.")
            if not isinstance(method, str):
                raise self.block.header.whole.error("A normal response is supported with METHOD=RSPL or MSPL.")
            self.options["method"] = method
            return
        if not self.random_terms or self.residual_place != self.block.header.whole or "nobound" in self.options:
            raise self.place.error(
                "This distribution is supported with random effects, without a residual covariance or NOBOUND. "
                "For fixed effects alone use PROC GENMOD."
            )
        if isinstance(method, str):
            raise self.block.header.whole.error(
                "Pseudo-likelihood, GLIMMIX's default, is not implemented. METHOD=LAPLACE and METHOD=QUAD are, and "
                "give other numbers."
            )
        if not method:
            self.notes.append(f"METHOD=QUAD uses {_QUADRATURE_POINTS} points; SAS chooses fewer. QPOINTS= sets them.")
        self.chosen = {
            "family": "binomial" if family == "binary" else family,
            "link": settings.get("link"),
            "offset": settings.get("offset"),
            "quadrature": method or _QUADRATURE_POINTS,
            "ddf": settings.get("ddfm"),
        }

    def estimator(self) -> dict[str, Any]:
        return self.chosen or super().estimator()

    def fit_and_report(self, response: str) -> None:
        super().fit_and_report(response)
        if "oddsratio" in self.settings:
            if self.chosen.get("family") != "binomial" or self.settings.get("link", "logit") != "logit":
                raise self.settings.places["oddsratio"].error("Odds ratios need the logit link. Remove this option.")
            self.describe("OddsRatios", alpha=self.settings.get("alpha"))

    declarations: ClassVar[dict[str, Handler]] = {**DECLARATIONS, "random": random}
