"""The sparse factorization: Henderson's equations for the random effects, with a selected inverse for the traces.

Write u = Λ v, where v has the sparse precision Q. With S = R⁻¹ and H = Q + Λ′ Z′ S Z Λ,

    V⁻¹ = S − S Z Λ H⁻¹ Λ′ Z′ S        and        |V| = |R| |H| / |Q|.

The traces are derivatives of log |V|, and need H⁻¹ only where H has entries. The pair traces would need all of it, so
they are differences of the traces.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from linfit._base.arrays import Array, Codes
from linfit._base.cached import cached_property
from linfit.contract.random_effects import PredictionErrors
from linfit.engine.blocks import BlockDiagonal, Blocks
from linfit.engine.cross_products import CrossProducts, Gram
from linfit.engine.effects import Chained, FactoredRoot, Rooted
from linfit.engine.equations import Equations, FactoredEquations, Pairs, joined_pairs
from linfit.engine.factorization import Arrangement, Cost, EntryMap, Factorization, Infeasible, Operator
from linfit.engine.markov import Chain, FactoredChain
from linfit.engine.terms import Part
from linfit.linalg import transposed


@dataclass(frozen=True, eq=False)
class Directions:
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
        self.order: Codes = np.arange(height)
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
        self.terms: dict[Part, Rooted | Chained] = {}
        size = 0
        for part in parts:
            if part not in residual:
                self.terms[part] = (Chained if part in precisions else Rooted)(self._arranged(part), size)
                size = self.terms[part].effects.stop
        self.replicated = observations > size + fixed.shape[1]
        entries = [*entries, *((part, term.entries) for part, term in self.terms.items())]
        self.entries = EntryMap(entries, max(part.parameters.stop for part in parts), linear=not precisions)
        self.residual_entries = slice(0, self.residual.count)
        self.equations = self._equations(size)
        plain = len(residual) == 1 and residual[0].plain and known is None and not precisions
        self._by_cross_products = plain and 0 < 1.5 * size < height
        self.cost = self._cost()

    @cached_property
    def gram(self) -> Gram | None:
        return Gram([term.part for term in self.terms.values()], self.fixed) if self._by_cross_products else None

    def _arranged(self, part: Part) -> Part:
        part = part.take(self.order)
        if not self._padding.any():
            return part
        return replace(part, subjects=np.where(self._padding, -1, part.subjects), values=part.values * ~self._padding)

    def _equations(self, size: int) -> Equations | None:
        columns = [term.columns for term in self.terms.values()]
        priors: list[Pairs] = [term.prior for term in self.terms.values()]
        self.padding_values: Array = np.zeros((0, len(self.order)))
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
        own = [term.chain for term in self.terms.values() if isinstance(term, Chained)]
        plans = [chain.plan for chain in (self.residual, *own) if isinstance(chain, Chain)]
        elements = len(self.residual.pairs[0])
        if self.equations is not None:
            plans.append(self.equations.plan)
            elements += self.equations.elements
        count = self.entries.parameters
        rank = self.fixed.shape[1]
        height = self.equations.size if self.equations and self._by_cross_products else len(self.order)
        columns = (rank + count + 1.0) * height + 2 * len(self.order)
        seconds = (
            sum(plan.seconds for plan in plans)
            + 1.5e-8 * elements
            + (2e-8 + 2e-10 * rank) * columns
            + 5e-4 * (count + len(plans))
            + 1e-11 * len(self.order) * rank**2
        )
        if isinstance(self.residual, Blocks):
            seconds += sum((count + 3) * b.count * b.size**2 * (4e-11 * b.size + 6e-9) for b in self.residual.batches)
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

    def directions(self, changes: Array) -> Directions:
        inner = np.flatnonzero(changes[0, :, self.residual_entries].any(axis=1))
        own = changes[:, inner, self.residual_entries]
        return Directions(changes, inner, self.residual.spread(own) if isinstance(self.residual, Blocks) else own)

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


class Henderson(Factorization):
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

    def span(self, fixed: Array, responses: Array) -> tuple[Operator, Array, Array]:
        gram = self.arrangement.gram
        if gram is None or self.equations is None:
            return super().span(fixed, responses)
        terms = [
            (term, own) for term, own in zip(self.terms, self._slices, strict=True) if isinstance(term, FactoredRoot)
        ]
        products = CrossProducts(gram, responses[0], self.entries[0], terms, self.equations)
        return products, *products.solve_columns()

    def solve_each(self, columns: Array) -> Array:
        solved = np.empty(columns.shape)
        for number in range(columns.shape[1]):
            solved[:, number] = self.solve(columns[:, number])
        return solved

    def times(self, directions: Directions, columns: Array) -> Array:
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
        traces: list[Array] = [self.base.traces + self.base.through_precision(crossed)]
        for term in self.terms:
            own, leverages = np.split(leverages, [len(term.values)])
            own_inverse, inverse = np.split(inverse, [len(term.prior)])
            traces.append(term.traces(own, own_inverse))
        return np.hstack(traces)

    def quadratics(self, columns: Array, signs: Array) -> Array:
        return np.hstack([own.quadratics(columns, signs) for own in (self.base, *self.terms)])

    def pair_traces(self, directions: Directions) -> Array:
        """By differences, since d tr(V⁻¹ D_j) = −tr(V⁻¹ dV V⁻¹ D_j). Two rows of them can come without one."""
        changes = directions.changes[0]
        traces = changes @ self.traces[0]
        lengths = self._lengths(directions)
        weights = np.linalg.lstsq(changes.T * lengths, self.entries[0], rcond=None)[0] * lengths
        scales = not self._known and np.allclose(weights @ changes, self.entries[0], rtol=1e-12, atol=0)
        free = int(np.argmax(np.abs(weights * traces))) if scales else None
        whole, own_trace = self._in_last_front(changes, free)
        found = np.zeros((len(changes),) * 2)
        for number in set(np.flatnonzero(lengths).tolist()) - {free, whole}:
            step = self._step * lengths[number]
            moved = Henderson(self.arrangement, self.entries + step * changes[number])
            found[number] = (traces - changes @ moved.traces[0]) / step
            del moved
        # The rows that are left follow from symmetry, and from Σ weight × D = V.
        if whole is not None:
            found[whole] = found[:, whole]
            found[whole, whole] = own_trace
            found[whole, free] = (traces[whole] - found[whole] @ weights) / weights[free]
        if free is not None:
            found[free] = (traces - weights @ found) / weights[free]
        return (found + found.T)[None] / 2

    def _in_last_front(self, changes: Array, free: int | None) -> tuple[int | None, float]:
        """A direction of one term whose block of H⁻¹ is known in full, and its own pair trace."""
        for term, own in zip(self.terms, self._slices, strict=True) if free is not None and self.equations else ():
            alone = np.flatnonzero(np.count_nonzero(changes[:, own], axis=1) == np.count_nonzero(changes, axis=1))
            if isinstance(term, FactoredRoot) and not term.part.relationship and len(alone) and alone[0] != free:
                assert self.equations is not None
                inverse = self.equations.dense_inverse(term.effects)
                if (
                    inverse is not None
                    and np.abs(1 - inverse.diagonal()).reshape(-1, term.part.width).mean(0).min() > 1e-4
                ):
                    return int(alone[0]), term.own_pair_trace(changes[alone[0], own], inverse)
        return None, 0.0

    @property
    def _step(self) -> float:
        """The relative length of a difference: the root of the traces' rounding error, which grows with H."""
        largest = float((self.values**2).sum() * self.base.precision.max()) if self.equations else 1.0
        return float(np.clip(np.sqrt(1e-17 * largest), 1e-6, 1e-2))

    @property
    def _known(self) -> bool:
        return isinstance(self.base, BlockDiagonal) and self.base.batches[0].known is not None

    def _lengths(self, directions: Directions) -> Array:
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
