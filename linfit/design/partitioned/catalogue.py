"""A factor's distinct values, gathered over partitions, so that all of them number its levels alike."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Mask
from linfit.design.cells import representatives
from linfit.design.columns import Columns


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Values stay as the frame has them: how a level is spelt and ordered depends on all the others."""

    values: pd.Series  # each under the label of a row that has it
    counts: Array
    used: Mask
    categories: pd.Index | None
    ordered: bool

    @staticmethod
    def of(series: pd.Series, codes: Codes, usable: Codes) -> Catalogue:
        """The values that have a level number in `codes`, in the order of those numbers."""
        counts = np.bincount(codes + 1)
        present = np.flatnonzero(counts[1:]) + 1
        values = series.iloc[representatives(codes + 1, len(counts))[present]]
        categories = None
        if isinstance(series.dtype, pd.CategoricalDtype):
            categories = series.dtype.categories
            values = values.astype(categories.dtype)
        ordered = isinstance(series.dtype, pd.CategoricalDtype) and bool(series.dtype.ordered)
        used = np.bincount(codes[usable] + 1, minlength=len(counts))[present] > 0
        return Catalogue(values, counts[present].astype(float), used, categories, ordered)

    @staticmethod
    def merged(parts: Sequence[Catalogue]) -> Catalogue:
        parts = [part for part in parts if len(part.values)] or parts[:1]
        values = pd.concat([part.values for part in parts])
        ids, distinct = pd.factorize(values)
        counts = np.bincount(ids, np.concatenate([part.counts for part in parts]), len(distinct))
        used = np.bincount(ids, np.concatenate([part.used for part in parts]), len(distinct)) > 0
        orders = [part.categories for part in parts if part.categories is not None]
        categories = reduce(_joint_order, orders) if len(orders) == len(parts) else None
        return Catalogue(
            values.iloc[np.unique(ids, return_index=True)[1]], counts.astype(float), used, categories, parts[0].ordered
        )

    @property
    def series(self) -> pd.Series:
        """The values with the dtype of the whole column."""
        return (
            self.values
            if self.categories is None
            else self.values.astype(pd.CategoricalDtype(self.categories, self.ordered))
        )


def _joint_order(one: pd.Index, other: pd.Index) -> pd.Index:
    """Categories that each partition sorted for itself are sorted together; any other order is the user's."""
    for wide, narrow in ((one, other), (other, one)):
        if narrow.isin(wide).all():
            return wide
    return one.union(other, sort=None if one.is_monotonic_increasing and other.is_monotonic_increasing else False)


class CataloguedColumns(Columns):
    """An empty frame whose factors show all their levels, for the checks that look at levels."""

    def __init__(self, empty: pd.DataFrame, catalogues: Mapping[str, Catalogue]) -> None:
        super().__init__(empty)
        self._catalogues = catalogues
        self._series.update({name: catalogue.series for name, catalogue in catalogues.items()})

    def check_not_stray_text(self, name: str, counts: Array | None = None) -> None:
        Columns(self.series(name).to_frame(name)).check_not_stray_text(name, self._catalogues[name].counts)
