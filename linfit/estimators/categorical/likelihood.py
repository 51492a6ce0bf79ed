"""The likelihoods of an ordinal and of a nominal response, as functions of all coefficients."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from linfit._base.arrays import Array, Codes, Level
from linfit._base.errors import LinfitError, listed, unknown
from linfit._base.notes import Note
from linfit.contract.links import LINKS
from linfit.contract.predictors import Predictors
from linfit.design.design import Design
from linfit.design.levels import level_codes
from linfit.estimators.glm.base import checked_matrix
from linfit.estimators.glm.families import Curve
from linfit.estimators.glm.likelihood import weighted_products
from linfit.estimators.glm.outcome import read_offset
from linfit.estimators.newton import Expansion, Maximum, maximize
from linfit.estimators.sandwich import summing_matrix
from linfit.linalg import orthogonal_complement

_MOST_LEVELS = 200


class Intervals:
    """Each row's level as an interval of a latent variable: P = F(upper) − F(lower), with F the inverse link.

    `above` and `below` are the derivatives of log P by its two ends.
    """

    def __init__(self, link: str, thresholds: Array, codes: Codes, predictor: Array) -> None:
        ends = np.concatenate([[-np.inf], thresholds, [np.inf]])
        self.lower = lower = Curve(link, predictor + ends[codes])
        self.upper = upper = Curve(link, predictor + ends[codes + 1])
        chances = np.where(lower.mean > 0.5, lower.complement - upper.complement, upper.mean - lower.mean)
        self.chances = np.maximum(chances, 1e-140)
        self.above = upper.slope / self.chances
        self.below = -lower.slope / self.chances

    def information(self) -> tuple[Array, Array, Array]:
        """Minus the second derivatives of log P: by the upper end, by both, and by the lower end."""
        return (
            self.above**2 - self.upper.second_derivative / self.chances,
            self.above * self.below,
            self.below**2 + self.lower.second_derivative / self.chances,
        )


class Levels(ABC):
    """A response of several levels. As an objective of Newton's method, its "predictor" is the coefficients."""

    predictors: Predictors
    remarks: tuple[str, ...]

    def __init__(self, design: Design, link: str, offset: str | None) -> None:
        self.name = design.layout.response
        self.levels = design.rows.response_levels or ()
        if not 2 <= len(self.levels) <= _MOST_LEVELS:
            raise LinfitError(
                f"{self.name} has {len(self.levels):,} level(s) in the rows used, and this family takes from 2 to "
                f"{_MOST_LEVELS}. Check the rows, merge levels, or for a measured response leave out family=."
            )
        self.link = link
        self.count = len(self.levels) - 1
        self.codes = design.response.astype(np.intp)
        self.weights = design.total_weights
        self.matrix = checked_matrix(design, 3 + 4 * self.count / max(1, design.span.rank))
        self.offset, self.remarks = read_offset(design, offset)
        self.shares = np.bincount(self.codes, self.weights) / self.weights.sum()
        self.intercept = design.layout.intercept

    def eta(self, coefficients: Array) -> Array:
        """The linear predictors, [row, predictor]."""
        return np.asarray(self.matrix @ coefficients[self.predictors.positions].T + np.reshape(self.offset, (-1, 1)))

    @abstractmethod
    def __call__(self, coefficients: Array, basis: Array) -> Expansion | None: ...

    @abstractmethod
    def marginal_predictors(self) -> Array:
        """The values of η that give each level its share of the rows."""

    @abstractmethod
    def row_scores(self, coefficients: Array) -> Array:
        """∂ log P / ∂η, [row, predictor]."""

    @abstractmethod
    def _working_weights(self, coefficients: Array) -> Iterator[tuple[int, int, Array]]:
        """The expected information of each row between two of its predictors, for the pairs j ≤ l that have any."""

    def fisher_expansion(self, coefficients: Array, positions: Codes | None = None) -> Expansion:
        """The score and the expected information. Other `positions` give those of a wider model at the same point."""
        positions = self.predictors.positions if positions is None else positions
        information = np.zeros((positions.max() + 1,) * 2)
        for one, other, weights in self._working_weights(coefficients):
            block = weighted_products(self.matrix, self.weights * weights)
            for pair in {(one, other), (other, one)}:
                information[np.ix_(positions[pair[0]], positions[pair[1]])] += block
        scores = (self.row_scores(coefficients) * self.weights[:, None]).T @ self.matrix
        return Expansion(0.0, np.bincount(positions.ravel(), scores.ravel()).astype(float), information)

    def scores(self, coefficients: Array, basis: Array) -> Array:
        """What a reading of weight 1 adds to the score along each column of `basis`."""
        by_predictor = zip(self.row_scores(coefficients).T, self.predictors.positions, strict=True)
        return np.asarray(sum(score[:, None] * (self.matrix @ basis[own]) for score, own in by_predictor))

    def start(self) -> Array:
        start = np.zeros(self.predictors.size)
        if self.intercept:
            start[self.predictors.positions[:, 0]] = (self.marginal_predictors() - np.mean(self.offset)) / self.matrix[
                0, 0
            ]
        return start

    def start_within(self, basis: Array, anchor: Array) -> Array:
        """The point of `anchor + basis @ γ` that is nearest to `start`, if possible with all intercepts moved alike."""
        start = self.start()
        alike = np.eye(len(start))
        if self.predictors.cumulative:
            alike[: self.count, : self.count] = 1 + 1e-6 * np.eye(self.count)
        held = orthogonal_complement(basis)
        return start + alike @ held @ np.linalg.solve(held.T @ alike @ held, (anchor - start) @ held)

    def maximum(self, basis: Array, start: Array) -> Maximum | None:
        return maximize(self, np.eye(len(start)), 0.0, start, basis)


class Ordinal(Levels):
    """g(P(y ≤ level j)) = αⱼ + x′β. The coefficients are the αⱼ on the scale of the first column, and then β."""

    def __init__(self, design: Design, link: str, offset: str | None) -> None:
        super().__init__(design, link, offset)
        if not self.intercept:
            raise LinfitError("An ordinal model has an intercept for each level. Leave out the - 1 or + 0.")
        positions = np.tile(np.arange(design.span.rank) + self.count - 1, (self.count, 1))
        positions[:, 0] = np.arange(self.count)
        self.predictors = Predictors(self.levels, self.levels[:-1], positions, cumulative=True)
        remark = (
            f"The model is for the probability that {self.name} is at or below each level, in the order "
            f"{listed(self.levels, 12)}. A positive coefficient favours the earlier levels."
        )
        self.remarks = (Note(remark, "event"), *self.remarks)
        self._by_level = summing_matrix(self.codes, self.count + 1, self.weights)

    def marginal_predictors(self) -> Array:
        return LINKS[self.link].forward(np.cumsum(self.shares)[:-1])

    def _intervals(self, coefficients: Array) -> Intervals:
        predictor = self.matrix[:, 1:] @ coefficients[self.count :] + self.offset
        return Intervals(self.link, self.matrix[0, 0] * coefficients[: self.count], self.codes, predictor)

    def __call__(self, coefficients: Array, basis: Array) -> Expansion | None:
        constant = self.matrix[0, 0]
        if not (np.diff(constant * coefficients[: self.count]) > 0).all():
            return None
        rows = self._intervals(coefficients)
        upper, both, lower = rows.information()
        columns = self.matrix[:, 1:] @ basis[self.count :]
        ends = constant * basis[: self.count]

        def by_threshold(as_upper: Array, as_lower: Array) -> Array:
            return np.asarray((self._by_level @ as_upper)[:-1] + (self._by_level @ as_lower)[1:])

        neighbours = np.diag((self._by_level @ both)[1:-1], 1)
        information = ends.T @ (np.diag(by_threshold(upper, lower)) + neighbours + neighbours.T) @ ends
        crossed = ends.T @ by_threshold(columns * (upper + both)[:, None], columns * (lower + both)[:, None])
        information += crossed + crossed.T + weighted_products(columns, self.weights * (upper + 2 * both + lower))
        score = by_threshold(rows.above, rows.below) @ ends + (self.weights * (rows.above + rows.below)) @ columns
        return Expansion(-float(self.weights @ np.log(rows.chances)), score, information, float(self.weights.mean()))

    def row_scores(self, coefficients: Array) -> Array:
        rows = self._intervals(coefficients)
        scores = np.zeros((len(self.codes), self.count + 2))
        scores[np.arange(len(scores)), self.codes] = rows.below
        scores[np.arange(len(scores)), self.codes + 1] = rows.above
        return scores[:, 1:-1]

    def _working_weights(self, coefficients: Array) -> Iterator[tuple[int, int, Array]]:
        predictor = self.matrix[:, 1:] @ coefficients[self.count :] + self.offset
        for level in range(self.count + 1):
            codes = np.full(len(predictor), level)
            rows = Intervals(self.link, self.matrix[0, 0] * coefficients[: self.count], codes, predictor)
            ends = {level - 1: rows.below, level: rows.above}
            for one, other in combinations_with_replacement([end for end in ends if 0 <= end < self.count], 2):
                yield one, other, rows.chances * ends[one] * ends[other]


class Nominal(Levels):
    """log(P(level) / P(reference)) = x′β, with a β for each level but the reference."""

    def __init__(self, design: Design, reference: Level | None) -> None:
        super().__init__(design, "logit", None)
        self.reference = level_codes(self.levels, [reference])[0] if reference is not None else 0
        if reference is None and design.layout.conventions.coding != "treatment":
            self.reference = self.count
        if self.reference < 0:
            raise unknown(f"event, as a level of {self.name}:", reference, self.levels)
        if not design.span.rank:
            raise LinfitError("The model has no coefficient. Add an intercept.")
        self._others = np.delete(np.arange(self.count + 1), self.reference)
        positions = np.arange(self.count * design.span.rank).reshape(self.count, -1)
        labels = tuple(self.levels[code] for code in self._others)
        self.predictors = Predictors(self.levels, labels, positions, cumulative=False)
        remark = f"The model is for the odds of each level of {self.name} against {self.levels[self.reference]}."
        self.remarks = (Note(remark, "event"),)

    def marginal_predictors(self) -> Array:
        return np.asarray(np.log(self.shares[self._others] / self.shares[self.reference]))

    def _log_chances(self, coefficients: Array) -> Array:
        return np.asarray(special.log_softmax(np.insert(self.eta(coefficients), self.reference, 0, axis=1), axis=1))

    def __call__(self, coefficients: Array, basis: Array) -> Expansion:
        value = -float(self.weights @ self._log_chances(coefficients)[np.arange(len(self.codes)), self.codes])
        return replace(self.fisher_expansion(coefficients).along(basis), value=value, unit=float(self.weights.mean()))

    def row_scores(self, coefficients: Array) -> Array:
        return np.asarray(
            (self.codes[:, None] == self._others) - np.exp(self._log_chances(coefficients)[:, self._others])
        )

    def _working_weights(self, coefficients: Array) -> Iterator[tuple[int, int, Array]]:
        logs = self._log_chances(coefficients)[:, self._others].T
        chances = np.exp(logs)
        for one, other in combinations_with_replacement(range(self.count), 2):
            yield one, other, -chances[one] * (np.expm1(logs[one]) if one == other else chances[other])
