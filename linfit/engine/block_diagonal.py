"""Block-diagonal matrices, held as batches of blocks of one size, and their products with tall matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from linfit._base.arrays import Array, Codes

_CHUNK_ELEMENTS = 2_000_000
_CACHED_ELEMENTS = 400_000
_DENSE_ELEMENTS = 40_000


@dataclass(frozen=True, eq=False)
class Batch:
    """`count` blocks of `size` rows, each repeated `repeats` times. Rows run by block, position, and fastest repeat."""

    start: int
    count: int
    size: int
    repeats: int
    entries: Codes  # which entry of R each pair of rows takes
    slopes: Array  # the derivative of each block by each absorbed parameter of G

    @cached_property
    def rows(self) -> slice:
        return slice(self.start, self.start + self.count * self.size * self.repeats)

    def fold(self, matrix: Array) -> Array:
        """This batch's rows of a matrix, with a block's repeats side by side."""
        return matrix[self.rows].reshape(self.count, self.size, -1)


def times(left: Array, right: Array) -> Array:
    """Stacked matrix products. NumPy's are slow when the inner size is 1."""
    return left * right if left.shape[-1] == 1 else left @ right


def sparse_or_dense(rows: Codes, columns: Codes, values: Array, shape: tuple[int, int]) -> Any:
    """A matrix from distinct entries. Below a size, sparse bookkeeping costs more than the zeros."""
    if shape[0] * shape[1] > _DENSE_ELEMENTS:
        return csr_array((values, (rows, columns)), shape=shape)
    matrix = np.zeros(shape)
    matrix[rows, columns] = values
    return matrix


def dense(matrix: Any) -> Array:
    return matrix.toarray() if issparse(matrix) else matrix


class BlockColumns:
    """A tall matrix T = [sparse, dense] whose rows are in batches."""

    def __init__(self, batches: Sequence[Batch], left: Any, right: Array) -> None:
        self.batches = batches
        self.height = len(right)
        self.width = left.shape[1] + right.shape[1]
        self.sparse: csr_array | None = left if issparse(left) else None
        self.dense = right if self.sparse is not None else np.hstack([left, right])
        self.split = self.width - self.dense.shape[1]

    @cached_property
    def _transposed(self) -> csr_array:
        assert self.sparse is not None
        return csr_array(self.sparse.T)

    @cached_property
    def _pattern(self) -> tuple[Codes, Codes]:
        """The column numbers and row starts of a block-diagonal matrix in compressed rows."""
        columns = []
        lengths = [np.zeros(1, np.intp)]
        for b in self.batches:
            rows = np.arange(b.rows.start, b.rows.stop).reshape(b.count, b.size, b.repeats)
            columns.append(np.broadcast_to(rows.transpose(0, 2, 1)[:, None], (*rows.shape, b.size)).ravel())
            lengths.append(np.full(rows.size, b.size))
        return np.concatenate(columns), np.cumsum(np.concatenate(lengths))

    def as_sparse(self, blocks: Sequence[Array]) -> csr_array:
        values = [
            np.repeat(block[:, :, None], b.repeats, axis=2).ravel()
            for b, block in zip(self.batches, blocks, strict=True)
        ]
        return csr_array((np.concatenate(values), *self._pattern), shape=(self.height, self.height))

    def apply(self, blocks: Sequence[Array], matrix: Array) -> Array:
        """A block-diagonal matrix times a dense one."""
        product = np.empty(matrix.shape)
        for batch, block in zip(self.batches, blocks, strict=True):
            batch.fold(product)[:] = times(block, batch.fold(matrix))
        return product

    def times(self, right: Array) -> Array:
        """T @ right."""
        product = self.dense @ right[self.split :]
        return product if self.sparse is None else product + self.sparse @ right[: self.split]

    def transposed_times(self, right: Array) -> Array:
        """T′ @ right."""
        product = self.dense.T @ right
        return product if self.sparse is None else np.concatenate([self._transposed @ right, product])

    def gram(self, blocks: Sequence[Array]) -> Array:
        """T′ B T for a symmetric block-diagonal B."""
        right = self.transposed_times(self.apply(blocks, self.dense))
        if self.sparse is None:
            return right
        gram = np.empty((self.width, self.width))
        split = self.split
        gram[:, split:], gram[split:, :split] = right, right[:split].T
        gram[:split, :split] = (self._transposed @ (self.as_sparse(blocks) @ self.sparse)).toarray()
        return gram

    def grams(self, stacks: Sequence[Array]) -> Array:
        """`gram` for each of a stack of block-diagonal matrices."""
        count = len(stacks[0])
        grams = np.zeros((count, self.width, self.width))
        if self.sparse is not None:
            for number in range(count):
                grams[number] = self.gram([stack[number] for stack in stacks])
            return grams
        for batch, stack in zip(self.batches, stacks, strict=True):
            folded = batch.fold(self.dense)
            if batch.repeats > 1 and batch.size < count and (batch.size * self.width) ** 2 < _CHUNK_ELEMENTS:
                grams += (stack.reshape(count, -1) @ self._moments(batch)).reshape(grams.shape)
                continue
            step = max(1, _CACHED_ELEMENTS // folded.size)
            for part in (slice(at, at + step) for at in range(0, count, step)):
                products = times(stack[part], folded)
                grams[part] += self.dense[batch.rows].T @ products.reshape(len(products), -1, self.width)
        return grams

    @cached_property
    def _known_moments(self) -> dict[Batch, Array]:
        return {}

    def _moments(self, batch: Batch) -> Array:
        """The cross products of each pair of positions, summed over the repeats of one block."""
        if batch not in self._known_moments:
            size, width = batch.size, self.width
            flat = (
                self.dense[batch.rows].reshape(size, batch.repeats, width).transpose(1, 0, 2).reshape(batch.repeats, -1)
            )
            moments = (flat.T @ flat).reshape(size, width, size, width).transpose(0, 2, 1, 3)
            self._known_moments[batch] = moments.reshape(size * size, width * width)
        return self._known_moments[batch]

    def outer(self, middle: Array) -> list[Array]:
        """The diagonal blocks of T @ middle @ T′, each summed over its repeats."""
        found = []
        for batch in self.batches:
            height = batch.size * batch.repeats
            step = max(1, _CACHED_ELEMENTS // (height * self.width)) * height
            chunks = (slice(at, min(at + step, batch.rows.stop)) for at in range(batch.start, batch.rows.stop, step))
            parts = [self._outer_of(rows, batch, middle) for rows in chunks]
            found.append(parts[0] if len(parts) == 1 else np.concatenate(parts))
        return found

    def _outer_of(self, rows: slice, batch: Batch, middle: Array) -> Array:
        own = self.dense[rows]
        split = self.split
        shape = (len(own) // (batch.size * batch.repeats), batch.size, -1)
        if self.sparse is None:
            return outer_blocks((own @ middle).reshape(shape), own.reshape(shape))
        sparse = self.sparse[rows]
        product = sparse @ middle[:split]
        # The mixed terms come in mirror pairs, so the wide product with the dense columns is never needed.
        half = outer_blocks((product[:, split:] + own @ middle[split:, split:] / 2).reshape(shape), own.reshape(shape))
        wide = outer_blocks(product[:, :split].reshape(shape), sparse.toarray().reshape(shape))
        return wide + half + half.transpose(0, 2, 1)


def outer_blocks(left: Array, right: Array) -> Array:
    if left.shape[1] == 1 and left.shape[2] > 1:
        return np.einsum("bik,bik->bi", left, right)[:, :, None]
    return times(left, right.transpose(0, 2, 1))
