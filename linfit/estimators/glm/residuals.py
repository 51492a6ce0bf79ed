"""Residuals and influence in generalized linear models, with or without random terms."""

from __future__ import annotations

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import check_choice
from linfit.contract.links import LINKS
from linfit.contract.solution import Solution
from linfit.design.design import Design
from linfit.estimators.glm.families import Family, Readings
from linfit.estimators.glm.outcome import Outcome
from linfit.estimators.newton import whitener
from linfit.inference.prediction import random_matrix

_KINDS = ("raw", "pearson", "deviance", "working", "studentized")


class Departures:
    """How one reading of each row departs from its fitted mean."""

    def __init__(self, design: Design, solution: Solution, family: Family, outcome: Outcome, fitted: Array) -> None:
        self.design = design
        self.solution = solution
        if not family.has_scale:  # rounding may carry a mean on the edge of its range over it
            fitted = np.clip(fitted, 1e-100, 1 - 2e-16 if family.name == "binomial" else np.inf)
        with np.errstate(divide="ignore"):
            predictor = LINKS[family.link].forward(fitted)
        self.readings = Readings(family, outcome.y, outcome.weights / design.freq, predictor)

    def leverage(self) -> Array:
        design = self.design
        solution = self.solution
        expected = self.readings.expected
        matrix = design.matrix()
        if solution.effects is not None:
            random = random_matrix(design.layout, design.rows.codes, design.rows.numeric)
            return expected * solution.effects.errors.value.variances(matrix, random)
        white = matrix @ whitener(matrix.T @ (matrix * (expected * design.freq)[:, None]))
        return np.where(solution.determines(matrix), expected * np.einsum("ij,ij->i", white, white), np.nan)

    def _studentized(self, leverage: Array) -> Array:
        spare = np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
        return self.readings.pearson / np.sqrt((self.solution.stats.get("dispersion", 1.0) or np.nan) * spare)

    def residuals(self, kind: str) -> Array:
        readings = self.readings
        if check_choice("kind of residual", kind, _KINDS) == "studentized":
            return self._studentized(self.leverage())
        if kind == "deviance":
            return np.sign(readings.raw) * np.sqrt(readings.deviances)
        return readings.raw / readings.slope if kind == "working" else getattr(readings, kind)

    def influence(self) -> dict[str, Array]:
        leverage = self.leverage()
        studentized = self._studentized(leverage)
        cooks = studentized**2 * leverage / np.maximum(1 - leverage, 1e-9) / max(1, self.design.span.rank)
        return {"leverage": leverage, "studentized": studentized, "cooks_d": cooks}
