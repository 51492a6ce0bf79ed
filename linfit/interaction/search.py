"""The search for groups.

A grouping costs its sum of squares within groups, plus the critical value for each group; no group may hold a
significant pair. The cheapest has no significant split, since splitting would lower the cost, and none of its groups
can be merged, since that would too. Merely asking for the fewest groups would tear a cluster apart to share it out
between its neighbours.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linfit._base.arrays import Array
from linfit.interaction.splits import Group, Judge, group_numbers, subset_pair_sums, subset_within

MOST_EXACT = 14  # unordered levels for which every partition is considered
_TIE = 1e-9  # of the critical value: a smaller gain may be rounding error


@dataclass(frozen=True)
class Found:
    """Groups in the order of their first levels. `optimal`: none is cheaper. `proven`: every split was ruled out."""

    groups: list[Group]
    optimal: bool = True
    proven: bool = True


def search(distances: Array, critical: float, ordered: bool) -> Found:
    if ordered:
        return Found(best_runs(distances, critical))
    judge = Judge(distances, critical)
    everything = tuple(range(len(distances)))
    if judge.holds(everything):
        return Found([everything], proven=not judge.unproven)
    if len(distances) <= MOST_EXACT:
        return Found(best_partition(distances, critical))
    groups = good_partition(judge)
    return Found(groups, False, judge.unproven.isdisjoint(groups))


def best_runs(distances: Array, critical: float) -> list[Group]:
    """The cheapest partition into runs of neighbours, by dynamic programming."""
    n = len(distances)
    pair_sums, farthest = np.zeros(n), np.zeros(n)  # of the run from each start to the current end
    costs, starts = np.zeros(n + 1), np.zeros(n + 1, int)  # of the best partition up to each end, and of its last run
    for end in range(1, n + 1):
        backwards = distances[end - 1, end - 1 :: -1]
        pair_sums[:end] += np.cumsum(backwards)[::-1]
        farthest[:end] = np.maximum(farthest[:end], np.maximum.accumulate(backwards)[::-1])
        options = costs[:end] + 2 * pair_sums[:end] / (end - np.arange(end)) + critical
        starts[end] = np.argmin(np.where(farthest[:end] > critical, np.inf, options))
        costs[end] = options[starts[end]]
    groups: list[Group] = []
    while n:
        groups.insert(0, tuple(range(starts[n], n)))
        n = int(starts[n])
    return groups


def best_partition(distances: Array, critical: float) -> list[Group]:
    """The cheapest of all partitions, by dynamic programming over subsets."""
    n = len(distances)
    own = np.where(subset_pair_sums(distances > critical) > 0, np.inf, subset_within(distances) + critical)
    costs = np.zeros(1 << n)
    # Each subset of the levels so far, divided in every way into a part with no significant pair, and the rest.
    parts = rests = np.zeros(1, np.int32)
    for bit in (1 << level for level in range(n)):
        grows = own[parts | bit] < np.inf
        new_parts = parts[grows] | bit
        new_rests = rests[grows]
        costs[bit : 2 * bit] = np.inf
        np.minimum.at(costs, new_parts | new_rests, own[new_parts] + costs[new_rests])
        if bit < 1 << (n - 1):
            parts = np.concatenate([parts, parts, new_parts])
            rests = np.concatenate([rests, rests | bit, new_rests])
    groups = []
    left = (1 << n) - 1
    while left:
        options = np.arange(1 << (left.bit_length() - 1), left + 1)  # the subsets that hold the last level left
        options = options[options & left == options]
        part = int(options[np.argmin(own[options] + costs[left ^ options])])
        groups.append(tuple(level for level in range(n) if part >> level & 1))
        left ^= part
    return sorted(groups)


def good_partition(judge: Judge) -> list[Group]:
    """The cheaper of two starts, each improved until no move, split, merger or sharing out lowers its cost."""
    candidates = []
    for groups in (_ward_start(judge), _divided(judge, [tuple(range(len(judge.distances)))])):
        while True:
            changed = _divided(judge, _tightened(judge, groups))
            changed = _merged(judge, changed) or _shared_out(judge, changed) or changed
            if not _cheaper(judge, changed, groups):
                break
            groups = changed
        candidates.append(sorted(groups))
    return min(candidates, key=lambda groups: _cost(judge, groups))


def _cost(judge: Judge, groups: Sequence[Group]) -> float:
    return sum(map(judge.within, groups)) + len(groups) * judge.critical


def _cheaper(judge: Judge, new: Sequence[Group], old: Sequence[Group]) -> bool:
    return _cost(judge, new) < _cost(judge, old) - _TIE * judge.critical


def _ward_start(judge: Judge) -> list[Group]:
    """The highest nodes of Ward's tree that hold together."""
    from scipy.cluster.hierarchy import linkage

    n = len(judge.distances)
    children = linkage(np.sqrt(judge.distances[np.triu_indices(n, 1)]), "ward")[:, :2].astype(int).tolist()
    nodes: list[Group] = [(i,) for i in range(n)]
    for left, right in children:
        nodes.append(_union(nodes[left], nodes[right]))
    groups = []
    waiting = [len(nodes) - 1]
    while waiting:
        node = waiting.pop()
        if judge.holds(nodes[node]):
            groups.append(nodes[node])
        else:
            waiting += children[node - n]
    return groups


def _divided(judge: Judge, start: Sequence[Group]) -> list[Group]:
    """What is left when each group that fails is cut at its best split."""
    groups = []
    waiting = list(start)
    while waiting:
        group = waiting.pop()
        if judge.holds(group):
            groups.append(group)
        else:
            side = judge.best_split(group)[1]
            waiting += [tuple(np.array(group)[part].tolist()) for part in (side, ~side)]
    return groups


def _union(first: Group, second: Group) -> Group:
    return tuple(sorted(first + second))


def _joining_costs(judge: Judge, groups: list[Group]) -> Array:
    """What each level (row) would add to the sum of squares of each group, or now adds to its own.

    It is infinite where the level would make a significant pair.
    """
    costs = np.empty((len(judge.distances), len(groups)))
    for column, group in zip(costs.T, groups, strict=True):
        size = len(group)
        distances = judge.distances[:, group]
        sums = 2 * distances.sum(axis=1) - judge.within(group)
        column[:] = np.where(distances.max(axis=1) > judge.critical, np.inf, sums / (size + 1))
        column[list(group)] = sums[list(group)] / (size - 1) if size > 1 else 0
    return costs


def _tightened(judge: Judge, groups: list[Group]) -> list[Group]:
    """The groups after single levels have moved to nearer ones, the largest gain first."""
    groups, costs, owners = list(groups), _joining_costs(judge, groups), group_numbers(groups)
    while True:
        gains = costs[np.arange(len(costs)), owners] - costs.min(axis=1)
        # With empty cells a level can lower the sum of squares of a group that it joins. Merging sees to lone ones.
        gains[np.bincount(owners)[owners] == 1] = 0
        if gains.max() <= _TIE * judge.critical:
            return groups
        level = int(gains.argmax())
        pair = [owners[level], costs[level].argmin()]
        owners[level] = pair[1]
        for number in pair:
            groups[number] = tuple(np.flatnonzero(owners == number).tolist())
        costs[:, pair] = _joining_costs(judge, [groups[number] for number in pair])


def _merged(judge: Judge, groups: list[Group]) -> list[Group] | None:
    """The groups after merging the nearest two that do not differ significantly."""
    costs = _joining_costs(judge, groups)
    apart = np.array([costs[list(group)].mean(axis=0) for group in groups])
    apart[np.tril_indices(len(groups))] = np.inf
    for position in np.argsort(apart, axis=None, kind="stable")[: np.isfinite(apart).sum()].tolist():
        first, second = (groups[number] for number in divmod(position, len(groups)))
        if _cheaper(judge, [union := _union(first, second)], [first, second]):
            return [union, *(group for group in groups if group not in (first, second))]
    return None


def _shared_out(judge: Judge, groups: list[Group]) -> list[Group] | None:
    """The groups after one of them has given each of its levels to the nearest other, if that is cheaper."""
    costs = _joining_costs(judge, groups)
    for source, group in enumerate(groups):
        others = groups[:source] + groups[source + 1 :]
        own = np.delete(costs, source, axis=1)
        for level in group:
            if own[level].min(initial=np.inf) == np.inf:
                break
            target = int(own[level].argmin())
            others[target] = _union(others[target], (level,))
            own[judge.distances[level] > judge.critical, target] = np.inf
        else:
            if _cheaper(judge, others, groups):
                return others
    return None
