"""The largest root of a Wishart matrix: exact tails for the identity covariance, and draws for any."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from linfit._base.arrays import Array

MOST_EXACT_ROOTS = 250  # beyond this the Laguerre functions underflow
_REACH = 9.0  # a singular value strays this far from the edge of the spectrum with probability below 1e-17
_CHUNK_ELEMENTS = 500_000


def ratio_tail(small: int, large: int, u: float) -> float:
    """P(largest root / trace > u), for u of at least 1/2.

    Only one root can exceed half the trace, so the tail is the integral of the density of one root. That density holds
    the expected characteristic polynomial of the other roots, each of whose terms integrates to a beta tail.
    """
    k = np.arange(small)
    p = (small + large - 1) / 2 - k
    q = (small - 1) * (large - 1) / 2 + k
    gamma = special.gammaln
    coefficients = gamma(small) - gamma(k + 1) - gamma(small - k) + gamma(large) - gamma(large - k)
    constant = np.log(np.pi) / 2 - gamma(small / 2) - gamma(large / 2)
    with np.errstate(divide="ignore"):
        logs = constant + coefficients + gamma(p) - k * np.log(2) + np.log(special.betainc(q, p, 1 - u))
    return float(np.clip((-1.0) ** k @ np.exp(logs), 0, 1))


class RootTail:
    """P(largest root > x), by de Bruijn's identity: the cdf is a Pfaffian of double integrals over [0, x].

    The integrands are orthonormal Laguerre functions of the singular value √x. Powers would give the same Pfaffian,
    but lose every digit beyond ten or so roots.
    """

    def __init__(self, small: int, large: int) -> None:
        self.small = small
        self.excess = large - small
        self.low = max(0.0, large**0.5 - small**0.5 - _REACH)
        self.edge = large**0.5 + small**0.5
        count = 4 * small + 100
        self.nodes = chebyshev.chebpts1(count)
        integrals = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(self.nodes, count - 1)), lbnd=1)
        # Both act on values at the nodes: the integral from each node to 1, and that from −1 to 1.
        self.to_end = -chebyshev.chebvander(self.nodes, count) @ integrals
        self.weights = -chebyshev.chebvander([-1.0], count)[0] @ integrals
        self.totals = self.weights @ self._functions(self.low)
        self.whole = self._beyond(self.low)

    def _functions(self, start: float) -> Array:
        """The functions at the nodes from `start` on, times the half-width of that range."""
        half = (max(start, self.edge) + _REACH - start) / 2
        x = (start + half * (self.nodes + 1)) ** 2
        order = self.excess
        values = [np.zeros_like(x), half * np.exp((order * np.log(x) - x - special.gammaln(order + 1)) / 2)]
        for k in range(self.small - 1):
            step = (2 * k + 1 + order - x) * values[-1] - (k * (k + order)) ** 0.5 * values[-2]
            values.append(step / ((k + 1) * (k + 1 + order)) ** 0.5)
        return np.column_stack(values[1:])

    def _beyond(self, start: float) -> Array:
        """The part of the skew matrix that comes from singular values above `start`."""
        functions = self._functions(start)
        half = (self.totals - self.to_end @ functions).T @ (self.weights[:, None] * functions)
        if self.small % 2 == 0:
            return np.asarray(half - half.T)
        border = (self.weights @ functions)[:, None]
        return np.block([[half - half.T, border], [-border.T, np.zeros((1, 1))]])

    def __call__(self, x: float) -> float:
        if x <= self.low**2:
            return 1.0
        if x > (self.edge + 5 * _REACH) ** 2:
            return 0.0
        roots = np.linalg.eigvals(np.linalg.solve(self.whole, self._beyond(x**0.5)))
        # The cdf is √det(I − whole⁻¹ beyond). log1p keeps the digits of a small tail.
        with np.errstate(divide="ignore"):
            logs = np.where(
                np.abs(roots) < 0.5,
                np.log1p(np.maximum(np.abs(roots) ** 2 - 2 * roots.real, -1)) / 2,
                np.log(np.abs(1 - roots)),
            )
        return min(abs(float(np.expm1(logs.sum() / 2))), 1.0)


@lru_cache(maxsize=16)
def draw_roots(variances: tuple[float, ...], df: int, ratio: bool, draws: int, seed: int) -> Array:
    """Sorted draws of the largest root, or of its ratio to the trace, for a covariance with these eigenvalues."""
    generator = np.random.default_rng(seed)
    dim = len(variances)
    scales = np.sqrt(variances)
    step = max(1, _CHUNK_ELEMENTS // (dim * min(dim, df)))
    parts = []
    for start in range(0, draws, step):
        count = min(step, draws - start)
        if df < dim:
            factor = generator.standard_normal((count, dim, df))
        else:  # Bartlett's decomposition
            factor = np.zeros((count, dim, dim))
            (i, j) = np.tril_indices(dim, -1)
            k = np.arange(dim)
            factor[:, i, j] = generator.standard_normal((count, len(i)))
            factor[:, k, k] = np.sqrt(generator.chisquare(df - k, (count, dim)))
        factor *= scales[:, None]
        roots = np.linalg.eigvalsh(factor.transpose(0, 2, 1) @ factor)
        parts.append(roots[:, -1] / (roots.sum(axis=1) if ratio else 1))
    return np.sort(np.concatenate(parts))
