"""Newton's method for a likelihood of the linear predictor, which notices estimates that run off to infinity."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import listed
from linfit.contract.solution import is_free_of
from linfit.design.coding import coded_parameters, coding_of
from linfit.design.design import Design

_MOST_STEPS = 200
_FLAT = 1e-6  # of the information at the start

NOT_CONVERGED = "THE FIT DID NOT CONVERGE, so these numbers are unreliable."


@dataclass(frozen=True, eq=False)
class Local:
    """Minus the log-likelihood at one point, with the score and information of the columns at hand.

    A change of `unit` in `value` is as large as one of 1 in a true log-likelihood.
    """

    value: float
    score: Array
    information: Array
    unit: float = 1.0


Objective = Callable[[Array, Array], Local | None]
"""Takes the linear predictor and the columns. Gives None outside the range of the model."""


@dataclass(frozen=True, eq=False)
class Maximum:
    """`basis` spans the directions that have a finite estimate, and `local` is in its coordinates."""

    coefficients: Array
    predictor: Array
    basis: Array
    diverging: Array
    local: Local
    converged: bool


def whitener(information: Array) -> Array:
    """W with W′ information W = I."""
    values, vectors = np.linalg.eigh(information)
    return vectors / np.sqrt(np.maximum(values, 1e-15 * values.max(initial=1e-280)))


def maximize(
    objective: Objective, matrix: Array, offset: Array | float, start: Array, basis: Array, first: Local | None = None
) -> Maximum | None:
    """Climb from `start` along the columns of `basis`. None if `start` is outside the range of the model.

    `first` is the objective at the start, if it is known.

    Near a finite maximum the steps shrink quadratically. Towards an infinite one they shrink by a constant factor,
    while the information in that direction vanishes. Such directions are set aside, and the others go on.
    """
    coefficients = start
    predictor = matrix @ start + offset
    if (local := first or objective(predictor, matrix @ basis)) is None:
        return None
    basis = basis @ whitener(local.information)
    columns = matrix @ basis
    diverging = basis[:, :0]
    previous = np.inf
    converged = False
    local = objective(predictor, columns) or local
    for count in range(_MOST_STEPS):
        values, vectors = np.linalg.eigh(local.information)
        step = vectors @ (local.score @ vectors / np.maximum(values, 1e-14 * values.max(initial=1e-280)))
        decrement = float(step @ local.score) / local.unit
        moved = _line_search(objective, predictor, columns, step, local, trusted=decrement < 1e-6)
        # Risks may overflow before the information has quite vanished.
        stuck = moved is None or count == _MOST_STEPS - 20
        flat = values < (_FLAT**0.5 if stuck else _FLAT)
        creeping = 0.05 * previous < decrement < (1e-4 if values.min(initial=1) < 1e-11 else 1e-10)
        if flat.any() and (stuck or creeping):
            diverging = np.hstack([diverging, basis @ vectors[:, flat]])
            basis = basis @ vectors[:, ~flat]
            columns = matrix @ basis
            previous = np.inf
            local = objective(predictor, columns) or local
            continue
        if moved is None:
            break
        length, predictor, local = moved
        coefficients = coefficients + length * (basis @ step)
        if decrement < 1e-13 or (length == 1 and 0.9 * previous < decrement < 1e-7):  # the second is rounding error
            converged = True
            break
        previous = decrement
    return Maximum(coefficients, predictor, basis, diverging, local, converged)


def _line_search(
    objective: Objective, predictor: Array, columns: Array, step: Array, local: Local, trusted: bool
) -> tuple[float, Array, Local] | None:
    """Halve the step until it gains. A `trusted` step is so short that rounding may hide its gain."""
    change = columns @ step
    for length in 0.5 ** np.arange(40):
        trial = predictor + length * change
        found = objective(trial, columns)
        if found is not None and found.value < local.value + trusted * 1e-3 * local.unit:
            return float(length), trial, found
    return None


def orthonormal_or_none(directions: Array) -> Array | None:
    """Directions as `Solution.undetermined` takes them."""
    return np.linalg.qr(directions)[0] if directions.shape[1] else None


def affected_coefficients(design: Design, directions: Array, first: int = 0) -> str:
    """The names of the coefficients, from the `first`, that change along some directions."""
    layout = design.layout
    coding = coding_of(layout, layout.conventions.coding)
    rows, kept = coded_parameters(design.span, coding)
    moving = ~is_free_of(rows, np.linalg.qr(directions)[0]) & (kept >= first)
    return listed(coding.labels[column] for column in kept[moving])
