"""A covariance matrix M that is known by its sparse inverse Q: a long series, or a field that is a product of two.

Its entries are those of Q, so a direction dQ changes M by −M dQ M.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from linfit._base.arrays import Array, Codes
from linfit._base.cached import cached_property
from linfit.covariance.base import Entries
from linfit.engine.factorization import Infeasible
from linfit.engine.terms import Part
from linfit.linalg import Elimination, SparseFactor


def has_precision(part: Part) -> bool:
    if part.points is None or part.relationship is not None or part.per_row or part.width < 3:
        return False
    structure = part.structure
    return structure.markov or structure.precision(np.zeros(part.width, np.intp), np.arange(part.width)) is not None


class Chain:
    """The pattern of Q for some nodes, each a subject at a point."""

    def __init__(self, part: Part, subjects: Codes, points: Codes) -> None:
        precision = part.structure.precision(subjects, points)
        assert precision is not None
        self.size = len(subjects)
        self.pairs = precision.rows, precision.columns
        self.count = len(precision.rows)
        self.entries = Entries(np.arange(self.count), self.count, lambda theta: precision.at(theta)[0])
        self._numbers = csr_array((np.arange(1, self.count + 1), self.pairs), shape=(self.size, self.size))
        self.plan = Elimination(self._numbers)

    @cached_property
    def places(self) -> Codes:
        return self.plan.locate(*self.pairs)

    def matrix(self, entries: Array) -> csr_array:
        numbers = self._numbers
        return csr_array((entries[numbers.data - 1], numbers.indices, numbers.indptr), shape=numbers.shape)


class FactoredChain:
    """M at some entries of Q, for a stack of one. It can be the R of Henderson's equations, or one of their G."""

    def __init__(self, chain: Chain, entries: Array) -> None:
        if not np.isfinite(entries).all():
            raise Infeasible
        self.chain = chain
        self.precision = entries
        stored = np.zeros(chain.plan.length)
        stored[chain.places] = entries
        self._factor = SparseFactor(chain.plan, stored)
        if self._factor.negatives or not np.isfinite(self._factor.log_determinant):
            raise Infeasible
        self.log_determinant = np.array([-self._factor.log_determinant])

    @cached_property
    def _matrix(self) -> csr_array:
        return self.chain.matrix(self.precision)

    def solve(self, columns: Array) -> Array:
        return np.asarray(self._matrix @ columns[0])[None]

    def times(self, directions: Array, columns: Array) -> Array:
        half = self._factor.solve(columns[0])
        changed = np.stack([self.chain.matrix(-own) @ half for own in directions[0]], axis=1)
        return self._factor.solve(changed).transpose(1, 0, 2)[None]

    @cached_property
    def traces(self) -> Array:
        return -self._factor.selected_inverse()[None, self.chain.places]

    def quadratics(self, columns: Array, signs: Array) -> Array:
        rows, others = self.chain.pairs
        total = np.zeros(self.chain.count)
        for column, sign in zip(np.ascontiguousarray(self._factor.solve(columns[0]).T), signs[0], strict=True):
            total -= sign * column[rows] * column[others]
        return total[None]

    def through_precision(self, weights: Array) -> Array:
        return weights[None]
