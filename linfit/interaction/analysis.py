"""`two_way`, and the object that it returns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd

from linfit._base.arrays import Data
from linfit._base.errors import LinfitError, check_alpha, check_choice, listed, warn
from linfit.design.layout import Factor
from linfit.interaction.block_model import BlockModel
from linfit.interaction.cells import Cells
from linfit.interaction.comparisons import NO_ERROR, Comparisons, RootBound, ScheffeBound
from linfit.interaction.groups import Grouping, Groups, check_runs, factor_axis, read_groups
from linfit.interaction.nonadditivity import nonadditivity_table
from linfit.interaction.search import MOST_EXACT, Found, search
from linfit.interaction.sources import cells_from_data
from linfit.interaction.splits import MOST_ENUMERATED, Group
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PlotKind: TypeAlias = Literal["profiles", "distances"]


def two_way(
    formula: str,
    data: Data,
    ordered: str | Sequence[str] | None = None,
    *,
    weights: str | None = None,
    freq: str | None = None,
) -> TwoWay:
    """A two-way table whose interaction is to be explained by groups of levels, by Hirotsu's method.

    Parameters
    ----------
    formula : str
        Such as "y ~ A*B". Both variables are factors, even if they are numbers. For a model with further terms use
        `Model.two_way`.
    data : frame, dict of columns, or path
        Every cell needs a reading. Rows with a missing value are dropped, and counted.
    ordered : str or list of str, optional
        The factor whose levels have a natural order, or a list of both, or "both".
    weights, freq : str, optional
        As for `fit`.

    Examples
    --------
    >>> import linfit
    >>> data = {"A": list("aabbcc") * 2, "B": list("xy") * 6, "y": [1, 9, 2, 9, 8, 1, 2, 8, 1, 8, 9, 2]}
    >>> linfit.two_way("y ~ A*B", data).groups("A").members
    [['a', 'b'], ['c']]
    """
    return TwoWay(cells_from_data(formula, data, weights, freq), ordered)


def _ordered_flags(factors: Sequence[Factor], ordered: str | Sequence[str] | None) -> tuple[bool, ...]:
    names = [factor.name for factor in factors]
    if isinstance(ordered, str):
        ordered = names if ordered == "both" and ordered not in names else [ordered]
    if ordered is not None and not isinstance(ordered, list | tuple | set):
        raise LinfitError(f"ordered= takes the name of a factor, or both as in {names}, not {ordered!r}.")
    axes = {factor_axis(factors, name) for name in ordered or ()}
    return 0 in axes, 1 in axes


def _order_note(factor: Factor) -> str:
    """State the order, and warn where the alphabet has put "day10" before "day2"."""
    texts = [level for level in factor.levels if isinstance(level, str)]
    parts = [re.fullmatch(r"(\D*)(\d+\.?\d*)(\D*)", text) for text in texts]
    if texts == sorted(texts) and all(parts) and len({(part[1], part[3]) for part in parts if part}) == 1:
        numbers = [float(part[2]) for part in parts if part]
        if numbers not in (sorted(numbers), sorted(numbers, reverse=True)):
            warn(
                f"The levels of {factor.name} are in alphabetical order ({listed(texts)}), not in that of their "
                "numbers. To set the order, make the column a Categorical."
            )
    return f"{factor.name} is ordered: {listed(factor.levels, 12)}."


class TwoWay(Result):
    """A table of cell means, with the analyses of its interaction. `linfit.two_way` and `Model.two_way` make one."""

    def __init__(self, cells: Cells, ordered: str | Sequence[str] | None) -> None:
        self._cells = cells
        self._ordered = _ordered_flags(cells.factors, ordered)
        self._sides = [Comparisons(cells, axis, self._ordered) for axis in (0, 1)]
        self._found: dict[tuple[int, float], Found] = {}
        notes = [*cells.caveats, *cells.notes]
        notes += [_order_note(factor) for factor, flag in zip(cells.factors, self._ordered, strict=True) if flag]
        if not cells.spread.balanced:
            notes.append(
                "The cell means are not equally precise, or not independent. They count equally, with an effective "
                f"replication of {cells.spread.replication:.4g}, and the critical value allows for their covariance."
            )
        table = pd.DataFrame(cells.means, cells.index(0), cells.index(1), copy=True)
        self._notes = tuple(notes)
        title = f"Means of {cells.response} by {cells.factors[0].name} and {cells.factors[1].name}"
        super().__init__(title, table, notes, statistics=False)

    def _axis(self, factor: str | None) -> int:
        return 0 if factor is None else factor_axis(self._cells.factors, factor)

    def distances(self, factor: str) -> Result:
        """The squared distance between the interaction profiles of each two levels, as a square table.

        It is r/2 · ‖zᵢ − zⱼ‖², the `ss` that `between` gives for the two levels. Its plot is a heat map.
        """
        axis = self._axis(factor)
        index = self._cells.index(axis)
        return Result(
            f"Squared distances between levels of {index.name}",
            pd.DataFrame(self._sides[axis].distances, index, index, copy=True),
            self._notes,
            statistics=False,
            plotter=partial(self._plot_for, factor, "distances", 0.05),
        )

    def between(self, factor: str, groups: Groups, *, alpha: float = 0.05) -> Result:
        """Test whether groups of levels differ in their interaction: one row, with `ss critical p`.

        `groups` is two or more lists of levels, and need not hold every level. The test is valid for any number of
        groupings, even those chosen after seeing the data. With one reading per cell and three or more groups, what
        is judged is the best single contrast among them, in the further column `contrast_ss`.
        """
        axis = self._axis(factor)
        alpha = check_alpha(alpha)
        own = self._cells.factors[axis]
        side = self._sides[axis]
        parts = read_groups(own, groups, complete=False)
        if len(parts) < 2:
            raise LinfitError(f"There is nothing to compare. Give two or more groups of {own.name}.")
        if self._ordered[axis]:
            check_runs(own, parts)
        ss, judged = side.between(parts)
        row = {"ss": ss, "critical": side.bound.critical(alpha), "p": side.bound.p(judged)}
        notes = [*self._notes, NO_ERROR if np.isnan(row["critical"]) else side.bound.note(alpha)]
        if row["critical"] > 0:
            notes.append(f"It is for an error rate of {alpha:g} over all comparisons of {own.name}.")
        if not self._cells.df and len(parts) > 2:
            row["contrast_ss"] = judged
            notes.append("The critical value and p apply to contrast_ss, the best single contrast among the groups.")
        return Result(f"Interaction between groups of {own.name}", pd.DataFrame(row, index=[own.name]), notes)

    def _search(self, axis: int, alpha: float) -> Found:
        if (axis, alpha) not in self._found:
            side = self._sides[axis]
            if np.isnan(critical := side.bound.critical(alpha)):
                raise LinfitError(f"{NO_ERROR} Levels that behave alike are at 0 in distances().")
            self._found[axis, alpha] = search(side.distances, critical, self._ordered[axis])
        return self._found[axis, alpha]

    def groups(self, factor: str, *, alpha: float = 0.05) -> Grouping:
        """Search for groups of near levels in which no pair, and no split in two, is significant.

        No two of the groups could be merged. With no interaction, the chance of finding more than one group is at most
        `alpha`, or about that where a note calls the critical value an approximation. The search is exact for an
        ordered factor and for up to 14 levels, and otherwise a heuristic. Its plot shows the interaction profiles.
        """
        axis = self._axis(factor)
        alpha = check_alpha(alpha)
        found = self._search(axis, alpha)
        return Grouping(
            self._cells.factors[axis],
            found.groups,
            found.optimal and found.proven,
            [*self._notes, *_search_notes(self._sides[axis], found, alpha)],
            partial(self._plot_for, factor, "profiles", alpha),
        )

    def block_model(self, groups: Mapping[str, Groups] | None = None, *, alpha: float = 0.05) -> BlockModel:
        """Fit the main effects, and one interaction for each block of a row group and a column group.

        `groups` gives each factor's groups, as lists of levels or as a result of `groups`. For a factor that it
        leaves out, the search finds them, at level `alpha`.
        """
        if groups is not None and not isinstance(groups, Mapping):
            raise LinfitError("Give a dict of factors and their groups, such as {'A': [['a1'], ['a2', 'a3']]}.")
        given = {factor_axis(self._cells.factors, name): value for name, value in (groups or {}).items()}
        alpha = check_alpha(alpha)
        parts = []
        notes = list(self._notes)
        for axis, factor in enumerate(self._cells.factors):
            if axis in given:
                parts.append(read_groups(factor, given[axis], complete=True))
            else:
                parts.append(self._search(axis, alpha).groups)
                notes.append(f"The groups of {factor.name} come from the search, at alpha = {alpha:g}.")
        if min(map(len, parts)) == 1:
            notes.append(
                "A factor has only one group, so the fit is additive. To keep its levels apart, make each a group."
            )
        return BlockModel(self._cells, parts, notes)

    def overall(self) -> Result:
        """The test of the whole interaction against the error term: one row, with `ss df den_df F p`.

        For each ordered factor it accumulates along the levels, which gives it power against trends and steps.
        """
        if not self._cells.df:
            raise LinfitError("With one reading per cell there is no error term to test against. Use nonadditivity().")
        bound = ScheffeBound(self._cells, self._ordered)
        row = {"ss": bound.total, "df": bound.df, "den_df": bound.den_df, "F": bound.total / bound.expected}
        table = pd.DataFrame(row | {"p": bound.p(bound.total)}, index=[":".join(f.name for f in self._cells.factors)])
        notes = [] if bound.exact else ["F is ss over its expectation under no interaction; df matches two moments."]
        if np.isnan(bound.expected):
            notes.append(NO_ERROR)
        return Result("Test of the interaction", table, [*self._notes, *notes])

    def nonadditivity(self, factor: str | None = None) -> Result:
        """Tukey's, Mandel's, and Johnson and Graybill's tests for one reading per cell: `statistic df den_df p`.

        Mandel's test fits a slope for each level of `factor`, by default the first, on the means of the other.
        """
        if self._cells.df:
            raise LinfitError(
                "These tests are for one reading per cell. This table has an error term, so use overall()."
            )
        table, notes = nonadditivity_table(self._cells, self._axis(factor))
        if any(self._ordered):
            notes.append("These tests do not use the order of the levels.")
        return Result("Tests of non-additivity", table, [*self._cells.caveats, *self._cells.notes, *notes])

    def plot(
        self,
        ax: Axes | None = None,
        *,
        factor: str | None = None,
        kind: PlotKind = "profiles",
        groups: Groups | None = None,
        alpha: float = 0.05,
    ) -> Axes:
        """Draw the levels of a factor by group, and return the axes.

        Parameters
        ----------
        ax : matplotlib axes, optional
        factor : str, optional
            The factor that is grouped; by default the first.
        kind : {"profiles", "distances"}
            Each level's interaction residuals across the other factor, or a heat map of the squared distances.
        groups : list of lists of levels, optional
            By default those that the search finds at level `alpha`.
        """
        from linfit.report.plots import interaction

        axis = self._axis(factor)
        alpha = check_alpha(alpha)
        side = self._sides[axis]
        critical = self._critical_if_any(axis, alpha)
        parts: list[Group] = [tuple(range(len(side.scores)))]
        if groups is not None:
            parts = read_groups(self._cells.factors[axis], groups, complete=True)
        elif critical is not None:
            parts = self._search(axis, alpha).groups
        if check_choice("kind", kind, ("profiles", "distances")) == "distances":
            return interaction.plot_distances(self._cells, axis, side.distances, parts, critical, ax)
        across = list(range(side.profiles.shape[1]))
        if critical is not None and not self._ordered[1 - axis]:
            across = [code for group in self._search(1 - axis, alpha).groups for code in group]
        return interaction.plot_profiles(self._cells, axis, parts, across, ax)

    def _plot_for(self, factor: str, kind: PlotKind, alpha: float, result: Result, ax: Axes | None) -> Axes:
        return self.plot(ax, factor=factor, kind=kind, alpha=alpha)

    def _critical_if_any(self, axis: int, alpha: float) -> float | None:
        if not self._cells.df and min(self._cells.means.shape) < 3:
            return None
        critical = self._sides[axis].bound.critical(alpha)
        return None if np.isnan(critical) else critical


def _search_notes(side: Comparisons, found: Found, alpha: float) -> list[str]:
    bound = side.bound
    critical = bound.critical(alpha)
    notes = [f"No pair or split within a group exceeds the critical value {critical:.6g} (alpha = {alpha:g})."]
    if len(found.groups) > 1:
        ss, judged = side.between(found.groups)
        contrast = f", of which the best contrast has {judged:.6g}" if judged != ss else ""
        notes.append(f"The sum of squares between the {len(found.groups)} groups is {ss:.6g}{contrast}.")
    elif (bound.largest if isinstance(bound, RootBound) else bound.total) > critical:
        notes.append("The interaction as a whole is significant, but it is spread too thinly for any split to be.")
    if not found.optimal:
        notes.append(f"With more than {MOST_EXACT} levels the search is a heuristic: a better grouping may exist.")
    if not found.proven:
        notes.append(f"The splits of a group of more than {MOST_ENUMERATED} levels were searched, not all tried.")
    return [*notes, bound.note(alpha)]
