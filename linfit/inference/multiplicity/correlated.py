"""The largest of correlated normal variables: by quadrature, by quasi-Monte Carlo, or by simulation.

Each function gives P(M > w) for all w at once. M is the largest of the variables if `sides` is 1, and the largest of
their sizes if it is 2.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from linfit._base.arrays import Array

Tail = Callable[[Array], Array]

_FAR = 10.0  # beyond it, the tail is taken as a constant multiple of one variable's
_LOG_STEP, _LOG_REACH = 0.002, 6000  # a grid in log w, from exp(-12) to exp(12)
_REPLICATES = 8
_CHUNK_ELEMENTS = 2_000_000


def without_repeats(correlation: Array, sides: int) -> Array:
    """Drop the variables that only repeat an earlier one."""
    same = (np.abs(correlation) if sides == 2 else correlation) > 1 - 1e-9
    kept = ~np.tril(same, -1).any(axis=1)
    return correlation[np.ix_(kept, kept)]


def product_form(correlation: Array) -> Array | None:
    """The λ with every correlation equal to λᵢλⱼ, if they exist and none is close to ±1."""
    off = correlation - np.diag(np.diag(correlation))
    a, b = np.unravel_index(np.argmax(np.abs(off)), off.shape)
    if abs(off[a, b]) < 1e-9:
        return np.zeros(len(off))
    c = np.argmax(np.abs(off[a] * off[b]))
    square = off[a, b] * off[a, c] / off[b, c] if abs(off[a, c] * off[b, c]) > 1e-18 else abs(off[a, b])
    if square <= 0:
        return None
    loadings = off[a] / np.sqrt(square)
    loadings[a] = np.sqrt(square)
    misfit = np.abs(np.outer(loadings, loadings) - np.diag(loadings**2) - off).max()
    return loadings if misfit < 1e-8 and np.abs(loadings).max() < 0.9995 else None


def independent_tail(count: int, sides: int) -> Tail:
    """For `count` independent variables."""
    return lambda w: -np.expm1(count * np.log1p(-np.minimum(sides * special.ndtr(-w), 1 - 1e-16)))


def product_tail(loadings: Array, sides: int) -> Tail:
    """Dunnett's integral: given their common part z, the variables λz + √(1 − λ²) e are independent."""
    from scipy.interpolate import CubicSpline

    distinct, counts = np.unique(loadings.round(12), return_counts=True)
    spreads = np.sqrt(1 - distinct**2)
    half = np.concatenate([np.geomspace(0.002, 0.2, 24)[:-1], np.linspace(0.2, 6, 146)[:-1], np.linspace(6, _FAR, 21)])
    w = np.concatenate([-half[::-1] if sides == 1 else [], [0], half])[:, None]
    z = np.linspace(-14, 14, int(28 * np.sqrt(1 + np.log(len(loadings))) / (0.5 * spreads.min())))
    log_inside = np.zeros((len(w), len(z)))
    for loading, spread, count in zip(distinct, spreads, counts, strict=True):
        outside = special.ndtr((loading * z - w) / spread)
        with np.errstate(divide="ignore"):
            log_inside += count * np.log1p(-np.minimum(outside + outside[:, ::-1] if sides == 2 else outside, 1))
    weights = np.exp(-(z**2) / 2)
    tails = -np.expm1(log_inside) @ weights / weights.sum()
    ratio = CubicSpline(w[:, 0], tails / special.ndtr(-w[:, 0]))
    return lambda x: ratio(np.clip(x, w[0, 0], _FAR)) * special.ndtr(-x)


def _thresholds(root: Array, number: int, directions: Array, sides: int) -> Array:
    """For each direction of the rest, the value from which on variable `number` is the largest."""
    axis = root[number].copy()
    axis[0] += 1 if axis[0] > -0.3183 else -1  # a cut that no designed experiment sits on
    # A reflection turns the directions, whose first coordinate is 0, square to this variable.
    turned = directions - np.outer(axis, axis @ directions * (2 / (axis @ axis)))
    others = np.delete(root, number, axis=0)
    correlations = (others @ root[number])[:, None]
    rest = others @ turned
    thresholds = (rest / (1 - correlations)).max(axis=0)
    return np.asarray(thresholds if sides == 1 else np.maximum(thresholds, -(rest / (1 + correlations)).min(axis=0)))


def _binned(thresholds: Array) -> Array:
    """Counts on the grid in log w, each value being shared between its two neighbours."""
    position = np.clip(np.log(np.maximum(thresholds, 1e-300)) / _LOG_STEP + _LOG_REACH, 0, 2 * _LOG_REACH - 1)
    cell = position.astype(np.intp)
    size = 2 * _LOG_REACH + 1
    return np.asarray(
        np.bincount(cell, 1 - (position - cell), size) + np.bincount(cell + 1, position - cell, size), float
    )


def _direction_thresholds(root: Array, sides: int, replicate: int) -> Array:
    from scipy.stats import qmc

    count, rank = root.shape
    if rank <= 2:
        directions = np.array([[0.0, 0.0], [1.0, -1.0]])[:rank]
        return np.concatenate([_thresholds(root, number, directions, sides) for number in range(count)])
    work = count * (count + 6 * rank + count * rank / 20)
    points = 2 ** int(np.clip(np.log2(2e7 / work), 1, 15))
    # Fixed scrambles: the numbers are the same on every run.
    sequence = qmc.Sobol(rank - 1, seed=replicate)
    found = []
    for number in range(count):
        normal = special.ndtri(sequence.random(points).T + 2.0**-31)
        directions = np.vstack([np.zeros(points), normal / np.linalg.norm(normal, axis=0)])
        found.append(_thresholds(root, number, directions, sides))
    return np.concatenate(found)


def general_tail(root: Array, sides: int) -> tuple[Tail, float]:
    """The tail for any correlations, singular ones too, and the largest standard error of it.

    M has density `sides` φ(w) Σᵢ P(i is the largest | Zᵢ = w). Given Zᵢ, the other variables are a radius times a
    direction. The radius is integrated exactly, and the directions by Sobol points. So the error shrinks with the tail.
    """
    (count, rank) = root.shape
    size = 2 * _LOG_REACH + 1
    grid = np.exp(_LOG_STEP * np.arange(-_LOG_REACH, int(np.log(_FAR) / _LOG_STEP)))
    w = np.concatenate([-grid[::-1] if sides == 1 else [], grid])
    single = special.ndtr(-w)
    radii = np.exp(_LOG_STEP * np.arange(-size + 1, size))
    below = special.chdtr(rank - 1, radii**2) if rank > 1 else np.ones(len(radii))
    spectrum = np.fft.rfft(below, 2**16)

    def radius_below(thresholds: Array) -> Array:
        """Σ P(radius × threshold ≤ w) on the grid."""
        return np.fft.irfft(np.fft.rfft(_binned(thresholds), 2**16) * spectrum)[size - 1 :][: len(grid)]

    tails = []
    for replicate in range(_REPLICATES):
        thresholds = _direction_thresholds(root, sides, replicate)
        negative = thresholds < 0
        largest = radius_below(thresholds[~negative]) + negative.sum()
        if sides == 1:
            largest = np.concatenate([(negative.sum() - radius_below(-thresholds[negative]))[::-1], largest])
        largest = np.maximum(largest, 0) * sides * count / len(thresholds)
        steps = np.append(-np.diff(single) * (largest[1:] + largest[:-1]) / 2, single[-1] * largest[-1])
        tail = np.cumsum(steps[::-1])[::-1]
        # The whole must be 1. This mends it where the tail is large, and leaves small tails alone.
        tails.append(tail / (1 + (1 - 1 / tail[0]) * tail))
    ratio = np.mean(tails, axis=0) / single
    error = np.std(tails, axis=0, ddof=1).max() / np.sqrt(_REPLICATES)
    return lambda x: np.interp(x, w, ratio) * special.ndtr(-x), float(error)


def simulated_tail(rows: csr_array, root: Array, sides: int, samples: int, seed: int) -> Tail:
    """The share of simulated maxima above w, for the variables `rows` × `root` × independent normals."""
    generator = np.random.default_rng(seed)
    maxima = np.empty(samples)
    step = max(1, _CHUNK_ELEMENTS // max(rows.shape))
    for start in range(0, samples, step):
        values = rows @ (root @ generator.standard_normal((min(step, samples - start), root.shape[1])).T)
        maxima[start : start + step] = (np.abs(values, out=values) if sides == 2 else values).max(axis=0)
    maxima.sort()
    return lambda x: 1 - np.searchsorted(maxima, x) / samples
