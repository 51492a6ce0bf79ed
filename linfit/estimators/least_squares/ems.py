"""The analysis-of-variance method: mean squares equated to their expectations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import check_choice, check_flag, listed
from linfit._base.notes import Caveat
from linfit.contract.denominators import MeanSquares
from linfit.contract.distribution import Distribution
from linfit.contract.expectation import Expectation, no_formula
from linfit.contract.solution import Solution
from linfit.contract.table import Table
from linfit.contract.variances import Variances
from linfit.design.design import Design
from linfit.design.hypotheses import ROMAN
from linfit.design.layout import Layout
from linfit.design.variables import Needs
from linfit.estimators.influence import LeastSquaresEstimator
from linfit.estimators.least_squares.expectations import MeanSquareTable
from linfit.estimators.least_squares.expected_tests import MeanSquaresExpectation
from linfit.estimators.least_squares.sums import in_fourth_powers, least_squares_solution, residual_error


@dataclass(frozen=True, kw_only=True)
class EMS(LeastSquaresEstimator):
    """Expected mean squares, as JMP's EMS method and PROC GLM's RANDOM statement compute them.

    Parameters
    ----------
    type : {1, 2, 3}
        Which sums of squares are equated to their expectations.
    restricted : bool
        Whether a random interaction sums to zero over the levels of each fixed factor in it.

    Notes
    -----
    A mean square y′Py / df has the expectation σ² + Σ σₖ² tr(Zₖ′PZₖ) / df, plus a part from the fixed effects.
    Estimates may be negative.

    Examples
    --------
    >>> import linfit
    >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"), method=linfit.EMS(type=1))
    >>> m.anova().table.loc["A", "error_term"]
    'B[A]'
    """

    name = "ems"
    type: Literal[1, 2, 3] = 3
    restricted: bool = False

    def __post_init__(self) -> None:
        check_choice("type", self.type, (1, 2, 3))
        check_flag("restricted", self.restricted)

    def needs(self) -> Needs:
        return Needs(random="fixed")

    def distribution(self) -> Distribution:
        if self.restricted:
            return Distribution(objection="Responses are drawn from the unrestricted model. Leave out restricted=True.")
        return Distribution()

    def expected_tests(self, design: Design, parameters: Array, kind: int | None) -> Expectation:
        if self.restricted:
            raise no_formula("method 'ems' with restricted=True")
        expected = MeanSquaresExpectation(design, parameters, kind or int(self.type))
        expected.caveats[:0] = _caveats(expected.table)
        return expected

    def fit(self, design: Design) -> Solution:
        layout = design.layout
        base = least_squares_solution(design, f"Expected mean squares, type {ROMAN[self.type]}")
        residual = residual_error(design)
        tables = {kind: MeanSquareTable.of(design, kind, self.restricted) for kind in ROMAN}
        squares = {kind: table.mean_squares(base.coefficients, residual.ms) for kind, table in tables.items()}
        errors = {
            str(kind): {term.label: table.error_term(number, squares[kind]) for number, term in enumerate(layout.terms)}
            for kind, table in tables.items()
        }
        own_errors = errors[str(self.type)]
        model = f"The {'restricted' if self.restricted else 'unrestricted'} model."
        description = "Each term, with its LS-means and contrasts, takes the error term that its expectation calls for."
        if len({own_errors[term.label].label for term in layout.terms if not term.random}) > 1:
            description += " For a mean or difference that spans error strata, method='reml' gives the full se."
        denominator = MeanSquares(
            residual,
            errors | {"own": own_errors},
            {term.label: len(term.variables) for term in layout.terms},
            description,
        )
        # A likelihood that takes random levels for fixed ones is not this model's.
        omitted = ("neg2ll", "aic", "aicc", "bic") if layout.random else ()
        return replace(
            base,
            denominator=denominator,
            stats={name: value for name, value in base.stats.items() if name not in omitted},
            default_type=int(self.type),
            caveats=(*base.caveats, *_caveats(tables[self.type])),
            notes=(model,),
            likelihood=None if layout.random else base.likelihood,
            variances=_components(layout, tables[self.type], squares[self.type]),
            tables={f"ems {kind}": _shown(table, model) for kind, table in tables.items()},
        )


def _components(layout: Layout, table: MeanSquareTable, ms: Array) -> Variances:
    values = table.solutions @ ms[table.usable] if table.usable else np.full(len(table.random), np.nan)
    unit = float(ms[table.usable].max(initial=0)) or 1.0
    # Components that cannot be told apart still share a variance, and any split of it gives the same V.
    fitting = values if np.isfinite(values).all() else table.any_solution(ms)
    covariance = in_fourth_powers(table.solutions @ table.covariance(fitting / unit) @ table.solutions.T, unit)
    covariance[np.isnan(np.add.outer(values, values))] = np.nan
    # Components are listed as written, which the order of fitting need not be.
    labels = (*(term.label for term in layout.random), "Residual")
    order = [table.random.index(table.labels.index(label)) for label in labels[:-1]] + [-1]
    values = values[order]
    always_wald = layout.conventions.wald_limits_for_moments
    return Variances(
        labels,
        ("random",) * (len(labels) - 1) + ("residual",),
        (*(always_wald or bool(value <= 0) for value in values[:-1]), False),
        values,
        covariance[np.ix_(order, order)],
        {name: Table(("Intercept",), ("Intercept",), values[i : i + 1, None]) for i, name in enumerate(labels[:-1])},
        {"": Table(("Residual",), ("Residual",), values[-1:, None])},
    )


def _caveats(table: MeanSquareTable) -> list[Caveat]:
    labels = table.labels
    fixed = [number for number, term in enumerate(table.terms) if not term.random and term.variables]
    biased = [labels[n] for n in table.random[:-1] if table.expected[n, fixed].any()]
    empty = [labels[n] for n in table.random[:-1] if not table.df[n]]
    unknown = [labels[n] for n, row in zip(table.random, table.solutions, strict=True) if np.isnan(row).all()]
    caveats = []
    if biased:
        text = (
            f"The mean squares of {listed(biased)} also hold fixed effects, which the components and error terms "
            "take to be zero. Write the fixed terms first, or use type=3."
        )
        caveats.append(Caveat(text, "biased mean squares"))
    if empty:
        text = (
            f"Other terms leave no degrees of freedom to {listed(empty)}, so that variance cannot be estimated. "
            "Remove the term, or write nested terms with brackets, as in B[A]."
        )
        caveats.append(Caveat(text, "unidentified"))
    if tangled := [label for label in unknown if label not in empty]:
        text = f"The mean squares do not separate the variances of {listed(tangled)}, which are NaN."
        caveats.append(Caveat(text, "unidentified"))
    return caveats


def _shown(table: MeanSquareTable, model: str) -> Table:
    shown = [number for number, term in enumerate(table.terms) if term.variables] + [len(table.terms)]
    labels = tuple(table.labels[number] for number in shown)
    values = np.where(table.df[shown, None] > 0, table.expected[shown][:, shown], np.nan)
    whole = values.round()
    note = f"{model} A row is the sum of its entries times the variances (for fixed terms, the squared effects)."
    return Table(labels, labels, np.where(np.abs(values - whole) < 1e-11 * values, whole, values), (note,))
