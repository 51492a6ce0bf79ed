"""Combinations of levels."""

from collections.abc import Sequence

import numpy as np

from linfit._base.arrays import Codes

_CHUNK = 262_144


def number_cells(codes: Sequence[Codes], n: int) -> tuple[Codes, int]:
    """Number the distinct combinations in order, the last factor fastest. Returns each row's number, and the count."""
    if n == 0 or not len(codes):
        return np.zeros(n, np.intp), min(n, 1)
    first: Codes = np.asarray(codes[0], np.intp)
    ids = finest = first
    size = most = int(ids.max()) + 1
    for column in codes[1:]:
        levels = int(column.max()) + 1
        if size * levels > 2**60:
            ids, size = _renumber(ids, size)
        ids = np.multiply(ids, levels, out=None if ids is first else ids)
        size = size * levels
        ids += column
        if levels > most:
            finest, most = column, levels
    if size > 8 * n + 1024 and most < n:
        # Where one factor's levels tell the cell, as unique labels of nested units do, only those need sorting.
        by_level = np.full(most, ids[0])
        by_level[finest] = ids
        if (by_level[finest] == ids).all():
            numbers, count = _renumber(by_level, size)
            return numbers[finest], count
    return _renumber(ids.copy() if ids is first else ids, size)


def _renumber(ids: Codes, size: int) -> tuple[Codes, int]:
    if size > 8 * len(ids) + 1024:
        distinct, ids = np.unique(ids, return_inverse=True)
        return ids, len(distinct)
    present = np.zeros(size, bool)
    present[ids] = True
    count = int(np.count_nonzero(present))
    return (ids if count == size else (present.cumsum() - 1)[ids]), count


def representatives(ids: Codes, count: int) -> Codes:
    """One row from each cell."""
    rows = np.zeros(count, np.intp)
    for start in range(0, len(ids), _CHUNK):
        part = ids[start : start + _CHUNK]
        rows[part] = np.arange(start, start + len(part))
    return rows


def distinct_cells(codes: Sequence[Codes], n: int) -> tuple[Codes, Codes]:
    """Each row's cell number, and the cells as a table with a column per factor."""
    ids, count = number_cells(codes, n)
    rows = representatives(ids, count)
    cells = np.empty((count, len(codes)), np.intp)
    for position, column in enumerate(codes):
        cells[:, position] = column[rows]
    return ids, cells


def match_cells(known: Codes, asked: Sequence[Codes], n: int) -> Codes:
    """The row of `known` that holds each asked combination, or −1."""
    if not asked:
        return np.zeros(n, np.intp)
    both = [np.concatenate([known[:, position], column]) + 1 for position, column in enumerate(asked)]
    ids, count = number_cells(both, len(known) + n)
    lookup = np.full(count, -1, np.intp)
    lookup[ids[: len(known)]] = np.arange(len(known))
    return lookup[ids[len(known) :]]


def is_nested(inner: Codes, outer: Codes) -> bool:
    """Whether each cell of `inner` lies within one cell of `outer`."""
    parent = np.zeros(int(inner.max()) + 1, outer.dtype)
    parent[inner] = outer
    return bool((parent[inner] == outer).all())
