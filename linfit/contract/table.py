"""Labelled numbers that a solution may hold."""

from __future__ import annotations

from dataclasses import dataclass

from linfit._base.arrays import Array, Level
from linfit._base.storable import stored


@stored("table")
@dataclass(frozen=True, eq=False)
class Table:
    """A matrix of numbers with labels."""

    rows: tuple[Level, ...]
    columns: tuple[Level, ...]
    values: Array
    notes: tuple[str, ...] = ()
