"""Link functions and response transforms, by the name that a solution stores."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from linfit._base.arrays import Array

Step = tuple[str, float]
"""An elementary function by name, and its constant c."""


class _Elementary(NamedTuple):
    forward: Callable[[Array, float], Array]
    inverse: Callable[[Array, float], Array]
    slope: Callable[[Array, float], Array]  # the derivative of `inverse`


def _root_slope(eta: Array, c: float) -> Array:
    return np.maximum(eta, 0) ** (1 / c - 1) / c


_ELEMENTARY = {
    "shift": _Elementary(lambda y, c: y + c, lambda eta, c: eta - c, lambda eta, c: np.ones_like(eta)),
    "scale": _Elementary(lambda y, c: y * c, lambda eta, c: eta / c, lambda eta, c: np.ones_like(eta) / c),
    "power": _Elementary(lambda y, c: y**c, lambda eta, c: np.maximum(eta, 0) ** (1 / c), _root_slope),
    "inverse": _Elementary(lambda y, c: 1 / y, lambda eta, c: 1 / eta, lambda eta, c: -1 / eta**2),
    "log": _Elementary(lambda y, c: np.log(y), lambda eta, c: np.exp(eta), lambda eta, c: np.exp(eta)),
    "log1p": _Elementary(lambda y, c: np.log1p(y), lambda eta, c: np.expm1(eta), lambda eta, c: np.exp(eta)),
    "logit": _Elementary(
        lambda y, c: special.logit(y),
        lambda eta, c: special.expit(eta),
        lambda eta, c: special.expit(eta) * special.expit(-eta),
    ),
    "probit": _Elementary(
        lambda y, c: special.ndtri(y),
        lambda eta, c: special.ndtr(eta),
        lambda eta, c: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi),
    ),
    "cloglog": _Elementary(
        lambda y, c: np.log(-np.log1p(-y)),
        lambda eta, c: -np.expm1(-np.exp(eta)),
        lambda eta, c: np.exp(eta - np.exp(eta)),
    ),
    "arcsin": _Elementary(
        lambda y, c: np.arcsin(y),
        lambda eta, c: np.sin(np.clip(eta, -np.pi / 2, np.pi / 2)),
        lambda eta, c: np.cos(np.clip(eta, -np.pi / 2, np.pi / 2)),
    ),
}


@dataclass(frozen=True)
class Link:
    """A monotone function g, with η = g(μ). Its `steps` run from the outermost inwards, as `inverse` undoes them.

    Where a difference of two η turns into a ratio, `ratio` names it.
    """

    steps: tuple[Step, ...] = ()
    ratio: str | None = None

    def forward(self, mean: Array) -> Array:
        for name, constant in reversed(self.steps):
            mean = _ELEMENTARY[name].forward(mean, constant)
        return mean

    def inverse(self, eta: Array) -> Array:
        for name, constant in self.steps:
            eta = _ELEMENTARY[name].inverse(eta, constant)
        return eta

    def slope(self, eta: Array) -> Array:
        """dμ/dη, by the chain rule."""
        if not self.steps:
            return np.ones_like(eta)
        name, constant = self.steps[0]
        slope = _ELEMENTARY[name].slope(eta, constant)
        if len(self.steps) == 1:
            return slope
        return slope * Link(self.steps[1:]).slope(_ELEMENTARY[name].inverse(eta, constant))

    def limits(self, eta: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The limits of μ from those of η. An interval that reaches a pole leaves μ unbounded on that side."""
        with np.errstate(all="ignore"):
            for name, constant in self.steps:
                if name == "inverse":
                    lower = np.where((eta > 0) & (lower <= 0), 0.0, lower)
                    upper = np.where((eta < 0) & (upper >= 0), -0.0, upper)
                eta, *ends = (_ELEMENTARY[name].inverse(values, constant) for values in (eta, lower, upper))
                lower, upper = np.minimum(*ends), np.maximum(*ends)
        return lower, upper

    @property
    def decreasing(self) -> bool:
        reversals = [name == "inverse" or (name in ("scale", "power") and c < 0) for name, c in self.steps]
        return sum(reversals) % 2 == 1


LINKS = {
    "identity": Link(),
    "log": Link((("log", 0),), "ratio"),
    "log2": Link((("scale", 1 / np.log(2)), ("log", 0)), "ratio"),
    "log10": Link((("scale", 1 / np.log(10)), ("log", 0)), "ratio"),
    "log1p": Link((("log1p", 0),)),
    "logit": Link((("logit", 0),), "odds ratio"),
    "probit": Link((("probit", 0),)),
    "cloglog": Link((("cloglog", 0),)),
    "inverse": Link((("inverse", 0),)),
    "sqrt": Link((("power", 0.5),)),
}
