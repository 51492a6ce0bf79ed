"""Whether a set of levels holds together: no pair in it differs significantly, and no split of it in two does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from linfit._base.arrays import Array, Codes, Mask

Group: TypeAlias = tuple[int, ...]

MOST_ENUMERATED = 18  # levels of a group whose splits are all tried
_AXES = 4


def group_numbers(groups: Sequence[Group]) -> Codes:
    """The group of each level, where every level has one."""
    return np.repeat(np.arange(len(groups)), [len(group) for group in groups])[np.argsort(np.concatenate(groups))]


def subset_sums(values: Array) -> Array:
    """The sum over each subset. Bit i of a subset's position says whether it holds value i."""
    sums = np.zeros(1 << len(values))
    for i, value in enumerate(values):
        sums[1 << i : 2 << i] = sums[: 1 << i] + value
    return sums


def subset_pair_sums(matrix: Array | Mask) -> Array:
    """The sum of a symmetric matrix over the pairs within each subset."""
    sums = np.zeros(1 << len(matrix))
    for i, row in enumerate(matrix):
        sums[1 << i : 2 << i] = sums[: 1 << i] + subset_sums(row[:i])
    return sums


def subset_within(distances: Array) -> Array:
    """The sum of squares within each subset."""
    return 2 * subset_pair_sums(distances) / np.maximum(subset_sums(np.ones(len(distances))), 1)


def gram_of(distances: Array) -> Array:
    """The inner products of the scores about their mean, for one matrix of distances or a stack."""
    centred = distances - distances.mean(axis=-1, keepdims=True)
    return np.asarray(np.subtract(centred.mean(axis=-2, keepdims=True), centred))


def _climb(gram: Array, side: Mask) -> tuple[float, Mask]:
    """Move one level at a time across a split, while that raises the sum of squares between the sides."""
    n = len(gram)
    side = side.copy()
    while True:
        products = gram @ side
        size = int(side.sum())
        signs = np.where(side, -1, 1)
        length = products @ side
        sizes = size + signs
        now = length * n / (size * (n - size))
        moved = (length + 2 * signs * products + np.diag(gram)) * n / np.maximum(sizes * (n - sizes), 1)
        if moved.max() <= now * (1 + 1e-10) or sizes[moved.argmax()] in (0, n):
            return float(now), side
        side[moved.argmax()] ^= True


def _searched_split(gram: Array) -> tuple[float, Mask]:
    """The best split found from the best cut along each leading principal axis."""
    n = len(gram)
    found = []
    sizes = np.arange(1, n)
    for axis in np.linalg.eigh(gram)[1].T[::-1][:_AXES]:
        order = np.argsort(axis * np.sign(axis[np.abs(axis).argmax()]), kind="stable")
        lengths = np.diag(gram[np.ix_(order, order)].cumsum(axis=0).cumsum(axis=1))[:-1]
        found.append(_climb(gram, np.argsort(order) <= np.argmax(lengths / (sizes * (n - sizes)))))
    return max(found, key=lambda split: split[0])


class Judge:
    """Judges groups of levels by their squared distances and one critical value."""

    def __init__(self, distances: Array, critical: float) -> None:
        self.distances = distances
        self.critical = critical
        self.unproven: set[Group] = set()  # groups that passed without all their splits being ruled out
        self._verdicts: dict[Group, bool] = {}

    def among(self, group: Group) -> Array:
        return self.distances[np.ix_(group, group)]

    def within(self, group: Group) -> float:
        return float(self.among(group).sum()) / len(group)

    def best_split(self, group: Group) -> tuple[float, Mask]:
        """The largest sum of squares between two parts of a group, and one of the parts."""
        distances = self.among(group)
        if len(group) > MOST_ENUMERATED:
            return _searched_split(gram_of(distances))
        within = subset_within(distances)
        between = (within[-1] - within - within[::-1])[1:-1]
        return float(between.max()), ((int(between.argmax()) + 1) >> np.arange(len(group))) & 1 == 1

    def holds(self, group: Group) -> bool:
        if group not in self._verdicts:
            self._verdicts[group] = self._holds(group)
        return self._verdicts[group]

    def _holds(self, group: Group) -> bool:
        distances = self.among(group)
        if distances.max() > self.critical:
            return False
        if self.within(group) <= self.critical:
            return True
        gram = gram_of(distances)
        if np.linalg.eigvalsh(gram)[-1] <= self.critical:  # which bounds every split
            return True
        if _searched_split(gram)[0] > self.critical:
            return False
        if len(group) > MOST_ENUMERATED:
            self.unproven.add(group)
            return True
        return self.best_split(group)[0] <= self.critical
