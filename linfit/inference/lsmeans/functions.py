"""From the arguments of `lsmeans` to the linear functions that they ask for."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Mask
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError, check_flag, listed, unknown
from linfit._base.notes import Note
from linfit.contract.denominators import TestedEffect
from linfit.contract.solution import Fit
from linfit.contract.threads import on_suitable_threads
from linfit.design.columns import Columns
from linfit.design.layout import Layout
from linfit.design.rows import covariate_values, numeric_columns
from linfit.design.transforms import Evaluator
from linfit.design.variables import recode
from linfit.inference.functions import Functions
from linfit.inference.lsmeans.arguments import Averaging, mean_factors, read_at, read_margins, value_labels
from linfit.inference.lsmeans.derivative import derivatives
from linfit.inference.lsmeans.grid import Grid, Shares, by_level_coefficients, mean_cells, numeric_at
from linfit.inference.lsmeans.nesting import Nesting, computed_factors, tied_variables
from linfit.inference.outcomes import crossed_index


@dataclass(frozen=True, eq=False)
class MeanSet:
    """LS-means before they become a table. After the `factors`, the index may have covariates and a response level."""

    functions: Functions
    factors: tuple[str, ...]
    cells: Codes
    index: pd.Index
    notes: tuple[str, ...]
    slope_of: str | None = None
    kept: Mapping[str, Mask] = field(default_factory=dict)  # the levels to which `at` confines factors

    @property
    def effect(self) -> str:
        return ":".join(self.factors) or "the model"

    def codes(self, depth: int) -> Codes:
        """Each mean's position along one level of the index."""
        if depth < len(self.factors):
            return self.cells[:, depth]
        return np.asarray(pd.factorize(self.index.get_level_values(depth))[0])

    def part(self, rows: Codes, dropped: Sequence[int] = ()) -> MeanSet:
        """Some of the means, without some levels of their index."""
        kept = [depth for depth in range(len(self.factors)) if depth not in dropped]
        index = self.index[rows].droplevel(list(dropped)) if dropped else self.index[rows]
        factors = tuple(self.factors[depth] for depth in kept)
        return MeanSet(self.functions.take(rows), factors, self.cells[rows][:, kept], index, self.notes, self.slope_of)


@on_suitable_threads
def mean_set(fit: Fit, effect: str | None, how: Averaging, slope_of: str | None = None) -> MeanSet:
    """The LS-means of an effect, or with `slope_of` their derivatives with respect to that variable."""
    layout = fit.layout
    check_flag("bylevel", how.bylevel)
    if slope_of is not None and slope_of not in layout.variables:
        raise unknown("covariate", slope_of, layout.variables)
    request = _Request(
        fit, mean_factors(layout, effect), *read_at(layout, how.at), how, slope_of, Nesting.written(layout)
    )
    means = request.means()
    if means.functions.in_span.all() or not (shown := request.nesting.shown()).implied:
        return means
    nested = replace(request, nesting=shown).means()
    return nested if nested.functions.in_span.mean() > means.functions.in_span.mean() else means


@dataclass(frozen=True, eq=False)
class _Request:
    fit: Fit
    factors: tuple[str, ...]
    kept: dict[str, Mask]
    values: dict[str, list[float]]
    how: Averaging
    slope_of: str | None
    nesting: Nesting

    @cached_property
    def given(self) -> tuple[str, ...]:
        """The factors that have one level in each mean."""
        return self.nesting.with_implied(
            [*self.factors, *(name for name, kept in self.kept.items() if kept.sum() == 1)]
        )

    @cached_property
    def points(self) -> list[dict[str, float]]:
        """The value of each numeric column, at each combination of the values in `at`."""
        means = {name: mean for name, (mean, _, _) in self.fit.layout.variables.items()}
        return [
            means | dict(zip(self.values, point, strict=True)) for point in itertools.product(*self.values.values())
        ]

    @cached_property
    def ties(self) -> dict[str, tuple[str, Array]]:
        return tied_variables(self.fit.layout)

    @cached_property
    def computed(self) -> dict[str, Codes]:
        """The level at each point of the factors that are computed from the numeric columns."""
        layout = self.fit.layout
        found = {}
        for name, columns in computed_factors(layout).items():
            is_set = bool(self.values.keys() & columns)
            observed = self.how.om is not False or self.how.bylevel
            if name in self.given or name in self.kept or (observed and not is_set):
                continue
            if lacking := [column for column in columns if column not in self.points[0]]:
                if is_set:
                    raise LinfitError(f"{name} also depends on {listed(lacking)}. Give a value for that too in at=.")
                continue
            points = Columns(pd.DataFrame(self.points))
            codes = recode(layout.factors[name], points, Evaluator({}, layout.states, self.how.functions))
            if (codes >= 0).all():
                found[name] = codes
            elif is_set:
                raise LinfitError(f"At these values {name} has a level that the fit did not have. Give others in at=.")
        return found

    def means(self) -> MeanSet:
        layout = self.fit.layout
        cells = mean_cells(self.nesting, self.given, self.kept)
        if not len(cells):
            raise LinfitError("The data has no cell with the levels in at=. Choose levels that occur together.")
        margins = read_margins(self.nesting, self.how, self.given)
        grid = Grid(
            self.nesting, self._kept_with_parents(), margins and margins.within(self._averaged_subsets), self.ties
        )
        if self.how.bylevel and grid.margins is not None:
            if self.values or self.slope_of:
                raise LinfitError(
                    "bylevel=True takes each level's own covariate means, so at= cannot set them. Drop one."
                )
            matrix, gaps = by_level_coefficients(layout, self.given, cells, grid.margins)
        else:
            matrix, gaps = self._coefficients(grid, cells)
        index = layout.cell_index(self.factors, cells)
        if varied := [name for name in self.values if len(self.values[name]) > 1]:
            for name in varied:
                index = crossed_index(index, name, value_labels(self.how, name, self.values[name]))
            index = index if self.factors else index.droplevel(0)
        functions = Functions.of(self.fit, matrix, self._tested_effect(), gaps=gaps)
        cells = np.repeat(cells[:, : len(self.factors)], len(self.points), axis=0)
        notes = [*self._notes_on_factors(grid), *self._notes_on_covariates()]
        coded = tuple(Note(note, "averaging") for note in notes)
        return MeanSet(functions, self.factors, cells, index, coded, self.slope_of, self.kept)

    @property
    def _averaged_subsets(self) -> dict[str, Mask]:
        return {name: kept for name, kept in self.kept.items() if name not in self.given}

    def _kept_with_parents(self) -> dict[str, Mask]:
        """A parent none of whose children are kept is not averaged over either."""
        kept = dict(self.kept)
        for child, own in self.kept.items():
            for parent in self.nesting.implied.get(child, ()):
                families = self.nesting.families(child)
                kept[parent] = kept.get(parent, True) & (np.bincount(families[parent], own[families[child]]) > 0)
        return kept

    def _coefficients(self, grid: Grid, cells: Codes) -> tuple[Array, Array]:
        """L, with the points running fastest, and the coefficients of the cells that have no parameter."""
        layout = self.fit.layout
        matrix = np.zeros((len(cells), len(self.points), layout.size))
        gaps: dict[tuple[tuple[int, ...], int], Array] = {}
        known: dict[tuple[int, ...], list[Shares]] = {}
        for number, point in enumerate(self.points):
            levels = tuple(codes[number] for codes in self.computed.values())
            if levels not in known:
                fixed = dict(zip(self.given, cells.T, strict=True))
                fixed |= {name: np.full(len(cells), code) for name, code in zip(self.computed, levels, strict=True)}
                known[levels] = [grid.shares(term, fixed, len(cells)) for term in layout.terms]
            common = self._numeric(point, {})
            for position, (term, shares) in enumerate(zip(layout.terms, known[levels], strict=True)):
                ties = {name: values[shares.codes[f]] for name, (f, values) in self.ties.items() if f in shares.codes}
                columns = layout.product_columns[term.product]
                numeric = (self._numeric(point, ties) if ties and term.covariates else common)[:, columns]
                matrix[:, number, layout.slices[position]] = shares.coefficients(numeric)
                if shares.gaps.size:
                    gap = gaps.setdefault((levels, position), np.zeros((*matrix.shape[:2], shares.gaps.shape[1])))
                    gap[:, number] = shares.gaps * np.abs(numeric / layout.scales[columns]).max()
        count = len(cells) * len(self.points)
        lacking = np.hstack([np.zeros((count, 0)), *(gap.reshape(count, -1) for gap in gaps.values())])
        return matrix.reshape(count, layout.size), lacking

    def _numeric(self, point: Mapping[str, float], ties: Mapping[str, Array]) -> Array:
        """The numeric columns, or their slopes, at a point: one row, or a row for each of the values of `ties`."""
        layout = self.fit.layout
        if self._at_own_means and not ties:
            return np.average(layout.margins.means, axis=0, weights=layout.margins.mean_weights)[None]
        n = max(map(len, ties.values()), default=1)
        # A column that takes its value from a factor is read only where it is tied. Elsewhere any valid value serves.
        point = {**point, **{name: values[0] for name, (_, values) in self.ties.items()}}
        values = {name: np.full(n, value) for name, value in point.items()} | dict(ties)
        numeric = numeric_at(layout, values, n, self.how.functions).T
        if self.slope_of is None:
            return numeric
        distinct, which = np.unique(np.column_stack(list(values.values())), axis=0, return_inverse=True)
        slopes = [self._slopes(self.slope_of, dict(zip(values, row, strict=True))) for row in distinct]
        return np.array(slopes)[which.ravel()]

    def _slopes(self, variable: str, point: Mapping[str, float]) -> Array:
        layout = self.fit.layout

        def columns_at(x: Array) -> Array:
            values = {name: np.full(len(x), value) for name, value in point.items()} | {variable: x}
            evaluated = covariate_values(
                layout.covariates, Evaluator(values, layout.states, self.how.functions), len(x)
            )
            return numeric_columns(layout.products, evaluated, len(x))

        _, low, high = layout.variables[variable]
        x = point[variable]
        slopes = derivatives(columns_at, x, max(high, x) - min(low, x) or 1.0, layout.scales)
        if not np.isfinite(slopes).all():
            raise LinfitError(
                f"The model has no slope at {variable} = {x:g}, where a term ends, jumps or bends. Give another in at=."
            )
        return slopes

    @property
    def _at_own_means(self) -> bool:
        return self.fit.layout.conventions.products_at_their_mean and not self.values and not self.slope_of

    def _tested_effect(self) -> TestedEffect:
        """The terms whose error and df the means take: the effect itself, or else the highest terms within it."""
        wanted = frozenset([self.slope_of] if self.slope_of else [])
        factors = set(self.nesting.with_implied(self.factors))
        within = [term for term in self.fit.layout.terms if set(term.factors) <= factors and term.covariates == wanted]
        return TestedEffect(tuple(term.label for term in within if not any(other.contains(term) for other in within)))

    def _notes_on_factors(self, grid: Grid) -> list[str]:
        layout = self.fit.layout
        notes = []
        if averaged := [name for name in layout.margins.factors if name not in (*self.given, *self.computed)]:
            observed = "each level's own margins" if self.how.bylevel else "observed margins"
            notes.append(f"Averaged over {listed(averaged)}, with {observed if grid.margins else 'equal weights'}.")
        for name in (name for name in self.kept if name not in self.factors):
            levels = listed(itertools.compress(layout.factors[name].levels, self.kept[name]))
            notes.append(f"Taken at {name} = {levels}." if name in self.given else f"Of {name}, only {levels} count.")
        notes += [f"{name} is at the level that its columns give it." for name in self.computed]
        for name, columns in computed_factors(layout).items():
            if name in (*self.given, *self.kept) and (held := [c for c in columns if c in self.points[0]]):
                notes.append(f"{name} takes its levels whatever the value at which {listed(held)} is held.")
        nested = [f"{child} in {listed(parents)}" for child, parents in self.nesting.implied.items()]
        if nested:
            notes.append(f"The data show nesting, and the means follow it: {'; '.join(nested)}.")
        return notes

    def _notes_on_covariates(self) -> list[str]:
        layout = self.fit.layout
        if self.how.bylevel:
            return ["Covariates are at each level's own means."] if layout.variables else []
        where = [
            f"{name} = {value:.7g}" if name in self.values else f"{name} = {value:.7g} (its mean)"
            for name, value in self.points[0].items()
            if len(self.values.get(name, ())) < 2 and name not in self.ties
        ]
        notes = [f"Taken at {listed(where, 20)}."] if where else []
        notes += [f"Where it is a number, {name} follows the level of {f}." for name, (f, _) in self.ties.items()]
        if self.slope_of in self.ties:
            notes.append(f"The slope leaves out the terms in which {self.slope_of} is a factor.")
        if self._at_own_means and _has_derived_columns(layout):
            notes.append("As in SAS, products and transforms of covariates are at their own means.")
        return notes


def _has_derived_columns(layout: Layout) -> bool:
    return any(len(p) > 1 or (p and layout.covariates[p[0]].label not in layout.variables) for p in layout.products)
