"""Results as plain text, Markdown and LaTeX, rounded as they are printed."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from linfit._base.text_width import display_width, padded
from linfit.report.cells import Column, plain_text
from linfit.report.document import Document, Picture, encoded
from linfit.report.result import Report

_MARKDOWN = re.compile(r"[\\`*|$#{}<>&]|(?<! )~|~(?! )|(?<![^\W_])_|_(?![^\W_])|(?<=\])\(")
_ENTITIES = {"<": "&lt;", ">": "&gt;", "&": "&amp;", "(": "&#40;"}
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma sigma tau upsilon "
    "phi chi psi omega"
)
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {chr(ord("α") + number): f"$\\{name}$" for number, name in enumerate(_GREEK.split()) if name != "-"}
    | {"\\": r"\textbackslash{}", "~": r"$\sim$", "^": r"\textasciicircum{}", "|": "$|$", "<": "$<$", ">": "$>$"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "`": r"\`{}", '"': "''", "−": "$-$", "²": "$^2$", "′": "$'$"}
    | {"≤": r"$\le$", "≥": r"$\ge$", "≠": r"$\ne$", "≈": r"$\approx$", "∞": r"$\infty$", "√": r"$\surd$"}
    | {"Δ": r"$\Delta$", "Σ": r"$\Sigma$", "Φ": r"$\Phi$", "Γ": r"$\Gamma$", "Ω": r"$\Omega$"}
)
_ROWS_ON_A_PAGE = 40


def plain(document: Document) -> bytes:
    texts = [plain_text(document.title)] * bool(document.title)
    return encoded(
        "\n\n".join([*texts, *(str(item) for item in document.items if not isinstance(item, Picture))]) + "\n"
    )


def _escaped(columns: Sequence[Column], text: Callable[[str], str], number: Callable[[str], str]) -> list[Column]:
    return [replace(c, header=text(c.header), cells=list(map(text if c.is_text else number, c.cells))) for c in columns]


def _aligned(columns: Sequence[Column]) -> list[list[str]]:
    """The header and the rows, padded so that the source can be read too."""
    widths = [max(3, *map(display_width, [column.header, *column.cells])) for column in columns]
    cells = (
        [padded(text, w, c.is_text) for text in [c.header, *c.cells]] for c, w in zip(columns, widths, strict=True)
    )
    return [list(row) for row in zip(*cells, strict=True)]


def _markdown_text(text: str) -> str:
    return _MARKDOWN.sub(lambda match: _ENTITIES.get(match[0], f"\\{match[0]}"), plain_text(text))


def markdown(document: Document) -> bytes:
    blocks = [f"# {_markdown_text(document.title)}"] * bool(document.title)
    for item, notes in document.in_order():
        if isinstance(item, Picture):
            continue
        if isinstance(item, Report):
            blocks.append(f"# {_markdown_text(item.title)}")
            blocks.append("\n".join(f"- **{_markdown_text(k)}:** {_markdown_text(v)}" for k, v in item.facts))
        else:
            columns = _escaped(item._columns(None)[0], _markdown_text, str)
            head, *rows = _aligned(columns)
            dashes = ["-" * (display_width(text) - 1) for text in head]
            rule = [f":{line}" if column.is_text else f"{line}:" for line, column in zip(dashes, columns, strict=True)]
            blocks.append(f"## {_markdown_text(item.title)}")
            blocks.append("\n".join(f"| {' | '.join(row)} |" for row in [head, rule, *rows]))
        blocks += [f"Note: {_markdown_text(note)}" for note in notes]
    return encoded("\n\n".join(filter(None, blocks)) + "\n")


def _latex_text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", plain_text(text).translate(_LATEX))


def _latex_number(text: str) -> str:
    if match := re.fullmatch(r"(.+)e([+-][0-9]+)", text):
        return rf"${match[1]} \times 10^{{{int(match[2])}}}$"
    return text.replace("-", "$-$").replace("<", "$<$").replace("inf", r"$\infty$")


def latex(document: Document) -> bytes:
    blocks = [r"% Include this file in a document that has \usepackage{booktabs,longtable}."]
    blocks += [rf"\section*{{{_latex_text(document.title)}}}"] * bool(document.title)
    for item, notes in document.in_order():
        if isinstance(item, Picture):
            continue
        if isinstance(item, Report):
            blocks.append(rf"\section*{{{_latex_text(item.title)}}}")
            blocks += [rf"\noindent\textbf{{{_latex_text(name)}:}} {_latex_text(value)}" for name, value in item.facts]
        else:
            blocks += [rf"\subsection*{{{_latex_text(item.title)}}}", _latex_table(item._columns(None)[0])]
        if notes:
            lines = (rf"\noindent {_latex_text(note)}\par" for note in notes)
            blocks.append("\n".join([r"{\smallskip\footnotesize", *lines, "}"]))
    return encoded("\n\n".join(blocks) + "\n")


def _latex_table(columns: Sequence[Column]) -> str:
    head, *rows = (" & ".join(row) + r" \\" for row in _aligned(_escaped(columns, _latex_text, _latex_number)))
    alignment = "".join("l" if column.is_text else "r" for column in columns)
    is_long = len(rows) > _ROWS_ON_A_PAGE
    start = rf"\begin{{longtable}}[l]{{{alignment}}}" if is_long else rf"\noindent\begin{{tabular}}{{{alignment}}}"
    end = r"\end{longtable}" if is_long else r"\end{tabular}"
    return "\n".join([start, r"\toprule", head, r"\midrule" + r"\endhead" * is_long, *rows, r"\bottomrule", end])
