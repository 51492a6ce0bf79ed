"""Confidence limits for covariance parameters from the profile likelihood and from the parametric bootstrap."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
from scipy import optimize, special

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, listed
from linfit._base.notes import Caveat, Note, without
from linfit._base.parallel import run_all
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Fit, Solution
from linfit.contract.variances import Variances
from linfit.design.design import Design
from linfit.estimators.lmm.options import MixedOptions
from linfit.estimators.lmm.problem import Problem
from linfit.inference.variances import LIMITS, variances_of
from linfit.report.result import Result

_MOST_DOUBLINGS = 30
_APPROACHES = 3
_BEYOND = 1e3  # the root of the rise where no valid V is left


def _replace_limits(result: Result, limits: Array, notes: Sequence[str]) -> Result:
    result.table[["lower", "upper"]] = limits
    result.notes = [*without(result.notes, LIMITS), *notes]
    return result


def with_bootstrap_limits(
    result: Result, solutions: Sequence[Solution | None], rows: Callable[[Variances], Variances], alpha: float
) -> Result:
    """Percentile limits. `rows` picks the table's rows from the parameters of a run."""
    draws = np.array([rows(own.variances).values for own in solutions if own and own.variances])
    notes: list[str] = [Note(f"The limits are percentiles of {len(draws):,} parametric bootstrap runs.", LIMITS)]
    if failed := len(solutions) - len(draws):
        text = f"{failed:,} of the {len(solutions):,} runs did not converge, and are left out."
        notes.append(Caveat(text) if failed > 0.05 * len(solutions) else text)
    if len(draws) * alpha < 10:
        notes.append(Caveat(f"So few runs give rough limits. Give runs={np.ceil(50 / alpha):.0f} or more."))
    limits = np.full((len(result.table), 2), np.nan)
    for row, values in enumerate(draws.T):
        if np.isfinite(values).any() and values.min() != values.max():
            limits[row] = np.nanquantile(values, [alpha / 2, 1 - alpha / 2])
    return _replace_limits(result, limits, notes)


def with_profile_limits(
    result: Result, fit: Fit, design: Design, estimator: Estimator, alpha: float, executor: Executor | None
) -> Result:
    """The values at which −2 log L, minimized over all else, has risen by the 1 − α point of χ² on 1 df."""
    found = variances_of(fit)
    if not (isinstance(estimator, MixedOptions) and fit.solution.normal):
        raise LinfitError("Profile limits of variances are for models fitted by REML or ML. Use limits='bootstrap'.")
    if not fit.solution.stats["converged"]:
        raise LinfitError("The fit did not converge, so its likelihood has no profile. Simplify the model.")
    labels = list(result.table.index)
    rows = [
        row
        for row, label in enumerate(labels)
        if label in found.labels and label not in found.held and np.isfinite(result.table["variance"].iloc[row])
    ]
    tasks = [(found.labels.index(labels[row]), side) for row in rows for side in (-1, 1)]
    search = partial(_limit, design, estimator, found, float(-special.ndtri(alpha / 2)))
    limits = np.full((len(labels), 2), np.nan)
    limits[rows] = np.reshape(run_all(search, tasks, executor, "Profiling the likelihood"), (-1, 2))
    kind = "REML" if estimator.restricted else "ML"
    notes: list[str] = [Note(f"The limits are from the profile of the {kind} likelihood.", LIMITS)]
    if others := listed(label for label in labels if label not in found.labels):
        notes.append(f"Not a parameter, and so without profile limits: {others}. limits='bootstrap' covers every row.")
    if failed := listed(labels[row] for row in rows if np.isnan(limits[row]).any()):
        notes.append(Caveat(f"Fits along the profile of {failed} did not converge, so a limit is missing."))
    return _replace_limits(result, limits, notes)


class _Lost(Exception):
    """A fit along the profile did not converge."""


def _limit(design: Design, options: MixedOptions, found: Variances, z: float, task: tuple[int, int]) -> float:
    """Walk from the estimate to one side in doubling steps, until the root of the rise passes z."""
    position, side = task
    problem = Problem.of(design, options)
    theta = np.nan_to_num(found.values) if found.theta is None else found.theta
    problem.covariance.require_digits(theta, "Profile limits")
    best = problem.solve(theta)
    known = {float(best.theta[position]): (0.0, best.theta)}

    def excess(value: float) -> float:
        if value not in known:
            known[value] = _rise(
                problem, position, value, known[min(known, key=lambda at: abs(at - value))][1], best.estimate.neg2ll
            )
        return known[value][0] - z

    parameter = problem.covariance.parameters[position]
    bound = parameter.high if side > 0 else parameter.low
    if found.wald[position] and parameter.kind == "variance":
        bound = side * np.inf  # an unbounded fit
    inner = float(best.theta[position])
    step = np.sqrt(found.covariance[position, position])
    if not 0 < step < np.inf:
        step = abs(inner) / 4 or float(np.mean(problem.response**2)) / 10
    try:
        for doubling in range(_MOST_DOUBLINGS):
            outer = inner + side * step * 2**doubling
            if side * outer >= side * bound:  # fits on a bound are the hardest, so it is approached first
                outer = bound if doubling >= _APPROACHES else bound + (inner - bound) / 8
            if excess(outer) > 0:
                return float(optimize.brentq(excess, inner, outer, xtol=1e-9 * abs(outer - inner), rtol=1e-8))
            if outer == bound:
                return bound if parameter.limits is None else parameter.limits[side > 0]
            inner = outer
    except _Lost:
        return np.nan
    return side * np.inf


def _rise(problem: Problem, position: int, value: float, near: Array, least: float) -> tuple[float, Array]:
    """The root of the rise of −2 log L with one parameter held, and the parameters there."""
    held = np.where(np.arange(len(near)) == position, value, np.nan)
    valid = False
    for start in (near, None):
        try:
            solved = problem.solve(start, held)
        except LinfitError:
            continue
        if solved.converged:
            return max(solved.estimate.neg2ll - least, 0) ** 0.5, solved.theta
        valid = True
    if valid:
        raise _Lost
    return _BEYOND, near
