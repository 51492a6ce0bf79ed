"""A document as a Word file, through python-docx. Headings and notes have styles, which a template can redefine."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING

from linfit._base.optional import optional_module
from linfit.report.document import Section
from linfit.report.images import Image
from linfit.report.writers import paper
from linfit.version import __version__

if TYPE_CHECKING:
    from docx.document import Document
    from docx.oxml.xmlchemy import BaseOxmlElement


def _append(parent: BaseOxmlElement, tag: str, **attributes: object) -> BaseOxmlElement:
    """For what python-docx has no property: rules, cell margins, a repeated header and a field."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    element = OxmlElement(f"w:{tag}", {qn(f"w:{name}"): str(value) for name, value in attributes.items()})
    parent.append(element)
    return element


def _set_page(file: Document, size: tuple[float, float]) -> None:
    from docx.enum.section import WD_ORIENT
    from docx.shared import Inches

    page = file.sections[-1]
    page.orientation = WD_ORIENT.PORTRAIT if size == paper.PAGE else WD_ORIENT.LANDSCAPE
    page.page_width, page.page_height = map(Inches, size)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Inches(paper.MARGIN)


def _number_pages(file: Document) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH

    footer = file.sections[0].footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    _append(footer._p, "fldSimple", instr="PAGE").append(footer.add_run("1")._r)


def _define_styles(file: Document) -> None:
    from docx.enum.style import WD_STYLE_TYPE
    from docx.shared import Pt, RGBColor

    looks: dict[str, tuple[float, ...]] = {
        f"Heading {depth}": (size, 12, 4) for depth, size in enumerate(paper.HEADING_SIZES, 1)
    }
    looks |= {"Normal": (9, 4, 0), "Fact": (9, 0, 1), "Table Note": (8, 2, 0), "Table Text": (9, 1.5, 1.5)}
    looks |= {"Small Table Text": (8, 1.5, 1.5)}
    for name, (size, before, after) in looks.items():
        style = file.styles[name] if name in file.styles else file.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.element.get_or_add_rPr()._remove_rFonts()  # the theme's fonts would win over a named one
        style.font.name = paper.FONT
        style.font.size = Pt(size)
        style.font.color.rgb = RGBColor(0, 0, 0)
        style.paragraph_format.space_before = Pt(before)
        style.paragraph_format.space_after = Pt(after)
        style.paragraph_format.line_spacing = 1


def _add_grid(file: Document, grid: paper.Grid) -> None:
    """Rules above, below and under the header, and no others."""
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Inches

    table = file.add_table(0, 0)
    table.autofit = False
    for width in grid.widths:
        table.add_column(Inches(width))
    style_id = file.styles["Table Text" if grid.size == 9 else "Small Table Text"].style_id
    rows = list(zip(*([column.header, *column.cells] for column in grid.columns), strict=True))
    for number, texts in enumerate(rows):
        row = table.add_row()
        last = number == len(rows) - 1
        _append(row._tr.get_or_add_trPr(), "cantSplit")
        if not number:
            _append(row._tr.get_or_add_trPr(), "tblHeader")
        for cell, text, column in zip(row.cells, texts, grid.columns, strict=True):
            paragraph = cell.paragraphs[0]
            paragraph._p.style = style_id  # `paragraph.style` searches all styles for every cell
            paragraph.alignment = WD_ALIGN_PARAGRAPH.LEFT if column.is_text else WD_ALIGN_PARAGRAPH.RIGHT
            paragraph.paragraph_format.keep_with_next = not last and (len(rows) <= paper.KEPT_WHOLE or number < 3)
            paragraph.add_run(text).bold = not number or None
            properties = cell._tc.get_or_add_tcPr()
            if last or not number:
                rules = _append(properties, "tcBorders")
                for side in ("bottom",) if number else ("top", "bottom"):
                    _append(rules, side, val="single", sz=6, space=0, color="000000")
            margins = _append(properties, "tcMar")
            for side in ("left", "right"):
                _append(margins, side, w=20 * paper.CELL_MARGIN, type="dxa")
            if not number:
                _append(properties, "vAlign", val="bottom")


def write(document: Section) -> bytes:
    file: Document = optional_module("docx", "Writing Word files", "python-docx").Document()
    from docx.shared import Inches

    _define_styles(file)
    file.core_properties.author = ""
    file.core_properties.comments = f"Written by linfit {__version__}"
    page, pieces = paper.pieces(document)
    _set_page(file, page)
    _number_pages(file)
    after_grid = False
    for piece in pieces:
        if isinstance(piece, paper.Turn):
            file.add_section()
            _set_page(file, piece.page)
        elif isinstance(piece, paper.Heading):
            file.add_heading(piece.text, piece.depth)
        elif isinstance(piece, paper.Grid):
            if after_grid:  # Word joins two tables that nothing stands between
                file.add_paragraph()
            _add_grid(file, piece)
        elif isinstance(piece, Image):
            file.add_picture(io.BytesIO(piece.png), Inches(piece.width))
        elif piece.name:
            paragraph = file.add_paragraph(style="Fact")
            paragraph.paragraph_format.keep_with_next = True
            paragraph.paragraph_format.left_indent = Inches(piece.indent)
            paragraph.paragraph_format.first_line_indent = Inches(-piece.indent)
            paragraph.add_run(f"{piece.name}\t").bold = True
            paragraph.add_run(piece.text)
        else:
            file.add_paragraph(piece.text, "Table Note")
        after_grid = isinstance(piece, paper.Grid)
    buffer = io.BytesIO()
    file.save(buffer)
    return buffer.getvalue()
