"""PROC MEANS, SUMMARY and UNIVARIATE."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from itertools import combinations
from typing import ClassVar

from linfit.sas.descriptive.sample import STATISTICS
from linfit.sas.descriptive.summary import Request
from linfit.sas.descriptive.univariate import KEYWORDS
from linfit.sas.language.cursor import (
    Cursor,
    Options,
    Reader,
    anything,
    equals,
    flag,
    not_supported,
    number,
    number_list,
    probability,
    read_options,
)
from linfit.sas.language.references import data_set
from linfit.sas.procedures.base import ORDER, TABLE, Handler, left_out, left_out_note
from linfit.sas.procedures.describing import DEFINITION, VARDEF, Describing, statements

SPELLINGS = {
    "stddev": "std", "skew": "skewness", "kurt": "kurtosis", "prt": "probt", "stdmean": "stderr",
    "normaltest": "normal", "minimum": "min", "maximum": "max",
}  # fmt: skip


def _new_names(cursor: Cursor) -> list[str]:
    """Up to the next keyword, which = or a parenthesis follows."""
    names = list[str]()
    while cursor.peek().kind == "name" and cursor.peek(1).word not in ("=", "("):
        names += [token.value for token in cursor.name_range()]
    return names


class _Summarizing(Describing):
    def read_requests(
        self, cursor: Cursor, statistics: Collection[str], readers: Mapping[str, Reader]
    ) -> tuple[list[Request], Options]:
        """The statistics of an OUTPUT statement, and its other options."""
        requests = list[Request]()
        options = Options()
        while not (cursor.done or cursor.sees("/")):
            token = cursor.take()
            key = SPELLINGS.get(token.word, token.word)
            if key in readers:
                options[key] = readers[key](cursor)
                continue
            if key not in statistics:
                raise not_supported(token, "This statistic", statistics)
            variables = self.variables.many(cursor.group()) if cursor.sees("(") else None
            cursor.expect("=")
            requests.append((key, variables, _new_names(cursor)))
        return requests, options


class Means(_Summarizing):
    name = "MEANS"
    header_options: ClassVar[dict[str, Reader]] = {
        **dict.fromkeys((*STATISTICS, *(word for word, key in SPELLINGS.items() if key in STATISTICS)), flag),
        **dict.fromkeys(("clm", "nway", "missing", "noprint", "print", "printalltypes printall"), flag),
        **dict.fromkeys(("fw", "nonobs", "nolabels", "stackodsoutput stackods", "threads"), anything),
        "alpha": probability,
        "maxdec ndec": number,
        "order": ORDER,
        "vardef": VARDEF,
        "definition qntldef pctldef": DEFINITION,
    }

    def _product(self, cursor: Cursor) -> list[list[str]]:
        """One request of TYPES, such as a*(b c) or ()."""
        found: list[list[str]] = [[]]
        while True:
            if cursor.sees("("):
                inner = cursor.group()
                own = list[list[str]]()
                while not inner.done:
                    own += self._product(inner)
            else:
                own = [[self.variables.one(cursor)]]
            found = [[*before, *names] for before in found for names in own or [[]]][:4096]
            if not cursor.accept("*"):
                return found

    def types(self, cursor: Cursor) -> None:
        classes = self.variables.classes
        types = self.options.setdefault("types", [])
        if self.place.word == "ways":
            types += [
                list(own) for size in number_list(cursor) for own in combinations(classes[:12], max(0, int(size)))
            ]
        while not cursor.done:
            types += self._product(cursor)
        if not {name for own in types for name in own} <= set(classes):
            raise self.place.error("TYPES takes the variables of the CLASS statement.")

    def analyse(self) -> None:
        options = self.options
        if "nway" in options and "types" not in options:
            options["types"] = [self.variables.classes]
        elif "printalltypes" in options and "types" not in options:
            classes = self.variables.classes[:12]
            options["types"] = [list(own) for size in range(len(classes) + 1) for own in combinations(classes, size)]
        if self.name == "SUMMARY":
            self.roles.setdefault("var", [])
        if "print" in options or (self.name == "MEANS" and "noprint" not in options):
            keys = [SPELLINGS.get(word, word) for word in options]
            asked: list[str] = [
                own for key in keys for own in (("lclm", "uclm") if key == "clm" else [key]) if own in STATISTICS
            ]
            statistics = list(dict.fromkeys(asked)) or ["n", "mean", "std", "min", "max"]
            self.layout = {"digits": min(max(int(options["maxdec"]), 0), 8)} if "maxdec" in options else {}
            self.tabulate(TABLE, "MEANS", statistics=statistics, **self._arguments())
        for statement, handler in self.each_request():
            self.visit(statement, handler)

    def _arguments(self) -> dict[str, object]:
        return self.arguments("order", "missing", "types", "vardef", "definition", "alpha")

    def output(self, cursor: Cursor) -> None:
        requests, options = self.read_requests(cursor, STATISTICS, {"out": data_set})
        after = self.read_options(cursor, {"autoname": flag, "autolabel": anything, "noinherit": anything})
        target = options.get("out")
        self.derive(target, "MEANS", requests=requests, autoname=after.get("autoname"), **self._arguments())

    declarations: ClassVar[dict[str, Handler]] = {
        **statements(["id"], ["weight", "freq"], classes=True),
        "types": types,
        "ways": types,
    }
    requests: ClassVar[dict[str, Handler]] = {"output": output}


class Summary(Means):
    name = "SUMMARY"


def _intervals(cursor: Cursor) -> float | None:
    return read_options(cursor.group(), {"alpha": probability}).get("alpha") if cursor.sees("(") else None


class Univariate(_Summarizing):
    name = "UNIVARIATE"
    header_options: ClassVar[dict[str, Reader]] = {
        **dict.fromkeys(("normal normaltest", "freq", "noprint"), flag),
        **dict.fromkeys(("plots plot", "plotsize", "gout"), left_out),
        "cibasic": _intervals,
        "nextrobs": anything,
        "nulls mu0 mu location": equals(number_list),
        "alpha": probability,
        "vardef": VARDEF,
        "definition pctldef def": DEFINITION,
    }
    drawings = ("qqplot", "probplot", "ppplot", "cdfplot", "inset", "id")

    def histogram(self, cursor: Cursor) -> None:
        """A normal curve with estimated parameters brings tests of fit, which are numbers and so are given."""
        self.notes.append(left_out_note(self.place))
        names = ["*"] if cursor.done or cursor.sees("/") else self.variables.many(cursor)
        words = [token.word for token in cursor.tokens[cursor.at :]]
        given = [words[at + 2 : at + 3] for at, word in enumerate(words) if word in ("mu", "sigma")]
        if "normal" in words and all(value == ["est"] for value in given):
            self.options.setdefault("fitted", []).extend(names)

    def _arguments(self) -> dict[str, object]:
        alpha = self.options.get("cibasic") or self.options.get("alpha")
        return {**self.arguments("order", "missing", "vardef", "definition"), "alpha": alpha}

    def analyse(self) -> None:
        options = self.options
        if "noprint" not in options:
            asked = [name for name in ("normal", "cibasic", "freq") if name in options] or None
            extras = {name: options.get(name) for name in ("nulls", "fitted")}
            self.tabulate(TABLE, "UNIVARIATE", asked=asked, **extras, **self._arguments())
        for statement, handler in self.each_request():
            self.visit(statement, handler)

    def output(self, cursor: Cursor) -> None:
        readers = {"out": data_set, "pctlpts": equals(number_list)}
        readers |= dict.fromkeys(("pctlpre", "pctlname"), equals(_new_names))
        requests, options = self.read_requests(cursor, KEYWORDS, readers)
        cursor.finish()
        if "nulls" in self.options and any(
            key in ("t", "probt", "msign", "probm", "signrank", "probs") for key, *_ in requests
        ):
            raise self.place.error("Tests of location in OUTPUT are not supported with MU0=. Use ODS OUTPUT.")
        percentiles = {
            "points": options.get("pctlpts"),
            "prefixes": options.get("pctlpre"),
            "suffixes": options.get("pctlname"),
        }
        self.derive(options.get("out"), "UNIVARIATE", requests=requests, **percentiles, **self._arguments())

    declarations: ClassVar[dict[str, Handler]] = {
        **statements((), ["weight", "freq"], classes=True),
        "histogram": histogram,
        "hist": histogram,
    }
    requests: ClassVar[dict[str, Handler]] = {"output": output}


class Capability(Univariate):
    """Without specification limits it is PROC UNIVARIATE."""

    name = "CAPABILITY"
