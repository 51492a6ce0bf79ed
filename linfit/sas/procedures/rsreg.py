"""PROC RSREG."""

from __future__ import annotations

from typing import ClassVar

from linfit.sas.language.cursor import Cursor, Reader, equals, flag, number_list
from linfit.sas.language.effects import Effect
from linfit.sas.procedures.base import Handler, left_out
from linfit.sas.procedures.modelling import Modelling
from linfit.sas.runtime.surfaces import products

_ASKED = ("lackfit", "nocode", "noanova noaov", "nooptimal noopt")
_MOST_FACTORS = 30


class Rsreg(Modelling):
    name = "RSREG"
    several_responses = least_squares = True
    header_options: ClassVar[dict[str, Reader]] = {"noprint": flag, "plots plot": left_out}

    def model_statement(self, cursor: Cursor) -> None:
        if self.responses:
            raise self.place.error("A step has one MODEL statement. Give each its own step.")
        self.model_place = self.place
        self.read_responses(cursor)
        cursor.expect("=")
        names = self.variables.many(cursor)
        readers = dict.fromkeys((*_ASKED, "noprint"), flag) | {"covar": equals(Cursor.count)}
        self.settings = self.read_options(cursor, readers)
        self.covariates = names[: self.settings.get("covar", 0)]
        self.factors = names[len(self.covariates) :]
        if not 0 < len(self.factors) <= _MOST_FACTORS:
            raise self.place.error(f"PROC RSREG takes from 1 to {_MOST_FACTORS} factors after the covariates.")
        self.numbers += names
        self.preparation["complete"] = self.responses
        self.terms = [Effect(tuple(self.factors[at] for at in term)) for term in products(len(self.factors))]
        self.terms += [Effect((name,)) for name in self.covariates]
        self.ridges: list[tuple[str, list[float]]] = []

    def ridge(self, cursor: Cursor) -> None:
        options = self.read_words(cursor, {"min minimum": flag, "max maximum": flag, "radius": equals(number_list)})
        radii = options.get("radius", [at / 10 for at in range(11)])
        if not self.responses or min(radii) < 0:
            raise self.place.error("RIDGE needs a MODEL statement, and radii that are not negative.")
        self.ridges += [(goal, radii) for goal in [own for own in ("min", "max") if own in options] or ["min", "max"]]

    def fit_and_report(self, response: str) -> None:
        model = self.assign(self.model.name, self.fit(self.formula(response)))
        self.hidden = "noprint" in self.settings
        self.describe("FitStatistics")
        self.tabulate(
            model,
            "RSREG",
            factors=self.factors,
            covariates=self.covariates or None,
            asked=[name for name in self.settings if name not in ("covar", "noprint")] or None,
            ridges=self.ridges or None,
        )

    declarations: ClassVar[dict[str, Handler]] = {"model": model_statement, "weight": Modelling.weight, "ridge": ridge}
