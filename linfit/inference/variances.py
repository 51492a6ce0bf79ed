"""Tables of variance components and other covariance parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.arrays import Array, Codes, Mask
from linfit._base.errors import LinfitError, check_alpha, check_flag, listed, unknown
from linfit._base.notes import Note, code_of
from linfit.contract.covariance_model import groups_of, related_cells
from linfit.contract.solution import Fit
from linfit.contract.table import Table
from linfit.contract.variances import Variances
from linfit.design.layout import RandomTerm
from linfit.design.rows import slope_values
from linfit.inference.notes import level_note
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LIMITS = "limits"
"""The code of the notes on how limits were found."""


def _draw_components(caveats: Sequence[str], result: Result, ax: Axes | None) -> Axes:
    from linfit.report.plots.forest import draw_components

    return draw_components(result.table, ax, title=result.title, caveats=caveats)


def _draw_matrix(caveats: Sequence[str], axis: str, result: Result, ax: Axes | None) -> Axes:
    from linfit.report.plots.matrices import draw_matrix

    return draw_matrix(result.table, ax, title=result.title, caveats=caveats, axis=axis)


def variances_of(fit: Fit) -> Variances:
    if fit.solution.variances is None:
        raise LinfitError(f"{fit.solution.method} estimates no variances. Add a random term, such as (1 | block).")
    return fit.solution.variances


def variance_limits(values: Array, se: Array, wald: Mask, alpha: float) -> tuple[Array, Array]:
    """Wald limits, or chi-square limits with Satterthwaite's 2 (estimate / se)² df."""
    margins = -special.ndtri(check_alpha(alpha) / 2) * se
    with np.errstate(all="ignore"):
        df = 2 * (values / se) ** 2
        lower, upper = (df * values / special.chdtri(df, tail) for tail in (alpha / 2, 1 - alpha / 2))
    return np.where(wald, values - margins, lower), np.where(wald, values + margins, upper)


def _roots(variances: Array) -> Array:
    return np.sqrt(np.where(variances < 0, np.nan, variances))


def _reader_must_know(fit: Fit) -> list[str]:
    solution = fit.solution
    return [*solution.caveats, *(remark for remark in solution.remarks if code_of(remark) == "ridge")]


def _columns(found: Variances, alpha: float) -> dict[str, Array]:
    se = _roots(np.diagonal(found.covariance, axis1=-2, axis2=-1))
    lower, upper = variance_limits(found.values, se, np.array(found.wald, bool), alpha)
    return {"variance": found.values, "se": se, "lower": lower, "upper": upper}


def _notes(fit: Fit, found: Variances, se: Array, alpha: float) -> list[str]:
    labels = np.array(found.labels, object)
    values = found.values
    wald = np.array(found.wald, bool)
    held = np.array([label in variances_of(fit).held for label in found.labels], bool)
    notes = _reader_must_know(fit)
    if held.any():
        notes.append(f"Held, not estimated: {listed(labels[held])}.")
    if zero := listed(labels[(values == 0) & np.isnan(se) & ~held]):
        notes.append(f"At zero, and so without a standard error: {zero}.")
    if symmetric := listed(labels[wald & ~np.isnan(se)]):
        notes.append(Note(f"Wald limits: {symmetric}. Any others come from chi-square.", LIMITS))
    if vague := listed(labels[~wald & (np.sqrt(2) * values < (1 - 1e-6) * se) & (values > 0)]):
        notes.append(Note(f"Limits on less than 1 df, which say little and may be huge: {vague}.", LIMITS))
    return [*notes, level_note(alpha)]


def covariance_parameters(fit: Fit, alpha: float, test: bool = False) -> Result:
    found = variances_of(fit)
    columns = _columns(found, alpha)
    notes = [note for note in fit.solution.notes if code_of(note) in ("boundary", "indefinite")]
    notes += _notes(fit, found, columns["se"], alpha)
    if check_flag("test", test):
        z = found.values / np.where(columns["se"] > 0, columns["se"], np.nan)
        columns |= {"z": z, "p": np.where(found.wald, 2 * special.ndtr(-np.abs(z)), special.ndtr(-z))}
        notes.append("The Wald tests are one-sided for a parameter that is bounded at 0. They need a large sample.")
    table = pd.DataFrame(columns, list(found.labels))
    return Result("Covariance parameters", table, notes, level=1 - alpha, shown_as={"variance": "estimate"})


def components_of(found: Variances) -> Variances:
    """The variance components alone; and last the total of the positive ones, if they have one.

    Here and in `component_columns` the numbers may have a leading axis of responses.
    """
    held = found.held
    found = found.components or found
    chosen = [number for number, role in enumerate(found.roles) if role != "other"]
    labels = tuple(found.labels[number] for number in chosen)
    roles = tuple(found.roles[number] for number in chosen)
    wald = tuple(found.wald[number] for number in chosen)
    values = found.values[..., chosen]
    covariance = found.covariance[..., chosen, :][..., chosen]
    if "part" in roles:
        return Variances(labels, roles, wald, values, covariance)
    summed = (np.array(roles) != "slope") & ~(values < 0)
    spread = np.nansum(covariance * summed[..., None] * summed[..., None, :], axis=(-2, -1))
    wider = np.zeros((*values.shape[:-1], len(chosen) + 1, len(chosen) + 1))
    wider[..., :-1, :-1] = covariance
    known = (values == 0) | np.array([label in held for label in labels], bool)
    undetermined = (summed & ~known & np.isnan(np.diagonal(covariance, axis1=-2, axis2=-1))).any(axis=-1)
    wider[..., -1, -1] = np.where((spread == 0) | undetermined, np.nan, spread)
    values = np.concatenate([values, values.sum(axis=-1, keepdims=True, where=summed)], axis=-1)
    return Variances((*labels, "Total"), (*roles, "total"), (*wald, False), values, wider)


def component_columns(found: Variances, alpha: float) -> dict[str, Array]:
    """The columns of the table of variance components, from `components_of`."""
    values = found.values
    roles = np.array(found.roles)
    sums = [values[..., roles == role].sum(axis=-1, keepdims=True) for role in ("residual", "total")]
    residual, total = (np.where(own, own, np.nan) for own in sums)
    return {
        "variance": values,
        "sd": _roots(values),
        **_columns(found, alpha),
        "ratio": np.where((roles == "residual") | (roles == "total"), np.nan, values / residual),
        "percent": np.where(roles == "slope", np.nan, 100 * (np.maximum(values, 0) / total)),
    }


def variance_components(fit: Fit, alpha: float) -> Result:
    found = components_of(variances_of(fit))
    if found.roles == ("total",):
        raise LinfitError("This model has no variance components. See covariance_parameters().")
    columns = component_columns(found, alpha)
    notes = _notes(fit, found, columns["se"], alpha)
    if "total" in found.roles and (found.values < 0).any():
        notes.append(Note("Total sums the positive components.", "total"))
    if "total" in found.roles and "slope" in found.roles:
        notes.append(Note("Total is the variance where the covariates of the random slopes are 0.", "total"))
    for label, relationship in variances_of(fit).relationships.items():
        if not 0.9 < (mean := relationship.diagonal.mean()) < 1.1:
            notes.append(
                f"The variance of {label} multiplies a relationship whose diagonal has the mean {mean:.4g}. The ratio, "
                "the percents and Total are for a level whose diagonal is 1."
            )
    plotter = partial(_draw_components, fit.solution.caveats)
    table = pd.DataFrame(columns, list(found.labels))
    return Result("Variance components", table, notes, plotter=plotter, level=1 - alpha)


def stored_table(fit: Fit, title: str, table: Table, axis: str = "") -> Result:
    plotter = partial(_draw_matrix, fit.solution.caveats, axis) if table.rows == table.columns else None
    frame = pd.DataFrame(table.values.copy(), index=list(table.rows), columns=list(table.columns))
    return Result(title, frame, [*_reader_must_know(fit), *table.notes], statistics=False, plotter=plotter)


def _matrix(
    fit: Fit, subject: str, matrices: Mapping[str, Table], group: object, correlation: bool, axis: str
) -> Result:
    """One group's matrix, or with the group "all" every group's, one below another."""
    name = "" if group is None else " ".join(map(str, group)) if isinstance(group, tuple | list) else str(group)
    kind = "Correlations" if check_flag("correlation", correlation) else "Covariances"
    if name == "all" and name not in matrices:
        each = [_matrix(fit, subject, matrices, own, correlation, axis) for own in matrices]
        if "" in matrices:
            return each[0]
        table = pd.concat([result.table for result in each], keys=list(matrices))
        return Result(f"{kind} of {subject}, by group", table, each[0].notes, statistics=False)
    if name not in matrices:
        if "" in matrices:
            raise LinfitError(f"The covariance of {subject} has no groups. Leave out group=.")
        if group is None:
            raise LinfitError(f"There is a matrix for each group. Give group= 'all', or one of: {listed(matrices)}.")
        raise unknown("group", group, matrices)
    result = stored_table(fit, f"{kind} of {subject}{f' of {name}' if name else ''}", matrices[name], axis)
    if correlation:
        variances = matrices[name].values.diagonal()
        deviations = np.sqrt(np.where(variances > 0, variances, np.nan))
        result.table /= np.outer(deviations, deviations)
    return result


def random_covariance(fit: Fit, text: str | None, correlation: bool, group: object = None) -> Result:
    term = fit.layout.random[fit.layout.random_number(text)]
    tables = variances_of(fit).random
    matrices = {own: tables[f"{term.label} {own}".strip()] for own, _ in groups_of(fit.layout, term)}
    columns = [name for factor in term.structure.factors for name in factor.time_columns] if term.structure else []
    axis = ", ".join(columns) or "random coefficient"
    return _matrix(fit, f"the random effects of {term.label}", matrices, group, correlation, axis)


def residual_covariance(fit: Fit, group: object, correlation: bool) -> Result:
    matrices = variances_of(fit).residual
    if not matrices:
        raise LinfitError(f"{fit.solution.method} has no residual covariance matrix. See variance_components().")
    factors = fit.layout.residual.factors if fit.layout.residual else ()
    axis = ", ".join(name for factor in factors for name in factor.time_columns)
    return _matrix(fit, "the residuals", matrices, group, correlation, axis)


def _rows_by_group(fit: Fit, term: RandomTerm, codes: Mapping[str, Codes], n: int) -> Iterator[tuple[str, Mask]]:
    """The key of each of a term's matrices, and the rows that take it."""
    for group, levels in groups_of(fit.layout, term):
        rows = np.ones(n, bool)
        for name, code in levels.items():
            rows &= codes[name] == code
        yield f"{term.label} {group}".strip(), rows


def effect_variances(fit: Fit, term: RandomTerm, codes: dict[str, Codes], numeric: Array) -> Array:
    """The variance that a random term adds to each row, followed on a first axis by any derivatives of it."""
    found = variances_of(fit)
    n = numeric.shape[1]
    total = np.full(n, np.nan)
    for key, rows in _rows_by_group(fit, term, codes, n):
        if term.on_points:
            points = term.points(codes, n)
            by_point = found.point_variances[key]
            alike = np.ptp(by_point[0]) == 0  # then a new time or place has that variance too
            own = np.where((points >= 0) | alike, by_point[:, points], np.nan)
        else:
            values = slope_values(term, codes, numeric)
            matrices = np.array([found.random[key].values, *found.random_slopes.get(key, ())])
            own = (values * (matrices @ values)).sum(axis=1)
            # Covariates very far from 0 leave no digit of z′ G z.
            own[:, np.abs(own[0]) < 1e-13 * (np.abs(values) * (np.abs(matrices[0]) @ np.abs(values))).sum(axis=0)] = (
                np.nan
            )
        total = np.where(rows, own, total)
    if relationship := found.relationships.get(term.label):
        diagonal = np.ones(len(term.cells) + 1)
        diagonal[related_cells(fit.layout, term, relationship)] = relationship.diagonal
        total *= diagonal[term.locate(codes, n)]
    return total
