"""Newton's method for a likelihood of the linear predictor, which notices estimates that run off to infinity."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import listed
from linfit._base.notes import Note
from linfit.contract.solution import is_free_of
from linfit.design.coding import coded_parameters, coding_of
from linfit.design.design import Design
from linfit.linalg import halve_step, orthonormal_basis, whitener

_FLAT = 1e-6  # of the information at the start

NOT_CONVERGED = "THE FIT DID NOT CONVERGE, so these numbers are unreliable."


def not_converged(remedy: str) -> Note:
    return Note(f"{NOT_CONVERGED} {remedy}", "not converged")


@dataclass(frozen=True, eq=False)
class Expansion:
    """Minus the log-likelihood at one point, with the score and information of the columns at hand.

    A change of `unit` in `value` is as large as one of 1 in a true log-likelihood.
    """

    value: float
    score: Array
    information: Array
    unit: float = 1.0
    theta: float | None = None  # a parameter that is profiled out

    def along(self, basis: Array) -> Expansion:
        return replace(self, score=self.score @ basis, information=basis.T @ self.information @ basis)

    @property
    def score_statistic(self) -> float:
        """Rao's U′ I⁻¹ U."""
        return float(((self.score @ whitener(self.information)) ** 2).sum())


Objective = Callable[[Array, Array], Expansion | None]
"""Takes the linear predictor and the columns. Gives None outside the range of the model."""


@dataclass(frozen=True, eq=False)
class Maximum:
    """`basis` spans the directions that have a finite estimate, and `expansion` is in its coordinates."""

    coefficients: Array
    predictor: Array
    basis: Array
    diverging: Array
    expansion: Expansion
    converged: bool

    @property
    def neg2ll(self) -> float:
        """Twice the objective, or NaN if the fit failed."""
        return 2 * self.expansion.value if self.converged else np.nan


@np.errstate(over="ignore", invalid="ignore")  # far from the maximum a step may overflow, and is then refused
def maximize(
    objective: Objective,
    matrix: Array,
    offset: Array | float,
    start: Array,
    basis: Array,
    *,
    first: Expansion | None = None,
    finite: bool = False,
    tolerance: float = 1e-13,
    most_steps: int = 200,
) -> Maximum | None:
    """Climb from `start` along the columns of `basis`. None if `start` is outside the range of the model.

    `first` is the objective at the start, if it is known. The search ends when Newton's decrement U′ I⁻¹ U is below
    `tolerance`. Near a finite maximum the steps shrink quadratically. Towards an infinite one they shrink by a constant
    factor, while the information in that direction vanishes. Such directions are set aside and the others go on, unless
    the maximum is known to be `finite`.
    """
    coefficients = start
    predictor: Array = matrix @ start + offset
    if (here := first or objective(predictor, matrix @ basis)) is None:
        return None
    basis = basis @ whitener(here.information)
    columns = matrix @ basis
    here = objective(predictor, columns) or here
    diverging = basis[:, :0]
    previous = np.inf
    least = 1.0
    for count in range(most_steps):
        values, vectors = np.linalg.eigh(here.information)
        step = vectors @ (here.score @ vectors / np.maximum(values, 1e-14 * values.max(initial=1e-100)))
        decrement = float(step @ here.score) / here.unit
        moved = _line_search(objective, predictor, columns, step, here, trusted=decrement < 1e-6)
        vanishing = not finite and values.min(initial=1) < 0.7 * least
        least = values.min(initial=1)
        # Risks may overflow before the information has quite vanished.
        stuck = moved is None or count == most_steps - 20
        flat = values < (_FLAT**0.5 if stuck else _FLAT)
        creeping = 0.05 * previous < decrement < (1e-4 if least < 1e-11 else 1e-10)
        if not finite and flat.any() and (stuck or creeping):
            diverging = np.hstack([diverging, basis @ vectors[:, flat]])
            basis = basis @ vectors[:, ~flat]
            columns = matrix @ basis
            here = objective(predictor, columns) or here
            previous = np.inf
            continue
        if moved is None:
            break
        length, predictor, here = moved
        coefficients = coefficients + length * (basis @ step)
        only_rounding = length == 1 and 0.9 * previous < decrement < 1e-7
        if (decrement < tolerance or only_rounding) and not vanishing:
            return Maximum(coefficients, predictor, basis, diverging, here, True)
        previous = decrement
    return Maximum(coefficients, predictor, basis, diverging, here, False)


def maximize_penalized(
    objective: Objective, matrix: Array, offset: Array | float, start: Array, basis: Array
) -> Maximum | None:
    """For Firth's objectives, whose information is only near their Hessian. If that is too slow, take the Hessian."""
    found = maximize(objective, matrix, offset, start, basis, finite=True, most_steps=30)
    if found is None or found.converged:
        return found

    def differenced(predictor: Array, columns: Array) -> Expansion | None:
        if (here := objective(predictor, columns)) is None:
            return None
        lengths = 1e-6 / np.abs(columns).max(axis=0)
        moved = [objective(predictor + step, columns) for step in (columns * lengths).T]
        hessian = np.array([here.score - (there or here).score for there in moved]) / lengths[:, None]
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        return replace(here, information=vectors * np.abs(values) @ vectors.T)

    found = maximize(differenced, matrix, offset, found.coefficients, basis, finite=True, most_steps=50) or found
    return replace(found, expansion=objective(found.predictor, matrix @ found.basis) or found.expansion)


def _line_search(
    objective: Objective, predictor: Array, columns: Array, step: Array, here: Expansion, trusted: bool
) -> tuple[float, Array, Expansion] | None:
    """Halve the step until it gains. A `trusted` step is so short that rounding may hide its gain."""
    change = columns @ step
    limit = here.value + (1e-3 * here.unit if trusted else 0)

    def attempt(length: float) -> tuple[float, Array, Expansion] | None:
        trial = predictor + length * change
        found = objective(trial, columns)
        return (length, trial, found) if found is not None and found.value < limit else None

    return halve_step(attempt)


def orthonormal_or_none(directions: Array) -> Array | None:
    """Directions as `Solution.undetermined` takes them."""
    return orthonormal_basis(directions) if directions.shape[1] else None


def coded_log_determinant(design: Design, first: int = 0) -> float:
    """What log |information| gains from working coordinates to the coded coefficients, from the `first` on."""
    rows = coded_parameters(design.span, coding_of(design.layout))[0]
    return -2 * float(np.linalg.slogdet(rows[first:, first:])[1])


def affected_coefficients(design: Design, directions: Array, first: int = 0) -> str:
    """The names of the coefficients, from the `first`, that change along some directions."""
    layout = design.layout
    coding = coding_of(layout)
    rows, kept = coded_parameters(design.span, coding)
    moving = ~is_free_of(rows, orthonormal_basis(directions)) & (kept >= first)
    return listed(coding.labels[column] for column in kept[moving])
