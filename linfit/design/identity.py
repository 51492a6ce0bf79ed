"""An identity matrix that takes no room, for the covariance of least squares with very many parameters."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from linfit._base.arrays import Array


class _Identity(np.ndarray):
    """A read-only view of one row of zeros with a 1 in its middle. Whatever is derived from it is an ordinary array."""

    whole = False

    def __matmul__(self, other: Array) -> Array:  # type: ignore[override]
        return np.array(other, float) if self.whole else np.asarray(self) @ other

    def __rmatmul__(self, other: Array) -> Array:  # type: ignore[override]
        return np.array(other, float) if self.whole else other @ np.asarray(self)

    def __reduce_ex__(self, protocol: object) -> tuple[Callable[..., Array], tuple[object]]:
        return (identity, (len(self),)) if self.whole else (np.array, (np.asarray(self),))


def identity(size: int) -> Array:
    """`np.eye(size)`, in memory and with products that are linear in the size."""
    matrix = sliding_window_view(np.eye(1, 2 * size - 1, size - 1)[0], size)[::-1].view(_Identity)
    matrix.whole = True
    return matrix


def is_identity(matrix: object) -> bool:
    """Whether this is what `identity` made."""
    return isinstance(matrix, _Identity) and matrix.whole
