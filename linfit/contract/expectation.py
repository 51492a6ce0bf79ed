"""What an estimator's F tests are expected to be, at the true means and variances."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError

NEGLIGIBLE = 1e-3  # of a variance: a lack of fit this small is rounding in the user's means
APPROXIMATE = "The power is exact only where the F test is, as in a balanced design; simulated_power checks it."
LEFT_OUT = (
    "The means vary in a way that the fixed terms do not describe. That would inflate the estimated variances, which "
    "this power ignores. Add the term, move its effects into variances=, or use simulated_power."
)


@dataclass(frozen=True)
class ExpectedTest:
    """The statistic is `inflation` times a noncentral F, whose denominator has the noncentrality `lack_of_fit`.

    A random term has an inflation, and no noncentrality.
    """

    df: int
    den_df: float = np.nan
    noncentrality: float = np.nan
    lack_of_fit: float = 0.0
    inflation: float | None = None


class Expectation(ABC):
    """The tests of type `kind` for a design whose response is the true mean."""

    def __init__(self, kind: int) -> None:
        self.kind = kind
        self.notes: list[str] = []
        self.caveats: list[str] = []

    @abstractmethod
    def test(self, label: str, rows: Array) -> ExpectedTest:
        """The test of a term, whose hypothesis has the `rows`."""


def true_effects(rows: Array, coefficients: Array) -> Array:
    """L β, in which what is only rounding error is exactly 0."""
    estimates = rows @ coefficients
    sizes = np.linalg.norm(rows, axis=1) * np.linalg.norm(coefficients)
    return np.where(np.abs(estimates) > 1e-14 * sizes, estimates, 0)


def no_variance() -> LinfitError:
    return LinfitError("These variances leave some contrast without error. Give a residual variance above 0.")


def no_formula(method: str) -> LinfitError:
    return LinfitError(f"There is no formula for the power of {method}. Use linfit.planning.simulated_power.")
