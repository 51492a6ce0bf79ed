"""The expectations of mean squares, and the error terms that they call for. They depend on the design alone."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from linfit._base.arrays import Array
from linfit._base.cached import cached_property
from linfit.contract.denominators import ErrorTerm
from linfit.design.design import Design
from linfit.design.hypotheses import hypothesis_axes
from linfit.design.span import Span
from linfit.linalg import matrix_root

_ZERO = 1e-9
_KNOWN: WeakKeyDictionary[Span, dict[tuple[int, bool], MeanSquareTable]] = WeakKeyDictionary()


def _effect_columns(design: Design, number: int, restricted: bool) -> Array:
    """A term's columns in working coordinates, with the effects summing to zero where the model says they do."""
    layout = design.layout
    term = layout.terms[number]
    columns = design.span.columns(layout.slices[number])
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
    return np.asarray(columns - (indicators @ np.linalg.lstsq(indicators, columns.T, rcond=1e-10)[0]).T)


class MeanSquareTable:
    """The expectations of the mean squares of one type: a row and a column per term, then the residual.

    A mean square y′Py / df has the expectation σ² + Σ σₖ² tr(Zₖ′PZₖ) / df, plus a part from the fixed effects.
    """

    def __init__(self, design: Design, kind: int, effects: list[Array]) -> None:
        self.terms = terms = design.layout.terms
        self.effects = effects
        self.labels = [term.label for term in terms] + ["Residual"]
        self.random = [number for number, term in enumerate(terms) if term.random] + [len(terms)]
        self.axes = [hypothesis_axes(design.layout, design.span, number, kind) for number in range(len(terms))]
        self.df = np.array([*map(len, self.axes), design.layout.n - design.span.rank], float)
        self.usable = [number for number in self.random if self.df[number]]
        self.expected = np.zeros((len(self.df), len(self.df)))
        self.expected[:, -1] = 1
        lengths = np.array([(effect**2).sum() for effect in effects])
        for number, axes in enumerate(self.axes):
            traces = np.array([((axes @ effect) ** 2).sum() for effect in effects])
            self.expected[number, :-1] = np.where(traces > 1e-18 * lengths, traces, 0) / max(len(axes), 1)

    @staticmethod
    def of(design: Design, kind: int, restricted: bool = False) -> MeanSquareTable:
        """Responses that share a design share its tables."""
        known = _KNOWN.setdefault(design.span, {})
        if (kind, restricted) not in known:
            effects = next((table.effects for (_, model), table in known.items() if model == restricted), None)
            effects = effects or [_effect_columns(design, n, restricted) for n in range(len(design.layout.terms))]
            known[kind, restricted] = MeanSquareTable(design, kind, effects)
        return known[kind, restricted]

    def mean_squares(self, coordinates: Array, residual: float) -> Array:
        estimates = (axes @ coordinates for axes in self.axes)
        return np.array([*(part @ part / len(part) if len(part) else np.nan for part in estimates), residual])

    def _combination(self, target: Array) -> Array | None:
        """The weights of the usable mean squares whose sum has the expectation `target`, if there are any."""
        if not self.usable:
            return None
        system = self.expected[np.ix_(self.usable, self.random)].T
        # Each variance is judged in its own unit, which follows that of the rows' weights.
        scales = system.max(axis=1)
        if target[scales == 0].any():
            return None
        scales[scales == 0] = 1
        weights: Array = np.linalg.lstsq(system / scales[:, None], target / scales, rcond=None)[0]
        if np.abs((system @ weights - target) / scales).max() > 1e-8 * np.abs(target / scales).max():
            return None
        weights[np.abs(weights) < _ZERO * np.abs(weights).max()] = 0
        return np.where(np.abs(np.abs(weights) - 1) < _ZERO, np.sign(weights), weights)

    @cached_property
    def _error_parts(self) -> list[tuple[list[tuple[int, float]], str]]:
        """For each term the mean squares in its error, with their weights, and that sum in words."""
        found = []
        for number in range(len(self.terms)):
            weights = self._combination(np.where(np.equal(self.random, number), 0, self.expected[number, self.random]))
            parts = [] if weights is None else [(i, w) for i, w in zip(self.usable, weights.tolist(), strict=True) if w]
            words = [
                ("- " if w < 0 else "+ ") + ("" if abs(w) == 1 else f"{abs(w):.4g} ") + self.labels[i] for i, w in parts
            ]
            found.append((parts, " ".join(words).removeprefix("+ ")))
        return found

    def error_term(self, number: int, ms: Array) -> ErrorTerm:
        """A term's error from these mean squares, with Satterthwaite's df, (Σ wᵢ MSᵢ)² / Σ (wᵢ MSᵢ)² / dfᵢ."""
        parts, label = self._error_parts[number]
        if not parts:
            return ErrorTerm(np.nan, np.nan, "none")
        values = [weight * float(ms[i]) for i, weight in parts]
        if len(parts) == 1:
            return ErrorTerm(values[0], float(self.df[parts[0][0]]), label)
        shares = np.array(values) / (max(map(abs, values)) or np.nan)
        df = shares.sum() ** 2 / (shares**2 / self.df[[i for i, _ in parts]]).sum()
        return ErrorTerm(sum(values), float(df), label)

    @cached_property
    def solutions(self) -> Array:
        """For each component, the weights of the usable mean squares that estimate it; NaN if none do."""
        rows = map(self._combination, np.eye(len(self.random)))
        return np.array([np.full(len(self.usable), np.nan) if row is None else row for row in rows])

    def any_solution(self, ms: Array) -> Array:
        """Components that give these mean squares. Those that cannot be told apart share their sum in some way."""
        system = self.expected[np.ix_(self.usable, self.random)]
        scales = system.max(axis=0, initial=0)
        scales[scales == 0] = 1
        return np.asarray(np.linalg.pinv(system / scales) @ ms[self.usable] / scales)

    @cached_property
    def _parts_of_v(self) -> list[Array]:
        """Along the axes of the usable mean squares: each Zₖ′, and the identity for the residual."""
        axes = np.concatenate([self.axes[number] for number in self.usable if number < len(self.axes)])
        return [*(axes @ self.effects[number] for number in self.random[:-1]), axes]

    def covariance(self, variances: Array) -> Array:
        """That of the usable mean squares under normality, 2 tr(Pᵢ V Pⱼ V) / (dfᵢ dfⱼ), at these components.

        Only in a balanced design are they independent, each with the variance 2 MS² / df.
        """
        covariance = np.diag(2 * variances[-1] ** 2 / self.df[self.usable])  # right for the residual
        terms = [number for number in self.usable if number < len(self.axes)]
        if not terms:
            return covariance
        inner = np.sum(
            [variance * part @ part.T for variance, part in zip(variances, self._parts_of_v, strict=True)], 0
        )
        if (variances < 0).any():  # negative estimates need not make a covariance matrix: take the nearest one
            root = matrix_root(inner)
            inner = root @ root.T
        shares = np.repeat(np.diag(1 / self.df[terms]), self.df[terms].astype(int), axis=0)
        covariance[: len(terms), : len(terms)] = 2 * shares.T @ inner**2 @ shares
        return covariance
