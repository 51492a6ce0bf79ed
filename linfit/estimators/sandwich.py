"""The middle of sandwich covariances: heteroscedasticity-consistent, and over clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, listed
from linfit.design.cells import number_cells
from linfit.design.design import Design

COVARIANCES = ("model", "hc0", "hc1", "hc2", "hc3")
_LEVERAGE_POWERS = {"hc2": 0.5, "hc3": 1.0}

Names = str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class Meat:
    """The estimated covariance of the total score, and the df that go with it."""

    matrix: Array
    df: float
    description: str
    caveats: tuple[str, ...] = ()


def column_list(option: str, names: Any) -> tuple[str, ...]:
    """An option that names no column, one, or several."""
    found = () if names is None else (names,) if isinstance(names, str) else names
    if not (isinstance(found, tuple | list) and all(isinstance(name, str) for name in found)):
        raise LinfitError(f"{option}= takes column names. Put the values in the data, and name that column.")
    return tuple(found)


def one_column(option: str, name: Any) -> tuple[str, ...]:
    """An option that names no column, or one."""
    if name is not None and not isinstance(name, str):
        raise LinfitError(f"{option}= takes the name of a column. Put the values in the data, and name that column.")
    return column_list(option, name)


def groups_of(design: Design, names: Sequence[str]) -> tuple[Codes, int]:
    """Each usable row's combination of some of `Needs.labels`, and how many there are."""
    return number_cells([design.rows.extra_codes[name] for name in names], len(design.rows))


def summing_matrix(ids: Codes, count: int, weights: Array) -> csr_array:
    """The matrix that takes weighted sums of rows within groups."""
    return csr_array((weights, (ids, np.arange(len(ids)))), shape=(count, len(ids)))


def cluster_totals(design: Design, scores: Array, cluster: Sequence[str]) -> Array:
    ids, count = groups_of(design, cluster)
    if count < 2:
        raise LinfitError(f"{listed(cluster)} makes one cluster, which shows no variation. Name a finer column.")
    return summing_matrix(ids, count, design.freq) @ scores


def row_meat(design: Design, rows: Array, residuals: Array, kind: str) -> Meat:
    """HC0 to HC3. A reading's score is its row times its residual, and the `rows` are orthonormal."""
    n = design.layout.n
    spare = 1 - np.einsum("ij,ij->i", rows, rows)
    exact = spare < 1e-9
    df = n - design.span.rank
    caveats = []
    if exact.any():
        caveats.append(
            f"The model fits {design.row_name(int(np.argmax(exact)))} exactly (rows of leverage 1: {exact.sum():,}), "
            "so robust standard errors that rest on it are too small. Merge its level with another, or drop the row."
        )
    adjusted = np.where(exact, 0, residuals) / np.where(exact, 1, spare) ** _LEVERAGE_POWERS.get(kind, 0.0)
    scores = rows * (adjusted * np.sqrt(design.freq))[:, None]
    factor = np.nan if not df else n / df if kind == "hc1" else 1.0
    return Meat(factor * scores.T @ scores, df, f"Standard errors: robust ({kind.upper()}).", tuple(caveats))


def cluster_meat(
    design: Design, rows: Array, residuals: Array, kind: str, cluster: Sequence[str], counted: bool = True
) -> Meat:
    """The same over G clusters. If `counted`, HC0 and HC1 have the factor G / (G − 1)."""
    totals = cluster_totals(design, rows * residuals[:, None], cluster)
    n = design.layout.n
    count = len(totals)
    df = design.layout.n - design.span.rank
    factor = 1.0 if df else np.nan
    if kind in _LEVERAGE_POWERS:
        totals = _inflated(totals, rows * np.sqrt(design.freq)[:, None], groups_of(design, cluster)[0], kind)
    elif df:
        factor = (count / (count - 1) if counted else 1) * ((n - 1) / df if kind == "hc1" else 1)
    description = f"Standard errors: robust ({kind.upper()}) over {count:,} clusters of {listed(cluster)}."
    return Meat(factor * totals.T @ totals, count - 1, description)


def _inflated(totals: Array, rows: Array, ids: Codes, kind: str) -> Array:
    """Q′ (I − Q Q′)⁻ᵖ r for each cluster, as (I − Q′ Q)⁻ᵖ Q′ r, which needs no matrix of the cluster's size."""
    sizes = np.bincount(ids)
    order = np.argsort(ids, kind="stable")
    starts = np.cumsum(sizes) - sizes
    inflated = totals.copy()
    for size in np.unique(sizes).tolist():
        chosen = np.flatnonzero(sizes == size)
        _, roots, axes = np.linalg.svd(rows[order[starts[chosen, None] + np.arange(size)]], full_matrices=False)
        spare = 1 - roots**2
        gains = np.where(spare > 1e-9, np.maximum(spare, 1e-9) ** -_LEVERAGE_POWERS[kind], 0) - 1
        inflated[chosen] += np.einsum("gk,gkp->gp", gains * np.einsum("gkp,gp->gk", axes, totals[chosen]), axes)
    return inflated
