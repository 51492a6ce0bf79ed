"""The factorization H = L D L′ of a sparse symmetric matrix, and the selected inverse: H⁻¹ on the pattern of L.

Eliminating pivots 1 with border 2 takes the multipliers L₂₁ = H₂₁ H₁₁⁻¹ and leaves H₂₂ − L₂₁ H₁₂. Takahashi's
recurrence runs the other way: with Σ = H⁻¹, Σ₂₁ = −Σ₂₂ L₂₁ and Σ₁₁ = H₁₁⁻¹ − L₂₁′ Σ₂₁. It needs Σ₂₂ only where L has
entries. H, its factor and Σ share one layout, a flat array that `Elimination.locate` indexes.
"""

from __future__ import annotations

from hashlib import sha256
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy.sparse import csr_array

from linfit._base.arrays import Array, Codes
from linfit._base.cached import cached_property
from linfit.linalg.ordering import front_seconds, order
from linfit.linalg.symmetric import SymmetricFactor

_CHUNK_ELEMENTS = 2_000_000
# The prediction errors of a fit are several matrices of one pattern. They share its analysis while any is in use.
_ANALYSED: WeakValueDictionary[bytes, Elimination] = WeakValueDictionary()


def _digest(pattern: csr_array) -> bytes:
    return sha256(np.concatenate([pattern.indptr, pattern.indices], dtype=np.int64).data).digest()


class Elimination:
    """What can be known from the pattern alone: the order, the layout, and the cost in `seconds` and `bytes`."""

    def __init__(self, pattern: csr_array, classes: Codes | None = None) -> None:
        self.size = size = pattern.shape[0]
        self._rounds, self._fronts = order(pattern, np.zeros(size, np.intp) if classes is None else classes)
        none = np.zeros(0, np.intp)
        self.sequence = np.concatenate(
            [none, *(own.pivots for own in self._rounds), *(own.pivots for own in self._fronts)]
        )
        self.places = np.empty(size, np.intp)
        self.places[self.sequence] = np.arange(size)
        # A panel holds the columns of one front, or of one pivot of a round, row by row. Its keys name its rows.
        keys, widths, heights = [none], [none], [none]
        for found in self._rounds:
            pivots = self.places[found.pivots]
            sizes = np.diff(found.starts)
            own = np.concatenate([pivots * (size + 1), np.repeat(pivots * size, sizes) + self.places[found.borders]])
            keys.append(np.sort(own))
            widths.append(np.ones(len(pivots), np.intp))
            heights.append(sizes + 1)
        for front in self._fronts:
            rows = np.sort(self.places[np.concatenate([front.pivots, front.border])])
            keys.append(rows[0] * size + rows)
            widths.append(np.array([len(front.pivots)]))
            heights.append(np.array([len(rows)]))
        self._keys, width, height = map(np.concatenate, (keys, widths, heights))
        self._first = np.repeat(np.cumsum(width) - width, width)
        self._stride = np.repeat(width, width)
        self._first_key = np.repeat(np.cumsum(height) - height, width)
        self._origin = np.repeat(np.cumsum(width * height) - width * height, width) + np.arange(size) - self._first
        self.length = int(width @ height) + 1  # the last place stands for every entry outside the pattern
        self._root = int(self._first[-1]) if size else 0
        _ANALYSED[_digest(pattern)] = self

    def _is_dense(self, number: int) -> bool:
        """Whether a round's borders lie in the last front, and fill so much of it that dense products are quicker."""
        found = self._rounds[number]
        cheaper = 1e-10 * len(found.pivots) * (self.size - self._root + 20) ** 2 < 1e-8 * found.pairs
        return bool(cheaper and self.places[found.borders].min() >= self._root)

    @cached_property
    def _pairs(self) -> float:
        return sum(found.pairs for number, found in enumerate(self._rounds) if not self._is_dense(number))

    @property
    def seconds(self) -> float:
        """A rough cost of one factorization with its selected inverse."""
        fronts = sum(front_seconds(len(front.pivots), len(front.border)) for front in self._fronts)
        return fronts + 2e-4 * len(self._rounds) + 1e-8 * (self._pairs + len(self._keys))

    @property
    def bytes(self) -> float:
        return 8 * (4.0 * self.length + 4 * self._pairs + sum(len(front.border) ** 2 for front in self._fronts))

    def locate(self, rows: Codes, columns: Codes) -> Codes:
        """Where the layout holds each entry, or its mirror image. The last place, if it has none."""
        return self._locate(self.places[rows], self.places[columns])

    def last_block(self, entries: Array, rows: slice) -> Array | None:
        """A diagonal block of the selected inverse, if all of it lies in the last front."""
        places = self.places[rows] - self._root
        width = self.size - self._root
        return None if places.min() < 0 else entries[-1 - width**2 : -1].reshape(width, width)[places].take(places, 1)

    def _in_root(self, rows: Codes, columns: Codes) -> Codes:
        width = self.size - self._root
        return np.asarray(rows * width + (columns + (self.length - 1 - width * width - self._root * (width + 1))))

    def _locate(self, rows: Codes, columns: Codes) -> Codes:
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        if columns.min(initial=self.size) >= self._root:
            return self._in_root(rows, columns)
        keys = self._first[columns] * self.size + rows
        found = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        places = self._origin[columns] + (found - self._first_key[columns]) * self._stride[columns]
        return np.where(self._keys[found] == keys, places, self.length - 1)

    def _square(self, rows: Codes) -> Codes:
        """The last front has both its triangles, and is quickest read row by row."""
        return (self._in_root if rows.min(initial=self.size) >= self._root else self._locate)(rows[:, None], rows)

    @cached_property
    def steps(self) -> list[_Pivots | _Front]:
        steps: list[_Pivots | _Front] = []
        start = 0
        for number, found in enumerate(self._rounds):
            pivots = slice(start, start := start + len(found.pivots))
            steps.append((_CrowdedPivots if self._is_dense(number) else _Pivots)(self, pivots, found.starts))
        for front in self._fronts:
            steps.append(_Front(self, slice(start, start := start + len(front.pivots)), len(front.border)))
        return steps


class _Pivots:
    """A round. Each pair of rows in a pivot's border is one entry to update."""

    def __init__(self, plan: Elimination, pivots: slice, starts: Codes) -> None:
        self.pivots = pivots
        self.starts = starts
        self.sizes = np.diff(starts)
        self.diagonal = plan._origin[pivots]
        self.owners = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.below = self.diagonal[0] + np.arange(starts[-1]) + self.owners + 1
        self.rows = plan._keys[self.below] % plan.size
        self.shape = (len(self.sizes), plan.size - pivots.stop)
        self.columns = (self.rows - pivots.stop).astype(starts.dtype)
        self._prepare(plan)

    def _prepare(self, plan: Elimination) -> None:
        firsts = self.starts[self.owners]
        self.counts = np.arange(len(firsts)) - firsts + 1
        self.pair_starts = np.append(0, np.cumsum(self.counts))
        self.partners = np.arange(self.pair_starts[-1]) - np.repeat(self.pair_starts[:-1] - firsts, self.counts)
        locate = plan._in_root if self.rows.min(initial=plan.size) >= plan._root else plan._locate
        self.targets = locate(np.repeat(self.rows, self.counts), self.rows[self.partners])

    def _update(self, entries: Array, below: Array, multipliers: Array) -> None:
        products = np.repeat(-below, self.counts)
        products *= multipliers[self.partners]
        np.add.at(entries, self.targets, products)

    def _border_times(self, inverse: Array, multipliers: Array) -> Array:
        """Σ₂₂ L₂₁."""
        lower = csr_array((inverse[self.targets], self.partners, self.pair_starts), shape=(len(multipliers),) * 2)
        return np.asarray(
            lower @ multipliers + multipliers @ lower - lower.data[self.pair_starts[1:] - 1] * multipliers
        )

    def factor(self, entries: Array) -> tuple[float, int, tuple[Array, csr_array]]:
        diagonal = entries[self.diagonal]
        below = entries[self.below]
        multipliers = below / np.repeat(diagonal, self.sizes)
        self._update(entries, below, multipliers)
        matrix = csr_array((multipliers, self.columns, self.starts), shape=self.shape)
        return float(np.log(np.abs(diagonal)).sum()), int((diagonal < 0).sum()), (diagonal, matrix)

    def forward(self, factor: tuple[Array, csr_array], right: Array) -> None:
        right[self.pivots.stop :] -= factor[1].T @ right[self.pivots]

    def backward(self, factor: tuple[Array, csr_array], right: Array) -> None:
        right[self.pivots] /= factor[0][:, None]
        right[self.pivots] -= factor[1] @ right[self.pivots.stop :]

    def invert(self, factor: tuple[Array, csr_array], inverse: Array) -> None:
        multipliers = factor[1].data
        products = self._border_times(inverse, multipliers)
        inverse[self.below] = -products
        inverse[self.diagonal] = 1 / factor[0] + np.bincount(self.owners, products * multipliers, len(self.sizes))


class _CrowdedPivots(_Pivots):
    """A round whose borders cover much of the last front."""

    def _prepare(self, plan: Elimination) -> None:
        self.width = plan.size - plan._root
        self.cells = self.owners * self.width + self.rows - plan._root

    def _dense(self, values: Array) -> Array:
        dense = np.zeros(len(self.sizes) * self.width)
        dense[self.cells] = values
        return dense.reshape(-1, self.width)

    def _last(self, entries: Array) -> Array:
        return entries[-1 - self.width**2 : -1].reshape(self.width, self.width)

    def _update(self, entries: Array, below: Array, multipliers: Array) -> None:
        self._last(entries)[:] -= self._dense(below).T @ self._dense(multipliers)

    def _border_times(self, inverse: Array, multipliers: Array) -> Array:
        return np.asarray((self._dense(multipliers) @ self._last(inverse)).ravel()[self.cells])


class _Front:
    def __init__(self, plan: Elimination, pivots: slice, border: int) -> None:
        self.pivots = pivots
        self.width = pivots.stop - pivots.start
        start = plan._origin[pivots.start]
        self.panel = slice(start, start + self.width * (self.width + border))
        self.border = plan._keys[plan._first_key[pivots.start] + self.width :][:border] % plan.size
        self.targets = plan._square(self.border)

    def factor(self, entries: Array) -> tuple[float, int, tuple[SymmetricFactor, Array]]:
        panel = entries[self.panel].reshape(-1, self.width)
        pivots = SymmetricFactor(panel[None, : self.width])
        half = panel[self.width :] @ pivots.root[0]
        signed = half if pivots.definite else half * pivots.signs
        entries[self.targets] -= signed @ half.T  # where mirror images share a place, they get one value
        negatives = 0 if pivots.definite else int(pivots.negatives[0])
        return float(pivots.log_determinant[0]), negatives, (pivots, signed @ pivots.root[0].T)

    def forward(self, factor: tuple[SymmetricFactor, Array], right: Array) -> None:
        right[self.border] -= factor[1] @ right[self.pivots]

    def backward(self, factor: tuple[SymmetricFactor, Array], right: Array) -> None:
        right[self.pivots] = factor[0].solve(right[self.pivots])[0] - factor[1].T @ right[self.border]

    def invert(self, factor: tuple[SymmetricFactor, Array], inverse: Array) -> None:
        panel = inverse[self.panel].reshape(-1, self.width)
        panel[: self.width] = factor[0].inverse()[0]
        if len(self.border):
            products = inverse[self.targets] @ factor[1]
            panel[self.width :] = -products
            panel[: self.width] += factor[1].T @ products


class SparseFactor:
    """The factor of a matrix whose `entries`, which it overwrites, are in the layout of `plan`.

    The matrix may be indefinite. If it is singular, `log_determinant` is not finite.
    """

    def __init__(self, plan: Elimination, entries: Array) -> None:
        self.plan = plan
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            found = [step.factor(entries) for step in plan.steps]
        self.log_determinant = sum(part[0] for part in found)
        self.negatives = sum(part[1] for part in found)
        self._steps: list[tuple[Any, Any]] = [(step, part[2]) for step, part in zip(plan.steps, found, strict=True)]

    def solve(self, right: Array) -> Array:
        """H⁻¹ times a vector or a matrix."""
        work = right.take(self.plan.sequence, axis=0).reshape(len(right), right[:1].size).astype(float, copy=False)
        for step, factor in self._steps:
            step.forward(factor, work)
        for step, factor in reversed(self._steps):
            step.backward(factor, work)
        return work.take(self.plan.places, axis=0).reshape(right.shape)

    def selected_inverse(self) -> Array:
        """H⁻¹ in the layout of the plan."""
        inverse = np.empty(self.plan.length)
        inverse[-1] = 0
        for step, factor in reversed(self._steps):
            step.invert(factor, inverse)
        return inverse


class SparseInverse(SparseFactor):
    """The inverse of a sparse symmetric matrix, never formed."""

    def __init__(self, matrix: csr_array) -> None:
        matrix = csr_array(matrix)
        pattern = csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
        plan = _ANALYSED.get(_digest(matrix)) or Elimination(csr_array(pattern + pattern.T))
        given = matrix.tocoo()
        entries = np.zeros(plan.length)
        entries[plan.locate(given.row, given.col)] = given.data
        super().__init__(plan, entries)

    @cached_property
    def _selected(self) -> Array:
        return self.selected_inverse()

    def quadratic(self, rows: csr_array) -> Array:
        """The diagonal of A H⁻¹ A′. A row of A whose pairs of columns are not all in the pattern takes a solve."""
        rows = csr_array(rows)
        sizes = np.diff(rows.indptr)
        found = np.zeros(len(sizes))
        missed = sizes.astype(float) ** 2 > self.plan.size + 1000
        for size in np.unique(sizes[~missed & (sizes > 0)]).tolist():
            own = np.flatnonzero(sizes == size)
            for chunk in np.array_split(own, 1 + len(own) * size * size // _CHUNK_ELEMENTS):
                entries = rows.indptr[chunk, None] + np.arange(size)
                columns, values = rows.indices[entries], rows.data[entries]
                places = self.plan.locate(columns[:, :, None], columns[:, None, :])
                found[chunk] = np.einsum("ia,iab,ib->i", values, self._selected[places], values)
                missed[chunk] = (places == self.plan.length - 1).any(axis=(1, 2))
        own = np.flatnonzero(missed)
        for chunk in np.array_split(own, 1 + len(own) * self.plan.size // _CHUNK_ELEMENTS) if len(own) else ():
            dense = rows[chunk].toarray().T
            found[chunk] = (dense * self.solve(dense)).sum(axis=0)
        return found
