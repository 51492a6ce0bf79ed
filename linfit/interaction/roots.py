"""The largest root of a table of interaction residuals, and its simulated distribution where none is tabulated.

The functions take one table or a stack. Its rows are the levels that are compared, and its empty cells hold 0.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from linfit._base.arrays import Array, Mask
from linfit.interaction.cells import as_rows
from linfit.interaction.splits import gram_of
from linfit.interaction.spread import BlockFit, Spread, cumulative_contrasts

_CHUNK_ELEMENTS = 500_000
_OPERATIONS = 1e8  # that a simulation may spend, within the limits on its draws
_FEWEST_DRAWS = 2_000
_MOST_DRAWS = 50_000
_FILLING_PASSES = 10


def shared_distances(profiles: Array, present: Mask) -> Array:
    """For each two rows, the sum of squares of their interaction with the columns in which both have a cell."""
    shared = present.astype(float)
    sums = profiles @ shared.T
    squares = profiles**2 @ shared.T - profiles @ profiles.swapaxes(-1, -2)
    level = (sums - sums.swapaxes(-1, -2)) ** 2 / np.maximum(shared @ shared.T, 1)
    distances = np.maximum(squares + squares.swapaxes(-1, -2) - level, 0) / 2
    return np.where((shared @ shared.T > 1) & ~np.eye(len(shared), dtype=bool), distances, 0)


def _smaller_gram(tables: Array) -> Array:
    wide = as_rows(tables, int(tables.shape[-2] > tables.shape[-1]))
    return wide @ wide.swapaxes(-1, -2)


def largest_roots(profiles: Array, present: Mask) -> Array:
    """l₁, which bounds the sum of squares of every contrast among the rows."""
    gram = _smaller_gram(profiles) if present.all() else gram_of(shared_distances(profiles, present))
    return np.linalg.eigvalsh(gram)[..., -1]


def beyond_leading_pattern(profiles: Array, present: Mask) -> Array:
    """What is left after main effects and one product of row and column scores, which also fill the empty cells.

    The passes are few and fixed, since the optimum may lie at infinity. The simulation makes the same ones.
    """
    scale = np.abs(profiles).max() or 1
    table = profiles / scale
    scores = np.linalg.svd(table, full_matrices=False)[2][..., :1, :]
    for _ in range(1 if present.all() else _FILLING_PASSES):
        centred = table - table.mean(axis=-1, keepdims=True)
        centred -= centred.mean(axis=-2, keepdims=True)
        scores = scores @ centred.swapaxes(-1, -2) @ centred  # a step of the power method
        scores /= np.maximum(np.linalg.norm(scores, axis=-1, keepdims=True), 1e-300)
        rest = centred - centred @ scores.swapaxes(-1, -2) @ scores
        table = np.where(present, table, table - rest)
    return np.where(present, rest * scale, 0)


def leading_share(residuals: Array) -> Array:
    """The largest root over the trace."""
    roots = np.linalg.eigvalsh(_smaller_gram(residuals))
    return np.asarray(np.divide(roots[..., -1], roots.sum(axis=-1)))


class Simulated:
    """Draws of a statistic for tables of pure error, with the methods of `LargestRoot` for single values."""

    def __init__(self, spread: Spread, fit: BlockFit, statistic: Callable[[Array], Array], cost: float) -> None:
        """`statistic` takes a stack of the residuals of `fit`, and `cost` is about its operations for one."""
        self.draws = int(np.clip(round(_OPERATIONS / (cost + 2_000), -3), _FEWEST_DRAWS, _MOST_DRAWS))
        generator = np.random.default_rng(0)
        size = spread.present.size if spread.complete else max(spread.present.shape) ** 2
        step = max(1, _CHUNK_ELEMENTS // size)
        counts = np.diff([*range(0, self.draws, step), self.draws])
        self.values = np.sort(np.concatenate([statistic(fit.residuals(spread.draw(generator, n))) for n in counts]))
        self._points: dict[tuple[float, float], tuple[float, float]] = {}

    def sf(self, x: float) -> float:
        return np.nan if np.isnan(x) else 1 - int(np.searchsorted(self.values, x)) / self.draws

    def ppf(self, q: float) -> float:
        return float(np.quantile(self.values, np.clip(q, 0, 1)))

    def se(self, x: float) -> float:
        tail = self.sf(x)
        return float(np.sqrt(max(tail * (1 - tail), 1 / self.draws) / self.draws))

    def ppf_se(self, q: float) -> float:
        step = 2 * self.se(self.ppf(q))
        return (self.ppf(q + step) - self.ppf(q - step)) / 4

    def studentized_tails(self, x: float, df: float) -> Array:
        """For each draw, the chance that it exceeds x times an independent χ² / df."""
        return np.asarray(special.chdtr(df, df * np.maximum(self.values, 0) / x))

    def studentized_point(self, alpha: float, df: float) -> tuple[float, float]:
        """The upper point of a draw over an independent χ² / df, and the standard error of its tail."""
        from scipy.optimize import brentq

        if (alpha, df) not in self._points:
            high = 2 * self.values[-1] * df / special.chdtri(df, 1 - alpha)
            point = brentq(
                lambda x: self.studentized_tails(x, df).mean() - alpha, 1e-9 * self.values[-1], high, rtol=1e-7
            )
            self._points[alpha, df] = point, float(self.studentized_tails(point, df).std()) / self.draws**0.5
        return self._points[alpha, df]


def _cost(present: Mask) -> float:
    rows, columns = present.shape
    return float(present.size * min(rows, columns) if present.all() else rows**2 * (rows + columns))


@lru_cache(maxsize=8)
def null_roots(spread: Spread, axis: int, cumulative: bool) -> Simulated:
    """l₁ / σ² for the levels on `axis`. If `cumulative`, their scores accumulate along the other factor."""
    present = as_rows(spread.present, axis)

    def statistic(residuals: Array) -> Array:
        profiles = as_rows(residuals, axis)
        scores = profiles @ cumulative_contrasts(present.shape[1]).T if cumulative else profiles
        return spread.replication * largest_roots(scores, present)

    return Simulated(spread, spread.additive, statistic, _cost(present))


@lru_cache(maxsize=8)
def null_ratios(spread: Spread, axis: int) -> Simulated:
    """l₁ / (l₁ + the sum of squares beyond the leading pattern), for a table with these empty cells."""
    present = as_rows(spread.present, axis)

    def statistic(residuals: Array) -> Array:
        profiles = as_rows(residuals, axis)
        largest = largest_roots(profiles, present)
        return np.asarray(
            np.divide(largest, largest + (beyond_leading_pattern(profiles, present) ** 2).sum(axis=(1, 2)))
        )

    return Simulated(spread, spread.additive, statistic, _cost(present) + 10 * _FILLING_PASSES * present.size)


def null_shares(spread: Spread, fit: BlockFit) -> Simulated:
    """`leading_share` of the residuals of a fit that is true."""
    return Simulated(spread, fit, leading_share, 20_000 + spread.present.size * min(spread.present.shape))
