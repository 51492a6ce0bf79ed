"""The best settings of a response surface, and the canonical analysis of its stationary point."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_alpha, check_number, listed, unknown, warn
from linfit._base.notes import Caveat
from linfit.design.design import Design
from linfit.diagnostics.surface import Surface, describe, plot_contour
from linfit.inference.notes import common_notes
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Goal: TypeAlias = Literal["max", "min"] | float
Loss: TypeAlias = Callable[[Array], Array]

_TRIALS = 2048  # random points from which the best starts are picked
_MOST_VALUES = 20_000_000  # of cells × points
_STARTS = 12
_STEP = 1e-5  # of the differences that give the gradient, in coded units
_FLAT = 1e-7  # a curvature below this share of the surface's range is rounding error


def _trial_points(surface: Surface) -> Array:
    """The centre first, then random points inside the box and at its corners."""
    generator = np.random.default_rng(0)
    count = min(_TRIALS, _MOST_VALUES // len(surface.cells)) if surface.free else 0
    inside = generator.uniform(-1, 1, (count // 2, len(surface.free)))
    corners = np.unique(np.sign(inside), axis=0) if count else inside
    return np.vstack([np.zeros((1, len(surface.free))), inside, corners])


def _rising(surface: Surface, predictor: float) -> float:
    """1 if the shown response rises with the linear predictor, and −1 if it falls."""
    with np.errstate(all="ignore"):
        return -1.0 if surface.link is not None and surface.link.slope(np.array(predictor)) < 0 else 1.0


def _loss(surface: Surface, goal: Goal, predictors: Array) -> Loss:
    """A function of the linear predictor to be minimized, which varies by about 1 over `predictors`."""
    finite = predictors[np.isfinite(predictors)]
    if isinstance(goal, str):
        if goal not in ("max", "min"):
            raise unknown("goal", goal, ["max", "min"])
        middle = float(np.median(finite))
        factor = (-1 if goal == "max" else 1) * _rising(surface, middle) / (np.ptp(finite) or 1)
        return lambda values: factor * (values - middle)
    target = check_number("The goal, if it is not 'max' or 'min',", goal)
    unit = np.ptp(surface.shown(finite)) or 1
    return lambda values: ((surface.shown(values) - target) / unit) ** 2


def _descend(surface: Surface, loss: Loss, cell: int, start: Array) -> tuple[float, Array]:
    from scipy import optimize

    size = len(start)
    steps = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    def value_and_gradient(point: Array) -> tuple[float, Array]:
        points = np.clip(point + steps, -1, 1)
        values = loss(surface.coefficients[cell] @ surface.numeric(points))
        if not np.isfinite(values).all():
            return 1e10, np.zeros(size)
        widths = (points[1 : size + 1] - points[size + 1 :]).diagonal()
        return float(values[0]), (values[1 : size + 1] - values[size + 1 :]) / widths

    options = {"ftol": 1e-20, "gtol": 1e-11, "maxiter": 300}
    found = optimize.minimize(value_and_gradient, start, jac=True, bounds=[(-1, 1)] * size, options=options)
    return float(found.fun), found.x


def _search(surface: Surface, goal: Goal) -> tuple[int, Array]:
    """The best cell and point. Of equally good ones it takes that which is reached from the centre."""
    points = _trial_points(surface)
    predictors = surface.coefficients @ surface.numeric(points)
    loss = _loss(surface, goal, predictors)
    losses = np.nan_to_num(loss(predictors), nan=np.inf, neginf=np.inf, posinf=np.inf)
    cells = np.argsort(losses.min(axis=1), kind="stable")[:_STARTS].tolist()
    if not surface.free:
        return cells[0], points[0]
    starts = [(int(losses[:, 0].argmin()), 0), *((cell, int(losses[cell].argmin())) for cell in cells)]
    starts += [(cells[0], number) for number in np.argsort(losses[cells[0]])[1:_STARTS].tolist()]
    found = [(*_descend(surface, loss, cell, points[number]), cell) for cell, number in starts]
    least = min(value for value, _, _ in found)
    return next((cell, point) for value, point, cell in found if value <= least + 1e-13)


def _quadratic(surface: Surface, cell: int) -> tuple[Array, Array] | None:
    """b and B of the predictor c + b′u + u′Bu at the coded point u; None if it is not of that form."""
    size = len(surface.free)

    def heights(points: Array) -> Array:
        return np.asarray(surface.coefficients[cell] @ surface.numeric(points))

    unit = np.eye(size)
    centre = heights(np.zeros((1, size)))[0]
    gradient = (heights(unit) - heights(-unit)) / 2
    sums, differences = (heights((unit[:, None] + sign * unit).reshape(-1, size) / 2) for sign in (1, -1))
    curvature = (sums - differences).reshape(size, size) - gradient
    trials = np.random.default_rng(0).uniform(-1, 1, (64, size))
    actual = heights(trials)
    floor = _FLAT * np.ptp(actual) + 1e-13 * abs(centre)
    if not np.abs(centre + trials @ gradient + ((trials @ curvature) * trials).sum(axis=1) - actual).max() <= floor:
        return None
    curvature = np.where(np.abs(curvature) > floor, (curvature + curvature.T) / 2, 0)
    sign = _rising(surface, centre)
    return sign * gradient, sign * curvature


class Optimum(Result):
    """The prediction at the best settings: one row, with `estimate se lower upper`. `Model.optimum` makes one.

    Attributes
    ----------
    settings : dict
        The best value of each covariate within the range of the data, and the best level of each factor.
    kind : {"maximum", "minimum", "saddle", "ridge"} or None
        What the stationary point of a second-order surface is. None for a plane, or for any other shape.
    stationary : dict or None
        Where that point lies, perhaps outside the data's range. Covariates that enter only linearly are left out.
        A ridge has no single point.
    canonical : Result or None
        The canonical analysis: a row for each axis of the surface, with its `eigenvalue` and its direction. Each
        covariate is coded from −1 to 1 over its range.

    Examples
    --------
    >>> import linfit
    >>> data = {"x": [1, 2, 3, 4, 5], "y": [2.1, 5.0, 5.9, 5.2, 1.8]}
    >>> best = linfit.fit("y ~ x + I(x^2)", data).optimum("max")
    >>> best.kind, round(best.settings["x"], 2)
    ('maximum', 2.98)
    """

    def __init__(self, surface: Surface, goal: Goal, alpha: float, design: Design | None) -> None:
        fit = surface.fit
        if not surface.free and len(surface.cells) == 1:
            raise LinfitError("optimum() suits a model with a covariate or a fixed factor that is free to vary.")
        self._surface = surface
        self._design = design
        self._best = cell, point = _search(surface, goal)
        self.settings = surface.settings(surface.cells[cell], point)
        columns = surface.predictions(surface.cells[[cell]], point[None], check_alpha(alpha), True)
        if np.isnan(columns["estimate"]).any():
            raise LinfitError(
                f"The prediction at {describe(self.settings)} is not estimable, since terms of the model are aliased. "
                "Remove those that vif() shows as infinite."
            )
        self.kind: Literal["maximum", "minimum", "saddle", "ridge"] | None = None
        self.stationary: dict[str, float] | None = None
        self.canonical: Result | None = None
        doubts = self._doubts(goal, float(columns["estimate"][0]))
        for doubt in doubts:
            warn(doubt)
        notes = [*doubts, f"Settings: {describe(self.settings)}."]
        if edges := [name for name, value in zip(surface.free, point, strict=True) if abs(value) == 1]:
            notes.append(f"At an end of the data's range: {listed(edges)}.")
        if not isinstance(goal, str) and len(surface.free) > 1 and not doubts:
            notes.append("Many settings may reach the target. These lie near the centre of the ranges.")
        notes += self._analyse_shape()
        notes.append(f"The {100 * (1 - alpha):.6g}% confidence limits take the settings as given beforehand.")
        if fit.solution.effects is not None or fit.solution.offset or fit.layout.offset:
            notes.append("Any random effects and offset are 0.")
        aim = {"max": "Maximum", "min": "Minimum"}[goal] if isinstance(goal, str) else f"Target {goal:g}"
        table = pd.DataFrame(columns, index=[surface.quantity])
        super().__init__(f"{aim} of {surface.quantity}", table, [*notes, *common_notes(fit)], level=1 - alpha)

    def _doubts(self, goal: Goal, estimate: float) -> list[Caveat]:
        surface, (cell, point) = self._surface, self._best
        layout = surface.fit.layout
        doubts = []
        if not isinstance(goal, str):
            reach = np.nanstd(surface.shown(surface.coefficients @ surface.numeric(_trial_points(surface))))
            if abs(estimate - goal) > 1e-5 * reach:
                doubts.append(f"No setting within the data's range reaches {goal:g}. The nearest gives {estimate:.6g}.")
        codes = dict(zip(surface.factors, surface.cells[[cell]].T, strict=True))
        length = surface.fit.span.squared_lengths(layout, codes, surface.numeric(point[None]))[0]
        # No row of the data has a leverage above 1.
        leverage = length * layout.margins.weights.sum() / layout.n
        if leverage > 1.5:
            doubts.append(
                f"These settings lie outside the region that the runs cover (leverage {leverage:.3g}), though each is "
                "within its own range. Confirm them by a run, or hold some with at=."
            )
        return [Caveat(doubt) for doubt in doubts]

    def _analyse_shape(self) -> list[str]:
        surface, (cell, point) = self._surface, self._best
        if not surface.free:
            return []
        if (form := _quadratic(surface, cell)) is None:
            return ["The surface is not of second order in the covariates, so it has no canonical analysis."]
        gradient, curvature = form
        curved = curvature.any(axis=1)
        if not curved.any():
            return ["The surface is a plane, which has no stationary point."]
        names = [surface.free[number] for number in np.flatnonzero(curved)]
        curvature = curvature[np.ix_(curved, curved)]
        values, vectors = (part[..., ::-1] for part in np.linalg.eigh(curvature))
        vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(names))])
        table = pd.DataFrame(np.column_stack([values, vectors.T]), range(1, len(names) + 1), ["eigenvalue", *names])
        coding = "Each covariate is coded from −1 to 1 over its range. A negative eigenvalue curves downwards."
        self.canonical = Result("Canonical analysis", table, [coding], statistics=False)
        flatness = np.abs(values).min() / np.abs(values).max()
        if flatness < _FLAT:
            self.kind = "ridge"
            return ["The surface is a ridge: it has no curvature along one axis, and so no single stationary point."]
        self.kind = "maximum" if values[0] < 0 else "minimum" if values[-1] > 0 else "saddle"
        coded = point.copy()
        coded[curved] = np.linalg.solve(curvature, -gradient[curved] / 2)
        self.stationary = dict(zip(names, surface.uncoded(coded)[curved].tolist(), strict=True))
        where = "within" if np.abs(coded).max() <= 1 else "outside"
        notes = [f"The stationary point is a {self.kind}, {where} the data's range: {describe(self.stationary)}."]
        if not curved.all():
            notes.append(
                f"That leaves aside {listed(name for name in surface.free if name not in names)}, with no curvature."
            )
        if flatness < 0.05:
            notes.append("The surface is nearly a ridge: settings along its flattest axis differ little.")
        return notes

    def plot(self, ax: Axes | None = None, *, x: str | None = None, y: str | None = None) -> Axes:
        """Draw the contours of the prediction through the best settings, which are marked.

        Parameters
        ----------
        ax : matplotlib axes, optional
        x, y : str, optional
            The covariates on the axes; by default the first two. With only one, its curve is drawn.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> import linfit
        >>> data = {"x": [1, 2, 3, 4, 5], "y": [2.1, 5.0, 5.9, 5.2, 1.8]}
        >>> ax = linfit.fit("y ~ x + I(x^2)", data).optimum("max").plot()
        """
        return plot_contour(self._surface, (x, y), self._best, self._design, ax)
