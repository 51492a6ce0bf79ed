"""Lenth's tests of the effects in a two-level design that leaves no df for error, and the design's aliases."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from linfit._base import memory
from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_alpha, listed, warn
from linfit._base.notes import Caveat
from linfit.contract.solution import Fit
from linfit.design.design import Design
from linfit.design.layout import Term
from linfit.linalg import DEPENDENT, ROUNDING, invert_triangle, triangularize
from linfit.report.cells import plain_text
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CANDIDATES = 20_000  # interactions whose aliasing is worked out
_CORRELATED = 0.35  # a little above the 1/3 that a lost run can leave
_LOW = ("-", "−", "(-)", "l", "lo", "low", "min", "minus", "short", "slow", "small", "低")
_HIGH = ("+", "(+)", "h", "hi", "high", "max", "plus", "long", "fast", "large", "big", "高")


def _coded_variables(fit: Fit, design: Design) -> tuple[dict[str, Array], list[str]]:
    """Each two-level factor and plain covariate on the scale −1 to 1, and what its two ends are."""
    layout = fit.layout
    rows = design.rows
    columns = {}
    ends = []
    for name in dict.fromkeys(name for term in layout.terms for name in term.variables):
        if name in layout.factors and len(layout.factors[name].levels) == 2:
            columns[name] = 2.0 * rows.codes[name] - 1
            low, high = map(plain_text, layout.factors[name].levels)
            if low.casefold() in _HIGH and high.casefold() in _LOW:
                columns[name] = -columns[name]
                low, high = high, low
        elif name in layout.variables and name not in layout.factors and np.ptp(values := rows.variables[name]):
            columns[name] = 2 * (values - values.min()) / np.ptp(values) - 1
            low = f"{values.min():.6g}"
            high = f"{values.max():.6g}"
        else:
            continue
        if (low, high) != ("-1", "1"):
            ends.append(f"{name} from {low} to {high}")
    return columns, ends


def _effects_and_blocks(fit: Fit, coded: Mapping[str, Array]) -> tuple[list[Term], list[Term]]:
    """The products of coded variables, and the main effects of other factors."""
    layout = fit.layout
    terms = [term for term in layout.terms if term.variables]
    effects = [term for term in terms if set(term.variables) <= set(coded) and not term.nest]
    blocks = [term for term in terms if term not in effects]
    unfit = [term.label for term in blocks if term.covariates or len(term.factors) > 1]
    if unfit or layout.random or not (fit.solution.least_squares and layout.intercept):
        raise LinfitError(
            "screening() suits a least-squares model of two-level factors or plain covariates and their interactions, "
            "such as y ~ A*B*C*D, with an intercept and perhaps blocks. "
            + (f"Remove {listed(unfit)}." if unfit else "For this model use anova().")
        )
    return effects, blocks


def pseudo_standard_error(estimates: Array) -> float:
    """1.5 times the median size of the estimates that are below 2.5 s₀, s₀ being 1.5 times the median size of all."""
    sizes = np.abs(estimates)
    small = sizes[sizes < 2.5 * 1.5 * np.median(sizes)]
    return 1.5 * float(np.median(small)) if len(small) else 0.0


class Screening(Result):
    """Lenth's tests: a row for each term, with `estimate se t p`. `Model.screening` makes one.

    Its `plot()` is the half-normal plot, on which active effects lie above the line.

    Attributes
    ----------
    aliases : Result
        For each estimate, the `aliases` that it cannot be told from, with their signs; the number of effects that it
        holds a part of (`partial`); and the `largest` such part. The model's terms are considered, and all
        interactions of up to three factors.
    df : float
        The degrees of freedom of t: a third of the number of estimates.

    Examples
    --------
    >>> import linfit
    >>> data = {"A": [-1, 1, -1, 1], "B": [-1, -1, 1, 1], "C": [1, -1, -1, 1], "y": [3, 9, 4, 12]}
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore"):  # that the model is saturated
    ...     m = linfit.fit("y ~ A + B + C", data)
    >>> m.screening().aliases.table["aliases"].to_dict()
    {'Intercept': 'A:B:C', 'A': 'B:C', 'B': 'A:C', 'C': 'A:B'}
    """

    def __init__(self, fit: Fit, design: Design, alpha: float) -> None:
        layout = fit.layout
        coded, ends = _coded_variables(fit, design)
        effects, blocks = _effects_and_blocks(fit, coded)
        roots = np.sqrt(design.total_weights)
        # Of terms that are aliased, the one with the fewest factors gets the estimate.
        ranked = sorted(effects, key=lambda term: len(term.variables))
        known = [np.ones(len(roots))]
        known += [design.rows.codes[b.factors[0]] == code for b in blocks for code in b.cells[1:, 0]]
        matrix = np.column_stack([*known, *(_product(coded, term.variables) for term in ranked)]) * roots[:, None]
        triangle, kept = triangularize(matrix, np.full(matrix.shape[1], DEPENDENT * np.linalg.norm(roots)))
        own = kept >= len(known)
        labels = [ranked[column - len(known)].label for column in kept[own]]
        if len(labels) < 3:
            raise LinfitError("screening() needs three or more effects, most of them inactive. Add the interactions.")
        inverse = invert_triangle(triangle[: len(kept), kept])
        solver = inverse @ inverse.T @ matrix[:, kept].T * roots  # (X′WX)⁻¹X′W
        estimates = solver[own] @ (design.response - design.response[0])
        spreads = np.linalg.norm(inverse[own], axis=1)
        estimates[np.abs(estimates) < ROUNDING * np.abs(design.response).max()] = 0
        sigma = pseudo_standard_error(estimates / spreads)
        self.df = len(labels) / 3
        t = estimates / spreads / (sigma or np.nan)
        columns = {"estimate": estimates, "se": sigma * spreads, "t": t, "p": 2 * special.stdtr(self.df, -np.abs(t))}
        table = pd.DataFrame(columns, labels).reindex([term.label for term in effects])

        rows = dict(zip(labels, solver[own], strict=True))
        self.aliases = _aliases(coded, effects, rows if blocks else {"Intercept": solver[0], **rows})
        each, jointly = -special.stdtrit(self.df, -np.expm1(np.log1p(-check_alpha(alpha)) / [1, len(labels)]) / 2)
        coding = f", that is of {listed(ends, 20)}" if ends else ""
        notes = [
            f"Each estimate is half the change from −1 to 1{coding}.",
            f"se is Lenth's pseudo standard error, on {self.df:.4g} df. It assumes that most effects are inactive.",
            f"At alpha = {alpha:g}, |t| must pass {each:.3g} for one effect, and {jointly:.3g} for all at once.",
        ]
        if blocks:
            notes.append(f"Adjusted for {listed(term.label for term in blocks)}.")
        if lost := [term.label for term in effects if term.label not in rows]:
            notes.append(f"Aliased with other terms or with blocks, and so not estimated: {listed(lost)}.")
        if self.aliases.table.loc[labels, ["aliases", "partial"]].astype(bool).any(axis=None):
            notes.append("Some estimates also hold other effects: see .aliases.")
        if spare := layout.n - len(kept):
            notes.append(f"The {spare} df that the model leaves for error are not used here; anova() uses them.")
        if not sigma:
            notes.append("Half or more of the small estimates are exactly 0, so there is no error to test against.")
        correlations = inverse[own] @ inverse[own].T / np.outer(spreads, spreads) - np.eye(len(labels))
        caveats = []
        if (largest := np.abs(correlations).max()) > 1e-8:
            text = f"Lenth's test is for uncorrelated estimates, and these have correlations up to {largest:.2f}."
            notes.insert(0, text)
            if largest > _CORRELATED:
                notes[0] = Caveat(text)
                caveats = notes[:1]
                warn(text)
        unit = float(np.mean(spreads))
        plotter = partial(_plot, estimates / spreads * unit, labels, sigma * unit, each, caveats)
        super().__init__(f"Screening of the effects on {layout.response}", table, notes, plotter=plotter)


def _product(coded: Mapping[str, Array], names: Sequence[str]) -> Array:
    return np.asarray(np.prod([coded[name] for name in names], axis=0))


def _aliases(coded: Mapping[str, Array], effects: Sequence[Term], solver: Mapping[str, Array]) -> Result:
    """The alias matrix (X′WX)⁻¹X′W Z, where Z holds the effects that have no estimate of their own."""
    order = 3 if math.comb(len(coded), 3) <= _MOST_CANDIDATES else 2
    subsets = (names for size in range(2, order + 1) for names in itertools.combinations(coded, size))
    named = {frozenset(names): ":".join(names) for names in subsets}
    named |= {frozenset(term.variables): term.label for term in effects}
    others = [names for names in sorted(named, key=len) if named[names] not in solver]
    rows = np.array(list(solver.values()))
    memory.require(16.0 * len(rows) * len(others), "Screen fewer factors at once.")
    parts = np.array([rows @ _product(coded, tuple(names)) for names in others]).reshape(-1, len(rows)).T
    whole = np.abs(np.abs(parts) - 1) < 1e-8
    sizes = np.where(whole | (np.abs(parts) < 1e-8), 0, np.abs(parts))
    texts = [
        ", ".join(("-" if row[column] < 0 else "") + named[others[column]] for column in np.flatnonzero(flags))
        for row, flags in zip(parts, whole, strict=True)
    ]
    columns = {"aliases": texts, "partial": (sizes > 0).sum(axis=1), "largest": sizes.max(axis=1, initial=0)}
    notes = [
        "Each estimate is that of its term plus its aliases, and plus a part of each partial alias.",
        f"The model's terms are considered, and all interactions of up to {order} factors.",
    ]
    return Result("Aliases", pd.DataFrame(columns, list(solver)), notes)


def _plot(
    estimates: Array,
    labels: list[str],
    se: float,
    critical: float,
    caveats: Sequence[str],
    result: Result,
    ax: Axes | None,
) -> Axes:
    from linfit.report.plots.screening import draw_half_normal

    return draw_half_normal(estimates, labels, se, critical * se, caveats, ax)
