"""The random terms as blocks of correlated effects L u, where u is standard normal and L is lower triangular."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError
from linfit.covariance import STRUCTURES, Unstructured
from linfit.design.cells import is_nested
from linfit.design.design import Design
from linfit.design.layout import RandomTerm, Slope
from linfit.design.rows import slope_values
from linfit.linalg import invert_triangle, triangle_of


@dataclass(frozen=True, eq=False)
class Block:
    """The `values` of the slopes are made orthonormal over the rows, so that no unit or origin affects the search.

    On the user's scale the effects are `transform` L u.
    """

    term: RandomTerm
    slopes: tuple[Slope, ...]
    ids: Codes  # the cell of each row
    values: Array  # [slope, row]
    transform: Array
    parameters: slice  # of θ: the lower triangle of L, row by row
    positions: Codes  # [cell, slope], among all random effects

    @property
    def width(self) -> int:
        return len(self.slopes)

    @property
    def label(self) -> str:
        return self.term.slope_label(self.slopes[-1])

    @property
    def lower(self) -> tuple[Codes, ...]:
        return np.tril_indices(self.width)

    def root(self, theta: Array) -> Array:
        root = np.zeros((self.width, self.width))
        root[np.tri(self.width, dtype=bool)] = theta[self.parameters]
        return root


def random_blocks(design: Design, binary: bool) -> list[Block]:
    """The blocks in the order written. Those that no data could estimate are refused."""
    rows = design.rows
    blocks = []
    parameter = position = 0
    for term in design.layout.random:
        _check_term(term, binary and len(term.cells) == len(rows))
        ids = term.locate(rows.codes, len(rows))
        values = slope_values(term, rows.codes, rows.numeric)
        positions = position + np.arange(len(term.cells) * len(term.slopes)).reshape(len(term.cells), -1)
        position += positions.size
        independent = term.structure is not None and STRUCTURES[term.structure.structure].diagonal
        owners = [number if independent else slope.block for number, slope in enumerate(term.slopes)]
        for block in dict.fromkeys(owners):
            own = [number for number, owner in enumerate(owners) if owner == block]
            slopes = tuple(term.slopes[number] for number in own)
            transform = _standardizer(term, slopes, values[own])
            parameters = slice(parameter, parameter := parameter + len(own) * (len(own) + 1) // 2)
            blocks.append(Block(term, slopes, ids, transform.T @ values[own], transform, parameters, positions[:, own]))
    for one, other in itertools.combinations(blocks, 2):
        shared = {slope.label for slope in one.slopes} & {slope.label for slope in other.slopes}
        if shared and is_nested(one.ids, other.ids) and is_nested(other.ids, one.ids):
            raise LinfitError(
                f"{one.label} and {other.label} group the rows alike, so they cannot be told apart. Remove one."
            )
    return blocks


def _check_term(term: RandomTerm, one_trial_each: bool) -> None:
    structure = term.structure
    kind = STRUCTURES[structure.structure] if structure else Unstructured
    if structure and (
        structure.group or structure.order or structure.second or not (kind.diagonal or kind is Unstructured)
    ):
        raise LinfitError(
            f"Laplace's method and quadrature take independent or unstructured random effects, and not "
            f"{structure.label}. Pseudo-likelihood takes every structure: give method='rspl'."
        )
    if len(term.cells) < 2:
        raise LinfitError(f"The random term {term.label} has one level, so it has no variance. Remove it.")
    if one_trial_each:
        raise LinfitError(f"{term.label} has one binary response at each level, which shows no variance. Remove it.")


def _standardizer(term: RandomTerm, slopes: Sequence[Slope], values: Array) -> Array:
    lengths = np.linalg.norm(values, axis=1)
    triangle = lengths[:, None] if len(slopes) == 1 else triangle_of(values.T)
    pivots = np.zeros(len(slopes))
    pivots[: len(triangle)] = np.abs(triangle.diagonal())
    if (dependent := pivots <= 1e-11 * lengths).any():
        label = term.slope_label(slopes[int(np.argmax(dependent))])
        raise LinfitError(f"The random slope {label} is constant, or a combination of the ones before it. Remove it.")
    return np.asarray(invert_triangle(triangle) * np.sqrt(values.shape[1]))


def common_subjects(blocks: Sequence[Block], purpose: str) -> Codes:
    """The grouping within which all terms are nested."""
    coarsest = min(blocks, key=lambda block: len(block.positions)).ids
    if not all(is_nested(block.ids, coarsest) for block in blocks):
        raise LinfitError(
            f"{purpose}= needs independent subjects: one grouping that all random terms are nested in. With crossed "
            "terms leave it out."
        )
    return coarsest
