"""Tables of variance components and other covariance parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_alpha, check_flag, listed, unknown
from linfit.contract.solution import Fit
from linfit.contract.table import Table
from linfit.contract.variances import Variances
from linfit.report.result import Result

_COMPONENTS = ("random", "slope", "residual", "part")


def _draw(name: str, caveats: Sequence[str], result: Result, ax: Any, **options: str) -> Any:
    from linfit.report.plots import variances

    return getattr(variances, name)(result, ax, caveats, **options)


def variances_of(fit: Fit) -> Variances:
    if fit.solution.variances is None:
        raise LinfitError(f"{fit.solution.method} estimates no variances. Add a random term, such as (1 | block).")
    return fit.solution.variances


def variance_limits(values: Array, se: Array, wald: Array, alpha: float) -> tuple[Array, Array]:
    """Wald limits, or chi-square limits with Satterthwaite's 2 (estimate / se)² df."""
    margins = -special.ndtri(check_alpha(alpha) / 2) * se
    with np.errstate(all="ignore"):
        df = 2 * (values / se) ** 2
        lower, upper = (df * values / special.chdtri(df, tail) for tail in (alpha / 2, 1 - alpha / 2))
    return np.where(wald, values - margins, lower), np.where(wald, values + margins, upper)


def _notes(fit: Fit, labels: Sequence[str], values: Array, se: Array, wald: Array) -> list[str]:
    notes = list(fit.solution.caveats)
    if zero := [
        label for label, value, error in zip(labels, values, se, strict=True) if value == 0 and np.isnan(error)
    ]:
        notes.append(f"At zero, and so without a standard error: {listed(zero)}.")
    if wald.any():
        notes.append(f"Wald limits: {listed(np.array(labels)[wald])}. Any others come from chi-square.")
    return notes


def _notes_on_limits(labels: Sequence[str], values: Array, se: Array, wald: Array) -> list[str]:
    vague = ~wald & (np.sqrt(2) * values < (1 - 1e-6) * se) & (values > 0)
    names = listed(np.array(labels)[vague])
    return [f"Limits on less than 1 df, which say little and may be huge: {names}."] * bool(vague.any())


def _standard_errors(variances: Array) -> Array:
    return np.sqrt(np.where(variances < 0, np.nan, variances))


def covariance_parameters(fit: Fit, alpha: float) -> Result:
    found = variances_of(fit)
    se = _standard_errors(np.diag(found.covariance))
    wald = np.array(found.wald)
    lower, upper = variance_limits(found.values, se, wald, alpha)
    table = pd.DataFrame({"variance": found.values, "se": se, "lower": lower, "upper": upper}, index=list(found.labels))
    notes = _notes(fit, found.labels, found.values, se, wald) + _notes_on_limits(found.labels, found.values, se, wald)
    return Result("Covariance parameters", table, notes)


def variance_components(fit: Fit, alpha: float) -> Result:
    found = variances_of(fit)
    chosen = [i for i, role in enumerate(found.roles) if role in _COMPONENTS]
    labels = [found.labels[i] for i in chosen]
    roles = np.array([found.roles[i] for i in chosen])
    values = found.values[chosen]
    covariance = found.covariance[np.ix_(chosen, chosen)]
    se = _standard_errors(np.diag(covariance))
    wald = np.array([found.wald[i] for i in chosen])
    notes = _notes(fit, labels, values, se, wald)
    residual = values[roles == "residual"]
    ratio = np.where(roles == "residual", np.nan, values / residual[0] if len(residual) and residual[0] else np.nan)
    percent = np.full(len(values), np.nan)
    if "part" not in roles:
        summed = (roles != "slope") & ~(values < 0)
        total = values[summed].sum()
        spread = np.nansum(covariance[np.ix_(summed, summed)]) or np.nan
        percent = np.append(np.where(roles == "slope", np.nan, 100 * summed * np.abs(values) / (total or np.nan)), 100)
        values = np.append(values, total)
        se = np.append(se, _standard_errors(np.array(spread)))
        labels = [*labels, "Total"]
        wald = np.append(wald, False)
        ratio = np.append(ratio, np.nan)
        notes += ["Total sums the positive components."] * bool((values < 0).any())
        notes += ["Total is the variance where the covariates of the random slopes are 0."] * ("slope" in roles)
    lower, upper = variance_limits(values, se, wald, alpha)
    notes += _notes_on_limits(labels, values, se, wald)
    columns = {"variance": values, "sd": _standard_errors(values), "se": se, "lower": lower, "upper": upper}
    table = pd.DataFrame(columns | {"ratio": ratio, "percent": percent}, index=labels)
    return Result("Variance components", table, notes, plotter=partial(_draw, "plot_components", fit.solution.caveats))


def stored_table(fit: Fit, title: str, table: Table, axis: str = "") -> Result:
    plotter = partial(_draw, "plot_matrix", fit.solution.caveats, axis=axis) if table.rows == table.columns else None
    frame = pd.DataFrame(table.values.copy(), index=list(table.rows), columns=list(table.columns))
    return Result(title, frame, [*fit.solution.caveats, *table.notes], statistics=False, plotter=plotter)


def _matrix(fit: Fit, subject: str, table: Table, correlation: bool, axis: str) -> Result:
    result = stored_table(
        fit, f"{'Correlations' if check_flag('correlation', correlation) else 'Covariances'} of {subject}", table, axis
    )
    if correlation:
        spreads = np.sqrt(np.where(np.diag(table.values) > 0, np.diag(table.values), np.nan))
        result.table /= np.outer(spreads, spreads)
    return result


def random_covariance(fit: Fit, text: str | None, correlation: bool) -> Result:
    label = fit.layout.random[fit.layout.random_number(text)].label
    return _matrix(
        fit, f"the random effects of {label}", variances_of(fit).random[label], correlation, "random coefficient"
    )


def residual_covariance(fit: Fit, group: Any, correlation: bool) -> Result:
    matrices: Mapping[str, Table] = variances_of(fit).residual
    if not matrices:
        raise LinfitError(f"{fit.solution.method} has no residual covariance matrix. See variance_components().")
    name = "" if group is None else " ".join(map(str, group)) if isinstance(group, tuple | list) else str(group)
    if name not in matrices:
        if "" in matrices:
            raise LinfitError("The residual covariance has no groups. Leave out group=.")
        if group is None:
            raise LinfitError(f"There is a matrix for each group. Give group= one of: {listed(matrices)}.")
        raise unknown("group", group, matrices)
    axis = ", ".join(fit.layout.residual.time_columns) if fit.layout.residual else ""
    return _matrix(fit, f"the residuals{f' of {name}' if name else ''}", matrices[name], correlation, axis)
