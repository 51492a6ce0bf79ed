"""Finding the optimum: starting values, what the data can identify, and restarts where several optima may exist."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from linfit._base.arrays import Array, Mask
from linfit._base.errors import LinfitError, listed
from linfit.engine.components import lower_triangle, triangle_positions
from linfit.engine.derivatives import Derivatives
from linfit.engine.likelihood import Infeasible, Point
from linfit.engine.optimizer import Optimum, minimize, scoring_matrix
from linfit.engine.parameter_space import Cone
from linfit.engine.system import System

_FEW_LEVELS = 16
_FEW_ROWS = 600


@dataclass(frozen=True, eq=False)
class Estimate:
    optimum: Optimum
    cone: Cone
    caveats: tuple[str, ...]


def moment_start(system: System) -> tuple[Array, Array]:
    """One sweep of analysis-of-variance estimates, from the coarsest term to the finest; and each parameter's size."""
    residuals = system.response.copy()
    theta = np.zeros(system.size)
    sizes = np.ones(system.size)
    spare = float(system.n - system.rank)
    within = 1.0
    for component, leverages in sorted(zip(system.components, system.leverages, strict=True), key=lambda c: c[0].size):
        variances = np.zeros(component.width)
        effects = []
        for slope, (values, (lengths, df, length)) in enumerate(zip(component.values, leverages, strict=True)):
            sums = np.bincount(component.ids, values * residuals, len(lengths))
            between = float(sums @ (sums / lengths))
            total = float(residuals @ residuals)
            within = max((total - between) / (spare - df), 1e-14 * within) if spare > 1.2 * df + 0.5 else within / 2
            variances[slope] = max(between - df * within, 0.1 * max(df, 1) * within) / max(length, 1e-3 * system.n)
            shrinkage = variances[slope] / (within + variances[slope] * lengths)
            effects.append(shrinkage * sums)
            residuals -= values * effects[-1][component.ids]
            spare -= float(shrinkage @ lengths) * df / len(lengths)
        positions = triangle_positions(component.width)
        sizes[component.parameters][positions] = spreads = np.sqrt(variances * variances[:, None])
        theta[component.parameters][positions] = spreads * (1 if component.width == 1 else _correlations_of(effects))
    theta[system.residual_part], sizes[system.residual_part] = system.residual.start(residuals, within)
    return theta, sizes


def _correlations_of(effects: list[Array]) -> Array:
    """The correlations of predicted effects, drawn towards 0 as far as their few cells make them uncertain."""
    products = np.array(effects) @ np.array(effects).T
    trust = len(effects[0]) / (len(effects[0]) + 50)
    lengths = np.sqrt(products.diagonal()) + 1e-150
    return np.where(np.eye(len(effects)), 1, trust * products / lengths / lengths[:, None])


def _labels(system: System) -> list[str]:
    own = [label for component in system.components for label, _, _ in component.described(True)]
    return own + [parameter.label for parameter in system.residual.parameters]


def _correlations(information: Array, sizes: Array) -> tuple[Mask, Array]:
    """The parameters of which the data say nothing, and the information scaled to a unit diagonal."""
    empty = information.diagonal() * sizes**2 < 1e-11
    scales = 1 / np.sqrt(np.where(empty, 1, information.diagonal()))
    return empty, information * scales * scales[:, None]


def unidentified(start: Derivatives, sizes: Array) -> tuple[Mask, list[str]]:
    """The parameters that the data cannot tell from the fixed effects or from earlier ones, the residual's first."""
    system, point = start.system, start.point
    held = np.zeros(system.size, bool)
    caveats = list[str]()
    empty, correlations = _correlations(scoring_matrix(start) if point.restricted else start.average, sizes)
    if not empty.any() and not lapack.dpotrf(correlations - 1e-9 * np.eye(len(empty)))[1]:
        return held, caveats
    # Only the restricted expected information is singular for no other reason than the design.
    empty, correlations = _correlations(Derivatives(Point(system, point.theta, True)).expected, sizes)
    labels = _labels(system)
    kept = list[int]()
    first = system.residual_part.start
    variances = (first + np.flatnonzero(system.residual.kinds == "variance")).tolist()
    for number in dict.fromkeys([*variances, *range(first, system.size), *range(first)]):
        weights = np.linalg.lstsq(correlations[np.ix_(kept, kept)], correlations[kept, number], rcond=None)[0]
        if not empty[number] and 1 - weights @ correlations[kept, number] > 1e-9:
            kept.append(number)
            continue
        held[number] = True
        others = dict.fromkeys(labels[k] for k, weight in zip(kept, weights, strict=True) if abs(weight) > 1e-4)
        rival = "the fixed effects" if empty[number] else listed(others)
        if number >= first:
            cause = "The data say nothing of" if empty[number] else f"The data cannot tell {rival} from"
            caveats.append(f"{cause} {labels[number]}, so it is not estimated.")
        elif empty[number] or any(
            c.width > 1 and c.parameters.start <= number < c.parameters.stop for c in system.components
        ):
            raise LinfitError(
                f"The random term {labels[number]} cannot be told from {rival} with these data. "
                "Remove or simplify one of them; with || in place of |, slopes have no covariances."
            )
        else:
            caveats.append(
                f"The variance of {labels[number]} cannot be told from {rival} with these data. It is held at 0, so "
                f"{rival} stands for both. Remove the term."
            )
    return held, caveats


def _other_starts(system: System, start: Array, sizes: Array, held: Mask) -> Iterator[Array]:
    """Starts with each random term large or small, for designs so small that the likelihood may have two peaks."""
    total = start[system.residual_part.start :].max() + start[: system.residual_part.start].sum()
    count = len(system.components)
    shares = (
        itertools.product((1e-3, 30.0), repeat=count) if count <= 3 else np.where(np.eye(count + 1, count), 30.0, 1e-3)
    )
    for choice in shares if count else ():
        theta = start.copy()
        theta[system.residual_part] *= np.where(
            np.isin(system.residual.kinds, ("variance", "covariance")),
            total / (1 + sum(choice)) / start[system.residual_part].max(),
            1,
        )
        for component, share in zip(system.components, choice, strict=True):
            theta[component.parameters] = (
                np.eye(component.width)[lower_triangle(component.width)] * share * total / (1 + sum(choice))
            )
        yield np.where(held, start, theta)
    kinds = np.concatenate([[""] * system.residual_part.start, system.residual.kinds])
    if np.isin(kinds, ("correlation", "range")).any() and system.residual.structure != "toeph":
        yield np.where(held, start, np.select([kinds == "correlation", kinds == "range"], [0.8, 10 * sizes], start))


def _may_have_other_peaks(system: System, optimum: Optimum) -> bool:
    if optimum.converged and optimum.iterations <= 1:
        return False  # one scoring step is exact only in a balanced design, whose likelihood has one peak
    few = any(len(c.term.cells) <= _FEW_LEVELS * c.width for c in system.components) or system.n <= 60
    small = system.columns.height <= _FEW_ROWS and system.outer_size <= 100
    return small and (few or not optimum.converged)


def _allowed(system: System, sizes: Array, held: Mask, bounded: bool) -> Cone:
    cone = Cone.unbounded(held)
    part = system.residual_part
    kinds = system.residual.kinds
    if system.components and system.within is None:
        # Random terms can keep V valid while R reaches its own bounds. A variance stops just short of 0 where the
        # blocks alone would be singular, or where its square root would have no derivative.
        floor = 1e-8 if system.outer_size else 0 if system.entries.linear else 1e-14
        cone.low[part][kinds == "variance"] = floor * sizes[part][kinds == "variance"]
        cone.low[part][kinds == "correlation"] = -1
        cone.high[part][kinds == "correlation"] = 1
    if not bounded:
        return cone
    cone.low[[c.parameters.start for c in system.components if c.width == 1]] = 0
    return Cone(cone.low, cone.high, [c for c in system.components if c.width > 1], held)


def estimate(system: System, restricted: bool, bounded: bool) -> Estimate:
    start, sizes = moment_start(system)
    derivatives = Derivatives(Point(system, start, restricted))
    held, caveats = unidentified(derivatives, sizes)
    cone = _allowed(system, sizes, held, bounded)
    if held[: system.residual_part.start].any():
        start = np.where(held & (np.arange(system.size) < system.residual_part.start), 0, start)
        derivatives = Derivatives(Point(system, start, restricted))
    best = minimize(derivatives, cone)
    for theta in _other_starts(system, start, sizes, held) if _may_have_other_peaks(system, best) else ():
        try:
            other = minimize(Derivatives(Point(system, theta, restricted)), cone)
        except Infeasible:
            continue
        # The likelihood can rise for ever towards a singular V; a true peak is then the answer.
        if (other.converged, best.point.value - 1e-6) > (best.converged, other.point.value):
            best = other
    if not best.converged and _at_a_vanishing_edge(system, best.point.theta, sizes):
        best = replace(best, converged=True)
    if system.outer_size and best.point.noise > 1e-3:
        caveats.append("The residual variance is almost 0 beside the others, so these numbers have few correct digits.")
    return Estimate(best, cone, tuple(caveats))


def _at_a_vanishing_edge(system: System, theta: Array, sizes: Array) -> bool:
    """Whether a spatial range has shrunk until the residuals are independent, where the likelihood is flat."""
    part = system.residual_part
    ranges = system.residual.kinds == "range"
    return bool(
        ranges.any()
        and (np.abs(system.entries.slopes(theta[part])[ranges]).max(axis=1) * sizes[part][ranges] < 1e-8).any()
    )
