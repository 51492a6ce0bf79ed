"""A block-diagonal V, written out block by block and held as batches of blocks of one size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit._base.cached import cached_property
from linfit.covariance.base import Entries
from linfit.design.cells import representatives
from linfit.engine.factorization import Factorization, Infeasible, signed
from linfit.engine.terms import Part, sum_by
from linfit.linalg import ROUNDING, NotPositiveDefinite, SymmetricFactor, transposed

_FEWEST_REPEATS = 8
_MOST_PATTERNS = 200
_BATCH_ELEMENTS = 60_000  # so that a batch's temporaries stay in the processor's cache


def stacked_product(left: Array, right: Array) -> Array:
    """left @ right. NumPy's is slow when the inner size is 1."""
    return left * right if left.shape[-1] == 1 else left @ right


@dataclass(eq=False)
class Batch:
    """`count` blocks of `size` rows, each repeated `repeats` times. Rows run by block, position, and fastest repeat.

    Each block stands for `copies` in V, which differs from `repeats` where rows have been compressed. The blocks are
    `known` + Σ entry × its `units`, and for each structure over points + entry[index] × scale.
    """

    start: int
    count: int
    size: int
    repeats: int
    copies: Array
    known: Array | None = None
    unit_entries: Codes = field(default_factory=lambda: np.zeros(0, np.intp))
    units: Array = field(default_factory=lambda: np.zeros((0, 0)))
    indexed: list[tuple[Codes, Array]] = field(default_factory=list)

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + self.count * self.size * self.repeats)

    def fold(self, columns: Array) -> Array:
        """This batch's rows, with a block's repeats side by side."""
        shape = (*columns.shape[:-2], self.count, self.size, self.repeats * columns.shape[-1])
        return columns[..., self.rows, :].reshape(shape)

    def spread(self, entries: Array) -> Array:
        """The blocks, less what is known, for entries on the last axis."""
        parts: list[Array] = [entries.take(index, axis=-1) * scale for index, scale in self.indexed]
        if len(self.units) or not parts:
            parts.append(stacked_product(entries.take(self.unit_entries, axis=-1), self.units))
        blocks = sum(parts[1:], parts[0])
        return blocks.reshape(*entries.shape[:-1], self.count, self.size, self.size)

    def gather(self, blocks: Array, totals: Array) -> None:
        """The adjoint of `spread`: add each entry's inner product with the blocks to `totals`."""
        flat = blocks.reshape(len(blocks), -1)
        totals[:, self.unit_entries] += flat @ self.units.T
        for index, scale in self.indexed:
            totals += sum_by(index, flat * scale, totals.shape[1])


class Blocks:
    """The rows in blocks, and each block as a function of the entries. `order` lists the given rows as arranged."""

    def __init__(self, parts: Sequence[Part], blocks: Codes, known: Array | None, copies: Array) -> None:
        self.batches: list[Batch] = []
        examples, orders = [], []
        start = 0
        for rows in _grouped(parts, blocks, known, copies):
            count, size, repeats = rows.shape
            batch = Batch(start, count, size, repeats, copies[rows[:, 0]].sum(axis=1))
            if known is not None:
                batch.known = known[rows[:, :, :1]] * np.eye(size)
            batch.units = np.zeros((0, count * size * size))
            self.batches.append(batch)
            examples.append(rows[:, :, 0])
            orders.append(rows.ravel())
            start += rows.size
        self.order = np.concatenate(orders)
        self.entries: list[tuple[Part, Entries]] = []
        self.count = 0
        for part in parts:
            entries = (self._add_slopes if part.points is None else self._add_points)(part, examples)
            self.entries.append((part, entries))
            self.count += entries.count

    def _add_slopes(self, part: Part, examples: list[Codes]) -> Entries:
        entries = part.all_entries
        patterns = (entries.index == np.arange(entries.count)[:, None, None]) * 1.0
        for batch, rows in zip(self.batches, examples, strict=True):
            values = part.values.T[rows]
            units = stacked_product(stacked_product(values, patterns[:, None]), transposed(values))
            units *= _kinship(part, rows)
            batch.units = np.concatenate([batch.units, units.reshape(entries.count, -1)])
            batch.unit_entries = np.append(batch.unit_entries, self.count + np.arange(entries.count))
        return entries

    def _add_points(self, part: Part, examples: list[Codes]) -> Entries:
        assert part.points is not None
        scales, pairs = [], []
        for rows in examples:
            values = part.values[0, rows]
            scale = values[:, :, None] * values[:, None] * _kinship(part, rows)
            points = part.points[rows]
            scales.append(scale.ravel())
            pairs.append([(own * (scale != 0)).ravel() for own in (points[:, :, None], points[:, None])])
        entries = part.structure.entries(*map(np.concatenate, zip(*pairs, strict=True)))
        indices = np.split(self.count + entries.index, np.cumsum([len(scale) for scale in scales])[:-1])
        for batch, index, scale in zip(self.batches, indices, scales, strict=True):
            batch.indexed.append((index, scale))
        return entries

    def spread(self, entries: Array) -> list[Array]:
        return [batch.spread(entries) for batch in self.batches]

    def gather(self, blocks: Sequence[Array]) -> Array:
        totals = np.zeros((len(blocks[0]), self.count))
        for batch, block in zip(self.batches, blocks, strict=True):
            batch.gather(block, totals)
        return totals

    def with_repeats(self, repeats: Sequence[int]) -> list[Batch]:
        """The batches after their rows have been compressed."""
        batches: list[Batch] = []
        for batch, own in zip(self.batches, repeats, strict=True):
            batches.append(replace(batch, start=batches[-1].rows.stop if batches else 0, repeats=own))
        return batches

    @cached_property
    def pairs(self) -> tuple[Codes, Codes]:
        """The row and the column of each element of the blocks, in the order of `flatten`."""
        found = []
        for batch in self.batches:
            rows = np.arange(batch.rows.start, batch.rows.stop).reshape(batch.count, batch.size, batch.repeats)
            found.append([own.ravel() for own in np.broadcast_arrays(rows[:, :, None], rows[:, None])])
        first, second = map(np.concatenate, zip(*found, strict=True))
        return first, second

    def flatten(self, blocks: Sequence[Array]) -> Array:
        return np.concatenate([np.repeat(block, b.repeats) for b, block in zip(self.batches, blocks, strict=True)])

    def unflatten(self, elements: Array) -> list[Array]:
        """Blocks, each summed over its repeats."""
        parts = np.split(elements, np.cumsum([b.count * b.size**2 * b.repeats for b in self.batches])[:-1])
        pairs = zip(self.batches, parts, strict=True)
        return [own.reshape(1, b.count, b.size, b.size, b.repeats).sum(axis=-1) for b, own in pairs]


def _kinship(part: Part, rows: Codes) -> Array:
    """K between the subjects of each block's rows."""
    subjects = part.subjects[rows]
    if part.relationship is None:
        return np.asarray(subjects[:, :, None] == subjects[:, None], float)
    roots = part.kinship_root[subjects]
    return np.asarray(roots @ transposed(roots))


def _grouped(parts: Sequence[Part], blocks: Codes, known: Array | None, copies: Array) -> Iterator[Codes]:
    """The rows of each batch, (count, size, repeats): one for each pattern that many blocks share, and the others."""
    sizes = np.bincount(blocks)
    keys = [key for part in parts if part.points is not None for key in (part.points, part.subjects)]
    order = np.lexsort((*keys, blocks, sizes[blocks])) if sizes.max() > 1 else np.arange(len(blocks))
    start = 0
    for size, count in enumerate(np.bincount(sizes).tolist()):
        if not (size and count):
            continue
        rows: Codes = order[start : (start := start + size * count)].reshape(count, size)
        if count >= (_FEWEST_REPEATS if size > 1 else 1000) and not any(part.relationship for part in parts):
            shared, rows = _shared(rows, _features(parts, rows, known))
            yield from shared
        step = max(1, _BATCH_ELEMENTS // size**2)
        yield from (rows[at : at + step, :, None] for at in range(0, len(rows), step))


def _features(parts: Sequence[Part], rows: Codes, known: Array | None) -> Array:
    """Numbers that are equal for two blocks only if the blocks are, whatever θ."""
    features: list[Array | Codes] = [] if known is None else [known[rows]]
    for part in parts:
        if not part.plain:
            features += [own[rows] for own in (part.values if part.points is None else (*part.values, part.points))]
        if not part.per_row and rows.shape[1] > 1:
            subjects = part.subjects[rows].ravel() + 1
            features.append(representatives(subjects, part.count + 1)[subjects].reshape(rows.shape) % rows.shape[1])
    return np.hstack([np.zeros((len(rows), 1)), *features])


def _shared(rows: Codes, features: Array) -> tuple[list[Codes], Codes]:
    if (features == features[0]).all():
        return [rows.T[None]], rows[:0]
    keys = (features * np.sqrt(np.arange(2.5, features.shape[1] + 2))).sum(axis=1)
    _, first, patterns, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    least = max(_FEWEST_REPEATS * (1 if len(counts) < _MOST_PATTERNS else 10), 1000 // rows.shape[1] ** 3)
    alone = np.ones(len(rows), bool)
    shared = []
    for pattern in np.flatnonzero(counts >= least):
        own = np.flatnonzero(patterns == pattern)
        own = own[(features[own] == features[first[pattern]]).all(axis=1)]
        alone[own] = False
        shared.append(rows[own].T[None])
    return shared, rows[alone]


def _invert(blocks: Array) -> tuple[Array, Array]:
    """Each block's inverse, and its log determinant: infinite unless it is positive definite."""
    stack, count, size = blocks.shape[:3]
    if size > 2:
        try:
            factor = SymmetricFactor(blocks.reshape(-1, size, size), definite=stack == 1)
        except NotPositiveDefinite:
            raise Infeasible from None
        logs = np.where(factor.negatives > 0, np.inf, factor.log_determinant)
        return factor.inverse().reshape(blocks.shape), logs.reshape(stack, count)
    determinants = first = blocks[..., 0, 0]
    valid = first > 0
    if size == 2:
        beside, last = blocks[..., 0, 1], blocks[..., 1, 1]
        determinants = first * last - beside * beside
        valid &= determinants > ROUNDING * first * last
    if not valid.all():
        determinants = np.where(valid, determinants, np.inf)
    inverses = 1 / determinants[..., None]
    if size == 2:
        inverses = np.stack([last, -beside, -beside, first], axis=-1) * inverses
    return inverses.reshape(blocks.shape), np.log(determinants)


class BlockDiagonal(Factorization):
    """The factorization of a block-diagonal V: each block's inverse. Its directions are lists of blocks."""

    def __init__(self, blocks: Blocks, batches: Sequence[Batch], entries: Array) -> None:
        self.blocks = blocks
        self.batches = batches
        self.inverses = []
        self.negatives = np.zeros(len(entries))
        self.log_determinant = np.zeros(len(entries))
        for batch in batches:
            own = batch.spread(entries)
            inverses, logs = _invert(own if batch.known is None else own + batch.known)
            self.inverses.append(inverses)
            self.log_determinant += logs @ batch.copies
        self.log_determinant[~np.isfinite(self.log_determinant)] = np.inf

    def _apply(self, blocks: Sequence[Array], columns: Array) -> Array:
        if len(blocks) == 1:
            product = stacked_product(blocks[0], self.batches[0].fold(columns))
            return product.reshape(*product.shape[:-3], *columns.shape[-2:])
        product = np.empty(np.broadcast_shapes(blocks[0].shape[:-3], columns.shape[:-2]) + columns.shape[-2:])
        for batch, block in zip(self.batches, blocks, strict=True):
            (np.multiply if batch.size == 1 else np.matmul)(block, batch.fold(columns), out=batch.fold(product))
        return product

    def solve(self, columns: Array) -> Array:
        return self._apply(self.inverses, columns)

    def solve_each(self, columns: Array) -> Array:
        return self._apply([inverse[:, None] for inverse in self.inverses], columns)

    def times(self, directions: Sequence[Array], columns: Array) -> Array:
        return self._apply(directions, columns[:, None])

    @cached_property
    def _counted(self) -> list[Array]:
        return [b.copies[:, None, None] * inverse for b, inverse in zip(self.batches, self.inverses, strict=True)]

    @cached_property
    def traces(self) -> Array:
        return self.blocks.gather(self._counted)

    def quadratics(self, columns: Array, signs: Array) -> Array:
        other = signed(columns, signs[:, None])
        products = []
        for batch in self.batches:
            left, right = batch.fold(columns), batch.fold(other)
            products.append(np.einsum("mcik,mcik->mc", left, right) if batch.size == 1 else left @ transposed(right))
        return self.blocks.gather(products)

    def pair_traces(self, directions: Sequence[Array]) -> Array:
        total = np.zeros((1, 1, 1))
        for batch, inverse, own in zip(self.batches, self.inverses, directions, strict=True):
            halves = stacked_product(inverse[:, None], own)
            mirrored = transposed(halves) * batch.copies[:, None, None]
            shape = (*halves.shape[:2], batch.count * batch.size**2)
            total = total + halves.reshape(shape) @ transposed(mirrored.reshape(shape))
        return total

    def cancelled(self, column: Array) -> Array:
        sizes = np.abs(column)
        return np.asarray((sizes * self._apply([np.abs(own) for own in self.inverses], sizes)).sum(axis=(1, 2)))

    # As the R of Henderson's equations:

    @cached_property
    def precision(self) -> Array:
        """V⁻¹ at the blocks' `pairs`."""
        return self.blocks.flatten(self.inverses)

    def through_precision(self, weights: Array) -> Array:
        """The change of Σ weight × `precision` for a unit change of each entry, since dV⁻¹ = −V⁻¹ dV V⁻¹."""
        pairs = zip(self.inverses, self.blocks.unflatten(weights), strict=True)
        return -self.blocks.gather([stacked_product(stacked_product(s, own), s) for s, own in pairs])
