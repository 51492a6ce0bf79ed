"""The column space of the indicator-coded design: its rank, what is estimable, and an orthonormal basis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from linfit._base import memory
from linfit._base.arrays import Array, Codes, Mask
from linfit._base.storable import stored
from linfit.design.layout import Layout
from linfit.design.reduction import Summary
from linfit.design.rows import indicator_matrix, times_indicators
from linfit.linalg import invert_triangle, triangle_of, triangularize

__all__ = ["LeastSquares", "Span", "invert_triangle", "least_squares", "triangle_of", "triangularize"]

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

    @cached_property
    def null(self) -> Array:
        """A basis of the parameters that X maps to zero, in units of `scales`, with no entry above 1."""
        dropped = (np.bincount(self.kept, minlength=len(self.scales)) == 0).nonzero()[0]
        null = -self._solved(self.factor[:, dropped])
        null[dropped, np.arange(len(dropped))] = 1
        null *= self.scales[:, None]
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
        step = max(1, _CHUNK_ELEMENTS // max(1, self.rank))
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
    largest = max(layout.terms, key=lambda term: len(term.cells)).label if layout.terms else ""
    memory.require(
        8.0 * size * (3 * min(step, len(summary)) + 5 * min(size, len(summary))),
        f"Its fixed terms have {size:,} columns, most of them for {largest}. Remove that term, or make it random.",
    )
    triangle: Array = np.zeros((0, size + 1))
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
