"""Fisher scoring or average information far from the optimum, and Newton's method near it, within the bounds.

A stack of searches runs side by side. Each pass evaluates one trial for every search that is still going: a new step
if its last was taken, and otherwise half of it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linfit._base.arrays import Array, Codes, Mask
from linfit._base.parallel import Progress
from linfit.engine.factorization import Infeasible
from linfit.engine.likelihood import Likelihood
from linfit.engine.parameter_space import ActiveSet, ParameterSpace
from linfit.linalg import SymmetricFactor
from linfit.linalg.steps import MOST_HALVINGS

_MOST_ITERATIONS = 200
_DAMPINGS = np.array([0.0, 0.1, 10.0])
_LAST_STEP = 1e-7  # a Newton step that promises less than this lands on the optimum, unseen
_QUICK = 2e-3  # seconds of an iteration, below which the expected information costs little
_SLOW = 0.008  # seconds of an iteration, above which θ is found to five or six digits, not eight
_COSTLY = 0.25  # seconds, above which it is `_ENOUGH` that a step promises less than this: θ is within 0.01 se
_ENOUGH = 5e-5
_IMPRECISE = 1e-4
NO_INFORMATION = 1e-11


@dataclass(eq=False)
class Optimum:
    """Where each search ended, its last scoring matrix, and whether V is all but singular there.

    `likelihood` is at those points, if it is at hand.
    """

    theta: Array
    value: Array
    converged: Mask
    iterations: Codes
    information: Array
    near_singular: Mask
    likelihood: Likelihood | None = None


def scoring_matrix(likelihood: Likelihood) -> Array:
    """A stand-in for the Hessian that is never negative. In large data the average information is as good."""
    arrangement = likelihood.arrangement
    quick = arrangement.stacks and (arrangement.cost.seconds < _QUICK or arrangement.height < 200)
    return likelihood.expected if quick else likelihood.scaled_average(arrangement.entries.variances)


def _with_secant(matrix: Array, moved: Array, turned: Array) -> Array:
    """The BFGS update: along the last step, where scoring errs most, the gradient's change gives the true curvature."""
    implied = matrix @ moved
    if not 0.2 * (moved @ implied) < moved @ turned < 5 * (moved @ implied):
        return matrix
    return matrix - np.outer(implied, implied) / (moved @ implied) + np.outer(turned, turned) / (moved @ turned)


def definite_factor(matrices: Array, free: Mask) -> tuple[SymmetricFactor, Mask]:
    """The factor of each matrix's free part, with the identity elsewhere; and whether it is positive definite."""
    if not free.all():
        matrices = np.where(free[:, None] & free[:, :, None], matrices, np.eye(free.shape[1]))
    factor = SymmetricFactor(matrices)
    return factor, np.isfinite(factor.log_determinant) & (factor.negatives == 0)


def _bounded_step(hessian: Array, gradient: Array, active: ActiveSet, free: Mask) -> tuple[Array, Mask]:
    """Descend the quadratic model, holding each coordinate once it reaches its bound. Also whether that worked."""
    factor, works = definite_factor(hessian, free)
    move = -factor.solve((gradient * free)[:, :, None])[:, :, 0] * (free & works[:, None])
    step = np.zeros(gradient.shape)
    members = np.arange(len(step))
    while True:
        allowed = np.minimum(np.maximum(step + move, active.least), active.most)
        blocked = free & (allowed != step + move)
        if not blocked.any():
            return np.where(free, allowed, step), works
        shares = np.where(blocked, (allowed - step) / move, 1)
        first = shares.argmin(axis=1)
        going = blocked.any(axis=1)
        step = step + shares.min(axis=1)[:, None] * move
        step[members[going], first[going]] = allowed[members[going], first[going]]
        free = free & going[:, None] & (np.arange(free.shape[1]) != first[:, None])
        remaining = (gradient[:, :, None] + hessian @ step[:, :, None]) * free[:, :, None]
        move = -definite_factor(hessian, free)[0].solve(remaining)[:, :, 0] * free


class _Searches:
    def __init__(self, start: Likelihood, space: ParameterSpace, rivals: Array | None) -> None:
        self.rivals = rivals
        self.arrangement = start.arrangement
        self.restricted = start.restricted
        self.space = space
        self.tolerance = 1e-15 if self.arrangement.cost.seconds < _SLOW else 1e-12  # of a gain, for each observation
        parts = set(self.arrangement.entries.slices) - set(self.arrangement.precisions)
        self.structured = any(not (part.random or part.per_row) and part.width > 1 for part in parts)
        stack, count = start.theta.shape
        self.responses = np.broadcast_to(start.responses, (stack, start.responses.shape[1]))
        self.going = np.isfinite(start.value)
        self.newton = np.zeros(stack, bool)
        self.gradient, self.step = np.zeros((2, stack, count))
        self.scoring, self.observed = np.zeros((2, stack, count, count))
        converged, near_singular = np.zeros((2, stack), bool)
        iterations = np.zeros(stack, np.intp)
        self.found = Optimum(start.theta.copy(), start.value.copy(), converged, iterations, self.scoring, near_singular)
        self.rounding, self.gain = np.zeros((2, stack))
        self.promised = np.full(stack, np.inf)
        self.halvings, self.damping, self.idle = np.zeros((3, stack), np.intp)
        self._arrive(start, np.flatnonzero(self.going), self.going.copy())

    def _arrive(self, likelihood: Likelihood, members: Codes, rows: Mask) -> None:
        """Some rows of `likelihood` are the new points of `members`."""
        found = self.found
        moved = likelihood.theta[rows] - found.theta[members]
        turned = likelihood.gradient[rows] - self.gradient[members]
        found.theta[members] = likelihood.theta[rows]
        found.value[members] = likelihood.value[rows]
        found.likelihood = likelihood if len(members) == len(self.going) else None
        self.rounding[members] = likelihood.rounding[rows]
        self.gradient[members] = likelihood.gradient[rows]
        self.scoring[members] = scoring_matrix(likelihood)[rows]
        newton = self.newton[members]
        if newton.any():
            self.observed[members] = likelihood.observed[rows]
        elif not self.arrangement.stacks and self.promised[0] < 3:
            self.scoring[0] = _with_secant(self.scoring[0], moved[0], turned[0])
        self.damping[members] = 0
        before = self.promised[members]
        exact = self._plan(members)
        self.promised[members] = gain = self.gain[members]
        steady = newton & (before / 2 < gain) & (gain < 1e-8 + self.rounding[members] / 100)
        enough = _ENOUGH if self.arrangement.cost.seconds > _COSTLY else 0.0
        arrived = (gain < enough + self.tolerance * np.maximum(likelihood.quadratic[rows], 1)) | steady
        last = exact & ~arrived & (gain < _LAST_STEP) & (self.rounding[members] < 2e-9 * likelihood.quadratic[rows])
        if last.any() and self.arrangement.stacks:
            own = members[last]
            found.theta[own] = self.space[own].project(found.theta[own] + self.step[own], found.theta[own])
            found.likelihood = None
            arrived |= last
        self._finish(members[arrived], True)
        # The likelihood can rise for ever towards a singular R, until rounding makes every step look like the last.
        rounding = self.rounding[members]
        may_be_singular = self.structured or not self.arrangement.precisions
        found.near_singular[members] = may_be_singular & (rounding > 2e-9 * likelihood.quadratic[rows])
        hopeless = self.structured & found.near_singular[members] & (rounding > _IMPRECISE)
        if self.rivals is not None:  # the quadratic model ends at value − gain / 2
            behind = found.value[members] - self.rivals[members]
            hopeless |= ~arrived & (gain < 0.2) & ((np.abs(behind - gain / 2) < gain / 10) | (behind > 30 * gain + 1))
        self._finish(members[hopeless], False)
        slow = gain > before / 50
        self.newton[members] |= ((gain < 1) & (slow | self.arrangement.stacks)) | (found.iterations[members] > 15)

    def _finish(self, members: Codes, converged: Mask | bool) -> None:
        self.going[members] = False
        self.found.converged[members] = converged

    def _give_up(self, members: Codes) -> None:
        self._finish(members, self.promised[members] < 1e-5 + np.minimum(self.rounding[members], 1e-3))

    def _plan(self, members: Codes) -> Mask:
        """Choose each member's next step, and say whether it is Newton's."""
        theta = self.found.theta[members]
        space = self.space[members]
        active = space.active_set(theta, self.gradient[members])
        gradient = active.gradient(self.gradient[members])
        scoring = active.hessian(self.scoring[members])
        diagonal = np.abs(scoring.diagonal(0, 1, 2))
        free = active.free
        if not self.arrangement.entries.linear:  # a correlation means nothing while its variance is 0
            sizes = np.maximum(space.sizes, np.abs(theta))
            free = free & ((diagonal * sizes**2 > NO_INFORMATION) | (np.abs(gradient) * sizes > 1e-6))
        damping = _DAMPINGS[self.damping[members]]
        step: Array = np.zeros(theta.shape)
        done = exact = self.newton[members] & (damping == 0)
        if exact.any():
            step, works = _bounded_step(active.hessian(self.observed[members]), gradient, active, free)
            done = exact = exact & works
        for ridge in (0, 1e-8, 1e-4, 1):
            if done.all():
                break
            added = ((damping + ridge)[:, None] * (diagonal + 1e-300))[:, None] * np.eye(theta.shape[1])
            other, works = _bounded_step(scoring + added, gradient, active, free)
            step = np.where(done[:, None], step, other)
            done = done | works
        self.step[members] = active.in_parameters(step[:, :, None])[:, :, 0]
        self.gain[members] = np.where(done, -(gradient * step).sum(axis=1), np.inf)
        self.halvings[members] = np.where(done, 0, MOST_HALVINGS)
        return np.asarray(exact)

    def advance(self) -> None:
        found = self.found
        members = np.flatnonzero(self.going)
        share = 0.5 ** self.halvings[members]
        theta, value, gain, rounding = (own[members] for own in (found.theta, found.value, self.gain, self.rounding))
        trial = self.space[members].project(theta + share[:, None] * self.step[members], theta)
        taken = np.zeros(len(members), bool)
        found.likelihood = None  # its memory is needed
        try:
            likelihood = Likelihood(self.arrangement, trial, self.responses[members], self.restricted)
        except Infeasible:
            pass
        else:
            # A gain too small to see in the criterion is taken on trust.
            trusted = np.where(gain < 1e-6 + rounding, rounding + 1e-7, 0)
            taken = likelihood.value <= value - 1e-4 * share * gain + trusted
        if taken.any():
            own = members[taken]
            stalled = (value - likelihood.value < 1e-10) | (share < 1e-4)
            self.idle[own] = np.where(stalled[taken], self.idle[own] + 1, 0)
            found.iterations[own] += 1
            self._arrive(likelihood, own, taken)
            self._give_up(own[self.going[own] & (self.idle[own] > 4)])
            self._finish(own[self.going[own] & (found.iterations[own] >= _MOST_ITERATIONS)], False)
        if not taken.all():
            self.halvings[members[~taken]] += 1
            spent = members[~taken & ((share * gain < rounding) | (self.halvings[members] >= MOST_HALVINGS))]
            self.damping[spent] += 1
            self._give_up(spent[self.damping[spent] == len(_DAMPINGS)])
            if len(again := spent[self.going[spent]]):
                self._plan(again)


def minimize(start: Likelihood, space: ParameterSpace, rivals: Array | None = None) -> Optimum:
    """Iterate from each point of `start` until the gain that a step promises is rounding error.

    `rivals` are values already reached. A search that is about to end at its rival, or well behind it, is dropped.
    """
    with Progress("Estimating the variances") as progress:
        searches = _Searches(start, space, rivals)
        del start
        while searches.going.any():
            searches.advance()
            progress.advance()
    return searches.found
