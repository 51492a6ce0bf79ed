"""What the reader of a grouping must know about its table and its search."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from linfit._base.errors import listed, warn
from linfit._base.notes import Caveat
from linfit.design.layout import Factor
from linfit.interaction.cells import Cells
from linfit.interaction.comparisons import Comparisons
from linfit.interaction.nonadditivity import unequal_errors
from linfit.interaction.search import MOST_EXACT, Found
from linfit.interaction.splits import MOST_ENUMERATED


def with_doubts(cells: Cells) -> Cells:
    """Warn of what the table itself shows to be unsafe, and add it to the caveats."""
    doubts = [] if cells.df else [unequal_errors(cells)]
    for axis, factor in enumerate(cells.factors):
        if lone := [factor.levels[code] for code in np.flatnonzero(cells.spread.present.sum(axis=1 - axis) == 1)]:
            doubts.append(
                f"Levels of {factor.name} with one cell show no interaction, so their groups mean nothing. "
                f"Leave out {listed(lone)}."
            )
    caveats = [Caveat(doubt) for doubt in doubts if doubt]
    for caveat in caveats:
        warn(caveat)
    return replace(cells, caveats=(*cells.caveats, *caveats))


def table_notes(cells: Cells, ordered: Sequence[bool]) -> list[str]:
    spread = cells.spread
    notes = [*cells.caveats, *cells.notes]
    notes += [_order_note(factor) for factor, flag in zip(cells.factors, ordered, strict=True) if flag]
    if not spread.complete:
        notes.append(
            f"Empty cells: {np.count_nonzero(~spread.present):,} of {spread.present.size:,}. Two levels are compared "
            "in the cells that both have, so levels that seldom meet are seldom told apart."
        )
        if any(ordered):
            notes.append("With empty cells an order keeps its groups to runs, but no score accumulates along it.")
    if not spread.balanced:
        notes.append(
            "The cell means are not equally precise, or not independent. They count equally, with an effective "
            f"replication of {spread.replication:.4g}, and the critical value allows for their covariance."
        )
    return notes


def _order_note(factor: Factor) -> str:
    """State the order, and warn where the alphabet has put "day10" before "day2"."""
    texts = [level for level in factor.levels if isinstance(level, str)]
    parts = [re.fullmatch(r"(\D*)(\d+\.?\d*)(\D*)", text) for text in texts]
    if texts == sorted(texts) and all(parts) and len({(part[1], part[3]) for part in parts if part}) == 1:
        numbers = [float(part[2]) for part in parts if part]
        if numbers not in (sorted(numbers), sorted(numbers, reverse=True)):
            warn(
                f"The levels of {factor.name} are in alphabetical order ({listed(texts)}), not in that of their "
                "numbers. To set the order, make the column a Categorical."
            )
    return f"{factor.name} is ordered: {listed(factor.levels, 12)}."


def search_notes(side: Comparisons, found: Found, alpha: float) -> list[str]:
    bound = side.bound
    critical = bound.critical(alpha)
    notes = [f"No pair or split within a group exceeds the critical value {critical:.6g} (alpha = {alpha:g})."]
    if len(found.groups) > 1:
        ss, judged = side.between(found.groups)
        contrast = f", of which the best contrast has {judged:.6g}" if judged != ss else ""
        notes.append(f"The sum of squares between the {len(found.groups)} groups is {ss:.6g}{contrast}.")
    elif bound.whole > critical:
        notes.append("The interaction as a whole is significant, but it is spread too thinly for any split to be.")
        if not bound.single_contrasts:
            notes.append("two_way(..., critical='root') has a smaller critical value, and may find groups.")
    if not found.optimal:
        notes.append(f"With more than {MOST_EXACT} levels the search is a heuristic: a better grouping may exist.")
    if not found.proven:
        notes.append(f"The splits of a group of more than {MOST_ENUMERATED} levels were searched, not all tried.")
    return [*notes, bound.note(alpha)]
