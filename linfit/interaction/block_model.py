"""The model in which the interaction is constant within each block of a row group and a column group."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit._base.errors import check_flag, listed
from linfit.interaction.cells import Cells, Product, centring
from linfit.interaction.groups import factor_axis, members_of
from linfit.interaction.splits import Group, group_numbers
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _averaging(groups: Sequence[Group]) -> Array:
    """The matrix that replaces each level by the mean of its group."""
    numbers = group_numbers(groups)
    same = numbers[:, None] == numbers
    return same / same.sum(axis=1)


class BlockModel(Result):
    """The additive fit plus each block's mean interaction: a row per cell, with `estimate se`.

    Attributes
    ----------
    sigma2, df : float
        The error variance behind the standard errors, and its degrees of freedom.
    members : dict
        The groups of each factor, as lists of levels.
    """

    def __init__(self, cells: Cells, groups: Sequence[Sequence[Group]], notes: Iterable[str]) -> None:
        self._cells = cells
        self._groups = groups
        self.members = {f.name: members_of(f, own) for f, own in zip(cells.factors, groups, strict=True)}
        (a, b) = cells.means.shape
        (rows, columns) = map(_averaging, groups)
        self._products: list[Product] = [
            (np.eye(a), np.full((b, b), 1 / b)),
            (np.full((a, a), 1 / a), centring(b)),
            (rows - 1 / a, columns - 1 / b),
        ]
        unexplained = cells.residuals - rows @ cells.residuals @ columns
        self._fitted = cells.means - unexplained
        self.sigma2 = cells.sigma2
        self.df = cells.df
        if not cells.df:
            self.df = cells.interaction_df - (len(groups[0]) - 1) * (len(groups[1]) - 1)
            self.sigma2 = cells.spread.replication * float((unexplained**2).sum()) / self.df if self.df else np.nan
        source = "" if cells.df else ", from what the block model leaves"
        self._shared_notes = [
            *notes,
            f"σ² = {self.sigma2:.6g} on {self.df:.6g} df{source}. Standard errors take the groups as given beforehand."
            if self.df
            else "Every level is a group of its own, which leaves no df for standard errors. Merge some levels.",
        ]
        described = [
            f"Groups of {name}: {listed(f'({listed(levels)})' for levels in own)}."
            for name, own in self.members.items()
        ]
        table = pd.DataFrame(
            {"estimate": self._fitted.ravel(), "se": self._se(self._products).ravel()},
            index=pd.MultiIndex.from_product([cells.index(0), cells.index(1)]),
        )
        super().__init__(f"Block model of {cells.response}", table, [*described, *self._shared_notes])

    def _se(self, products: Sequence[Product]) -> Array:
        return np.sqrt(self.sigma2 * np.maximum(self._cells.spread.variances(products), 0))

    def _combination(self, axis: int, own: Array, other: Array) -> tuple[float, float]:
        """The estimate and standard error of a weighted sum of the fit; `own` weighs the levels on `axis`."""
        rows, columns = (other, own) if axis else (own, other)
        products = [(rows[None] @ left, columns[None] @ right) for left, right in self._products]
        return float(rows @ self._fitted @ columns), float(self._se(products)[0, 0])

    def best(self, factor: str, *, smallest: bool = False) -> Result:
        """The best level of `factor` for each group of the other factor.

        The columns are the group's `members`, the `best` level, its `estimate` and `se` averaged over the group, the
        `runner_up`, and the `lead` over it with `lead_se`. The best is the largest, unless `smallest` is true.
        """
        axis = factor_axis(self._cells.factors, factor)
        sign = -1 if check_flag("smallest", smallest) else 1
        own = self._cells.factors[axis]
        other = self._cells.factors[1 - axis]
        fitted = self._fitted if axis else self._fitted.T
        unit = np.eye(len(own.levels))
        rows = []
        for group, members in zip(self._groups[1 - axis], self.members[other.name], strict=True):
            shares = np.bincount(group, minlength=len(other.levels)) / len(group)
            first, second = np.argsort(-sign * shares @ fitted, kind="stable")[:2]
            best = self._combination(axis, unit[first], shares)
            lead = self._combination(axis, sign * (unit[first] - unit[second]), shares)
            rows.append([", ".join(map(str, members)), own.levels[first], *best, own.levels[second], *lead])
        table = pd.DataFrame(
            rows,
            index=pd.RangeIndex(1, len(rows) + 1, name="group"),
            columns=["members", "best", "estimate", "se", "runner_up", "lead", "lead_se"],
        )
        note = (
            f"Best means the {'smallest' if smallest else 'largest'} {self._cells.response}. "
            "A level that is picked as the best tends to look better than it is."
        )
        return Result(f"Best {own.name} for each group of {other.name}", table, [note, *self._shared_notes])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the fitted means of each group of the first factor, and return the axes."""
        from linfit.report.plots.interaction import plot_group_means

        return plot_group_means(self._cells, self._fitted, self._groups[0], self._groups[1], ax)
