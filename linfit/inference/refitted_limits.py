"""Confidence limits that come from fitting again: by the profile likelihood, and by the parametric bootstrap."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import special

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, warn
from linfit._base.notes import Caveat
from linfit.contract.solution import Solution
from linfit.inference.functions import Functions

Profile = Callable[[Array, float], float]
"""Takes a row and a value, and gives the rise of −2 log L when the row's function is held at the value."""

_DOUBLINGS = 12


def profile_limits(profile: Profile, functions: Functions, alpha: float) -> tuple[Array, Array, list[str]]:
    """Where −2 log L has risen by the upper `alpha` point of χ² on 1 df."""
    critical = float(-special.ndtri(alpha / 2))
    centres = functions.rows @ functions.fit.solution.coefficients
    # An estimate that ran off to infinity has no se, but is large.
    steps = np.where(functions.variances > 0, critical * np.sqrt(functions.variances), np.abs(centres) / 4)
    limits = np.full((2, len(functions)), np.nan)
    tried = functions.rows.any(axis=1) & (steps > 0)
    for number in np.flatnonzero(tried):
        for side, sign in enumerate((-1, 1)):
            limits[side, number] = _crossing(
                profile, functions.rows[number], centres[number], sign * steps[number], critical
            )
    notes = ["Limits are from the profile likelihood; the tests are Wald's."]
    if np.isinf(limits).any():
        notes.append("A limit is infinite where the likelihood never falls far enough on that side.")
    if np.isnan(limits[:, tried]).any():
        notes.append(Caveat("Some limits are missing, because a fit with the coefficient held there failed."))
        warn(notes[-1])
    return limits[0], limits[1], notes


def _crossing(profile: Profile, row: Array, centre: float, step: float, critical: float) -> float:
    """The value at which the root of the rise, which is nearly linear, reaches `critical`, looking along `step`."""
    from scipy.optimize import brentq

    @cache
    def excess(steps: float) -> float:
        return float(np.sqrt(np.maximum(profile(row, centre + steps * step), 0))) - critical

    inside = 0.0
    outside = 1.1
    for _ in range(_DOUBLINGS):
        if excess(outside) > 0:
            try:
                return centre + step * float(brentq(excess, inside, outside, xtol=1e-8))
            except ValueError:  # a fit in between failed
                return np.nan
        if np.isnan(excess(outside)):
            outside = (inside + outside) / 2
        elif outside > 2 ** (_DOUBLINGS - 2) or (outside > 2 and excess(outside) < -0.999 * critical):
            return float(np.copysign(np.inf, step))
        else:
            inside, outside = outside, 2 * outside
    return np.nan


def bootstrap_limits(
    refits: Sequence[Solution | None], functions: Functions, alpha: float
) -> tuple[Array, Array, list[str]]:
    """The percentiles of the functions over fits to responses that were drawn from the model."""
    coefficients = np.array([solution.coefficients for solution in refits if solution is not None])
    if len(coefficients) * alpha < 2:
        raise LinfitError(
            f"{len(coefficients):,} fits are too few for limits at alpha={alpha:g}. Give runs={20 / alpha:.0f} or more."
        )
    lower, upper = np.quantile(coefficients @ functions.rows.T, [alpha / 2, 1 - alpha / 2], axis=0)
    notes = [f"Limits are percentiles of {len(coefficients):,} runs of a parametric bootstrap; the tests are Wald's."]
    if failed := len(refits) - len(coefficients):
        notes.append(Caveat(f"{failed:,} further runs could not be fitted, and are left out of the limits."))
        warn(notes[-1])
    return lower, upper, notes
