"""Linear combinations of variables: PROC PRINCOMP and PROC SCORE."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.report.result import Result
from linfit.sas.descriptive.reshaping import with_columns
from linfit.sas.descriptive.sample import Tables, analysed, numbers_of, row_weights


def eigenvectors(matrix: Array) -> tuple[Array, Array]:
    """Of a symmetric matrix, from the largest root. Each vector has the sign that makes its sum, or else its first
    element, positive."""
    roots, vectors = np.linalg.eigh(matrix)
    leading = vectors.sum(axis=0) + 1e-9 * vectors[0]
    return roots[::-1], (vectors * np.where(leading < 0, -1, 1))[:, ::-1]


@dataclass
class Components:
    """The principal components of the correlations, or with `cov` of the covariances, in the complete rows."""

    table: pd.DataFrame
    var: Sequence[str] | None = None
    by: Sequence[str] = ()
    id: Sequence[str] = ()
    weight: str | None = None
    freq: str | None = None
    cov: bool = False
    n: int | None = None
    prefix: str = "Prin"

    def __post_init__(self) -> None:
        self.names = analysed(self.table, self.var, [*self.by, *self.id, self.weight, self.freq])
        if not self.names:
            raise LinfitError("PROC PRINCOMP needs a numeric variable.")
        values = np.column_stack([numbers_of(self.table, name) for name in self.names])
        weights, counts = row_weights(self.table, self.weight, self.freq)
        used = np.isfinite(values).all(axis=1) & (weights * counts > 0)
        self.count = counts[used].sum()
        if self.count < 2 or not np.ptp(values[used], axis=0).all():
            raise LinfitError("PROC PRINCOMP needs variables that vary in the rows that are complete.")
        weights = (weights * counts)[used]
        self.means = weights @ values[used] / weights.sum()
        centred = values - self.means
        self.sd = np.sqrt(weights @ centred[used] ** 2 / (self.count - 1))
        self.scaled = centred if self.cov else centred / self.sd
        self.matrix = (self.scaled[used].T * weights) @ self.scaled[used] / (self.count - 1)
        roots, vectors = eigenvectors(self.matrix)
        self.roots = np.where(roots > 1e-14 * roots[0], roots, 0)
        self.vectors = vectors[:, : self.n]
        self.labels = [f"{self.prefix}{at + 1}" for at in range(self.vectors.shape[1])]


def component_tables(table: pd.DataFrame, **options: object) -> Tables:
    found = Components(table, **options)  # type: ignore[arg-type]
    names = found.names
    simple = pd.DataFrame({"n": found.count, "mean": found.means, "std": found.sd}, names)
    yield "SimpleStatistics", Result("Simple statistics", simple)
    name, title = ("Cov", "Covariance matrix") if found.cov else ("Corr", "Correlation matrix")
    yield name, Result(title, pd.DataFrame(found.matrix, names, names), statistics=False)
    shares = found.roots / found.roots.sum()
    columns = {"eigenvalue": found.roots, "difference": -np.diff(found.roots, append=np.nan), "proportion": shares}
    roots = pd.DataFrame(columns | {"cumulative": shares.cumsum()}, range(1, len(names) + 1))
    yield "Eigenvalues", Result(f"Eigenvalues of the {title.lower()}", roots.head(len(found.labels)))
    vectors = pd.DataFrame(found.vectors, names, found.labels)
    yield "Eigenvectors", Result("Eigenvectors", vectors, ["The sign of a component is arbitrary."], statistics=False)


def component_scores(table: pd.DataFrame, std: bool = False, **options: object) -> pd.DataFrame:
    """With `std` each score has variance 1, and otherwise its eigenvalue."""
    found = Components(table, **options)  # type: ignore[arg-type]
    scores = found.scaled @ found.vectors
    if std:
        scores /= np.sqrt(np.where(found.roots > 0, found.roots, np.nan))[: len(found.labels)]
    return with_columns(table, dict(zip(found.labels, scores.T, strict=True)))


def linear_scores(
    table: pd.DataFrame,
    estimates: pd.DataFrame,
    var: Sequence[str],
    predict: bool = False,
    residual: bool = False,
) -> pd.DataFrame:
    """A score for each row PARMS of REG's OUTEST=. A response has the coefficient −1 there, which `predict` makes 0."""
    estimates = estimates.rename(columns=str.casefold)
    if lacking := [name for name in ("_TYPE_", "_MODEL_", *var) if name.casefold() not in estimates]:
        raise LinfitError(f"SCORE= takes the OUTEST= of PROC REG, with each variable of VAR. It lacks {lacking[0]}.")
    estimates = estimates[estimates["_type_"] == "PARMS"]
    if estimates.empty or estimates["_model_"].duplicated().any():
        raise LinfitError("SCORE= must have one row of type PARMS for each model.")
    slopes = np.column_stack([numbers_of(estimates, name.casefold()) for name in var])
    intercepts = numbers_of(estimates, "intercept") if "intercept" in estimates else np.zeros(len(estimates))
    values = np.column_stack([numbers_of(table, name) for name in var])
    columns = {}
    for label, intercept, own in zip(estimates["_model_"], np.nan_to_num(intercepts), slopes, strict=True):
        used = ~np.isnan(own) & ~(predict & (own == -1))
        columns[str(label)] = (intercept + values[:, used] @ own[used]) * (-1 if residual else 1)
    return with_columns(table, columns)
