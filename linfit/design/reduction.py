"""Rows reduced to fewer rows with the same cross products in every cell.

The reduction is a QR factorization within cells, so it keeps the accuracy that normal equations lose. Summaries
merge by stacking and reducing again, which serves one frame and many partitions alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit._base.cached import cached_property
from linfit.design.cells import number_cells, representatives
from linfit.design.rows import Rows
from linfit.linalg import factor_cells

_CACHED_ROWS = 32_768
_MOST_COLUMNS = 16  # beyond this, one large QR beats a pass for each pair of columns
_ROUNDING = 1e-12  # of a column's root mean square


@dataclass(frozen=True, eq=False)
class Summary:
    """Weighted rows. `values` has a row for each numeric column and one for the response, less their `shifts`."""

    codes: dict[str, Codes]
    values: Array
    shifts: Array
    n: int
    log_weights: float
    factored: bool = False  # some rows stand for several

    def __len__(self) -> int:
        return int(self.values.shape[1])

    @cached_property
    def cells(self) -> tuple[Codes, int]:
        """Each row's cell of all factors, and the number of cells."""
        return number_cells(list(self.codes.values()), len(self))

    @property
    def unshifted(self) -> Array:
        values: Array = self.values + self.shifts[:, None] * self.values[0]
        if self.factored and len(values) > 2:
            # A covariate that is 0 throughout a cell comes back as rounding error, which would count as a column.
            ids, count = self.cells
            weights = np.bincount(ids, values[0] ** 2, count)
            for column, shift in zip(values[1:-1], self.shifts[1:-1], strict=True):
                squares = np.bincount(ids, column**2, count)
                column[(squares <= _ROUNDING**2 * (shift**2 + squares.sum() / weights.sum()) * weights)[ids]] = 0
        return values

    def reduced(self, factors: Sequence[str], always: bool = False) -> Summary:
        """At most one row per column in each cell of `factors`: where that saves time, or `always` to save memory."""
        kept = self
        if list(factors) != list(self.codes):
            kept = replace(self, codes={name: self.codes[name] for name in factors})
        width = len(self.values)
        if not always and (width > _MOST_COLUMNS or len(self) < 2000):
            return kept
        ids, count = kept.cells
        if 2 * count * width <= len(self):
            values, rows = _triangles(self.values, ids, count)
        elif always and (crowded := (np.bincount(ids, minlength=count) > width)[ids]).any():
            values, rows = _triangles(self.values[:, crowded], *number_cells([ids[crowded]], int(crowded.sum())))
            values = np.hstack([values, self.values[:, ~crowded]])
            rows = np.append(np.flatnonzero(crowded)[rows], np.flatnonzero(~crowded))
        else:
            return kept
        codes = {name: column[rows] for name, column in kept.codes.items()}
        return replace(self, codes=codes, values=values, factored=True)


def _triangles(values: Array, ids: Codes, count: int) -> tuple[Array, Codes]:
    """The rows of each cell's R, and for each a row of `values` in the same cell."""
    width = len(values)
    if len(ids) > _CACHED_ROWS > 10 * count * width:
        # Chunks that stay in the processor's cache are reduced on their own, and their triangles merged.
        starts = range(0, len(ids), _CACHED_ROWS)
        parts = [_triangles(values[:, at : at + _CACHED_ROWS], ids[at : at + _CACHED_ROWS], count) for at in starts]
        sources = np.concatenate([at + rows for at, (_, rows) in zip(starts, parts, strict=True)])
        merged, rows = _triangles(np.hstack([part for part, _ in parts]), ids[sources], count)
        return merged, sources[rows]
    if width <= _MOST_COLUMNS:
        triangles = factor_cells(values.copy(), ids, count)
    else:
        triangles = np.zeros((width, width, count))
        ends = np.cumsum(np.bincount(ids))[:-1]
        for cell, rows in enumerate(np.split(np.argsort(ids, kind="stable"), ends)):
            triangles[: len(rows), :, cell] = np.linalg.qr(values[:, rows].T, mode="r")
    stacked = triangles.transpose(1, 0, 2).reshape(width, width * count)
    keep = stacked.any(axis=0)
    return stacked[:, keep], np.tile(representatives(ids, count), width)[keep]


def merge_summaries(parts: Sequence[Summary]) -> Summary:
    """The summary of the rows of all parts, which must number their levels alike."""
    own = np.array([part.shifts for part in parts])
    shifts = _centres(np.average(own, axis=0, weights=[part.n for part in parts]), own.min(axis=0), own.max(axis=0))
    stacked = Summary(
        codes={name: np.concatenate([part.codes[name] for part in parts]) for name in parts[0].codes},
        values=np.hstack([part.values + (part.shifts - shifts)[:, None] * part.values[0] for part in parts]),
        shifts=shifts,
        n=sum(part.n for part in parts),
        log_weights=sum(part.log_weights for part in parts),
        factored=True,
    )
    return stacked.reduced(list(stacked.codes), always=True)


def round_centres(means: Array, spreads: Array) -> Array:
    """Centres with few significant bits, so that subtracting them is exact for most data."""
    units = np.exp2(np.floor(np.log2(np.where(spreads > 0, spreads, 1))) - 8)
    return np.where(spreads > 0, np.round(means / units) * units, means)


def _centres(means: Array, lows: Array, highs: Array) -> Array:
    """The centre of a constant is that constant, which its mean may miss by rounding."""
    return round_centres(np.where(lows < highs, means, lows), highs - lows)


def summarize(rows: Rows, shifts: Array | None = None) -> Summary:
    """Rows as a summary, not yet reduced."""
    values = np.concatenate([rows.numeric, rows.response[None, :]])
    if shifts is None:
        rest = values[1:]
        shifts = np.append(0, _centres(rest.mean(axis=1), rest.min(axis=1), rest.max(axis=1)))
    values -= shifts[:, None]
    weights = rows.total_weights
    if weights is not None:
        values *= np.sqrt(weights)
    counts = 1.0 if rows.freq is None else rows.freq
    log_weights = 0.0 if rows.weights is None else float((counts * np.log(rows.weights)).sum())
    return Summary(rows.codes, values, shifts, len(rows) if rows.freq is None else int(rows.freq.sum()), log_weights)
