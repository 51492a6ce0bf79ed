"""The linear predictors of a response with several levels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from linfit._base.arrays import Array, Codes, Level
from linfit._base.storable import stored
from linfit.contract.links import LINKS


@stored("predictors")
@dataclass(frozen=True, eq=False)
class Predictors:
    """A response of K `levels` has m = K − 1 linear predictors, which the `labels` name.

    Predictor j is ηⱼ = X `coefficients[positions[j]]`. If they are `cumulative`, g(P(y ≤ labels[j])) = ηⱼ, and they
    share all coefficients but the first. Otherwise ηⱼ is the log odds of `labels[j]` against the level that is left.
    """

    levels: tuple[Level, ...]
    labels: tuple[Level, ...]
    positions: Codes
    cumulative: bool

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return int(self.positions.max()) + 1

    def spread(self, rows: Array) -> Array:
        """Rows in working coordinates, as functions of all coefficients: [row, predictor, coefficient]."""
        spread = np.zeros((len(rows), len(self.labels), self.size))
        for predictor, positions in enumerate(self.positions):
            spread[:, predictor, positions] = rows
        return spread

    def probabilities(self, eta: Array, link: str) -> tuple[Array, Array]:
        """From η [row, predictor]: the probabilities [row, level], and their derivatives [row, level, predictor]."""
        count = len(self.labels)
        if self.cumulative:
            steps = np.eye(count + 1, count) - np.eye(count + 1, count, -1)
            with np.errstate(over="ignore"):
                below = LINKS[link].inverse(eta)
                densities = LINKS[link].slope(eta)
            return np.diff(below, axis=1, prepend=0, append=1), steps * densities[:, None, :]
        own = np.eye(count + 1)[:, [self.levels.index(label) for label in self.labels]]
        chances = special.softmax(eta @ own.T, axis=1)
        return chances, chances[:, :, None] * (own - (chances @ own)[:, None, :])
