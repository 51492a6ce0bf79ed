"""The true covariance parameters of a design, from the user's `variances=`."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, check_number, listed, unknown
from linfit.covariance.structures import Parameter
from linfit.design.design import Design
from linfit.design.layout import Layout, RandomTerm
from linfit.engine.r_side import Residual
from linfit.linalg import is_semidefinite, matrix_root
from linfit.report.result import Result
from linfit.simulation.arguments import check_not_negative, check_positive

Variances: TypeAlias = Mapping[str, object] | pd.Series | Result | float | None


@dataclass(frozen=True, eq=False)
class Covariances:
    """G for each random term, and the residual's parameters in SAS's order."""

    random: tuple[Array, ...]
    residual: Array
    notes: tuple[str, ...] = ()


def read_variances(variances: Any, design: Design, spreads: list[str] | None = None) -> Covariances:
    """`spreads` are the labels that a family has in place of the residual's parameters."""
    layout = design.layout
    residual = Residual(design)
    parameters = residual.parameters if spreads is None else [Parameter(label, "variance") for label in spreads]
    labels = [label for term in layout.random for label in _entries(term)] + [p.label for p in parameters]
    given = _by_label(_as_mapping(variances), layout, residual, labels)
    optional = [label for term in layout.random for label, (a, b) in _entries(term).items() if a != b]
    if missing := [label for label in labels if label not in given and label not in optional]:
        raise LinfitError(f"variances= lacks {listed(map(repr, missing))}. Give each a value; 0 is allowed.")
    matrices = tuple(_random_matrix(term, given) for term in layout.random)
    checks = {"variance": check_not_negative, "range": check_positive, "correlation": _check_correlation}
    own = [checks.get(p.kind, check_number)(f"variances[{p.label!r}]", given[p.label]) for p in parameters]
    unstated = [label for label in optional if label not in given]
    notes = (f"Covariances taken as 0: {'; '.join(unstated)}.",) if unstated else ()
    return Covariances(matrices, np.array(own), notes)


def _check_correlation(option: str, value: Any) -> float:
    if not abs(check_number(option, value)) < 1:
        raise LinfitError(f"{option} is a correlation, so it must lie between −1 and 1, not {value!r}.")
    return float(value)


def _as_mapping(variances: Any) -> dict[str, Any]:
    if isinstance(variances, Result) and "variance" in variances.table:
        variances = variances.table["variance"].drop("Total", errors="ignore")
    if variances is None:
        return {}
    if isinstance(variances, numbers.Real):
        return {"Residual": variances}
    if not isinstance(variances, Mapping | pd.Series):
        raise LinfitError(
            "variances= takes a dict such as {'block': 10, 'Residual': 6.25}, or a model's covariance_parameters()."
        )
    return {str(label): value for label, value in variances.items()}


def _entries(term: RandomTerm) -> dict[str, tuple[int, int]]:
    """The free entries of a term's G, by their labels in `covariance_parameters`."""
    return {
        term.slope_label(one) if a == b else f"{other.label}, {one.label} | {term.label}": (a, b)
        for a, one in enumerate(term.slopes)
        for b, other in enumerate(term.slopes[: a + 1])
        if one.block == other.block
    }


def _by_label(variances: dict[str, Any], layout: Layout, residual: Residual, labels: list[str]) -> dict[str, Any]:
    """One number for each label: matrices are taken apart, and other spellings of a term are recognized."""
    spelt = {label.replace(" ", ""): label for label in labels}
    given = dict[str, Any]()
    for key, value in variances.items():
        value = value.table if isinstance(value, Result) else value
        if isinstance(value, list | tuple | pd.DataFrame) or np.ndim(value):
            found = _matrix_entries(key, value, layout, residual)
        else:
            found = {key if key in labels else spelt.get(key.replace(" ", "")) or _label(key, layout, labels): value}
        if twice := [label for label in found if label in given]:
            raise LinfitError(f"variances= gives {twice[0]!r} twice. Keep one.")
        given |= found
    return given


def _label(key: str, layout: Layout, labels: list[str]) -> str:
    try:
        label = layout.random[layout.random_number(key)].label
    except LinfitError:
        label = key
    if label not in labels:
        raise unknown("variance", key, labels)
    return label


def _matrix_entries(key: str, value: Any, layout: Layout, residual: Residual) -> dict[str, float]:
    if key == "Residual" and residual.structure == "us" and len(residual.group_labels) == 1:
        names = list(map(str, residual.levels))
        entries = {p.label: (p.times[0], p.times[1]) for p in residual.parameters}
    elif key == "Residual":
        raise LinfitError(
            "Only a us() term without groups takes a matrix as 'Residual'. "
            f"Give a number for each of: {listed(p.label for p in residual.parameters)}."
        )
    else:
        term = layout.random[layout.random_number(key)]
        names = [slope.label for slope in term.slopes]
        entries = _entries(term)
    if isinstance(value, pd.DataFrame) and set(map(str, value.index)) == set(map(str, value.columns)) == set(names):
        value = value.rename(index=str, columns=str).loc[names, names]
    try:
        matrix = np.array(value, float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (len(names),) * 2 or not np.allclose(matrix, matrix.T, atol=0):
        raise LinfitError(
            f"variances[{key!r}] must be a symmetric {len(names)} × {len(names)} matrix, for: {listed(names)}."
        )
    if np.count_nonzero(np.tril(matrix)) > sum(bool(matrix[position]) for position in entries.values()):
        raise LinfitError(f"variances[{key!r}] correlates coefficients that the formula keeps apart. Use | for ||.")
    return {label: float(matrix[position]) for label, position in entries.items()}


def _random_matrix(term: RandomTerm, given: Mapping[str, Any]) -> Array:
    matrix = np.zeros((len(term.slopes),) * 2)
    for label, (a, b) in _entries(term).items():
        check = check_not_negative if a == b else check_number
        matrix[a, b] = matrix[b, a] = check(f"variances[{label!r}]", given.get(label, 0))
    if not is_semidefinite(matrix):
        raise LinfitError(
            f"The covariances of {term.label} are too large for its variances: no random coefficients can have them. "
            "Make them smaller."
        )
    return matrix


def residual_roots(design: Design, parameters: Array) -> Iterator[tuple[Codes, Array]]:
    """For each size of cluster: its rows, a line per cluster, and the square root of each cluster's R at weight 1."""
    if design.layout.residual is None:
        yield np.arange(len(design.rows))[:, None], np.sqrt(parameters).reshape(1, 1, 1)
        return
    residual = Residual(design)
    sizes = np.bincount(residual.clusters)[residual.clusters]
    order = np.argsort(residual.clusters, kind="stable")
    for size in np.unique(sizes).tolist():
        rows = order[sizes[order] == size].reshape(-1, size)
        # Subjects with the same visits share one matrix.
        features = np.hstack([residual.points[rows], residual.groups[rows]])
        _, first, pattern = np.unique(features, axis=0, return_index=True, return_inverse=True)
        values = residual.entries(residual.pairs(rows[first])).values(parameters)[:-1].reshape(-1, size, size)
        roots = matrix_root(values)
        if not is_semidefinite(values):
            raise LinfitError(
                f"The parameters of {design.layout.residual.label} give no covariance matrix: some contrast would "
                "have a negative variance. Make the covariances or correlations smaller."
            )
        yield rows, roots if len(roots) == 1 else roots[pattern.ravel()]
