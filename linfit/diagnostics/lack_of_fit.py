"""The residual sum of squares, split into pure error and lack of fit."""

from __future__ import annotations

import numpy as np

from linfit.contract.denominators import FTest
from linfit.contract.solution import Fit
from linfit.design.cells import number_cells, representatives
from linfit.design.design import Design
from linfit.diagnostics.requirements import least_squares_sums
from linfit.inference.anova import tests_table
from linfit.inference.prediction import fitted_values
from linfit.report.result import Result


def lack_of_fit(fit: Fit, design: Design) -> Result:
    sums = least_squares_sums(fit, "lack_of_fit()")
    rows = design.rows
    settings = [np.unique(values, return_inverse=True)[1] for values in rows.variables.values()]
    ids, count = number_cells([*rows.codes.values(), *settings], len(rows))
    weights = design.total_weights
    totals = np.bincount(ids, weights)
    # Differences from one replicate are exactly 0 where the replicates agree.
    offsets = design.response - design.response[representatives(ids, count)][ids]
    pure = float(weights @ (offsets - (np.bincount(ids, weights * offsets) / totals)[ids]) ** 2)
    df = count - fit.span.rank
    pure_df = fit.layout.n - count
    lack = 0.0
    if df and sums.residual:
        lack = float((np.bincount(ids, weights * (design.response - fitted_values(fit, design))) ** 2 / totals).sum())
    notes = [*fit.solution.caveats, f"Distinct settings of the model's factors and covariates: {count:,}."]
    if not pure_df:
        notes.append("No setting is replicated, so there is no pure error to test against.")
    elif not df:
        notes.append("The model has a parameter for every setting, so it cannot lack fit.")
    elif not pure:
        notes.append("The replicates agree exactly, so there is no pure error to test against.")
    test = FTest(df, pure_df, lack / df / (pure / pure_df), lack) if df and pure else FTest(df, ss=lack)
    table = tests_table([test, FTest(pure_df, ss=pure)], ["Lack of fit", "Pure error"], (sums.residual, df + pure_df))
    return Result("Lack of fit", table, notes)
