"""Minimum variance quadratic unbiased estimates of variance components, for prior variances of 0."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.design.design import Design


def mivque0_variances(design: Design) -> Array:
    """The variance of each random intercept, then the residual's.

    With M the projection away from the fixed effects, and Z = I for the residual, they solve
    Σⱼ ‖Zᵢ′MZⱼ‖² σⱼ² = ‖Zᵢ′My‖².
    """
    basis = design.matrix()
    n = len(design.rows)
    residuals = design.response - basis @ design.least_squares.coordinates
    cells = [term.locate(design.rows.codes, n) for term in design.layout.random] + [np.arange(n)]
    indicators = [csr_array((np.ones(n), (ids, np.arange(n)))) for ids in cells]
    fixed = [indicator @ basis for indicator in indicators]
    system = np.empty((len(cells), len(cells)))
    for i, j in zip(*np.triu_indices(len(cells)), strict=True):
        counts = indicators[i] @ indicators[j].T
        shared = ((fixed[i].T @ fixed[i]) * (fixed[j].T @ fixed[j])).sum()
        system[i, j] = system[j, i] = (counts.data**2).sum() - 2 * ((counts @ fixed[j]) * fixed[i]).sum() + shared
    sizes = np.sqrt([(np.bincount(ids).astype(float) ** 2).sum() for ids in cells])
    if np.linalg.eigvalsh(system / np.outer(sizes, sizes))[0] < 1e-11:
        raise LinfitError("A random term cannot be told from the other terms or from the residual. Remove it.")
    return np.linalg.solve(system, [((indicator @ residuals) ** 2).sum() for indicator in indicators])
