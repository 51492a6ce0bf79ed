"""Multiple range tests: ranked means differ if they, and every run around them, span more than a critical range."""

from __future__ import annotations

import numpy as np
from scipy import special

from linfit._base.arrays import Array, Mask
from linfit.inference.multiplicity import studentized_range

RANGE_TESTS = {
    "snk": "Student-Newman-Keuls",
    "duncan": "Duncan's multiple range",
    "regwq": "Ryan-Einot-Gabriel-Welsch range",
}


def critical_ranges(test: str, alpha: float, count: int, df: Array) -> Array:
    """The critical t for runs of 2, 3, ... `count` means: a row for each, and a column for each df."""
    sizes = np.arange(2, count + 1)
    levels = {
        "snk": np.full(count - 1, alpha),
        "duncan": 1 - (1 - alpha) ** (sizes - 1),
        "regwq": np.where(sizes < count - 1, 1 - (1 - alpha) ** (sizes / count), alpha),
    }[test]
    points = [studentized_range.largest_pair(int(k)).critical(a, df) for a, k in zip(levels, sizes, strict=True)]
    return np.maximum.accumulate(points)


def alike_in_runs(within: Mask) -> Mask:
    """From the pairs of ranked means that are within their critical range, all pairs inside one of those."""
    upper = np.triu(within)
    upper = np.logical_or.accumulate(upper[:, ::-1], axis=1)[:, ::-1]
    upper = np.triu(np.logical_or.accumulate(upper, axis=0))
    return upper | upper.T | np.eye(len(upper), dtype=bool)


def waller_duncan_t(ratio: float, df: int, den_df: float, kratio: float) -> float:
    """The t at which the posterior loss of missing a difference is `kratio` times that of declaring a false one.

    Given φ, the ratio of the two expected mean squares, a difference is a shrunken t on df + den_df degrees of freedom.
    The losses are linear in it, and φ has the prior density 1/φ above 1. `ratio` is the F of the means.
    """
    from scipy.optimize import brentq

    nu = df + den_df
    excess = np.exp(np.linspace(-30, np.log(ratio + 1) + 60 / df + 5, 6000))  # φ − 1
    phi = 1 + excess
    spread = den_df + df * ratio / phi
    logs = 1.5 * np.log(excess) - (df + 3) / 2 * np.log(phi) - (nu - 1) / 2 * np.log(spread)
    weights = np.exp(logs - logs.max())
    shrinkage = np.sqrt(nu * excess / (phi * spread))
    density = np.exp(-special.betaln(nu / 2, 0.5)) / np.sqrt(nu)

    def loss(z: Array) -> float:
        """E max(z + T, 0), averaged over φ."""
        tail = density * nu / (nu - 1) * (1 + z**2 / nu) ** ((1 - nu) / 2)
        return float(weights @ (tail + z * special.stdtr(nu, z)))

    def balance(t: float) -> float:
        return loss(t * shrinkage) - kratio * loss(-t * shrinkage)

    return float(brentq(balance, 0, 1e4)) if balance(1e4) > 0 else np.inf
