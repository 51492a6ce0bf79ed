"""PROC TRANSPOSE, RANK, STANDARD and STDIZE."""

from __future__ import annotations

from typing import ClassVar

from linfit.sas.descriptive.reshaping import STDIZE_METHODS
from linfit.sas.language.cursor import Cursor, Reader, anything, choice, equals, flag, number
from linfit.sas.language.references import data_set
from linfit.sas.procedures.base import TABLE, Handler
from linfit.sas.procedures.describing import VARDEF, Describing, statements

_word = equals(lambda cursor: cursor.take().value)


class Transpose(Describing):
    name = "TRANSPOSE"
    header_options: ClassVar[dict[str, Reader]] = {
        **dict.fromkeys(("prefix", "suffix", "name", "delimiter delim"), _word),
        "out": data_set,
        "let": flag,
        "label": anything,
    }
    declarations = statements(["id"])
    drawings = ("idlabel",)

    def analyse(self) -> None:
        ids = self.roles.get("id", [])
        self.variables.classes = ids if isinstance(ids, list) else []  # their formatted values make the names
        self.derive(
            self.options.get("out"), "TRANSPOSE", **self.arguments("prefix", "suffix", "name", "delimiter", "let")
        )


class Rank(Describing):
    name = "RANK"
    _SCORES = ("fraction", "percent", "nplus1", "savage")
    header_options: ClassVar[dict[str, Reader]] = {
        **dict.fromkeys(("descending", "fraction f", "percent p", "nplus1 fn1 n1", "savage"), flag),
        "out": data_set,
        "groups group": equals(Cursor.count),
        "ties": choice({"mean": "average", "low": "min", "high": "max", "dense": "dense"}),
        "normal": choice({"blom": "blom", "tukey": "tukey", "vw": "vw"}),
    }

    def ranks(self, cursor: Cursor) -> None:
        self.roles["ranks"] = [token.value for token in cursor.names()]
        cursor.finish()

    def analyse(self) -> None:
        options = self.options
        scores = [name for name in self._SCORES if name in options] + [
            options[key] for key in ("normal",) if key in options
        ]
        if len(scores) + ("groups" in options) > 1:
            raise self.place.error("PROC RANK takes one way of ranking. Remove the others.")
        arguments = self.arguments("ties", "descending", "groups")
        self.derive(options.get("out"), "RANK", score=next(iter(scores), None), **arguments)

    declarations: ClassVar[dict[str, Handler]] = {**statements(), "ranks": ranks}


class Standard(Describing):
    name = "STANDARD"
    header_options: ClassVar[dict[str, Reader]] = {
        "out": data_set,
        "mean m": number,
        "std s": number,
        "replace": flag,
        "noprint": flag,
        "print": flag,
        "vardef": VARDEF,
    }
    declarations = statements((), ["weight", "freq"])

    def analyse(self) -> None:
        if "print" in self.options:
            self.tabulate(TABLE, "MEANS", statistics=["mean", "std", "n"], **self.arguments("vardef"))
        arguments = self.arguments("mean", "std", "replace", "vardef")
        self.derive(self.options.get("out"), "STANDARD", **arguments)


class Stdize(Describing):
    name = "STDIZE"
    header_options: ClassVar[dict[str, Reader]] = {
        "out": data_set,
        "method": choice({name: name for name in STDIZE_METHODS}),
        "reponly": flag,
        "missing": number,
        **dict.fromkeys(("oprefix", "sprefix"), _word),
    }
    declarations = statements()

    def analyse(self) -> None:
        if "missing" in self.options and "reponly" not in self.options:
            raise self.options.places["missing"].error("MISSING= is supported with REPONLY.")
        arguments = self.arguments("method", "reponly", "missing", "oprefix", "sprefix")
        self.derive(self.options.get("out"), "STDIZE", **arguments)
