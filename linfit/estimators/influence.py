"""The influence of single rows: Cook's distance for every model, and the deletion statistics of least squares."""

from __future__ import annotations

import numpy as np

from linfit._base.arrays import Array
from linfit._base.cached import cached_property
from linfit._base.errors import check_choice
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Solution
from linfit.design.design import Design

_KINDS = ("raw", "pearson", "studentized", "rstudent", "press")
_COLUMNS = ("leverage", "studentized", "rstudent", "press", "cooks_d", "dffits", "covratio")


def cooks_distance(studentized: Array, leverage: Array, rank: int) -> Array:
    """r² h / ((1 − h) p), for the studentized residual r and the leverage h."""
    return studentized**2 * leverage / np.maximum(1 - leverage, 1e-300) / (rank or np.nan)


def influence_columns(leverage: Array, studentized: Array, rank: int) -> dict[str, Array]:
    """The table of a model that has no exact deletion statistics."""
    return {"leverage": leverage, "studentized": studentized, "cooks_d": cooks_distance(studentized, leverage, rank)}


class LeastSquaresEstimator(Estimator):
    """The base of estimators whose coefficients are those of weighted least squares."""

    def residuals(self, design: Design, solution: Solution, fitted: Array, kind: str) -> Array:
        return np.asarray(getattr(_Deletions(design, fitted), check_choice("kind of residual", kind, _KINDS)))

    def influence(self, design: Design, solution: Solution, fitted: Array) -> dict[str, Array]:
        deletions = _Deletions(design, fitted)
        return {name: getattr(deletions, name) for name in _COLUMNS}


class _Deletions:
    """What leaving out one reading would do. A row of frequency k is k readings, of which one is left out."""

    def __init__(self, design: Design, fitted: Array) -> None:
        self.design = design
        self.rank = design.span.rank
        self.raw = design.response - fitted
        self.df = design.layout.n - self.rank
        squares = design.least_squares
        self.variance = squares.rss / self.df if self.df and not squares.exact else np.nan

    @cached_property
    def leverage(self) -> Array:
        leverage = self.design.leverages()
        return np.where(leverage > 1 - self.design.span.tolerance, 1.0, leverage)

    @cached_property
    def _spare(self) -> Array:
        """1 − leverage. A row that the model must fit exactly has no residual to judge."""
        return np.where(self.leverage < 1, 1 - self.leverage, np.nan)

    @cached_property
    def _variance_ratio(self) -> Array:
        """The residual variance without the reading, over that with it."""
        left = self.df - self.studentized**2
        return np.where(left < 1e-12 * self.df, 0, left) / (self.df - 1 if self.df > 1 else np.nan)

    @property
    def pearson(self) -> Array:
        return np.asarray(self.raw * np.sqrt(self.design.weights / self.variance))

    @cached_property
    def studentized(self) -> Array:
        return self.pearson / np.sqrt(self._spare)

    @property
    def rstudent(self) -> Array:
        with np.errstate(divide="ignore"):  # infinite if all the other rows fit exactly
            return self.studentized / np.sqrt(self._variance_ratio)

    @property
    def press(self) -> Array:
        return self.raw / self._spare

    @property
    def cooks_d(self) -> Array:
        return cooks_distance(self.studentized, self.leverage, self.rank)

    @property
    def dffits(self) -> Array:
        with np.errstate(invalid="ignore"):
            return self.rstudent * np.sqrt(self.leverage / self._spare)

    @property
    def covratio(self) -> Array:
        with np.errstate(over="ignore"):
            return self._variance_ratio**self.rank / self._spare
