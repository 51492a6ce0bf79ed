"""SET and MERGE: which rows of which data sets make each observation."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise, repeat, zip_longest
from operator import itemgetter

from linfit._base.cached import cached_property
from linfit.sas.datastep.data_set import Column, DataSet, Texts
from linfit.sas.datastep.variables import Variable
from linfit.sas.language.tokens import Token
from linfit.sas.values.formats import Value

Key = tuple[int, ...]
Observation = tuple[Key, bool, Sequence[tuple[int, int]]]
"""Its BY values as ranks; whether all variables are first set to missing; and each source with the row to load."""


@dataclass
class Source:
    """`variables` has the step's variable for each column, and `flag` is that of IN=."""

    place: Token
    data: DataSet
    variables: dict[str, Variable]
    length_of: dict[str, int]
    flag: Variable | None = None

    def column(self, name: str) -> Column:
        column = self.data.column(name)
        if isinstance(column, Texts):
            return Texts(column.codes, list(map(self.variables[name].fitted, column.levels)))
        return column

    @cached_property
    def rows(self) -> list[tuple[Value, ...]]:
        columns = [self.column(name).tolist() for name in self.variables]
        return list(zip(*columns, strict=True)) if columns else [()] * len(self.data.frame)


@dataclass(frozen=True)
class ByVariable:
    variable: Variable
    descending: bool
    first: Variable
    last: Variable


@dataclass
class Reader:
    """One SET or MERGE statement. `end` and `point` are the variables of its options."""

    place: Token
    sources: list[Source]
    by: list[ByVariable] = field(default_factory=list)
    is_sorted: bool = True
    end: Variable | None = None
    point: Variable | None = None

    def _keys(self) -> list[list[Key]]:
        """For each source, each row's ranks. A missing value is the smallest."""
        keys: list[list[list[int]]] = [[] for _ in self.sources]
        for by in self.by:
            columns = []
            for source in self.sources:
                at = list(source.variables.values()).index(by.variable)
                columns.append([-math.inf if row[at] != row[at] else row[at] for row in source.rows])
            ordered = sorted({value for column in columns for value in column}, reverse=by.descending)
            ranks = {value: rank for rank, value in enumerate(ordered)}
            for own, column in zip(keys, columns, strict=True):
                own.append([ranks[value] for value in column])
        found = [list(zip(*own, strict=True)) for own in keys]
        for source, rows in zip(self.sources, found, strict=True):
            if self.is_sorted and any(before > after for before, after in pairwise(rows)):
                names = " ".join(by.variable.name for by in self.by)
                raise source.place.error(f"This data set is not sorted by {names}. Put a PROC SORT before the step.")
        return found

    def observations(self) -> Iterator[Observation]:
        merges = self.place.word == "merge"
        if not self.by:
            rows = [zip(repeat(number), range(len(source.rows))) for number, source in enumerate(self.sources)]
            if merges:
                yield from (((), True, list(filter(None, parts))) for parts in zip_longest(*rows))
            else:
                yield from (((), not part[1], (part,)) for own in rows for part in own)
            return
        streams = [[(key, number, row) for row, key in enumerate(own)] for number, own in enumerate(self._keys())]
        for key, group in groupby(heapq.merge(*streams), itemgetter(0)):
            parts = [[entry[1:] for entry in own] for _, own in groupby(group, itemgetter(1))]
            if merges:
                # A data set that runs out within the group keeps its last values.
                yield from ((key, not at, list(filter(None, row))) for at, row in enumerate(zip_longest(*parts)))
            else:
                yield from ((key, not at, [part]) for own in parts for at, part in enumerate(own))
