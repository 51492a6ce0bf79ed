"""The covariance of a table's cell means, and the least-squares fits of main effects and blocks to them.

Every cell mean counts equally in a fit. A complete table has fits in closed form, as Kronecker products.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from linfit._base import memory
from linfit._base.arrays import Array, Mask
from linfit._base.cached import cached_property
from linfit.interaction.splits import Group, group_numbers
from linfit.linalg import inverse_root, matrix_root

Product = tuple[Array, Array]
"""(L, R) stands for the table L Y R′ made from the cell means Y."""


def centring(size: int) -> Array:
    return np.eye(size) - 1 / size


def cumulative_contrasts(size: int) -> Array:
    """Hirotsu's P*: row m compares the first m levels with the rest, and has length 1."""
    m = np.arange(1.0, size)[:, None]
    return np.asarray(np.where(np.arange(size) < m, size - m, -m) / np.sqrt(m * size * (size - m)))


class BlockFit(Protocol):
    """The fit of both main effects, and of one interaction for each block of a row group and a column group."""

    df: int  # of the residuals

    def residuals(self, tables: Array) -> Array:
        """What the fit leaves of a table, or of each in a stack. Empty cells hold 0, before and after."""

    def moments(self) -> tuple[float, float]:
        """tr V and tr V², where V is the covariance of the residuals."""

    def estimates(self, table: Array, left: Array, right: Array) -> tuple[Array, Array]:
        """L F R′ for the fitted table F, and the variances of its entries. NaN is what cannot be estimated."""


@dataclass(frozen=True, eq=False)
class Spread:
    """The covariance of the cell means, in units of σ². `values` is a × b for independent means, else a × b × a × b.

    It is 0 in the cells that are not `present`.
    """

    values: Array
    present: Mask

    @cached_property
    def complete(self) -> bool:
        return bool(self.present.all())

    def variances(self, products: Sequence[Product]) -> Array:
        """The variance of each entry of a sum of products."""
        total = np.zeros((len(products[0][0]), len(products[0][1])))
        for (left, right), (left2, right2) in itertools.product(products, repeat=2):
            if self.values.ndim == 2:
                total += (left * left2) @ self.values @ (right * right2).T
            else:
                inner = np.einsum("gi,ijkl,gk->gjl", left, self.values, left2, optimize=True)
                total += np.einsum("gjl,hj,hl->gh", inner, right, right2)
        return total

    def moments(self, products: Sequence[Product]) -> tuple[float, float]:
        """tr V and tr V², where V is the covariance of the entries of all the products."""
        squares = [(left.T @ left, right.T @ right) for left, right in products]
        if self.values.ndim == 2:
            first = sum(np.diag(left) @ self.values @ np.diag(right) for left, right in squares)
            pairs = itertools.product(squares, repeat=2)
            spreads = sum((left * left2) @ self.values @ (right * right2) for (left, right), (left2, right2) in pairs)
            return float(first), float((self.values * spreads).sum())
        parts = [np.einsum("gi,hj,ijkl->ghkl", left, right, self.values, optimize=True) for left, right in squares]
        product = np.sum(parts, axis=0).reshape(self.present.size, -1)
        return float(np.trace(product)), float((product * product.T).sum())

    @cached_property
    def _root(self) -> Array:
        return matrix_root(self.values.reshape(self.present.size, -1))

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        """A stack of tables of pure error, with σ² = 1."""
        noise = generator.standard_normal((count, *self.present.shape))
        if self.values.ndim == 2:
            return noise * np.sqrt(self.values)
        return (noise.reshape(count, -1) @ self._root.T).reshape(noise.shape)

    def block_fit(self, groups: Sequence[Sequence[Group]]) -> BlockFit:
        """`groups` are those of the rows, and those of the columns."""
        return _CompleteFit(self, groups) if self.complete else _IncompleteFit(self, groups)

    @cached_property
    def additive(self) -> BlockFit:
        return self.block_fit([[tuple(range(size))] for size in self.present.shape])

    @cached_property
    def _interaction_moments(self) -> tuple[float, float]:
        return self.additive.moments()

    @property
    def replication(self) -> float:
        """The r of a balanced table whose interaction contrasts are on average as precise."""
        return self.additive.df / self._interaction_moments[0]

    @property
    def balanced(self) -> bool:
        """Whether orthonormal interaction contrasts are independent and equally precise."""
        first, second = self._interaction_moments
        return second * self.additive.df <= first**2 * (1 + 1e-9)


def _averaging(groups: Sequence[Group]) -> Array:
    """The matrix that replaces each level by the mean of its group."""
    numbers = group_numbers(groups)
    same = numbers[:, None] == numbers
    return np.asarray(np.divide(same, same.sum(axis=1)))


class _CompleteFit:
    def __init__(self, spread: Spread, groups: Sequence[Sequence[Group]]) -> None:
        a, b = spread.present.shape
        self.df = (a - 1) * (b - 1) - (len(groups[0]) - 1) * (len(groups[1]) - 1)
        self._spread = spread
        self._rows, self._columns = map(_averaging, groups)

    def residuals(self, tables: Array) -> Array:
        centred = tables - tables.mean(axis=-2, keepdims=True)
        centred -= centred.mean(axis=-1, keepdims=True)
        if self.df == (len(self._rows) - 1) * (len(self._columns) - 1):
            return np.asarray(centred)
        return np.asarray(centred - self._rows @ centred @ self._columns)

    def moments(self) -> tuple[float, float]:
        a, b = self._spread.present.shape
        within_row_groups = np.eye(a) - self._rows, centring(b)
        within_column_groups = self._rows - 1 / a, np.eye(b) - self._columns
        return self._spread.moments([within_row_groups, within_column_groups])

    def estimates(self, table: Array, left: Array, right: Array) -> tuple[Array, Array]:
        a, b = table.shape
        row_means = left, right @ np.full((b, b), 1 / b)
        column_effects = left @ np.full((a, a), 1 / a), right @ centring(b)
        blocks = left @ (self._rows - 1 / a), right @ (self._columns - 1 / b)
        fitted = table - self.residuals(table)
        return left @ fitted @ right.T, self._spread.variances([row_means, column_effects, blocks])


class _IncompleteFit:
    """X holds the indicators of rows, columns and blocks in the cells that are present, and G = (X′X)⁻."""

    def __init__(self, spread: Spread, groups: Sequence[Sequence[Group]]) -> None:
        a, b = spread.present.shape
        size = a + b + len(groups[0]) * len(groups[1])
        memory.require(56.0 * size**2, "Merge some groups, or leave out the levels that have empty cells.")
        rows, columns = np.indices((a, b)).reshape(2, -1)
        blocks = group_numbers(groups[0])[rows] * len(groups[1]) + group_numbers(groups[1])[columns]
        entries = np.tile(np.arange(a * b), 3), np.concatenate([rows, a + columns, a + b + blocks])
        self._all_cells = sparse.csr_array((np.ones(3 * a * b), entries), shape=(a * b, size))
        self._present = np.flatnonzero(spread.present)
        self._x = self._all_cells[self._present]
        self._gram = (self._x.T @ self._x).toarray()
        root = inverse_root(self._gram)
        self._inverse = root @ root.T
        self.df = len(self._present) - root.shape[1]
        if spread.values.ndim == 2:
            diagonal = np.arange(len(self._present))
            self._covariance = sparse.csr_array((spread.values[spread.present], (diagonal, diagonal)))
        else:
            self._covariance = sparse.csr_array(spread.values[spread.present][:, spread.present])

    def _coefficients(self, tables: Array) -> Array:
        """G X′y, with a column for each table."""
        return np.asarray(
            self._inverse @ np.asarray(self._x.T @ tables.reshape(-1, self._all_cells.shape[0]).T[self._present])
        )

    def residuals(self, tables: Array) -> Array:
        flat = tables.reshape(-1, self._all_cells.shape[0]).copy()
        flat[:, self._present] -= (self._x @ self._coefficients(tables)).T
        return flat.reshape(tables.shape)

    def moments(self) -> tuple[float, float]:
        spread_x = self._covariance @ self._x
        once = self._inverse @ (self._x.T @ spread_x).toarray()
        twice = self._inverse * (spread_x.T @ spread_x).toarray()
        second = (self._covariance.data**2).sum() - 2 * twice.sum() + (once * once.T).sum()
        return float(self._covariance.diagonal().sum() - np.trace(once)), float(second)

    @cached_property
    def _covariance_and_leaks(self) -> tuple[Array, Array]:
        """The covariance of the coefficients, and I − G X′X, which takes every estimable function to 0."""
        covariance = self._inverse @ (self._x.T @ self._covariance @ self._x).toarray() @ self._inverse
        return covariance, np.eye(len(covariance)) - self._inverse @ self._gram

    def estimates(self, table: Array, left: Array, right: Array) -> tuple[Array, Array]:
        covariance, leaks = self._covariance_and_leaks
        coefficients = self._coefficients(table)[:, 0]
        values, variances = np.empty((2, len(left), len(right)))
        for number, row in enumerate(left):
            functions = sparse.csr_array(sparse.kron(sparse.csr_array(row[None]), sparse.csr_array(right)))
            functions = functions @ self._all_cells
            estimable = np.abs(functions @ leaks).max(axis=1) < 1e-7
            values[number] = np.where(estimable, functions @ coefficients, np.nan)
            variances[number] = np.where(estimable, (functions @ covariance * functions.toarray()).sum(axis=1), np.nan)
        return values, variances
