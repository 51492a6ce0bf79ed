"""`two_way`, and the object that it returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from linfit._base.arrays import Data
from linfit._base.errors import LinfitError, check_alpha, check_choice
from linfit.interaction.block_model import BlockModel
from linfit.interaction.bounds import NO_ERROR
from linfit.interaction.cells import Cells
from linfit.interaction.comparisons import Comparisons, total_bound
from linfit.interaction.groups import Grouping, Groups, check_runs, factor_axis, ordered_flags, read_groups
from linfit.interaction.nonadditivity import nonadditivity_table
from linfit.interaction.notes import search_notes, table_notes, with_doubts
from linfit.interaction.pictures import PlotKind, draw
from linfit.interaction.search import Found, search
from linfit.interaction.sources import cells_from_means, cells_from_readings
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Critical: TypeAlias = Literal["scheffe", "root"]

_MOST_SIMULATED = 400


def two_way(
    formula: str,
    data: Data,
    ordered: str | Sequence[str] | None = None,
    *,
    weights: str | None = None,
    freq: str | None = None,
    critical: Critical | None = None,
    error_ms: float | None = None,
    error_df: float | None = None,
    replicates: float | str | None = None,
) -> TwoWay:
    """A two-way table, such as varieties by sites, whose interaction is to be explained by groups: Hirotsu's method.

    Parameters
    ----------
    formula : str
        Such as "y ~ A*B". Both variables are factors, even if they are numbers. For a model with further terms use
        `Model.two_way`.
    data : frame, dict of columns, or path
        Cells may be empty. Rows with a missing value are dropped, and counted.
    ordered : str or list of str, optional
        The factor whose levels have a natural order, or a list of both, or "both".
    weights, freq : str, optional
        As for `fit`.
    critical : {"scheffe", "root"}, optional
        With an error term the default is "scheffe", which bounds the sum of squares between any number of groups.
        "root" bounds single contrasts by the largest root; it is smaller, so it finds more. Without an error term
        it is the only one.
    error_ms, error_df : float, optional
        For data that are cell means: the error mean square of one reading, and its df, which may be infinite.
    replicates : float or str, optional
        With `error_ms`: the number of readings behind each mean, or a column of them.

    Returns
    -------
    TwoWay

    Examples
    --------
    >>> import linfit
    >>> data = {"A": list("aabbcc") * 2, "B": list("xy") * 6, "y": [1, 9, 2, 9, 8, 1, 2, 8, 1, 8, 9, 2]}
    >>> linfit.two_way("y ~ A*B", data).groups("A").members
    [['a', 'b'], ['c']]
    """
    if error_ms is None and error_df is None and replicates is None:
        return TwoWay(cells_from_readings(formula, data, weights, freq), ordered, critical)
    if weights is not None or freq is not None:
        raise LinfitError("A table of means takes no weights= or freq=. Give the column of counts as replicates=.")
    return TwoWay(cells_from_means(formula, data, error_ms, error_df, replicates), ordered, critical)


class TwoWay(Result):
    """A table of cell means, with the analyses of its interaction. `linfit.two_way` and `Model.two_way` make one.

    Examples
    --------
    >>> import linfit
    >>> data = {"A": list("aabbcc") * 2, "B": list("xy") * 6, "y": [1, 9, 2, 9, 8, 1, 2, 8, 1, 8, 9, 2]}
    >>> linfit.two_way("y ~ A*B", data).table["x"].tolist()
    [1.5, 1.5, 8.5]
    """

    def __init__(self, cells: Cells, ordered: str | Sequence[str] | None, critical: Critical | None = None) -> None:
        if check_choice("critical", critical, (None, *get_args(Critical))) == "scheffe" and not cells.df:
            raise LinfitError("critical='scheffe' needs an error term. Leave it out, or give error_ms= and error_df=.")
        if not cells.df and not cells.spread.balanced:
            raise LinfitError(
                "Without replicates the cell means must be equally precise, and these are not. Leave out the weights, "
                "or fit a smaller model that leaves degrees of freedom for error."
            )
        if (
            not cells.spread.complete
            and (critical == "root" or not cells.df)
            and max(cells.means.shape) > _MOST_SIMULATED
        ):
            raise LinfitError(
                f"With empty cells the largest root is simulated, which takes at most {_MOST_SIMULATED} levels of a "
                "factor. Leave out the levels that have the fewest cells, or with an error term use critical='scheffe'."
            )
        self._ordered = ordered_flags(cells.factors, ordered)
        self._cells = with_doubts(cells)
        self._sides = [Comparisons(self._cells, axis, self._ordered, critical == "root") for axis in (0, 1)]
        self._found: dict[tuple[int, float], Found] = {}
        self._notes = table_notes(self._cells, self._ordered)
        table = pd.DataFrame(cells.means, cells.index(0), cells.index(1), copy=True)
        title = f"Means of {cells.response} by {cells.factors[0].name} and {cells.factors[1].name}"
        super().__init__(title, table, self._notes, statistics=False)

    def _axis(self, factor: str | None) -> int:
        return 0 if factor is None else factor_axis(self._cells.factors, factor)

    def distances(self, factor: str) -> Result:
        """The squared distance between the interaction profiles of each two levels: r/2 · ‖zᵢ − zⱼ‖².

        Parameters
        ----------
        factor : str

        Returns
        -------
        Result
            A square table of the `ss` that `between` gives for two levels. Its plot is a heat map.

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aabbcc") * 2, "B": list("xy") * 6, "y": [1, 9, 2, 9, 8, 1, 2, 8, 1, 8, 9, 2]}
        >>> linfit.two_way("y ~ A*B", data).distances("A").table["c"].round(6).tolist()
        [98.0, 98.0, 0.0]
        """
        axis = self._axis(factor)
        index = self._cells.index(axis)
        return Result(
            f"Squared distances between levels of {index.name}",
            pd.DataFrame(self._sides[axis].known_distances, index, index),
            self._notes,
            statistics=False,
            plotter=partial(self._plot_for, factor, "distances", 0.05),
        )

    def between(self, factor: str, groups: Groups, *, alpha: float = 0.05) -> Result:
        """Test whether groups of levels differ in their interaction, even groups chosen after seeing the data.

        Parameters
        ----------
        factor : str
        groups : list of lists of levels
            Two or more. They need not hold every level.
        alpha : float
            The error rate over all the comparisons that could be made.

        Returns
        -------
        Result
            One row, with `ss critical p`. Where the critical value is that of the largest root, three or more groups
            are judged by the best single contrast among them, in the further column `contrast_ss`.

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aabbcc") * 2, "B": list("xy") * 6, "y": [1, 9, 2, 9, 8, 1, 2, 8, 1, 8, 9, 2]}
        >>> print(linfit.two_way("y ~ A*B", data).between("A", [["a", "b"], ["c"]]).table.round(2))
               ss  critical    p
        A  130.67      5.14  0.0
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
        if side.bound.single_contrasts and len(parts) > 2:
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

        No two of the groups could be merged. The search is exact for an ordered factor and for up to 14 levels, and
        otherwise a heuristic.

        Parameters
        ----------
        factor : str
        alpha : float
            With no interaction, the chance of finding more than one group is at most this, or about this where a note
            calls the critical value an approximation.

        Returns
        -------
        Grouping
            Its plot shows the interaction profiles.

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aabbcc") * 2, "B": list("xy") * 6, "y": [1, 9, 2, 9, 8, 1, 2, 8, 1, 8, 9, 2]}
        >>> linfit.two_way("y ~ A*B", data).groups("A").table["group"].tolist()
        [1, 1, 2]
        """
        axis = self._axis(factor)
        found = self._search(axis, check_alpha(alpha))
        return Grouping(
            self._cells.factors[axis],
            found.groups,
            found.optimal and found.proven,
            [*self._notes, *search_notes(self._sides[axis], found, alpha)],
            partial(self._plot_for, factor, "profiles", alpha),
        )

    def block_model(self, groups: Mapping[str, Groups] | None = None, *, alpha: float = 0.05) -> BlockModel:
        """Fit the main effects, and one interaction for each block of a row group and a column group.

        Parameters
        ----------
        groups : dict, optional
            Each factor's groups, as lists of levels or as a result of `groups`.
        alpha : float
            The level of the search, which groups any factor that `groups` leaves out.

        Returns
        -------
        BlockModel

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aabbcc") * 2, "B": list("xy") * 6, "y": [1, 9, 2, 9, 8, 1, 2, 8, 1, 8, 9, 2]}
        >>> linfit.two_way("y ~ A*B", data).block_model().table["estimate"].round(6).tolist()
        [1.5, 8.5, 1.5, 8.5, 8.5, 1.5]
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
        """The test of the whole interaction against the error term.

        For each ordered factor it accumulates along the levels, which gives it power against trends and steps.

        Returns
        -------
        Result
            One row, with `ss df den_df F p`.

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aabbcc") * 2, "B": list("xy") * 6, "y": [1, 9, 2, 9, 8, 1, 2, 8, 1, 8, 9, 2]}
        >>> linfit.two_way("y ~ A*B", data).overall().table["F"].round(2).item()
        130.67
        """
        if not self._cells.df:
            raise LinfitError("With one reading per cell there is no error term to test against. Use nonadditivity().")
        row, notes = total_bound(self._cells, self._ordered).test()
        table = pd.DataFrame(row, index=[":".join(factor.name for factor in self._cells.factors)])
        return Result("Test of the interaction", table, [*self._notes, *notes])

    def nonadditivity(self, factor: str | None = None) -> Result:
        """Tukey's, Mandel's, and Johnson and Graybill's tests of interaction, for one reading per cell.

        Parameters
        ----------
        factor : str, optional
            Mandel's test fits a slope for each of its levels, on the means of the other. The default is the first.

        Returns
        -------
        Result
            A row for each test, with `statistic df den_df p`.

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aaabbbcccddd"), "B": list("xyz") * 4, "y": [1, 3, 4, 3, 4, 7, 3, 7, 12, 4, 9, 13]}
        >>> linfit.two_way("y ~ A*B", data).nonadditivity().table.index.tolist()
        ['tukey', 'mandel', 'johnson-graybill']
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
        """Draw the levels of a factor by group.

        Parameters
        ----------
        ax : matplotlib axes, optional
        factor : str, optional
            The factor that is grouped; by default the first.
        kind : {"profiles", "distances", "biplot"}
            Each level's interaction residuals across the other factor; a heat map of the squared distances; or the
            AMMI biplot, which shows the levels of both factors on the interaction's two leading patterns.
        groups : list of lists of levels, optional
            By default those that the search finds.
        alpha : float
            The level of the search.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aaabbbcccddd"), "B": list("xyz") * 4, "y": [1, 3, 4, 3, 4, 7, 3, 7, 12, 4, 9, 13]}
        >>> ax = linfit.two_way("y ~ A*B", data).plot(kind="biplot")
        """
        axis = self._axis(factor)
        check_choice("kind", kind, get_args(PlotKind))
        side = self._sides[axis]
        critical = side.bound.critical(check_alpha(alpha)) if side.has_bound else np.nan
        own, other = ([tuple(range(size))] for size in side.present.shape)
        if groups is not None:
            own = read_groups(self._cells.factors[axis], groups, complete=True)
        elif not np.isnan(critical):
            own = self._search(axis, alpha).groups
        if kind != "distances" and not np.isnan(critical):
            other = self._search(1 - axis, alpha).groups
        return draw(side, kind, own, other, critical, ax)

    def _plot_for(self, factor: str, kind: PlotKind, alpha: float, result: Result, ax: Axes | None) -> Axes:
        return self.plot(ax, factor=factor, kind=kind, alpha=alpha)
