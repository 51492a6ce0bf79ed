"""From a table to the rows of a model: each variable's role, one mask for missing values, and checked numbers."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from linfit._base.arrays import Array, Codes, Level, Mask
from linfit._base.errors import LinfitError, listed, warn
from linfit.design.columns import Columns
from linfit.design.layout import Factor, Layout
from linfit.design.levels import encode, level_codes
from linfit.design.rows import covariate_values, numeric_columns
from linfit.design.transforms import Evaluator, Functions, interval_labels
from linfit.formula.factors import unwrap_factor
from linfit.formula.syntax import FACTOR_CALLS, Node, column_names, nodes_in, parse_tree
from linfit.formula.terms import Formula, label_of

Scalar = TypeVar("Scalar", bound=np.generic)


@dataclass(frozen=True)
class Needs:
    """What an estimator asks of the design.

    Parameters
    ----------
    random : {"refused", "random", "fixed"}
        Whether random terms are allowed. With "fixed" each also gets columns, as a fixed term does.
    residual : bool
        Whether a residual covariance term is allowed.
    response : {"number", "number or level", "level", "ordered level", "survival"}
        A level arrives as its number. `Surv` arrives as two or three columns, the last 1 for an event and else 0.
    numbers, labels : tuple of str
        Further columns, read as numbers or as levels. A row that lacks one is dropped like any other.
    weights : str, optional
        A column that the estimator itself names as the weights, as `weights=` of `fit` does.
    census : tuple of str
        Labels whose level numbers are also wanted for the dropped rows.
    rows : bool
        Whether the estimator works on single rows, and so cannot take the summary of a Dask frame.
    random_structures : bool
        Whether a random term may have a covariance structure, as in `ar1(time | id)&Random`.
    levels : dict
        For the label of a random term, levels that get an effect even if no row has them.
    absorbs : bool
        Whether the estimator is least squares, for which a factor with very many levels is swept out.

    Examples
    --------
    >>> import linfit
    >>> linfit.Needs(random="random", numbers=("exposure",)).numbers
    ('exposure',)
    """

    random: Literal["refused", "random", "fixed"] = "refused"
    residual: bool = False
    response: Literal["number", "number or level", "level", "ordered level", "survival"] = "number"
    numbers: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    weights: str | None = None
    census: tuple[str, ...] = ()
    rows: bool = False
    random_structures: bool = False
    levels: Mapping[str, Sequence[Level]] = field(default_factory=dict, hash=False)
    absorbs: bool = False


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
    expressions: frozenset[str] = frozenset()  # those of the `numbers` that are calls, not columns
    offset: str | None = None  # to subtract from the response
    other_responses: tuple[str, ...] = ()  # columns that a row must also have

    @property
    def numbers(self) -> dict[str, Node]:
        """What is read as numbers beside the formula's variables."""
        names = (*self.needs.numbers, *filter(None, [self.offset]))
        return {name: parse_tree(name) if name in self.expressions else Node("name", value=name) for name in names}


def split_responses(request: Request) -> list[Request]:
    """A request for each response of a `cbind`. All use the rows that have every response."""
    formula = request.formula
    read = column_names(formula.response) if formula.response else ()
    return [replace(request, formula=formula.with_response(one), other_responses=read) for one in formula.responses]


def columns_read(request: Request) -> list[str]:
    """Every column that a request names."""
    formula = request.formula
    structures = filter(None, (formula.residual, *(spec.structure for spec in formula.random)))
    times = [time for structure in structures for factor in structure.factors for time in factor.times]
    nodes = [*filter(None, [formula.response]), *formula.variables, *times, *request.numbers.values()]
    names = [name for node in nodes for name in column_names(node)]
    names += [*request.categorical, *filter(None, (request.weights, request.freq)), *request.other_responses]
    return list(dict.fromkeys([*names, *request.needs.labels, *request.needs.census]))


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
    for spec in formula.random:
        for variable in spec.group.variables if spec.marked else ():
            if variable.op != "name" or variable.value in request.categorical or not columns.is_numeric(variable.value):
                continue
            fractional = any(isinstance(level, float) for level in columns.levels(variable.value)[1])
            if fractional and variable.value not in _written_as_factors(formula):
                others = ":".join(v.text for v in spec.group.variables if v != variable) or "g"
                raise variable.error(
                    f"{variable.value} has fractional values, and &Random takes factors. "
                    f"For its levels write C({variable.text}); "
                    f"for a random slope write (0 + {variable.text} | {others})."
                )


def _written_as_factors(formula: Formula) -> set[str]:
    """The columns that stand in `C(...)` or its like."""
    calls = nodes_in(parse_tree(formula.text), "call")
    return {name for call in calls if call.is_call(*FACTOR_CALLS) for name in column_names(call)}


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
    if unwrap_factor(node)[0].is_call("cut"):
        raise LinfitError(
            f"{label_of(node)} has no interval for {columns.row_name(position)}, where {inputs}. Widen the breaks, "
            "give include.lowest=TRUE, or make that value missing."
        )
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
    found = np.where(usable_rows(columns, values, ()), result[:, 0], np.nan)
    if variable.is_call("cut") and variable.value not in evaluator.functions:
        return np.nan_to_num(found).astype(np.intp) - 1, [*interval_labels(variable, evaluator.states[variable.code])]
    return encode(pd.Series(found))


def drop_unused(codes: Codes, levels: Sequence[Level], positions: Codes) -> tuple[Codes, tuple[Level, ...]]:
    """Keep the levels that have a usable row. The codes still cover all rows, with −1 for a dropped level."""
    present = np.bincount(take(codes, positions), minlength=len(levels)) > 0
    if present.all():
        return codes, tuple(levels)
    renumbered = np.append(np.where(present, np.cumsum(present) - 1, -1), -1)
    return renumbered[codes], tuple(level for level, keep in zip(levels, present, strict=True) if keep)


def take(values: NDArray[Scalar], positions: Codes) -> NDArray[Scalar]:
    return values if len(positions) == len(values) else values[positions]


def recode(factor: Factor, columns: Columns, evaluator: Evaluator, warning: str | None = None) -> Codes:
    """New rows in the fit's level numbers: −1 where the level is missing or was not in the fit."""
    codes, levels = factor_levels(parse_tree(factor.source), columns, evaluator)
    known = np.array([*level_codes(factor.levels, levels), -1], np.intp)
    unseen = [levels[code] for code in np.unique(codes) if code >= 0 and known[code] < 0]
    if unseen and warning:
        warn(f"{factor.name} has levels that the fit did not have ({listed(unseen)}). {warning}")
    return known[codes]


def read_numbers(layout: Layout, columns: Columns, name: str, functions: Functions) -> Array | None:
    """An offset or the like for new rows: a column, or a call such as `log(n)`. None if the data lacks its columns."""
    node = parse_tree(name) if name in layout.expressions else Node("name", value=name)
    if not all(map(columns.has, column_names(node))):
        return None
    inputs = {name: columns.numbers(name) for name in column_names(node)}
    values = Evaluator(inputs, layout.states, functions).column(node, columns.n)
    complete = usable_rows(columns, inputs, ())
    check_finite(values[complete], node, columns, np.flatnonzero(complete))
    return np.where(complete, values[:, 0], np.nan)


def read_new_rows(
    layout: Layout, columns: Columns, functions: Functions, random: bool
) -> tuple[dict[str, Codes], Array]:
    """Level numbers and numeric columns of new rows, with the fit's levels and transform state."""
    fixed = {name for term in layout.terms for name in term.factors}
    of_slopes = {name for term in layout.random for slope in term.slopes for name in slope.variables}
    of_slopes |= {name for term in layout.random if term.structure for name in term.structure.group}
    sources = {name: column_names(parse_tree(factor.source)) for name, factor in layout.factors.items()}
    sources |= {covariate.label: column_names(parse_tree(covariate.source)) for covariate in layout.covariates.values()}
    wanted = fixed | {name for name in of_slopes if random or all(map(columns.has, sources[name]))}
    for name in {name for term in layout.random if random for name in term.factors} - wanted:
        if not all(map(columns.has, sources[name])):
            raise LinfitError(f"The data has no column {name!r}. Add it, or give random=False for the population mean.")
        wanted.add(name)
    needed = {label for term in layout.terms for label in term.covariates} | wanted
    read = {name for c in layout.covariates.values() if c.label in needed for name in sources[c.label]}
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
