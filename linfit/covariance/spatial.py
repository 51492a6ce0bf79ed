"""Structures in which the correlation falls with the Euclidean distance d.

A range has finite bounds, at which the correlations have all but reached those of a range of 0 or of infinity.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from linfit._base.arrays import Array, Codes
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError
from linfit.covariance.base import Axis, Parameter, Reparameterized, Search
from linfit.covariance.general import Correlated
from linfit.covariance.jet import Jet, Partials, elementwise, joined

_STEEPEST = 150  # −log of the least ρ of sp_pow: beyond it, second derivatives overflow


def distances_within(coordinates: Array, subjects: Codes) -> tuple[float, float, float]:
    """The least, the median least, and about the greatest distance between two places of one subject."""
    from scipy.spatial import KDTree  # slow to import

    places = np.unique(np.column_stack([subjects, coordinates]), axis=0)
    firsts = np.flatnonzero(np.diff(places[:, 0], prepend=-1))
    extents = np.maximum.reduceat(places, firsts) - np.minimum.reduceat(places, firsts)
    greatest = float(np.linalg.norm(extents, axis=1).max())
    if not greatest:
        return 1.0, 1.0, 1.0
    places[:, 0] *= 2 * greatest
    nearest = KDTree(places).query(places, k=2)[0][:, 1]
    nearest = nearest[nearest < 1.5 * greatest]
    return float(nearest.min()), float(np.median(nearest)), greatest


class Spatial(Correlated):
    """σ² c(d / θ). Near 0, 1 − c(x) grows as x to the power `steepness`; beyond `reach`, c(x) is negligible."""

    spatial = True
    label: str
    steepness = 1.0
    reach: float
    first_range = 1.0  # in typical distances between neighbours

    def __init__(self, axis: Axis, q: int | None = None) -> None:
        super().__init__(axis, q)
        assert axis.coordinates is not None
        self.coordinates = axis.coordinates

    @abstractmethod
    def decay(self, x: Jet, rest: Jet) -> Jet:
        """c(x). `rest` are the parameters after the range."""

    @cached_property
    def _distances(self) -> tuple[float, float, float]:
        return self.axis.distances or distances_within(self.coordinates, np.zeros(self.size, np.intp))

    def declare_correlations(self) -> Iterator[Parameter]:
        least, typical, greatest = self._distances
        first = self.first_range * typical
        starts = first, np.sqrt(first * greatest), greatest, first / 3, 30 * greatest
        high = greatest * (1e4 if self.axis.centred else 1e8) ** (1 / self.steepness)
        yield Parameter(self.label, "range", least / self.reach, high, starts, limits=(0.0, np.inf))

    def keys(self, a: Codes, b: Codes) -> Array:
        distances: Array = np.linalg.norm(self.coordinates[a] - self.coordinates[b], axis=1)
        return distances

    def correlations(self, rho: Jet, a: Codes, b: Codes) -> Jet:
        return self.decay(rho[0] ** -1.0 * self.keys(a, b), rho[1:])

    def searched(self, cone: bool) -> Search:
        """For the range, u = log(1 + (D/θ)^steepness) with D the greatest distance; for any others, logarithms.

        M is about linear in u as the range runs to infinity. If the fixed effects take up each subject's mean, the
        variance runs away too, and its place is taken by the variogram's rise σ² (1 − exp(−u)), which stays put.
        """
        greatest = self._distances[2]
        power = self.steepness
        rise = float(self.axis.centred)

        def expand(own: Jet) -> Jet:
            ratio = own[0].through(np.expm1(own.value[:1]), np.exp(own.value[:1]), np.exp(own.value[:1]))
            return joined(ratio ** (-1 / power) * greatest, own[1:-1].exp(), own[-1] * (ratio**-1.0 + 1) ** rise)

        def reduce(theta: Array) -> Array:
            ratio = (greatest / theta[0]) ** power
            return np.array([np.log1p(ratio), *np.log(theta[1:-1]), theta[-1] / (1 / ratio + 1) ** rise])

        at_low, at_high = (reduce(bounds)[:-1] for bounds in (self.low, self.high))

        def to_own(own: Array) -> Array:
            theta = expand(Jet.of(own)).value
            theta[:-1] = np.select(
                [own[:-1] == at_low, own[:-1] == at_high], [self.low[:-1], self.high[:-1]], theta[:-1]
            )
            return theta

        bounds = zip(self.parameters, np.minimum(at_low, at_high), np.maximum(at_low, at_high), strict=False)
        logarithms = [replace(own, kind="logarithm", low=low, high=high) for own, low, high in bounds]
        return Search(Reparameterized(self, [*logarithms, self.parameters[-1]], expand, reduce), to_own, reduce)


class Exponential(Spatial, names=("sp_exp",)):
    """σ² exp(−d / θ)."""

    label = "SP(EXP)"
    reach = 18.0

    def __init__(self, axis: Axis, q: int | None = None) -> None:
        super().__init__(axis, q)
        self.markov = self.coordinates.shape[1] == 1 and bool((np.diff(self.coordinates[:, 0]) > 0).all())

    def decay(self, x: Jet, rest: Jet) -> Jet:
        return (x * -1.0).exp()


class Power(Exponential, names=("sp_pow",)):
    """σ² ρ^d: the exponential structure, with ρ = exp(−1 / θ)."""

    def declare_correlations(self) -> Iterator[Parameter]:
        own = next(super().declare_correlations())
        low, high, *starts = self._rho(np.array([own.low, own.high, *own.starts])).tolist()
        yield Parameter("SP(POW)", "correlation", low, high, tuple(starts), limits=(0.0, 1.0))

    @staticmethod
    def _rho(ranges: Array) -> Array:
        return np.exp(-np.minimum(1 / ranges, _STEEPEST))

    def correlations(self, rho: Jet, a: Codes, b: Codes) -> Jet:
        return rho[0] ** self.keys(a, b)

    def searched(self, cone: bool) -> Search:
        exponential = Exponential(self.axis)
        cut_short = exponential.low[0] < 1 / _STEEPEST
        exponential.low[0] = max(exponential.low[0], 1 / _STEEPEST)
        search = exponential.searched(cone)

        def to_own(own: Array) -> Array:
            theta = search.to_own(own)
            if cut_short and theta[0] == exponential.low[0] and _STEEPEST * self._distances[1] < self.reach:
                raise LinfitError(
                    f"sp_pow's ρ is the correlation at a distance of 1, but neighbours are {self._distances[1]:.3g} "
                    "apart, so ρ is too near 0 to compute with. Use sp_exp, which is the same model, or a smaller unit "
                    "of distance. Dates and times count in days."
                )
            return np.append(self._rho(theta[:1]), theta[1])

        return Search(search.structure, to_own, lambda own: search.from_own(np.append(-1 / np.log(own[0]), own[1])))


class Gaussian(Spatial, names=("sp_gau",)):
    """σ² exp(−d² / θ²)."""

    label = "SP(GAU)"
    steepness = 2.0
    reach = 18**0.5

    def decay(self, x: Jet, rest: Jet) -> Jet:
        return (x**2.0 * -1.0).exp()


class Spherical(Spatial, names=("sp_sph",)):
    """σ² (1 − 1.5 d/θ + 0.5 d³/θ³) for d < θ, else 0."""

    label = "SP(SPH)"
    reach = 1 - 1e-4
    first_range = 3.3

    def declare_correlations(self) -> Iterator[Parameter]:
        # Each pair of places that the range takes in can make a peak, even the nearest pair alone.
        for parameter in super().declare_correlations():
            yield replace(parameter, starts=(*parameter.starts, 1.5 * self._distances[0]))

    def decay(self, x: Jet, rest: Jet) -> Jet:
        return (1 - x * 1.5 + x**3.0 * 0.5) * (x.value < 1)


class Matern(Spatial, names=("sp_matern",)):
    """σ² 2 (d / 2θ)^ν K_ν(d / θ) / Γ(ν)."""

    label = "SP(MATERN)"
    reach = 18.0

    def declare_correlations(self) -> Iterator[Parameter]:
        yield from super().declare_correlations()
        yield Parameter("Smoothness", "smoothness", 0.01, 30.0, (0.5, 1.0, 0.5, 3.0), limits=(0.0, np.inf))

    def decay(self, x: Jet, rest: Jet) -> Jet:
        nu = float(rest.value[0])
        value = _bessel_term(x.value, nu, nu)

        def partials() -> Partials:
            # K has no derivative by its order in closed form, so that one takes five points.
            step = 2e-3 * nu
            orders = nu + step * np.arange(-2, 3)
            values = np.array([_bessel_term(x.value, order, order) for order in orders])
            by_x = -np.array([_bessel_term(x.value, order, order - 1) for order in orders])
            first = np.array([1, -8, 0, 8, -1]) / (12 * step)
            second = np.array([-1, 16, -30, 16, -1]) / (12 * step**2)
            by_x_twice = value + (2 * nu - 1) * by_x[2] / np.where(x.value > 0, x.value, 1)
            changes = values - value
            return [by_x[2], first @ changes], {(0, 0): by_x_twice, (0, 1): first @ by_x, (1, 1): second @ changes}

        return elementwise(value, [x, rest[0]], partials)


def _bessel_term(x: Array, nu: float, order: float) -> Array:
    """2 (x/2)^ν K_order(x) / Γ(ν). Where x is too near 0 for K, it is 1 for order ν, and else 0."""
    with np.errstate(all="ignore"):
        values = 2 * np.exp(nu * np.log(x / 2) - x - special.gammaln(nu)) * special.kve(order, x)
    return np.where(np.isfinite(values), values, float(order == nu))
