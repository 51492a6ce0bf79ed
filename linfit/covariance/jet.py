"""Numbers that carry their exact first and second derivatives, so that a structure needs only its formula.

Second derivatives are never written out. The likelihood and Kenward-Roger each need one sum of them, and the chain rule
gives those sums directly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from linfit._base.arrays import Array, Codes, Mask
from linfit._base.cached import cached_property

Numbers = Array | Codes | Mask | float
Partials = tuple[Sequence[Array], dict[tuple[int, int], Array]]
"""Of an elementwise function: its derivative by each argument, and its second derivatives by pairs (i, j), i ≤ j."""


class Jet:
    """A vector m(θ) at one θ. This class is linear in θ; arithmetic, indexing and `joined` make all others."""

    __array_ufunc__ = None  # an array on the left of an operator leaves the work to this class

    def __init__(self, value: Array, first: Array) -> None:
        self.value = value
        self._first = first

    @classmethod
    def of(cls, theta: Array) -> Jet:
        """The parameters themselves."""
        return cls(np.asarray(theta, float), np.eye(len(theta)))

    def constant(self, value: Array) -> Jet:
        """Numbers that do not depend on this jet's parameters."""
        return Jet(value, np.zeros((len(self.first), len(value))))

    @property
    def first(self) -> Array:
        """∂m_e/∂θ_i, a row per parameter."""
        return self._first

    def weighted_second(self, weights: Array) -> Array:
        """Σ_e w_e ∂²m_e/∂θ_i∂θ_j."""
        return np.zeros((len(self.first),) * 2)

    def contracted_second(self, covariance: Array) -> Array:
        """Σ_ij W_ij ∂²m_e/∂θ_i∂θ_j, for a symmetric W."""
        return np.zeros(len(self.value))

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: int | slice | Codes) -> Jet:
        return _Chosen([self], np.atleast_1d(np.arange(len(self))[index]))

    def __add__(self, other: Jet | Numbers) -> Jet:
        if isinstance(other, Jet):
            return elementwise(self.value + other.value, [self, other], lambda: ([np.ones(1)] * 2, {}))
        return elementwise(self.value + other, [self], lambda: ([np.ones(1)], {}))

    def __mul__(self, other: Jet | Numbers) -> Jet:
        if isinstance(other, Jet):
            product = self.value * other.value
            return elementwise(product, [self, other], lambda: ([other.value, self.value], {(0, 1): np.ones(1)}))
        return elementwise(self.value * other, [self], lambda: ([np.asarray(other, float)], {}))

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Jet | Numbers) -> Jet:
        return self + other * -1.0

    def __rsub__(self, other: Numbers) -> Jet:
        return self * -1.0 + other

    def __truediv__(self, other: Jet | Numbers) -> Jet:
        return self * other**-1.0

    def __pow__(self, exponent: Numbers) -> Jet:
        """A derivative that is infinite at 0 counts as 0: its parameter is on a bound, and so is left out."""
        base = self.value
        power = np.asarray(exponent, float)

        def lowered(by: int) -> Array:
            return np.where(base == 0, power == by, np.where(base == 0, 1, base) ** np.where(power, power - by, 0))

        return elementwise(
            base**power, [self], lambda: ([power * lowered(1)], {(0, 0): power * (power - 1) * lowered(2)})
        )

    def exp(self) -> Jet:
        value = np.exp(self.value)
        return self.through(value, value, value)

    def log(self) -> Jet:
        return self.through(np.log(self.value), 1 / self.value, -(self.value**-2.0))

    def through(self, value: Array, first: Array, second: Array) -> Jet:
        """f(m), given the values of f and of its two derivatives."""
        return elementwise(value, [self], lambda: ([first], {(0, 0): second}))


class _Elementwise(Jet):
    def __init__(self, value: Array, arguments: Sequence[Jet], partials: Callable[[], Partials]) -> None:
        self.value = value
        self._arguments = arguments
        self._compute_partials = partials

    @cached_property
    def _partials(self) -> Partials:
        return self._compute_partials()

    @cached_property
    def first(self) -> Array:
        total = np.zeros((len(self._arguments[0].first), len(self)))
        for argument, partial in zip(self._arguments, self._partials[0], strict=True):
            total += argument.first * partial
        return total

    def _spread(self, number: int) -> Array:
        return np.broadcast_to(self._arguments[number].first, self.first.shape)

    def weighted_second(self, weights: Array) -> Array:
        total = np.zeros((len(self.first),) * 2)
        for argument, partial in zip(self._arguments, self._partials[0], strict=True):
            own = weights * partial
            total += argument.weighted_second(own if len(argument) == len(own) else own.sum(keepdims=True))
        for (i, j), partial in self._partials[1].items():
            crossed = (self._spread(i) * (weights * partial)) @ self._spread(j).T
            total += crossed if i == j else crossed + crossed.T
        return total

    def contracted_second(self, covariance: Array) -> Array:
        total = np.zeros(len(self))
        for argument, partial in zip(self._arguments, self._partials[0], strict=True):
            total += partial * argument.contracted_second(covariance)
        for (i, j), partial in self._partials[1].items():
            crossed = (self._arguments[i].first * (covariance @ self._arguments[j].first)).sum(axis=0)
            total += (1 if i == j else 2) * partial * crossed
        return total


class _Chosen(Jet):
    """Elements of some jets that are laid end to end."""

    def __init__(self, parts: Sequence[Jet], index: Codes) -> None:
        self.value = np.concatenate([part.value for part in parts])[index]
        self._parts = parts
        self._index = index

    @cached_property
    def first(self) -> Array:
        return np.hstack([part.first for part in self._parts])[:, self._index]

    def weighted_second(self, weights: Array) -> Array:
        ends = np.cumsum([len(part) for part in self._parts])
        pooled = np.split(np.bincount(self._index, weights, ends[-1]).astype(float), ends[:-1])
        seconds = [part.weighted_second(own) for part, own in zip(self._parts, pooled, strict=True)]
        return sum(seconds[1:], seconds[0])

    def contracted_second(self, covariance: Array) -> Array:
        return np.concatenate([part.contracted_second(covariance) for part in self._parts])[self._index]


def elementwise(value: Array, arguments: Sequence[Jet], partials: Callable[[], Partials]) -> Jet:
    """f(arguments), element by element. An argument of length 1 serves every element."""
    return _Elementwise(value, arguments, partials)


def joined(*parts: Jet) -> Jet:
    """Jets of the same parameters, end to end."""
    return _Chosen(parts, np.arange(sum(map(len, parts))))
