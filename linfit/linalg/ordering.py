"""An order of elimination that keeps the factor of a sparse symmetric matrix sparse.

It has two stages, both shaped so that NumPy works on long arrays. First come *rounds* of pivots that are not
adjacent, and so can be eliminated at once. What is left is ordered by minimum degree and merged into dense *fronts*.
The pivots' *border* is the set of later rows in which their columns of the factor have entries.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array, csr_array, identity

from linfit._base.arrays import Array, Codes, Mask

_SMALL = 120  # rows, which are cheaper as one dense front than any bookkeeping
_MOST_PAIRS = 40_000_000  # of border rows, in one round


@dataclass(frozen=True, eq=False)
class Round:
    """Pivots that are not adjacent. The border of pivot i is `borders[starts[i]:starts[i + 1]]`."""

    pivots: Codes
    borders: Codes
    starts: Codes

    @property
    def pairs(self) -> float:
        sizes = np.diff(self.starts).astype(float)
        return float(sizes @ (sizes + 1) / 2)


@dataclass(frozen=True, eq=False)
class Front:
    """Pivots that are treated as dense, with one border."""

    pivots: Codes
    border: Codes


def front_seconds(pivots: int, border: int) -> float:
    """A rough cost of factoring and inverting a front: the calls, the entries moved, and the arithmetic."""
    moved = 8e-9 * border * border + 5e-9 * pivots * (pivots + border)
    return 8e-5 + moved + 2.5e-11 * pivots * (pivots * pivots + 6 * border * (pivots + border))


def order(pattern: csr_array, classes: Codes) -> tuple[list[Round], list[Front]]:
    """The rounds and fronts of a symmetric pattern. Rows of one class are alike, such as the levels of one factor."""
    graph = csr_array((np.ones(pattern.nnz, bool), pattern.indices, pattern.indptr), shape=pattern.shape)
    graph = _without_diagonal(graph)
    names = np.arange(graph.shape[0])
    rounds = []
    while len(names) > _SMALL:
        chosen = _independent_set(graph, classes[names])
        columns = graph[chosen]
        found = Round(names[chosen], names[columns.indices], columns.indptr)
        left = len(names) - len(found.pivots)
        if len(found.pivots) < 0.15 * len(names) or (found.pairs > _MOST_PAIRS and left > 10 * _SMALL):
            break
        if rounds and found.pairs > 0.3 * left**2 / _SMALL and _fills(found, left):
            break
        rounds.append(found)
        names = names[~chosen]
        if left <= _SMALL or (found.pairs > left**2 / 2 and left < 10 * _SMALL):
            return rounds, _one_front(names)
        columns = columns[:, ~chosen]
        graph = _without_diagonal(graph[~chosen][:, ~chosen] + csr_array(columns.T) @ columns)
    if len(names) <= _SMALL or graph.nnz > 0.15 * len(names) ** 2:
        return rounds, _one_front(names)
    return rounds, [Front(names[front.pivots], names[front.border]) for front in _best_fronts(graph, classes[names])]


def _fills(found: Round, left: int) -> bool:
    """Whether a round may leave a dense graph, which minimum degree could perhaps avoid."""
    return found.pairs > 30 * len(found.pivots) and left > 10 * _SMALL


def _one_front(names: Codes) -> list[Front]:
    return [Front(names, names[:0])] if len(names) else []


def _without_diagonal(graph: csr_array) -> csr_array:
    rows = np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
    graph = csr_array((rows != graph.indices, graph.indices.copy(), graph.indptr.copy()), shape=graph.shape)
    graph.eliminate_zeros()
    return graph


def _independent_set(graph: csr_array, classes: Codes) -> Mask:
    """Rows of low degree of which no two are adjacent, by Luby's method. The class of least mean degree goes first."""
    size = graph.shape[0]
    degrees = np.diff(graph.indptr)
    counts = np.bincount(classes)
    means = np.bincount(classes, degrees) / np.maximum(counts, 1)
    ranks = np.argsort(np.argsort(means, kind="stable"))
    ties = np.arange(size) * 0.6180339887498949 % 1
    priorities = ranks[classes] * (size + 1.0) + degrees + ties
    is_open = degrees <= min(size / 4, 6 * np.median(degrees) + 4)
    chosen = np.zeros(size, bool)
    for _ in range(3):
        rows = np.flatnonzero(is_open)
        own = graph[rows] if len(rows) < size else graph
        rivals = np.append(np.where(is_open, priorities, np.inf)[own.indices], np.inf)
        best = np.minimum.reduceat(rivals, own.indptr[:-1])
        wins = (priorities[rows] < best) | (degrees[rows] == 0)
        chosen[rows[wins]] = True
        is_open[rows[wins]] = False
        is_open[own.indices[np.repeat(wins, degrees[rows])]] = False
        if not is_open.any():
            break
    return chosen


def _best_fronts(graph: csr_array, classes: Codes) -> list[Front]:
    """Minimum degree cannot see that a whole class may cut the rest into pieces, so each is also tried as the last."""

    def seconds(fronts: list[Front]) -> float:
        return sum(front_seconds(len(front.pivots), len(front.border)) for front in fronts)

    crowded = np.diff(graph.indptr) > 10 * np.sqrt(graph.shape[0])
    best = _fronts(graph, crowded)
    counts = np.bincount(classes)
    for number in np.argsort(counts).tolist():
        last = crowded | (classes == number)
        if counts[number] > _SMALL and front_seconds(int(last.sum()), 0) < 0.8 * seconds(best):
            best = min(best, _fronts(graph, last), key=seconds)
    return best


def _minimum_degree(graph: csr_array) -> Codes:
    """SuperLU's multiple minimum degree order. An incomplete factorization that drops everything costs little more."""
    from scipy.sparse.linalg import spilu

    size = graph.shape[0]
    if not graph.nnz:
        return np.arange(size)
    matrix = csc_array(graph.astype(float) + 1e3 * size * identity(size))
    matrix.indices = matrix.indices.astype(np.intc)
    matrix.indptr = matrix.indptr.astype(np.intc)
    options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    factor = spilu(matrix, 1.0, 1, "basic", "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1, options=options)
    return np.argsort(factor.perm_c)


@dataclass(eq=False)
class _Growing:
    pivots: list[int]
    border: set[int]

    @property
    def seconds(self) -> float:
        return front_seconds(len(self.pivots), len(self.border))


def _fronts(graph: csr_array, last: Mask) -> list[Front]:
    """Walk up the elimination tree, and merge a front into its parent wherever that is cheaper."""
    first = np.flatnonzero(~last)
    sequence = np.concatenate([first[_minimum_degree(graph[first][:, first])], np.flatnonzero(last)])
    graph = graph[sequence][:, sequence]
    size = len(sequence)
    rows = np.repeat(np.arange(size), np.diff(graph.indptr))
    later = graph.indices > rows
    starts = np.searchsorted(rows[later], np.arange(size + 1)).tolist()
    neighbours = graph.indices[later].tolist()
    children: dict[int, list[_Growing]] = {}
    done: list[_Growing] = []
    end = len(first)
    for pivot in range(len(first)):
        own = children.pop(pivot, [])
        border = set(neighbours[starts[pivot] : starts[pivot + 1]]).union(*(child.border for child in own))
        border.discard(pivot)
        front = _Growing([pivot], border)
        if own:
            done += _adopt(front, own)
        children.setdefault(min(border, default=size), []).append(front)
        if len(border) > 0.5 * (size - pivot):
            end = pivot + 1
            break
    root = _Growing(list(range(end, size)), set())
    done += _adopt(root, [child for _, own in sorted(children.items()) for child in own])
    return [Front(sequence[_codes(f.pivots)], sequence[_codes(f.border)]) for f in (*done, root) if f.pivots]


def _adopt(parent: _Growing, children: list[_Growing]) -> list[_Growing]:
    """Merge children into their parent, or else into each other. Returns those that stay apart."""
    apart: list[_Growing] = []
    for child in children:
        own = child.seconds
        if front_seconds(len(parent.pivots) + len(child.pivots), len(parent.border)) < parent.seconds + own:
            parent.pivots += child.pivots
            continue
        if apart:
            sibling = apart[-1]
            border = sibling.border | child.border
            if front_seconds(len(sibling.pivots) + len(child.pivots), len(border)) < sibling.seconds + own:
                apart[-1] = _Growing(sibling.pivots + child.pivots, border)
                continue
        apart.append(child)
    return apart


def _codes(numbers: Iterable[int]) -> Array:
    return np.fromiter(numbers, np.intp)
