"""Step halving."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

MOST_HALVINGS = 40


def halve_step(attempt: Callable[[float], T | None]) -> T | None:
    """Try the step lengths 1, ½, ¼, … and return the first result that is not None."""
    for halvings in range(MOST_HALVINGS):
        found = attempt(0.5**halvings)
        if found is not None:
            return found
    return None
