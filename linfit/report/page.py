"""A self-contained HTML page, with its plots."""

from __future__ import annotations

import base64
import io
from html import escape

from linfit._base.errors import LinfitError
from linfit.report import render
from linfit.report.cells import plain_text
from linfit.report.document import Document, Picture, encoded
from linfit.report.result import Report
from linfit.version import __version__

_PIXELS_PER_INCH = 96
_SHARPNESS = 2  # for dense screens and for print
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
:root { color-scheme: light dark }
body { font: 15px/1.45 system-ui, sans-serif; margin: 2em clamp(1em, 4vw, 4em) }
h1, h2, h3, p { overflow-wrap: anywhere }
h1 { font-size: 1.5em } h2 { font-size: 1.25em; margin-top: 2em } h3 { font-size: 1em; margin: 2em 0 .4em }
nav { font-size: 90%; margin: 1em 0 } nav a { margin-right: 1.2em; display: inline-block }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
.scroll table { border-block: 1px solid #888 }
th, td { padding: 2px 10px; white-space: pre; text-align: right }
th, .text { text-align: left } tbody th { font-weight: normal }
thead th { border-bottom: 1px solid #888 } thead .number { text-align: right }
.scroll tbody tr:nth-child(even) { background: #8882 }
img { display: block; max-width: 100%; height: auto; margin: 1em 0 }
img { padding: 8px; box-sizing: border-box; background: white }
footer { margin-top: 3em; font-size: 80%; opacity: .7 }
@media print { nav { display: none } .scroll { overflow: visible } h3 { break-after: avoid } body { font-size: 9pt } }
"""


def html(document: Document) -> bytes:
    body, links = [], []
    title = document.title
    for number, (item, notes) in enumerate(document.in_order(), 1):
        name = escape(plain_text(item.title))
        tag = "h3"
        if isinstance(item, Picture):
            content = _image(item) if document.plots else ""
            if not content:
                continue
        elif isinstance(item, Report):
            tag = "h2" if title else "h1"
            content = render.facts_html(item.facts) + render.notes_html(notes)
            title = title or item.title
        else:
            content = render.page_table_html(item._columns(None)[0]) + render.notes_html(notes)
            content += _image(Picture(item.title, item.plot)) if document.plots else ""
        body.append(f'<section id="s{number}"><{tag}>{name}</{tag}>\n{content}</section>' if name else content)
        links += [f'<a href="#s{number}">{name}</a>'] * bool(name and tag != "h1")
    if document.title:
        body.insert(0, f"<h1>{escape(plain_text(document.title))}</h1>")
    if len(links) > 3:
        body.insert(int("<h1>" in body[0]), f"<nav>{' '.join(links)}</nav>")
    title = title or next((item.title for item in document.items), "Results")
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(plain_text(title))}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        *body,
        f"<footer>linfit {__version__}</footer>\n</body>\n</html>\n",
    ]
    return encoded("\n".join(lines))


def _image(picture: Picture) -> str:
    """The picture as an element, or the reason why it cannot be drawn. Only figures made here are closed."""
    from matplotlib import pyplot

    before = set(pyplot.get_fignums())
    try:
        with pyplot.ioff():
            figure = picture.draw().figure
            buffer = io.BytesIO()
            figure.savefig(buffer, format="png", dpi=_PIXELS_PER_INCH * _SHARPNESS, facecolor="white")
    except LinfitError as error:
        return "" if "has no plot" in str(error) else render.notes_html([f"The plot is left out: {error}"])
    finally:
        for number in set(pyplot.get_fignums()) - before:
            pyplot.close(number)
    width = round(figure.get_figwidth() * _PIXELS_PER_INCH)
    description = escape(f"Plot: {plain_text(picture.title)}" if picture.title else "Plot")
    content = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{description}" width="{width}" src="data:image/png;base64,{content}">'
