"""Analytic derivatives of −2 log-likelihood, and of the covariance of the fixed effects.

*Inner* parameters act on the blocks of V₀, and *outer* ones on Γ. V_i is the derivative of V by parameter i.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from linfit._base.arrays import Array
from linfit.engine.block_diagonal import outer_blocks, times
from linfit.engine.components import unit_matrices
from linfit.engine.likelihood import Point, by_cell


class Derivatives:
    def __init__(self, point: Point) -> None:
        self.point = point
        self.system = point.system
        self.variance = float(point.theta[-1])  # of the within rows, where there are any

    @cached_property
    def _block_slopes(self) -> list[Array]:
        """V_i in each batch, for the inner parameters."""
        system = self.system
        slopes = system.entries.slopes(self.point.theta[system.residual_part])
        return [np.concatenate([batch.slopes, slopes[:, batch.entries]]) for batch in system.batches]

    @cached_property
    def _trace_projection(self) -> Array:
        """The C of the traces, which under ML leave the fixed effects out."""
        point = self.point
        q = self.system.outer_size
        if point.restricted:
            return point.projection
        projection = np.zeros_like(point.gram)
        projection[:q, :q] = point.shrink
        return projection

    @cached_property
    def _projected(self) -> list[Array]:
        """The blocks of S T C T′ S."""
        outer = self.system.columns.outer(self._trace_projection)
        return [times(times(s, block), s) for s, block in zip(self.point.inverses, outer, strict=True)]

    @cached_property
    def _block_weights(self) -> list[Array]:
        """The blocks of P − P y y′ P: the gradient is its inner product with V_i."""
        weights = []
        for batch, inverse, projected in zip(self.system.batches, self.point.inverses, self._projected, strict=True):
            residuals = batch.fold(self.point.weighted_residuals)
            weights.append(batch.repeats * inverse - projected - outer_blocks(residuals, residuals))
        return weights

    @cached_property
    def _within_trace(self) -> float:
        assert self.system.within is not None
        return float(np.vdot(self._trace_projection, self.system.within))

    def _outer_slopes(self, rows: Array) -> Array:
        """Γ_i @ rows, for each outer parameter."""
        system = self.system
        number = 0
        products = np.zeros((len(system.outer_parameters), *rows.shape))
        for component, part in zip(system.outer, system.outer_columns, strict=True):
            for unit in unit_matrices(component.width):
                products[number, part], number = by_cell(unit, rows[part]), number + 1
        return products

    def _outer_traces(self, left: Array, right: Array) -> Array:
        """tr(Γ_i left right′) for each outer parameter."""
        traces = []
        for component, part in zip(self.system.outer, self.system.outer_columns, strict=True):
            shape = (len(component.term.cells), component.width, left.shape[1])
            summed = np.einsum("lak,lbk->ab", left[part].reshape(shape), right[part].reshape(shape))
            traces.append((unit_matrices(component.width) * summed).sum(axis=(1, 2)))
        return np.concatenate(traces)

    @cached_property
    def _outer_residuals(self) -> Array:
        """Z′ P y."""
        return self.point.outer_products @ self.point.contrast[:, None]

    @cached_property
    def gradient(self) -> Array:
        """tr(P V_i) − y′ P V_i P y."""
        system = self.system
        point = self.point
        q = self.system.outer_size
        gradient = np.zeros(system.size)
        gradient[system.inner_parameters] = sum(
            slopes.reshape(len(slopes), -1) @ weights.ravel()
            for slopes, weights in zip(self._block_slopes, self._block_weights, strict=True)
        )
        if system.within is not None:
            explained = self._within_trace + point.rho @ system.within @ point.rho
            gradient[-1] += system.within_rows / self.variance - explained / self.variance**2
        if q:
            fixed = point.outer_products[:, :-1]
            traces = self._outer_traces(point.transfer, point.gram[:q, :q])
            if point.restricted:
                traces -= self._outer_traces(fixed @ point.phi, fixed)
            gradient[system.outer_parameters] = traces - self._outer_traces(
                self._outer_residuals, self._outer_residuals
            )
        return gradient

    @cached_property
    def average(self) -> Array:
        """y′ P V_i P V_j P y: the average of the observed and the expected Hessian, and far cheaper than either."""
        system = self.system
        point = self.point
        q = self.system.outer_size
        inner, outer = system.inner_parameters, system.outer_parameters
        pushed = np.empty((system.columns.height, len(inner)))  # V_i P y
        for batch, slopes in zip(system.batches, self._block_slopes, strict=True):
            pushed[batch.rows] = times(slopes, batch.fold(point.weighted_residuals)).reshape(len(inner), -1).T
        weighted = system.columns.apply(point.inverses, pushed)
        products = np.zeros((system.size, system.size))
        along = np.zeros((len(point.gram), system.size))
        products[inner[:, None], inner] = pushed.T @ weighted
        along[:, inner] = system.columns.transposed_times(weighted)
        if system.within is not None:
            within = system.within @ point.rho / self.variance**2
            products[-1, -1] += point.rho @ within / self.variance
            along[:, -1] += within
        products -= along.T @ point.projection @ along
        if q:
            effects = self._outer_slopes(self._outer_residuals)[:, :, 0]
            along[:, outer] = point.gram[:, :q] @ effects.T
            # Z′ P goes through Ψ, which keeps the digits when a variance is huge.
            fitted = point.outer_products[:, :-1] @ (point.phi @ (point.loadings[:, :-1].T @ along))
            products[outer] = effects @ (point.transfer @ along[:q] - fitted)
            products[:, outer] = products[outer].T
        return products

    @cached_property
    def _weighted_slopes(self) -> list[Array]:
        """S V_i."""
        return [times(s, slopes) for s, slopes in zip(self.point.inverses, self._block_slopes, strict=True)]

    @cached_property
    def _grams(self) -> Array:
        """T′ S V_i S T, for the inner parameters."""
        system = self.system
        grams = system.columns.grams(
            [times(w, s) for w, s in zip(self._weighted_slopes, self.point.inverses, strict=True)]
        )
        if system.within is not None:
            grams[-1] += system.within / self.variance**2
        return grams

    @cached_property
    def expected(self) -> Array:
        """tr(P V_i P V_j)."""
        system = self.system
        inner = self.system.inner_parameters
        expected = np.zeros((system.size, system.size))
        products = self._trace_projection @ self._grams
        own = (
            np.einsum("iab,jba->ij", products, products) if len(products[0]) > 500 else _pair_traces(products, products)
        )
        del products
        parts = zip(
            system.batches, self.point.inverses, self._projected, self._block_slopes, self._weighted_slopes, strict=True
        )
        for batch, inverse, projected, slopes, weighted in parts:
            own += _pair_traces(times(batch.repeats * inverse - 2 * projected, slopes), weighted)
        expected[inner[:, None], inner] = own
        if system.within is not None:
            expected[-1, -1] += system.within_rows / self.variance**2 - 2 * self._within_trace / self.variance**3
        if system.outer_size:
            self._add_outer_traces(expected)
        return (expected + expected.T) / 2

    def _add_outer_traces(self, expected: Array) -> None:
        system = self.system
        point = self.point
        q = self.system.outer_size
        loadings = np.zeros((q, len(point.gram)))  # Z′ P = loadings T′ S
        loadings[:, :q] = point.transfer
        if point.restricted:
            loadings -= point.outer_products[:, :-1] @ point.phi @ point.loadings[:, :-1].T
        outer = system.outer_parameters
        for number, gram in zip(system.inner_parameters, self._grams, strict=True):
            expected[number, outer] = expected[outer, number] = self._outer_traces(loadings @ gram, loadings)
        products = np.empty((q, q))  # Z′ P Z
        for component, part in zip(system.outer, system.outer_columns, strict=True):
            variance = point.theta[component.parameters.start]
            if component.width == 1 and variance * point.gram.diagonal()[part].mean() > 1e-3:
                # Z′ P Z Γ = I − Z′ P's own loadings, so a variance that is not tiny saves a matrix product.
                np.divide(loadings[:, part], -variance, out=products[:, part])
                products[part, part] += np.eye(component.size) / variance
            else:
                products[:, part] = loadings @ point.gram[:, part]
        for one, rows in zip(system.outer, system.outer_columns, strict=True):
            for other, columns in zip(system.outer, system.outer_columns, strict=True):
                block = products[rows, columns].reshape(-1, one.width, len(other.term.cells), other.width)
                summed = np.einsum("lakc,lbkd->abcd", block, block, optimize=one.width * other.width > 1)
                traces = np.tensordot(unit_matrices(one.width), np.tensordot(summed, unit_matrices(other.width).T))
                expected[one.parameters, other.parameters] = traces

    @cached_property
    def observed(self) -> Array:
        """The Hessian."""
        system = self.system
        entries = self.system.entries
        observed = 2 * self.average - self.expected
        if not entries.linear:
            size = entries.terms.shape[1]
            part = system.residual_part
            weights = sum(
                np.bincount(batch.entries.ravel() % size, weights.ravel(), size)
                for batch, weights in zip(system.batches, self._block_weights, strict=True)
            )
            observed[part, part] += entries.curvature(self.point.theta[part], np.asarray(weights))
        return (observed + observed.T) / 2

    def information_slopes(self, axes: Array) -> Array:
        """X′ V⁻¹ V_l V⁻¹ X, where V_l is the derivative of V along each column of `axes`."""
        system, point = self.system, self.point
        fixed = point.loadings[:, :-1]
        slopes = np.empty((system.size, system.rank, system.rank))
        slopes[system.inner_parameters] = (
            fixed.T @ self._grams @ fixed if system.outer_size else self._grams[:, :-1, :-1]
        )
        if system.outer_size:
            products = point.outer_products[:, :-1]
            slopes[system.outer_parameters] = products.T @ self._outer_slopes(products)
        return (axes.T @ slopes.reshape(system.size, -1)).reshape(axes.shape[1], system.rank, system.rank)

    def second_order(self, axes: Array, linear: bool) -> Array:
        """Σ W_ij (Q_ij − R_ij / 4) of Kenward and Roger, for W = axes axes′. `linear` leaves R_ij out."""
        system = self.system
        point = self.point
        q = self.system.outer_size
        inner = axes[system.inner_parameters]
        fixed = point.loadings[:, :-1]
        part = system.residual_part
        bends = np.zeros(system.entries.terms.shape[1])
        if not (linear or system.entries.linear):
            bends = system.entries.bend(point.theta[part], axes[part] @ axes[part].T)
        blocks = []
        for batch, inverse, weighted in zip(system.batches, point.inverses, self._weighted_slopes, strict=True):
            along = np.tensordot(inner.T, weighted, 1)
            blocks.append(times(times(along, along).sum(axis=0) - times(inverse, bends[batch.entries]) / 4, inverse))
        gram = system.columns.gram(blocks)
        if system.within is not None:
            gram += system.within * (axes[-1] @ axes[-1] / self.variance**3)
        total = fixed.T @ gram @ fixed
        if q:
            pushes = np.tensordot(inner.T, self._grams[:, :q] @ fixed, 1)
            effects = np.tensordot(axes[system.outer_parameters].T, self._outer_slopes(point.outer_products[:, :-1]), 1)
            for push, effect in zip(pushes, effects, strict=True):
                # Z′ V⁻¹ Z and Z′ V⁻¹ go through Ψ, which keeps the digits when a variance is huge.
                crossed = effect.T @ (point.transfer @ (push + point.gram[:q, :q] @ effect / 2))
                total += crossed + crossed.T - push.T @ point.shrink @ push
        return total


def _pair_traces(left: Array, right: Array) -> Array:
    """tr(left_i right_j), summed over any blocks."""
    return left.reshape(len(left), -1) @ np.swapaxes(right, -1, -2).reshape(len(right), -1).T
