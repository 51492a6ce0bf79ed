"""Structures made of others: a product, a copy for each group, and one with a nugget."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from linfit._base.arrays import Array, Codes, Level
from linfit.covariance.base import (
    Axis,
    Keys,
    Parameter,
    Precision,
    Reparameterized,
    Search,
    Structure,
    number_keys,
    same,
    variance,
)
from linfit.covariance.jet import Jet, joined


def _paired(first: Keys, second: Keys) -> Keys:
    """One key for each distinct pair of keys."""
    index, examples = number_keys(second)
    return number_keys(first)[0] * len(examples) + index


def _followed_by(search: Search, structure: Structure, count: int) -> Search:
    """The search of a structure whose last `count` parameters stay as they are."""
    cut = len(structure.parameters) - count
    return Search(
        structure,
        lambda own: np.append(search.to_own(own[:cut]), own[cut:]),
        lambda theta: np.append(search.from_own(theta[:cut]), theta[cut:]),
    )


def without_scale(structure: Structure) -> Structure:
    """The structure with its first variance, or else its first loading, held at 1."""
    if own := structure.unscaled():
        return own
    kinds = [parameter.kind for parameter in structure.parameters]
    scale = kinds.index("variance" if "loading" not in kinds else "loading")
    others = np.delete(np.arange(len(kinds)), scale)
    return Reparameterized(
        structure,
        [structure.parameters[number] for number in others],
        lambda own: joined(own[:scale], own.constant(np.ones(1)), own[scale:]),
        lambda theta: (theta / theta[scale] ** (structure.powers / structure.powers[scale]))[others],
    )


class Product(Structure):
    """A ⊗ B, in which A has the scale. The point (i, j) is number i × (size of B) + j.

    `names` tell the two factors' parameters apart.
    """

    def __init__(self, first: Structure, second: Structure, names: tuple[str, str] = ("A", "B")) -> None:
        super().__init__(Axis())
        self.size = first.size * second.size
        self.first = first
        self.second = without_scale(second)
        self.names = names
        self.diagonal = first.diagonal and second.diagonal
        self._whole_second = second
        self._cut = len(first.parameters)
        self.powers = np.append(first.powers, 0 * self.second.powers)

    def __reduce__(self) -> tuple[type[Product], tuple[Structure, Structure, tuple[str, str]]]:
        return Product, (self.first, self._whole_second, self.names)

    def declare(self) -> Iterator[Parameter]:
        for factor, name in zip((self.first, self.second), self.names, strict=True):
            for own in factor.parameters:
                yield replace(own, label=own.label if own.label == "Residual" else f"{name} {own.label}", points=())

    def formula(self, theta: Jet, a: Codes, b: Codes) -> Jet:
        a_first, a_second = np.divmod(a, self.second.size)
        b_first, b_second = np.divmod(b, self.second.size)
        second = self.second.formula(theta[self._cut :], np.maximum(a_second, b_second), np.minimum(a_second, b_second))
        return self.first.formula(theta[: self._cut], a_first, b_first) * second

    def keys(self, a: Codes, b: Codes) -> Keys:
        a_first, a_second = np.divmod(a, self.second.size)
        b_first, b_second = np.divmod(b, self.second.size)
        second = self.second.keys(np.maximum(a_second, b_second), np.minimum(a_second, b_second))
        return _paired(self.first.keys(a_first, b_first), second)

    def point_label(self, point: int) -> Level:
        first, second = divmod(point, self.second.size)
        return f"{self.first.point_label(first)} {self.second.point_label(second)}"

    def start(self, variances: Array | float, attempt: int = 0) -> tuple[Array, Array]:
        means = np.broadcast_to(variances, self.size).reshape(self.first.size, -1).mean(axis=1)
        theta, sizes = zip(self.first.start(means, attempt), self.second.start(1.0, attempt), strict=True)
        return np.concatenate(theta), np.concatenate(sizes)

    def searched(self, cone: bool) -> Search | None:
        if [own.limits for own in self.parameters] == [(-1, 1), None, (-1, 1)]:
            return self._wandering()
        search = self.first.searched(cone=False)
        if search is None:
            return None
        product = Product(search.structure, self._whole_second, self.names)
        return _followed_by(search, product, len(self.second.parameters))

    def _wandering(self) -> Search:
        """For two AR(1) that may become random walks as σ² → ∞: each log(1 − ρ), and σ² (2 − ρ₁ − ρ₂)."""

        def expand(own: Jet) -> Jet:
            gaps = own[::2].exp()
            return joined(1 - gaps[0], own[1] / (gaps[0] + gaps[1]), 1 - gaps[1])

        def reduce(theta: Array) -> Array:
            return np.array([np.log(1 - theta[0]), theta[1] * (2 - theta[0] - theta[2]), np.log(1 - theta[2])])

        def to_own(own: Array) -> Array:
            return np.where((own <= least) & (self.powers == 0), self.high, expand(Jet.of(own)).value)

        least = reduce(self.high)
        parameters = [
            own if own.limits is None else replace(own, kind="logarithm", low=low, high=np.log(2 - 1e-6))
            for own, low in zip(self.parameters, least, strict=True)
        ]
        return Search(Reparameterized(self, parameters, expand, reduce), to_own, reduce)

    def precision(self, subjects: Codes, points: Codes) -> Precision | None:
        """A⁻¹ ⊗ B⁻¹, if both are sparse and every subject has every point."""
        first, second = (f.precision(np.zeros(f.size, np.intp), np.arange(f.size)) for f in (self.first, self.second))
        count = len(np.unique(subjects))
        if first is None or second is None or len(points) != count * self.size:
            return None
        grid = np.lexsort((points, subjects)).reshape(count, self.first.size, self.second.size)
        _, in_first, in_second = np.indices((count, len(first.rows), len(second.rows))).reshape(3, -1)

        def jets(theta: Jet) -> tuple[Jet, Jet]:
            inverse_a, pieces_a = first.jets(theta[: self._cut])
            inverse_b, pieces_b = second.jets(theta[self._cut :])
            pieces = joined(pieces_a * float(count * self.second.size), pieces_b * float(count * self.first.size))
            return inverse_a[in_first] * inverse_b[in_second], pieces

        rows = grid[:, first.rows[:, None], second.rows].ravel()
        return Precision(rows, grid[:, first.columns[:, None], second.columns].ravel(), jets)


class Grouped(Structure):
    """A structure with parameters of its own in each group. Point j of group g is number g × (inner size) + j."""

    def __init__(self, inner: Structure, labels: Sequence[str]) -> None:
        super().__init__(inner.axis)
        self.size = inner.size * len(labels)
        self.inner = inner
        self.labels = labels
        self.linear = inner.linear
        self.diagonal = inner.diagonal
        self.markov = inner.markov
        self.powers = np.tile(inner.powers, len(labels))

    def declare(self) -> Iterator[Parameter]:
        for label in self.labels:
            yield from (replace(own, label=f"{own.label} {label}".strip()) for own in self.inner.parameters)

    def formula(self, theta: Jet, a: Codes, b: Codes) -> Jet:
        size = self.inner.size
        count = len(self.inner.parameters)
        groups = np.where(a // size == b // size, a // size, len(self.labels))
        parts = []
        for group in range(len(self.labels)):
            own = groups == group
            parts.append(self.inner.formula(theta[group * count : (group + 1) * count], a[own] % size, b[own] % size))
        apart = theta.constant(np.zeros(len(a) - sum(map(len, parts))))
        return joined(*parts, apart)[np.argsort(np.argsort(groups, kind="stable"))]

    def keys(self, a: Codes, b: Codes) -> Keys:
        size = self.inner.size
        together = a // size == b // size
        own = self.inner.keys(a % size * together, b % size * together)
        return _paired(np.where(together, a // size + 1, 0), own)

    def point_label(self, point: int) -> Level:
        return self.inner.point_label(point % self.inner.size)

    def start(self, variances: Array | float, attempt: int = 0) -> tuple[Array, Array]:
        by_group = np.broadcast_to(variances, self.size).reshape(len(self.labels), -1)
        theta, sizes = zip(*(self.inner.start(own, attempt) for own in by_group), strict=True)
        return np.concatenate(theta), np.concatenate(sizes)

    def searched(self, cone: bool) -> Search | None:
        search = self.inner.searched(cone=False)
        if search is None:
            return None
        return Search(
            Grouped(search.structure, self.labels),
            lambda own: np.concatenate([search.to_own(part) for part in np.split(own, len(self.labels))]),
            lambda theta: np.concatenate([search.from_own(part) for part in np.split(theta, len(self.labels))]),
        )


class WithNugget(Structure):
    """M + τ² I."""

    def __init__(self, inner: Structure) -> None:
        super().__init__(inner.axis)
        self.size = inner.size
        self.inner = inner
        self.linear = inner.linear
        self.diagonal = inner.diagonal
        self.powers = np.append(inner.powers, 2)

    def declare(self) -> Iterator[Parameter]:
        yield from self.inner.parameters
        yield variance()

    def formula(self, theta: Jet, a: Codes, b: Codes) -> Jet:
        return self.inner.formula(theta[:-1], a, b) + theta[-1] * same(a, b)

    def keys(self, a: Codes, b: Codes) -> Keys:
        return _paired(self.inner.keys(a, b), a == b)

    def point_label(self, point: int) -> Level:
        return self.inner.point_label(point)

    def start(self, variances: Array | float, attempt: int = 0) -> tuple[Array, Array]:
        theta, sizes = self.inner.start(np.multiply(variances, 0.6), attempt)
        nugget = 0.4 * np.mean(variances)
        return np.append(theta, nugget), np.append(sizes, nugget)

    def searched(self, cone: bool) -> Search | None:
        search = self.inner.searched(cone=False)
        return None if search is None else _followed_by(search, WithNugget(search.structure), 1)
