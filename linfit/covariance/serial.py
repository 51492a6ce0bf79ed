"""Structures over levels that follow one another, such as visits or the rows of a field."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from linfit._base.arrays import Codes
from linfit.covariance.base import Keys, Parameter, Reparameterized, Search, Structure, correlation, variance
from linfit.covariance.general import Correlated
from linfit.covariance.jet import Jet, joined


class Autoregressive(Correlated, names=("ar1",)):
    """σ² ρ^k at lag k."""

    ordered = True
    lagged = True
    markov = True

    @property
    def _may_wander(self) -> bool:
        """Whether ρ → 1 and σ² → ∞, a random walk, has a likelihood: it does once each subject's mean is fixed."""
        return self.axis.centred and not self.heterogeneous

    def declare_correlations(self) -> Iterator[Parameter]:
        rho = correlation("ARH(1)" if self.heterogeneous else "AR(1)", (0.1, 0.85, -0.7))
        yield replace(rho, high=1 - max(1e-3 / self.size, 1e-6), limits=(-1.0, 1.0)) if self._may_wander else rho

    def searched(self, cone: bool) -> Search | None:
        """For a series that may wander, σ² (1 − ρ) in place of σ²."""
        if not self._may_wander:
            return super().searched(cone)
        return Reparameterized(
            self,
            list(self.parameters),
            lambda own: joined(own[0], own[1] / (1 - own[0])),
            lambda theta: theta * [1, 1 - theta[0]],
        ).as_search()

    def correlations(self, rho: Jet, a: Codes, b: Codes) -> Jet:
        return rho[0] ** (a - b)


class HeterogeneousAutoregressive(Autoregressive, names=("ar1h", "arh1")):
    """σ_i σ_j ρ^k."""

    heterogeneous = True


class MovingAverage(Correlated, names=("arma11",)):
    """σ² at lag 0, else σ² γ ρ^(k−1). So γ is the correlation at lag 1, not the coefficient of the moving average."""

    ordered = True
    lagged = True

    def declare_correlations(self) -> Iterator[Parameter]:
        yield correlation("Rho", (0.3, 0.9, -0.6, 1.0, 1.0, -1.0))
        yield correlation("Gamma", (0.1, 0.5, -0.1, 0.2, -0.5 / self.size, -0.2))

    def correlations(self, rho: Jet, a: Codes, b: Codes) -> Jet:
        return rho[0] ** (a - b - 1).clip(0) * rho[1] ** (a > b)


class Toeplitz(Structure, names=("toep",)):
    """σ_k at lag k. With an order q, lags of q and more have 0."""

    order = "optional"
    ordered = True
    lagged = True
    linear = True

    def declare(self) -> Iterator[Parameter]:
        yield from (Parameter(f"TOEP({lag + 1})", "covariance") for lag in range(1, self.q))
        yield variance()

    def formula(self, theta: Jet, a: Codes, b: Codes) -> Jet:
        return theta[np.minimum(a - b, self.q) - 1] * (a - b < self.q)

    def keys(self, a: Codes, b: Codes) -> Keys:
        return (a - b).clip(max=self.q)


class HeterogeneousToeplitz(Correlated, names=("toeph",)):
    """σ_i σ_j ρ_k. With an order q, lags of q and more have 0."""

    order = "optional"
    ordered = True
    lagged = True
    heterogeneous = True

    def declare_correlations(self) -> Iterator[Parameter]:
        return (correlation(f"TOEPH({lag})", (0.0,)) for lag in range(1, self.q))

    def correlations(self, rho: Jet, a: Codes, b: Codes) -> Jet:
        return joined(rho.constant(np.ones(1)), rho, rho.constant(np.zeros(1)))[np.minimum(a - b, self.q)]


class Antedependence(Correlated, names=("ad",)):
    """σ² ρ_j ρ_(j+1) ⋯ ρ_(i−1), for i > j."""

    ordered = True
    markov = True

    def declare_correlations(self) -> Iterator[Parameter]:
        return (correlation(f"Rho({step})") for step in range(1, self.size))

    def correlations(self, rho: Jet, a: Codes, b: Codes) -> Jet:
        # Each run of ρ is put together from runs of 1, 2, 4, ... of them, by the binary digits of its length.
        runs = joined(rho, rho.constant(np.ones(1)))
        product = rho.constant(np.ones(len(a)))
        last = self.size - 1
        for digit in range(int((a - b).max(initial=0)).bit_length()):
            width = 1 << digit
            product = product * runs[np.where((a - b) & width, b + (a - b) % width, last)]
            runs = runs * runs[np.minimum(np.arange(self.size) + width, last)]
        return product


class HeterogeneousAntedependence(Antedependence, names=("adh", "ante1")):
    """σ_i σ_j ρ_j ρ_(j+1) ⋯ ρ_(i−1)."""

    heterogeneous = True
