"""The predicted random effects and their errors, in the data's units."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from linfit._base.arrays import Array
from linfit._base.storable import Deferred
from linfit.contract.random_effects import ErrorChange, PredictionErrors, RandomEffects
from linfit.engine.absorption import random_columns
from linfit.engine.components import Component
from linfit.engine.likelihood import Infeasible, Point
from linfit.engine.system import System


def random_effects(point: Point, axes: Array | None) -> RandomEffects:
    """û = G Z′ P y. With `axes`, predictions get Satterthwaite df."""
    system = point.system
    values = np.empty(sum(component.size for component in system.components))
    scores = {}
    for component, (ids, loadings) in zip(system.absorbed, system.absorbed_columns, strict=True):
        count = len(component.term.cells)
        scores[component] = np.array(
            [np.bincount(ids, row * point.weighted_residuals[:, 0], count) for row in loadings]
        ).T
    for component, part in zip(system.outer, system.outer_columns, strict=True):
        scores[component] = (point.outer_products[part] @ point.contrast).reshape(-1, component.width)
    for component, score in scores.items():
        values[component.positions] = system.unit * score @ component.matrix(point.theta) @ component.transform.T
    changes = None if axes is None else Deferred(_changes, system, point.theta, axes)
    return RandomEffects(values + 0.0, Deferred(_errors, system, point.theta), changes)


def _diagonal(components: Sequence[Component], matrices: Sequence[Array]) -> csr_array:
    """Each component's matrix, repeated down the diagonal for each of its cells."""
    blocks = [
        sparse.kron(sparse.identity(len(c.term.cells)), m, "csr") for c, m in zip(components, matrices, strict=True)
    ]
    return csr_array(sparse.block_diag(blocks)) if blocks else csr_array((0, 0))


def _errors(system: System, theta: Array) -> PredictionErrors:
    point = Point(system, theta, restricted=True)
    columns = system.columns
    q = system.outer_size
    components = [*system.absorbed, *system.outer]
    to_user = _diagonal(components, [component.transform for component in components])
    to_user = to_user[np.argsort(np.concatenate([component.positions.ravel() for component in components]))]
    absorbed = to_user.shape[0] - q
    prior = _diagonal(system.absorbed, [component.matrix(theta) for component in system.absorbed])
    parts = [
        (ids, values, len(c.term.cells))
        for c, (ids, values) in zip(system.absorbed, system.absorbed_columns, strict=True)
    ]
    covariances = csr_array(random_columns(parts, columns.height)) @ prior
    gains = csr_array((columns.as_sparse(point.inverses) @ covariances).T)
    outer = columns.sparse if columns.sparse is not None else csr_array(columns.dense[:, :q])
    inner_part, outer_part = to_user[:, :absorbed], to_user[:, absorbed:]
    scale = system.unit**2
    return PredictionErrors(
        local=csr_array(scale * inner_part @ (prior - gains @ covariances) @ inner_part.T),
        on_random=csr_array(outer_part - inner_part @ (gains @ outer)),
        on_fixed=-(inner_part @ (gains @ columns.dense[:, q - columns.split : -1])),
        shared=scale * point.projection[:-1, :-1],
    )


def _changes(system: System, theta: Array, axes: Array) -> tuple[ErrorChange, ...]:
    changes = []
    for axis in axes.T:
        for step in (1e-3, 1e-5, 1e-7, 1e-9):
            try:
                changes.append(
                    ErrorChange(_errors(system, theta + step * axis), _errors(system, theta - step * axis), step)
                )
            except Infeasible:
                continue
            break
        else:  # V is singular on one side, so this axis is left out
            changes.append(ErrorChange(errors := _errors(system, theta), errors, 1.0))
    return tuple(changes)
