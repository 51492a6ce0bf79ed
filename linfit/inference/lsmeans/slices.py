"""Tests of simple effects: one part of an effect at each level of the rest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.arrays import Codes
from linfit._base.errors import LinfitError, listed, unknown
from linfit.contract.links import Link
from linfit.design.cells import distinct_cells
from linfit.inference.anova import common_notes, tests_table
from linfit.inference.estimates import Estimates, Testing
from linfit.inference.functions import Functions
from linfit.inference.lsmeans.functions import MeanSet
from linfit.inference.lsmeans.results import Means
from linfit.report.cells import plain_text
from linfit.report.result import Result


def _subset(means: MeanSet, rows: Codes, kept: Sequence[int]) -> MeanSet:
    """Some of the means, labelled by some of their factors."""
    layout = means.functions.fit.layout
    factors = tuple(means.factors[i] for i in kept)
    cells = means.cells[rows][:, kept]
    functions = means.functions
    functions = replace(functions, rows=functions.rows[rows], leaks=functions.leaks[rows], slack=functions.slack[rows])
    return MeanSet(functions, means.matrix[rows], factors, cells, layout.cell_index(factors, cells), means.notes)


class Slices(Result):
    """A test at each level of the slicing factors. `means` holds the LS-means that are compared."""

    def __init__(self, means: MeanSet, by: str | Sequence[str], level: Any, alpha: float, link: Link | None) -> None:
        layout = means.functions.fit.layout
        names = [name for text in ([by] if isinstance(by, str) else by) for name in layout.variables_in(text)]
        for name in names:
            if name not in means.factors:
                raise unknown(f"factor of {means.effect}:", name, means.factors)
        rest = [i for i, name in enumerate(means.factors) if name not in names]
        if not rest or not names:
            raise LinfitError(
                "by= names some of the effect's factors, and the others are tested: slice('A:B', by='B')."
            )
        if means.index.nlevels > len(means.factors):
            raise LinfitError("A slice takes one value for each covariate in at=. Call it once for each value.")
        ids, cells = distinct_cells([means.cells[:, means.factors.index(name)] for name in names], len(means.cells))
        chosen = np.arange(len(cells))
        if level is not None:
            parts = list(level) if isinstance(level, tuple | list) else [level]
            if len(parts) != len(names):
                raise LinfitError(f"level= takes one level for each of {listed(names)}.")
            codes = [layout.factors[name].code(part) for name, part in zip(names, parts, strict=True)]
            chosen = np.flatnonzero((cells == codes).all(axis=1))
            if not len(chosen):
                raise LinfitError(f"{means.effect} has no cell at {level!r}. Choose another level.")
        index = layout.cell_index(names, cells[chosen])
        self._sets = [_subset(means, np.flatnonzero(ids == number), rest) for number in chosen]
        self._alpha = alpha
        self._link = link
        self._by = ":".join(names)
        used = np.flatnonzero(np.isin(ids, chosen))
        self._rows = [np.flatnonzero(ids[used] == number) for number in chosen]  # of each slice in `self.means`
        everything = _subset(means, used, range(len(means.factors)))
        self.means = Means(f"LS-means of {means.effect}", everything, Testing(alpha), link)
        tests = []
        notes = [*common_notes(means.functions.fit), *means.notes]
        for cell, part in zip(cells[chosen], self._sets, strict=True):
            count = len(part.cells)
            differences = part.functions.differences(np.arange(count - 1), np.full(count - 1, count - 1))
            if not differences.estimable.all():
                differences = part.functions.differences(*np.triu_indices(count, 1))
                notes.append(f"At {layout.cell_label(names, cell)}, only the estimable differences are tested.")
            tests.append(differences.test())
        super().__init__(f"Tests of {self._sets[0].effect} by {self._by}", tests_table(tests, index), notes)

    def _compared(self) -> dict[int, Means]:
        """The means of each slice that has two or more."""
        compared = [i for i, part in enumerate(self._sets) if len(part.cells) > 1] or [0]
        title = f"LS-means of {self._sets[0].effect}"
        return {i: Means(title, self._sets[i], Testing(self._alpha), self._link) for i in compared}

    def _stacked(self, results: Mapping[int, Result]) -> tuple[str, pd.DataFrame, list[str]]:
        """The title, table and notes of one result for each slice."""
        first = next(iter(results.values()))
        table = pd.concat([result.table for result in results.values()], keys=self.table.index[list(results)])
        notes = [note for result in results.values() for note in result.notes]
        if skipped := [plain_text(label) for i, label in enumerate(self.table.index) if i not in results]:
            notes.append(f"For lack of cells, nothing is compared at {listed(skipped)}.")
        return f"{first.title} by {self._by}", table, notes

    def diff(self, adjust: str | None = None, **options: Any) -> Estimates:
        """Differences within each slice, with the options of `Means.diff`. Each slice is adjusted on its own."""
        parts = self._compared()
        if options.get("control") is None and isinstance(adjust, str) and adjust == "dunnett":
            # One control for all slices, though some may lack its cell.
            first = min((self._sets[i] for i in parts), key=lambda part: part.cells[0].tolist()).index[0]
            return self.diff(adjust, **options | {"control": first})
        if (control := options.get("control")) is not None:
            parts = {i: means for i, means in parts.items() if _has_level(means, control)} or parts
        results = {i: means.diff(adjust, **options) for i, means in parts.items()}
        title, table, notes = self._stacked(results)
        notes += ["Each slice is a family of its own."] * ("p_adj" in table and len(results) > 1)
        first, second = np.hstack([self._rows[i][np.array(result._positions)] for i, result in results.items()])
        means, link, _ = self.means._compared()
        testing = next(iter(results.values()))._testing
        return _SliceDifferences(title, table, notes, means.differences(first, second), testing, link)

    def letters(self, adjust: str | None = None, **options: Any) -> Result:
        """Connecting letters within each slice, with the options of `Means.letters`."""
        title, table, notes = self._stacked({i: m.letters(adjust, **options) for i, m in self._compared().items()})
        return Result(title, table, [*notes, "Letters compare levels within a slice only."])

    def plot(self, ax: Any = None) -> Any:
        """Draw the LS-means that are compared."""
        return self.means.plot(ax)


def _has_level(means: Means, level: Any) -> bool:
    try:
        means._position(level)
    except LinfitError:
        return False
    return True


class _SliceDifferences(Estimates):
    """Estimates whose table was made slice by slice."""

    _compares = True

    def __init__(
        self,
        title: str,
        table: pd.DataFrame,
        notes: Sequence[str],
        functions: Functions,
        testing: Testing,
        link: Link | None,
    ) -> None:
        self._functions = functions
        self._testing = testing
        self._link = link
        Result.__init__(self, title, table, notes)
