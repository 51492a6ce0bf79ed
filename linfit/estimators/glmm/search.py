"""The maximum of the marginal likelihood, and its Hessian in all parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from linfit._base.arrays import Array, Codes, Mask
from linfit.estimators.glmm.densities import Start
from linfit.estimators.glmm.marginal import Marginal, Mode
from linfit.estimators.sandwich import Meat, subject_meat
from linfit.linalg import inverse_root, whitener

_STEP = 1e-3  # of about one standard error
_ZERO = 2e-4  # of the standard deviation at the start
_FLAT = 1e-6
_OUTSIDE = 1e100


class _Surface:
    """−log L in coordinates that are 0 at the `centre`, and have standard errors near 1 there."""

    def __init__(self, marginal: Marginal, basis: Array, centre: Array) -> None:
        self.marginal = marginal
        self.centre = centre
        density = marginal.density
        mode = marginal.mode(centre)
        weights = np.maximum(density.weights(mode.point.rows), 0)
        columns = density.matrix @ basis[: marginal.rank]
        crossed, solved = marginal.coupling(mode, columns * weights[:, None])
        information = columns.T @ (columns * weights[:, None]) - crossed.T @ solved
        scores = density.derivatives(
            lambda extra: (density.at(mode.point.predictor, extra).deviances + density.constants(extra)) / 2, mode.extra
        )
        # An outer product of scores would be 0 at k = 0, so no scale is allowed a standard error above 1.
        extra = basis[marginal.rank :] * np.sqrt(1 / np.maximum(1, mode.extra**2) + (scores**2).sum(axis=1))[:, None]
        scales = np.zeros(len(centre) - marginal.first_theta)
        for block in marginal.blocks:
            cells = np.bincount(block.ids, weights * (block.values**2).mean(axis=0))
            variance = float((centre[marginal.first_theta :][block.parameters] ** 2).sum()) / block.width
            scales[block.parameters] = min(float((cells / (1 + variance * cells)).sum()) + 1e-9, 1e30) ** -0.5
        self.axes = block_diag(basis @ whitener(information + extra.T @ extra), np.diag(scales))

    def __call__(self, point: Array) -> tuple[float, Array]:
        try:
            with np.errstate(all="ignore"):  # a trial step may go far astray
                value, parts = self.marginal(self.centre + self.axes @ point)
                gradient = (
                    np.append(parts.by_row @ self.marginal.density.matrix, parts.by_others.sum(axis=1)) @ self.axes
                )
        except (np.linalg.LinAlgError, ArithmeticError):
            return _OUTSIDE, np.zeros(len(point))
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (_OUTSIDE, np.zeros(len(point)))

    def descend(self, point: Array) -> tuple[Array, float, float]:
        """Quasi-Newton steps. Gives the parameters, the value and the largest derivative."""
        from scipy.optimize import minimize

        found = minimize(self, point, jac=True, method="BFGS", options={"gtol": 1e-5, "maxiter": 300})
        return self.centre + self.axes @ found.x, float(found.fun), float(np.abs(found.jac).max())

    def hessian(self) -> Array:
        """Central differences of the exact gradient."""
        rows = np.array([self(step)[1] - self(-step)[1] for step in _STEP * np.eye(self.axes.shape[1])])
        return (rows + rows.T) / (4 * _STEP)


@dataclass(frozen=True, eq=False)
class Optimum:
    """The `parameters` are β, ξ and θ. `hessian` is along the `axes`. The data do not determine `flat` parts of θ."""

    parameters: Array
    neg2ll: float
    axes: Array
    hessian: Array
    root: Array  # of the covariance of the parameters
    flat: Mask
    mode: Mode
    converged: bool

    def sandwich(self, marginal: Marginal, subjects: Codes) -> tuple[Array, Meat]:
        """H⁻¹ (Σ gᵢ gᵢ′) H⁻¹ for the subjects' gradients g. A parameter on the boundary has none, and is left out."""
        parts = marginal(self.parameters)[1]
        scores = np.column_stack([marginal.density.matrix * parts.by_row[:, None], parts.by_others.T]) @ self.axes
        moving = np.abs(scores).max(axis=0) > 1e-9
        root = inverse_root(self.hessian[np.ix_(moving, moving)], _FLAT)
        meat = subject_meat(scores[:, moving] @ root, subjects)
        return meat.between(self.axes[:, moving] @ root), meat


def _first_descent(marginal: Marginal, start: Start) -> tuple[Array, float, float]:
    """If the search ends above the fit without random terms, which is a special case, it starts again beside that."""
    unit = np.concatenate([np.eye(block.width)[block.lower] for block in marginal.blocks])
    ends = []
    for sd in (start.sd, start.sd / 30):
        surface = _Surface(marginal, start.basis, np.append(start.parameters, sd * unit))
        ends.append(surface.descend(np.zeros(surface.axes.shape[1])))
        if 2 * ends[0][1] <= start.neg2ll + 1e-6:
            break
    return min(ends, key=lambda end: end[1])


def least_neg2ll(marginal: Marginal, start: Start) -> float:
    """For tests and profiles, which need no Hessian. NaN if the search fails."""
    try:
        _, value, slope = _first_descent(marginal, start)
        if value < _OUTSIDE and slope < 1e-3:
            return 2 * value
        optimum = find_optimum(marginal, start)
    except np.linalg.LinAlgError:
        return np.nan
    return optimum.neg2ll if optimum.converged else np.nan


def find_optimum(marginal: Marginal, start: Start) -> Optimum:
    """Quasi-Newton steps from the fit without random terms, then Newton's.

    L = 0 is always stationary, so a saddle is left along its falling direction.
    """
    diagonal = np.concatenate([np.equal(*block.lower) for block in marginal.blocks])
    floors = np.append(marginal.density.floors, _ZERO * start.sd * diagonal)
    parameters = _first_descent(marginal, start)[0]
    for _ in range(5):
        at_zero = np.abs(parameters) < np.append(np.zeros(marginal.rank), floors)
        surface = _Surface(marginal, start.basis, np.where(at_zero, 0, parameters))
        origin = np.zeros(surface.axes.shape[1])
        value, gradient = surface(origin)
        hessian = surface.hessian()
        values, vectors = np.linalg.eigh(hessian)
        root = vectors[:, values > _FLAT] / np.sqrt(values[values > _FLAT])
        step = vectors[:, 0] / 2 if values[0] < -1e-4 else -root @ (gradient @ root)
        if converged := bool(value < _OUTSIDE and np.abs(step).max() < 1e-3):
            parameters = np.where(at_zero, 0, surface.centre + surface.axes @ step)
            break
        parameters = surface.descend(step if values[0] < -1e-4 or surface(step)[0] < value else origin)[0]
    else:
        parameters = surface.centre
    mode = marginal.mode(parameters)
    flat = np.linalg.norm(vectors[-len(diagonal) :, values <= _FLAT], axis=1) > 0.05
    root = surface.axes @ root
    return Optimum(parameters, 2 * value, surface.axes, hessian, root, flat, mode, converged and mode.converged)
