"""PROC MIXED."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

from linfit._base.errors import warn
from linfit.design.times import LAGGED
from linfit.formula.syntax import quoted
from linfit.sas.catalog import Block, Catalog
from linfit.sas.language.cursor import (
    Cursor,
    Options,
    Reader,
    anything,
    choice,
    equals,
    flag,
    member,
    not_supported,
    one_of,
    probability,
    ss_types,
)
from linfit.sas.language.effects import Effect, as_linfit_orders
from linfit.sas.plan import SAS
from linfit.sas.procedures.base import TABLE, Handler, left_out
from linfit.sas.procedures.estimates import POST_FIT
from linfit.sas.procedures.modelling import COMMON_OPTIONS, DECLARATIONS, Modelling
from linfit.sas.procedures.scoring import keep_scores
from linfit.sas.runtime.rows import ROW, VISIT

_DDF = {
    "contain con containment": "containment", "betwithin bw": "between-within", "residual res": "residual",
    "satterthwaite satterth sat satt": "satterthwaite", "kenwardroger kr kenroger": "kenward-roger",
}  # fmt: skip
_STRUCTURES = {
    "vc": "vc", "simple": "vc", "sim": "vc", "un": "us", "un(1)": "diag", "cs": "cs", "csh": "csh", "ar(1)": "ar1",
    "arh(1)": "ar1h", "toep": "toep", "toeph": "toeph", "ante(1)": "adh", "sp(exp)": "sp_exp",
}  # fmt: skip
_RANDOM_STRUCTURES = ("vc", "un")
_PREDICTED = {"Pred": "predicted", "StdErrPred": "stdp", "Lower": "lclm", "Upper": "uclm", "Resid": "residual"}


@equals
def ddf_method(cursor: Cursor) -> str:
    method = one_of(_DDF)(cursor)
    if method == "kenward-roger" and cursor.sees("("):
        inner = cursor.group()
        method = one_of({"firstorder linear": "kenward-roger-linear"})(inner)
        inner.finish()
    return method


@dataclass(frozen=True)
class _Random:
    """Coefficients for each cell of `group`, which are correlated if there are several."""

    group: Effect
    slopes: tuple[Effect, ...]
    subject: Effect | None
    options: Options

    @property
    def text(self) -> str:
        slopes = [slope.label for slope in self.slopes if slope.size]
        return f"({' + '.join(['1' if Effect() in self.slopes else '0', *slopes])} | {self.group.label})"


class Mixed(Modelling):
    name = "MIXED"
    solution_table = "SolutionF"
    header_options: ClassVar[dict[str, Reader]] = {
        **COMMON_OPTIONS,
        **dict.fromkeys(("nobound", "empirical", "covtest", "cl"), flag),
        **dict.fromkeys(("noclprint", "noinfo", "noitprint", "info", "ord", "update"), anything),
        **dict.fromkeys(("asycov", "asycorr", "ic", "itdetails", "ratio", "lognote", "noprofile"), left_out),
        **dict.fromkeys(("maxiter", "maxfunc", "convh", "convg", "convf", "absolute"), left_out),
        "method": choice({"reml": "reml", "ml": "ml", "type1": 1, "type2": 2, "type3": 3}),
        "alpha": probability,
    }
    model_options: ClassVar[dict[str, Reader]] = {
        **dict.fromkeys(("noint", "solution s", "e1", "e2", "e3"), flag),
        **dict.fromkeys(("chisq", "covb", "corrb", "e", "residual residuals", "vciry", "influence"), left_out),
        **dict.fromkeys(("alpha", "alphap"), probability),
        "cl": anything,
        "ddfm": ddf_method,
        "htype": ss_types,
        "outp outpred": member,
        "outpm outpredm": member,
    }

    def __init__(self, block: Block, catalog: Catalog) -> None:
        super().__init__(block, catalog)
        self.random_terms: list[_Random] = []
        # Each time that an effect is written: its name in `estimate`, and whether it has a subject.
        self.random_effects: dict[object, list[tuple[str, bool]]] = {}
        self.residual, self.residual_options, self.residual_place = "", Options(), self.place

    @property
    def alpha(self) -> None:
        """ALPHA= of the PROC statement is for the covariance parameters alone."""

    def _grouping(self, cursor: Cursor) -> Effect:
        """SUBJECT= and GROUP= may name variables that are not in CLASS."""
        cursor.expect("=")
        first = cursor.peek()
        effect = self.variables.effect(cursor, intercept=True)
        for name in dict.fromkeys(effect.covariates):
            if name in self.numbers:
                raise cursor.since(first).error(f"{name} is a number in the model. Use a copy of it here, in CLASS.")
            self.add_class(name, {})
            self.preparation["runs"].append(name)
        return Effect((), tuple(dict.fromkeys(effect.covariates)) + effect.crossed, effect.nest)

    def _structure(self, cursor: Cursor, offered: Iterable[str] = tuple(_STRUCTURES)) -> tuple[str, list[str]]:
        """The structure's name in a formula, and its coordinates."""
        cursor.expect("=")
        first = cursor.take()
        name = first.word + (f"({''.join(token.word for token in cursor.group().tokens)})" if cursor.sees("(") else "")
        if name not in _STRUCTURES:
            raise not_supported(replace(cursor.since(first), value=name), "This covariance structure", offered)
        if name != "sp(exp)":
            return _STRUCTURES[name], []
        inner = cursor.group()
        coordinates = list(map(self.as_number, inner.names()))
        inner.finish()
        return "sp_exp", coordinates

    def covariance_readers(self) -> dict[str, Reader]:
        return {"subject sub subj": self._grouping, "group grp": self._grouping, "type": self._structure}

    def random_readers(self) -> dict[str, Reader]:
        shown = dict.fromkeys(("solution s", "g", "gcorr"), flag) | dict.fromkeys(("v", "vcorr", "gc", "gi"), left_out)
        structure = partial(self._structure, offered=_RANDOM_STRUCTURES)
        return self.covariance_readers() | shown | {"type": structure, "cl": anything, "alpha": probability}

    def random(self, cursor: Cursor) -> None:
        effects = self.variables.effects(cursor, intercept=True)
        self.numbers += [name for effect in effects for name in effect.covariates]
        self.add_random(effects, self.read_options(cursor, self.random_readers()))

    def add_random(self, effects: list[Effect], options: Options) -> None:
        structure = options.get("type", ("vc", []))[0]
        subject = options.get("subject")
        if "group" in options:
            raise not_supported(options.places["group"], "GROUP= for random effects", ())
        if structure not in ("vc", "us") and not (structure == "diag" and not any(e.factors for e in effects)):
            raise not_supported(options.places["type"], "For random effects, this structure", _RANDOM_STRUCTURES)
        outer = subject or Effect()
        if structure == "us":
            if not outer.factors or (effects[1:] and any(effect.factors for effect in effects)):
                raise self.place.error(
                    "TYPE=UN needs SUBJECT=, and either an intercept and covariates or one class effect."
                )
            blocks = [(outer, tuple(effects), effects)] if effects else []
        else:
            blocks = [(_within(effect, outer), (Effect(effect.covariates),), [effect]) for effect in effects]
        if not blocks or not all(group.factors for group, _, _ in blocks):
            raise self.place.error("Each random effect needs a class variable, or SUBJECT=.")
        for group, slopes, written in blocks:
            earlier = [*self.terms, *(e for term in self.random_terms for e in (term.group, *term.slopes))]
            group = as_linfit_orders([*earlier, group])[-1]
            self.random_terms.append(_Random(group, slopes, subject, options))
            for effect in written:
                label = replace(group, covariates=effect.covariates).label
                self.random_effects.setdefault(effect.key, []).append((label, bool(subject)))

    def repeated(self, cursor: Cursor) -> None:
        effect = self.variables.class_effect(cursor) if cursor.peek().kind == "name" else None
        self.add_residual(
            effect, self.read_options(cursor, self.covariance_readers() | {"r": anything, "rcorr": anything})
        )

    def add_residual(self, effect: Effect | None, options: Options) -> None:
        if self.residual_place != self.block.header.whole:
            raise self.place.error("A model has one residual covariance. Remove one of the statements.")
        self.residual_options, self.residual_place = options, self.place
        (structure, coordinates) = options.get("type", ("vc", []))
        subject = options.get("subject")
        group: Effect = options.get("group", Effect())
        if structure != "vc" and subject is None:
            raise self.place.error("Without SUBJECT= each row is its own subject, and TYPE= has nothing to relate.")
        if structure == "diag" and not self.random_terms and self.settings.get("ddfm") in (None, "between-within"):
            raise options.places["type"].error("UN(1) is not supported with between-within df. Give another DDFM=.")
        if structure == "vc":
            if subject is None and not group.size:
                return
            # A variance for each group; without groups one for all, so that the subjects still decide the df.
            structure = "diag"
            effect = group
            group = Effect()
        unit = subject.label if subject and subject.size else ROW if structure == "diag" else ""
        if not unit:
            raise options.places["subject"].error("One subject for all rows is not supported. Name a class variable.")
        times = ", ".join(map(quoted, coordinates)) or self._visits(structure, effect, subject, group, unit == ROW)
        self.residual = f"{structure}({times} | {f'{group.label} / ' * bool(group.size)}{unit})"

    def _visits(self, structure: str, effect: Effect | None, subject: Effect | None, group: Effect, rows: bool) -> str:
        if effect is None:
            self.preparation["visits_within"] = [*group.factors, *(subject.factors if subject else ())]
            return VISIT
        # A reference level orders the coefficients, never time.
        moved = structure in LAGGED and any(name in self.preparation["ref"] for name in effect.factors)
        if moved:
            warn(
                f"Line {self.place.line}: time runs in the order that {effect.label} has without REF=. SAS may count "
                "lags with the reference level last, and then gives other numbers."
            )
        if len(effect.factors) == 1 and not moved and not rows:
            return effect.label
        self.preparation["visits"] = list(effect.factors)
        return VISIT

    def mixed_formula(self, response: str) -> str:
        parts = [term.label for term in self.terms] + [term.text for term in self.random_terms]
        return self.formula(response, [*parts, *filter(None, [self.residual])])

    def estimator(self) -> dict[str, Any]:
        return {
            "method": self.options.get("method", "reml"),
            "ddf": self.settings.get("ddfm"),
            "bounded": False if "nobound" in self.options else None,
            "covariance": "empirical" if "empirical" in self.options else None,
        }

    def fit_and_report(self, response: str) -> None:
        if isinstance(self.options.get("method"), int):
            self._moments(response, self.options["method"])
            return
        model = self.assign("m", self.fit(self.mixed_formula(response), **self.estimator()))
        self.opening_tables()
        self._matrices()
        self._covariance_parameters()
        self.describe("FitStatistics", subject=self._subject_for_bic())
        if {"solution", "cl", "alpha"} & set(self.settings):
            self.add(self.solution_table, model.call("coefficients", alpha=self.settings.get("alpha")))
        for term in self._distinct("solution", "cl", "alpha"):
            self.add("SolutionR", model.call("random_effects", term.group.label, alpha=term.options.get("alpha")))
        for kind in (kind for kind in (1, 2, 3) if f"e{kind}" in self.settings):
            self.add("Coef", model.call("estimable_functions", type=kind))
        for kind in sorted({*self.settings.get("htype", [3]), *(k for k in (1, 2, 3) if f"e{k}" in self.settings)}):
            self.add(f"Tests{kind}", model.call("anova", type=kind))
        for option in (option for option in ("outp", "outpm") if option in self.settings):
            random = None if option == "outp" else False
            scored = SAS.call("score", model, TABLE, _PREDICTED, random=random, alpha=self.settings.get("alphap"))
            keep_scores(self, self.settings[option].value, scored, self.variables.columns, list(_PREDICTED))

    def _subject_for_bic(self) -> list[str] | None:
        """BIC counts the subjects that all RANDOM statements share, where those are not the first term's cells."""
        subjects = [set(term.subject.factors if term.subject else ()) for term in self.random_terms]
        shared = set.intersection(*subjects) if subjects else set()
        return sorted(shared) if shared and shared != set(self.random_terms[0].group.factors) else None

    def _distinct(self, *asked: str) -> list[_Random]:
        """One term for each grouping whose RANDOM statement has one of these options."""
        return list({t.group.key: t for t in self.random_terms if set(asked) & set(t.options)}.values())

    def _matrices(self) -> None:
        for table, correlation in (("R", None), ("RCorr", True)):
            if table.lower() in self.residual_options:
                self.describe(table, "R", correlation=correlation)
        for table, correlation in (("G", None), ("GCorr", True)):
            for term in self._distinct(table.lower()):
                self.add(table, self.model.call("random_covariance", term.group.label, correlation=correlation))

    def _covariance_parameters(self) -> None:
        if "covtest" in self.options:
            self.describe("CovParms", alpha=self.options.get("alpha"))
        else:
            self.add("CovParms", self.model.call("covariance_parameters", alpha=self.options.get("alpha")))

    def _moments(self, response: str, kind: int) -> None:
        """SAS goes on to test the fixed effects by GLS at the moment estimates, which linfit does not."""
        places = [s.whole for s in self.block.statements if s.keyword in (*self.requests, "repeated")]
        places += [place for name, place in self.settings.places.items() if name not in ("noint", "ddfm")]
        places += [place for term in self.random_terms for place in term.options.places.values()]
        places += [self.options.places[name] for name in ("empirical",) if name in self.options]
        if places:
            raise places[0].error(f"METHOD=TYPE{kind} gives the ANOVA table and CovParms only. For this use REML.")
        model = self.assign("m", self.fit(self.mixed_formula(response), method="ems", type=kind))
        self.opening_tables()
        self.add(f"Type{kind}", model.call("anova", type=kind))
        self.add("ExpectedMeanSquares", model.call("ems", type=kind))
        self._covariance_parameters()
        self.notes.append(f"Line {self.place.line}: with METHOD=TYPE{kind}, Tests3 and FitStatistics are left out.")

    declarations: ClassVar[dict[str, Handler]] = {
        **{keyword: handler for keyword, handler in DECLARATIONS.items() if keyword != "freq"},
        "random": random,
        "repeated": repeated,
    }
    requests = POST_FIT


def _within(effect: Effect, subject: Effect) -> Effect:
    """The cells of an effect within each subject, the subject's factors running slowest."""
    if not subject.factors:
        return Effect((), effect.crossed, effect.nest)
    own = tuple(name for name in effect.factors if name not in subject.factors)
    return Effect((), subject.crossed + own, subject.nest)
