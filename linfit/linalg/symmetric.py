"""Dense symmetric matrices that may be indefinite, one or a stack of them."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from linfit._base.arrays import Array
from linfit.linalg.tolerances import ROUNDING

_STACKED = 24  # the order up to which NumPy's loop over a stack beats LAPACK calls from Python


class NotPositiveDefinite(np.linalg.LinAlgError):
    """A matrix that must be positive definite is not."""


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


class SymmetricFactor:
    """A⁻¹ = F diag(signs) F′ for each matrix of a stack, of which only the lower triangle is read.

    Systems are solved through the `root` F: the inverse itself would square the loss of digits. A singular matrix has
    an infinite `log_determinant`, and a finite root that means nothing. With `definite`, any but positive definite
    matrices raise `NotPositiveDefinite`.
    """

    def __init__(self, matrices: Array, definite: bool = False) -> None:
        self.signs = np.ones(matrices.shape[:2])
        root = _inverse_cholesky(matrices)
        self.definite = root is not None
        if root is not None:
            self.root = root
            self.log_determinant = -2 * np.log(root.diagonal(0, 1, 2)).sum(axis=1)
            return
        if definite:
            raise NotPositiveDefinite
        sizes = np.abs(np.tril(matrices))
        largest = np.maximum(sizes.max(axis=1), sizes.max(axis=2))
        scales = 1 / np.sqrt(np.maximum(sizes.diagonal(0, 1, 2), 1e-8 * largest) + 1e-300)
        values, vectors = np.linalg.eigh(np.nan_to_num(matrices * scales[:, None] * scales[:, :, None]))
        self.signs[values < 0] = -1
        values = np.abs(values)
        singular = ~(values.min(axis=1) > 10 * ROUNDING * values.max(axis=1)) | ~np.isfinite(largest.sum(axis=1))
        values[singular] = scales[singular] = 1
        self.root = vectors * scales[:, :, None] / np.sqrt(values)[:, None]
        self.log_determinant = np.where(singular, np.inf, (np.log(values) - 2 * np.log(scales)).sum(axis=1))

    @property
    def negatives(self) -> Array:
        """The number of negative eigenvalues of each matrix."""
        return np.asarray((self.signs < 0).sum(axis=1))

    @property
    def _is_large_triangle(self) -> bool:
        return self.definite and len(self.root) == 1 and self.root.shape[1] >= 100

    def solve(self, right: Array) -> Array:
        if self._is_large_triangle and right.size:
            lower = self.root[0].T
            half = blas.dtrmm(1.0, lower, right.reshape(len(lower), -1), lower=1)
            return np.asarray(blas.dtrmm(1.0, lower, half, lower=1, trans_a=1, overwrite_b=1))[None]
        half = transposed(self.root) @ right
        return np.asarray(self.root @ (half if self.definite else half * self.signs[:, :, None]))

    def inverse(self) -> Array:
        if not self.definite:
            return np.asarray((self.root * self.signs[:, None]) @ transposed(self.root))
        if not self._is_large_triangle:
            return np.asarray(self.root @ transposed(self.root))
        inverse: Array = lapack.dlauum(self.root[0].T, lower=1)[0]
        _mirror(inverse)
        return inverse.T[None]


def _mirror(lower: Array, step: int = 64) -> None:
    """Fill an upper triangle of zeros from the lower one, in strips that fit the processor's cache."""
    for start in range(0, len(lower), step):
        strip = slice(start, start + step)
        lower[:start, strip] = lower[strip, :start].T
        lower[strip, strip] += np.tril(lower[strip, strip], -1).T


def _inverse_cholesky(matrices: Array) -> Array | None:
    """U⁻¹ for A = U′U, or None unless every matrix is safely positive definite."""
    count, order = matrices.shape[:2]
    if not order:
        return matrices
    if count > 2 and order <= _STACKED:
        try:
            roots = transposed(_invert_lower(np.linalg.cholesky(matrices)))
        except np.linalg.LinAlgError:
            return None
    else:
        found = []
        for matrix in matrices:
            factor, failed = lapack.dpotrf(matrix, lower=1, clean=1)
            if failed:
                return None
            found.append(lapack.dtrtri(factor, lower=1, overwrite_c=1)[0].T)
        roots = found[0][None] if count == 1 else np.array(found)
    return roots if (roots.diagonal(0, 1, 2) ** 2 * matrices.diagonal(0, 1, 2)).max() < 1 / ROUNDING else None


def _invert_lower(triangles: Array) -> Array:
    """Forward substitution on a stack. With the stack as the fastest axis, each step is one long loop."""
    order = triangles.shape[1]
    if len(triangles) < 4 * order:
        return np.tril(np.linalg.inv(triangles))
    lower = np.ascontiguousarray(triangles.transpose(1, 2, 0))
    inverse = np.zeros(lower.shape)
    for row in range(order):
        inverse[row, row] = 1 / lower[row, row]
        inverse[row, :row] = np.einsum("km,kjm->jm", lower[row, :row], inverse[:row, :row]) * -inverse[row, row]
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))
