"""What Word and RTF share: a document as a row of headings, paragraphs, grids and images that fit an A4 page."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from linfit.report.cells import plain_text
from linfit.report.columns import GAP, Column, fit_page, format_table
from linfit.report.document import Picture, Section, Table
from linfit.report.images import Image, image_of

PAGE = (8.27, 11.69)
MARGIN = 0.8
"""In inches. The text then fits a Letter page too."""

FACT_INDENT = 1.2
FONT = "Arial"
HEADING_SIZES = (15, 11, 10, 9)
_WIDTH, _TALLEST_IMAGE = PAGE[0] - 2 * MARGIN, 8.8
_CHARACTER = 0.56 / 72  # inches for each point of the font's size: the width of a digit
_SIGNIFICANT = 5
_PLOT_SCALE = 0.8  # makes a plot's text about as large as the tables'


@dataclass(frozen=True)
class Heading:
    text: str
    depth: int


@dataclass(frozen=True)
class Paragraph:
    """A fact with its `name`, or a note."""

    text: str
    name: str = ""


@dataclass(frozen=True)
class Grid:
    """Columns with their widths in inches, and the size of their font."""

    columns: list[Column]
    widths: list[float]
    size: int


def _grids(table: Table) -> Iterator[Grid]:
    columns = format_table(table.frame, table.style, words=True, significant=_SIGNIFICANT)
    for size in (9, 8):
        room = int(_WIDTH / (size * _CHARACTER)) - GAP
        panels = fit_page(columns, room, wrap_headers=True)
        if len(panels) == 1:
            break
    for panel in panels:
        # Headings are bold, and letters are wider than digits. They get what room is left.
        needed = [width + GAP for _, width in panel]
        wanted = [max(1.12 * width, min(1.1 * len(column.header), 18)) + GAP for column, width in panel]
        share = min(1.0, max(room + GAP - sum(needed), 0) / max(sum(wanted) - sum(needed), 1))
        widths = [
            (least + share * (most - least)) * size * _CHARACTER for least, most in zip(needed, wanted, strict=True)
        ]
        yield Grid([column for column, _ in panel], widths, size)


def _scaled(picture: Picture) -> Image | Paragraph:
    image = image_of(picture)
    if isinstance(image, str):
        return Paragraph(plain_text(image))
    scale = min(_PLOT_SCALE, _WIDTH / image.width, _TALLEST_IMAGE / image.height)
    return replace(image, width=image.width * scale, height=image.height * scale)


def pieces(document: Section) -> Iterator[Heading | Paragraph | Grid | Image]:
    for depth, block in document.without_repeats().outline():
        if block.title:
            yield Heading(plain_text(block.title), min(depth if isinstance(block, Section) else max(depth, 2), 4))
        if isinstance(block, Picture):
            yield _scaled(block)
            continue
        if isinstance(block, Table):
            yield from _grids(block)
        else:
            yield from (Paragraph(plain_text(value), plain_text(name)) for name, value in block.facts)
        yield from (Paragraph(plain_text(note)) for note in block.notes)
        if isinstance(block, Table) and block.picture:
            yield _scaled(block.picture)
