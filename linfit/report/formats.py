"""Writing a document to a file, in the format that its suffix names."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass

from linfit._base.errors import LinfitError
from linfit._base.paths import local_path
from linfit.report.document import Section
from linfit.report.writers import data, html, markup, rtf, text, word


@dataclass(frozen=True)
class Format:
    write: Callable[[Section], bytes]
    has_pictures: bool = False


FORMATS = {
    ".html": Format(html.write, has_pictures=True),
    ".htm": Format(html.write, has_pictures=True),
    ".docx": Format(word.write, has_pictures=True),
    ".rtf": Format(rtf.write, has_pictures=True),
    ".xlsx": Format(data.excel),
    ".csv": Format(data.csv_text),
    ".json": Format(data.json_text),
    ".md": Format(markup.markdown),
    ".tex": Format(markup.latex),
    ".txt": Format(text.write),
}


def format_of(path: str | os.PathLike[str]) -> Format:
    target = local_path(path)
    if target.suffix.lower() not in FORMATS:
        raise LinfitError(f"The name {target.name!r} does not tell a format. End it in one of: {', '.join(FORMATS)}.")
    return FORMATS[target.suffix.lower()]
