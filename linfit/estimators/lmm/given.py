"""Values of covariance parameters that the caller gives, in `hold=` and `start=`. NaN stands for one not given."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from linfit._base.arrays import Array, Mask
from linfit._base.errors import LinfitError, listed
from linfit.contract.covariance_model import Component, CovarianceModel
from linfit.design.layout import Layout
from linfit.estimators.lmm.options import Values
from linfit.linalg import is_semidefinite

_MOST_POINTS = 100
_MOST_STEPS = 100


def read(option: str, values: Values | None, model: CovarianceModel, layout: Layout, bounded: bool) -> Array:
    theta = np.full(len(model.labels), np.nan)
    if values is None:
        return theta
    if isinstance(values, Mapping):
        for label, value in values.items():
            position = model.position(label, layout)
            if not np.isnan(theta[position]):
                raise LinfitError(f"{option}= gives {model.labels[position]} twice. Keep one.")
            theta[position] = value
    elif len(values) == len(theta):
        theta[:] = np.array(values, float)
    else:
        raise LinfitError(f"{option}= has {len(values)} values for the parameters {listed(model.labels, 20)}.")
    for component, part in zip(model.components, model.parts, strict=True):
        _check_bounds(option, component, theta[part], bounded)
    return theta


def _check_bounds(option: str, component: Component, values: Array, bounded: bool) -> None:
    structure = component.structure
    may_be_negative = component.term is not None and structure.linear
    for label, parameter, value in zip(component.labels, structure.parameters, values.tolist(), strict=True):
        if (value < parameter.low and (bounded or not may_be_negative)) or value > parameter.high:
            remedy = " For a negative variance, give bounded=False." if may_be_negative else ""
            raise LinfitError(
                f"{option}= gives {label} the value {value:g}, but it lies from {parameter.low:.4g} to "
                f"{parameter.high:.4g}.{remedy}"
            )
    if bounded and component.term is not None and structure.semidefinite:
        known = structure.matrix(np.isnan(values) * 1.0) == 0
        whole = known.all(axis=1, where=known.diagonal()) & known.diagonal()
        if whole.any() and not is_semidefinite(structure.matrix(np.nan_to_num(values))[np.ix_(whole, whole)]):
            raise LinfitError(
                f"{option}= gives {component.term.label} covariances that are too large for its variances. Make them "
                "smaller, or give bounded=False."
            )


def with_implied_zeros(held: Array, model: CovarianceModel) -> Array:
    """In a semidefinite G, a variance of 0 has covariances of 0."""
    held = held.copy()
    for component, part in zip(model.random, model.parts, strict=False):
        if component.structure.semidefinite:
            rows, columns = np.tril_indices(component.structure.size)
            zero = (held[part] == 0)[rows == columns]
            held[part][(zero[rows] | zero[columns]) & np.isnan(held[part])] = 0
    return held


def completed(start: Array, held: Mask, component: Component, variance: float, n: int) -> Array:
    """A component's start with nothing missing, and a valid matrix if its free parameters can make it one.

    `variance` is what the component should add to a typical one of the n rows.
    """
    structure = component.structure
    variances = np.full(1, variance)
    if component.values is not None:
        squares = (component.values**2).sum(axis=1) / n
        variances = variance / np.where(squares > 0, squares, 1)
    usual = structure.start(variances)[0]
    start = np.where(np.isnan(start), usual, start)
    grows = (structure.low == 0) & (structure.powers == 2) & ~held
    shrinks = (structure.low < 0) & ~held
    for _ in range(_MOST_STEPS if structure.size <= _MOST_POINTS else 0):
        if is_semidefinite(structure.matrix(start)) or not (grows | shrinks).any():
            break
        start = np.select([grows, shrinks], [1.3 * start + 0.01 * usual, 0.8 * start], start)
    return start
