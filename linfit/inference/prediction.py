"""Prediction: from rows of data to fitted values, predictions and their limits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Data
from linfit._base.errors import LinfitError, check_alpha, check_choice, check_flag, listed
from linfit._base.notes import Note, without
from linfit.contract.denominators import TestedEffect
from linfit.contract.links import LINKS, Link
from linfit.contract.solution import Fit
from linfit.design import transforms
from linfit.design.cells import match_cells
from linfit.design.columns import Columns
from linfit.design.design import Design
from linfit.design.layout import Factor, Layout
from linfit.design.rows import random_matrix, times_indicators
from linfit.design.transforms import Evaluator
from linfit.design.variables import factor_levels, positive_weights, read_new_rows, read_numbers, recode
from linfit.formula.syntax import column_names, parse_tree, quoted
from linfit.inference.functions import Functions, floored_df
from linfit.inference.multiplicity.adjust import t_critical
from linfit.inference.notes import common_notes
from linfit.inference.outcomes import by_outcome, crossed_index, outcome_levels, response_name
from linfit.inference.scales import Scale, response_link, transform_columns, unit_notes
from linfit.inference.variances import effect_variances
from linfit.report.result import Result

Interval = Literal["confidence", "prediction"]

_CHUNK_ELEMENTS = 4_000_000


@dataclass(frozen=True, eq=False)
class Points:
    """Rows to predict. `noise` is each row's residual variance, wanted for prediction limits."""

    codes: dict[str, Codes]
    numeric: Array
    noise: Array | None = None
    offset: Array | None = None

    def __len__(self) -> int:
        return int(self.numeric.shape[1])

    def part(self, rows: slice) -> Points:
        codes = {name: column[rows] for name, column in self.codes.items()}
        noise, offset = (None if values is None else values[rows] for values in (self.noise, self.offset))
        return Points(codes, self.numeric[:, rows], noise, offset)


def linear_predictor(fit: Fit, points: Points, random: bool) -> Array:
    """The estimates alone, for rows that are known to be estimable. A categorical response has a column for each."""
    solution = fit.solution
    coefficients = solution.coefficients[None if solution.predictors is None else solution.predictors.positions]
    values = times_indicators(fit.layout, points.codes, points.numeric, fit.span.parameters(coefficients.T))
    if random and solution.effects:
        values += (random_matrix(fit.layout, points.codes, points.numeric) @ solution.effects.values)[:, None]
    if points.offset is not None:
        values += points.offset[:, None]
    return values[:, 0] if solution.predictors is None else values


def fitted_values(fit: Fit, design: Design, random: bool = True) -> Array:
    """The fitted mean of each usable row, net of the layout's offset; or the probability of each response level."""
    solution = fit.solution
    eta = linear_predictor(
        fit, Points(design.rows.codes, design.rows.numeric, offset=_offset(design, solution.offset)), random
    )
    if solution.predictors is not None:
        return solution.predictors.probabilities(eta, solution.link)[0]
    with np.errstate(over="ignore"):  # under separation
        return LINKS[solution.link].inverse(eta)


def with_slopes(values: Array, slopes: Array | None) -> Array:
    """Variances, followed on a first axis by their derivatives if the solution has them."""
    return values[None] if slopes is None else np.concatenate([values[None], slopes])


def _new_row_variances(fit: Fit, points: Points, noise: Array, random: bool) -> Array:
    """The residual variance and that of the random effects which no BLUP stands in for, `with_slopes`."""
    total = noise.T.copy()
    found = fit.solution.variances
    if found is None or fit.solution.effects is None:
        return total
    for term in fit.layout.random:
        known = term.locate(points.codes, len(points)) >= 0
        own = effect_variances(fit, term, points.codes, points.numeric)
        if relationship := found.relationships.get(term.label):
            own = own * np.where(known, 1, relationship.diagonal.mean())
        total += np.where(random & known, 0, own)
    return total


def interval_margins(functions: Functions, points: Points, random: bool, alpha: float) -> Array:
    """Half the width of the limits: for a new row if the points have `noise`, and otherwise for their means."""
    variances, df = functions.variances, functions.df
    if points.noise is not None:
        added = _new_row_variances(functions.fit, points, points.noise, random)
        variances = variances + added[0]
        if len(added) > 1 and functions.variance_slopes is not None:
            df = floored_df(variances, functions.variance_slopes + added[1:])
    return np.where(variances == 0, 0, t_critical(alpha, df) * np.sqrt(np.where(variances < 0, np.nan, variances)))


def functions_at(fit: Fit, points: Points, random: bool) -> Functions:
    """The linear predictor at some points, with or without the random effects."""
    layout, span = fit.layout, fit.span
    times = partial(times_indicators, layout, points.codes, points.numeric)
    sizes = np.abs(points.numeric / layout.scales[:, None])[np.unique(layout.numeric_columns)].max(axis=0, initial=0)
    if points.offset is not None:
        sizes[np.isnan(points.offset)] = np.nan
    leaks = times(span.null / span.scales[:, None])
    slack = span.tolerance * sizes
    if layout.absorbed is not None:
        # Under least squares a row's variance needs only its length, which spares a column for each absorbed level.
        lengths = np.sqrt(span.squared_lengths(layout, points.codes, points.numeric))[:, None]
        along = replace(fit, solution=replace(fit.solution, coefficients=np.zeros(1), covariance=np.eye(1)))
        return Functions(along, lengths, leaks, slack, TestedEffect(), constants=linear_predictor(fit, points, False))
    effects = random_matrix(layout, points.codes, points.numeric) if random and fit.solution.effects else None
    return Functions(fit, times(span.basis), leaks, slack, TestedEffect(), random=effects, constants=points.offset)


def _predict_part(
    fit: Fit, points: Points, random: bool, interval: Interval | None, alpha: float, link: Link | None
) -> dict[str, Array]:
    functions = functions_at(fit, points, random)
    if fit.solution.predictors is not None:
        functions, link = by_outcome(functions, link)
    columns = {"estimate": functions.estimates, "se": np.sqrt(functions.variances)}
    if interval is not None:
        margins = interval_margins(functions, points, random, alpha)
        columns |= {"lower": functions.estimates - margins, "upper": functions.estimates + margins}
    if link is not None:
        transform_columns(columns, link)
    return columns


def predict(
    fit: Fit, points: Points, random: bool, interval: Interval | None, alpha: float, link: Link | None
) -> dict[str, Array]:
    """The columns of a table of predictions. The levels of a categorical response run fastest."""
    check_choice("interval", interval, (None, "confidence", "prediction"))
    check_alpha(alpha)
    width = 1 if fit.solution.predictors is None else len(fit.solution.predictors.levels) ** 2
    step = max(1, _CHUNK_ELEMENTS // max(1, width * fit.layout.size if fit.layout.absorbed is None else 16))
    chunks = (points.part(slice(start, start + step)) for start in range(0, max(1, len(points)), step))
    parts = [_predict_part(fit, chunk, random, interval, alpha, link) for chunk in chunks]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _noise(
    fit: Fit, codes: dict[str, Codes], times: Sequence[Array | Codes | None], weights: Array | None, n: int
) -> Array:
    """The residual variance of each row, then any derivatives of it, as columns."""
    noise, residual = fit.solution.noise, fit.layout.residual
    if noise is None:
        raise LinfitError(
            "This model has no prediction limits: generalized, Cox, robust and survey fits give no variance for a "
            "new row. Use interval='confidence'."
        )
    group = (
        match_cells(residual.group_cells, [codes[name] for name in residual.group], n) if residual else np.zeros(n, int)
    )
    time = np.zeros(n, np.intp)
    for own, levels in zip(residual.factors if residual and noise.shape[1] > 1 else (), times, strict=False):
        if own.times and levels is not None:
            time = np.where((time >= 0) & (levels >= 0), time * len(own.times) + levels, -1).astype(np.intp)
    stacked = with_slopes(noise, fit.solution.variances.noise_slopes if fit.solution.variances else None)
    values = np.where((group >= 0) & (time >= 0), stacked[:, group, time], np.nan)
    return (values if weights is None else values / np.where(weights > 0, weights, np.nan)).T


def _offset(design: Design, name: str | None) -> Array | None:
    return None if name is None else design.rows.extra_numbers[name]


def _unknown_levels(
    layout: Layout, columns: Columns, functions: transforms.Functions, codes: dict[str, Codes]
) -> Iterator[str]:
    """A misspelt level looks just like a new one, so each is named."""
    for term in layout.random:
        rows = np.flatnonzero(term.locate(codes, columns.n) < 0)
        if not len(rows):
            continue
        evaluator = Evaluator({}, layout.states, functions)
        given = [factor_levels(parse_tree(layout.factors[name].source), columns, evaluator) for name in term.factors]
        names = [
            " ".join("(missing)" if code < 0 else str(own[code]) for (_, own), code in zip(given, cell, strict=True))
            for cell in np.unique([own[rows] for own, _ in given], axis=1).T.tolist()
        ]
        yield f"Levels of {term.label} that the fit did not have, whose effect is taken as 0: {listed(names)}."


def _new_points(
    fit: Fit, columns: Columns, functions: transforms.Functions, random: bool, with_noise: bool
) -> tuple[Points, list[str]]:
    layout = fit.layout
    notes = list[str]()
    codes, numeric = read_new_rows(layout, columns, functions, random and fit.solution.effects is not None)
    if random and fit.solution.effects is not None:
        notes += _unknown_levels(layout, columns, functions, codes)
    name = fit.solution.offset or layout.offset
    offset = None if name is None else read_numbers(layout, columns, name, functions)
    if name is not None and offset is None:
        notes.append(f"The data has no column {name!r}, so the predictions are for an offset of 0.")
    if not with_noise:
        return Points(codes, numeric, offset=offset), notes
    times: list[Codes | None] = []
    weights = None
    evaluator = Evaluator({}, layout.states, functions)
    for term in layout.random:
        if fit.solution.variances is None or term.label not in fit.solution.variances.relationships:
            continue
        factor = layout.factors[term.factors[0]]
        if all(map(columns.has, column_names(parse_tree(factor.source)))):
            codes[factor.name] = recode(factor, columns, evaluator)
        if (term.locate(codes, columns.n) < 0).any():
            notes.append(f"A row whose {term.label} is not in the relationship takes the mean of its diagonal.")
    if (residual := layout.residual) is not None:
        codes |= {name: recode(layout.factors[name], columns, evaluator) for name in residual.group}
        if fit.solution.noise is not None and fit.solution.noise.shape[1] > 1:
            for own in residual.factors:
                name = own.time_columns[0]
                times.append(recode(Factor(name, quoted(name), own.times), columns, evaluator) if own.times else None)
    if layout.weights in columns.names:
        positive_weights(columns, layout.weights, None)
        weights = columns.numbers(str(layout.weights))
    elif layout.weights:
        notes.append(f"The data has no column {layout.weights!r}, so the limits are for rows of weight 1.")
    return Points(codes, numeric, _noise(fit, codes, times, weights, columns.n), offset), notes


def predictions(
    fit: Fit,
    source: Design | Data,
    functions: transforms.Functions,
    interval: Interval | None,
    random: bool,
    scale: Scale,
    alpha: float,
) -> Result:
    """Predictions for the rows of a design, or for new data."""
    with_noise = interval == "prediction"
    link = response_link(fit, scale)
    if not check_flag("random", random) and any(term.random for term in fit.layout.terms):
        raise LinfitError(
            "EMS fits random levels as fixed ones, so random=False has no meaning. Use lsmeans(), or REML."
        )
    levels, meaning = outcome_levels(fit, link)
    if isinstance(source, Design):
        rows = source.rows
        index = source.index
        notes = list[str]()
        noise = (
            _noise(fit, rows.codes, (rows.times, rows.second_times), rows.weights, len(rows)) if with_noise else None
        )
        points = Points(rows.codes, rows.numeric, noise, _offset(source, fit.solution.offset or fit.layout.offset))
        table = predict(fit, points, random, interval, alpha, link)
        table = {name: source.spread(values.reshape(len(rows), -1)).ravel() for name, values in table.items()}
    else:
        columns = Columns(source)
        index = columns.frame.index.copy()
        points, notes = _new_points(fit, columns, functions, random, with_noise)
        table = predict(fit, points, random, interval, alpha, link)
    if link is not None:
        notes += unit_notes(fit)
    if levels:
        index = crossed_index(index, response_name(fit), levels)
    if fit.solution.effects is not None:
        notes.append(
            "Known levels of random terms get their BLUP, and others 0." if random else "Random effects are 0."
        )
    if missing := int(np.isnan(table["estimate"]).sum()):
        notes.append(
            f"Rows without a prediction (dropped, incomplete, at an unknown level or not estimable): {missing:,}."
        )
    if interval is not None:
        notes.append(Note(f"The limits are {100 * (1 - alpha):.6g}% {interval} limits.", "level"))
    notes = [*without(common_notes(fit), "ls-means"), meaning, *notes]
    level = None if interval is None else 1 - alpha
    shown_as = {"limits": "PI"} if with_noise else None
    return Result("Predictions", pd.DataFrame(table, index=index), notes, level=level, shown_as=shown_as)
