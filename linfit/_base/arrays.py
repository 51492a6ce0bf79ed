"""Names for the types that the signatures use."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating]
"""Floating-point numbers."""

Codes: TypeAlias = NDArray[np.integer]
"""Whole numbers that index levels, cells, rows or columns; −1 means none."""

Mask: TypeAlias = NDArray[np.bool_]

Level: TypeAlias = str | int | float | bool

Data: TypeAlias = Any
"""What a user gives as data: a frame of any library, a dict of columns, or a path. No one type covers them."""
