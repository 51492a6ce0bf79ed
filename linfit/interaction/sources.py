"""Cell means and their error: from readings, from a table of means, or from a fitted model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from linfit._base.arrays import Array, Data, Mask
from linfit._base.errors import LinfitError, check_number, listed
from linfit._base.notes import Note, without
from linfit.contract.denominators import TestedEffect
from linfit.contract.solution import Fit
from linfit.design.build import build_design
from linfit.design.columns import Columns
from linfit.design.layout import Factor, Layout, Term
from linfit.design.transforms import Functions
from linfit.fitting.request import prepare, table_of
from linfit.formula.terms import Effect
from linfit.inference.lsmeans.arguments import Averaging
from linfit.inference.lsmeans.functions import mean_set
from linfit.interaction.cells import Cells
from linfit.interaction.spread import Spread
from linfit.linalg import orthogonal_complement

_MOST_LEVELS = 2_000


def cells_from_readings(formula: str, data: Data, weights: str | None, freq: str | None) -> Cells:
    columns = Columns(table_of(data))
    request = prepare(formula, columns.names, None, None, (), weights, freq, None, {})[0]
    parsed = request.formula
    plain = not (parsed.random or parsed.residual or parsed.options or any(term.nest for term in parsed.fixed))
    if len(parsed.variables) != 2 or not plain:
        raise LinfitError(
            'two_way takes a response and two crossed, fixed factors, as in "y ~ A*B". With blocks, covariates or '
            'random terms, fit the model and call its two_way("A:B").'
        )
    # The main effects are enough to read the rows, and a large table's interaction would pass the limit on columns.
    main_effects = tuple(Effect((variable,)) for variable in parsed.variables)
    parsed = replace(parsed, terms=main_effects, factors=frozenset(parsed.variables))
    design = build_design(replace(request, formula=parsed), columns)
    first, second = design.layout.factors.values()
    present = _cell_counts(design.layout, (first, second)) > 0
    cell = design.rows.codes[first.name] * len(second.levels) + design.rows.codes[second.name]
    shift = design.response[0]
    totals = np.where(present.ravel(), np.bincount(cell, design.total_weights, present.size), np.nan)
    means = np.bincount(cell, design.total_weights * (design.response - shift), present.size) / totals
    df = design.layout.n - int(present.sum())
    sigma2 = float(design.total_weights @ (design.response - shift - means[cell]) ** 2) / df if df else np.nan
    spread = Spread(np.nan_to_num(1 / totals).reshape(present.shape), present)
    notes = [*design.layout.notes, *design.layout.remarks]
    if weights:
        notes.append(Note(f"Cell means are weighted by {weights}.", "weights"))
    table = means.reshape(present.shape) + shift
    return Cells(design.layout.response, (first, second), table, spread, sigma2, df, tuple(notes))


def cells_from_means(
    formula: str, data: Data, error_ms: float | None, error_df: float | None, replicates: float | str | None
) -> Cells:
    if error_ms is None or error_df is None or replicates is None:
        raise LinfitError(
            "A table of means takes all of error_ms=, error_df= and replicates=. If the mean square is already that "
            "of a mean, give replicates=1."
        )
    error_ms = _positive("error_ms", error_ms)
    error_df = np.inf if error_df == np.inf else _positive("error_df", error_df)
    cells = cells_from_readings(formula, data, replicates if isinstance(replicates, str) else None, None)
    if cells.df:
        raise LinfitError(
            "With error_ms= the data are means, one row for each cell, and some cells here have several. For the "
            "readings themselves leave out error_ms=, error_df= and replicates=."
        )
    count = 1 if isinstance(replicates, str) else _positive("replicates", replicates)
    notes = [*without(cells.notes, "weights"), f"The error mean square is given: {error_ms:.6g} on {error_df:g} df."]
    spread = Spread(cells.spread.values / count, cells.spread.present)
    return replace(cells, spread=spread, sigma2=error_ms, df=error_df, notes=tuple(notes))


def _positive(option: str, value: float) -> float:
    if check_number(option, value) <= 0:
        raise LinfitError(f"{option} must be above 0, not {value!r}.")
    return float(value)


def cells_from_fit(fit: Fit, effect: str, at: Mapping[str, object] | None, functions: Functions) -> Cells:
    layout, solution = fit.layout, fit.solution
    if not solution.normal:
        raise LinfitError(
            "two_way() suits models of a normal response with the identity link. Fit a linear model to a "
            "transformed response, or test chosen interaction contrasts with lsmestimate()."
        )
    names, term = _interaction(layout, effect)
    factors = layout.factors[names[0]], layout.factors[names[1]]
    counts = _cell_counts(layout, factors)
    present = counts > 0
    means = mean_set(fit, term.label, Averaging(at=at, functions=functions))
    if len(means.cells) != present.sum():
        raise LinfitError("at= must leave one mean for each cell. Give one value, and call two_way once for each.")
    if not means.functions.estimable.all():
        raise LinfitError(
            f"Some LS-means of {term.label} are not estimable, so its levels cannot be compared. Remove the term that "
            f"is confounded with it or has empty cells; lsmeans({term.label!r}) shows which means are affected."
        )
    places = tuple(means.cells[:, means.factors.index(name)] for name in names)
    table = np.full(counts.shape, np.nan)
    table[places] = means.functions.estimates
    rows = np.zeros((*counts.shape, fit.span.rank))
    rows[places] = means.functions.rows
    flat = rows.reshape(counts.size, -1)
    spread = Spread((flat @ solution.covariance @ flat.T).reshape(counts.shape * 2), present)
    subject = TestedEffect((term.label,))
    notes = [*means.notes, *solution.remarks, *layout.notes]
    if (error := solution.error_term(subject)) is not None:
        sigma2, df = error.ms, error.df
        if layout.random:
            notes.append(
                f"The error term is that of {term.label}: {error.label}. Standard errors hold no other variance."
            )
    else:
        sigma2, df = _implied_error(fit, _interaction_rows(rows, present), spread, counts, subject)
        spread = Spread(spread.values / sigma2, present)
        notes += [f"σ² is the error that the model implies for {term.label}.", solution.denominator.description]
    # The caveat of a saturated model is that it has no error term, which the method for one reading does without.
    caveats = solution.caveats if df else tuple(without(solution.caveats, "saturated"))
    if df != 0 and not (df > 0 and sigma2 >= 0):
        raise _no_error(term.label)
    return Cells(layout.response, factors, table, spread, sigma2, df, tuple(notes), caveats)


def _interaction(layout: Layout, effect: str) -> tuple[tuple[str, ...], Term]:
    """The two factors as the caller wrote them, and their term."""
    names = layout.variables_in(effect)
    if len(names) != 2:
        raise LinfitError(f'two_way takes the interaction of two factors, such as "A:B", not {effect!r}.')
    for name in names:
        if name not in layout.factors:
            raise LinfitError(f"{name} is a covariate. To group its values, fit with categorical=[{name!r}].")
    label = ":".join(names)
    if random := [term.label for term in layout.random if set(term.factors) <= set(names)]:
        raise LinfitError(
            f"{random[0]} is random, and grouping compares fixed levels. Fit {'*'.join(names)} as fixed, with only "
            "the blocks or subjects random."
        )
    term = next((term for term in layout.terms if set(term.variables) == set(names)), None)
    if term is None:
        raise LinfitError(
            f"The model has no term {label}, so its cell means hold no interaction. Fit it with {'*'.join(names)} "
            "(one reading per cell is enough), or give the data to linfit.two_way."
        )
    if term.nest:
        raise LinfitError(f"{term.label} is nested. If the factors are crossed, fit {'*'.join(names)}.")
    return names, term


def _cell_counts(layout: Layout, factors: Sequence[Factor]) -> Array:
    """The readings in each cell of a table that has an interaction to study."""
    first, second = factors
    a = len(first.levels)
    b = len(second.levels)
    for factor in factors:
        if not 2 <= len(factor.levels) <= _MOST_LEVELS:
            raise LinfitError(
                f"{factor.name} has {len(factor.levels):,} level(s), and grouping takes from 2 to {_MOST_LEVELS:,}. "
                "Name another factor, or change the rows that are used."
            )
    counts = np.zeros((a, b))
    np.add.at(counts, (layout.margins.codes[first.name], layout.margins.codes[second.name]), layout.margins.counts)
    if counts.all():
        return counts
    rows, columns = np.nonzero(counts)
    pieces, labels = connected_components(coo_array((np.ones(len(rows)), (rows, a + columns)), (a + b,) * 2), False)
    if pieces > 1:
        apart = np.split(labels != np.bincount(labels).argmax(), [a])
        advice = (
            f"{f.name} = {listed(np.array(f.levels, object)[own])}" for f, own in zip(factors, apart, strict=True)
        )
        raise LinfitError(
            f"The empty cells of {first.name}:{second.name} cut it into {pieces} tables that share no level. Analyse "
            f"each alone; for the largest, leave out {' and '.join(advice)}."
        )
    if len(rows) < a + b:
        raise LinfitError(
            f"So many cells of {first.name}:{second.name} are empty that the main effects fit the rest exactly. "
            "Merge levels, or add readings."
        )
    return counts


def _interaction_rows(rows: Array, present: Mask) -> Array:
    """Independent interaction contrasts of the cells' `rows`: in a complete table, each level against the last."""
    if present.all():
        return np.asarray((rows[:-1, :-1] - rows[:-1, -1:] - rows[-1:, :-1] + rows[-1, -1]).reshape(-1, rows.shape[2]))
    indicators = [np.eye(size)[codes] for size, codes in zip(present.shape, np.nonzero(present), strict=True)]
    return orthogonal_complement(np.hstack(indicators)[:, 1:]).T @ rows[present]


def _implied_error(
    fit: Fit, contrasts: Array, spread: Spread, counts: Array, subject: TestedEffect
) -> tuple[float, float]:
    """The variance of one reading that would give the interaction its precision, and the df of its test."""
    solution = fit.solution
    test = solution.denominator.test(contrasts, contrasts @ solution.coefficients, solution.covariance, subject)
    if not (test.den_df > 0 and np.isfinite(test.F) and np.isfinite(spread.values).all()):
        raise _no_error(subject.terms[0])
    return float(1 / (1 / counts[spread.present]).mean() / spread.replication), test.den_df


def _no_error(label: str) -> LinfitError:
    return LinfitError(
        f"The model has no error term for {label}; see its anova(). Simplify its covariance or random terms."
    )
