"""H = I + M′ W M for spherical random effects u, where the random part of the predictor is M u.

As in the linear mixed model, the largest term and those nested with it are absorbed: their part of H is block
diagonal. Only the Schur complement of the other terms is dense.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array

from linfit._base import memory
from linfit._base.arrays import Array, Codes
from linfit.design.cells import representatives
from linfit.engine.absorption import choose_plan
from linfit.engine.components import Component


class Pattern:
    """Where M has entries. Each row of the data has one in each *slot*: a slope of a component.

    The absorbed effects come first, block by block, with blocks of one size together. `places` gives the column of
    each effect in the order of `RandomEffects.values`.
    """

    def __init__(self, components: Sequence[Component]) -> None:
        plan = choose_plan(components, None, 1)
        self.size = sum(component.size for component in components)
        blocks = np.full(self.size, -1)
        for c in plan.absorbed:
            blocks[c.positions] = plan.blocks[representatives(c.ids, len(c.positions)), None]
        block_sizes = np.bincount(blocks[blocks >= 0])
        order = np.lexsort((blocks, block_sizes[blocks], blocks < 0))
        self.places = np.argsort(order)
        self.inner = int(block_sizes.sum())
        self.outer = self.size - self.inner
        outer = max((c for c in components if c not in plan.absorbed), key=lambda c: c.size, default=components[0])
        memory.require(
            8.0 * (self.outer * (2 * self.inner + 4 * self.outer) + 8 * (block_sizes**2).sum()),
            f"The cause is {outer.label}, whose effects need a dense matrix. Drop it, or merge its levels.",
        )
        self.columns = np.concatenate([self.places[c.positions[c.ids].T] for c in components])
        absorbed = np.concatenate([[c in plan.absorbed] * c.width for c in components])
        self.inner_slots = np.flatnonzero(absorbed)
        self.outer_slots = np.flatnonzero(~absorbed)
        self.batches = list(zip(*np.unique(block_sizes, return_counts=True), strict=True))
        lengths = block_sizes[blocks[order[: self.inner]]]
        self._starts = np.append(0, np.cumsum(lengths))
        sorted_sizes = np.sort(block_sizes)
        firsts = np.repeat(np.cumsum(sorted_sizes) - sorted_sizes, sorted_sizes)
        self._origins = self._starts[:-1] - firsts
        self._indices = np.arange(self._starts[-1]) - np.repeat(self._origins, lengths)
        pairs = list(itertools.product(self.inner_slots.tolist(), repeat=2))
        self.entries = {(a, b): self._origins[self.columns[a]] + self.columns[b] for a, b in pairs}
        self.diagonal = self._origins + np.arange(self.inner)
        self.touched = np.unique(np.concatenate(list(self.entries.values())))

    def block_matrix(self, entries: Array) -> csr_array:
        return csr_array((entries, self._indices, self._starts), shape=(self.inner, self.inner))

    def ends(self, entries: Codes) -> tuple[Codes, Codes]:
        """The row and column of some entries of the blocks."""
        return np.searchsorted(self._starts, entries, side="right") - 1, self._indices[entries]

    def matrix(self, values: Array, slots: Codes | None = None) -> csr_array:
        """M, or its entries in some slots."""
        columns, values = (self.columns, values) if slots is None else (self.columns[slots], values[slots])
        starts = len(columns) * np.arange(columns.shape[1] + 1)
        return csr_array((values.T.ravel(), columns.T.ravel(), starts), shape=(columns.shape[1], self.size))

    def times(self, values: Array, effects: Array) -> Array:
        """M u."""
        return (values * effects[self.columns]).sum(axis=0)

    def transposed_times(self, values: Array, rows: Array) -> Array:
        """M′ r."""
        return np.bincount(self.columns.ravel(), (values * rows).ravel(), self.size)


class Curvature:
    """H = [[A, B], [B′, D]], held as A⁻¹, the `gains` A⁻¹ B, and a factor of D − B′ A⁻¹ B."""

    def __init__(self, pattern: Pattern, values: Array, weights: Array) -> None:
        self.pattern = pattern
        self.values = values
        weighted = values * weights
        entries = np.zeros(pattern.diagonal[-1] + 1)
        for (a, b), targets in pattern.entries.items():
            entries += np.bincount(targets, weighted[a] * values[b], len(entries))
        entries[pattern.diagonal] += 1
        self.log_determinant = 0.0
        start = 0
        for size, count in pattern.batches:
            blocks = entries[start : (start := start + count * size * size)].reshape(count, size, size)
            self.log_determinant += float((np.log(blocks) if size == 1 else np.linalg.slogdet(blocks)[1]).sum())
            blocks[:] = 1 / blocks if size == 1 else np.linalg.inv(blocks)
        self.inverse = pattern.block_matrix(entries)
        self.gains = csr_array((pattern.inner, 0))
        if pattern.outer:
            outer = pattern.matrix(values, pattern.outer_slots)[:, pattern.inner :]
            products = csr_array(pattern.matrix(weighted).T @ outer)
            self.gains = self.inverse @ products[: pattern.inner]
            schur = (products[pattern.inner :] - products[: pattern.inner].T @ self.gains).toarray()
            self._factor = cho_factor(schur + np.eye(pattern.outer), lower=True, check_finite=False)
            self.log_determinant += 2 * float(np.log(self._factor[0].diagonal()).sum())

    def solve(self, right: Array) -> Array:
        inner, outer = right[: self.pattern.inner], right[self.pattern.inner :]
        if not self.pattern.outer:
            return self.inverse @ inner
        outer = cho_solve(self._factor, outer - self.gains.T @ inner, check_finite=False)
        return np.concatenate([self.inverse @ inner - self.gains @ outer, outer])

    def outer_inverse(self) -> Array:
        unit = np.eye(self.pattern.outer)
        return cho_solve(self._factor, unit, check_finite=False) if self.pattern.outer else unit

    def own_solutions(self) -> Array:
        """H⁻¹ m for each row m of M, in that row's own slots."""
        pattern = self.pattern
        values = self.values
        entries = self.inverse.data
        found = np.zeros(values.shape)
        if pattern.outer:
            shared = self.outer_inverse()
            outer = pattern.columns - pattern.inner
            crossed = self.gains @ shared
            (rows, columns) = pattern.ends(pattern.touched)
            gains = self.gains[rows].tocoo()
            entries = entries.copy()
            entries[pattern.touched] += np.bincount(
                gains.row, gains.data * crossed[columns[gains.row], gains.col], len(rows)
            )
            for b in pattern.outer_slots:
                for a in pattern.outer_slots:
                    found[a] += shared[outer[a], outer[b]] * values[b]
                for a in pattern.inner_slots:
                    link = crossed[pattern.columns[a], outer[b]]
                    found[a] -= link * values[b]
                    found[b] -= link * values[a]
        for (slot, other), targets in pattern.entries.items():
            found[slot] += entries[targets] * values[other]
        return found
