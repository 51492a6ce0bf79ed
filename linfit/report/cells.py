"""Numbers as the text of a table's cells."""

from __future__ import annotations

import datetime
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

MISSING = "."
_DECIMALS = {"t": 2, "F": 4, "chisq": 4, "percent": 3}
_LOCATIONS = ("estimate", "mean", "lower", "upper", "lower_adj", "upper_adj")
_DIGITS = 7


@dataclass(frozen=True)
class Column:
    """A column ready to print."""

    header: str
    cells: list[str]
    is_text: bool
    is_label: bool = False


def format_number(value: Any) -> str:
    """One number on its own."""
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if not isinstance(value, numbers.Real):
        return str(value)
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    return MISSING if math.isnan(value) else f"{value:.{_DIGITS}g}"


def format_p(value: float) -> str:
    return MISSING if math.isnan(value) else "<.0001" if value < 0.0001 else f"{value:.4f}"


def is_p(name: str) -> bool:
    return name == "p" or name.startswith("p_")


def _format_numbers(name: str, values: Sequence[float]) -> list[str]:
    if is_p(name):
        return [format_p(value) for value in values]
    sizes = [abs(value) for value in values if math.isfinite(value) and value]
    largest = max(sizes, default=1.0)
    whole = all(abs(size - round(size)) < 1e-7 * size for size in sizes)
    if name == "df" or name.endswith("_df") or name.startswith("df_"):
        decimals = 0 if whole else 2
    elif name in _DECIMALS:
        decimals = _DECIMALS[name]
    elif whole and all(abs(size - round(size)) < 1e-12 for size in sizes):
        decimals = 0
    else:
        smallest = min((size for size in sizes if size > 1e-11 * largest), default=largest)
        decimals = max(0, _DIGITS - 1 - math.floor(math.log10(largest)), 3 - math.floor(math.log10(smallest)))
        spread = largest - smallest
        if name in _LOCATIONS and largest >= 1e4 and spread > 1e-10 * largest:
            # Means far from zero would otherwise print alike.
            decimals = max(decimals, 2 - math.floor(math.log10(spread)))
    general = decimals > 10 or largest >= 1e12 or decimals + math.log10(largest) > 14
    texts = [f"{value:.{_DIGITS}g}" if general else f"{value:.{decimals}f}" for value in values]
    return [MISSING if text == "nan" else text.lstrip("-") if float(text) == 0 else text for text in texts]


def label_text(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(map(label_text, value))
    return str(value).removesuffix(" 00:00:00") if isinstance(value, datetime.datetime) else str(value)


def plain_text(value: Any) -> str:
    """Text on one line, with no character that a terminal would act on."""
    text = label_text(value)
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def format_table(table: pd.DataFrame, statistics: bool = True) -> list[Column]:
    """The index and the columns of a table as text. Without `statistics`, columns' names set no format."""
    columns = [
        Column(
            "" if name is None else plain_text(name),
            list(map(plain_text, table.index.get_level_values(level))),
            True,
            True,
        )
        for level, name in enumerate(table.index.names)
    ]
    for position, name in enumerate(table.columns):
        values = table.iloc[:, position]
        header = plain_text(name)
        if values.dtype.kind in "iuf":
            floats = values.to_numpy(float, na_value=math.nan).tolist()
            columns.append(Column(header, _format_numbers(header if statistics else "", floats), False))
        else:
            cells = ["" if pd.isna(value) is True else plain_text(format_number(value)) for value in values.tolist()]
            columns.append(Column(header, cells, True))
    return columns
