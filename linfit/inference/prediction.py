"""Predictions for rows, and the predicted random effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, check_alpha, check_choice
from linfit.contract.denominators import Subject, satterthwaite_df
from linfit.contract.links import Link
from linfit.contract.solution import Fit
from linfit.design.layout import Layout
from linfit.design.rows import slope_values, times_indicators
from linfit.inference.estimates import Estimates, Testing
from linfit.inference.functions import Functions
from linfit.inference.multiplicity.adjust import t_critical
from linfit.inference.scales import transform_columns

_CHUNK_ELEMENTS = 4_000_000


@dataclass(frozen=True, eq=False)
class Points:
    """Rows to predict. `noise` is each row's residual variance, wanted for prediction limits."""

    codes: dict[str, Codes]
    numeric: Array
    noise: Array | None = None
    offset: Array | None = None

    def __len__(self) -> int:
        return self.numeric.shape[1]

    def part(self, rows: slice) -> Points:
        codes = {name: column[rows] for name, column in self.codes.items()}
        noise, offset = (None if values is None else values[rows] for values in (self.noise, self.offset))
        return Points(codes, self.numeric[:, rows], noise, offset)


def random_matrix(layout: Layout, codes: Mapping[str, Codes], numeric: Array) -> csr_array:
    """Z for some rows. A level that the fit did not have gets no entry."""
    n = numeric.shape[1]
    offset = 0
    rows = []
    columns = []
    values = []
    for term in layout.random:
        cells = term.locate(dict(codes), n)
        width = len(term.slopes)
        known = np.flatnonzero(cells >= 0)
        for position, slope in enumerate(slope_values(term, codes, numeric)):
            rows.append(known)
            columns.append(offset + cells[known] * width + position)
            values.append(slope[known])
        offset += len(term.cells) * width
    return csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape=(n, offset))


def linear_predictor(fit: Fit, points: Points, random: bool) -> Array:
    """The estimates alone, for rows that are known to be estimable."""
    parameters = fit.span.basis @ fit.solution.coefficients
    values = times_indicators(fit.layout, points.codes, points.numeric, parameters[:, None])[:, 0]
    if random and fit.solution.effects:
        values += random_matrix(fit.layout, points.codes, points.numeric) @ fit.solution.effects.values
    return values if points.offset is None else values + points.offset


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
        values = slope_values(term, points.codes, points.numeric)
        matrices = with_slopes(found.random[term.label].values, found.random_slopes.get(term.label))
        predicted = random & (term.locate(points.codes, len(points)) >= 0)
        total += np.where(predicted, 0, (values * (matrices @ values)).sum(axis=1))
    return total


def interval_margins(functions: Functions, points: Points, random: bool, alpha: float) -> Array:
    """Half the width of the limits: for a new row if the points have `noise`, and otherwise for their means."""
    variances, df = functions.variances, functions.df
    if points.noise is not None:
        added = _new_row_variances(functions.fit, points, points.noise, random)
        variances = variances + added[0]
        if len(added) > 1 and functions.variance_slopes is not None:
            df = satterthwaite_df(variances, functions.variance_slopes + added[1:])
    return t_critical(alpha, df) * np.sqrt(np.where(variances < 0, np.nan, variances))


def _predict_part(fit: Fit, points: Points, random: bool, interval: str | None, alpha: float) -> dict[str, Array]:
    layout, span = fit.layout, fit.span
    times = partial(times_indicators, layout, points.codes, points.numeric)
    leaks = times(span.null / span.scales[:, None])
    sizes = np.abs(points.numeric / layout.scales[:, None])[np.unique(layout.numeric_columns)].max(axis=0, initial=0)
    functions = Functions(fit, times(span.basis), leaks, span.tolerance * sizes, Subject())
    if random and fit.solution.effects:
        functions = replace(functions, random=random_matrix(layout, points.codes, points.numeric))
    columns = {"estimate": functions.estimates, "se": np.sqrt(functions.variances)}
    if points.offset is not None:
        columns["estimate"] = columns["estimate"] + points.offset
        columns["se"] = np.where(np.isnan(points.offset), np.nan, columns["se"])
    if interval is not None:
        margins = interval_margins(functions, points, random, alpha)
        columns |= {"lower": columns["estimate"] - margins, "upper": columns["estimate"] + margins}
    return columns


def predict(
    fit: Fit, points: Points, random: bool, interval: str | None, alpha: float, link: Link | None
) -> dict[str, Array]:
    """The columns of a table of predictions."""
    check_choice("interval", interval, (None, "confidence", "prediction"))
    check_alpha(alpha)
    step = max(1, _CHUNK_ELEMENTS // max(1, fit.layout.size))
    starts = range(0, max(1, len(points)), step)
    parts = [_predict_part(fit, points.part(slice(start, start + step)), random, interval, alpha) for start in starts]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if link is not None:
        transform_columns(columns, link)
    return columns


def random_effects(fit: Fit, text: str | None, alpha: float) -> Estimates:
    layout = fit.layout
    effects = fit.solution.effects
    if effects is None:
        raise LinfitError("This model has no predicted random effects. Fit a formula with a random term by REML or ML.")
    number = layout.random_number(text)
    term = layout.random[number]
    offset = sum(len(t.cells) * len(t.slopes) for t in layout.random[:number])
    count = len(term.cells) * len(term.slopes)
    width = len(term.slopes)
    chooser = csr_array(
        (np.ones(count), (np.arange(count), offset + np.arange(count))), shape=(count, len(effects.values))
    )
    functions = replace(Functions.working(fit, np.zeros((count, fit.span.rank)), Subject()), random=chooser)
    index = layout.cell_index(term.factors, np.repeat(term.cells, width, axis=0))
    if width > 1:
        levels = [index.get_level_values(depth) for depth in range(index.nlevels)]
        slopes = pd.Index([slope.label for slope in term.slopes] * len(term.cells), name="coefficient")
        index = pd.MultiIndex.from_arrays([*levels, slopes])
    notes = ["The se is that of the prediction error, with the uncertainty of the fixed effects in it."]
    return Estimates(f"Random effects of {term.label}", functions, index, Testing(alpha), notes, caterpillar=True)
