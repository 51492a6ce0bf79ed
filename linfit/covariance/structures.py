"""Residual covariance structures, in SAS's parameters.

Each entry of R is either linear in the parameters, or a product of their powers (times exp(−d/θ) in space). So one
matrix of coefficients or exponents gives the entries and all their derivatives.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linfit._base import limits
from linfit._base.arrays import Array
from linfit._base.errors import LinfitError

LINEAR = ("simple", "us", "cs", "toep", "diag")
_HETEROGENEOUS = ("csh", "ar1h", "toeph", "adh")


@dataclass(frozen=True)
class Parameter:
    """`kind` is "variance", "covariance", "correlation" or "range"; `times` are the levels that it belongs to."""

    label: str
    kind: str
    times: tuple[int, ...] = ()


def parameters_of(structure: str, times: list[str], label: str, groups: int) -> list[Parameter]:
    """The parameters of one group, in the order in which SAS lists them."""
    size = len(times)
    count = groups * (size * (size + 1) // 2 if structure == "us" else 2 if structure in ("cs", "ar1") else size)
    if count > limits.COVARIANCE_PARAMETERS:
        raise LinfitError(
            f"{label} has {size:,} times, which make {count:,} or more parameters; the limit is "
            f"{limits.COVARIANCE_PARAMETERS}. Use a smaller structure, such as ar1 or sp_exp."
        )
    if structure == "us":
        pairs = [(a, b) for a in range(size) for b in range(a + 1)]
        return [Parameter(f"UN({a + 1},{b + 1})", "variance" if a == b else "covariance", (a, b)) for a, b in pairs]
    if structure == "diag":
        return [Parameter(f"Residual[{time}]", "variance", (a,)) for a, time in enumerate(times)]
    own = {
        "simple": [],
        "cs": [Parameter("CS", "covariance")],
        "csh": [Parameter("CSH", "correlation")],
        "ar1": [Parameter("AR(1)", "correlation")],
        "ar1h": [Parameter("ARH(1)", "correlation")],
        "toep": [Parameter(f"TOEP({lag + 1})", "covariance") for lag in range(1, size)],
        "toeph": [Parameter(f"TOEPH({lag})", "correlation") for lag in range(1, size)],
        "ad": [Parameter(f"Rho({a})", "correlation") for a in range(1, size)],
        "adh": [Parameter(f"Rho({a})", "correlation") for a in range(1, size)],
        "sp_exp": [Parameter("SP(EXP)", "range")],
    }[structure]
    if structure in _HETEROGENEOUS:
        return [Parameter(f"Var({a + 1})", "variance", (a,)) for a in range(size)] + own
    return [*own, Parameter("Residual", "variance")]


def entry_terms(structure: str, size: int, a: Array, b: Array) -> Array:
    """The coefficient or exponent of each parameter in the entries (a, b). In space, `a` is the distance."""
    if structure == "sp_exp":
        return np.array([a, np.ones(len(a))])
    lag = np.abs(a - b)
    levels = np.arange(size)[:, None]
    if structure == "us":
        later = np.maximum(a, b)
        return (later * (later + 1) // 2 + np.minimum(a, b) == np.arange(size * (size + 1) // 2)[:, None]) * 1.0
    if structure == "diag":
        return ((a == levels) & (lag == 0)) * 1.0
    own: Array
    if structure in ("simple", "cs"):
        own = np.ones((int(structure == "cs"), len(a)))
    elif structure in ("csh", "ar1", "ar1h"):
        own = (lag > 0)[None] if structure == "csh" else lag[None]
    elif structure in ("toep", "toeph"):
        own = lag == levels[1:]
    else:
        own = (np.minimum(a, b) < levels[1:]) & (levels[1:] <= np.maximum(a, b))
    if structure in _HETEROGENEOUS:
        return np.concatenate([(a == levels) / 2 + (b == levels) / 2, own])
    return np.concatenate([own, (lag == 0)[None] if structure in LINEAR else np.ones((1, len(a)))]) * 1.0


class Entries:
    """Some entries of R as functions of the parameters. A last entry, always 0, serves rows that are independent."""

    def __init__(self, structure: str, terms: Array, ranges: Array) -> None:
        self.linear = structure in LINEAR
        terms = np.hstack([terms, np.zeros((len(terms), 1))])
        self.terms = terms * ~ranges[:, None]
        self.distances = terms * ranges[:, None]

    @staticmethod
    def _nonzero(theta: Array) -> Array:
        """Derivatives divide by the parameters, and are exact for any value but 0."""
        return np.where(np.abs(theta) < 1e-30, 1e-30, theta)

    def values(self, theta: Array) -> Array:
        if self.linear:
            return theta @ self.terms
        theta = self._nonzero(theta)
        signs = 1 - 2 * (((theta < 0) @ self.terms) % 2)
        values = signs * np.exp(np.minimum(np.log(np.abs(theta)) @ self.terms - (1 / theta) @ self.distances, 300))
        return values * self.terms.any(axis=0)

    def _log_derivatives(self, theta: Array) -> tuple[Array, Array]:
        inverse = 1 / self._nonzero(theta)[:, None]
        return inverse * (self.terms + self.distances * inverse), -(inverse**2) * (
            self.terms + 2 * self.distances * inverse
        )

    def slopes(self, theta: Array) -> Array:
        """The first derivatives, a row per parameter."""
        return self.terms if self.linear else self._log_derivatives(theta)[0] * self.values(theta)

    def curvature(self, theta: Array, weights: Array) -> Array:
        """The second derivatives of the weighted sum of the entries."""
        (first, second) = self._log_derivatives(theta)
        weighted = weights * self.values(theta)
        curvature = (first * weighted) @ first.T
        np.fill_diagonal(curvature, (first**2 + second) @ weighted)
        return curvature

    def bend(self, theta: Array, covariance: Array) -> Array:
        """Σ W_ij ∂²R/∂θ_i∂θ_j, for each entry."""
        first, second = self._log_derivatives(theta)
        diagonal = np.diag(covariance)
        crossed = (first * ((covariance - np.diag(diagonal)) @ first)).sum(axis=0)
        return self.values(theta) * (crossed + diagonal @ (first**2 + second))
