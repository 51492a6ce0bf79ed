"""A mixed model on the scale on which it is solved, and the search for its optimum.

X is orthonormal, and each y is its least-squares residual divided by its root mean square. So the numbers that the
search sees do not depend on the units of the data.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from linfit._base.arrays import Array, Codes, Mask
from linfit._base.cached import cached_property
from linfit.engine.factorization import Arrangement, Infeasible
from linfit.engine.likelihood import Likelihood
from linfit.engine.newton import NO_INFORMATION, Optimum, minimize, scoring_matrix
from linfit.engine.parameter_space import ParameterSpace, congruence
from linfit.engine.plan import Planner
from linfit.engine.starts import Starts, mean_variance
from linfit.linalg import NULL

_FEW_LEVELS = 16
_AFFORDABLE = 0.03  # seconds of an iteration, up to which every further start is followed
_REACH = {"correlation": 0.7, "logarithm": 1.5}
_FLOOR = 1e-8  # of a variance's size, where a factorization needs it above 0
_CONFOUNDED = 1e-9


@dataclass(frozen=True)
class Unidentified:
    """A parameter that the data cannot tell from its `rivals`; without any, they say nothing of it.

    If it is not `held`, the search goes on to some point of the likelihood's ridge.
    """

    parameter: int
    rivals: tuple[int, ...]
    held: bool


class Problem:
    def __init__(self, planner: Planner, bounds: tuple[Array, Array]) -> None:
        self.parts = parts = planner.parts
        self.planner = planner
        self.fixed = planner.fixed
        self.observations = planner.observations
        self.random = [part for part in parts if part.random]
        self.powers = np.concatenate([part.structure.powers for part in parts])
        self.in_residual = np.concatenate([[not part.random] * part.parameter_count for part in parts])
        self.in_single_term = np.concatenate([[p.random and p.parameter_count == 1] * p.parameter_count for p in parts])
        self.low, self.high = bounds

    def __reduce__(self) -> tuple[type, tuple[Planner, tuple[Array, Array]]]:
        """An arrangement is large and holds closures, so another process makes its own."""
        return Problem, (self.planner, (self.low, self.high))

    @cached_property
    def arrangement(self) -> Arrangement:
        return self.planner.arrange()

    @cached_property
    def starts(self) -> Starts:
        return Starts(self.parts, self.fixed, self.planner.known, self.observations)

    @cached_property
    def unstandardize(self) -> Array:
        """The linear map from θ for standardized slopes to θ for the slopes as given."""
        matrix = np.eye(len(self.powers))
        for part in self.random:
            if not np.array_equal(part.transform, np.eye(len(part.transform))):
                matrix[part.parameters, part.parameters] = congruence(part.transform[None])[0]
        return matrix

    def space(self, sizes: Array, held: Mask, bounded: bool, low: Array, high: Array) -> ParameterSpace:
        """The structures' bounds, or `low` and `high` where those are not NaN, drawn in as far as arithmetic needs."""
        arrangement = self.arrangement
        own_low = self.low.copy()
        semidefinite = []
        for part in self.random:
            if part.structure.linear and (not bounded or (part.structure.semidefinite and part.width > 1)):
                own_low[part.parameters] = -np.inf
                semidefinite += [part] if bounded else []
        low = np.where(np.isnan(low), own_low, low)
        high = np.where(np.isnan(high), self.high, high)
        for part in self.parts:
            floor = 0.0 if part.structure.linear else 1e-14  # a root of 0 has no derivative
            if part in arrangement.precisions:
                floor = _FLOOR
                limit = np.where([p.kind == "correlation" for p in part.structure.parameters], 1 - 1e-7, np.inf)
                low[:, part.parameters] = np.maximum(low[:, part.parameters], -limit)
                high[:, part.parameters] = np.minimum(high[:, part.parameters], limit)
            elif not part.random and arrangement.inverts_residual and (part.per_row or part is self.parts[-1]):
                floor = 0.0 if arrangement.replicated and part.plain and len(self.starts.residual) == 1 else _FLOOR
            own, powers = low[:, part.parameters], part.structure.powers
            own[:] = np.where((own == 0) & (powers > 0), floor ** (powers / 2) * sizes[:, part.parameters], own)
        kinds = [parameter.kind for part in self.parts for parameter in part.structure.parameters]
        reach = np.array([_REACH.get(kind, np.inf) for kind in kinds])
        return ParameterSpace(low, high, np.broadcast_to(held, sizes.shape), sizes, reach, semidefinite)

    def typical_sizes(self, theta: Array) -> Array:
        """Each parameter's size in a model whose variances are about those of θ."""
        variances = [mean_variance(part, theta[0]) for part in self.parts]
        pairs = zip(self.parts, variances, strict=True)
        return np.concatenate([part.structure.start(own or max(variances) or 1.0)[1] for part, own in pairs])[None]

    def made_valid(self, theta: Array, chosen: Mask, space: ParameterSpace) -> Array:
        """Where only some of a G's start was given, the covariances that were `chosen` are 0."""
        for part in space.semidefinite:
            own = chosen[:, part.parameters]
            if own.any() and not own.all():
                theta[:, part.parameters] *= ~own | (part.structure.low == 0)
        return theta

    def likelihood(self, theta: Array, responses: Array, restricted: bool) -> Likelihood:
        return Likelihood(self.arrangement, theta, responses, restricted)

    def unidentified(
        self, held: Mask, start: Likelihood | None = None, sizes: Array | None = None
    ) -> list[Unidentified]:
        """What the design cannot tell from the fixed effects or from earlier parameters, the residual's first.

        Mostly the information at the `start` shows at no cost that there is nothing.
        """
        if start is not None and sizes is not None:
            empty, correlations = _correlations(
                (scoring_matrix(start) if start.restricted else start.average)[0], sizes
            )
            free = correlations[~held][:, ~held]
            if not empty[~held].any() and np.linalg.eigvalsh(free).min(initial=1) > _CONFOUNDED:
                return []
        empty, correlations = self._design_information
        variances = self.in_residual & (self.low == 0) & (self.powers > 0)
        sequence = np.concatenate(
            [np.flatnonzero(own & ~held) for own in (variances, self.in_residual, self.powers >= 0)]
        )
        kept: list[int] = []
        found = []
        for number in dict.fromkeys(sequence.tolist()):
            weights = np.linalg.lstsq(correlations[np.ix_(kept, kept)], correlations[kept, number], rcond=None)[0]
            if not empty[number] and 1 - weights @ correlations[kept, number] > _CONFOUNDED:
                kept.append(number)
                continue
            rivals = tuple(
                k for k, weight in zip(kept, weights, strict=True) if abs(weight) > 1e-4 and not empty[number]
            )
            found.append(Unidentified(number, rivals, bool(self.in_residual[number] or self.in_single_term[number])))
        return found

    @cached_property
    def _design_information(self) -> tuple[Mask, Array]:
        """Only the restricted information at a point of no special kind is singular for the design's sake alone."""
        generator = np.random.default_rng(0)
        noise = generator.standard_normal((1, len(self.fixed)))
        noise -= noise @ self.fixed @ self.fixed.T
        theta, sizes = self.starts.by_moments(noise / np.sqrt((noise**2).sum() / self.observations))
        for part in self.parts:
            if not part.structure.linear:
                theta[0, part.parameters] *= generator.uniform(0.8, 1, part.parameter_count) ** (
                    part.structure.powers > 0
                )
        likelihood = self.likelihood(theta, self.arrangement.reduce(noise), True)
        return _correlations((likelihood.expected if self.arrangement.stacks else likelihood.average)[0], sizes[0])

    def negative(self, theta: Array, below: float = -NULL) -> Mask:
        """For each θ and random term: whether M has an eigenvalue this far below 0, beside its largest."""
        found = np.zeros((len(theta), len(self.random)), bool)
        for number, part in enumerate(self.random):
            if part.width == 1:
                own = part.matrices(theta)[:, 0, 0]
                found[:, number] = own <= below * np.abs(own) if below > 0 else own < 0
            elif part.width <= 500:
                values = np.linalg.eigvalsh(part.matrices(theta))
                found[:, number] = (
                    values[:, 0] <= below * values[:, -1] if below > 0 else values[:, 0] < below * np.abs(values[:, -1])
                )
        return found


def _correlations(information: Array, sizes: Array) -> tuple[Mask, Array]:
    """The parameters of which the data say nothing, and the information scaled to a unit diagonal."""
    empty = ~(information.diagonal() * sizes**2 > NO_INFORMATION)
    scales = 1 / np.sqrt(np.where(empty, 1, information.diagonal()))
    return empty, information * scales * scales[:, None]


@dataclass(frozen=True, eq=False)
class Search:
    """The search for each response's highest peak. `arranged` are the `responses` in the arranged rows."""

    problem: Problem
    responses: Array
    arranged: Array
    space: ParameterSpace
    restricted: bool

    def climb(self, start: Likelihood, members: Codes) -> Optimum:
        found = minimize(start, self.space[members])
        theta = found.theta
        # With a negative variance the likelihood can rise for ever towards a singular V. The curvature there is so
        # great that every step looks like the last.
        if (self.space.low[0, ~self.problem.in_residual] < 0).any():
            suspects = np.flatnonzero(found.converged & self.problem.negative(theta).any(axis=1))
            if len(suspects):
                shrunk = theta[suspects] * (1 - 1e-4 * self.problem.in_residual * self.problem.powers / 2)
                found.converged[suspects] = np.isfinite(self._values(shrunk, members[suspects]))
        return found

    def _values(self, theta: Array, members: Codes) -> Array:
        try:
            return self.problem.likelihood(theta, self.arranged[members], self.restricted).value
        except Infeasible:
            return np.full(len(theta), np.inf)

    def explore(self, start: Array, best: Optimum) -> None:
        """Try further starts, and replace what they improve on."""
        starts = [own for own in self._further_starts(start, best) if len(own[0])]
        if not starts:
            return
        members, theta = map(np.concatenate, zip(*starts, strict=True))
        space = self.space[members]
        theta = np.where(space.held, start[members], np.clip(theta, space.low, space.high))
        arrangement = self.problem.arrangement
        step = max(1, int(3e7 / arrangement.cost.bytes)) if arrangement.stacks else 1
        for own in (slice(at, at + step) for at in range(0, len(members), step)):
            try:
                other = self.climb(
                    self.problem.likelihood(theta[own], self.arranged[members[own]], self.restricted), members[own]
                )
            except Infeasible:
                continue
            for row, member in enumerate(members[own]):
                # A true peak is the answer even where the likelihood rises higher towards a singular V.
                if (other.converged[row], best.value[member] - 1e-6) > (best.converged[member], other.value[row]):
                    best.theta[member] = other.theta[row]
                    best.value[member] = other.value[row]
                    best.converged[member] = other.converged[row]
                    best.iterations[member] = max(other.iterations[row], 2)
                    best.likelihood = None

    def _further_starts(self, start: Array, best: Optimum) -> Iterator[tuple[Codes, Array]]:
        problem = self.problem
        starts, arrangement = problem.starts, problem.arrangement
        # One scoring step is exact only in a balanced design, whose likelihood has one peak.
        doubtful = np.flatnonzero(~best.converged | (best.iterations > 1) | (not arrangement.entries.linear))
        if not len(doubtful):
            return
        small = sum(part.size for part in problem.random) + problem.fixed.shape[1] <= 150 and arrangement.stacks
        few = problem.observations <= 60 or any(part.count <= _FEW_LEVELS * part.width for part in problem.random)
        affordable = arrangement.cost.seconds < _AFFORDABLE
        gridded = small and starts.has_grid and not self.space.held.any() and (few or len(problem.parts) == 2)
        if gridded:
            members, theta = starts.grid_peaks(
                arrangement, self.arranged[doubtful], best.theta[doubtful], self.restricted
            )
            yield doubtful[members], theta
        elif problem.random:
            yield from self._within_subjects(best, doubtful)
        for member in doubtful if not gridded else np.flatnonzero(~best.converged):
            others = []
            if affordable and (not best.converged[member] or (few and arrangement.cost.seconds < _AFFORDABLE / 4)):
                others += starts.corners(start[member])
            shapes = list(starts.other_shapes(start[member]))
            if not affordable:  # then only a start that already rivals the peak is followed
                shapes = list(starts.other_shapes(best.theta[member]))
                shapes = [own for own in shapes if self._values(own[None], member[None]) < best.value[member] + 10]
            yield np.full(len(others + shapes), member), np.array(others + shapes)

    def _within_subjects(self, best: Optimum, members: Codes) -> Iterator[tuple[Codes, Array]]:
        problem = self.problem
        if best.likelihood is None:
            best.likelihood = problem.likelihood(best.theta, self.arranged, self.restricted)
        conditional = problem.arrangement.restore(conditional_residuals(problem, best.likelihood), self.responses)
        marginal = self.responses - best.likelihood.beta @ problem.fixed.T
        for own, theta in problem.starts.within_subjects(conditional[members], marginal[members]):
            yield members[own], theta


def conditional_residuals(problem: Problem, likelihood: Likelihood) -> Array:
    """R P y in the arranged rows, less any known part of R. By Euler's theorem, R = Σ θ_i R_i × power_i / 2."""
    axis = likelihood.theta * problem.in_residual * problem.powers / 2
    residuals = likelihood.factor.times(likelihood.along(axis[:, :, None]), likelihood.weighted_residuals)[:, 0, :, 0]
    residuals[:, problem.arrangement.height :] = 0
    return residuals
