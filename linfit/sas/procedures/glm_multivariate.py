"""The MANOVA and REPEATED statements of PROC GLM and PROC ANOVA."""

from __future__ import annotations

from linfit.formula.syntax import quoted
from linfit.sas.language.cursor import Cursor, Reader, anything, equals, flag, number_list, one_of, ss_type
from linfit.sas.plan import Name
from linfit.sas.procedures.equations import read_sum
from linfit.sas.procedures.modelling import Modelling

_TRANSFORMS = {
    "contrast": "control",
    "polynomial poly": "poly",
    "helmert": "helmert",
    "mean": "mean",
    "profile": "profile",
}
_SHARED: dict[str, Reader] = {
    **dict.fromkeys(("printe", "printh", "summary"), flag),
    "htype": ss_type,
    "mstat": equals(one_of({"fapprox": None})),
}


def _joint_model(proc: Modelling) -> Name:
    response = f"cbind({', '.join(map(quoted, proc.responses))})"
    return proc.assign("joint", proc.fit(proc.formula(response)))


def _transform(proc: Modelling, cursor: Cursor) -> list[list[float]]:
    """M=, as equations in the responses or as rows of numbers in parentheses."""
    rows = list[list[float]]()
    inner = cursor.group() if cursor.sees("(") else None
    while not rows or (inner or cursor).accept(","):
        place = (inner or cursor).peek()
        weights = {} if inner else read_sum(cursor, proc.variables.spell)
        rows.append(inner.numbers() if inner else [weights.get(name, 0.0) for name in proc.responses])
        if len(rows[-1]) != len(proc.responses) or not set(weights) <= set(proc.responses):
            raise place.error("Each row of M= weighs the responses of the MODEL statement, all of them if as numbers.")
    if inner:
        inner.finish()
    return rows


def manova(proc: Modelling, cursor: Cursor, types: list[int], contrasts: dict[str, object]) -> None:
    effects = list[str]()
    error = None
    rows = None
    names = list[str]()
    prefix = "MVAR"
    while not (cursor.done or cursor.sees("/")):
        role = one_of({word: word for word in ("h", "e", "m", "mnames", "prefix")})(cursor)
        cursor.expect("=")
        if role == "h" and cursor.accept("_all_"):
            effects += [term.label for term in proc.terms]
        elif role == "h":
            found = proc.variables.effects(cursor, intercept=True)
            effects += [proc.term(effect, required=True).label if effect.size else "Intercept" for effect in found]
        elif role == "e":
            error = proc.term(proc.variables.effect(cursor), required=True).label
        elif role == "m":
            rows = _transform(proc, cursor)
        elif role == "prefix":
            prefix = cursor.name().value
        while role == "mnames" and cursor.peek().kind == "name" and cursor.peek(1).word != "=":
            names += [token.value for token in cursor.name_range()]
    options = proc.read_options(cursor, _SHARED | {"etype": ss_type, "short": anything})
    kind = options.get("htype", max(types))
    if error and options.get("etype", max(types)) != kind:
        raise proc.place.error("HTYPE= and ETYPE= must be the same here.")
    labels = [*names, *(f"{prefix}{at + 1}" for at in range(len(names), len(rows or ())))]
    proc.tabulate(
        _joint_model(proc),
        "MANOVA",
        effects=effects,
        error=error,
        transform=dict(zip(labels, rows, strict=False)) if rows else None,
        type=kind,
        contrasts=contrasts or None,
        asked=[name for name in ("printe", "printh", "summary") if name in options] or None,
    )


def _factor(proc: Modelling, cursor: Cursor) -> tuple[str, list[float], str, int | None]:
    name = cursor.name().value
    count = cursor.count(len(proc.responses)) if cursor.at_number else len(proc.responses)
    place = cursor.peek()
    levels: list[float] = number_list(cursor.group()) if cursor.sees("(") else list(range(1, count + 1))
    if len(levels) != count:
        raise cursor.since(place).error(f"The factor has {count} levels, so it takes {count} values.")
    kind = one_of(_TRANSFORMS)(cursor) if cursor.peek().kind == "name" else "control"
    control = cursor.group().count(count) if kind in ("control", "mean") and cursor.sees("(") else None
    return name, levels, kind, control


def repeated(proc: Modelling, cursor: Cursor, types: list[int], contrasts: dict[str, object]) -> None:
    factors = [_factor(proc, cursor)]
    while cursor.accept(","):
        factors.append(_factor(proc, cursor))
    readers = dict.fromkeys(("nom", "nou", "printm", "short"), flag) | {"uepsdef": equals(one_of({"hfl": None}))}
    options = proc.read_options(cursor, _SHARED | readers)
    proc.tabulate(
        _joint_model(proc),
        "REPEATED",
        within={name: levels for name, levels, _, _ in factors},
        kinds={name: kind for name, _, kind, _ in factors},
        controls={name: levels[at - 1] for name, levels, _, at in factors if at} or None,
        type=options.get("htype", max(types)),
        contrasts=contrasts or None,
        asked=[name for name in ("printe", "printh", "printm", "summary", "nom", "nou") if name in options] or None,
    )
