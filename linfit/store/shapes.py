"""The rules for shapes, indices and names that the checks of a stored model share."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit.store.codec import Invalid


def require(holds: object, part: str) -> None:
    if not holds:
        raise Invalid(f"its {part} do not agree with the rest of the model")


def require_floats(values: Array, shape: Sequence[int | None], part: str) -> None:
    """None stands for any length."""
    require(values.dtype == np.float64 and values.ndim == len(shape), part)
    require(all(wanted in (None, length) for wanted, length in zip(shape, values.shape, strict=True)), part)


def require_finite(values: Array, shape: Sequence[int | None], part: str, least: float = -np.inf) -> None:
    require_floats(values, shape, part)
    require(np.isfinite(values).all() and (values >= least).all(), part)


def require_indices(values: Codes, count: int, part: str, increasing: bool = False) -> None:
    require(values.ndim == 1 and values.dtype.kind == "i" and values.itemsize >= 4, part)
    require(((values >= 0) & (values < count)).all() and (not increasing or (np.diff(values) > 0).all()), part)


def require_among(names: Iterable[str], known: Collection[str], part: str) -> None:
    names = list(names)
    require(len(set(names)) == len(names) and all(name in known for name in names), part)
