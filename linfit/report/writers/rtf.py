"""A document as RTF. rtflite writes the tables, and this module alone touches it."""

from __future__ import annotations

import struct

from linfit._base.optional import optional_module
from linfit.report.columns import Column
from linfit.report.document import Section
from linfit.report.images import Image
from linfit.report.writers import paper

_ARIAL = 4  # in rtflite's list of fonts, which RTF numbers from 0
_TWIPS = 1440  # in an inch
_ROW = "\\trowd"


def _escaped(text: str) -> str:
    """rtflite passes control words on, so all but plain ASCII becomes the numbers of its UTF-16 units."""
    units = struct.unpack(f"<{len(data := text.encode('utf-16-le')) // 2}h", data)
    return "".join(chr(u) if 32 <= u < 127 and chr(u) not in "\\{}" else f"\\u{u}\\'3f" for u in units)


def _encoded(grid: paper.Grid) -> tuple[str, str]:
    """The start of an RTF file, and the rows of the grid. rtflite makes a whole file of each table."""
    rtflite = optional_module("rtflite", "Writing RTF files")
    import polars

    look = {
        "col_rel_width": grid.widths,
        "text_convert": [[False]],
        "text_font": [_ARIAL],
        "text_font_size": [grid.size],
        "text_justification": ["l" if column.is_text else "r" for column in grid.columns],
        "cell_justification": ["l"],
        "cell_height": [2 * paper.CELL_MARGIN / 72],  # which rtflite takes for the gap between cells
        "border_left": [""],
        "border_right": [""],
    }
    width, height = paper.PAGE
    page = {"width": width, "height": height, "margin": [paper.MARGIN] * 6, "col_width": sum(grid.widths)}
    headers = [_escaped(column.header) for column in grid.columns]
    whole = rtflite.RTFDocument(
        df=polars.DataFrame({str(n): list(map(_escaped, c.cells or [""])) for n, c in enumerate(grid.columns)}),
        # The word processor breaks the pages.
        rtf_page=rtflite.RTFPage(nrow=10**9, border_first="single", border_last="single", **page),
        rtf_column_header=[rtflite.RTFColumnHeader(text=headers, text_format=["b"], **look)],
        rtf_body=rtflite.RTFBody(**look),
    ).rtf_encode()
    start, _, rows = whole.rstrip().removesuffix("}").partition(_ROW)
    # The header repeats on each page, no row is split, and each paragraph is marked as one of a table.
    rows = f"{_ROW}\\trhdr{rows}".replace(_ROW, f"{_ROW}\\trkeep")
    kept = "\\keepn" if len(grid.columns[0].cells) < paper.KEPT_WHOLE else ""
    return start, rows.replace("\\pard\\hyphpar", f"\\pard\\intbl{kept}\\hyphpar")


def _paragraph(content: str, size: int, look: str) -> str:
    return f"{{\\pard{look}\\f{_ARIAL - 1}\\fs{2 * size} {content}\\par}}"


def _page(size: tuple[float, float]) -> str:
    width, height = (round(inches * _TWIPS) for inches in size)
    margins = "".join(f"\\marg{side}sxn{round(paper.MARGIN * _TWIPS)}" for side in "lrtb")
    return f"\\sectd\\pgwsxn{width}\\pghsxn{height}{margins}" + ("\\lndscpsxn" if width > height else "")


def _piece(piece: paper.Piece) -> str:
    if isinstance(piece, paper.Turn):
        return f"\\sect{_page(piece.page)}"
    if isinstance(piece, paper.Heading):
        look = f"\\keepn\\sb240\\sa80\\outlinelevel{piece.depth - 1}\\b"
        return _paragraph(_escaped(piece.text), paper.HEADING_SIZES[piece.depth - 1], look)
    if isinstance(piece, paper.Grid):
        return _encoded(piece)[1] + _paragraph("", 3, "")  # two tables would otherwise join
    if isinstance(piece, Image):
        size = f"\\picwgoal{round(piece.width * _TWIPS)}\\pichgoal{round(piece.height * _TWIPS)}"
        return _paragraph(f"{{\\pict\\pngblip{size}\n{piece.png.hex(chr(10), 64)}}}", 9, "\\sb80")
    if piece.name:
        indent = round(piece.indent * _TWIPS)
        content = f"{{\\b {_escaped(piece.name)}}}\\tab {_escaped(piece.text)}"
        return _paragraph(content, 9, f"\\keepn\\li{indent}\\fi-{indent}\\tx{indent}\\sa20")
    return _paragraph(_escaped(piece.text), 8, "\\sb40")


def write(document: Section) -> bytes:
    start, _ = _encoded(paper.Grid([Column("", [""], is_text=True)], [1.0], 9))
    page, pieces = paper.pieces(document)
    footer = "{\\footer" + _paragraph("\\chpgn", 9, "\\qc") + "}"
    return "\n".join([start, _page(page), footer, *map(_piece, pieces), "}\n"]).encode("ascii")
