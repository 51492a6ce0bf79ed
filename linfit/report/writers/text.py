"""A document as plain text, for a terminal or a file."""

from __future__ import annotations

import itertools
import re
import shutil
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace

from linfit._base.text_width import display_width, padded, wrapped
from linfit.report.cells import plain_text
from linfit.report.columns import Column, fit_page, format_table
from linfit.report.document import Picture, Section, Table

_FILE_WIDTH = 160
_NOTE_WIDTH = 100
_NARROWEST = 40
_GAP = 2
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho - sigma tau upsilon phi chi psi omega"  # noqa: E501
_SYMBOLS = {
    "Šidák": "Sidak", "Scheffé": "Scheffe", "χ²": "chi-square", "⁻¹": "^-1", "−": "-", "–": "-", "—": "-", "′": "'",
    "≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "√": "sqrt", "²": "2", "½": "1/2", "∞": "inf", "…": "...", "·": "*",
    "⊗": "x", "₀": "0", "₁": "1",
}  # fmt: skip
GREEK = {chr(ord("α") + number): name for number, name in enumerate(_GREEK.split()) if name != "-"}
_PLAIN = _SYMBOLS | GREEK | {"±": "+/-", "×": "x"}
# A Greek letter on its own is a symbol, and within a word it is someone's text.
_IN_NOTES = re.compile("|".join([*_SYMBOLS, r"(?<![α-ωά-ώΑ-Ω])[α-ρσ-ω](?![α-ωά-ώ])"]))


def spelt_out(text: str) -> str:
    """Statistical symbols in ASCII, which every Windows code page has."""
    return text if text.isascii() else _IN_NOTES.sub(lambda symbol: _PLAIN[symbol[0]], text)


def printable(text: str, encoding: str) -> str:
    """With a plain form for what the encoding lacks, or else an escape, so that different levels never print alike."""
    if text.isascii() or text.encode(encoding, "ignore").decode(encoding) == text:
        return text
    for symbol, plain in _PLAIN.items():
        if len(symbol.encode(encoding, "ignore").decode(encoding)) < len(symbol):
            text = text.replace(symbol, plain)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _panel(panel: Sequence[tuple[Column, int]]) -> str:
    panel = [(column, width - _GAP) for column, width in panel]

    def lines(row: Iterable[str]) -> list[str]:
        parts = [wrapped(text, width) for text, (_, width) in zip(row, panel, strict=True)]
        return [
            (" " * _GAP).join(padded(text, width, c.is_text) for text, (c, width) in zip(line, panel, strict=True))
            for line in itertools.zip_longest(*parts, fillvalue="")
        ]

    rule = "-" * (sum(width + _GAP for _, width in panel) - _GAP)
    body = (line for row in zip(*(column.cells for column, _ in panel), strict=True) for line in lines(row))
    return "\n".join(line.rstrip() for line in [*lines(column.header for column, _ in panel), rule, *body])


def _hanging(start: str, text: str, width: int) -> list[str]:
    indent = display_width(start)
    first, *rest = wrapped(text, max(width - indent, _NARROWEST // 2))
    return [start + first, *(" " * indent + line for line in rest)]


def _block(block: Section | Table, width: int, encoding: str) -> str:
    def shown(text: str) -> str:
        return printable(plain_text(text), encoding)

    lines = wrapped(shown(block.title), width) if block.title else []
    if isinstance(block, Table):
        columns = [
            replace(column, header=shown(column.header), cells=[printable(cell, encoding) for cell in column.cells])
            for column in format_table(block.frame, block.style)
        ]
        widths = [max(map(display_width, [column.header, *column.cells])) + _GAP for column in columns]
        lines.append("\n\n".join(map(_panel, fit_page(columns, widths, width + _GAP, 2 * width // 5))))
    else:
        indent = max((display_width(shown(spelt_out(name))) for name, _ in block.facts), default=0) + _GAP
        for name, value in block.facts:
            lines += _hanging(padded(shown(spelt_out(name)), indent, True), shown(spelt_out(value)), width)
    for note in block.notes:
        lines += _hanging("Note: ", shown(spelt_out(note)), min(width, _NOTE_WIDTH))
    return "\n".join(lines)


def _text(document: Section, width: int, encoding: str) -> str:
    blocks = (block for _, block in document.without_repeats().outline() if not isinstance(block, Picture))
    return "\n\n".join(filter(None, (_block(block, width, encoding) for block in blocks)))


def on_screen(document: Section) -> str:
    """No wider than the terminal, and in characters that the standard output can take."""
    width = max(shutil.get_terminal_size((_FILE_WIDTH, 24)).columns, _NARROWEST)
    encoding = getattr(sys.stdout, "encoding", None)
    return _text(document, width, encoding if isinstance(encoding, str) else "utf-8")


def write(document: Section) -> bytes:
    return f"{_text(document, _FILE_WIDTH, 'utf-8')}\n".encode()
