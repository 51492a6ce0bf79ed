"""From the largest of several normal variables to the largest of their t statistics, for any df."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from linfit._base.arrays import Array

_TAIL = 1e-20
_FEWEST_DF, _MOST_DF = 0.05, 1e10


def scale_nodes(df: Array, finest: float) -> tuple[Array, Array]:
    """Nodes and weights for averaging over s = √(χ²/df), a row for each df. No step in log s exceeds `finest`."""
    df = np.clip(df, _FEWEST_DF, _MOST_DF)[:, None]
    low = np.maximum(0.5 * np.log(np.maximum(2 * special.gammaincinv(df / 2, _TAIL), 1e-300) / df), -300)
    high = 0.5 * np.log(special.chdtri(df, _TAIL) / df)
    count = int(((high - low) / np.minimum(finest, 0.4 / np.sqrt(df))).max()) + 2
    logs = low + (high - low) * np.linspace(0, 1, count)
    weights = np.exp(df * (logs - np.expm1(2 * logs) / 2))
    return np.exp(logs), weights / weights.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class Studentized:
    """The distribution of M / s, where M is the largest of `count` standard normal variables, or of their sizes.

    `normal_tail` is P(M > w). It is averaged over s by the trapezoidal rule in log s, which converges geometrically.
    """

    normal_tail: Callable[[Array], Array]
    count: int
    sides: int

    @property
    def _finest(self) -> float:
        return float(0.2 / (1 + np.log(2 * self.count) / 2))

    def tail(self, q: Array, df: Array) -> Array:
        """P(M / s > q). `df` has the shape of `q`."""
        result = np.empty(len(q))
        order = np.argsort(df)
        for part in np.array_split(order, 1 + len(q) // 500):
            distinct, which = np.unique(df[part], return_inverse=True)
            nodes, weights = scale_nodes(distinct, self._finest)
            result[part] = (self.normal_tail(q[part, None] * nodes[which]) * weights[which]).sum(axis=1)
        # One test alone and Bonferroni bound it, also far out in the tail, where the nodes end.
        single = self.sides * special.stdtr(np.minimum(df, 1e15), -q)
        return np.clip(result, single, np.minimum(self.count * single, 1))

    def critical(self, alpha: float, df: Array) -> Array:
        """The upper `alpha` point for each df."""
        distinct, which = np.unique(np.minimum(df, _MOST_DF), return_inverse=True)
        points = np.empty(len(distinct))
        for part in (distinct < 1, (distinct >= 1) & (distinct < 5), distinct >= 5):
            if part.sum() > 16:
                # The point is smooth in 1/df, so a few of them give the rest.
                x = 1 / distinct[part]
                curve = np.polynomial.Chebyshev.interpolate(
                    lambda x: self._solve(alpha, 1 / x), 15, [x[-1], x[0] + 1e-9]
                )
                points[part] = curve(x)
            elif part.any():
                points[part] = self._solve(alpha, distinct[part])
        return np.sinh(points)[which]

    def _solve(self, alpha: float, df: Array) -> Array:
        """The arsinh of the points, which is like their logarithm but lets a one-sided point be negative."""
        low, high = (np.arcsinh(-special.stdtrit(df, alpha / self.sides / tests)) for tests in (1, self.count))
        nodes, weights = scale_nodes(df, self._finest)

        def excess(points: Array) -> Array:
            tail = (self.normal_tail(np.sinh(points)[:, None] * nodes) * weights).sum(axis=1)
            return np.asarray(np.log(np.maximum(tail, 1e-300) / alpha))

        # The Illinois form of false position, from the bounds that one test and Bonferroni's give.
        at_low = np.maximum(excess(low), 0)
        at_high = np.minimum(excess(high), 0)
        for _ in range(60):
            share = at_high / np.where(at_high == at_low, np.inf, at_high - at_low)
            step = share * (low - high)
            found = excess(high + step)
            crossed = found * at_high < 0
            low = np.where(crossed, high, low)
            at_low = np.where(crossed, at_high, at_low / 2)
            high = high + step
            at_high = found
            if np.abs(step).max() < 1e-11:
                break
        return np.asarray(high)
