"""Writing results to a file, in the format that its suffix names."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from typing import Any

from linfit._base.errors import LinfitError, check_flag
from linfit._base.paths import local_path, replacing
from linfit.report import data_formats, markup, page
from linfit.report.document import Document, Picture, is_figure
from linfit.report.result import Report, Result

FORMATS: dict[str, Callable[[Document], bytes]] = {
    ".html": page.html,
    ".htm": page.html,
    ".xlsx": data_formats.excel,
    ".csv": data_formats.csv_text,
    ".json": data_formats.json_text,
    ".md": markup.markdown,
    ".tex": markup.latex,
    ".txt": markup.plain,
}


def export(items: Iterable[Any], path: str | os.PathLike[str], *, title: str = "", plots: bool = True) -> None:
    """Write results and reports, and for HTML also figures. If that fails, any old file stays whole."""
    target = local_path(path)
    write = FORMATS.get(target.suffix.lower())
    if write is None:
        raise LinfitError(f"The name {target.name!r} does not tell a format. End it in one of: {', '.join(FORMATS)}.")
    parts: list[Result | Report | Picture] = []
    for item in items:
        if is_figure(item):
            if write is not page.html or not plots:
                raise LinfitError("A figure goes only into an .html file with plots. Leave it out, or use its savefig.")
            item = Picture.of(item)
        if not isinstance(item, Result | Report | Picture):
            raise LinfitError(f"Cannot export a {type(item).__name__}. Give results, such as m.lsmeans('A'), or plots.")
        parts.append(item)
    content = write(Document(title, parts, check_flag("plots", plots)))
    with replacing(path) as file:
        file.write(content)
