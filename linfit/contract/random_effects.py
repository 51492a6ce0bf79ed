"""Predicted random effects, and the variance of any prediction that includes them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from linfit._base.arrays import Array
from linfit._base.storable import Deferred, stored

_CHUNK_ELEMENTS = 4_000_000


@stored("prediction errors")
@dataclass(frozen=True, eq=False)
class PredictionErrors:
    """The inverse of the mixed-model equations, in factored form.

    The error of K β + M u has covariance M `local` M′ + c `shared` c′, with c = [M `on_random`, K + M `on_fixed`].
    """

    local: csr_array
    on_random: csr_array
    on_fixed: Array
    shared: Array

    def _loadings(self, fixed: Array, random: csr_array) -> Array:
        return np.hstack([(random @ self.on_random).toarray(), fixed + random @ self.on_fixed])

    def variances(self, fixed: Array, random: csr_array) -> Array:
        variances = np.asarray((random @ self.local).multiply(random).sum(axis=1)).ravel()
        step = max(1, _CHUNK_ELEMENTS // max(1, len(self.shared)))
        for start in range(0, len(fixed), step):
            loadings = self._loadings(fixed[start : start + step], random[start : start + step])
            variances[start : start + step] += ((loadings @ self.shared) * loadings).sum(axis=1)
        return variances

    def covariance(self, fixed: Array, random: csr_array) -> Array:
        loadings = self._loadings(fixed, random)
        return (random @ self.local @ random.T).toarray() + loadings @ self.shared @ loadings.T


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
