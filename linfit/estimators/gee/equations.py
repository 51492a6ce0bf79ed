"""Liang and Zeger's equations Σ Dᵢ′ Vᵢ⁻¹ (yᵢ − μᵢ) = 0, with D = ∂μ/∂β and V = φ A^½ R A^½ for the variances A."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit.estimators.gee.correlation import Independent
from linfit.estimators.glm.families import Readings
from linfit.estimators.glm.likelihood import Problem, weighted_products
from linfit.estimators.newton import Maximum
from linfit.estimators.ratio_tests import free_directions
from linfit.estimators.sandwich import summing_matrix
from linfit.linalg import halve_step, inverse_root, whitener

_MOST_STEPS = 200


@dataclass(frozen=True, eq=False)
class Root:
    """The equations at some coefficients. `rows` and `residuals` are R^−½ A^−½ times D and y − μ, for one reading."""

    coefficients: Array
    readings: Readings
    scale: float
    parameters: Array
    shrunk: bool
    rows: Array
    residuals: Array
    converged: bool = False


@dataclass(frozen=True, eq=False)
class Equations:
    """`clusters` are the independent units of the sandwich, and `spare` is n − p."""

    problem: Problem
    correlation: Independent
    clusters: Codes
    freq: Array
    spare: int

    def at(self, coefficients: Array) -> Root | None:
        matrix = self.problem.matrix
        with np.errstate(all="ignore"):
            readings = self.problem.readings(matrix @ coefficients + self.problem.outcome.offset)
            if not readings.valid:
                return None
            roots = np.sqrt(readings.weights / self.freq / readings.variance)
            pearson = readings.raw * roots
            scale = float(self.freq @ pearson**2) / (self.spare or np.nan)
        if np.isinf(scale):
            return None
        parameters, shrunk = self.correlation.estimate(pearson / np.sqrt(scale) if scale > 0 else 0 * pearson)
        white = self.correlation.whiten(
            parameters, np.column_stack([matrix * (readings.slope * roots)[:, None], pearson])
        )
        return Root(coefficients, readings, scale, parameters, shrunk, white[:, :-1], white[:, -1])

    def solve(self, start: Maximum) -> Root:
        """From the independence fit and along its basis, alternate the moments with one step of Fisher scoring."""
        root = self.at(start.coefficients)
        assert root is not None
        damping = 1.0
        previous = np.zeros(len(start.basis))
        for _ in range(_MOST_STEPS):
            basis = start.basis @ whitener(weighted_products(root.rows @ start.basis, self.freq))
            score = (self.freq * root.residuals) @ root.rows @ basis
            if not score @ score > 1e-18 * root.scale + 1e-26 * float(root.readings.expected @ root.readings.eta**2):
                return replace(root, converged=not root.readings.on_edge().any())
            step = basis @ score
            # The correlation can feed back so strongly that whole steps swing to and fro.
            damping = damping / 2 if step @ previous < -0.7 * (previous @ previous) else damping
            previous = step
            if (moved := self._moved(root, damping * step)) is None:
                break
            root = moved
        return root

    def _moved(self, root: Root, step: Array) -> Root | None:
        return halve_step(lambda length: self.at(root.coefficients + length * step))

    def score_test(self, large: Array, small: Array) -> tuple[int, float, float]:
        """The generalized score test of the model in which the rows `small` are 0, within that of the rows `large`.

        At the restricted solution it is U′ M⁻¹ U, for the efficient score U and the sum of squares M of its clusters.
        """
        inner = free_directions(small)
        tested = free_directions(np.vstack([large, inner.T]))
        start = self.problem.maximum(inner) if tested.shape[1] else None
        if start is None or not (root := self.solve(start)).converged:
            return tested.shape[1], np.nan, np.inf
        basis = start.basis @ whitener(weighted_products(root.rows @ start.basis, self.freq))
        nuisance = root.rows @ basis
        rows = root.rows @ tested
        rows -= nuisance @ (nuisance.T @ (rows * self.freq[:, None]))
        totals = summing_matrix(self.clusters, int(self.clusters.max()) + 1, self.freq * root.residuals) @ rows
        white = totals.sum(axis=0) @ inverse_root(totals.T @ totals)
        return tested.shape[1], float(white @ white) if len(white) == tested.shape[1] else np.nan, np.inf
