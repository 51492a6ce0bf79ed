"""Degrees of freedom that come from the design alone: containment, between-within and residual."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError
from linfit.contract.denominators import FixedDf
from linfit.design.cells import is_nested, number_cells
from linfit.design.design import Design
from linfit.design.rows import slope_values
from linfit.design.span import triangularize
from linfit.engine.absorption import Rotation, random_columns
from linfit.engine.system import System


@dataclass(frozen=True, eq=False)
class _Effect:
    """A random effect as SAS lists it: one slope variable within one grouping."""

    factors: frozenset[str]
    slope: frozenset[str]
    ids: Codes
    values: Array
    count: int


def _effects(design: Design) -> list[_Effect]:
    summary = design.summary
    effects = []
    for term in design.layout.random:
        ids = term.locate(summary.codes, len(summary))
        values = slope_values(term, summary.codes, summary.unshifted)
        for variables in dict.fromkeys(slope.variables for slope in term.slopes):
            own = values[[slope.variables == variables for slope in term.slopes]]
            effects.append(_Effect(frozenset(term.factors), frozenset(variables), ids, own, len(term.cells)))
    return effects


def _rank(fixed: Array, effects: list[_Effect]) -> int:
    """rank [X Z]. The largest grouping is counted cell by cell, and only the rest is factored."""
    largest = max(effects, key=lambda effect: effect.count)
    absorbed = [effect for effect in effects if effect.factors == largest.factors]
    slopes = {effect.slope for effect in absorbed}
    rest = [e for e in effects if not (e.slope in slopes and is_nested(largest.ids, e.ids))]
    rotation = Rotation.of(np.concatenate([effect.values for effect in absorbed]), largest.ids)
    sparse = random_columns([(effect.ids, effect.values, effect.count) for effect in rest], len(fixed))
    within = rotation.split(sparse, fixed)[3]
    lengths = np.concatenate([np.asarray((sparse * sparse).sum(axis=0)).ravel(), np.ones(fixed.shape[1])])
    scales = 1 / np.sqrt(np.where(lengths > 0, lengths, 1))
    within *= scales * scales[:, None]
    found = lapack.dpstrf(within, tol=1e-9)[2] if within.diagonal().max(initial=0) > 1e-9 else 0
    return len(rotation.sources) + int(found)


def containment(design: Design, system: System) -> FixedDf:
    effects = _effects(design)
    ranks = [system.rank] + [_rank(system.fixed, effects[: number + 1]) for number in range(len(effects))]
    by_term = {}
    for term in design.layout.terms:
        gains = [
            gain for gain, e in zip(np.diff(ranks), effects, strict=True) if set(term.variables) <= e.factors | e.slope
        ]
        if gains:
            by_term[term.label] = float(min(gains))
    return FixedDf(float(system.n - ranks[-1]), by_term, f"Degrees of freedom: containment.{_unnamed(design, by_term)}")


def _unnamed(design: Design, contained: Mapping[str, float]) -> str:
    """Containment goes by names, so it misses a subject that is nested only through its labels."""
    codes = design.summary.codes
    rows = len(design.summary)
    for term in design.layout.terms:
        if not term.factors or term.covariates or term.label in contained:
            continue
        for group in design.layout.random:
            if all(is_nested(group.locate(codes, rows), codes[name]) for name in term.factors):
                return (
                    f" {term.label} is constant within {group.label}, but is not named in it, so it gets the residual "
                    f"df, which are too many. Write (1 | {term.label}:{group.label}), or use ddf='satterthwaite'."
                )
    return ""


def _strata(design: Design, system: System, subjects: Codes, inside: Mapping[str, frozenset[str]]) -> dict[str, float]:
    """With several sets of within-subject factors, SAS gives each the df of its interaction with the subjects."""
    sets = sorted(dict.fromkeys(filter(None, inside.values())), key=len)
    summary = design.summary
    if len(sets) < 2:
        return {}
    effects = dict[frozenset[str], _Effect]()
    df = {}
    for factors in (frozenset(), *sets):
        ids, count = number_cells([subjects, *(summary.codes[name] for name in sorted(factors))], len(summary))
        lower = [effect for other, effect in effects.items() if other < factors]
        effects[factors] = _Effect(factors, frozenset(), ids, summary.values[:1], count)
        if lower:
            df[factors] = _rank(system.fixed, [*lower, effects[factors]]) - _rank(system.fixed, lower)
    return {label: float(df[factors]) for label, factors in inside.items() if df.get(factors)}


def between_within(design: Design, system: System) -> FixedDf:
    layout = design.layout
    summary = design.summary
    span = design.span
    if not (layout.residual or layout.random):
        raise LinfitError("Between-within df need a subject. Add a term such as (1 | subject), or use ddf='residual'.")
    residual_term = layout.residual
    coarsest = min(layout.random, key=lambda term: len(term.cells), default=None)
    names = residual_term.group + residual_term.subject if residual_term else coarsest.factors if coarsest else ()
    subjects, count = number_cells([summary.codes[name] for name in names], len(summary))
    ones = summary.values[0]
    means = [
        np.bincount(subjects, column * ones) / np.bincount(subjects, ones * ones) for column in summary.values[:-1]
    ]
    steady = [
        np.abs(column - mean[subjects] * ones).max() <= 1e-10 * np.abs(column).max()
        for column, mean in zip(summary.values, means, strict=False)
    ]
    between_factors = {name for name in layout.margins.factors if is_nested(subjects, summary.codes[name])}
    between_terms = [
        number
        for number, term in enumerate(layout.terms)
        if set(term.factors) <= between_factors and all(steady[c] for c in layout.product_columns[term.product])
    ]
    columns = np.isin(layout.owners, between_terms)
    residual = system.n - system.rank
    between = min(count - len(triangularize(span.factor[:, columns], span.floors[columns])[1]), residual)
    unstructured = system.residual.structure == "us" and not layout.random
    within = between if unstructured and between > 0 else residual - between
    by_term = {layout.terms[number].label: float(between or within) for number in between_terms}
    if not unstructured:
        inside = {t.label: frozenset(t.factors) - between_factors for t in layout.terms if t.label not in by_term}
        by_term |= _strata(design, system, subjects, inside)
    return FixedDf(float(within or between), by_term, "Degrees of freedom: between-within.")
