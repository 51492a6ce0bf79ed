"""The hypotheses of types I to IV, built on the indicator coding as SAS defines them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit.design.cells import distinct_cells, number_cells
from linfit.design.layout import Layout, Term
from linfit.design.span import Span
from linfit.linalg import orthonormal_basis, triangularize

ROMAN = {1: "I", 2: "II", 3: "III", 4: "IV"}
_KNOWN: WeakKeyDictionary[Span, dict[tuple[int, int], Hypothesis]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """Independent rows, each 1 for one of the term's parameters (`pivots`): as L, and in working coordinates."""

    matrix: Array
    rows: Array
    pivots: Codes
    unique: bool = True


def hypothesis(layout: Layout, span: Span, term: int, kind: int) -> Hypothesis:
    """What type `kind` tests for a term. It depends on the design alone, so models of one design share it."""
    known = _KNOWN.setdefault(span, {})
    if (term, kind) not in known:
        known[term, kind] = (_sequential if kind <= 2 else _marginal)(layout, span, term, kind)
    return known[term, kind]


def hypothesis_axes(layout: Layout, span: Span, term: int, kind: int) -> Array:
    """Orthonormal rows in working coordinates: the term's sum of squares is the squared length of their estimates."""
    if _adds_last(layout, term, kind):
        return span.added(_adjusted_for(layout, term, kind), _columns(layout, [term]))
    rows = hypothesis(layout, span, term, kind if _containing(layout, term) else 3).rows
    return orthonormal_basis(rows.T).T if len(rows) else rows


def sum_of_squares(layout: Layout, span: Span, term: int, kind: int, coordinates: Array) -> tuple[Array, int]:
    """A term's sum of squares and its df. `coordinates` may have a first axis of responses."""
    if _adds_last(layout, term, kind):
        return span.added_squares(_adjusted_for(layout, term, kind), _columns(layout, [term]), coordinates)
    axes = hypothesis_axes(layout, span, term, kind)
    return ((coordinates @ axes.T) ** 2).sum(axis=-1), len(axes)


def _adds_last(layout: Layout, term: int, kind: int) -> bool:
    """Whether the test is best found as what the term adds. If no term contains it, types II to IV agree."""
    return kind == 1 or (term in (len(layout.terms) - 1, layout.absorbed) and not _containing(layout, term))


def _adjusted_for(layout: Layout, term: int, kind: int) -> Codes:
    """Type I adjusts for the earlier terms, and type II for all that do not contain this one."""
    excluded = range(term, len(layout.terms)) if kind == 1 else {term, *_containing(layout, term)}
    return _columns(layout, [number for number in range(len(layout.terms)) if number not in excluded])


def _columns(layout: Layout, terms: list[int]) -> Codes:
    chosen = np.zeros(len(layout.terms), bool)
    chosen[terms] = True
    return chosen[layout.owners].nonzero()[0]


def _containing(layout: Layout, term: int) -> list[int]:
    return [number for number, other in enumerate(layout.terms) if other.contains(layout.terms[term])]


def _sequential(layout: Layout, span: Span, term: int, kind: int) -> Hypothesis:
    own = layout.slices[term]
    rows = span.added(_adjusted_for(layout, term, kind), _columns(layout, [term]))
    matrix = span.functions(rows)
    pivots = own.start + _pivots(matrix[:, own], span.floors[own], layout.conventions.hypotheses_against_first_level)
    if len(pivots) == len(rows):
        rows = np.linalg.solve(matrix[:, pivots], rows)
    return Hypothesis(span.functions(rows), rows, pivots)


def _pivots(block: Array, floors: Array, against_first: bool) -> Codes:
    """The first independent columns, which sets each level against the last; or the last ones, as R has it."""
    if against_first:
        return np.sort(block.shape[1] - 1 - triangularize(block[:, ::-1], floors[::-1])[1])
    return triangularize(block, floors)[1]


def _split(matrix: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """The singular value decomposition, without the values that are rounding error."""
    if not matrix.size:
        return np.zeros((len(matrix), 0)), np.zeros(0), np.zeros((0, matrix.shape[1]))
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    keep = values > tolerance
    return left[:, keep], values[keep], right[keep]


def _orthogonal_to(columns: Array, tolerance: float) -> Array:
    """Orthonormal rows that span all that is orthogonal to the columns."""
    if not columns.size:
        return np.eye(len(columns))
    left, values, _ = np.linalg.svd(columns, full_matrices=len(columns) > columns.shape[1])
    return left[:, np.count_nonzero(values > tolerance) :].T


def equal_shares(layout: Layout, term: Term, free: Iterable[str]) -> Array:
    """The share of each cell of a term when the levels of the `free` factors weigh equally, within their parents."""
    shares = np.ones(len(term.cells))
    margins = layout.margins
    for name in free:
        parents = layout.factors[name].parents
        pairs = distinct_cells([margins.codes[f] for f in (*parents, name)], len(margins.cells))[1]
        own = [np.append(pairs[:, i], term.cells[:, term.factors.index(f)]) for i, f in enumerate(parents)]
        ids = number_cells(own, len(pairs) + len(shares))[0]
        shares /= np.bincount(ids[: len(pairs)])[ids[len(pairs) :]]
    return shares


def _level_weights(layout: Layout, term: int) -> Array:
    """Weights of the containing terms' parameters under which the shortest functions compare LS-means.

    JMP's effects sum to zero within each parent, however many levels it has. With equal numbers all weights are 1.
    """
    parts = [np.zeros(0)]
    for other in (layout.terms[number] for number in _containing(layout, term)):
        shares = equal_shares(layout, other, [name for name in other.factors if layout.factors[name].parents])
        parts.append(np.repeat(shares / shares.mean(), len(layout.product_columns[other.product])))
    return np.concatenate(parts)


def _marginal(layout: Layout, span: Span, term: int, kind: int) -> Hypothesis:
    """Estimable functions of this term and those that contain it. Type III takes the shortest."""
    own = layout.slices[term]
    above = _columns(layout, _containing(layout, term))
    tolerance = 100 * span.tolerance
    roots = np.sqrt(_level_weights(layout, term)) if layout.like == "jmp" and kind == 3 else np.ones(len(above))
    null_own = span.null[own]
    null_above = span.null[above] * roots[:, None]
    involved = np.abs(np.concatenate([null_own, null_above])).max(axis=0, initial=0) > span.tolerance
    null_own, null_above = null_own[:, involved], null_above[:, involved]
    left, values, right = _split(null_above, tolerance)
    # What the containing terms cannot cancel, the term's own coefficients must be orthogonal to.
    free = _orthogonal_to(null_own - (null_own @ right.T) @ right, tolerance)
    shared = kind == 4 and len(above) > len(values)  # otherwise the term's coefficients fix all the others
    # In type IV the choice of the base level changes the hypothesis, so it is SAS's under every convention.
    against_first = layout.conventions.hypotheses_against_first_level and not shared
    pivots = _pivots(free, np.full(free.shape[1], 1e-7), against_first)
    free = np.linalg.solve(free[:, pivots], free)
    matrix = np.zeros((len(free), layout.size))
    matrix[:, own] = free
    matrix[:, above] = -((free @ null_own) @ right.T / values) @ left.T * roots
    unique = _Sharing(layout, span, term).convert(matrix, pivots) if shared else True
    matrix *= span.scales / span.scales[own.start + pivots, None]
    return Hypothesis(matrix, span.working(matrix), own.start + pivots, unique)


class _Sharing:
    """Type IV: each coefficient of a term is spread evenly over the cells that the compared levels share."""

    def __init__(self, layout: Layout, span: Span, term: int) -> None:
        containing = _containing(layout, term)
        tested = layout.terms[term]
        self.span = span
        self.own = layout.slices[term]
        self.above = _columns(layout, containing)
        highest = [number for number in containing if not _containing(layout, number)]
        self.highest = np.isin(layout.owners[self.above], highest)
        self.width = len(layout.product_columns[tested.product])
        self.neighbours = np.ones((len(tested.cells),) * 2, bool)  # cells that meet in every containing term
        sources = []
        for other in (layout.terms[number] for number in containing):
            codes = dict(zip(other.factors, other.cells.T, strict=True))
            cells = tested.locate(codes, len(other.cells))
            sources.append((cells[:, None] * self.width + np.arange(self.width)).ravel())
            partners, count = number_cells([codes[name] for name in codes if name not in tested.factors], len(cells))
            present = np.zeros((len(tested.cells), count), np.float32)
            present[cells, partners] = 1
            self.neighbours &= present @ present.T > 0
        self.source = np.concatenate(sources)  # the term's own parameter under each of those above it

    def spread(self, coefficients: Array) -> tuple[Array, bool] | None:
        """The coefficients of the containing terms, and whether they use every cell of the compared levels."""
        null = self.span.null
        tolerance = 100 * self.span.tolerance
        compared = np.abs(coefficients) > tolerance
        top = compared[self.source] & self.highest
        middle = compared[self.source] & ~self.highest
        blocks = null[self.own][compared], null[self.above[top]], null[self.above[middle]]
        involved = np.abs(np.concatenate(blocks)).max(axis=0, initial=0) > self.span.tolerance
        null_own, null_top, null_middle = (block[:, involved] for block in blocks)
        target = -coefficients[compared] @ null_own
        middle_left, middle_values, middle_right = _split(null_middle, tolerance)
        left, values, right = _split(null_top - (null_top @ middle_right.T) @ middle_right, tolerance)
        spread = np.zeros(len(self.above))
        spread[top] = (target @ right.T / values) @ left.T
        spread[middle] = ((target - spread[top] @ null_top) @ middle_right.T / middle_values) @ middle_left.T
        if np.abs(spread[top] @ null_top + spread[middle] @ null_middle - target).max(initial=0) > tolerance:
            return None
        return spread, bool((np.abs(spread[top]) > tolerance).all())

    def convert(self, matrix: Array, pivots: Codes) -> bool:
        """Turn type III rows into type IV in place. Returns whether any other base level would test the same.

        A level that shares no cell with the last is compared with one that does, or with one linked to such a level.
        A row that no such comparison reaches stays as in type III.
        """
        done = np.zeros(len(matrix), bool)
        unique = True
        cells = pivots // self.width
        for number, row in enumerate(matrix):
            if found := self.spread(row[self.own]):
                row[self.above] = found[0]
                done[number] = True
            unique &= bool(found and found[1])
        bases = np.flatnonzero(done)[::-1].tolist()
        for base in bases:  # the list grows as levels are reached
            for number in np.flatnonzero(~done & self.neighbours[cells[base], cells])[::-1].tolist():
                if found := self.spread(matrix[number, self.own] - matrix[base, self.own]):
                    matrix[number, self.above] = found[0] + matrix[base, self.above]
                    done[number] = True
                    bases.append(number)
        return unique
