"""The usable rows of one table, which may be all the data or one partition."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Level, Mask
from linfit._base.cached import cached_property
from linfit._base.conventions import conventions_of
from linfit._base.errors import listed, warn
from linfit._base.notes import Note
from linfit.design.cells import distinct_cells
from linfit.design.columns import Columns
from linfit.design.contrasts import chosen_order
from linfit.design.levels import values_of
from linfit.design.roles import Roles
from linfit.design.rows import Rows, covariate_values, numeric_columns, total_weights
from linfit.design.splines import State
from linfit.design.tallies import MOST_CODES, CellSums, Extent, RowCounts, Totals, fingerprint
from linfit.design.terms import TermBuilder
from linfit.design.times import used_first
from linfit.design.transforms import Evaluator, checking_rows, stateful_calls, survival_parts
from linfit.design.variables import check_finite, drop_unused, factor_levels, positive_weights, take, usable_rows
from linfit.formula.factors import unwrap_factor
from linfit.formula.syntax import Node, column_names, parse_tree

LARGEST = 1e150  # of a response: its square must be a float
_NO_LEVEL = 2**31
_CODED_FROM_ONE = Note("The event is coded 1 and 2: 2 is taken as the event, and 1 as censored.", "event")


class Selection:
    """One mask for all columns, and the checked values of the rows that pass it. `within` masks a group of rows."""

    def __init__(self, roles: Roles, columns: Columns, within: Mask | None = None) -> None:
        self.roles = roles
        self.request = request = roles.request
        self.columns = columns
        self.remarks: list[str] = []
        self._functions = checking_rows(request.functions, self._warn_of_other_rows)
        self._warned: set[str] = set()
        own = column_names(roles.response)
        inner = unwrap_factor(roles.response)[0]
        self.leveled_response = request.needs.response in ("level", "ordered level") or (
            request.needs.response == "number or level"
            and inner.op == "name"
            and (inner.value in request.categorical or not columns.is_numeric(inner.value))
        )
        as_levels = own if self.leveled_response and inner.op == "name" else ()
        as_numbers = [name for name in (*own, *request.other_responses) if name not in as_levels]
        answered = usable_rows(columns, as_numbers, as_levels)
        inside = slice(None) if within is None else within
        described = usable_rows(columns, roles.numbers, roles.labels)
        if within is not None:
            described &= within
        eligible = described & positive_weights(columns, request.weights, request.freq)
        self.usable: Mask = eligible & answered
        self.positions = np.flatnonzero(self.usable)
        self.unanswered = np.flatnonzero(eligible & ~answered)
        outside = 0 if within is None else columns.n - int(np.count_nonzero(within))
        incomplete = columns.n - outside - int(np.count_nonzero(answered & described))
        names = (*own, *request.other_responses, *roles.numbers, *roles.labels)
        missing = {
            name: int(columns.series(name).isna().to_numpy()[inside].sum()) if incomplete else 0 for name in names
        }
        self.counts = RowCounts(columns.n, len(self.positions), incomplete, missing, outside)
        self.weights = None if request.weights is None else self.numbers(request.weights)
        self.freq = None if request.freq is None else self.numbers(request.freq)
        self.total_weights = total_weights(self.weights, self.freq)

    def _warn_of_other_rows(self, name: str) -> None:
        if name not in self._warned:
            self._warned.add(name)
            warn(
                f"The value of {name}() for one row depends on other rows. The fit holds, but LS-means and predictions "
                "for new data compute it from their own rows, and will be wrong. Make that column in the data first."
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
        cells = distinct_cells([np.asarray(codes), *(take(own, self.positions) for own, _ in coded)], len(values))[1]
        labels = [distinct.tolist(), *(levels for _, levels in coded)]
        return frozenset(tuple(own[code] for own, code in zip(labels, cell, strict=True)) for cell in cells.tolist())

    def levels(self, factor: Node, states: dict[str, State]) -> tuple[Codes, list[Level]]:
        """A factor's level numbers over all rows, and its levels."""
        if factor.op == "name":
            return self.columns.levels(factor.value)
        if any(call.code not in states for call in stateful_calls(factor, self.request.functions)):
            self.values(factor, states)
        codes, levels = factor_levels(factor, self.columns, Evaluator({}, states, self._functions))
        check_finite(np.where(codes[self.positions, None] < 0, np.nan, 0), factor, self.columns, self.positions)
        return codes, levels

    def response(self, states: dict[str, State]) -> tuple[Array, tuple[Level, ...] | None]:
        """The response of each usable row, and its levels if it has them."""
        node = self.roles.response
        if node.is_call("Surv") != (self.request.needs.response == "survival"):
            raise node.error("A Surv(time, event) response goes with method='cox', and only with it.")
        if self.leveled_response:
            return self._leveled_response(states)
        values = self.values(node, states)
        if self.request.offset is not None:
            values = values - self.values(self.request.numbers[self.request.offset], states)
        if not node.is_call("Surv") and values.shape[1] != 1:
            raise node.error("The response must be one column. For several write cbind(y1, y2).")
        if max(values.max(), -values.min()) > LARGEST:
            raise node.error("The response is too large to square. Change its unit.")
        if not node.is_call("Surv"):
            return values[:, 0], None
        # The coding is that of the whole column: rows that are dropped may be the only ones that show it.
        coded = factor_levels(survival_parts(node)[-1], self.columns, Evaluator({}, states, self.request.functions))[1]
        if 2 in coded and set(coded) <= {1, 2}:
            values[:, -1] -= 1
            self.remarks.append(_CODED_FROM_ONE)
        return values, None

    def _leveled_response(self, states: dict[str, State]) -> tuple[Array, tuple[Level, ...]]:
        inner, coding = unwrap_factor(self.roles.response)
        codes, levels = self.levels(inner, states)
        codes = codes[self.positions]
        used = np.bincount(codes, minlength=len(levels)) > 0
        numbering = used_first(levels, used, chosen_order(coding, levels, used))
        unordered = inner.op == "name" and not isinstance(self.columns.series(inner.value).dtype, pd.CategoricalDtype)
        by_alphabet = unordered and coding is None and values_of(levels) is None
        if self.request.needs.response == "ordered level" and by_alphabet and len(numbering.levels) > 2:
            warn(
                f"The levels of {inner.value} are taken in alphabetical order: {listed(numbering.levels, 12)}. "
                f"For another make it an ordered Categorical, or write C({inner.text}, levels=[...])."
            )
        return numbering.apply(codes).astype(float), numbering.levels

    def read(
        self, builder: TermBuilder, all_codes: Mapping[str, Codes], states: dict[str, State]
    ) -> tuple[Rows, Totals]:
        """The usable rows, and their sums. `all_codes` are each factor's level numbers over all rows."""
        positions = self.positions
        n = len(self.positions)
        needs = self.request.needs
        codes = {name: take(column, positions) for name, column in all_codes.items()}
        evaluator = Evaluator(self.variables, states, self._functions, self.freq)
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
            extra_numbers={name: self.values(node, states)[:, 0] for name, node in self.request.numbers.items()},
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
