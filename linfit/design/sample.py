"""What a transform may ask about a column, whether its rows are here or in partitions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from linfit._base.arrays import Array

T = TypeVar("T")
Points = tuple[Array, Array]  # values, and how many rows each stands for
_BINS = 2**17  # of all the histograms of one pass
_MOST_DISTINCT = 10_000_000


class Fold(Protocol):
    def __call__(self, summarize: Callable[[Array, Array | None], T | None], merge: Callable[[Sequence[T]], T]) -> T:
        """One pass, which merges `summarize(x, freq)` of all partitions that have rows and give something."""


class Sample(Protocol):
    def points(self, count: int) -> Points:
        """Weighted points that have the column's moments up to order 2 `count` − 1."""

    def quantiles(self, shares: Array) -> Array:
        """Quantiles by linear interpolation, R's type 7."""

    def mean(self, function: Callable[[Array], Array]) -> Array:
        """The mean of each column of a function of the values."""

    def distinct(self) -> Sample:
        """Each value once."""

    def within(self, low: float, high: float) -> Sample:
        """The values in a closed interval."""


@dataclass(frozen=True, eq=False)
class HeldSample:
    x: Array
    freq: Array | None

    def points(self, count: int) -> Points:
        return self.x, np.ones(len(self.x)) if self.freq is None else self.freq

    def quantiles(self, shares: Array) -> Array:
        x, below = _sorted(self.x, self.freq)
        return _interpolated(lambda ranks: x[np.searchsorted(below, ranks, "right") - 1], below[-1], shares)

    def mean(self, function: Callable[[Array], Array]) -> Array:
        return np.asarray(np.average(function(self.x), axis=0, weights=self.freq))

    def distinct(self) -> Sample:
        return HeldSample(np.unique(self.x), None)

    def within(self, low: float, high: float) -> HeldSample:
        inside = (low <= self.x) & (self.x <= high)
        return HeldSample(self.x[inside], None if self.freq is None else self.freq[inside])


@dataclass(frozen=True, eq=False)
class PartitionedSample:
    fold: Fold

    def points(self, count: int) -> Points:
        points: Points = self.fold(partial(_condensed, count=count), partial(_merged_points, count=count))
        return points

    def quantiles(self, shares: Array) -> Array:
        n, low, high = self.fold(_extent, _merged_extents)
        return _interpolated(lambda ranks: self._order_statistics(ranks, n, low, high), n, shares)

    def mean(self, function: Callable[[Array], Array]) -> Array:
        sums: Array = self.fold(partial(_count_and_sums, function), partial(np.sum, axis=0))
        return np.asarray(sums[1:] / sums[0])

    def distinct(self) -> Sample:
        return HeldSample(self.fold(_distinct, _merged_distinct), None)

    def within(self, low: float, high: float) -> Sample:
        return PartitionedSample(lambda summarize, merge: self.fold(partial(_within, low, high, summarize), merge))

    def _order_statistics(self, ranks: Array, n: float, low: float, high: float) -> Array:
        """Each pass narrows a rank's interval to the values in one bin of a histogram, until one value is left."""
        ends = np.column_stack([np.where(ranks == n - 1, high, low), np.where(ranks == 0, low, high)])
        ranks = ranks.copy()
        while len(unsettled := np.flatnonzero(ends[:, 0] < ends[:, 1])):
            intervals, which = np.unique(ends[unsettled], axis=0, return_inverse=True)
            bins = int(min(n, _BINS // len(intervals))) + 1
            counts, lows, highs = self.fold(partial(_histograms, intervals=intervals, bins=bins), _merged_histograms)
            for target, interval in zip(unsettled, which.ravel(), strict=True):
                below = np.append(0, np.cumsum(counts[interval]))
                found = min(bins - 1, int(np.searchsorted(below, ranks[target], "right")) - 1)
                ranks[target] -= below[found]
                ends[target] = lows[interval, found], highs[interval, found]
        return ends[:, 0]


def _count_and_sums(function: Callable[[Array], Array], x: Array, freq: Array | None) -> Array:
    counts = np.ones(len(x)) if freq is None else freq
    return np.append(counts.sum(), counts @ function(x))


def _distinct(x: Array, freq: Array | None) -> Array:
    return np.unique(x)


def _merged_distinct(parts: Sequence[Array]) -> Array:
    found = np.unique(np.concatenate(parts))
    if len(found) > _MOST_DISTINCT:
        raise ValueError(f"the column has over {_MOST_DISTINCT:,} distinct values, so give knots in place of df")
    return found


def _within(
    low: float, high: float, summarize: Callable[[Array, Array | None], T | None], x: Array, freq: Array | None
) -> T | None:
    inside = HeldSample(x, freq).within(low, high)
    return summarize(inside.x, inside.freq) if len(inside.x) else None


def mean_of(x: Array, weights: Array) -> float:
    """The weighted mean, which is exact for a constant."""
    return float(x[0] + ((x - x[0]) * weights).sum() / weights.sum())


def recurrence(x: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Stieltjes's procedure: α and β of the first `count` monic orthogonal polynomials, β₀ being the total weight.

    The polynomials follow p[k + 1] = (x − α[k]) p[k] − β[k] p[k − 1].
    """
    centre = mean_of(x, weights)
    x = x - centre
    alpha, beta = np.zeros(count), np.zeros(count)
    before = np.zeros(len(x))
    now = np.sqrt(weights)
    for k in range(count):
        beta[k] = now @ now
        if not beta[k] > 0:
            break
        now = now / np.sqrt(beta[k])
        alpha[k] = (x * now) @ now
        before, now = now, (x - alpha[k]) * now - np.sqrt(beta[k]) * before
    return alpha + centre, beta


def _condensed(x: Array, freq: Array | None, count: int) -> Points:
    """The distinct values if they are few, else the Gaussian quadrature rule of `count` points (Golub and Welsch)."""
    distinct, ids = np.unique(x, return_inverse=True)
    weights = np.bincount(ids, freq).astype(float)
    if len(distinct) <= count:
        return distinct, weights
    centre = mean_of(distinct, weights)
    alpha, beta = recurrence(distinct - centre, weights, count)
    nodes, vectors = np.linalg.eigh(np.diag(alpha) + np.diag(np.sqrt(beta[1:]), -1))
    return nodes + centre, beta[0] * vectors[0] ** 2


def _merged_points(parts: Sequence[Points], count: int) -> Points:
    x, weights = map(np.concatenate, zip(*parts, strict=True))
    return _condensed(x, weights, count)


def _sorted(x: Array, freq: Array | None) -> Points:
    """The values in order, and the number of rows before each and after the last."""
    if freq is None:
        return np.sort(x), np.arange(len(x) + 1.0)
    order = np.argsort(x)
    return x[order], np.append(0, np.cumsum(freq[order]))


def _interpolated(order_statistics: Callable[[Array], Array], n: float, shares: Array) -> Array:
    places = (n - 1) * shares
    below, above = np.split(order_statistics(np.append(np.floor(places), np.ceil(places))), 2)
    return np.asarray(below + (places - np.floor(places)) * (above - below))


def _extent(x: Array, freq: Array | None) -> tuple[float, float, float]:
    return len(x) if freq is None else freq.sum(), x.min(), x.max()


def _merged_extents(parts: Sequence[tuple[float, float, float]]) -> tuple[float, float, float]:
    counts, lows, highs = zip(*parts, strict=True)
    return sum(counts), min(lows), max(highs)


def _histograms(x: Array, freq: Array | None, intervals: Array, bins: int) -> tuple[Array, Array, Array]:
    """The count, least and greatest value of each bin of each interval. The last bin is the upper end alone."""
    x, below = _sorted(x, freq)
    lows, highs = intervals[:, :1], intervals[:, 1:]
    inner = np.clip(lows + np.linspace(0, 1, bins)[:-1] * (highs - lows), lows, highs)
    cuts = np.searchsorted(x, np.hstack([inner, highs, np.nextafter(highs, np.inf)]))
    starts = cuts[:, :-1]
    stops = cuts[:, 1:]
    filled = stops > starts
    return (
        below[stops] - below[starts],
        np.where(filled, x[np.minimum(starts, len(x) - 1)], np.inf),
        np.where(filled, x[stops - 1], -np.inf),
    )


def _merged_histograms(parts: Sequence[tuple[Array, Array, Array]]) -> tuple[Array, Array, Array]:
    counts, lows, highs = zip(*parts, strict=True)
    return np.sum(counts, axis=0), np.min(lows, axis=0), np.max(highs, axis=0)
