"""The covariance that a layout describes, V(θ) = Σ Z (K ⊗ M) Z′ + R, as structures placed on rows.

The fit, planning, simulation, residuals and the comparison of models all build V from here.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate

import numpy as np

from linfit._base import limits
from linfit._base.arrays import Array, Codes
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError, listed, unknown
from linfit.contract.variances import Variances
from linfit.covariance import (
    Axis,
    Grouped,
    Identity,
    Parameter,
    Product,
    Relationship,
    Structure,
    Unstructured,
    WithNugget,
    distances_within,
    make_structure,
)
from linfit.design.cells import distinct_cells, match_cells, number_cells
from linfit.design.layout import Layout, RandomTerm, ResidualTerm
from linfit.design.levels import level_codes
from linfit.design.rows import Rows, random_entries, slope_values

_SCALAR = Identity()


@dataclass(frozen=True, eq=False)
class Component:
    """One term of V. A random term gives one for each block of correlated slopes, and for each group.

    Attributes
    ----------
    label : str
        Its name in messages.
    labels : tuple of str
        Those of its parameters, as in `covariance_parameters`.
    subjects : ndarray or None
        Of each row; −1 if the term leaves the row out. None makes each row a subject of its own.
    points, values : ndarray or None
        Each row's point in the structure; or else, a line for each point, what its effect is multiplied by.
    term : RandomTerm or None
        None for R. Point j of subject i is the term's slope `slopes[j]` in its cell `cells[i]`.
    """

    label: str
    structure: Structure
    labels: tuple[str, ...]
    subjects: Codes | None = None
    points: Codes | None = None
    values: Array | None = None
    term: RandomTerm | None = None
    cells: Codes | None = None
    slopes: Sequence[int] = ()
    group: str = ""
    relationship: Relationship | None = None

    def covariance(self, theta: Array, rows: Codes, derivatives: bool = False) -> Array:
        """This term among some rows, or its derivatives on a first axis. `theta` is its own part of θ."""
        matrix: Array
        if self.points is None and self.values is not None:
            values = self.values[:, rows]
            matrix = values.T @ (self.structure.derivatives if derivatives else self.structure.matrix)(theta) @ values
        else:
            points = np.zeros(len(rows), np.intp) if self.points is None else self.points[rows]
            entries = self.structure.entries(points[:, None], points)
            jet = entries.at(theta)
            matrix = (jet.first if derivatives else jet.value)[..., entries.index]
            if self.values is not None:
                matrix *= np.outer(self.values[0, rows], self.values[0, rows])
        subjects = rows if self.subjects is None else self.subjects[rows]
        if self.relationship is not None:
            distinct, index = np.unique(subjects, return_inverse=True)
            return matrix * self.relationship.among(distinct)[np.ix_(index, index)]
        return np.where((subjects[:, None] == subjects) & (subjects >= 0), matrix, 0.0)


@dataclass(frozen=True, eq=False)
class CovarianceModel:
    """The components of G in the order written, and R. θ holds their parameters in that order."""

    random: tuple[Component, ...]
    residual: Component

    @classmethod
    def of(
        cls,
        layout: Layout,
        rows: Rows | None,
        nugget: bool = False,
        relationships: Mapping[str, Relationship] | None = None,
        reduced: tuple[dict[str, Codes], Array] | None = None,
    ) -> CovarianceModel:
        """The model on `rows`; G is on the `reduced` codes and numeric columns if those are given.

        With neither, the components have structures and labels but no rows. R is for weights of 1.
        """
        columns = reduced or (None if rows is None else (rows.codes, rows.numeric))
        related = {_subject_of(layout, name): given for name, given in (relationships or {}).items()}
        random = [
            component
            for term in layout.random
            for component in _random_components(layout, term, columns, related.get(term.factors))
        ]
        model = cls(tuple(random), _residual_component(layout, rows, nugget))
        if len(model.labels) > limits.COVARIANCE_PARAMETERS:
            raise LinfitError(
                f"The model has {len(model.labels):,} covariance parameters; the limit is "
                f"{limits.COVARIANCE_PARAMETERS}. Use fewer groups, or a smaller structure such as ar1 or fa."
            )
        return model

    @classmethod
    def fitted(cls, layout: Layout, rows: Rows | None, found: Variances) -> tuple[CovarianceModel, Array]:
        """The model of a fit, and its θ."""
        theta = np.nan_to_num(found.values) if found.theta is None else found.theta
        return cls.of(layout, rows, found.nugget, found.relationships), theta

    @property
    def components(self) -> tuple[Component, ...]:
        return (*self.random, self.residual)

    @cached_property
    def parts(self) -> list[slice]:
        """Each component's part of θ."""
        ends = list(accumulate((len(component.labels) for component in self.components), initial=0))
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(label for component in self.components for label in component.labels)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(parameter for component in self.components for parameter in component.structure.parameters)

    def position(self, label: str, layout: Layout) -> int:
        """The place in θ of a parameter. Spaces do not matter, and a random intercept may have any spelling."""
        spelt = [own.replace(" ", "") for own in self.labels]
        if label in self.labels:
            return self.labels.index(label)
        if label.replace(" ", "") in spelt:
            return spelt.index(label.replace(" ", ""))
        try:
            return self.labels.index(layout.random[layout.random_number(label)].label)
        except (LinfitError, ValueError):
            raise unknown("covariance parameter", label, self.labels) from None

    def without_digits(self, theta: Array) -> str | None:
        """A component whose z′ G z is lost in rounding, because G is for covariates of 0 and its own are far from 0."""
        for component, part in zip(self.random, self.parts, strict=False):
            if component.points is None and component.values is not None and len(component.values) > 1:
                terms = component.structure.matrix(theta[part]) * (component.values @ component.values.T)
                if abs(terms.sum()) < 1e-11 * np.abs(terms).sum():
                    return component.label
        return None

    def require_digits(self, theta: Array, purpose: str) -> None:
        if label := self.without_digits(theta):
            raise LinfitError(
                f"{purpose} need the covariance matrix of {label}, which has no digits to spare: the covariate is very "
                "far from 0. Subtract a typical value from it, and fit again."
            )

    def matrix(self, theta: Array, rows: Codes, weights: Array | None = None) -> Array:
        """V among some rows. `weights` are those of all rows."""
        matrix = self.residual.covariance(theta[self.parts[-1]], rows)
        if weights is not None:
            matrix /= np.sqrt(np.outer(weights[rows], weights[rows]))
        for component, part in zip(self.random, self.parts, strict=False):
            matrix += component.covariance(theta[part], rows)
        return matrix

    def residual_blocks(self, theta: Array, n: int) -> Iterator[tuple[Codes, Array, Codes]]:
        """For each size of subject: its rows, a line per subject; the distinct blocks of R; and each subject's."""
        residual = self.residual
        subjects = np.arange(n) if residual.subjects is None else residual.subjects
        points = np.zeros(n, np.intp) if residual.points is None else residual.points
        sizes = np.bincount(subjects)[subjects]
        order = np.argsort(subjects, kind="stable")
        for size in np.unique(sizes).tolist():
            rows = order[sizes[order] == size].reshape(-1, size)
            patterns, pattern = np.unique(points[rows], axis=0, return_inverse=True)
            entries = residual.structure.entries(patterns[:, :, None], patterns[:, None, :])
            yield rows, entries.at(theta[self.parts[-1]]).value[entries.index], pattern.ravel()


def _subject_of(layout: Layout, name: str) -> tuple[str, ...]:
    try:
        return layout.random[layout.random_number(name)].factors
    except LinfitError:
        raise LinfitError(
            f"relationship= names {name!r}, which is not among the random terms "
            f"({listed(term.label for term in layout.random) or 'there are none'}). It applies to a term such as "
            f"(1 | {name}) or us(trait | {name})&Random, and never to the residuals."
        ) from None


@cache
def _unstructured(width: int) -> Structure:
    return _SCALAR if width == 1 else Unstructured(Axis.of_size(width))


def _structure(layout: Layout, term: ResidualTerm, axes: Sequence[Axis]) -> Structure:
    subject = {*term.group, *term.subject}
    alike = len({own.structure for own in term.factors}) == 1 and not (term.second and axes[0].coordinates is not None)
    if alike and any(subject <= set(own.factors) and not own.covariates for own in layout.terms):
        axes = [replace(axis, centred=True) for axis in axes]
    factors = [make_structure(own.structure, axis, own.order) for own, axis in zip(term.factors, axes, strict=True)]
    if len(factors) == 1:
        return factors[0]
    first, second = (",".join(own.time_columns) for own in term.factors)
    return Product(factors[0], factors[1], (first, second))


def _beside_the_residual(label: str) -> str:
    """A structure's own variance is called the residual only where it is that."""
    return f"Variance{label.removeprefix('Residual')}" if label.startswith("Residual") else label


def _residual_component(layout: Layout, rows: Rows | None, nugget: bool) -> Component:
    term = layout.residual
    if term is None:
        if nugget:
            raise LinfitError(
                "nugget=True adds independent noise to a residual structure, such as sp_exp(x, y | 1), and the formula "
                "has none. Leave it out: beside a structure with &Random, the plain residual is the nugget."
            )
        return Component("Residual", _SCALAR, ("Residual",))
    subjects = points = None
    if rows is None:
        axes = [Axis(own.times, None if own.times else np.zeros((1, len(own.time_columns)))) for own in term.factors]
    else:
        subjects = number_cells([rows.codes[name] for name in term.group + term.subject], len(rows))[0]
        points = match_cells(term.group_cells, [rows.codes[name] for name in term.group], len(rows))
        axes = []
        for own, times in zip(term.factors, (rows.times, rows.second_times), strict=False):
            assert times is not None
            axis, places = (
                (Axis(own.times), times) if own.times else _places(times, subjects, nugget and not term.second)
            )
            axes.append(axis)
            points = points * len(axis) + places.astype(np.intp)
    structure = _structure(layout, term, axes)
    if term.group:
        structure = Grouped(structure, [layout.cell_label(term.group, cell) for cell in term.group_cells.tolist()])
    labels = tuple(parameter.label for parameter in structure.parameters)
    if nugget:
        labels = (*map(_beside_the_residual, labels), "Residual")
        structure = WithNugget(structure)
    return Component(term.label, structure, labels, None if structure.diagonal else subjects, points)


def _places(coordinates: Array, subjects: Codes, repeats: bool) -> tuple[Axis, Codes]:
    """The distinct places, and each row's. With `repeats`, a subject's readings at one place are points apart."""
    columns = [np.unique(column, return_inverse=True)[1] for column in coordinates.T]
    if repeats:
        readings = number_cells([subjects, *columns], len(subjects))[0]
        order = np.argsort(readings, kind="stable")
        columns.append((np.arange(len(order)) - np.searchsorted(readings[order], readings[order]))[np.argsort(order)])
    points, cells = distinct_cells(columns, len(subjects))
    places = np.empty((len(cells), coordinates.shape[1]))
    places[points] = coordinates
    return Axis(coordinates=places, distances=distances_within(coordinates, subjects)), points


def _random_components(
    layout: Layout, term: RandomTerm, columns: tuple[dict[str, Codes], Array] | None, relationship: Relationship | None
) -> Iterator[Component]:
    whole = Component(term.label, _SCALAR, (), term=term, cells=np.arange(len(term.cells)))
    if columns is not None and term.on_points:
        subjects, points, values = random_entries(term, *columns)
        whole = replace(whole, subjects=subjects, points=points[0], values=values)
    elif columns is not None:
        whole = replace(
            whole, subjects=term.locate(columns[0], columns[1].shape[1]), values=slope_values(term, *columns)
        )
    if relationship is not None:
        whole = replace(_among(whole, related_cells(layout, term, relationship)), relationship=relationship)
    if term.structure is not None:
        yield from _structured(layout, term, term.structure, whole)
        return
    for block in dict.fromkeys(slope.block for slope in term.slopes):
        chosen = [number for number, slope in enumerate(term.slopes) if slope.block == block]
        slopes = [term.slopes[number] for number in chosen]
        labels = tuple(
            term.slope_label(one) if one is other else f"{other.label}, {one.label} | {term.label}"
            for position, one in enumerate(slopes)
            for other in slopes[: position + 1]
        )
        own = whole.values if whole.values is None or len(chosen) == len(term.slopes) else whole.values[chosen]
        structure = _unstructured(len(chosen))
        yield replace(whole, label=labels[-1], structure=structure, labels=labels, values=own, slopes=chosen)


def _structured(layout: Layout, term: RandomTerm, spec: ResidualTerm, whole: Component) -> Iterator[Component]:
    axes = [Axis(own.times, own.coordinates) for own in spec.factors]
    if len(axes) == 1 and spec.coordinates is not None and whole.subjects is not None:
        axes[0] = replace(axes[0], distances=distances_within(spec.coordinates[whole.points], whole.subjects))
    structure = _structure(layout, spec, axes)
    own = [_beside_the_residual(parameter.label) for parameter in structure.parameters]
    for group, levels in groups_of(layout, term):
        labels = tuple(f"{f'{label} {group}'.strip()} | {term.label}" for label in own)
        part = whole
        if levels:
            columns = [term.factors.index(name) for name in levels]
            part = _among(whole, np.flatnonzero((term.cells[:, columns] == list(levels.values())).all(axis=1)))
        label = f"{term.label} {group}".strip()
        yield replace(part, label=label, structure=structure, labels=labels, slopes=range(structure.size), group=group)


def groups_of(layout: Layout, term: RandomTerm) -> list[tuple[str, dict[str, int]]]:
    """The label and the levels of each group that has parameters of its own. Without groups there is one, ""."""
    if term.structure is None:
        return [("", {})]
    names = term.structure.group
    cells = term.structure.group_cells.tolist()
    return [(layout.cell_label(names, cell), dict(zip(names, cell, strict=True))) for cell in cells]


def _among(component: Component, cells: Codes) -> Component:
    """The component with these of its term's cells as its subjects."""
    assert component.term is not None
    numbers = np.full(len(component.term.cells), -1)
    numbers[cells] = np.arange(len(cells))
    return replace(component, cells=cells, subjects=None if component.subjects is None else numbers[component.subjects])


def related_cells(layout: Layout, term: RandomTerm, relationship: Relationship) -> Codes:
    """The term's cell for each level of the relationship."""
    if len(term.factors) != 1:
        raise LinfitError(
            f"relationship= needs a random term whose subject is one column, and {term.label} is not. For related "
            "levels in several environments write, for example, diag(env | gen)&Random."
        )
    levels = layout.factors[term.factors[0]].levels
    cells = match_cells(term.cells, [np.array(level_codes(levels, relationship.labels))], relationship.size)
    if lacking := [levels[code] for code in np.delete(term.cells[:, 0], cells[cells >= 0]).tolist()]:
        raise LinfitError(
            f"The relationship of {term.label} lacks {listed(lacking)}, which the data have. Add to it each level "
            "that has a record, or drop those rows."
        )
    if len(cells) != len(term.cells) or cells.min() < 0:
        raise LinfitError(f"Two labels in the relationship of {term.label} name one level. Keep one of them.")
    return cells
