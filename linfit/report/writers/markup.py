"""A document as Markdown or LaTeX."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from linfit._base.text_width import display_width, padded
from linfit.report.cells import plain_text
from linfit.report.columns import Column, format_table
from linfit.report.document import Picture, Section, Table
from linfit.report.writers.text import GREEK

_MARKDOWN = re.compile(r"[\\`*|$#{}<>&]|(?<! )~|~(?! )|(?<![^\W_])_|_(?![^\W_])|(?<=\])\(")
_ENTITIES = {"<": "&lt;", ">": "&gt;", "&": "&amp;", "(": "&#40;"}
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {letter: f"$\\{name}$" for letter, name in GREEK.items()}
    | {"ε": r"$\varepsilon$", "ο": "o", "ς": r"$\varsigma$", "±": r"$\pm$", "×": r"$\times$"}
    | {"\\": r"\textbackslash{}", "~": r"$\sim$", "^": r"\textasciicircum{}", "|": "$|$", "<": "$<$", ">": "$>$"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "`": r"\`{}", '"': "''", "−": "$-$", "²": "$^2$", "′": "$'$"}
    | {"≤": r"$\le$", "≥": r"$\ge$", "≠": r"$\ne$", "≈": r"$\approx$", "∞": r"$\infty$", "√": r"$\surd$"}
    | {"Δ": r"$\Delta$", "Σ": r"$\Sigma$", "Φ": r"$\Phi$", "Γ": r"$\Gamma$", "Ω": r"$\Omega$"}
)
_NUMBER = re.compile(r"((?<![\w.])-?(?:inf\b|[0-9.]+(?:e[+-][0-9]+)?))")
_ROWS_ON_A_PAGE = 40


def _rows(
    table: Table, text: Callable[[str], str], number: Callable[[str], str]
) -> tuple[list[Column], list[list[str]]]:
    """The columns, and the header and the rows, padded so that the source can be read too."""
    columns = [
        replace(column, header=text(column.header), cells=list(map(text if column.is_text else number, column.cells)))
        for column in format_table(table.frame, table.style, words=True)
    ]
    widths = [max(3, *map(display_width, [column.header, *column.cells])) for column in columns]
    cells = (
        [padded(text, w, c.is_text) for text in [c.header, *c.cells]] for c, w in zip(columns, widths, strict=True)
    )
    return columns, [list(row) for row in zip(*cells, strict=True)]


def _file(blocks: Sequence[str]) -> bytes:
    return ("\n\n".join(filter(None, blocks)) + "\n").encode()


def _markdown_text(text: str) -> str:
    return _MARKDOWN.sub(lambda match: _ENTITIES.get(match[0], f"\\{match[0]}"), plain_text(text))


def _markdown_table(table: Table) -> str:
    columns, (head, *rows) = _rows(table, _markdown_text, lambda cell: _markdown_text(cell).replace("&lt;.", "<."))
    dashes = ["-" * (display_width(text) - 1) for text in head]
    rule = [f":{line}" if column.is_text else f"{line}:" for line, column in zip(dashes, columns, strict=True)]
    return "\n".join(f"| {' | '.join(row)} |" for row in [head, rule, *rows])


def markdown(document: Section) -> bytes:
    blocks = []
    for depth, block in document.in_words().outline():
        if isinstance(block, Picture):
            continue
        if block.title:
            depth = max(depth, 2) if isinstance(block, Table) else depth
            blocks.append(f"{'#' * min(depth, 6)} {_markdown_text(block.title)}")
        if isinstance(block, Table):
            blocks.append(_markdown_table(block))
        else:
            blocks.append("\n".join(f"- **{_markdown_text(k)}:** {_markdown_text(v)}" for k, v in block.facts))
        blocks += [f"Note: {_markdown_text(note)}" for note in block.notes]
    return _file(blocks)


def _latex_text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", plain_text(text).translate(_LATEX))


def _latex_numbers(cell: str) -> str:
    """A cell of one or more numbers, and of what a merged column puts between them."""

    def number(text: str) -> str:
        if match := re.fullmatch(r"(.+)e([+-][0-9]+)", text):
            return rf"${match[1]} \times 10^{{{int(match[2])}}}$"
        return text.replace("-", "$-$").replace("inf", r"$\infty$")

    return "".join(number(part) if place % 2 else _latex_text(part) for place, part in enumerate(_NUMBER.split(cell)))


def _latex_table(table: Table) -> str:
    columns, cells = _rows(table, _latex_text, _latex_numbers)
    head, *rows = (" & ".join(row) + r" \\" for row in cells)
    alignment = "".join("l" if column.is_text else "r" for column in columns)
    if len(rows) > _ROWS_ON_A_PAGE:
        start = rf"\begin{{longtable}}[l]{{{alignment}}}"
        rule = r"\midrule\endhead"
        end = r"\end{longtable}"
    else:
        start = rf"\noindent\begin{{tabular}}{{{alignment}}}"
        rule = r"\midrule"
        end = r"\end{tabular}"
    return "\n".join([start, r"\toprule", head, rule, *rows, r"\bottomrule", end])


def latex(document: Section) -> bytes:
    blocks = [r"% Include this file in a document that has \usepackage{booktabs,longtable}."]
    for depth, block in document.in_words().outline():
        if isinstance(block, Picture):
            continue
        if block.title:
            kind = (
                "subsubsection" if depth > 2 else "subsection" if depth > 1 or isinstance(block, Table) else "section"
            )
            blocks.append(rf"\{kind}*{{{_latex_text(block.title)}}}")
        if isinstance(block, Table):
            blocks.append(_latex_table(block))
        else:
            blocks += [rf"\noindent\textbf{{{_latex_text(name)}:}} {_latex_text(value)}" for name, value in block.facts]
        if block.notes:
            lines = (rf"\noindent {_latex_text(note)}\par" for note in block.notes)
            blocks.append("\n".join([r"{\smallskip\footnotesize", *lines, "}"]))
    return _file(blocks)
