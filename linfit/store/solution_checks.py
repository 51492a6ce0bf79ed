"""Whether a stored solution agrees with its design."""

from __future__ import annotations

import math

from linfit._base import limits
from linfit.contract.covariance_model import groups_of
from linfit.contract.denominators import KenwardRoger, MeanSquares, Satterthwaite
from linfit.contract.links import LINKS
from linfit.contract.random_effects import PredictionErrors
from linfit.contract.solution import Solution
from linfit.contract.table import Table
from linfit.contract.variances import Variances
from linfit.design.layout import Layout
from linfit.estimators.sandwich import ClusteredDf
from linfit.store.shapes import require, require_among, require_floats

_ROLES = {"random", "slope", "residual", "part", "other"}


def _check_table(table: Table) -> None:
    require(table.values.shape == (len(table.rows), len(table.columns)), "tables")


def check_solution(solution: Solution, layout: Layout, rank: int) -> None:
    if (predictors := solution.predictors) is not None:
        count = len(predictors.labels)
        positions = predictors.positions
        require(positions.shape == (count, rank) and positions.size and positions.min() >= 0, "linear predictors")
        require(len(set(predictors.levels)) == len(predictors.levels) == count + 1, "linear predictors")
        require(len(set(predictors.labels) & set(predictors.levels)) == count, "linear predictors")
        rank = predictors.size
    require_floats(solution.coefficients, [rank], "coefficients")
    require_floats(solution.covariance, [rank, rank], "covariances")
    require(solution.link in LINKS and 1 <= solution.default_type <= 4, "link and type of tests")
    tests = [own.value for own in (solution.ratio_tests, solution.score_tests) if own]
    for table in (*solution.tables.values(), *tests):
        _check_table(table)
    if solution.origin is not None:
        require_floats(solution.origin, [rank], "origins")
    if solution.undetermined is not None:
        require_floats(solution.undetermined, [rank, None], "undetermined directions")
        require(solution.undetermined.shape[1] <= rank, "undetermined directions")
    if solution.sums is not None:
        require(min(solution.sums.model_df, solution.sums.residual_df) >= 0, "sums of squares")
    if solution.noise is not None:
        residual = layout.residual
        require_floats(solution.noise, [len(residual.group_cells) if residual else 1, None], "residual variances")
        times = math.prod(len(factor.times) or 1 for factor in residual.factors) if residual else 1
        require(solution.noise.shape[1] in (1, times), "residual variances")
    _check_denominator(solution, rank)
    if solution.variances is not None:
        _check_variances(solution.variances, layout, solution.effects is not None)
    if (effects := solution.effects) is not None:
        count = sum(len(term.cells) * len(term.slopes) for term in layout.random)
        require(count, "random effects")
        require_floats(effects.values, [count], "random effects")
        _check_errors(effects.errors.value, count, rank)
        for change in effects.changes.value if effects.changes else ():
            require(change.step > 0, "prediction errors")
            _check_errors(change.above, count, rank)
            _check_errors(change.below, count, rank)


def _check_denominator(solution: Solution, rank: int) -> None:
    rule = solution.denominator
    part = "degrees of freedom"
    if isinstance(rule, Satterthwaite | KenwardRoger):
        require_floats(rule.slopes, [None, rank, rank], part)
        require(len(rule.slopes) <= rule.slopes.size + limits.COVARIANCE_PARAMETERS, part)
    if isinstance(rule, KenwardRoger):
        require_floats(rule.unadjusted, [rank, rank], part)
    if isinstance(rule, ClusteredDf):
        require_floats(rule.lone, [rank, None], part)
    if isinstance(rule, MeanSquares):
        for errors in rule.errors.values():
            require_among(errors, rule.degree, part)


def _check_variances(variances: Variances, layout: Layout, has_effects: bool) -> None:
    count = len(variances.labels)
    part = "covariance parameters"
    require(len(variances.roles) == len(variances.wald) == count and set(variances.roles) <= _ROLES, part)
    require_floats(variances.values, [count], part)
    require_floats(variances.covariance, [count, count], part)
    for table in (*variances.random.values(), *variances.residual.values()):
        _check_table(table)
        require(len(table.rows) == len(table.columns), part)
    if variances.theta is not None:
        require_floats(variances.theta, [None], part)
        require(len(variances.theta) - count in (0, 1), part)
    require_among(variances.held, variances.labels, part)
    require_among(variances.relationships, [term.label for term in layout.random], part)
    if variances.components is not None:
        _check_variances(variances.components, layout, has_effects=False)
    for term in layout.random if has_effects else ():
        for group, _ in groups_of(layout, term):
            key = f"{term.label} {group}".strip()
            require(key in variances.random and (key in variances.point_variances) == term.on_points, part)
            if term.on_points:
                require_floats(variances.point_variances[key], [None, len(term.slopes)], part)
            else:
                require(len(variances.random[key].rows) == len(term.slopes), part)


def _check_errors(errors: PredictionErrors, count: int, rank: int) -> None:
    part = "prediction errors"
    if errors.transform is not None:
        require(errors.transform.shape[0] == count, part)
        count = errors.transform.shape[1]
    inner = errors.on_random.shape[1]
    require(errors.local.shape == (count, count) and errors.on_random.shape[0] == count, part)
    require(errors.equations is None or errors.equations.shape == (inner, inner), part)
    require_floats(errors.on_fixed, [count, rank], part)
    require_floats(errors.shared, [rank + inner if errors.equations is None else rank] * 2, part)
