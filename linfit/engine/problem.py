"""A mixed model on the scale on which it is solved: its parameter space, and what its design can tell apart.

X is orthonormal, and each y is its least-squares residual divided by its root mean square. So the numbers that the
search sees do not depend on the units of the data.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linfit._base.arrays import Array, Mask
from linfit._base.cached import cached_property
from linfit.engine.factorization import Arrangement
from linfit.engine.likelihood import Likelihood
from linfit.engine.newton import NO_INFORMATION, scoring_matrix
from linfit.engine.parameter_space import ParameterSpace, congruence
from linfit.engine.plan import Planner
from linfit.engine.starts import Grid, Starts, mean_variance
from linfit.engine.terms import Part
from linfit.linalg import NULL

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
        self.in_linear_part = np.concatenate([[p.structure.linear] * p.parameter_count for p in parts])
        self.low, self.high = bounds
        self._grids: dict[bool, Grid] = {}

    def __reduce__(self) -> tuple[type, tuple[Planner, tuple[Array, Array]]]:
        """An arrangement is large and holds closures, so another process makes its own."""
        return Problem, (self.planner, (self.low, self.high))

    @cached_property
    def arrangement(self) -> Arrangement:
        return self.planner.arrange()

    @cached_property
    def starts(self) -> Starts:
        return Starts(self.parts, self.fixed, self.planner.known, self.observations)

    def grid(self, restricted: bool) -> Grid:
        """It is kept only for the stacks of a block."""
        grid = self._grids.get(restricted) or Grid(self.starts, self.arrangement, restricted)
        if self.planner.stack > 1:
            self._grids[restricted] = grid
        return grid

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
            elif not part.random and (part.per_row or part is self.parts[-1]) and self._may_vanish(part):
                floor = 0.0 if arrangement.replicated and part.plain and len(self.starts.residual) == 1 else _FLOOR
            own, powers = low[:, part.parameters], part.structure.powers
            own[:] = np.where((own == 0) & (powers > 0), floor ** (powers / 2) * sizes[:, part.parameters], own)
        kinds = [parameter.kind for part in self.parts for parameter in part.structure.parameters]
        reach = np.array([_REACH.get(kind, np.inf) for kind in kinds])
        return ParameterSpace(low, high, np.broadcast_to(held, sizes.shape), sizes, reach, semidefinite)

    def _may_vanish(self, residual: Part) -> bool:
        """Whether the factorization can fail at a variance of 0 that the likelihood allows."""
        return self.arrangement.inverts_residual or (residual.plain and len(self.parts) == len(self.random) + 1 > 1)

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
            held_at_start = self.in_residual[number] and (not rivals or self.in_linear_part[number])
            found.append(Unidentified(number, rivals, bool(held_at_start or self.in_single_term[number])))
        return found

    @cached_property
    def _design_information(self) -> tuple[Mask, Array]:
        """Only the restricted information at a point of no special kind is singular for the design's sake alone."""
        generator = np.random.default_rng(0x5EED_D15C)  # not a seed that may have made a user's own columns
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


def conditional_residuals(problem: Problem, likelihood: Likelihood) -> Array:
    """R P y in the arranged rows, less any known part of R. By Euler's theorem, R = Σ θ_i R_i × power_i / 2."""
    axis = likelihood.theta * problem.in_residual * problem.powers / 2
    residuals = likelihood.factor.times(likelihood.along(axis[:, :, None]), likelihood.weighted_residuals)[:, 0, :, 0]
    residuals[:, problem.arrangement.height :] = 0
    return residuals
