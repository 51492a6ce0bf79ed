"""A table of cell means with its error: all that the analysis needs, whether it came from data or from a model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from linfit._base.arrays import Array
from linfit._base.cached import cached_property
from linfit.design.layout import Factor
from linfit.interaction.spread import BlockFit, Spread
from linfit.linalg import ROUNDING

Entry = TypeVar("Entry", bound=np.generic)


def as_rows(tables: NDArray[Entry], axis: int) -> NDArray[Entry]:
    """A table, or each in a stack, with the levels of the factor on `axis` as its rows."""
    return tables.swapaxes(-1, -2) if axis else tables


@dataclass(frozen=True, eq=False)
class Cells:
    """Axis 0 is the first factor, and an empty cell's mean is NaN. Without an error term, `df` is 0, `sigma2` NaN."""

    response: str
    factors: tuple[Factor, Factor]
    means: Array
    spread: Spread
    sigma2: float
    df: float
    notes: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()

    @cached_property
    def centre(self) -> float:
        return float(np.nanmean(self.means))

    @cached_property
    def centred(self) -> Array:
        """The means less their centre, and 0 in empty cells."""
        return np.nan_to_num(self.means - self.centre)

    @cached_property
    def residuals(self) -> Array:
        """The interaction residuals e: what the additive fit leaves, and 0 in empty cells."""
        return self.spread.additive.residuals(self.centred)

    @property
    def interaction_df(self) -> int:
        return self.spread.additive.df

    def fitted(self, fit: BlockFit, left: Array, right: Array) -> tuple[Array, Array]:
        """L F R′ for the fitted table F, and the variances of its entries in units of σ²."""
        values, variances = fit.estimates(self.centred, left, right)
        return values + self.centre * np.outer(left.sum(axis=1), right.sum(axis=1)), np.maximum(variances, 0)

    def beyond_rounding(self, ss: float) -> float:
        """A sum of squares over the table, or NaN if rounding error alone could make it."""
        floor = self.spread.replication * self.means.size * (ROUNDING * np.nanmax(np.abs(self.means))) ** 2
        return ss if ss > floor else np.nan

    def index(self, axis: int) -> pd.Index:
        return pd.Index(self.factors[axis].levels, name=self.factors[axis].name)
