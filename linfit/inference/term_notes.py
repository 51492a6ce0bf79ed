"""Why a table of tests may lack the rows or the df that its reader expects, or test something else."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from linfit._base.errors import listed
from linfit.contract.solution import Fit
from linfit.design.cells import number_cells
from linfit.design.layout import Layout
from linfit.formula.syntax import column_names, parse_tree, quoted
from linfit.inference.empty_cells import empty_cell_notes
from linfit.inference.notes import centring_notes


def notes_on_terms(fit: Fit, kind: int) -> list[str]:
    layout = fit.layout
    notes = [*empty_cell_notes(layout), *_numeric_codes(layout)]
    if not any(term.variables for term in layout.terms):
        remedy = " For the random terms use random_tests()." if layout.random else ""
        notes.append(f"The model has no fixed term to test.{remedy}")
    if kind >= 3:
        notes += [*_tested_at(layout), *centring_notes(layout)]
    if kind == 3 and layout.like != "jmp":
        notes += _unequal_nesting(layout)
    return notes


def _numeric_codes(layout: Layout) -> Iterator[str]:
    for name, count in layout.few_values.items():
        # One that is also transformed, as in I(x^2), is surely meant as a number.
        readers = {c.label for c in layout.covariates.values() if name in column_names(parse_tree(c.source))}
        if 2 < count <= layout.n / 2 and readers == {name} and any(name in term.covariates for term in layout.terms):
            remedy = f"For a factor write C({quoted(name)})."
            yield f"{name} is numeric, so its {count} values are fitted by a slope. {remedy}"


def _tested_at(layout: Layout) -> Iterator[str]:
    plain = {frozenset(term.factors): term.label for term in layout.terms if term.factors and not term.covariates}
    for term in layout.terms:
        if term.covariates and frozenset(term.factors) in plain:
            centred = any(layout.covariates[key].centres for key in layout.products[term.product])
            where = "is at its mean" if centred else "is 0"
            yield f"{plain[frozenset(term.factors)]} is tested where {':'.join(sorted(term.covariates))} {where}."


def _unequal_nesting(layout: Layout) -> Iterator[str]:
    """SAS's type III weighs the cells of two or more parents by the numbers of levels that are nested in them."""
    for term in layout.terms:
        parents = {parent for name in term.factors for parent in layout.factors[name].parents}
        if len(parents) < 2:
            continue
        cells = number_cells([term.cells[:, term.factors.index(name)] for name in parents], len(term.cells))[0]
        affected = [
            other.label
            for other in layout.terms
            if other.factors and set(other.factors) < parents and term.contains(other)
        ]
        if affected and np.ptp(np.bincount(cells)):
            yield (
                f"{term.label} has unequal numbers of levels in its parents' cells, so as in SAS the type III test of "
                f"{listed(affected)} weighs those cells unequally. For a test of equal LS-means use like='jmp'."
            )
