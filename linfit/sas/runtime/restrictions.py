"""Least squares under linear restrictions, for the RESTRICT statement of PROC REG."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import linalg, special

from linfit._base.errors import LinfitError
from linfit.model import Model
from linfit.report.result import Result
from linfit.sas.descriptive.sample import Tables
from linfit.sas.runtime.regression import Regression


def restricted_tables(
    model: Model, rows: Sequence[Mapping[str, float]], constants: Sequence[float], alpha: float = 0.05
) -> Tables:
    """Under L b = c, b = b₀ + N g, where L b₀ = c and L N = 0. The multipliers λ solve L′λ = X′(y − X b)."""
    fit = Regression(model)
    lengths = np.linalg.norm(fit.x, axis=0)
    lengths[lengths == 0] = 1
    x = fit.x / lengths
    restrictions = np.array([[row.get(label, 0) for label in fit.labels] for row in rows]) / lengths
    sizes = np.linalg.norm(restrictions, axis=1)
    restrictions /= sizes[:, None]
    free = linalg.null_space(restrictions)
    rank = free.shape[1]
    df = model.stats["n"] - rank
    if rank != len(lengths) - len(rows) or df < 1 or not rank or np.linalg.matrix_rank(x @ free, 1e-9) < rank:
        raise LinfitError("RESTRICT needs independent equations that leave one solution, and df for the error.")
    inverse = np.linalg.pinv(restrictions)
    start = inverse @ (constants / sizes)
    q, r = np.linalg.qr(x @ free)
    root = free @ np.linalg.inv(r)
    estimates = start + root @ q.T @ (fit.y - x @ start)
    residuals = fit.y - x @ estimates
    sse = residuals @ residuals
    mse = sse / df
    total = (fit.centred(fit.y) ** 2).sum()

    dfs = np.array([rank - fit.intercept, df, model.stats["n"] - fit.intercept])
    ms = (total - sse) / dfs[0] if dfs[0] else np.nan
    anova = {"df": dfs, "ss": [total - sse, sse, total], "ms": [ms, mse, np.nan]}
    anova |= {"F": [ms / mse, np.nan, np.nan], "p": [special.fdtrc(dfs[0], df, ms / mse), np.nan, np.nan]}
    yield (
        "ANOVA",
        Result("Analysis of variance under the restrictions", pd.DataFrame(anova, ["Model", "Residual", "Total"])),
    )
    mean = fit.roots @ fit.y / (fit.roots @ fit.roots)
    measures = {"sigma": mse**0.5, "mean": mean, "cv": 100 * mse**0.5 / mean, "r2": 1 - sse / total}
    measures["adj_r2"] = 1 - mse * dfs[2] / total
    yield "FitStatistics", Result("Fit statistics", pd.DataFrame(measures, index=[fit.response]))

    directions = x @ inverse
    directions -= q @ (q.T @ directions)
    # An equation that only identifies the parameters has no multiplier, and a fixed parameter no variance.
    directions[:, np.linalg.norm(directions, axis=0) < 1e-9] = 0
    root[np.linalg.norm(free, axis=1) < 1e-12] = 0
    values = np.concatenate([estimates / lengths, residuals @ directions / sizes])
    se = mse**0.5 * np.concatenate([np.linalg.norm(root, axis=1) / lengths, np.linalg.norm(directions, axis=0) / sizes])
    t = values / np.where(se > 0, se, np.nan)
    is_multiplier = np.arange(len(values)) >= len(lengths)
    p = np.where(is_multiplier, special.betainc((df - 1) / 2, 0.5, 1 - t**2 / df), 2 * special.stdtr(df, -np.abs(t)))
    margin = np.where(is_multiplier, np.nan, special.stdtrit(df, 1 - alpha / 2) * se)
    columns = {"estimate": values, "se": se, "df": df, "t": t, "p": p}
    columns |= {"lower": values - margin, "upper": values + margin}
    table = pd.DataFrame(columns, [*fit.labels, *(f"RESTRICT {at + 1}" for at in range(len(rows)))])
    note = "The RESTRICT rows are Lagrange multipliers, whose p-values come from the beta distribution."
    yield "ParameterEstimates", Result("Coefficients under the restrictions", table, [note])
