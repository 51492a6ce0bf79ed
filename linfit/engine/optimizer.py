"""Scoring steps far from the optimum and Newton steps near it, within the allowed set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from linfit._base.arrays import Array
from linfit._base.parallel import Progress
from linfit.engine.derivatives import Derivatives
from linfit.engine.likelihood import Infeasible, Point
from linfit.engine.parameter_space import Chart, Cone

_MOST_ITERATIONS = 200
_LARGE = 200  # dense random effects, beyond which exact second derivatives cost more than they save


@dataclass(frozen=True, eq=False)
class Optimum:
    derivatives: Derivatives
    converged: bool
    iterations: int

    @property
    def point(self) -> Point:
        return self.derivatives.point


def scoring_matrix(derivatives: Derivatives) -> Array:
    """A stand-in for the Hessian that is never negative."""
    system = derivatives.system
    large = system.outer_size > _LARGE or (system.columns.height > 5000 and system.size < 10)
    return derivatives.average if large else derivatives.expected


def inverse_root(matrix: Array) -> Array | None:
    """F with F F′ the inverse of a positive definite matrix; None for any other."""
    diagonal = matrix.diagonal()
    if not len(matrix):
        return matrix
    if not diagonal.min() > 0:
        return None
    scales = 1 / np.sqrt(diagonal)
    factor, failed = lapack.dpotrf(matrix * scales * scales[:, None], clean=1)
    if failed or not factor.diagonal().min() > 1e-7:
        return None
    return scales[:, None] * lapack.dtrtri(factor)[0]


def _bounded_step(hessian: Array, gradient: Array, chart: Chart) -> Array | None:
    """Descend the quadratic model, holding each direction once it reaches its bound."""
    step = np.zeros(len(gradient))
    free = np.ones(len(gradient), bool)
    while free.any():
        root = inverse_root(hessian[free][:, free])
        if root is None:
            return None
        move = np.zeros(len(step))
        move[free] = -root @ (root.T @ (gradient + hessian @ step)[free])
        allowed = np.minimum(np.maximum(step + move, chart.least), chart.most)
        blocked = (free & (allowed != step + move)).nonzero()[0]
        if not len(blocked):
            return allowed
        shares = (allowed - step)[blocked] / move[blocked]
        step += shares.min() * move
        first = blocked[np.argmin(shares)]
        step[first] = allowed[first]
        free[first] = False
    return step


def _step(derivatives: Derivatives, chart: Chart, newton: bool, damping: float) -> Array | None:
    gradient = chart.directions.T @ derivatives.gradient
    step = _bounded_step(chart.restrict(derivatives.observed), gradient, chart) if newton and not damping else None
    if step is None:
        hessian = chart.restrict(scoring_matrix(derivatives))
        ridge = np.diag(np.abs(hessian.diagonal()) + 1e-300)
        for weight in (damping, damping + 1e-8, damping + 1e-4, damping + 1):
            if (step := _bounded_step(hessian + weight * ridge, gradient, chart)) is not None:
                break
    return None if step is None else chart.directions @ step


def _search(point: Point, step: Array, promised: float, cone: Cone) -> Point | None:
    """Halve a step until it lowers the objective. A gain too small to see in the objective is taken on trust."""
    noise = point.noise
    for halvings in range(40):
        share = 0.5**halvings
        try:
            trial = Point(point.system, cone.project(point.theta + share * step, point.theta), point.restricted)
        except Infeasible:
            continue
        if trial.value <= point.value - 1e-4 * share * promised + (noise + 1e-7) * (promised < 1e-6 + noise):
            return trial
        if share * promised < noise:
            break
    return None


def minimize(derivatives: Derivatives, cone: Cone) -> Optimum:
    """Iterate until the gain that a step promises is rounding error, from the point of `derivatives`."""
    with Progress("Estimating the variances") as progress:
        return _iterate(derivatives, cone, progress)


def _iterate(derivatives: Derivatives, cone: Cone, progress: Progress) -> Optimum:
    system = derivatives.system
    tolerance = 1e-15 * system.n
    promised = np.inf
    newton = False
    idle = 0
    for iteration in range(_MOST_ITERATIONS):
        point = derivatives.point
        before = promised
        chart = cone.chart(point.theta, derivatives.gradient)
        trial = None
        for damping in (0.0, 0.1, 10.0):
            step = _step(derivatives, chart, newton, damping)
            if step is None:
                continue
            gain = -float(derivatives.gradient @ step)
            if not damping:
                promised = gain
                if gain < tolerance or (newton and before / 2 < gain < 1e-8 + point.noise / 100):
                    return Optimum(derivatives, True, iteration)
            if trial := _search(point, step, gain, cone):
                break
        idle = idle + 1 if trial is None or point.value - trial.value < 1e-10 else 0
        if trial is None or idle > 4:
            return Optimum(derivatives, promised < 1e-5 + min(point.noise, 1e-3), iteration)
        slow = iteration > 0 and promised > before / 50
        newton = newton or (promised < 1 and (slow or system.outer_size <= _LARGE)) or iteration > 15
        derivatives = Derivatives(trial)
        progress.advance()
    return Optimum(derivatives, False, _MOST_ITERATIONS)
