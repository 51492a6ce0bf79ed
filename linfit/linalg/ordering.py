"""An order of elimination that keeps the factor of a sparse symmetric matrix sparse.

It has two stages, both shaped so that NumPy works on long arrays. First come *rounds* of pivots that are not
adjacent, and so can be eliminated at once. What is left is ordered by minimum degree and merged into dense *fronts*.
The pivots' *border* is the set of later rows in which their columns of the factor have entries.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, identity
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spilu

from linfit._base.arrays import Codes, Mask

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


@dataclass(frozen=True, eq=False)
class _Rest:
    """The graph of the rows that the `rounds` leave, or None if it is dense."""

    rounds: list[Round]
    names: Codes
    graph: csr_array | None

    def fronts(self, last: Mask) -> list[Front]:
        if self.graph is None:
            return _one_front(self.names)
        last = last[self.names] | (np.diff(self.graph.indptr) > 10 * np.sqrt(len(self.names)))
        return [Front(self.names[front.pivots], self.names[front.border]) for front in _fronts(self.graph, last)]

    @property
    def breadth(self) -> int:
        """The most rows at one distance from some row: about the size of the cut that minimum degree will find."""
        if self.graph is None:
            return len(self.names)
        degrees = np.diff(self.graph.indptr)
        kept = np.flatnonzero(degrees <= 10 * np.sqrt(len(degrees)))
        if not len(kept):
            return len(degrees)
        distances = dijkstra(
            _in_c_integers(self.graph[kept][:, kept]), indices=np.argmax(degrees[kept]), unweighted=True
        )
        return int(np.bincount(distances[np.isfinite(distances)].astype(np.intp)).max())


def order(pattern: csr_array, classes: Codes) -> tuple[list[Round], list[Front]]:
    """The rounds and fronts of a symmetric pattern. Rows of one class are alike, such as the levels of one factor.

    Minimum degree cannot see that a whole class, such as genotypes scattered over a field, ties together what would
    otherwise fall apart. So where the graph is broad, such classes are tried as the last front.
    """
    none = np.zeros(len(classes), bool)
    if len(classes) <= _SMALL:
        return [], _one_front(np.arange(len(classes)))
    graph = _without_diagonal(pattern)
    rest = _rounds(graph, classes, none)
    counts = np.bincount(classes)
    most = min(1.5 * rest.breadth, 0.8 * len(rest.names)) if len(counts) > 1 and len(rest.names) > 4 * _SMALL else 0
    found = []
    for number in np.flatnonzero((counts > _SMALL) & (counts < most)):
        own = _rounds(graph, classes, classes == number)
        found.append((own.rounds, own.fronts(classes == number)))
    if rest.graph is None or min(map(_seconds, found), default=np.inf) > min(1, 4 * front_seconds(int(most), 0)):
        found.append((rest.rounds, rest.fronts(none)))
    return min(found, key=_seconds)


def _seconds(plan: tuple[list[Round], list[Front]]) -> float:
    return sum(1e-8 * own.pairs for own in plan[0]) + sum(front_seconds(len(f.pivots), len(f.border)) for f in plan[1])


def _rounds(graph: csr_array, classes: Codes, last: Mask) -> _Rest:
    names = np.arange(graph.shape[0])
    rounds: list[Round] = []
    while len(names) > _SMALL:
        chosen = _independent_set(graph, classes[names], ~last[names])
        columns = graph[chosen]
        found = Round(names[chosen], names[columns.indices], columns.indptr)
        left = len(names) - len(found.pivots)
        # Later rounds that add much to a large graph do worse than minimum degree and dense fronts.
        most = 30 * len(found.pivots) if rounds else _MOST_PAIRS
        if len(found.pivots) < 0.15 * len(names) or (found.pairs > most and left > 10 * _SMALL):
            break
        rounds.append(found)
        names = names[~chosen]
        if left <= _SMALL or (found.pairs > left**2 / 2 and left < 10 * _SMALL):
            return _Rest(rounds, names, None)
        columns = columns[:, ~chosen]
        graph = _without_diagonal(graph[~chosen][:, ~chosen] + csr_array(columns.T) @ columns)
    return _Rest(rounds, names, None if len(names) <= _SMALL or graph.nnz > 0.15 * len(names) ** 2 else graph)


def _in_c_integers(matrix: csr_array) -> csr_array:
    """Older versions of SciPy's compiled routines take no other indices."""
    return csr_array((matrix.data * 1.0, matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)), matrix.shape)


def _one_front(names: Codes) -> list[Front]:
    return [Front(names, names[:0])] if len(names) else []


def _without_diagonal(graph: csr_array) -> csr_array:
    rows = np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
    graph = csr_array((rows != graph.indices, graph.indices.copy(), graph.indptr.copy()), shape=graph.shape)
    graph.eliminate_zeros()
    return graph


def _independent_set(graph: csr_array, classes: Codes, allowed: Mask) -> Mask:
    """Rows of low degree of which no two are adjacent, by Luby's method. The class of least mean degree goes first."""
    size = graph.shape[0]
    degrees = np.diff(graph.indptr)
    counts = np.bincount(classes)
    means = np.bincount(classes, degrees) / np.maximum(counts, 1)
    ranks = np.argsort(np.argsort(means, kind="stable"))
    ties = np.arange(size) * 0.6180339887498949 % 1
    priorities = ranks[classes] * (size + 1.0) + degrees + ties
    is_open = allowed & (degrees <= min(size / 4, 6 * np.median(degrees) + 4))
    chosen = np.zeros(size, bool)
    for _ in range(3):
        rows = np.flatnonzero(is_open)
        if not len(rows):
            break
        own = graph[rows] if len(rows) < size else graph
        rivals = np.append(np.where(is_open, priorities, np.inf)[own.indices], np.inf)
        best = np.minimum.reduceat(rivals, own.indptr[:-1])
        wins = (priorities[rows] < best) | (degrees[rows] == 0)
        chosen[rows[wins]] = True
        is_open[rows[wins]] = False
        is_open[own.indices[np.repeat(wins, degrees[rows])]] = False
    return chosen


def _minimum_degree(graph: csr_array) -> Codes:
    """SuperLU's multiple minimum degree order. An incomplete factorization that drops everything costs little more."""
    size = graph.shape[0]
    if not graph.nnz:
        return np.arange(size)
    matrix = _in_c_integers(csr_array(graph + 1e3 * size * identity(size))).T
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


def _codes(numbers: Iterable[int]) -> Codes:
    return np.fromiter(numbers, np.intp)
