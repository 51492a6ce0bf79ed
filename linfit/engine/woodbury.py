"""The block factorization: V = V₀ + Z Γ Z′, with V₀ block diagonal and Z dense and narrow.

The *absorbed* terms and R make V₀, and the *outer* terms make Z. Write Γ = Λ J Λ′ with J = ±1, and S = V₀⁻¹. Then
Woodbury's identity is V⁻¹ = S − S Z Λ H⁻¹ Λ′ Z′ S and |V| = |V₀| |H|, with H = J + Λ′ Z′ S Z Λ. No inverse of Γ is
needed, so Γ may be singular or indefinite.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from linfit._base.arrays import Array, Codes
from linfit._base.cached import cached_property
from linfit.contract.random_effects import PredictionErrors
from linfit.engine.blocks import BlockDiagonal, Blocks, stacked_product
from linfit.engine.factorization import (
    Arrangement,
    Cost,
    EntryMap,
    Factorization,
    Infeasible,
    changed_columns,
    low_rank_pair_traces,
    signed,
)
from linfit.engine.rotation import Compression, Rotation
from linfit.engine.terms import Part, dense
from linfit.linalg import SymmetricFactor, scaled_spectrum, transposed

_FEW_COLUMNS = 40  # beyond which compressing small blocks costs more than it saves
_LEAST_ROOT = 1e-15


def signed_root(matrices: Array) -> tuple[Array, Array]:
    """Λ and the diagonal of J, with M = Λ J Λ′, for a stack. A null direction keeps a trace, so Λ has an inverse."""
    if matrices.shape[-1] == 1:
        return np.maximum(np.sqrt(np.abs(matrices)), _LEAST_ROOT), np.where(matrices[:, 0] < 0, -1.0, 1.0)
    values, vectors, scales = scaled_spectrum(np.nan_to_num(matrices))
    values[np.abs(values) < 1e-14] = 0
    roots = scales * vectors * np.maximum(np.sqrt(np.abs(values)), _LEAST_ROOT)[:, None]
    return roots, np.where(values < 0, -1.0, 1.0)


def by_subject(matrices: Array, effects: Array) -> Array:
    """(I ⊗ M) U, for stacks of both."""
    shape = (*effects.shape[:-2], effects.shape[-2] // matrices.shape[-1], matrices.shape[-1], effects.shape[-1])
    product = stacked_product(matrices[..., None, :, :], effects.reshape(shape))
    return product.reshape(*product.shape[:-3], *effects.shape[-2:])


def subject_sums(left: Array, right: Array, width: int) -> Array:
    """The sum of the diagonal blocks of A′ B, for stacks of matrices whose columns run by subject and effect."""
    if width == 1:
        return np.asarray(np.einsum("...ij,...ij->...", left, right)[..., None, None])
    return np.asarray(
        transposed(left.reshape(*left.shape[:-2], -1, width)) @ right.reshape(*right.shape[:-2], -1, width)
    )


@dataclass(frozen=True, eq=False)
class BlockPlan:
    """The absorbed parts and each row's block. With `cells`, R is σ² I and the rows are rotated within them."""

    absorbed: tuple[Part, ...]
    blocks: Codes
    cells: Codes | None
    cost: Cost


@dataclass(frozen=True, eq=False)
class _Directions:
    count: int
    inner: Codes  # those that change V₀
    blocks: list[Array]
    outer: list[tuple[Codes, Array]]  # for each outer part, those that change its M, and how


def _outer_columns(part: Part) -> Array:
    """Z, or Z (F ⊗ I) if K = F F′: related subjects are combinations of independent ones."""
    if part.relationship is None:
        return dense(part.columns)
    return np.asarray(part.columns @ np.kron(part.kinship_root, np.eye(part.width)))


class BlockArrangement(Arrangement):
    """The rows rotated, sorted into blocks, and compressed where blocks repeat."""

    stacks = True

    def __init__(
        self, parts: Sequence[Part], plan: BlockPlan, fixed: Array, known: Array | None, observations: int
    ) -> None:
        self.parts = parts
        self.cost = plan.cost
        self.precisions: list[Part] = []
        outer = {part: _outer_columns(part) for part in parts if part not in plan.absorbed}
        ends = accumulate(columns.shape[1] for columns in outer.values())
        self.outer = {part: slice(end - z.shape[1], end) for (part, z), end in zip(outer.items(), ends, strict=True)}
        columns = np.hstack([*outer.values(), fixed]) if outer else fixed
        self.width = columns.shape[1] - fixed.shape[1]
        absorbed = list(plan.absorbed)
        blocks = plan.blocks
        copies = np.full(len(fixed), observations / len(fixed))
        self.rotation = None
        if plan.cells is not None:
            self.rotation = rotation = Rotation([p for p in absorbed if not p.plain], plan.cells, columns, observations)
            columns = rotation.columns
            copies = rotation.copies
            rows = np.arange(len(copies))
            turned = iter(rotation.parts)
            absorbed = [
                replace(p, subjects=rows, values=rows[None] ** 0.0) if p.plain else next(turned) for p in absorbed
            ]
            blocks = np.append(blocks[rotation.sources], blocks.max() + 1 + rows[: len(rows) - len(rotation.sources)])
        self.replicated = all(part.plain for part in absorbed) and observations > columns.shape[1]
        self.replicated |= self.rotation is not None and observations > len(self.rotation.sources) + self.width
        self.inverts_residual = bool(outer)
        self.blocks = Blocks(absorbed, blocks, known, copies)
        self._absorbed = dict(zip(plan.absorbed, absorbed, strict=True))
        self._uncompressed = columns[self.blocks.order]
        self._compress()
        entries = [(part, own) for part, (_, own) in zip(plan.absorbed, self.blocks.entries, strict=True)]
        count = max(part.parameters.stop for part in parts)
        self.entries = EntryMap([*entries, *((part, part.all_entries) for part in outer)], count)

    def _compress(self) -> None:
        self._compressions: list[Compression | None] = []
        found = []
        for batch in self.blocks.batches:
            rows = self._uncompressed[batch.rows]
            compression = None
            few = rows.shape[1] < _FEW_COLUMNS and batch.repeats > 2 * rows.shape[1]
            if batch.repeats > 2 * batch.size and (few or (batch.size > 2 and not self.width)):
                compression = Compression(rows.reshape(batch.size, batch.repeats, rows.shape[1]))
                if compression.repeats >= batch.repeats:
                    compression = None
                else:
                    rows = compression.columns.reshape(batch.size * compression.repeats, rows.shape[1])
            self._compressions.append(compression)
            found.append(rows)
        pairs = zip(self._compressions, self.blocks.batches, strict=True)
        self.batches = self.blocks.with_repeats([(compression or batch).repeats for compression, batch in pairs])
        columns = np.concatenate(found)
        self.random = np.ascontiguousarray(columns[:, : self.width])
        self.fixed = np.ascontiguousarray(columns[:, self.width :])
        self.height = len(columns)

    def _sorted(self, responses: Array) -> Array:
        return (responses if self.rotation is None else self.rotation.reduce(responses))[:, self.blocks.order]

    def reduce(self, responses: Array) -> Array:
        responses = self._sorted(responses)
        found = []
        for batch, compression in zip(self.blocks.batches, self._compressions, strict=True):
            own = responses[:, batch.rows]
            found.append(own if compression is None else compression.reduce(own.reshape(len(own), batch.size, -1)))
        return np.hstack([own.reshape(len(own), -1) for own in found])

    def _decompressed(self, values: Array, responses: Array) -> Array:
        """Back in the rotated rows."""
        responses = self._sorted(responses) if any(self._compressions) else responses
        restored = np.empty((len(values), len(self.blocks.order)))
        for whole, batch, compression in zip(self.blocks.batches, self.batches, self._compressions, strict=True):
            own = values[:, batch.rows]
            if compression is not None:
                shape = (len(own), batch.size, -1)
                own = compression.restore(own.reshape(shape), responses[:, whole.rows].reshape(shape))
            restored[:, self.blocks.order[whole.rows]] = own.reshape(len(own), -1)
        return restored

    def restore(self, values: Array, responses: Array) -> Array:
        values = self._decompressed(values, responses)
        return values if self.rotation is None else self.rotation.restore(values, responses)

    def directions(self, changes: Array) -> _Directions | list[Array]:
        if not self.outer:
            return self.blocks.spread(changes)
        inner = np.flatnonzero(changes[:, :, : self.blocks.count].any(axis=(0, 2)))
        outer: list[tuple[Codes, Array]] = []
        for part in self.outer:
            own = changes[:, :, self.entries.slices[part]]
            active = np.flatnonzero(own.any(axis=(0, 2)))
            outer.append((active, own[:, active][..., part.all_entries.index]))
        return _Directions(changes.shape[1], inner, self.blocks.spread(changes[:, inner]), outer)

    def factor(self, entries: Array) -> BlockDiagonal | Woodbury:
        base = BlockDiagonal(self.blocks, self.batches, entries)
        return Woodbury(self, base, entries) if self.outer else base

    def effects(
        self, factor: BlockDiagonal | Woodbury, theta: Array, residuals: Array, responses: Array
    ) -> dict[Part, Array]:
        stack = len(theta)
        found: dict[Part, Array] = {}
        if isinstance(factor, Woodbury):
            outer = factor.root @ signed(transposed(factor.gain) @ residuals, factor.signs[:, :, None])
            for part, columns in self.outer.items():
                own = outer[:, columns].reshape(stack, -1, part.width)
                found[part] = own if part.relationship is None else part.kinship_root @ own
        weighted = self._decompressed(factor.solve(residuals)[:, :, 0], responses)
        for part, turned in self._absorbed.items():
            if part.random:
                scores = part.related(turned.columns.T @ weighted.T).T.reshape(stack, part.count, part.width)
                found[part] = stacked_product(scores, part.matrices(theta))
        return found

    def errors(self, factor: BlockDiagonal | Woodbury, theta: Array, phi: Array) -> PredictionErrors:
        """An absorbed term's errors are `local` if the outer effects and β are known, whose errors are `shared`."""
        base = factor.base if isinstance(factor, Woodbury) else factor
        order = self.blocks.order
        absorbed = [part for part in self._absorbed if part.random]
        as_matrix = dense if any(part.relationship for part in absorbed) else csr_array
        priors = [sparse.kron(_kinship(part), part.matrices(theta)[0]) for part in absorbed]
        prior = as_matrix(sparse.block_diag([np.zeros((0, 0)), *priors], "csr"))
        columns = [csr_array(self._absorbed[part].columns) for part in absorbed]
        covariances = csr_array(sparse.hstack([csr_array((len(order), 0)), *columns], "csr"))[order] @ prior
        gains = (as_matrix(csr_array((base.precision, self.blocks.pairs))) @ covariances).T
        loadings = -(gains @ self._uncompressed)
        shared = phi
        on_outer = csr_array((0, 0))
        if isinstance(factor, Woodbury):
            inverse = signed(factor.root, factor.signs[:, None])[0]
            on_beta = np.concatenate([-inverse @ (factor.gain[0].T @ self.fixed), np.eye(len(phi))])
            shared = on_beta @ phi @ on_beta.T
            shared[: self.width, : self.width] += inverse @ factor.root[0].T
            roots = [p.kinship_root if p.relationship else sparse.identity(p.count) for p in self.outer]
            own = [sparse.kron(root, sparse.identity(p.width)) for root, p in zip(roots, self.outer, strict=True)]
            on_outer = csr_array(sparse.block_diag(own))
        rows = effect_order(self.parts, [*absorbed, *self.outer])
        outer = on_outer.shape[0]
        local = csr_array(sparse.block_diag([csr_array(prior - gains @ covariances), csr_array((outer, outer))], "csr"))
        return PredictionErrors(
            local=local[rows][:, rows],
            on_random=csr_array(sparse.vstack([csr_array(loadings[:, : self.width]), on_outer], "csr"))[rows],
            on_fixed=np.concatenate([loadings[:, self.width :], np.zeros((outer, len(phi)))])[rows],
            shared=shared,
        )


def _kinship(part: Part) -> csr_array:
    return csr_array(part.kinship_root @ part.kinship_root.T if part.relationship else sparse.identity(part.count))


def effect_order(parts: Sequence[Part], listed: Sequence[Part]) -> Codes:
    """Where the effects of the random terms, in the order written, lie among those of the `listed` parts."""
    ends = dict(zip(listed, accumulate(part.size for part in listed), strict=True))
    return np.concatenate([np.arange(ends[part] - part.size, ends[part]) for part in parts if part.random])


class Woodbury(Factorization):
    """With H⁻¹ = F diag(signs) F′, `root` is Λ F and `gain` is S Z Λ F. So V⁻¹ = S − gain diag(signs) gain′."""

    def __init__(self, arrangement: BlockArrangement, base: BlockDiagonal, entries: Array) -> None:
        self.base = base
        self.outer = arrangement.outer
        self.random = arrangement.random
        if not np.isfinite(base.log_determinant).any():
            raise Infeasible
        self._roots = []
        signs = []
        for part, columns in self.outer.items():
            root, own = signed_root(entries[:, arrangement.entries.slices[part]][:, part.all_entries.index])
            self._roots.append(root)
            signs.append(np.tile(own, (columns.stop - columns.start) // part.width))
        diagonal = np.hstack(signs)
        self._weighted = base.solve(self.random[None])
        self._gram = self.random.T @ self._weighted
        turned = [transposed(root) for root in self._roots]
        middle = self._by_part(turned, transposed(self._by_part(turned, self._gram)))
        np.einsum("mii->mi", middle)[:] += diagonal
        factor = SymmetricFactor(middle)
        self.signs = factor.signs
        self.root = self._by_part(self._roots, factor.root)
        self.gain = self._weighted @ self.root
        self.negatives = (diagonal < 0).sum(axis=1) - factor.negatives
        self.log_determinant = base.log_determinant + factor.log_determinant

    def _by_part(self, matrices: Sequence[Array], effects: Array) -> Array:
        pairs = zip(matrices, self.outer.values(), strict=True)
        return np.concatenate([by_subject(matrix, effects[:, own]) for matrix, own in pairs], axis=1)

    def solve(self, columns: Array) -> Array:
        solved = self.base.solve(columns)
        solved -= self.gain @ signed(transposed(self.gain) @ columns, self.signs[:, :, None])
        return solved

    def solve_each(self, columns: Array) -> Array:
        solved = self.base.solve_each(columns)
        gain = self.gain[:, None]
        solved -= gain @ signed(transposed(gain) @ columns, self.signs[:, None, :, None])
        return solved

    def times(self, directions: _Directions, columns: Array) -> Array:
        products = np.zeros((len(columns), directions.count, *columns.shape[1:]))
        products[:, directions.inner] = self.base.times(directions.blocks, columns)
        scores = (self.random.T @ columns)[:, None]
        for own, (active, matrices) in zip(self.outer.values(), directions.outer, strict=True):
            products[:, active] += self.random[:, own] @ by_subject(matrices, scores[:, :, own])
        return products

    @cached_property
    def _solved(self) -> Array:
        """V⁻¹ Z."""
        return self._weighted - self.gain @ signed(transposed(self.root) @ self._gram, self.signs[:, :, None])

    def _outer_sums(self, left: Array, right: Array) -> list[Array]:
        return [subject_sums(left[..., own], right[..., own], part.width) for part, own in self.outer.items()]

    def _joined(self, inner: Array, outer: list[Array]) -> Array:
        return np.hstack([inner, *(part.gather(sums) for part, sums in zip(self.outer, outer, strict=True))])

    @cached_property
    def traces(self) -> Array:
        inner = self.base.traces - self.base.quadratics(self.gain, self.signs)
        return self._joined(inner, self._outer_sums(self.random[None], self._solved))

    def quadratics(self, columns: Array, signs: Array) -> Array:
        scores = transposed(columns) @ self.random
        outer = self._outer_sums(scores, signed(scores, signs[:, :, None]))
        return self._joined(self.base.quadratics(columns, signs), outer)

    def pair_traces(self, directions: _Directions) -> Array:
        """Outer terms go through V⁻¹ Z, which keeps more digits than S does when their variance is huge."""
        inner, blocks = directions.inner, directions.blocks
        stack = len(self.gain)
        traces = np.zeros((stack, directions.count, directions.count))
        changes = changed_columns(self.base, blocks, self.gain, len(inner))
        gained = low_rank_pair_traces(changes, self.gain, self.signs, len(inner))[0]
        traces[:, inner[:, None], inner] = self.base.pair_traces(blocks) + gained
        crossed = self._outer_sums(self._solved[:, None], self.base.times(blocks, self._solved))
        products = self.random.T @ self._solved
        parts = list(zip(self.outer.items(), directions.outer, crossed, strict=True))
        for (part, rows), (active, matrices), sums in parts:
            flat = matrices.reshape(*matrices.shape[:2], part.width**2)
            with_inner = flat @ transposed(sums.reshape(stack, len(inner), part.width**2))
            traces[:, active[:, None], inner] += with_inner
            traces[:, inner[:, None], active] += transposed(with_inner)
            for (other, columns), (other_active, other_matrices), _ in parts:
                block = products[:, rows, columns]
                block = block.reshape(stack, -1, part.width, block.shape[2] // other.width, other.width)
                traces[:, active[:, None], other_active] += _block_traces(block, matrices, other_matrices)
        return traces

    def cancelled(self, column: Array) -> Array:
        return self.base.cancelled(column)


def _block_traces(block: Array, left: Array, right: Array) -> Array:
    """Σ tr(L_i B R_j B′) over the blocks B of a matrix, which is given as (stack, subject, effect, subject, effect)."""
    stack, _, height, _, width = block.shape
    pairs = block.transpose(0, 1, 3, 2, 4).reshape(stack, -1, height, width)
    if pairs.shape[1] < height * width:
        before = (left[:, :, None] @ pairs[:, None]).reshape(stack, left.shape[1], pairs[0].size)
        after = (pairs[:, None] @ right[:, :, None]).reshape(stack, right.shape[1], pairs[0].size)
        return np.asarray(before @ transposed(after))
    flat = pairs.reshape(stack, -1, height * width)
    moments = (transposed(flat) @ flat).reshape(stack, height, width, height, width).transpose(0, 1, 3, 2, 4)
    halves = left.reshape(*left.shape[:2], height**2) @ moments.reshape(stack, height**2, width**2)
    return np.asarray(halves @ transposed(right.reshape(*right.shape[:2], width**2)))
