"""Linear algebra that knows no statistics: QR and symmetric factorizations, matrix roots and step halving."""

from linfit.linalg.qr import (
    factor_cells,
    invert_triangle,
    orthogonal_complement,
    orthonormal_basis,
    thin_qr,
    triangle_of,
    triangularize,
)
from linfit.linalg.roots import inverse_root, is_semidefinite, matrix_root, pivoted_root, scaled_spectrum, whitener
from linfit.linalg.sparse import Elimination, SparseFactor, SparseInverse
from linfit.linalg.steps import halve_step
from linfit.linalg.symmetric import NotPositiveDefinite, SymmetricFactor, transposed
from linfit.linalg.tolerances import DEPENDENT, NULL, ROUNDING, SINGULAR

__all__ = [
    "DEPENDENT",
    "NULL",
    "ROUNDING",
    "SINGULAR",
    "Elimination",
    "NotPositiveDefinite",
    "SparseFactor",
    "SparseInverse",
    "SymmetricFactor",
    "factor_cells",
    "halve_step",
    "inverse_root",
    "invert_triangle",
    "is_semidefinite",
    "matrix_root",
    "orthogonal_complement",
    "orthonormal_basis",
    "pivoted_root",
    "scaled_spectrum",
    "thin_qr",
    "transposed",
    "triangle_of",
    "triangularize",
    "whitener",
]
