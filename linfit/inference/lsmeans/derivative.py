"""The derivatives of a model's numeric columns with respect to one variable."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from linfit._base.arrays import Array

_HALVINGS = 70
_ROUNDING = 2 * np.finfo(float).eps
_BROKEN = 1e4  # times the rounding error: the step has then outgrown the function's local shape


def derivatives(columns_at: Callable[[Array], Array], x: float, reach: float, sizes: Array) -> Array:
    """The derivative at x of each row of `columns_at`, or NaN if it ends, jumps or bends sharply at x.

    Five-point differences are taken with every power of 2 as the step, from the spacing of floats up to `reach`. Each
    column takes the step at which its differences change least, among those below the first that leaves its domain
    or crosses a break. `sizes` are the columns' typical magnitudes, which set the floor of rounding error.
    """
    top = int(np.log2(max(reach, 64 * np.spacing(abs(x)))))
    steps = 2.0 ** np.arange(top - _HALVINGS, top)
    steps = steps[steps >= 2 * np.spacing(abs(x))]
    values = columns_at((x + np.outer([-2, -1, 1, 2], steps)).ravel()).reshape(-1, 4, len(steps))
    with np.errstate(all="ignore"):
        slopes = (8 * (values[:, 2] - values[:, 1]) - (values[:, 3] - values[:, 0])) / (12 * steps)
        magnitudes = np.maximum(np.abs(values[:, 1]), sizes[:, None])
        rounding = _ROUNDING * (magnitudes + np.abs(x * slopes)) / steps
        changes = np.abs(np.diff(slopes, axis=1))
        intact = changes <= _BROKEN * rounding[:, :-1]
        errors = np.where(np.logical_and.accumulate(intact, axis=1), changes + rounding[:, :-1], np.inf)
        chosen = np.arange(len(slopes)), errors.argmin(axis=1)
        settled = errors[chosen] <= 1e-4 * (np.abs(slopes[chosen]) + magnitudes[:, 0] / reach)
        # The slopes to the right and to the left differ in proportion to the step, unless there is a corner.
        turns = np.abs((values[:, 3] - values[:, 2]) - (values[:, 1] - values[:, 0])) / steps
        corner = (turns[chosen] > _BROKEN * rounding[chosen]) & (turns[:, 1:][chosen] < 1.1 * turns[chosen])
    return np.where(settled & ~corner, slopes[chosen], np.nan)
