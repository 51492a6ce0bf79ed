"""Cell means and their error, from data or from a fitted model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from linfit._base.arrays import Array, Data
from linfit._base.errors import LinfitError, listed
from linfit._base.notes import without
from linfit.contract.denominators import Subject
from linfit.contract.solution import Fit
from linfit.design.build import build_design
from linfit.design.columns import Columns
from linfit.design.layout import Factor, Layout, Term
from linfit.design.transforms import Functions
from linfit.fitting.request import prepare, table_of
from linfit.formula.terms import Effect
from linfit.inference.lsmeans.functions import Averaging, mean_set
from linfit.interaction.cells import Cells, Spread

_MOST_LEVELS = 2_000


def cells_from_data(formula: str, data: Data, weights: str | None, freq: str | None) -> Cells:
    columns = Columns(table_of(data))
    request = prepare(formula, columns.names, None, None, (), weights, freq, None, {})[0]
    parsed = request.formula
    if len(parsed.variables) != 2 or parsed.random or parsed.residual or any(term.nest for term in parsed.fixed):
        raise LinfitError(
            'two_way takes a response and two crossed, fixed factors, as in "y ~ A*B". With blocks, covariates or '
            'random terms, fit the model and call its two_way("A:B").'
        )
    # The main effects are enough to read the rows, and a large table's interaction would pass the limit on columns.
    main_effects = tuple(Effect((variable,)) for variable in parsed.variables)
    parsed = replace(parsed, terms=main_effects, factors=frozenset(parsed.variables))
    design = build_design(replace(request, formula=parsed), columns)
    first, second = factors = tuple(design.layout.factors.values())
    counts = _cell_counts(design.layout, factors)
    cell = design.rows.codes[first.name] * len(second.levels) + design.rows.codes[second.name]
    row_weights = design.total_weights
    shift = design.response[0]
    totals = np.bincount(cell, row_weights)
    means = np.bincount(cell, row_weights * (design.response - shift)) / totals
    df = design.layout.n - counts.size
    sigma2 = float(row_weights @ (design.response - shift - means[cell]) ** 2) / df if df else np.nan
    spread = Spread(1 / totals.reshape(counts.shape))
    notes = list(design.layout.notes)
    if weights:
        notes.append(f"Cell means are weighted by {weights}.")
    table = means.reshape(counts.shape) + shift
    return _checked(Cells(design.layout.response, (first, second), table, spread, sigma2, df, tuple(notes)))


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
    means = mean_set(fit, term.label, Averaging(at=at, functions=functions))
    if len(means.cells) != counts.size:
        raise LinfitError("at= gives a covariate several values. Give one, and call two_way once for each.")
    if not means.functions.estimable.all():
        raise LinfitError(
            f"Some LS-means of {term.label} are not estimable, so its levels cannot be compared. Remove the term that "
            f"is confounded with it or has empty cells; lsmeans({term.label!r}) shows which means are affected."
        )
    order = np.lexsort([means.cells[:, means.factors.index(name)] for name in names[::-1]])
    rows = means.functions.rows[order]
    shape = counts.shape
    covariance = (rows @ solution.covariance @ rows.T).reshape(shape * 2)
    subject = Subject((term.label,))
    notes = [*means.notes, *solution.remarks, *layout.notes]
    if (error := solution.error_term(subject)) is not None:
        sigma2, df = error.ms, error.df
        if layout.random:
            notes.append(
                f"The error term is that of {term.label}: {error.label}. Standard errors hold no other variance."
            )
    else:
        sigma2, df = _implied_error(fit, rows.reshape(*shape, -1), covariance, counts, subject)
        covariance = covariance / sigma2
        notes += [f"σ² is the error that the model implies for {term.label}.", solution.denominator.description]
    # The caveat of a saturated model is that it has no error term, which the method for one reading does without.
    caveats = solution.caveats if df else tuple(without(solution.caveats, "saturated"))
    if df != 0 and not (df > 0 and sigma2 >= 0):
        raise _no_error(term.label)
    table = means.functions.estimates[order].reshape(shape)
    return _checked(Cells(layout.response, factors, table, Spread(covariance), sigma2, df, tuple(notes), caveats))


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
    """The readings in each cell of a table that must be complete."""
    first, second = factors
    for factor in factors:
        if not 2 <= len(factor.levels) <= _MOST_LEVELS:
            raise LinfitError(
                f"{factor.name} has {len(factor.levels):,} level(s), and grouping takes from 2 to {_MOST_LEVELS:,}. "
                "Name another factor, or change the rows that are used."
            )
    counts = np.zeros((len(first.levels), len(second.levels)))
    np.add.at(counts, (layout.margins.codes[first.name], layout.margins.codes[second.name]), layout.margins.counts)
    if len(empty := np.argwhere(counts == 0)):
        cells = listed(f"({first.levels[i]}, {second.levels[j]})" for i, j in empty.tolist())
        rows, columns = (listed(f.levels[i] for i in np.unique(empty[:, axis])) for axis, f in enumerate(factors))
        raise LinfitError(
            f"Grouping needs a reading in every cell. These cells of {first.name}:{second.name} are empty: {cells}. "
            f"Leave out {first.name} = {rows}, or {second.name} = {columns}, or merge levels."
        )
    return counts


def _implied_error(fit: Fit, rows: Array, covariance: Array, counts: Array, subject: Subject) -> tuple[float, float]:
    """The variance of one reading that would give the interaction its precision, and the df of its test."""
    contrasts = (rows[:-1, :-1] - rows[:-1, -1:] - rows[-1:, :-1] + rows[-1, -1]).reshape(-1, rows.shape[2])
    solution = fit.solution
    test = solution.denominator.test(contrasts, contrasts @ solution.coefficients, solution.covariance, subject)
    if not (test.den_df > 0 and np.isfinite(test.F) and np.isfinite(covariance).all()):
        raise _no_error(subject.terms[0])
    return float(1 / (1 / counts).mean() / Spread(covariance).replication), test.den_df


def _no_error(label: str) -> LinfitError:
    return LinfitError(
        f"The model has no error term for {label}; see its anova(). Simplify its covariance or random terms."
    )


def _checked(cells: Cells) -> Cells:
    if not cells.df and not cells.spread.balanced:
        raise LinfitError(
            "Without replicates the cell means must be equally precise, and these are not. Leave out the weights, or "
            "fit a smaller model that leaves degrees of freedom for error."
        )
    return cells
