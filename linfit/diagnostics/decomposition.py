"""Each reading as the sum of the mean, the effect of each term, and a residual."""

from __future__ import annotations

import numpy as np
import pandas as pd

from linfit._base import memory
from linfit._base.errors import LinfitError
from linfit.contract.solution import Fit
from linfit.design.coding import coded_parameters, coding_of
from linfit.design.design import Design
from linfit.design.rows import random_matrix
from linfit.report.result import Result


def decomposition(fit: Fit, design: Design) -> Result:
    layout = fit.layout
    solution = fit.solution
    rows = design.rows
    if not solution.normal:
        raise LinfitError(
            "decomposition() suits models of a normal response with the identity link, whose effects add up to the "
            "reading. For this model see predict() and residuals()."
        )
    memory.require(32.0 * len(design.index) * (len(layout.terms) + len(layout.random) + 3), "Fit fewer rows.")
    coding = coding_of(layout, "sum")
    to_coded, kept = coded_parameters(fit.span, coding)
    by_term = (coding.owners[kept, None] == np.arange(len(layout.terms))) * (to_coded @ solution.coefficients)[:, None]
    effects = design.times(coding.matrix[:, kept] @ by_term)
    notes = [*solution.caveats, "The effects of a factor sum to 0 over its levels, each level counting once."]
    if layout.intercept and (
        plain := [n for n, term in enumerate(layout.terms) if term.covariates and not term.factors]
    ):
        means = np.average(effects[:, plain], axis=0, weights=design.total_weights)
        effects[:, plain] -= means
        effects[:, 0] += means.sum()
        notes.append("The effect of a covariate is measured from its mean over the rows.")
    parts = [(term.label if term.variables else "Mean", own) for term, own in zip(layout.terms, effects.T, strict=True)]
    if solution.effects is not None:
        sizes = [len(term.cells) * len(term.slopes) for term in layout.random]
        for term, values in zip(layout.random, np.split(solution.effects.values, np.cumsum(sizes)[:-1]), strict=True):
            parts.append((term.label, random_matrix(layout, rows.codes, rows.numeric, [term]) @ values))
        notes.append("The effects of a random term are its BLUPs.")
    response = design.response + (rows.extra_numbers[layout.offset] if layout.offset else 0)
    if offset := solution.offset or layout.offset:
        parts.append((offset, rows.extra_numbers[offset]))
    if len(kept) < len(coding.owners):
        notes.append("Some cells are empty or some terms aliased, so this split of the fit is one of many.")
    parts.append(("Residual", response - sum(values for _, values in parts)))
    labels, columns = zip((layout.response, response), *parts, strict=True)
    table = pd.DataFrame(design.spread(np.column_stack(columns)), design.index, list(labels))
    return Result(f"Each reading of {layout.response} as mean, effects and residual", table, notes, statistics=False)
