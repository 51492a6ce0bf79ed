"""The coefficients L of least-squares means, by SAS's rules."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, listed
from linfit.design.cells import distinct_cells, match_cells, number_cells
from linfit.design.columns import Columns
from linfit.design.layout import Layout, Term
from linfit.design.rows import covariate_values, numeric_columns
from linfit.design.transforms import Evaluator, Functions
from linfit.design.variables import positive_weights, recode
from linfit.formula.syntax import Node, parse_tree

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


def mean_factors(layout: Layout, effect: str | None) -> tuple[str, ...]:
    """The factors that an LS-means effect names, each nested one after its parents."""
    marked = isinstance(effect, str) and effect not in layout.factors and {"|", "~"} & set(effect)
    if marked and (tree := parse_tree(str(effect))).op in ("|", "~"):
        raise _not_an_effect(tree)
    names = () if effect in (None, "1") else layout.variables_in(effect)  # type: ignore[arg-type]
    factors: list[str] = []
    for name in names:
        if name not in layout.factors:
            raise LinfitError(
                f"{name} is a covariate, and LS-means are taken for factors. To make it one, fit with C({name}) or "
                f"categorical=[{name!r}]. For means at some of its values use at={{{name!r}: [...]}}, "
                "and for its slopes use slopes()."
            )
        if name not in layout.margins.factors:
            raise LinfitError(f"{name} is in no fixed term, so it has no LS-means. For its BLUPs use random_effects().")
        factor = layout.factors[name]
        factors += [parent for parent in factor.parents if factor.bracketed and parent not in names] + [name]
    return tuple(dict.fromkeys(factors))


def _not_an_effect(tree: Node) -> LinfitError:
    """The error for the forms of R's emmeans, such as "~ A | B"."""
    right = tree.args[-1] if tree.op == "~" else tree
    if right.op != "|":
        return LinfitError(f"An effect is named without a ~. Write {right.text!r}.")
    inner, by = (arg.text for arg in right.args)
    effect = f"{inner}:{by}"
    return LinfitError(
        f"An effect has no bar. For the means use lsmeans({effect!r}), and to compare {inner} within each {by} use "
        f"slice({effect!r}, by={by!r})."
    )


def mean_cells(layout: Layout, factors: Sequence[str]) -> Codes:
    """The cells of these factors, without those that a model term shows to be empty."""
    cells = np.zeros((1, 0), np.intp)
    within = [term for term in layout.terms if set(term.factors) <= set(factors)]
    for position, name in enumerate(factors):
        levels = len(layout.factors[name].levels)
        if len(cells) * levels > _MOST_COEFFICIENTS // 10:
            raise LinfitError(f"{':'.join(factors)} has too many cells to list. Ask for fewer factors.")
        cells = np.column_stack([np.repeat(cells, levels, axis=0), np.tile(np.arange(levels), len(cells))])
        for term in within:
            if len(term.factors) > 1 and name in term.factors and set(term.factors) <= set(factors[: position + 1]):
                cells = cells[term.locate(dict(zip(factors, cells.T, strict=False)), len(cells)) >= 0]
    if len(cells) * layout.size > _MOST_COEFFICIENTS:
        raise LinfitError(f"{':'.join(factors)} has {len(cells):,} cells, too many to list. Ask for fewer factors.")
    return cells


def frame_weighting(layout: Layout, frame: Any, factors: Sequence[str], functions: Functions) -> Weighting:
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


def _term_codes(term: Term) -> dict[str, Codes]:
    return dict(zip(term.factors, term.cells.T, strict=True))


def _equal_weights(layout: Layout, term: Term, free: Sequence[str]) -> Array:
    """Levels weigh equally, a nested factor's within each parent. Cells that are empty leave the sum short of 1."""
    weights = np.ones(len(term.cells))
    codes = _term_codes(term)
    for name in free:
        parents = layout.factors[name].parents
        if not parents:
            weights /= len(layout.factors[name].levels)
            continue
        pairs = distinct_cells([layout.margins.codes[f] for f in (*parents, name)], len(layout.margins.cells))[1]
        children = Weighting(dict(zip(parents, pairs.T, strict=False)), np.ones(len(pairs)))
        weights /= children.totals(parents, codes, len(weights))
    return weights


def _observed_weights(
    layout: Layout, term: Term, free: Sequence[str], given: Sequence[str], margins: Weighting
) -> Array:
    """The share of each combination of the free factors: overall, or within the `given` parents."""
    codes = _term_codes(term)
    n = len(term.cells)
    parents = [name for name in given if any(name in layout.factors[child].parents for child in free)]
    totals = margins.totals(parents, codes, n)
    return margins.totals([*parents, *free], codes, n) / np.where(totals > 0, totals, 1)


def factor_coefficients(
    layout: Layout, factors: Sequence[str], cells: Codes, margins: Weighting | None
) -> tuple[list[Array], list[Array]]:
    """For each term the weight of each of its cells in each mean, and the weight that falls on cells it lacks."""
    codes = dict(zip(factors, cells.T, strict=True))
    count = len(cells)
    blocks, gaps = [], []
    for term in layout.terms:
        given = [name for name in term.factors if name in codes]
        free = [name for name in term.factors if name not in codes]
        if margins is None or not free:
            weights = _equal_weights(layout, term, free)
        else:
            weights = _observed_weights(layout, term, free, given, margins)
        own = _term_codes(term)
        ids, kinds = number_cells([np.concatenate([codes[name], own[name]]) for name in given], count + len(weights))
        block = (ids[:count, None] == ids[count:]) * weights
        totals = block.sum(axis=1)
        blocks.append(block / np.where(totals > 0, totals, 1)[:, None])
        short = np.abs(totals - 1) > 1e-9 if given else totals == 0
        gaps.append((ids[:count, None] == np.unique(ids[:count][short]))[:, :kinds] * 1.0)
    return blocks, gaps


def covariate_point(layout: Layout, at: Mapping[str, float], functions: Functions) -> tuple[Array, dict[str, float]]:
    """The numeric columns at one point, and the value of each variable there."""
    point = {name: at.get(name, mean) for name, (mean, _, _) in layout.variables.items()}
    if layout.conventions.products_at_their_mean and not at:
        return np.average(layout.margins.means, axis=0, weights=layout.margins.mean_weights), point
    return numeric_at(layout, {name: np.array([value]) for name, value in point.items()}, 1, functions)[:, 0], point


def numeric_at(layout: Layout, values: Mapping[str, Array], n: int, functions: Functions) -> Array:
    evaluated = covariate_values(layout.covariates, Evaluator(values, layout.states, functions), n)
    for key, value in evaluated.items():
        if not np.isfinite(value).all():
            raise LinfitError(f"{layout.covariates[key].label} is not defined at these values. Give others in at=.")
    return numeric_columns(layout.products, evaluated, n)


def with_covariates(layout: Layout, blocks: Sequence[Array], numeric: Array, count: int) -> Array:
    """L, from the weights of cells and the numeric columns: one row of them, or one for each mean."""
    numeric = np.atleast_2d(numeric)
    parts = [
        (block[:, :, None] * numeric[:, None, layout.product_columns[term.product]]).reshape(count, -1)
        for term, block in zip(layout.terms, blocks, strict=True)
    ]
    return np.concatenate([np.zeros((count, 0)), *parts], axis=1)


def by_level_coefficients(
    layout: Layout, factors: Sequence[str], cells: Codes, margins: Weighting, own_margins: bool
) -> tuple[Array, Array]:
    """L from each level's own margins and covariate means, and the gaps of the levels that have no rows."""
    n = len(margins.weights)
    count = len(cells)
    level = match_cells(cells, [margins.codes[name] for name in factors], n)
    totals = np.bincount(level[level >= 0], margins.weights[level >= 0], count)
    stored = layout.margins
    if own_margins:
        means = stored.means
    else:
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
            np.add.at(
                matrix, (level[used], part.start + cell[used] * len(columns) + offset), shares * means[used, column]
            )
    return matrix, np.eye(count)[:, lacking]
