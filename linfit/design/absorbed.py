"""The column space of a design in which one term has very many levels, without any matrix of all of them squared.

Let D be that term's indicators and X₂ the other columns, centred. With w the cells' weights, M the cells' means of X₂,
and R the triangle of X₂ − D M, the working coordinates of the parameters (a, b) are

    between the cells: H √w (a + M b),    within them: R b.

H is the reflection that makes the first coordinate the constant.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array

from linfit._base import memory
from linfit._base.arrays import Array, Codes
from linfit._base.cached import cached_property
from linfit._base.storable import stored
from linfit.design.layout import Layout
from linfit.design.reduction import Summary
from linfit.design.rows import indicator_matrix
from linfit.design.span import (
    CHUNK_ELEMENTS,
    LeastSquares,
    Span,
    added_rows,
    centred_chunks,
    column_centres,
    fitted_response,
    rounding_floors,
)
from linfit.linalg import orthogonal_complement, thin_qr, triangle_of, triangularize

_NEGLIGIBLE = 1e-7  # of the largest entry of a null vector


@stored("absorbed span")
@dataclass(frozen=True, eq=False)
class AbsorbedSpan(Span):
    """`kept` and the parameters that are 0 are those of a dense span. `factor` is made on demand, not triangular."""

    factor: Array = field(init=False, repr=False)
    start: int  # the first parameter of the absorbed term
    roots: Array  # √w
    means: Array  # M
    centres: Array  # of X₂
    within: Span  # of X₂ − D M

    def __getattr__(self, name: str) -> Array:
        if name != "factor":
            raise AttributeError(name)
        return self._dense_factor

    @cached_property
    def _dense_factor(self) -> Array:
        return self.functions(self._identity())

    @cached_property
    def basis(self) -> Array:
        return self.parameters(self._identity())

    def _identity(self) -> Array:
        memory.require(
            32.0 * self.rank * len(self.scales),
            f"This takes a matrix of all {self.rank:,} parameters. Tests, LS-means, estimates and residuals do not.",
        )
        return np.eye(self.rank)

    @property
    def _own(self) -> slice:
        return slice(self.start, self.start + len(self.roots))

    @cached_property
    def _rest(self) -> Codes:
        return np.delete(np.arange(len(self.scales)), self._own)

    def reflected(self, rows: Array) -> Array:
        """`rows` times H = I − v v′ / v₀, where v = √w / |√w| + e₀."""
        mirror = self.roots / np.linalg.norm(self.roots)
        mirror[0] += 1
        return np.asarray(rows - (rows @ mirror / mirror[0])[..., None] * mirror)

    @cached_property
    def _rest_columns(self) -> Array:
        """The columns of X₂, uncentred, in working coordinates."""
        between = self.reflected(self.means.T * self.roots).T
        between[0] -= np.linalg.norm(self.roots) * self.centres
        return np.concatenate([between, self.within.factor])

    @cached_property
    def _dropped(self) -> Codes:
        return np.delete(np.arange(len(self.scales)), self.kept)

    @cached_property
    def _centred_null(self) -> Array:
        """The null space of the centred columns, with the identity in the rows of the dropped ones."""
        null = _null_space(self.start, self.means, self.within)
        return np.asarray(np.linalg.solve(null[self._dropped].T, null.T).T)

    def _uncentred(self, parameters: Array) -> Array:
        parameters[0] -= self.centres @ parameters[self._rest]
        return parameters

    def null_space(self) -> Array:
        return self._uncentred(self._centred_null.copy())

    @cached_property
    def tolerance(self) -> float:
        return self.within.tolerance

    def parameters(self, coordinates: Array) -> Array:
        between, within = np.split(coordinates, [len(self.roots)])
        found = np.empty((len(self.scales), *coordinates.shape[1:]))
        found[self._rest] = self.within.parameters(within)
        found[self._own] = (self.reflected(between.T) / self.roots).T - self.means @ found[self._rest]
        found -= self._centred_null @ found[self._dropped]
        return self._uncentred(found)

    def working(self, functions: Array) -> Array:
        centred = np.array(functions, float)
        centred[:, self._rest] -= centred[:, :1] * self.centres
        centred[:, self._dropped] -= centred @ self._centred_null
        own = centred[:, self._own]
        within = self.within.working(centred[:, self._rest] - own @ self.means)
        return np.hstack([self.reflected(own / self.roots), within])

    def functions(self, rows: Array) -> Array:
        found = np.empty((len(rows), len(self.scales)))
        found[:, self._own] = self.reflected(rows[:, : len(self.roots)]) * self.roots
        found[:, self._rest] = rows @ self._rest_columns
        return found

    def squared_lengths(self, layout: Layout, codes: Mapping[str, Codes], numeric: Array) -> Array:
        cells = layout.terms[layout.owners[self.start]].locate(codes, numeric.shape[1])
        lengths: Array = self.roots[cells] ** -2.0
        others = _without_absorbed(layout)
        step = max(1, CHUNK_ELEMENTS // max(1, others.size))
        for start in range(0, len(cells), step):
            part = slice(start, start + step)
            rows = indicator_matrix(others, {name: column[part] for name, column in codes.items()}, numeric[:, part])
            lengths[part] += (self.within.working(rows - self.centres - self.means[cells[part]]) ** 2).sum(axis=1)
        return lengths

    def _among_rest(self, columns: Codes) -> tuple[Codes, bool]:
        """Which columns of X₂ these are, and whether they include the absorbed term."""
        others = columns[(columns < self._own.start) | (columns >= self._own.stop)]
        return np.searchsorted(self._rest, others), len(others) < len(columns)

    def added(self, before: Codes, own: Codes) -> Array:
        if self._among_rest(own)[1]:
            self._identity()
            return orthogonal_complement(self._not_added(before).T).T
        earlier, absorbed = self._among_rest(before)
        columns = self._among_rest(own)[0]
        if absorbed:
            return np.pad(self.within.added(earlier, columns), [(0, 0), (len(self.roots), 0)])
        axes, triangle = thin_qr(self._rest_columns)
        order = np.append(earlier, columns)
        return added_rows(triangle[:, order], self.within.floors[order], len(earlier)) @ axes.T

    def _not_added(self, before: Codes) -> Array:
        """Orthonormal rows that span all but what the absorbed term adds to the columns `before`."""
        none = np.zeros(0, np.intp)
        later = np.setdiff1d(self._rest, before)
        return np.concatenate([self.added(none, before), self.added(np.append(before, self.start), later)])

    def added_squares(self, before: Codes, own: Codes, coordinates: Array) -> tuple[Array, int]:
        if not self._among_rest(own)[1]:
            return super().added_squares(before, own, coordinates)
        others = self._not_added(before)
        left = coordinates - (coordinates @ others.T) @ others
        return (left**2).sum(axis=-1), self.rank - len(others)


def _without_absorbed(layout: Layout) -> Layout:
    return replace(layout, terms=tuple(term for number, term in enumerate(layout.terms) if number != layout.absorbed))


def _null_space(start: int, means: Array, within: Span) -> Array:
    """A column that is constant within the cells, once others are taken from it, cancels against the absorbed term."""
    rest = within.null_space()
    return np.concatenate([rest[:start], -means @ rest, rest[start:]])


def last_independent_rows(matrix: Array) -> Codes:
    """For columns that span a null space: the parameters whose columns of X depend on earlier ones."""
    work = np.linalg.qr(matrix)[0]
    found = []
    for _ in range(work.shape[1]):
        lengths = np.linalg.norm(work, axis=1)
        found.append(np.flatnonzero(lengths > _NEGLIGIBLE * lengths.max())[-1])
        work = work @ orthogonal_complement(work[found[-1], :, None])
    return np.sort(np.array(found, np.intp))


def absorbed_least_squares(layout: Layout, summary: Summary) -> LeastSquares:
    """Take the cells' means out of the other columns and the response, and factor what is left."""
    assert layout.absorbed is not None
    term = layout.terms[layout.absorbed]
    own = layout.slices[layout.absorbed]
    others = _without_absorbed(layout)
    size = others.size
    count = len(term.cells)
    memory.require(
        8.0 * (size + 1) * (8 * count + 12 * size),
        f"{term.label} has {count:,} levels, and the other terms {size:,} columns. Remove one, or make it random.",
    )
    summary = summary.reduced(layout.margins.factors)
    cells = term.locate(summary.codes, len(summary))
    constant = summary.values[0]
    weights = np.bincount(cells, constant**2, count)
    centres = column_centres(others, summary)
    means = np.zeros((count, size + 1))
    for part, chunk in centred_chunks(others, summary, centres):
        rows = np.arange(len(chunk))
        means += csr_array((constant[part], (cells[part], rows)), shape=(count, len(rows))) @ chunk
    means /= weights[:, None]
    triangle: Array = np.zeros((0, size + 1))
    for part, chunk in centred_chunks(others, summary, centres):
        triangle = triangle_of(np.concatenate([triangle, chunk - constant[part, None] * means[cells[part]]]))
    lengths = np.sqrt((triangle**2).sum(axis=0) + weights @ means**2)
    full_lengths = np.hypot(lengths, centres * np.sqrt(weights.sum()))
    floors = rounding_floors(lengths, full_lengths)[:size]
    triangle, kept = triangularize(triangle, floors)
    scales = layout.scales[layout.numeric_columns]
    within = Span(triangle[: len(kept), :size].copy(), kept, floors, np.delete(scales, own))
    roots = np.sqrt(weights)
    spreads = np.insert(np.where(lengths > 0, lengths, 1)[:size], own.start, roots)
    null = _null_space(own.start, means[:, :size], within) * spreads[:, None]
    span = AbsorbedSpan(
        kept=np.delete(np.arange(layout.size), last_independent_rows(null)),
        floors=np.insert(floors, own.start, rounding_floors(roots, roots)),
        scales=scales,
        start=own.start,
        roots=roots,
        means=means[:, :size].copy(),
        centres=centres[:size],
        within=within,
    )
    centred = np.append(span.reflected(roots * means[:, size]), triangle[: len(kept), size])
    residual = float(np.linalg.norm(triangle[len(kept) :, size]))
    sizes = lengths[size], full_lengths[size]
    return fitted_response(span, summary, centred, centres[size], -float(np.linalg.norm(roots)), residual, *sizes)
