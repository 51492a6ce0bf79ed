"""The MEANS statement of PROC GLM and PROC ANOVA."""

from __future__ import annotations

from linfit.sas.language.cursor import (
    Cursor,
    Options,
    Reader,
    Repeatable,
    anything,
    choice,
    flag,
    number,
    one_of,
    probability,
    read_options,
)
from linfit.sas.language.effects import Effect
from linfit.sas.plan import OUTPUT, Expression
from linfit.sas.procedures.lsmeans import error_options, tested_model
from linfit.sas.procedures.modelling import Modelling

_PAIRS = {"t": "none", "tukey": "tukey", "bon": "bonferroni", "sidak": "sidak", "scheffe": "scheffe", "smm": "smm"}
_RANGES = ("duncan", "snk", "regwq", "gabriel", "waller")
_DUNNETT = {"dunnett": None, "dunnettl": "less", "dunnettu": "greater"}


def _controls(cursor: Cursor) -> list[str]:
    inner = cursor.group() if cursor.sees("(") else None
    levels = []
    while inner and not inner.done:
        levels.append(inner.level())
    return levels


def _variance_test(cursor: Cursor) -> str:
    if not cursor.accept("="):
        return "levene"
    test = one_of({"levene": "levene", "bf": "brown-forsythe", "bartlett": "bartlett", "obrien": "obrien"})(cursor)
    readers = {"type": choice({"square": "levene", "abs": "levene-abs"})} if test == "levene" else {}
    return str(read_options(cursor.group(), readers).get("type", test) if cursor.sees("(") else test)


def _several(cursor: Cursor) -> list[str]:
    return [_variance_test(cursor)]


def means_statement(proc: Modelling, cursor: Cursor) -> None:
    effects = [proc.term(effect, required=True) for effect in proc.variables.class_effects(cursor)]
    readers: dict[str, Reader] = {
        **dict.fromkeys(
            (*_PAIRS, "t lsd", "bon bonferroni", *_RANGES, "smm gt2", "cldiff", "lines linestable", "clm", "welch"),
            flag,
        ),
        **dict.fromkeys((*_DUNNETT, "dunnett dunnet"), _controls),
        **dict.fromkeys(("deponly", "nosort"), anything),
        "hovtest": Repeatable(_several),
        "alpha": probability,
        "kratio": number,
    }
    options = proc.read_options(cursor, readers | error_options(proc))
    model = tested_model(proc, options)
    main = [effect for effect in effects if len(effect.factors) == 1]
    for effect in effects:
        means = proc.assign("means", model.call("means", effect.label))
        proc.add("Means", means)
        if effect in main:
            _compare(proc, means, options, main, effect)
    _one_way_tests(proc, options)


def _compare(proc: Modelling, means: Expression, options: Options, main: list[Effect], effect: Effect) -> None:
    alpha = options.get("alpha", proc.alpha)
    forms = {"cldiff", "lines", "clm"} & set(options) or {"cldiff", "lines"}
    for test in options:
        if test in _PAIRS and test != "tukey" and "clm" in forms:
            proc.add("CLMeans", means.call("limits", _PAIRS[test], alpha=alpha))
        if test in _PAIRS and "cldiff" in forms:
            proc.add("CLDiffs", means.call("diff", _PAIRS[test], alpha=alpha))
        if test == "gabriel" and forms & {"cldiff", "clm"} & set(options):
            raise options.places[test].error("GABRIEL is supported with LINES, not with CLDIFF or CLM.")
        if test in _RANGES or (test in _PAIRS and ("lines" in forms or (test == "tukey" and "cldiff" not in forms))):
            kratio = options.get("kratio") if test == "waller" else None
            # Unless LINES is given, SAS has only CLDIFF for sizes that differ.
            is_default = test in _PAIRS and not forms & set(options)
            unequal = means.dot("table").item("n").call("diff").call("any") if is_default else None
            method = "smm" if test == "gabriel" else _PAIRS.get(test, test)  # with the harmonic mean they are one test
            lines = means.call("lines", method, alpha=alpha, kratio=kratio)
            proc.do(OUTPUT.call("add", "MCLines", lines, about=proc.about or None, hidden=unequal))
        if test in _DUNNETT:
            if len(options[test]) not in (0, len(main)):
                raise options.places[test].error("Give one control level for each main effect, or none.")
            control = options[test][main.index(effect)] if options[test] else None
            proc.add("CLDiffs", means.call("diff", "dunnett", control=control, alternative=_DUNNETT[test], alpha=alpha))


def _one_way_tests(proc: Modelling, options: Options) -> None:
    asked = [name for name in ("hovtest", "welch") if name in options]
    if asked and (len(proc.terms) != 1 or proc.terms[0].covariates or "weights" in proc.fit_options):
        proc.note(f"as in SAS, {asked[0].upper()} gives no test unless the model is an unweighted one-way model.")
        return
    for test in options.get("hovtest", ()):
        proc.describe("Bartlett" if test == "bartlett" else "HOVFTest", "HOVFTest", test=test)
    if "welch" in options:
        proc.add("Welch", proc.model.call("welch"))
