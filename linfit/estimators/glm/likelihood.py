"""The likelihood of a generalized linear model, and its maximum."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from linfit._base.arrays import Array, Mask
from linfit._base.errors import LinfitError
from linfit._base.notes import Note
from linfit.contract.links import LINKS
from linfit.design.design import Design
from linfit.estimators.glm.dispersion import best_theta
from linfit.estimators.glm.families import Family, Readings, WithTheta
from linfit.estimators.glm.outcome import Outcome
from linfit.estimators.newton import Expansion, Maximum, affected_coefficients, maximize, maximize_penalized
from linfit.linalg import orthonormal_basis, whitener


def weighted_products(columns: Array, weights: Array) -> Array:
    """X′ W X."""
    return columns.T @ (columns * weights[:, None])


@dataclass(frozen=True, eq=False)
class Problem:
    """Minus the log-likelihood as a function of the linear predictor, less what does not change with the parameters.

    With `free_theta`, θ is profiled out: for each set of means it climbs from the family's own to a peak.
    With `firth`, the log-likelihood has the penalty ½ log |X′ W X| of the whole matrix.
    """

    family: Family
    outcome: Outcome
    matrix: Array
    free_theta: bool = False
    firth: bool = False

    def readings(self, predictor: Array) -> Readings:
        found = self.family.at(self.outcome.y, self.outcome.weights, predictor)
        if self.free_theta and isinstance(found, WithTheta) and found.valid:
            return self.family.with_theta(best_theta(found)).at(found.y, found.weights, predictor)
        return found

    def observed_information(self, readings: Readings, columns: Array) -> Array:
        information = weighted_products(columns, readings.observed)
        if self.free_theta and readings.family.k and isinstance(readings, WithTheta):
            own, crossed = readings.theta_information()
            information -= np.outer(crossed @ columns, crossed @ columns) / own if own > 0 else 0
        return information

    def __call__(self, predictor: Array, columns: Array) -> Expansion | None:
        with np.errstate(over="ignore", invalid="ignore"):  # a trial step may go far astray
            readings = self.readings(predictor)
            if not readings.valid:
                return None
            deviance = float(readings.deviances.sum())
            information = self.observed_information(readings, columns)
        if not (np.isfinite(deviance) and np.isfinite(information).all()):
            return None
        if self.firth:
            return self._penalized(readings, deviance, columns)
        if not readings.canonical:
            information = self._safe_information(readings, columns, information)
        unit = float(self.outcome.multiples.mean())
        if self.family.has_scale:
            rounding = 1e-18 * float(readings.weights @ (readings.mean**2 / readings.variance))
            unit = deviance / len(predictor) + rounding + 1e-290
        if not self.free_theta:
            return Expansion(deviance / 2, readings.score @ columns, information, unit)
        neg2ll = deviance + self.outcome.saturated_neg2ll(readings.family)
        return Expansion(neg2ll / 2, readings.score @ columns, information, unit, readings.family.theta)

    def _safe_information(self, readings: Readings, columns: Array, observed: Array) -> Array:
        """Newton's method gives way to Fisher scoring where the likelihood is not clearly concave."""
        if (edge := readings.on_edge()).any():  # a huge information holds those rows, and lets the others converge
            return weighted_products(columns, np.where(edge, 1e3 * readings.expected, np.abs(readings.observed)))
        expected = weighted_products(columns, readings.expected)
        white = whitener(expected)
        return expected if np.linalg.eigvalsh(white.T @ observed @ white).min(initial=1) < 1e-2 else observed

    def _penalized(self, readings: Readings, deviance: float, columns: Array) -> Expansion | None:
        """Firth's score adds ½ xᵢ′ (X′ W X)⁻¹ xᵢ dWᵢ/dη to each row's."""
        values, vectors = np.linalg.eigh(weighted_products(self.matrix, readings.expected))
        if not values.min(initial=1) > 1e-13 * values.max(initial=0):
            return None
        variances = ((self.matrix @ vectors) ** 2) @ (1 / values)
        score = (readings.score + variances * readings.expected_slope / 2) @ columns
        # As if each row had gained its leverage in trials. The exact Hessian would cost n p³.
        weights = readings.expected * (1 + variances * readings.expected / readings.weights)
        return Expansion((deviance - float(np.log(values).sum())) / 2, score, weighted_products(columns, weights))

    def maximum(self, basis: Array, anchor: Array | None = None) -> Maximum | None:
        """The fit of the coefficients `anchor + basis @ γ`."""
        anchor = np.zeros(len(basis)) if anchor is None else anchor
        if not self.free_theta:
            return self._from_means(basis, anchor)
        if self.family.counts:
            return self._highest_peak(basis, anchor)
        shares = Problem(Family("binomial", self.family.link), self.outcome, self.matrix)._from_means(basis, anchor)
        return shares and maximize(self, self.matrix, self.outcome.offset, shares.coefficients, basis, finite=True)

    def _from_means(self, basis: Array, anchor: Array) -> Maximum | None:
        """Start with one step of IRLS from means near the responses, or else from a common mean."""
        outcome = self.outcome
        near = outcome.starting_means(self.family, 0.1)
        columns = self.matrix @ basis
        for means in (near, np.full(len(near), np.average(near, weights=outcome.weights))):
            predictor = LINKS[self.family.link].forward(means)
            readings = self.readings(predictor)
            white = whitener(weighted_products(columns, readings.expected))
            target = readings.expected * (predictor - outcome.offset - self.matrix @ anchor)
            target += readings.score if means is near else 0
            start = anchor + basis @ (white @ (target @ columns @ white))
            climb = maximize_penalized if self.firth else partial(maximize, finite=self.family.linear_edge)
            if (found := climb(self, self.matrix, outcome.offset, start, basis)) is not None:
                return found
        return None

    def _highest_peak(self, basis: Array, anchor: Array) -> Maximum | None:
        """The negative binomial's profile in θ may have several peaks. Scan it from the Poisson end, and climb each."""
        held = replace(self, family=replace(self.family, k=0.0), free_theta=False)
        if (poisson := held._from_means(basis, anchor)) is None:
            return None
        offset = self.outcome.offset
        scanned = [(held.family, poisson)]
        for theta in 4.0 ** np.arange(np.ceil(np.log2(2 * self.outcome.y.max() + 1) / 2), -4, -1):
            held = replace(held, family=self.family.with_theta(theta))
            start = scanned[-1][1].coefficients
            if found := maximize(held, self.matrix, offset, start, poisson.basis, finite=True, tolerance=0.1):
                scanned.append((held.family, found))
        misfits = [2 * found.expansion.value + self.outcome.saturated_neg2ll(family) for family, found in scanned]
        bounded = [np.inf, *misfits, np.inf]
        peaks = [
            maximize(replace(self, family=family), self.matrix, offset, found.coefficients, poisson.basis, finite=True)
            for i, (family, found) in enumerate(scanned)
            if bounded[i] >= bounded[i + 1] < bounded[i + 2]
        ]
        best = min(filter(None, peaks), key=lambda peak: peak.expansion.value, default=None)
        return best and replace(best, diverging=poisson.diverging)

    def readings_of(self, found: Maximum) -> Readings:
        family = self.family if found.expansion.theta is None else self.family.with_theta(found.expansion.theta)
        return family.at(self.outcome.y, self.outcome.weights, found.predictor)

    def score_statistic(self, found: Maximum, basis: Array) -> float:
        """Rao's statistic in a wider model, with the expected information."""
        readings = self.readings_of(found)
        columns = self.matrix @ basis
        return Expansion(0.0, readings.score @ columns, weighted_products(columns, readings.expected)).score_statistic

    def solved(self) -> tuple[Maximum, Readings]:
        """The fit of all coefficients, and the readings there."""
        if (found := self.maximum(np.eye(self.matrix.shape[1]))) is None:
            raise LinfitError(
                f"No coefficients were found that keep every mean in the range of the {self.family.name} family with "
                f"the {self.family.link} link. Add an intercept, check the offset, or use another link."
            )
        readings = self.readings_of(found)
        # A maximum on the edge has a score that is not 0, and no valid standard errors.
        return replace(found, converged=found.converged and not readings.on_edge().any()), readings


def separated_rows(matrix: Array, diverging: Array) -> Mask:
    """The rows whose linear predictor has no finite estimate."""
    if not diverging.shape[1]:
        return np.zeros(len(matrix), bool)
    reach = np.linalg.norm(matrix @ orthonormal_basis(diverging), axis=1)
    return np.asarray(reach > 1e-6 * reach.max())


def separation_caveats(design: Design, problem: Problem, found: Maximum, remedy: str) -> tuple[Note, ...]:
    if not found.diverging.shape[1]:
        return ()
    affected = affected_coefficients(design, found.diverging)
    if problem.family.has_scale:
        text = (
            f"The likelihood is flat in {affected}, as happens when some means run towards 0, so what depends on that "
            "is NaN. Try another link or family."
        )
        return (Note(text, "separation"),)
    separated = separated_rows(problem.matrix, found.diverging)
    kind = "Separation"
    limit = "a mean of 0"
    if problem.family.name == "binomial":
        kind = "Quasi-complete separation" if found.basis.shape[1] else "Complete separation"
        limit = "a probability of 0 or 1"
    text = (
        f"{kind}: {separated.sum():,} of {len(separated):,} rows, the first being "
        f"{design.row_name(int(np.argmax(separated)))}, are fitted with {limit}. There is no finite estimate of "
        f"{affected}, so what depends on that is NaN. {remedy}"
    )
    return (Note(text, "separation"),)
