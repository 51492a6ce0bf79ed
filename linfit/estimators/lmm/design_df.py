"""Degrees of freedom that come from the design alone: containment and between-within."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError
from linfit.contract.denominators import FixedDf
from linfit.covariance import STRUCTURES, Identity, Unstructured
from linfit.design.cells import is_nested, number_cells
from linfit.design.design import Design
from linfit.design.reduction import Summary, summarize
from linfit.design.rows import random_entries, slope_values, times_indicators
from linfit.engine import Term, rank_with
from linfit.linalg import triangularize


@dataclass(frozen=True, eq=False)
class _Effect:
    """A random effect as SAS lists it: one slope variable within one grouping. `names` are the variables of both."""

    names: frozenset[str]
    subjects: Codes
    values: Array


def _effects(design: Design) -> list[_Effect]:
    summary = design.summary
    numeric = summary.unshifted[:-1]
    effects = []
    for term in design.layout.random:
        if term.structure is not None and term.on_points:
            cells, points, values = random_entries(term, summary.codes, numeric)
            names = [*term.factors, *(name for factor in term.structure.factors for name in factor.time_columns)]
            effects.append(_Effect(frozenset(names), number_cells([cells, points[0]], len(cells))[0], values))
            continue
        cells = term.locate(summary.codes, len(summary))
        values = slope_values(term, summary.codes, numeric)
        for variables in dict.fromkeys(slope.variables for slope in term.slopes):
            own = values[[slope.variables == variables for slope in term.slopes]]
            effects.append(_Effect(frozenset(term.factors + variables), cells, own))
    return effects


def _fixed(design: Design, summary: Summary) -> Array:
    return times_indicators(design.layout, summary.codes, summary.unshifted[:-1], design.span.basis)


def _rank(fixed: Array, effects: list[_Effect]) -> int:
    """rank [X Z]."""
    return rank_with(fixed, [Term(Identity(), own.subjects, row[None]) for own in effects for row in own.values])


def containment(design: Design) -> FixedDf:
    """A term takes the least gain in rank among the random effects that contain it by name."""
    effects = _effects(design)
    fixed = _fixed(design, design.summary)
    ranks = [design.span.rank] + [_rank(fixed, effects[: number + 1]) for number in range(len(effects))]
    by_term = {}
    for term in design.layout.terms:
        gains = [gain for gain, own in zip(np.diff(ranks), effects, strict=True) if set(term.variables) <= own.names]
        if gains:
            by_term[term.label] = float(min(gains))
    residual = design.layout.n - ranks[-1]
    warning = _unnamed(design, by_term) if residual else " The residual has none left, so choose another ddf=."
    return FixedDf(float(residual), by_term, f"Degrees of freedom: containment.{warning}")


def _unnamed(design: Design, contained: Mapping[str, float]) -> str:
    """Containment goes by names, so it misses a subject that is nested only through its labels."""
    codes = design.summary.codes
    for term in design.layout.terms:
        if not term.factors or term.covariates or term.label in contained:
            continue
        for group in design.layout.random:
            if all(is_nested(group.locate(codes, len(design.summary)), codes[name]) for name in term.factors):
                remedy = "Use" if group.structure else f"Write (1 | {term.label}:{group.label}), or use"
                return (
                    f" {term.label} is constant within {group.label}, but is not named in it, so it gets the residual "
                    f"df, which are too many. {remedy} ddf='satterthwaite'."
                )
    return ""


def _strata(
    design: Design, summary: Summary, subjects: Codes, inside: Mapping[str, frozenset[str]]
) -> dict[str, float]:
    """With several sets of within-subject factors, SAS gives each the df of its interaction with the subjects."""
    sets = sorted(dict.fromkeys(filter(None, inside.values())), key=len)
    if len(sets) < 2:
        return {}
    fixed = _fixed(design, summary)
    effects = list[_Effect]()
    df = {}
    for factors in (frozenset[str](), *sets):
        cells = number_cells([subjects, *(summary.codes[name] for name in sorted(factors))], len(summary))[0]
        lower = [effect for effect in effects if effect.names < factors]
        effects.append(_Effect(factors, cells, summary.values[:1]))
        if lower:
            df[factors] = _rank(fixed, [*lower, effects[-1]]) - _rank(fixed, lower)
    return {label: float(df[factors]) for label, factors in inside.items() if df.get(factors)}


def between_within(design: Design, subjects: Codes | None = None) -> FixedDf:
    """Terms that are constant within subjects take the subjects' df, and others the rest.

    `subjects` number those of the design's rows. They default to the residual term's, or the coarsest random term's.
    """
    layout = design.layout
    span = design.span
    summary = design.summary if subjects is None else summarize(design.rows)
    if subjects is not None:
        columns = [subjects]
    elif layout.residual:
        columns = [summary.codes[name] for name in layout.residual.group + layout.residual.subject]
    elif layout.random:
        columns = [summary.codes[name] for name in min(layout.random, key=lambda term: len(term.cells)).factors]
    else:
        raise LinfitError("Between-within df need a subject. Add a term such as (1 | subject), or use ddf='residual'.")
    subjects, count = number_cells(columns, len(summary))
    ones = summary.values[0]
    steady = []
    for column in summary.values[:-1]:
        means = np.bincount(subjects, column * ones) / np.bincount(subjects, ones * ones)
        steady.append(np.abs(column - means[subjects] * ones).max() <= 1e-10 * np.abs(column).max())
    between_factors = {name for name in layout.margins.factors if is_nested(subjects, summary.codes[name])}
    between_terms = [
        number
        for number, term in enumerate(layout.terms)
        if set(term.factors) <= between_factors and all(steady[c] for c in layout.product_columns[term.product])
    ]
    chosen = np.isin(layout.owners, between_terms)
    residual = layout.n - span.rank
    between = min(count - len(triangularize(span.factor[:, chosen], span.floors[chosen])[1]), residual)
    only = layout.residual if not layout.random else None
    unstructured = only is not None and not only.second and STRUCTURES[only.structure] is Unstructured
    within = between if unstructured and between > 0 else residual - between
    by_term = {layout.terms[number].label: float(between or within) for number in between_terms}
    if not unstructured:
        inside = {t.label: frozenset(t.factors) - between_factors for t in layout.terms if t.label not in by_term}
        by_term |= _strata(design, summary, subjects, inside)
    return FixedDf(float(within or between), by_term, "Degrees of freedom: between-within.")


def independent_subjects(design: Design, summary: Summary | None = None) -> Codes:
    """Of each row, or each row of a summary: its level of the grouping that every other is nested in."""
    layout = design.layout
    rows = design.rows if summary is None else summary
    names = [term.factors for term in layout.random]
    if layout.residual is not None:
        names.append(layout.residual.group + layout.residual.subject)
    groupings = [number_cells([rows.codes[name] for name in own], len(rows))[0] for own in names]
    for subjects in groupings:
        if subjects.any() and all(is_nested(other, subjects) for other in groupings):
            return subjects
    raise LinfitError(
        "covariance='empirical' needs independent subjects: one grouping that all random and residual terms are "
        "nested in. With crossed terms use the model's covariance."
    )
