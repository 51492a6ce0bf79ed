"""Tests that a sample is normal, with its mean and variance unknown."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from linfit._base import memory
from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Fit
from linfit.design.design import Design
from linfit.inference.prediction import fitted_values
from linfit.report.result import Result

_MOST_FOR_SHAPIRO_WILK = 5000
_DRAWS = 20_000
_MOST_SIMULATED = 200  # beyond this size the distribution of the modified distance no longer changes

# A tail in four pieces: where each ends, and the quadratic that is log(1 − p) in the first two and log p in the others.
_Pieces = Sequence[tuple[float, tuple[float, float, float]]]
_ANDERSON_DARLING: _Pieces = (
    (0.2, (-13.436, 101.14, -223.73)),
    (0.34, (-8.318, 42.796, -59.938)),
    (0.6, (0.9177, -4.279, -1.38)),
    (10.0, (1.2937, -5.709, 0.0186)),
)
_CRAMER_VON_MISES: _Pieces = (
    (0.0275, (-13.953, 775.5, -12542.61)),
    (0.051, (-5.903, 179.546, -1515.29)),
    (0.092, (0.886, -31.62, 10.897)),
    (1.1, (1.111, -34.242, 12.832)),
)


def _residuals(fit: Fit, design: Design, estimator: Estimator) -> tuple[Array, list[str]]:
    """Residuals that would all have one variance if the model were known; and notes."""
    layout, solution = fit.layout, fit.solution
    if not solution.normal:
        raise LinfitError(
            "normality() suits models of a normal response with the identity link. For this one look at plot()."
        )
    fitted = fitted_values(fit, design)
    notes = list(solution.caveats)
    if solution.effects is not None:
        notes.append("The residuals are conditional on the BLUPs.")
    if layout.residual is not None and solution.noise is not None:
        notes.append(f"Each residual is divided by its standard deviation under {layout.residual.label}.")
        return estimator.residuals(design, solution, fitted, "pearson"), notes
    if layout.weights:
        notes.append("Each residual is multiplied by the square root of its weight.")
    return (design.response - fitted) * np.sqrt(design.weights), notes


def normality(fit: Fit, design: Design, estimator: Estimator, all_tests: bool) -> Result:
    residuals, notes = _residuals(fit, design, estimator)
    memory.require(48.0 * fit.layout.n, "Run normality() on a sample of the rows.")
    known = np.isfinite(residuals)
    sample = np.repeat(residuals[known], design.freq[known].astype(int))
    n = len(sample)
    if n < 3 or not np.ptp(sample) or (fit.solution.sums is not None and not fit.solution.sums.residual):
        raise LinfitError("normality() needs three or more residuals that vary. Drop a term, or add replicates.")
    scores = _standardized(sample / np.abs(sample).max())
    tests = {"shapiro-wilk": _shapiro_wilk(scores)}
    notes.append(f"The {n:,} residuals are taken as one independent sample, which is rough if they have few df.")
    if all_tests:
        tests |= {"kolmogorov-smirnov": _kolmogorov_smirnov(scores), "cramer-von-mises": _cramer_von_mises(scores)}
        notes.append(f"Kolmogorov and Smirnov's p is simulated, from {_DRAWS:,} draws with a fixed seed.")
    tests["anderson-darling"] = _anderson_darling(scores)
    if n < 8:
        notes.append("With fewer than 8 residuals, rely on Shapiro and Wilk's p alone.")
    if n > _MOST_FOR_SHAPIRO_WILK:
        notes.append(f"Beyond {_MOST_FOR_SHAPIRO_WILK:,} residuals Shapiro and Wilk's p is an extrapolation.")
    table = pd.DataFrame.from_dict(tests, orient="index", columns=["statistic", "p"])
    return Result("Tests of normality", table, notes)


def _standardized(samples: Array) -> Array:
    centred = samples - samples.mean(axis=-1, keepdims=True)
    return np.sort(centred / centred.std(axis=-1, ddof=1, keepdims=True))


def _tail(statistic: float, pieces: _Pieces) -> float:
    """Beyond the last piece its quadratic would turn upwards, so p stays where that ends."""
    statistic = min(statistic, pieces[-1][0])
    number = sum(statistic >= end for end, _ in pieces[:-1])
    share = float(np.exp(np.polynomial.polynomial.polyval(statistic, pieces[number][1])))
    return 1 - share if number < 2 else share


def _shapiro_wilk(scores: Array) -> tuple[float, float]:
    from scipy import stats

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*N > 5000")
        statistic, p = stats.shapiro(scores)
    return statistic, p


def _anderson_darling(scores: Array) -> tuple[float, float]:
    n = len(scores)
    logs = special.log_ndtr(scores) + special.log_ndtr(-scores[::-1])
    statistic = -n - np.arange(1, 2 * n, 2) @ logs / n
    return statistic, _tail(statistic * (1 + 0.75 / n + 2.25 / n**2), _ANDERSON_DARLING)


def _cramer_von_mises(scores: Array) -> tuple[float, float]:
    n = len(scores)
    statistic = ((special.ndtr(scores) - (np.arange(n) + 0.5) / n) ** 2).sum() + 1 / (12 * n)
    return statistic, _tail(statistic * (1 + 0.5 / n), _CRAMER_VON_MISES)


def _distances(scores: Array) -> tuple[Array, Array]:
    """The largest gap between the empirical and the normal cdf, and Stephens's multiple of it that n hardly affects."""
    n = scores.shape[-1]
    gaps = np.abs(special.ndtr(scores) - (np.arange(n) + 0.5) / n).max(axis=-1) + 0.5 / n
    return gaps, gaps * (n**0.5 - 0.01 + 0.85 / n**0.5)


def _kolmogorov_smirnov(scores: Array) -> tuple[float, float]:
    statistic, modified = _distances(scores)
    draws = np.random.default_rng(0).standard_normal((_DRAWS, min(len(scores), _MOST_SIMULATED)))
    exceeding = np.count_nonzero(_distances(_standardized(draws))[1] >= modified)
    return float(statistic), max(int(exceeding), 1) / _DRAWS
