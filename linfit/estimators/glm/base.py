"""What the estimators of a family and a link share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linfit._base import memory
from linfit._base.arrays import Array, Level
from linfit._base.errors import LinfitError, check_number
from linfit._base.notes import Note
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Solution
from linfit.contract.variances import Variances
from linfit.design.design import Design
from linfit.design.variables import Needs
from linfit.estimators.glm.families import CATEGORICAL, Family, FamilyName, LinkName, link_of
from linfit.estimators.glm.outcome import Outcome, outcome_needs, read_outcome
from linfit.estimators.glm.residuals import Departures

SCALE_LABELS = {"negative-binomial": "k", "beta": "Precision", "gamma": "Residual"}
CONDITIONAL = Note("LS-means are for random effects of 0, not averages over them.", "ls-means")


@dataclass(frozen=True, kw_only=True)
class FamilyEstimator(Estimator):
    """The options that describe the response. `GLM` documents them."""

    family: FamilyName = "gaussian"
    link: LinkName | None = None
    offset: str | None = None
    event: Level | None = None
    trials: str | None = None

    @property
    def _link(self) -> str:
        return link_of(self.family, self.link)

    @property
    def _family(self) -> Family:
        link = self._link
        if self.family in CATEGORICAL:
            raise LinfitError(
                f"Method {self.name!r} cannot do this for the {self.family} family, which has no one mean. "
                "To fit it leave out method=; for its probabilities use predict(scale='response')."
            )
        return Family(self.family, link, 1.0 if self.family == "beta" else 0.0)

    @property
    def _quasi(self) -> bool:
        """Whether only the mean and the variance are modelled."""
        return False

    def needs(self) -> Needs:
        return outcome_needs(self.family, self.offset, self.event, self.trials)

    def _outcome(self, design: Design) -> Outcome:
        return read_outcome(design, self._family, self.offset, self.event, self.trials, self._quasi)

    def observed(self, design: Design) -> tuple[Array, Array]:
        outcome = self._outcome(design)
        return outcome.y, outcome.weights / design.freq

    def residuals(self, design: Design, solution: Solution, fitted: Array, kind: str) -> Array:
        return Departures(design, solution, self._family, self._outcome(design), fitted).residuals(kind)

    def influence(self, design: Design, solution: Solution, fitted: Array) -> dict[str, Array]:
        return Departures(design, solution, self._family, self._outcome(design), fitted).influence()


def checked_matrix(design: Design, copies: float = 5) -> Array:
    """The design matrix, if memory allows for the copies that Newton's method makes of it."""
    rank = design.span.rank
    cause = f"The cause is {len(design.rows):,} rows by {rank:,} coefficients. Drop a term, or make it random."
    memory.require(8 * len(design.rows) * (copies * rank + 20), cause)
    return design.matrix()


def check_theta(family: str, theta: object) -> None:
    if theta is not None and (family != "negative-binomial" or check_number("theta", theta) <= 0):
        raise LinfitError("theta= takes a number above 0, and goes with family='negative-binomial'.")


def check_dispersion(dispersion: object) -> None:
    if check_number("dispersion", dispersion) <= 0:
        raise LinfitError(f"The dispersion must be above 0, not {dispersion!r}.")


def theta_name(family: str) -> str:
    """What `stats` calls θ."""
    return "precision" if family == "beta" else "theta"


def scale_statistics(family: str, variances: Variances) -> dict[str, float]:
    """The entries of `stats` for a scale that is the last covariance parameter."""
    scale = float(variances.values[-1])
    se = float(np.sqrt(variances.covariance[-1, -1]))
    if family == "negative-binomial":
        return {"theta": 1 / scale, "theta_se": se / scale**2} if scale else {"theta": np.inf}
    name = "precision" if family == "beta" else "dispersion"
    return {name: scale, f"{name}_se": se}
