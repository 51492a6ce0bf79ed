"""Tests of simple effects: one part of an effect at each level of the rest."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from linfit._base.arrays import Level
from linfit._base.errors import LinfitError, check_flag, listed, unknown
from linfit.contract.links import Link
from linfit.inference.anova import tests_table
from linfit.inference.estimates import Estimates
from linfit.inference.lsmeans.contrasts import Coefficients, ContrastName
from linfit.inference.lsmeans.differences import Differences
from linfit.inference.lsmeans.functions import MeanSet
from linfit.inference.lsmeans.letters import Letters
from linfit.inference.lsmeans.results import LettersTest
from linfit.inference.lsmeans.within import Groups, means_result, split
from linfit.inference.multiplicity.adjust import Adjustment, Testing
from linfit.inference.notes import common_notes
from linfit.inference.outcomes import in_each_predictor
from linfit.report.cells import plain_text
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Slices(Result):
    """Simple effects: a test at each level of the slicing factors. `Model.slice` makes one.

    Attributes
    ----------
    means : Means
        The LS-means that are compared.

    Examples
    --------
    >>> import linfit
    >>> m = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
    >>> m.slice("treatment:block", by="block").table["df"].tolist()
    [1, 1]
    """

    def __init__(
        self,
        means: MeanSet,
        by: str | Sequence[str],
        level: Level | Sequence[Level] | None,
        alpha: float,
        link: Link | None,
    ) -> None:
        fit = means.functions.fit
        depths = _slicing_depths(means, by)
        if level is not None:
            means = _at_level(means, depths, level)
        if not depths or set(range(len(means.factors))) <= set(depths):
            raise LinfitError(
                "by= names some of the effect's factors, and the others are tested: slice('A:B', by='B')."
            )
        depths += [depth for depth in range(len(means.factors), means.index.nlevels) if depth not in depths]
        self.means = means_result(f"LS-means of {means.effect}", means, Testing(alpha), link)
        self._groups = Groups(self.means, [*depths, *range(means.index.nlevels, self.means.table.index.nlevels)])
        labels, rows = split(means, depths)
        parts = [means.part(own, depths) for own in rows]
        tests = []
        notes = [*common_notes(fit), *means.notes]
        for label, part in zip(labels, parts, strict=True):
            count = len(part.cells)
            differences = part.functions.differences(np.arange(count - 1), np.full(count - 1, count - 1))
            if not in_each_predictor(differences).estimable.all():
                differences = part.functions.differences(*np.triu_indices(count, 1))
                notes.append(f"At {plain_text(label)}, only the estimable differences are tested.")
            tests.append(in_each_predictor(differences).test())
        tested, slicing = (":".join(map(str, index.names)) for index in (parts[0].index, labels))
        super().__init__(f"Tests of {tested} by {slicing}", tests_table(tests, labels), notes)

    def diff(self, adjust: Adjustment | None = None, **options: Any) -> Differences:
        """Differences within each slice. Each slice is adjusted on its own.

        Parameters
        ----------
        adjust, **options
            As for `Means.diff`.

        Returns
        -------
        Differences

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
        >>> m.slice("treatment:block", by="block").diff().table.index.tolist()
        [(1, '1 - 2'), (2, '1 - 2')]
        """
        return self._groups.diff(adjust, options)

    def contrast(
        self, rows: ContrastName | Coefficients, adjust: Adjustment | None = None, **options: Any
    ) -> Estimates:
        """A family of contrasts within each slice. Each slice is adjusted on its own.

        Parameters
        ----------
        rows, adjust, **options
            As for `Means.contrast`.

        Returns
        -------
        Estimates

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
        >>> m.slice("treatment:block", by="block").contrast("poly").table.index.tolist()
        [(1, 'linear'), (2, 'linear')]
        """
        return self._groups.each(lambda part: part.contrast(rows, adjust, **options))

    def letters(self, adjust: LettersTest | None = None, **options: Any) -> Letters:
        """Connecting letters within each slice.

        Parameters
        ----------
        adjust, **options
            As for `Means.letters`.

        Returns
        -------
        Letters

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
        >>> m.slice("treatment:block", by="block").letters("tukey").test
        'Tukey-Kramer'
        """
        return self._groups.letters(adjust, options)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        letters: bool | LettersTest = False,
        sort: bool | None = None,
        log: bool | None = None,
    ) -> Axes:
        """Draw the LS-means that are compared.

        Parameters
        ----------
        ax, letters, sort, log
            As for `Means.plot`. The letters compare within each slice.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
        >>> ax = m.slice("treatment:block", by="block").plot(letters=True)
        """
        if isinstance(letters, str):
            return self.letters(letters).plot(ax, sort=sort, log=log)
        return (self.letters() if check_flag("letters", letters) else self.means).plot(ax, sort=sort, log=log)


def _slicing_depths(means: MeanSet, by: str | Sequence[str]) -> list[int]:
    """The levels of the means' index that `by` names."""
    known = list(means.index.names)
    depths = []
    for text in [by] if isinstance(by, str) else by:
        for name in [text] if text in known else means.functions.fit.layout.variables_in(text):
            if name not in known:
                raise unknown(f"factor of {means.effect}:", name, known)
            depths.append(known.index(name))
    return list(dict.fromkeys(depths))


def _at_level(means: MeanSet, depths: list[int], level: Level | Sequence[Level]) -> MeanSet:
    parts = list(level) if isinstance(level, tuple | list) else [level]
    if len(parts) != len(depths) or max(depths, default=0) >= len(means.factors):
        names = listed(means.index.names[depth] for depth in depths)
        raise LinfitError(f"level= takes one level for each of {names}. A covariate's value goes in at=.")
    factors = means.functions.fit.layout.factors
    codes = [factors[means.factors[depth]].code(part) for depth, part in zip(depths, parts, strict=True)]
    rows = np.flatnonzero((means.cells[:, depths] == codes).all(axis=1))
    if not len(rows):
        raise LinfitError(f"{means.effect} has no cell at {level!r}. Choose another level.")
    return means.part(rows)
