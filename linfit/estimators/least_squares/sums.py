"""The parts of a least-squares solution that OLS and EMS share."""

from __future__ import annotations

import numpy as np

from linfit._base.arrays import Array
from linfit._base.notes import Caveat
from linfit.contract.denominators import ErrorTerm, MeanSquares
from linfit.contract.solution import Likelihood, Solution, Sums
from linfit.contract.table import Table
from linfit.contract.variances import Variances
from linfit.design.design import Design
from linfit.design.identity import identity


def information_criteria(neg2ll: float, parameters: int, n: float, bic_n: float | None = None) -> dict[str, float]:
    spare = n - parameters - 1
    return {
        "aic": neg2ll + 2 * parameters,
        "aicc": neg2ll + 2 * parameters * n / spare if spare > 0 else np.nan,
        "bic": neg2ll + parameters * float(np.log(n if bic_n is None else bic_n)),
    }


def in_fourth_powers(relative: Array, variance: float) -> Array:
    """The covariance of variances that were taken relative to `variance`; NaN where floats cannot hold it."""
    return relative * (variance * variance if variance == 0 or 1e-140 < variance < 1e140 else np.nan)


def explained_variance(design: Design, rss: float) -> dict[str, float]:
    """R² and its adjustment. The total is corrected if the columns span the intercept, even without one."""
    fitted, layout = design.least_squares, design.layout
    centred = any(not term.covariates for term in layout.terms)
    total = fitted.corrected_total if centred else fitted.rss + float(fitted.coordinates @ fitted.coordinates)
    spare = layout.n - fitted.span.rank
    r2 = 1 - rss / total if total > 0 else np.nan
    return {"r2": r2, "adj_r2": 1 - (1 - r2) * (layout.n - centred) / spare if spare else np.nan, "mean": fitted.mean}


def residual_error(design: Design) -> ErrorTerm:
    fitted = design.least_squares
    df = design.layout.n - fitted.span.rank
    return ErrorTerm((0.0 if fitted.exact else fitted.rss) / df if df else np.nan, df)


def least_squares_solution(design: Design, method: str) -> Solution:
    fitted = design.least_squares
    layout = design.layout
    n = layout.n
    rank = fitted.span.rank
    first = int(layout.intercept)
    error = residual_error(design)
    ms = error.ms
    df = n - rank
    rss = 0.0 if fitted.exact else fitted.rss
    caveats = []
    if not df:
        text = (
            "The model is saturated: it leaves no residual degrees of freedom, so nothing is tested against the "
            "residual. Drop the highest interaction, or add replicates."
        )
        caveats.append(Caveat(text, "saturated"))
    elif fitted.exact:
        cause = "The response is constant" if fitted.corrected_total == 0 else "The model fits exactly"
        caveats.append(Caveat(f"{cause}, so there is no error to test against.", "exact fit"))
    neg2ll = n * float(np.log(2 * np.pi * rss / n) + 1) - design.log_weights if rss else np.nan
    stats = {"sigma": ms**0.5, **explained_variance(design, rss), "neg2ll": neg2ll}
    matrix = Table(("Residual",), ("Residual",), np.array([[ms]]))
    spread = in_fourth_powers(np.array([[2 / df if df else np.nan]]), ms)
    return Solution(
        coefficients=fitted.coordinates,
        covariance=np.eye(rank) if layout.absorbed is None else identity(rank),
        denominator=MeanSquares(error),
        method=method,
        stats={**stats, **information_criteria(neg2ll, rank + 1, n), "deviance": rss, "converged": True},
        caveats=tuple(caveats),
        default_type=layout.conventions.least_squares_type,
        sums=Sums(float(fitted.coordinates[first:] @ fitted.coordinates[first:]), rank - first, rss, df),
        likelihood=Likelihood(neg2ll, rank + 1),
        variances=Variances(("Residual",), ("residual",), (False,), np.array([ms]), spread, residual={"": matrix}),
        noise=np.array([[ms]]),
    )
