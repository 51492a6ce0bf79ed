"""The least-squares fit Y = X B + errors of several responses, reduced to what its tests need."""

from __future__ import annotations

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
    def fitted(cls, names: tuple[str, ...], design: Design, values: Array) -> Responses:
        """From a column of `values` for each response, on the design's rows."""
        roots = np.sqrt(design.total_weights)[:, None]
        axes = design.matrix() * roots
        # Taking out a reading first keeps the digits of responses that are far from 0.
        centred = (values - values[0] if design.layout.intercept else values) * roots
        residual_root = triangle_of(centred - axes @ (axes.T @ centred))
        return cls(names, design.layout, design.span, axes.T @ (values * roots), residual_root)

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
        return (own + ROUNDING * np.linalg.norm(self.coordinates, axis=0)) @ np.abs(transform)
