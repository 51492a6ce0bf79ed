"""The loop of pseudo-likelihood: linearize the model at η, fit that linear mixed model, and take its η.

The pseudo-data are z = η − offset + (y − μ) / μ′, and their weights are w μ′² / V(μ).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linfit._base.arrays import Array, Mask
from linfit._base.errors import LinfitError
from linfit.contract.links import LINKS
from linfit.design.design import Design
from linfit.estimators.glm.likelihood import Problem
from linfit.estimators.lmm.options import MixedOptions
from linfit.estimators.lmm.working import WorkingFit, fit_working
from linfit.linalg import halve_step

_MOST_PASSES = 200
_MEMORY = 5  # passes, for Anderson's acceleration
_FARTHEST = 3.0  # that one pass may move η
_LEAST_WEIGHT = 1e-8  # of a separated row, as a share of the mean


@dataclass(frozen=True, eq=False)
class Linearization:
    """`scale` is the held residual variance, if any. With `free_k`, the residual variance is the negative binomial's k.

    A `marginal` method expands about X β, and the others about X β + Z u. The `separated` rows have an infinite η.
    """

    design: Design
    options: MixedOptions
    problem: Problem
    marginal: bool
    scale: float | None
    free_k: bool
    separated: Mask

    def fit_at(self, predictor: Array, start: Array | None) -> tuple[WorkingFit, Array]:
        """The working model at η, and the η that it gives."""
        readings = self.problem.readings(predictor)
        offset = self.problem.outcome.offset
        weights = readings.expected / self.design.freq
        response = predictor - offset + readings.raw / readings.slope
        if self.separated.any():
            weights[self.separated] = _LEAST_WEIGHT * weights.mean()
        known = None
        if self.free_k:  # V(μ) = μ + k μ² is linear in k
            known = 1 / weights
            weights = np.where(self.separated, 1.0, weights / readings.mean)
        try:
            fit = fit_working(self.design, response, weights, self.options, start, self.scale, known)
        except LinfitError:
            if start is None:
                raise
            return self.fit_at(predictor, None)  # an early pass may end at a V that is singular for the next
        return fit, offset + (fit.marginal_predictor if self.marginal else fit.linear_predictor)

    def moved(self, predictor: Array, step: Array) -> Array | None:
        """As much of a step as keeps every mean in its range."""

        def attempt(length: float) -> Array | None:
            trial = predictor + length * step
            return trial if self.problem.readings(trial).valid else None

        return halve_step(attempt)


@dataclass(frozen=True, eq=False)
class FixedPoint:
    fit: WorkingFit
    passes: int
    converged: bool


def iterate(model: Linearization, limit: Array) -> FixedPoint:
    """Start as SAS does, from means near the responses. `limit` holds the η of the separated rows."""
    problem = model.problem
    link = problem.family.link
    predictor = LINKS[link].forward(problem.outcome.starting_means(problem.family, 0.5))
    predictor = np.where(model.separated, np.clip(limit, -20, 20), predictor)
    unit = 1.0 if link in ("log", "logit", "probit", "cloglog") else float(np.abs(predictor).mean()) or 1.0
    fit, target = model.fit_at(predictor, None)
    mixer = _Anderson()
    changes: list[float] = []
    searches = 0
    for passes in range(2, _MOST_PASSES):
        step = np.where(model.separated, 0, target - predictor)
        changes.append(float(np.abs(step).max()) / unit)
        stalled = len(changes) > 5 and changes[-1] < 1e-6 and min(changes[-3:]) > min(changes[:-3]) / 2
        try:
            if changes[-1] < 1e-9 or stalled or (link == "identity" and problem.family.name == "gaussian"):
                # Warm starts follow one peak of the working likelihood. It must be the highest.
                searched, other = model.fit_at(predictor, None)
                if np.abs(other - target)[~model.separated].max() < 1e-4 * unit or not _is_higher(searched, fit):
                    return FixedPoint(fit, passes - 1, fit.converged)
                if (searches := searches + 1) > 2:
                    break
                fit, target, mixer, changes = searched, other, _Anderson(), []
                continue
            if changes[-1] < 0.3 or passes > 20:
                step = mixer.step(predictor, step)
            step *= min(1.0, _FARTHEST * unit / np.abs(step).max())
            if (following := model.moved(predictor, step)) is None:
                break
            predictor = following
            fit, target = model.fit_at(predictor, fit.theta)
        except LinfitError:  # the variances have run away, and the working model has no maximum
            break
    return FixedPoint(fit, passes, False)


def _is_higher(one: WorkingFit, other: WorkingFit) -> bool:
    return one.solved.estimate.neg2ll < other.solved.estimate.neg2ll - 1e-6


class _Anderson:
    """Anderson's acceleration of x ← x + f(x): the step from the mix of recent points at which f is least."""

    def __init__(self) -> None:
        self._points: list[Array] = []
        self._steps: list[Array] = []
        self._damping = 1.0

    def step(self, point: Array, step: Array) -> Array:
        if self._steps and np.linalg.norm(step) > 2 * min(map(np.linalg.norm, self._steps)):
            self._points.clear()
            self._steps.clear()
            self._damping = max(self._damping / 2, 0.1)
        self._points = [*self._points[-_MEMORY:], point]
        self._steps = [*self._steps[-_MEMORY:], step]
        moves, changes = (np.diff(values, axis=0).T for values in (self._points, self._steps))
        mix = np.linalg.lstsq(changes, step, rcond=1e-6)[0]
        return np.asarray(self._damping * (step - changes @ mix) - moves @ mix)
