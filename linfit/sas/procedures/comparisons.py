"""The options that LSMEANS, SLICE, LSMESTIMATE and ESTIMATE share: averaging, adjustment, differences and scale."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from linfit.sas.language.cursor import (
    Cursor,
    Options,
    Reader,
    Repeatable,
    anything,
    choice,
    equals,
    flag,
    number,
    one_of,
    optional,
    probability,
    read_options,
)
from linfit.sas.language.references import Reference, read_reference
from linfit.sas.plan import SAS, Expression
from linfit.sas.procedures.base import left_out
from linfit.sas.procedures.modelling import Modelling

_METHODS = {
    "t": "none", "bon bonferroni": "bonferroni", "sidak": "sidak", "scheffe": "scheffe", "tukey": "tukey",
    "dunnett": "dunnett", "smm gt2": "smm", "simulate sim": "simulate",
}  # fmt: skip
_DIFFERENCES = {"all": "all", "control": "two-sided", "controll": "less", "controlu": "greater"}
_SIMULATION: dict[str, Reader] = {
    "seed": number, "nsamp": number, "report": flag, "threads": anything, "nothreads": anything,
}  # fmt: skip


@equals
def _adjustment(cursor: Cursor) -> dict[str, Any]:
    method = one_of(_METHODS)(cursor)
    given = read_options(cursor.group(), _SIMULATION) if method == "simulate" and cursor.sees("(") else Options()
    return {"adjust": method, "seed": given.get("seed"), "samples": given.get("nsamp"), "report": "report" in given}


def _differences(cursor: Cursor) -> tuple[str, list[str]]:
    """The kind ("" if none is named), and the levels of the control."""
    kind = optional(one_of(_DIFFERENCES), "")(cursor)
    levels = []
    if kind not in ("", "all") and cursor.sees("("):
        inner = cursor.group()
        while not inner.done:
            levels.append(inner.level())
            inner.accept(",")
    return kind, levels


TESTING: dict[str, Reader] = {
    "alpha": probability,
    "adjust adj": _adjustment,
    "adjdfe": choice({"row": "row", "source": "source"}),
    "stepdown": flag,
    "seed": number,
    "cl": anything,
    "e": flag,
    "ilink": flag,
    "exp": flag,
    "cov": flag,
    "corr": flag,
    "plots plot": left_out,
}
COMPARING: dict[str, Reader] = {
    "diff pdiff": _differences,
    "tdiff": flag,
    "lines linestable": flag,
    "oddsratio or": flag,
}


def averaging_options(proc: Modelling) -> dict[str, Reader]:
    def at(cursor: Cursor) -> list[tuple[str, float]]:
        if cursor.accept("means"):
            return []
        first = cursor.peek()
        inner = cursor.group() if cursor.sees("(") else None
        names = proc.variables.many(inner) if inner else [proc.variables.one(cursor)]
        cursor.expect("=")
        lists = [inner, given := cursor.group()] if inner else []
        values = given.numbers() if inner else [cursor.number()]
        if len(values) != len(names) or not all(part.done for part in lists) or set(names) & {*proc.variables.classes}:
            raise cursor.since(first).error("AT takes covariates, and a number for each, as in AT (x z)=(1 2).")
        return list(zip(names, values, strict=True))

    return {"om obsmargins": optional(read_reference), "bylevel": flag, "at": Repeatable(at)}


def averaging(proc: Modelling, options: Options) -> dict[str, Any]:
    """The arguments `om`, `bylevel`, `at` and `alpha`."""
    found: dict[str, Any] = {"om": options.get("om"), "bylevel": options.get("bylevel")}
    if "bylevel" in options and "om" not in options and proc.name in ("GLM", "MIXED"):
        raise options.places["bylevel"].error(f"In PROC {proc.name}, BYLEVEL modifies OM. Add OM, or remove BYLEVEL.")
    if isinstance(found["om"], Reference):
        fixed = {name: None for term in proc.terms for name in term.factors}
        weights = filter(None, map(proc.preparation.get, ("weight", "freq")))
        found["om"] = proc.other_data(found["om"], [*fixed, *weights])
    if "at" in options and "bylevel" in options:
        proc.notes.append(f"Line {proc.place.line}: as in SAS, BYLEVEL disables AT.")
    elif "at" in options:
        found["at"] = dict(options["at"]) or SAS.call("covariate_means", proc.model)
    return found | {"alpha": options.get("alpha", proc.alpha)}


def adjustment(proc: Modelling, options: Options, default: str = "none") -> dict[str, Any]:
    """The arguments `adjust`, `seed`, `samples` and `adjust_df`."""
    found = dict(options.get("adjust", {"adjust": default}))
    found.pop("report", None)
    if "stepdown" in options:
        if found["adjust"] != "bonferroni":
            raise options.places["stepdown"].error("STEPDOWN is supported with ADJUST=BON, which gives Holm's method.")
        found["adjust"] = "holm"
    if found["adjust"] == "simulate" and found["seed"] is None:
        found["seed"] = options.get("seed")
    if (found.get("seed") or 1) < 0:
        found["seed"] = None  # SAS then reads the clock
    if found["adjust"] == "none":
        return {}
    by_row = options.get("adjdfe") == "row" or proc.least_squares
    return found | {"adjust_df": None if by_row else "source"}


class Comparison:
    """What DIFF, ADJUST= and LINES ask for. The control's levels are handed out to the effects in turn."""

    def __init__(self, proc: Modelling, options: Options) -> None:
        self.proc = proc
        self.options = options
        if "tdiff" in options:
            options.setdefault("diff", ("", []))
            options.places.setdefault("diff", options.places["tdiff"])
        self.kind, levels = options.get("diff", ("", []))
        self.levels = list(levels)
        self.named = bool(levels)
        implied = "none" if proc.name != "GLM" or not self.kind else "tukey" if self.kind == "all" else "dunnett"
        self.testing = adjustment(proc, options, implied)
        method = self.testing.get("adjust")
        self.kind = self.kind or ("two-sided" if method == "dunnett" else "all")
        if method == ("dunnett" if self.kind == "all" else "tukey"):
            raise options.places["adjust"].error("TUKEY is for all pairs, and DUNNETT for DIFF=CONTROL. Change one.")
        if "lines" in options and self.kind != "all":
            raise options.places["lines"].error("LINES needs all pairs. Drop the control, or LINES.")
        self.wanted = "diff" in options or "adjust" in options

    def differences(self, means: Expression, width: int, first: Expression | None) -> Expression:
        """The differences of means that have `width` factors, and whose first level is `first`."""
        if self.kind == "all":
            return means.call("diff", **self.testing)
        own = self.levels[:width]
        self.levels = self.levels[width:]
        if (self.named and len(own) < width) or (not own and first is None and self.testing.get("adjust") != "dunnett"):
            raise self.options.places["diff"].error("Name the control, with a quoted level for each factor compared.")
        control = first if not own else own[0] if width == 1 else tuple(own)
        side = None if self.kind == "two-sided" else self.kind
        return means.call("diff", control=control, alternative=side, **self.testing)

    def finish(self) -> None:
        if self.levels:
            raise self.options.places["diff"].error("The control has more levels than there are factors. Remove some.")


def add_covariances(proc: Modelling, estimates: Expression, options: Options) -> None:
    for table, correlation in (("Cov", None), ("Corr", True)):
        if table.lower() in options:
            proc.describe(table, "Cov", estimates=estimates, correlation=correlation)


def with_report(proc: Modelling, result: Expression, options: Options) -> Expression:
    """Under ADJUST=SIMULATE(REPORT), add the report on the simulation behind a table."""
    if not options.get("adjust", {}).get("report"):
        return result
    named = proc.assign("adjusted", result)
    proc.add("SimResults", named.call("simulation"))
    return named


def rescaled(proc: Modelling, result: Expression, options: Options, applies: Sequence[str]) -> Expression:
    """The result with the columns of ILINK, EXP and ODDSRATIO, of those that `applies` lists."""
    given = {name for name in applies if name in options}
    if "ilink" in given:
        result = SAS.call("back_transformed", result, proc.model)
    return SAS.call("back_transformed", result) if given - {"ilink"} else result
