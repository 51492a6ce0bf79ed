"""Treatment and sum coding, as views of the indicator coding."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit._base.errors import check_choice
from linfit.design.cells import number_cells
from linfit.design.layout import Layout, Term
from linfit.design.span import Span, invert_triangle, triangularize

CODINGS = ("treatment", "sas", "sum")


@dataclass(frozen=True, eq=False)
class Coding:
    """The coded design matrix is the indicator-coded one times `matrix`."""

    matrix: Array
    labels: list[str]
    owners: Codes  # the term of each column


def coding_of(layout: Layout, name: str) -> Coding:
    check_choice("coding", name, CODINGS)
    if name == "sas":
        return Coding(np.eye(layout.size), layout.parameter_labels, layout.owners)
    blocks = [np.zeros((layout.size, 0))]
    labels = []
    owners = []
    for number, (term, part) in enumerate(zip(layout.terms, layout.slices, strict=True)):
        contrasts, cells = _contrasts(term, _contrasted_factors(layout, number), name)
        width = len(layout.product_columns[term.product])
        block = np.zeros((layout.size, len(cells) * width))
        block[part] = contrasts if width == 1 else np.kron(contrasts, np.eye(width))
        blocks.append(block)
        labels += layout.labels(term, cells)
        owners += [number] * block.shape[1]
    return Coding(np.concatenate(blocks, axis=1), labels, np.array(owners, np.intp))


def coded_parameters(span: Span, coding: Coding) -> tuple[Array, Codes]:
    """The map from working coordinates to the coded parameters that are not redundant, and which those are."""
    size = coding.matrix.shape[1]
    floors = span.floors @ np.abs(coding.matrix)
    work, kept = triangularize(np.hstack([span.factor @ coding.matrix, np.eye(span.rank)]), floors)
    return invert_triangle(work[: len(kept), kept]) @ work[: len(kept), size:], kept


def _contrasted_factors(layout: Layout, number: int) -> list[int]:
    """R's rule: a factor loses a level if the rest of the term is already spanned."""
    term = layout.terms[number]
    others = [
        set(other.factors)
        for position, other in enumerate(layout.terms)
        if other.covariates == term.covariates
        and (position < number or term.contains(other))
        and not other.contains(term)
    ]
    return [
        position
        for position, name in enumerate(term.factors)
        if name not in term.nest and any(set(term.factors) - {name} <= other for other in others)
    ]


def _contrasts(term: Term, contrasted: list[int], coding: str) -> tuple[Array, Codes]:
    """Contrasts of the cells, and the cells that name them. Each parent cell has its own base levels."""
    cells = term.cells
    parents, count = number_cells([cells[:, i] for i in range(cells.shape[1]) if i not in contrasted], len(cells))
    at_base = []
    for position in contrasted:
        codes = cells[:, position] if coding == "sum" else -cells[:, position]
        base = np.full(count, codes.min())
        np.maximum.at(base, parents, codes)
        at_base.append(codes == base[parents])
    named = ~np.any(at_base, axis=0) if at_base else np.ones(len(cells), bool)
    matrix = (parents[:, None] == parents[named]).astype(float)
    for position, is_base in zip(contrasted, at_base, strict=True):
        same = (cells[:, position, None] == cells[named, position]).astype(float)
        matrix *= same - is_base[:, None] if coding == "sum" else same
    return matrix, cells[named]
