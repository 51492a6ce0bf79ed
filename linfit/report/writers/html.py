"""A document as HTML: a self-contained page, or the output of a notebook's cell."""

from __future__ import annotations

import base64
import hashlib
import itertools
from collections.abc import Iterable, Iterator
from functools import cache
from html import escape
from importlib.resources import files

from linfit._base.notes import Caveat
from linfit.report.cells import plain_text
from linfit.report.columns import format_table
from linfit.report.document import Picture, Section, Table
from linfit.report.images import image_of
from linfit.version import __version__

_PIXELS_PER_INCH = 96
_MOST_LINKS = 16
_LONG_LABEL = 45  # characters beyond which a label may wrap


@cache
def _resource(name: str) -> str:
    return files("linfit.report.writers").joinpath(name).read_text("utf-8")


def _text(text: str) -> str:
    return escape(plain_text(text))


def _notes(notes: Iterable[str]) -> str:
    return "".join(f'<p class="{"caveat" if isinstance(n, Caveat) else "note"}">{_text(n)}</p>\n' for n in notes)


def _grid(table: Table) -> str:
    head = []
    forms = []
    columns = format_table(table.frame, table.style, words=True)
    for column in columns:
        long = max(map(len, column.cells), default=0) > _LONG_LABEL
        kind = "" if not column.is_text else ' class="text long"' if long else ' class="text"'
        head.append(f"<th{kind}>{escape(column.header)}</th>")
        forms.append(f"<th{kind}>{{}}</th>" if column.is_label else f"<td{kind}>{{}}</td>")
    form = f"<tr>{''.join(forms)}</tr>\n"
    body = "".join(form.format(*map(escape, row)) for row in zip(*(column.cells for column in columns), strict=True))
    return (
        f'<div class="scroll"><table>\n<thead><tr>{"".join(head)}</tr></thead>\n<tbody>\n{body}</tbody></table></div>\n'
    )


def _image(picture: Picture) -> str:
    image = image_of(picture)
    if isinstance(image, str):
        return _notes([image])
    description = _text(f"Plot: {picture.title}" if picture.title else "Plot")
    content = base64.b64encode(image.png).decode()
    width = round(image.width * _PIXELS_PER_INCH)
    return f'<img alt="{description}" width="{width}" src="data:image/png;base64,{content}">\n'


def _table(table: Table) -> str:
    if table.live:
        data = escape(table.live, quote=False).replace("'", "&#39;")
        return f"<div class=\"profiler\" data-model='{data}'>{_grid(table)}</div>\n{_notes(table.notes)}"
    content = _grid(table) + _notes(table.notes)
    return f'<div class="pair"><div>{content}</div>{_image(table.picture)}</div>\n' if table.picture else content


def _block(block: Section | Table | Picture, depth: int, numbers: Iterator[int] | None) -> str:
    """With `numbers`, for a page, every heading folds and can be linked to."""
    anchor = f' id="s{next(numbers)}"' if numbers and block.title else ""
    if isinstance(block, Section):
        facts = "".join(f"<tr><th>{_text(name)}</th><td>{_text(value)}</td></tr>\n" for name, value in block.facts)
        content = (f'<table class="facts">\n{facts}</table>\n' if facts else "") + _notes(block.notes)
        content += "".join(_block(part, depth + bool(block.title), numbers) for part in block.blocks)
    else:
        content = _table(block) if isinstance(block, Table) else _image(block)
    if not block.title:
        return content
    folded = isinstance(block, Section) and block.folded
    tag = f"h{min(depth if isinstance(block, Section) else max(depth, 2), 6)}"
    if not folded and (depth == 1 or not numbers):
        return f"<section{anchor}><{tag}>{_text(block.title)}</{tag}>\n{content}</section>\n"
    summary = f"<summary><{tag}>{_text(block.title)}</{tag}></summary>"
    return f"<details{anchor}{'' if folded else ' open'}>{summary}\n{content}</details>\n"


def _script(document: Section) -> str:
    live = any(isinstance(block, Table) and block.live for _, block in document.outline())
    return _resource("profiler.js") if live else ""


def _styled(document: Section, content: str) -> str:
    """The classes keep MathJax from reading a label with dollar signs as mathematics."""
    script = _script(document)
    style = _resource("tables.css") + (_resource("profiler.css") if script else "")
    content += f"<script>{script}</script>" if script else ""
    return f'<style>{style}</style>\n<div class="linfit tex2jax_ignore mathjax_ignore">\n{content}</div>'


def in_notebook(document: Section) -> str:
    return _styled(document, _block(document.in_words(), 3, None))


def write(document: Section) -> bytes:
    titled = [(depth, block) for depth, block in document.outline() if block.title]
    deepest = 2 if sum(depth <= 2 for depth, _ in titled) <= _MOST_LINKS else 1
    links = [f'<a href="#s{n}">{_text(b.title)}</a>' for n, (depth, b) in enumerate(titled, 1) if depth <= deepest]
    navigation = f"<nav>{' '.join(links)}</nav>\n" if len(links) > 3 else ""
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    if script := _script(document):
        policy += f"; script-src 'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_text(titled[0][1].title if titled else 'Results')}</title>",
        f"<style>{_resource('page.css')}</style>\n</head>\n<body>",
        navigation + _styled(document, _block(document.in_words(), 1, itertools.count(1))),
        f"<footer>linfit {__version__}</footer>\n</body>\n</html>\n",
    ]
    return "\n".join(lines).encode()
