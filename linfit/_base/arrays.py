"""Names for the array types that the signatures use."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""Floating-point numbers."""

Codes: TypeAlias = NDArray[Any]
"""Whole numbers that index levels, cells, rows or columns; −1 means none."""

Mask: TypeAlias = NDArray[Any]
"""Booleans."""

Level: TypeAlias = str | int | float | bool
