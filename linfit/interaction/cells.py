"""A table of cell means with its error: all that the analysis needs, whether it came from data or from a model."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit.design.layout import Factor

Product = tuple[Array, Array]
"""(L, R) stands for the table L Y R′ made from the cell means Y."""

_ROUNDING = 1e-14


def centring(size: int) -> Array:
    return np.eye(size) - 1 / size


def cumulative_contrasts(size: int) -> Array:
    """Hirotsu's P*: row m compares the first m levels with the rest, and has length 1."""
    m = np.arange(1.0, size)[:, None]
    return np.where(np.arange(size) < m, size - m, -m) / np.sqrt(m * size * (size - m))


@dataclass(frozen=True, eq=False)
class Spread:
    """The covariance of the cell means, in units of σ². `values` is a × b for independent means, else a × b × a × b."""

    values: Array

    def variances(self, products: Sequence[Product]) -> Array:
        """The variance of each entry of a sum of products."""
        total = np.zeros((len(products[0][0]), len(products[0][1])))
        for (left, right), (left2, right2) in itertools.product(products, repeat=2):
            if self.values.ndim == 2:
                total += (left * left2) @ self.values @ (right * right2).T
            else:
                inner = np.einsum("gi,ijkl,gk->gjl", left, self.values, left2, optimize=True)
                total += np.einsum("gjl,hj,hl->gh", inner, right, right2)
        return total

    def moments(self, left: Array, right: Array) -> tuple[float, float]:
        """tr V and tr V², where V is the covariance of the entries of one product."""
        left, right = left.T @ left, right.T @ right
        if self.values.ndim == 2:
            first = np.diag(left) @ self.values @ np.diag(right)
            return float(first), float((self.values * (left**2 @ self.values @ right**2)).sum())
        size = len(left) * len(right)
        product = np.einsum("gi,hj,ijkl->ghkl", left, right, self.values, optimize=True).reshape(size, size)
        return float(np.trace(product)), float((product * product.T).sum())

    @cached_property
    def _interaction_moments(self) -> tuple[float, float, int]:
        a, b = self.values.shape[:2]
        return (*self.moments(centring(a), centring(b)), (a - 1) * (b - 1))

    @property
    def replication(self) -> float:
        """The r of a balanced table whose interaction contrasts are on average as precise."""
        first, _, df = self._interaction_moments
        return df / first

    @property
    def balanced(self) -> bool:
        """Whether orthonormal interaction contrasts are independent and equally precise."""
        first, second, df = self._interaction_moments
        return second * df <= first**2 * (1 + 1e-9)


@dataclass(frozen=True, eq=False)
class Cells:
    """Axis 0 is the first factor. Without an error term, `df` is 0 and `sigma2` NaN."""

    response: str
    factors: tuple[Factor, Factor]
    means: Array
    spread: Spread
    sigma2: float
    df: float
    notes: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()

    @cached_property
    def residuals(self) -> Array:
        """The interaction residuals e."""
        centred = self.means - self.means.mean(axis=0)
        return centred - centred.mean(axis=1, keepdims=True)

    @property
    def interaction_df(self) -> int:
        return (self.means.shape[0] - 1) * (self.means.shape[1] - 1)

    def beyond_rounding(self, ss: float) -> float:
        """A sum of squares over the table, or NaN if rounding error alone could make it."""
        floor = self.spread.replication * self.means.size * (_ROUNDING * np.abs(self.means).max()) ** 2
        return ss if ss > floor else np.nan

    def index(self, axis: int) -> pd.Index:
        return pd.Index(self.factors[axis].levels, name=self.factors[axis].name)
