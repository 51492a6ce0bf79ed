"""The set of allowed covariance parameters, and its boundary.

A bounded G must be positive semidefinite. In the eigenvectors of G that is a bound on each eigenvalue, so one
active-set rule serves a variance at 0 and a correlation of ±1 alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linfit._base.arrays import Array, Mask
from linfit.engine.components import Component, lower_triangle, unit_matrices

_NULL = 1e-12


@dataclass(frozen=True, eq=False)
class Chart:
    """The directions in which θ may move (columns), the least and the most of each, and the bend of the boundary."""

    directions: Array
    least: Array
    most: Array
    bend: Array

    def restrict(self, hessian: Array) -> Array:
        return self.directions.T @ hessian @ self.directions + np.diag(self.bend)


@dataclass(frozen=True, eq=False)
class Cone:
    """Parameters lie from `low` to `high`, `matrices` stay positive semidefinite, and `held` parameters never move."""

    low: Array
    high: Array
    matrices: Sequence[Component]
    held: Mask

    @classmethod
    def unbounded(cls, held: Mask) -> Cone:
        return cls(np.full(len(held), -np.inf), np.full(len(held), np.inf), [], held)

    def at_zero(self, theta: Array) -> Mask:
        """The variances that are at their bound."""
        return (theta <= self.low) & (self.low >= 0)

    def chart(self, theta: Array, gradient: Array, leaving: bool = True) -> Chart:
        """The free directions at θ. With `leaving`, also those off the boundary along which the likelihood rises."""
        least, most = self.low - theta, self.high - theta
        room = np.where(gradient >= 0, -least, most) if leaving else np.minimum(-least, most)
        free = (room > 0) & ~self.held
        for component in self.matrices:
            free[component.parameters] = False
        directions = np.eye(len(theta))[:, free]
        chart = Chart(directions, least[free], most[free], np.zeros(directions.shape[1]))
        for component in self.matrices:
            own = _matrix_chart(component, theta, gradient, leaving)
            directions = np.zeros((len(theta), len(own.bend)))
            directions[component.parameters] = own.directions
            limits = zip((chart.least, chart.most, chart.bend), (own.least, own.most, own.bend), strict=True)
            chart = Chart(np.hstack([chart.directions, directions]), *map(np.concatenate, limits))
        return chart

    def project(self, theta: Array, before: Array) -> Array:
        """The nearest allowed θ. What a step has brought within rounding of a bound is put on it."""
        slack = _NULL * np.abs(theta - before)
        theta = np.where(theta <= self.low + slack, self.low, np.where(theta >= self.high - slack, self.high, theta))
        for component in self.matrices:
            values, vectors = np.linalg.eigh(component.matrix(theta))
            old_values, old_vectors = np.linalg.eigh(component.matrix(before))
            floor = _NULL * max(values[-1], old_values[-1])
            # A direction that the step closed stays closed, or its turning would keep a sliver of it alive.
            values[: np.count_nonzero(values @ (vectors.T @ old_vectors) ** 2 <= floor)] = 0
            if values[0] <= floor:
                matrix = (vectors * np.where(values > floor, values, 0)) @ vectors.T
                theta[component.parameters] = matrix[lower_triangle(component.width)]
        return theta


def is_singular(component: Component, theta: Array) -> bool:
    values = np.linalg.eigvalsh(component.matrix(theta))
    return bool(values[0] <= _NULL * values[-1])


def _matrix_chart(component: Component, theta: Array, gradient: Array, leaving: bool) -> Chart:
    values, vectors = np.linalg.eigh(component.matrix(theta))
    slope = component.matrix(gradient) * (1 + np.eye(component.width)) / 2
    null = values <= _NULL * values[-1]
    values[null] = 0
    pressure = np.zeros(component.width)
    if null.any():
        pressure[null], turn = np.linalg.eigh(vectors[:, null].T @ slope @ vectors[:, null])
        vectors[:, null] = vectors[:, null] @ turn
    stuck = null & ((pressure >= 0) | (not leaving))
    rows, columns = lower_triangle(component.width)  # eigenvalues rise, so a null one is the column
    keep = ~(null[rows] & null[columns]) | ((rows == columns) & ~stuck[rows])
    turned = vectors @ unit_matrices(component.width)[keep] @ vectors.T
    directions = turned[:, rows, columns].T
    rows, columns = rows[keep], columns[keep]
    # Turning a singular G by d forces d² / λ into its null direction, against the pressure there.
    bend = np.where(stuck[columns], 2 * np.maximum(pressure[columns], 0) / np.where(null[rows], 1, values[rows]), 0)
    return Chart(directions, np.where(rows == columns, -values[rows], -np.inf), np.full(len(rows), np.inf), bend)
