"""Predicted random effects, and the variance of any prediction that includes them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from linfit._base.arrays import Array
from linfit._base.cached import cached_property
from linfit._base.storable import Deferred, stored
from linfit.linalg import SparseInverse

_CHUNK_ELEMENTS = 4_000_000


@stored("prediction errors")
@dataclass(frozen=True, eq=False)
class PredictionErrors:
    """The inverse of Henderson's mixed-model equations, in factored form.

    The effects are u = `transform` v, where v is in whatever order and units keep the most digits. With L = M
    `transform`, the error of K β + M u has the covariance

        L `local` L′ + c `shared` c′,   c = [L `on_random`, K + L `on_fixed`].

    With sparse `equations` H, no dense matrix of the levels is held, and `shared` is for the fixed effects alone:

        L `local` L′ + b H⁻¹ b′ + c `shared` c′,   b = L `on_random`,   c = K + L `on_fixed`.
    """

    local: csr_array
    on_random: csr_array
    on_fixed: Array
    shared: Array
    equations: csr_array | None = None
    transform: csr_array | None = None

    @cached_property
    def inverse(self) -> SparseInverse:
        """H⁻¹."""
        assert self.equations is not None
        return SparseInverse(self.equations)

    def _own(self, random: csr_array) -> csr_array:
        return random if self.transform is None else csr_array(random @ self.transform)

    def _loadings(self, fixed: Array, own: csr_array) -> Array:
        loadings: Array = fixed + own @ self.on_fixed
        return np.hstack([(own @ self.on_random).toarray(), loadings]) if self.equations is None else loadings

    def variances(self, fixed: Array, random: csr_array) -> Array:
        own = self._own(random)
        variances = np.asarray((own @ self.local).multiply(own).sum(axis=1)).ravel()
        if self.equations is not None:
            variances += self.inverse.quadratic(csr_array(own @ self.on_random))
        step = max(1, _CHUNK_ELEMENTS // max(1, len(self.shared)))
        for start in range(0, len(fixed), step):
            loadings = self._loadings(fixed[start : start + step], own[start : start + step])
            variances[start : start + step] += ((loadings @ self.shared) * loadings).sum(axis=1)
        return variances

    def covariance(self, fixed: Array, random: csr_array) -> Array:
        own = self._own(random)
        loadings = self._loadings(fixed, own)
        covariance: Array = (own @ self.local @ own.T).toarray() + loadings @ self.shared @ loadings.T
        if self.equations is not None:
            rows = csr_array(own @ self.on_random)
            covariance += rows @ self.inverse.solve(rows.T.toarray())
        return covariance


@stored("error change")
@dataclass(frozen=True, eq=False)
class ErrorChange:
    """The prediction errors a `step` to either side, along an axis on which θ has variance 1."""

    above: PredictionErrors
    below: PredictionErrors
    step: float

    def slopes(self, fixed: Array, random: csr_array) -> Array:
        return (self.above.variances(fixed, random) - self.below.variances(fixed, random)) / (2 * self.step)


@stored("random effects")
@dataclass(frozen=True, eq=False)
class RandomEffects:
    """`values` run through the layout's random terms, their cells, and fastest their slopes.

    `changes` give Satterthwaite df; without them a prediction takes the df of the solution's rule.
    """

    values: Array
    errors: Deferred[PredictionErrors]
    changes: Deferred[tuple[ErrorChange, ...]] | None = None
