"""The likelihood at one value of the covariance parameters.

With S = V₀⁻¹ and M = T′ S T, everything else is a small matrix: V⁻¹ = S − S Z A Z′ S, where A = (I + Γ M_zz)⁻¹ Γ.
No inverse or square root of Γ is needed, so Γ may be singular or indefinite.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from linfit._base.arrays import Array
from linfit.engine.system import System


class Infeasible(Exception):
    """The parameters give no valid covariance matrix."""


def by_cell(matrix: Array, rows: Array) -> Array:
    """(I ⊗ matrix) @ rows."""
    if len(matrix) == 1:
        return matrix[0, 0] * rows
    return (matrix @ rows.reshape(len(rows) // len(matrix), len(matrix), -1)).reshape(rows.shape)


def _invert_blocks(blocks: Array) -> tuple[Array, float]:
    """The inverse of each block, and the sum of their log determinants."""
    if blocks.shape[1] == 1:
        if not blocks.min() > 0:
            raise Infeasible
        return 1 / blocks, float(np.log(blocks).sum())
    if blocks.shape[1] == 2:
        a = blocks[:, 0, 0]
        b = blocks[:, 0, 1]
        d = blocks[:, 1, 1]
        determinants = a * d - b * b
        if not (a.min() > 0 and (determinants > 1e-14 * a * d).all()):
            raise Infeasible
        inverses = (np.array([d, -b, -b, a]) / determinants).T.reshape(-1, 2, 2)
        return np.ascontiguousarray(inverses), float(np.log(determinants).sum())
    try:
        pivots = np.diagonal(np.linalg.cholesky(blocks), axis1=1, axis2=2)
        if not (pivots**2 > 1e-14 * np.diagonal(blocks, axis1=1, axis2=2)).all():
            raise Infeasible
        return np.linalg.inv(blocks), 2 * float(np.log(pivots).sum())
    except np.linalg.LinAlgError:
        raise Infeasible from None


class _Factored:
    """A symmetric matrix with at most `negatives` negative eigenvalues.

    Systems are solved from the factors: an explicit inverse would square the loss of digits to a large variance ratio.
    """

    def __init__(self, matrix: Array, negatives: int) -> None:
        self.log_determinant = 0.0
        self.negatives = 0
        self.values = None
        if not len(matrix):
            self.factor = matrix
            self.values = np.zeros(0)
        elif not negatives:
            self.factor, failed = lapack.dpotrf(matrix.T, lower=1, clean=1)
            if failed:
                raise Infeasible
            self.log_determinant = 2 * float(np.log(self.factor.diagonal()).sum())
        else:
            scales = 1 / np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-8 * np.abs(matrix).max(axis=1)) + 1e-300)
            self.values, vectors = np.linalg.eigh(matrix * scales * scales[:, None])
            sizes = np.abs(self.values)
            if sizes.min() <= 1e-13 * sizes.max():
                raise Infeasible
            self.factor, self.negatives = vectors * scales[:, None], int((self.values < 0).sum())
            self.log_determinant = float(np.log(sizes).sum() - 2 * np.log(scales).sum())

    def solve(self, right: Array) -> Array:
        if self.values is None:
            return lapack.dpotrs(self.factor, right, lower=1)[0]
        return self.factor @ (self.factor.T @ right / self.values[:, None])

    def inverse(self) -> Array:
        if self.values is not None:
            return (self.factor / self.values) @ self.factor.T
        lower = lapack.dpotri(self.factor, lower=1)[0]
        inverse = lower.T + lower
        inverse.flat[:: len(inverse) + 1] /= 2
        return inverse


class Point:
    """−2 log-likelihood, less its constants, as `value`; with the generalized least-squares fit that gives it."""

    def __init__(self, system: System, theta: Array, restricted: bool) -> None:
        self.system = system
        self.theta = theta
        self.restricted = restricted
        q = system.outer_size
        self.log_determinant = self._invert_inner()
        gram = self.gram
        negatives = 0
        self.loadings = np.eye(system.rank + 1)  # V⁻¹ [X y] = S T `loadings`
        products = gram
        if q:
            negatives = self._factor_outer()
            solved = self._middle.solve(self._by_root(gram[:q, q:], transposed=True))
            self.loadings = np.concatenate([-self._by_root(solved), self.loadings])
            products = gram[q:] @ self.loadings
        # The restricted likelihood exists while the error contrasts have a valid covariance, even if V has not.
        self._information = _Factored(products[:-1, :-1], negatives if restricted else 0)
        if self._information.negatives != negatives:
            raise Infeasible
        self.indefinite, self.log_information = bool(negatives), self._information.log_determinant
        self.beta = self._information.solve(products[:-1, -1:])[:, 0]
        self.contrast = np.concatenate([-self.beta, [1.0]])
        self.rho = self.loadings @ self.contrast  # P y = S T ρ
        self.quadratic = float(self.contrast @ products @ self.contrast)
        self.value = self.log_determinant + self.quadratic + restricted * self.log_information
        if not 0 < self.quadratic < np.inf:
            raise Infeasible
        self.noise = 1e-12 * (abs(self.value) + system.n) + 1e-14 * gram[-1, -1]  # the rounding error of `value`

    def _invert_inner(self) -> float:
        system = self.system
        own = self.theta[self.system.residual_part]
        if (own < system.residual.lowest).any():
            raise Infeasible
        entries = system.entries.values(own)
        absorbed = self.theta[system.absorbed_parameters]
        self.inverses = []
        total = 0.0
        for batch in system.batches:
            blocks = entries[batch.entries]
            if len(absorbed):
                blocks += (absorbed @ batch.slopes.reshape(len(absorbed), -1)).reshape(blocks.shape)
            inverses, log_determinant = _invert_blocks(blocks)
            self.inverses.append(inverses)
            total += batch.repeats * log_determinant
        self.gram = system.columns.gram(self.inverses)
        if system.within is not None:
            if not own[0] > 0:
                raise Infeasible
            self.gram += system.within / own[0]
            total += system.within_rows * float(np.log(own[0]))
        return total

    def _factor_outer(self) -> int:
        """Factor J + Λ′ M_zz Λ, where Γ = Λ J Λ′ and J = ±1. Returns the number of negative eigenvalues of V."""
        system = self.system
        q = self.system.outer_size
        self._roots = []
        signs = []
        for component in system.outer:
            values, vectors = np.linalg.eigh(component.matrix(self.theta))
            values[np.abs(values) < 1e-14 * np.abs(values).max()] = 0
            self._roots.append(vectors * np.sqrt(np.abs(values)))
            signs.append(np.tile(np.where(values < 0, -1.0, 1.0), len(component.term.cells)))
        middle = self._by_root(self._by_root(self.gram[:q, :q], transposed=True).T, transposed=True)
        middle.flat[:: q + 1] += np.concatenate(signs)
        negatives = int(sum((sign < 0).sum() for sign in signs))
        self._middle = _Factored(middle, negatives)
        self.log_determinant += self._middle.log_determinant
        return negatives - self._middle.negatives

    def _by_root(self, rows: Array, transposed: bool = False) -> Array:
        """Λ @ rows, or Λ′ @ rows."""
        columns = self.system.outer_columns
        if all(len(root) == 1 for root in self._roots):
            return rows * np.repeat([root[0, 0] for root in self._roots], [c.stop - c.start for c in columns])[:, None]
        parts = zip(self._roots, columns, strict=True)
        return np.concatenate([by_cell(root.T if transposed else root, rows[part]) for root, part in parts])

    @cached_property
    def shrink(self) -> Array:
        """A."""
        if not self.system.outer_size:
            return np.zeros((0, 0))
        shrink = self._by_root(self._by_root(self._middle.inverse()).T)
        del self._middle  # nothing else needs the factor, which is as large as A
        return shrink if shrink.flags.c_contiguous else shrink.T

    @cached_property
    def phi(self) -> Array:
        """Φ = (X′ V⁻¹ X)⁻¹."""
        return self._information.inverse()

    @cached_property
    def transfer(self) -> Array:
        """Ψ′ = I − M_zz A, so that Z′ V⁻¹ = Ψ′ Z′ S. For a scalar variance it is A / γ, which cancels nothing."""
        system = self.system
        q = self.system.outer_size
        transfer = np.empty((q, q))
        for component, part in zip(system.outer, system.outer_columns, strict=True):
            if component.width == 1 and (variance := self.theta[component.parameters.start]):
                np.divide(self.shrink[part], variance, out=transfer[part])
            else:
                transfer[part] = -self.gram[part, :q] @ self.shrink
                transfer[part, part] += np.eye(component.size)
        return transfer

    @cached_property
    def outer_products(self) -> Array:
        """Z′ V⁻¹ [X y]."""
        system = self.system
        q = self.system.outer_size
        products = self.gram[:q] @ self.loadings
        for component, part in zip(system.outer, system.outer_columns, strict=True):
            if component.width == 1 and (variance := self.theta[component.parameters.start]):
                products[part] = -self.loadings[part] / variance
        return products

    @cached_property
    def projection(self) -> Array:
        """C, with P = S − S T C T′ S. It is also the covariance of the errors of Z's effects and of β."""
        q = self.system.outer_size
        fixed = self.loadings[:, :-1]
        projection = fixed @ self.phi @ fixed.T
        projection[:q, :q] += self.shrink
        return projection

    @cached_property
    def weighted_residuals(self) -> Array:
        """P y, in the rows of the blocks."""
        columns = self.system.columns
        return columns.apply(self.inverses, columns.times(self.rho[:, None]))
