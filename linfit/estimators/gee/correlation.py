"""Working correlations: their moment estimators as in PROC GENMOD, and R^−½ without a matrix of all the rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from linfit._base import memory
from linfit._base.arrays import Array, Codes, Level
from linfit._base.errors import LinfitError
from linfit.estimators.sandwich import rows_by_size, summing_matrix

_LEAST_EIGENVALUE = 1e-4


class Independent:
    """R = I, and the base of the others. `fixed` is the p that each moment estimator takes from its count of pairs."""

    name = "independent"

    def __init__(self, subjects: Codes, times: Codes, levels: Sequence[Level], fixed: int) -> None:
        self.subjects = subjects
        self.times = times
        self.levels = levels
        self.fixed = fixed

    @property
    def labels(self) -> list[str]:
        return []

    def _products(self, residuals: Array) -> tuple[Array, Array]:
        """For each parameter, the sum of eⱼ eₖ over its pairs of rows, and their number."""
        return np.zeros(0), np.zeros(0)

    def _least_eigenvalue(self, parameters: Array) -> float:
        return 1.0

    def estimate(self, residuals: Array) -> tuple[Array, bool]:
        """Σ eⱼ eₖ / (pairs − p) for residuals of variance 1, and whether that had to be shrunk to be a correlation."""
        sums, pairs = self._products(residuals)
        if (pairs <= self.fixed).any():
            scarce = int(np.argmin(pairs))
            raise LinfitError(
                f"The working correlation {self.labels[scarce]} has {pairs[scarce]:,.0f} pairs of rows, and needs more "
                f"than the {self.fixed} coefficients. Use a simpler structure, or cluster= alone."
            )
        parameters = sums / (pairs - self.fixed)
        if (least := self._least_eigenvalue(parameters)) >= _LEAST_EIGENVALUE:
            return parameters, False
        return parameters * (1 - _LEAST_EIGENVALUE) / (1 - least), True

    def whiten(self, parameters: Array, values: Array) -> Array:
        """C `values`, for a C with C′ C = R⁻¹ that mixes rows only within a subject."""
        return values

    def matrix(self, parameters: Array, size: int) -> Array:
        """R among the first `size` times."""
        return np.eye(size)


class Exchangeable(Independent):
    name = "exchangeable"

    def __init__(self, subjects: Codes, times: Codes, levels: Sequence[Level], fixed: int) -> None:
        super().__init__(subjects, times, levels, fixed)
        self._sizes = np.bincount(subjects)
        self._means = summing_matrix(subjects, len(self._sizes), 1 / self._sizes[subjects])

    @property
    def labels(self) -> list[str]:
        return ["Correlation"]

    def _products(self, residuals: Array) -> tuple[Array, Array]:
        totals = np.bincount(self.subjects, residuals)
        return np.array([totals @ totals - residuals @ residuals]) / 2, np.array([self._sizes @ (self._sizes - 1)]) / 2

    def _least_eigenvalue(self, parameters: Array) -> float:
        return float(min(1 - parameters[0], 1 + (self._sizes.max() - 1) * parameters[0]))

    def whiten(self, parameters: Array, values: Array) -> Array:
        rho = parameters[0]
        shares = 1 - np.sqrt((1 - rho) / (1 + (self._sizes - 1) * rho))
        return np.asarray((values - (self._means @ values * shares[:, None])[self.subjects]) / np.sqrt(1 - rho))

    def matrix(self, parameters: Array, size: int) -> Array:
        return np.where(np.eye(size), 1.0, parameters[0])


class Autoregressive(Independent):
    """ρ is estimated from neighbouring times alone. A missed time keeps its place in the lags."""

    name = "AR(1)"

    def __init__(self, subjects: Codes, times: Codes, levels: Sequence[Level], fixed: int) -> None:
        super().__init__(subjects, times, levels, fixed)
        order = np.lexsort((times, subjects))
        follows = np.diff(subjects[order]) == 0
        self._previous = np.arange(len(order))
        self._previous[order[1:][follows]] = order[:-1][follows]
        self._lags = times - times[self._previous]  # 0 in a subject's first row

    @property
    def labels(self) -> list[str]:
        return ["AR(1)"]

    def _products(self, residuals: Array) -> tuple[Array, Array]:
        adjacent = self._lags == 1
        return np.array([(residuals * residuals[self._previous]) @ adjacent]), np.array([adjacent.sum()])

    def _least_eigenvalue(self, parameters: Array) -> float:
        return float(1 - abs(parameters[0]))

    def whiten(self, parameters: Array, values: Array) -> Array:
        carried = np.append(0, parameters[0] ** np.arange(1, len(self.levels)))[self._lags, None]
        return np.asarray((values - carried * values[self._previous]) / np.sqrt(1 - carried**2))

    def matrix(self, parameters: Array, size: int) -> Array:
        return np.asarray(parameters[0] ** np.abs(np.subtract.outer(np.arange(size), np.arange(size))))


class Tabulated(Independent):
    """A parameter for each pair of times, or with `bands` for each lag below that number."""

    def __init__(self, subjects: Codes, times: Codes, levels: Sequence[Level], fixed: int, bands: int | None) -> None:
        super().__init__(subjects, times, levels, fixed)
        self.name = "unstructured" if bands is None else f"{bands - 1}-dependent"
        cause = f"The cause is the {self.name} working correlation of {len(levels):,} times. Use cs or ar1."
        memory.require(8.0 * (8 * len(levels) ** 2 + 4 * (np.bincount(subjects) ** 2.0).sum()), cause)
        later, earlier = np.tril_indices(len(levels), -1)
        self._pairs = later, earlier
        self._numbers = np.arange(len(later)) if bands is None else np.minimum(later - earlier, bands) - 1
        self._labels = [f"Corr({levels[j]},{levels[k]})" for j, k in zip(later.tolist(), earlier.tolist(), strict=True)]
        if bands is not None:
            self._labels = [f"Corr(lag {lag})" for lag in range(1, bands)]
        self._counts = self._pooled(np.ones(len(times)))
        # Subjects who were seen at the same times share a factor.
        self._batches = [
            (members, *np.unique(times[members], axis=0, return_inverse=True))
            for members in rows_by_size(subjects, times)
        ]

    @property
    def labels(self) -> list[str]:
        return self._labels

    def _pooled(self, values: Array) -> Array:
        wide = csr_array((values, (self.subjects, self.times)), shape=(self.subjects.max() + 1, len(self.levels)))
        return np.bincount(self._numbers, (wide.T @ wide).toarray()[self._pairs])[: len(self._labels)].astype(float)

    def _products(self, residuals: Array) -> tuple[Array, Array]:
        return self._pooled(residuals), self._counts

    def _least_eigenvalue(self, parameters: Array) -> float:
        return float(np.linalg.eigvalsh(self.matrix(parameters, len(self.levels)))[0])

    def whiten(self, parameters: Array, values: Array) -> Array:
        matrix = self.matrix(parameters, len(self.levels))
        white = np.empty(values.shape)
        for members, patterns, which in self._batches:
            factors = np.linalg.inv(np.linalg.cholesky(matrix[patterns[:, :, None], patterns[:, None, :]]))
            white[members] = factors[which.ravel()] @ values[members]
        return white

    def matrix(self, parameters: Array, size: int) -> Array:
        matrix = np.eye(len(self.levels))
        matrix[self._pairs] = matrix[self._pairs[::-1]] = np.append(parameters, 0)[self._numbers]
        return matrix[:size, :size]
