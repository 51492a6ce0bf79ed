"""Which factorization suits a model, by a rough estimate of the seconds of one iteration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from linfit._base import memory
from linfit._base.arrays import Array, Codes
from linfit.design.cells import is_nested, number_cells, representatives
from linfit.engine.factorization import Arrangement, Cost
from linfit.engine.henderson import SparseArrangement
from linfit.engine.markov import has_precision
from linfit.engine.rotation import slope_rows
from linfit.engine.terms import Part
from linfit.engine.woodbury import BlockArrangement, BlockPlan

_LONG = 30  # points of a series, from which its sparse inverse may pay
_AMPLE = 5e8  # bytes
_QUICK = 2e-3  # seconds
_MOST_CROSSED_ROWS = 3_000  # that crossed terms may join into one block


@dataclass(frozen=True, eq=False)
class Planner:
    """`stack` is the number of responses that will share the cost of each call.

    A block must be positive definite, while outer terms may leave V indefinite. Where variances may be negative that
    decides which θ are valid, so a small model that is not `bounded` absorbs just the terms that are nested.
    """

    parts: Sequence[Part]
    fixed: Array
    known: Array | None
    observations: int
    stack: int = 1
    bounded: bool = True

    def arrange(self) -> Arrangement:
        plan = self.block_plan()
        differences = 1 + self.parts[-1].parameters.stop / 8  # the sparse Hessian costs an iteration for each parameter
        if plan.cost.seconds > self._least_sparse_seconds() * differences:
            sparse = self.sparse()
            quicker = sparse.cost.seconds * differences < plan.cost.seconds
            if quicker or plan.cost.bytes > max(sparse.cost.bytes, _AMPLE):
                memory.require(sparse.cost.bytes, sparse.cost.cause)
                return sparse
        memory.require(plan.cost.bytes, plan.cost.cause)
        return self.blocks(plan)

    def blocks(self, plan: BlockPlan) -> BlockArrangement:
        return BlockArrangement(self.parts, plan, self.fixed, self.known, self.observations)

    def sparse(self, long: int = _LONG) -> SparseArrangement:
        precisions = self._precisions(long)
        residual = [part for part in self.parts if not part.random and (part.per_row or part.points is not None)]
        if len(residual) > 1 or self.known is not None:
            residual = [part for part in residual if part not in precisions]
        blocks = residual[0].subjects if residual else np.arange(len(self.fixed))
        return SparseArrangement(self.parts, residual, precisions, blocks, self.fixed, self.known, self.observations)

    def _precisions(self, long: int) -> list[Part]:
        def length(part: Part) -> int:
            return part.width if part.random else int(np.bincount(part.subjects).max())

        return [part for part in self.parts if part.width >= long and length(part) >= long and has_precision(part)]

    def _least_sparse_seconds(self) -> float:
        if any(part.relationship and part.relationship.root is not None for part in self.parts):
            return np.inf
        precisions = self._precisions(_LONG)
        if not (precisions or self.parts[0].random):
            return np.inf
        height = len(self.fixed)
        count = int(self.parts[-1].parameters.stop)
        slots = sum(1 if part in precisions else part.width for part in self.parts if part.random)
        blocks = [p.subjects for p in self.parts if not (p.random or p in precisions or p.points is None)]
        pairs = float((np.bincount(blocks[0]) ** 2.0).sum()) if blocks else height
        return 5e-4 * (count + 3) + 1.5e-8 * pairs * (1 + slots * (slots + 1) / 2) + 2e-8 * height * (count + 1)

    def block_plan(self) -> BlockPlan:
        """Start from R, and absorb each random term, the largest first, that makes an iteration cheaper."""
        residual = tuple(part for part in self.parts if not part.random)
        waiting = sorted((part for part in self.parts if part.random), key=lambda part: -part.size)
        if waiting and residual[0].plain and waiting[0].points is None and waiting[0].relationship is None:
            largest = waiting.pop(0)
            plan = self.plan_with((*residual, largest), _own_blocks(largest))
        else:
            plan = self.plan_with(residual, residual[0].subjects)
        for part in waiting:
            blocks = self.joined(plan.blocks, part)
            if blocks is not None:
                wider = self.plan_with((*plan.absorbed, part), blocks)
                if wider.cost.seconds < plan.cost.seconds or (not self.bounded and wider.cost.seconds < _QUICK):
                    plan = wider
        return plan

    def joined(self, blocks: Codes, part: Part) -> Codes | None:
        """The blocks once they also hold each subject of a part; None where they would surely be too large."""
        height = len(blocks)
        if part.relationship is not None:
            dense = part.relationship.root is not None or part.count <= _MOST_CROSSED_ROWS
            return np.zeros(height, np.intp) if dense else None
        subjects = _own_blocks(part)
        if is_nested(blocks, subjects):
            return subjects
        if is_nested(subjects, blocks):
            return blocks
        if part.subjects.min() >= 0 and (height > _MOST_CROSSED_ROWS or not self.bounded):
            return None
        size = int(blocks.max() + subjects.max()) + 2
        links = csr_array((np.ones(height), (blocks, size - 1 - subjects)), shape=(size, size))
        return np.asarray(connected_components(links, directed=False)[1][blocks])

    def plan_with(self, absorbed: tuple[Part, ...], blocks: Codes) -> BlockPlan:
        height = len(blocks)
        sizes = np.bincount(blocks)
        grouped = [part for part in absorbed if not part.plain]
        cells = None
        if grouped and len(grouped) < len(absorbed) and self.known is None:
            cells, count = number_cells([part.cells for part in grouped], height)
            if count < height or self.observations > height:
                slopes = len(slope_rows(grouped)[0])
                in_cells = np.minimum(np.bincount(cells), slopes)
                sizes = np.bincount(blocks[representatives(cells, count)], in_cells).astype(np.intp)
            else:
                cells = None
        return BlockPlan(absorbed, blocks, cells, self._cost(absorbed, blocks, sizes, cells is not None))

    def _cost(self, absorbed: tuple[Part, ...], blocks: Codes, sizes: Codes, rotated: bool) -> Cost:
        height, rank = self.fixed.shape
        outer = [part for part in self.parts if part not in absorbed]
        width = float(sum(_effects(part) for part in outer))
        inner = sum(part.parameter_count for part in absorbed)
        count = self.parts[-1].parameters.stop
        rows = float(sizes.sum()) + (width + rank if rotated else 0)
        distinct = sizes[sizes > 0] if rotated else self._distinct_sizes(absorbed, blocks, sizes)
        squares, cubes = (float((distinct ** float(power)).sum()) for power in (2, 3))
        calls = 6e-5 * len(np.unique(distinct)) + 3e-4 * bool(outer)
        in_blocks = (inner + 3) * (4e-11 * cubes + 6e-9 * squares + 5e-8 * float((distinct > 1).sum()))
        in_blocks *= 1 + any(part.width**2 > squares for part in absorbed)  # nearly every entry is of its own
        columns = (count + 3) * (rank + 1) * (3e-9 * rows + 6e-11 * float((sizes**2.0).sum()) + 1e-10 * rows * width)
        in_outer = (inner + 5) * rows * width * (5e-11 * width + 3e-9) + 1e-10 * width**3
        once = height * (1.2e-10 * (width + rank) ** 2 * rotated + 2e-9 * width)
        needs = {
            "fixed": 3.0 * height * (rank + 1) + (6 + 4 * count) * rank**2 + 8 * rows * rank,
            "outer": 4.0 * height * width + (6 + inner) * rows * width + 6 * width**2,
            "blocks": (8 + 4 * count) * squares + 4 * count * rows,
        }
        cause = f"The cause is the {rank:,} fixed columns. Make a many-level factor random, or drop an interaction."
        if max(needs.values()) == needs["outer"] and outer:
            largest = max(outer, key=_effects)
            cause = (
                f"The cause is {largest.label}, whose {largest.size:,} effects need a dense matrix. Use fewer levels."
            )
        elif max(needs.values()) == needs["blocks"]:
            label = max(absorbed, key=lambda part: -part.count).label
            cause = f"The cause is {label}, with up to {int(sizes.max()):,} rows in a block. Use a simpler term."
        return Cost((calls + once) / self.stack + in_blocks + columns + in_outer, 8 * sum(needs.values()), cause)

    def _distinct_sizes(self, absorbed: tuple[Part, ...], blocks: Codes, sizes: Codes) -> Codes:
        """The sizes of the blocks, counting once those of subjects with the same visits."""
        if sizes.max() == 1 or len(sizes) < 8:
            return sizes[sizes > 0]
        marks = np.zeros(len(blocks))
        for part in absorbed:
            marks += np.sin(part.values.sum(axis=0) + (0 if part.points is None else np.sqrt(part.points + 2)))
        _, first, counts = np.unique(np.bincount(blocks, marks).round(8), return_index=True, return_counts=True)
        distinct = np.repeat(sizes[first], np.where(counts < 8, counts, 1))
        return distinct[distinct > 0]


def _own_blocks(part: Part) -> Codes:
    """A part's subjects, with each row outside it alone."""
    subjects = part.subjects
    return subjects if subjects.min() >= 0 else np.where(subjects < 0, part.count + np.arange(len(subjects)), subjects)


def _effects(part: Part) -> int:
    root = part.relationship.root if part.relationship else None
    return part.size if root is None else root.shape[1] * part.width
