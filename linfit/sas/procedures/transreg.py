"""PROC TRANSREG, for its Box-Cox analysis alone."""

from __future__ import annotations

from typing import ClassVar

from linfit.sas.language.cursor import (
    Cursor,
    Options,
    Reader,
    anything,
    equals,
    flag,
    number,
    number_list,
    one_of,
    probability,
)
from linfit.sas.procedures.base import Handler, left_out
from linfit.sas.procedures.modelling import Modelling


class Transreg(Modelling):
    name = "TRANSREG"
    header_options: ClassVar[dict[str, Reader]] = {
        "plots plot": left_out,
        "details detail": anything,
        "pboxcoxtable pbo": flag,
    }

    def model_statement(self, cursor: Cursor) -> None:
        if self.responses:
            raise self.place.error("A step has one MODEL statement. Give each its own step.")
        self.model_place = self.place
        one_of({"boxcox box": None})(cursor)
        inner = cursor.group()
        self.responses = [self.number(inner)]
        readers = {
            "lambda lam": equals(number_list),
            "alpha": probability,
            "parameter par": number,
            "convenient con": flag,
        }
        self.grid: Options = self.read_options(inner, readers)
        cursor.expect("=")
        while cursor.peek().kind == "name":
            is_class = one_of({"identity ide": False, "class cla": True})(cursor)
            inner = cursor.group()
            for token in (token for token in inner.tokens if is_class and token.kind == "name"):
                self.add_class(self.variables.spell(token), {})
            self.terms += self.variables.effects(inner)
            inner.finish()
        self.numbers += [name for term in self.terms for name in term.covariates]
        self.settings = self.read_options(cursor, {"pboxcoxtable pbo": flag})

    def fit_and_report(self, response: str) -> None:
        shift = self.grid.get("parameter")
        formula = self.formula(f"I({response} + {shift})" if shift else response)
        self.assign("m", self.fit(formula))
        self.opening_tables()
        self.describe("BoxCox", powers=self.grid.get("lambda"), alpha=self.grid.get("alpha"))

    declarations: ClassVar[dict[str, Handler]] = {"model": model_statement}
