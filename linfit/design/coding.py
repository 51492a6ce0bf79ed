"""Treatment, sum and a formula's own coding, as views of the indicator coding."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from linfit._base import memory
from linfit._base.arrays import Array, Codes
from linfit._base.errors import check_choice
from linfit.design.absorbed import AbsorbedSpan, last_independent_rows
from linfit.design.cells import distinct_cells, number_cells
from linfit.design.layout import Contrasts, Layout, Term
from linfit.design.span import Span
from linfit.linalg import invert_triangle, triangularize

CODINGS = {
    "treatment": "Treatment coding: each level is compared with the first.",
    "sas": "SAS coding: redundant parameters are set to 0, and the others are relative to them.",
    "sum": "Sum coding: the effects of a factor's levels add to zero.",
}


@dataclass(frozen=True, eq=False)
class Coding:
    """The coded design matrix is the indicator-coded one times `matrix`."""

    name: str  # one of CODINGS, or "formula"
    note: str
    matrix: Array
    labels: list[str]
    owners: Codes  # the term of each column
    independent: bool = True  # the columns of `matrix` are sure to be


def coding_of(layout: Layout, name: str | None = None) -> Coding:
    """A coding by name. Without one it is what the formula says, and for the other factors what `like` says."""
    own = {f: c for f in layout.margins.factors if name is None and (c := layout.factors[f].contrasts)}
    name = layout.conventions.coding if name is None else check_choice("coding", name, CODINGS)
    memory.require(
        32.0 * layout.size**2,
        f"That is for a table of all {layout.size:,} coefficients. Use lsmeans() or estimate() instead.",
    )
    if name == "sas" and not own:
        return Coding(name, CODINGS[name], np.eye(layout.size), layout.parameter_labels, layout.owners)
    contrasts = {f: own.get(f) or _default(name, len(layout.factors[f].levels)) for f in layout.margins.factors}
    renamed = {factor: chosen.labels for factor, chosen in own.items() if chosen.matrix is not None}
    blocks: list[Array] = [np.zeros((layout.size, 0))]
    labels: list[str] = []
    owners: list[int] = []
    for number, (term, part) in enumerate(zip(layout.terms, layout.slices, strict=True)):
        chosen = {position: contrasts[term.factors[position]] for position in _contrasted_factors(layout, number)}
        matrix, cells = _contrasts(term, chosen)
        width = len(layout.product_columns[term.product])
        block = np.zeros((layout.size, len(cells) * width))
        block[part] = matrix if width == 1 else np.kron(matrix, np.eye(width))
        blocks.append(block)
        labels += layout.labels(term, cells, {f: renamed[f] for i in chosen if (f := term.factors[i]) in renamed})
        owners += [number] * block.shape[1]
    note = " ".join(f"Coding of {factor}: {chosen.description}." for factor, chosen in contrasts.items())
    coding = Coding(name, CODINGS[name], np.concatenate(blocks, axis=1), labels, np.array(owners, np.intp))
    return replace(coding, name="formula", note=note, independent=not renamed) if own else coding


def _default(name: str, levels: int) -> Contrasts:
    if name == "sum":
        return Contrasts("sum", "the effects add to zero")
    if name == "sas":
        return Contrasts("base", "each level is compared with the last", levels - 1)
    return Contrasts("base", "each level is compared with the first")


def coded_parameters(span: Span, coding: Coding) -> tuple[Array, Codes]:
    """The map from working coordinates to the coded parameters that are not redundant, and which those are."""
    if isinstance(span, AbsorbedSpan) and coding.independent:
        return _by_null_space(span, coding.matrix)
    size = coding.matrix.shape[1]
    floors = span.floors @ np.abs(coding.matrix)
    work, kept = triangularize(np.hstack([span.factor @ coding.matrix, np.eye(span.rank)]), floors)
    return invert_triangle(work[: len(kept), kept]) @ work[: len(kept), size:], kept


def _by_null_space(span: Span, matrix: Array) -> tuple[Array, Codes]:
    """Solve C γ + N t = β, which is sparse but for the few columns of the null space N."""
    from scipy.sparse import bmat, csc_array, hstack, identity
    from scipy.sparse.linalg import splu

    coded = csc_array(matrix)
    size, count = coded.shape
    projection = splu(csc_array(bmat([[identity(size), coded], [coded.T, None]])))
    left_over, within = np.split(
        projection.solve(np.pad(span.null / span.scales[:, None], [(0, count), (0, 0)])), [size]
    )
    _, sizes, axes = np.linalg.svd(left_over * span.scales[:, None], full_matrices=False)
    redundant = within @ axes[sizes <= 100 * span.tolerance].T
    units = (abs(coded).T @ span.scales) / abs(coded).sum(axis=0)
    kept = np.delete(np.arange(count), last_independent_rows(redundant * units[:, None]))
    system = splu(csc_array(hstack([coded[:, kept], csc_array(span.null_space())])))
    return system.solve(span.basis)[: len(kept)], kept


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


def _contrasts(term: Term, chosen: dict[int, Contrasts]) -> tuple[Array, Codes]:
    """Contrasts of the cells, and the cells that name them. A factor with a matrix is named by its columns."""
    matrices = {position: c.matrix for position, c in chosen.items() if c.matrix is not None}
    if not matrices:
        return _against_bases(term.cells, chosen)
    plain = term.cells * np.isin(np.arange(len(term.factors)), list(matrices), invert=True)
    ids, cells = distinct_cells(list(plain.T), len(plain))
    matrix, named = _against_bases(cells, {position: c for position, c in chosen.items() if c.matrix is None})
    matrix = matrix[ids]
    for position, own in matrices.items():
        matrix = (matrix[:, :, None] * own[term.cells[:, position], None, :]).reshape(len(matrix), -1)
        named = np.repeat(named, own.shape[1], axis=0)
        named[:, position] = np.arange(len(named)) % max(own.shape[1], 1)
    order = np.lexsort(named.T[::-1])
    return matrix[:, order], named[order]


def _against_bases(cells: Codes, chosen: dict[int, Contrasts]) -> tuple[Array, Codes]:
    """Each parent cell has its own bases: the chosen levels if it has them, else its first, or for sums its last."""
    parents, count = number_cells([cells[:, i] for i in range(cells.shape[1]) if i not in chosen], len(cells))
    at_base = []
    for position, contrasts in chosen.items():
        codes = cells[:, position]
        ranks = codes if contrasts.kind == "sum" else np.where(codes == contrasts.base, 1, -codes)
        best = np.full(count, ranks.min())
        np.maximum.at(best, parents, ranks)
        at_base.append(ranks == best[parents])
    named = ~np.any(at_base, axis=0) if at_base else np.ones(len(cells), bool)
    matrix = (parents[:, None] == parents[named]).astype(float)
    for (position, contrasts), is_base in zip(chosen.items(), at_base, strict=True):
        same = (cells[:, position, None] == cells[named, position]).astype(float)
        matrix *= same - is_base[:, None] if contrasts.kind == "sum" else same
    return matrix, cells[named]
