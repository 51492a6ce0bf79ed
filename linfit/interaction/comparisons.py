"""The distances between one factor's levels, the sums of squares between groups of them, and their critical value."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from linfit._base.arrays import Array
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError
from linfit.interaction.bounds import Bound, RootBound, ScheffeBound, StudentizedRootBound
from linfit.interaction.cells import Cells, as_rows
from linfit.interaction.distribution import largest_root
from linfit.interaction.roots import beyond_leading_pattern, largest_roots, null_ratios, null_roots, shared_distances
from linfit.interaction.splits import Group
from linfit.interaction.spread import centring, cumulative_contrasts


def _contrasts(size: int, cumulative: bool) -> Array:
    return cumulative_contrasts(size) if cumulative else centring(size)


def total_bound(cells: Cells, ordered: Sequence[bool]) -> ScheffeBound:
    """That of the whole interaction, accumulated along each ordered factor if the table is complete."""
    spread = cells.spread
    if not spread.complete:
        return ScheffeBound(cells, float((cells.residuals**2).sum()), cells.interaction_df, spread.additive.moments())
    left, right = (_contrasts(size, flag) for size, flag in zip(cells.means.shape, ordered, strict=True))
    squares = float(((left @ cells.residuals @ right.T) ** 2).sum())
    return ScheffeBound(cells, squares, cells.interaction_df, spread.moments([(left, right)]))


class Comparisons:
    """Comparisons among the levels of the factor on `axis`. With an error term, `by_root` chooses the bound."""

    def __init__(self, cells: Cells, axis: int, ordered: Sequence[bool], by_root: bool = False) -> None:
        self.cells = cells
        self.axis = axis
        self.ordered = ordered
        self.by_root = by_root
        self.present = as_rows(cells.spread.present, axis)
        self.profiles = as_rows(cells.residuals, axis)
        self._cumulative = ordered[1 - axis] and cells.spread.complete
        self.scores = cells.spread.replication**0.5 * self.profiles  # √r z
        if self._cumulative:
            self.scores = self.scores @ cumulative_contrasts(self.profiles.shape[1]).T

    @cached_property
    def distances(self) -> Array:
        if not self.cells.spread.complete:
            return shared_distances(self.scores, self.present)
        return np.array([((self.scores - score) ** 2).sum(axis=1) / 2 for score in self.scores])

    @property
    def known_distances(self) -> Array:
        """NaN where two levels share too few cells to differ."""
        shared = self.present.astype(float) @ self.present.T
        return np.where((shared > 1) | np.eye(len(shared), dtype=bool), self.distances, np.nan)

    def between(self, groups: Sequence[Group]) -> tuple[float, float]:
        """The sum of squares between groups, and the part of it that is judged.

        The rows of C give √n (a group's mean − the mean of all). For scores Z and distances D, C Z Z′C′ = −C D C′.
        """
        members = np.array([np.bincount(group, minlength=len(self.scores)) for group in groups])
        sizes = members.sum(axis=1, keepdims=True)
        contrasts = np.sqrt(sizes) * (members / sizes - members.sum(axis=0) / sizes.sum())
        products = -contrasts @ self.distances @ contrasts.T
        ss = max(float(np.trace(products)), 0.0)
        if len(groups) == 2 or not self.bound.single_contrasts:
            return ss, ss
        return ss, max(float(np.linalg.eigvalsh(products)[-1]), 0.0)

    @property
    def has_bound(self) -> bool:
        """Without an error term, the leading pattern must leave some df."""
        return bool(self.cells.df) or self.cells.interaction_df > sum(self.present.shape) - 3

    @cached_property
    def bound(self) -> Bound:
        cells = self.cells
        if not cells.df:
            return self.root_bound
        if self.by_root:
            largest = float(largest_roots(self.scores, self.present))
            return StudentizedRootBound(cells, largest, null_roots(cells.spread, self.axis, self._cumulative))
        # A factor's own order enters only if both are ordered. In a balanced table that can only raise the
        # critical value; in another it could discount the very level that is least precise.
        ordered = list(self.ordered)
        ordered[self.axis] = all(ordered) and cells.spread.balanced
        return total_bound(cells, ordered)

    @cached_property
    def root_bound(self) -> RootBound:
        cells = self.cells
        if not self.has_bound:
            raise LinfitError(
                "With one reading per cell, both factors need three or more levels, and few empty cells: otherwise "
                "nothing is left to estimate the error. Add replicates, or look at distances() and nonadditivity()."
            )
        largest = float(largest_roots(self.scores, self.present))
        if not cells.spread.complete:
            rest = float((beyond_leading_pattern(self.scores, self.present) ** 2).sum())
            return RootBound(largest, cells.beyond_rounding(rest), null_ratios(cells.spread, self.axis))
        rows, columns = self.profiles.shape
        rest = float((np.linalg.svd(self.scores, compute_uv=False)[1:] ** 2).sum())
        cov = cumulative_contrasts(columns) @ cumulative_contrasts(columns).T if self._cumulative else None
        return RootBound(largest, cells.beyond_rounding(rest), largest_root(columns - 1, rows - 1, cov, ratio=True))
