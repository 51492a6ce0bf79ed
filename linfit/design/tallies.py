"""The counts and sums that a layout needs from the rows. They add over partitions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Level
from linfit._base.errors import LinfitError, listed
from linfit._base.notes import Note
from linfit.design.cells import distinct_cells

T = TypeVar("T")

MOST_CODES = 100_000
_FEW = 10
_GLANCE = 200


@dataclass(frozen=True)
class RowCounts:
    """How many rows there are, and why some are not used."""

    rows: int
    used: int
    incomplete: int
    missing: dict[str, int]  # by column
    outside: int = 0  # of the group that is fitted

    @staticmethod
    def merged(parts: Sequence[RowCounts]) -> RowCounts:
        return RowCounts(
            sum(part.rows for part in parts),
            sum(part.used for part in parts),
            sum(part.incomplete for part in parts),
            {name: sum(part.missing[name] for part in parts) for name in parts[0].missing},
        )

    @property
    def notes(self) -> list[str]:
        notes: list[str] = []
        if self.incomplete:
            where = listed(f"{name} {count:,}" for name, count in self.missing.items() if count) or "blank text"
            notes.append(Note(f"Rows dropped for missing values: {self.incomplete:,} ({where}).", "missing"))
        if self.outside:
            notes.append(Note(f"Rows outside this group: {self.outside:,}.", "outside"))
        if weightless := self.rows - self.outside - self.incomplete - self.used:
            notes.append(Note(f"Rows dropped for a weight or frequency of 0: {weightless:,}.", "weightless"))
        return notes

    def check(self) -> None:
        if not self.rows:
            raise LinfitError("The data has no rows. Check the filter or the file that made it.")
        if not self.used:
            raise LinfitError(f"No row can be used. {' '.join(self.notes)} Fill in the values or drop that column.")


@dataclass(frozen=True)
class Extent:
    """The mean and range of a column, and what tells whether its values could be level codes."""

    total: float
    weight: float
    low: float
    high: float
    few: frozenset[float] | None  # its values, if they are few and whole
    placed: frozenset[tuple[Level, ...]] | None = None  # if it is nested and whole: each value with its parents' levels

    @staticmethod
    def of(values: Array, weights: Array | None) -> Extent:
        low, high = float(values.min()), float(values.max())
        few = _few_whole(values) if low.is_integer() and high.is_integer() else None
        with np.errstate(over="ignore", invalid="ignore"):
            if weights is None:
                return Extent(float(values.sum()), len(values), low, high, few)
            return Extent(float((values * weights).sum()), float(weights.sum()), low, high, few)

    @staticmethod
    def merged(parts: Sequence[Extent]) -> Extent:
        return Extent(
            sum(part.total for part in parts),
            sum(part.weight for part in parts),
            min(part.low for part in parts),
            max(part.high for part in parts),
            _union([part.few for part in parts], _FEW),
            _union([part.placed for part in parts], 10 * MOST_CODES),
        )

    @property
    def mean(self) -> float:
        return min(self.high, max(self.low, self.total / self.weight))

    def looks_like_codes(self, n: int) -> bool:
        """Whether repeated values count up from 1 or 101, say, or else each belong to one parent."""
        placed = self.placed or frozenset()
        values = {int(place[0]) for place in placed}
        count = len(values)
        parents = len({place[1:] for place in placed})
        if count < 2 or 4 * count > 3 * n:
            return False
        # Ages and years are consecutive too, but start elsewhere.
        starts_a_count = self.low % 100 <= 1 and not 1900 <= self.low <= 2100
        if starts_a_count and self.high - self.low + 1 - count <= count // 5:
            return True
        # Each drug may have its own doses, but those are round numbers.
        rounded = math.gcd(*values) > 1 or 2 * sum(value % 5 == 0 for value in values) > count
        return len(placed) == count > parents > 1 and not rounded


def _few_whole(values: Array) -> frozenset[float] | None:
    found = frozenset(values[:_GLANCE].tolist())
    if len(found) <= _FEW and len(values) > _GLANCE:
        found = frozenset(pd.unique(values)[: _FEW + 1].tolist())
    return found if len(found) <= _FEW and all(value.is_integer() for value in found) else None


def _union(parts: Sequence[frozenset[T] | None], most: int) -> frozenset[T] | None:
    if None in parts:
        return None
    found: frozenset[T] = frozenset().union(*filter(None, parts))
    return found if len(found) <= most else None


@dataclass(frozen=True, eq=False)
class CellSums:
    """Cells, a row each, and a row of `sums` for each quantity."""

    cells: Codes
    sums: Array

    @staticmethod
    def of(codes: Sequence[Codes], n: int, quantities: Sequence[Array | None]) -> CellSums:
        """A quantity that is None counts the rows."""
        ids, cells = distinct_cells(codes, n)
        return CellSums(cells, np.array([np.bincount(ids, values, len(cells)) for values in quantities], float))

    @staticmethod
    def merged(parts: Sequence[CellSums]) -> CellSums:
        cells = np.concatenate([part.cells for part in parts])
        return CellSums.of(list(cells.T), len(cells), list(np.hstack([part.sums for part in parts])))


@dataclass(frozen=True, eq=False)
class Totals:
    """Sums over the usable rows."""

    margins: CellSums  # of frequency, then perhaps of weight times frequency, then of each covariate column
    squares: Array  # of each numeric column
    fingerprint: Array
    widths: dict[str, int]  # of the covariates

    def check(self) -> None:
        if not np.isfinite(self.squares).all():
            raise LinfitError("A covariate or a product of covariates is too large to square. Change its unit.")

    @staticmethod
    def merged(parts: Sequence[Totals]) -> Totals:
        with np.errstate(over="ignore"):
            return Totals(
                CellSums.merged([part.margins for part in parts]),
                np.sum([part.squares for part in parts], axis=0),
                np.array([part.fingerprint for part in parts]).sum(axis=0, dtype=np.uint64),
                parts[0].widths,
            )


def fingerprint(response: Array, weights: Array | None) -> Array:
    """Sums that add over parts of the data, ignore the order of the rows, and change with any response or weight."""
    bits = (response + 0.0).reshape(len(response), -1).view(np.uint64)
    if weights is not None:
        bits ^= (np.ascontiguousarray(weights).view(np.uint64) ^ np.float64(1).view(np.uint64))[:, None] >> np.uint64(1)
    bits ^= bits >> np.uint64(31)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(29)
    return np.asarray(bits.sum(axis=0, dtype=np.uint64))
