"""Residuals and influence in a mixed model."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, check_choice
from linfit.contract.solution import Solution
from linfit.design.design import Design
from linfit.design.rows import slope_values
from linfit.engine.r_side import Residual
from linfit.inference.prediction import random_matrix

KINDS = ("raw", "conditional", "marginal", "pearson", "studentized", "scaled")
_MOST_ROWS = 5000


def _residual_variances(design: Design, solution: Solution) -> Array:
    assert solution.noise is not None
    if design.layout.residual is None:
        return solution.noise[0, 0] / design.weights
    residual = Residual(design)
    return solution.noise[residual.groups, residual.times if solution.noise.shape[1] > 1 else 0] / design.weights


def _fitted_variances(design: Design, solution: Solution) -> Array:
    matrix = design.matrix()
    if solution.effects is None:
        return ((matrix @ getattr(solution.denominator, "unadjusted", solution.covariance)) * matrix).sum(axis=1)
    return solution.effects.errors.value.variances(
        matrix, random_matrix(design.layout, design.rows.codes, design.rows.numeric)
    )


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
    return conditional / np.sqrt(np.where(spare > 1e-10 * variances, spare, np.nan))


def influence(design: Design, solution: Solution, fitted: Array) -> dict[str, Array]:
    if design.layout.residual is not None and design.layout.residual.structure != "diag":
        raise LinfitError("With correlated residuals one row has no leverage of its own. Use residuals('scaled').")
    leverage = _fitted_variances(design, solution) / _residual_variances(design, solution)
    studentized = residuals(design, solution, fitted, "studentized")
    cooks = studentized**2 * leverage / np.maximum(1 - leverage, 1e-10) / max(1, design.span.rank)
    return {"leverage": leverage, "studentized": studentized, "cooks_d": cooks}


def _connected_rows(groupings: list[Codes], n: int) -> list[Codes]:
    offsets = np.cumsum([n] + [int(ids.max()) + 1 for ids in groupings])
    targets = np.concatenate([np.arange(n), *(ids + offset for ids, offset in zip(groupings, offsets, strict=False))])
    sources = np.tile(np.arange(n), len(groupings) + 1)
    labels = connected_components(
        csr_array((np.ones(len(sources)), (sources, targets)), shape=(offsets[-1],) * 2), False
    )[1][:n]
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def _decorrelated(design: Design, solution: Solution, marginal: Array) -> Array:
    """C⁻¹ (y − X β) with V = C C′ in the order of the rows, as SAS's VCIRY option gives it."""
    layout = design.layout
    rows = design.rows
    found = solution.variances
    assert found is not None
    if rows.freq is not None:
        raise LinfitError("Scaled residuals need a row for each reading. Repeat the rows and drop freq=.")
    residual = Residual(design)
    roots = np.sqrt(design.weights)
    theta = np.nan_to_num(found.values[-len(residual.parameters) :])
    terms = [
        (t.locate(rows.codes, len(rows)), slope_values(t, rows.codes, rows.numeric), found.random[t.label].values)
        for t in layout.random
    ]
    clusters = _connected_rows(
        [ids for ids, _, _ in terms] + ([residual.clusters] if layout.residual else []), len(rows)
    )
    if (largest := max(map(len, clusters))) > _MOST_ROWS:
        raise LinfitError(
            f"Scaled residuals factor V for each set of correlated rows, and one has {largest:,}; the limit is "
            f"{_MOST_ROWS:,}. Use residuals('studentized')."
        )
    scaled = np.empty(len(rows))
    for own in clusters:
        if layout.residual is None:
            matrix = theta[0] * np.eye(len(own))
        else:
            matrix = residual.entries(residual.pairs(own[None])).values(theta)[:-1].reshape(len(own), -1)
        matrix /= np.outer(roots[own], roots[own])
        for ids, values, covariance in terms:
            matrix += (values[:, own].T @ covariance @ values[:, own]) * (ids[own, None] == ids[own])
        try:
            scaled[own] = solve_triangular(np.linalg.cholesky(matrix), marginal[own], lower=True)
        except np.linalg.LinAlgError:
            raise LinfitError(
                "V is not positive definite, so residuals cannot be scaled. Fit with bounded=True."
            ) from None
    return scaled
