"""The rank of [X Z], on which containment degrees of freedom rest."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit.design.cells import is_nested, number_cells
from linfit.engine.equations import Equations
from linfit.engine.terms import Term
from linfit.linalg import factor_cells, orthonormal_basis

_RIDGE = 1e-10  # beside columns of length 1


def rank_with(fixed: Array, terms: Sequence[Term]) -> int:
    """rank [X Z], for X of full rank. The terms' structures play no part.

    With a tiny ridge, the leverages of Z sum to its rank. They come from a sparse factor, so no dense Z′ Z is formed.
    """
    height = len(fixed)
    slopes: list[tuple[Codes, Array]] = []
    for term in terms:
        subjects = np.arange(height) if term.subjects is None else term.subjects
        cells = number_cells([subjects + 1] + ([] if term.points is None else [term.points]), height)[0]
        values = (np.ones((1, height)) if term.values is None else term.values) * (subjects >= 0)
        same = [
            number for number, (other, _) in enumerate(slopes) if is_nested(cells, other) and is_nested(other, cells)
        ]
        slopes.append((cells, np.concatenate([slopes.pop(same[0])[1], values]) if same else values))
    if not slopes:
        return int(fixed.shape[1])
    columns = []
    size = 0
    for cells, values in slopes:
        count = int(cells.max()) + 1
        factor_cells(values, cells, count, tolerance=1e-8)
        columns.append(size + cells * len(values) + np.arange(len(values))[:, None])
        size += count * len(values)
    equations = Equations(np.concatenate(columns), size)
    values = np.concatenate([own for _, own in slopes])
    factor = equations.factor(values, np.full(height, 1 / _RIDGE))
    random = equations.matrix(values)
    rest = orthonormal_basis(fixed)
    for _ in range(2):
        rest = rest - random @ factor.solve(random.T @ rest) / _RIDGE
    return round(size - float(factor.inverse_diagonal().sum())) + int((np.linalg.eigvalsh(rest.T @ rest) > 1e-9).sum())
