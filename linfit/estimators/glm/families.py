"""Distributions and links: what one reading adds to the deviance, the score and the information."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_choice, listed
from linfit.contract.links import LINKS

# The first link of each family is its default.
FAMILY_LINKS = {
    "gaussian": ("identity", "log", "inverse"),
    "binomial": ("logit", "probit", "cloglog", "log", "identity"),
    "poisson": ("log", "identity", "sqrt"),
    "gamma": ("inverse", "log", "identity"),
    "negative-binomial": ("log", "identity", "sqrt"),
}
# Beyond these a mean or its complement would underflow.
_RANGES = {"logit": (-300, 300), "probit": (-25, 25), "cloglog": (-300, 5.7), "log": (-300, 300)}


def link_of(family: str, link: str | None) -> str:
    if isinstance(family, str) and family in ("quasipoisson", "quasibinomial"):
        raise LinfitError(
            f"For R's {family} give family={family.removeprefix('quasi')!r} and dispersion='pearson'. "
            "With a survey or a robust covariance, leave out dispersion=."
        )
    links = FAMILY_LINKS[check_choice("family", family, FAMILY_LINKS)]
    if link is not None and check_choice("link", link, LINKS) not in links:
        raise LinfitError(f"The {family} family has no {link} link. Choose from: {listed(links)}.")
    return link or links[0]


@dataclass(frozen=True)
class Family:
    """A distribution with its link. The variance of counts is μ + `k` μ²."""

    name: str
    link: str
    k: float = 0.0

    @property
    def counts(self) -> bool:
        return self.name in ("poisson", "negative-binomial")

    @property
    def has_scale(self) -> bool:
        return self.name in ("gaussian", "gamma")


class Readings:
    """Responses `y` of prior `weights` at a linear predictor. A binomial response is a proportion."""

    def __init__(self, family: Family, y: Array, weights: Array, predictor: Array) -> None:
        self.family = family
        self.y = y
        self.weights = weights
        self.eta = np.clip(predictor, *_RANGES[family.link]) if family.link in _RANGES else predictor
        with np.errstate(divide="ignore", over="ignore"):
            self.mean = LINKS[family.link].inverse(self.eta)

    @property
    def valid(self) -> bool:
        """Whether every mean is in the family's range."""
        if not (np.abs(self.mean) < 1e150).all():
            return False
        positive = self.family.name == "gaussian" or self.mean.min() > 1e-150
        return bool(positive and (self.family.name != "binomial" or self._complement.min() > 0))

    @property
    def at_edge(self) -> bool:
        """Whether a mean is at an end of its range that the link reaches at a finite η."""
        name, link = self.family.name, self.family.link
        if name == "binomial" and link in ("identity", "log") and self._complement.min() < 1e-7:
            return True
        return link in ("identity", "sqrt") and not self.family.has_scale and self.mean.min() < 1e-7 * self.mean.max()

    @cached_property
    def _complement(self) -> Array:
        """1 − μ, without cancellation."""
        if self.family.link in ("logit", "probit"):
            return LINKS[self.family.link].inverse(-self.eta)
        return np.exp(-np.exp(self.eta)) if self.family.link == "cloglog" else 1 - self.mean

    @cached_property
    def raw(self) -> Array:
        if self.family.name == "binomial":
            return self.y * self._complement - (1 - self.y) * self.mean
        return self.y - self.mean

    @cached_property
    def variance(self) -> Array:
        if self.family.counts:
            return self.mean * (1 + self.family.k * self.mean)
        if self.family.name == "binomial":
            return self.mean * self._complement
        return self.mean**2 if self.family.name == "gamma" else np.ones(len(self.y))

    @cached_property
    def slope(self) -> Array:
        """dμ/dη."""
        return self.variance if self.family.link == "logit" else LINKS[self.family.link].slope(self.eta)

    @cached_property
    def _bend(self) -> Array:
        """d²μ/dη²."""
        link = self.family.link
        eta = self.eta
        if link in ("identity", "sqrt"):
            return np.full(len(eta), 2.0 * (link == "sqrt"))
        if link == "logit":
            return self.slope * (self._complement - self.mean)
        if link == "log":
            return self.slope
        return self.slope * (-eta if link == "probit" else -np.expm1(eta) if link == "cloglog" else -2 / eta)

    @cached_property
    def _gain(self) -> Array:
        """(dμ/dη) / V, which is constant for a canonical link."""
        return self.slope / self.variance

    @cached_property
    def _gain_slope(self) -> Array:
        family, mean = self.family, self.mean
        rise = 1 + 2 * family.k * mean if family.counts else 1 - 2 * mean if family.name == "binomial" else 2 * mean
        return self._bend / self.variance - self._gain**2 * (0 if family.name == "gaussian" else rise)

    @property
    def canonical(self) -> bool:
        return self.family.link == FAMILY_LINKS[self.family.name][0] and not self.family.k

    @cached_property
    def score(self) -> Array:
        return self.weights * self.raw * self._gain

    @cached_property
    def expected(self) -> Array:
        """The expected information about η."""
        return self.weights * self.slope * self._gain

    @cached_property
    def observed(self) -> Array:
        return self.expected if self.canonical else self.expected - self.weights * self.raw * self._gain_slope

    @property
    def expected_slope(self) -> Array:
        """The derivative of `expected` by η."""
        return self.weights * (self._bend * self._gain + (0 if self.canonical else self.slope * self._gain_slope))

    @property
    def pearson(self) -> Array:
        return self.raw * np.sqrt(self.weights / self.variance)

    @cached_property
    def deviances(self) -> Array:
        y = self.y
        mean = self.mean
        k = self.family.k
        if self.family.name == "gaussian":
            halves = self.raw**2 / 2
        elif self.family.name == "gamma":
            halves = self.raw / mean - np.log(y / mean)
        elif self.family.name == "binomial":
            halves = special.xlogy(y, y / mean) + special.xlogy(1 - y, (1 - y) / self._complement)
        else:
            rest = (y + 1 / k) * (np.log1p(k * y) - np.log1p(k * mean)) if k else self.raw
            halves = special.xlogy(y, y / mean) - rest
        return 2 * self.weights * np.maximum(halves, 0)


def saturated_log_likelihoods(family: Family, y: Array, trials: Array) -> Array:
    """The log-probability of each count or proportion, at a mean equal to itself."""
    if family.name == "binomial":
        events = y * trials
        ways = -special.betaln(events + 1, trials - events + 1) - np.log1p(trials)
        return ways + special.xlogy(events, y) + special.xlogy(trials - events, 1 - y)
    if not family.k:
        return special.xlogy(y, y) - y - special.gammaln(y + 1)
    theta = 1 / family.k
    ways = -special.betaln(theta, y + 1) - np.log(y + theta)
    return ways + special.xlogy(y, y / (y + theta)) - theta * np.log1p(y / theta)
