"""The sandwich covariance B M B′, whose bread B is the model's covariance and whose meat M = Σ sᵢ sᵢ′.

The sᵢ are the scores of independent units: rows, subjects, clusters, or a survey's clusters about their strata's means.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from scipy.sparse import csr_array

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, listed
from linfit._base.notes import Note, without
from linfit._base.storable import stored
from linfit.contract.denominators import FixedDf, FTest, Quadratic, TestedEffect
from linfit.contract.solution import Solution, is_free_of
from linfit.design.cells import number_cells
from linfit.design.design import Design
from linfit.linalg import orthonormal_basis

Covariance = Literal["model", "hc0", "hc1", "hc2", "hc3"]
COVARIANCES = ("model", "hc0", "hc1", "hc2", "hc3")
_LEVERAGE_POWERS = {"hc2": 0.5, "hc3": 1.0}
_CANCELLED = 1e-12  # of the rows' own squared scores

Names = str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class Meat:
    """The estimated covariance of the total score, and the df that go with it."""

    matrix: Array
    df: float
    description: str
    caveats: tuple[str, ...] = ()

    def between(self, bread: Array) -> Array:
        return bread @ self.matrix @ bread.T


def meat_of(totals: Array, scores: Array, df: float, description: str, factor: float = 1.0) -> Meat:
    """Σ sᵢ sᵢ′ over the rows of `totals`, which are sums of `scores` and can span `df` dimensions.

    The estimating equations make the scores cancel in a unit that a coefficient fits alone. What is left there is
    rounding error. It is put just below 0, so that what rests on it has no standard error and no test.
    """
    matrix = totals.T @ totals
    if not (len(matrix) and np.isfinite(matrix).all()):
        return Meat(factor * matrix, df, description)
    floor = _CANCELLED * max(float(np.vdot(scores, scores)), float(np.trace(matrix))) / len(matrix)
    values, vectors = np.linalg.eigh(matrix)
    null = vectors[:, values < floor]
    matrix -= (null * (values[values < floor] + floor)) @ null.T
    if null.shape[1] == len(matrix):
        matrix *= np.nan
    if null.shape[1] <= max(len(matrix) - df, 0) or np.isnan(factor):
        return Meat(factor * matrix, df, description)
    caveat = Note(
        "The scores cancel in some direction, as happens when a level lies within one cluster or has a constant "
        "response. Robust standard errors that rest on it are missing or too small. Name finer clusters, merge "
        "levels, or use the model's covariance.",
        "empty sandwich",
    )
    return Meat(factor * matrix, df, description, (caveat,))


@stored("clustered df")
@dataclass(frozen=True, eq=False, kw_only=True)
class ClusteredDf(FixedDf):
    """A function that changes along the orthonormal columns `lone` has no df, and so no test and no limits."""

    lone: Array

    def degrees(self, quadratic: Quadratic, covariance: Array, effect: TestedEffect) -> Array:  # type: ignore[override]
        free = quadratic(self.lone @ self.lone.T) <= 1e-12 * quadratic(np.eye(len(self.lone)))
        return np.where(free, super().degrees(quadratic, covariance, effect), np.nan)

    def test(self, rows: Array, estimates: Array, covariance: Array, effect: TestedEffect) -> FTest:
        found = super().test(rows, estimates, covariance, effect)
        return found if is_free_of(rows, self.lone).all() else replace(found, F=np.nan)

    def stacked(self, rules: Sequence[Self]) -> None:
        return None


def without_lone_tests(solution: Solution, design: Design, clusters: Codes) -> Solution:
    """The solution of a sandwich, with no test of what rests on a cluster that has a level to itself.

    That is so if the columns span the cluster's indicator. Its own effect is then fitted exactly, so the sandwich has
    nothing of its variance, whether or not other terms keep the scores from cancelling to the last digit.
    """
    sums = summing_matrix(clusters, int(clusters.max()) + 1, design.total_weights)
    indicators = sums @ design.matrix()
    alone = (indicators**2).sum(axis=1) > (1 - 1e-9) * sums.sum(axis=1)
    rule = solution.denominator
    if not (alone.any() and isinstance(rule, FixedDf)):
        return solution
    lone = indicators[alone].T
    if (predictors := solution.predictors) is not None:
        spread = predictors.spread(lone.T)
        lone = spread.sum(axis=1).T / np.bincount(predictors.positions.ravel())[:, None]
        lone = lone if predictors.cumulative else spread.reshape(-1, predictors.size).T
    caveat = Note(
        f"The model gives {alone.sum():,} of the {len(alone):,} clusters a level of their own, the first being that of "
        f"{design.row_name(int(np.argmax(alone[clusters])))}. A sandwich cannot estimate their variance, so what rests "
        "on those levels has no test, and a standard error that is too small. Name finer clusters, or merge levels.",
        "empty sandwich",
    )
    return replace(
        solution,
        denominator=ClusteredDf(rule.df, rule.by_term, rule.description, lone=orthonormal_basis(lone)),
        caveats=(*without(solution.caveats, "empty sandwich"), caveat),
    )


def column_list(option: str, names: object) -> tuple[str, ...]:
    """An option that names no column, one, or several."""
    found = () if names is None else (names,) if isinstance(names, str) else names
    if not (isinstance(found, tuple | list) and all(isinstance(name, str) for name in found)):
        raise LinfitError(f"{option}= takes column names. Put the values in the data, and name that column.")
    return tuple(found)


def one_column(option: str, name: object) -> tuple[str, ...]:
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


def subject_meat(scores: Array, subjects: Codes) -> Meat:
    """The plain sum over independent subjects, with no factor for their number. It has one df less than they are."""
    totals = summing_matrix(subjects, int(subjects.max()) + 1, np.ones(len(subjects))) @ scores
    count = int(np.count_nonzero(np.bincount(subjects)))
    return meat_of(totals, scores, count - 1, f"Standard errors: empirical (sandwich), over {count:,} subjects.")


def morel_corrected(meat: Meat, n: int) -> Meat:
    """SAS's EMPIRICAL=MBN: c M + δ ψ I, for m subjects, n rows, and p coefficients whose information is the identity.

    c = (n − 1) / (n − p) · m / (m − 1), δ = min(½, p / (m − p)), and ψ = max(1, tr(M) / p).
    """
    p = len(meat.matrix)
    m = meat.df + 1
    factor = (n - 1) / (n - p) * m / (m - 1) if n > p and m > 1 else np.nan
    share = p / (m - p) if m > 3 * p else 0.5
    matrix = np.nan_to_num(meat.matrix)
    design_effect = max(1.0, float(np.trace(matrix)) / p)
    description = f"{meat.description[:-1]}, with the correction of Morel, Bokossa and Neerchal."
    return Meat(factor * matrix + share * design_effect * np.eye(p), meat.df, description, meat.caveats)


def row_meat(design: Design, rows: Array, residuals: Array, kind: str) -> Meat:
    """HC0 to HC3. A reading's score is its row times its residual, and the `rows` are orthonormal."""
    spare = 1 - np.einsum("ij,ij->i", rows, rows)
    exact = spare < 1e-9
    adjusted = np.where(exact, 0, residuals) / np.where(exact, 1, spare) ** _LEVERAGE_POWERS.get(kind, 0.0)
    scores = rows * (adjusted * np.sqrt(design.freq))[:, None]
    df = design.layout.n - design.span.rank
    factor = np.nan if not df else design.layout.n / df if kind == "hc1" else 1.0
    meat = meat_of(scores, scores, df, f"Standard errors: robust ({kind.upper()}).", factor)
    if not exact.any():
        return meat
    caveat = Note(
        f"The model fits {design.row_name(int(np.argmax(exact)))} exactly (rows of leverage 1: {exact.sum():,}), "
        "so robust standard errors that rest on it are too small. Merge its level with another, or drop the row.",
        "empty sandwich",
    )
    return replace(meat, caveats=(caveat,))


def cluster_meat(
    design: Design, rows: Array, residuals: Array, kind: str, cluster: Sequence[str], counted: bool = True
) -> Meat:
    """The same over the G clusters that some labels name. If `counted`, HC0 and HC1 have the factor G / (G − 1)."""
    ids, count = groups_of(design, cluster)
    if count < 2:
        raise LinfitError(f"{listed(cluster)} makes one cluster, which shows no variation. Name a finer column.")
    description = f"Standard errors: robust ({kind.upper()}) over {count:,} clusters of {listed(cluster)}."
    meat = adjusted_meat(design, rows, residuals, kind, ids)
    return replace(
        meat,
        matrix=meat.matrix * (count / (count - 1) if counted and kind in ("hc0", "hc1") else 1),
        description=description,
    )


def adjusted_meat(design: Design, rows: Array, residuals: Array, kind: str, ids: Codes) -> Meat:
    """The meat over the clusters `ids`, with the factor (n − 1) / (n − p) of HC1 or the leverages of HC2 and HC3."""
    scores = rows * (residuals * design.freq)[:, None]
    totals = summing_matrix(ids, int(ids.max()) + 1, np.ones(len(ids))) @ scores
    if kind in _LEVERAGE_POWERS:
        totals = _inflated(totals, rows * np.sqrt(design.freq)[:, None], ids, _LEVERAGE_POWERS[kind])
    df = design.layout.n - design.span.rank
    factor = np.nan if not df else (design.layout.n - 1) / df if kind == "hc1" else 1.0
    return meat_of(totals, scores, len(totals) - 1, "", factor)


def _inflated(totals: Array, rows: Array, ids: Codes, power: float) -> Array:
    """Q′ (I − Q Q′)⁻ᵖ r for each cluster, as (I − Q′ Q)⁻ᵖ Q′ r, which needs no matrix of the cluster's size."""
    inflated = totals.copy()
    for members in rows_by_size(ids):
        chosen = ids[members[:, 0]]
        _, roots, axes = np.linalg.svd(rows[members], full_matrices=False)
        spare = 1 - roots**2
        gains = np.where(spare > 1e-9, np.maximum(spare, 1e-9) ** -power, 0) - 1
        inflated[chosen] += np.einsum("gk,gkp->gp", gains * np.einsum("gkp,gp->gk", axes, totals[chosen]), axes)
    return inflated


def rows_by_size(ids: Codes, *within: Codes) -> list[Codes]:
    """For each size of cluster, the rows of those clusters: a line for each, sorted by the keys `within`."""
    sizes = np.bincount(ids)
    order = np.lexsort((*within, ids))
    starts = np.cumsum(sizes) - sizes
    return [order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes[sizes > 0])]
