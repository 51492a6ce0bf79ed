"""The marginal likelihood by Laplace's approximation or adaptive quadrature, with its exact gradient.

A component's effects are L u with u standard normal, so a variance of 0 is an ordinary point. As in lme4, the
curvature H takes the expected information of the rows. The gradient follows the modes through one adjoint solve.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from linfit._base.arrays import Array
from linfit.engine.components import Component
from linfit.estimators.glm.families import Readings
from linfit.estimators.glm.likelihood import Problem
from linfit.estimators.glmm.curvature import Curvature, Pattern


@dataclass(frozen=True, eq=False)
class Modes:
    """The most likely u. `observed` is the curvature there, and `expected` is H."""

    effects: Array
    values: Array  # the entries of M
    predictor: Array
    readings: Readings
    observed: Curvature
    expected: Curvature
    converged: bool


def root_of(component: Component, theta: Array) -> Array:
    """The component's L, whose lower triangle is its part of θ."""
    return np.tril(component.matrix(theta))


class Marginal:
    """Half the marginal deviance, as a function of the fixed part of the predictor and of θ."""

    def __init__(self, problem: Problem, components: Sequence[Component], points: int) -> None:
        self.problem = problem
        self.components = components
        self.points = points
        self.pattern = Pattern(components)
        self._last = np.zeros(self.pattern.size)

    def _conditional(self, fixed: Array, values: Array, effects: Array) -> tuple[float, Array, Readings]:
        predictor = fixed + self.pattern.times(values, effects)
        readings = self.problem.readings(predictor)
        return float(readings.deviances.sum() + effects @ effects), predictor, readings

    def modes(self, fixed: Array, theta: Array) -> Modes:
        """Newton's method, from the last modes or from 0. The allowed links make the problem convex."""
        pattern = self.pattern
        values = np.concatenate([root_of(c, theta).T @ c.values for c in self.components])
        starts = [(self._conditional(fixed, values, start), start) for start in (self._last, 0 * self._last)]
        (value, predictor, readings), effects = min(starts, key=lambda start: start[0][0])
        for _ in range(100):
            observed = Curvature(pattern, values, np.maximum(readings.observed, 0))
            step = observed.solve(pattern.transposed_times(values, readings.score) - effects)
            if converged := bool(np.abs(step).max() < 1e-10):
                break
            for length in 0.5 ** np.arange(40):
                trial = self._conditional(fixed, values, effects + length * step)
                if trial[0] <= value or np.abs(trial[1] - predictor).max() < 1e-3:
                    break
            effects = effects + length * step
            (value, predictor, readings) = trial
        self._last = effects
        expected = observed if readings.canonical else Curvature(pattern, values, readings.expected)
        return Modes(effects, values, predictor, readings, observed, expected, converged)

    def __call__(self, fixed: Array, theta: Array) -> tuple[float, Array, Array]:
        """The value, and its derivatives by each row's fixed part and by θ."""
        modes = self.modes(fixed, theta)
        pattern = self.pattern
        readings = modes.readings
        values = modes.values
        own_effects = modes.effects[pattern.columns]
        spread = modes.expected.own_solutions()
        if self.points == 1:
            value = float(readings.deviances.sum() + modes.effects @ modes.effects) / 2
            by_row = -readings.score
            by_entry = -readings.score * own_effects
            by_mode = np.zeros(pattern.size)
        else:
            value, by_row, by_entry, by_mode, stretch = self._quadrature(modes)
            spread *= stretch[pattern.columns]
        through_weights = readings.expected_slope * (spread * values).sum(axis=0) / 2
        adjoint = modes.observed.solve(pattern.transposed_times(values, through_weights) + by_mode)
        indirect = through_weights - readings.observed * pattern.times(values, adjoint)
        by_entry = by_entry + indirect * own_effects + readings.score * adjoint[pattern.columns]
        by_entry += readings.expected * spread
        parts = np.split(by_entry, np.cumsum([c.width for c in self.components])[:-1])
        by_theta = [
            (c.values @ part.T)[np.tril_indices(c.width)] for c, part in zip(self.components, parts, strict=True)
        ]
        return value + modes.expected.log_determinant / 2, by_row + indirect, np.concatenate(by_theta)

    def _quadrature(self, modes: Modes) -> tuple[float, Array, Array, Array, Array]:
        """For one scalar term: the value less ½ log |H|, and its derivatives by each row, entry of M and mode.

        The last result is the factor by which H counts more than it does in ½ log |H| alone.
        """
        nodes, weights = special.roots_hermitenorm(self.points)
        ids = self.pattern.columns[0]
        values = modes.values[0]
        count = self.pattern.size
        shifts = nodes[:, None] * np.sqrt(modes.expected.inverse.data)
        effects = modes.effects + shifts
        scores = []
        logs = []
        for shift in shifts:
            readings = self.problem.readings(modes.predictor + values * shift[ids])
            scores.append(readings.score)
            logs.append(np.bincount(ids, readings.deviances, count))
        masses = (np.log(weights / weights.sum()) + nodes**2 / 2)[:, None] - (np.array(logs) + effects**2) / 2
        totals = special.logsumexp(masses, axis=0)
        masses = np.exp(masses - totals)
        by_node = -masses[:, ids] * scores
        pulls = masses * effects + [np.bincount(ids, row * values, count) for row in by_node]
        by_entry = (by_node * effects[:, ids]).sum(axis=0)
        return -float(totals.sum()), by_node.sum(axis=0), by_entry, pulls.sum(axis=0), 1 - (pulls * shifts).sum(axis=0)
