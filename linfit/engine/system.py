"""A mixed model arranged for its likelihood: V = V₀ + Z Γ Z′, with V₀ block diagonal and Z as narrow as possible."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from itertools import accumulate
from weakref import WeakKeyDictionary

import numpy as np

from linfit._base import memory
from linfit._base.arrays import Array, Codes
from linfit.design.design import Design
from linfit.design.rows import times_indicators
from linfit.design.span import Span
from linfit.engine.absorption import Plan, Rotation, choose_plan, random_columns
from linfit.engine.block_diagonal import Batch, BlockColumns, times
from linfit.engine.components import Component, random_components, unit_matrices
from linfit.engine.r_side import Residual

_FEWEST_REPEATS = 8
_BATCH_ELEMENTS = 60_000
_SHARED: WeakKeyDictionary[Span, System] = WeakKeyDictionary()


class System:
    """The columns T = [Z, X, y], split into rows that lie in the blocks of V₀, and `within` rows of variance σ².

    X is in working coordinates, and y is the least-squares residual divided by its root mean square, `unit`. So the
    numbers that the optimizer sees do not depend on the scale of the data. θ holds the components' parameters in the
    order written, then the residual's.
    """

    def __init__(self, design: Design) -> None:
        layout = design.layout
        summary = design.summary
        fitted = design.least_squares
        self.n = layout.n
        self.rank = fitted.span.rank
        numeric = summary.unshifted[:-1]
        self.components = random_components(layout, summary.codes, numeric)
        self.residual = Residual(design)
        first = self.components[-1].parameters.stop if self.components else 0
        self.size = first + len(self.residual.parameters)
        self.residual_part = slice(first, self.size)
        plan = self._plan(len(summary))
        self.absorbed = plan.absorbed
        self.outer = [component for component in self.components if component not in plan.absorbed]
        ends = list(accumulate(component.size for component in self.outer))
        self.outer_columns = [slice(end - c.size, end) for c, end in zip(self.outer, ends, strict=True)]
        self.outer_size = ends[-1] if ends else 0
        self.absorbed_parameters, self.outer_parameters = _parameters(plan.absorbed), _parameters(self.outer)
        self.inner_parameters = np.concatenate([self.absorbed_parameters, np.arange(first, self.size)])
        self._check_memory(plan, len(summary))
        self.fixed = times_indicators(layout, summary.codes, numeric, fitted.span.basis)
        self._arrange(plan)
        self.leverages = [[_leverages(c, values, self.fixed) for values in c.values] for c in self.components]
        self._take_response(design)

    @classmethod
    def of(cls, design: Design) -> System:
        """The system of a design. Designs that differ only in the response share the arrangement."""
        if design.twin is None or design.span is not design.twin.span:
            return cls(design)
        if design.span not in _SHARED:
            _SHARED[design.span] = cls(design)
        system = copy.copy(_SHARED[design.span])
        system._take_response(design)
        return system

    def _take_response(self, design: Design) -> None:
        summary, fitted = design.summary, design.least_squares
        self.unit = (fitted.rss / (self.n - self.rank)) ** 0.5
        response = summary.values[-1] if design.layout.intercept else summary.unshifted[-1]
        self.response = along = (response - self.fixed @ fitted.centred) / self.unit
        self.within: Array | None = None
        if self.within_rows:
            self.within = np.zeros((self.outer_size + self.rank + 1,) * 2)
        if self.rotation is not None:
            along = self.rotation.matrix @ self.response
            if self.within is not None:
                across = self.response - self.rotation.matrix.T @ along
                products = np.concatenate([self._random.T @ across, across @ self._fixed_across, [across @ across]])
                self.within[:-1, :-1] = self._within
                self.within[-1] = products
                self.within[:, -1] = products
        self.columns = BlockColumns(self.batches, self._left, np.hstack([self._right, along[self.order, None]]))

    def _plan(self, height: int) -> Plan:
        if self.residual.term is not None:
            return choose_plan(self.components, self.residual.clusters, len(self.residual.parameters))
        return choose_plan(self.components, None, 1) if self.components else Plan((), np.arange(height), None)

    def _check_memory(self, plan: Plan, height: int) -> None:
        sizes = plan.block_sizes()
        inner = len(self.inner_parameters)
        # Subjects with the same visits share their blocks, so few times cannot cost much.
        shared = self.residual.levels and not plan.absorbed
        squares = min((sizes**2).sum(), 2.0 ** min(sizes.max(), 60) * sizes.max() ** 2 if shared else np.inf)
        costs = {
            "fixed": 3.0 * height * (self.rank + 1) + (6 + 4 * inner) * self.rank**2,
            "outer": (7.0 + 2 * inner) * self.outer_size * (self.outer_size + 2 * self.rank),
            "blocks": (8 + 4 * inner) * squares + 4 * inner * sizes.sum(),
        }
        cause = (
            f"The cause is the {self.rank:,} fixed columns. Make a many-level factor random, or drop an interaction."
        )
        if max(costs.values()) == costs["outer"] and self.outer:
            largest = max(self.outer, key=lambda component: component.size)
            cause = (
                f"The cause is {largest.label}, whose {largest.size:,} effects cross a larger term and so need a dense "
                "matrix. Drop it, or merge its levels."
            )
        elif max(costs.values()) == costs["blocks"] and (self.residual.term or plan.absorbed):
            label = self.residual.term.label if self.residual.term else plan.absorbed[-1].label
            cause = f"The cause is {label}, with up to {int(sizes.max()):,} rows in a block. Use a simpler term."
        memory.require(8 * sum(costs.values()), cause)

    def _arrange(self, plan: Plan) -> None:
        height = len(self.fixed)
        self._random = sparse = random_columns([(c.ids, c.values, len(c.term.cells)) for c in self.outer], height)
        values = np.concatenate([np.zeros((0, height)), *(component.values for component in self.absorbed)])
        self.rotation = None if plan.cells is None else Rotation.of(values, plan.cells)
        if self.rotation is None:
            sources = np.arange(height)
            columns = self.fixed
        else:
            sources, values = self.rotation.sources, self.rotation.loadings
            sparse, columns, self._fixed_across, self._within = self.rotation.split(sparse, self.fixed)
        self.within_rows = self.n - len(sources)
        ends = list(accumulate(component.width for component in self.absorbed))
        parts = [(c.ids[sources], values[end - c.width : end]) for c, end in zip(self.absorbed, ends, strict=True)]
        batches = list[Batch]()
        orders = []
        for rows in self._blocks_by_size(plan.blocks[sources]):
            for order, entries, slopes in self._shared(rows, self.residual.register(rows), _block_slopes(parts, rows)):
                start = batches[-1].rows.stop if batches else 0
                (count, size, repeats) = order.shape
                batches.append(Batch(start, count, size, repeats, entries, slopes))
                orders.append(order.ravel())
        self.order = np.concatenate(orders)
        self.batches, self.entries = batches, self.residual.registered()
        self.absorbed_columns = [(ids[self.order], loadings[:, self.order]) for ids, loadings in parts]
        self._left, self._right = sparse[self.order], columns[self.order]

    def _blocks_by_size(self, blocks: Codes) -> Iterator[Codes]:
        """The rows of the blocks of each size, a line per block."""
        sizes = np.bincount(blocks)
        inner = () if self.residual.term is None else (self.residual.points, self.residual.subjects)
        order = np.lexsort((*inner, blocks, sizes[blocks]))
        start = 0
        for size, count in enumerate(np.bincount(sizes).tolist()):
            if size and count:
                rows = order[start : (start := start + size * count)].reshape(count, size)
                # Blocks that cannot be shared come in batches whose temporaries stay in the processor's cache.
                step = count if self.residual.term else max(1, _BATCH_ELEMENTS // size**2)
                yield from (rows[at : at + step] for at in range(0, count, step))

    def _shared(self, rows: Codes, entries: Codes, slopes: Array) -> Iterator[tuple[Codes, Codes, Array]]:
        """Batches: one for each pattern that many subjects share, and one for all the other blocks."""
        alone = np.ones(len(rows), bool)
        if self.residual.term is not None and len(rows) >= _FEWEST_REPEATS:
            features = np.hstack([entries.reshape(len(rows), -1), slopes.transpose(1, 0, 2, 3).reshape(len(rows), -1)])
            keys = np.ascontiguousarray(features).view(f"V{8 * features.shape[1]}").ravel()
            _, first, pattern, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
            for number in np.flatnonzero(counts >= (_FEWEST_REPEATS if len(counts) < 200 else 10 * _FEWEST_REPEATS)):
                alone[pattern == number] = False
                yield rows[pattern == number].T[None], entries[[first[number]]], slopes[:, [first[number]]]
        if alone.all():
            yield rows[:, :, None], entries, slopes
        elif alone.any():
            yield rows[alone][:, :, None], entries[alone], slopes[:, alone]


def _leverages(component: Component, values: Array, fixed: Array) -> tuple[Array, float, float]:
    """For one slope: each cell's squared length, and what the fixed effects leave of the cells' df and length."""
    count = len(component.term.cells)
    lengths = np.bincount(component.ids, values * values, count) + 1e-300
    overlaps = ((random_columns([(component.ids, values[None], count)], len(fixed)).T @ fixed) ** 2).sum(axis=1)
    return lengths, float(((lengths > 1e-300) - overlaps / lengths).sum()), float((lengths - overlaps).sum())


def _parameters(components: tuple[Component, ...] | list[Component]) -> Codes:
    return np.array([number for c in components for number in range(c.parameters.start, c.parameters.stop)], np.intp)


def _block_slopes(parts: list[tuple[Codes, Array]], rows: Codes) -> Array:
    """Z ∂G Z′ within each block, for each absorbed parameter."""
    slopes = [np.zeros((0, *rows.shape, rows.shape[1]))]
    for ids, loadings in parts:
        cells = ids[rows]
        values = loadings.T[rows]
        products = times(times(values, unit_matrices(len(loadings))[:, None]), values.transpose(0, 2, 1))
        slopes.append(products * (cells[:, :, None] == cells[:, None, :]))
    return np.concatenate(slopes)
