"""From a table to the rows of a model: each variable's role, one mask for missing values, and checked numbers."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Level, Mask
from linfit._base.errors import LinfitError, listed, warn
from linfit.design.columns import Columns, encode, level_codes
from linfit.design.layout import Factor, Layout
from linfit.design.rows import covariate_values, numeric_columns
from linfit.design.transforms import Evaluator, Functions
from linfit.formula.syntax import Node, column_names, parse_tree, quoted
from linfit.formula.terms import Formula, label_of


@dataclass(frozen=True)
class Needs:
    """What an estimator asks of the design.

    Attributes
    ----------
    random : {"refused", "random", "fixed"}
        Whether random terms are allowed. With "fixed" each also gets columns, as a fixed term does.
    residual : bool
        Whether a residual covariance term is allowed.
    response : {"number", "number or level", "survival"}
        A level arrives as its number; `Surv(time, event)` arrives as two columns.
    numbers, labels : tuple of str
        Further columns, read as numbers or as levels. A row that lacks one is dropped like any other.
    weights : str, optional
        A column that the estimator itself names as the weights, as `weights=` of `fit` does.
    census : tuple of str
        Labels whose level numbers are also wanted for the dropped rows.
    """

    random: str = "refused"
    residual: bool = False
    response: str = "number"
    numbers: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    weights: str | None = None
    census: tuple[str, ...] = ()


@dataclass(frozen=True)
class Request:
    """A formula, and the arguments of `fit` that shape the design."""

    formula: Formula
    like: str | None = None
    categorical: tuple[str, ...] = ()
    weights: str | None = None
    freq: str | None = None
    functions: Functions = field(default_factory=dict)
    needs: Needs = field(default_factory=Needs)


def columns_read(request: Request) -> list[str]:
    """Every column that a request names."""
    formula, needs = request.formula, request.needs
    nodes = [
        *filter(None, [formula.response]),
        *formula.variables,
        *(formula.residual.times if formula.residual else ()),
    ]
    names = [name for node in nodes for name in column_names(node)]
    names += [*request.categorical, *filter(None, (request.weights, request.freq)), *needs.numbers, *needs.labels]
    return list(dict.fromkeys([*names, *needs.census]))


def find_factors(request: Request, columns: Columns) -> list[Node]:
    """The variables that are factors, in order of appearance."""
    formula = request.formula
    for name in request.categorical:
        columns.series(name)
    factors = []
    for variable in formula.variables:
        if variable in formula.factors or (variable.op == "name" and variable.value in request.categorical):
            factors.append(variable)
        elif variable.op == "name" and not columns.is_numeric(variable.value):
            columns.check_not_stray_text(variable.value)
            factors.append(variable)
    return factors


def check_random_factors(request: Request, columns: Columns) -> None:
    """Refuse a measured column in an &Random term: whether levels or a slope is meant cannot be told."""
    formula = request.formula
    declared = _written_as_factors(parse_tree(formula.text)) | set(request.categorical)
    for spec in formula.random:
        for variable in spec.group.variables if spec.marked else ():
            if variable.op != "name" or variable.value in declared or not columns.is_numeric(variable.value):
                continue
            if any(isinstance(level, float) for level in columns.levels(variable.value)[1]):
                others = ":".join(v.text for v in spec.group.variables if v != variable) or "g"
                raise variable.error(
                    f"{variable.value} has fractional values, and &Random takes factors. "
                    f"For its levels write C({variable.text}); "
                    f"for a random slope write (0 + {variable.text} | {others})."
                )


def _written_as_factors(node: Node) -> set[str]:
    if node.op == "call" and node.value in ("C", "factor", "as.factor"):
        return set(column_names(node))
    return {name for arg in node.args for name in _written_as_factors(arg)}


def usable_rows(columns: Columns, numbers: Collection[str], labels: Collection[str]) -> Mask:
    """The rows that have a value in every one of these columns."""
    usable = np.ones(columns.n, bool)
    for name in numbers:
        usable &= ~np.isnan(columns.numbers(name))
    for name in labels:
        usable &= columns.levels(name)[0] >= 0
    return usable


def positive_weights(columns: Columns, weights: str | None, freq: str | None) -> Mask:
    """The rows whose weight and frequency are not 0."""
    positive = np.ones(columns.n, bool)
    for role, name in (("weight", weights), ("frequency", freq)):
        if name is None:
            continue
        values = columns.numbers(name)
        bad = (values < 0) | np.isinf(values)
        if role == "frequency":
            bad |= np.floor(values) < values
        if bad.any():
            row = int(np.argmax(bad))
            rule = (
                "a whole number from 0; give fractions as weights="
                if role == "frequency"
                else "finite and not negative"
            )
            raise LinfitError(f"The {role} {name!r} is {values[row]:g} in {columns.row_name(row)}. It must be {rule}.")
        positive &= values != 0
    return positive


def check_finite(values: Array, node: Node, columns: Columns, positions: Codes) -> None:
    """Name the first row in which an expression is infinite or undefined."""
    if np.isfinite(values).all():
        return
    row, column = np.argwhere(~np.isfinite(values))[0]
    position = int(positions[row])
    inputs = ", ".join(f"{name} = {columns.numbers(name)[position]:g}" for name in column_names(node))
    cause, remedy = ("", "") if node.op == "name" else (f", where {inputs}", ", or change the transform")
    raise LinfitError(
        f"{label_of(node)} is {values[row, column]} in {columns.row_name(position)}{cause}. "
        f"Correct the value or make it missing{remedy}."
    )


def factor_levels(variable: Node, columns: Columns, evaluator: Evaluator) -> tuple[Codes, list[Level]]:
    """Level numbers and levels of a factor, over all rows of the data."""
    if variable.op == "name":
        return columns.levels(variable.value)
    values = {name: columns.numbers(name) for name in column_names(variable)}
    result = Evaluator(values, evaluator.states, evaluator.functions).column(variable, columns.n)
    if result.shape[1] != 1:
        raise variable.error("A factor must be one column.")
    return encode(pd.Series(np.where(usable_rows(columns, values, ()), result[:, 0], np.nan)))


def drop_unused(codes: Codes, levels: Sequence[Level], positions: Codes) -> tuple[Codes, tuple[Level, ...]]:
    """Keep the levels that have a usable row. The codes still cover all rows, with −1 for a dropped level."""
    present = np.bincount(take(codes, positions), minlength=len(levels)) > 0
    if present.all():
        return codes, tuple(levels)
    renumbered = np.append(np.where(present, np.cumsum(present) - 1, -1), -1)
    return renumbered[codes], tuple(level for level, keep in zip(levels, present, strict=True) if keep)


def take(values: Array, positions: Codes) -> Array:
    return values if len(positions) == len(values) else values[positions]


def source_of(variable: Node) -> str:
    return quoted(variable.value) if variable.op == "name" else variable.text


def recode(factor: Factor, columns: Columns, evaluator: Evaluator, warning: str | None = None) -> Codes:
    """New rows in the fit's level numbers: −1 where the level is missing or was not in the fit."""
    codes, levels = factor_levels(parse_tree(factor.source), columns, evaluator)
    known = np.array([*level_codes(factor.levels, levels), -1], np.intp)
    unseen = [levels[code] for code in np.unique(codes) if code >= 0 and known[code] < 0]
    if unseen and warning:
        warn(f"{factor.name} has levels that the fit did not have ({listed(unseen)}). {warning}")
    return known[codes]


def read_new_rows(
    layout: Layout, columns: Columns, functions: Functions, random: bool
) -> tuple[dict[str, Codes], Array]:
    """Level numbers and numeric columns of new rows, with the fit's levels and transform state."""
    fixed = {name for term in layout.terms for name in term.factors}
    slopes = [slope for term in layout.random for slope in term.slopes]
    wanted = fixed | {name for slope in slopes for name in slope.variables if random or name in columns.names}
    for name in {name for term in layout.random if random for name in term.factors} - wanted:
        if not set(column_names(parse_tree(layout.factors[name].source))) <= set(columns.names):
            raise LinfitError(f"The data has no column {name!r}. Add it, or give random=False for the population mean.")
        wanted.add(name)
    needed = {label for term in layout.terms for label in term.covariates} | wanted
    read = {n for c in layout.covariates.values() if c.label in needed for n in column_names(parse_tree(c.source))}
    absent = np.full(columns.n, np.nan)
    values = {name: columns.numbers(name) if name in read else absent for name in layout.variables}
    evaluator = Evaluator(values, layout.states, functions)
    codes = {
        name: recode(factor, columns, evaluator, "Their predictions are NaN." if name in fixed else None)
        if name in wanted
        else np.full(columns.n, -1, np.intp)
        for name, factor in layout.factors.items()
    }
    evaluated = covariate_values(layout.covariates, evaluator, columns.n)
    for key, covariate in layout.covariates.items():
        node = parse_tree(covariate.source)
        complete = np.all([~np.isnan(values[name]) for name in column_names(node)], axis=0)
        check_finite(evaluated[key][complete], node, columns, np.flatnonzero(complete))
        evaluated[key] = np.where(complete[:, None], evaluated[key], np.nan)
    return codes, numeric_columns(layout.products, evaluated, columns.n)
