"""The arguments of `Result.format`, checked against the table."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import pandas as pd

from linfit._base.errors import LinfitError, brief, unknown
from linfit.report.cells import is_p, plain_text
from linfit.report.document import Style
from linfit.report.headings import NAME

T = TypeVar("T")

_MOST_DECIMALS = 15


def chosen_style(
    style: Style,
    table: pd.DataFrame,
    columns: str | Sequence[str] | None,
    digits: int | Mapping[str, int] | None,
    headings: Mapping[str, str] | None,
) -> Style:
    """`style`, with each choice that is not None."""
    names = list(map(plain_text, table.columns))
    if columns is not None:
        style = replace(style, columns=_checked_columns(columns, names))
    if digits is not None:
        style = replace(style, digits=_checked_digits(digits, names))
    if headings is not None:
        known = [*names, *(style.columns or ()), *(plain_text(name or "") for name in table.index.names)]
        style = replace(style, headings=_checked_mapping("headings", headings, known))
    return style


def _checked_columns(columns: object, names: Sequence[str]) -> tuple[str, ...]:
    entries = [columns] if isinstance(columns, str) else list(columns) if isinstance(columns, Iterable) else []
    if not entries or isinstance(columns, Mapping):
        raise LinfitError(f"columns takes a list such as ['estimate (lower, upper)', 'p'], not {brief(columns)}.")
    for entry in map(plain_text, entries):
        # "lower to upper" is the one merged column with a word of its own.
        for name in [] if entry in names else [name for name in NAME.findall(entry) if name != "to"] or [entry]:
            if name not in names:
                raise unknown("column", name, names)
    return tuple(map(plain_text, entries))


def _checked_mapping(option: str, given: Mapping[str, T], known: Sequence[str]) -> dict[str, T]:
    if not isinstance(given, Mapping):
        raise LinfitError(f"{option}= takes a dict by column, not {brief(given)}.")
    for name in map(plain_text, given):
        if name not in known:
            raise unknown(f"column in {option}:", name, known)
    return {plain_text(name): value for name, value in given.items()}


def _checked_digits(digits: int | Mapping[str, int], names: Sequence[str]) -> int | dict[str, int]:
    by_column = _checked_mapping("digits", digits, names) if isinstance(digits, Mapping) else {"": digits}
    for name, count in by_column.items():
        least = int(is_p(name))
        if (
            isinstance(count, bool)
            or not isinstance(count, numbers.Integral)
            or not least <= int(count) <= _MOST_DECIMALS
        ):
            raise LinfitError(f"digits takes whole numbers from {least} to {_MOST_DECIMALS}, not {brief(count)}.")
    return by_column if isinstance(digits, Mapping) else int(digits)
