"""The random terms as blocks of correlated coefficients, each on a standard scale."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError
from linfit.design.layout import Layout, RandomTerm
from linfit.design.rows import slope_values
from linfit.design.span import invert_triangle, triangle_of


@dataclass(frozen=True, eq=False)
class Component:
    """Correlated random coefficients, one set for each cell of a term.

    The slopes are made orthonormal over the data, so that no unit or origin of a covariate affects the optimizer.
    A covariance matrix S on that scale is `transform @ S @ transform.T` on the user's.
    """

    term: RandomTerm
    slopes: tuple[int, ...]
    ids: Codes  # the cell of each row
    values: Array  # a row per slope
    transform: Array
    parameters: slice
    positions: Codes  # of each cell's coefficients among all random effects

    @property
    def width(self) -> int:
        return len(self.slopes)

    @property
    def size(self) -> int:
        return self.positions.size

    @property
    def label(self) -> str:
        return self.term.slope_label(self.term.slopes[self.slopes[-1]])

    def described(self, bounded: bool) -> list[tuple[str, str, bool]]:
        """The label and role of each parameter, and whether it takes Wald limits."""
        term = self.term
        slopes = [self.term.slopes[number] for number in self.slopes]
        return [
            (term.slope_label(one), "slope" if one.variables else "random", not bounded)
            if one is other
            else (f"{other.label}, {one.label} | {term.label}", "other", True)
            for position, one in enumerate(slopes)
            for other in slopes[: position + 1]
        ]

    def matrix(self, theta: Array) -> Array:
        """The symmetric matrix whose lower triangle, row by row, is this component's part of θ."""
        return theta[self.parameters][triangle_positions(self.width)]


@cache
def lower_triangle(width: int) -> tuple[Codes, Codes]:
    return np.tril_indices(width)


@cache
def triangle_positions(width: int) -> Codes:
    positions = np.zeros((width, width), np.intp)
    rows, columns = lower_triangle(width)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions


@cache
def unit_matrices(width: int) -> Array:
    """The derivative of a symmetric matrix by each entry of its lower triangle."""
    return (triangle_positions(width) == np.arange(width * (width + 1) // 2)[:, None, None]) * 1.0


def random_components(layout: Layout, codes: dict[str, Codes], numeric: Array) -> list[Component]:
    """The components in the order written. `numeric` holds the numeric columns of the weighted rows."""
    components = []
    parameter = 0
    position = 0
    for term in layout.random:
        ids = term.locate(codes, numeric.shape[1])
        values = slope_values(term, codes, numeric)
        positions = position + np.arange(len(term.cells) * len(term.slopes)).reshape(len(term.cells), -1)
        position += positions.size
        for block in dict.fromkeys(slope.block for slope in term.slopes):
            slopes = [number for number, slope in enumerate(term.slopes) if slope.block == block]
            transform = _standardizer(term, slopes, values[slopes]) * np.sqrt(layout.n)
            own = slice(parameter, parameter := parameter + len(slopes) * (len(slopes) + 1) // 2)
            standard = transform.T @ values[slopes]
            components.append(Component(term, tuple(slopes), ids, standard, transform, own, positions[:, slopes]))
    return components


def _standardizer(term: RandomTerm, slopes: list[int], values: Array) -> Array:
    lengths = np.sqrt((values * values).sum(axis=1))
    triangle = lengths[:, None] if len(slopes) == 1 else triangle_of(values.T)
    dependent = np.ones(len(slopes), bool)
    dependent[: len(triangle)] = np.abs(np.diag(triangle)) <= 1e-11 * lengths[: len(triangle)]
    if dependent.any():
        label = term.slope_label(term.slopes[slopes[int(np.argmax(dependent))]])
        raise LinfitError(f"The random slope {label} is constant, or a combination of the ones before it. Remove it.")
    return invert_triangle(triangle)
