"""PROC PRINCOMP and PROC SCORE."""

from __future__ import annotations

from typing import ClassVar

from linfit.sas.language.cursor import Cursor, Reader, equals, flag
from linfit.sas.language.references import data_set
from linfit.sas.procedures.base import TABLE, left_out
from linfit.sas.procedures.describing import Describing, statements


class Princomp(Describing):
    name = "PRINCOMP"
    header_options: ClassVar[dict[str, Reader]] = {
        **dict.fromkeys(("cov covariance", "std standard", "noprint"), flag),
        "out": data_set,
        "n": equals(Cursor.count),
        "prefix": equals(lambda cursor: cursor.name().value),
        "plots plot": left_out,
    }
    declarations = statements(["id"], ["weight", "freq"])

    def analyse(self) -> None:
        self.require_observations()
        self.tabulate(TABLE, "PRINCOMP", **self.arguments("cov", "n", "prefix"))
        if "out" in self.options:
            self.derive(self.options["out"], "PRINCOMP", **self.arguments("cov", "n", "prefix", "std"))


class Score(Describing):
    name = "SCORE"
    header_options: ClassVar[dict[str, Reader]] = {
        **dict.fromkeys(("out", "score"), data_set),
        **dict.fromkeys(("predict", "residual", "nostd"), flag),
        "type": equals(lambda cursor: cursor.take().value.casefold()),
    }
    declarations = statements()

    def analyse(self) -> None:
        options = self.options
        if options.get("type") != "parms" or "score" not in options or "var" not in self.roles or self.by:
            raise self.place.error("PROC SCORE is supported with SCORE=, TYPE=PARMS and VAR, and without BY.")
        estimates = self.other_data(options["score"])
        self.derive(options.get("out"), "SCORE", estimates=estimates, **self.arguments("predict", "residual"))
