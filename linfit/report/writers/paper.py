"""What Word and RTF share: a document as a row of headings, paragraphs, grids and images that fit an A4 page."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from linfit.report.cells import plain_text
from linfit.report.columns import Column, fit_page, format_table
from linfit.report.document import Picture, Section, Table
from linfit.report.images import Image, image_of

PAGE = (8.27, 11.69)
MARGIN = 0.8
"""In inches. The text then fits a Letter page too."""

FONT = "Arial"
HEADING_SIZES = (15, 11, 10, 9)
CELL_MARGIN = 4  # points
KEPT_WHOLE = 12  # rows of a table that is not split between pages

_TALLEST_IMAGE = 8.8
_BOLD = 1.16
_SIGNIFICANT = 5
_PLOT_SCALE = 0.8  # makes a plot's text about as large as the tables'


@dataclass(frozen=True)
class Heading:
    text: str
    depth: int


@dataclass(frozen=True)
class Paragraph:
    """A fact with its `name`, whose text starts `indent` inches in; or a note."""

    text: str
    name: str = ""
    indent: float = 0.0


@dataclass(frozen=True)
class Grid:
    """Columns with their widths in inches, and the size of their font."""

    columns: list[Column]
    widths: list[float]
    size: int


@dataclass(frozen=True)
class Turn:
    """A new page of this width and height."""

    page: tuple[float, float]


Piece = Heading | Paragraph | Grid | Image | Turn


def _widths(column: Column, size: int) -> tuple[int, int]:
    """The points that a column needs with its heading wrapped, and with it on one line.

    They are measured in the plots' font. It is wider than Arial, and stands in for it on many Linux machines.
    """
    from linfit.report.plots.fonts import ems

    body = max(map(ems, column.cells), default=0)
    heads = (max(map(ems, column.header.split(" "))), min(ems(column.header), 14))
    least, most = (math.ceil(max(body, _BOLD * head) * size) + 2 * CELL_MARGIN + 1 for head in heads)
    return least, max(least, most)


def _grids(table: Table) -> tuple[tuple[float, float], list[Grid]]:
    """The first page and size of font at which the table is whole; failing that, its panels."""
    columns = format_table(table.frame, table.style, words=True, significant=_SIGNIFICANT)
    for page, size, whole_headings in itertools.product((PAGE, PAGE[::-1]), (9, 8), (True, False)):
        room = int(72 * (page[0] - 2 * MARGIN))
        needed = [_widths(column, size)[whole_headings] for column in columns]
        panels = fit_page(columns, needed, room, room // (2 if whole_headings else 4))
        if len(panels) == 1:
            break
    grids = []
    for panel in panels:
        wanted = [max(_widths(column, size)[1] + 6 - width, 0) for column, width in panel]
        share = min(1.0, max(room - sum(width for _, width in panel), 0) / max(sum(wanted), 1))
        widths = [(width + share * more) / 72 for (_, width), more in zip(panel, wanted, strict=True)]
        grids.append(Grid([column for column, _ in panel], widths, size))
    return page, grids


def _scaled(picture: Picture) -> Image | Paragraph:
    image = image_of(picture)
    if isinstance(image, str):
        return Paragraph(plain_text(image))
    scale = min(_PLOT_SCALE, (PAGE[0] - 2 * MARGIN) / image.width, _TALLEST_IMAGE / image.height)
    return replace(image, width=image.width * scale, height=image.height * scale)


def _facts(facts: Sequence[tuple[str, str]]) -> list[Paragraph]:
    names = [plain_text(name) for name, _ in facts]
    indent = _widths(Column("", names, is_text=True), 9)[0] * _BOLD / 72
    return [Paragraph(plain_text(value), plain_text(name), min(indent, 3.0)) for name, value in facts]


def _on_pages(document: Section) -> Iterator[tuple[tuple[float, float], list[Piece]]]:
    """What belongs together, with the page that it needs. Only a wide table turns the page on its side."""
    opening: list[Piece] = []  # headings and facts stay with what follows them
    for depth, block in document.in_words().outline():
        if block.title:
            depth = depth if isinstance(block, Section) else max(depth, 2)
            opening.append(Heading(plain_text(block.title), min(depth, len(HEADING_SIZES))))
        notes = [] if isinstance(block, Picture) else [Paragraph(plain_text(note)) for note in block.notes]
        if isinstance(block, Section):
            opening += [*_facts(block.facts), *notes]
            continue
        if isinstance(block, Table):
            page, grids = _grids(block)
            yield page, [*opening, *grids, *notes]
            opening = []
        if picture := block.picture if isinstance(block, Table) else block:
            yield PAGE, [*opening, _scaled(picture)]
            opening = []
    yield PAGE, opening


def pieces(document: Section) -> tuple[tuple[float, float], list[Piece]]:
    """The size of the first page, and all that is written."""
    groups = [(page, own) for page, own in _on_pages(document) if own] or [(PAGE, [])]
    found = list(groups[0][1])
    for (before, _), (page, own) in itertools.pairwise(groups):
        found += own if page == before else [Turn(page), *own]
    return groups[0][0], found
