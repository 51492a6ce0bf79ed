"""Repeated measures in long form, with a row for each reading, laid out as a row of responses for each subject."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from linfit._base.arrays import Codes, Mask
from linfit._base.errors import LinfitError, listed, warn
from linfit.design.build import build_design
from linfit.design.cells import number_cells, representatives
from linfit.design.columns import Columns
from linfit.design.design import Design
from linfit.design.layout import Factor
from linfit.design.rows import Rows
from linfit.design.variables import Needs, Request
from linfit.formula.syntax import Node, column_names
from linfit.formula.terms import Effect, Formula, label_of
from linfit.multivariate.responses import Responses, residual_root


def by_subject(
    request: Request, columns: Columns, subject: Sequence[str], within: Sequence[str] | None
) -> tuple[Responses, list[Factor], list[str]]:
    """The fit of the between-subject terms to each cell of the within-subject factors; those factors; and notes."""
    formula = request.formula
    read = list(dict.fromkeys(name for variable in formula.variables for name in column_names(variable)))
    if formula.random or formula.residual or formula.options or subject[-1] in read:
        raise LinfitError(
            'repeated takes fixed terms alone, as in "y ~ group*time", and the subject in subject=. It makes the '
            "error term of each effect itself."
        )
    needs = Needs(labels=tuple(dict.fromkeys([*subject, *read, *(within or ())])))
    long = build_design(Request(_with_terms(formula, ()), functions=request.functions, needs=needs), columns)
    rows = long.rows
    notes = list(long.layout.notes)
    ids, count = number_cells([rows.extra_codes[name] for name in subject], len(rows))
    first = representatives(ids, count)
    varying = [name for name in needs.labels if (rows.extra_codes[name] != rows.extra_codes[name][first][ids]).any()]
    names = _within_names(formula, subject, within, varying)
    factors = [Factor(name, name, rows.extra_levels[name]) for name in names]
    sizes = [len(factor.levels) for factor in factors]
    cells = math.prod(sizes)
    complete = _complete_subjects(rows, ids, names, cells)
    if complete.sum() < 2:
        raise LinfitError(
            f"Fewer than two subjects have a reading in all {cells:,} cells of {' × '.join(names)}, which vary within "
            f"{':'.join(subject)}. If their labels repeat across groups, give subject=['group', {subject[-1]!r}]. "
            "For missing visits or a covariate that changes, fit a mixed model, such as y ~ group*time + us(time | id)."
        )
    if not complete.all():
        lacking = (
            " ".join(str(rows.extra_levels[n][rows.extra_codes[n][row]]) for n in subject) for row in first[~complete]
        )
        notes.append(
            f"{count - complete.sum():,} of {count:,} subjects lack a reading, and are left out: {listed(lacking)}. "
            "A mixed model with us(time | subject) would keep them."
        )
        warn(notes[-1])
    used = complete[ids]
    cell = np.ravel_multi_index([rows.extra_codes[name][used] for name in names], sizes)
    places = (np.cumsum(complete) - 1)[ids[used]] * cells + cell
    counts = np.bincount(places)
    if counts.max() > 1:
        notes.append(
            f"A subject has up to {counts.max():,} readings in a cell of {' × '.join(names)}, and their mean is used. "
            "If they differ in another factor, add it to the formula."
        )
        warn(notes[-1])
    values = (np.bincount(places, rows.response[used]) / counts).reshape(-1, cells)
    between = _between_formula(formula, names)
    if len(formula.fixed) + 1 < (len(between.fixed) + 1) * 2 ** len(names):
        notes.append("Every within-subject effect is crossed with the others and with each between-subject term.")
    kept = list(dict.fromkeys([*subject, *read, *request.categorical, *column_names(_response(formula))]))
    subjects = Columns(columns.selected(kept).iloc[rows.positions[first[complete]]])
    design = build_design(replace(request, formula=between), subjects)
    designs = [Design(design.layout, replace(design.rows, response=column), design.index) for column in values.T]
    fits = [(own.span, own.least_squares.coordinates) for own in designs]
    responses = Responses.of(list(map(str, range(cells))), design.layout, fits, residual_root(designs))
    return responses, factors, [*notes, *design.layout.notes]


def _response(formula: Formula) -> Node:
    assert formula.response is not None
    return formula.response


def _with_terms(formula: Formula, terms: Sequence[Effect]) -> Formula:
    variables = {variable for term in terms for variable in term.variables}
    return replace(formula, terms=tuple(terms), factors=formula.factors & variables, self_crossed=(), nestings=())


def _within_names(
    formula: Formula, subject: Sequence[str], named: Sequence[str] | None, varying: list[str]
) -> list[str]:
    if not varying:
        raise LinfitError(
            f"No variable of the formula varies within {':'.join(subject)}. Add the within-subject factor, as in "
            '"y ~ group*time", or use fit().'
        )
    for variable in formula.variables:
        if variable.op != "name" and set(column_names(variable)) & set(varying):
            raise LinfitError(
                f"{label_of(variable)} varies within subjects, so it must be a plain factor. Name its column, and "
                "get trends from contrasts('poly')."
            )
    for name in [] if named is None else [*named, *varying]:
        if name not in varying:
            raise LinfitError(f"{name} is the same in all rows of a subject. Leave it out of within=.")
        if named is not None and name not in named:
            raise LinfitError(
                f"{name} varies within {':'.join(subject)}. Add it to within=; or, if labels of subjects repeat "
                f"across its levels, give subject={[name, *subject]}."
            )
    return varying if named is None else list(dict.fromkeys(named))


def _complete_subjects(rows: Rows, ids: Codes, names: Sequence[str], cells: int) -> Mask:
    own, count = number_cells([ids, *(rows.extra_codes[name] for name in names)], len(ids))
    return np.asarray(np.bincount(ids[representatives(own, count)]) == cells)


def _between_formula(formula: Formula, within: Sequence[str]) -> Formula:
    """What is left of the terms without the within-subject factors."""
    terms: dict[frozenset[Node], Effect] = {}
    for term in formula.fixed:
        if term.nest and any(label_of(variable) in within for variable in term.variables):
            raise LinfitError(f"{term.label} is nested, and within-subject factors are crossed. Write it with *.")
        rest = Effect(tuple(variable for variable in term.crossed if label_of(variable) not in within), term.nest)
        if rest.variables:
            terms.setdefault(rest.key, rest)
    return _with_terms(formula, list(terms.values()))
