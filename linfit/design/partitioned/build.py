"""A design from data that is only ever seen a partition at a time.

One pass counts the rows and gathers the levels and means. Transforms with state take further passes. The last pass
codes each partition as a frame in memory is coded, and reduces it to a summary.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NoReturn, TypeVar

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Data
from linfit._base.errors import LinfitError, listed
from linfit.design.build import Census, describe
from linfit.design.columns import Columns
from linfit.design.design import Design
from linfit.design.layout import Layout
from linfit.design.levels import encode
from linfit.design.partitioned.catalogue import Catalogue, CataloguedColumns
from linfit.design.partitioned.passes import Partitions
from linfit.design.reduction import Summary, merge_summaries, summarize
from linfit.design.roles import Roles, find_roles
from linfit.design.rows import Rows
from linfit.design.sample import PartitionedSample
from linfit.design.selection import Selection
from linfit.design.splines import State
from linfit.design.tallies import CellSums, Extent, RowCounts, Totals
from linfit.design.terms import TermBuilder
from linfit.design.transforms import Evaluator, checking_rows, stateful_calls
from linfit.design.variables import Request, columns_read
from linfit.formula.syntax import Node, column_names, parse_tree

T = TypeVar("T")

_WORKING_COPIES = 12  # of a summary: a merge holds several, stacks them, and factors a copy
_BYTES_PER_LEVEL = 60


def needs_rows(what: str) -> LinfitError:
    return LinfitError(
        f"{what} needs the single rows, but a Dask frame or Parquet data set is reduced to summaries, and nothing "
        "gathers it unasked. If the columns fit in memory, fit data.compute(). Without the rows there are OLS, EMS, "
        "random effects and all their tests and means, and predict(data); but no robust covariance for OLS, residual "
        "structure, glm, Cox or survey model, and no fitted values, residuals or diagnostics."
    )


@dataclass(frozen=True, eq=False, repr=False)
class SummarizedDesign(Design):
    """A design that has its summary and no rows."""

    rows: Rows = field(init=False)
    index: pd.Index = field(init=False)
    summary: Summary = field(kw_only=True)
    holds_rows = False

    def with_layout(self, layout: Layout) -> Design:
        return SummarizedDesign(layout, summary=self.summary)

    def __getattr__(self, name: str) -> NoReturn:
        raise needs_rows("This") if name in ("rows", "index") else AttributeError(name)

    def __repr__(self) -> str:
        return f"SummarizedDesign({self.layout.formula!r})"


def build_partitioned(request: Request, frame: Data) -> Design:
    """Describe and summarize a Dask frame."""
    partitions = Partitions(frame, columns_read(request))
    empty = _typed(partitions)
    budget = partitions.memory()
    roles = find_roles(replace(request, functions=checking_rows(request.functions, _refuse_other_rows)), Columns(empty))
    states = _learn_states(partitions, roles)
    survey = partitions.fold(partial(_Survey.of, roles, states), partial(_Survey.merged, budget=budget))
    survey = survey or _Survey(RowCounts(0, 0, 0, {}), {}, {})
    survey.counts.check()
    roles = replace(roles, dates=find_roles(request, CataloguedColumns(empty, survey.catalogues)).dates)
    numberings, numbering = {}, {}
    for name in roles.coded:
        catalogue = survey.catalogues[name]
        codes, levels = encode(catalogue.series)
        used = np.bincount(codes, catalogue.used, len(levels)) > 0
        numberings[name] = roles.numbering(name, levels, used, catalogue.series)
        numbering[name] = pd.Index(catalogue.values), numberings[name].apply(codes)
    census = Census.of(roles, survey.counts, survey.extents, numberings, states)
    found = partitions.fold(partial(_Reduced.of, census, numbering), partial(_Reduced.merged, budget=budget))
    if found is None or found.totals is None or found.summary is None or found.counts != survey.counts:
        raise _changed()
    builder = census.term_builder()
    builder.set_widths(found.totals.widths)
    layout = describe(census, builder, found.totals, found.summary.codes, found.unanswered)
    census.warn_of_doubts(layout)
    return SummarizedDesign(layout, summary=found.summary)


def _changed() -> LinfitError:
    return LinfitError(
        "The data changed between two passes over it. Seed any random step that makes it, or write it to Parquet first."
    )


def _typed(partitions: Partitions) -> pd.DataFrame:
    """The empty frame, in which a column of Python objects counts as numbers only if it does in every partition."""
    empty = Columns(partitions.empty)
    unclear = [name for name in empty.names if empty.series(name).dtype == object]
    text = partitions.fold(partial(_not_numeric, unclear), _united) if unclear else None
    return partitions.empty.astype({empty.series(name).name: "string" for name in text or ()})


def _not_numeric(names: Sequence[str], columns: Columns) -> set[str]:
    return {name for name in names if not columns.is_numeric(name)}


def _united(parts: Sequence[set[str]]) -> set[str]:
    return set().union(*parts)


def _refuse_other_rows(name: str) -> NoReturn:
    raise LinfitError(
        f"The value of {name}() for one row depends on other rows, so it would depend on the partitions. "
        "Make that column in the Dask frame first."
    )


def _learn_states(partitions: Partitions, roles: Roles) -> dict[str, State]:
    request = roles.request
    states = dict[str, State]()
    covariates = TermBuilder(roles, dict.fromkeys(roles.read, 0.0)).covariates.values()
    for node in (
        *roles.factors,
        *(parse_tree(covariate.source) for covariate in covariates),
        roles.response,
        *request.numbers.values(),
    ):
        for call in stateful_calls(node, request.functions):
            if call.code not in states:
                stand_ins = dict.fromkeys(column_names(call), np.zeros(2))
                sample = PartitionedSample(partial(_fold_argument, partitions, roles, dict(states), call))
                Evaluator(stand_ins, states, request.functions).learn(call, sample)
    return states


def _fold_argument(
    partitions: Partitions,
    roles: Roles,
    states: dict[str, State],
    call: Node,
    summarize: Callable[[Array, Array | None], T | None],
    merge: Callable[[Sequence[T]], T],
) -> T:
    found = partitions.fold(partial(_of_argument, roles, states, call, summarize), merge)
    if found is None:
        raise LinfitError("No row can be used: each lacks a value or has a weight of 0. Check the data's columns.")
    return found


def _of_argument(
    roles: Roles,
    states: dict[str, State],
    call: Node,
    summarize: Callable[[Array, Array | None], T | None],
    columns: Columns,
) -> T | None:
    selection = Selection(roles, columns)
    if not selection.counts.used:
        return None
    values = selection.values(call.args[0], states)
    if values.shape[1] != 1:
        raise call.error("Cannot compute this: its first argument must be one column. Check its arguments.")
    return summarize(values[:, 0], selection.freq)


def _catalogue(selection: Selection, factor: Node, states: dict[str, State]) -> tuple[Catalogue, Codes]:
    codes, levels = selection.levels(factor, states)
    if factor.op == "name":
        series = selection.columns.series(factor.value)
    elif any(isinstance(level, str) for level in levels):
        series = pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels)))
    else:
        series = pd.Series(np.array([*levels, np.nan], float)[codes])
    return Catalogue.of(series, codes, selection.positions), codes


def _require(needed: float, budget: float, cause: str) -> None:
    if _WORKING_COPIES * needed > budget:
        raise LinfitError(
            f"The summaries of this data would not fit in memory ({budget / 1e9:,.1f} GB here or on a worker): "
            f"{cause}. Drop the finest factor, or merge its levels. If it is a measurement, make the column numeric."
        )


@dataclass(frozen=True, eq=False)
class _Survey:
    """What the first pass finds."""

    counts: RowCounts
    extents: dict[str, Extent]
    catalogues: dict[str, Catalogue]

    @staticmethod
    def of(roles: Roles, states: dict[str, State], columns: Columns) -> _Survey:
        selection = Selection(roles, columns)
        catalogues = {name: _catalogue(selection, node, states)[0] for name, node in roles.coded.items()}
        return _Survey(selection.counts, selection.extents() if selection.counts.used else {}, catalogues)

    @staticmethod
    def merged(parts: Sequence[_Survey], budget: float) -> _Survey:
        catalogues = {name: Catalogue.merged([part.catalogues[name] for part in parts]) for name in parts[0].catalogues}
        for name, catalogue in catalogues.items():
            count = len(catalogue.values)
            _require(_BYTES_PER_LEVEL * count, budget, f"{name} has {count:,} levels or more")
        measured = [part.extents for part in parts if part.extents] or [{}]
        extents = {name: Extent.merged([own[name] for own in measured]) for name in measured[0]}
        return _Survey(RowCounts.merged([part.counts for part in parts]), extents, catalogues)


@dataclass(frozen=True, eq=False)
class _Reduced:
    """What the last pass finds. A part with no usable row has no totals and no summary."""

    counts: RowCounts
    unanswered: CellSums | None
    totals: Totals | None = None
    summary: Summary | None = None

    @staticmethod
    def of(census: Census, numbering: dict[str, tuple[pd.Index, Codes]], columns: Columns) -> _Reduced:
        selection = Selection(census.roles, columns)
        all_codes = {}
        for name, node in census.roles.coded.items():
            own, codes = _catalogue(selection, node, census.states)
            values, numbers = numbering[name]
            places = values.get_indexer(pd.Index(own.values)) if len(own.values) else np.zeros(0, np.intp)
            if (places < 0).any():
                raise _changed()
            lookup = np.full(codes.max() + 2, -1)
            lookup[np.flatnonzero(np.bincount(codes + 1)[1:])] = numbers[places]
            all_codes[name] = lookup[codes]
        unanswered = selection.without_response(all_codes) if len(selection.unanswered) else None
        if not selection.counts.used:
            return _Reduced(selection.counts, unanswered)
        builder = census.term_builder()
        rows, totals = selection.read(builder, all_codes, census.states)
        # Refuse too many columns, and values too large to square, before any summary is made.
        builder.terms(dict(zip(builder.model_factors, totals.margins.cells.T, strict=True)), len(totals.margins.cells))
        totals.check()
        return _Reduced(selection.counts, unanswered, totals, summarize(rows).reduced(list(all_codes), always=True))

    @staticmethod
    def merged(parts: Sequence[_Reduced], budget: float) -> _Reduced:
        summary = _merged_if_any(merge_summaries, [part.summary for part in parts])
        if summary is not None:
            cells = f"{listed(summary.codes) or 'its columns'} make {summary.cells[1]:,} cells or more"
            _require(8 * len(summary) * (len(summary.values) + len(summary.codes)), budget, cells)
        return _Reduced(
            RowCounts.merged([part.counts for part in parts]),
            _merged_if_any(CellSums.merged, [part.unanswered for part in parts]),
            _merged_if_any(Totals.merged, [part.totals for part in parts]),
            summary,
        )


def _merged_if_any(merge: Callable[[Sequence[T]], T], parts: Sequence[T | None]) -> T | None:
    found = [part for part in parts if part is not None]
    return merge(found) if found else None
