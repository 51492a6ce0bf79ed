"""The LSMEANS, SLICE and TEST statements."""

from __future__ import annotations

import itertools
from typing import Any

from linfit.formula.syntax import quoted
from linfit.sas.language.cursor import (
    Cursor,
    Options,
    Reader,
    Repeatable,
    anything,
    equals,
    flag,
    optional,
    ss_type,
    ss_types,
)
from linfit.sas.language.effects import Effect
from linfit.sas.language.references import data_set
from linfit.sas.plan import OUTPUT, SAS, Expression
from linfit.sas.procedures.comparisons import (
    COMPARING,
    TESTING,
    Comparison,
    add_covariances,
    averaging,
    averaging_options,
    rescaled,
    with_report,
)
from linfit.sas.procedures.modelling import Modelling


def error_options(proc: Any) -> dict[str, Reader]:
    """PROC GLM's E, E= and ETYPE=. The values of E are True or an effect."""
    either = optional(proc.variables.effect)
    return {"e": Repeatable(lambda cursor: [either(cursor)]), "etype": ss_type} if proc.name in ("GLM", "ANOVA") else {}


def error_of(proc: Any, options: Options) -> dict[str, Any]:
    """The `error` and `type` that E= and ETYPE= name. This also leaves "e" in the options only for E alone."""
    if proc.name not in ("GLM", "ANOVA"):
        return {}
    given = options.pop("e", [])
    errors = [proc.term(effect, required=True) for effect in given if effect is not True]
    if True in given:
        options["e"] = True
    if errors[1:] or ("etype" in options and not errors):
        raise proc.place.error("Name one error term, with E=effect.")
    return {"error": errors[0].label, "type": options.get("etype", max(proc.types))} if errors else {}


def tested_model(proc: Modelling, options: Options) -> Expression:
    error = error_of(proc, options)
    return proc.model.call("with_error", error["error"], type=error["type"]) if error else proc.model


def _slicers(proc: Modelling) -> Reader:
    @equals
    def read(cursor: Cursor) -> list[Effect]:
        if not cursor.sees("("):
            return [proc.variables.class_effect(cursor)]
        inner = cursor.group()
        effects = proc.variables.class_effects(inner)
        inner.finish()
        return effects

    return Repeatable(read)


def _by(factors: tuple[str, ...]) -> Any:
    return quoted(factors[0]) if len(factors) == 1 else list(map(quoted, factors))


def lsmeans(proc: Modelling, cursor: Cursor) -> None:
    glm = proc.name == "GLM"
    everything = cursor.done or cursor.sees("/")
    effects = [t for t in proc.terms if not t.covariates] if everything else proc.variables.class_effects(cursor)
    readers = TESTING | COMPARING | averaging_options(proc) | error_options(proc) | {"slice": _slicers(proc)}
    readers |= (
        {"stderr s st std stde": anything, "noprint": flag, "out": data_set} if glm else {"slicediff": _slicers(proc)}
    )
    options = proc.read_options(cursor, readers)
    model = tested_model(proc, options)
    how = averaging(proc, options)
    comparison = Comparison(proc, options)
    unused = {by for name in ("slice", "slicediff") for by in options.get(name, ())}
    if not effects or ("out" in options and proc.responses[1:]):
        raise proc.place.error("Name an effect of class variables. With OUT=, give the step one response.")
    proc.hidden = "noprint" in options
    for effect in map(proc.term, effects):
        means = proc.assign("means", model.call("lsmeans", effect.label, **how))
        if "e" in options:
            proc.add("LSMeanCoef" if glm else "Coef", means.dot("L"))
        proc.add("LSMeans", rescaled(proc, means, options, ("ilink", "exp")))
        add_covariances(proc, means, options)
        if "diff" in options or (comparison.wanted and "slicediff" not in options):
            differences = comparison.differences(means, len(effect.factors), means.dot("table", "index").item(0))
            differences = with_report(proc, differences, options)
            proc.add("Diffs", rescaled(proc, differences, options, ("exp", "oddsratio")))
        if "lines" in options:
            proc.add("LSMLines", means.call("letters", **comparison.testing))
        for name in ("slice", "slicediff"):
            for by in (by for by in options.get(name, ()) if set(by.factors) < set(effect.factors)):
                unused.discard(by)
                slices = model.call("slice", effect.label, by=_by(by.factors), **how)
                if name == "slice":
                    proc.add("SlicedANOVA" if glm else "Slices", slices)
                else:
                    pairs = slices.call("diff", **comparison.testing)
                    proc.add("SliceDiffs", rescaled(proc, pairs, options, ("exp", "oddsratio")))
    proc.hidden = False
    comparison.finish()
    if "out" in options:
        stacked = OUTPUT.call("stacked", "LSMeans", last=len(effects), also=["LSMean", "StdErr"])
        proc.keep(options["out"], stacked, summary=True)
        if "cov" in options:
            proc.note("OUT= has no columns COV1, COV2 and so on. The covariances are in the table Cov.")
    if unused:
        raise proc.place.error(f"No effect here has {unused.pop().label} and a further factor, so none can be sliced.")


def _slice_by(proc: Modelling) -> Reader:
    def read(cursor: Cursor) -> list[dict[str, list[str]]]:
        """The slicing factors, each with the levels that are asked for; without any, all."""
        cursor.accept("=")
        if not cursor.sees("("):
            return [{name: [] for name in proc.variables.class_effect(cursor).factors}]
        inner = cursor.group()
        levels = dict[str, list[str]]()
        while not inner.done or not levels:
            own = levels.setdefault(proc.variables.one(inner), [])
            inner.expect("=")
            own.append(inner.level())
            while inner.peek().kind == "text":
                own.append(inner.level())
            inner.accept(",")
        return [levels]

    return Repeatable(read)


def slice_statement(proc: Modelling, cursor: Cursor) -> None:
    effect = proc.term(proc.variables.class_effect(cursor))
    readers = TESTING | COMPARING | averaging_options(proc) | {"sliceby": _slice_by(proc), "nof": flag, "means": flag}
    options = proc.read_options(cursor, readers)
    if len(effect.factors) < 2:
        raise proc.place.error("SLICE takes an effect of two or more class variables.")
    every = [dict.fromkeys(names, ()) for names in itertools.combinations(effect.factors, len(effect.factors) - 1)]
    how = averaging(proc, options)
    for by in options.get("sliceby", every):
        for level in itertools.product(*by.values()) if all(by.values()) else [None]:
            level = level[0] if level and len(level) == 1 else level
            slices = proc.assign(
                "slices", proc.model.call("slice", effect.label, by=_by(tuple(by)), level=level, **how)
            )
            comparison = Comparison(proc, options)
            if "e" in options:
                proc.add("Coef", slices.dot("means", "L"))
            if "means" in options:
                proc.add("Slices", rescaled(proc, slices.dot("means"), options, ("ilink", "exp")))
            add_covariances(proc, slices.dot("means"), options)
            if "nof" not in options:
                proc.add("SliceTests", slices)
            if comparison.wanted:
                differences = comparison.differences(slices, len(effect.factors) - len(by), None)
                proc.add("SliceDiffs", rescaled(proc, differences, options, ("exp", "oddsratio")))
                comparison.finish()
            if "lines" in options:
                proc.add("SliceLines", slices.call("letters", **comparison.testing))


def test_statement(proc: Modelling, cursor: Cursor) -> None:
    """The TEST statement of PROC PLM and its kin; PROC GLM has its own."""
    labels = [effect.label for effect in proc.variables.effects(cursor)]
    for kind in proc.read_options(cursor, {"htype": ss_types}).get("htype", [3]):
        chosen = SAS.call("effect_tests", proc.model, labels, type=kind)
        proc.add(f"Tests{kind}", chosen if labels else proc.model.call("anova", type=kind))
