"""−2 log-likelihood and its derivatives, from any factorization of V.

With Φ = (X′ V⁻¹ X)⁻¹, the projection P = V⁻¹ − V⁻¹ X Φ X′ V⁻¹ and V_i = ∂V/∂θ_i, REML minimizes

    log |V| + log |X′ V⁻¹ X| + y′ P y.

ML leaves out the second term, and has V⁻¹ in place of P inside every trace.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from linfit._base.arrays import Array, Mask
from linfit._base.cached import cached_property
from linfit.covariance.jet import Jet
from linfit.engine.factorization import (
    CHUNK_ELEMENTS,
    Arrangement,
    Directions,
    Infeasible,
    changed_columns,
    low_rank_pair_traces,
    signed,
)
from linfit.linalg import ROUNDING, SymmetricFactor, transposed

_EXACT_ROWS = 2_000
_PROBES = 200


class Likelihood:
    """The criterion, less its constants, at a stack of θ. `responses` are in the arranged rows.

    `value` is infinite where θ is not valid. If that is so everywhere, `Infeasible` is raised.
    """

    def __init__(self, arrangement: Arrangement, theta: Array, responses: Array, restricted: bool) -> None:
        self.arrangement = arrangement
        self.theta = theta
        self.responses = responses
        self.restricted = restricted
        entries = arrangement.entries
        values = theta @ entries.constant_first if entries.linear else self._nonlinear_entries()
        self.factor = arrangement.factor(values)
        rank = arrangement.fixed.shape[1]
        self._span, self._solved, products = self.factor.span(arrangement.fixed, responses)
        self.information = information = SymmetricFactor(products[:, :rank, :rank])
        self.beta = information.solve(products[:, :rank, rank:])[:, :, 0]
        self._contrast = np.concatenate([-self.beta, np.ones((len(theta), 1))], axis=1)[:, :, None]
        self.quadratic = (transposed(self._contrast) @ products @ self._contrast)[:, 0, 0]
        self.unrestricted = self.factor.log_determinant + self.quadratic
        value = self.unrestricted + information.log_determinant if restricted else self.unrestricted
        # The restricted likelihood exists while the error contrasts have a valid covariance, even if V has not.
        valid = (information.negatives == self.factor.negatives) & (restricted | (self.factor.negatives == 0))
        valid &= np.isfinite(value + information.log_determinant) & (self.quadratic >= 0)
        if not valid.any():
            raise Infeasible
        self.value = np.where(valid, value, np.inf)

    @cached_property
    def _jets(self) -> list[list[Jet]]:
        return [self.arrangement.entries.jets(theta) for theta in self.theta]

    def _nonlinear_entries(self) -> Array:
        return np.array([np.concatenate([jet.value for jet in jets]) for jets in self._jets])

    @cached_property
    def first(self) -> Array:
        """∂entries/∂θ."""
        entries = self.arrangement.entries
        return entries.constant_first[None] if entries.linear else np.array([entries.first(own) for own in self._jets])

    @cached_property
    def derivatives(self) -> Directions:
        """The V_i."""
        arrangement = self.arrangement
        return arrangement.constant_directions if arrangement.entries.linear else arrangement.directions(self.first)

    def along(self, axes: Array) -> Directions:
        """The derivatives of V along the columns of `axes`."""
        return self.arrangement.directions(transposed(axes) @ self.first)

    @cached_property
    def rounding(self) -> Array:
        """The rounding error of `value`."""
        cancelled = self.factor.cancelled(self.responses[:, :, None])
        return np.asarray(100 * ROUNDING * (np.abs(self.value) + self.quadratic) + ROUNDING * cancelled)

    @cached_property
    def phi(self) -> Array:
        return self.information.inverse()

    @cached_property
    def _weighted(self) -> Array:
        """[W, P y] with W = V⁻¹ X F and Φ = F J F′, so that P = V⁻¹ − W J W′."""
        rank = self.beta.shape[1]
        mixing = np.zeros((len(self.theta), rank + 1, rank + 1))
        mixing[:, :rank, :rank] = self.information.root
        mixing[:, :, rank:] = self._contrast
        return np.asarray(self._solved @ mixing)

    @cached_property
    def _residuals(self) -> Array:
        """P y."""
        return np.asarray(self._solved @ self._contrast)

    @property
    def residuals(self) -> Array:
        """y − X β, in the arranged rows."""
        return np.asarray(self.responses - self.beta @ self.arrangement.fixed.T)[:, :, None]

    @cached_property
    def weighted_residuals(self) -> Array:
        """P y, in the arranged rows."""
        return self._residuals if self._span is self.factor else self.factor.solve(self.residuals)

    def project(self, columns: Array, restricted: bool = True) -> Array:
        """P B, or else V⁻¹ B."""
        solved = self._span.solve(columns)
        if restricted:
            fixed = self._solved[:, :, :-1]
            solved -= fixed @ self.information.solve(transposed(fixed) @ columns)
        return solved

    @cached_property
    def _by_entry(self) -> Array:
        """The derivative of the criterion by each entry."""
        signs = np.concatenate([self.information.signs, self._contrast[:, -1]], axis=1)
        columns = (self._weighted, signs) if self.restricted else (self._residuals, signs[:, -1:])
        return self.factor.traces - self._span.quadratics(*columns)

    @cached_property
    def gradient(self) -> Array:
        """tr(P V_i) − y′ P V_i P y."""
        return np.asarray((self.first @ self._by_entry[:, :, None])[:, :, 0])

    @cached_property
    def _changed_residuals(self) -> Array:
        """V_i P y."""
        return self._span.times(self.derivatives, self._residuals)[..., 0]

    @cached_property
    def average(self) -> Array:
        """y′ P V_i P V_j P y, the average information: the mean of the next two, and far cheaper than either."""
        changed = self._changed_residuals
        return np.asarray(changed @ self.project(np.ascontiguousarray(transposed(changed))))

    def scaled_average(self, variances: Mask) -> Array:
        """The average information, with each variance's row scaled by √(tr(P V_i) / y′ P V_i P y).

        That ratio is 1 at the optimum. Away from it, in independent strata, it makes the expected information.
        """
        quadratics = (self._changed_residuals @ self._residuals)[:, :, 0]
        ratios = np.sqrt(np.clip(np.where(variances & (quadratics > 0), 1 + self.gradient / quadratics, 1), 0.01, 100))
        return np.asarray(self.average * ratios[:, None] * ratios[:, :, None])

    @cached_property
    def _fixed(self) -> Array:
        """W."""
        return np.ascontiguousarray(self._weighted[:, :, :-1])

    @cached_property
    def _changed_fixed(self) -> list[tuple[slice, Array, Array]] | None:
        """V_i W and V⁻¹ V_i W, if they are small enough to keep."""
        count = self.theta.shape[1]
        if not 0 < count * self._fixed[0].size <= CHUNK_ELEMENTS:
            return None
        return list(changed_columns(self._span, self.derivatives, self._fixed, count))

    @cached_property
    def _restriction(self) -> tuple[Array, Array]:
        """What P adds to the pair traces of V⁻¹; and each W′ V_i W."""
        count = self.theta.shape[1]
        changes = self._changed_fixed or changed_columns(self._span, self.derivatives, self._fixed, count)
        return low_rank_pair_traces(changes, self._fixed, self.information.signs, count)

    @cached_property
    def expected(self) -> Array:
        """tr(P V_i P V_j), the Hessian's expectation, with which Newton's method is Fisher scoring."""
        if self.arrangement.precisions:
            expected = self._probed(lambda columns: self.factor.times(self.derivatives, columns), self.derivatives)
        else:
            expected = self.factor.pair_traces(self.derivatives)
            expected = expected + self._restriction[0] if self.restricted else expected
        return (expected + transposed(expected)) / 2

    @cached_property
    def observed(self) -> Array:
        """The Hessian: 2 y′ P V_i P V_j P y − tr(P V_i P V_j) + tr(P V_ij) − y′ P V_ij P y."""
        entries = self.arrangement.entries
        if self.arrangement.precisions:
            observed = self._differenced_gradient()
        else:
            observed = 2 * self.average - self.expected
            if not entries.linear:
                observed += [entries.weighted_second(*own) for own in zip(self._jets, self._by_entry, strict=True)]
        return (observed + transposed(observed)) / 2

    def _moved(self, step: Array) -> tuple[Likelihood, float]:
        """The likelihood a step ahead, or else behind; and which."""
        try:
            return Likelihood(self.arrangement, self.theta + step, self.responses, self.restricted), 1.0
        except Infeasible:
            return Likelihood(self.arrangement, self.theta - step, self.responses, self.restricted), -1.0

    def _differenced_gradient(self) -> Array:
        """Where rounding is high, as beside a nugget of 0, the differences are longer, and so must be central."""
        errors = 1 / np.sqrt(np.abs(self.average[0].diagonal()) + 1e-300)
        central = self.rounding[0] > 1e-10 * self.quadratic[0]
        steps = np.minimum(3e-5 * errors, 1e-6 * np.maximum(np.abs(self.theta[0]), 0.1)) * (1000 if central else 1)
        rows = []
        for step in np.diag(steps):
            ahead, side = self._moved(step)
            behind, other_side = self._moved(-step) if central else (self, 0.0)
            if side + other_side == 0:
                behind, other_side = self, 0.0
            rows.append((ahead.gradient - behind.gradient) / ((side + other_side) * step.sum()))
        return np.stack(rows, axis=1)

    def _probes(self) -> Iterator[Array]:
        """Columns z with Σ z z′ = I: exactly, or for many rows on average, which gives a trace to about 0.1%."""
        height = len(self.arrangement.fixed)
        count = height if height <= _EXACT_ROWS else max(8, _PROBES * _EXACT_ROWS // height)
        step = max(1, CHUNK_ELEMENTS // (height * self.theta.shape[1]))
        generator = np.random.default_rng(0)
        for start in range(0, count, step):
            width = min(step, count - start)
            exact = height <= _EXACT_ROWS
            yield np.eye(height, width, -start) if exact else generator.choice([-1, 1], (height, width)) / count**0.5

    def _probed(self, times: Callable[[Array], Array], directions: Directions, restricted: bool = False) -> Array:
        """tr(P A_i P D_j) from products alone, where `times` multiplies by each A_i."""
        restricted |= self.restricted
        total = np.zeros((1, 1))
        for probes in self._probes():
            left = times(self.project(probes[None], restricted))[0]
            right = [self.project(own[None], restricted) for own in self.factor.times(directions, probes[None])[0]]
            total = total + left.reshape(len(left), -1) @ np.reshape(right, (len(right), -1)).T
        return total[None]

    # For Satterthwaite, and Kenward and Roger. The covariance of θ is W_θ = axes axes′.

    def _to_fixed(self, matrices: Array) -> Array:
        """Φ X′ V⁻¹ A V⁻¹ X Φ from W′ A W."""
        root = signed(self.information.root, self.information.signs[:, None])[:, None]
        return np.asarray(root @ matrices @ transposed(root))

    def _fixed_derivatives(self, axes: Array) -> Array:
        products = self._restriction[1]
        along = transposed(axes) @ products.reshape(*products.shape[:2], -1)
        return np.asarray(along.reshape(*along.shape[:2], *products.shape[2:]))

    def phi_derivatives(self, axes: Array) -> Array:
        """∂Φ = Φ X′ V⁻¹ V_l V⁻¹ X Φ along each axis."""
        return self._to_fixed(self._fixed_derivatives(axes))

    def kenward_roger(self, axes: Array) -> tuple[Array, Array]:
        """Φ Σ W_ij (Q_ij − P_i Φ P_j) Φ and Φ Σ W_ij R_ij Φ, in the symbols of Kenward and Roger."""
        weighted = self._fixed
        products = self._fixed_derivatives(axes)
        first = -(signed(products, self.information.signs[:, None, None]) @ products).sum(axis=1)
        if self._changed_fixed:
            _, changed, solved = self._changed_fixed[0]
            mixed = (axes @ transposed(axes)) @ solved.reshape(*solved.shape[:2], -1)
            rows = (len(axes), -1, weighted.shape[2])
            first += transposed(changed.reshape(rows)) @ mixed.reshape(rows)
        else:
            for axis in range(axes.shape[2]):
                changed = self._span.times(self.along(axes[:, :, [axis]]), weighted)[:, 0]
                first += transposed(changed) @ self._span.solve(changed)
        second = np.zeros(first.shape)
        if not self.arrangement.entries.linear:
            second = transposed(weighted) @ self._second_derivative(axes)(weighted)[:, 0]
        return self._to_fixed(first[:, None])[:, 0], self._to_fixed(second[:, None])[:, 0]

    def _second_entries(self, axes: Array) -> Array:
        contracted = self.arrangement.entries.contracted_second
        return np.array([[contracted(jets, own @ own.T)] for jets, own in zip(self._jets, axes, strict=True)])

    def _second_derivative(self, axes: Array) -> Callable[[Array], Array]:
        """What multiplies by Σ W_ij V_ij."""
        if not self.arrangement.precisions:
            directions = self.arrangement.directions(self._second_entries(axes))
            return lambda columns: self._span.times(directions, columns)

        def times(columns: Array) -> Array:
            total = np.zeros(columns[:, None].shape)
            for axis in axes[0].T[axes[0].any(axis=0)]:
                moved, side = self._moved(1e-5 * axis)
                ahead, here = (own.factor.times(own.along(axis[None, :, None]), columns) for own in (moved, self))
                total += (ahead - here) / (side * 1e-5)
            return total

        return times

    def bias_traces(self, axes: Array) -> Array:
        """tr(P S P V_l) along each axis, with S = Σ W_ij V_ij."""
        if self.arrangement.entries.linear:
            return np.zeros((len(axes), axes.shape[2]))
        if self.arrangement.precisions:
            return self._probed(self._second_derivative(axes), self.along(axes), restricted=True)[:, 0]
        changes = np.concatenate([self._second_entries(axes), transposed(axes) @ self.first], axis=1)
        directions = self.arrangement.directions(changes)
        changed = changed_columns(self._span, directions, self._fixed, changes.shape[1])
        restriction = low_rank_pair_traces(changed, self._fixed, self.information.signs, changes.shape[1])[0]
        traces = self.factor.pair_traces(directions) + restriction
        return traces[:, 0, 1:]
