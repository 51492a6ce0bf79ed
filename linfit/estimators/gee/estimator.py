"""The estimator of generalized estimating equations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, check_choice, listed
from linfit._base.notes import Note
from linfit._base.storable import Deferred
from linfit.contract.denominators import FixedDf
from linfit.contract.distribution import Distribution
from linfit.contract.solution import Solution
from linfit.contract.table import Table
from linfit.contract.variances import Variances
from linfit.covariance import STRUCTURES, Unstructured, serial
from linfit.design.cells import is_nested
from linfit.design.design import Design
from linfit.design.variables import Needs
from linfit.estimators.gee.correlation import Autoregressive, Exchangeable, Independent, Tabulated
from linfit.estimators.gee.equations import Equations, Root
from linfit.estimators.glm.base import FamilyEstimator, check_dispersion, check_theta, checked_matrix
from linfit.estimators.glm.families import Readings, saturated_log_likelihoods
from linfit.estimators.glm.likelihood import Problem, separation_caveats, weighted_products
from linfit.estimators.lmm.estimator import REML
from linfit.estimators.lmm.problem import covariance_of
from linfit.estimators.newton import Maximum, not_converged, orthonormal_or_none
from linfit.estimators.ratio_tests import nested_models, table_of_tests
from linfit.estimators.sandwich import Names, adjusted_meat, column_list, groups_of, without_lone_tests
from linfit.linalg import whitener

_SANDWICHES = {"empirical": "", "hc2": ", with the leverages of HC2", "hc3": ", with the leverages of HC3"}
_MOST_TIMES_SHOWN = 200
_FEW_CLUSTERS = 30


@dataclass(frozen=True, kw_only=True)
class GEE(FamilyEstimator):
    """Generalized estimating equations for clustered and longitudinal data, as in PROC GENMOD's REPEATED.

    The coefficients describe population averages. The working correlation is a term of the formula: `cs(visit | id)`
    is exchangeable, and the others are `ar1`, `us` and `toep`. With `cluster=` alone it is independence.

    Parameters
    ----------
    family : {"gaussian", "binomial", "poisson", "gamma", "negative-binomial"}
    link, offset, event, trials : optional
        As for `GLM`.
    theta : float, optional
        The negative binomial's θ. The default is its estimate under independence.
    dispersion : float, optional
        The scale φ of the model's covariance and of QIC. The default is 1 for a binary response, and otherwise
        Pearson's χ² over n − p. The correlations are always relative to the latter.
    covariance : {"empirical", "model", "hc2", "hc3"}
        The plain sandwich, the covariance if the working correlation is true, or a sandwich for few clusters:
        "hc2" is Kauermann and Carroll's, and "hc3" is Mancl and DeRouen's.
    cluster : str or list of str, optional
        Columns that name independent clusters. The default is the subject of the working correlation.

    Examples
    --------
    >>> import linfit
    >>> visits = {"id": sorted("abcdef" * 3), "week": [0, 1, 2] * 6}
    >>> visits["seizures"] = [9, 7, 4, 3, 1, 2, 12, 8, 9, 5, 5, 2, 7, 3, 3, 2, 3, 0]
    >>> m = linfit.fit("seizures ~ week + cs(week | id)", visits, family="poisson", method="gee")
    >>> m.coefficients(scale="response").table.loc[["week"], ["estimate", "lower", "upper"]].round(2)
          estimate  lower  upper
    week      0.72   0.63   0.83
    """

    name = "gee"
    theta: float | None = None
    dispersion: float | None = None
    covariance: Literal["empirical", "model", "hc2", "hc3"] = "empirical"
    cluster: Names = None

    def __post_init__(self) -> None:
        if self._family.name == "beta":
            raise LinfitError("GEE models only a mean and a variance. For proportions use family='binomial'.")
        check_theta(self.family, self.theta)
        check_choice("covariance", self.covariance, ("model", *_SANDWICHES))
        if self.dispersion is not None:
            check_dispersion(self.dispersion)
        self.needs()

    @property
    def _quasi(self) -> bool:
        return True

    def needs(self) -> Needs:
        return replace(super().needs(), residual=True, labels=column_list("cluster", self.cluster))

    def _equations(self, design: Design) -> tuple[Equations, Maximum]:
        """The equations, and the fit under independence."""
        correlation, clusters = self._grouping(design)
        free_theta = self.family == "negative-binomial" and self.theta is None
        family = self._family.with_theta(self.theta or np.inf)
        problem = Problem(family, self._outcome(design), checked_matrix(design, 7), free_theta)
        start, readings = problem.solved()
        problem = replace(problem, family=readings.family, free_theta=False)
        return Equations(problem, correlation, clusters, design.freq, design.layout.n - design.span.rank), start

    def _grouping(self, design: Design) -> tuple[Independent, Codes]:
        names = column_list("cluster", self.cluster)
        clusters = groups_of(design, names)[0]
        if design.layout.residual is not None:
            correlation = _working_correlation(design)
            if names and not is_nested(correlation.subjects, clusters):
                raise LinfitError(f"Each subject must lie within one cluster of {listed(names)}. Leave out cluster=.")
            clusters = clusters if names else correlation.subjects
        elif names:
            correlation = Independent(clusters, clusters, (), design.span.rank)
        else:
            raise LinfitError(
                "GEE needs to know which rows belong together. Add a working correlation, such as cs(visit | id), or "
                "give cluster='id' for independence."
            )
        if not clusters.any():
            raise LinfitError("There is one cluster, which shows no variation. Name a finer subject or cluster.")
        return correlation, clusters

    def fit(self, design: Design) -> Solution:
        equations, start = self._equations(design)
        problem = equations.problem
        conventions = design.layout.conventions
        root = equations.solve(start)
        binary = self.family == "binomial" and np.isin(problem.outcome.y * problem.outcome.trials, (0, 1)).all()
        scale = self.dispersion or (1.0 if binary and problem.outcome.trials.max() == 1 else root.scale)
        basis = start.basis @ whitener(weighted_products(root.rows @ start.basis, design.freq))
        plain = adjusted_meat(design, root.rows @ basis, root.residuals, "hc0", equations.clusters)
        meat = plain
        if self.covariance in ("hc2", "hc3"):
            meat = adjusted_meat(design, root.rows @ basis, root.residuals, self.covariance, equations.clusters)
        count = int(plain.df) + 1
        covariance: Array = scale * basis @ basis.T
        description = "Standard errors: model-based, so they hold only if the working correlation is true."
        caveats = _caveats(design, problem, start, root)
        if self.covariance != "model":
            covariance = meat.between(basis)
            description = (
                f"Standard errors: empirical (sandwich) over {count:,} clusters{_SANDWICHES[self.covariance]}."
            )
            caveats += meat.caveats
        if self.covariance == "empirical" and count < _FEW_CLUSTERS:
            description += " With so few they tend to be too small; covariance='hc3' allows for that."
        misfit = _quasi_deviance(root.readings) / (scale or np.nan)
        penalty = np.vdot(weighted_products(problem.matrix @ basis, root.readings.expected), plain.matrix)
        stats = {
            "pearson": float((root.readings.pearson**2).sum()),
            "dispersion": scale,
            "clusters": count,
            "qic": misfit + 2 * float(penalty) / (scale or np.nan),
            "qicu": misfit + 2 * design.span.rank,
            "converged": root.converged,
        }
        if self.family == "negative-binomial":
            stats["theta"] = problem.family.theta
        solution = Solution(
            coefficients=root.coefficients,
            covariance=covariance,
            denominator=FixedDf(np.inf, description=description),
            method=f"Generalized estimating equations ({self.family}, {problem.family.link} link, "
            f"{equations.correlation.name} working correlation)",
            link=problem.family.link,
            family=self.family,
            stats=stats,
            caveats=tuple(caveats),
            variances=_variances(equations.correlation, root) if design.layout.residual else None,
            remarks=problem.outcome.remarks,
            ratio=problem.family.ratio,
            offset=self.offset,
            default_type=conventions.least_squares_type,
            conditions_tests=conventions.conditions_tests,
            undetermined=orthonormal_or_none(start.diverging),
        )
        if self.covariance != "model":
            solution = without_lone_tests(solution, design, equations.clusters)
        return replace(solution, score_tests=Deferred(self.score_tests, design, solution, 3))

    def score_tests(self, design: Design, solution: Solution, kind: int) -> Table:
        equations = self._equations(design)[0]
        return table_of_tests({label: equations.score_test(*rows) for label, *rows in nested_models(design, kind)})

    def restricted_test(
        self, design: Design, solution: Solution, rows: Array, test: Literal["lr", "score"]
    ) -> tuple[int, float, float]:
        if test != "score":
            return super().restricted_test(design, solution, rows, test)
        return self._equations(design)[0].score_test(rows[:0], rows)

    def distribution(self) -> Distribution:
        objection = "GEE has no model of its errors to draw from. Fit a mixed model."
        return Distribution(self.family, self._family.link, self.offset, self.trials, objection)


def _working_correlation(design: Design) -> Independent:
    term = design.layout.residual
    assert term is not None
    kind = STRUCTURES[term.structure]
    unstructured = kind is Unstructured and not term.order
    if (
        term.group
        or term.second
        or not (unstructured or kind.exchangeable or kind in (serial.Autoregressive, serial.Toeplitz))
    ):
        raise LinfitError(
            f"GEE has no working correlation {term.label}. It takes cs, ar1, us and toep, without groups. For other "
            "structures use method='rmpl' with covariance='empirical'."
        )
    side = covariance_of(design, REML(), (design.rows.codes, design.rows.numeric)).residual
    assert side.subjects is not None and side.points is not None
    arguments = side.subjects, side.points, term.times, design.span.rank
    if kind.exchangeable:
        return Exchangeable(*arguments)
    if kind is serial.Autoregressive:
        return Autoregressive(*arguments)
    return Tabulated(*arguments, None if unstructured else min(term.order or len(term.times), len(term.times)))


def _quasi_deviance(readings: Readings) -> float:
    """−2 Q, for the quasi-likelihood Q of independent rows with the constants that PROC GENMOD keeps."""
    y = readings.y
    match readings.family.name:
        case "binomial":
            saturated = special.xlogy(y, y) + special.xlogy(1 - y, 1 - y)
        case "gamma":
            saturated = -1 - np.log(y)
        case "gaussian":
            saturated = 0 * y
        case _:
            saturated = saturated_log_likelihoods(readings.family, y, y) + special.gammaln(y + 1)
    return float(readings.deviances.sum() - 2 * readings.weights @ saturated)


def _variances(correlation: Independent, root: Root) -> Variances:
    """The moment estimates have no standard errors."""
    labels = (*correlation.labels, "Residual")
    times = tuple(correlation.levels[:_MOST_TIMES_SHOWN])
    notes = ("This is the working correlation, times Pearson's scale.",)
    return Variances(
        labels=labels,
        roles=("other",) * len(correlation.labels) + ("residual",),
        wald=(False,) * len(labels),
        values=np.append(root.parameters, root.scale),
        covariance=np.full((len(labels), len(labels)), np.nan),
        residual={"": Table(times, times, root.scale * correlation.matrix(root.parameters, len(times)), notes)},
    )


def _caveats(design: Design, problem: Problem, start: Maximum, root: Root) -> list[str]:
    caveats: list[str] = [*separation_caveats(design, problem, start, "Merge levels or drop the term.")]
    if not root.converged:
        caveats.append(not_converged("Try a simpler working correlation, or the default link."))
    if root.shrunk:
        text = (
            "The moments give no positive definite working correlation, so it was shrunk until they do. The estimates "
            "may be unstable: try a simpler structure."
        )
        caveats.append(Note(text, "boundary"))
    return caveats
