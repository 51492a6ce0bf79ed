"""PROC CORR, FREQ, TTEST and NPAR1WAY."""

from __future__ import annotations

from itertools import product
from typing import ClassVar

from linfit._base import limits
from linfit.sas.language.cursor import (
    Cursor,
    Options,
    Reader,
    anything,
    choice,
    equals,
    flag,
    number,
    number_list,
    one_of,
    probability,
    read_options,
)
from linfit.sas.language.references import data_set
from linfit.sas.procedures.base import ORDER, TABLE, Handler, left_out
from linfit.sas.procedures.describing import Describing, statements

_YES_OR_NO = choice({"yes": True, "no": False})


def _fisher(cursor: Cursor) -> tuple[float, float, bool]:
    readers = {"alpha": probability, "rho0": number, "biasadj": _YES_OR_NO, "type": choice({"twosided": None})}
    given = read_options(cursor.group(), readers) if cursor.sees("(") else Options()
    return given.get("alpha", 0.05), given.get("rho0", 0), given.get("biasadj", True)


class Corr(Describing):
    name = "CORR"
    header_options: ClassVar[dict[str, Reader]] = {
        **dict.fromkeys(("pearson", "spearman", "kendall", "cov", "sscp", "csscp", "nomiss", "nosimple"), flag),
        **dict.fromkeys(("noprint", "noprob", "rank", "best", "nocorr"), anything),
        **dict.fromkeys(("outp out", "outs", "outk"), data_set),
        "plots plot": left_out,
        "fisher": _fisher,
    }
    declarations = statements(["with", "partial"], ["weight", "freq"])
    drawings = ("id",)

    def analyse(self) -> None:
        options = self.options
        outputs = {"outp": "pearson", "outs": "spearman", "outk": "kendall"}
        kinds = [kind for name, kind in outputs.items() if kind in options or name in options]
        products = [kind for kind in ("sscp", "csscp", "cov") if kind in options]
        kinds = [*dict.fromkeys([*kinds, *(["pearson"] if products or not kinds else [])]), *products]
        simple = False if "nosimple" in options else None
        self.tabulate(TABLE, "CORR", kinds=kinds, simple=simple, **self.arguments("nomiss", "fisher"))
        for name in (name for name in outputs if name in options):
            if {"sscp", "csscp"} & set(options):
                raise options.places[name].error("An output data set is not supported with SSCP or CSSCP.")
            cov = (name == "outp" and options.get("cov")) or None
            self.derive(options[name], "CORR", kind=outputs[name], cov=cov, **self.arguments("nomiss"))


_TABLE_STATISTICS = (
    "chisq",
    "fisher exact",
    "relrisk or",
    "riskdiff",
    "trend",
    "cmh",
    "expected",
    "deviation",
    "cellchi2",
    "list",
)
_NOT_SHOWN = {
    "nocol": ["col_percent"],
    "norow": ["row_percent"],
    "nopercent": ["percent", "cum_percent"],
    "nocum": ["cum_count", "cum_percent"],
    "nofreq": ["count"],
}


class Freq(Describing):
    name = "FREQ"
    header_options: ClassVar[dict[str, Reader]] = {
        "order": ORDER,
        "nlevels": flag,
        **dict.fromkeys(("noprint", "compress", "page", "formchar"), anything),
    }

    def _factor(self, cursor: Cursor) -> list[str]:
        if not cursor.sees("("):
            return self.variables.entry(cursor)
        inner = cursor.group()
        names = self.variables.many(inner)
        inner.finish()
        return names

    def exact(self, cursor: Cursor) -> None:
        self.options["exact"] = one_of({"fisher": True})(cursor)
        cursor.finish()

    def tables(self, cursor: Cursor) -> None:
        requests = list[tuple[str, ...]]()
        while not (requests and (cursor.done or cursor.sees("/"))):
            factors = [self._factor(cursor)]
            while cursor.accept("*"):
                factors.append(self._factor(cursor))
            for names in product(*factors):
                requests.append(names)
                if len(requests) > limits.TERMS or len(set(names)) < len(names):
                    raise self.place.error(
                        f"TABLES takes at most {limits.TERMS:,} tables, each of different variables."
                    )
        shown = (*_NOT_SHOWN, "nopercent nopct", "noprint", "crosslist", "format", "nowarn")
        readers: dict[str, Reader] = dict.fromkeys((*_TABLE_STATISTICS, "missing"), flag) | dict.fromkeys(
            shown, anything
        )
        readers |= {"testp": equals(lambda inner: number_list(inner.group())), "alpha": probability}
        self._request(requests, self.read_options(cursor, readers | {"out": data_set, "plots plot": left_out}))

    def _request(self, requests: list[tuple[str, ...]], options: Options) -> None:
        asked = [key for key in (words.split()[0] for words in _TABLE_STATISTICS) if key in options]
        asked += ["fisher"] if "exact" in self.options else []
        asked += ["chisq"] if "testp" in options or "fisher" in asked else []
        shared = {
            "weight": self.roles.get("weight"),
            "order": self.options.get("order"),
            "missing": options.get("missing"),
        }
        self.layout = {"without": [name for key, own in _NOT_SHOWN.items() if key in options for name in own] or None}
        for names in requests:
            self.variables.classes += [name for name in names if name not in self.variables.classes]
            extras = {"asked": asked or None, "shares": options.get("testp"), "alpha": options.get("alpha")}
            if asked or not ("noprint" in options or "noprint" in self.options):
                self.tabulate(TABLE, "FREQ", names=list(names), **extras, **shared)
        if "out" in options:
            self.derive(options["out"], "FREQ", names=list(requests[-1]), **shared)

    def analyse(self) -> None:
        for statement, handler in self.each_request():
            self.visit(statement, handler)
        if not any(self.each_request()):
            if self.variables.columns is None:
                raise self.place.error(
                    "Without TABLES this depends on the data's columns. Give the data to translate it."
                )
            others = [*self.by, self.roles.get("weight")]
            self._request([(name,) for name in self.variables.columns if name not in others], Options())
        if "nlevels" in self.options:
            self.tabulate(TABLE, "NLEVELS", names=self.variables.classes, weight=self.roles.get("weight"))

    declarations: ClassVar[dict[str, Handler]] = {"weight": Describing.one_statement, "exact": exact}
    requests: ClassVar[dict[str, Handler]] = {"tables": tables, "table": tables}


class Ttest(Describing):
    name = "TTEST"
    header_options: ClassVar[dict[str, Reader]] = {
        "alpha": probability,
        "null h0": number,
        "sides side sided": choice({"2": None, "l lower": "l", "u upper": "u"}),
        "ci cl": choice({"equal": None, "none": None}),
        "dist": choice({"normal": None}),
        "test": choice({"diff": None}),
        "order": choice({"formatted mixed": "formatted", "internal": "internal", "data": "data", "freq": "freq"}),
        "plots plot": left_out,
    }

    def paired(self, cursor: Cursor) -> None:
        pairs = self.options.setdefault("paired", [])
        while not (pairs and cursor.done):
            left = self.variables.many(cursor.group()) if cursor.sees("(") else [self.variables.one(cursor)]
            in_step = cursor.accept(":")
            if not in_step:
                cursor.expect("*")
            right = self.variables.many(cursor.group()) if cursor.sees("(") else [self.variables.one(cursor)]
            pairs += [
                (a, b) for a, b in (zip(left, right, strict=False) if in_step else product(left, right)) if a != b
            ]

    def analyse(self) -> None:
        if self.variables.classes[1:] or ("paired" in self.options and {"var", "classes"} & set(self.roles)):
            raise self.place.error("PROC TTEST takes one CLASS variable with VAR, or else PAIRED.")
        self.tabulate(TABLE, "TTEST", **self.arguments("paired", "null", "sides", "alpha", "order"))

    def internal_order(self) -> list[str]:
        return self.variables.classes if self.options.get("order") == "internal" else []

    declarations: ClassVar[dict[str, Handler]] = {**statements((), ["weight", "freq"], classes=True), "paired": paired}


class Npar1way(Describing):
    name = "NPAR1WAY"
    _SCORES = ("wilcoxon", "median", "vw", "savage")
    header_options: ClassVar[dict[str, Reader]] = {
        **dict.fromkeys(_SCORES, flag),
        **dict.fromkeys(("dscf", "anova", "edf"), flag),
        "correct": _YES_OR_NO,
        "plots plot": left_out,
    }

    def exact(self, cursor: Cursor) -> None:
        """Without a name, EXACT is for every test that the PROC statement asks for."""
        named = [key for key in self._SCORES if key in self.options]
        if not cursor.done:
            named = list(read_options(cursor, dict.fromkeys(self._SCORES, flag)))
        if set(named) - {"wilcoxon", "median"}:
            raise self.place.error("EXACT is supported for WILCOXON and MEDIAN.")
        self.options.update(dict.fromkeys(named, True), exact=named)

    declarations: ClassVar[dict[str, Handler]] = {**statements(classes=True), "exact": exact}

    def analyse(self) -> None:
        if len(self.variables.classes) != 1:
            raise self.place.error("PROC NPAR1WAY takes one CLASS variable.")
        usual = ["anova", *self._SCORES, "edf"]
        kinds = [kind for kind in (*usual, "dscf") if kind in self.options] or usual
        self.tabulate(TABLE, "NPAR1WAY", kinds=kinds, **self.arguments("correct", "exact"))
