"""What the door returns: the estimates in the data's units, with all else computed when it is asked for."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Generic, Literal, Protocol, TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from linfit._base.arrays import Array, Codes, Mask
from linfit._base.cached import cached_property
from linfit.contract.random_effects import ErrorChange, PredictionErrors
from linfit.engine.factorization import Infeasible
from linfit.engine.likelihood import Likelihood
from linfit.engine.newton import NO_INFORMATION, definite_factor
from linfit.engine.parameter_space import ParameterSpace
from linfit.engine.problem import Problem, Unidentified, conditional_residuals
from linfit.linalg import NULL, SINGULAR, inverse_root

T = TypeVar("T")
Information = Literal["observed", "expected"]


@dataclass(frozen=True, eq=False)
class Scale:
    """How the data were brought to the problem's scale: √w X = Q `triangle`, and √w y = Q `coordinates` + `unit` y*."""

    roots: Array
    triangle: Array
    inverse: Array
    coordinates: Array
    unit: Array
    known: Array | None


@dataclass(eq=False)
class Estimates:
    """The fits of a stack of responses. Each array has a leading axis for them, and `estimates[i]` is one fit."""

    problem: Problem
    scale: Scale
    responses: Array
    theta: Array
    space: ParameterSpace
    restricted: bool
    converged: Mask
    iterations: Codes
    unidentified: tuple[Unidentified, ...]
    _likelihood: Likelihood | None = None
    _uncertainties: dict[tuple[str, bool], Uncertainties] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_likelihood": None}

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, index: int) -> Estimate:
        return Estimate(self, range(len(self))[index])

    @property
    def likelihood(self) -> Likelihood:
        likelihood = self._likelihood
        if likelihood is None:
            with np.errstate(all="ignore"):
                arranged = self.problem.arrangement.reduce(self.responses)
                likelihood = self._likelihood = self.problem.likelihood(self.theta, arranged, self.restricted)
        return likelihood

    def release(self) -> None:
        """Free the factorization. Whatever has not been asked for yet will factor again."""
        self._likelihood = None

    def to_data_units(self, columns: Array) -> Array:
        """Columns of θ in the data's units."""
        factors = self.scale.unit[:, None] ** self.problem.powers
        return np.asarray(factors[:, :, None] * (self.problem.unstandardize @ columns))

    def to_fixed(self, matrices: Array) -> Array:
        """Covariances of the coefficients, for X as given."""
        squares = (self.scale.unit**2).reshape(-1, *(1,) * (matrices.ndim - 1))
        inverse = self.scale.inverse
        return np.asarray(squares * (matrices if self.scale.triangle is inverse else inverse @ matrices @ inverse.T))

    @property
    def held(self) -> Mask:
        return self.space.held

    @cached_property
    def at_low(self) -> Mask:
        return self.theta <= self.space.low

    @cached_property
    def at_high(self) -> Mask:
        return self.theta >= self.space.high

    @cached_property
    def parameters(self) -> Array:
        """θ. Where a bound was drawn in for the sake of arithmetic, the true one is given."""
        low, high = self.problem.low, self.problem.high
        floor = np.where(self.problem.powers > 0, 2e-8 ** (self.problem.powers / 2) * self.space.sizes, 2e-7)
        theta = np.where(self.at_low & (np.abs(self.theta - low) <= floor), low, self.theta)
        theta = np.where(self.at_high & (np.abs(theta - high) <= floor), high, theta)
        return self.to_data_units(theta[:, :, None])[:, :, 0]

    @cached_property
    def singular(self) -> Mask:
        return self.problem.negative(np.where(self.at_low & (self.problem.low == 0), 0, self.theta), NULL)

    @cached_property
    def negative(self) -> Mask:
        return self.problem.negative(self.theta)

    @cached_property
    def indefinite(self) -> Mask:
        return self.likelihood.factor.negatives > 0

    @cached_property
    def imprecise(self) -> Mask:
        beside_a_series = self.at_low[:, -1] & bool(self.problem.arrangement.precisions)
        return (self.likelihood.rounding > 1e-3) & self.problem.arrangement.inverts_residual & ~beside_a_series

    @cached_property
    def beta(self) -> Array:
        scale = self.scale
        return np.asarray((scale.coordinates + scale.unit[:, None] * self.likelihood.beta) @ scale.inverse.T)

    @cached_property
    def phi(self) -> Array:
        return self.to_fixed(self.likelihood.phi)

    @cached_property
    def _constant(self) -> Array:
        return np.asarray(np.log(2 * np.pi) + 2 * np.log(self.scale.unit))

    @cached_property
    def neg2ll_unrestricted(self) -> Array:
        constant = self.problem.observations * self._constant - 2 * np.log(self.scale.roots).sum()
        return np.asarray(self.likelihood.unrestricted + constant)

    @cached_property
    def neg2ll(self) -> Array:
        if not self.restricted:
            return self.neg2ll_unrestricted
        triangle = self.scale.triangle
        constant = 2 * np.log(np.abs(triangle.diagonal())).sum() - len(triangle) * self._constant
        return np.asarray(self.neg2ll_unrestricted + self.likelihood.information.log_determinant + constant)

    def _restored(self, values: Array) -> Array:
        return self.problem.arrangement.restore(values, self.responses)

    @cached_property
    def weighted_residuals(self) -> Array:
        return self._restored(self.likelihood.weighted_residuals[:, :, 0]) * self.scale.roots / self.scale.unit[:, None]

    @cached_property
    def residuals(self) -> Array:
        residuals = self._restored(conditional_residuals(self.problem, self.likelihood))
        residuals *= self.scale.unit[:, None] / self.scale.roots
        return residuals if self.scale.known is None else residuals + self.scale.known * self.weighted_residuals

    @cached_property
    def residual_ss(self) -> Array:
        if self.scale.known is not None:
            return np.asarray(((self.residuals * self.scale.roots) ** 2).sum(axis=1))
        return np.asarray(self.scale.unit**2 * (conditional_residuals(self.problem, self.likelihood) ** 2).sum(axis=1))

    @cached_property
    def effects(self) -> list[Array]:
        likelihood = self.likelihood
        found = self.problem.arrangement.effects(likelihood.factor, self.theta, likelihood.residuals, self.responses)
        effects: list[Array] = []
        for part in self.problem.random:
            own = found[part] if part.points is not None else found[part] @ part.transform.T
            vanished = ~self.parameters[:, part.parameters][:, part.structure.powers > 0].any(axis=1)
            effects.append(own * (self.scale.unit * ~vanished)[:, None, None] + 0.0)
        return effects

    def uncertainty(self, information: Information = "observed", ignore_bounds: bool = False) -> Uncertainties:
        key = information, ignore_bounds
        if key not in self._uncertainties:
            with np.errstate(all="ignore"):
                self._uncertainties[key] = Uncertainties(self, *self._axes(information, ignore_bounds))
        return self._uncertainties[key]

    def _axes(self, information: Information, ignore_bounds: bool) -> tuple[Array, Mask]:
        """A root of W = 2 H⁻¹, in which what is held or on the boundary is left out; and where H is singular."""
        likelihood = self.likelihood
        space = self.space.without_bounds() if ignore_bounds else self.space
        active = space.active_set(self.theta, likelihood.gradient, leaving=False)
        hessian = active.hessian(likelihood.observed if information == "observed" else likelihood.expected)
        free = active.free
        probed = bool(self.problem.arrangement.precisions) and information == "observed"
        if not self.problem.arrangement.entries.linear:  # a correlation means nothing while its variance is 0
            scoring = active.hessian(likelihood.average if probed else likelihood.expected).diagonal(0, 1, 2)
            sizes = np.maximum(space.sizes, np.abs(self.theta))
            free = free & ((scoring * sizes**2 > NO_INFORMATION) | (self.problem.powers > 0))
        factor, definite = definite_factor(hessian, free)
        root = factor.root * free[:, :, None]
        ridge = any(not own.held for own in self.unidentified)
        flat = np.zeros(len(self), bool)
        for member in np.flatnonzero(~definite | ridge):
            expected = active.hessian(likelihood.average if probed else likelihood.expected)[member]
            tolerance = 10 * SINGULAR if self.problem.arrangement.stacks else 1e-5
            basis = inverse_root(expected * np.outer(free[member], free[member]), tolerance)
            own = inverse_root(basis.T @ hessian[member] @ basis)
            flat[member] = not ridge or own.shape[1] < basis.shape[1]
            basis = basis if flat[member] else basis @ own
            root[member] = np.pad(basis * free[member, :, None], [(0, 0), (0, len(basis) - basis.shape[1])])
        return np.sqrt(2) * active.in_parameters(root), flat

    def prediction_errors(self, member: int, step: Array | float = 0.0) -> PredictionErrors:
        """The errors of one response's BLUPs, at its θ or a step away."""
        problem, scale = self.problem, self.scale
        theta = self.theta[[member]] + step
        with np.errstate(all="ignore"):
            likelihood = problem.likelihood(theta, np.zeros((1, len(problem.arrangement.fixed))), True)
        errors = problem.arrangement.errors(likelihood.factor, theta, likelihood.phi[0])
        square = scale.unit[member] ** 2
        shared = errors.shared
        if scale.inverse is not scale.triangle:
            inverse = block_diag(np.eye(len(shared) - len(scale.inverse)), scale.inverse)
            shared = inverse @ shared @ inverse.T
        transforms = [sparse.kron(sparse.identity(p.size // len(p.transform)), p.transform) for p in problem.random]
        return replace(
            errors,
            local=square * errors.local,
            on_fixed=errors.on_fixed @ scale.triangle,
            shared=square * shared,
            equations=None if errors.equations is None else _divided(errors.equations, square),
            transform=csr_array(sparse.block_diag(transforms)),
        )


def _divided(matrix: csr_array, divisor: float) -> csr_array:
    """With the same pattern, zeros included."""
    return csr_array((matrix.data / divisor, matrix.indices, matrix.indptr), shape=matrix.shape)


class Uncertainties:
    """What follows from W = axes axes′, the covariance of θ. An axis that a response lacks is a column of zeros."""

    def __init__(self, estimates: Estimates, standard_axes: Array, flat: Mask) -> None:
        self.estimates = estimates
        self.standard_axes = standard_axes
        self.axes = estimates.to_data_units(standard_axes)
        self.flat = flat

    @cached_property
    def phi_derivatives(self) -> Array:
        return self.estimates.to_fixed(self.estimates.likelihood.phi_derivatives(self.standard_axes))

    @cached_property
    def kenward_roger(self) -> tuple[Array, Array]:
        first, second = map(self.estimates.to_fixed, self.estimates.likelihood.kenward_roger(self.standard_axes))
        return first, second

    @cached_property
    def bias_traces(self) -> Array:
        return self.estimates.likelihood.bias_traces(self.standard_axes)


class _Member(Protocol):
    stack: Estimates
    index: int


class _Own(Generic[T]):
    """One response's element of the stack's attribute of the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, member: _Member, owner: type | None = None) -> T:
        own = getattr(member.stack, self.name)[member.index]
        return own if own.ndim else own.item()  # type: ignore[no-any-return]


@dataclass(eq=False)
class Estimate:
    """The fit of one response.

    Attributes
    ----------
    parameters, held, at_low, at_high : ndarray
        θ, and which of its elements were not estimated or are on a bound.
    singular, negative : ndarray
        For each random term, whether M has an eigenvalue of at most 0, or below 0.
    indefinite, imprecise : bool
        V is not positive definite, though the error contrasts' covariance is; rounding leaves few correct digits.
    beta, phi : ndarray
        The coefficients of X, and Φ = (X′ V⁻¹ X)⁻¹.
    neg2ll, neg2ll_unrestricted : float
        The criterion with all its constants, and that of ML at the same θ.
    weighted_residuals, residuals, residual_ss
        P y; e = y − X β − Z û; and Σ w e².
    """

    stack: Estimates
    index: int

    parameters = _Own[Array]()
    held = _Own[Mask]()
    at_low = _Own[Mask]()
    at_high = _Own[Mask]()
    converged = _Own[bool]()
    iterations = _Own[int]()
    singular = _Own[Mask]()
    negative = _Own[Mask]()
    indefinite = _Own[bool]()
    imprecise = _Own[bool]()
    beta = _Own[Array]()
    phi = _Own[Array]()
    neg2ll = _Own[float]()
    neg2ll_unrestricted = _Own[float]()
    weighted_residuals = _Own[Array]()
    residuals = _Own[Array]()
    residual_ss = _Own[float]()

    @property
    def unidentified(self) -> tuple[Unidentified, ...]:
        return self.stack.unidentified

    @property
    def effects(self) -> list[Array]:
        """The BLUPs of each random term, a row for each subject."""
        return [own[self.index] for own in self.stack.effects]

    def uncertainty(self, information: Information = "observed", ignore_bounds: bool = False) -> Uncertainty:
        return Uncertainty(self.stack.uncertainty(information, ignore_bounds), self.index)

    def prediction_errors(self) -> PredictionErrors:
        return self.stack.prediction_errors(self.index)

    def release(self) -> None:
        """Free the factorization, unless other responses share it."""
        if len(self.stack) == 1:
            self.stack.release()


class Uncertainty:
    """W = `axes` axes′ for one response. If it is `flat`, the Hessian was singular beyond any known ridge."""

    def __init__(self, stack: Uncertainties, index: int) -> None:
        self._stack = stack
        self._index = index
        self._used = stack.standard_axes[index].any(axis=0)
        self.axes = stack.axes[index][:, self._used]
        self.flat = bool(stack.flat[index])

    @property
    def phi_derivatives(self) -> Array:
        """∂Φ along each axis."""
        return np.asarray(self._stack.phi_derivatives[self._index, self._used])

    @property
    def kenward_roger(self) -> tuple[Array, Array]:
        """Φ Σ W_ij (Q_ij − P_i Φ P_j) Φ, and Φ Σ W_ij R_ij Φ."""
        first, second = self._stack.kenward_roger
        return first[self._index], second[self._index]

    @property
    def bias_traces(self) -> Array:
        """tr(P S P V_l) along each axis, with S = Σ W_ij ∂²V/∂θ_i∂θ_j."""
        return np.asarray(self._stack.bias_traces[self._index, self._used])

    def error_changes(self, errors: PredictionErrors | None = None) -> tuple[ErrorChange, ...]:
        """The prediction errors a short step along each axis, beside the `errors` at the estimate."""
        errors = errors or self._stack.estimates.prediction_errors(self._index)
        return tuple(self._error_change(axis, errors) for axis in self._stack.standard_axes[self._index].T[self._used])

    def _error_change(self, axis: Array, errors: PredictionErrors) -> ErrorChange:
        for step in (2e-6, -2e-6, 1e-9, -1e-9):
            with suppress(Infeasible):
                moved = self._stack.estimates.prediction_errors(self._index, step * axis)
                return ErrorChange(*((moved, errors) if step > 0 else (errors, moved)), abs(step) / 2)
        return ErrorChange(errors, errors, 1.0)
