"""Estimates in units of a standard deviation."""

from __future__ import annotations

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_number
from linfit.contract.solution import Solution
from linfit.inference.functions import Functions
from linfit.inference.multiplicity.adjust import Testing
from linfit.inference.t_tests import t_columns


def cohens_d(functions: Functions, sigma: float | None, df: float | None, alpha: float) -> tuple[dict[str, Array], str]:
    """d = estimate / σ, with the delta method's variance se² / σ² + d² / (2 df). Also a note on σ."""
    if sigma is None:
        sigma, own_df, source = _one_reading(functions.fit.solution)
    else:
        own_df = np.inf
        source = "as given"
    df = own_df if df is None else df
    if not (check_number("sigma", sigma) > 0 and (df == np.inf or check_number("df", df) > 0)):
        raise LinfitError(f"Cohen's d needs sigma and df above 0, not {sigma:g} and {df:g}. Give others.")
    d = functions.estimates / sigma
    columns = t_columns(d, np.sqrt(functions.variances / sigma**2 + d**2 / (2 * df)), functions.df, Testing(alpha))
    note = f"The unit is a standard deviation of {sigma:.6g} on {df:.4g} df: {source}."
    return columns, note


def _one_reading(solution: Solution) -> tuple[float, float, str]:
    """The standard deviation of a reading of weight 1, its df, and what it is made of."""
    found = solution.variances
    if (
        found is None
        or not solution.normal
        or not {"residual"} <= set(found.roles)
        or {"slope", "part"} & set(found.roles)
    ):
        raise LinfitError("This model has no one standard deviation of a reading. Give sigma=, and its df=.")
    parts = np.flatnonzero(np.isin(found.roles, ("random", "residual")))
    related = [found.relationships.get(found.labels[part]) for part in parts]
    shares = np.array([1 if own is None else own.diagonal.mean() for own in related])
    total = float(found.values[parts] @ shares)
    if not total > 0:
        raise LinfitError("This model has no estimate of the error's variance. Give sigma=, and its df=.")
    spread = float(np.nansum(found.covariance[np.ix_(parts, parts)] * np.outer(shares, shares)))
    df = 2 * total**2 / spread if spread > 0 else np.inf
    return total**0.5, df, "the residual's" if len(parts) == 1 else "that of the residual and the random terms together"
