"""A table as columns of text: which columns, in which order, under which headings, and how they fit a page."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit._base.text_width import display_width
from linfit.report import cells
from linfit.report.cells import format_number, format_numbers, plain_text
from linfit.report.document import Style
from linfit.report.headings import NAME, heading

GAP = 2
"""Characters between two columns."""

_ON_THE_RESPONSE_SCALE = (*cells.LOCATIONS, "se", "sd")
_NEVER_ROUNDING_ERROR = (*_ON_THE_RESPONSE_SCALE[2:], "variance", "ratio", "percent")


@dataclass(frozen=True)
class Column:
    """A column ready to print."""

    header: str
    cells: list[str]
    is_text: bool
    is_label: bool = False


def _numbers(frame: pd.DataFrame, position: int, statistics: bool) -> Array:
    """A column's numbers, with 0 for what is only the rounding error of a 0."""

    def column(name: str) -> Array | None:
        present = statistics and name in frame and frame[name].ndim == 1 and frame[name].dtype.kind == "f"
        return np.abs(frame[name].to_numpy(float, na_value=math.nan)) if present else None

    name = frame.columns[position] if statistics else ""
    values = frame.iloc[:, position].to_numpy(float, na_value=math.nan)
    sizes = np.abs(values)
    if name in _NEVER_ROUNDING_ERROR:
        return np.asarray(values)
    error = sizes < 1e-15 * sizes[sizes < 1e12].max(initial=0)
    if name == "estimate" and (se := column("se")) is not None:
        error = np.where(se > 0, sizes < 1e-10 * se, error)
    elif name in ("t", "z"):
        error = sizes < 1e-10
    elif name in ("ss", "ms", "F", "chisq") and (ratio := column("F")) is not None:
        error |= ratio < 1e-18
    return np.where(error, 0.0, values)


def _chosen_decimals(name: str, style: Style) -> int | None:
    """One number for the whole table leaves p values, df and counts as they are."""
    if isinstance(style.digits, Mapping):
        like = "estimate" if name in _ON_THE_RESPONSE_SCALE else "p" if cells.is_p(name) else name
        return style.digits.get(name, style.digits.get(like))
    return None if style.statistics and (cells.is_p(name) or cells.is_df(name)) else style.digits


def _texts(frame: pd.DataFrame, positions: Sequence[int], style: Style, significant: int) -> list[list[str]]:
    """The cells of columns that stand together. An estimate and its limits then have the same decimals."""
    names = [plain_text(frame.columns[position]) for position in positions]
    numeric = [frame.dtypes.iloc[position].kind in "iuf" for position in positions]
    found = []
    for position, name, is_number in zip(positions, names, numeric, strict=True):
        values = frame.iloc[:, position]
        if not is_number:
            found.append(["" if pd.isna(v) is True else plain_text(format_number(v)) for v in values.tolist()])
            continue
        alike = [
            other
            for other, its_name, usable in zip(positions, names, numeric, strict=True)
            if other != position and usable and {name, its_name} <= {*cells.LOCATIONS, "variance"}
        ]
        numbers = np.concatenate([_numbers(frame, other, style.statistics) for other in (position, *alike)])
        decimals = None if values.dtype.kind in "iu" else _chosen_decimals(name, style)
        texts = format_numbers(name if style.statistics else "", numbers.tolist(), decimals, significant)
        found.append(texts[: len(frame)])
    return found


def _merged(frame: pd.DataFrame, pattern: str, style: Style, significant: int) -> list[str]:
    """The cells of a column such as "estimate (lower, upper)"."""
    labels = list(map(plain_text, frame.columns))
    names = [name for name in NAME.findall(pattern) if name in labels]
    rows = zip(*_texts(frame, [labels.index(name) for name in names], style, significant), strict=True)
    form = NAME.sub(lambda name: "{}" if name[0] in labels else name[0], pattern.replace("{", "{{").replace("}", "}}"))
    alone = pattern.startswith(names[0])  # an estimate without limits still stands
    return [
        form.format(*row) if set(row[alone:]) != {cells.MISSING} else row[0] if alone else cells.MISSING for row in rows
    ]


def _document_order(frame: pd.DataFrame) -> list[str | int]:
    """Each pair of limits as one column, and adjusted values before the others."""
    names = list(map(plain_text, frame.columns))
    order: list[str | int] = list(range(len(names)))
    adjusted = [names.index(name) for name in ("p_adj", "lower_adj", "upper_adj") if name in names]
    if adjusted and (plain := [names.index(name) for name in ("p", "lower") if name in names]):
        order = [position for position in order if position not in adjusted]
        start = order.index(min(plain))
        order[start:start] = adjusted
    for lower, upper in (("lower", "upper"), ("lower_adj", "upper_adj")):
        if lower in names and upper in names:
            order.remove(names.index(upper))
            order[order.index(names.index(lower))] = f"({lower}, {upper})"
    return order


def format_table(
    frame: pd.DataFrame, style: Style, words: bool = False, significant: int = cells.SIGNIFICANT
) -> list[Column]:
    """The labels and the columns of a table as text. With `words`, as a page or a document has them."""
    names = list(map(plain_text, frame.columns))
    words = style.statistics and (words or style.columns is not None)
    order: Sequence[str | int] = range(len(names))
    if style.columns is not None:
        order = [names.index(column) if column in names else column for column in style.columns]
    elif words:
        order = _document_order(frame)
    columns = []
    for depth, name in enumerate(frame.index.names):
        header = "" if name is None else plain_text(name)
        labels = list(map(plain_text, frame.index.get_level_values(depth)))
        columns.append(Column(plain_text(style.headings.get(header, header)), labels, True, True))
    for entry in order:
        if isinstance(entry, str):
            column = Column(entry, _merged(frame, entry, style, significant), False)
        else:
            is_text = frame.dtypes.iloc[entry].kind not in "iuf"
            column = Column(names[entry], _texts(frame, [entry], style, significant)[0], is_text)
        header = heading(column.header, names, style) if words else style.shown_as.get(column.header, column.header)
        columns.append(replace(column, header=plain_text(style.headings.get(column.header, header))))
    return columns


def _narrowed(widths: list[int], yielding: Sequence[int], room: int, least: int = 10) -> None:
    """Take from the widest of the `yielding` columns until together they fit the `room`."""
    while sum(widths[i] + GAP for i in yielding) > room and max((widths[i] for i in yielding), default=0) > least:
        widths[max(yielding, key=widths.__getitem__)] -= 1


def fit_page(columns: Sequence[Column], room: int, wrap_headers: bool = False) -> list[list[tuple[Column, int]]]:
    """Each column with its width in characters. Long text is wrapped, and what is still too wide continues in further
    panels, each of which repeats the labels."""
    widths = [
        max(map(display_width, [*(c.header.split(" ") if wrap_headers else [c.header]), *c.cells])) for c in columns
    ]
    labels = [i for i, column in enumerate(columns) if column.is_label]
    texts = [i for i, column in enumerate(columns) if column.is_text]
    numbers = sum(width + GAP for width, column in zip(widths, columns, strict=True) if not column.is_text)
    _narrowed(widths, texts, max(room + GAP - numbers, room // 5 if wrap_headers else room // 2))
    free = room + GAP - sum(widths[i] + GAP for i in labels)
    panels: list[list[int]] = [[]]
    for position in range(len(labels), len(columns)):
        if panels[-1] and sum(widths[i] + GAP for i in [*panels[-1], position]) > free:
            panels.append([])
        panels[-1].append(position)
    return [[(columns[i], widths[i]) for i in [*labels, *panel]] for panel in panels]
