"""A model's whole report, in the order of JMP's Fit Model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd

from linfit._base.errors import LinfitError, check_alpha
from linfit.contract.solution import Fit
from linfit.design.layout import Term
from linfit.diagnostics.curves import natural_scale
from linfit.formula.syntax import column_names, parse_tree, quoted
from linfit.inference import anova, overview
from linfit.inference.scales import quantity
from linfit.report.document import Picture
from linfit.report.result import Report, Result
from linfit.version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Part = Result | Report | Picture

_ROWS_UNFOLDED = 30
_MOST_ROWS = 600
_MOST_DRAWN = 20  # effects; each plot takes a third of a second


class Reportable(Protocol):
    """The methods of a model that the report calls, so that it shows just what a user's own calls give."""

    _fit: Fit
    _holds_rows: bool
    anova: Callable[..., Result]
    coefficients: Callable[..., Result]
    lack_of_fit: Callable[..., Result]
    lsmeans: Callable[..., Result]
    random_effects: Callable[..., Result]
    slopes: Callable[..., Result]
    plot: Callable[..., Axes]
    plot_curve: Callable[..., Axes]
    plot_leverage: Callable[..., Axes]
    plot_observed: Callable[..., Axes]


def _draw_logworths(alpha: float, caveats: tuple[str, ...], result: Result, ax: Axes | None) -> Axes:
    from linfit.report.plots.forest import draw_logworths

    return draw_logworths(result.table, ax, alpha=alpha, caveats=caveats)


def _effect_summary(fit: Fit, tests: Result, alpha: float) -> Iterator[Result]:
    p = tests.table["p"].dropna().sort_values(kind="stable")
    if len(p):
        with np.errstate(divide="ignore"):
            table = pd.DataFrame({"logworth": -np.log10(p), "p": p})
        notes = [*fit.solution.caveats, f"LogWorth is −log₁₀ p, from the {tests.title[0].lower()}{tests.title[1:]}."]
        yield Result("Effect summary", table, notes, plotter=partial(_draw_logworths, alpha, fit.solution.caveats))


def _summary_of_fit(model: Reportable) -> Report:
    fit = model._fit
    sections = []
    if fit.solution.sums is not None:
        sections.append(anova.whole_model(fit))
    if fit.solution.least_squares and model._holds_rows:
        lack = model.lack_of_fit()
        if lack.table["p"].notna().any():  # not without replicates, or if the model fits every cell
            sections.append(lack)
    return Report("Summary of fit", overview.figures_of_fit(fit), sections)


def _without_plot(result: Result) -> Result:
    return result._alike(result.title, result.table, result.notes)


def _estimates(model: Reportable, alpha: float) -> Iterator[Part]:
    fit = model._fit
    if fit.span.rank > _MOST_ROWS:
        yield Report("Estimates", [], [], [f"There are {fit.span.rank:,} coefficients; coefficients() lists them."])
    elif fit.span.rank > (fit.solution.origin is not None):
        table = _without_plot(model.coefficients(alpha=alpha))
        yield Report("Estimates", [], [table], folded=True) if len(table.table) > _ROWS_UNFOLDED else table


def _effect(model: Reportable, term: Term, alpha: float) -> Iterator[Part]:
    """LS-means for factors, and for a covariate its curve and its slopes."""
    fit = model._fit
    if len(term.cells) > _MOST_ROWS:
        raise LinfitError(f"It has {len(term.cells):,} cells; lsmeans() lists them.")
    covariates = [fit.layout.covariates[key] for key in fit.layout.products[term.product]]
    read = {name for covariate in covariates for name in column_names(parse_tree(covariate.source))}
    effect = ":".join(map(quoted, term.factors)) or None
    if not covariates:
        yield model.lsmeans(term.label, scale=natural_scale(fit), alpha=alpha)
    elif len(read) == 1 and fit.solution.predictors is None:
        name = read.pop()
        if effect:
            yield _without_plot(model.slopes(effect, name, alpha=alpha))
        yield Picture(f"Regression on {name}", partial(model.plot_curve, name, effect, bands="confidence", alpha=alpha))
    if fit.solution.least_squares and model._holds_rows:
        yield Picture(f"Leverage of {term.label}", partial(model.plot_leverage, term.label, alpha=alpha))


def _details(model: Reportable, alpha: float) -> Iterator[Report]:
    layout = model._fit.layout
    for number, term in enumerate(term for term in layout.terms if term.variables and not term.random):
        parts = []
        notes = []
        try:
            parts = list(_effect(model, term, alpha))
        except LinfitError as error:
            notes.append(f"Left out. {error}")
        if number >= _MOST_DRAWN:
            parts = [_without_plot(part) for part in parts if isinstance(part, Result)]
            notes.append(f"Only the first {_MOST_DRAWN} effects have plots.")
        if parts or notes:
            yield Report(term.label, [], parts, notes, folded=True)
    for random in layout.random if model._fit.solution.effects is not None else ():
        if len(random.cells) * len(random.slopes) <= _MOST_ROWS:
            yield Report(f"{random.label} (random)", [], [model.random_effects(random.label, alpha=alpha)], folded=True)


def whole_report(model: Reportable, alpha: float) -> Report:
    fit = model._fit
    alpha = check_alpha(alpha)
    layout = fit.layout
    solution = fit.solution
    notes = overview.notes_of(fit)
    parts: list[Part] = []
    if model._holds_rows and solution.predictors is None and solution.family != "survival":
        parts.append(Picture("Actual by predicted", model.plot_observed))
    tests = [model.anova()] if anova.tested_terms(fit) else []
    parts += [summary for table in tests for summary in _effect_summary(fit, table, alpha)]
    parts += [_summary_of_fit(model), *tests, *_estimates(model, alpha), *overview.variance_tables(fit, alpha)]
    if details := list(_details(model, alpha)):
        parts.append(Report("Effect details", [], details))
    if model._holds_rows:
        parts.append(Picture("Residuals", model.plot))
    else:
        notes.append("The model does not hold its rows, so the plots of observations and residuals are left out.")
    if layout.factors:
        parts.append(Report("Factors", [], [overview.class_levels(fit)], folded=True))
    facts = [
        ("Formula", layout.formula),
        ("Data", layout.source or "a table in memory"),
        *overview.description(fit),
        ("Software", f"linfit {__version__}"),
    ]
    response = (
        layout.response if solution.origin is not None else quantity(fit, back_transformed=solution.link != "identity")
    )
    return Report(f"Response {response}", facts, parts, notes)
