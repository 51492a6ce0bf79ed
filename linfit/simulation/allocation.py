"""How to split a budget between experimental units and repeated measurements of each."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, listed
from linfit.contract.solution import Fit
from linfit.inference.variances import variances_of
from linfit.report.result import Result
from linfit.simulation.arguments import check_not_negative, check_positive

_MOST_MEASUREMENTS = 1e12
_ROUNDING = 1e-14


def optimal_allocation(
    *, between: float, within: float, unit_cost: float, measurement_cost: float, budget: float
) -> Result:
    """The numbers of units, and of measurements of each, that give the most precise mean for a budget.

    Parameters
    ----------
    between, within : float
        The variances (not standard deviations) between units, and between measurements of one unit.
    unit_cost, measurement_cost : float
        The cost of one more unit before it is measured, and of one measurement.
    budget : float
        What may be spent on the mean, so on one treatment group.

    Returns
    -------
    Result
        Rows `rule` (the square-root rule, rounded) and `best` (the best whole numbers within the budget); columns
        `units replicates cost variance`.

    Notes
    -----
    The mean of n units with r measurements each has variance (between + within / r) / n. The rule is
    r = √(unit_cost / measurement_cost) · √(within / between), with as many units as the budget then allows.

    Examples
    --------
    >>> import linfit
    >>> plan = linfit.optimal_allocation(
    ...     between=230.6, within=148, unit_cost=10_000, measurement_cost=1_000, budget=100_000
    ... )
    >>> plan.table[["units", "replicates"]]
          units  replicates
    rule      7           3
    best      8           2
    """
    between, within = check_not_negative("between", between), check_not_negative("within", within)
    return _allocate(between, within, unit_cost, measurement_cost, budget, ())


def _allocate(
    between: float, within: float, unit_cost: float, measurement_cost: float, budget: float, notes: Iterable[str]
) -> Result:
    unit_cost, budget = check_not_negative("unit_cost", unit_cost), check_positive("budget", budget)
    measurement_cost = check_positive("measurement_cost", measurement_cost)
    if not between + within > 0:
        raise LinfitError("Both variances are 0, so one measurement is exact. Give between or within above 0.")
    if budget / measurement_cost > _MOST_MEASUREMENTS:
        raise LinfitError("The budget buys more than 10¹² measurements. Check that it is in the unit of the costs.")
    allowed = budget * (1 + _ROUNDING)  # so that 0.3 buys three at 0.1

    def most_units(replicates: Array) -> Array:
        return np.floor(allowed / (unit_cost + replicates * measurement_cost))

    def most_replicates(units: Array) -> Array:
        return np.floor((allowed / units - unit_cost) / measurement_cost)

    affordable = float(most_replicates(np.ones(1))[0])
    if affordable < 1:
        raise LinfitError(
            f"The budget of {budget:g} does not buy one unit measured once, at {unit_cost + measurement_cost:g}. "
            "Raise it."
        )
    ideal = math.sqrt(unit_cost / measurement_cost * within / between) if between else math.inf
    rule = np.array([max(1.0, math.floor(min(ideal, affordable) + 0.5))])
    # Units times replicates is bounded, so one of the two is at most the square root of that bound.
    few = np.arange(1.0, math.sqrt(allowed / measurement_cost) + 1)
    units = np.concatenate([most_units(rule), most_units(few), few])
    replicates = np.concatenate([rule, few, most_replicates(few)])
    possible = (units >= 1) & (replicates >= 1)
    units, replicates = units[possible], replicates[possible]
    costs = units * (unit_cost + replicates * measurement_cost)
    variances = (between + within / replicates) / units
    rows = [0, int(np.argmin(np.where(variances <= variances.min() * (1 + _ROUNDING), costs, np.inf)))]
    table = pd.DataFrame(
        {
            "units": units[rows].astype(np.int64),
            "replicates": replicates[rows].astype(np.int64),
            "cost": costs[rows],
            "variance": variances[rows],
        },
        index=["rule", "best"],
    )
    unrounded = f"Before rounding, the square-root rule gives {ideal:.4g} replicates."
    notes = [*notes, "The variance is that of the mean.", unrounded if between else "Units do not differ."]
    if (units[rows] == 1).any():
        notes.append("A single unit cannot show the variance between units: take at least two.")
    return Result("Optimal allocation", table, notes)


def allocation_from(fit: Fit, text: str | None, unit_cost: float, measurement_cost: float, budget: float) -> Result:
    """The allocation for the variance components of a nested model, whose units are the term `text`."""
    layout = fit.layout
    if not layout.random:
        raise LinfitError("Allocation needs a variance between units. Fit a nested model, as in y ~ A + B[A]&Random.")
    found = variances_of(fit)
    if layout.residual or list(found.roles) != ["random"] * len(layout.random) + ["residual"]:
        raise LinfitError(
            "Allocation needs random intercepts and one residual variance, which this model does not have. "
            "Give between= and within= to linfit.optimal_allocation."
        )
    if text is None and len(layout.random) > 1:
        raise LinfitError(f"Say which random term is the unit. Give term= one of: {listed(found.labels[:-1])}.")
    unit = layout.random[layout.random_number(text)]
    below = [term.label for term in layout.random if set(term.factors) > set(unit.factors)] + [found.labels[-1]]
    above = [term.label for term in layout.random if set(term.factors) < set(unit.factors)]
    if crossed := [label for label in found.labels if label not in (unit.label, *below, *above)]:
        raise LinfitError(
            f"The formula does not nest {listed(crossed)} and {unit.label}. Write nested terms as B[A] or (1 | A/B), "
            "or give between= and within= to linfit.optimal_allocation."
        )
    values = {label: value for label, value in zip(found.labels, found.values, strict=True) if label not in above}
    if unknown := [label for label, value in values.items() if np.isnan(value)]:
        raise LinfitError(f"The model has no estimate of the variance of {listed(unknown)}. It needs replicates.")
    between = max(values[unit.label], 0)
    within = sum(max(values[label], 0) for label in below)
    notes = [
        *fit.solution.caveats,
        f"Between units: {between:.6g} ({unit.label}). Within: {within:.6g} ({' + '.join(below)}).",
    ]
    if negative := [label for label, value in values.items() if value < 0]:
        notes.append(f"The negative variance of {listed(negative)} is taken as 0.")
    if len(below) > 1:
        notes.append(f"Each replicate is taken to be from a new level of {listed(below[:-1])}.")
    if above:
        notes.append(f"The variance of {listed(above)} is left out: more units do not reduce it.")
    return _allocate(between, within, unit_cost, measurement_cost, budget, notes)
