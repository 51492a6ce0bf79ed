"""A table as columns of text: which columns, in which order, under which headings, and how they fit a page."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit.report import cells
from linfit.report.cells import format_number, format_numbers, plain_text
from linfit.report.document import Style
from linfit.report.headings import NAME, heading

_ON_THE_RESPONSE_SCALE = (*cells.LOCATIONS, "se", "sd")
_ALIKE = (*cells.LOCATIONS, "variance")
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
        like = ["estimate", "variance"] if name in _ON_THE_RESPONSE_SCALE else ["p"] if cells.is_p(name) else []
        return next((style.digits[other] for other in (name, *like) if other in style.digits), None)
    return None if style.statistics and (cells.is_p(name) or cells.is_df(name)) else style.digits


def _texts(frame: pd.DataFrame, position: int, style: Style, significant: int, words: bool) -> list[str]:
    """The cells of one column. With `words`, estimates and their limits all have the same decimals."""
    values = frame.iloc[:, position]
    name = plain_text(frame.columns[position])
    if values.dtype.kind not in "iuf":
        return ["" if pd.isna(value) is True else plain_text(format_number(value)) for value in values.tolist()]
    like = None
    if words and name in _ALIKE:
        alike = [i for i, (other, kind) in enumerate(frame.dtypes.items()) if other in _ALIKE and kind.kind in "iuf"]
        sizes = np.abs([_numbers(frame, other, style.statistics) for other in alike])
        # A limit that happens to lie near 0 asks for no decimals of its own.
        limits = [frame.columns[other].startswith(("lower", "upper")) for other in alike]
        like = [*np.fmax.reduce(sizes[limits], initial=0), *np.delete(sizes, limits, axis=0).flat]
    decimals = None if values.dtype.kind in "iu" else _chosen_decimals(name, style)
    numbers = _numbers(frame, position, style.statistics).tolist()
    return format_numbers(name if style.statistics else "", numbers, decimals, significant, like)


def _merged(frame: pd.DataFrame, pattern: str, style: Style, significant: int) -> list[str]:
    """The cells of a column such as "estimate (lower, upper)"."""
    labels = list(map(plain_text, frame.columns))
    names = [name for name in NAME.findall(pattern) if name in labels]
    texts = {name: _texts(frame, labels.index(name), style, significant, words=True) for name in names}
    if style.digits is not None and {"estimate", "se"} <= set(names):
        # A standard error that keeps digits beyond those asked for takes its estimate along.
        asked = _chosen_decimals("se", style) or 0
        for row, (estimate, se) in enumerate(zip(frame["estimate"], texts["se"], strict=True)):
            if "e" not in se and len(decimals := se.partition(".")[2]) > asked:
                texts["estimate"][row] = format_numbers("estimate", [estimate], len(decimals))[0]
    rows = zip(*(texts[name] for name in names), strict=True)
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
            column = Column(names[entry], _texts(frame, entry, style, significant, words), is_text)
        header = heading(column.header, names, style) if words else style.shown_as.get(column.header, column.header)
        columns.append(replace(column, header=plain_text(style.headings.get(column.header, header))))
    return columns


def fit_page(columns: Sequence[Column], widths: Sequence[int], room: int, least: int) -> list[list[tuple[Column, int]]]:
    """Panels of columns, each with its width. All lengths are in one unit, and the `widths` include the gaps.

    Columns of text give way first, and wrap, until together they are down to `least`. What is still too wide continues
    in further panels, each of which repeats the labels.
    """
    widths = list(widths)
    labels = [i for i, column in enumerate(columns) if column.is_label]
    texts = [i for i, column in enumerate(columns) if column.is_text]
    for _ in range(min(sum(widths) - room, sum(widths[i] for i in texts) - max(least, len(texts) * room // 9))):
        widths[max(texts, key=widths.__getitem__)] -= 1
    panels = [labels.copy()]
    for position in range(len(labels), len(columns)):
        if panels[-1] != labels and sum(widths[i] for i in [*panels[-1], position]) > room:
            panels.append(labels.copy())
        panels[-1].append(position)
    return [[(columns[i], widths[i]) for i in panel] for panel in panels]
