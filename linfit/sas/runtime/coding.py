"""SAS's effect and reference codings and its odds ratios, as linear functions of the parameters in GLM coding."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Literal

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit._base.notes import without
from linfit.design.layout import Layout, Term
from linfit.formula.syntax import column_names, parse_tree
from linfit.model import Model
from linfit.report.result import Result
from linfit.sas.runtime.parts import layout_of, unquoted

Coding = Literal["effect", "ref"]
Row = dict[str, list[float]]


def _on_cells(term: Term, values: Array) -> list[float]:
    """Values for every combination of the term's levels, as its coefficients."""
    if len(term.cells) != len(values):
        raise LinfitError(f"{term.label} has an empty cell, so this needs / PARAM=GLM on the CLASS statement.")
    return list(map(float, values))


def recoded(model: Model, row: Mapping[str, Sequence[float]], coding: Coding) -> Row:
    """Coefficients of the parameters under PARAM=EFFECT or PARAM=REF, as those of `Model.estimate`.

    Parameters
    ----------
    model : Model
        Each of its terms follows all those that it contains.
    row : dict
        For each term, a coefficient for each of its parameters: the last level of every factor has none.
    coding : {"effect", "ref"}

    Returns
    -------
    dict

    Examples
    --------
    >>> import linfit.sas
    >>> m = linfit.fit("y ~ C(A)", linfit.datasets.load("nested"), like="sas")
    >>> linfit.sas.recoded(m, {"A": [1]}, "ref")["A"]
    [1.0, 0.0, 0.0, -1.0]
    """
    layout = layout_of(model)
    sizes = {name: len(factor.levels) for name, factor in layout.factors.items()}
    # A parameter is each level less the base: the last level, or the mean of all. Other factors are at their base.
    bases = {
        name: np.eye(size)[-1:] if coding == "ref" else np.full((1, size), 1 / size) for name, size in sizes.items()
    }
    found = {term.label: np.zeros(len(term.cells)) for term in layout.terms}
    for label, values in row.items():
        if label == "Intercept" and not layout.intercept:
            raise LinfitError("The model has no intercept.")
        given = layout.terms[0 if label == "Intercept" else layout.term_number(label)]
        count = math.prod(sizes[name] - 1 for name in given.factors)
        if len(values) > count:
            raise LinfitError(f"With PARAM={coding.upper()}, {label} takes {count} coefficients, not {len(values)}.")
        for term in layout.terms:
            if term.covariates == given.covariates and set(term.factors) >= set(given.factors):
                parts = [np.eye(sizes[f])[:-1] - bases[f] if f in given.factors else bases[f] for f in term.factors]
                matrix = reduce(np.kron, [np.ones((1, 1)), *parts])
                found[term.label] += _on_cells(term, np.asarray(values, float) @ matrix[: len(values)])
    return {label: values.tolist() for label, values in found.items()}


def reference_coefficients(model: Model, alpha: float = 0.05, limits: Literal["wald", "profile"] = "wald") -> Result:
    layout = layout_of(model)
    found = model.coefficients("sas", alpha=alpha, limits=limits)
    last = {
        label
        for term in layout.terms
        for label in layout.labels(term, term.cells[(term.cells == term.cells.max(axis=0, initial=0)).any(axis=1)])
    }
    # A multinomial model's rows are "level: parameter".
    kept = [label not in last and label.partition(": ")[2] not in last for label in found.table.index]
    note = "Reference coding: each level is compared with the last." if last else ""
    return Result(found.title, found.table.loc[kept], [*without(found.notes, "coding"), note])


def joint_tests(model: Model, test: Literal["wald", "lr", "score"] = "wald") -> Result:
    layout = layout_of(model)
    tests = []
    for term in (term for term in layout.terms if term.variables):
        count = math.prod(len(layout.factors[name].levels) - 1 for name in term.factors)
        rows = [recoded(model, {term.label: row}, "ref") for row in np.eye(count).tolist()]
        tests.append(model.contrast(rows, term.label, test=test))
    note = "Under reference coding, a term within an interaction is tested at the reference levels of the others."
    return Result("Joint tests", pd.concat([own.table for own in tests]), [*tests[0].notes, note])


def _reads(covariate: str) -> set[str]:
    return set(column_names(parse_tree(covariate))) if "(" in covariate else {unquoted(covariate)}


def _terms_with(layout: Layout, name: str) -> list[Term]:
    return [term for term in layout.terms if name in term.factors or any(name in _reads(x) for x in term.covariates)]


def _changes(layout: Layout, name: str, pairs: bool, units: Sequence[float]) -> dict[str, Array]:
    """The comparisons of one variable: for a factor as weights of its levels, for a covariate as its change."""
    if name not in layout.factors:
        return {name if list(units) == [1] else f"{name} units={unit:g}": np.array([unit]) for unit in units}
    levels = layout.factors[name].levels
    identity = np.eye(len(levels))
    count = len(levels)
    compared = [(i, j) for i in range(count) for j in range(i + 1, count) if pairs or j == count - 1]
    return {f"{name} {levels[i]} vs {levels[j]}": identity[i] - identity[j] for i, j in compared}


def _settings(layout: Layout, name: str, given: Sequence[object] | None) -> dict[str, Array]:
    """Where a variable that interacts is held: at each level, or at its mean, unless values are given."""
    if name in layout.factors:
        factor = layout.factors[name]
        codes = range(len(factor.levels)) if given is None else [at if at == -1 else factor.code(at) for at in given]
        return {f"{name}={factor.levels[code]}": np.eye(len(factor.levels))[code] for code in codes}
    return {f"{name}={value:g}": np.array([value]) for value in given or [layout.variables[name][0]]}


def _ratio_rows(
    layout: Layout, name: str, pairs: bool, units: Sequence[float], at: Mapping[str, Sequence[object]]
) -> dict[str, Row]:
    terms = _terms_with(layout, name)
    if not terms or any("(" in x for term in terms for x in term.covariates):
        raise LinfitError(f"A ratio for {name} needs it in the model, and no power of a variable in its effects.")
    others = list(dict.fromkeys(other for term in terms for other in map(unquoted, term.variables) if other != name))
    rows = {}
    for (label, change), *held in product(
        _changes(layout, name, pairs, units).items(),
        *(_settings(layout, other, at.get(other)).items() for other in others),
    ):
        values = {name: change} | {other: value for other, (_, value) in zip(others, held, strict=True)}
        where = f" at {' '.join(text for text, _ in held)}" if held else ""
        rows[label + where] = {
            term.label: np.prod(
                [values[f][term.cells[:, i]] for i, f in enumerate(term.factors)]
                + [values[unquoted(x)].repeat(len(term.cells)) for x in term.covariates],
                axis=0,
            ).tolist()
            for term in terms
        }
    return rows


def ratios(
    model: Model,
    alpha: float = 0.05,
    variable: str | None = None,
    pairs: bool = False,
    units: Mapping[str, Sequence[float]] | None = None,
    at: Mapping[str, Sequence[object]] | None = None,
    limits: Literal["wald", "profile"] = "wald",
    title: str = "Odds ratios",
) -> Result:
    """Odds or hazard ratios of one `variable`, or of each that is in no interaction. Level −1 in `at` is the last."""
    layout = layout_of(model)
    units = units or {}
    plain = [unquoted(term.label) for term in layout.terms if len(term.variables) == 1 and "(" not in term.label]
    names = [variable] if variable else [name for name in plain if len(_terms_with(layout, name)) == 1]
    rows: dict[str, Row] = {}
    for name in names:
        rows |= _ratio_rows(layout, name, pairs, units.get(name, units.get("", [1])), at or {})
    skips = not variable and len(names) < len(layout.terms) - layout.intercept
    notes = ["Variables that are in an interaction have no ratio of their own."] if skips else []
    if not rows:
        return Result(title, pd.DataFrame(columns=["estimate", "lower", "upper"], dtype=float), notes)
    found = model.estimate(list(rows.values()), list(rows), alpha=alpha)
    table = found.table[["estimate", "lower", "upper"]]
    if limits == "profile":
        table = _profile_limits(model, table, list(rows.values()), alpha)
        notes.append("The limits are from the profile likelihood.")
    with np.errstate(over="ignore"):
        return Result(title, table.apply(np.exp), [*found.notes, *notes], level=1 - alpha)


def _profile_limits(model: Model, table: pd.DataFrame, rows: Sequence[Row], alpha: float) -> pd.DataFrame:
    """Each row must be a multiple of one coefficient."""
    layout = layout_of(model)
    found = []
    limits = model.coefficients("sas", alpha=alpha, limits="profile").table[["lower", "upper"]]
    for row in rows:
        (label, values), *others = row.items()
        term = layout.terms[layout.term_number(label)]
        if others or len(table) != len(rows) or (term.factors and values[-1] != -1):
            raise LinfitError("Profile limits are supported for one logit's main effects, against the reference level.")
        at = int(np.argmax(values))
        found.append(np.sort(values[at] * limits.loc[layout.labels(term, term.cells)[at]].to_numpy()))
    return table.assign(lower=np.array(found)[:, 0], upper=np.array(found)[:, 1])
