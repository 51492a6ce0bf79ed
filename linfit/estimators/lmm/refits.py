"""What takes further fits: the profile likelihood of a covariance parameter, and a random term taken as fixed."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.contract.variances import Variances
from linfit.design.design import Design
from linfit.design.layout import RandomTerm
from linfit.design.rows import random_matrix
from linfit.estimators.lmm.options import MixedOptions
from linfit.estimators.lmm.problem import Problem
from linfit.linalg import triangle_of, triangularize

_MOST_DOUBLINGS = 30
_APPROACHES = 3
_BEYOND = 1e3  # the root of the rise where no valid V is left


class _Lost(Exception):
    """A fit along the profile did not converge."""


def profile_limit(design: Design, options: MixedOptions, found: Variances, z: float, task: tuple[int, int]) -> float:
    """Walk from the estimate to one side in doubling steps, until the root of the rise passes z."""
    from scipy import optimize  # slow to import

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


def error_if_fixed(design: Design, options: MixedOptions, found: Variances, term: RandomTerm) -> float:
    count = len(term.cells)
    layout = replace(design.layout, random=tuple(other for other in design.layout.random if other is not term))
    smaller = design.with_layout(layout)
    problem = Problem.of(smaller, options.for_fewer_terms(layout, found))
    summary = smaller.summary
    levels = random_matrix(layout, summary.codes, summary.values, [term])
    # What X adds to the levels. Their differences are estimable if X shares no more with them than the constant.
    rest = problem.fixed - levels @ (levels.T @ problem.fixed / (levels**2).sum(axis=0)[:, None])
    kept = triangularize(triangle_of(rest), np.full(rest.shape[1], 1e-8))[1]
    constant = any(not own.covariates for own in layout.terms)
    if len(kept) == rest.shape[1] - constant and layout.n > count + len(kept):
        fixed = np.hstack([levels.toarray(), problem.fixed[:, kept]])
        with suppress(LinfitError):
            if (solved := replace(problem, fixed=fixed).solve()).converged:
                phi = solved.estimate.phi[:count, :count]
                return 2 * float(np.trace(phi) - phi.sum() / count) / (count - 1)
    return np.nan
