"""Structures over levels in no particular order."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit.covariance.base import (
    Axis,
    Keys,
    Parameter,
    Reparameterized,
    Search,
    Structure,
    correlation,
    same,
    variance,
)
from linfit.covariance.jet import Jet, joined


class Identity(Structure):
    """σ² I: the plain residual, or a random intercept."""

    linear = True
    diagonal = True

    def __init__(self, axis: Axis | None = None) -> None:
        super().__init__(axis or Axis.of_size(1))

    def declare(self) -> Iterator[Parameter]:
        yield variance()

    def formula(self, theta: Jet, a: Codes, b: Codes) -> Jet:
        return theta[0] * same(a, b)

    def keys(self, a: Codes, b: Codes) -> Keys:
        return same(a, b)


class Diagonal(Structure, names=("diag",)):
    """σ_i² if i = j, else 0."""

    linear = True
    diagonal = True

    def declare(self) -> Iterator[Parameter]:
        return (variance(f"Residual[{label}]", point) for point, label in enumerate(self.axis.labels))

    def formula(self, theta: Jet, a: Codes, b: Codes) -> Jet:
        return theta[a] * same(a, b)

    def keys(self, a: Codes, b: Codes) -> Keys:
        return np.where(a == b, a + 1, 0)


class Unstructured(Structure, names=("us", "un")):
    """σ_ij. With an order q, entries q or more places from the diagonal are 0."""

    order = "optional"
    linear = True

    def __init__(self, axis: Axis, q: int | None = None) -> None:
        super().__init__(axis, q)
        self.semidefinite = self.q == self.size

    def declare(self) -> Iterator[Parameter]:
        for a in range(self.size):
            for b in range(max(0, a - self.q + 1), a):
                yield Parameter(f"UN({a + 1},{b + 1})", "covariance", points=(a, b))
            yield variance(f"UN({a + 1},{a + 1})", a, a)

    def formula(self, theta: Jet, a: Codes, b: Codes) -> Jet:
        diagonals = np.cumsum(np.minimum(np.arange(self.size) + 1, self.q)) - 1
        inside = a - b < self.q
        return theta[diagonals[a] - (a - b) * inside] * inside


class CompoundSymmetry(Structure, names=("cs",)):
    """σ₁ + σ² if i = j, else σ₁."""

    linear = True
    exchangeable = True

    def declare(self) -> Iterator[Parameter]:
        yield Parameter("CS", "covariance")
        yield variance()

    def formula(self, theta: Jet, a: Codes, b: Codes) -> Jet:
        return theta[0] + theta[1] * same(a, b)

    def keys(self, a: Codes, b: Codes) -> Keys:
        return same(a, b)

    def unscaled(self) -> Structure:
        return Reparameterized(
            self, [correlation("Corr", (0.0,))], lambda rho: joined(rho, 1 - rho), lambda own: own[:1] / own.sum()
        )


class HuynhFeldt(Structure, names=("hf",)):
    """σ_i² if i = j, else (σ_i² + σ_j²) / 2 − λ: every difference has the variance 2λ."""

    linear = True

    def declare(self) -> Iterator[Parameter]:
        yield from (variance(f"Var({point + 1})") for point in range(self.size))
        yield Parameter("HF", "covariance", starts=(1.0,))

    def formula(self, theta: Jet, a: Codes, b: Codes) -> Jet:
        return (theta[a] + theta[b]) * 0.5 - theta[-1] * ~same(a, b)


class Correlated(Structure):
    """A correlation matrix C, scaled to σ² C_ij, or if `heterogeneous` to σ_i σ_j C_ij."""

    heterogeneous = False

    @abstractmethod
    def declare_correlations(self) -> Iterator[Parameter]:
        """The parameters of C."""

    @abstractmethod
    def correlations(self, rho: Jet, a: Codes, b: Codes) -> Jet:
        """C[a, b], for a ≥ b."""

    def declare(self) -> Iterator[Parameter]:
        if self.heterogeneous:
            yield from (variance(f"Var({point + 1})", point) for point in range(self.size))
        yield from self.declare_correlations()
        if not self.heterogeneous:
            yield variance()

    def formula(self, theta: Jet, a: Codes, b: Codes) -> Jet:
        if not self.heterogeneous:
            return theta[-1] * self.correlations(theta[:-1], a, b)
        # On the diagonal the powers are 1 and 0, so that a variance of 0 keeps its derivative.
        half = np.where(a == b, 0.0, 0.5)
        return theta[a] ** (1 - half) * theta[b] ** half * self.correlations(theta[self.size :], a, b)

    def keys(self, a: Codes, b: Codes) -> Keys:
        return a - b if self.lagged and not self.heterogeneous else super().keys(a, b)

    def searched(self, cone: bool) -> Search | None:
        return _InDeviations(self).as_search() if self.heterogeneous else None


class _InDeviations(Reparameterized):
    """σ_i in place of σ_i², whose square root has no derivative at 0."""

    inner: Correlated

    def __init__(self, inner: Correlated) -> None:
        powers = np.where(inner.powers, 2.0, 1.0)
        parameters = [replace(p, kind="loading") if p.kind == "variance" else p for p in inner.parameters]
        super().__init__(inner, parameters, lambda own: own**powers, lambda theta: theta ** (1 / powers))

    def formula(self, theta: Jet, a: Codes, b: Codes) -> Jet:
        return theta[a] * theta[b] * self.inner.correlations(theta[self.size :], a, b)


class HeterogeneousSymmetry(Correlated, names=("csh",)):
    """σ_i σ_j ρ."""

    heterogeneous = True

    def declare_correlations(self) -> Iterator[Parameter]:
        yield correlation("CSH")

    def correlations(self, rho: Jet, a: Codes, b: Codes) -> Jet:
        return rho[0] ** ~same(a, b)


class UnstructuredCorrelations(Correlated, names=("unr",)):
    """σ_i σ_j ρ_ij."""

    heterogeneous = True

    def declare_correlations(self) -> Iterator[Parameter]:
        return (correlation(f"Corr({a + 1},{b + 1})", (0.0,)) for a in range(self.size) for b in range(a))

    def correlations(self, rho: Jet, a: Codes, b: Codes) -> Jet:
        return joined(rho.constant(np.ones(1)), rho)[np.where(a == b, 0, 1 + a * (a - 1) // 2 + b)]

    def searched(self, cone: bool) -> Search | None:
        if not cone:
            return super().searched(cone)
        general = Unstructured(self.axis)

        def to_own(theta: Array) -> Array:
            matrix = general.matrix(theta)
            deviations = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
            scaled = (matrix / deviations / deviations[:, None])[np.tril_indices(self.size, -1)]
            return np.append(matrix.diagonal(), np.where(np.abs(scaled) > 1 - 1e-10, np.sign(scaled), scaled))

        return Search(general, to_own, lambda theta: self.matrix(theta)[np.tril_indices(self.size)])
