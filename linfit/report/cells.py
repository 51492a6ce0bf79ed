"""Numbers and labels as the text of a table's cells."""

from __future__ import annotations

import datetime
import math
import numbers
from collections.abc import Sequence

MISSING = "."
SIGNIFICANT = 7
LOCATIONS = ("estimate", "mean", "lower", "upper", "lower_adj", "upper_adj")

_TINY = 1e-7  # numbers below this, or below this share of the largest, have an exponent
_HUGE = 1e12
_DECIMALS = {"t": 2, "z": 2, "F": 4, "chisq": 4, "percent": 3, "logworth": 3}


def format_number(value: object) -> str:
    """One number on its own."""
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if not isinstance(value, numbers.Real):
        return label_text(value)
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    return MISSING if math.isnan(value) else f"{value:.{SIGNIFICANT}g}"


def format_p(value: float, decimals: int = 4) -> str:
    if math.isnan(value):
        return MISSING
    return f"<.{1:0{decimals}}" if value < 10.0**-decimals else f"{value:.{decimals}f}"


def is_p(name: str) -> bool:
    return name == "p" or name.startswith("p_")


def is_df(name: str) -> bool:
    return name == "df" or name.endswith("_df") or name.startswith("df_")


def _are_whole(sizes: Sequence[float], tolerance: float) -> bool:
    return all(abs(size - round(size)) < tolerance * min(size, 1e3) for size in sizes)


def _decimals(name: str, sizes: Sequence[float], significant: int) -> int | None:
    """The decimals that show all but the tiny sizes well; None if exponents do better."""
    ordinary = [size for size in sizes if size < _HUGE]
    largest = max(ordinary, default=0.0)
    if sizes and largest < _TINY:
        return None
    ordinary = [size for size in ordinary if size >= _TINY * max(largest, 1)]
    if _are_whole(ordinary, 1e-12):
        return 0
    smallest = min(ordinary)
    decimals = max(0, significant - 1 - math.floor(math.log10(largest)))
    decimals = max(decimals, significant - 4 - math.floor(math.log10(smallest)))
    if name in LOCATIONS and largest >= 1e4 and largest - smallest > 1e-10 * largest:
        # Means far from zero would otherwise print alike.
        decimals = max(decimals, 2 - math.floor(math.log10(largest - smallest)))
    return decimals if decimals <= 10 and decimals + math.log10(largest) <= 14 else None


def format_numbers(
    name: str,
    values: Sequence[float],
    decimals: int | None = None,
    significant: int = SIGNIFICANT,
    like: Sequence[float] | None = None,
) -> list[str]:
    """The numbers of a column, with the `decimals` given, or with those that suit them or the numbers `like`.

    One that is too small for the decimals is never shown as 0.
    """
    if is_p(name):
        return [format_p(value, decimals or 4) for value in values]
    sizes = [abs(value) for value in (values if like is None else like) if math.isfinite(value) and value]
    if is_df(name) and _are_whole(sizes, 1e-7):
        decimals = 0
    elif decimals is None:
        decimals = 2 if is_df(name) else _DECIMALS.get(name)
    few = 2
    tiny = 0.0
    if decimals is None:
        decimals = _decimals(name, sizes, significant)
        few = significant - 3
        tiny = _TINY * max([1, *(size for size in sizes if size < _HUGE)])

    def text(value: float) -> str:
        if math.isnan(value):
            return MISSING
        if decimals is None or abs(value) >= _HUGE:
            return f"{value + 0:.{significant}g}"  # adding 0 makes −0 a plain 0
        if 0 < abs(value) <= max(tiny, 0.5 * 10.0**-decimals):
            return f"{value:.{few}g}"
        return f"{value + 0:.{decimals}f}"

    return list(map(text, values))


def label_text(value: object) -> str:
    if isinstance(value, tuple):
        return " ".join(map(label_text, value))
    return str(value).removesuffix(" 00:00:00") if isinstance(value, datetime.datetime) else str(value)


def plain_text(value: object) -> str:
    """Text on one line, with no character that a terminal would act on."""
    text = label_text(value)
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)
