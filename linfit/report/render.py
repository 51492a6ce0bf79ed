"""Formatted columns as plain text and as HTML."""

import textwrap
from collections.abc import Iterable, Sequence
from html import escape

from linfit._base.text_width import display_width, padded
from linfit.report.cells import Column, plain_text

_CELL = "padding:2px 10px;white-space:pre;font-variant-numeric:tabular-nums"
_RULE = "1px solid #888"
_LINE_WIDTH = 160


def _width(column: Column) -> int:
    return max(map(display_width, [column.header, *column.cells]))


def table_text(columns: Sequence[Column]) -> str:
    """A table too wide for a screen continues below, with its labels repeated."""
    labels = [column for column in columns if column.is_label]
    room = max(_LINE_WIDTH // 2, _LINE_WIDTH - sum(_width(column) + 2 for column in labels))
    panels: list[list[Column]] = [[]]
    used = 0
    for column in columns[len(labels) :]:
        width = _width(column) + 2
        if panels[-1] and used + width > room:
            panels.append([])
            used = 0
        panels[-1].append(column)
        used += width
    return "\n\n".join(_panel_text([*labels, *panel]) for panel in panels)


def _panel_text(columns: Sequence[Column]) -> str:
    widths = list(map(_width, columns))
    lines = [
        "  ".join(padded(text, width, column.is_text) for text, width, column in zip(row, widths, columns, strict=True))
        for row in zip(*([column.header, *column.cells] for column in columns), strict=True)
    ]
    lines.insert(1, "-" * (sum(widths) + 2 * len(widths) - 2))
    return "\n".join(line.rstrip() for line in lines)


def notes_text(notes: Iterable[str]) -> list[str]:
    return [textwrap.fill(plain_text(note), 100, initial_indent="Note: ", subsequent_indent="      ") for note in notes]


def facts_text(facts: Sequence[tuple[str, str]]) -> str:
    facts = [(plain_text(name), value) for name, value in facts]
    width = max((display_width(name) for name, _ in facts), default=0)
    return "\n".join(f"{padded(name, width, True)}  {plain_text(value)}" for name, value in facts)


def _cell(tag: str, text: str, left: bool, extra: str = "") -> str:
    return f'<{tag} style="{_CELL};text-align:{"left" if left else "right"}{extra}">{escape(text)}</{tag}>'


def table_html(title: str, columns: Sequence[Column]) -> str:
    head = "".join(_cell("th", column.header, column.is_text, f";border-bottom:{_RULE}") for column in columns)
    body = "".join(
        "<tr>"
        + "".join(
            _cell("th", text, True, ";font-weight:normal") if column.is_label else _cell("td", text, column.is_text)
            for text, column in zip(row, columns, strict=True)
        )
        + "</tr>"
        for row in zip(*(column.cells for column in columns), strict=True)
    )
    return (
        f'<p style="margin:1em 0 0.3em;font-weight:bold">{escape(plain_text(title))}</p><div style="overflow-x:auto">'
        f'<table style="border-collapse:collapse;border-top:{_RULE};border-bottom:{_RULE};margin:0">'
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
    )


def page_table_html(columns: Sequence[Column]) -> str:
    """For a page with a style sheet. Notebooks strip those, so `table_html` styles each cell."""
    head = "".join(f'<th class="{"text" if c.is_text else "number"}">{escape(c.header)}</th>' for c in columns)
    forms = [
        "<th>{}</th>" if c.is_label else '<td class="text">{}</td>' if c.is_text else "<td>{}</td>" for c in columns
    ]
    form = f"<tr>{''.join(forms)}</tr>\n"
    body = "".join(form.format(*map(escape, row)) for row in zip(*(column.cells for column in columns), strict=True))
    return f'<div class="scroll"><table>\n<thead><tr>{head}</tr></thead>\n<tbody>\n{body}</tbody></table></div>'


def notes_html(notes: Iterable[str]) -> str:
    style = "margin:0.2em 0;font-size:90%;opacity:0.8;max-width:60em"
    return "".join(f'<p style="{style}">{escape(plain_text(note))}</p>' for note in notes)


def facts_html(facts: Sequence[tuple[str, str]]) -> str:
    rows = "".join(
        f"<tr>{_cell('th', name, True)}{_cell('td', value, True, ';white-space:normal')}</tr>" for name, value in facts
    )
    return f'<table style="border-collapse:collapse;margin:0">{rows}</table>'


def block_html(inner: str) -> str:
    """The classes keep MathJax from reading a label with dollar signs as mathematics."""
    return f'<div class="linfit tex2jax_ignore mathjax_ignore">{inner}</div>'
