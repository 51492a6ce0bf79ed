"""The terms of V = Σ Z (K ⊗ M(θ)) Z′, as the door takes them and as the factorizations see them."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from linfit._base.arrays import Array, Codes
from linfit._base.cached import cached_property
from linfit.covariance import Identity, Relationship, Structure, WithNugget
from linfit.covariance.base import Entries
from linfit.design.cells import number_cells
from linfit.linalg import invert_triangle, triangle_of

_DENSE_ELEMENTS = 40_000
_IDENTITY = Identity()
_ONE_VARIANCE = _IDENTITY.entries(*np.zeros((2, 1, 1), np.intp))

Matrix: TypeAlias = Any
"""A dense or a sparse matrix, of which SciPy has no types."""


@dataclass(frozen=True, eq=False)
class Term:
    """One term Z (K ⊗ M(θ)) Z′ of V, on the G side or the R side.

    Attributes
    ----------
    structure : Structure
        M, the covariance of one subject's effects.
    subjects : ndarray, optional
        Each row's subject, or −1 for none. By default every row is its own.
    values : ndarray, optional
        The covariates of a subject's effects, a row for each. With `points`, one row that multiplies the effect.
    points : ndarray, optional
        For a structure over times or places: the one effect of its subject that each row takes.
    count : int, optional
        The number of subjects, if some have no rows.
    relationship : Relationship, optional
        K, between subjects. By default they are independent.
    label : str
        The term's name, for a message on memory.
    """

    structure: Structure = _IDENTITY
    subjects: Codes | None = None
    values: Array | None = None
    points: Codes | None = None
    count: int | None = None
    relationship: Relationship | None = None
    label: str = "a random term"


@dataclass(frozen=True, eq=False)
class Part:
    """A term with every default filled in, on weighted rows. A row outside the term has the value 0.

    Slopes are orthonormal over the data, so that no unit or origin of a covariate affects the search. An effect u on
    that scale is `transform @ u` on the data's.
    """

    structure: Structure
    parameters: slice
    subjects: Codes
    count: int
    values: Array
    points: Codes | None = None
    relationship: Relationship | None = None
    label: str = ""
    random: bool = False  # of G, and so with BLUPs
    per_row: bool = False
    transform: Array = field(default_factory=lambda: np.ones((1, 1)))

    def __getstate__(self) -> dict[str, object]:
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @property
    def width(self) -> int:
        """The effects of one subject."""
        return self.structure.size

    @property
    def size(self) -> int:
        return self.count * self.width

    @property
    def parameter_count(self) -> int:
        return int(self.parameters.stop - self.parameters.start)

    @property
    def plain(self) -> bool:
        """Whether the part is σ² I."""
        return self.per_row and self.points is None and not self.random

    @cached_property
    def cells(self) -> Codes:
        """The sets of rows that share all their effects."""
        if self.points is None:
            return self.subjects + int(self.subjects.min() < 0)
        return number_cells([self.subjects + 1, self.points], len(self.subjects))[0]

    @cached_property
    def all_entries(self) -> Entries:
        if type(self.structure) is Identity and self.width == 1:
            return _ONE_VARIANCE
        points = np.arange(self.width)
        return self.structure.entries(points[:, None], points)

    def matrices(self, theta: Array) -> Array:
        """M for each θ of a stack."""
        own = theta[:, self.parameters]
        if self.structure.linear:
            return np.asarray((own @ self.all_entries.at(own[0]).first)[:, self.all_entries.index])
        return np.array([self.structure.matrix(one) for one in own])

    def gather(self, weights: Array) -> Array:
        """Weights of the elements of M, (stack, width, width), summed for each of `all_entries`."""
        flat = weights.reshape(len(weights), -1)
        return flat if self.width == 1 else sum_by(self.all_entries.index.ravel(), flat, self.all_entries.count)

    @cached_property
    def columns(self) -> Matrix:
        """Z."""
        subjects = np.maximum(self.subjects, 0) * self.width
        columns = subjects + (np.arange(self.width)[:, None] if self.points is None else self.points[None])
        return sparse_or_dense(columns, self.values, self.size)

    @cached_property
    def kinship_root(self) -> Array:
        """F with F F′ = K."""
        assert self.relationship is not None
        root = self.relationship.root
        return self.relationship.root_times(np.eye(self.count)) if root is None else root

    def related(self, effects: Array) -> Array:
        """(K ⊗ I) u, where the first axis of u runs over subjects, or over subjects and their effects."""
        if self.relationship is None:
            return effects
        return self.relationship.times(effects.reshape(self.count, -1)).reshape(effects.shape)

    def take(self, rows: Codes) -> Part:
        points = None if self.points is None else self.points[rows]
        return replace(self, subjects=self.subjects[rows], values=self.values[:, rows], points=points)


def sparse_or_dense(columns: Codes, values: Array, width: int) -> Matrix:
    """The matrix with values[s, i] in row i and column columns[s, i]. In a small one, zeros cost less than indices."""
    slots, height = columns.shape
    if height * width > _DENSE_ELEMENTS:
        return csr_array((values.T.ravel(), columns.T.ravel(), slots * np.arange(height + 1)), shape=(height, width))
    matrix = np.zeros((height, width))
    matrix[np.arange(height), columns] = values
    return matrix


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def sum_by(index: Codes, stack: Array, count: int) -> Array:
    """`np.bincount` for each row of a stack."""
    if len(stack) > 1:
        index = (index + count * np.arange(len(stack))[:, None]).ravel()
    return np.bincount(index, stack.ravel(), count * len(stack)).reshape(len(stack), count).astype(float, copy=False)


def random_parts(terms: Sequence[Term], roots: Array, observations: int, unmixed: Collection[int] = ()) -> list[Part]:
    """The G side. `roots` are those of the weights. The slopes of the `unmixed` terms are scaled but not rotated."""
    parts = []
    start = 0
    for number, term in enumerate(terms):
        subjects = np.arange(len(roots)) if term.subjects is None else term.subjects
        values = roots[None] if term.values is None else term.values * roots
        if subjects.min() < 0:
            values = values * (subjects >= 0)
        transform = np.eye(len(values))
        if term.points is None and (term.structure.semidefinite or type(term.structure) is Identity):
            transform = _standardizer(values, number not in unmixed) * np.sqrt(observations)
            values = transform.T @ values if len(values) > 1 else transform * values
        count = term.relationship.size if term.relationship else term.count or int(subjects.max()) + 1
        own = slice(start, start := start + len(term.structure.parameters))
        per_row = term.subjects is None and term.relationship is None
        details = term.points, term.relationship, term.label, True, per_row, transform
        parts.append(Part(term.structure, own, subjects, count, values, *details))
    return parts


def _standardizer(values: Array, rotate: bool) -> Array:
    lengths = np.sqrt(np.einsum("ij,ij->i", values, values))
    if rotate and 1 < len(values) <= values.shape[1]:
        triangle = triangle_of(values.T)
        if (np.abs(triangle.diagonal()) > 1e-11 * lengths).all():
            return invert_triangle(triangle)
    return np.diag(1 / np.where(lengths > 0, lengths, 1))


def residual_parts(term: Term, height: int, start: int) -> list[Part]:
    """The R side. A nugget is a part of its own, and compound symmetry is a random intercept beside σ² I."""
    structure = term.structure
    end = start + len(structure.parameters)
    ones = np.ones((1, height))
    plain = Part(_IDENTITY, slice(end - 1, end), np.arange(height), height, ones, per_row=True)
    if structure.size == 1 and type(structure) is Identity:
        return [plain]
    if isinstance(structure, WithNugget):
        return [*residual_parts(replace(term, structure=structure.inner), height, start), plain]
    per_row = structure.diagonal or term.subjects is None
    subjects = plain.subjects if per_row or term.subjects is None else term.subjects
    own = Part(structure, slice(start, end), subjects, int(subjects.max()) + 1, ones, term.points, label=term.label)
    if structure.exchangeable:
        return [replace(own, structure=_IDENTITY, parameters=slice(start, start + 1), points=None), plain]
    return [replace(own, per_row=per_row, points=np.zeros(height, np.intp) if term.points is None else term.points)]
