"""Variance inflation factors, generalized to terms of several columns (Fox and Monette 1992)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from linfit._base.errors import check_choice, listed
from linfit.contract.solution import Fit
from linfit.design.coding import coded_parameters, coding_of
from linfit.inference.anova import tested_terms
from linfit.inference.empty_cells import empty_cell_notes
from linfit.linalg import triangle_of
from linfit.report.result import Result


def variance_inflation(fit: Fit, coding_name: str | None) -> Result:
    layout, span = fit.layout, fit.span
    if check_choice("coding", coding_name, (None, "treatment", "sum")) is None:
        coding_name = "sum" if layout.conventions.coding == "sum" else "treatment"
    coding = coding_of(layout, str(coding_name))
    inverse, kept = coded_parameters(span, coding)
    columns = span.factor @ coding.matrix
    centred = columns[int(layout.intercept) :]  # the first working coordinate is the mean
    lengths = np.linalg.norm(centred, axis=0)
    aliased = np.ones(len(lengths), bool)
    shares = np.abs(inverse @ np.delete(columns, kept, axis=1)) * lengths[kept, None]
    aliased[kept] = (shares > 1e-7 * np.delete(lengths, kept)).any(axis=1)
    terms = tested_terms(fit)
    logs = []
    df = np.array([np.count_nonzero(coding.owners == term) for term in terms], int)
    for term in terms:
        own = coding.owners == term
        if aliased[own].any() or not own.any():
            logs.append(np.inf if own.any() else np.nan)
            continue
        # det(X′X) over the term's columns, times det (X′X)⁻¹ over the same.
        diagonals = [triangle_of(block).diagonal() for block in (centred[:, own], inverse[own[kept]].T)]
        logs.append(2 * np.log(np.abs(diagonals)).sum())
    with np.errstate(over="ignore"):
        values = {"df": df, "vif": np.exp(logs), "se_factor": np.exp(np.array(logs) / (2 * np.maximum(df, 1)))}
    table = pd.DataFrame(values, index=[layout.terms[term].label for term in terms])
    notes = [*fit.solution.caveats]
    if (df > 1).any():
        notes.append("With more than 1 df the VIF is generalized; compare terms by se_factor, its (2 df)th root.")
    if any(term.factors and len(term.variables) > 1 for term in layout.terms):
        notes.append(f"With interactions the factors depend on the coding, which is {coding_name!r} here.")
    if not layout.intercept:
        notes.append("Without an intercept the columns are not centred.")
    if np.isinf(logs).any():
        notes.append(f"Exactly collinear: {listed(table.index[np.isinf(logs)])}.")
        notes += empty_cell_notes(layout)
    return Result("Variance inflation factors", table, notes)
