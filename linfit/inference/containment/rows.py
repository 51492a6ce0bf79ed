"""Rows on which two models can be laid side by side: their own, matched up, or made up from their descriptions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError
from linfit.contract.solution import Fit
from linfit.design import transforms
from linfit.design.cells import distinct_cells, number_cells
from linfit.design.columns import Columns
from linfit.design.design import Design
from linfit.design.layout import Layout
from linfit.design.levels import level_codes, quantity_of
from linfit.design.rows import Rows, covariate_values, numeric_columns
from linfit.design.variables import recode

_FEWEST_ROWS, _MOST_ROWS = 2_000, 200_000


@dataclass(frozen=True, eq=False)
class Member:
    """One of the models that are compared, with its rows if it holds them."""

    fit: Fit
    design: Design | None
    functions: transforms.Functions

    @property
    def rows(self) -> Rows | None:
        return self.design.rows if self.design is not None and self.design.holds_rows else None


def common_rows(one: Member, other: Member) -> Iterator[tuple[Rows, Rows]]:
    """Each way found to pair the rows of two models so that their responses and weights agree."""
    if one.design is None or other.design is None or one.rows is None or other.rows is None:
        if _described_alike(one.fit.layout, other.fit.layout):
            yield _made_up(one, other)
    elif len(one.rows) == len(other.rows):
        for order in _orders(one.design, other.design, one.functions):
            # The last digit of log(y) depends on the machine that fitted a saved model.
            pairs = zip(_inputs(one.design), _inputs(other.design), strict=True)
            if all(np.allclose(a, b[order], rtol=1e-15, atol=0) for a, b in pairs):
                yield one.rows, _taken(other.rows, order)


def _inputs(design: Design) -> list[Array]:
    return [*design.response.reshape(len(design.rows), -1).T, design.weights, design.freq]


def _orders(one: Design, other: Design, functions: transforms.Functions) -> Iterator[Codes]:
    """The other's rows as they stand, by their labels, and by the values of what both models read."""
    yield np.arange(len(one.rows))
    labels = [design.index[design.rows.positions] for design in (one, other)]
    if labels[1].is_unique and not labels[0].equals(labels[1]) and labels[0].is_unique:
        order = labels[1].get_indexer(labels[0])
        if order.min() >= 0:
            yield order
    # Two responses with the same values, such as ranks, would always match in this way.
    if one.layout.response != other.layout.response:
        return
    columns = [{**rows.variables, **rows.extra_numbers, **rows.codes} for rows in (one.rows, other.rows)]
    shared = [name for name in columns[0] if name in columns[1]]
    keys = [[own[name] for name in shared] for own in columns]
    for name, codes in _recomputed(one.layout, other, functions):
        keys[0].append(one.rows.codes[name])
        keys[1].append(codes)
    first, second = (np.lexsort([*own, *_inputs(design)]) for own, design in zip(keys, (one, other), strict=True))
    yield second[np.argsort(first)]


def _recomputed(layout: Layout, other: Design, functions: transforms.Functions) -> Iterator[tuple[str, Codes]]:
    """The factors such as `C(x > 5)` that the other model lacks, but whose columns it holds, on the other's rows."""
    for name, factor in layout.factors.items():
        if name not in other.layout.factors:
            held = {f: np.array(other.layout.factors[f].levels, object)[codes] for f, codes in other.rows.codes.items()}
            columns = Columns(pd.DataFrame(held | other.rows.variables, range(len(other.rows))).infer_objects())
            with suppress(LinfitError):
                yield name, recode(factor, columns, transforms.Evaluator({}, layout.states, functions))


def _taken(rows: Rows, order: Codes) -> Rows:
    """What the model's matrices are made of, for some rows."""
    return Rows(
        rows.positions[order],
        {name: codes[order] for name, codes in rows.codes.items()},
        rows.numeric[:, order],
        rows.response[order],
        weights=None if rows.weights is None else rows.weights[order],
        freq=None if rows.freq is None else rows.freq[order],
        times=None if rows.times is None else rows.times[order],
        second_times=None if rows.second_times is None else rows.second_times[order],
    )


def _described_alike(one: Layout, other: Layout) -> bool:
    """Whether all that both layouts record of the data is the same."""
    factors = one.factors.keys() & other.factors.keys()
    if one.response != other.response or any(one.factors[f].levels != other.factors[f].levels for f in factors):
        return False
    for name in one.variables.keys() & other.variables.keys():
        _, low, high = one.variables[name]
        if not np.allclose(one.variables[name], other.variables[name], 1e-12, 1e-9 * (high - low)):
            return False
    groups = {term.factors: term.cells for term in one.random}
    if any(not np.array_equal(groups.get(term.factors, term.cells), term.cells) for term in other.random):
        return False
    shared = [name for name in one.margins.factors if name in other.margins.factors]
    tallies = []
    for margins in (one.margins, other.margins):
        ids, cells = distinct_cells([margins.codes[name] for name in shared], len(margins.cells))
        tallies.append(np.column_stack([cells, np.bincount(ids, margins.counts)]))
    return np.array_equal(tallies[0], tallies[1])


def _made_up(one: Member, other: Member) -> tuple[Rows, Rows]:
    """Random rows in cells that both models know. Columns of one name are taken to be one column."""
    generator = np.random.default_rng(0)
    layouts = one.fit.layout, other.fit.layout
    codes, n = _drawn_levels(layouts, generator)
    levels = {name: factor.levels for layout in layouts for name, factor in layout.factors.items()}
    structures = [own for layout in layouts if layout.residual for own in layout.residual.factors]
    levels = {own.time_columns[0]: own.times for own in structures if own.times} | levels
    codes = {name: generator.integers(len(own), size=n) for name, own in levels.items()} | codes
    ranges = {name: (0.0, 1.0) for own in structures if not own.times for name in own.time_columns}
    ranges |= {name: extent[1:] for layout in layouts for name, extent in layout.variables.items()}
    values = {name: generator.uniform(*extent, n) for name, extent in ranges.items()}
    for name in values.keys() & levels.keys():
        values[name] = np.array([quantity_of(level) for level in levels[name]], float)[codes[name]]
    made = []
    usable = np.ones(n, bool)
    for member, layout in zip((one, other), layouts, strict=True):
        evaluated = covariate_values(
            layout.covariates, transforms.Evaluator(values, layout.states, member.functions), n
        )
        times = [
            np.array(level_codes(own.times, levels[own.time_columns[0]]))[codes[own.time_columns[0]]]
            if own.times
            else np.column_stack([values[name] for name in own.time_columns])
            for own in (layout.residual.factors if layout.residual else ())
        ]
        first, second, *_ = *times, None, None
        numeric = numeric_columns(layout.products, evaluated, n)
        made.append(Rows(np.arange(n), codes, numeric, np.zeros(n), times=first, second_times=second))
        usable &= np.isfinite(numeric).all(axis=0) & np.all([own >= 0 for own in times if own.ndim == 1], axis=0)
    return _taken(made[0], np.flatnonzero(usable)), _taken(made[1], np.flatnonzero(usable))


def _drawn_levels(layouts: Sequence[Layout], generator: np.random.Generator) -> tuple[dict[str, Codes], int]:
    """Levels for many rows. Each table of cells in turn gives a row a cell that agrees with its levels so far."""
    tables = [(layout.margins.factors, layout.margins.cells) for layout in layouts]
    tables += [(term.factors, term.cells) for layout in layouts for term in layout.random]
    tables += [(layout.residual.group, layout.residual.group_cells) for layout in layouts if layout.residual]
    n = int(np.clip(20 * max(len(cells) for _, cells in tables), _FEWEST_ROWS, _MOST_ROWS))
    codes: dict[str, Codes] = {}
    for names, cells in sorted(tables, key=lambda table: -len(table[0])):
        keys = [np.append(cells[:, i], codes[name]) for i, name in enumerate(names) if name in codes]
        known, wanted = np.split(number_cells(keys, len(cells) + n)[0], [len(cells)])
        order = np.argsort(known)
        starts, stops = (np.searchsorted(known[order], wanted, side) for side in ("left", "right"))
        matched = starts < stops
        chosen = cells[order[generator.integers(starts[matched], stops[matched])]]
        codes = {name: own[matched] for name, own in codes.items()} | dict(zip(names, chosen.T, strict=True))
        n = len(chosen)
    return codes, n
