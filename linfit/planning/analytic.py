"""Power from the noncentral F distribution."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linfit._base.arrays import Data
from linfit._base.errors import LinfitError, check_alpha, warn
from linfit._base.notes import Caveat
from linfit.contract.expectation import ExpectedTest, no_formula
from linfit.design.design import Design
from linfit.design.hypotheses import ROMAN, hypothesis
from linfit.design.layout import Layout
from linfit.inference.empty_cells import empty_cell_notes
from linfit.report.result import Result
from linfit.simulation.arguments import checked_type
from linfit.simulation.covariances import Variances, read_variances
from linfit.simulation.noncentral import power_of_test
from linfit.simulation.study import Study, columns_of, plan_study
from linfit.simulation.true_means import Mean, listed_effects, mean_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def power(
    formula: str,
    design: Data,
    mean: Mean,
    variances: Variances,
    *,
    alpha: float = 0.05,
    type: int | None = None,
    **fit_options: Any,
) -> Result:
    """The power of each F test that `fit(formula, data).anova()` would make, for a fixed or mixed design.

    Parameters
    ----------
    formula : str
        The planned analysis. Its response need not be in the design, and is not read.
    design : frame, dict of columns, or path
        A row for each planned reading.
    mean : str, dict, array or function
        The true mean of each row: the name of a column; effects that add up, such as
        `{"variety": [4, 2, -2, -4], "x": 0.5}`; a number for each row; or a function of the design that gives them.
    variances : dict or Result
        The true covariance parameters by their labels in `Model.covariance_parameters`, such as
        `{"block": 10, "Residual": 6.25}`; or that table itself. A term with random slopes also takes its matrix.
    alpha : float
        The level of the tests.
    type : {1, 2, 3, 4}, optional
        As for `Model.anova`.
    **fit_options
        As for `fit`, such as `ddf="kenward-roger"`, `like="sas"` or `categorical=["block"]`.

    Returns
    -------
    Result
        A row per term: `df den_df noncentrality power`.

    Notes
    -----
    The noncentrality of the hypothesis Lβ = 0 is (Lβ)′ [L (X′V⁻¹X)⁻ L′]⁻¹ Lβ at the true β and V. The denominator df
    are those of the chosen method at the true variances, with the expected information.

    Examples
    --------
    >>> import linfit
    >>> design = linfit.datasets.load("blocks")
    >>> result = linfit.power("y ~ block + variety", design, {"variety": [4, 2, -2, -4]}, {"Residual": 6.25})
    >>> result.table.round(3)
             df  den_df  noncentrality  power
    block     3     9.0            0.0  0.050
    variety   3     9.0           25.6  0.937
    """
    columns = columns_of(design)
    study = plan_study(formula, columns, mean, fit_options)
    found = power_of(study, study.design(columns.frame, mean_values(mean, columns, study)), variances, alpha, type)
    return warned_result("Power", found.table, [*found.notes, *listed_effects(mean, columns, study)], found.caveats)


@dataclass(frozen=True, eq=False)
class Powers:
    table: pd.DataFrame
    notes: list[str]
    caveats: list[str]


def warned_result(
    title: str,
    table: pd.DataFrame,
    notes: Iterable[str],
    caveats: Iterable[str],
    plotter: Callable[..., Axes] | None = None,
    level: float | None = None,
) -> Result:
    notes = list(notes)
    caveats = list(dict.fromkeys([*caveats, *(note for note in notes if isinstance(note, Caveat))]))
    for caveat in caveats:
        warn(caveat)
    return Result(title, table, [*map(Caveat, caveats), *notes], plotter=plotter, level=level)


def terms_to_test(layout: Layout, text: str | None) -> list[int]:
    """The term that `text` names, or all but the intercept, or the intercept if it is alone."""
    if text is not None:
        return [layout.term_number(text)]
    if not layout.terms:
        raise LinfitError("The formula has no fixed term to test. Add one.")
    return [number for number, term in enumerate(layout.terms) if term.variables] or [0]


def design_notes(layout: Layout) -> list[str]:
    """A column of level codes that was left numeric is the easiest way to plan the wrong test, so it is named."""
    numeric = [f"Taken as numbers, not as factors: {', '.join(layout.variables)}."] if layout.variables else []
    return [*layout.notes, *empty_cell_notes(layout), *numeric]


def power_of(
    study: Study, design: Design, variances: Variances, alpha: float, kind: int | None, term: str | None = None
) -> Powers:
    alpha = check_alpha(alpha)
    layout = design.layout
    distribution = study.estimator.distribution()
    if distribution.family is not None:
        raise no_formula(f"method {study.estimator.name!r} with family={distribution.family!r}")
    truth = read_variances(variances, design, study.estimator)
    expected = study.estimator.expected_tests(design, truth.theta, checked_type(kind))
    tests = {}
    notes = [f"Type {ROMAN[expected.kind]} F tests at alpha = {alpha:g}.", *expected.notes, *truth.notes]
    for number in terms_to_test(layout, term):
        label = layout.terms[number].label
        rows = hypothesis(layout, design.span, number, expected.kind).rows
        test = expected.test(label, rows) if len(rows) else ExpectedTest(0)
        tests[label] = test.df, test.den_df, test.noncentrality, power_of_test(test, alpha)
        if np.isnan(tests[label][-1]):
            lacking = "for its error" if len(rows) else "of its own"
            notes.append(f"{label} has no degrees of freedom {lacking}, so it cannot be tested.")
    table = pd.DataFrame(tests.values(), list(tests), ["df", "den_df", "noncentrality", "power"]).astype(
        {"den_df": float}
    )
    return Powers(table, [*notes, *design_notes(layout)], expected.caveats)
