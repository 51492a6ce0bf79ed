"""Groups of levels: reading those that a user gives, and showing those that the search found."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from linfit._base.arrays import Level
from linfit._base.errors import LinfitError, listed, unknown
from linfit.design.layout import Factor
from linfit.design.levels import level_codes
from linfit.interaction.splits import Group, group_numbers
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Grouping(Result):
    """The groups that the search found: a row per level, with its `group`, numbered from 1.

    Attributes
    ----------
    members : list of list
        The levels of each group.
    exact : bool
        False if the search was a heuristic, or did not try every split of a large group.

    Examples
    --------
    >>> import linfit
    >>> data = {"A": list("aabbcc") * 2, "B": list("xy") * 6, "y": [1, 9, 2, 9, 8, 1, 2, 8, 1, 8, 9, 2]}
    >>> linfit.two_way("y ~ A*B", data).groups("A").members
    [['a', 'b'], ['c']]
    """

    def __init__(
        self, factor: Factor, groups: Sequence[Group], exact: bool, notes: Iterable[str], plotter: Callable[..., Axes]
    ) -> None:
        self.members = members_of(factor, groups)
        self.exact = exact
        self._factor = factor.name
        table = pd.DataFrame({"group": group_numbers(groups) + 1}, index=pd.Index(factor.levels, name=factor.name))
        super().__init__(f"Groups of {factor.name}", table, notes, plotter=plotter)


Groups: TypeAlias = Grouping | Iterable[Iterable[object]]


def members_of(factor: Factor, groups: Sequence[Group]) -> list[list[Level]]:
    return [[factor.levels[code] for code in group] for group in groups]


def _is_list(value: object) -> TypeGuard[Iterable[object]]:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping | pd.DataFrame)


def read_groups(factor: Factor, given: Groups, *, complete: bool) -> list[Group]:
    """Lists of levels as disjoint groups of level numbers. If `complete`, they must hold every level."""
    if isinstance(given, Grouping):
        if given._factor != factor.name:
            raise LinfitError(f"These are groups of {given._factor}. Give those of {factor.name}.")
        given = given.members
    items = list(given) if _is_list(given) else [None]
    lists = [list(item) for item in items if _is_list(item)]
    if len(lists) < len(items):
        example = [[level] for level in factor.levels[:2]]
        raise LinfitError(f"Give the groups of {factor.name} as a list of lists of levels, such as {example}.")
    groups = []
    for levels in lists:
        if not levels:
            raise LinfitError(f"A group of {factor.name} is empty. Remove it.")
        codes = level_codes(factor.levels, levels)
        groups.append(
            tuple(sorted(c if c >= 0 else factor.code(level) for c, level in zip(codes, levels, strict=True)))
        )
    uses = np.bincount([code for group in groups for code in group], minlength=len(factor.levels))
    if repeated := [factor.levels[code] for code in np.flatnonzero(uses > 1)]:
        raise LinfitError(
            f"These levels of {factor.name} are listed more than once: {listed(repeated)}. List each once."
        )
    if complete and (missing := [factor.levels[code] for code in np.flatnonzero(uses == 0)]):
        raise LinfitError(f"These levels of {factor.name} are in no group: {listed(missing)}. Put each in one.")
    return groups


def check_runs(factor: Factor, groups: Sequence[Group]) -> None:
    for group, levels in zip(groups, members_of(factor, groups), strict=True):
        if group[-1] - group[0] >= len(group):
            raise LinfitError(
                f"{factor.name} is ordered, so its groups are runs of neighbouring levels, and {listed(levels)} is not "
                f"one. Add the levels between them, or leave {factor.name} out of ordered=."
            )


def factor_axis(factors: Sequence[Factor], name: object) -> int:
    names = [factor.name for factor in factors]
    if not isinstance(name, str) or name not in names:
        raise unknown("factor", name, names)
    return names.index(name)


def ordered_flags(factors: Sequence[Factor], ordered: str | Sequence[str] | None) -> tuple[bool, ...]:
    names = [factor.name for factor in factors]
    if isinstance(ordered, str):
        ordered = names if ordered == "both" and ordered not in names else [ordered]
    if ordered is not None and not isinstance(ordered, list | tuple | set):
        raise LinfitError(f"ordered= takes the name of a factor, or both as in {names}, not {ordered!r}.")
    axes = {factor_axis(factors, name) for name in ordered or ()}
    return 0 in axes, 1 in axes
