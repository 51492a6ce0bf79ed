"""The ways to get degrees of freedom and an F test for any linear function of the coefficients.

Φ is the covariance of the coefficients. Estimates, Φ and the fields of a rule may all have a leading axis of
responses, and the results then have it too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, cast

import numpy as np
from scipy.linalg import lapack

from linfit._base.arrays import Array
from linfit._base.storable import stored
from linfit.linalg import thin_qr

Quadratic = Callable[[Array], Array]
"""Takes a matrix M, and gives the diagonal of K M K′ for the functions K at hand."""


@dataclass(frozen=True)
class TestedEffect:
    """What is estimated or tested: the labels of its terms, and for a row of `anova` the type of the test."""

    __test__ = False  # despite its name, nothing for pytest to collect

    terms: tuple[str, ...] = ()
    type: int | None = None


@dataclass(frozen=True)
class FTest:
    df: int
    den_df: float = np.nan
    F: float = np.nan
    ss: float | None = None
    den_ms: float | None = None
    error_term: str | None = None


class Denominator:
    """A rule for the denominators of t and F."""

    description: str

    def multiplier(self, effect: TestedEffect) -> float:
        """What the solution's covariance is multiplied by."""
        return 1.0

    def degrees(self, quadratic: Quadratic, covariance: Array, effect: TestedEffect) -> Array | float:
        """The df of each function."""
        raise NotImplementedError

    def variance_slopes(self, quadratic: Quadratic) -> Array | None:
        """For rules that have them: the derivatives of the functions' variances, a row for each axis of θ."""
        return None

    def test(self, rows: Array, estimates: Array, covariance: Array, effect: TestedEffect) -> FTest:
        """The joint test that independent `rows` are zero, given their `estimates`."""
        if not len(rows):
            return FTest(0)
        df = float(np.min(self.degrees(lambda matrix: np.zeros(1), covariance, effect)))
        return FTest(len(rows), df, wald(rows, estimates, covariance) / len(rows))

    def test_of_sum(self, ss: Array | float, df: int, effect: TestedEffect) -> FTest:
        """For the rule of least squares: the test of a sum of squares."""
        raise NotImplementedError

    def stacked(self, rules: Sequence[Self]) -> Self | None:
        """One rule with a leading axis for rules of this class and of one design, if they have such a form."""
        return None


def _where(condition: Array | bool, values: Array | float, otherwise: Array | float = np.nan) -> float:
    """A number for one response, and an array for several."""
    return cast(float, np.where(condition, values, otherwise)[()])


def orthonormal(rows: Array, estimates: Array) -> tuple[Array, Array]:
    """The same hypothesis with orthonormal rows, so that no scale of the rows can spoil a test."""
    axes, triangle = thin_qr(rows.T)
    return axes.T, lapack.dtrtrs(triangle, estimates.T, trans=1)[0].T


def _spectrum(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, and eigenvectors as rows. The values are NaN unless the matrix is finite and positive definite."""
    if not np.isfinite(matrix).all():
        matrix = np.where(np.isfinite(matrix).all(axis=(-2, -1), keepdims=True), matrix, 0)
    values, vectors = (matrix[..., 0], np.ones(matrix.shape)) if matrix.shape[-1] == 1 else np.linalg.eigh(matrix)
    return np.where(values[..., :1] > 1e-14 * values[..., -1:], values, np.nan), vectors.swapaxes(-1, -2)


def _weighted_squares(estimates: Array, variances: Array, axes: Array) -> float:
    total: float = ((axes @ estimates[..., None])[..., 0] ** 2 / variances).sum(axis=-1)
    return total


def wald(rows: Array, estimates: Array, covariance: Array) -> float:
    """(K b)′ (K Φ K′)⁻¹ (K b), from the `rows` K and the `estimates` K b."""
    rows, estimates = orthonormal(rows, estimates)
    return _weighted_squares(estimates, *_spectrum(rows @ covariance @ rows.T))


@stored("fixed df")
@dataclass(frozen=True, eq=False)
class FixedDf(Denominator):
    """Degrees of freedom that do not depend on the estimates.

    Parameters
    ----------
    df : float
        Infinite for z and chi-square tests.
    by_term : dict, optional
        The df of terms that have their own. As in SAS, an estimate takes those of the last term that it names.
    description : str, optional
        A sentence for the notes of every table.

    Examples
    --------
    >>> import linfit
    >>> linfit.FixedDf(24, by_term={"A": 8}, description="Degrees of freedom: split plot.").df
    24
    """

    df: float
    by_term: dict[str, float] = field(default_factory=dict)
    description: str = ""

    def degrees(self, quadratic: Quadratic, covariance: Array, effect: TestedEffect) -> float:
        df = self.by_term.get(effect.terms[-1], self.df) if effect.terms else self.df
        return df if df > 0 else np.nan

    def stacked(self, rules: Sequence[Self]) -> Self | None:
        return self if all((rule.df, rule.by_term) == (self.df, self.by_term) for rule in rules) else None


@stored("error term")
@dataclass(frozen=True, eq=False)
class ErrorTerm:
    ms: float
    df: float
    label: str = "Residual"


def _stacked_errors(errors: Sequence[ErrorTerm]) -> ErrorTerm:
    ms, df = np.array([(error.ms, error.df) for error in errors]).T
    return ErrorTerm(ms, df, errors[0].label)


@stored("mean squares")
@dataclass(frozen=True, eq=False)
class MeanSquares(Denominator):
    """Least-squares tests: a sum of squares over an error mean square. The solution's covariance is the identity.

    `errors[str(type)][term]` overrides the residual; `errors["own"]` serves LS-means and estimates.
    """

    residual: ErrorTerm
    errors: dict[str, dict[str, ErrorTerm]] = field(default_factory=dict)
    degree: dict[str, int] = field(default_factory=dict)
    description: str = ""

    def error(self, effect: TestedEffect) -> ErrorTerm:
        errors = self.errors.get(str(effect.type or "own"), {})
        # A comparison of A stays one when its interactions are written out, so the lowest term decides.
        terms = sorted((term for term in effect.terms if term in errors), key=lambda term: self.degree[term] or np.inf)
        return errors[terms[0]] if terms else self.residual

    def multiplier(self, effect: TestedEffect) -> float:
        ms = self.error(effect).ms
        return _where(ms >= 0, ms)

    def degrees(self, quadratic: Quadratic, covariance: Array, effect: TestedEffect) -> Array:
        df = self.error(effect).df
        return np.where(df != 0, df, np.nan)[..., None]

    def test(self, rows: Array, estimates: Array, covariance: Array, effect: TestedEffect) -> FTest:
        ss = (orthonormal(rows, estimates)[1] ** 2).sum(axis=-1) if len(rows) else 0.0
        return self.test_of_sum(ss, len(rows), effect)

    def test_of_sum(self, ss: Array | float, df: int, effect: TestedEffect) -> FTest:
        error = self.error(effect)
        total = cast(float, ss)  # or an array, like every field of a block's tests
        test = FTest(df, error.df, total / (df or np.nan) / _where(error.ms > 0, error.ms), total)
        return replace(test, den_ms=error.ms, error_term=error.label) if self.errors else test

    def stacked(self, rules: Sequence[Self]) -> Self | None:
        labels = [[error.label for errors in rule.errors.values() for error in errors.values()] for rule in rules]
        if any(own != labels[0] for own in labels):
            return None
        errors = {
            kind: {term: _stacked_errors([rule.errors[kind][term] for rule in rules]) for term in terms}
            for kind, terms in self.errors.items()
        }
        return replace(self, residual=_stacked_errors([rule.residual for rule in rules]), errors=errors)


def satterthwaite_df(variances: Array, slopes: Array) -> Array:
    """ν = 2 v² / var(v), from the variances v and their derivatives along uncorrelated axes of variance 1."""
    with np.errstate(divide="ignore", invalid="ignore"):
        df: Array = 2 / ((slopes.reshape(len(slopes), *variances.shape) / variances) ** 2).sum(axis=0)
    return df


def _along_axes(quadratic: Quadratic, slopes: Array) -> Array:
    return np.array([quadratic(slopes[..., axis, :, :]) for axis in range(slopes.shape[-3])])


def _stacked_slopes(slopes: Sequence[Array]) -> Array:
    """A parameter at a bound has no axis, so those that are lacking are filled with zeros."""
    stack = np.zeros((len(slopes), max(map(len, slopes)), *slopes[0].shape[1:]))
    for target, own in zip(stack, slopes, strict=True):
        target[: len(own)] = own
    return stack


@stored("satterthwaite")
@dataclass(frozen=True, eq=False)
class Satterthwaite(Denominator):
    """Satterthwaite's df, and for F those of Fai and Cornelius.

    `slopes` are the derivatives of Φ along axes on which the covariance parameters are uncorrelated, with variance 1.
    """

    slopes: Array
    description: str = "Degrees of freedom: Satterthwaite."
    skips_small_df: bool = False  # SAS's rule for F, which can give more df than the data have

    def degrees(self, quadratic: Quadratic, covariance: Array, effect: TestedEffect) -> Array:
        return satterthwaite_df(quadratic(covariance), self.variance_slopes(quadratic))

    def variance_slopes(self, quadratic: Quadratic) -> Array:
        return _along_axes(quadratic, self.slopes)

    def test(self, rows: Array, estimates: Array, covariance: Array, effect: TestedEffect) -> FTest:
        q = len(rows)
        if not q:
            return FTest(q)
        variances, axes = _spectrum(rows @ covariance @ rows.T)
        well_scaled = (variances[..., 0] > 1e-5 * variances[..., -1]).all()
        statistic = _weighted_squares(estimates, variances, axes) if well_scaled else wald(rows, estimates, covariance)
        axes = (axes @ rows)[..., None, :, :]
        slopes = ((axes @ self.slopes) * axes).sum(axis=-1)
        variances = ((axes @ covariance[..., None, :, :]) * axes).sum(axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            df = self._pooled(2 / ((slopes / variances) ** 2).sum(axis=-2))
        return FTest(q, _where(~np.isnan(statistic), df), statistic / q)

    def _pooled(self, nu: Array) -> Array:
        """The df of the F whose mean is that of the squares of independent t on `nu` df. It exists only above 2 df."""
        mean = np.where(nu > 2, 1 / (1 - 2 / nu), 0).sum(axis=-1) / nu.shape[-1]
        matched = 2 * mean / (mean - 1)
        fewest = nu.min(axis=-1)
        if self.skips_small_df:
            return np.asarray(np.where(mean > 1, matched, fewest))
        return np.asarray(
            matched if (fewest > 2).all() else np.where(fewest > 2, matched, np.minimum(nu.mean(axis=-1), 2))
        )

    def stacked(self, rules: Sequence[Self]) -> Self:
        return replace(self, slopes=_stacked_slopes([rule.slopes for rule in rules]))


@stored("kenward-roger")
@dataclass(frozen=True, eq=False)
class KenwardRoger(Denominator):
    """Kenward and Roger (1997). The solution's covariance is the adjusted one; `slopes` are as for Satterthwaite."""

    slopes: Array
    unadjusted: Array
    description: str = "Standard errors and degrees of freedom: Kenward-Roger."
    least_df: float = 0.0

    def degrees(self, quadratic: Quadratic, covariance: Array, effect: TestedEffect) -> Array:
        return np.maximum(satterthwaite_df(quadratic(self.unadjusted), self.variance_slopes(quadratic)), self.least_df)

    def variance_slopes(self, quadratic: Quadratic) -> Array:
        return _along_axes(quadratic, self.slopes)

    def test(self, rows: Array, estimates: Array, covariance: Array, effect: TestedEffect) -> FTest:
        q = len(rows)
        if not q:
            return FTest(q)
        rows, estimates = orthonormal(rows, estimates)
        ratio = _weighted_squares(estimates, *_spectrum(rows @ covariance @ rows.T)) / q
        variances, axes = _spectrum(rows @ self.unadjusted @ rows.T)
        white = (axes / np.sqrt(variances)[..., None] @ rows)[..., None, :, :]
        changes = white @ self.slopes @ white.swapaxes(-1, -2)
        a1 = (np.trace(changes, axis1=-2, axis2=-1) ** 2).sum(axis=-1)
        a2 = (changes**2).sum(axis=(-3, -2, -1))
        df, scale = _kenward_roger_moments(q, a1, a2)
        valid = (df > 0) & (scale > 0) & ~np.isnan(ratio)
        return FTest(q, _where(valid, np.maximum(df, self.least_df)), _where(valid, scale * ratio))

    def stacked(self, rules: Sequence[Self]) -> Self:
        slopes = _stacked_slopes([rule.slopes for rule in rules])
        return replace(self, slopes=slopes, unadjusted=np.array([rule.unadjusted for rule in rules]))


def _kenward_roger_moments(q: int, a1: Array, a2: Array) -> tuple[Array, Array]:
    """The df and the factor of F that match its first two moments."""
    with np.errstate(divide="ignore", invalid="ignore"):
        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        rho = (1 + c1 * b) * (1 - a2 / q) ** 2 / (q * (1 - c2 * b) ** 2 * (1 - c3 * b))
        df = 4 + (q + 2) / (q * rho - 1)
        exact = np.abs(a1 - q * a2) <= 1e-9 * a1  # the formulas above then have this limit, but are 0/0 at 2 and 4 df
        return np.where(exact, 2 * q / a2, df), np.where(exact, 1.0, df * (1 - a2 / q) / (df - 2))
