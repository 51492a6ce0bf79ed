"""PROC MIXED."""

from __future__ import annotations

import re
from typing import Any, ClassVar

from linfit.sas.language.cursor import (
    Cursor,
    Options,
    Reader,
    anything,
    choice,
    equals,
    flag,
    one_of,
    optional,
    probability,
    ss_types,
)
from linfit.sas.language.references import Reference, data_set
from linfit.sas.language.tokens import Token
from linfit.sas.plan import SAS, Name
from linfit.sas.procedures.base import TABLE, Handler, left_out
from linfit.sas.procedures.covariances import Random, WithCovariances
from linfit.sas.procedures.estimates import POST_FIT
from linfit.sas.procedures.modelling import COMMON_OPTIONS, DECLARATIONS, ROWS
from linfit.sas.procedures.scoring import keep_scores

_DDF = {
    "contain con containment": "containment", "betwithin bw": "between-within", "residual res": "residual",
    "satterthwaite satterth sat satt satter": "satterthwaite", "kenwardroger kr kenroger": "kenward-roger",
    "kenwardroger2 kr2 kenroger2": "kenward-roger-2",
}  # fmt: skip
_PREDICTED = {"Pred": "predicted", "StdErrPred": "stdp", "Lower": "lclm", "Upper": "uclm", "Resid": "residual"}
_SCALED = {"StudentResid": "student", "PearsonResid": "pearson"}


@equals
def ddf_method(cursor: Cursor) -> str:
    method: str = one_of(_DDF)(cursor)
    if method == "kenward-roger" and cursor.sees("("):
        inner = cursor.group()
        method = one_of({"firstorder linear": "kenward-roger-linear"})(inner)
        inner.finish()
    return method


class Mixed(WithCovariances):
    name = "MIXED"
    solution_table = "SolutionF"
    header_options: ClassVar[dict[str, Reader]] = {
        **COMMON_OPTIONS,
        **dict.fromkeys(("nobound", "empirical", "covtest"), flag),
        "cl": optional(one_of({"satterthwaite": True})),
        **dict.fromkeys(("noclprint", "noinfo", "noitprint", "info", "ord", "update"), anything),
        **dict.fromkeys(("asycov", "asycorr", "ic", "ratio"), flag),
        **dict.fromkeys(("itdetails", "lognote", "noprofile"), left_out),
        **dict.fromkeys(("maxiter", "maxfunc", "convh", "convg", "convf", "absolute", "ridge"), left_out),
        "method": choice({"reml": "reml", "ml": "ml", "type1": 1, "type2": 2, "type3": 3}),
        "alpha": probability,
    }
    model_options: ClassVar[dict[str, Reader]] = {
        **dict.fromkeys(("noint", "solution s", "e1", "e2", "e3 e"), flag),
        **dict.fromkeys(("vciry", "influence"), left_out),
        **dict.fromkeys(("covb", "corrb", "chisq", "residual residuals"), flag),
        **dict.fromkeys(("alpha", "alphap"), probability),
        "cl": anything,
        "ddfm": ddf_method,
        "htype": ss_types,
        "outp outpred": data_set,
        "outpm outpredm": data_set,
    }

    @property
    def alpha(self) -> None:
        """ALPHA= of the PROC statement is for the covariance parameters alone."""

    def random(self, cursor: Cursor) -> None:
        self.add_random(self.random_effects_of(cursor), self.read_options(cursor, self.random_readers()))

    def repeated(self, cursor: Cursor) -> None:
        effects = self.variables.class_effects(cursor) if cursor.peek().kind == "name" else []
        readers = self.covariance_readers() | {"r": anything, "rcorr": anything, "local": flag}
        self.add_residual(effects, self.read_options(cursor, readers | dict.fromkeys(("ri", "rc", "rci"), left_out)))

    def mixed_formula(self, response: str) -> str:
        parts = [term.label for term in self.terms] + [term.text for term in self.random_terms]
        return self.formula(response, [*parts, *filter(None, [self.residual])])

    def long_form(self, table: Token, target: Reference) -> str | None:
        """Programs that compare structures merge the fit statistics by Descr, or rename their Value."""
        is_used = re.search(r"(?i)\bdescr\b", table.source) or re.search(r"(?i)\bvalue\b", target.text)
        if self.name != "MIXED" or table.word != "fitstatistics" or not is_used:
            return None
        return "ml" if self.options.get("method") == "ml" else "reml"

    def has_variances(self) -> bool:
        return True

    def estimator(self) -> dict[str, Any]:
        return {
            "method": self.options.get("method", "reml"),
            "ddf": self.settings.get("ddfm"),
            "bounded": False if "nobound" in self.options else None,
            "covariance": "empirical" if "empirical" in self.options else None,
            **self.covariance_options,
        }

    def fit_and_report(self, response: str) -> None:
        if isinstance(self.options.get("method"), int):
            model = self._moments(self.mixed_formula(response), self.options["method"])
        else:
            model = self.assign("m", self.fit(self.mixed_formula(response), **self.estimator()))
            self.opening_tables()
            if self.has_variances():
                self._covariance_parameters(model)
        self._matrices()
        self._marginal_matrices()
        criteria = SAS.call("describe", model, "FitStatistics", subject=self._subject_for_bic())
        self.add("FitStatistics", criteria)
        if "ic" in self.options:
            self.describe("InfoCrit", fit=criteria)
        if {"solution", "cl", "alpha"} & set(self.settings):
            self.add(self.solution_table, model.call("coefficients", alpha=self.settings.get("alpha")))
        self.covariance_tables()
        for term in self._distinct("solution", "cl", "alpha"):
            self.add("SolutionR", model.call("random_effects", term.label, alpha=term.options.get("alpha")))
        for kind in (kind for kind in (1, 2, 3) if f"e{kind}" in self.settings):
            self.add("Coef", model.call("estimable_functions", type=kind))
        for kind in sorted({*self.settings.get("htype", [3]), *(k for k in (1, 2, 3) if f"e{k}" in self.settings)}):
            tests = model.call("anova", type=kind)
            self.add(
                f"Tests{kind}", SAS.call("describe", model, "ChiSq", tests=tests) if "chisq" in self.settings else tests
            )
        for option in (option for option in ("outp", "outpm") if option in self.settings):
            random = None if option == "outp" else False
            columns = _PREDICTED | (_SCALED if "residual" in self.settings and option == "outp" else {})
            scored = SAS.call("score", model, TABLE, columns, random=random, alpha=self.settings.get("alphap"))
            keep_scores(self, self.settings[option], scored, list(columns))

    def _subject_for_bic(self) -> list[str] | None:
        """BIC counts the subjects that all RANDOM statements share, where those are not the first term's cells."""
        subjects = [set(term.subject.factors if term.subject else ()) for term in self.random_terms]
        shared = set.intersection(*subjects) if subjects else set()
        return sorted(shared) if shared and shared != set(self.random_terms[0].group.factors) else None

    def _distinct(self, *asked: str) -> list[Random]:
        """One term for each grouping whose RANDOM statement has one of these options."""
        return list({t.group.key: t for t in self.random_terms if set(asked) & set(t.options)}.values())

    def _matrices(self) -> None:
        for table, correlation in (("R", None), ("RCorr", True)):
            if table.lower() in (self.residual_options or ()):
                group = "all" if "group" in (self.residual_options or ()) else None
                self.add(table, self.model.call("residual_covariance", group=group, correlation=correlation))
        for table, correlation in (("G", None), ("GCorr", True)):
            for term in self._distinct(table.lower()):
                group = "all" if "group" in term.options else None
                self.add(table, self.model.call("random_covariance", term.label, group=group, correlation=correlation))

    def _marginal_matrices(self) -> None:
        """The blocks of V are the subjects that all RANDOM and REPEATED statements share."""
        subjects = [term.subject for term in self.random_terms]
        subjects += [own for own in [(self.residual_options or Options()).get("subject")] if own]
        shared = sorted(set.intersection(*(set(own.factors if own else ()) for own in subjects))) if subjects else []
        for table, correlation in (("V", None), ("VCorr", True)):
            for number in dict.fromkeys(at for term in self.random_terms for at in term.options.get(table.lower(), ())):
                self.describe(table, "V", subject=shared or None, number=int(number), correlation=correlation)

    def _covariance_parameters(self, model: Name) -> None:
        alpha, test = self.options.get("alpha"), self.options.get("covtest")
        parameters = model.call("covariance_parameters", alpha=alpha, test=test)
        if "ratio" in self.options:
            parameters = SAS.call("describe", model, "Ratio", parameters=parameters)
        self.add("CovParms", parameters)
        for table, correlation in (("AsyCov", None), ("AsyCorr", True)):
            if table.lower() in self.options:
                self.add(table, SAS.call("describe", model, "AsyCov", correlation=correlation))

    def _moments(self, formula: str, kind: int) -> Name:
        """The variances come from the mean squares, and the fixed effects from generalized least squares at them."""
        if self.residual_options is not None or self.covariance_options or "empirical" in self.options:
            raise self.place.error(f"As in SAS, METHOD=TYPE{kind} takes variance components alone. For this use REML.")
        moments = self.assign("moments", self.fit(formula, method="ems", type=kind))
        model = self.assign(
            "m", SAS.call("at_moments", moments, ROWS, ddf=self.settings.get("ddfm"), **self.fit_options)
        )
        self.opening_tables()
        self.add(f"Type{kind}", moments.call("anova", type=kind))
        self.add("ExpectedMeanSquares", moments.call("ems", type=kind))
        self._covariance_parameters(moments)
        return model

    declarations: ClassVar[dict[str, Handler]] = {
        **{keyword: handler for keyword, handler in DECLARATIONS.items() if keyword != "freq"},
        "random": random,
        "repeated": repeated,
        "parms": WithCovariances.parms,
    }
    requests = POST_FIT
