"""A mixed fit in the data's units: its covariance parameters, likelihood, criteria and notes."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from linfit._base.arrays import Array, Mask
from linfit._base.errors import listed
from linfit.contract.table import Table
from linfit.contract.variances import Variances
from linfit.design.coding import coding_of
from linfit.design.design import Design
from linfit.design.span import triangularize
from linfit.engine.block_diagonal import times
from linfit.engine.components import lower_triangle, unit_matrices
from linfit.engine.likelihood import Point
from linfit.engine.parameter_space import is_singular
from linfit.engine.search import Estimate
from linfit.engine.system import System
from linfit.estimators.least_squares.sums import explained_variance, information_criteria


def to_data_units(system: System) -> Array:
    """The linear map from θ to the parameters that users see."""
    scales = np.full(system.size, system.unit**2)
    scales[system.residual_part][(system.residual.kinds == "correlation") | (system.residual.kinds == "range")] = 1
    matrix = np.diag(scales)
    for component in system.components:
        turned = component.transform @ unit_matrices(component.width) @ component.transform.T
        rows, columns = lower_triangle(component.width)
        matrix[component.parameters, component.parameters] = system.unit**2 * turned[:, rows, columns].T
    return matrix


def _residual_parameters(system: System) -> list[tuple[str, str, bool]]:
    single = (system.residual.kinds == "variance").sum() == 1
    roles = {"variance": "residual" if single else "part"}
    if system.residual.structure == "cs":
        roles["covariance"] = "random" if single else "part"
    return [
        (p.label, roles.get(p.kind, "other"), p.kind in ("covariance", "correlation"))
        for p in system.residual.parameters
    ]


def variances(system: System, found: Estimate, axes: Array, bounded: bool, df_axes: Array | None) -> Variances:
    """`axes` are a root of the covariance of θ, and `df_axes` those of the rule for df, if it has any."""
    to_data = to_data_units(system)
    part = system.residual_part
    theta = found.optimum.point.theta
    values = to_data @ np.where(found.cone.at_zero(theta), 0, theta)
    spread = to_data @ axes
    covariance = spread @ spread.T
    still = ~spread.any(axis=1)
    covariance[still], covariance[:, still] = np.nan, np.nan
    # Each G, and on a last axis its derivatives.
    stacked = values[:, None] if df_axes is None else np.column_stack([values, to_data @ df_axes])
    matrices = {c.term: np.zeros((len(c.term.slopes), len(c.term.slopes), stacked.shape[1])) for c in system.components}
    for component in system.components:
        matrices[component.term][np.array(component.slopes)[:, None], component.slopes] = component.matrix(stacked)
    random = {}
    random_slopes = {}
    noise_slopes = None
    for term, matrix in matrices.items():
        names = tuple(slope.label for slope in term.slopes)
        random[term.label] = Table(names, names, matrix[:, :, 0])
        if df_axes is not None:
            random_slopes[term.label] = matrix[:, :, 1:].T
    residual = system.residual.matrices(values[part].copy(), found.cone.held[part])
    if df_axes is not None:
        noise_slopes = (system.residual.variance_slopes(values[part]).T @ stacked[part, 1:]).T
        noise_slopes = noise_slopes[:, :, : noise(residual).shape[1]]
    values[part][found.cone.held[part]] = np.nan
    described = [entry for component in system.components for entry in component.described(bounded)]
    labels, roles, wald = zip(*described, *_residual_parameters(system), strict=True)
    return Variances(labels, roles, wald, values, covariance, random, residual, random_slopes, noise_slopes)


def noise(matrices: Mapping[str, Table]) -> Array:
    """The residual variance by group and time; one column if the times share it."""
    diagonals = np.array([table.values.diagonal() for table in matrices.values()])
    return diagonals[:, :1] if (diagonals == diagonals[:, :1]).all() else diagonals


def _log_determinant_of_coding(design: Design) -> float:
    """log |X′X| in the coding on which the restricted likelihood's constant depends."""
    span = design.span
    factor, kept = span.factor, span.kept
    if design.layout.conventions.coding == "sum":
        matrix = coding_of(design.layout, "sum").matrix
        factor, kept = triangularize(factor @ matrix, span.floors @ np.abs(matrix))
    return 2 * float(np.log(np.abs(factor[np.arange(len(kept)), kept])).sum())


def _conditional_rss(point: Point) -> float:
    """The weighted sum of squares of R P y."""
    system = point.system
    entries = system.entries.values(point.theta[system.residual_part])
    total = sum(float((times(entries[b.entries], b.fold(point.weighted_residuals)) ** 2).sum()) for b in system.batches)
    return system.unit**2 * (total + (0 if system.within is None else float(point.rho @ system.within @ point.rho)))


def statistics(design: Design, point: Point, estimated: int, free: int) -> dict[str, float]:
    """`estimated` counts the covariance parameters, and `free` those not on the boundary."""
    system, layout = point.system, design.layout
    n = system.n
    rank = system.rank
    constant = float(np.log(2 * np.pi * system.unit**2))
    full = point.log_determinant + point.quadratic + n * constant - design.summary.log_weights
    neg2ll = full + (
        point.log_information + _log_determinant_of_coding(design) - rank * constant if point.restricted else 0
    )
    if layout.conventions.criteria == "sas":
        count = free + (0 if point.restricted else rank)
        effective = max(n - rank * point.restricted, count + 2)
        criteria = information_criteria(
            neg2ll,
            count,
            effective,
            layout.n_subjects if 1 < layout.n_subjects < n else n - rank * point.restricted * (not layout.residual),
        )
    else:
        criteria = information_criteria(full if layout.conventions.criteria == "jmp" else neg2ll, estimated + rank, n)
    return {**explained_variance(design, _conditional_rss(point)), "neg2ll": neg2ll, **criteria}


def boundary_notes(system: System, found: Estimate, described: Variances, bounded: bool) -> list[str]:
    theta = found.optimum.point.theta
    cone = found.cone
    notes = []

    def named(chosen: Mask) -> str:
        return listed(described.labels[number] for number in (chosen & ~cone.held).nonzero()[0])

    if zero := named(cone.at_zero(theta)):
        notes.append(f"A boundary fit: the variance of {zero} is estimated at 0.")
    if extreme := named(np.abs(theta) == cone.high):
        notes.append(f"A boundary fit: the correlation {extreme} is estimated at ±1.")
    if negative := [c.label for c in system.components if c.width == 1 and theta[c.parameters.start] < 0]:
        notes.append(
            f"The variance of {listed(negative)} is below 0, so its BLUPs mean little; bounded=True holds it at 0."
        )
    if singular := [c.term.label for c in system.components if c.width > 1 and is_singular(c, theta)]:
        state = "singular: a correlation is ±1, or a variance is 0" if bounded else "not positive definite"
        opening = "A boundary fit: the" if bounded else "The"
        notes.append(f"{opening} covariance matrix of {listed(singular)} is {state}.")
    if found.optimum.point.indefinite:
        notes.append("The negative components leave some means with a negative variance, and so no standard error.")
    return notes


def degeneracy_caveats(system: System, found: Estimate, described: Variances, r2: float) -> list[str]:
    """Peaks of the likelihood at which V is valid but its parts have no meaning."""
    caveats = []
    theta = found.optimum.point.theta
    if system.components and system.residual.term is not None:
        spectra = [np.linalg.eigvalsh(t.values) for t in described.residual.values() if np.isfinite(t.values).all()]
        if any(values[0] < -1e-8 * values[-1] for values in spectra):
            caveats.append(
                "R is not positive semidefinite on its own, only together with the random terms, so the BLUPs and "
                "the separate variances mean little. Simplify one of the two."
            )
    # In a balanced design, which takes one step, the tests stay exact however negative a variance is.
    if (
        r2 < 0
        and found.optimum.iterations > 1
        and any(np.linalg.eigvalsh(c.matrix(theta))[0] < 0 for c in system.components)
    ):
        caveats.append(
            "Negative variances make V nearly singular, so the BLUPs, fitted values and some standard errors are not "
            "to be trusted. Fit with bounded=True."
        )
    return caveats
