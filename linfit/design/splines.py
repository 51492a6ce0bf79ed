"""Bases that learn their knots or centres from a column: polynomials and splines.

Each `learn_*` takes a sample and the call's options, and gives the state. Its partner takes the state, the values and
the same options.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from linfit._base import limits
from linfit._base.arrays import Array
from linfit.design.sample import Sample, recurrence
from linfit.linalg import orthogonal_complement

State = dict[str, Array]
Numbers = Sequence[float] | Array | float
_EXTRAPOLATIONS = ("extend", "clip", "zero", "na", "raise")


def basis_size(name: str, value: float, least: int = 1) -> int:
    if not (least <= value <= limits.BASIS_COLUMNS and value == int(value)):
        raise ValueError(f"{name} must be a whole number from {least} to {limits.BASIS_COLUMNS}")
    return int(value)


def learn_poly(sample: Sample, degree: float = 1, raw: bool = False) -> State:
    size = basis_size("degree", degree)
    if raw:
        return {}
    x, counts = sample.points(size + 1)
    if len(np.unique(x)) <= size:
        raise ValueError("the degree must be less than the number of distinct values")
    alpha, beta = recurrence(x, counts, size + 1)
    return {"alpha": alpha[:size], "norms2": np.cumprod(beta)}


def poly(state: State, x: Array, degree: float = 1, raw: bool = False) -> Array:
    if raw:
        return x[:, None] ** np.arange(1, basis_size("degree", degree) + 1)
    squares = state["norms2"]
    columns = [np.zeros(len(x)), np.ones(len(x))]
    for k, alpha in enumerate(state["alpha"]):
        columns.append((x - alpha) * columns[-1] - squares[k] / squares[k - 1] * columns[-2])
    return np.asarray(np.column_stack(columns[2:]) / np.sqrt(squares[1:]))


def _knots(sample: Sample, count: int | None, knots: Numbers | None, bounds: Sequence[float | None]) -> Array:
    """The two ends, and between them the given knots or `count` of them at quantiles of the values within."""
    if count is not None and knots is not None:
        raise ValueError("give df or knots, not both")
    if count is not None and count < 0:
        raise ValueError("df is too small for this basis")
    if any(bound is not None for bound in bounds):
        ends = sample.quantiles(np.array([0.0, 1.0]))
        low, high = (end if bound is None else bound for end, bound in zip(ends, bounds, strict=True))
        inner = list(sample.within(low, high).quantiles(np.linspace(0, 1, count + 2)[1:-1])) if count else []
    else:
        low, *inner, high = sample.quantiles(np.linspace(0, 1, (count or 0) + 2))
    if not low < high:
        raise ValueError("the column is constant" if low == high else "the lower bound lies above the upper")
    if knots is not None:
        inner = sorted(np.atleast_1d(knots))
        if len(inner) > limits.BASIS_COLUMNS or not all(low < knot < high for knot in inner):
            raise ValueError("knots must lie within the range of the column")
    return np.array([low, *inner, high], float)


def _bounds(both: Numbers | None, lower: float | None, upper: float | None) -> Sequence[float | None]:
    if both is not None and np.shape(both) != (2,):
        raise ValueError("Boundary.knots takes two numbers")
    return (lower, upper) if both is None else list(np.asarray(both))


def _b_splines(knots: Array, degree: int, x: Array, derivative: int = 0) -> Array:
    """Beyond the ends the outer polynomials go on. Knots that fall on an end give columns of 0."""
    from scipy.interpolate import BSpline

    before = int((knots == knots[0]).sum()) - degree - 1
    after = int((knots == knots[-1]).sum()) - degree - 1
    size = len(knots) - degree - 1
    own = BSpline(knots[before : len(knots) - after], np.eye(size)[before : size - after], degree)
    return np.asarray(own(x, derivative))


def _extrapolated(x: Array, knots: Array, rule: str) -> tuple[Array, Array]:
    """Where to evaluate a basis, and what to multiply its rows by."""
    if rule not in _EXTRAPOLATIONS:
        raise ValueError(f"extrapolation must be one of {', '.join(_EXTRAPOLATIONS)}")
    outside = (x < knots[0]) | (x > knots[-1])
    if rule == "raise" and outside.any():
        raise ValueError(f"{x[outside][0]:g} lies outside the bounds")
    factors = np.where(outside, {"zero": 0, "na": np.nan}.get(rule, 1), 1)
    return np.clip(x, knots[0], knots[-1]) if rule == "clip" else x, factors[:, None]


def learn_bs(
    sample: Sample,
    df: float | None = None,
    knots: Numbers | None = None,
    degree: float = 3,
    intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "extend",
    boundary_knots: Numbers | None = None,
) -> State:
    order = basis_size("degree", degree, 0)
    count = None if df is None else basis_size("df", df) - order - bool(intercept)
    if count is not None and count < 0:
        raise ValueError(f"df must be at least the degree, {order + bool(intercept)}")
    found = _knots(sample, count, knots, _bounds(boundary_knots, lower_bound, upper_bound))
    return {"knots": np.pad(found, order, mode="edge")}


def bs(
    state: State, x: Array, degree: float = 3, intercept: bool = False, extrapolation: str = "extend", **_: object
) -> Array:
    x, factors = _extrapolated(x, state["knots"], extrapolation)
    return np.asarray(factors * _b_splines(state["knots"], int(degree), x)[:, int(not intercept) :])


def learn_ns(
    sample: Sample,
    df: float | None = None,
    knots: Numbers | None = None,
    intercept: bool = False,
    boundary_knots: Numbers | None = None,
) -> State:
    count = None if df is None else basis_size("df", df) - 1 - bool(intercept)
    return {"knots": np.pad(_knots(sample, count, knots, _bounds(boundary_knots, None, None)), 3, mode="edge")}


def ns(state: State, x: Array, intercept: bool = False, **_: object) -> Array:
    """The combinations of cubic B-splines that have no curvature at the ends, and go on straight beyond them."""
    knots = state["knots"]
    first = int(not intercept)
    inside = np.clip(x, knots[0], knots[-1])
    values = _b_splines(knots, 3, inside) + (x - inside)[:, None] * _b_splines(knots, 3, inside, 1)
    curvatures = _b_splines(knots, 3, knots[[0, -1]], 2)
    return values[:, first:] @ orthogonal_complement(curvatures[:, first:].T)


def _cardinal_splines(cyclic: bool, knots: Array, x: Array) -> Array:
    """For each knot the cubic spline that is 1 there and 0 at the others: natural, or periodic."""
    from scipy.interpolate import CubicSpline

    if cyclic:
        size = len(knots) - 1
        return np.asarray(CubicSpline(knots, np.eye(size)[np.arange(size + 1) % size], bc_type="periodic")(x))
    splines = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return np.asarray(splines(inside) + (x - inside)[:, None] * splines(inside, 1))


def learn_cardinal(
    cyclic: bool,
    sample: Sample,
    df: float | None = None,
    knots: Numbers | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: str | None = None,
    extrapolation: str = "extend",
) -> State:
    """formulaic's `cr` and `cc`, whose knots are quantiles of the distinct values."""
    if df is None and knots is None:
        raise ValueError("give df or knots")
    if constraints not in (None, "center"):
        raise ValueError("constraints must be 'center'")
    count = None if df is None else basis_size("df", df) - 2 + cyclic + (constraints is not None)
    found = _knots(sample.distinct() if count else sample, count, knots, (lower_bound, upper_bound))
    if constraints is None:
        return {"knots": found}
    return {
        "knots": found,
        "means": sample.mean(partial(cardinal, cyclic, {"knots": found}, extrapolation=extrapolation)),
    }


def cardinal(cyclic: bool, state: State, x: Array, extrapolation: str = "extend", **_: object) -> Array:
    x, factors = _extrapolated(x, state["knots"], extrapolation)
    values = factors * _cardinal_splines(cyclic, state["knots"], x)
    return np.asarray(values @ orthogonal_complement(state["means"][:, None]) if "means" in state else values)
