"""The coefficients L of least-squares means, by SAS's rules."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from linfit._base import memory
from linfit._base.arrays import Array, Codes, Mask
from linfit._base.errors import LinfitError, listed
from linfit.design.cells import distinct_cells, match_cells, number_cells
from linfit.design.columns import Columns
from linfit.design.layout import Layout, Term
from linfit.design.rows import covariate_values, numeric_columns
from linfit.design.transforms import Evaluator, Functions
from linfit.design.variables import positive_weights, recode
from linfit.formula.syntax import column_names, parse_tree
from linfit.inference.lsmeans.nesting import Nesting

_MOST_COEFFICIENTS = 200_000_000


@dataclass(frozen=True, eq=False)
class Weighting:
    """Observed cells and their weights."""

    codes: dict[str, Codes]
    weights: Array

    def totals(self, factors: Sequence[str], cells: Mapping[str, Codes], n: int) -> Array:
        """The weight of each of n cells in the margin of `factors`."""
        ids, known = distinct_cells([self.codes[name] for name in factors], len(self.weights))
        return np.append(np.bincount(ids, self.weights), 0)[match_cells(known, [cells[name] for name in factors], n)]

    def within(self, kept: Mapping[str, Mask]) -> Weighting:
        """With no weight on the levels that are not `kept`."""
        inside = [kept[name][codes] for name, codes in self.codes.items() if name in kept]
        return replace(self, weights=self.weights * np.all(inside, axis=0))


def frame_weighting(layout: Layout, frame: object, factors: Sequence[str], functions: Functions) -> Weighting:
    """The margins of `factors` in a frame. It may have the fit's weight and frequency columns."""
    columns = Columns(frame)
    codes = {name: recode(layout.factors[name], columns, Evaluator({}, layout.states, functions)) for name in factors}
    names = [name if name in columns.names else None for name in (layout.weights, layout.freq)]
    usable = positive_weights(columns, *names)
    weights = math.prod((columns.numbers(name) for name in names if name), start=np.ones(columns.n))
    usable &= ~np.isnan(weights)
    for name, column in codes.items():
        given = columns.levels(name)[0] >= 0 if name in columns.names else column >= 0
        if (given & (column < 0)).any():
            row = int(np.argmax(given & (column < 0)))
            layout.factors[name].code(columns.series(name).iloc[row : row + 1].tolist()[0])
        usable &= given
    if not usable.any():
        raise LinfitError(f"The om frame has no row with values for {listed(factors)}. Give it at least one.")
    return Weighting({name: column[usable] for name, column in codes.items()}, weights[usable])


def _crossed(cells: Codes, levels: Codes) -> Codes:
    return np.column_stack([np.repeat(cells, len(levels), axis=0), np.tile(levels, len(cells))])


def mean_cells(nesting: Nesting, factors: Sequence[str], kept: Mapping[str, Mask]) -> Codes:
    """The cells of these factors at their `kept` levels, without those that a term or the nesting shows to be empty."""
    layout = nesting.layout
    cells: Codes = np.zeros((1, 0), np.intp)
    for position, name in enumerate(factors):
        levels = np.flatnonzero(kept[name]) if name in kept else np.arange(len(layout.factors[name].levels))
        if len(cells) * len(levels) > _MOST_COEFFICIENTS // 10:
            raise LinfitError(f"{':'.join(factors)} has too many cells to list. Ask for fewer factors.")
        cells = _crossed(cells, levels)
        codes = dict(zip(factors[: position + 1], cells.T, strict=True))
        possible = nesting.possible(codes, len(cells))
        for term in layout.terms:
            if len(term.factors) > 1 and name in term.factors and set(term.factors) <= set(codes):
                possible &= term.locate(codes, len(cells)) >= 0
        cells = cells[possible]
    if len(cells) * layout.size > _MOST_COEFFICIENTS:
        raise LinfitError(f"{':'.join(factors)} has {len(cells):,} cells, too many to list. Choose some with at=.")
    memory.require(
        32 * len(cells) * layout.size, f"{':'.join(factors)} has {len(cells):,} cells. Choose some with at=."
    )
    return cells


@dataclass(frozen=True, eq=False)
class Shares:
    """The weight that each mean puts on each combination of a term's cell with the other factors that bear on it.

    Those are the parents that the term's factors imply, and the factors that its covariates read as numbers.
    """

    weights: Array
    codes: dict[str, Codes]
    starts: Codes  # the first combination of each of the term's cells
    gaps: Array  # marks the means that put weight on cells which the term lacks

    def coefficients(self, numeric: Array) -> Array:
        """The term's part of L, from its numeric columns: one row of them, or one for each combination."""
        product = self.weights[:, :, None]
        if numeric.size > 1 or numeric.item() != 1:  # a factor of thousands of levels is spared the copy
            product = product * numeric
        if len(self.starts) < product.shape[1]:
            product = np.add.reduceat(product, self.starts, axis=1)
        return product.reshape(len(product), -1)


@dataclass(frozen=True, eq=False)
class Grid:
    """How the factors that a mean does not fix are averaged: over their `kept` levels, equally or by `margins`."""

    nesting: Nesting
    kept: Mapping[str, Mask]
    margins: Weighting | None
    ties: Mapping[str, tuple[str, Array]]

    def shares(self, term: Term, fixed: Mapping[str, Codes], count: int) -> Shares:
        """A term's shares in `count` means, which have the `fixed` levels."""
        own, sources = self._combinations(term)
        given = [name for name in own if name in fixed]
        free = [name for name in own if name not in fixed]
        if self.margins is None or not free:
            weights = self._equal_weights(own, free, len(sources))
        else:
            parents = [name for name in given if any(name in self.nesting.parents[child] for child in free)]
            totals = self.margins.totals(parents, own, len(sources))
            weights = self.margins.totals([*parents, *free], own, len(sources)) / np.where(totals > 0, totals, 1)
        ids = number_cells([np.concatenate([fixed[name], own[name]]) for name in given], count + len(weights))[0]
        totals = np.bincount(ids[count:], weights, ids.max() + 1).astype(float)
        block = (ids[:count, None] == ids[count:]) * (weights / np.where(totals > 0, totals, 1)[ids[count:]])
        short = (np.abs(totals - 1) > 1e-9 if given else totals == 0)[ids[:count]]
        gaps = ids[:count, None] == np.unique(ids[:count][short])
        return Shares(block, own, np.flatnonzero(np.diff(sources, prepend=-1)), gaps.astype(float))

    def _combinations(self, term: Term) -> tuple[dict[str, Codes], Codes]:
        """The levels of each combination, and the term's cell that it belongs to."""
        layout = self.nesting.layout
        sources = (parse_tree(layout.covariates[key].source) for key in layout.products[term.product])
        read = [self.ties[name][0] for source in sources for name in column_names(source) if name in self.ties]
        names = self.nesting.with_implied([*term.factors, *read])
        cells: Codes = np.column_stack([np.arange(len(term.cells)), term.cells])
        for name in names[len(term.factors) :]:
            cells = _crossed(cells, np.arange(len(layout.factors[name].levels)))
            cells = cells[self.nesting.possible(dict(zip(names, cells.T[1:], strict=False)), len(cells))]
        return dict(zip(names, cells.T[1:], strict=True)), cells[:, 0]

    def _equal_weights(self, codes: Mapping[str, Codes], free: Sequence[str], n: int) -> Array:
        """Levels weigh equally, a nested factor's within each parent. Cells that are empty leave the sum short of 1."""
        weights = np.ones(n)
        for name in free:
            kept = self.kept.get(name, np.ones(len(self.nesting.layout.factors[name].levels), bool))
            siblings = kept.sum()
            if parents := [parent for parent in self.nesting.parents[name] if parent in codes]:
                families = self.nesting.families(name)
                siblings = Weighting(families, kept[families[name]].astype(float)).totals(parents, codes, n)
            weights *= kept[codes[name]] / np.maximum(siblings, 1)
        return weights


def numeric_at(layout: Layout, values: Mapping[str, Array], n: int, functions: Functions) -> Array:
    """The numeric columns at n points. It is an error if one is not defined there."""
    evaluated = covariate_values(layout.covariates, Evaluator(values, layout.states, functions), n)
    for key, value in evaluated.items():
        if not np.isfinite(value).all():
            raise LinfitError(f"{layout.covariates[key].label} is not defined at these values. Give others in at=.")
    return numeric_columns(layout.products, evaluated, n)


def by_level_coefficients(
    layout: Layout, factors: Sequence[str], cells: Codes, margins: Weighting
) -> tuple[Array, Array]:
    """L from each level's own margins and covariate means, and the gaps of the levels that have no rows."""
    n = len(margins.weights)
    count = len(cells)
    level = match_cells(cells, [margins.codes[name] for name in factors], n)
    level[margins.weights == 0] = -1
    totals = np.bincount(level[level >= 0], margins.weights[level >= 0], count)
    stored = layout.margins
    means = stored.means
    if margins.codes is not stored.codes:
        own = match_cells(cells, [stored.codes[name] for name in factors], len(stored.cells))
        sums = np.zeros((count + 1, stored.means.shape[1]))
        np.add.at(sums, own, stored.means * stored.mean_weights[:, None])
        means = (sums / np.where(sums[:, :1] > 0, sums[:, :1], 1))[level]
    matrix = np.zeros((count, layout.size))
    lacking = totals == 0
    for term, part in zip(layout.terms, layout.slices, strict=True):
        cell = term.locate(margins.codes, n)
        columns = layout.product_columns[term.product]
        lacking[level[(level >= 0) & (cell < 0)]] = True
        used = (level >= 0) & (cell >= 0)
        shares = margins.weights[used] / totals[level[used]]
        for offset, column in enumerate(columns):
            parameters = part.start + cell[used] * len(columns) + offset
            np.add.at(matrix, (level[used], parameters), shares * means[used, column])
    return matrix, (np.arange(count)[:, None] == np.flatnonzero(lacking)).astype(float)
