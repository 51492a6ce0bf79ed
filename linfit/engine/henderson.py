"""The sparse factorization: Henderson's equations for the random effects, with a selected inverse for the traces.

Write u = Λ v, where v has the sparse precision Q. For a term K ⊗ M with M = Λ J Λ′ and J = ±1, Q is K⁻¹ ⊗ J, so M may
be singular or indefinite. For a long series or a field, Λ = I and Q = M⁻¹. With S = R⁻¹ and H = Q + Λ′ Z′ S Z Λ,

    V⁻¹ = S − S Z Λ H⁻¹ Λ′ Z′ S        and        |V| = |R| |H| / |Q|.

The traces are derivatives of log |V|, and need H⁻¹ only where H has entries. The pair traces would need all of it, so
they are differences of the traces.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from linfit._base.arrays import Array, Codes
from linfit._base.cached import cached_property
from linfit.contract.random_effects import PredictionErrors
from linfit.covariance.base import Entries
from linfit.engine.blocks import BlockDiagonal, Blocks
from linfit.engine.equations import Equations, FactoredEquations, Pairs, joined_pairs
from linfit.engine.factorization import Arrangement, Cost, EntryMap, Infeasible, signed
from linfit.engine.markov import Chain, FactoredChain
from linfit.engine.terms import Part, sparse_or_dense
from linfit.engine.woodbury import by_subject, signed_root, subject_sums
from linfit.linalg import transposed

_STEP = 1e-6  # of a difference, beside the largest change that keeps V valid


class _Rooted:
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

    def factor(self, entries: Array) -> _FactoredRoot:
        return _FactoredRoot(self, entries)


class _FactoredRoot:
    def __init__(self, term: _Rooted, entries: Array) -> None:
        self.part = part = term.part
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
        return part.gather(np.linalg.solve(self.root.T, self.signs[:, None] * sums)[None])

    def times(self, directions: Array, columns: Array) -> Iterator[Array]:
        scores = self.part.related(self.part.columns.T @ columns[0])
        matrices = directions[0][:, self.part.all_entries.index]
        return (self.part.columns @ by_subject(matrix, scores) for matrix in matrices)

    def quadratics(self, columns: Array, signs: Array) -> Array:
        scores = self.part.columns.T @ columns[0]
        related = signed(self.part.related(scores), signs)
        return self.part.gather(subject_sums(scores.T, related.T, self.part.width)[None])

    def to_effects(self) -> csr_array:
        return csr_array(sparse.kron(sparse.identity(self.part.count), self.root))


class _Chained:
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

    def factor(self, entries: Array) -> _FactoredChained:
        return _FactoredChained(self, entries)


class _FactoredChained:
    negatives = 0

    def __init__(self, term: _Chained, entries: Array) -> None:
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


@dataclass(frozen=True, eq=False)
class _Directions:
    changes: Array
    inner: Codes  # those that change R
    residual: Array | list[Array]


class SparseArrangement(Arrangement):
    """`residual` are the parts of R, and `precisions` the parts that go by their sparse inverse.

    If R is a field with empty plots, those get rows of zeros, each with an effect of infinite variance.
    """

    stacks = False
    inverts_residual = True

    def __init__(
        self,
        parts: Sequence[Part],
        residual: Sequence[Part],
        precisions: list[Part],
        blocks: Codes,
        fixed: Array,
        known: Array | None,
        observations: int,
    ) -> None:
        self.precisions = precisions
        self.height = height = len(fixed)
        self.residual: Chain | Blocks
        self.order = np.arange(height)
        if residual and residual[0] in precisions:
            self.residual = _residual_chain(residual[0])
            entries = [(residual[0], self.residual.entries)]
            self.order = np.append(self.order, np.zeros(self.residual.size - height, np.intp))
        else:
            self.residual = Blocks(residual, blocks, known, np.full(height, observations / height))
            entries = self.residual.entries
            self.order = self.residual.order
        self._padding = np.arange(len(self.order)) >= height
        self.fixed = self.reduce(fixed.T).T.copy()
        self.terms: dict[Part, _Rooted | _Chained] = {}
        size = 0
        for part in parts:
            if part not in residual:
                self.terms[part] = (_Chained if part in precisions else _Rooted)(self._arranged(part), size)
                size = self.terms[part].effects.stop
        self.replicated = observations > size + fixed.shape[1]
        entries = [*entries, *((part, term.entries) for part, term in self.terms.items())]
        self.entries = EntryMap(entries, max(part.parameters.stop for part in parts), linear=not precisions)
        self.residual_entries = slice(0, self.residual.count)
        self.equations = self._equations(size)
        self.cost = self._cost()

    def _arranged(self, part: Part) -> Part:
        part = part.take(self.order)
        if not self._padding.any():
            return part
        return replace(part, subjects=np.where(self._padding, -1, part.subjects), values=part.values * ~self._padding)

    def _equations(self, size: int) -> Equations | None:
        columns = [term.columns for term in self.terms.values()]
        priors: list[Pairs] = [term.prior for term in self.terms.values()]
        self.padding_values = np.zeros((0, len(self.order)))
        if empty := int(self._padding.sum()):
            columns.append(np.append(np.full(self.height, -1), size + np.arange(empty))[None])
            priors.append((size + np.arange(empty),) * 2)
            self.padding_values = self._padding[None] * 1.0
        if not columns:
            return None
        diagonal = isinstance(self.residual, Blocks) and all(batch.size == 1 for batch in self.residual.batches)
        pairs = None if diagonal else self.residual.pairs
        return Equations(np.concatenate(columns), size + empty, joined_pairs(priors), pairs)

    def _cost(self) -> Cost:
        own = [term.chain for term in self.terms.values() if isinstance(term, _Chained)]
        plans = [chain.plan for chain in (self.residual, *own) if isinstance(chain, Chain)]
        elements = len(self.residual.pairs[0])
        if self.equations is not None:
            plans.append(self.equations.plan)
            elements += self.equations.elements
        count = self.entries.parameters
        columns = (self.fixed.shape[1] + count + 1.0) * len(self.order)
        seconds = sum(plan.seconds for plan in plans) + 1.5e-8 * elements + 2e-8 * columns + 5e-4 * (count + len(plans))
        size = sum(plan.bytes for plan in plans) + 8 * (3 * elements + 8 * columns + 2 * count * self.entries.count)
        crossed = sorted(self.terms, key=lambda part: part.size)[-2:]
        names = " crossed with ".join(part.label for part in crossed) or "the number of rows"
        return Cost(seconds, size, f"The cause is {names}. Drop a term, or merge its levels.")

    def reduce(self, responses: Array) -> Array:
        arranged = responses.take(self.order, axis=1)
        arranged[:, self.height :] = 0
        return arranged

    def restore(self, values: Array, responses: Array) -> Array:
        restored = np.empty((len(values), self.height))
        restored[:, self.order[: self.height]] = values[:, : self.height]
        return restored

    def directions(self, changes: Array) -> _Directions:
        inner = np.flatnonzero(changes[0, :, self.residual_entries].any(axis=1))
        own = changes[:, inner, self.residual_entries]
        return _Directions(changes, inner, self.residual.spread(own) if isinstance(self.residual, Blocks) else own)

    def factor(self, entries: Array) -> Henderson:
        return Henderson(self, entries)

    def effects(self, factor: Henderson, theta: Array, residuals: Array, responses: Array) -> dict[Part, Array]:
        if factor.equations is None:
            return {}
        spherical = factor.spherical_effects(residuals)[:, 0]
        return {
            part: (own.to_effects() @ spherical[term.effects]).reshape(1, part.count, part.width)
            for (part, term), own in zip(self.terms.items(), factor.terms, strict=True)
            if part.random
        }

    def errors(self, factor: Henderson, theta: Array, phi: Array) -> PredictionErrors:
        assert factor.equations is not None
        roots = [own.to_effects() for part, own in zip(self.terms, factor.terms, strict=True) if part.random]
        on_random = csr_array(sparse.block_diag(roots))
        on_random.resize((on_random.shape[0], factor.equations.plan.size))
        return PredictionErrors(
            local=csr_array((on_random.shape[0],) * 2),
            on_random=on_random,
            on_fixed=-(on_random @ factor.spherical_effects(self.fixed[None])),
            shared=phi,
            equations=factor.equations.matrix(),
        )


def _residual_chain(part: Part) -> Chain:
    """R over the rows, followed for a field by its empty plots."""
    assert part.points is not None
    if part.structure.markov:
        return Chain(part, part.subjects, part.points)
    nodes = part.subjects * part.width + part.points
    return Chain(part, *np.divmod(np.append(nodes, np.setdiff1d(np.arange(part.size), nodes)), part.width))


class Henderson:
    """V for a stack of one."""

    def __init__(self, arrangement: SparseArrangement, entries: Array) -> None:
        self.arrangement = arrangement
        self.entries = entries
        residual = arrangement.residual
        own = entries[:, arrangement.residual_entries]
        self.base = (
            BlockDiagonal(residual, residual.batches, own)
            if isinstance(residual, Blocks)
            else FactoredChain(residual, own[0])
        )
        self._slices = [arrangement.entries.slices[part] for part in arrangement.terms]
        self.terms = [
            t.factor(entries[0, own]) for t, own in zip(arrangement.terms.values(), self._slices, strict=True)
        ]
        self.log_determinant = self.base.log_determinant + sum(term.log_determinant for term in self.terms)
        self.negatives = np.array([sum(term.negatives for term in self.terms)], float)
        self.equations = None
        if arrangement.equations is not None and np.isfinite(self.log_determinant[0]):
            self.values = np.concatenate([*(term.values for term in self.terms), arrangement.padding_values])
            prior = np.concatenate(
                [*(t.prior for t in self.terms), np.zeros(len(arrangement.order) - arrangement.height)]
            )
            self.equations = FactoredEquations(arrangement.equations, self.values, self.base.precision, prior)
            self.log_determinant += self.equations.log_determinant
            self.negatives -= self.equations.negatives
        if not np.isfinite(self.log_determinant[0]):
            raise Infeasible

    @cached_property
    def _weighted(self) -> csr_array:
        """S Z Λ."""
        assert self.equations is not None
        equations = self.equations.equations
        if equations.pairs is None:
            return equations.matrix(self.values * self.base.precision)
        return csr_array(csr_array((self.base.precision, equations.pairs)) @ equations.matrix(self.values))

    def spherical_effects(self, columns: Array) -> Array:
        """H⁻¹ Λ′ Z′ S B."""
        assert self.equations is not None
        return self.equations.solve(self._weighted.T @ columns[0])

    def solve(self, columns: Array) -> Array:
        solved = self.base.solve(columns)
        if self.equations is not None:
            solved[0] -= self._weighted @ self.spherical_effects(columns)
        return solved

    def solve_each(self, columns: Array) -> Array:
        solved = np.empty(columns.shape)
        for number in range(columns.shape[1]):
            solved[:, number] = self.solve(columns[:, number])
        return solved

    def times(self, directions: _Directions, columns: Array) -> Array:
        products = np.zeros((1, directions.changes.shape[1], *columns.shape[1:]))
        if len(directions.inner):
            products[:, directions.inner] = self.base.times(directions.residual, columns)  # type: ignore[arg-type]
        for term, own in zip(self.terms, self._slices, strict=True):
            active = np.flatnonzero(directions.changes[0, :, own].any(axis=1))
            if len(active):
                for number, product in zip(
                    active, term.times(directions.changes[:, active, own], columns), strict=True
                ):
                    products[0, number] += product
        return products

    @cached_property
    def traces(self) -> Array:
        if self.equations is None:
            return self.base.traces
        leverages, crossed = self.equations.leverages()
        inverse = self.equations.inverse[self.equations.equations.prior_places]
        del self.equations.inverse  # as large as the factor
        traces = [self.base.traces + self.base.through_precision(crossed)]
        for term in self.terms:
            own, leverages = np.split(leverages, [len(term.values)])
            own_inverse, inverse = np.split(inverse, [len(term.prior)])
            traces.append(term.traces(own, own_inverse))
        return np.hstack(traces)

    def quadratics(self, columns: Array, signs: Array) -> Array:
        return np.hstack([own.quadratics(columns, signs) for own in (self.base, *self.terms)])

    def pair_traces(self, directions: _Directions) -> Array:
        """Since d tr(V⁻¹ D_j) = −tr(V⁻¹ dV V⁻¹ D_j). Where dV is V itself, that is known without a difference."""
        changes = directions.changes[0]
        traces = changes @ self.traces[0]
        lengths = self._lengths(directions)
        weights = np.linalg.lstsq(changes.T * lengths, self.entries[0], rcond=None)[0] * lengths
        free = -1
        if not self._known and np.allclose(weights @ changes, self.entries[0], rtol=1e-12, atol=0):
            free = int(np.argmax(np.abs(weights * traces)))
        found = np.zeros((len(changes),) * 2)
        for number in np.flatnonzero(lengths):
            if number != free:
                step = _STEP * lengths[number]
                found[number] = (
                    traces - changes @ Henderson(self.arrangement, self.entries + step * changes[number]).traces[0]
                ) / step
        if free >= 0:
            found[free] = (traces - weights @ found) / weights[free]
        return (found + found.T)[None] / 2

    @property
    def _known(self) -> bool:
        return isinstance(self.base, BlockDiagonal) and self.base.batches[0].known is not None

    def _lengths(self, directions: _Directions) -> Array:
        """About the step along each direction that doubles V where V is most sensitive, by the power method."""
        count = directions.changes.shape[1]
        noise = np.random.default_rng(0).standard_normal((1, len(self.arrangement.order), 1))
        once = np.ascontiguousarray(transposed(self.times(directions, noise)[..., 0]))
        solved = self.solve(once)
        single = (self.arrangement.directions(directions.changes[:, [number]]) for number in range(count))
        twice = np.concatenate([self.times(own, solved[:, :, [i]])[0] for i, own in enumerate(single)], axis=2)
        first, second = (
            np.abs(np.einsum("mij,mij->j", *pair)) for pair in ((once, solved), (twice, self.solve(twice)))
        )
        return np.asarray(np.sqrt(first / (second + 1e-300)))

    def cancelled(self, column: Array) -> Array:
        return np.asarray((column * self.base.solve(column)).sum(axis=(1, 2)))
