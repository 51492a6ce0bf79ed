"""Whether one model's fixed effects span another's, and whether their restricted likelihoods have one constant."""

from __future__ import annotations

import numpy as np

from linfit._base.arrays import Array
from linfit.contract.solution import Fit
from linfit.design.coding import coded_parameters, coding_of
from linfit.design.rows import Rows, indicator_entries, times_indicators

_OUTSIDE = 1e-6  # of a vector's length: less than this outside a span is rounding error


def spans(large: Fit, large_rows: Rows, small: Fit, small_rows: Rows, own_rows: bool) -> bool:
    """Whether a vector in general position in the small span lies in the large one."""
    direction = np.cos(np.arange(small.span.rank) + 1.0)
    probe = _times(small, small_rows, direction[:, None])[:, 0]
    if not own_rows:
        count = 10 * large.span.rank + 500
        codes = {name: column[:count] for name, column in large_rows.codes.items()}
        matrix = times_indicators(large.layout, codes, large_rows.numeric[:, :count], large.span.basis)
        probe = probe[:count]
        rest = probe - matrix @ np.linalg.lstsq(matrix, probe, rcond=None)[0]
        return bool(np.linalg.norm(rest) <= _OUTSIDE * np.linalg.norm(probe))
    weights = np.ones(len(probe)) if large_rows.total_weights is None else large_rows.total_weights
    columns, values = indicator_entries(large.layout, large_rows.codes, large_rows.numeric)
    rest = np.array(probe, float)
    for _ in range(2):  # the working coordinates are orthonormal here; a second pass removes what rounding left
        products = np.bincount(columns.ravel(), (values * (weights * rest)[:, None]).ravel(), large.layout.size)
        rest = rest - _times(large, large_rows, large.span.working(np.array([products], float)).T)[:, 0]
    return bool(weights @ rest**2 <= _OUTSIDE**2 * (weights @ probe**2))


def _times(fit: Fit, rows: Rows, coordinates: Array) -> Array:
    return times_indicators(fit.layout, rows.codes, rows.numeric, fit.span.parameters(coordinates))


def restricted_constant(fit: Fit) -> float:
    """log |X′X| in the restricted likelihood's coding. By it, that depends on the columns and not just their span."""
    coding = coding_of(fit.layout, "sum" if fit.layout.conventions.coding == "sum" else "sas")
    return -2 * float(np.linalg.slogdet(coded_parameters(fit.span, coding)[0])[1])
