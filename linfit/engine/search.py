"""The search for the highest peak: one climb from the start, and more wherever the likelihood may have another."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from linfit._base.arrays import Array, Codes, Mask
from linfit.engine.factorization import STACK_BYTES, Infeasible
from linfit.engine.likelihood import Likelihood
from linfit.engine.newton import Optimum, minimize
from linfit.engine.parameter_space import ParameterSpace
from linfit.engine.problem import Problem, conditional_residuals
from linfit.linalg import inverse_root

_FEW_LEVELS = 16
_FEW_ROWS = 60
_MOST_GRIDDED = 200  # effects, a column of X counting as four
_MANY_ROWS = 300
_MOST_CORNERED = 400  # arranged rows
_CHEAP = 0.005  # seconds of an iteration
_AFFORDABLE = 0.03
_BETTER = 1e-6

Starts = tuple[Codes, Array, Mask | None]
"""The response of each start, the starts, and any parameters to hold at first."""


@dataclass(frozen=True, eq=False)
class Search:
    """`arranged` are the `responses` in the arranged rows."""

    problem: Problem
    responses: Array
    arranged: Array
    space: ParameterSpace
    restricted: bool

    def climb(self, start: Likelihood, members: Codes, space: ParameterSpace, rivals: Array | None = None) -> Optimum:
        """The likelihood can rise for ever towards a singular V, whose curvature makes every step look like the last.

        So a search that ends near one has converged only if a smaller R is valid, and does no better.
        """
        problem = self.problem
        found = minimize(start, space, rivals)
        powers = problem.in_residual * problem.powers / 2 * ~space.held
        floored = (space.low[:, -1] > 1e-13) & problem.parts[-1].plain & (not problem.arrangement.precisions)
        vanishing = found.converged & found.near_singular & ~space.held[:, -1]
        vanishing &= floored | (found.theta[:, -1] > space.low[:, -1])
        if vanishing.any():
            halved = self._values((found.theta * 0.5**powers)[vanishing], members[vanishing])
            found.converged[vanishing] = (halved > found.value[vanishing] - 0.1) & (found.theta[vanishing, -1] > 1e-15)
            found.converged[vanishing] |= not problem.arrangement.inverts_residual and problem.arrangement.replicated
        if (space.low[0, ~problem.in_residual] < 0).any():
            negative = problem.negative(found.theta).any(axis=1)
            found.near_singular |= negative
            if (suspects := found.converged & negative).any():
                shrunk = self._values((found.theta * (1 - 1e-4 * powers))[suspects], members[suspects])
                found.converged[suspects] = np.isfinite(shrunk)
        return found

    def _likelihood(self, theta: Array, members: Codes) -> Likelihood:
        return self.problem.likelihood(theta, self.arranged[members], self.restricted)

    def _values(self, theta: Array, members: Codes) -> Array:
        try:
            return self._likelihood(theta, members).value
        except Infeasible:
            return np.full(len(theta), np.inf)

    def step_back(self, best: Optimum) -> None:
        """Move what ended at a singular V just inside, where rounding cannot decide whether θ is valid."""
        problem = self.problem
        unsafe = best.near_singular & ~best.converged
        for growth in 10.0 ** np.arange(-10, 0):
            if not unsafe.any():
                break
            scaled = problem.in_residual & ((problem.low == 0) | ~problem.in_linear_part) & ~self.space.held[unsafe]
            best.theta[unsafe] *= 1 + growth * scaled * problem.powers
            best.likelihood = None
            unsafe[unsafe] = np.isinf(self._values(best.theta[unsafe], np.flatnonzero(unsafe)))

    def explore(self, start: Array, best: Optimum, tried: bool) -> None:
        """Improve on `best` from further starts around the usual `start`, and from that too unless it was `tried`."""
        starts = [own for own in self._further_starts(start, best) if len(own[0])]
        starts += [] if tried else [(np.arange(len(start)), start, None)]
        if not starts:
            return
        members = np.concatenate([own[0] for own in starts])
        theta = np.where(self.space.held[members], start[members], np.concatenate([own[1] for own in starts]))
        faces = np.concatenate([np.zeros(own.shape, bool) if face is None else face for _, own, face in starts])
        arrangement = self.problem.arrangement
        step = max(1, int(STACK_BYTES / arrangement.cost.bytes)) if arrangement.stacks else 1
        for own in (slice(at, at + step) for at in range(0, len(members), step)):
            self._follow(theta[own], members[own], faces[own], best)

    def _rescaled(self, theta: Array, members: Codes, space: ParameterSpace) -> Likelihood:
        """The likelihood at the best multiple of V. From a start of the wrong size, scoring can go far astray."""
        problem = self.problem
        start = self._likelihood(space.project(theta, theta), members)
        ratios = start.quadratic / (problem.observations - self.restricted * problem.fixed.shape[1])
        ratios = np.where(np.isfinite(start.value) & (ratios > 0), ratios, 1)
        if problem.planner.known is not None or np.abs(np.log(ratios)).max() < 0.2:
            return start
        theta = np.where(space.held, theta, start.theta * ratios[:, None] ** (problem.powers / 2))
        return self._likelihood(space.project(theta, theta), members)

    def _follow(self, theta: Array, members: Codes, faces: Mask, best: Optimum) -> None:
        space = self.space[members]
        try:
            start = self._rescaled(theta, members, space)
        except Infeasible:
            return
        rivals = np.where(best.converged, best.value, np.inf)[members]
        if self.problem.observations > _MANY_ROWS and not self.problem.arrangement.entries.linear:
            start.value[start.value > rivals + 100] = np.inf  # a shape that the data reject outright
            if not np.isfinite(start.value).any():
                return
        other = self.climb(start, members, replace(space, held=space.held | faces), rivals)
        for row, member in enumerate(members):
            if not faces[row].any() and _rank(other, row, _BETTER) < _rank(best, member):
                best.near_singular[member] = other.near_singular[row]
                best.theta[member] = other.theta[row]
                best.value[member] = other.value[row]
                best.converged[member] = other.converged[row]
                best.iterations[member] = max(other.iterations[row], 2)
                best.likelihood = None
        # Where a smaller model does better than this one so far, the climb goes on from its optimum.
        ahead = faces.any(axis=1) & other.converged & (other.value < best.value[members] - _BETTER)
        if ahead.any():
            best.converged[members[ahead]] = best.near_singular[members[ahead]] = False
            self._follow(other.theta[ahead], members[ahead], np.zeros(faces[ahead].shape, bool), best)

    def _further_starts(self, start: Array, best: Optimum) -> Iterator[Starts]:
        problem = self.problem
        arrangement = problem.arrangement
        linear = arrangement.entries.linear
        # One scoring step is exact only in a balanced design, whose likelihood has one peak.
        doubtful = np.flatnonzero(~best.converged | (best.iterations > 1) | (not linear))
        if not len(doubtful):
            return
        few = problem.observations <= _FEW_ROWS or any(p.count <= _FEW_LEVELS * p.width for p in problem.random)
        small = sum(part.size for part in problem.random) + 4 * problem.fixed.shape[1] <= _MOST_GRIDDED
        plain = arrangement.stacks and problem.starts.has_grid and not self.space.held.any()
        if small and plain and (few or len(problem.parts) == 2):
            members, theta = problem.grid(self.restricted).other_peaks(self.arranged[doubtful], best.theta[doubtful])
            yield doubtful[members], theta, None
            doubtful = np.flatnonzero(~best.converged)
        elif problem.starts.slopes:
            yield from self._within_subjects(best, doubtful)
        seconds = arrangement.cost.seconds
        for member in doubtful.tolist():
            own = start[member]
            others: list[Array] = []
            cornered = seconds < _CHEAP and few and arrangement.height <= _MOST_CORNERED
            if cornered or (seconds < _AFFORDABLE and not best.converged[member]):
                others += problem.starts.corners(own)
            if cornered or (seconds < _AFFORDABLE and not linear):
                yield from self._faces(member, own, best)
            if seconds < _CHEAP and problem.observations <= 2 * _FEW_ROWS:
                others += (scattered := list(problem.starts.scattered(own)))
                # Held equal at first, a variance for each time cannot hide a peak of the model with one variance.
                variances = problem.in_residual & (problem.powers > 0)
                if scattered and variances.sum() > 1:
                    yield np.full(len(scattered), member), np.array(scattered), np.tile(variances, (len(scattered), 1))
                others += problem.starts.without_noise(own)
            if seconds < (_CHEAP if len(problem.parts) == 1 else _AFFORDABLE):
                others += problem.starts.other_shapes(own)
            else:  # then only a start that already rivals the peak is followed
                shapes = problem.starts.other_shapes(best.theta[member])
                others += [
                    one for one in shapes if self._values(one[None], np.array([member])) < best.value[member] + 10
                ]
            yield np.full(len(others), member), np.array(others), None

    def _faces(self, member: int, start: Array, best: Optimum) -> Iterator[Starts]:
        """The models that lack one term, unless many rows put that term's variance beyond doubt."""
        errors = np.sqrt(2 * (inverse_root(np.nan_to_num(best.information[member])) ** 2).sum(axis=1))
        certain = (
            (np.abs(best.theta[member]) > 4 * errors)
            & (self.problem.observations > _MANY_ROWS)
            & best.converged[member]
        )
        for face in self.problem.starts.faces():
            if not (face & (self.space.held[member] | certain | (self.space.low[member] > 1e-6))).any():
                yield np.array([member]), (start * ~face)[None], face[None]

    def _within_subjects(self, best: Optimum, members: Codes) -> Iterator[Starts]:
        problem = self.problem
        if not problem.starts.varies_within:
            return
        if best.likelihood is None:
            best.likelihood = self._likelihood(best.theta, np.arange(len(best.theta)))
        conditional = problem.arrangement.restore(conditional_residuals(problem, best.likelihood), self.responses)
        marginal = self.responses - best.likelihood.beta @ problem.fixed.T
        for own, theta in problem.starts.within_subjects(conditional[members], marginal[members]):
            yield members[own], theta, None


def _rank(found: Optimum, row: int, handicap: float = 0.0) -> tuple[bool, float]:
    """A true peak is the answer even where the likelihood rises higher towards a singular V."""
    if found.converged[row]:
        return False, found.value[row] + handicap
    return bool(found.near_singular[row]) or not np.isfinite(found.value[row]), found.value[row] + 1e-4 + handicap
