"""The distribution of the rows, given their linear predictor η and the parameters ξ that the family has beside it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from linfit._base.arrays import Array
from linfit._base.cached import cached_property
from linfit.design.design import Design
from linfit.estimators.categorical.likelihood import Intervals, Ordinal
from linfit.estimators.glm.dispersion import scale_constants
from linfit.estimators.glm.families import Readings, saturated_log_likelihoods
from linfit.estimators.glm.likelihood import Problem
from linfit.estimators.newton import Maximum


class Rows(Protocol):
    """Of each row: −2 log p less a constant, and the score and observed information about η."""

    @property
    def deviances(self) -> Array: ...
    @property
    def score(self) -> Array: ...
    @property
    def observed(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class Start:
    """A fit without random terms, as β and then ξ. They may move along `basis`. `sd` is a random effect's start."""

    plain: Maximum
    parameters: Array
    basis: Array
    neg2ll: float
    sd: float = 0.5


class Density(ABC):
    """The fixed part of η is `matrix` β + `offset`. (β, ξ) is `from_coefficients` times the model's coefficients.

    A scale is in ξ, but is no coefficient.
    """

    matrix: Array
    offset: Array | float
    from_coefficients: Array
    floors: Array = np.zeros(0)  # below which each ξ is taken as 0

    @abstractmethod
    def start(self, basis: Array, anchor: Array) -> Start | None:
        """For the coefficients `anchor + basis @ γ`."""

    @abstractmethod
    def at(self, predictor: Array, extra: Array) -> Rows: ...

    def constants(self, extra: Array) -> Array | float:
        """What each row adds to −2 log p beside its deviance."""
        return 0.0

    def weights(self, rows: Rows) -> Array:
        """The W of Laplace's approximation."""
        return rows.observed

    def weight_slopes(self, rows: Rows, predictor: Array, extra: Array) -> Array:
        """dW/dη."""
        return (self.at(predictor + 1e-5, extra).observed - self.at(predictor - 1e-5, extra).observed) / 2e-5

    def steps(self, extra: Array) -> Array:
        return 1e-4 * np.maximum(1, np.abs(extra))

    def derivatives(self, function: Callable[[Array], Array], extra: Array) -> Array:
        """Central differences of a function of the rows by ξ, [parameter, row]."""
        slopes = [
            (function(extra + step) - function(extra - step)) / (2 * step.sum()) for step in np.diag(self.steps(extra))
        ]
        return np.reshape(slopes, (len(extra), len(self.matrix)))


class Plain(Density):
    """The binomial and Poisson families have no ξ. As in lme4, their W is the expected information."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.matrix = problem.matrix
        self.offset = problem.outcome.offset
        self.from_coefficients = np.eye(self.matrix.shape[1])

    def start(self, basis: Array, anchor: Array) -> Start | None:
        if (plain := self.problem.maximum(basis, anchor)) is None:
            return None
        return Start(plain, plain.coefficients, plain.basis, plain.neg2ll + float(self._saturated.sum()))

    def at(self, predictor: Array, extra: Array) -> Readings:
        return self.problem.readings(predictor)

    @cached_property
    def _saturated(self) -> Array:
        outcome = self.problem.outcome
        return -2 * outcome.multiples * saturated_log_likelihoods(self.problem.family, outcome.y, outcome.trials)

    def constants(self, extra: Array) -> Array:
        return self._saturated

    def weights(self, rows: Rows) -> Array:
        assert isinstance(rows, Readings)
        return rows.expected

    def weight_slopes(self, rows: Rows, predictor: Array, extra: Array) -> Array:
        assert isinstance(rows, Readings)
        return rows.expected_slope


class Scaled(Density):
    """A family with one scale: the negative binomial's k = 1/θ, the beta's precision, or the dispersion.

    ξ is its logarithm; but k may be 0, so there ξ = √(k ȳ), for the mean count ȳ.
    """

    def __init__(self, problem: Problem, design: Design) -> None:
        self.problem = replace(problem, free_theta=not problem.family.has_scale)
        self.matrix = problem.matrix
        self.offset = problem.outcome.offset
        self.from_coefficients = np.eye(self.matrix.shape[1] + 1, self.matrix.shape[1])
        self.counts = problem.family.counts
        self.floors = np.array([1e-3 if self.counts else 0])
        self._design = design
        self._mean = float(problem.outcome.y.mean()) or 1.0

    def scale(self, extra: Array) -> tuple[float, float]:
        """The scale, and its derivative by ξ."""
        if self.counts:
            return extra[0] ** 2 / self._mean, 2 * extra[0] / self._mean
        return np.exp(extra[0]), np.exp(extra[0])

    def start(self, basis: Array, anchor: Array) -> Start | None:
        if (plain := self.problem.maximum(basis, anchor)) is None:
            return None
        theta = plain.expansion.theta
        scale = 2 * plain.expansion.value / self._design.layout.n if theta is None else theta
        extra = np.array([max(np.sqrt(self._mean / scale), 0.3) if self.counts else np.log(max(scale, 1e-30))])
        readings = self.at(plain.predictor, extra)
        neg2ll = float((readings.deviances + self.constants(extra)).sum()) if theta is None else plain.neg2ll
        sd = min(0.5, (2 * float(readings.expected.mean())) ** -0.5)
        return Start(plain, np.append(plain.coefficients, extra), block_diag(plain.basis, 1.0), neg2ll, sd)

    def at(self, predictor: Array, extra: Array) -> Readings:
        family = self.problem.family
        outcome = self.problem.outcome
        scale = self.scale(extra)[0]
        if family.has_scale:
            return family.at(outcome.y, outcome.weights / scale, predictor)
        return replace(family, k=scale if self.counts else 1 / scale).at(outcome.y, outcome.weights, predictor)

    def constants(self, extra: Array) -> Array:
        outcome = self.problem.outcome
        family = self.at(outcome.y, extra).family
        if family.has_scale:
            shapes = self._design.weights / self.scale(extra)[0]
            return self._design.freq * scale_constants(family.name, outcome.y, shapes)
        return -2 * outcome.multiples * saturated_log_likelihoods(family, outcome.y, outcome.trials)


class _Categories:
    def __init__(self, intervals: Intervals, weights: Array) -> None:
        self._intervals = intervals
        self._weights = weights
        self.score = weights * (intervals.above + intervals.below)

    @cached_property
    def deviances(self) -> Array:
        return -2 * self._weights * np.log(self._intervals.chances)

    @cached_property
    def observed(self) -> Array:
        upper, both, lower = self._intervals.information()
        return self._weights * (upper + 2 * both + lower)


class Thresholds(Density):
    """An ordinal response. η is the first linear predictor, and ξ holds how far the others lie above it."""

    def __init__(self, levels: Ordinal) -> None:
        self.levels = levels
        self.matrix = levels.matrix
        self.offset = levels.offset
        self.floors = np.zeros(levels.count - 1)
        unit = np.eye(levels.predictors.size)
        gaps = self.matrix[0, 0] * (unit[1 : levels.count] - unit[0])
        self.from_coefficients = np.vstack([unit[levels.predictors.positions[0]], gaps])

    def start(self, basis: Array, anchor: Array) -> Start | None:
        if (plain := self.levels.maximum(basis, self.levels.start_within(basis, anchor))) is None:
            return None
        inner = self.from_coefficients
        return Start(plain, inner @ plain.coefficients, inner @ plain.basis, plain.neg2ll)

    def at(self, predictor: Array, extra: Array) -> Rows:
        thresholds = np.append(0, extra)
        if not (np.diff(thresholds) > 0).all():
            raise FloatingPointError
        return _Categories(Intervals(self.levels.link, thresholds, self.levels.codes, predictor), self.levels.weights)

    def steps(self, extra: Array) -> Array:
        return np.full(len(extra), 1e-4 * np.diff(extra, prepend=0).min(initial=1))
