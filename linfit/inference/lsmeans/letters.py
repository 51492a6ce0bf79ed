"""Connecting letters: a cover of the pairs that do not differ by sets in which no two differ."""

from __future__ import annotations

import string
from collections.abc import Iterable
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Mask
from linfit.inference.multiplicity.adjust import METHODS, Testing
from linfit.inference.multiplicity.ranges import RANGE_TESTS, alike_in_runs, critical_ranges
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALPHABET = string.ascii_uppercase + string.ascii_lowercase


class _Drawn(Protocol):
    def _plot(self, ax: Axes | None, letters: Letters | None, sort: bool | None, log: bool | None) -> Axes: ...


class Letters(Result):
    """Means from the largest down, with connecting letters. `Means.letters` makes one.

    Attributes
    ----------
    test : str
        The name of the test by which two means differ.
    alpha : float or None
        Its level. Waller and Duncan's rule has none.

    Examples
    --------
    >>> import linfit
    >>> letters = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested")).lsmeans("A").letters("tukey")
    >>> letters.test, letters.alpha
    ('Tukey-Kramer', 0.05)
    """

    def __init__(
        self,
        title: str,
        table: pd.DataFrame,
        notes: Iterable[str],
        test: str,
        alpha: float | None,
        means: _Drawn,
        within: tuple[str, ...] = (),
    ) -> None:
        super().__init__(title, table, notes)
        self.test = test
        self.alpha = alpha
        self._means = means
        self._within = within

    def plot(self, ax: Axes | None = None, *, sort: bool | None = None, log: bool | None = None) -> Axes:
        """Draw the means with their limits and these letters.

        Parameters
        ----------
        ax, sort, log
            As for `Means.plot`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import linfit
        >>> ax = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested")).lsmeans("A").letters().plot()
        """
        return self._means._plot(ax, self, sort, log)

    @property
    def _legend(self) -> str:
        return self.test if self.alpha is None else f"{self.test}, α = {self.alpha:g}"

    def _marks(self, index: pd.Index) -> list[str]:
        """The letters in the order of the means."""
        letters = self.table["letters"]
        if self._within:
            letters = letters.reorder_levels(list(index.names))
        return list(letters.reindex(index, fill_value=""))


def letter_sets(alike: Mask) -> Mask:
    """A row for each letter, marking its levels. `alike` is symmetric, and true on its diagonal."""
    covered = np.zeros(alike.shape, np.int32)
    sets = []
    for level in range(len(alike)):
        while (lacking := alike[level] & (covered[level] == 0)).any():
            members = np.zeros(len(alike), bool)
            candidates = alike[level].copy()
            joining = level
            while True:
                members[joining] = True
                candidates &= alike[joining] & ~members
                if not candidates.any():
                    break
                wanted = candidates & lacking
                joining = int(np.argmax(wanted if wanted.any() else candidates))
            covered[np.ix_(members, members)] += 1
            sets.append(members)
    needed = []
    for members in reversed(sets):
        if (covered[np.ix_(members, members)] > 1).all():
            covered[np.ix_(members, members)] -= 1
        else:
            needed.append(members)
    return np.array(sorted(needed, key=lambda members: (~members).tolist()), bool).reshape(len(needed), len(alike))


def letters_of(
    estimates: pd.Series, pairs: pd.DataFrame, testing: Testing, ranges: str | None
) -> tuple[pd.DataFrame, list[str], str]:
    """From the table of all pairs, by their p values or by the range test `ranges`. Also the name of the test."""
    count = len(estimates)
    p = pairs["p_adj" if "p_adj" in pairs else "p"].to_numpy()
    known = np.flatnonzero(estimates.notna())
    alike: Mask | None = _square(p, count) >= testing.alpha
    if np.isnan(_square(p, count)[np.ix_(known, known)]).any():
        alike = None
    elif ranges and len(known) > 1:
        ranked = known[np.argsort(-estimates.to_numpy()[known], kind="stable")]
        t, df = (_square(pairs[name].to_numpy(), count)[np.ix_(ranked, ranked)] for name in ("t", "df"))
        i, j = np.triu_indices(len(ranked), 1)
        distinct, which = np.unique(df[i, j].round(8), return_inverse=True)
        within = np.zeros(t.shape, bool)
        within[i, j] = (
            np.abs(t[i, j]) <= critical_ranges(ranges, testing.alpha, len(ranked), distinct)[j - i - 1, which]
        )
        alike = np.zeros((count, count), bool)
        alike[np.ix_(ranked, ranked)] = alike_in_runs(within)
    table, notes = lettered(estimates, alike, f"at level {testing.alpha:g}")
    if ranges:
        notes.append(f"The test is the {RANGE_TESTS[ranges]} test, with each pair's own standard error and df.")
    elif testing.adjust == "none":
        notes.append("The comparisons are not adjusted for their number.")
    return table, notes, RANGE_TESTS[ranges] if ranges else METHODS[testing.adjust]


def _square(pairs: Array, count: int) -> Array:
    """A symmetric matrix from values that run through the pairs i < j, with a diagonal of 1."""
    square = np.zeros((count, count))
    square[np.triu_indices(count, 1)] = pairs
    return square + square.T + np.eye(count)


def lettered(estimates: pd.Series, alike: Mask | None, rule: str) -> tuple[pd.DataFrame, list[str]]:
    """The means from the largest down, with their letters, and notes. `alike` is None if some pairs have no test."""
    values = estimates.to_numpy()
    # Rounded, so that means that are equal keep the order of their levels.
    order = np.argsort(-(values / (np.abs(np.nan_to_num(values)).max() or 1)).round(13), kind="stable")
    known = order[~np.isnan(values[order])]
    letters = [""] * len(values)
    notes = ["There are no letters, because some pairs have no test."]
    if alike is not None:
        sets = letter_sets(alike[np.ix_(known, known)])
        size = len(_ALPHABET)
        names = np.array([f"{_ALPHABET[n % size]}{n // size + 1 if n >= size else ''}" for n in range(len(sets))])
        letters[: len(known)] = [(" " if len(sets) > size else "").join(names[own]) for own in sets.T]
        notes = [f"Levels that share no letter differ {rule}."]
    if len(known) < len(values):
        notes.append("A mean that is not estimable has no letter.")
    return pd.DataFrame({"estimate": values[order], "letters": letters}, index=estimates.index[order]), notes
