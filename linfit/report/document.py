"""What the writers are given: a tree of sections, tables and pictures. It knows no result class."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import pandas as pd

from linfit._base.notes import without

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Style:
    """How a table is shown. The first four fields are those of `Result`, and the others of `Result.format`."""

    statistics: bool = True
    level: float | None = None
    measure: str = ""
    shown_as: Mapping[str, str] = field(default_factory=dict)
    columns: Sequence[str] | None = None
    digits: int | Mapping[str, int] | None = None
    headings: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Picture:
    """A plot that is drawn only if the format shows it. `draw` may raise a LinfitError, which is then reported."""

    title: str
    draw: Callable[[], Axes | Figure]


@dataclass(frozen=True, eq=False)
class Table:
    """`live` is the data of a profiler, which stands in for the table and its picture where scripts run."""

    title: str
    frame: pd.DataFrame
    notes: Sequence[str] = ()
    style: Style = field(default_factory=Style)
    picture: Picture | None = None
    sheet: str = ""
    live: str = ""


@dataclass(frozen=True, eq=False)
class Section:
    """A heading with its facts, notes and blocks. A whole document is one too, perhaps without a title."""

    title: str
    blocks: Sequence[Section | Table | Picture]
    facts: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()
    folded: bool = False
    sheet: str = ""

    def changed(self, change: Callable[[Table | Picture], Table | Picture | None]) -> Section:
        """With each table and picture replaced, or left out where `change` gives None."""
        blocks = (block.changed(change) if isinstance(block, Section) else change(block) for block in self.blocks)
        return replace(self, blocks=[block for block in blocks if block is not None])

    def without_pictures(self) -> Section:
        return self.changed(lambda block: replace(block, picture=None) if isinstance(block, Table) else None)

    def in_words(self) -> Section:
        """For a reader of headings such as "95% CI", which say what a note on the confidence level would."""

        def change(block: Table | Picture) -> Table | Picture:
            if isinstance(block, Table) and block.style.statistics and block.style.level is not None:
                return replace(block, notes=without(block.notes, "level"))
            return block

        return self.changed(change).without_repeats()

    def without_repeats(self, seen: set[str] | None = None) -> Section:
        """With each note only where a reader first meets it. The blocks of an untitled section are read apart."""
        seen = set() if seen is None else seen
        notes = [note for note in self.notes if note not in seen]
        seen.update(notes)
        blocks: list[Section | Table | Picture] = []
        for block in self.blocks:
            known = seen if self.title and not (isinstance(block, Section) and block.folded) else set(seen)
            if isinstance(block, Section):
                block = block.without_repeats(known)
            elif isinstance(block, Table):
                block = replace(block, notes=[note for note in block.notes if note not in known])
                known.update(block.notes)
            blocks.append(block)
        return replace(self, blocks=blocks, notes=notes)

    def outline(self, depth: int = 1) -> Iterator[tuple[int, Section | Table | Picture]]:
        """This section and all that it holds, in the order of reading, each with the depth of its heading."""
        yield depth, self
        depth += bool(self.title)
        for block in self.blocks:
            yield from block.outline(depth) if isinstance(block, Section) else [(depth, block)]

    def tables(self) -> Iterator[Table]:
        """Each table with all its notes, for formats in which one is read alone. A heading's facts are a table too."""
        for _, block in self.outline():
            if isinstance(block, Table):
                yield block
            elif isinstance(block, Section) and (block.facts or block.notes):
                yield Table(block.title or "Notes", facts_frame(block.facts), block.notes, sheet=block.sheet)


def facts_frame(facts: Sequence[tuple[str, str]]) -> pd.DataFrame:
    return pd.DataFrame({"value": [value for _, value in facts]}, index=[name for name, _ in facts])
