"""The ESTIMATE, CONTRAST and LSMESTIMATE statements."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from linfit.sas.language.cursor import (
    Cursor,
    Options,
    Reader,
    anything,
    equals,
    flag,
    number,
    probability,
    read_options,
)
from linfit.sas.language.effects import Effect
from linfit.sas.plan import SAS, Expression
from linfit.sas.procedures.base import Handler
from linfit.sas.procedures.comparisons import (
    TESTING,
    add_covariances,
    adjustment,
    averaging,
    averaging_options,
    rescaled,
    with_report,
)
from linfit.sas.procedures.lsmeans import error_options, lsmeans, slice_statement, tested_model
from linfit.sas.procedures.modelling import Modelling


@equals
def _number_list(cursor: Cursor) -> list[float]:
    values = [cursor.number()]
    while cursor.accept(",") or cursor.at_number:
        values.append(cursor.number())
    return values


_ROW_OPTIONS: dict[str, Reader] = {
    **TESTING,
    "divisor": _number_list,
    "testvalue testmean": _number_list,
    "upper uppertailed": flag,
    "lower lowertailed": flag,
    "joint ftest": flag,
}


@dataclass
class _Row:
    label: str
    coefficients: Any
    divisor: float = 1


def _coefficients(cursor: Cursor) -> list[float]:
    return [cursor.number(), *cursor.numbers()]


def _effect_coefficients(proc: Modelling, effect: Effect, cursor: Cursor) -> Any:
    """A number for each cell in order; or `[1, 2 1]`, a coefficient and the positions of its levels."""
    if not cursor.sees("[") or proc.coding != "glm":
        return _coefficients(cursor)
    entries = []
    while cursor.sees("["):
        first, value = cursor.take(), cursor.number()
        cursor.accept(",")
        positions = cursor.numbers()
        cursor.expect("]")
        if effect.covariates or effect.nest or not effect.crossed or len(positions) != len(effect.crossed):
            raise cursor.since(first).error(
                "Brackets are supported for crossed class variables, with a position for each, as in A*B [1, 2 1]."
            )
        entries.append((value, *positions))
    return SAS.call("by_position", proc.model, proc.term(effect).label, entries)


def _effect_row(proc: Modelling, cursor: Cursor) -> list[tuple[Effect, list[float], bool]]:
    """Effects with their coefficients, and whether they follow the bar."""
    row = list[tuple[Effect, list[float], bool]]()
    random = False
    while not row or (cursor.peek().kind == "name" and cursor.peek(1).word != "=") or cursor.sees("|"):
        random |= cursor.accept("|")
        first = cursor.peek()
        effect = proc.variables.effect(cursor, intercept=True)
        if any((other.key, after) == (effect.key, random) for other, _, after in row):
            raise cursor.since(first).error("This effect is named twice in one row. Give its coefficients once.")
        row.append((effect, _coefficients(cursor) if random else _effect_coefficients(proc, effect, cursor), random))
    return row


def _as_dict(proc: Any, row: list[tuple[Effect, list[float], bool]], subject: list[float] | None) -> object:
    found = {}
    for effect, values, random in row:
        if not random:
            found[proc.term(effect).label] = values
            continue
        if len(getattr(proc, "random_effects", {}).get(effect.key, ())) != 1:
            raise proc.place.error(f"{effect.label} is not an effect of exactly one RANDOM statement of this step.")
        label, has_subject = proc.random_effects[effect.key][0]
        if has_subject and (subject is None or effect.factors or values[1:]):
            raise proc.place.error(
                "With SUBJECT= in RANDOM, an intercept or a slope takes one coefficient, and / SUBJECT lists the "
                "subjects' own. For class effects, write the RANDOM statement without SUBJECT=."
            )
        if label in found:
            raise proc.place.error(f"{label} is both a fixed and a random effect. Keep one of the two.")
        found[label] = [values[0] * weight for weight in subject or ()] if has_subject else values
    return found if proc.coding == "glm" else SAS.call("recoded", proc.model, found, proc.coding)


def _rows(cursor: Cursor, read: Callable[[Cursor], Any]) -> list[_Row]:
    rows: list[_Row] = []
    while not rows or cursor.accept(","):
        label = cursor.take().value if cursor.peek().kind == "text" else f"Row {len(rows) + 1}"
        rows.append(row := _Row(label, read(cursor)))
        if cursor.sees("("):
            row.divisor = read_options(cursor.group(), {"divisor": number}).get("divisor", 1)
        elif cursor.accept("divisor"):
            row.divisor = number(cursor)
    return rows


def _one_or_all(values: list[Any]) -> Any:
    return values if values[1:] else values[0]


def _for_each_row(options: Options, name: str, count: int, default: float) -> list[float]:
    """The last value of a short list serves the remaining rows."""
    values: list[float] = options.get(name, [default])
    if len(values) > count:
        raise options.places[name].error("There are more values than rows. Give at most one for each.")
    return values + values[-1:] * (count - len(values))


def _row_arguments(proc: Modelling, rows: list[_Row], options: Options) -> dict[str, Any]:
    if "upper" in options and "lower" in options:
        raise options.places["upper"].error("A test is UPPER or LOWER, not both. Remove one.")
    shared, nulls = _for_each_row(options, "divisor", len(rows), 1), _for_each_row(options, "testvalue", len(rows), 0)
    divisors = [row.divisor * divisor for row, divisor in zip(rows, shared, strict=True)]
    side = "greater" if "upper" in options else "less" if "lower" in options else None
    if side and "joint" in options:
        raise options.places["joint"].error("The one-sided joint test is not supported. Remove JOINT.")
    return {
        "labels": _one_or_all([row.label for row in rows]),
        "divisor": _one_or_all(divisors) if set(divisors) != {1} else None,
        "null": _one_or_all(nulls) if any(nulls) else None,
        "alternative": side,
        **adjustment(proc, options),
    }


def _report(proc: Modelling, table: str, result: Expression, options: Options) -> None:
    result = with_report(proc, result, options)
    if "joint" in options:
        result = proc.assign("estimates", result)
    proc.add(table, rescaled(proc, result, options, ("ilink", "exp")))
    add_covariances(proc, result, options)
    if "joint" in options:
        proc.add("Contrasts", result.call("joint_test"))


def _show_coefficients(proc: Modelling, rows: Any, labels: Any, divisor: Any = None) -> None:
    table = "ContrastCoef" if proc.name == "GLM" else "Coef"
    proc.describe(table, "Coef", rows=rows, labels=labels, divisor=divisor)


def estimate(proc: Modelling, cursor: Cursor) -> None:
    rows = _rows(cursor, lambda cursor: _effect_row(proc, cursor))
    options = proc.read_options(cursor, _ROW_OPTIONS | {"subject sub": _coefficients})
    if proc.name == "GENMOD":
        options["ilink"] = True
    given = _one_or_all([_as_dict(proc, row.coefficients, options.get("subject")) for row in rows])
    arguments = _row_arguments(proc, rows, options)
    if "e" in options:
        _show_coefficients(proc, given, arguments["labels"], arguments["divisor"])
    result = proc.model.call("estimate", given, **arguments, alpha=options.get("alpha", proc.alpha))
    _report(proc, "Estimates", result, options)


def contrast(proc: Modelling, cursor: Cursor) -> None:
    label = cursor.of_kind("text", "A label in quotes").value
    rows = [_effect_row(proc, cursor)]
    while cursor.accept(","):
        rows.append(_effect_row(proc, cursor))
    readers = {"e": flag, "subject sub": _coefficients, "wald": anything, "chisq": flag} | error_options(proc)
    if proc.name.endswith(("LOGISTIC", "PHREG")):
        readers |= {"estimate est": anything, "alpha": probability}
    options = proc.read_options(cursor, readers)
    test = None if proc.name != "GENMOD" or "wald" in options else "score" if proc.is_gee else "lr"
    model = tested_model(proc, options)
    given = [_as_dict(proc, row, options.get("subject")) for row in rows]
    if "e" in options:
        _show_coefficients(proc, given, [f"{label} {number + 1}" for number in range(len(given))])
    if proc.name == "GLM" and model is proc.model:
        proc.contrasts[label] = given
    table = "ContrastTest" if proc.name.endswith(("LOGISTIC", "PHREG")) else "Contrasts"
    found = model.call("contrast", _one_or_all(given), label=label, test=test)
    if "chisq" in options:
        found = SAS.call("describe", proc.model, "ChiSq", tests=found)
    proc.add(table if model is proc.model else "AltErrContrasts", found)
    if "estimate" in options:
        labels = [f"{label} {number + 1}" for number in range(len(given))] if given[1:] else [label]
        estimates = proc.model.call("estimate", given, labels, alpha=options.get("alpha", proc.alpha))
        proc.add("ContrastEstimate", SAS.call("back_transformed", estimates))


def lsmestimate(proc: Modelling, cursor: Cursor) -> None:
    effect = proc.term(proc.variables.class_effect(cursor))
    rows = _rows(cursor, lambda cursor: _effect_coefficients(proc, effect, cursor))
    options = proc.read_options(cursor, _ROW_OPTIONS | averaging_options(proc) | {"elsm": flag})
    how = averaging(proc, options)
    weights = [row.coefficients for row in rows]
    arguments = _row_arguments(proc, rows, options)
    means = proc.model.call("lsmeans", effect.label, **how)
    if "elsm" in options:
        proc.add("LSMCoef", means.dot("L"))
    if "e" in options:
        proc.describe("Coef", rows=weights, labels=arguments["labels"], divisor=arguments["divisor"], means=means)
    result = proc.model.call("lsmestimate", effect.label, weights, **arguments, **how)
    _report(proc, "LSMEstimates", result, options)


POST_FIT: dict[str, Handler] = {
    "lsmeans": lsmeans,
    "lsmean": lsmeans,
    "estimate": estimate,
    "contrast": contrast,
    "lsmestimate": lsmestimate,
    "slice": slice_statement,
    "store": Modelling.store,
}
