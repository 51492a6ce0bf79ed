"""The ways to get degrees of freedom and an F test for any linear function of the coefficients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from linfit._base.arrays import Array
from linfit._base.storable import stored

Quadratic = Callable[[Array], Array]
"""Takes a matrix M, and gives the diagonal of K M K′ for the functions K at hand."""


@dataclass(frozen=True)
class Subject:
    """What is estimated or tested: the labels of its terms, and for a row of `anova` the type of the test."""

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

    def multiplier(self, subject: Subject) -> float:
        """What the solution's covariance is multiplied by."""
        return 1.0

    def degrees(self, quadratic: Quadratic, covariance: Array, subject: Subject) -> Array | float:
        """The df of each function."""
        raise NotImplementedError

    def variance_slopes(self, quadratic: Quadratic) -> Array | None:
        """For rules that have them: the derivatives of the functions' variances, a row for each axis of θ."""
        return None

    def test(self, rows: Array, estimates: Array, covariance: Array, subject: Subject) -> FTest:
        """The joint test that independent `rows` are zero, given their `estimates`."""
        if not len(rows):
            return FTest(0)
        df = float(np.min(self.degrees(lambda matrix: np.zeros(1), covariance, subject)))
        return FTest(len(rows), df, wald(rows, estimates, covariance) / len(rows))


def orthonormal(rows: Array, estimates: Array) -> tuple[Array, Array]:
    """The same hypothesis with orthonormal rows, so that no scale of the rows can spoil a test."""
    packed, reflectors = lapack.dgeqrf(rows.T, lwork=64 * len(rows))[:2]
    axes = lapack.dorgqr(packed, reflectors, lwork=64 * len(rows))[0].T
    return axes, lapack.dtrtrs(packed[: len(rows)], estimates, trans=1)[0]


def wald(rows: Array, estimates: Array, covariance: Array) -> float:
    rows, estimates = orthonormal(rows, estimates)
    middle = rows @ covariance @ rows.T
    if not np.isfinite(middle).all():
        return np.nan
    variances, axes = np.linalg.eigh(middle)
    if variances[0] <= 1e-14 * variances[-1]:
        return np.nan
    return float(((estimates @ axes) ** 2 / variances).sum())


@stored("fixed df")
@dataclass(frozen=True, eq=False)
class FixedDf(Denominator):
    """Degrees of freedom that do not depend on the estimates.

    Attributes
    ----------
    df : float
        Infinite for z and chi-square tests.
    by_term : dict
        The df of terms that have their own. As in SAS, an estimate takes those of the last term that it names.
    description : str
        A sentence for the notes of every table.
    """

    df: float
    by_term: dict[str, float] = field(default_factory=dict)
    description: str = ""

    def degrees(self, quadratic: Quadratic, covariance: Array, subject: Subject) -> float:
        df = self.by_term.get(subject.terms[-1], self.df) if subject.terms else self.df
        return df if df > 0 else np.nan


@stored("error term")
@dataclass(frozen=True, eq=False)
class ErrorTerm:
    ms: float
    df: float
    label: str = "Residual"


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

    def error(self, subject: Subject) -> ErrorTerm:
        errors = self.errors.get(str(subject.type or "own"), {})
        # A comparison of A stays one when its interactions are written out, so the lowest term decides.
        terms = sorted((term for term in subject.terms if term in errors), key=lambda term: self.degree[term] or np.inf)
        return errors[terms[0]] if terms else self.residual

    def multiplier(self, subject: Subject) -> float:
        ms = self.error(subject).ms
        return ms if ms >= 0 else np.nan

    def degrees(self, quadratic: Quadratic, covariance: Array, subject: Subject) -> float:
        return self.error(subject).df or np.nan

    def test(self, rows: Array, estimates: Array, covariance: Array, subject: Subject) -> FTest:
        error = self.error(subject)
        df = len(rows)
        ss = float((orthonormal(rows, estimates)[1] ** 2).sum()) if df else 0.0
        ratio = ss / df / error.ms if df and error.ms > 0 else np.nan
        return FTest(df, error.df, ratio, ss, *((error.ms, error.label) if self.errors else (None, None)))


@stored("satterthwaite")
@dataclass(frozen=True, eq=False)
class Satterthwaite(Denominator):
    """Satterthwaite's df.

    `slopes` are the derivatives of Φ along axes on which the covariance parameters are uncorrelated, with variance 1.
    """

    slopes: Array
    description: str = "Degrees of freedom: Satterthwaite."

    def degrees(self, quadratic: Quadratic, covariance: Array, subject: Subject) -> Array:
        return satterthwaite_df(quadratic(covariance), self.variance_slopes(quadratic))

    def variance_slopes(self, quadratic: Quadratic) -> Array:
        return np.array([quadratic(slope) for slope in self.slopes])

    def test(self, rows: Array, estimates: Array, covariance: Array, subject: Subject) -> FTest:
        q = len(rows)
        ratio = wald(rows, estimates, covariance) / q if q else np.nan
        if np.isnan(ratio):
            return FTest(q)
        axes = np.linalg.eigh(rows @ covariance @ rows.T)[1].T @ rows
        nu = self.degrees(lambda matrix: ((axes @ matrix) * axes).sum(axis=1), covariance, subject)
        if np.ptp(nu) <= 1e-8 * nu.max():
            return FTest(q, float(nu.mean()), ratio)
        # Fai and Cornelius match the mean of F, which exists only above 2 df.
        mean = float((nu[nu > 2] / (nu[nu > 2] - 2)).sum())
        return FTest(q, 2 * mean / (mean - q) if mean > q else float(nu.min()), ratio)


def satterthwaite_df(variances: Array, slopes: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 / ((slopes.reshape(len(slopes), len(variances)) / variances) ** 2).sum(axis=0)


@stored("kenward-roger")
@dataclass(frozen=True, eq=False)
class KenwardRoger(Denominator):
    """Kenward and Roger (1997). The solution's covariance is the adjusted one; `slopes` are as for Satterthwaite."""

    slopes: Array
    unadjusted: Array
    description: str = "Standard errors and degrees of freedom: Kenward-Roger."

    def degrees(self, quadratic: Quadratic, covariance: Array, subject: Subject) -> Array:
        return satterthwaite_df(quadratic(self.unadjusted), self.variance_slopes(quadratic))

    def variance_slopes(self, quadratic: Quadratic) -> Array:
        return np.array([quadratic(slope) for slope in self.slopes])

    def test(self, rows: Array, estimates: Array, covariance: Array, subject: Subject) -> FTest:
        q = len(rows)
        ratio = wald(rows, estimates, covariance) / q if q else np.nan
        if np.isnan(ratio):
            return FTest(q)
        rows = orthonormal(rows, estimates)[0]
        variances, axes = np.linalg.eigh(rows @ self.unadjusted @ rows.T)
        if variances[0] <= 0:
            return FTest(q)
        white = (axes / np.sqrt(variances)).T @ rows
        changes = white @ self.slopes @ white.T
        a1 = float((np.trace(changes, axis1=1, axis2=2) ** 2).sum())
        a2 = float((changes**2).sum())
        df, scale = _kenward_roger_moments(q, a1, a2)
        return FTest(q, df, scale * ratio) if df > 0 and scale > 0 else FTest(q)


def _kenward_roger_moments(q: int, a1: float, a2: float) -> tuple[float, float]:
    """The df and the factor of F that match its first two moments."""
    if not a2 > 0:
        return np.inf, 1.0
    if abs(a1 - q * a2) <= 1e-9 * a1:
        return 2 * q / a2, 1.0  # the limit of the formulas below, which are 0/0 at 2 and 4 df
    b = (a1 + 6 * a2) / (2 * q)
    g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    with np.errstate(divide="ignore", invalid="ignore"):
        rho = (1 + c1 * b) * (1 - a2 / q) ** 2 / (q * (1 - c2 * b) ** 2 * (1 - c3 * b))
        df = 4 + (q + 2) / (q * rho - 1)
        return float(df), float(df * (1 - a2 / q) / (df - 2))
