"""PROC GLIMMIX. For a normal response with the identity link it is PROC MIXED."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any, ClassVar

from linfit.sas.language.cursor import (
    Cursor,
    Reader,
    anything,
    choice,
    equals,
    flag,
    one_of,
    optional,
    probability,
    read_options,
    ss_types,
)
from linfit.sas.language.effects import Effect
from linfit.sas.language.references import Reference, data_set
from linfit.sas.language.tokens import Statement, Token, written
from linfit.sas.plan import OUTPUT, SAS, Expression, Step
from linfit.sas.procedures.base import TABLE, Handler, left_out
from linfit.sas.procedures.covariances import Type, WithCovariances
from linfit.sas.procedures.estimates import POST_FIT
from linfit.sas.procedures.mixed import Mixed, ddf_method
from linfit.sas.procedures.modelling import COMMON_OPTIONS, DECLARATIONS
from linfit.sas.procedures.responses import Leveled, link_function
from linfit.sas.procedures.scoring import keep_scores

_QUADRATURE_POINTS = 25
_PROGRAMMED = "_glimmix_"
_FAMILIES = {
    "normal n gaussian g": "gaussian", "lognormal logn": "lognormal", "binary": "binary", "binomial bin b": "binomial",
    "poisson pois poi p": "poisson", "negbinomial negbin nb": "negative-binomial", "gamma gam": "gamma", "beta": "beta",
    "multinomial multi mult": "multinomial",
}  # fmt: skip
# By SAS's keyword: the statistic of `score`, and the stem of its default name.
_OUTPUT = {
    "predicted pred p": ("predicted", "Pred"), "stderr": ("stdp", "StdErr"), "lcl": ("lclm", "LCL"),
    "ucl": ("uclm", "UCL"), "residual resid r": ("residual", "Resid"), "pearson": ("pearson", "Pearson"),
    "student": ("student", "Student"),
}  # fmt: skip


@equals
def _method(cursor: Cursor) -> str | int:
    """A pseudo-likelihood, or the number of quadrature points; 0 if SAS would choose it."""
    names = {name: name for name in ("rspl", "mspl", "rmpl", "mmpl")}
    method: str | int = one_of({**names, "laplace": 1, "quad": 0})(cursor)
    if method == 0 and cursor.sees("("):
        method = read_options(cursor.group(), {"qpoints": equals(Cursor.count)}).get("qpoints", 0)
    return method


def _ddf_method(cursor: Cursor) -> str:
    if cursor.peek(1).word == "none":
        return str(choice({"none": "infinite"})(cursor))
    return str(ddf_method(cursor))


def _is_programming(statement: Statement) -> bool:
    return statement.keyword in ("if", "else", "do", "end") or Cursor.after_keyword(statement).sees("=")


class Glimmix(Mixed, Leveled):
    name = "GLIMMIX"
    solution_table = "ParameterEstimates"
    header_options: ClassVar[dict[str, Reader]] = {
        **COMMON_OPTIONS,
        **dict.fromkeys(("noclprint", "noitprint"), anything),
        **dict.fromkeys(("itdetails", "gradient", "hessian", "ic", "noprofile"), left_out),
        **dict.fromkeys(("maxopt maxlmmupdate", "pconv", "abspconv", "initglm", "inititer", "noinitglm"), left_out),
        **dict.fromkeys(("nobound", "asycov", "asycorr"), flag),
        "oddsratio or": flag,
        "method": _method,
        "empirical": optional(one_of({"classical": "empirical", "mbn": "mbn"}), "empirical"),
    }
    model_options: ClassVar[dict[str, Reader]] = {
        **dict.fromkeys(("noint", "solution s", "e1", "e2", "e3 e", "oddsratio or", "covb", "corrb"), flag),
        "chisq": flag,
        "dist d distribution error": choice(_FAMILIES),
        "link": link_function,
        "ddfm": _ddf_method,
        "htype": ss_types,
        "alpha": probability,
        "cl": anything,
    }
    drawings = ("nloptions", "effectplot")
    has_scale = False  # RANDOM _RESIDUAL_ with no structure

    def open(self) -> None:
        """Programming statements that only make variables are a DATA step before the fit."""
        code = [own for own in self.block.statements if _is_programming(own)]
        if not code:
            super().open()
            return
        for token in (token for own in code for token in own.tokens):
            if token.kind == "name" and (token.word.startswith("_") or re.fullmatch(r"(lag|dif)\d*", token.word)):
                raise token.error("This is not supported in a programming statement. Use DIST= and LINK=.")
        catalog = self.catalog
        given = self.options.get("data")
        catalog.columns(given, self.place)
        source = f"{catalog.name_of(given) or ''}{f'({given.text})' if given and given.text else ''}"
        text = " ".join(f"{written(own.tokens)};" for own in code)
        catalog.add([Step(code[0].whole, OUTPUT.call("data_step", f"data {_PROGRAMMED}; set {source}; {text}"))])
        latest = catalog.latest or catalog.name_of(given)
        self.options["data"] = Reference(self.place.named(catalog.make(_PROGRAMMED)))
        catalog.latest = latest
        self.block = replace(self.block, statements=[own for own in self.block.statements if own not in code], runs=[])
        super().open()

    def random(self, cursor: Cursor) -> None:
        marked = cursor.accept("_residual_", "_resid_")
        effects = [] if marked else self.random_effects_of(cursor)
        options = self.read_options(cursor, self.random_readers() | {"residual rside": flag})
        if not marked and "residual" not in options:
            self.add_random(effects, options)
        elif (
            effects[1:] or any(own.covariates for own in effects) or {"g", "gcorr", "solution", "ldata"} & set(options)
        ):
            raise self.place.error(
                "A residual covariance takes one class effect or _RESIDUAL_, and has no G or SOLUTION."
            )
        else:
            self.add_residual([effect for effect in effects if effect != Effect()], options)
            self.has_scale = options.get("type", Type()) == Type() and not self.residual

    def analyse(self) -> None:
        if self.responses:
            self.place = self.model_place
            self.chosen = self._distribution()
            self.chosen |= self._method()
        super().analyse()

    def _distribution(self) -> dict[str, Any]:
        settings = self.settings
        link = self.settings.get("link")
        has_levels = self.response_options is not None or self.responses[0] in self.variables.classes
        is_multinomial = link == "glogit" or (link or "").startswith("cumulative ")
        default = "multinomial" if is_multinomial else "binomial" if "trials" in self.fit_options else None
        self.family = family = settings.get("dist", default or ("binary" if has_levels else "gaussian"))
        if family == "multinomial":
            return self.several_levels(link)
        if is_multinomial:
            raise settings.places["link"].error("This link needs DIST=MULTINOMIAL.")
        (self.two_levels if family == "binary" or (has_levels and family == "binomial") else self.a_number)()
        if family in ("gaussian", "lognormal") and link in (None, "identity") and "offset" not in settings:
            return {}
        return {"family": {"binary": "binomial", "lognormal": "gaussian"}.get(family, family), "link": link}

    def _method(self) -> dict[str, Any]:
        method = self.options.pop("method", "rspl")
        header = self.block.header.whole
        options = {"ddf": self.settings.get("ddfm"), "covariance": self.options.get("empirical")}
        likelihood = isinstance(method, int) and bool(self.random_terms)
        if isinstance(method, int) and (self.residual_options is not None or "nobound" in self.options):
            raise header.error("As in SAS, METHOD=LAPLACE and QUAD take no residual covariance and no NOBOUND.")
        if (
            not self.chosen and options["covariance"] != "mbn"
        ):  # a linear model, whose likelihood needs no approximation
            return options | self._shared() | {"method": "reml" if method in ("rspl", "rmpl") else "ml"}
        options["offset"] = self.settings.get("offset")
        if likelihood:
            if not method:
                self.note(f"METHOD=QUAD uses {_QUADRATURE_POINTS} points; SAS chooses fewer. QPOINTS= sets them.")
            return options | {"quadrature": method or _QUADRATURE_POINTS, **self.covariance_options}
        if self.family == "multinomial":
            raise header.error(
                "A multinomial response is supported with RANDOM and METHOD=LAPLACE or QUAD, or in LOGISTIC."
            )
        options |= {
            "method": "mspl" if isinstance(method, int) else method,
            "dispersion": "estimate" if self.has_scale else None,
        }
        return {"family": "gaussian"} | self.chosen | options | self._shared()

    def _shared(self) -> dict[str, Any]:
        return {"bounded": False if "nobound" in self.options else None, **self.covariance_options}

    def estimator(self) -> dict[str, Any]:
        return self.chosen

    def fit_and_report(self, response: str) -> None:
        super().fit_and_report(f"log({response})" if self.family == "lognormal" else response)
        if "oddsratio" in self.settings or "oddsratio" in self.options:
            is_logit = (self.chosen.get("link") or "logit") == "logit"
            if self.chosen.get("family") not in ("binomial", "ordinal", "beta") or not is_logit:
                raise self.place.error("Odds ratios need the logit link. Remove ODDSRATIO.")
            self.describe("OddsRatios", alpha=self.settings.get("alpha"))

    def has_variances(self) -> bool:
        return bool(self.random_terms or self.residual or self.has_scale or self.family in ("gaussian", "lognormal"))

    def output(self, cursor: Cursor) -> None:
        target = None
        groups = dict[tuple[bool, bool], dict[str, str]]()
        while not (cursor.done or cursor.sees("/")):
            if cursor.accept("out"):
                target = data_set(cursor)
                continue
            place = cursor.peek()
            (statistic, stem) = one_of(_OUTPUT)(cursor)
            words = dict.fromkeys(("blup", "noblup", "ilink", "noilink"), flag)
            given = read_options(cursor.group(), words) if cursor.sees("(") else {}
            blup, ilink = "noblup" not in given, "ilink" in given
            name = cursor.name().value if cursor.accept("=") else f"{stem}{'Mu' if ilink else ''}{'' if blup else 'PA'}"
            if statistic in ("residual", "pearson", "student"):
                statistic = self._residual(place.through(cursor.tokens[cursor.at - 1]), statistic, blup, ilink)
            groups.setdefault((blup, ilink and self.family != "lognormal"), {})[name] = statistic
        alpha = self.read_options(cursor, {"alpha": probability}).get("alpha")
        if not groups:
            raise self.place.error("Name the statistics of OUTPUT, as in PRED=p RESID=r.")
        frame: Expression = TABLE
        for (blup, ilink), columns in groups.items():
            how = {"random": None if blup else False, "scale": "response" if ilink else None, "alpha": alpha}
            frame = self.assign("scored", SAS.call("score", self.model, frame, columns, **how))
        keep_scores(self, target, frame, [name for columns in groups.values() for name in columns])

    def _residual(self, place: Token, statistic: str, blup: bool, ilink: bool) -> str:
        if statistic == "residual" and self.family == "gaussian" and "family" not in self.chosen:
            return statistic
        if not blup and self.random_terms:
            raise place.error("This residual is supported with the BLUPs. Remove NOBLUP.")
        return statistic if statistic != "residual" else "raw" if ilink or self.family == "lognormal" else "working"

    declarations: ClassVar[dict[str, Handler]] = {**DECLARATIONS, "random": random, "parms": WithCovariances.parms}
    requests: ClassVar[dict[str, Handler]] = {**POST_FIT, "output": output}
