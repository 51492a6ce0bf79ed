"""The tables of rows that users write themselves: `estimate` and `contrast`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from linfit._base.errors import LinfitError
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Fit
from linfit.contract.table import Table
from linfit.design.design import Design
from linfit.inference.anova import REFITTING_TESTS, joint_test, refitted_tests
from linfit.inference.estimates import Estimates
from linfit.inference.functions import Functions, independent_rows
from linfit.inference.multiplicity.adjust import Testing
from linfit.inference.outcomes import in_distinct_predictors, joint_rows
from linfit.inference.scales import Scale, response_link
from linfit.inference.statements import (
    Coefficients,
    compares_levels,
    read_statement,
    row_labels,
    row_numbers,
    statement_link,
)
from linfit.report.result import Result


def estimate(
    fit: Fit,
    rows: Coefficients,
    labels: str | Sequence[str] | None,
    null: float | Sequence[float],
    divisor: float | Sequence[float],
    testing: Testing,
    scale: Scale,
) -> Estimates:
    """A row that differs among the linear predictors of a categorical response is given for each."""
    functions, notes, matrix = read_statement(fit, rows, divisor)
    link, shown = statement_link(fit, matrix, response_link(fit, scale))
    functions, sources, levels = in_distinct_predictors(functions)
    testing = replace(testing, null=row_numbers("null", null, len(matrix))[sources])
    names = row_labels(labels, len(matrix))[sources]
    index = pd.Index([name if level is None else f"{level}: {name}" for name, level in zip(names, levels, strict=True)])
    compares = compares_levels(fit.layout, matrix)
    return Estimates("Estimates", functions, index, testing, notes + shown, link, compares=compares)


def wald_contrast(functions: Functions, label: str, notes: list[str]) -> Result:
    return joint_test(in_distinct_predictors(functions)[0], label, notes=notes)


def refitted_contrast(
    functions: Functions,
    label: str,
    notes: list[str],
    estimator: Estimator,
    design: Design,
    test: Literal["lr", "score"],
) -> Result:
    fit = functions.fit
    name = REFITTING_TESTS[test]
    # Unlike a Wald test, this one needs no finite estimate.
    if functions.random is not None or not functions.in_span.all():
        raise LinfitError(f"A {name} test needs estimable rows of fixed effects. estimate() shows which are.")
    rows = joint_rows(fit, functions.rows[independent_rows(functions.rows)])
    found = estimator.restricted_test(design, fit.solution, rows, test)
    table = Table((label,), ("df", "chisq", "den_df"), np.array([found], float))
    return refitted_tests(f"Joint {name} test", fit, table, notes)
