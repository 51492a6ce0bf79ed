"""What a covariance structure is: a matrix M(θ) over some points, which serves G and R alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import ClassVar, Literal

import numpy as np

from linfit._base import limits
from linfit._base.arrays import Array, Codes, Level, Mask
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError
from linfit.covariance.jet import Jet, joined

Keys = Array | Codes | Mask
Kind = Literal["variance", "covariance", "correlation", "loading", "range", "smoothness", "logarithm"]

_POWERS = {"variance": 2, "covariance": 2, "loading": 1}

STRUCTURES: dict[str, type[Structure]] = {}
"""The structures by their names in a formula. A class enters by naming itself: `class X(Structure, names=("x",))`."""


@dataclass(frozen=True)
class Parameter:
    """One parameter, as SAS defines it. It may rest on either bound.

    `starts` are the first and any further starting values, in units of the variance at `points` (of all points if there
    are none), or of its root for a loading. Where the bounds stand for values that arithmetic cannot reach, such as
    ranges of 0 and infinity, those are the `limits`.
    """

    label: str
    kind: Kind
    low: float = -np.inf
    high: float = np.inf
    starts: tuple[float, ...] = (0.0,)
    points: tuple[int, ...] = ()
    limits: tuple[float, float] | None = None


def same(a: Codes, b: Codes) -> Mask:
    """Whether each entry is on the diagonal."""
    return np.equal(a, b)


def variance(label: str = "Residual", *points: int, share: float = 1.0) -> Parameter:
    return Parameter(label, "variance", low=0.0, starts=(share,), points=points)


def correlation(label: str, starts: tuple[float, ...] = (0.1, 0.8)) -> Parameter:
    return Parameter(label, "correlation", -1.0, 1.0, starts)


@dataclass(frozen=True, eq=False)
class Axis:
    """The points of a structure: labelled levels, or rows of `coordinates`.

    `distances` are the least, a typical small, and the greatest distance between points that one subject has.
    `centred` says that the fixed effects take up the mean of each subject.
    """

    labels: tuple[Level, ...] = ()
    coordinates: Array | None = None
    distances: tuple[float, float, float] | None = None
    centred: bool = False

    @classmethod
    def of_size(cls, size: int) -> Axis:
        return cls(tuple(range(1, size + 1)))

    def __len__(self) -> int:
        return len(self.labels if self.coordinates is None else self.coordinates)


@dataclass(frozen=True, eq=False)
class Entries:
    """Some entries of M. The pair in position i takes element `index[i]` of the `count` distinct ones."""

    index: Codes
    count: int
    at: Callable[[Array], Jet]


@dataclass(frozen=True, eq=False)
class Precision:
    """The nonzero entries of a sparse inverse. `jets` gives their values, and pieces whose sum is log |M|."""

    rows: Codes
    columns: Codes
    jets: Callable[[Jet], tuple[Jet, Jet]]

    def at(self, theta: Array) -> tuple[Jet, Jet]:
        return self.jets(Jet.of(theta))


@dataclass(frozen=True, eq=False)
class Search:
    """A structure with the same matrices as another, and the maps between their parameters."""

    structure: Structure
    to_own: Callable[[Array], Array]
    from_own: Callable[[Array], Array]


class Structure(ABC):
    """A family of covariance matrices. A subclass lists its parameters and gives the formula of an entry.

    Attributes
    ----------
    spatial : bool
        The points are numeric coordinates, not the levels of a factor.
    order : {"none", "optional", "required"}
        Whether the formula gives a whole number after the subject, which arrives as `self.q`.
    ordered, lagged : bool
        The order of the levels matters; and entries depend on the lag, so that a skipped level keeps its place.
    linear : bool
        M is linear in θ.
    semidefinite : bool
        θ is the lower triangle of M, so that no box of bounds can keep M valid.
    diagonal : bool
        Rows are independent, even at one point.
    markov : bool
        Given one point, those before it are independent of those after it. The inverse is then tridiagonal.
    exchangeable : bool
        θ = (c, σ²), and M = c J + σ² I.
    """

    name: ClassVar[str] = ""
    spatial: ClassVar[bool] = False
    order: ClassVar[Literal["none", "optional", "required"]] = "none"
    ordered: ClassVar[bool] = False
    lagged: ClassVar[bool] = False
    linear = False
    semidefinite = False
    diagonal = False
    markov = False
    exchangeable = False

    def __init_subclass__(cls, names: tuple[str, ...] = ()) -> None:
        cls.name = names[0] if names else ""
        STRUCTURES.update(dict.fromkeys(names, cls))

    def __init__(self, axis: Axis, q: int | None = None) -> None:
        self.axis = axis
        self.size = len(axis)
        self.q = self.size if q is None else min(q, self.size)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not isinstance(value, Entries)}

    @abstractmethod
    def declare(self) -> Iterator[Parameter]:
        """The parameters, in the order in which SAS lists them."""

    @abstractmethod
    def formula(self, theta: Jet, a: Codes, b: Codes) -> Jet:
        """M[a, b] for arrays of points with a ≥ b."""

    def keys(self, a: Codes, b: Codes) -> Keys:
        """Numbers that are equal only for pairs whose entries always are. Each distinct entry is computed once."""
        return a * self.size + b

    def searched(self, cone: bool) -> Search | None:
        """Parameters in which Newton's method does better, if any. With `cone`, `semidefinite` is enforced."""
        return None

    def unscaled(self) -> Structure | None:
        """The structure as the second factor of a product, if that is not just its first variance held at 1."""
        return None

    def point_label(self, point: int) -> Level:
        if self.axis.coordinates is None:
            return self.axis.labels[point]
        return ", ".join(f"{x:g}" for x in self.axis.coordinates[point])

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        most = limits.COVARIANCE_PARAMETERS
        found = tuple(islice(self.declare(), most + 1))
        if len(found) > most:
            raise LinfitError(
                f"{self.name or 'The structure'} on {self.size:,} levels has too many parameters; the limit is {most}. "
                "Use a smaller structure, such as ar1, sp_exp or fa."
            )
        return found

    @cached_property
    def low(self) -> Array:
        return np.array([parameter.low for parameter in self.parameters])

    @cached_property
    def high(self) -> Array:
        return np.array([parameter.high for parameter in self.parameters])

    @cached_property
    def powers(self) -> Array:
        """The power of the response's unit that each parameter has."""
        return np.array([_POWERS.get(parameter.kind, 0) for parameter in self.parameters])

    def start(self, variances: Array | float, attempt: int = 0) -> tuple[Array, Array]:
        """Values near independence, or those of a later `attempt`, with these variances; and each parameter's size."""
        spread = np.broadcast_to(np.asarray(variances, float), self.size)
        sizes = np.ones(len(self.parameters))
        for number, parameter in enumerate(self.parameters):
            if self.powers[number]:
                own = np.sqrt(spread[list(parameter.points)]) if parameter.points else np.sqrt([spread.mean()])
                sizes[number] = (own[0] * own[-1]) ** (self.powers[number] / 2)
            elif parameter.kind == "range":
                sizes[number] = parameter.starts[0]
        shares = np.array([p.starts[min(attempt, len(p.starts) - 1)] for p in self.parameters])
        return np.where(self.powers > 0, sizes, 1) * shares, sizes

    def other_starts(self, theta: Array) -> list[Array]:
        """Starts with the variances of θ and other correlations, for a likelihood that may have several peaks."""
        variances = np.abs(self.variances(Jet.of(theta)).value)
        variances = np.maximum(variances, 1e-3 * variances.mean())
        attempts = max(len(parameter.starts) for parameter in self.parameters)
        return [self.start(variances, attempt)[0] for attempt in range(1, attempts)]

    def entries(self, a: Codes, b: Codes) -> Entries:
        """M[a, b] as a function of θ."""
        later = np.maximum(a, b)
        earlier = np.minimum(a, b).ravel()
        index, examples = number_keys(self.keys(later.ravel(), earlier))
        pairs = later.ravel()[examples], earlier[examples]

        def at(theta: Array) -> Jet:
            return self.formula(Jet.of(theta), *pairs)

        if not self.linear:
            return Entries(index.reshape(later.shape), len(examples), at)
        first = at(np.zeros(len(self.parameters))).first
        return Entries(index.reshape(later.shape), len(examples), lambda theta: Jet(theta @ first, first))

    @cached_property
    def _all_entries(self) -> Entries:
        points = np.arange(self.size)
        return self.entries(points[:, None], points)

    def matrix(self, theta: Array) -> Array:
        """M."""
        return self._all_entries.at(theta).value[self._all_entries.index]

    def derivatives(self, theta: Array) -> Array:
        """∂M/∂θ_i, stacked."""
        return self._all_entries.at(theta).first[:, self._all_entries.index]

    def variances(self, theta: Jet) -> Jet:
        """The diagonal of M."""
        points = np.arange(self.size)
        return self.formula(theta, points, points)

    def precision(self, subjects: Codes, points: Codes) -> Precision | None:
        """The sparse inverse of the covariance of some rows, which are independent between subjects; if it has one.

        A Markov chain is x_i = φ_i x_(i−1) + an innovation of variance d_i. So with L = I − (φ below the diagonal), the
        inverse is L′ diag(1/d) L, and the determinant is Π d.
        """
        if not self.markov:
            return None
        order = np.lexsort((points, subjects))
        now = points[order]
        follows = np.append(False, np.diff(subjects[order]) == 0)
        before = np.where(follows, np.roll(now, 1), now)
        later = np.flatnonzero(follows)
        following = np.roll(np.arange(len(now)), -1)

        def jets(theta: Jet) -> tuple[Jet, Jet]:
            variances = self.variances(theta)
            covariances = self.formula(theta, now, before) * follows
            phi = covariances / variances[before]
            innovations = variances[now] - phi * covariances
            beside = phi / innovations * -1.0
            diagonal = innovations**-1.0 - (phi * beside)[following]
            return joined(diagonal, beside[later], beside[later]), innovations.log()

        rows = np.concatenate([order, order[later], order[later - 1]])
        columns = np.concatenate([order, order[later - 1], order[later]])
        return Precision(rows, columns, jets)


class Reparameterized(Structure):
    """The matrices of `inner` in other parameters: `expand` gives inner's from these, and `reduce` goes back."""

    def __init__(
        self,
        inner: Structure,
        parameters: list[Parameter],
        expand: Callable[[Jet], Jet],
        reduce: Callable[[Array], Array],
    ) -> None:
        super().__init__(inner.axis)
        self.size = inner.size
        self.inner = inner
        self.expand = expand
        self.reduce = reduce
        self.diagonal = inner.diagonal
        self.markov = inner.markov
        self._declared = parameters

    def declare(self) -> Iterator[Parameter]:
        return iter(self._declared)

    def formula(self, theta: Jet, a: Codes, b: Codes) -> Jet:
        return self.inner.formula(self.expand(theta), a, b)

    def keys(self, a: Codes, b: Codes) -> Keys:
        return self.inner.keys(a, b)

    def point_label(self, point: int) -> Level:
        return self.inner.point_label(point)

    def start(self, variances: Array | float, attempt: int = 0) -> tuple[Array, Array]:
        return self.reduce(self.inner.start(variances, attempt)[0]), super().start(variances)[1]

    def precision(self, subjects: Codes, points: Codes) -> Precision | None:
        inner = self.inner.precision(subjects, points)
        if inner is None or self.markov:
            return super().precision(subjects, points)
        return Precision(inner.rows, inner.columns, lambda theta: inner.jets(self.expand(theta)))

    def as_search(self) -> Search:
        return Search(self, lambda theta: self.expand(Jet.of(theta)).value, self.reduce)


def number_keys(keys: Keys) -> tuple[Codes, Codes]:
    """The rank of each key among the distinct ones, and for each of those a position that has it."""
    if keys.dtype.kind in "biu" and keys.max(initial=0) <= 4 * len(keys):
        ranks = np.cumsum(np.bincount(keys.astype(np.intp)) > 0) - 1
        index = ranks[keys.astype(np.intp)]
    else:
        index = np.unique(keys, return_inverse=True)[1]
    examples = np.empty(index.max(initial=-1) + 1, np.intp)
    examples[index] = np.arange(len(index))
    return index, examples
