"""Means that are compared only within groups: the slices of an effect, or the levels of a categorical response."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from linfit._base.arrays import Codes
from linfit._base.errors import listed
from linfit._base.notes import Note
from linfit.contract.links import Link
from linfit.design.cells import distinct_cells, representatives
from linfit.inference.estimates import Estimates
from linfit.inference.functions import Functions
from linfit.inference.lsmeans.contrasts import has_level
from linfit.inference.lsmeans.differences import Differences
from linfit.inference.lsmeans.functions import MeanSet
from linfit.inference.lsmeans.letters import Letters
from linfit.inference.lsmeans.results import Means
from linfit.inference.multiplicity.adjust import Testing
from linfit.inference.outcomes import by_outcome, crossed_index, outcome_levels, response_name
from linfit.report.cells import plain_text
from linfit.report.result import Result

E = TypeVar("E", bound=Estimates)


def split(means: MeanSet, depths: Sequence[int]) -> tuple[pd.Index, list[Codes]]:
    """The combinations of some levels of the means' index, and the rows of each."""
    ids, cells = distinct_cells([means.codes(depth) for depth in depths], len(means.index))
    examples = means.index[representatives(ids, len(cells))]
    levels = [examples.get_level_values(depth) for depth in depths]
    labels = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return labels, [np.flatnonzero(ids == number) for number in range(len(cells))]


class Groups:
    """The means at each combination of some levels of their index."""

    def __init__(self, means: Means, depths: Sequence[int]) -> None:
        self.means = means
        self.labels, self.rows = split(means._means, depths)
        self.sets = [means._means.part(rows, depths) for rows in self.rows]

    def _compared(self) -> dict[int, Means]:
        """The means of each group that has two or more."""
        compared = [number for number, rows in enumerate(self.rows) if len(rows) > 1] or [0]
        title = self.means.title.removesuffix(self.means._means.effect) + self.sets[0].effect
        testing = Testing(self.means._testing.alpha)
        return {number: Means(title, self.sets[number], testing, self.means._link) for number in compared}

    def _stacked(self, results: Mapping[int, Result]) -> tuple[str, pd.DataFrame, list[str]]:
        """The title, table and notes of one result for each group."""
        first = next(iter(results.values()))
        table = pd.concat([result.table for result in results.values()], keys=self.labels[list(results)])
        notes = [note for result in results.values() for note in result.notes]
        if skipped := [plain_text(label) for number, label in enumerate(self.labels) if number not in results]:
            notes.append(f"For lack of cells, nothing is compared at {listed(skipped)}.")
        if "p_adj" in table and len(results) > 1:
            notes.append(Note("Each slice is a family of its own.", "adjustment"))
        return f"{first.title} by {':'.join(map(str, self.labels.names))}", table, notes

    def _joined(self, kind: type[E], results: Mapping[int, Estimates], functions: Functions) -> E:
        title, table, notes = self._stacked(results)
        first = next(iter(results.values()))
        null = first._testing.null
        testing = replace(first._testing, null=np.tile(null, len(results)) if np.ndim(null) else null, grouped=True)
        return kind(title, functions, table.index, testing, notes, first._link, compares=first._compares, table=table)

    def diff(self, adjust: Any, options: dict[str, Any]) -> Differences:
        parts = self._compared()
        control = options.get("control")
        if control is None and isinstance(adjust, str) and adjust == "dunnett":
            # One control for all groups, though some may lack its cell.
            control = min((self.sets[number] for number in parts), key=lambda part: part.cells[0].tolist()).index[0]
        if control is not None:
            parts = {number: part for number, part in parts.items() if has_level(part.table.index, control)} or parts
        options = {**options, "control": control}
        results = {number: part.diff(adjust, **options) for number, part in parts.items()}
        first, second = np.hstack(
            [self.rows[number][np.array(result._positions)] for number, result in results.items()]
        )
        return self._joined(Differences, results, self.means._compared()[0].differences(first, second))

    def each(self, make: Callable[[Means], Estimates]) -> Estimates:
        """Combinations of the means of each group."""
        results = {number: make(part) for number, part in self._compared().items()}
        return self._joined(Estimates, results, Functions.joined([result._functions for result in results.values()]))

    def letters(self, adjust: Any, options: dict[str, Any]) -> Letters:
        results = {number: part.letters(adjust, **options) for number, part in self._compared().items()}
        title, table, notes = self._stacked(results)
        first = next(iter(results.values()))
        notes.append("Letters compare levels within a slice only.")
        letters = Letters(title, table, notes, first.test, first.alpha, self.means, tuple(map(str, self.labels.names)))
        letters.level = first.level
        return letters

    def tables(self, make: Callable[[Means], Result]) -> Result:
        return Result(*self._stacked({number: make(part) for number, part in self._compared().items()}))


class OutcomeMeans(Means):
    """The LS-means of a response with several levels. They are compared within each level of the response."""

    @property
    def _groups(self) -> Groups:
        return Groups(self, [self.table.index.nlevels - 1])

    def diff(self, adjust: Any = None, **options: Any) -> Differences:
        return self._groups.diff(adjust, options)

    def letters(self, adjust: Any = None, **options: Any) -> Letters:
        return self._groups.letters(adjust, options)

    def lsd(self, *args: Any, **options: Any) -> Result:
        return self._groups.tables(lambda part: part.lsd(*args, **options))

    def contrast(self, *args: Any, **options: Any) -> Estimates:
        return self._groups.each(lambda part: part.contrast(*args, **options))

    def interaction(self, *args: Any, **options: Any) -> Estimates:
        return self._groups.each(lambda part: part.interaction(*args, **options))

    def _combine(self, *args: Any, **options: Any) -> Estimates:
        return self._groups.each(lambda part: part._combine(*args, **options))


def means_result(title: str, means: MeanSet, testing: Testing, link: Link | None) -> Means:
    """The table of some means, with a row for each level of a categorical response."""
    fit = means.functions.fit
    if fit.solution.predictors is None:
        return Means(title, means, testing, link)
    levels, note = outcome_levels(fit, link)
    functions, link = by_outcome(means.functions, link)
    cells = np.repeat(means.cells, len(levels), axis=0)
    index = crossed_index(means.index, response_name(fit), levels)
    means = replace(means, functions=functions, cells=cells, index=index, notes=(*means.notes, note))
    return OutcomeMeans(title, means, testing, link)
