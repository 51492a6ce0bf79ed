"""The usable rows of one table, which may be all the data or one partition."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from linfit._base.arrays import Array, Codes, Level, Mask
from linfit._base.conventions import conventions_of
from linfit._base.errors import LinfitError
from linfit.design.cells import distinct_cells
from linfit.design.columns import Columns
from linfit.design.mistakes import check_calls, check_squares
from linfit.design.rows import Rows, covariate_values, numeric_columns
from linfit.design.tallies import MOST_CODES, CellSums, Extent, RowCounts, Totals, fingerprint
from linfit.design.terms import TermBuilder
from linfit.design.transforms import Evaluator, State, stateful_calls
from linfit.design.variables import (
    Request,
    check_finite,
    check_random_factors,
    drop_unused,
    factor_levels,
    find_factors,
    positive_weights,
    take,
    usable_rows,
)
from linfit.formula.syntax import Node, column_names, parse_tree

_NO_LEVEL = 2**31


@dataclass(frozen=True)
class Roles:
    """What a request makes of each column."""

    request: Request
    factors: tuple[Node, ...]
    read: tuple[str, ...]  # by the covariates
    numbers: tuple[str, ...]  # all that are read as numbers, the response apart
    labels: tuple[str, ...]

    @property
    def response(self) -> Node:
        if self.request.formula.response is None:
            raise LinfitError('The formula has no response. Name it before the ~, as in "y ~ A".')
        return self.request.formula.response


def find_roles(request: Request, columns: Columns) -> Roles:
    formula = request.formula
    check_calls(formula, request.functions, columns.names)
    factors = find_factors(request, columns)
    check_squares(formula, factors)
    check_random_factors(request, columns)
    read = dict.fromkeys(name for node in formula.variables if node not in factors for name in column_names(node))
    numbers = [*read, *request.needs.numbers, *filter(None, (request.weights, request.freq))]
    labels = list(request.needs.labels)
    for node in factors:
        (labels if node.op == "name" else numbers).extend(column_names(node))
    if formula.residual:
        (numbers if formula.residual.structure == "sp_exp" else labels).extend(t.value for t in formula.residual.times)
    return Roles(request, tuple(factors), tuple(read), tuple(numbers), tuple(labels))


class Selection:
    """One mask for all columns, and the checked values of the rows that pass it."""

    def __init__(self, roles: Roles, columns: Columns) -> None:
        self.roles = roles
        self.request = roles.request
        self.columns = columns
        request = roles.request
        response = roles.response
        own = column_names(roles.response)
        self.leveled_response = (
            request.needs.response == "number or level"
            and response.op == "name"
            and (response.value in request.categorical or not columns.is_numeric(response.value))
        )
        answered = usable_rows(columns, *(((), own) if self.leveled_response else (own, ())))
        described = usable_rows(columns, roles.numbers, roles.labels)
        weighted = positive_weights(columns, request.weights, request.freq)
        complete = answered & described
        self.usable: Mask = complete & weighted
        self.positions = np.flatnonzero(self.usable)
        self.unanswered = np.flatnonzero(described & weighted & ~answered)
        incomplete = columns.n - int(np.count_nonzero(complete))
        names = (*own, *roles.numbers, *roles.labels)
        missing = {name: int(columns.series(name).isna().sum()) if incomplete else 0 for name in names}
        self.counts = RowCounts(columns.n, len(self.positions), incomplete, missing)
        self.weights, self.freq = (
            None if name is None else self.numbers(name) for name in (request.weights, request.freq)
        )

    def numbers(self, name: str) -> Array:
        values = take(self.columns.numbers(name), self.positions)
        check_finite(values[:, None], Node("name", value=name), self.columns, self.positions)
        return values

    def values(self, node: Node, states: dict[str, State]) -> Array:
        """An expression's finite values. Transforms that are not in `states` are learned here, and added."""
        inputs = {name: self.numbers(name) for name in column_names(node)}
        values = Evaluator(inputs, states, self.request.functions, self.freq).column(node, len(self.positions))
        check_finite(values, node, self.columns, self.positions)
        return values

    @cached_property
    def total_weights(self) -> Array | None:
        if self.weights is None or self.freq is None:
            return self.freq if self.weights is None else self.weights
        return self.weights * self.freq

    @property
    def _mean_weights(self) -> Array | None:
        return self.total_weights if conventions_of(self.request.like).weighted_covariate_means else self.freq

    @cached_property
    def variables(self) -> dict[str, Array]:
        return {name: self.numbers(name) for name in self.roles.read}

    def extents(self) -> dict[str, Extent]:
        found = {name: Extent.of(x, self._mean_weights) for name, x in self.variables.items()}
        for inner, parents in self.request.formula.nestings:
            if inner.op == "name" and inner.value in found:
                names = [parent.value for parent in parents if parent.op == "name" and parent in self.roles.factors]
                found[inner.value] = replace(found[inner.value], placed=self._placed(inner.value, names))
        return found

    def _placed(self, name: str, parents: Sequence[str]) -> frozenset[tuple[Level, ...]] | None:
        """The distinct values of a column, each followed by its parents' levels, if they could be level codes."""
        values = self.variables[name]
        if values.min() < 0 or (values != np.round(values)).any():
            return None
        distinct, codes = np.unique(values, return_inverse=True)
        if len(distinct) > MOST_CODES:
            return None
        coded = [self.columns.levels(parent) for parent in parents]
        cells = distinct_cells([codes, *(take(own, self.positions) for own, _ in coded)], len(values))[1]
        labels = [distinct.tolist(), *(levels for _, levels in coded)]
        return frozenset(tuple(own[code] for own, code in zip(labels, cell, strict=True)) for cell in cells.tolist())

    def levels(self, factor: Node, states: dict[str, State]) -> tuple[Codes, list[Level]]:
        """A factor's level numbers over all rows, and its levels."""
        if factor.op == "name":
            return self.columns.levels(factor.value)
        if any(call.text not in states for call in stateful_calls(factor, self.request.functions)):
            self.values(factor, states)
        codes, levels = factor_levels(factor, self.columns, Evaluator({}, states, self.request.functions))
        check_finite(np.where(codes[self.positions, None] < 0, np.nan, 0), factor, self.columns, self.positions)
        return codes, levels

    def response(self, states: dict[str, State]) -> tuple[Array, tuple[Level, ...] | None]:
        node = self.roles.response
        if self.leveled_response:
            codes, levels = drop_unused(*self.columns.levels(node.value), self.positions)
            return codes[self.positions].astype(float), levels
        survival = node.op == "call" and node.value == "Surv"
        if survival != (self.request.needs.response == "survival"):
            raise node.error("A Surv(time, event) response goes with method='cox', and only with it.")
        values = self.values(node, states)
        if not survival and values.shape[1] != 1:
            raise node.error("The response must be one column. For several use fit_by(responses=[...]).")
        if max(values.max(), -values.min()) > 1e150:
            raise node.error("The response is too large to square. Change its unit.")
        return (values if survival else values[:, 0]), None

    def read(
        self, builder: TermBuilder, all_codes: Mapping[str, Codes], states: dict[str, State]
    ) -> tuple[Rows, Totals]:
        """The usable rows, and their sums. `all_codes` are each factor's level numbers over all rows."""
        positions = self.positions
        n = len(self.positions)
        needs = self.request.needs
        codes = {name: take(column, positions) for name, column in all_codes.items()}
        evaluator = Evaluator(self.variables, states, self.request.functions, self.freq)
        values = covariate_values(builder.covariates, evaluator, n)
        for key, covariate in builder.covariates.items():
            check_finite(values[key], parse_tree(covariate.source), self.columns, positions)
        widths = {key: value.shape[1] for key, value in values.items()}
        builder.set_widths(widths, n)
        with np.errstate(over="ignore", invalid="ignore"):
            numeric = numeric_columns(builder.products, values, n)
            squares = np.einsum("ij,ij->i", numeric, numeric)
            pooled = numeric[1:] if self._mean_weights is None else numeric[1:] * self._mean_weights
        quantities = [self.freq, *([] if self.weights is None else [self.total_weights]), *pooled]
        margins = CellSums.of([codes[name] for name in builder.model_factors], n, quantities)
        response, response_levels = self.response(states)
        extra = {name: drop_unused(*self.columns.levels(name), positions) for name in needs.labels}
        rows = Rows(
            positions=positions,
            codes=codes,
            numeric=numeric,
            response=response,
            response_levels=response_levels,
            weights=self.weights,
            freq=self.freq,
            variables=self.variables,
            extra_numbers={name: self.numbers(name) for name in needs.numbers},
            extra_codes={name: column[positions] for name, (column, _) in extra.items()},
            extra_levels={name: levels for name, (_, levels) in extra.items()},
            census={name: self.columns.levels(name)[0] for name in needs.census},
        )
        return rows, Totals(margins, squares, fingerprint(response, self.total_weights), widths)

    def without_response(self, all_codes: Mapping[str, Codes]) -> CellSums:
        """The cells of all factors, and the weights, of the rows that lack only the response."""
        weights = np.ones(len(self.unanswered))
        for name in filter(None, (self.request.weights, self.request.freq)):
            weights *= self.columns.numbers(name)[self.unanswered]
        # An expression that is undefined in such a row makes a level that no usable row has.
        own = [np.where(c[self.unanswered] < 0, _NO_LEVEL, c[self.unanswered]) for c in all_codes.values()]
        return CellSums.of(own, len(weights), [weights])


def used_first(levels: Sequence[Level], used: Mask) -> tuple[Codes | None, tuple[Level, ...]]:
    """The levels that have a usable row, and a map to numbers in which those come first; None if all are used.

    The other levels keep numbers, since subjects without a response are counted. −1 maps to −1.
    """
    if used.all():
        return None, tuple(levels)
    renumbered = np.append(np.argsort(np.argsort(~used, kind="stable")), -1)
    return renumbered, tuple(level for level, keep in zip(levels, used, strict=True) if keep)
