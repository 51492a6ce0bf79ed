"""Roots of symmetric matrices and of their inverses.

Each works on the matrix scaled to a unit diagonal, so that no digit is lost to the units of a variable.
"""

from __future__ import annotations

import numpy as np

from linfit._base.arrays import Array
from linfit.linalg.tolerances import SINGULAR

_EXPLAINED = 1e-9  # the share of a variance that may be left over


def scaled_spectrum(matrices: Array) -> tuple[Array, Array, Array]:
    """Rising eigenvalues λ, eigenvectors U and a column s, with M = diag(s) U diag(λ) U′ diag(s). Takes stacks."""
    diagonals = np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))
    scales = np.sqrt(np.where(diagonals > 0, diagonals, 1))[..., None]
    values, vectors = np.linalg.eigh(matrices / scales / np.swapaxes(scales, -1, -2))
    return values, vectors, scales


def matrix_root(matrices: Array) -> Array:
    """F with F F′ = M, less any negative part. It is the symmetric root of the correlations, which is unique."""
    values, vectors, scales = scaled_spectrum(matrices)
    root: Array = (scales * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    return root


def is_semidefinite(matrices: Array, tolerance: float = _EXPLAINED) -> bool:
    return bool(scaled_spectrum(matrices)[0].min(initial=0) >= -tolerance)


def inverse_root(matrices: Array, tolerance: float = SINGULAR) -> Array:
    """F with F F′ a generalized inverse of M. Null and negative directions have no column; in a stack, one of zeros."""
    values, vectors, scales = scaled_spectrum(matrices)
    kept = values > tolerance * np.maximum(values[..., -1:], 0)
    root: Array = vectors / scales / np.sqrt(np.where(kept, values, np.inf))[..., None, :]
    return root[:, kept] if root.ndim == 2 else root


def whitener(matrix: Array) -> Array:
    """A square F with F′ M F = I. A direction in which M vanishes gets a long column, not an infinite one."""
    values, vectors, scales = scaled_spectrum(matrix)
    root: Array = vectors / scales / np.sqrt(np.maximum(values, 1e-15 * values.max(initial=1e-280)))
    return root


def pivoted_root(matrix: Array) -> Array:
    """F with F F′ = M and as few columns as its rank, by Cholesky's method with pivots."""
    scales = np.sqrt(np.maximum(np.diag(matrix), 0))
    safe = np.where(scales > 0, scales, 1)
    left = (scales > 0) * 1.0
    root = np.zeros(matrix.shape)
    rank = 0
    while rank < len(left):
        pivot = int(np.argmax(left.round(9)))  # rounded, so that ties break alike on every machine
        if left[pivot] < _EXPLAINED:
            break
        column = matrix[pivot] / (safe * safe[pivot]) - root[:rank, pivot] @ root[:rank]
        root[rank] = column / np.sqrt(left[pivot])
        left -= root[rank] ** 2
        rank += 1
    scaled: Array = scales[:, None] * root[:rank].T
    return scaled
