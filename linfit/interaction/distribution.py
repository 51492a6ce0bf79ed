"""`largest_root`: the distribution of the largest root of a Wishart matrix, and of its ratio to the trace."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from linfit._base.arrays import Array
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError, check_flag
from linfit.interaction.wishart import MOST_EXACT_ROOTS, RootTail, draw_roots, ratio_tail

Values = TypeVar("Values", float, Array)

_MOST_ELEMENTS = 4_000_000
_MOST_DRAWS = 100_000_000


def largest_root(
    dim: int, df: int, cov: ArrayLike | None = None, ratio: bool = False, *, draws: int | None = None, seed: int = 0
) -> LargestRoot:
    """The distribution of the largest eigenvalue of a Wishart matrix.

    Parameters
    ----------
    dim, df : int
        The matrix is X′X, where X has `df` independent normal rows of length `dim`. Either may be the larger.
    cov : matrix, optional
        The covariance of a row. The default is the identity.
    ratio : bool
        Divide the root by the trace.
    draws, seed : int
        For the values that are simulated. The default is 10,000,000 / (dim × df) draws, within 10,000 and 400,000.

    Returns
    -------
    LargestRoot

    Notes
    -----
    If `cov` is a multiple of the identity, the root is exact while `dim` or `df` is at most 250, and the ratio is exact
    from 1/2 upwards. All else is simulated, with the same result on every run.

    Examples
    --------
    >>> import linfit
    >>> round(linfit.largest_root(2, 4, ratio=True).ppf(0.95), 4)
    0.9648
    """
    dim = _whole("dim", dim, 1)
    df = _whole("df", df, 1)
    seed = _whole("seed", seed, 0)
    if dim > _MOST_ELEMENTS or (cov is None and min(dim, df) ** 2 > _MOST_ELEMENTS):
        raise LinfitError(f"A Wishart matrix with dim={dim:,} and df={df:,} is too large. Keep one of them to 2,000.")
    # The root of a large matrix varies little, so fewer draws give its quantiles to the same relative error.
    draws = min(max(10_000_000 // (dim * df), 10_000), 400_000) if draws is None else _whole("draws", draws, 1000)
    if draws > _MOST_DRAWS:
        raise LinfitError(f"draws={draws:,} would not fit in memory. Give at most {_MOST_DRAWS:,}.")
    variances = np.ones(dim) if cov is None else _eigenvalues(cov, dim)
    return LargestRoot(variances, df, check_flag("ratio", ratio), draws, seed)


def _whole(option: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0 or value < least:
        raise LinfitError(f"{option} must be a whole number of at least {least:,}, not {value!r}.")
    return int(float(value))


def _numbers(option: str, values: ArrayLike) -> Array:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise LinfitError(f"{option} must be a number or an array of numbers.") from None


def _eigenvalues(cov: ArrayLike, dim: int) -> Array:
    """The positive eigenvalues of a covariance matrix, which are all that the distribution depends on."""
    matrix = np.atleast_2d(_numbers("cov", cov))
    if matrix.shape != (dim, dim) or not np.isfinite(matrix).all():
        raise LinfitError(f"cov must be a {dim} × {dim} matrix of finite numbers. Its shape is {matrix.shape}.")
    values = np.linalg.eigvalsh(matrix)
    size = np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > 1e-8 * size or values[0] < -1e-8 * size or values[-1] <= 0:
        raise LinfitError(
            "cov is not a covariance matrix. It must be symmetric, not zero, with no negative eigenvalue."
        )
    return np.asarray(values[values > 1e-12 * values[-1]])


def _each(function: Callable[[float], float], option: str, values: Values) -> Values:
    given = _numbers(option, values)
    found = [np.nan if np.isnan(value) else float(function(value)) for value in given.ravel().tolist()]
    return cast("Values", np.reshape(found, given.shape) if given.ndim else found[0])


class LargestRoot:
    """The distribution that `linfit.largest_root` returns. Its methods take a number or an array.

    Attributes
    ----------
    exact : bool
        Whether every value is exact. If not, `se` and `ppf_se` give the simulation's error, and 0 where there is none.
    draws : int
        The size of the simulation; 0 if there is none.

    Examples
    --------
    >>> import linfit
    >>> linfit.largest_root(4, 6).exact
    True
    """

    def __init__(self, variances: Array, df: int, ratio: bool, draws: int, seed: int) -> None:
        self._ratio = ratio
        self._seed = seed
        self._shape = (len(variances), df)
        self._small, self._large = sorted(self._shape)
        self._scale = 1.0 if ratio else float(variances.max())
        self._variances = variances / variances.max()
        self._spherical = bool(self._variances.min() > 1 - 1e-12)
        self._constant = ratio and self._small == 1
        self._lowest = 1 / self._small if ratio else 0.0
        self.exact = self._constant or (self._spherical and self._small <= (2 if ratio else MOST_EXACT_ROOTS))
        self.draws = 0 if self.exact else draws
        self._exact_from = self._lowest if self.exact else 0.5 if ratio and self._spherical else np.inf

    @cached_property
    def _exact_tail(self) -> Callable[[float], float]:
        if self._ratio:
            return lambda u: ratio_tail(self._small, self._large, u) if u < 1 else 0.0
        return RootTail(self._small, self._large)

    @cached_property
    def _exact_mass(self) -> float:
        """The probability of the range in which the tail is exact."""
        return 1.0 if self.exact else self._exact_tail(0.5) if self._exact_from == 0.5 else 0.0

    @cached_property
    def _simulated(self) -> tuple[Array, Array]:
        """Points below the exact range, and the cdf at them. They end where that range starts, so the two join."""
        if self._spherical:
            values = draw_roots((1.0,) * self._small, self._large, self._ratio, self.draws, self._seed)
        else:
            values = draw_roots(tuple(self._variances), self._shape[1], self._ratio, self.draws, self._seed)
        end = [self._exact_from] if self._exact_from < np.inf else [1.0] if self._ratio else []
        points = np.concatenate([[self._lowest], values[values < self._exact_from], end])
        return points, np.linspace(0, 1 - self._exact_mass, len(points))

    def _sf(self, x: float) -> float:
        x /= self._scale
        if self._constant:
            return float(x < 1)
        if x <= self._lowest or x == np.inf:
            return float(x <= self._lowest)
        return self._exact_tail(x) if x >= self._exact_from else 1 - float(np.interp(x, *self._simulated))

    def _isf(self, tail: float) -> float:
        from scipy.optimize import brentq

        if not 0 <= tail <= 1:
            raise LinfitError("A probability must lie between 0 and 1. For the upper 5% point give ppf(0.95).")
        if self._constant or tail == 0:
            return 1.0 if self._ratio else np.inf
        if tail == 1:
            return self._lowest * self._scale
        if tail > self._exact_mass:
            return float(np.interp(1 - tail, *self._simulated[::-1])) * self._scale
        high = 1.0 if self._ratio else (self._small**0.5 + self._large**0.5 + 50) ** 2
        return float(brentq(lambda x: self._exact_tail(x) - tail, self._exact_from, high, xtol=1e-14) * self._scale)

    def _tail_se(self, tail: float) -> float:
        if tail <= self._exact_mass and self._exact_from < np.inf:
            return 0.0
        # Beyond the last draw, the tail is unknown to within one draw's share.
        return float((max((tail - self._exact_mass) * (1 - tail), 1 / self.draws) / self.draws) ** 0.5)

    def _quantile_se(self, q: float) -> float:
        self._isf(1 - q)
        if not (step := 2 * self._tail_se(1 - q)):
            return 0.0
        return (self._isf(max(1 - q - step, 0)) - self._isf(min(1 - q + step, 1))) / 4

    def sf(self, x: Values) -> Values:
        """The probability of a value above `x`.

        Parameters
        ----------
        x : float or array
            A value of the statistic.

        Returns
        -------
        float or array

        Examples
        --------
        >>> import linfit
        >>> round(linfit.largest_root(4, 6).sf(21.6232), 3)
        0.05
        """
        return _each(self._sf, "x", x)

    def cdf(self, x: Values) -> Values:
        """The probability of a value of at most `x`.

        Parameters
        ----------
        x : float or array
            A value of the statistic.

        Returns
        -------
        float or array

        Examples
        --------
        >>> import linfit
        >>> round(linfit.largest_root(4, 6).cdf(21.6232), 3)
        0.95
        """
        return 1 - self.sf(x)

    def ppf(self, q: Values) -> Values:
        """The value at which the cdf is `q`.

        Parameters
        ----------
        q : float or array
            A probability.

        Returns
        -------
        float or array

        Examples
        --------
        >>> import linfit
        >>> round(linfit.largest_root(4, 6).ppf(0.95), 3)
        21.623
        """
        return _each(lambda value: self._isf(1 - value), "q", q)

    def se(self, x: Values) -> Values:
        """The simulation's standard error in `cdf(x)` and `sf(x)`.

        Parameters
        ----------
        x : float or array
            A value of the statistic.

        Returns
        -------
        float or array

        Examples
        --------
        >>> import linfit
        >>> round(linfit.largest_root(4, 6, ratio=True, draws=10_000).se(0.45), 3)
        0.001
        """
        return _each(lambda value: self._tail_se(self._sf(value)), "x", x)

    def ppf_se(self, q: Values) -> Values:
        """The simulation's standard error in `ppf(q)`.

        Parameters
        ----------
        q : float or array
            A probability.

        Returns
        -------
        float or array

        Examples
        --------
        >>> import linfit
        >>> round(linfit.largest_root(4, 6).ppf_se(0.95), 3)
        0.0
        """
        return _each(self._quantile_se, "q", q)

    def __repr__(self) -> str:
        simulated = f"simulated with {self.draws:,} draws, seed {self._seed}"
        how = "exact" if self.exact else f"exact from 1/2 up, below that {simulated}" if self._exact_mass else simulated
        dim, df = self._shape
        name = "Largest root / trace" if self._ratio else "Largest root"
        return f"{name} of a Wishart matrix of dimension {dim} with {df} df: {how}"
