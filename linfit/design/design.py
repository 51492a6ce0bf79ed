"""What an estimator receives."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from linfit._base import memory
from linfit._base.arrays import Array
from linfit._base.cached import cached_property
from linfit.design.absorbed import absorbed_least_squares
from linfit.design.layout import Layout
from linfit.design.reduction import Summary, summarize
from linfit.design.rows import Rows, times_indicators
from linfit.design.span import LeastSquares, Span, least_squares


@dataclass(frozen=True, eq=False)
class Design:
    """The usable rows of the data, and the design that the formula makes of them.

    `fit` makes one and hands it to `Estimator.fit`.

    Parameters
    ----------
    layout : Layout
        The terms, levels and margins.
    rows : Rows
        The usable rows: level numbers, numeric columns, the response and the weights.
    index : pandas.Index
        The labels of all rows of the data.
    twin : Design, optional
        A design that differs only in the response, whose work this one may share.
    solved : LeastSquares, optional
        The least-squares fit, if it is known already.

    Examples
    --------
    >>> import linfit
    >>> class Shown(linfit.OLS):
    ...     def fit(self, design):
    ...         print(design.matrix().shape, design.response.shape)
    ...         return super().fit(design)
    >>> m = linfit.fit("y ~ C(A)", linfit.datasets.load("nested"), method=Shown())
    (24, 4) (24,)
    """

    layout: Layout
    rows: Rows
    index: pd.Index
    twin: Design | None = field(default=None, repr=False)
    solved: LeastSquares | None = field(default=None, repr=False)
    holds_rows: ClassVar[bool] = True

    @cached_property
    def summary(self) -> Summary:
        """The weighted rows, reduced within the cells of all factors. A residual structure needs them whole."""
        rows = self.rows
        summary = summarize(rows if rows.response.ndim == 1 else replace(rows, response=rows.response[:, 0]))
        return summary if self.layout.residual else summary.reduced(list(self.layout.factors))

    @cached_property
    def least_squares(self) -> LeastSquares:
        if self.solved is not None:
            return self.solved
        if self.layout.absorbed is not None:
            return absorbed_least_squares(self.layout, self.summary)
        fitted = least_squares(self.layout, self.summary)
        if self.twin is not None and self._matches(self.twin, fitted.span):
            return replace(fitted, span=self.twin.span)
        return fitted

    def _matches(self, twin: Design, span: Span) -> bool:
        """Whether work that was done for the twin's span holds here, to the last bit and row of the summary."""
        own, other = self.summary, twin.summary
        return (
            self.layout.terms is twin.layout.terms
            and self.layout.random is twin.layout.random
            and self.rows.codes is twin.rows.codes
            and np.array_equal(span.factor, twin.span.factor)
            and np.array_equal(own.values[:-1], other.values[:-1])
            and (own.codes is other.codes or np.array_equal(own.cells[0], other.cells[0]))
        )

    def with_layout(self, layout: Layout) -> Design:
        """The same rows under another layout.

        Parameters
        ----------
        layout : Layout
            One with the same factors and numeric columns, such as this one with fewer random terms.

        Returns
        -------
        Design
            It shares the rows.

        Examples
        --------
        >>> import linfit
        >>> class Shown(linfit.OLS):
        ...     def fit(self, design):
        ...         print(design.with_layout(design.layout).rows is design.rows)
        ...         return super().fit(design)
        >>> m = linfit.fit("y ~ C(A)", linfit.datasets.load("nested").drop(0), method=Shown())
        True
        """
        return Design(layout, self.rows, self.index)

    @property
    def span(self) -> Span:
        return self.least_squares.span

    @property
    def response(self) -> Array:
        """The response of each usable row."""
        return self.rows.response

    @property
    def weights(self) -> Array:
        """The weight of each usable row, 1 by default."""
        return np.ones(len(self.rows)) if self.rows.weights is None else self.rows.weights

    @property
    def freq(self) -> Array:
        """How many rows each usable row stands for, 1 by default."""
        return np.ones(len(self.rows)) if self.rows.freq is None else self.rows.freq

    @property
    def total_weights(self) -> Array:
        """Weight times frequency."""
        weights = self.rows.total_weights
        return np.ones(len(self.rows)) if weights is None else weights

    @property
    def log_weights(self) -> float:
        """The sum of the logarithms of the weights, which is part of a normal likelihood."""
        return (self.summary if self.solved is None or self.twin is None else self.twin.summary).log_weights

    def leverages(self) -> Array:
        """The hat values of weighted least squares, for one copy of each usable row."""
        return self.weights * self.span.squared_lengths(self.layout, self.rows.codes, self.rows.numeric)

    def matrix(self) -> Array:
        """The design matrix in working coordinates: of full rank, and orthonormal under weight times frequency.

        With an intercept, the first column is constant and the others are centred.

        Returns
        -------
        ndarray
            A row for each usable row, and a column for each independent parameter.

        Examples
        --------
        >>> import linfit
        >>> class Shown(linfit.OLS):
        ...     def fit(self, design):
        ...         print(design.matrix().shape)
        ...         return super().fit(design)
        >>> m = linfit.fit("y ~ C(A)", linfit.datasets.load("nested").drop(0), method=Shown())
        (23, 4)
        """
        memory.require(
            24.0 * len(self.rows) * self.span.rank,
            f"This takes the design matrix itself, of {len(self.rows):,} rows and {self.span.rank:,} columns. Use "
            "fewer rows, or make the largest factor random.",
        )
        return self.times(self.span.basis)

    def times(self, parameters: Array) -> Array:
        """The indicator-coded matrix times columns of parameters.

        Parameters
        ----------
        parameters : ndarray
            A row for each column of the indicator coding.

        Returns
        -------
        ndarray
            A row for each usable row.

        Examples
        --------
        >>> import linfit
        >>> class Shown(linfit.OLS):
        ...     def fit(self, design):
        ...         print(design.times(design.span.basis[:, :1]).shape)
        ...         return super().fit(design)
        >>> m = linfit.fit("y ~ C(A)", linfit.datasets.load("nested").drop(0), method=Shown())
        (23, 1)
        """
        return times_indicators(self.layout, self.rows.codes, self.rows.numeric, parameters)

    def row_name(self, row: int) -> str:
        """How a message should name a usable row: by its label in the data.

        Parameters
        ----------
        row : int
            Its position among the usable rows.

        Returns
        -------
        str
            Words such as "row 17".

        Examples
        --------
        >>> import linfit
        >>> class Shown(linfit.OLS):
        ...     def fit(self, design):
        ...         print(design.row_name(0))
        ...         return super().fit(design)
        >>> m = linfit.fit("y ~ C(A)", linfit.datasets.load("nested").drop(0), method=Shown())
        row 1
        """
        position = int(self.rows.positions[row])
        return f"row {self.index[position : position + 1].tolist()[0]!r}"

    def spread(self, values: Array) -> Array:
        """Values of the usable rows laid out on all rows of the data.

        Parameters
        ----------
        values : ndarray
            A value, or a row of them, for each usable row.

        Returns
        -------
        ndarray
            NaN in the rows that were dropped.

        Examples
        --------
        >>> import linfit
        >>> class Shown(linfit.OLS):
        ...     def fit(self, design):
        ...         print(design.spread(design.weights)[:3])
        ...         return super().fit(design)
        >>> m = linfit.fit("y ~ C(A)", linfit.datasets.load("nested").drop(0), method=Shown())
        [1. 1. 1.]
        """
        full = np.full((len(self.index), *values.shape[1:]), np.nan)
        full[self.rows.positions] = values
        return full
