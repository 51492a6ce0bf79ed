"""The true covariance parameters of a design, from the user's `variances=`."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_number, listed, unknown
from linfit.contract.covariance_model import Component, CovarianceModel
from linfit.contract.estimator import Estimator, options_of
from linfit.covariance import Parameter
from linfit.covariance.relationship import as_relationship
from linfit.design.design import Design
from linfit.design.layout import Layout
from linfit.linalg import is_semidefinite
from linfit.report.result import Result
from linfit.simulation.arguments import check_not_negative, check_positive

Variances: TypeAlias = Mapping[str, object] | pd.Series | Result | float | None


@dataclass(frozen=True, eq=False)
class Truth:
    """`theta` has the parameters of `model`. For a family, its own parameter stands in place of the residual's."""

    model: CovarianceModel
    theta: Array
    notes: tuple[str, ...] = ()


def read_variances(
    variances: Variances, design: Design, estimator: Estimator, spreads: Sequence[str] | None = None
) -> Truth:
    """`spreads` are the labels that a family has in place of the residual's parameters."""
    options = options_of(estimator)
    related = options.get("relationship")
    related = {name: as_relationship(K, name) for name, K in related.items()} if isinstance(related, Mapping) else None
    model = CovarianceModel.of(design.layout, design.rows, bool(options.get("nugget")), related)
    parameters = dict(zip(model.labels, model.parameters, strict=True))
    if spreads is not None:
        parameters = {label: parameters[label] for label in model.labels[: model.parts[-1].start]}
        parameters |= {label: Parameter(label, "variance") for label in spreads}
    given = _by_label(_as_mapping(variances), model, design.layout, list(parameters))
    unstated = [label for label in parameters if label not in given]
    plain = [part for part in model.random if part.term is not None and part.term.structure is None]
    optional = {label for part in plain for label in part.labels if parameters[label].kind == "covariance"}
    if missing := [label for label in unstated if label not in optional]:
        raise LinfitError(f"variances= lacks {listed(map(repr, missing))}. Give each a value; 0 is allowed.")
    theta = np.array([_checked(label, parameter, given.get(label, 0)) for label, parameter in parameters.items()])
    for component, part in zip(model.random, model.parts, strict=False):
        if component.structure.linear and not is_semidefinite(component.structure.matrix(theta[part])):
            raise LinfitError(
                f"The covariances of {component.label} are too large for its variances: no random coefficients can "
                "have them. Make them smaller."
            )
    return Truth(model, theta, (f"Covariances taken as 0: {'; '.join(unstated)}.",) if unstated else ())


def _checked(label: str, parameter: Parameter, value: object) -> float:
    option = f"variances[{label!r}]"
    if parameter.kind == "variance":
        return check_not_negative(option, value)
    if parameter.kind in ("range", "smoothness"):
        return check_positive(option, value)
    number = check_number(option, value)
    if parameter.kind == "correlation" and not abs(number) < 1:
        raise LinfitError(f"{option} is a correlation, so it must lie between −1 and 1, not {value!r}.")
    return number


def _as_mapping(variances: object) -> dict[str, object]:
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


def _by_label(
    variances: dict[str, object], model: CovarianceModel, layout: Layout, labels: list[str]
) -> dict[str, object]:
    """One number for each label: matrices are taken apart, and other spellings of a term are recognized."""
    given: dict[str, object] = {}
    for key, value in variances.items():
        value = value.table if isinstance(value, Result) else value
        found: Mapping[str, object]
        if isinstance(value, Sized) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0:
            found = _matrix_entries(key, value, model, layout)
        else:
            found = {_label(key, model, layout, labels): value}
        if twice := [label for label in found if label in given]:
            raise LinfitError(f"variances= gives {twice[0]!r} twice. Keep one.")
        given |= found
    return given


def _label(key: str, model: CovarianceModel, layout: Layout, labels: list[str]) -> str:
    try:
        label = key if key in labels else model.labels[model.position(key, layout)]
    except LinfitError:
        label = key
    if label not in labels:
        raise unknown("variance", key, labels)
    return label


def _matrix_entries(key: str, value: object, model: CovarianceModel, layout: Layout) -> dict[str, float]:
    components: Sequence[Component]
    if key == "Residual":
        components = [model.residual]
        names = list(map(str, layout.residual.times)) if layout.residual else []
    else:
        term = layout.random[layout.random_number(key)]
        components = [component for component in model.random if component.term is term]
        names = [slope.label for slope in term.slopes]
    if not names or any(own.group or not (own.structure.semidefinite or len(own.slopes) == 1) for own in components):
        raise LinfitError(
            f"Only random slopes and a us() term without groups take a matrix, and {key!r} is neither. "
            f"Give a number for each of: {listed(label for own in components for label in own.labels)}."
        )
    entries: dict[str, tuple[int, int]] = {}
    for component in components:
        places = np.array(component.slopes or range(len(names)))
        rows, columns = np.tril_indices(len(places))
        entries |= dict(zip(component.labels, zip(places[rows], places[columns], strict=True), strict=True))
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
