"""Functions of a response with several levels, whose model has a linear predictor for each level but one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.arrays import Array, Codes, Level
from linfit.contract.links import LINKS, Link
from linfit.contract.solution import Fit
from linfit.formula.syntax import parse_tree
from linfit.formula.terms import label_of
from linfit.inference.functions import Functions, independent_rows

PROBABILITY = Link(LINKS["logit"].steps)
"""Limits for a probability are made on its logit. Its contrasts are differences, not odds ratios."""


def joint_rows(fit: Fit, rows: Array) -> Array:
    """Independent rows that state a hypothesis for every linear predictor."""
    if fit.solution.predictors is None or not len(rows):
        return rows if len(rows) else np.zeros((0, fit.solution.coefficients.shape[-1]))
    spread = fit.solution.predictors.spread(rows).reshape(-1, len(fit.solution.coefficients))
    return spread[independent_rows(spread)]


def in_each_predictor(functions: Functions) -> Functions:
    """Each function in each linear predictor, the predictors running fastest."""
    predictors = functions.fit.solution.predictors
    if predictors is None:
        return functions
    functions = functions.written_out()
    repeated = functions.take(np.repeat(np.arange(len(functions)), len(predictors.labels)))
    rows = predictors.spread(functions.rows).reshape(len(repeated), len(functions.fit.solution.coefficients))
    return replace(repeated, rows=rows, matrix=None)


def in_distinct_predictors(functions: Functions) -> tuple[Functions, Codes, list[Level | None]]:
    """As `in_each_predictor`, but only once if all predictors share it. Also the source and level of each row."""
    predictors = functions.fit.solution.predictors
    if predictors is None:
        return functions, np.arange(len(functions)), [None] * len(functions)
    sizes = np.abs(functions.rows)
    shared = predictors.cumulative & (sizes[:, 0] <= 1e-13 * sizes.max(axis=1))
    count = len(predictors.labels)
    kept = np.flatnonzero(~shared[:, None] | (np.arange(count) == 0))
    sources, numbers = np.divmod(kept, count)
    levels = [None if shared[i] else predictors.labels[j] for i, j in zip(sources, numbers, strict=True)]
    return in_each_predictor(functions).take(kept), sources, levels


def probabilities(functions: Functions) -> Functions:
    """The logit of each level's probability at each function, as a tangent, the levels running fastest."""
    solution = functions.fit.solution
    assert solution.predictors is not None
    count = len(solution.predictors.labels)
    each = in_each_predictor(functions)
    # A probability can be finite where some predictor is not. Its own tangent shows whether it is.
    eta = replace(each, fit=replace(each.fit, solution=replace(solution, undetermined=None))).estimates
    with np.errstate(all="ignore"):
        shares, slopes = solution.predictors.probabilities(eta.reshape(-1, count), solution.link)
        slopes = slopes / (shares * (1 - shares))[:, :, None]
    sources = np.repeat(np.arange(len(each)).reshape(-1, count), count + 1, axis=0)
    return each.tangents(special.logit(shares).ravel(), sources, slopes.reshape(-1, count))


def by_outcome(functions: Functions, link: Link | None) -> tuple[Functions, Link | None]:
    """Means in each predictor, or if there is a `link` to undo, as probabilities; and the link that shows them."""
    return (in_each_predictor(functions), None) if link is None else (probabilities(functions), PROBABILITY)


def outcome_levels(fit: Fit, link: Link | None) -> tuple[Sequence[Level], str]:
    """The levels of the rows of `by_outcome`, and a note on what the rows are. Neither, for any other response."""
    predictors = fit.solution.predictors
    if predictors is None:
        return (), ""
    name = response_name(fit)
    if link is not None:
        return predictors.levels, f"Each row is the probability of one level of {name}; any limits come from its logit."
    if predictors.cumulative:
        meaning = f"the {fit.solution.link} of P({name} ≤ level)"
    else:
        reference = next(level for level in predictors.levels if level not in predictors.labels)
        meaning = f"the log odds of a level of {name} against {reference}"
    return predictors.labels, f"Each row is {meaning}. scale='response' gives the probability of each level."


def response_name(fit: Fit) -> str:
    return label_of(parse_tree(fit.layout.response))


def crossed_index(index: pd.Index, name: str, levels: Sequence[object]) -> pd.MultiIndex:
    """Each label with each of the levels, which run fastest."""
    repeated = index.repeat(len(levels))
    arrays = [repeated.get_level_values(depth) for depth in range(index.nlevels)]
    inner = pd.Index(list(levels)).take(np.tile(np.arange(len(levels)), len(index)))
    return pd.MultiIndex.from_arrays([*arrays, inner], names=[*index.names, name])
