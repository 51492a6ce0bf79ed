"""Factor-analytic structures: Λ Λ′ + diag(ψ), where Λ has q columns and zeros above its diagonal."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit._base.cached import cached_property
from linfit.covariance.base import Parameter, Reparameterized, Search, Structure, same, variance
from linfit.covariance.general import Unstructured
from linfit.covariance.jet import Jet

_ATTEMPTS = 6
_ZERO_PIVOT = 1e-10  # of the variance in its row


class Factors(Structure, names=("fa0",)):
    """Λ Λ′."""

    order = "required"

    def declare_specific(self) -> Iterator[Parameter]:
        """The parameters of ψ."""
        return iter(())

    def declare(self) -> Iterator[Parameter]:
        yield from self.declare_specific()
        for a in range(self.size):
            for factor in range(min(a + 1, self.q)):
                # Later factors have peaks for several patterns of signs, so each attempt has its own.
                starts = 0.3 * np.cos((1 + np.arange(_ATTEMPTS)) * (a + 1.0) ** 2 * (factor + 1))
                if factor == 0:
                    starts[:3] = 0.6
                if factor == a:
                    starts[:] = 0.6
                low = 0.0 if factor == a else -np.inf
                yield Parameter(f"FA({a + 1},{factor + 1})", "loading", low, starts=tuple(starts), points=(a,))

    @cached_property
    def _lower(self) -> tuple[Codes, Codes]:
        """The row and column in Λ of each loading."""
        return np.tril_indices(self.size, m=self.q)

    @cached_property
    def _positions(self) -> Codes:
        """The place in θ of each entry of Λ; −1 above the diagonal."""
        positions = np.full((self.size, self.q), -1)
        positions[self._lower] = np.flatnonzero(self.powers == 1)
        return positions

    def formula(self, theta: Jet, a: Codes, b: Codes) -> Jet:
        products: list[Jet] = [theta[column[a]] * theta[column[b]] * (column[b] >= 0) for column in self._positions.T]
        return sum(products[1:], products[0])

    def searched(self, cone: bool) -> Search:
        """A pivot's bound only settles the sign of its column, and would stop the search at a false boundary."""
        if cone and self.q == self.size and (self.powers == 1).all():
            general = Unstructured(self.axis)
            return Search(
                general, lambda own: self._cholesky(general.matrix(own)), lambda theta: self.matrix(theta)[self._lower]
            )
        parameters = [replace(p, low=-np.inf) if p.kind == "loading" else p for p in self.parameters]
        return Search(Reparameterized(self, parameters, lambda own: own, np.copy), self._with_positive_pivots, np.copy)

    def _with_positive_pivots(self, theta: Array) -> Array:
        loadings = np.where(self._positions >= 0, theta[self._positions], 0)
        loadings *= np.where(loadings.diagonal() < 0, -1, 1)
        loadings[:, (loadings**2 <= _ZERO_PIVOT * self.variances(Jet.of(theta)).value[:, None]).all(axis=0)] = 0
        return np.append(theta[self.powers == 2], loadings[self._lower])

    def _cholesky(self, matrix: Array) -> Array:
        """The loadings of a semidefinite matrix. The column of a pivot of 0 is 0."""
        loadings = np.zeros(matrix.shape)
        for factor in range(self.size):
            rest = matrix[factor:, factor] - loadings[factor:] @ loadings[factor]
            if rest[0] > _ZERO_PIVOT * matrix[factor, factor]:
                loadings[factor:, factor] = rest / np.sqrt(rest[0])
        return loadings[self._lower]


class FactorsAndSpecifics(Factors, names=("fa",)):
    """Λ Λ′ + diag(ψ)."""

    def declare_specific(self) -> Iterator[Parameter]:
        return (variance(f"FA({point + 1})", point, share=0.5) for point in range(self.size))

    def formula(self, theta: Jet, a: Codes, b: Codes) -> Jet:
        return super().formula(theta, a, b) + theta[a] * same(a, b)


class FactorsAndOneSpecific(Factors, names=("fa1",)):
    """Λ Λ′ + ψ I."""

    def declare_specific(self) -> Iterator[Parameter]:
        yield variance("FA", share=0.5)

    def formula(self, theta: Jet, a: Codes, b: Codes) -> Jet:
        return super().formula(theta, a, b) + theta[0] * same(a, b)
