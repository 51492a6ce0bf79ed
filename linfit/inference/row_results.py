"""The results that have a row for each row of data: predictions, fitted values and residuals."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, check_flag, listed
from linfit.contract.links import LINKS
from linfit.contract.solution import Fit
from linfit.design.cells import match_cells
from linfit.design.columns import Columns
from linfit.design.design import Design
from linfit.design.layout import Factor, Layout
from linfit.design.transforms import Evaluator, Functions
from linfit.design.variables import check_finite, factor_levels, positive_weights, read_new_rows, recode
from linfit.formula.syntax import Node, parse_tree, quoted
from linfit.inference import prediction
from linfit.inference.anova import common_notes
from linfit.inference.prediction import Points
from linfit.inference.scales import response_link
from linfit.report.result import Result


def _noise(fit: Fit, codes: dict[str, Codes], times: Array | None, weights: Array | None, n: int) -> Array:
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
    time = times if noise.shape[1] > 1 and times is not None else np.zeros(n, int)
    stacked = prediction.with_slopes(noise, fit.solution.variances.noise_slopes if fit.solution.variances else None)
    values = np.where((group >= 0) & (time >= 0), stacked[:, group, time], np.nan)
    return (values if weights is None else values / np.where(weights > 0, weights, np.nan)).T


def _offset(fit: Fit, design: Design) -> Array | None:
    return None if fit.solution.offset is None else design.rows.extra_numbers[fit.solution.offset]


def _unknown_levels(layout: Layout, columns: Columns, functions: Functions, codes: dict[str, Codes]) -> Iterator[str]:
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
    fit: Fit, columns: Columns, functions: Functions, random: bool, with_noise: bool
) -> tuple[Points, list[str]]:
    layout = fit.layout
    notes = list[str]()
    codes, numeric = read_new_rows(layout, columns, functions, random and fit.solution.effects is not None)
    if random and fit.solution.effects is not None:
        notes += _unknown_levels(layout, columns, functions, codes)
    offset = None
    name = fit.solution.offset
    if name is not None and name in columns.names:
        offset = columns.numbers(name)
        known = np.flatnonzero(~np.isnan(offset))
        check_finite(offset[known, None], Node("name", value=name), columns, known)
    elif name is not None:
        notes.append(f"The data has no column {name!r}, so the predictions are for an offset of 0.")
    if not with_noise:
        return Points(codes, numeric, offset=offset), notes
    times = None
    weights = None
    evaluator = Evaluator({}, layout.states, functions)
    if (residual := layout.residual) is not None:
        codes |= {name: recode(layout.factors[name], columns, evaluator) for name in residual.group}
        if fit.solution.noise is not None and fit.solution.noise.shape[1] > 1:
            name = residual.time_columns[0]
            times = recode(Factor(name, quoted(name), residual.times), columns, evaluator)
    if layout.weights in columns.names:
        positive_weights(columns, layout.weights, None)
        weights = columns.numbers(str(layout.weights))
    elif layout.weights:
        notes.append(f"The data has no column {layout.weights!r}, so the limits are for rows of weight 1.")
    return Points(codes, numeric, _noise(fit, codes, times, weights, columns.n), offset), notes


def predictions(
    fit: Fit,
    source: Design | Any,
    functions: Functions,
    interval: str | None,
    random: bool,
    scale: str,
    alpha: float,
) -> Result:
    """Predictions for the rows of a design, or for new data."""
    layout = fit.layout
    with_noise = interval == "prediction"
    if not check_flag("random", random) and any(term.random for term in layout.terms):
        raise LinfitError(
            "EMS fits random levels as fixed ones, so random=False has no meaning. Use lsmeans(), or REML."
        )
    if isinstance(source, Design):
        rows = source.rows
        index = source.index
        notes = list[str]()
        noise = _noise(fit, rows.codes, rows.times, rows.weights, len(rows)) if with_noise else None
        points = Points(rows.codes, rows.numeric, noise, _offset(fit, source))
    else:
        columns = Columns(source)
        index = columns.frame.index.copy()
        (points, notes) = _new_points(fit, columns, functions, random, with_noise)
    table = prediction.predict(fit, points, random, interval, alpha, response_link(fit, scale))
    if isinstance(source, Design):
        table = {name: source.spread(values) for name, values in table.items()}
    if fit.solution.effects is not None:
        notes.append(
            "Known levels of random terms get their BLUP, and others 0." if random else "Random effects are 0."
        )
    if missing := int(np.isnan(table["estimate"]).sum()):
        notes.append(
            f"Rows without a prediction (dropped, incomplete, at an unknown level or not estimable): {missing:,}."
        )
    if interval is not None:
        notes.append(f"The limits are {100 * (1 - alpha):.6g}% {interval} limits.")
    return Result("Predictions", pd.DataFrame(table, index=index), [*common_notes(fit), *notes])


def fitted_values(fit: Fit, design: Design, random: bool = True) -> Array:
    """The fitted mean of each usable row."""
    points = Points(design.rows.codes, design.rows.numeric, offset=_offset(fit, design))
    with np.errstate(over="ignore"):  # under separation
        return LINKS[fit.solution.link].inverse(prediction.linear_predictor(fit, points, random))
