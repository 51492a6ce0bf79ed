"""The scores of one factor's levels, and the one critical value that serves every comparison among them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.inference.anova import f_tail
from linfit.interaction.cells import Cells, centring, cumulative_contrasts
from linfit.interaction.distribution import LargestRoot, largest_root
from linfit.interaction.splits import Group

NO_ERROR = "The table leaves no error to test against: it fits exactly."


def contrasts(size: int, ordered: bool) -> Array:
    return cumulative_contrasts(size) if ordered else centring(size)


class ScheffeBound:
    """With an error term: a comparison is judged as if it were the total of which it is a part."""

    def __init__(self, cells: Cells, ordered: Sequence[bool]) -> None:
        left, right = (contrasts(size, flag) for size, flag in zip(cells.means.shape, ordered, strict=True))
        first, second = cells.spread.moments(left, right)
        self.total = cells.spread.replication * float(((left @ cells.residuals @ right.T) ** 2).sum())
        self.expected = cells.spread.replication * first * cells.beyond_rounding(cells.sigma2)
        self.df = first**2 / second
        self.den_df = cells.df
        self.exact = abs(self.df - cells.interaction_df) <= 1e-9 * self.df
        if self.exact:
            self.df = cells.interaction_df

    def critical(self, alpha: float) -> float:
        if self.den_df > 1e10:
            return self.expected * float(special.chdtri(self.df, alpha)) / self.df
        return self.expected / float(special.fdtri(self.den_df, self.df, alpha))

    def p(self, ss: float) -> float:
        return float(f_tail(np.array(ss / self.expected), np.array(self.df), np.array(self.den_df)))

    def note(self, alpha: float) -> str:
        how = "" if self.exact else ", an approximation that matches two moments"
        return f"The critical value comes from F with {self.df:.6g} and {self.den_df:.6g} df{how}."


class RootBound:
    """Without one: a contrast is judged as if it were the largest root, against the other roots."""

    def __init__(self, cells: Cells, scores: Array, distribution: LargestRoot) -> None:
        roots = np.linalg.svd(scores, compute_uv=False) ** 2
        self.largest = float(roots[0])
        self.rest = cells.beyond_rounding(float(roots[1:].sum()))
        self.distribution = distribution

    def critical(self, alpha: float) -> float:
        u = self.distribution.ppf(1 - alpha)
        if self.distribution.se(u) > alpha / 5:
            raise LinfitError(
                f"alpha={alpha:g} is too small for a critical value simulated with {self.distribution.draws:,} draws. "
                f"Give at least {25 / self.distribution.draws:.1e}."
            )
        return u / (1 - u) * self.rest if u < 1 else np.inf

    def p(self, ss: float) -> float:
        return ratio_p(self.distribution, ss / (ss + self.rest))

    def note(self, alpha: float) -> str:
        u, se = self.distribution.ppf(1 - alpha), self.distribution.ppf_se(1 - alpha)
        how = f"simulated, standard error {se:.1g}" if se else "exact"
        return (
            f"The critical value comes from the largest root over the trace: u = {u:.4f} ({how}). With no error term, "
            "all interaction beyond the leading pattern counts as error."
        )


def ratio_p(distribution: LargestRoot, ratio: float) -> float:
    """A p value, which a simulation cannot put below one draw's share."""
    p = distribution.sf(ratio)
    return max(p, 1 / distribution.draws) if distribution.se(ratio) > 0 else p


class Comparisons:
    """Comparisons among the levels of the factor on `axis`."""

    def __init__(self, cells: Cells, axis: int, ordered: Sequence[bool]) -> None:
        self.cells = cells
        self.axis = axis
        self.ordered = ordered
        self.profiles = cells.residuals.T if axis else cells.residuals
        self._across = contrasts(self.profiles.shape[1], ordered[1 - axis])
        self.scores = cells.spread.replication**0.5 * self.profiles @ self._across.T  # √r z

    @cached_property
    def distances(self) -> Array:
        return np.array([((self.scores - score) ** 2).sum(axis=1) / 2 for score in self.scores])

    def between(self, groups: Sequence[Group]) -> tuple[float, float]:
        """The sum of squares between groups, and the part of it that is judged."""
        sizes = np.array([len(group) for group in groups])
        means = np.array([self.scores[list(group)].mean(axis=0) for group in groups])
        deviations = np.sqrt(sizes)[:, None] * (means - np.average(means, axis=0, weights=sizes))
        ss = float((deviations**2).sum())
        return ss, ss if self.cells.df or len(groups) == 2 else float(np.linalg.norm(deviations, 2) ** 2)

    @cached_property
    def bound(self) -> ScheffeBound | RootBound:
        if self.cells.df:
            # A factor's own order enters only if both are ordered. In a balanced table that can only raise the
            # critical value; in another it could discount the very level that is least precise.
            ordered = list(self.ordered)
            ordered[self.axis] = all(ordered) and self.cells.spread.balanced
            return ScheffeBound(self.cells, ordered)
        rows, columns = self.profiles.shape
        if min(rows, columns) < 3:
            raise LinfitError(
                "With one reading per cell, both factors need three or more levels: otherwise nothing is left to "
                "estimate the error. Add replicates, or look at distances() and nonadditivity()."
            )
        cov = self._across @ self._across.T if self.ordered[1 - self.axis] else None
        return RootBound(self.cells, self.scores, largest_root(columns - 1, rows - 1, cov, ratio=True))
