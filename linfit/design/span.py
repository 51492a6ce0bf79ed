"""The column space of the indicator-coded design: its rank, what is estimable, and an orthonormal basis."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from linfit._base import memory
from linfit._base.arrays import Array, Codes, Mask
from linfit._base.cached import cached_property
from linfit._base.storable import stored
from linfit.design.layout import Layout
from linfit.design.reduction import Summary
from linfit.design.rows import indicator_matrix, times_indicators
from linfit.linalg import triangle_of, triangularize

CHUNK_ELEMENTS = 4_000_000
_DEPENDENT = 1e-10  # of a column's centred length
_ROUNDING = 1e-14  # of its full length


@stored("span")
@dataclass(frozen=True, eq=False)
class Span:
    """X = Q R for the weighted design, with Q orthonormal. Estimators work with Q, in *working coordinates*.

    A column that depends on earlier ones is not `kept`, and its parameter is 0, as in SAS. The indicator-coded
    parameters are `basis @ coordinates`. `parameters`, `working`, `functions` and `added` cost less than the matrices
    where a large factor is absorbed.
    """

    factor: Array  # R: a row for each kept column
    kept: Codes
    floors: Array  # the length below which what is left of a column is rounding error
    scales: Array

    @property
    def rank(self) -> int:
        return len(self.kept)

    def columns(self, chosen: slice | Codes) -> Array:
        """Some columns of X, in working coordinates."""
        return self.factor[:, chosen]

    def _solved(self, right: Array) -> Array:
        """R⁻¹ `right`, by back substitution: an explicit inverse loses the digits of covariates far from zero twice."""
        solved = np.zeros((len(self.scales), right.shape[1]))
        if right.size:
            solved[self.kept] = lapack.dtrtrs(self.factor[:, self.kept], right)[0]
        return solved

    @cached_property
    def basis(self) -> Array:
        return self._solved(np.eye(self.rank))

    def parameters(self, coordinates: Array) -> Array:
        """The indicator-coded parameters of working coordinates, or of columns of them."""
        return self.basis @ coordinates

    def working(self, functions: Array) -> Array:
        """Rows of L in working coordinates."""
        return functions @ self.basis

    def functions(self, rows: Array) -> Array:
        """Rows in working coordinates as L."""
        return rows @ self.factor

    def added(self, before: Codes, own: Codes) -> Array:
        """Orthonormal rows in working coordinates, which span what the columns `own` add to those `before`."""
        order = np.concatenate([before, own])
        if len(own) and np.array_equal(order, np.arange(len(order))):
            chosen = np.flatnonzero((self.kept >= own[0]) & (self.kept <= own[-1]))
            return np.asarray(chosen[:, None] == np.arange(self.rank), float)
        return added_rows(self.factor[:, order], self.floors[order], len(before))

    def added_squares(self, before: Codes, own: Codes, coordinates: Array) -> tuple[Array, int]:
        """The sum of squares that the columns `own` add, and its df."""
        axes = self.added(before, own)
        return ((coordinates @ axes.T) ** 2).sum(axis=-1), len(axes)

    def null_space(self) -> Array:
        """A basis of the parameters that X maps to zero: for each column that is not kept, one that is 1 there."""
        dropped = (np.bincount(self.kept, minlength=len(self.scales)) == 0).nonzero()[0]
        null = -self._solved(self.factor[:, dropped])
        null[dropped, np.arange(len(dropped))] = 1
        return null

    @cached_property
    def null(self) -> Array:
        """The `null_space` in units of `scales`, with no entry above 1."""
        null = self.null_space() * self.scales[:, None]
        return np.asarray(null / np.abs(null).max(axis=0, initial=0))

    @cached_property
    def tolerance(self) -> float:
        """How far from zero rounding can carry an entry of `null`."""
        pivots = np.abs(self.factor[np.arange(self.rank), self.kept])
        return min(max(1e-4 * float((self.floors[self.kept] / pivots).max(initial=0)), 1e-9), 1e-5)

    def leaks(self, functions: Array) -> tuple[Array, Array]:
        """The part of each row of L that is not estimable, and the size against which to judge it."""
        scaled = functions / self.scales
        return scaled @ self.null, np.abs(scaled).max(axis=1, initial=0)

    def estimable(self, functions: Array) -> Mask:
        leaks, sizes = self.leaks(functions)
        return np.asarray(np.abs(leaks).max(axis=1, initial=0) <= self.tolerance * sizes)

    def squared_lengths(self, layout: Layout, codes: Mapping[str, Codes], numeric: Array) -> Array:
        """x′(X′WX)⁻x for each of some rows x."""
        lengths = np.empty(numeric.shape[1])
        step = max(1, CHUNK_ELEMENTS // max(1, self.rank))
        for start in range(0, len(lengths), step):
            part = slice(start, start + step)
            own = {name: column[part] for name, column in codes.items()}
            rows = times_indicators(layout, own, numeric[:, part], self.basis)
            lengths[part] = np.einsum("ij,ij->i", rows, rows)
        return lengths


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The weighted least-squares fit. `centred` are the coordinates of the response less `shift`."""

    span: Span
    coordinates: Array
    centred: Array
    shift: float
    rss: float
    corrected_total: float
    mean: float
    exact: bool  # the residuals are rounding error


def added_rows(columns: Array, floors: Array, before: int) -> Array:
    """Orthonormal rows that span what the later columns add to the first `before`."""
    work, kept = triangularize(np.hstack([columns, np.eye(len(columns))]), floors)
    return work[np.flatnonzero(kept >= before), len(floors) :]


def column_centres(layout: Layout, summary: Summary) -> Array:
    """What is taken from each column of [X y] before it is factored. Only an intercept can take it up."""
    if not layout.intercept:
        return np.zeros(layout.size + 1)
    pure = np.array([not term.factors for term in layout.terms])[layout.owners]
    return np.append(np.where(pure, summary.shifts[layout.numeric_columns], 0), summary.shifts[-1])


def _chunk_rows(size: int) -> int:
    return max(2 * size, CHUNK_ELEMENTS // (size + 1))


def centred_chunks(layout: Layout, summary: Summary, centres: Array) -> Iterator[tuple[slice, Array]]:
    """The weighted rows of [X y], less the centres."""
    shifted = np.flatnonzero(centres)
    sources = np.append(layout.numeric_columns, -1)[shifted]
    unshifted = summary.unshifted
    step = _chunk_rows(layout.size)
    for start in range(0, len(summary), step):
        part = slice(start, start + step)
        codes = {name: column[part] for name, column in summary.codes.items()}
        chunk = np.column_stack([indicator_matrix(layout, codes, unshifted[:-1, part]), unshifted[-1, part]])
        chunk[:, shifted] = summary.values[sources, part].T
        yield part, chunk


def rounding_floors(centred_lengths: Array, full_lengths: Array) -> Array:
    return np.asarray(np.maximum(_DEPENDENT * centred_lengths, _ROUNDING * full_lengths))


def least_squares(layout: Layout, summary: Summary) -> LeastSquares:
    """Factor [X y], chunk by chunk. With an intercept, columns are factored centred, and the centres put back."""
    summary = summary.reduced(layout.margins.factors)
    size = layout.size
    largest = max(layout.terms, key=lambda term: len(term.cells)).label if layout.terms else ""
    memory.require(
        8.0 * size * (3 * min(_chunk_rows(size), len(summary)) + 5 * min(size, len(summary))),
        f"Its fixed terms have {size:,} columns, most of them for {largest}. Remove that term, or make it random.",
    )
    centres = column_centres(layout, summary)
    triangle: Array = np.zeros((0, size + 1))
    for _, chunk in centred_chunks(layout, summary, centres):
        triangle = triangle_of(np.concatenate([triangle, chunk]))
    lengths = np.linalg.norm(triangle, axis=0)
    full_lengths = np.hypot(lengths, centres * triangle[0, 0])
    floors = rounding_floors(lengths, full_lengths)[:size]
    triangle, kept = triangularize(triangle, floors)
    rank = len(kept)
    residual = float(np.linalg.norm(triangle[rank:, size]))
    centred = triangle[:rank, size].copy()
    constant = triangle[0, 0]
    triangle[0] += centres * constant
    span = Span(triangle[:rank, :size].copy(), kept, floors, layout.scales[layout.numeric_columns])
    return fitted_response(span, summary, centred, centres[size], constant, residual, lengths[size], full_lengths[size])


def fitted_response(
    span: Span,
    summary: Summary,
    centred: Array,
    shift: float,
    constant: float,
    residual: float,
    length: float,
    full_length: float,
) -> LeastSquares:
    """`constant` is the coordinate of a column of ones. The lengths are the response's, centred and not."""
    values = summary.values
    offset = float(values[0] @ values[-1] / (values[0] @ values[0]))
    deviations = values[-1] - offset * values[0]
    coordinates = centred.copy()
    coordinates[:1] += shift * constant
    return LeastSquares(
        span=span,
        coordinates=coordinates,
        centred=centred,
        shift=float(shift),
        rss=residual**2,
        corrected_total=float(deviations @ deviations),
        mean=offset + float(summary.shifts[-1]),
        exact=bool(residual <= _ROUNDING * length + 4e-16 * full_length),
    )
