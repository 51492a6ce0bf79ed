"""Which random terms go into the block-diagonal part of V, and the rotation of rows that makes its blocks small."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit.design.cells import is_nested, number_cells, representatives
from linfit.design.reduction import factor_cells
from linfit.engine.block_diagonal import dense, sparse_or_dense
from linfit.engine.components import Component


@dataclass(frozen=True, eq=False)
class Plan:
    """The absorbed components, each row's block, and its cell: the finest grouping among those components."""

    absorbed: tuple[Component, ...]
    blocks: Codes
    cells: Codes | None  # None: a residual structure keeps every row

    def block_sizes(self) -> Array:
        if self.cells is None:
            return np.bincount(self.blocks).astype(float)
        slopes = {component.term.slopes[slope].label for component in self.absorbed for slope in component.slopes}
        return np.bincount(self.blocks[representatives(self.cells, int(self.cells.max()) + 1)]) * float(len(slopes))

    def seconds(self, components: Sequence[Component], residual_parameters: int) -> float:
        """A rough cost of one iteration, only ever compared with that of another plan."""
        sizes = self.block_sizes()
        rest = sum(c.size for c in components if c not in self.absorbed)
        count = residual_parameters + sum(c.parameters.stop - c.parameters.start for c in self.absorbed)
        in_blocks = (count + 2) * (1e-9 * (sizes**3).sum() + 1e-8 * (sizes**2).sum()) + 2e-4 * len(np.unique(sizes))
        return in_blocks + 1e-3 * bool(rest) + 2e-10 * rest**3 + 5e-9 * rest * sizes.sum()

    def with_component(self, component: Component) -> Plan | None:
        """The plan that also absorbs a component, if it is nested above or within the blocks."""
        if is_nested(self.blocks, component.ids):
            return Plan((*self.absorbed, component), component.ids, self.cells)
        if not is_nested(component.ids, self.blocks):
            return None
        cells = None if self.cells is None else number_cells([self.cells, component.ids], len(self.cells))[0]
        return Plan((*self.absorbed, component), self.blocks, cells)


def choose_plan(components: Sequence[Component], clusters: Codes | None, residual_parameters: int) -> Plan:
    """Start from the residual's clusters or the largest term, and take in each term that makes an iteration cheaper."""
    waiting = sorted(components, key=lambda component: -component.size)
    if clusters is None:
        largest = waiting.pop(0)
        plan = Plan((largest,), largest.ids, largest.ids)
    else:
        plan = Plan((), clusters, None)
    for component in waiting:
        wider = plan.with_component(component)
        if wider and wider.seconds(components, residual_parameters) < plan.seconds(components, residual_parameters):
            plan = wider
    return plan


@dataclass(frozen=True, eq=False)
class Rotation:
    """An orthonormal basis of the absorbed columns within each cell. Its vectors are the rows of `matrix`."""

    matrix: Any
    sources: Codes  # a row of the data in the cell of each vector
    loadings: Array  # the absorbed columns in this basis, a row per column

    @classmethod
    def of(cls, values: Array, cells: Codes) -> Rotation:
        count = int(cells.max()) + 1
        basis = values.copy()
        triangles = factor_cells(basis, cells, count, tolerance=1e-8)
        diagonal = np.arange(len(values))
        slope, cell = np.nonzero(triangles[diagonal, diagonal])
        numbers = np.full((len(values), count), -1)
        numbers[slope, cell] = np.arange(len(slope))
        vectors = numbers[:, cells]
        used = vectors >= 0
        matrix = sparse_or_dense(vectors[used], np.nonzero(used)[1], basis[used], (len(slope), len(cells)))
        return cls(matrix, representatives(cells, count)[cell], triangles[slope, :, cell].T)

    def split(self, sparse: Any, columns: Array) -> tuple[Any, Array, Array, Array]:
        """`sparse` and `columns` in the basis; the rest of `columns`; and the cross products of the rest of both."""
        along = self.matrix @ columns
        across = self.matrix.T @ along
        np.subtract(columns, across, out=across)
        size = sparse.shape[1]
        if not size:
            return np.zeros((len(along), 0)), along, across, across.T @ across
        sparse_along = self.matrix @ sparse
        within = np.empty((size + columns.shape[1],) * 2)
        within[:size, :size] = dense(sparse.T @ sparse)
        within[:size, :size] -= dense(sparse_along.T @ sparse_along)
        within[:size, size:] = sparse.T @ across
        within[size:] = np.hstack([within[:size, size:].T, across.T @ across])
        return sparse_along, along, across, within


def random_columns(parts: Sequence[tuple[Codes, Array, int]], height: int) -> Any:
    """Z from each part's cell of each row, its slope values and its number of cells. Slopes run fastest."""
    columns = []
    offset = 0
    for ids, values, count in parts:
        columns.append(offset + ids * len(values) + np.arange(len(values))[:, None])
        offset += count * len(values)
    if not parts:
        return np.zeros((height, 0))
    numbers = np.concatenate(columns)
    values = np.concatenate([values for _, values, _ in parts])
    return sparse_or_dense(np.tile(np.arange(height), len(numbers)), numbers.ravel(), values.ravel(), (height, offset))
