"""Residuals and influence in a mixed model."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, check_choice
from linfit.contract.covariance_model import CovarianceModel
from linfit.contract.solution import Solution
from linfit.covariance import Jet
from linfit.design.design import Design
from linfit.design.rows import random_matrix
from linfit.estimators.influence import influence_columns

KINDS = ("raw", "conditional", "marginal", "pearson", "studentized", "scaled")
_MOST_ROWS = 5000


def _fitted_covariance(design: Design, solution: Solution) -> tuple[CovarianceModel, Array]:
    assert solution.variances is not None
    return CovarianceModel.fitted(design.layout, design.rows, solution.variances)


def _residual_variances(design: Design, solution: Solution) -> Array:
    assert solution.noise is not None
    if solution.noise.size == 1:
        return solution.noise.item() / design.weights
    model, theta = _fitted_covariance(design, solution)
    by_point = model.residual.structure.variances(Jet.of(theta[model.parts[-1]])).value
    return by_point[model.residual.points] / design.weights


def _fitted_variances(design: Design, solution: Solution) -> Array:
    matrix = design.matrix()
    if solution.effects is None:
        phi: Array = getattr(solution.denominator, "unadjusted", solution.covariance)
        return np.asarray(np.einsum("ij,ij->i", matrix @ phi, matrix))
    random = random_matrix(design.layout, design.rows.codes, design.rows.numeric)
    return solution.effects.errors.value.variances(matrix, random)


def residuals(design: Design, solution: Solution, fitted: Array, kind: str) -> Array:
    check_choice("kind of residual", kind, KINDS)
    if kind in ("marginal", "scaled"):
        marginal = design.response - design.times(design.span.basis @ solution.coefficients[:, None])[:, 0]
        return marginal if kind == "marginal" else _decorrelated(design, solution, marginal)
    conditional = design.response - fitted
    if kind in ("raw", "conditional"):
        return conditional
    variances = _residual_variances(design, solution)
    spare = variances - (_fitted_variances(design, solution) if kind == "studentized" else 0)
    return conditional / np.sqrt(np.where((spare > 1e-10 * variances) & (variances > 0), spare, np.nan))


def influence(design: Design, solution: Solution, fitted: Array) -> dict[str, Array]:
    if design.layout.residual and not _fitted_covariance(design, solution)[0].residual.structure.diagonal:
        raise LinfitError("With correlated residuals one row has no leverage of its own. Use residuals('scaled').")
    variances = _residual_variances(design, solution)
    exact = variances == 0  # such a row is fitted as it is
    leverage = np.where(exact, 1.0, _fitted_variances(design, solution) / np.where(exact, 1, variances))
    return influence_columns(leverage, residuals(design, solution, fitted, "studentized"), design.span.rank)


def _correlated_rows(model: CovarianceModel, n: int) -> list[Codes]:
    """The sets of rows that V joins. A graph links each row to its subjects; related subjects count as one."""
    rows = [np.arange(n)]
    nodes: list[Codes] = [np.arange(n)]
    count = n
    for component in model.components:
        if component.subjects is not None:
            rows.append(np.flatnonzero(component.subjects >= 0))
            nodes.append(count + component.subjects[rows[-1]] * (component.relationship is None))
            count = int(nodes[-1].max()) + 1
    links = np.concatenate(rows), np.concatenate(nodes)
    labels = connected_components(csr_array((np.ones(len(links[0])), links), shape=(count, count)), False)[1][:n]
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def _decorrelated(design: Design, solution: Solution, marginal: Array) -> Array:
    """C⁻¹ (y − X β) with V = C C′ in the order of the rows, as SAS's VCIRY option gives it."""
    if design.rows.freq is not None:
        raise LinfitError("Scaled residuals need a row for each reading. Repeat the rows and drop freq=.")
    model, theta = _fitted_covariance(design, solution)
    model.require_digits(theta, "Scaled residuals")
    clusters = _correlated_rows(model, len(marginal))
    if (largest := max(map(len, clusters))) > _MOST_ROWS:
        raise LinfitError(
            f"Scaled residuals factor V for each set of correlated rows, and one has {largest:,}; the limit is "
            f"{_MOST_ROWS:,}. Use residuals('studentized')."
        )
    scaled = np.empty(len(marginal))
    for own in clusters:
        try:
            root = np.linalg.cholesky(model.matrix(theta, own, design.rows.weights))
        except np.linalg.LinAlgError:
            raise LinfitError(
                "V is not positive definite, so residuals cannot be scaled. Fit with bounded=True."
            ) from None
        scaled[own] = solve_triangular(root, marginal[own], lower=True)
    return scaled
