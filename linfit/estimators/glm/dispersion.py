"""Maximum likelihood for the parameters beside the mean: the negative binomial's θ, and the gamma's dispersion."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from linfit._base.arrays import Array


def _root(falling: Callable[[float], float], guess: float, limit: float) -> float:
    """The positive root of a falling function, or infinity if there is none below `limit`."""
    from scipy.optimize import brentq

    low = high = min(guess, limit)
    while falling(low) < 0:
        if low < 1e-12:
            return low
        low, high = low / 4, low
    while falling(high) > 0:
        if high >= limit:
            return np.inf
        low = high
        high = high * 4
    return low if low == high else float(brentq(falling, low, high, xtol=1e-300, rtol=1e-12))


def best_theta(y: Array, mean: Array, weights: Array) -> float:
    """Infinite if the counts vary no more than Poisson counts."""
    excess = float(weights @ ((y - mean) ** 2 - y))
    if excess <= 0 or not y.any():
        return np.inf
    values, which = np.unique(y, return_inverse=True)
    totals = np.bincount(which, weights)

    def score(theta: float) -> float:
        own = weights @ ((mean - y) / (theta + mean) - np.log1p(mean / theta))
        return float(own + totals @ (special.digamma(values + theta) - special.digamma(theta)))

    return _root(score, float(weights @ mean**2) / excess, 1e6 * max(1.0, float(y.mean())))


def theta_information(y: Array, mean: Array, weights: Array, theta: float) -> float:
    """The observed information about θ, with the means held."""
    bends = special.polygamma(1, theta) - special.polygamma(1, y + theta)
    return float(weights @ (bends - mean / (theta * (theta + mean)) + (mean - y) / (theta + mean) ** 2))


def scale_neg2ll(family: str, y: Array, weights: Array, freq: Array, deviance: float, dispersion: float) -> float:
    """−2 log L of a gaussian or gamma model in which a reading has the dispersion `dispersion` / weight."""
    if not dispersion > 0:
        return np.nan
    shapes = weights / dispersion
    if family == "gaussian":
        return deviance / dispersion + float(freq @ np.log(2 * np.pi / shapes))
    return deviance / dispersion + 2 * float(
        freq @ (special.gammaln(shapes) + shapes * (1 - np.log(shapes)) + np.log(y))
    )


def best_dispersion(family: str, weights: Array, freq: Array, deviance: float) -> tuple[float, float]:
    """The estimate, and its standard error."""
    n = float(freq.sum())
    if family == "gaussian" or deviance / n < 1e-8 * weights.min():  # so narrow a gamma is normal
        return deviance / n, deviance / n * (2 / n) ** 0.5
    values, which = np.unique(weights, return_inverse=True)
    totals = np.bincount(which, freq) * values

    def score(shape: float) -> float:
        return float(totals @ (np.log(shape * values) - special.digamma(shape * values))) - deviance / 2

    shape = _root(score, n / deviance, np.inf)
    information = float(totals @ (values * special.polygamma(1, shape * values) - 1 / shape))
    return 1 / shape, information**-0.5 / shape**2
