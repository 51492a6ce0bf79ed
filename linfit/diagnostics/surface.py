"""A model's prediction as a function of its settings, over the box that the data's ranges span."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, check_number, listed, unknown
from linfit.contract.solution import Fit
from linfit.design.design import Design
from linfit.design.rows import covariate_values, indicator_matrix, numeric_columns
from linfit.design.transforms import Evaluator, Functions
from linfit.formula.syntax import column_names, parse_tree, text_test
from linfit.inference.prediction import Points, linear_predictor, predict
from linfit.inference.scales import quantity, response_link
from linfit.report.cells import plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CELLS = 65_536
_GRID_STEPS = 81


class Surface:
    """The linear predictor in each estimable cell of the factors, with random effects and any offset at 0.

    A point is a row of *coded* values of the `free` covariates: −1 and 1 are the ends of the data's range.
    """

    def __init__(
        self,
        fit: Fit,
        at: Mapping[str, object] | None,
        scale: Literal["link", "response"] | None,
        functions: Functions,
        purpose: str,
    ) -> None:
        layout = fit.layout
        if fit.solution.predictors is not None or any(term.random for term in layout.terms):
            raise LinfitError(
                f"{purpose} suits models with one mean for each setting: not ordinal or multinomial ones, and with "
                "random terms those fitted by REML or ML, not EMS."
            )
        self.fit = fit
        self.link = response_link(
            fit, ("link" if fit.solution.link == "identity" else "response") if scale is None else scale
        )
        self._functions = functions
        self.factors = layout.margins.factors
        self.variables = _fixed_variables(fit, purpose)
        self.held = _read_at(fit, self.variables, at)
        ranges = {name: layout.variables[name][1:] for name in self.variables if name not in self.held}
        self.held |= {name: low for name, (low, high) in ranges.items() if low == high}
        self.free = [name for name in ranges if name not in self.held]
        self._ends = np.array([ranges[name] for name in self.free]).reshape(-1, 2).T
        cells = self._all_cells()
        estimates = self.predictions(cells, np.zeros((len(cells), len(self.free))), 0.05, False)["estimate"]
        self.cells = cells[np.isfinite(estimates)]
        if not len(self.cells):
            raise LinfitError(
                "The model gives no prediction at these settings. Remove collinear or aliased terms, or change at=."
            )
        units = np.eye(len(layout.scales))[:, :, None].repeat(len(self.cells), axis=2)
        # The predictor is linear in the numeric columns, with a row of these coefficients for each cell.
        self.coefficients = np.column_stack([linear_predictor(fit, self._points(self.cells, u), False) for u in units])

    def _all_cells(self) -> Codes:
        factors = [self.fit.layout.factors[name] for name in self.factors]
        choices = [[f.code(self.held[f.name])] if f.name in self.held else range(len(f.levels)) for f in factors]
        count = math.prod(map(len, choices))
        if count > _MOST_CELLS:
            raise LinfitError(f"The factors have {count:,} combinations, too many to try. Hold some with at=.")
        return np.array(np.meshgrid(*choices, indexing="ij"), np.intp).reshape(len(factors), count).T

    def _points(self, cells: Codes, numeric: Array) -> Points:
        return Points(dict(zip(self.factors, cells.T, strict=True)), numeric)

    def uncoded(self, points: Array) -> Array:
        low, high = self._ends
        return np.asarray(low * (1 - points) / 2 + high * (1 + points) / 2)

    def numeric(self, points: Array) -> Array:
        """The numeric columns at some points. They are not finite where a transform is not defined."""
        layout = self.fit.layout
        n = len(points)
        values = {name: np.full(n, self.held.get(name, mean), float) for name, (mean, _, _) in layout.variables.items()}
        values |= dict(zip(self.free, self.uncoded(points).T, strict=True))
        with np.errstate(all="ignore"):
            evaluated = covariate_values(layout.covariates, Evaluator(values, layout.states, self._functions), n)
            return numeric_columns(layout.products, evaluated, n)

    def predictions(self, cells: Codes, points: Array, alpha: float, limits: bool) -> dict[str, Array]:
        rows = self._points(cells, self.numeric(points))
        return predict(self.fit, rows, False, "confidence" if limits else None, alpha, self.link)

    def shown(self, predictors: Array) -> Array:
        """On the scale that was asked for."""
        with np.errstate(all="ignore"):
            return predictors if self.link is None else self.link.inverse(predictors)

    def settings(self, cell: Codes, point: Array) -> dict[str, object]:
        values = self.held | dict(zip(self.free, self.uncoded(point).tolist(), strict=True))
        levels = {
            name: self.fit.layout.factors[name].levels[code] for name, code in zip(self.factors, cell, strict=True)
        }
        return {name: values[name] for name in self.variables} | levels

    @property
    def quantity(self) -> str:
        """What the shown values measure."""
        return quantity(self.fit, self.link is not None, None)


def _fixed_variables(fit: Fit, purpose: str) -> list[str]:
    """The columns that the covariates of the fixed terms read."""
    layout = fit.layout
    keys = {key for term in layout.terms for key in layout.products[term.product]}
    read = {name for key in keys for name in column_names(parse_tree(layout.covariates[key].source))}
    if tests := sorted(filter(text_test, read)):
        raise LinfitError(f"{purpose} cannot set {tests[0]}, which is no number. Write the factor itself as a term.")
    for name in layout.margins.factors:
        if both := read & set(column_names(parse_tree(layout.factors[name].source))):
            raise LinfitError(f"{purpose} sets each variable once, and {min(both)} is both a factor and a number.")
    if read and all(term.covariates for term in layout.terms) and _spans_constant(fit):
        raise LinfitError(
            f"{purpose} suits variables that can be set independently, and {listed(sorted(read))} add up to a "
            "constant, as in a mixture. Compare blends of your choice with predict()."
        )
    return [name for name in layout.variables if name in read]


def _spans_constant(fit: Fit) -> bool:
    """Whether plain covariates make up a column of ones: its projection Q′1 then has its whole length."""
    layout = fit.layout
    margins = fit.layout.margins
    if not all(covariate.label in layout.variables for covariate in layout.covariates.values()):
        return False
    projection = margins.mean_weights @ fit.span.working(indicator_matrix(layout, margins.codes, margins.means.T))
    return bool(abs(projection @ projection / margins.mean_weights.sum() - 1) < 1e-5)


def _read_at(fit: Fit, variables: Sequence[str], at: Mapping[str, object] | None) -> dict[str, object]:
    if at is not None and not (isinstance(at, Mapping) and not any(map(pd.api.types.is_list_like, at.values()))):
        raise LinfitError("at= takes a dict with one value or level for each variable to hold, such as {'time': 80}.")
    known = [*variables, *fit.layout.margins.factors]
    for name in at or ():
        if name not in known:
            raise unknown("variable in at:", name, known)
    return {n: check_number(f"at[{n!r}]", value) if n in variables else value for n, value in (at or {}).items()}


def describe(settings: Mapping[str, object]) -> str:
    texts = (f"{value:.6g}" if isinstance(value, float) else plain_text(value) for value in settings.values())
    return listed((f"{name} = {text}" for name, text in zip(settings, texts, strict=True)), 20)


def plot_contour(
    surface: Surface,
    names: Sequence[str | None],
    best: tuple[int, Array] | None,
    design: Design | None,
    ax: Axes | None,
) -> Axes:
    """Contours over two covariates, or the curve along the only one. All else is as at `best`, a cell and a point.

    Without `best`, other covariates are at their means and the cells are averaged.
    """
    from linfit.report.plots.surface import draw_surface

    layout = surface.fit.layout
    free = surface.free
    for name in names:
        if name is not None and name not in free:
            raise unknown("covariate that is free to vary:", name, free)
    if not free or (names[0] is not None and names[0] == names[1]):
        raise LinfitError(
            "A contour plot suits a model with two numeric variables that are free to vary, as x= and y=. For factors "
            "use lsmeans().plot()."
        )
    spare = (name for name in free if name not in names)
    shown = [own for name in names if (own := name or next(spare, None)) is not None]
    positions = [free.index(name) for name in shown]
    if best is None:
        coefficients = surface.coefficients.mean(axis=0)
        mean, low, high = np.array([layout.variables[name] for name in free]).T
        point = 2 * (mean - low) / (high - low) - 1
        averaged = [name for name in surface.factors if name not in surface.held]
    else:
        coefficients = surface.coefficients[best[0]]
        point = best[1]
        averaged = []
    grid = np.meshgrid(*[np.linspace(-1, 1, _GRID_STEPS)] * len(shown))
    points = np.tile(point, (grid[0].size, 1))
    points[:, positions] = np.reshape(grid, (len(shown), -1)).T
    heights = surface.shown(coefficients @ surface.numeric(points)).reshape(grid[0].shape)
    settings = surface.settings(surface.cells[0 if best is None else best[0]], point)
    remarks = [f"Averaged over {listed(averaged)}."] if averaged else []
    if others := {name: value for name, value in settings.items() if name not in (*shown, *averaged)}:
        remarks.append(f"At {describe(others)}.")
    axes = {name: np.linspace(*layout.variables[name][1:], _GRID_STEPS) for name in shown}
    runs = None if design is None else np.unique([design.rows.variables[name] for name in shown], axis=1)
    marked = None if best is None else surface.uncoded(point)[positions]
    return draw_surface(axes, heights, surface.quantity, runs, marked, surface.fit.solution.caveats, remarks, ax)
