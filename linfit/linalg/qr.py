"""QR factorizations: whole, without dependent columns, and within cells of rows."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from linfit._base.arrays import Array, Codes, Mask

_SMALL = 10_000  # entries, below which NumPy's checks cost more than the work
_LONG_SUM = 16  # rows per cell


@lru_cache(maxsize=64)
def _upper(rows: int, columns: int) -> Mask:
    return np.arange(rows)[:, None] <= np.arange(columns)


def triangle_of(matrix: Array) -> Array:
    """The R of A = Q R."""
    if matrix.size > _SMALL or not matrix.size:
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    packed: Array = lapack.dgeqrf(matrix)[0][: matrix.shape[1]]
    return np.asarray(packed * _upper(*packed.shape))


def thin_qr(matrix: Array) -> tuple[Array, Array]:
    """Q and R, with Q no wider than A."""
    height, width = matrix.shape
    if matrix.size > _SMALL or not 0 < width <= height:
        basis, triangle = np.linalg.qr(matrix)
        return basis, triangle
    packed, reflectors = lapack.dgeqrf(matrix, lwork=64 * width)[:2]
    return lapack.dorgqr(packed, reflectors, lwork=64 * width)[0], packed[:width] * _upper(width, width)


def orthonormal_basis(matrix: Array) -> Array:
    """Orthonormal columns with the span of some independent ones."""
    return thin_qr(matrix)[0]


def orthogonal_complement(matrix: Array) -> Array:
    """Orthonormal columns that span all that is orthogonal to some independent ones."""
    return np.linalg.qr(matrix, mode="complete")[0][:, matrix.shape[1] :]


def invert_triangle(triangle: Array) -> Array:
    """The inverse of an upper triangular matrix."""
    return np.asarray(lapack.dtrtri(triangle)[0]) if len(triangle) else triangle


def triangularize(matrix: Array, floors: Array) -> tuple[Array, Codes]:
    """Householder QR that skips each column which depends on earlier ones. Returns R and the columns kept.

    A column is skipped if what is left of it is no longer than its floor. Only the first `len(floors)` columns may be
    kept. R has as many rows as `matrix`.
    """
    work = np.array(matrix, float, order="C")
    kept: list[int] = []
    nonzero = work[:, : len(floors)] != 0
    lowest = len(work) - np.argmax(nonzero[::-1], axis=0) if len(work) else np.zeros(len(floors), np.intp)
    depths = np.maximum.accumulate(np.where(nonzero.any(axis=0), lowest, 0))
    for column, (floor, depth) in enumerate(zip(floors.tolist(), depths.tolist(), strict=True)):
        row = len(kept)
        below = work[row:depth, column]
        length = float(below @ below) ** 0.5
        if length <= floor:
            below[:] = 0
            continue
        kept.append(column)
        if length != abs(below[0]) or below[1:].any():
            pivot = -length if below[0] > 0 else length
            mirror = below.copy()
            mirror[0] -= pivot
            rest = work[row:depth, column + 1 :]
            rest += np.outer(mirror, (mirror @ rest) / (pivot * mirror[0]))
            below[:] = 0
            below[0] = pivot
    return work, np.array(kept, np.intp)


def factor_cells(columns: Array, ids: Codes, count: int, tolerance: float = 0.0) -> Array:
    """QR within each cell, by modified Gram-Schmidt. Overwrites `columns` with Q, and returns R as [row, column, cell].

    A column that keeps less than `tolerance` of its length in a cell counts as dependent there.
    """
    width = len(columns)
    triangles = np.zeros((width, width, count))
    work = np.empty(len(ids))
    for i, column in enumerate(columns):
        norms = np.sqrt(np.bincount(ids, np.multiply(column, column, out=work), count))
        if tolerance and i:
            norms[norms <= tolerance * np.sqrt((triangles[:i, i] ** 2).sum(axis=0))] = 0
        triangles[i, i] = norms
        column *= np.divide(1, norms, out=np.zeros(count), where=norms > 0).take(ids, out=work, mode="clip")
        for j in range(i + 1, width):
            triangles[i, j] = np.bincount(ids, np.multiply(column, columns[j], out=work), count)
            columns[j] -= np.multiply(column, triangles[i, j].take(ids, out=work, mode="clip"), out=work)
            if i == 0 and len(ids) > _LONG_SUM * count:
                # The rounding errors of a long sum of like values add up. A second pass takes them out.
                rest = np.bincount(ids, column * columns[j], count)
                columns[j] -= column * rest[ids]
                triangles[i, j] += rest
    return triangles
