"""Random responses from the families of generalized linear models."""

from __future__ import annotations

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.contract.links import LINKS
from linfit.design.design import Design
from linfit.estimators.glm.estimator import GLM
from linfit.estimators.glm.families import link_of
from linfit.estimators.glm.outcome import read_offset, refuse_rows
from linfit.estimators.glmm.estimator import GLMM

# The parameter that a family has beside its mean: its label in `variances=`, and its name in `Model.stats`.
SPREADS = {"gaussian": ("Residual", "dispersion"), "gamma": ("dispersion",) * 2, "negative-binomial": ("theta",) * 2}
_LARGEST_COUNT = 1e15


class FamilyNoise:
    """`spread` is the dispersion, or the negative binomial's θ. A binomial response counts the events."""

    def __init__(self, design: Design, estimator: GLM | GLMM, spread: float) -> None:
        self.family = str(estimator.family)
        self.spread = spread
        self.weights = design.weights
        self.link = link_of(self.family, estimator.link)
        self.trials = np.ones(len(design.rows))
        if self.family not in ("gaussian", "gamma") and (self.weights != 1).any():
            raise LinfitError(
                f"Weights have no meaning in a draw from the {self.family} family. Use trials= or offset=, "
                "or repeat the rows."
            )
        if self.family in SPREADS and not spread > 0:
            raise LinfitError(f"The {self.family} family needs {SPREADS[self.family][0]!r} above 0, not {spread:g}.")
        if estimator.trials is not None:
            self.trials = design.rows.extra_numbers[estimator.trials]
            wrong = (self.trials < 1) | (self.trials % 1 != 0) | (self.trials > _LARGEST_COUNT)
            refuse_rows(design, wrong, estimator.trials, self.trials, "Trials must be whole numbers from 1.")

    def around(self, predictor: Array, generator: np.random.Generator) -> Array:
        with np.errstate(all="ignore"):
            means = LINKS[self.link].inverse(predictor)
        lowest = -np.inf if self.family == "gaussian" else 0
        highest = {"binomial": 1, "gaussian": 1e150, "gamma": 1e150}.get(self.family, _LARGEST_COUNT)
        if (wrong := ~((means >= lowest) & (means <= highest))).any():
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
        if self.family == "negative-binomial" and self.spread < np.inf:
            means = generator.gamma(self.spread, means / self.spread)
        return generator.poisson(means).astype(float)


def linear_predictor(design: Design, estimator: GLM | GLMM) -> Array:
    """The link of the stated means, which are the design's response, plus any offset."""
    link = link_of(str(estimator.family), estimator.link)
    with np.errstate(all="ignore"):
        predictor = LINKS[link].forward(design.response)
    rule = f"The {link} link cannot take that. Give mean= on the scale of the response: a probability, or a rate."
    refuse_rows(design, ~np.isfinite(predictor), "The mean", design.response, rule)
    return predictor + read_offset(design, estimator.offset)[0]
