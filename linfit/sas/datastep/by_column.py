"""Running a DATA step on whole columns, where no row depends on an earlier one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from linfit._base.arrays import Mask
from linfit.sas.datastep.arrays import Evaluator
from linfit.sas.datastep.binding import Binder, Branch, Instruction, Store, walk
from linfit.sas.datastep.data_set import Column, Texts, to_pandas
from linfit.sas.datastep.sources import Reader
from linfit.sas.datastep.syntax import Command
from linfit.sas.datastep.variables import Term, Variable


def _has_element(term: Term | None) -> bool:
    return term is not None and (term.op == "element" or any(map(_has_element, term.args)))


def suits(step: Binder) -> bool:
    """Whether the step is a plain SET, then assignments, IFs and DELETEs in which nothing is retained."""
    reader = next(iter(step.instructions), None)
    if not isinstance(reader, Reader) or reader.place.word != "set" or step.vector.has_memory:
        return False
    if reader.by or reader.end or reader.point:
        return False
    read_anew = set.intersection(*({*source.variables.values()} for source in reader.sources))
    for instruction in walk(step.instructions[1:]):
        if isinstance(instruction, Store):
            variable = instruction.target.variables[0]
            plain = not (_has_element(instruction.target) or _has_element(instruction.value))
            plain &= variable in read_anew or not variable.retained
        elif isinstance(instruction, Branch):
            plain = not any(_has_element(test) for test, _ in instruction.branches)
        else:
            plain = isinstance(instruction, Command) and instruction.kind == "delete"
        if not plain:
            return False
    return True


class ColumnRun(Evaluator):
    """Each statement acts on the rows that reach it."""

    def __init__(self, step: Binder) -> None:
        reader = step.instructions[0]
        assert isinstance(reader, Reader)
        super().__init__(reader.sources)
        self.changed: set[Variable] = set()
        self.kept = self._block(step.instructions[1:], np.ones(1, bool))

    def _block(self, instructions: Sequence[Instruction], rows: Mask) -> Mask:
        """The rows that come out at the end."""
        for instruction in instructions:
            self.active = rows
            if isinstance(instruction, Store):
                self._store(instruction.target.variables[0], self.value(instruction.value), rows)
            elif isinstance(instruction, Branch):
                rows = self._branch(instruction, rows)
            else:
                return np.zeros(1, bool)
        return rows

    def _branch(self, branch: Branch, rows: Mask) -> Mask:
        waiting = rows
        for test, body in branch.branches:
            self.active = waiting
            taken = waiting if test is None else waiting & self.truth(test)
            waiting = waiting & ~taken
            if (left := self._block(body, taken)) is not taken:
                rows = rows & (left | ~taken)
        return rows

    def _store(self, variable: Variable, new: Column, rows: Mask) -> None:
        self.changed.add(variable)
        if isinstance(new, Texts):
            fits = max(map(len, new.levels), default=0) <= (variable.length or 0)
            used = (
                () if fits else set(np.broadcast_to(new.codes, self.count)[np.broadcast_to(rows, self.count)].tolist())
            )
            levels = [variable.fitted(level) if fits or at in used else "" for at, level in enumerate(new.levels)]
            old = self.column(variable)
            assert isinstance(old, Texts)
            self.columns[variable] = Texts(np.where(rows, new.codes + len(old.levels), old.codes), old.levels + levels)
        else:
            self.columns[variable] = new if rows.all() else np.where(rows, new, np.asarray(self.column(variable)))

    def frame(self, variables: Sequence[Variable]) -> pd.DataFrame:
        rows = slice(None) if self.kept.all() else np.flatnonzero(np.broadcast_to(self.kept, self.count))
        return pd.DataFrame({variable.name: self._series(variable, rows) for variable in variables}, copy=False)

    def _series(self, variable: Variable, rows: slice | np.ndarray) -> pd.Series:
        source = self.sources[0]
        name = next((name for name, own in source.variables.items() if own is variable), None)
        if name and not self.sources[1:] and variable not in self.changed:
            series = source.data.frame[name]
            whole_text = isinstance(series.dtype, pd.StringDtype) and variable.length == source.length_of[name]
            if whole_text or series.dtype in (np.int64, np.float64):
                return pd.Series(series.array[rows], copy=isinstance(rows, slice))
        column = self.column(variable)
        if isinstance(column, Texts):
            return to_pandas(Texts(np.broadcast_to(column.codes, self.count)[rows], column.levels), variable.order)
        return to_pandas(column[rows] if len(column) == self.count else np.full(self.count, column[0])[rows])
