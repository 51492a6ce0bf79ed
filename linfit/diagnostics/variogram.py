"""Residuals in space and time: their variogram, and their map."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Data
from linfit._base.errors import LinfitError, check_number
from linfit.contract.covariance_model import Component, CovarianceModel
from linfit.contract.solution import Fit
from linfit.covariance import STRUCTURES, Jet, distances_within
from linfit.design.cells import distinct_cells, number_cells
from linfit.design.columns import Columns
from linfit.design.design import Design
from linfit.design.layout import ResidualTerm
from linfit.design.rows import random_matrix
from linfit.inference.variances import variances_of
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PAIRS = 2_000_000
_MOST_MAPS = 24


@dataclass(frozen=True, eq=False)
class Field:
    """Residuals with their places. `terms` are the parts of the fitted covariance that the residuals still hold."""

    residuals: Array
    places: Array  # a column for each name
    names: tuple[str, ...]
    subjects: Codes
    subject_labels: list[str]
    separable: bool = False
    levels: tuple[Sequence[object], ...] = ()  # of each column that counts levels
    terms: tuple[tuple[Component, Array], ...] = ()


def _has_places(term: ResidualTerm | None) -> bool:
    kinds = [STRUCTURES[factor.structure] for factor in term.factors if factor.time_columns] if term else []
    return any(kind.spatial or kind.ordered for kind in kinds)


def field_of(fit: Fit, design: Design, residuals: Array, coordinates: Data) -> Field:
    """The places are those of the model's structure in space or time, unless `coordinates` are given."""
    layout = fit.layout
    rows = design.rows
    roots = np.sqrt(design.weights)
    if coordinates is not None:
        return _given_field(design, residuals * roots, coordinates)
    random = next((term for term in layout.random if _has_places(term.structure)), None)
    term = layout.residual if _has_places(layout.residual) else None if random is None else random.structure
    if term is None:
        raise LinfitError(
            "The model has no structure in space or time. Give each row's place, as in data[['row', 'column']]."
        )
    model, theta = CovarianceModel.fitted(layout, rows, variances_of(fit))
    terms = [(model.residual, theta[model.parts[-1]])]
    if term is layout.residual:
        times: list[Array | Codes] = [own for own in (rows.times, rows.second_times) if own is not None]
    else:
        assert random is not None and fit.solution.effects is not None
        first = sum(len(own.cells) * len(own.slopes) for own in layout.random[: layout.random.index(random)])
        z = random_matrix(layout, rows.codes, rows.numeric, [random])
        residuals = residuals + z @ fit.solution.effects.values[first : first + z.shape[1]]
        terms += [(c, theta[part]) for c, part in zip(model.random, model.parts, strict=False) if c.term is random]
        sizes = [len(own.times if own.coordinates is None else own.coordinates) for own in term.factors]
        points = np.unravel_index(random.points(rows.codes, len(rows)), sizes)
        times = [
            at if own.coordinates is None else own.coordinates[at] for own, at in zip(term.factors, points, strict=True)
        ]
    names = term.group + term.subject
    subjects, cells = distinct_cells([rows.codes[name] for name in names], len(rows))
    return Field(
        residuals * roots,
        np.column_stack(times).astype(float),
        tuple(name for own in term.factors for name in own.time_columns),
        subjects,
        [layout.cell_label(names, cell) for cell in cells[: _MOST_MAPS + 1].tolist()],
        separable=term.second is not None and all(len(own.time_columns) == 1 for own in term.factors),
        levels=tuple(own.times for own in term.factors for _ in own.time_columns),
        terms=tuple(terms) if layout.weights is None or term is layout.residual else (),
    )


def _given_field(design: Design, residuals: Array, coordinates: Data) -> Field:
    if isinstance(coordinates, str | list | tuple):
        raise LinfitError("The places are columns of the data, such as data[['row', 'column']], not their names.")
    if isinstance(coordinates, pd.Series):
        coordinates = coordinates.to_frame()
    columns = Columns(coordinates)
    if columns.n != len(design.index) or (
        isinstance(coordinates, pd.DataFrame) and not coordinates.index.equals(design.index)
    ):
        raise LinfitError(
            f"The places must be those of the {len(design.index):,} rows that were fitted, in their order. Take them "
            "from the same frame."
        )
    places = np.column_stack([columns.numbers(name) for name in columns.names])[design.rows.positions]
    if not (known := np.isfinite(places).all(axis=1)).all():
        raise LinfitError(f"The place of {design.row_name(int(np.argmin(known)))} is missing. Fill it in.")
    names = tuple(map(str, columns.names))
    return Field(residuals, places, names, np.zeros(len(places), np.intp), [""], levels=((),) * len(names))


def _near_pairs(places: Array, subjects: Codes, reach: float | None) -> tuple[Codes, Codes]:
    """The pairs of rows of one subject within `reach`. The default is half the extent of one field, and all of many."""
    from scipy.spatial import KDTree  # slow to import

    least, _, greatest = distances_within(places, subjects)
    tree = KDTree(np.column_stack([places, subjects * 4 * greatest]))
    default = max(greatest / 2, least) if np.bincount(subjects).max() > 12 else greatest
    radius = min(default if reach is None else reach, greatest) * (1 + 1e-9)
    while tree.count_neighbors(tree, radius) > 2 * _MOST_PAIRS + len(places) and radius > least:
        radius /= 1.5
    first, second = tree.query_pairs(radius, output_type="ndarray").T
    return first, second


def _expected(field: Field, first: Codes, second: Codes) -> Array:
    """Half the variance of each difference, under the fitted covariance."""
    total = np.zeros(len(first)) if field.terms else np.full(len(first), np.nan)
    for component, theta in field.terms:
        points = np.zeros(len(field.residuals), np.intp) if component.points is None else component.points
        subjects = np.arange(len(points)) if component.subjects is None else component.subjects
        variances = component.structure.variances(Jet.of(theta)).value[points] * (subjects >= 0)
        entries = component.structure.entries(points[first], points[second])
        together = (subjects[first] == subjects[second]) & (subjects[first] >= 0)
        total += (variances[first] + variances[second]) / 2 - entries.at(theta).value[entries.index] * together
    return total


def _one_direction(field: Field, places: Array, subjects: Codes, bins: int, reach: float | None) -> pd.DataFrame:
    first, second = _near_pairs(places, subjects, reach)
    distances = np.linalg.norm(places[first] - places[second], axis=1)
    classes = np.round(distances / (distances.max(initial=0) or 1), 9)
    if len(np.unique(classes)) > 2 * bins:
        classes = np.ceil(classes * bins)
    halves = (field.residuals[first] - field.residuals[second]) ** 2 / 2
    pairs = pd.DataFrame({"distance": distances, "semivariance": halves, "model": _expected(field, first, second)})
    grouped = pairs.groupby(classes)
    return grouped.mean().assign(pairs=grouped.size()).reset_index(drop=True)


def variogram(fit: Fit, field: Field, bins: int, max_distance: float | None) -> Result:
    if isinstance(bins, bool) or not isinstance(bins, numbers.Integral) or bins < 1:
        raise LinfitError(f"bins must be a whole number from 1, not {bins!r}.")
    if max_distance is not None and check_number("max_distance", max_distance) <= 0:
        raise LinfitError(f"max_distance must be above 0, not {max_distance!r}.")
    notes = [*fit.solution.caveats, "The semivariance is half the mean squared difference of two residuals."]
    if field.separable:
        tables = {}
        for along, name in enumerate(field.names):
            line = np.unique(field.places[:, 1 - along], return_inverse=True)[1]
            lines = number_cells([field.subjects, line], len(line))[0]
            tables[name] = _one_direction(field, field.places[:, [along]], lines, bins, max_distance)
        table = pd.concat(tables, names=["direction", "class"])
    else:
        table = _one_direction(field, field.places, field.subjects, bins, max_distance).rename_axis("class")
    if table.empty:
        raise LinfitError("No two rows of one subject lie within that distance. Give a larger max_distance.")
    if field.terms:
        notes.append("model is its value under the fitted covariance. Fitted effects keep residuals a little below it.")
    else:
        table = table.drop(columns="model")
    plotter = partial(_draw_variogram, field.names, fit.solution.caveats)
    return Result(
        "Variogram of the residuals", table.rename(lambda number: number + 1, level="class"), notes, plotter=plotter
    )


def _draw_variogram(names: Sequence[str], caveats: Sequence[str], result: Result, ax: Axes | None) -> Axes:
    from linfit.report.plots.field import draw_variogram

    return draw_variogram(result.table, ax, title=result.title, names=names, caveats=caveats)


def plot_field(fit: Fit, field: Field, ax: Axes | None) -> Axes:
    from linfit.report.plots.field import draw_field

    if len(field.names) != 2:
        raise LinfitError("A map needs two coordinates. Give them, as in data[['row', 'column']], or use variogram().")
    if len(field.subject_labels) > (_MOST_MAPS if ax is None else 1):
        raise LinfitError(
            f"Each field gets a panel of its own: at most {_MOST_MAPS} in a new figure, and one on the axes that you "
            "give. Map a model of fewer fields."
        )
    return draw_field(
        field.residuals,
        field.places,
        field.subjects,
        ax,
        names=field.names,
        levels=field.levels,
        titles=field.subject_labels,
        title=f"Residuals of {fit.layout.response}",
        caveats=fit.solution.caveats,
    )
