"""The maximum of the marginal likelihood, and its Hessian in all parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linfit._base.arrays import Array, Mask
from linfit.engine.components import triangle_positions
from linfit.estimators.glmm.marginal import Marginal, Modes
from linfit.estimators.newton import Maximum, whitener

_STEP = 1e-3  # of about one standard error
_ZERO = 1e-4  # a standard deviation on the scale of the link
_FLAT = 1e-6


@dataclass(frozen=True, eq=False)
class Peak:
    """`covariance` is that of the coefficients and then θ. The data cannot determine the `flat` parts of θ."""

    coefficients: Array
    theta: Array
    value: float
    covariance: Array
    flat: Mask
    modes: Modes
    converged: bool


def coupling(marginal: Marginal, modes: Modes, columns: Array) -> tuple[Array, Array]:
    """M′ W X, and H⁻¹ times it: how the modes fall as the coefficients rise."""
    crossed = marginal.pattern.matrix(modes.values * modes.readings.expected).T @ columns
    return crossed, modes.expected.solve(crossed)


class _Surface:
    """The objective in coordinates that are 0 at a given point, and have standard errors near 1 there."""

    def __init__(self, marginal: Marginal, basis: Array, coefficients: Array, theta: Array) -> None:
        self.marginal = marginal
        self.centre = np.concatenate([coefficients, theta])
        self.rank = len(coefficients)
        modes = marginal.modes(*self._arguments(self.centre))
        columns = marginal.problem.matrix @ basis
        crossed, solved = coupling(marginal, modes, columns)
        fixed = basis @ whitener(columns.T @ (columns * modes.readings.expected[:, None]) - crossed.T @ solved)
        scales = np.zeros(len(theta))
        for c in marginal.components:
            information = np.bincount(c.ids, modes.readings.expected * (c.values**2).mean(axis=0))
            variance = float((theta[c.parameters] ** 2).sum()) / c.width
            scales[c.parameters] = min(float((information / (1 + variance * information)).sum()) + 1e-9, 1e12) ** -0.5
        self.axes = np.zeros((len(self.centre), basis.shape[1] + len(theta)))
        self.axes[: self.rank, : basis.shape[1]] = fixed
        self.axes[self.rank :, basis.shape[1] :] = np.diag(scales)

    def _arguments(self, parameters: Array) -> tuple[Array, Array]:
        problem = self.marginal.problem
        return problem.matrix @ parameters[: self.rank] + problem.outcome.offset, parameters[self.rank :]

    def parameters(self, point: Array) -> tuple[Array, Array]:
        parameters = self.centre + self.axes @ point
        return parameters[: self.rank], parameters[self.rank :]

    def modes(self) -> Modes:
        return self.marginal.modes(*self._arguments(self.centre))

    def __call__(self, point: Array) -> tuple[float, Array]:
        try:
            with np.errstate(all="ignore"):  # a trial step may go far astray
                value, by_row, by_theta = self.marginal(*self._arguments(self.centre + self.axes @ point))
                gradient = np.concatenate([by_row @ self.marginal.problem.matrix, by_theta]) @ self.axes
        except np.linalg.LinAlgError:
            return 1e100, np.zeros(len(point))
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (1e100, np.zeros(len(point)))

    def hessian(self) -> Array:
        """Central differences of the exact gradient."""
        rows = np.array([self(step)[1] - self(-step)[1] for step in _STEP * np.eye(self.axes.shape[1])])
        return (rows + rows.T) / (4 * _STEP)


def find_peak(marginal: Marginal, plain: Maximum) -> Peak:
    """Quasi-Newton steps from the fit without random terms, then Newton's.

    L = 0 is always stationary, so a saddle is left along its falling direction.
    """
    from scipy.optimize import minimize

    theta = np.concatenate([np.eye(c.width)[np.tril_indices(c.width)] / 2 for c in marginal.components])
    diagonal = np.concatenate(
        [c.parameters.start + triangle_positions(c.width).diagonal() for c in marginal.components]
    )
    surface = _Surface(marginal, plain.basis, plain.coefficients, theta)
    converged = False
    point = origin = np.zeros(surface.axes.shape[1])
    for _ in range(5):
        point = minimize(surface, point, jac=True, method="BFGS", options={"gtol": 1e-5, "maxiter": 300}).x
        coefficients, theta = surface.parameters(point)
        theta[diagonal[np.abs(theta[diagonal]) < _ZERO]] = 0
        surface = _Surface(marginal, plain.basis, coefficients, theta)
        (value, gradient) = surface(origin)
        (values, vectors) = np.linalg.eigh(surface.hessian())
        root = vectors[:, values > _FLAT] / np.sqrt(values[values > _FLAT])
        if values[0] < -1e-4:
            point = vectors[:, 0] / 2
            continue
        point = -root @ (gradient @ root)
        if converged := bool(value < 1e100 and np.abs(point).max() < 1e-3):
            break
        if surface(point)[0] > value:
            point = origin
    if converged:
        at_zero = theta == 0
        (coefficients, theta) = surface.parameters(point)
        theta[at_zero] = 0
        surface.centre = np.concatenate([coefficients, theta])
    spread = surface.axes @ root
    modes = surface.modes()
    flat = np.linalg.norm(vectors[-len(theta) :, values <= _FLAT], axis=1) > 0.05
    return Peak(coefficients, theta, value, spread @ spread.T, flat, modes, converged and modes.converged)
