"""Effect leverage plots: each row's residual with and without a term."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from linfit._base.errors import LinfitError, check_alpha
from linfit.contract.denominators import TestedEffect
from linfit.contract.solution import Fit
from linfit.design.design import Design
from linfit.design.hypotheses import hypothesis, hypothesis_axes
from linfit.diagnostics.requirements import least_squares_sums
from linfit.inference.anova import tested_terms
from linfit.inference.prediction import fitted_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from linfit.report.plots.leverage import Leverage


def _leverage(fit: Fit, design: Design, number: int, alpha: float) -> Leverage | None:
    """z is the part of the fit that the term's type III hypothesis removes, and a row lies at (z, z + residual).

    The band is z ± √(t² s² / Σw + z² F_α / F), so it leaves the line of no effect just when F is significant.
    """
    from linfit.report.plots.leverage import Leverage

    layout = fit.layout
    solution = fit.solution
    term = fit.layout.terms[number]
    axes = hypothesis_axes(layout, fit.span, number, 3)
    if not len(axes):
        return None
    estimates = axes @ solution.coefficients
    z = design.times(fit.span.parameters(estimates @ axes)[:, None])[:, 0]
    subject = TestedEffect((term.label,), 3)
    test = solution.denominator.test(axes, estimates, solution.covariance, subject)
    error = solution.error_term(subject)
    assert error is not None
    reach = np.linspace(z.min(), z.max(), 101)
    t = special.stdtrit(test.den_df, alpha / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = special.fdtri(test.df, test.den_df, 1 - alpha) / np.float64(test.F)
        margins = np.sqrt(t**2 * error.ms / design.total_weights.sum() + growth * reach**2)
    mean = float(np.average(design.response, weights=design.total_weights))
    origin = mean
    slope = 1.0
    if len(axes) == 1 and term.label in layout.variables:
        # A plain covariate keeps its own units, in which the line's slope is its coefficient.
        coefficient = float(hypothesis(layout, fit.span, number, 3).rows[0] @ solution.coefficients)
        if coefficient:
            origin = layout.variables[term.label][0]
            slope = coefficient
    residuals = design.response - fitted_values(fit, design)
    p = float(special.fdtrc(test.df, test.den_df, test.F))
    return Leverage(
        term.label, origin + z / slope, mean + z + residuals, origin + reach / slope, mean + reach, margins, mean, p
    )


def plot_leverage(
    fit: Fit, design: Design, terms: str | Sequence[str] | None, alpha: float, ax: Axes | None
) -> Axes | Figure:
    from linfit.report.plots.leverage import draw_leverages

    least_squares_sums(fit, "plot_leverage()")
    numbers = tested_terms(fit)
    if terms is not None:
        numbers = [
            fit.layout.term_number(name) for name in (terms if isinstance(terms, list | tuple) else [str(terms)])
        ]
    found = [_leverage(fit, design, number, check_alpha(alpha)) for number in numbers]
    plots = [plot for plot in found if plot is not None]
    if not plots:
        raise LinfitError("A leverage plot needs a term with degrees of freedom of its own. See anova().")
    if ax is not None and len(plots) > 1:
        raise LinfitError("One axes takes one leverage plot. Name its term, or leave out ax=.")
    return draw_leverages(plots, fit.layout.response, 1 - alpha, fit.solution.caveats, ax)
