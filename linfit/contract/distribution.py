"""How to draw a response from a model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linfit._base.arrays import Array, Mask
from linfit._base.errors import LinfitError
from linfit.contract.links import LINKS
from linfit.design.design import Design

_SPREADS = {
    "gaussian": ("Residual", "dispersion"),
    "gamma": ("dispersion", "dispersion"),
    "negative-binomial": ("theta", "theta"),
    "beta": ("precision", "precision"),
}
_LARGEST_COUNT = 1e15
_HIGHEST_MEANS = {"binomial": 1, "beta": 1, "gaussian": 1e150, "gamma": 1e150}


def refuse_rows(design: Design, wrong: Mask, name: str, values: Array, rule: str) -> None:
    """Name the first row whose value breaks a rule."""
    if wrong.any():
        row = int(np.argmax(wrong))
        raise LinfitError(f"{name} is {values[row]:g} in {design.row_name(row)}. {rule}")


@dataclass(frozen=True)
class Distribution:
    """The distribution of a response, given its random effects. Without a `family` it is normal, with covariance R.

    `offset` and `trials` name columns of `Needs.numbers`. An `objection` says why a fit does not describe its own
    errors, and so cannot simulate. Planning, in which the user states the truth, ignores it.
    """

    family: str | None = None
    link: str = "identity"
    offset: str | None = None
    trials: str | None = None
    objection: str = ""

    @property
    def spread(self) -> tuple[str, str] | None:
        """The parameter that the family has beside its mean: its label in `variances=`, and its name in `stats`."""
        return _SPREADS.get(self.family or "")

    def linear_predictor(self, design: Design) -> Array:
        """The link of the stated means, which are the design's response, plus any offset."""
        with np.errstate(all="ignore"):
            predictor = LINKS[self.link].forward(design.response)
        rule = (
            f"The {self.link} link cannot take that. Give mean= on the scale of the response: a probability, or a rate."
        )
        refuse_rows(design, ~np.isfinite(predictor), "The mean", design.response, rule)
        return predictor if self.offset is None else predictor + design.rows.extra_numbers[self.offset]

    def noise(self, design: Design, spread: float) -> FamilyNoise:
        """What draws the responses of a design's rows, for a value of the `spread`."""
        if self.family not in ("gaussian", "gamma") and (design.weights != 1).any():
            raise LinfitError(
                f"Weights have no meaning in a draw from the {self.family} family. Use trials= or offset=, "
                "or repeat the rows."
            )
        if self.spread is not None and not spread > 0:
            raise LinfitError(f"The {self.family} family needs {self.spread[0]!r} above 0, not {spread:g}.")
        trials: Array = np.ones(len(design.rows))
        if self.trials is not None:
            trials = design.rows.extra_numbers[self.trials]
            wrong = (trials < 1) | (trials % 1 != 0) | (trials > _LARGEST_COUNT)
            refuse_rows(design, wrong, self.trials, trials, "Trials must be whole numbers from 1.")
        return FamilyNoise(str(self.family), self.link, spread, design.weights, trials)


@dataclass(frozen=True, eq=False)
class FamilyNoise:
    """`spread` is the dispersion, the negative binomial's θ or the beta's φ. A binomial response counts the events."""

    family: str
    link: str
    spread: float
    weights: Array
    trials: Array

    def around(self, predictor: Array, generator: np.random.Generator) -> Array:
        with np.errstate(all="ignore"):
            means = LINKS[self.link].inverse(predictor)
        lowest = -np.inf if self.family == "gaussian" else 0
        if (wrong := ~((means >= lowest) & (means <= _HIGHEST_MEANS.get(self.family, _LARGEST_COUNT)))).any():
            raise LinfitError(
                f"A simulated row has the mean {means[wrong][0]:g}, which the {self.family} family cannot have. "
                "Check the means, the offset and the variances."
            )
        if self.family == "gaussian":
            return generator.normal(means, np.sqrt(self.spread / self.weights))
        if self.family == "gamma":
            return generator.gamma(self.weights / self.spread, means * self.spread / self.weights)
        if self.family == "binomial":
            return generator.binomial(self.trials.astype(np.int64), means).astype(float)
        if self.family == "beta":  # a draw may round to 0 or 1, where there is no density
            shapes = np.maximum([means * self.spread, (1 - means) * self.spread], 1e-300)
            return np.asarray(np.clip(generator.beta(shapes[0], shapes[1]), 1e-300, 1 - 1e-16))
        if self.family == "negative-binomial" and self.spread < np.inf:
            means = generator.gamma(self.spread, means / self.spread)
        return generator.poisson(means).astype(float)
