"""Notes on their own. `Report("", [], results, notes)` replaces these functions."""

from collections.abc import Iterable

from linfit.report.document import Section
from linfit.report.writers import html, text


def notes_text(notes: Iterable[str]) -> list[str]:
    return [text.on_screen(Section("", [], notes=[note])) for note in notes]


def notes_html(notes: Iterable[str]) -> str:
    return html.in_notebook(Section("", [], notes=list(notes)))


def block_html(inner: str) -> str:
    return inner
