"""The analysis-of-variance method: mean squares equated to their expectations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import check_choice, check_flag, listed
from linfit.contract.denominators import ErrorTerm, MeanSquares
from linfit.contract.solution import Solution
from linfit.contract.table import Table
from linfit.contract.variances import Variances
from linfit.design.design import Design
from linfit.design.hypotheses import hypothesis_axes
from linfit.design.layout import Layout
from linfit.design.variables import Needs
from linfit.estimators.influence import LeastSquaresEstimator
from linfit.estimators.least_squares.sums import in_fourth_powers, least_squares_solution
from linfit.inference.anova import ROMAN

_ZERO = 1e-9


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
    """

    name = "ems"
    type: int = 3
    restricted: bool = False

    def __post_init__(self) -> None:
        check_choice("type", self.type, (1, 2, 3))
        check_flag("restricted", self.restricted)

    def needs(self) -> Needs:
        return Needs(random="fixed")

    def fit(self, design: Design) -> Solution:
        layout = design.layout
        base = least_squares_solution(design, f"Expected mean squares, type {ROMAN[self.type]}")
        assert isinstance(base.denominator, MeanSquares)
        effects = [_effect_columns(design, number, self.restricted) for number in range(len(layout.terms))]
        squares = {kind: _MeanSquares(design, effects, kind, base.denominator.residual) for kind in ROMAN}
        errors = {str(kind): table.error_terms() for kind, table in squares.items()}
        own = squares[self.type]
        own_errors = errors[str(self.type)]
        model = f"The {'restricted' if self.restricted else 'unrestricted'} model."
        description = "Each term, with its LS-means and contrasts, takes the error term that its expectation calls for."
        if len({own_errors[term.label].label for term in layout.terms if not term.random}) > 1:
            description += " For a mean or difference that spans error strata, method='reml' gives the full se."
        denominator = MeanSquares(
            base.denominator.residual,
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
            caveats=(*base.caveats, *own.caveats()),
            notes=(model,),
            likelihood=None if layout.random else base.likelihood,
            variances=own.components(),
            tables={f"ems {kind}": table.table(model) for kind, table in squares.items()},
        )


def _effect_columns(design: Design, number: int, restricted: bool) -> Array:
    """A term's columns in working coordinates, with the effects summing to zero where the model says they do."""
    layout = design.layout
    term = design.layout.terms[number]
    columns = design.span.factor[:, layout.slices[number]]
    fixed_factors = {name for other in layout.terms if not other.random for name in other.factors}
    margins = [
        other
        for other in layout.terms
        if term.contains(other)
        if not term.random or (restricted and set(term.factors) - set(other.factors) <= fixed_factors and other.random)
    ]
    if not margins:
        return columns
    codes = dict(zip(term.factors, term.cells.T, strict=True))
    indicators: Array = np.hstack([np.eye(len(other.cells))[other.locate(codes, len(term.cells))] for other in margins])
    indicators = np.kron(indicators, np.eye(len(layout.product_columns[term.product])))
    return columns - (indicators @ np.linalg.lstsq(indicators, columns.T, rcond=1e-10)[0]).T


class _MeanSquares:
    """The mean squares of one type and their expectations: a row and a column per term, then the residual."""

    def __init__(self, design: Design, effects: list[Array], kind: int, residual: ErrorTerm) -> None:
        self.layout: Layout = design.layout
        size = len(effects) + 1
        self.labels = [term.label for term in self.layout.terms] + ["Residual"]
        self.random = [number for number, term in enumerate(self.layout.terms) if term.random] + [size - 1]
        self.expected = np.zeros((size, size))
        self.ms = np.full(size, np.nan)
        self.df = np.zeros(size)
        self.expected[:, -1] = 1
        self.ms[-1] = residual.ms
        self.df[-1] = residual.df
        lengths = np.array([(effect**2).sum() for effect in effects])
        self.effects = effects
        self.axes = [hypothesis_axes(self.layout, design.span, number, kind) for number in range(size - 1)]
        for number, axes in enumerate(self.axes):
            if df := len(axes):
                self.df[number] = df
                self.ms[number] = ((axes @ design.least_squares.coordinates) ** 2).sum() / df
                traces = np.array([((axes @ effect) ** 2).sum() for effect in effects])
                self.expected[number, :-1] = np.where(traces > 1e-18 * lengths, traces, 0) / df
        self.usable = [number for number in self.random if self.df[number]]

    def _combination(self, target: Array) -> Array | None:
        """The weights of the random terms' mean squares whose sum has the expectation `target`, if there are any."""
        system = self.expected[np.ix_(self.usable, self.random)].T
        scales = np.maximum(system.max(axis=1, initial=0), target)
        scales[scales == 0] = 1
        if not self.usable:
            return None
        weights: Array = np.linalg.lstsq(system / scales[:, None], target / scales, rcond=None)[0]
        if np.abs((system @ weights - target) / scales).max() > 1e-8 * np.abs(target / scales).max():
            return None
        weights[np.abs(weights) < _ZERO * np.abs(weights).max()] = 0
        return np.where(np.abs(np.abs(weights) - 1) < _ZERO, np.sign(weights), weights)

    def error_terms(self) -> dict[str, ErrorTerm]:
        errors = {}
        for number, label in enumerate(self.labels[:-1]):
            target = np.where(np.array(self.random) == number, 0, self.expected[number, self.random])
            weights = self._combination(target)
            if weights is None:
                errors[label] = ErrorTerm(np.nan, np.nan, "none")
                continue
            used = [(weight, self.usable[i]) for i, weight in enumerate(weights) if weight]
            parts = np.array([weight * self.ms[i] for weight, i in used])
            dfs = self.df[[i for _, i in used]]
            shares = parts / (np.abs(parts).max() or np.nan)
            df = dfs[0] if len(used) == 1 else shares.sum() ** 2 / (shares**2 / dfs).sum()
            text = " ".join(
                f"{'-' if w < 0 else '+'} {f'{abs(w):.4g} ' * bool(abs(w) != 1)}{self.labels[i]}" for w, i in used
            )
            errors[label] = ErrorTerm(float(parts.sum()), float(df), text.removeprefix("+ "))
        return errors

    @cached_property
    def _solutions(self) -> list[Array | None]:
        """For each component, the weights of the mean squares that estimate it."""
        return [self._combination(unit) for unit in np.eye(len(self.random))]

    def _covariance(self, variances: Array) -> Array:
        """That of the usable mean squares under normality, 2 tr(Pᵢ V Pⱼ V) / (dfᵢ dfⱼ), at these components.

        Only in a balanced design are they independent, each with the variance 2 MS² / df.
        """
        covariance = np.diag(2 * variances[-1] ** 2 / self.df[self.usable])  # right for the residual
        terms = [number for number in self.usable if number < len(self.axes)]
        if not terms:
            return covariance
        axes = np.concatenate([self.axes[number] for number in terms])
        inner = variances[-1] * axes @ axes.T
        for number, variance in zip(self.random[:-1], variances, strict=False):
            loadings = axes @ self.effects[number]
            inner += variance * loadings @ loadings.T
        if (variances < 0).any():  # negative estimates need not make a covariance matrix: take the nearest one
            roots, vectors = np.linalg.eigh(inner)
            inner = (vectors * np.maximum(roots, 0)) @ vectors.T
        shares = np.repeat(np.diag(1 / self.df[terms]), self.df[terms].astype(int), axis=0)
        covariance[: len(terms), : len(terms)] = 2 * shares.T @ inner**2 @ shares
        return covariance

    def components(self) -> Variances:
        rows = self._solutions
        known = np.array([row is not None for row in rows])
        weights = np.array([np.zeros(len(self.usable)) if row is None else row for row in rows])
        ms = self.ms[self.usable]
        # Components that cannot be told apart still share a variance, and any split of it gives the same V.
        fitting = weights @ ms if known.all() else np.linalg.pinv(self.expected[np.ix_(self.usable, self.random)]) @ ms
        unit = float(ms.max(initial=0)) or 1.0
        covariance = in_fourth_powers(weights @ self._covariance(fitting / unit) @ weights.T, unit)
        covariance[~np.outer(known, known)] = np.nan
        # Components are listed as written, which the order of fitting need not be.
        order = [self.random.index(self.labels.index(term.label)) for term in self.layout.random] + [-1]
        values = np.where(known, weights @ ms, np.nan)[order]
        labels = tuple(self.labels[self.random[i]] for i in order)
        always_wald = self.layout.conventions.wald_limits_for_moments
        matrices = {
            name: Table(("Intercept",), ("Intercept",), values[[[i]]].reshape(1, 1))
            for i, name in enumerate(labels[:-1])
        }
        return Variances(
            labels,
            ("random",) * (len(labels) - 1) + ("residual",),
            (*(always_wald or bool(value <= 0) for value in values[:-1]), False),
            values,
            covariance[np.ix_(order, order)],
            matrices,
            {"": Table(("Residual",), ("Residual",), values[-1:].reshape(1, 1))},
        )

    def caveats(self) -> list[str]:
        fixed = [number for number, term in enumerate(self.layout.terms) if not term.random and term.variables]
        biased = [self.labels[n] for n in self.random[:-1] if self.expected[n, fixed].any()]
        empty = [self.labels[n] for n in self.random[:-1] if not self.df[n]]
        unknown = [self.labels[n] for n, row in zip(self.random, self._solutions, strict=True) if row is None]
        caveats = []
        if biased:
            caveats.append(
                f"The mean squares of {listed(biased)} also hold fixed effects, which the components and error terms "
                "take to be zero. Write the fixed terms first, or use type=3."
            )
        if empty:
            caveats.append(
                f"Other terms leave no degrees of freedom to {listed(empty)}, so that variance cannot be estimated. "
                "Remove the term, or write nested terms with brackets, as in B[A]."
            )
        if tangled := [label for label in unknown if label not in empty]:
            caveats.append(f"The mean squares do not separate the variances of {listed(tangled)}, which are NaN.")
        return caveats

    def table(self, model: str) -> Table:
        shown = [number for number, term in enumerate(self.layout.terms) if term.variables] + [len(self.labels) - 1]
        labels = tuple(self.labels[number] for number in shown)
        values = np.where(self.df[shown, None] > 0, self.expected[np.ix_(shown, shown)], np.nan)
        note = f"{model} A row is the sum of its entries times the variances (for fixed terms, the squared effects)."
        return Table(
            labels,
            labels,
            np.where(np.abs(values - np.round(values)) < 1e-11 * values, np.round(values), values),
            (note,),
        )
