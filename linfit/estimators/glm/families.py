"""Distributions and links: what one reading adds to the deviance, the score and the information."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from linfit._base.arrays import Array, Mask
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError, check_choice, listed
from linfit.contract.links import LINKS

FamilyName = Literal["gaussian", "binomial", "poisson", "gamma", "negative-binomial", "beta"]
LinkName = Literal["identity", "logit", "probit", "cloglog", "log", "inverse", "sqrt"]

# The first link of each family is its default.
FAMILY_LINKS = {
    "gaussian": ("identity", "log", "inverse"),
    "binomial": ("logit", "probit", "cloglog", "log", "identity"),
    "poisson": ("log", "identity", "sqrt"),
    "gamma": ("inverse", "log", "identity"),
    "negative-binomial": ("log", "identity", "sqrt"),
    "beta": ("logit", "probit", "cloglog"),
    "ordinal": ("logit", "probit", "cloglog"),
    "multinomial": ("logit",),
}
CATEGORICAL = ("ordinal", "multinomial")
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
    """A distribution with its link. `k` is 1/θ in the variance of counts, μ + μ²/θ, or 1 over the beta's precision."""

    name: str
    link: str
    k: float = 0.0

    @property
    def counts(self) -> bool:
        return self.name in ("poisson", "negative-binomial")

    @property
    def has_scale(self) -> bool:
        return self.name in ("gaussian", "gamma")

    @property
    def theta(self) -> float:
        return 1 / self.k if self.k else np.inf

    @property
    def ratio(self) -> str | None:
        """What a back-transformed difference is called, where the link does not say."""
        if self.link != "log":
            return None
        return "rate ratio" if self.counts else "risk ratio" if self.name == "binomial" else None

    @property
    def linear_edge(self) -> bool:
        """Whether the mean reaches 0 at a finite η, and no estimate can be infinite."""
        return self.link in ("identity", "sqrt") and not self.has_scale

    def with_theta(self, theta: float) -> Family:
        return replace(self, k=1 / theta)

    def at(self, y: Array, weights: Array, predictor: Array) -> Readings:
        return _READINGS[self.name](self, y, weights, predictor)


class Curve:
    """The mean μ = g⁻¹(η) and its derivatives."""

    def __init__(self, link: str, predictor: Array) -> None:
        self.link = link
        self.eta = np.clip(predictor, *_RANGES[link]) if link in _RANGES else predictor

    @cached_property
    def mean(self) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / (1 + np.exp(-self.eta)) if self.link == "logit" else LINKS[self.link].inverse(self.eta)

    @cached_property
    def complement(self) -> Array:
        """1 − μ, without cancellation."""
        if self.link in ("logit", "probit"):
            return Curve(self.link, -self.eta).mean
        return np.exp(-np.exp(self.eta)) if self.link == "cloglog" else 1 - self.mean

    @cached_property
    def slope(self) -> Array:
        """dμ/dη."""
        if self.link == "logit":
            return self.mean * self.complement
        return self.mean if self.link == "log" else LINKS[self.link].slope(self.eta)

    @cached_property
    def second_derivative(self) -> Array:
        """d²μ/dη²."""
        match self.link:
            case "identity" | "sqrt":
                return np.full(self.eta.shape, 2.0 if self.link == "sqrt" else 0.0)
            case "logit":
                return self.slope * (self.complement - self.mean)
            case "probit":
                return -self.slope * self.eta
            case "cloglog":
                return -self.slope * np.expm1(self.eta)
            case "inverse":
                return -2 * self.slope / self.eta
        return self.slope


class Readings(Curve):
    """Responses `y` of prior `weights` w at a linear predictor. This class is the normal family, with V(μ) = 1."""

    def __init__(self, family: Family, y: Array, weights: Array, predictor: Array) -> None:
        super().__init__(family.link, predictor)
        self.family = family
        self.y = y
        self.weights = weights

    @property
    def valid(self) -> bool:
        """Whether every mean is in the family's range."""
        lowest = -1e150 if self.family.name == "gaussian" else 1e-150
        return bool(lowest < self.mean.min() and self.mean.max() < 1e150)

    def on_edge(self) -> Mask:
        """Whether each mean is at an end of its range that the link reaches at a finite η."""
        return np.asarray(self.family.linear_edge & (self.mean < 1e-7 * self.mean.max()))

    @property
    def canonical(self) -> bool:
        return self.link == FAMILY_LINKS[self.family.name][0] and not self.family.k

    @cached_property
    def raw(self) -> Array:
        return self.y - self.mean

    @cached_property
    def variance(self) -> Array:
        return np.ones(self.eta.shape)

    def _variance_derivative(self) -> Array | float:
        return 0.0

    def _half_deviances(self) -> Array:
        return self.raw**2 / 2

    @cached_property
    def _natural_slope(self) -> Array:
        """The derivative of the natural parameter by η, μ′ / V. It is constant for a canonical link."""
        return self.slope / self.variance

    @cached_property
    def _natural_curvature(self) -> Array:
        return self.second_derivative / self.variance - self._natural_slope**2 * self._variance_derivative()

    @cached_property
    def score(self) -> Array:
        """∂ log L / ∂η = w (y − μ) μ′ / V."""
        return self.weights * self.raw * self._natural_slope

    @cached_property
    def expected(self) -> Array:
        """The expected information about η, w μ′² / V: the working weight of IRLS."""
        return self.weights * self.slope * self._natural_slope

    @cached_property
    def observed(self) -> Array:
        return self.expected if self.canonical else self.expected - self.weights * self.raw * self._natural_curvature

    @property
    def expected_slope(self) -> Array:
        """The derivative of `expected` by η."""
        own = self.second_derivative * self._natural_slope
        return self.weights * (own if self.canonical else own + self.slope * self._natural_curvature)

    @property
    def pearson(self) -> Array:
        return self.raw * np.sqrt(self.weights / self.variance)

    @cached_property
    def deviances(self) -> Array:
        return 2 * self.weights * np.maximum(self._half_deviances(), 0)


class _Gamma(Readings):
    @cached_property
    def variance(self) -> Array:
        return self.mean**2

    def _variance_derivative(self) -> Array:
        return 2 * self.mean

    def _half_deviances(self) -> Array:
        excess = self.raw / self.mean
        return excess - np.where(excess > -0.5, np.log1p(np.maximum(excess, -0.5)), np.log(self.y / self.mean))


class _Binomial(Readings):
    """`y` is a proportion."""

    @property
    def valid(self) -> bool:
        return super().valid and bool(self.complement.min() > 0)

    def on_edge(self) -> Mask:
        return np.asarray(super().on_edge() | ((self.link in ("identity", "log")) & (self.complement < 1e-7)))

    @cached_property
    def raw(self) -> Array:
        return self.y * self.complement - (1 - self.y) * self.mean

    @cached_property
    def variance(self) -> Array:
        return self.slope if self.link == "logit" else self.mean * self.complement

    def _variance_derivative(self) -> Array:
        return 1 - 2 * self.mean

    def _half_deviances(self) -> Array:
        y = self.y
        return y * np.log(np.maximum(y, 1e-150) / self.mean) + (1 - y) * np.log(
            np.maximum(1 - y, 1e-150) / self.complement
        )


class WithTheta(Readings):
    """A family with a parameter θ beside its mean, which is not a multiplier of the variance."""

    def theta_score(self, theta: float) -> float:
        """∂ log L / ∂θ at any θ, with these means."""
        raise NotImplementedError

    def theta_information(self) -> tuple[float, Array]:
        """The observed information about θ, and between θ and each row's η."""
        raise NotImplementedError


class _Counts(WithTheta):
    @cached_property
    def variance(self) -> Array:
        return self.mean * (1 + self.family.k * self.mean)

    def _variance_derivative(self) -> Array:
        return 1 + 2 * self.family.k * self.mean

    def _half_deviances(self) -> Array:
        y = self.y
        k = self.family.k
        rest = (y + 1 / k) * (np.log1p(k * y) - np.log1p(k * self.mean)) if k else self.raw
        return np.asarray(special.xlogy(y, y / self.mean) - rest)

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        """The distinct counts and their weights, which spare most calls of the costly special functions."""
        counts, which = np.unique(self.y, return_inverse=True)
        return counts, np.bincount(which, self.weights).astype(float)

    def theta_score(self, theta: float) -> float:
        counts, totals = self._distinct
        own = totals @ (special.digamma(counts + theta) - special.digamma(theta))
        return float(own - self.weights @ (self.raw / (theta + self.mean) + np.log1p(self.mean / theta)))

    def theta_information(self) -> tuple[float, Array]:
        theta = self.family.theta
        total = theta + self.mean
        counts, totals = self._distinct
        own = totals @ (special.polygamma(1, theta) - special.polygamma(1, counts + theta))
        information = own - self.weights @ (self.mean / (theta * total) + self.raw / total**2)
        return float(information), -self.weights * self.raw * self.slope / total**2


class _Beta(WithTheta):
    """The shapes are μ θ and (1 − μ) θ. It is no exponential dispersion family, so its score is in logit(y)."""

    @property
    def valid(self) -> bool:
        return bool(self.mean.min() > 1e-100 and self.complement.min() > 1e-100)

    @cached_property
    def variance(self) -> Array:
        return self.mean * self.complement / (1 + self.family.theta)

    @cached_property
    def _shapes(self) -> Array:
        return self.family.theta * np.array([self.mean, self.complement])

    @cached_property
    def _departures(self) -> Array:
        """log y and log(1 − y), less their expectations."""
        expected = special.digamma(self._shapes) - special.digamma(self.family.theta)
        return np.array([np.log(self.y) - expected[0], np.log1p(-self.y) - expected[1]])

    @cached_property
    def _trigammas(self) -> Array:
        return np.asarray(special.polygamma(1, self._shapes))

    @cached_property
    def _mean_score(self) -> Array:
        return np.asarray(self.weights * self.family.theta * (self._departures[0] - self._departures[1]))

    @cached_property
    def score(self) -> Array:
        return self._mean_score * self.slope

    @cached_property
    def expected(self) -> Array:
        return np.asarray(self.weights * (self.family.theta * self.slope) ** 2 * self._trigammas.sum(axis=0))

    @cached_property
    def observed(self) -> Array:
        return self.expected - self._mean_score * self.second_derivative

    @cached_property
    def deviances(self) -> Array:
        """Against the mean y, which is not quite the most likely one, so these may be below 0."""
        theta = self.family.theta
        own = beta_log_densities(self.y, self._shapes[0], self._shapes[1])
        return 2 * self.weights * (beta_log_densities(self.y, theta * self.y, theta * (1 - self.y)) - own)

    def theta_score(self, theta: float) -> float:
        departures = _Beta(self.family.with_theta(theta), self.y, self.weights, self.eta)._departures
        return float(self.weights @ (self.mean * departures[0] + self.complement * departures[1]))

    def theta_information(self) -> tuple[float, Array]:
        theta = self.family.theta
        first, second = self._trigammas * self._shapes
        own = (first * self.mean + second * self.complement) / theta - special.polygamma(1, theta)
        return float(self.weights @ own), self.weights * (first - second) * self.slope - self.score / theta


_READINGS: dict[str, type[Readings]] = {
    "gaussian": Readings,
    "gamma": _Gamma,
    "binomial": _Binomial,
    "poisson": _Counts,
    "negative-binomial": _Counts,
    "beta": _Beta,
}


def beta_log_densities(y: Array, first: Array, second: Array) -> Array:
    return np.asarray((first - 1) * np.log(y) + (second - 1) * np.log1p(-y) - special.betaln(first, second))


def saturated_log_likelihoods(family: Family, y: Array, trials: Array) -> Array:
    """The log-probability of each count or proportion, at a mean equal to itself."""
    theta = family.theta
    if family.name == "beta":
        return beta_log_densities(y, theta * y, theta * (1 - y))
    if family.name == "binomial":
        events = y * trials
        ways = -special.betaln(events + 1, trials - events + 1) - np.log1p(trials)
        return np.asarray(ways + special.xlogy(events, y) + special.xlogy(trials - events, 1 - y))
    poisson = special.xlogy(y, y) - y - special.gammaln(y + 1)
    if not family.k:
        return np.asarray(poisson)
    return np.asarray(poisson - np.log1p(y / theta) / 2 + stirling_error(y + theta) - stirling_error(np.array(theta)))


def stirling_error(x: Array) -> Array:
    """log Γ(x) less Stirling's formula. The series keeps the digits that a difference of large numbers would lose."""
    series = (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x
    if x.min() > 50:
        return series
    return np.where(x > 50, series, special.gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2)
