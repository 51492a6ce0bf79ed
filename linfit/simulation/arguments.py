"""Checks of the arguments that the planning functions share."""

from __future__ import annotations

import numbers
import secrets
from collections.abc import Callable, Iterable
from typing import TypeVar

from linfit._base.errors import LinfitError, check_choice, check_number

T = TypeVar("T")


def check_count(option: str, value: object, least: int = 1) -> int:
    number = check_number(option, value)
    if not number.is_integer() or number < least:
        raise LinfitError(f"{option} must be a whole number, at least {least}, not {value!r}.")
    return int(number)


def check_positive(option: str, value: object) -> float:
    if (number := check_number(option, value)) <= 0:
        raise LinfitError(f"{option} must be above 0, not {value!r}.")
    return number


def check_not_negative(option: str, value: object) -> float:
    if (number := check_number(option, value)) < 0:
        raise LinfitError(f"{option} must be 0 or more, not {value!r}.")
    return number


def one_or_more(option: str, values: object, check: Callable[[str, object], T]) -> list[T]:
    """The distinct values of an option that takes a number or a list of them."""
    if not isinstance(values, Iterable) or isinstance(values, str) or getattr(values, "ndim", 1) == 0:
        values = [values]
    checked = [check(option, value) for value in values]
    if not checked:
        raise LinfitError(f"{option} is empty. Give a number, or a list of numbers.")
    return list(dict.fromkeys(checked))


def chosen_seed(seed: object) -> int:
    """The caller's seed, or a fresh one that is short enough to write down."""
    if seed is None:
        return secrets.randbelow(10**9)
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise LinfitError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    return int(seed)


def checked_type(kind: int | None) -> int | None:
    return None if kind is None else int(check_choice("type", kind, (1, 2, 3, 4)))
