"""The F tests of least squares and of expected mean squares, at the true means and variances."""

from __future__ import annotations

import numpy as np

from linfit._base.arrays import Array
from linfit.contract.denominators import orthonormal
from linfit.contract.expectation import (
    APPROXIMATE,
    LEFT_OUT,
    NEGLIGIBLE,
    Expectation,
    ExpectedTest,
    no_variance,
    true_effects,
)
from linfit.design.design import Design
from linfit.estimators.least_squares.expectations import MeanSquareTable


def _sum_of_squares(design: Design, rows: Array) -> float:
    return float((orthonormal(rows, true_effects(rows, design.least_squares.coordinates))[1] ** 2).sum())


class LeastSquaresExpectation(Expectation):
    def __init__(self, design: Design, parameters: Array, kind: int | None) -> None:
        super().__init__(kind or design.layout.conventions.least_squares_type)
        self.design = design
        self.variance = float(parameters[0])
        if not self.variance > 0:
            raise no_variance()
        fitted = design.least_squares
        self.df = design.layout.n - fitted.span.rank
        self.lack_of_fit = 0 if fitted.exact else fitted.rss / self.variance
        if self.lack_of_fit > NEGLIGIBLE:
            self.notes.append(
                "The means vary in a way that the formula does not describe. The power allows for the larger residual "
                f"(a denominator with noncentrality {self.lack_of_fit:.4g})."
            )

    def test(self, label: str, rows: Array) -> ExpectedTest:
        return ExpectedTest(len(rows), self.df, _sum_of_squares(self.design, rows) / self.variance, self.lack_of_fit)


class MeanSquaresExpectation(Expectation):
    """Each mean square is set to its expectation. A random term's F is then a multiple of a central one."""

    def __init__(self, design: Design, parameters: Array, kind: int) -> None:
        super().__init__(kind)
        if not parameters[-1] > 0:
            raise no_variance()
        layout = design.layout
        self.design = design
        self.table = table = MeanSquareTable.of(design, kind)
        variances = dict(zip([*(term.label for term in layout.random), "Residual"], parameters, strict=True))
        random = [table.labels[number] for number in table.random]
        self.squares = table.expected[:, table.random] @ [variances[label] for label in random]
        fixed = design.span.factor[:, [not layout.terms[owner].random for owner in layout.owners]]
        coordinates = design.least_squares.coordinates
        outside = coordinates - fixed @ np.linalg.lstsq(fixed, coordinates, rcond=None)[0]
        if design.least_squares.rss + outside @ outside > NEGLIGIBLE * parameters[-1]:
            self.caveats.append(LEFT_OUT)
        self.notes += ["Each term is tested against the mean squares that its expectation calls for.", APPROXIMATE]
        if layout.random:
            self.notes.append("A random term has no noncentrality: its power is that to detect its variance.")

    def test(self, label: str, rows: Array) -> ExpectedTest:
        number = self.table.labels.index(label)
        error = self.table.error_term(number, self.squares)
        if number in self.table.random:
            return ExpectedTest(len(rows), error.df, inflation=float(self.squares[number]) / error.ms)
        return ExpectedTest(len(rows), error.df, _sum_of_squares(self.design, rows) / error.ms)
