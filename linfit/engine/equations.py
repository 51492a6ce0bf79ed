"""The random effects' part of Henderson's equations, H = Q + M′ W M, as a sparse matrix.

Q is the precision of the effects, and W that of the rows. Each row of M has one entry in each *slot*, and different
slots never share a column. The pattern is analysed once, however often the values change.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, csr_array

from linfit._base import memory
from linfit._base.arrays import Array, Codes
from linfit._base.cached import cached_property
from linfit.linalg import Elimination, NotPositiveDefinite, SparseFactor

Pairs = tuple[Codes, Codes]


class Equations:
    """The pattern of H.

    Parameters
    ----------
    columns : ndarray
        The effect that each row has in each slot, (slots, rows); −1 for none.
    size : int
        The number of effects.
    prior, pairs : tuple of ndarray, optional
        The rows and columns of the entries of Q and of W, in both triangles. By default each is diagonal.
    """

    def __init__(self, columns: Codes, size: int, prior: Pairs | None = None, pairs: Pairs | None = None) -> None:
        self._given = columns
        self.columns = np.maximum(columns, 0)
        self.size = size
        self.prior = (np.arange(size), np.arange(size)) if prior is None else prior
        self.pairs = pairs
        self.ends: tuple[Codes | slice, Codes | slice] = (slice(None), slice(None)) if pairs is None else pairs
        self.slot_pairs = [(one, other) for one in range(len(columns)) for other in range(one + 1)]
        pattern = _pattern(self.prior, size)
        for one, other in self.slot_pairs:
            if one != other or pairs is not None:
                pattern += _pattern(self._coupled(one, other), size)
        self.pattern = csr_array(pattern + pattern.T)
        self.pattern.sort_indices()
        classes = np.zeros(size + 1, np.intp)
        for slot, own in enumerate(columns):
            classes[own] = slot
        self.plan = Elimination(self.pattern, classes[:-1])

    def _coupled(self, one: int, other: int) -> Pairs:
        return self._given[one, self.ends[0]], self._given[other, self.ends[1]]

    @property
    def elements(self) -> int:
        """How many products make up M′ W M."""
        return len(self.slot_pairs) * (self.columns.shape[1] if self.pairs is None else len(self.pairs[0]))

    @cached_property
    def places(self) -> list[Codes]:
        """For each pair of slots, where each entry of W adds to H."""
        memory.require(self.plan.bytes, "The cause is random terms that cross each other. Drop one, or merge levels.")
        nowhere = self.plan.length - 1
        places = []
        for one, other in self.slot_pairs:
            rows, columns = self._coupled(one, other)
            if one == other and self.pairs is None:
                places.append(np.append(self.diagonal_places, nowhere)[rows])
            else:
                places.append(np.where((rows < 0) | (columns < 0), nowhere, self.plan.locate(rows, columns)))
        return places

    @cached_property
    def diagonal_places(self) -> Codes:
        return self.plan.locate(np.arange(self.size), np.arange(self.size))

    @cached_property
    def prior_places(self) -> Codes:
        return self.plan.locate(*self.prior)

    @cached_property
    def _halves(self) -> list[Array]:
        """Within one slot, an entry of W and its mirror image add to one place, unless that is on the diagonal."""
        return [np.where(np.equal(*self._coupled(slot, slot)), 1.0, 0.5) for slot in range(len(self.columns))]

    def assemble(self, values: Array, weights: Array, prior: Array | float) -> Array:
        entries = np.zeros(self.plan.length)
        entries[self.prior_places] = prior
        weighted = values[:, self.ends[0]] * weights
        right = values[:, self.ends[1]]
        for (one, other), places in zip(self.slot_pairs, self.places, strict=True):
            products = weighted[one] * right[other]
            np.add.at(entries, places, products * self._halves[one] if one == other and self.pairs else products)
        return entries

    def times(self, values: Array, effects: Array) -> Array:
        """M u."""
        return np.asarray(np.einsum("sn,sn->n", values, effects[self.columns]))

    def transposed_times(self, values: Array, rows: Array) -> Array:
        """M′ r."""
        return np.asarray(np.bincount(self.columns.ravel(), (values * rows).ravel(), self.size), float)

    @cached_property
    def _compressed(self) -> Pairs:
        slots, height = self.columns.shape
        kind = np.int32 if max(self.columns.size, self.size) < 2**31 else np.int64
        return self.columns.T.ravel().astype(kind), slots * np.arange(height + 1, dtype=kind)

    def matrix(self, values: Array) -> csr_array:
        """M."""
        return csr_array((values.T.ravel(), *self._compressed), shape=(self.columns.shape[1], self.size))

    def factor(self, values: Array, weights: Array) -> FactoredEquations:
        """H = I + M′ W M, which must be positive definite."""
        factor = FactoredEquations(self, values, weights, 1.0)
        if factor.negatives or not np.isfinite(factor.log_determinant):
            raise NotPositiveDefinite
        return factor


def _pattern(pairs: Pairs, size: int) -> csr_array:
    rows, columns = pairs
    used = (rows >= 0) & (columns >= 0)
    return csr_array(coo_array((np.ones(used.sum(), bool), (rows[used], columns[used])), shape=(size, size)))


class FactoredEquations(SparseFactor):
    """H at some values of M, W and Q. Σ is its inverse."""

    def __init__(self, equations: Equations, values: Array, weights: Array, prior: Array | float) -> None:
        super().__init__(equations.plan, equations.assemble(values, weights, prior))
        self.equations = equations
        self._given = values, weights, prior

    @cached_property
    def inverse(self) -> Array:
        return self.selected_inverse()

    def inverse_diagonal(self) -> Array:
        return self.inverse[self.equations.diagonal_places]

    def dense_inverse(self, effects: slice) -> Array | None:
        """A block of Σ, if it lies in the last front."""
        return self.plan.last_block(self.inverse, effects)

    def own_solutions(self) -> Array:
        """Σ m for each row m of M, in that row's own slots. W must be diagonal."""
        values = self._given[0]
        found = np.zeros(values.shape)
        for (one, other), places in zip(self.equations.slot_pairs, self.equations.places, strict=True):
            inverse = self.inverse[places]
            found[one] += inverse * values[other]
            if one != other:
                found[other] += inverse * values[one]
        return found

    def leverages(self) -> tuple[Array, Array]:
        """W M Σ in each row's own slots; and M Σ M′ at the entries of W, or a matrix with that symmetric part."""
        values, weights, _ = self._given
        if self.equations.pairs is None:
            own = self.own_solutions()
            return own * weights, np.einsum("sn,sn->n", own, values)
        rows, columns = self.equations.pairs
        found = np.zeros(values.shape)
        crossed = np.zeros(len(rows))
        for (one, other), places in zip(self.equations.slot_pairs, self.equations.places, strict=True):
            inverse = self.inverse[places]
            half = inverse * values[other, columns]
            found[one] += np.bincount(rows, weights * half, values.shape[1])
            crossed += (1 if one == other else 2) * half * values[one, rows]
            if one != other:
                found[other] += np.bincount(columns, weights * inverse * values[one, rows], values.shape[1])
        return found, crossed

    def matrix(self) -> csr_array:
        """H."""
        pattern = self.equations.pattern
        rows = np.repeat(np.arange(self.plan.size), np.diff(pattern.indptr))
        entries = self.equations.assemble(*self._given)[self.plan.locate(rows, pattern.indices)]
        return csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)


def joined_pairs(pairs: Sequence[Pairs]) -> Pairs:
    rows, columns = map(np.concatenate, zip(*pairs, strict=True))
    return rows, columns
