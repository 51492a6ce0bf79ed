"""The tables of many fits, one under another. Fits of one design are computed at once, along an axis of responses."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, check_choice
from linfit.contract.solution import Fit, Sums
from linfit.inference import anova as tests
from linfit.inference.coefficients import CodedParameters
from linfit.inference.lsmeans.arguments import Averaging
from linfit.inference.lsmeans.functions import mean_set
from linfit.inference.lsmeans.within import means_result
from linfit.inference.multiplicity.adjust import Adjustment, Testing, stepwise
from linfit.inference.scales import Scale, response_link
from linfit.inference.t_tests import estimate_columns

Stack = tuple[pd.DataFrame, Codes]
"""The rows of all models in their order, and how many each model has."""

_CHUNK_ELEMENTS = 4_000_000


def anova(fits: Sequence[Fit], kind: int | None = None) -> Stack:
    """A fit may itself be a block, whose solution has a leading axis."""

    def table(fit: Fit) -> pd.DataFrame:
        found, labels, _ = tests.term_tests(fit, tests.type_of(fit, kind))
        return _flattened(fit, tests.tests_columns(found, _responses(fit)), pd.Index(labels))

    return _stack(fits, table, lambda fit: not tests.is_conditioned(fit, tests.type_of(fit, kind)))


def coefficients(fits: Sequence[Fit], coding: str | None = None, scale: Scale = "link", alpha: float = 0.05) -> Stack:
    testing = Testing(alpha)

    def table(fit: Fit) -> pd.DataFrame:
        coded = CodedParameters.of(fit, coding, scale)
        return _flattened(fit, coded.columns(testing), pd.Index(coded.labels))

    return _stack(fits, table, lambda fit: scale == "link" or not fit.layout.states, scale)


def lsmeans(
    fits: Sequence[Fit], effect: str | None, how: Averaging, scale: Scale = "link", alpha: float = 0.05
) -> Stack:
    testing = Testing(alpha)

    def table(fit: Fit) -> pd.DataFrame:
        means = mean_set(fit, effect, how)
        link = response_link(fit, scale)
        if not _responses(fit):
            return means_result("", means, testing, link).table
        return _flattened(fit, estimate_columns(means.functions, testing, link)[0], means.index)

    return _stack(fits, table, lambda fit: scale == "link" or not fit.layout.states, scale)


def across(table: pd.DataFrame, adjust: Adjustment) -> pd.DataFrame:
    """With `p_adj`: the p of each row label, adjusted over the models in which it has one."""
    if check_choice("adjustment across models", adjust, ("none", "bonferroni", "sidak", "holm", "fdr")) == "none":
        return table
    if "p" not in table:
        raise LinfitError("This table has no p values to adjust. Leave out adjust=.")
    p = table["p"].to_numpy(float)
    adjusted = np.full(len(p), np.nan)
    labels = table.groupby(level=list(range(table.index.nlevels)), sort=False, dropna=False).ngroup().to_numpy()
    order = np.flatnonzero(~np.isnan(p))
    order = order[np.argsort(labels[order], kind="stable")]
    for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if adjust == "bonferroni":
            adjusted[rows] = np.minimum(len(rows) * p[rows], 1)
        elif adjust == "sidak":
            adjusted[rows] = -np.expm1(len(rows) * np.log1p(-np.minimum(p[rows], 1 - 1e-16)))
        else:
            adjusted[rows] = stepwise(p[rows], adjust)
    return table.assign(p_adj=adjusted)


def _responses(fit: Fit) -> tuple[int, ...]:
    return fit.solution.coefficients.shape[:-1]


def _flattened(fit: Fit, columns: dict[str, Array], index: pd.Index) -> pd.DataFrame:
    shape = (*_responses(fit), len(index))
    labels = index.take(np.broadcast_to(np.arange(len(index)), shape).ravel())
    return pd.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}, labels)


def _stack(
    fits: Sequence[Fit], table: Callable[[Fit], pd.DataFrame], joins: Callable[[Fit], bool], scale: Scale = "link"
) -> Stack:
    tables = []
    owners = []
    for fit, models in _blocks(fits, joins, scale):
        tables.append(table(fit))
        owners.append(np.repeat(models, len(tables[-1]) // len(models)))
    count = sum(int(np.prod(_responses(fit))) for fit in fits)
    if not tables:
        return pd.DataFrame(), np.zeros(0, np.intp)
    order = np.concatenate(owners)
    return pd.concat(tables).take(np.argsort(order, kind="stable")), np.bincount(order, minlength=count)


def _blocks(fits: Sequence[Fit], joins: Callable[[Fit], bool], scale: Scale) -> Iterator[tuple[Fit, Codes]]:
    """Fits, single or with an axis of responses, and the numbers of the models in each."""
    groups: dict[object, list[tuple[int, Fit]]] = {}
    number = 0
    for fit in fits:
        solution = fit.solution
        if _responses(fit):
            yield fit, number + np.arange(len(solution.coefficients))
            number += len(solution.coefficients)
            continue
        plain = solution.undetermined is None and solution.origin is None and solution.predictors is None
        kind = (type(solution.denominator), solution.default_type, solution.sums is None, response_link(fit, scale))
        groups.setdefault((id(fit.span), *kind) if plain and joins(fit) else number, []).append((number, fit))
        number += 1
    for group in groups.values():
        step = max(1, _CHUNK_ELEMENTS // (8 * group[0][1].span.rank ** 2 + 1))
        for start in range(0, len(group), step):
            numbers, members = zip(*group[start : start + step], strict=True)
            if len(members) > 1 and (block := _joined(members)) is not None:
                yield block, np.array(numbers)
            else:
                yield from zip(members, np.array(numbers)[:, None], strict=True)


def _joined(fits: Sequence[Fit]) -> Fit | None:
    solutions = [fit.solution for fit in fits]
    first = solutions[0]
    rule = first.denominator.stacked([solution.denominator for solution in solutions])
    if rule is None:
        return None
    sums = first.sums
    if sums is not None:
        model, residual = np.array([(own.sums.model, own.sums.residual) for own in solutions if own.sums]).T
        sums = Sums(model, sums.model_df, residual, sums.residual_df)
    coefficients = np.array([solution.coefficients for solution in solutions])
    covariance = first.covariance if first.least_squares else np.array([solution.covariance for solution in solutions])
    block = replace(first, coefficients=coefficients, covariance=covariance, denominator=rule, sums=sums)
    return replace(fits[0], solution=block)
