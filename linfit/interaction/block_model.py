"""The model in which the interaction is constant within each block of a row group and a column group."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes
from linfit._base.errors import check_alpha, check_flag, listed, warn
from linfit._base.notes import Caveat
from linfit.interaction.bounds import ScheffeBound, ratio_p
from linfit.interaction.cells import Cells, as_rows
from linfit.interaction.groups import factor_axis, members_of
from linfit.interaction.roots import leading_share, null_shares
from linfit.interaction.splits import Group
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class BlockModel(Result):
    """The additive fit plus one interaction for each block: a row per cell, with `estimate se`.

    `TwoWay.block_model` makes one.

    Attributes
    ----------
    sigma2, df : float
        The error variance behind the standard errors, and its degrees of freedom.
    members : dict
        The groups of each factor, as lists of levels.
    lack_of_fit : Result
        The test of the interaction that the blocks leave. With an error term it has `ss df den_df F p`. Without
        one it has `ss df share p`: the share of ss in its leading pattern, which is large if a pattern is left.

    Examples
    --------
    >>> import linfit
    >>> data = {"A": list("aabbcc") * 2, "B": list("xy") * 6, "y": [1, 9, 2, 9, 8, 1, 2, 8, 1, 8, 9, 2]}
    >>> linfit.two_way("y ~ A*B", data).block_model().members
    {'A': [['a', 'b'], ['c']], 'B': [['x'], ['y']]}
    """

    def __init__(self, cells: Cells, groups: Sequence[Sequence[Group]], notes: Iterable[str]) -> None:
        self._cells = cells
        self._groups = groups
        self._fit = cells.spread.block_fit(groups)
        self.members = {f.name: members_of(f, own) for f, own in zip(cells.factors, groups, strict=True)}
        self._fitted, variances = cells.fitted(self._fit, *map(np.eye, cells.means.shape))
        residuals = self._fit.residuals(cells.centred)
        self.sigma2 = cells.sigma2
        self.df = cells.df or self._fit.df
        if not cells.df and self.df:
            self.sigma2 = cells.spread.replication * float((residuals**2).sum()) / self.df
        source = "" if cells.df else ", from what the block model leaves"
        self._shared_notes = [
            *notes,
            f"σ² = {self.sigma2:.6g} on {self.df:.6g} df{source}. Standard errors take the groups as given beforehand."
            if self.df
            else "Every level is a group of its own, which leaves no df for standard errors. Merge some levels.",
        ]
        if np.isnan(self._fitted).any():
            self._shared_notes.append("Cells that the readings do not determine, as in an empty block, are NaN.")
        self.lack_of_fit = self._test_residuals(residuals)
        described = [
            f"Groups of {name}: {listed(f'({listed(levels)})' for levels in own)}."
            for name, own in self.members.items()
        ]
        if not np.isnan(self._lack_p):
            described.append(f"Lack of fit, on {self._fit.df} df: p = {self._lack_p:.2g}; see .lack_of_fit.")
        table = pd.DataFrame(
            {"estimate": self._fitted.ravel(), "se": np.sqrt(self.sigma2 * variances.ravel())},
            index=pd.MultiIndex.from_product([cells.index(0), cells.index(1)]),
        )
        super().__init__(f"Block model of {cells.response}", table, [*described, *self._shared_notes])

    def _test_residuals(self, residuals: Array) -> Result:
        cells = self._cells
        df = self._fit.df
        squares = float((residuals**2).sum()) if df else 0.0
        untested = ["The blocks leave nothing to test."]
        if cells.df:
            row = {"ss": 0.0, "df": df, "den_df": cells.df, "F": np.nan, "p": np.nan}
            notes = untested
            if df:
                row, notes = ScheffeBound(cells, squares, df, self._fit.moments()).test()
        else:
            row = {"ss": cells.spread.replication * squares, "df": df, "share": np.nan, "p": np.nan}
            notes = untested
            if np.isfinite(cells.beyond_rounding(row["ss"])):
                shares = null_shares(cells.spread, self._fit)
                if np.ptp(shares.values) > 1e-9:
                    row["share"] = float(leading_share(residuals))
                    row["p"] = ratio_p(shares, row["share"])
                    notes = [f"With no error term, share is tested by simulation, from {shares.draws:,} draws."]
        notes = [*cells.caveats, *notes, "The groups are taken as given beforehand."]
        return Result("Lack of fit of the block model", pd.DataFrame(row, index=["Lack of fit"]), notes)

    @property
    def _lack_p(self) -> float:
        return float(self.lack_of_fit.table["p"].iloc[0])

    def _estimates(self, axis: int, own: Array, other: Array) -> tuple[Array, Array]:
        """Weighted sums of the fit and their standard errors: one for each row of `own`, which weighs `axis`."""
        left, right = (other[None], own) if axis else (own, other[None])
        values, variances = self._cells.fitted(self._fit, left, right)
        return values.ravel(), np.sqrt(self.sigma2 * variances.ravel())

    def best(self, factor: str, *, smallest: bool = False, alpha: float = 0.05) -> Result:
        """The best level of `factor` for each group of the other factor, such as a variety for each group of sites.

        Parameters
        ----------
        factor : str
            The factor whose levels compete.
        smallest : bool
            Whether the smallest response is the best, not the largest.
        alpha : float
            If the block model's lack of fit is significant at this level, a warning says so, and names the cell in
            which the choice is most clearly beaten.

        Returns
        -------
        Result
            A row for each group: its `members`, the `best` level, that level's `estimate` and `se` averaged over the
            group, the `runner_up`, and the `lead` over it with `lead_se`.

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aabbcc") * 2, "B": list("xy") * 6, "y": [1, 9, 2, 9, 8, 1, 2, 8, 1, 8, 9, 2]}
        >>> linfit.two_way("y ~ A*B", data).block_model().best("B").table["best"].tolist()
        ['y', 'x']
        """
        axis = factor_axis(self._cells.factors, factor)
        sign = -1 if check_flag("smallest", smallest) else 1
        own, other = (self._cells.factors[which] for which in (axis, 1 - axis))
        unit = np.eye(len(own.levels))
        chosen = np.zeros(len(other.levels), int)
        rows = []
        for group, members in zip(self._groups[1 - axis], self.members[other.name], strict=True):
            shares = np.bincount(group, minlength=len(other.levels)) / len(group)
            estimates = as_rows(self._fitted, axis)[:, list(group)].mean(axis=1)
            first, second = np.argsort(-sign * estimates, kind="stable")[:2]
            values, se = self._estimates(axis, np.array([unit[first], sign * (unit[first] - unit[second])]), shares)
            best, runner_up = (None if np.isnan(estimates[code]) else own.levels[code] for code in (first, second))
            rows.append([", ".join(map(str, members)), best, values[0], se[0], runner_up, values[1], se[1]])
            chosen[list(group)] = first
        table = pd.DataFrame(
            rows,
            index=pd.RangeIndex(1, len(rows) + 1, name="group"),
            columns=["members", "best", "estimate", "se", "runner_up", "lead", "lead_se"],
        )
        notes = [
            f"Best means the {'smallest' if smallest else 'largest'} {self._cells.response}. "
            "A level that is picked as the best tends to look better than it is."
        ]
        if self._lack_p < check_alpha(alpha):
            notes.insert(0, self._doubt(axis, sign, chosen))
            warn(notes[0])
        return Result(f"Best {own.name} for each group of {other.name}", table, [*notes, *self._shared_notes])

    def _doubt(self, axis: int, sign: int, chosen: Codes) -> Caveat:
        """`chosen` is the best level on `axis`, for each level of the other factor."""
        cells = self._cells
        own, other = (cells.factors[which] for which in (axis, 1 - axis))
        means = as_rows(cells.means, axis)
        columns = np.arange(len(chosen))
        if cells.spread.values.ndim == 2:
            variances = as_rows(cells.spread.values, axis)
            covariances = np.zeros_like(variances)
        else:
            within = np.einsum("ijil->jli" if axis else "ijkj->ikj", cells.spread.values)
            variances = np.einsum("iij->ij", within)
            covariances = within[:, chosen, columns]
        spreads = variances + variances[chosen, columns] - 2 * covariances
        with np.errstate(invalid="ignore", divide="ignore"):
            leads = sign * (means - means[chosen, columns]) / np.sqrt(self.sigma2 * spreads)
        rival, place = np.unravel_index(np.argmax(np.where(np.isfinite(leads), leads, 0)), leads.shape)
        beaten = "No level that is named here is beaten in any cell, but the estimates are biased."
        if leads[rival, place] > 0:
            beaten = (
                f"At {other.name} {other.levels[place]}, {own.levels[rival]} beats {own.levels[chosen[place]]} by "
                f"{leads[rival, place]:.1f} standard errors, the clearest such case."
            )
        return Caveat(
            f"The block model lacks fit (p = {self._lack_p:.2g}), so the best level may differ within a group. "
            f"{beaten} Give finer groups, or compare the cell means themselves."
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the fitted means of each group of the first factor.

        Parameters
        ----------
        ax : matplotlib axes, optional
            The default is those of a new figure.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aabbcc") * 2, "B": list("xy") * 6, "y": [1, 9, 2, 9, 8, 1, 2, 8, 1, 8, 9, 2]}
        >>> ax = linfit.two_way("y ~ A*B", data).block_model().plot()
        """
        from linfit.report.plots.interaction import draw_group_means

        cells = self._cells
        fitted = pd.DataFrame(self._fitted, cells.index(0), cells.index(1))
        return draw_group_means(fitted, self._groups[0], self._groups[1], cells.response, cells.caveats, ax)
