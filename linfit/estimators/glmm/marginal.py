"""The marginal likelihood by Laplace's approximation or adaptive quadrature, with its exact gradient.

The random part of the predictor is M u, with M = Z Λ and u standard normal, so a variance of 0 is an ordinary point.
With f(u) = −log p(y | u) + u′u / 2, its mode û, and H = I + M′ W M, Laplace's −log L is f(û) + ½ log |H|. The engine
factors H. The gradient follows the mode through one adjoint solve.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from linfit._base import memory
from linfit._base.arrays import Array, Codes
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError
from linfit.engine.equations import Equations, FactoredEquations
from linfit.estimators.glmm.blocks import Block, common_subjects
from linfit.estimators.glmm.densities import Density, Rows
from linfit.estimators.sandwich import summing_matrix
from linfit.linalg import halve_step

_MOST_NODES = 20_000
_CHUNK_ELEMENTS = 100_000


@dataclass(frozen=True, eq=False)
class _Conditional:
    effects: Array
    predictor: Array
    rows: Rows

    @cached_property
    def value(self) -> float:
        """f(u), less the density's constants."""
        return float(self.rows.deviances.sum() + self.effects @ self.effects) / 2


@dataclass(frozen=True, eq=False)
class Mode:
    """The most likely u. `hessian` is the second derivative of f there, and `laplace` is H."""

    point: _Conditional
    values: Array  # the entries of M, [slot, row]
    extra: Array
    hessian: FactoredEquations
    laplace: FactoredEquations
    converged: bool


@dataclass(frozen=True, eq=False)
class _Integral:
    """−log L less ½ log |H|, and its derivatives by each row's η, entry of M, and mode, with the nodes' spread held.

    A change of H adds tr(K dH) / 2 to −log L, and `spread` is K m for each row m of M. For Laplace, K = H⁻¹.
    `deviances` takes ξ, and averages each row's deviance over the nodes.
    """

    value: float
    by_row: Array
    by_entry: Array
    by_mode: Array | float
    spread: Array
    deviances: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Gradient:
    """What each row adds to the derivatives of −log L by its η, by ξ and by θ. A subject's add up to its own."""

    by_row: Array
    by_others: Array  # [parameter, row]


class Marginal:
    """−log L as a function of the parameters β, ξ and θ."""

    def __init__(self, density: Density, blocks: Sequence[Block], points: int) -> None:
        self.density = density
        self.blocks = blocks
        self.rank = density.matrix.shape[1]
        self.first_theta = len(density.from_coefficients)
        columns = np.concatenate([block.positions[block.ids].T for block in blocks])
        self.equations = Equations(columns, sum(block.positions.size for block in blocks))
        self._quadrature = None if points == 1 else _Quadrature(self, common_subjects(blocks, "quadrature"), points)
        self._last: Mode | None = None

    def mode(self, parameters: Array) -> Mode:
        """Newton's method from the last mode. A factor of the Hessian serves for as long as the steps shrink fast."""
        density = self.density
        equations = self.equations
        fixed = density.matrix @ parameters[: self.rank] + density.offset
        extra = parameters[self.rank : self.first_theta]
        values = np.concatenate([b.root(parameters[self.first_theta :]).T @ b.values for b in self.blocks])

        def at(effects: Array) -> _Conditional:
            predictor = fixed + equations.times(values, effects)
            return _Conditional(effects, predictor, density.at(predictor, extra))

        point = at(self._last.point.effects if self._last else np.zeros(equations.size))
        factor = self._last.hessian if self._last else None
        previous = np.inf
        converged = False
        for count in range(200):
            gradient = equations.transposed_times(values, point.rows.score) - point.effects
            step = gradient if factor is None else factor.solve(gradient)
            if factor is None or not 1e-10 < np.abs(step).max() < min(0.03 * previous, 0.1):
                if (
                    count == 0
                    and not np.abs(step).max() < 1
                    and not point.value < (zero := at(0 * point.effects)).value
                ):
                    point = zero
                    continue
                factor = equations.factor(values, np.maximum(point.rows.observed, 0))
                step = factor.solve(gradient)
                if converged := bool(np.abs(step).max() < 1e-9):
                    break
            previous = np.abs(step).max()
            if (moved := _descend(at, point, step)) is None:
                break
            point = moved
        assert factor is not None
        observed = point.rows.observed
        hessian = factor if converged and observed.min() >= 0 else equations.factor(values, observed)
        weights = density.weights(point.rows)
        laplace = hessian if weights is observed else equations.factor(values, weights)
        mode = Mode(point, values, extra, hessian, laplace, converged)
        self._last = mode if converged else self._last
        return mode

    def __call__(self, parameters: Array) -> tuple[float, Gradient]:
        density = self.density
        equations = self.equations
        mode = self.mode(parameters)
        point = mode.point
        rows = point.rows
        own_effects = point.effects[equations.columns]
        integral = self._quadrature(mode) if self._quadrature else self._laplace(mode, own_effects)
        leverages = np.einsum("sn,sn->n", integral.spread, mode.values)
        through_weights = density.weight_slopes(rows, point.predictor, mode.extra) * leverages / 2
        adjoint = mode.hessian.solve(equations.transposed_times(mode.values, through_weights) + integral.by_mode)
        by_score = equations.times(mode.values, adjoint)
        indirect = through_weights - rows.observed * by_score
        by_entry = integral.by_entry + indirect * own_effects + rows.score * adjoint[equations.columns]
        by_entry += density.weights(rows) * integral.spread

        def explicit_part(extra: Array) -> Array:
            moved = density.at(point.predictor, extra)
            direct = integral.deviances(extra) + density.constants(extra) + density.weights(moved) * leverages
            return np.asarray(direct / 2 + moved.score * by_score)

        by_others = [density.derivatives(explicit_part, mode.extra)]
        slots = np.split(by_entry, np.cumsum([block.width for block in self.blocks])[:-1])
        by_others += [b.values[b.lower[0]] * own[b.lower[1]] for b, own in zip(self.blocks, slots, strict=True)]
        value = integral.value + (mode.laplace.log_determinant + float(np.sum(density.constants(mode.extra)))) / 2
        return value, Gradient(integral.by_row + indirect, np.concatenate(by_others))

    def _laplace(self, mode: Mode, own_effects: Array) -> _Integral:
        point = mode.point
        by_row = -point.rows.score
        spread = mode.laplace.own_solutions()
        return _Integral(
            point.value,
            by_row,
            by_row * own_effects,
            0.0,
            spread,
            lambda xi: self.density.at(point.predictor, xi).deviances,
        )

    def coupling(self, mode: Mode, weighted: Array) -> tuple[Array, Array]:
        """M′ W X for `weighted` = W X, and H⁻¹ times it: how the mode falls as the coefficients rise."""
        crossed = self.equations.matrix(mode.values).T @ weighted
        return crossed, mode.laplace.solve(crossed) if crossed.size else crossed


def _descend(at: Callable[[Array], _Conditional], point: _Conditional, step: Array) -> _Conditional | None:
    def attempt(length: float) -> _Conditional | None:
        trial = at(point.effects + length * step)
        return trial if np.abs(trial.predictor - point.predictor).max() < 0.05 or trial.value <= point.value else None

    return halve_step(attempt)


class _Quadrature:
    """Each subject's integral over its q effects, at the nodes û + C z of a product rule, where C′ H C = I.

    A subject with fewer effects is padded with ones that no row has, which the rule integrates exactly.
    """

    def __init__(self, marginal: Marginal, subjects: Codes, points: int) -> None:
        self.density = marginal.density
        self.subjects = subjects
        columns = marginal.equations.columns
        owners = np.zeros(marginal.equations.size, np.intp)
        owners[columns] = subjects
        sizes = np.bincount(owners)
        self.shape = count, width = len(sizes), int(sizes.max())
        if points**width > _MOST_NODES:
            raise LinfitError(
                f"A subject has {width:,} random effects, so quadrature would need {points}^{width} nodes; the limit "
                f"is {_MOST_NODES:,}. Give fewer points, or leave out quadrature= for Laplace's approximation."
            )
        memory.require(8.0 * points**width * (5 * len(subjects) + 4 * count * width), "Give fewer quadrature points.")
        within = np.argsort(np.argsort(owners, kind="stable")) - (np.cumsum(sizes) - sizes)[owners]
        self.places = owners * width + within  # of each effect, in an array [subject, effect]
        self.slots = self.places[columns]
        nodes, weights = special.roots_hermitenorm(points)
        grid = np.indices((points,) * width).reshape(width, -1).T
        self.nodes = nodes[grid]
        self.log_weights = (np.log(weights / weights.sum()) + nodes**2 / 2)[grid].sum(axis=1)
        self.totals = summing_matrix(subjects, count, np.ones(len(subjects)))

    def _at_nodes(self, predictors: Array, extra: Array) -> tuple[Array, Array]:
        """The deviances and scores, [node, row]."""
        found = np.empty((2, *predictors.shape))
        step = max(1, _CHUNK_ELEMENTS // predictors.shape[1])
        for start in range(0, len(predictors), step):
            rows = self.density.at(predictors[start : start + step], extra)
            found[:, start : start + step] = rows.deviances, rows.score
        return found[0], found[1]

    def __call__(self, mode: Mode) -> _Integral:
        count, width = self.shape
        values = mode.values
        pairs = self.slots[:, None] * width + self.slots % width  # [slot, slot, row]
        products = values[:, None] * values * self.density.weights(mode.point.rows)
        hessians = np.bincount(pairs.ravel(), products.ravel(), count * width**2).reshape(count, width, width)
        roots = np.linalg.inv(np.linalg.cholesky(hessians + np.eye(width))).transpose(0, 2, 1)
        shifts = self.nodes @ roots.reshape(-1, width).T  # [node, place]
        effects = shifts.copy()
        effects[:, self.places] += mode.point.effects
        predictors = mode.point.predictor + sum(
            own * shifts[:, slot] for own, slot in zip(values, self.slots, strict=True)
        )
        deviances, scores = self._at_nodes(predictors, mode.extra)
        misfits = (self.totals @ deviances.T).T + (effects**2).reshape(-1, count, width).sum(axis=2)
        log_masses = self.log_weights[:, None] - misfits / 2
        log_totals = special.logsumexp(log_masses, axis=0)
        masses = np.exp(log_masses - log_totals)
        row_masses = masses[:, self.subjects]
        by_node = -row_masses * scores
        gradients = np.repeat(masses, width, axis=1) * effects  # of f at each node, times its mass
        for own, slot in zip(values, self.slots, strict=True):
            gradients += (summing_matrix(slot, count * width, own) @ by_node.T).T
        by_entry = np.array([np.einsum("kn,kn->n", by_node, effects[:, slot]) for slot in self.slots])
        # By the derivative of Cholesky's factor, K = C (I − S) C′. S is the lower triangle of E[z ∇f′] C, mirrored.
        moments = (gradients.T @ self.nodes).reshape(count, width, width).transpose(0, 2, 1) @ roots
        mirrored = np.tril(moments) + np.tril(moments, -1).transpose(0, 2, 1)
        kernel = roots @ (np.eye(width) - mirrored) @ roots.transpose(0, 2, 1)
        return _Integral(
            value=-float(log_totals.sum()),
            by_row=by_node.sum(axis=0),
            by_entry=by_entry,
            by_mode=gradients.sum(axis=0)[self.places],
            spread=(kernel.ravel()[pairs] * values).sum(axis=1),
            deviances=lambda extra: np.einsum("kn,kn->n", row_masses, self._at_nodes(predictors, extra)[0]),
        )
