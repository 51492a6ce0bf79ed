"""What the level of one factor says of other variables: the factors it is nested in, and columns read twice."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from linfit._base.arrays import Array, Codes, Mask
from linfit.design.cells import distinct_cells, is_nested, match_cells
from linfit.design.columns import Columns
from linfit.design.layout import Layout
from linfit.design.levels import quantity_of
from linfit.formula.syntax import column_names, parse_tree, text_test


@dataclass(frozen=True, eq=False)
class Nesting:
    """The `parents` of each factor of the fixed terms. Of these, the data show those in `implied` to follow from it."""

    layout: Layout
    parents: dict[str, tuple[str, ...]]
    implied: dict[str, tuple[str, ...]]

    @classmethod
    def written(cls, layout: Layout) -> Nesting:
        return cls(layout, {name: layout.factors[name].parents for name in layout.margins.factors}, {})

    def shown(self) -> Nesting:
        """With the nesting that the data show. SAS knows only what is written, and so it is under its conventions."""
        layout = self.layout
        codes = layout.margins.codes
        parents = dict(self.parents)
        implied: dict[str, tuple[str, ...]] = {}
        for child, parent in itertools.permutations(codes, 2):
            written = parent in self.parents[child]
            coarser = 1 < len(layout.factors[parent].levels) < len(layout.factors[child].levels)
            if (written or (coarser and layout.like != "sas")) and is_nested(codes[child], codes[parent]):
                implied[child] = (*implied.get(child, ()), parent)
                parents[child] += () if written else (parent,)
        return Nesting(layout, parents, implied)

    def with_implied(self, factors: Sequence[str]) -> tuple[str, ...]:
        """The factors, and after them those that they imply."""
        return tuple(dict.fromkeys([*factors, *(parent for name in factors for parent in self.implied.get(name, ()))]))

    def families(self, child: str) -> dict[str, Codes]:
        """The combinations of a factor with its parents that the data has."""
        names = (*self.parents[child], child)
        margins = self.layout.margins
        cells = distinct_cells([margins.codes[name] for name in names], len(margins.cells))[1]
        return dict(zip(names, cells.T, strict=True))

    def possible(self, codes: Mapping[str, Codes], n: int) -> Mask:
        """Whether each of n cells has every factor beside the parents that it implies."""
        possible = np.ones(n, bool)
        for child in self.implied.keys() & codes.keys():
            families = self.families(child)
            names = [child, *(parent for parent in self.implied[child] if parent in codes)]
            known = np.column_stack([families[name] for name in names])
            possible &= match_cells(known, [codes[name] for name in names], n) >= 0
        return possible


def tied_variables(layout: Layout) -> dict[str, tuple[str, Array]]:
    """The numbers that a factor fixes, as in `C(week) + I(week):arm`: that factor, and the value at each level."""
    tied = {}
    for name in layout.variables:
        column = test[0] if (test := text_test(name)) else name
        if column in layout.margins.factors:
            levels = layout.factors[column].levels
            values = Columns({column: list(levels)}).numbers(name) if test else list(map(quantity_of, levels))
            tied[name] = column, np.array(values, float)
    return tied


def computed_factors(layout: Layout) -> dict[str, tuple[str, ...]]:
    """The factors such as `C(x > 5)` that are computed from numbers, with the columns that they read."""
    sources = {name: parse_tree(layout.factors[name].source) for name in layout.margins.factors}
    reads = {name: tuple(column_names(source)) for name, source in sources.items() if source.op != "name"}
    return {name: columns for name, columns in reads.items() if not any(c in sources or text_test(c) for c in columns)}
