"""What some plots are given. This module leaves matplotlib unloaded, so anything may import it."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from linfit._base.arrays import Array, Codes


@dataclass(frozen=True, eq=False)
class Curves:
    """`means` and each band's two edges have a row per group. `points` are the x, y and group of the readings."""

    x: Array
    means: Array
    confidence: tuple[str, Array, Array] | None  # the band's name and edges
    prediction: tuple[str, Array, Array] | None
    groups: pd.Index | None
    points: tuple[Array, Array, Codes] | None
    axes: tuple[str, str]
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Panel:
    """A value for each row that has a residual. `positions` are in the data, whose labels are `index`."""

    kind: str
    fitted: Array
    residuals: Array
    freq: Array
    cooks: Array | None
    positions: Codes
    index: pd.Index

    @property
    def name(self) -> str:
        return f"{self.kind.capitalize()} residual"


@dataclass(frozen=True, eq=False)
class Trace:
    """The prediction along one variable: `table` has `estimate lower upper` at each value or level."""

    name: str
    table: pd.DataFrame
    is_factor: bool
    current: int  # the row at which the variable is held in the other traces
