"""What each estimator's F tests are expected to be, at the true means and variances."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, listed
from linfit.contract.denominators import Subject, orthonormal, wald
from linfit.contract.estimator import Estimator, options_of
from linfit.design.design import Design
from linfit.design.hypotheses import hypothesis
from linfit.engine.derivatives import Derivatives
from linfit.engine.likelihood import Infeasible, Point
from linfit.engine.optimizer import Optimum
from linfit.engine.parameter_space import Cone
from linfit.engine.search import Estimate, moment_start, unidentified
from linfit.engine.system import System
from linfit.estimators.least_squares.ems import EMS
from linfit.estimators.least_squares.ols import OLS
from linfit.estimators.lmm import uncertainty
from linfit.estimators.lmm.estimator import ML, REML
from linfit.estimators.lmm.reporting import to_data_units
from linfit.simulation.covariances import Covariances, residual_roots
from linfit.simulation.noncentral import critical_f, f_power
from linfit.simulation.study import with_noise

_NEGLIGIBLE = 1e-3  # of a variance: a lack of fit this small is rounding in the user's means
_APPROXIMATE = "The power is exact only where the F test is, as in a balanced design; simulated_power checks it."
_LEFT_OUT = (
    "The means vary in a way that the fixed terms do not describe. That would inflate the estimated variances, which "
    "this power ignores. Add the term, move its effects into variances=, or use simulated_power."
)


@dataclass(frozen=True)
class ExpectedTest:
    df: int
    den_df: float = np.nan
    noncentrality: float = np.nan
    power: float = np.nan


class ExpectedTests(ABC):
    """`design` has the true means as its response."""

    def __init__(self, design: Design, truth: Covariances, kind: int) -> None:
        self.design = design
        self.truth = truth
        self.kind = kind
        self.notes: list[str] = []
        self.caveats: list[str] = []

    @abstractmethod
    def test(self, label: str, rows: Array, alpha: float) -> ExpectedTest:
        """The test of a term, whose hypothesis has the `rows`."""

    def _sum_of_squares(self, rows: Array) -> float:
        coordinates = self.design.least_squares.coordinates
        return float((orthonormal(rows, self._estimates(rows, coordinates))[1] ** 2).sum())

    @staticmethod
    def _estimates(rows: Array, coefficients: Array) -> Array:
        """L β, in which what is only rounding error is exactly 0."""
        estimates = rows @ coefficients
        sizes = np.linalg.norm(rows, axis=1) * np.linalg.norm(coefficients)
        return np.where(np.abs(estimates) > 1e-14 * sizes, estimates, 0)


def expected_tests(estimator: Estimator) -> Callable[[Design, Covariances, int | None], ExpectedTests]:
    """What makes an estimator's tests of a given type, or of its default one."""
    if type(estimator) is OLS and estimator == OLS():
        return lambda design, truth, kind: _LeastSquares(
            design, truth, kind or design.layout.conventions.least_squares_type
        )
    if isinstance(estimator, EMS) and not estimator.restricted:
        return lambda design, truth, kind: _MeanSquares(design, truth, kind or int(estimator.type))
    if isinstance(estimator, REML | ML) and estimator.covariance == "model":
        return lambda design, truth, kind: _Mixed(design, truth, kind or 3, estimator)
    chosen = [f"{name}={value!r}" for name, value in options_of(estimator).items() if value and value != "model"]
    raise LinfitError(
        f"There is no formula for the power of method {estimator.name!r}{' with ' * bool(chosen)}{listed(chosen)}. "
        "Use linfit.planning.simulated_power."
    )


def _no_variance() -> LinfitError:
    return LinfitError("These variances leave some contrast without error. Give a residual variance above 0.")


class _LeastSquares(ExpectedTests):
    def __init__(self, design: Design, truth: Covariances, kind: int) -> None:
        super().__init__(design, truth, kind)
        self.variance = float(truth.residual[0])
        fitted = design.least_squares
        if not self.variance > 0:
            raise _no_variance()
        self.df, self.lack_of_fit = (
            design.layout.n - fitted.span.rank,
            0 if fitted.exact else fitted.rss / self.variance,
        )
        if self.lack_of_fit > _NEGLIGIBLE:
            self.notes.append(
                "The means vary in a way that the formula does not describe. The power allows for the larger residual "
                f"(a denominator with noncentrality {self.lack_of_fit:.4g})."
            )

    def test(self, label: str, rows: Array, alpha: float) -> ExpectedTest:
        noncentrality = self._sum_of_squares(rows) / self.variance
        power = f_power(alpha, len(rows), self.df, noncentrality, self.lack_of_fit)
        return ExpectedTest(len(rows), self.df, noncentrality, power)


class _MeanSquares(ExpectedTests):
    """Each mean square is set to its expectation. A random term's F is then a multiple of a central one."""

    def __init__(self, design: Design, truth: Covariances, kind: int) -> None:
        super().__init__(design, truth, kind)
        if not truth.residual[0] > 0:
            raise _no_variance()
        layout = design.layout
        solution = EMS(type=kind).fit(noisy := with_noise(design))
        table = solution.tables[f"ems {kind}"]
        self.random = [term.label for term in layout.random] + ["Residual"]
        columns = [table.columns.index(label) for label in self.random]
        self.expected = {str(label): row[columns] for label, row in zip(table.rows, table.values, strict=True)}
        self.variances = np.array([*(matrix[0, 0] for matrix in truth.random), truth.residual[0]])
        self.degrees = {"Residual": layout.n - noisy.span.rank} | {
            term.label: len(hypothesis(layout, noisy.span, number, kind).rows)
            for number, term in enumerate(layout.terms)
            if term.random
        }
        fixed = design.span.factor[:, [not layout.terms[owner].random for owner in layout.owners]]
        coordinates = design.least_squares.coordinates
        outside = coordinates - fixed @ np.linalg.lstsq(fixed, coordinates, rcond=None)[0]
        left_out = design.least_squares.rss + outside @ outside > _NEGLIGIBLE * truth.residual[0]
        self.caveats += [*solution.caveats, *[_LEFT_OUT] * bool(left_out)]
        self.notes += ["Each term is tested against the mean squares that its expectation calls for.", _APPROXIMATE]
        if layout.random:
            self.notes.append("A random term has no noncentrality: its power is that to detect its variance.")

    def test(self, label: str, rows: Array, alpha: float) -> ExpectedTest:
        df = len(rows)
        usable = [name for name in self.random if self.degrees[name]]
        target = np.where(np.array(self.random) == label, 0, self.expected[label])
        squares = np.array([self.expected[name] for name in usable]).reshape(len(usable), len(target))
        weights = np.linalg.lstsq(squares.T, target, rcond=None)[0]
        if np.abs(weights @ squares - target).max() > 1e-8 * target.max():
            return ExpectedTest(df)
        parts = weights * (squares @ self.variances)
        error = float(target @ self.variances)
        den_df = error**2 / float((parts**2 / [self.degrees[name] for name in usable]).sum())
        if label in self.random:
            ratio = error / float(self.expected[label] @ self.variances)
            return ExpectedTest(df, den_df, power=special.fdtrc(df, den_df, ratio * critical_f(alpha, df, den_df)))
        noncentrality = self._sum_of_squares(rows) / error
        return ExpectedTest(df, den_df, noncentrality, f_power(alpha, df, den_df, noncentrality))


class _Mixed(ExpectedTests):
    """The engine is evaluated at the true variances, with the expected information, and nothing is estimated."""

    def __init__(self, design: Design, truth: Covariances, kind: int, estimator: REML | ML) -> None:
        super().__init__(design, truth, kind)
        layout = design.layout
        fitted = design.least_squares
        self.restricted = estimator.restricted
        if layout.n <= fitted.span.rank:
            raise LinfitError("The fixed terms use up every row, so no variance can be estimated. Add replicates.")
        typical = max(float((roots**2).sum(axis=-1).max()) for _, roots in residual_roots(design, truth.residual))
        typical = typical or max([float(matrix.max()) for matrix in truth.random], default=0.0)
        if not typical:
            raise _no_variance()
        system = System(noisy := with_noise(design, typical**0.5))
        point, ddf = self._point(system), estimator.ddf_for(layout)
        derivatives = Derivatives(point)
        self.adjusted, self.denominator = uncertainty.fixed_covariance(noisy, derivatives, self._axes(derivatives), ddf)
        self.covariance = system.unit**2 * point.phi
        self.coefficients = fitted.coordinates
        if not fitted.exact and fitted.rss > 1e-16 * typical:
            # Where the fixed terms do not fit the means exactly, generalized and ordinary least squares differ.
            misfit = System(design)
            self.coefficients = fitted.coordinates + misfit.unit * self._point(misfit).beta
            self.caveats += [_LEFT_OUT] * bool(fitted.rss > _NEGLIGIBLE * typical)
        self.notes += [self.denominator.description, _APPROXIMATE]
        if not self.restricted:
            self.notes.append("ML underestimates variances, so in a small design its tests reject more often.")
        if zero := [t.label for t, matrix in zip(layout.random, truth.random, strict=True) if not matrix.any()]:
            self.notes.append(
                f"The variance of {listed(zero)} is 0, but it is still estimated, which the df allow for."
            )

    def _point(self, system: System) -> Point:
        by_term = dict(zip(self.design.layout.random, self.truth.random, strict=True))
        values = [by_term[c.term][np.ix_(c.slopes, c.slopes)][np.tril_indices(c.width)] for c in system.components]
        theta = np.linalg.solve(to_data_units(system), np.concatenate([*values, self.truth.residual]))
        try:
            return Point(system, theta, self.restricted)
        except Infeasible:
            raise _no_variance() from None

    def _axes(self, derivatives: Derivatives) -> Array:
        """A root of the covariance of the estimated variances. None is on a boundary, so the df are continuous at 0."""
        system = derivatives.system
        start, sizes = moment_start(system)
        held, caveats = unidentified(Derivatives(Point(system, start, True)), sizes)
        found = Estimate(Optimum(derivatives, True, 0), Cone.unbounded(held), ())
        axes, flat = uncertainty.parameter_axes(found, "expected")
        self.caveats += [*caveats, *flat]
        return axes

    def test(self, label: str, rows: Array, alpha: float) -> ExpectedTest:
        estimates = self._estimates(rows, self.coefficients)
        den_df = self.denominator.test(rows, estimates, self.adjusted, Subject((label,), self.kind)).den_df
        # Kenward and Roger's factors undo the bias of estimated variances, so the true ones take none of them.
        noncentrality = wald(rows, estimates, self.covariance)
        return ExpectedTest(len(rows), den_df, noncentrality, f_power(alpha, len(rows), den_df, noncentrality))
