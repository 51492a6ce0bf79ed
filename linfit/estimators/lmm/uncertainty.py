"""The covariance of the estimates: of the covariance parameters, and of the fixed effects by each method."""

from __future__ import annotations

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError
from linfit.contract.denominators import Denominator, FixedDf, KenwardRoger, Satterthwaite
from linfit.design.cells import is_nested
from linfit.design.design import Design
from linfit.engine.derivatives import Derivatives
from linfit.engine.likelihood import Point
from linfit.engine.optimizer import inverse_root
from linfit.engine.search import Estimate
from linfit.engine.system import System
from linfit.estimators.lmm.design_df import between_within, containment


def parameter_axes(found: Estimate, information: str) -> tuple[Array, list[str]]:
    """F with F F′ = W, the covariance of θ. What is on the boundary or held is left out. Also any caveats."""
    derivatives = found.optimum.derivatives
    chart = found.cone.chart(derivatives.point.theta, derivatives.gradient, leaving=False)
    root = inverse_root(chart.restrict(derivatives.observed if information == "observed" else derivatives.expected))
    if root is not None:
        return np.sqrt(2) * chart.directions @ root, []
    expected = chart.restrict(derivatives.expected)
    scales = 1 / np.sqrt(np.abs(expected.diagonal()) + 1e-300)
    values, vectors = np.linalg.eigh(expected * scales * scales[:, None])
    keep = values > 1e-10 * values[-1]
    caveat = (
        "The likelihood is flat in some direction, so the df and the variances' errors use what information there is."
    )
    return np.sqrt(2) * chart.directions @ (scales[:, None] * vectors[:, keep] / np.sqrt(values[keep])), [caveat]


def fixed_covariance(
    design: Design, derivatives: Derivatives, axes: Array | None, ddf: str
) -> tuple[Array, Denominator]:
    """The covariance of the fixed effects in the data's units, and the rule for their df."""
    system = derivatives.system
    phi = derivatives.point.phi
    scale = system.unit**2
    if ddf == "containment":
        return scale * phi, containment(design, system)
    if ddf == "between-within":
        return scale * phi, between_within(design, system)
    if axes is None or ddf == "residual":
        return scale * phi, FixedDf(float(system.n - system.rank), description="Degrees of freedom: residual.")
    changes = derivatives.information_slopes(axes)
    halves = phi @ changes
    slopes = scale * halves @ phi
    if ddf == "satterthwaite":
        return scale * phi, Satterthwaite(slopes)
    linear = ddf == "kenward-roger-linear"
    bias = derivatives.second_order(axes, linear) - (changes @ halves).sum(axis=0)
    adjusted = phi + phi @ (bias + bias.T) @ phi
    description = f"Standard errors and degrees of freedom: Kenward-Roger{', linear' * linear}."
    return scale * adjusted, KenwardRoger(slopes, scale * phi, description)


def _independent_units(system: System) -> Codes:
    groupings = [component.ids for component in system.components]
    if system.residual.term is not None:
        groupings.append(system.residual.subjects)
    for units in groupings:
        if all(is_nested(other, units) for other in groupings):
            return units
    raise LinfitError(
        "covariance='empirical' needs independent subjects: one grouping that all random and residual terms are "
        "nested in. With crossed terms use the model's covariance."
    )


def empirical_covariance(point: Point) -> Array:
    """The plain sandwich, summed over independent subjects."""
    system = point.system
    weighted = np.empty(len(system.order))
    weighted[system.order] = point.weighted_residuals[:, 0]
    if system.rotation is not None:
        rotation = system.rotation.matrix
        residuals = system.response - system.fixed @ point.beta
        for component, part in zip(system.outer, system.outer_columns, strict=True):
            residuals += (component.values.T * point.rho[part].reshape(-1, component.width)[component.ids]).sum(axis=1)
        across = residuals - rotation.T @ (rotation @ residuals)
        weighted = rotation.T @ weighted + (0 if system.within is None else across / point.theta[-1])
    units = _independent_units(system)
    scores = np.zeros((int(units.max()) + 1, system.rank))
    np.add.at(scores, units, system.fixed * weighted[:, None])
    halves = scores @ point.phi
    return system.unit**2 * halves.T @ halves
