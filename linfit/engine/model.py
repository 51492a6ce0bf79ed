"""The door: a mixed model given as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from linfit._base.arrays import Array, Mask
from linfit.engine.estimate import Estimate, Estimates, Scale
from linfit.engine.factorization import STACK_BYTES, Infeasible
from linfit.engine.plan import Planner
from linfit.engine.problem import Problem
from linfit.engine.search import Search
from linfit.engine.terms import Term, random_parts, residual_parts
from linfit.linalg import invert_triangle, thin_qr

_MOST_STACKED = 400


class MixedModel:
    """y = X β + Σ Z u + e, with V = Σ Z (K ⊗ M) Z′ + W^−½ R W^−½ + diag(known). All is in the data's units.

    θ holds the parameters of the random terms in order, then the residual's; `parts` has a slice for each.

    Parameters
    ----------
    fixed : ndarray
        X, of full column rank.
    random : list of Term
        The G side.
    residual : Term
        R. The default is σ² I.
    weights, known : ndarray, optional
        The diagonal of W, and variances that are added as they are.
    observations : int, optional
        The number of rows that these stand for, if they were reduced within cells. R must then be σ² I.

    Examples
    --------
    >>> import numpy as np
    >>> from linfit.engine import MixedModel, Term
    >>> model = MixedModel(np.ones((6, 1)), [Term(subjects=np.repeat([0, 1, 2], 2))])
    >>> model.fit(np.array([1.0, 3, 5, 7, 9, 11])).parameters.round(6).tolist()
    [15.0, 2.0]
    """

    def __init__(
        self,
        fixed: Array,
        random: Sequence[Term] = (),
        residual: Term | None = None,
        weights: Array | None = None,
        known: Array | None = None,
        observations: int | None = None,
    ) -> None:
        self.random = tuple(random)
        self.residual = residual or Term()
        self.observations = observations or len(fixed)
        structures = [term.structure for term in (*self.random, self.residual)]
        ends = list(accumulate(len(structure.parameters) for structure in structures))
        self.parts = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        self._bounds = np.concatenate([s.low for s in structures]), np.concatenate([s.high for s in structures])
        self._roots = np.ones(len(fixed)) if weights is None else np.sqrt(weights)
        self._known = known
        self._basis = fixed if weights is None else fixed * self._roots[:, None]
        self._triangle: Array = np.eye(fixed.shape[1])
        self._inverse: Array = self._triangle
        if np.abs(self._basis.T @ self._basis - self._triangle).max(initial=0) > 1e-9:
            self._basis, self._triangle = thin_qr(self._basis)
            self._inverse = invert_triangle(self._triangle)
        # Known variances fix the unit of the response; otherwise each response has its own.
        self._unit = None if known is None else float(np.mean(known * self._roots**2)) ** 0.5 or 1.0
        self._problems: dict[tuple[frozenset[int], bool, bool], Problem] = {}

    def _problem(self, bounded: bool, constrained: Mask | None = None, stacked: bool = False) -> Problem:
        """Slopes are not rotated in a term whose parameters are `constrained` one by one."""
        own = [] if constrained is None else [constrained[part].any() for part in self.parts[:-1]]
        key = frozenset(np.flatnonzero(own).tolist()), stacked, bounded
        if key not in self._problems:
            parts = random_parts(self.random, self._roots, self.observations, key[0])
            parts += residual_parts(self.residual, len(self._roots), self.parts[-1].start)
            known = None if self._known is None else self._known * self._roots**2 / float(self._unit or 1) ** 2
            planner = Planner(parts, self._basis, known, self.observations, _MOST_STACKED if stacked else 1, bounded)
            self._problems[key] = Problem(planner, self._bounds)
        return self._problems[key]

    def _scaled(self, responses: Array, unit: float | None = None) -> tuple[Array, Scale]:
        responses = responses * self._roots
        coordinates = responses @ self._basis
        responses -= coordinates @ self._basis.T
        units = np.full(len(responses), self._unit or unit or 0.0)
        if not units.all():
            largest = np.abs(responses).max(axis=1, keepdims=True)
            spare = self.observations - len(self._triangle)
            units = largest[:, 0] * np.sqrt(((responses / largest) ** 2).sum(axis=1) / spare)
        if not (np.isfinite(units).all() and units.all()):
            raise Infeasible
        scale = Scale(self._roots, self._triangle, self._inverse, coordinates, units, self._known)
        return responses / units[:, None], scale

    def _standardized(self, problem: Problem, values: Array | None, unit: Array) -> Array:
        """Parameters on the problem's scale; NaN for those not given."""
        own = np.full(len(problem.powers), np.nan) if values is None else np.array(values, float)
        for part in problem.random if values is not None else ():
            block = problem.unstandardize[part.parameters, part.parameters]
            if np.count_nonzero(block) > len(block):
                own[part.parameters] = np.linalg.solve(block, own[part.parameters])
            else:
                own[part.parameters] /= block.diagonal()
        return np.asarray(own / unit[:, None] ** problem.powers)

    def _constrained(self, held: Mask | None, *given: Array | None) -> tuple[Mask, Mask]:
        held = np.zeros(self.parts[-1].stop, bool) if held is None else np.array(held, bool)
        return held, np.any([held, *(~np.isnan(own) for own in given if own is not None)], axis=0)

    def fit(
        self,
        response: Array,
        restricted: bool = True,
        bounded: bool = True,
        start: Array | None = None,
        held: Mask | None = None,
        low: Array | None = None,
        high: Array | None = None,
        explore: bool = True,
    ) -> Estimate:
        """Estimate θ by REML, or by ML.

        Parameters
        ----------
        response : ndarray
        restricted : bool
        bounded : bool
            Keep each random term's M positive semidefinite, and not only V.
        start, low, high : ndarray, optional
            Starting values and bounds for θ; NaN leaves one to the engine.
        held : ndarray, optional
            The parameters that keep their start.
        explore : bool
            Try further starts where the likelihood may have several peaks.

        Raises
        ------
        Infeasible
            If the start gives no valid V, or the model fits the response exactly.
        """
        estimates = self.fit_block(response[None], restricted, bounded, start, held, low, high, explore)
        if vanished(estimates)[0]:
            raise Infeasible
        return estimates[0]

    def most_responses(self, bounded: bool = True) -> int:
        """How many responses `fit_block` should be given at once."""
        arrangement = self._problem(bounded, stacked=True).arrangement
        return int(np.clip(STACK_BYTES // arrangement.cost.bytes, 1, _MOST_STACKED)) if arrangement.stacks else 1

    @np.errstate(all="ignore")
    def fit_block(
        self,
        responses: Array,
        restricted: bool = True,
        bounded: bool = True,
        start: Array | None = None,
        held: Mask | None = None,
        low: Array | None = None,
        high: Array | None = None,
        explore: bool = True,
    ) -> Estimates:
        """`fit` for a row of `responses` each, up to `most_responses`. One that `fit` refuses is not `converged`."""
        held, constrained = self._constrained(held, low, high)
        problem = self._problem(bounded, constrained, stacked=len(responses) > 1)
        scaled, scale = self._scaled(responses)
        by_moments, sizes = problem.starts.by_moments(scaled)
        given, low, high = (self._standardized(problem, own, scale.unit) for own in (start, low, high))
        space = problem.space(sizes, held, bounded, low, high)
        theta = np.where(np.isnan(given), by_moments, given)
        floored = np.clip(theta, space.low, space.high)
        theta = np.where(held & ~((theta >= problem.low) & (theta <= problem.high)), theta, floored)
        if space.semidefinite and start is not None:
            theta = np.where(held, theta, space.project(problem.made_valid(theta, np.isnan(given), space), theta))
        arranged = problem.arrangement.reduce(scaled)
        first = problem.likelihood(theta, arranged, restricted)
        unidentified = problem.unidentified(held, first, sizes[0])
        if dropped := [own.parameter for own in unidentified if own.held]:
            held[dropped] = True
            space = replace(space, held=np.broadcast_to(held, theta.shape))
            theta[:, [number for number in dropped if problem.in_single_term[number]]] = 0
            first = problem.likelihood(theta, arranged, restricted)
        search = Search(problem, scaled, arranged, space, restricted)
        best = search.climb(first, np.arange(len(theta)), space)
        del first
        if explore:
            search.explore(np.where(held, theta, by_moments), best, tried=bool(np.isnan(given[:, ~held]).all()))
        search.step_back(best)
        found = (best.theta, space, restricted, best.converged, best.iterations, tuple(unidentified), best.likelihood)
        estimates = Estimates(problem, scale, scaled, *found)
        estimates.converged &= ~vanished(estimates)
        return estimates

    @np.errstate(all="ignore")
    def at(
        self,
        theta: Array,
        response: Array | None = None,
        restricted: bool = True,
        bounded: bool = False,
        held: Mask | None = None,
        low: Array | None = None,
        high: Array | None = None,
    ) -> Estimate:
        """The model at a given θ, as if that were the estimate. The default response is 0."""
        held, constrained = self._constrained(held, low, high)
        problem = self._problem(bounded, constrained)
        standard = np.abs(self._standardized(problem, theta, np.ones(1))[0])
        unit = float((standard ** (1 / np.maximum(problem.powers, 1)))[problem.powers > 0].max())
        if not (unit > 0 or self._unit):
            raise Infeasible
        scaled, scale = self._scaled(np.zeros((1, len(self._roots))) if response is None else response[None], unit)
        theta, low, high = (self._standardized(problem, own, scale.unit) for own in (theta, low, high))
        unidentified = problem.unidentified(held)
        held[[own.parameter for own in unidentified if own.held]] = True
        space = problem.space(problem.typical_sizes(theta), held, bounded, low, high)
        inside = (theta >= problem.low) & (theta <= problem.high)
        theta = np.where(inside, np.clip(theta, space.low, space.high), theta)
        likelihood = problem.likelihood(theta, problem.arrangement.reduce(scaled), restricted)
        found = (theta, space, restricted, np.ones(1, bool), np.zeros(1, np.intp), tuple(unidentified), likelihood)
        return Estimates(problem, scale, scaled, *found)[0]


def vanished(estimates: Estimates) -> Mask:
    """Whether σ² went to 0 although some contrasts have no other variance: the model fits exactly."""
    problem = estimates.problem
    alone = problem.arrangement.replicated and problem.parts[-1].plain and problem.planner.known is None
    least = 1e-20 if problem.arrangement.stacks else 1e-13  # rotated rows keep more digits
    return (estimates.theta[:, -1] < least) & alone & ~estimates.held[:, -1]
