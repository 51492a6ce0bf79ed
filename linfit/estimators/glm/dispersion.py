"""Maximum likelihood for the parameters beside the mean: θ of the negative binomial and beta, and the dispersion."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from linfit._base.arrays import Array
from linfit.estimators.glm.families import WithTheta, stirling_error


def _root(falling: Callable[[float], float], guess: float, limit: float) -> float:
    """The positive root that lies downhill from `guess`, or infinity if there is none below `limit`."""
    from scipy.optimize import brentq

    low = high = min(guess, limit)
    while falling(low) < 0:
        if low < 1e-12:
            return low
        low, high = low / 2, low
    while falling(high) > 0:
        if high >= limit:
            return np.inf
        low, high = high, high * 2
    return low if low == high else float(brentq(falling, low, high, xtol=1e-300, rtol=1e-12))


def best_theta(readings: WithTheta) -> float:
    """The peak in θ that is uphill from the family's own, with the means held. It is infinite for Poisson counts."""
    family = readings.family
    limit = 1e6 * max(1.0, float(readings.y.mean())) if family.counts else 1e12
    score = readings.theta_score
    if not family.counts:
        return min(_root(score, family.theta, limit), limit)
    if family.k:
        return _root(score, family.theta, limit)
    excess = float(readings.weights @ (readings.raw**2 - readings.y))  # the slope in k at 0
    if excess <= 0 or not readings.y.any():
        return np.inf
    return _root(score, float(readings.weights @ readings.mean**2) / excess, limit)


def scale_constants(family: str, y: Array, shapes: Array) -> Array:
    """What a gaussian or gamma reading of dispersion 1 / `shapes` adds to −2 log L, beside its scaled deviance."""
    if family == "gaussian":
        return np.asarray(np.log(2 * np.pi / shapes))
    return np.asarray(np.log(2 * np.pi / shapes) + 2 * (stirling_error(shapes) + np.log(y)))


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
