"""The fitted mean along one covariate, with its confidence and prediction bands."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
from pandas.api.types import is_list_like

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_alpha, check_choice, listed, unknown
from linfit._base.notes import code_of
from linfit.contract.links import LINKS, Link
from linfit.contract.solution import Fit
from linfit.design.cells import match_cells
from linfit.design.design import Design
from linfit.design.layout import Layout
from linfit.design.rows import slope_values
from linfit.inference.lsmeans.arguments import Averaging
from linfit.inference.lsmeans.functions import MeanSet, mean_set
from linfit.inference.lsmeans.grid import numeric_at
from linfit.inference.prediction import Points, interval_margins, with_slopes
from linfit.inference.scales import quantity, response_link
from linfit.report.plots.data import Curves

_STEPS = 101
_BANDS = {
    "both": ("confidence", "prediction"),
    "confidence": ("confidence",),
    "prediction": ("prediction",),
    "none": (),
}


def natural_scale(fit: Fit) -> Literal["link", "response"]:
    """The scale of the response's column, unless the response is one such as y / x, which cannot be undone."""
    try:
        response_link(fit, "response")
    except LinfitError:
        return "link"
    return "response"


def day_remarks(layout: Layout) -> list[str]:
    """What the numbers on the axis of a date or a duration mean."""
    return [remark for remark in layout.remarks if code_of(remark) == "days"]


def _covariate(fit: Fit, name: str | None) -> str:
    variables = fit.layout.variables
    if not variables:
        raise LinfitError("The model has no covariate to draw a curve along. For a factor use lsmeans().plot().")
    if name is None and len(variables) > 1:
        raise LinfitError(f"The model has several covariates. Give x= one of: {listed(variables)}.")
    if name is not None and (not isinstance(name, str) or name not in variables):
        raise unknown("covariate", name, variables)
    name = next(iter(variables)) if name is None else name
    if variables[name][1] == variables[name][2]:
        raise LinfitError(f"{name} has one value, so there is no curve along it. Choose another covariate.")
    return name


def _new_readings(fit: Fit, means: MeanSet, name: str, x: Array, how: Averaging) -> Points | None:
    """Readings of weight 1 at new levels of the random terms, if the curve's points settle their variance."""
    layout = fit.layout
    solution = fit.solution
    n = len(means.cells)
    at = how.at or {}
    if solution.noise is None or solution.noise.size > 1 or solution.link != "identity":
        return None
    values = {other: np.full(n, at.get(other, mean), float) for other, (mean, _, _) in layout.variables.items()}
    numeric = numeric_at(layout, values | {name: np.resize(x, n)}, n, how.functions)
    codes = {key: np.full(n, factor.code(at[key]) if key in at else -1) for key, factor in layout.factors.items()}
    codes |= dict(zip(means.factors, means.cells.T, strict=True))
    if solution.effects and any(np.isnan(slope_values(term, codes, numeric)).any() for term in layout.random):
        return None
    noise = with_slopes(solution.noise, solution.variances.noise_slopes if solution.variances else None)
    return Points(codes, numeric, np.tile(noise.ravel(), (n, 1)))


def curves(
    fit: Fit,
    readings: tuple[Design, Array] | None,
    name: str | None,
    by: str | None,
    how: Averaging,
    bands: str | None,
    scale: Literal["link", "response"] | None,
    alpha: float,
) -> Curves:
    """`readings` are the design and the observed value of each of its rows."""
    layout = fit.layout
    solution = fit.solution
    name = _covariate(fit, name)
    if solution.predictors is not None:
        raise LinfitError("This model has a curve for each level of its response. profiler().plot() draws them.")
    check_choice("bands", bands, (None, *_BANDS))
    check_choice("scale", scale, (None, "link", "response"))
    at = {} if how.at is None else how.at
    if not isinstance(at, Mapping) or name in at or any(map(is_list_like, at.values())):
        raise LinfitError(f"at= takes a dict with one value each for covariates or factors other than {name}.")
    x = np.linspace(*layout.variables[name][1:], _STEPS)
    means = mean_set(fit, by, replace(how, at={**at, name: x}))
    # As in predict(), a point of the curve belongs to no one term.
    functions = means.functions.of_no_term()
    if not functions.estimable.any():
        raise LinfitError("No point of the curve is estimable. Name the factors with empty cells in by= or at=.")
    link = response_link(fit, scale or ("link" if solution.link == "identity" else "response"))
    undo = link or Link()
    estimates = functions.estimates.reshape(-1, _STEPS)
    targets = {"confidence": Points({}, x[None]), "prediction": _new_readings(fit, means, name, x, how)}
    if bands in ("both", "prediction") and targets["prediction"] is None:
        raise LinfitError("This model has no one variance for a new reading on the curve. Use bands='confidence'.")
    edges = {}
    alpha = check_alpha(alpha)
    for kind in _BANDS[bands or "both"]:
        if (target := targets[kind]) is not None:
            margins = interval_margins(functions, target, False, alpha).reshape(-1, _STEPS)
            weight = " (weight 1)" if kind == "prediction" and layout.weights else ""
            label = f"{100 * (1 - alpha):.6g}% {kind}{weight}"
            lower, upper = undo.limits(estimates, estimates - margins, estimates + margins)
            edges[kind] = label, lower, upper
    cells = means.cells[::_STEPS]
    points = None
    if readings is not None and (link is not None or solution.link == "identity"):
        design, y = readings
        rows = design.rows
        own = LINKS[solution.link]
        with np.errstate(all="ignore"):
            if solution.offset is not None:
                y = own.inverse(own.forward(y) - rows.extra_numbers[solution.offset])
            y = Link(undo.steps[len(own.steps) :]).inverse(y)  # the response's own transform
        group = match_cells(cells, [rows.codes[factor] for factor in means.factors], len(rows))
        for factor in at.keys() & layout.factors.keys():
            group = np.where(rows.codes[factor] == layout.factors[factor].code(at[factor]), group, -1)
        points = rows.variables[name], y, group
    notes = [*means.notes, *(f"Taken at {offset} = 0." for offset in (solution.offset, layout.offset) if offset)]
    notes += day_remarks(layout)
    groups = layout.cell_index(means.factors, cells) if means.factors else None
    axes = name, quantity(fit, link is not None, None)
    with np.errstate(all="ignore"):
        drawn = undo.inverse(estimates)
    return Curves(x, drawn, edges.get("confidence"), edges.get("prediction"), groups, points, axes, notes)
