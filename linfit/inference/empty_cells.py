"""Notes that name the cells which have no data."""

import itertools
import math
from collections.abc import Iterator, Sequence

from linfit._base.errors import listed
from linfit.design.layout import Layout, Term

_NAMED = 6

Cell = tuple[int, ...]


def empty_cell_notes(layout: Layout) -> list[str]:
    notes = []
    for term in layout.terms:
        # A factor that another is nested in is not crossed with it, however the formula spells the nesting.
        parents = {*term.nest, *(parent for name in term.factors for parent in layout.factors[name].parents)}
        crossed = [name for name in term.factors if name not in parents]
        if len(crossed) < 2:
            continue
        grids = _grids(layout, term, parents)
        present = set(map(tuple, term.cells.tolist()))
        if count := sum(math.prod(map(len, grid)) for grid in grids) - len(present):
            cells: Iterator[Cell] = itertools.chain.from_iterable(itertools.product(*grid) for grid in grids)
            empty = itertools.islice((cell for cell in cells if cell not in present), _NAMED)
            names = listed(f"({layout.cell_label(term.factors, cell)})" for cell in empty)
            label = ":".join(term.factors) if term.covariates else term.label
            amount = "1 empty cell" if count == 1 else f"{count:,} empty cells"
            notes.append(f"{label} has {amount}: {names}{', ...' if count > _NAMED else ''}.")
    return notes


def _grids(layout: Layout, term: Term, parents: set[str]) -> list[list[Sequence[int]]]:
    """For each cell of the parents, the levels of each factor that could occur in it."""
    groups: dict[Cell, list[list[int]]] = {}
    for cell in term.cells.tolist():
        groups.setdefault(tuple(c for name, c in zip(term.factors, cell, strict=True) if name in parents), []).append(
            cell
        )
    return [
        [
            sorted(set(codes))
            if name in parents or layout.factors[name].parents
            else range(len(layout.factors[name].levels))
            for name, codes in zip(term.factors, zip(*cells, strict=True), strict=True)
        ]
        for cells in groups.values()
    ]
