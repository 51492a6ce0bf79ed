"""Orthogonal changes of the rows that leave the likelihood as it is, with fewer rows to work on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from linfit._base.arrays import Array, Codes
from linfit.design.cells import representatives
from linfit.engine.terms import Part, sparse_or_dense
from linfit.linalg import ROUNDING, factor_cells, thin_qr, transposed


class Compression:
    """Independent repeats of one block, of which only the cross products matter: a QR factorization keeps those.

    The shared columns, X and Z, give a `basis` of the repeats. What is left of each response takes `size` more.
    """

    def __init__(self, columns: Array) -> None:
        size, repeats, width = columns.shape
        flat = columns.transpose(1, 0, 2).reshape(repeats, size * width)
        if size == 1 or not width:
            self.basis, triangle = thin_qr(flat)
        else:  # the times of one subject share most of their covariates, so the rank is low
            basis, triangle, order = scipy.linalg.qr(flat, mode="economic", pivoting=True, check_finite=False)
            lengths = np.linalg.norm(flat, axis=0)[order]
            needed = (np.abs(triangle) > 10 * ROUNDING * np.maximum(lengths, 0.01 * lengths.mean())).any(axis=1)
            self.basis, triangle = basis[:, needed], triangle[needed][:, np.argsort(order)]
        self.repeats = len(triangle) + min(size, repeats)
        self.columns = np.zeros((size, self.repeats, width))
        self.columns[:, : len(triangle)] = triangle.reshape(len(triangle), size, width).transpose(1, 0, 2)

    def _split(self, responses: Array) -> tuple[Array, Array, Array]:
        along = responses @ self.basis
        rest = transposed(responses - along @ self.basis.T)
        if rest.shape[2] > 1:
            return along, *np.linalg.qr(rest)
        length = np.sqrt(transposed(rest) @ rest)
        return along, rest / np.where(length > 0, length, 1), length

    def reduce(self, responses: Array) -> Array:
        """(stack, size, repeats) in fewer repeats."""
        along, _, triangle = self._split(responses)
        return np.concatenate([along, transposed(triangle)], axis=2)

    def restore(self, values: Array, responses: Array) -> Array:
        rank = self.basis.shape[1]
        own_basis = self._split(responses)[1]
        return np.asarray(values[..., :rank] @ self.basis.T + values[..., rank:] @ transposed(own_basis))


def slope_rows(parts: Sequence[Part]) -> tuple[Array, list[list[int]]]:
    """The distinct rows of the parts' values, and which of them each part has."""
    distinct: list[Array] = []
    numbers: list[list[int]] = []
    for part in parts:
        numbers.append([])
        for row in part.values:
            same = [number for number, seen in enumerate(distinct) if seen[0] == row[0] and np.array_equal(seen, row)]
            numbers[-1].append(same[0] if same else len(distinct))
            distinct += [] if same else [row]
    return np.array(distinct), numbers


class Rotation:
    """With R = σ² I, the rows of a cell are turned so that only the first few load on the cell's random effects.

    All others are *within* rows of variance σ², which are compressed. `parts` and `columns` are in the new rows, the
    within rows last, and each row stands for `copies`.
    """

    def __init__(self, parts: Sequence[Part], cells: Codes, columns: Array, observations: int) -> None:
        basis, numbers = slope_rows(parts)
        count = int(cells.max()) + 1
        triangles = factor_cells(basis, cells, count, tolerance=1e-8)
        diagonal = np.arange(len(basis))
        slope, cell = np.nonzero(triangles[diagonal, diagonal])
        vectors = np.full((len(basis), count), len(slope))
        vectors[slope, cell] = np.arange(len(slope))
        self._basis = sparse_or_dense(vectors[:, cells], basis, len(slope) + 1)[:, :-1]
        self.sources = representatives(cells, count)[cell]
        self.columns = self._basis.T @ columns
        self.within = None
        self.copies = np.ones(len(slope))
        if spare := observations - len(slope):
            self.within = Compression((columns - self._basis @ self.columns)[None])
            self.columns = np.concatenate([self.columns, self.within.columns[0]])
            self.copies = np.append(self.copies, np.full(self.within.repeats, spare / self.within.repeats))
        loadings = np.zeros((len(basis), len(self.copies)))
        loadings[:, : len(slope)] = triangles[slope, :, cell].T
        rows = np.append(self.sources, np.zeros(len(self.copies) - len(slope), np.intp))
        self.parts = [replace(p.take(rows), values=loadings[own]) for p, own in zip(parts, numbers, strict=True)]

    def _split(self, responses: Array) -> tuple[Array, Array]:
        along = responses @ self._basis
        return along, (responses - along @ self._basis.T)[:, None]

    def reduce(self, responses: Array) -> Array:
        along, across = self._split(responses)
        return along if self.within is None else np.hstack([along, self.within.reduce(across)[:, 0]])

    def restore(self, values: Array, responses: Array) -> Array:
        restored: Array = values[:, : len(self.sources)] @ self._basis.T
        if self.within is not None:
            restored += self.within.restore(values[:, None, len(self.sources) :], self._split(responses)[1])[:, 0]
        return restored
