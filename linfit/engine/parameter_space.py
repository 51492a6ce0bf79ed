"""The parameter space, and the active set at a point of it.

A bounded G must be positive semidefinite. In the eigenvectors of G that is a bound on each eigenvalue, so one
active-set rule serves a variance at 0 and a correlation of ±1 alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from linfit._base.arrays import Array, Codes, Mask
from linfit.engine.terms import Part
from linfit.linalg import NULL, transposed


@cache
def lower_triangle(width: int) -> tuple[Codes, Codes]:
    """The elements of an unstructured matrix that its parameters are."""
    rows, columns = np.tril_indices(width)
    return rows, columns


@cache
def _unit_matrices(width: int) -> Array:
    rows, columns = lower_triangle(width)
    units = np.zeros((len(rows), width, width))
    units[np.arange(len(rows)), rows, columns] = units[np.arange(len(rows)), columns, rows] = 1
    return units


def congruence(matrices: Array) -> Array:
    """The linear map of the lower triangle of M to that of A M A′, for each A of a stack."""
    width = matrices.shape[-1]
    turned = matrices[:, None] @ _unit_matrices(width) @ transposed(matrices)[:, None]
    return transposed(turned[:, :, *lower_triangle(width)])


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """Coordinates around θ, along the columns of `directions` (by default θ's own).

    Only the `free` ones may move, from `least` to `most`. A curved boundary adds its `curvature` to the Hessian.
    """

    directions: Array | None
    free: Mask
    least: Array
    most: Array
    curvature: Array

    def gradient(self, gradient: Array) -> Array:
        return gradient if self.directions is None else (gradient[:, None] @ self.directions)[:, 0]

    def hessian(self, hessian: Array) -> Array:
        if self.directions is None:
            return hessian
        turned: Array = transposed(self.directions) @ hessian @ self.directions
        return turned + self.curvature[:, None] * np.eye(len(turned[0]))

    def in_parameters(self, columns: Array) -> Array:
        return columns if self.directions is None else self.directions @ columns


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """For each θ of a stack: it lies from `low` to `high`, and its `held` parameters never move.

    The `semidefinite` parts stay so. `sizes` are typical magnitudes, and no step is longer than `reach`.
    """

    low: Array
    high: Array
    held: Mask
    sizes: Array
    reach: Array
    semidefinite: Sequence[Part] = ()

    def __getitem__(self, members: Codes) -> ParameterSpace:
        own = self.low[members], self.high[members], self.held[members], self.sizes[members]
        return ParameterSpace(*own, self.reach, self.semidefinite)

    def without_bounds(self) -> ParameterSpace:
        unbounded = np.full(self.low.shape, np.inf)
        return replace(self, low=-unbounded, high=unbounded, semidefinite=())

    def active_set(self, theta: Array, gradient: Array, leaving: bool = True) -> ActiveSet:
        """With `leaving`, a direction off the boundary is free if the likelihood rises along it."""
        least = self.low - theta
        most = self.high - theta
        room = np.where(gradient >= 0, -least, most) if leaving else np.minimum(-least, most)
        free = (room > 0) & ~self.held
        directions = np.tile(np.eye(theta.shape[1]), (len(theta), 1, 1)) if self.semidefinite else None
        found = ActiveSet(directions, free, np.maximum(least, -self.reach), np.minimum(most, self.reach), 0 * theta)
        for part in self.semidefinite:
            _in_eigenvectors(found, part, theta, gradient, leaving, self.held[:, part.parameters])
        return found

    def project(self, theta: Array, before: Array) -> Array:
        """The nearest allowed θ. What a step has brought within rounding of a bound is put on it."""
        slack = NULL * np.abs(theta - before)
        theta = np.where(theta <= self.low + slack, self.low, np.where(theta >= self.high - slack, self.high, theta))
        for part in self.semidefinite:
            values, vectors = np.linalg.eigh(part.matrices(theta))
            old_values, old_vectors = np.linalg.eigh(part.matrices(before))
            floor = NULL * np.maximum(values[:, -1:], old_values[:, -1:])
            # A direction that the step closed stays closed, or its turning would keep a sliver of it alive.
            closed = ((values[:, None] @ (transposed(vectors) @ old_vectors) ** 2)[:, 0] <= floor).sum(axis=1)
            kept = (values > floor) & (np.arange(part.width) >= closed[:, None])
            if not kept.all():
                singular = ~kept.all(axis=1)
                matrices = (vectors * (values * kept)[:, None]) @ transposed(vectors)
                theta[singular, part.parameters] = matrices[singular][:, *lower_triangle(part.width)]
            if self.held[:, part.parameters].any():
                _restore_held(theta, before, part, self.held)
        return theta


def _restore_held(theta: Array, before: Array, part: Part, held: Mask) -> None:
    """Scaling a row and its column puts a held variance back, and keeps the matrix semidefinite.

    A held covariance may take it outside. Newton's steps on the least eigenvalue then move the free elements.
    """
    rows, columns = lower_triangle(part.width)
    own, old = (array[:, part.parameters] for array in (theta, before))
    fixed = held[:, part.parameters]
    diagonal = rows == columns
    ratios = np.where(fixed[:, diagonal], old[:, diagonal] / np.maximum(own[:, diagonal], 1e-300), 1)
    own[:] = np.where(fixed, old, own * np.sqrt(ratios[:, rows] * ratios[:, columns]))
    for _ in range(50):
        values, vectors = np.linalg.eigh(part.matrices(theta))
        least = values[:, :1] * (values[:, :1] < -NULL / 100 * values[:, -1:])
        if not least.any():
            break
        normal = vectors[:, rows, 0] * vectors[:, columns, 0] * ~fixed
        own -= least * normal / np.maximum((normal**2 * (2 - diagonal)).sum(axis=1, keepdims=True), 1e-6)


def _in_eigenvectors(found: ActiveSet, part: Part, theta: Array, gradient: Array, leaving: bool, held: Mask) -> None:
    """Give a matrix the coordinates of its eigenvectors, in which its null space is at a bound."""
    assert found.directions is not None
    own = part.parameters
    identity = np.eye(part.width)
    values, vectors = np.linalg.eigh(part.matrices(theta))
    null = values <= NULL * values[:, -1:]
    values[null] = 0
    multipliers = np.zeros(values.shape)  # Lagrange's, of the bounds on the null eigenvalues
    if null.any():
        slope: Array = part.matrices(gradient) * (1 + identity) / 2
        if held.any():
            slope = _without_held(slope, vectors * ~null[:, None], held)
        slope = (transposed(vectors) @ slope @ vectors) * (null[:, None] & null[:, :, None])
        apart = (1 + np.abs(slope).sum(axis=(1, 2)))[:, None] * np.arange(2, part.width + 2)
        multipliers, turn = np.linalg.eigh(slope + np.where(null, 0, apart)[:, None] * identity)
        vectors = vectors @ turn
    stuck = null & ((multipliers >= 0) | (not leaving))
    rows, columns = lower_triangle(part.width)  # eigenvalues rise, so a null one is the column
    found.directions[:, own, own] = congruence(vectors)
    found.free[:, own] = ~(null[:, rows] & null[:, columns]) | ((rows == columns) & ~stuck[:, rows])
    found.least[:, own] = np.where(rows == columns, -values[:, rows], -np.inf)
    found.most[:, own] = np.inf
    # Turning a singular G by d forces d² / λ into its null direction, against the multiplier there.
    curvature = 2 * np.maximum(multipliers[:, columns], 0) / np.where(null[:, rows], 1, values[:, rows])
    found.curvature[:, own] = np.where(stuck[:, columns], curvature, 0)
    for member in np.flatnonzero(held.any(axis=1)).tolist():
        _hold(found, member, own, held[member])


def _without_held(slope: Array, spanned: Array, held: Mask) -> Array:
    """The gradient less the multipliers of the held elements, which make it vanish on the matrix's range."""
    for member in np.flatnonzero(held.any(axis=1)):
        units = _unit_matrices(len(slope[0]))[held[member]]
        columns = (units @ spanned[member]).reshape(len(units), -1).T
        multipliers = np.linalg.lstsq(columns, (slope[member] @ spanned[member]).ravel(), rcond=None)[0]
        slope[member] -= np.tensordot(multipliers, units, 1)
    return slope


def _hold(found: ActiveSet, member: int, own: slice, held: Mask) -> None:
    """Each held element ties one free coordinate to the others: if possible, not an eigenvalue that is near 0."""
    assert found.directions is not None
    directions = found.directions[member, own, own]
    free = found.free[member, own]
    room = np.minimum(-found.least[member, own], np.abs(found.least[member, own][-1])) + 1e-300
    for element in np.flatnonzero(held):
        moves = np.abs(directions[element]) * free
        if moves.max() > 1e-10:
            tied = int(np.argmax(moves * room))
            directions -= np.outer(directions[:, tied], directions[element] / directions[element, tied])
            free[tied] = False
        directions[element] = 0
