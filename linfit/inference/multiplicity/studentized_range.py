"""The studentized range, for thousands of values at once.

The tail of the range of k normal variables is tabulated once for each k. `Studentized` then averages it over the
distribution of the estimated standard deviation.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from linfit._base.arrays import Array
from linfit.inference.multiplicity.studentized import Studentized

_STEP = 0.02
_INTEGRATED = 20.0  # beyond this range no two pairs are that wide at once, so the pairs' tails add up
_LARGEST = 56.0


def _integrated_tail(k: int, count: int) -> Array:
    """k ∫ φ(z) (Φ(z)^(k−1) − (Φ(z) − Φ(z − w))^(k−1)) dz for the first `count` multiples w of the step."""
    reach = count + 900
    z = np.arange(-reach, reach) * (_STEP / 2)
    below = special.ndtr(z)
    density = np.exp((k - 1) * special.log_ndtr(z) - z**2 / 2)
    halves = np.arange(count)[:, None]
    centred = reach + np.arange(-900, 900, 10)  # the largest of the k values lies near w / 2
    with np.errstate(divide="ignore"):
        others_out = -np.expm1((k - 1) * np.log1p(-below[centred - halves] / below[centred + halves]))
    tail: Array = np.einsum("ij,ij->i", density[centred + halves], others_out) * (5 * _STEP * k / np.sqrt(2 * np.pi))
    return tail


@lru_cache(maxsize=256)
def _range_tail(k: int) -> Callable[[Array], Array]:
    """P(range > w), by cubic interpolation of its logarithm."""
    w = np.arange(0, _LARGEST + 3 * _STEP, _STEP)
    table = np.log(k * (k - 1)) + special.log_ndtr(-w / np.sqrt(2))
    count = round(_INTEGRATED / _STEP)
    table[:count] = np.minimum(np.log(_integrated_tail(k, count)), 0)
    table = np.concatenate([[4 * table[0] - 6 * table[1] + 4 * table[2] - table[3]], table])
    before = table[:-3]
    at = table[1:-2]
    after = table[2:-1]
    beyond = table[3:]
    c2 = (before + after) / 2 - at
    c3 = (beyond - before) / 6 + (at - after) / 2
    c1 = after - at - c2 - c3

    def tail(width: Array) -> Array:
        position = np.minimum(width, _LARGEST) / _STEP
        cell = position.astype(np.intp)
        t = position - cell
        return np.asarray(np.exp(at[cell] + t * (c1[cell] + t * (c2[cell] + t * c3[cell]))))

    return tail


def largest_pair(k: int) -> Studentized:
    """The largest |t| among all pairs of k independent means: the studentized range over √2."""
    range_tail = _range_tail(k)
    return Studentized(lambda w: range_tail(w * np.sqrt(2)), k * (k - 1) // 2, sides=2)
