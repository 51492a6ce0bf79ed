"""The column space of the indicator-coded design: its rank, what is estimable, and an orthonormal basis."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack

from linfit._base.arrays import Array, Codes, Mask
from linfit._base.storable import stored
from linfit.design.layout import Layout
from linfit.design.reduction import Summary
from linfit.design.rows import indicator_matrix

_CHUNK_ELEMENTS = 4_000_000
_DEPENDENT = 1e-10  # of a column's centred length
_ROUNDING = 1e-14  # of its full length


@stored("span")
@dataclass(frozen=True, eq=False)
class Span:
    """X = Q R for the weighted design, with Q orthonormal. Estimators work with Q, in *working coordinates*.

    A column that depends on earlier ones is not `kept`, and its parameter is 0, as in SAS. The indicator-coded
    parameters are `basis @ coordinates`.
    """

    factor: Array  # R: a row for each kept column
    kept: Codes
    floors: Array  # the length below which what is left of a column is rounding error
    scales: Array

    @property
    def rank(self) -> int:
        return len(self.kept)

    @cached_property
    def basis(self) -> Array:
        basis = np.zeros(self.factor.shape[::-1])
        basis[self.kept] = invert_triangle(self.factor[:, self.kept])
        return basis

    @cached_property
    def null(self) -> Array:
        """A basis of the parameters that X maps to zero, in units of `scales`, with no entry above 1."""
        dropped = (np.bincount(self.kept, minlength=len(self.scales)) == 0).nonzero()[0]
        null = -self.basis @ self.factor[:, dropped]
        null[dropped, np.arange(len(dropped))] = 1
        null *= self.scales[:, None]
        return null / np.abs(null).max(axis=0, initial=0)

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
        return np.abs(leaks).max(axis=1, initial=0) <= self.tolerance * sizes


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


def triangle_of(matrix: Array) -> Array:
    """The R of a QR factorization."""
    if matrix.size > 10_000 or not matrix.size:
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    packed = lapack.dgeqrf(matrix)[0][: matrix.shape[1]]  # on a small matrix NumPy's checks cost more than the work
    return packed * _upper(*packed.shape)


@lru_cache(maxsize=64)
def _upper(rows: int, columns: int) -> Mask:
    return np.arange(rows)[:, None] <= np.arange(columns)


def invert_triangle(triangle: Array) -> Array:
    return lapack.dtrtri(triangle)[0] if len(triangle) else triangle


def triangularize(matrix: Array, floors: Array) -> tuple[Array, Codes]:
    """Householder QR that skips each column which depends on earlier ones. Returns R and the columns kept.

    Only the first `len(floors)` columns may be kept. R has as many rows as `matrix`.
    """
    work = np.array(matrix, float, order="C")
    kept: list[int] = []
    nonzero = work[:, : len(floors)] != 0
    lowest = len(work) - np.argmax(nonzero[::-1], axis=0) if len(work) else np.zeros(len(floors), np.intp)
    depths = np.maximum.accumulate(np.where(nonzero.any(axis=0), lowest, 0))
    for column, (floor, depth) in enumerate(zip(floors.tolist(), depths.tolist(), strict=True)):
        row = len(kept)
        below = work[row:depth, column]
        length = float(below @ below) ** 0.5
        if length <= floor:
            below[:] = 0
            continue
        kept.append(column)
        if length != abs(below[0]) or below[1:].any():
            pivot = -length if below[0] > 0 else length
            mirror = below.copy()
            mirror[0] -= pivot
            rest = work[row:depth, column + 1 :]
            rest += np.outer(mirror, (mirror @ rest) / (pivot * mirror[0]))
            below[:] = 0
            below[0] = pivot
    return work, np.array(kept, np.intp)


def least_squares(layout: Layout, summary: Summary) -> LeastSquares:
    """Factor [X y], chunk by chunk. With an intercept, columns are factored centred, and the centres put back."""
    summary = summary.reduced(layout.margins.factors)
    size, values = layout.size, summary.values
    centres = np.zeros(size + 1)
    if layout.intercept:
        pure = np.array([not term.factors for term in layout.terms])[layout.owners]
        centres = np.append(np.where(pure, summary.shifts[layout.numeric_columns], 0), summary.shifts[-1])
    shifted = np.flatnonzero(centres)
    sources = np.append(layout.numeric_columns, -1)[shifted]
    unshifted = summary.unshifted
    step = max(2 * size, _CHUNK_ELEMENTS // (size + 1))
    triangle = np.zeros((0, size + 1))
    for start in range(0, len(summary), step):
        part = slice(start, start + step)
        codes = {name: column[part] for name, column in summary.codes.items()}
        chunk = np.column_stack([indicator_matrix(layout, codes, unshifted[:-1, part]), unshifted[-1, part]])
        chunk[:, shifted] = values[sources, part].T
        triangle = triangle_of(np.concatenate([triangle, chunk]))
    lengths = np.linalg.norm(triangle, axis=0)
    full_lengths = np.hypot(lengths, centres * triangle[0, 0])
    floors = np.maximum(_DEPENDENT * lengths, _ROUNDING * full_lengths)[:size]
    triangle, kept = triangularize(triangle, floors)
    rank = len(kept)
    residual = float(np.linalg.norm(triangle[rank:, size]))
    centred = triangle[:rank, size].copy()
    triangle[0] += centres * triangle[0, 0]
    offset = float(values[0] @ values[-1] / (values[0] @ values[0]))
    deviations = values[-1] - offset * values[0]
    return LeastSquares(
        span=Span(triangle[:rank, :size].copy(), kept, floors, layout.scales[layout.numeric_columns]),
        coordinates=triangle[:rank, size].copy(),
        centred=centred,
        shift=float(centres[-1]),
        rss=residual**2,
        corrected_total=float(deviations @ deviations),
        mean=offset + float(summary.shifts[-1]),
        exact=residual <= _ROUNDING * lengths[size] + 4e-16 * full_lengths[size],
    )
