"""A term's effects in Henderson's equations, as u = Λ v with a sparse precision Q of v.

For K ⊗ M with a small M = Λ J Λ′ and J = ±1, Q is K⁻¹ ⊗ J, so M may be singular or indefinite. For a long series or a
field, Λ = I and Q = M⁻¹.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from linfit._base.arrays import Array
from linfit.covariance.base import Entries
from linfit.engine.equations import joined_pairs
from linfit.engine.factorization import signed
from linfit.engine.markov import Chain, FactoredChain
from linfit.engine.terms import Part, sparse_or_dense
from linfit.engine.woodbury import by_subject, signed_root, subject_sums


class Rooted:
    """The effects of a term with a small M, numbered from `start`."""

    def __init__(self, part: Part, start: int) -> None:
        self.part = part
        self.effects = slice(start, start + part.size)
        self.entries: Entries = part.all_entries
        own = np.arange(part.width)[:, None]
        self.columns = np.where(part.subjects < 0, -1, start + part.subjects * part.width + own)
        related = part.relationship.precision if part.relationship else sparse.identity(part.count)
        self.related = sparse.coo_array(related)
        self.log_kinship = part.width * part.relationship.log_determinant if part.relationship else 0.0
        # Each subject's own block is whole, so that the selected inverse has the errors of its effects.
        within = start + np.arange(part.count) * part.width + np.argwhere(1 - np.eye(part.width)).T[:, :, None]
        between = [(start + own + ends * part.width).ravel() for ends in (self.related.row, self.related.col)]
        self.prior = joined_pairs([(between[0], between[1]), (within[0].ravel(), within[1].ravel())])

    def factor(self, entries: Array) -> FactoredRoot:
        return FactoredRoot(self, entries)


class FactoredRoot:
    def __init__(self, term: Rooted, entries: Array) -> None:
        self.part = part = term.part
        self.effects = term.effects
        self.root, self.signs = (own[0] for own in signed_root(entries[None, term.entries.index]))
        if part.points is not None:
            self.values = self.root.T[:, part.points] * part.values
        else:
            self.values = self.root * part.values if part.width == 1 else self.root.T @ part.values
        self.prior = np.zeros(len(term.prior[0]))
        self.prior[: part.width * term.related.nnz] = np.outer(self.signs, term.related.data).ravel()
        self.log_determinant = term.log_kinship
        self.negatives = part.count * int((self.signs < 0).sum())

    def traces(self, leverages: Array, inverse: Array) -> Array:
        """tr(V⁻¹ Z (K ⊗ dM) Z′) = tr(H⁻¹ Λ′ Z′ S Z dM Λ′⁻¹ J), in which nothing cancels as a variance goes to 0."""
        part = self.part
        if part.points is None:
            sums = leverages @ part.values.T
        else:
            sums = np.array([np.bincount(part.points, row * part.values[0], part.width) for row in leverages])
        return part.gather((self._inverse @ sums)[None])

    def times(self, directions: Array, columns: Array) -> Iterator[Array]:
        scores = self.part.related(self.part.columns.T @ columns[0])
        matrices = directions[0][:, self.part.all_entries.index]
        return (self.part.columns @ by_subject(matrix, scores) for matrix in matrices)

    def quadratics(self, columns: Array, signs: Array) -> Array:
        return self.score_quadratics(self.part.columns.T @ columns[0], signs)

    def score_quadratics(self, scores: Array, signs: Array) -> Array:
        """`quadratics` of B, given Z′ B."""
        related = signed(self.part.related(scores), signs)
        if self.part.width == 1:
            return np.array([[np.vdot(scores, related)]])
        return self.part.gather(subject_sums(scores.T, related.T, self.part.width)[None])

    @property
    def _inverse(self) -> Array:
        """Λ′⁻¹ J."""
        return np.asarray(np.linalg.solve(self.root.T, np.diag(self.signs)))

    def scores(self, spherical: Array) -> Array:
        """Z′ V⁻¹ B = Λ′⁻¹ Q v, given v = H⁻¹ Λ′ Z′ S B."""
        scores = by_subject(self._inverse, spherical)
        precision = self.part.relationship.precision if self.part.relationship else None
        if precision is None:
            return scores
        return np.asarray(precision @ scores.reshape(self.part.count, -1)).reshape(scores.shape)

    def own_pair_trace(self, change: Array, inverse: Array) -> float:
        """tr(V⁻¹ D V⁻¹ D) for a change of M, from the term's whole block of H⁻¹: Λ′ Z′ V⁻¹ Z Λ = J − J H⁻¹ J."""
        turned = self._inverse.T @ change[self.part.all_entries.index] @ self._inverse
        products = -inverse
        products.flat[:: len(products) + 1] += np.tile(self.signs, self.part.count)
        half = by_subject(turned, products)
        return float(np.vdot(half, half) if self.part.width == 1 else np.vdot(half, half.T))

    def to_effects(self) -> csr_array:
        return csr_array(sparse.kron(sparse.identity(self.part.count), self.root))


class Chained:
    """The effects of a term that is known by its precision. Those of R need exist only where there are rows."""

    def __init__(self, part: Part, start: int) -> None:
        assert part.points is not None
        self.part = part
        if part.structure.markov and not part.random:
            nodes = np.arange(len(part.subjects))
            self.chain = Chain(part, part.subjects, part.points)
        else:
            nodes = np.maximum(part.subjects, 0) * part.width + part.points
            self.chain = Chain(part, *np.divmod(np.arange(part.size), part.width))
        self.effects = slice(start, start + self.chain.size)
        self.entries = self.chain.entries
        self.columns = np.where(part.subjects < 0, -1, start + nodes)[None]
        self.prior = start + self.chain.pairs[0], start + self.chain.pairs[1]
        self.matrix = sparse_or_dense(nodes[None], part.values, self.chain.size)

    def factor(self, entries: Array) -> FactoredChained:
        return FactoredChained(self, entries)


class FactoredChained:
    negatives = 0

    def __init__(self, term: Chained, entries: Array) -> None:
        self.term = term
        self.chain = FactoredChain(term.chain, entries)
        self.values = term.part.values
        self.prior = entries
        self.log_determinant = float(self.chain.log_determinant[0])

    def traces(self, leverages: Array, inverse: Array) -> Array:
        """tr(H⁻¹ dQ) − tr(Q⁻¹ dQ)."""
        return inverse + self.chain.traces

    def times(self, directions: Array, columns: Array) -> Iterator[Array]:
        changed = self.chain.times(directions, (self.term.matrix.T @ columns[0])[None])[0]
        return (self.term.matrix @ own for own in changed)

    def quadratics(self, columns: Array, signs: Array) -> Array:
        return self.chain.quadratics((self.term.matrix.T @ columns[0])[None], signs)

    def to_effects(self) -> csr_array:
        return csr_array(sparse.identity(self.term.chain.size))
