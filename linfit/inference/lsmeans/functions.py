"""From the arguments of `lsmeans` to the linear functions that they ask for."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, check_flag, check_number, listed, unknown
from linfit.contract.denominators import Subject
from linfit.contract.solution import Fit
from linfit.contract.threads import on_suitable_threads
from linfit.design import transforms
from linfit.design.layout import Layout
from linfit.formula.syntax import parse_tree
from linfit.inference.functions import Functions
from linfit.inference.lsmeans import grid


@dataclass(frozen=True)
class Averaging:
    """How LS-means average over the rest of the model."""

    om: Any = False
    bylevel: bool = False
    at: Mapping[str, Any] | None = None
    functions: transforms.Functions = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class MeanSet:
    """LS-means before they become a table."""

    functions: Functions
    matrix: Array  # L
    factors: tuple[str, ...]
    cells: Codes
    index: pd.Index
    notes: tuple[str, ...]
    slope_of: str | None = None

    @property
    def effect(self) -> str:
        return ":".join(self.factors) or "the model"


def quantity(fit: Fit, back_transformed: bool, slope_of: str | None) -> str:
    """What means measure, for the axis of a plot."""
    name, link = fit.layout.response, fit.solution.link
    if fit.solution.origin is not None and fit.solution.ratio:  # relative, as in a Cox model
        name = f"{'' if back_transformed else 'log '}relative {fit.solution.ratio.removesuffix(' ratio')}"
    elif link != "identity":
        name = name if back_transformed else f"{name} ({link} scale)"
    elif back_transformed:
        inner = parse_tree(name).args[0]  # the y of log(y), or the y + 1 of log(y + 1)
        name = next(node.value for node in (inner, *inner.args) if node.op == "name")
    return f"slope of {name} on {slope_of}" if slope_of else name


def _split_at(layout: Layout, at: Mapping[str, Any] | None) -> tuple[dict[str, int], dict[str, list[float]]]:
    """The levels and the covariate values that `at` fixes."""
    if at is not None and not isinstance(at, Mapping):
        raise LinfitError("at= takes a dict of covariates and values, such as at={'x': 10}.")
    levels, values = {}, {}
    for name, value in (at or {}).items():
        if name in layout.variables:
            values[name] = [check_number(f"at[{name!r}]", v) for v in (value if np.ndim(value) == 1 else [value])]
            if not values[name]:
                raise LinfitError(f"at[{name!r}] is empty. Give one or more values.")
        elif name in layout.margins.factors:
            levels[name] = layout.factors[name].code(value)
        else:
            raise unknown("covariate in at:", name, [*layout.variables, *layout.margins.factors])
    return levels, values


def _weighting(layout: Layout, how: Averaging, factors: tuple[str, ...]) -> grid.Weighting | None:
    if type(how.om).__name__ in ("bool", "bool_"):
        return grid.Weighting(layout.margins.codes, layout.margins.weights) if how.om or how.bylevel else None
    if isinstance(how.om, str):
        if how.om not in layout.factors:
            raise LinfitError(
                f"om= takes True for the observed margins, False for equal weights, or a frame, not {how.om!r}."
            )
        effect = ":".join(dict.fromkeys([*factors, how.om]))
        raise LinfitError(
            f"{how.om!r} stands where om= goes. For the means of several factors use lsmeans({effect!r}), and to "
            f"compare within each {how.om} use slice({effect!r}, by={how.om!r})."
        )
    free = [name for name in layout.margins.factors if how.bylevel or name not in factors]
    parents = [parent for name in free for parent in layout.factors[name].parents]
    return grid.frame_weighting(layout, how.om, list(dict.fromkeys(free + parents)), how.functions)


@on_suitable_threads
def mean_set(fit: Fit, effect: str | None, how: Averaging, slope_of: str | None = None) -> MeanSet:
    """The LS-means of an effect, or with `slope_of` their derivatives with respect to that variable."""
    layout = fit.layout
    factors = grid.mean_factors(layout, effect)
    fixed_levels, values = _split_at(layout, how.at)
    if both := [name for name in fixed_levels if name in factors]:
        raise LinfitError(f"{both[0]} is in the effect and in at=. Remove it from one of them.")
    given = (*factors, *fixed_levels)
    cells = grid.mean_cells(layout, given)
    cells = cells[(cells[:, len(factors) :] == list(fixed_levels.values())).all(axis=1)]
    weighting = _weighting(layout, how, given)
    notes = []
    if averaged := [name for name in layout.margins.factors if name not in given]:
        manner = (
            "equal weights" if weighting is None else "each level's own margins" if how.bylevel else "observed margins"
        )
        notes.append(f"Averaged over {listed(averaged)}, with {manner}.")
    notes += [f"Taken at {name} = {layout.factors[name].levels[code]}." for name, code in fixed_levels.items()]
    index = layout.cell_index(factors, cells)
    if check_flag("bylevel", how.bylevel) and weighting is not None:
        if values or slope_of:
            raise LinfitError("bylevel=True takes each level's own covariate means, so at= cannot set them. Drop one.")
        matrix, gaps = grid.by_level_coefficients(
            layout, given, cells, weighting, weighting.codes is layout.margins.codes
        )
        notes += ["Covariates are at each level's own means."] * bool(layout.variables)
    else:
        blocks, lacking = grid.factor_coefficients(layout, given, cells, weighting)
        points = [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]
        numeric = [_numeric(layout, point, how, slope_of) for point in points]
        parts = [grid.with_covariates(layout, blocks, columns, len(cells)) for columns in numeric]
        matrix = np.stack(parts, axis=1).reshape(-1, layout.size)
        sizes = np.array(
            [
                [np.abs(c / layout.scales)[layout.product_columns[t.product]].max() for t in layout.terms]
                for c in numeric
            ]
        )
        gaps = np.hstack(
            [np.zeros((len(matrix), 0)), *(np.kron(gap, sizes[:, [i]]) for i, gap in enumerate(lacking) if gap.size)]
        )
        notes += _covariate_notes(layout, values, slope_of)
        if varied := [name for name in values if len(values[name]) > 1]:
            frame = index.repeat(len(points)).to_frame(index=False).iloc[:, : len(factors)]
            frame[varied] = [[point[name] for name in varied] for point in points] * len(cells)
            index = frame.set_index(list(frame.columns)).index
            cells = np.repeat(cells, len(points), axis=0)
    functions = Functions.of(fit, matrix, _subject(layout, factors, slope_of), gaps=gaps)
    return MeanSet(functions, matrix, factors, cells[:, : len(factors)], index, tuple(notes), slope_of)


def _numeric(layout: Layout, at: Mapping[str, float], how: Averaging, slope_of: str | None) -> Array:
    columns, point = grid.covariate_point(layout, at, how.functions)
    if slope_of is None:
        return columns
    if slope_of not in layout.variables:
        raise unknown("covariate", slope_of, layout.variables)
    # A five-point difference: exact up to fourth powers. The step is a power of 2, so that x ± step is exact too.
    _, low, high = layout.variables[slope_of]
    reach = min(high - low, abs(point[slope_of]) if low > 0 else np.inf) or 1.0
    step = 2.0 ** np.floor(np.log2(reach / 1024))
    values = {name: np.full(4, value) for name, value in point.items()}
    values[slope_of] = values[slope_of] + step * np.array([-2, -1, 1, 2])
    around = grid.numeric_at(layout, values, 4, how.functions)
    return (8 * (around[:, 2] - around[:, 1]) - (around[:, 3] - around[:, 0])) / (12 * step)


def _covariate_notes(layout: Layout, values: Mapping[str, list[float]], slope_of: str | None) -> list[str]:
    where = [
        f"{name} = {values[name][0]:.7g}" if name in values else f"{name} = {mean:.7g} (its mean)"
        for name, (mean, _, _) in layout.variables.items()
        if len(values.get(name, ())) < 2
    ]
    notes = [f"Taken at {listed(where, 20)}."] * bool(where)
    derived = any(len(p) > 1 or (p and layout.covariates[p[0]].label not in layout.variables) for p in layout.products)
    if derived and layout.conventions.products_at_their_mean and not values and not slope_of:
        notes.append("As in SAS, products and transforms of covariates are at their own means.")
    return notes


def _subject(layout: Layout, factors: tuple[str, ...], slope_of: str | None) -> Subject:
    """The terms whose error and df the means take: the effect itself, or else the highest terms within it."""
    wanted = frozenset([slope_of] if slope_of else [])
    within = [term for term in layout.terms if set(term.factors) <= set(factors) and term.covariates == wanted]
    return Subject(tuple(term.label for term in within if not any(other.contains(term) for other in within)))
