"""Residuals and influence in generalized linear models, with or without random terms."""

from __future__ import annotations

import numpy as np
from scipy import special

from linfit._base.arrays import Array
from linfit._base.errors import check_choice
from linfit._base.notes import Note
from linfit.contract.links import LINKS
from linfit.contract.solution import Solution
from linfit.design.design import Design
from linfit.design.rows import random_matrix
from linfit.estimators.glm.families import Family, Readings
from linfit.estimators.glm.likelihood import weighted_products
from linfit.estimators.glm.outcome import Outcome
from linfit.estimators.influence import influence_columns
from linfit.linalg import whitener

_KINDS = ("raw", "pearson", "deviance", "working", "studentized")


class Departures:
    """How one reading of each row departs from its fitted mean."""

    def __init__(self, design: Design, solution: Solution, family: Family, outcome: Outcome, fitted: Array) -> None:
        self.design = design
        self.solution = solution
        self.dispersion = solution.stats.get("dispersion", 1.0) or np.nan
        if not family.has_scale:  # rounding may carry a mean on the edge of its range over it
            fitted = np.clip(fitted, 1e-100, np.inf if family.counts else 1 - 2e-16)
        with np.errstate(divide="ignore"):
            predictor = LINKS[family.link].forward(fitted)
        family = family.with_theta(solution.stats.get("theta") or solution.stats.get("precision", np.inf))
        self.readings = family.at(outcome.y, outcome.weights / design.freq, predictor)

    def leverage(self) -> Array:
        design = self.design
        weights = self.readings.expected
        matrix = design.matrix()
        if (effects := self.solution.effects) is not None:
            random = random_matrix(design.layout, design.rows.codes, design.rows.numeric)
            return weights * effects.errors.value.variances(matrix, random) / self.dispersion
        white = matrix @ whitener(weighted_products(matrix, weights * design.freq))
        return np.where(self.solution.determines(matrix), weights * np.einsum("ij,ij->i", white, white), np.nan)

    def _studentized(self, leverage: Array) -> Array:
        return self.readings.pearson / np.sqrt(self.dispersion * np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan))

    def residuals(self, kind: str) -> Array:
        readings = self.readings
        match check_choice("kind of residual", kind, _KINDS):
            case "studentized":
                return self._studentized(self.leverage())
            case "deviance":
                return np.sign(readings.raw) * np.sqrt(np.abs(readings.deviances))
            case "working":
                return readings.raw / readings.slope
        return readings.pearson if kind == "pearson" else readings.raw

    def influence(self) -> dict[str, Array]:
        leverage = self.leverage()
        return influence_columns(leverage, self._studentized(leverage), self.design.span.rank)


def overdispersion_remarks(design: Design, outcome: Outcome, readings: Readings, remedy: str) -> tuple[Note, ...]:
    """Pearson's χ² must exceed 1.5 times its df, and the 0.1% point of a χ² that is scaled to have its variance.

    That variance is Σ (2 + κ) for rows of excess kurtosis κ, so a few events among tiny means raise no alarm. Weights
    count as frequencies, which errs towards silence.
    """
    name = readings.family.name
    df = max(design.layout.n, float(outcome.multiples.sum())) - design.span.rank
    pearson = float((readings.pearson**2).sum())
    if name not in ("poisson", "binomial") or (name == "binomial" and outcome.trials.max() <= 1):
        return ()
    if not 0 < 1.5 * df < pearson:
        return ()
    kurtosis = (1 / readings.variance - (6 if name == "binomial" else 0)) / outcome.trials
    informative = readings.variance * outcome.trials > 1e-6  # separated rows add nothing
    scale = max(1.0, float(outcome.multiples @ np.where(informative, 2 + kurtosis, 0)) / (2 * (df + design.span.rank)))
    if special.chdtrc(df / scale, pearson / scale) > 1e-3:
        return ()
    text = (
        f"Overdispersion: Pearson's χ² is {pearson / df:,.1f} times its df, so the {name} standard errors and p-values "
        f"are too small. {remedy}"
    )
    return (Note(text, "overdispersion"),)
