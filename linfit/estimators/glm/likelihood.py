"""The likelihood of a generalized linear model, and its maximum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.contract.links import LINKS
from linfit.design.design import Design
from linfit.estimators.glm.dispersion import best_theta, theta_information
from linfit.estimators.glm.families import Family, Readings
from linfit.estimators.glm.outcome import Outcome
from linfit.estimators.newton import Local, Maximum, affected_coefficients, maximize, whitener


def crossed_information(readings: Readings, theta: float, columns: Array) -> Array:
    """The observed information between the negative binomial's θ and each coefficient, up to its sign."""
    return (readings.weights * readings.raw * readings.slope / (theta + readings.mean) ** 2) @ columns


@dataclass(frozen=True, eq=False)
class Problem:
    """With `free_theta`, the negative binomial's θ is at its best value for each set of means."""

    family: Family
    outcome: Outcome
    matrix: Array
    free_theta: bool = False

    def readings(self, predictor: Array) -> Readings:
        y, weights = self.outcome.y, self.outcome.weights
        found = Readings(self.family, y, weights, predictor)
        if self.free_theta and found.valid:
            return Readings(replace(self.family, k=1 / best_theta(y, found.mean, weights)), y, weights, predictor)
        return found

    def observed_information(self, readings: Readings, columns: Array) -> Array:
        information = columns.T @ (columns * readings.observed[:, None])
        if self.free_theta and readings.family.k:
            theta = 1 / readings.family.k
            crossed = crossed_information(readings, theta, columns)
            own = theta_information(readings.y, readings.mean, readings.weights, theta)
            information -= np.outer(crossed, crossed) / own if own > 0 else 0
        return information

    def __call__(self, predictor: Array, columns: Array) -> Local | None:
        with np.errstate(over="ignore", invalid="ignore"):  # a trial step may go far astray
            readings = self.readings(predictor)
            if not readings.valid:
                return None
            deviance = float(readings.deviances.sum())
            information = self.observed_information(readings, columns)
        if not (np.isfinite(deviance) and np.isfinite(information).all()):
            return None
        if not readings.canonical:
            expected = columns.T @ (columns * readings.expected[:, None])
            white = whitener(expected)
            if np.linalg.eigvalsh(white.T @ information @ white).min(initial=1) < 1e-2:
                information = expected
        unit = float(self.outcome.multiples.mean())
        if self.family.has_scale:
            rounding = 1e-18 * float(readings.weights @ (readings.mean**2 / readings.variance))
            unit = deviance / len(predictor) + rounding + 1e-290
        constant = self.outcome.saturated_neg2ll(readings.family) if self.free_theta else 0
        return Local((deviance + constant) / 2, readings.score @ columns, information, unit)

    def maximum(self, basis: Array) -> Maximum | None:
        """The fit within the span of `basis`, from means near the responses or else from a common mean."""
        y = self.outcome.y
        weights = self.outcome.weights
        offset = self.outcome.offset
        near = y + 0.1 * self.family.counts
        if self.family.name == "binomial":
            near = (self.outcome.trials * y + 0.5) / (self.outcome.trials + 1)
        elif self.family.name == "gaussian" and self.family.link != "identity":
            near = np.where(y > 0 if self.family.link == "log" else y != 0, y, np.abs(y).mean() / 10 or 1.0)
        columns = self.matrix @ basis
        for means in (near, np.full(len(y), np.average(near, weights=weights))):
            predictor = LINKS[self.family.link].forward(means)
            readings = Readings(self.family, y, weights, predictor)
            white = whitener(columns.T @ (columns * readings.expected[:, None]))
            target = readings.expected * (predictor - offset) + readings.score * (means is near)
            start = basis @ (white @ (target @ columns @ white))
            if (found := maximize(self, self.matrix, offset, start, basis)) is not None:
                return found
        return None

    def full_maximum(self) -> Maximum:
        if (found := self.maximum(np.eye(self.matrix.shape[1]))) is None:
            raise LinfitError(
                f"No coefficients were found that keep every mean in the range of the {self.family.name} family with "
                f"the {self.family.link} link. Add an intercept, check the offset, or use another link."
            )
        # A maximum on the edge has a score that is not 0, and no valid standard errors.
        return replace(found, converged=False) if self.readings(found.predictor).at_edge else found


def separation_caveats(design: Design, problem: Problem, found: Maximum) -> tuple[str, ...]:
    if not found.diverging.shape[1]:
        return ()
    if problem.family.has_scale:
        return (
            f"The likelihood is flat in {affected_coefficients(design, found.diverging)}, as happens when some means "
            "run towards 0, so what depends on that is NaN. Try another link or family.",
        )
    reach = np.linalg.norm(problem.matrix @ np.linalg.qr(found.diverging)[0], axis=1)
    separated = reach > 1e-6 * reach.max()
    kind = "Separation" if problem.family.name != "binomial" else "Quasi-complete separation"
    if problem.family.name == "binomial" and not found.basis.shape[1]:
        kind = "Complete separation"
    limit = "a probability of 0 or 1" if problem.family.name == "binomial" else "a mean of 0"
    return (
        f"{kind}: {separated.sum():,} of {len(separated):,} rows, the first being "
        f"{design.row_name(int(np.argmax(separated)))}, are fitted with {limit}. There is no finite estimate of "
        f"{affected_coefficients(design, found.diverging)}, so what depends on that is NaN. Merge levels or drop the "
        "term; likelihood-ratio tests still apply.",
    )
