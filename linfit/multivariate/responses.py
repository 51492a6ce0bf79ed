"""The least-squares fit Y = X B + errors of several responses, reduced to what its tests need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.design.design import Design
from linfit.design.hypotheses import hypothesis_axes
from linfit.design.layout import Layout
from linfit.design.span import Span
from linfit.linalg import DEPENDENT, ROUNDING, triangle_of


@dataclass(frozen=True, eq=False)
class Responses:
    """A column of each matrix is a response. Matrices of sums of squares and products are held as roots: E = R′R.

    `coordinates` are Q′Y, for the orthonormal working coordinates Q of the design.
    """

    names: tuple[str, ...]
    layout: Layout
    span: Span
    coordinates: Array
    residual_root: Array

    @classmethod
    def of(
        cls, names: Sequence[str], layout: Layout, fits: Sequence[tuple[Span, Array]], residual_root: Array
    ) -> Responses:
        """From each response's own span and coordinates. Spans of one design may differ in the signs of their axes."""
        span = fits[0][0]
        ones = span.functions(np.ones((1, span.rank)))
        columns = [np.sign(own.working(ones)[0]) * coordinates for own, coordinates in fits]
        return cls(tuple(names), layout, span, np.column_stack(columns), residual_root)

    @property
    def residual_df(self) -> int:
        return self.layout.n - self.span.rank

    def require_error(self) -> None:
        if not self.residual_df:
            raise LinfitError("The model leaves no df for error. Drop its highest interaction, or add subjects.")

    def hypothesis_root(self, term: int, kind: int) -> Array:
        """The root of a term's H of type `kind`, with a row for each of its df."""
        return hypothesis_axes(self.layout, self.span, term, kind) @ self.coordinates

    def floors(self, transform: Array) -> Array:
        """For each new response, a column of `transform`: the length below which its residuals are rounding error."""
        own = DEPENDENT * np.linalg.norm(self.residual_root, axis=0)
        return np.asarray((own + ROUNDING * np.linalg.norm(self.coordinates, axis=0)) @ np.abs(transform))


def residual_root(designs: Sequence[Design]) -> Array:
    """The root of E, for designs that differ only in the response."""
    columns = []
    for design in designs:
        fitted = design.least_squares
        centred = design.times(fitted.span.parameters(fitted.centred)[:, None])[:, 0]
        columns.append((design.response - fitted.shift - centred) * np.sqrt(design.total_weights))
    return triangle_of(np.column_stack(columns))
