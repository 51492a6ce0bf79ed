"""The estimator of generalized linear models."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from linfit._base.arrays import Array, Level
from linfit._base.errors import LinfitError, check_choice, check_number
from linfit._base.storable import Deferred
from linfit.contract.denominators import FixedDf
from linfit.contract.distribution import Distribution
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Likelihood, Solution
from linfit.contract.table import Table
from linfit.design.design import Design
from linfit.design.variables import Needs
from linfit.estimators.glm.dispersion import best_dispersion, scale_neg2ll, theta_information
from linfit.estimators.glm.families import Family, Readings, link_of
from linfit.estimators.glm.likelihood import Problem, crossed_information, separation_caveats
from linfit.estimators.glm.outcome import Outcome, outcome_needs, read_outcome
from linfit.estimators.glm.residuals import Departures
from linfit.estimators.least_squares.sums import information_criteria
from linfit.estimators.newton import NOT_CONVERGED, Maximum, orthonormal_or_none, whitener
from linfit.estimators.ratio_tests import ratio_tests
from linfit.estimators.sandwich import COVARIANCES, Meat, Names, cluster_meat, column_list, row_meat
from linfit.estimators.survey import Survey, check_survey, survey_meat, with_sampling

_SOURCES = {"pearson": "Pearson's χ² over its df", "deviance": "the deviance over its df", "ml": "maximum likelihood"}


def ratio_name(family: Family) -> str | None:
    if family.link != "log":
        return None
    return "rate ratio" if family.counts else "risk ratio" if family.name == "binomial" else None


def likelihood_kind(family: Family, outcome: Outcome, dispersion: str | float = 1.0) -> str:
    """Models compare only if they share the distribution, link, event, trials, offset and rule for the dispersion."""
    rule = dispersion if isinstance(dispersion, str) else float(dispersion)
    return " ".join([family.name, family.link, str(family.k), str(rule), *outcome.remarks])


@dataclass(frozen=True, kw_only=True)
class GLM(Estimator):
    """Generalized linear models by maximum likelihood, as in R's `glm` and PROC GENMOD.

    Parameters
    ----------
    family : {"gaussian", "binomial", "poisson", "gamma", "negative-binomial"}
    link : {"identity", "logit", "probit", "cloglog", "log", "inverse", "sqrt"}, optional
        The default is identity, logit, log, inverse and log for the five families.
    offset : str, optional
        A column that is added to the linear predictor, such as the logarithm of the exposure.
    event : level, optional
        The modelled level of a binary response. The default is the last.
    trials : str, optional
        The column of binomial trials. The response then counts the events.
    dispersion : {"pearson", "deviance", "ml"} or float, optional
        The factor of the variance. The default is 1; for the gaussian and gamma families it is "pearson", or "ml"
        under `like="sas"`.
    theta : float, optional
        Fixes θ in the negative binomial's variance μ + μ²/θ, which is otherwise estimated.
    information : {"expected", "observed"}, optional
        The default is "expected", or "observed" under `like="sas"` without a survey.
    covariance : {"model", "hc0", "hc1", "hc2", "hc3"}
        The model's covariance, or a sandwich.
    cluster : str or list of str, optional
        Columns that name independent clusters. The sandwich is then over them ("hc0" unless another is named).
    survey : Survey, optional
        A sample design, for design-based inference.

    Examples
    --------
    >>> import linfit
    >>> trial = {"arm": ["drug", "placebo"], "cured": [30, 15], "patients": [50, 50]}
    >>> m = linfit.fit("cured ~ arm", trial, family="binomial", trials="patients")
    >>> m.lsmeans("arm", scale="response").diff().table[["estimate", "lower", "upper"]].round(3)
                    estimate  lower  upper
    drug / placebo       3.5  1.529  8.012
    """

    name = "glm"
    family: str = "gaussian"
    link: str | None = None
    offset: str | None = None
    event: Level | None = None
    trials: str | None = None
    dispersion: str | float | None = None
    theta: float | None = None
    information: str | None = None
    covariance: str = "model"
    cluster: Names = None
    survey: Survey | None = None

    def __post_init__(self) -> None:
        check_survey(self.survey, self.cluster, check_choice("covariance", self.covariance, COVARIANCES) != "model")
        if self.information is not None:
            check_choice("information", self.information, ("expected", "observed"))
        if self.theta is not None and (self.family != "negative-binomial" or check_number("theta", self.theta) <= 0):
            raise LinfitError("theta= takes a number above 0, and goes with family='negative-binomial'.")
        has_scale = self._family.has_scale
        if isinstance(self.dispersion, str):
            if check_choice("dispersion", self.dispersion, _SOURCES) == "ml" and not has_scale:
                raise LinfitError(f"The {self.family} likelihood has no dispersion. Use dispersion='pearson'.")
        elif self.dispersion is not None and check_number("dispersion", self.dispersion) <= 0:
            raise LinfitError(f"The dispersion must be above 0, not {self.dispersion!r}.")
        if self.dispersion is not None and self._robust:
            raise LinfitError("A robust or survey covariance does not use the dispersion. Leave out dispersion=.")
        self.needs()

    @property
    def _family(self) -> Family:
        return Family(self.family, link_of(self.family, self.link), 1 / self.theta if self.theta else 0.0)

    @property
    def _robust(self) -> bool:
        return self.covariance != "model" or bool(self.cluster) or self.survey is not None

    def needs(self) -> Needs:
        needs = outcome_needs(self.family, self.offset, self.event, self.trials)
        return with_sampling(needs, self.survey, self.cluster)

    def _outcome(self, design: Design) -> Outcome:
        quasi = self._robust or self.dispersion is not None
        outcome = read_outcome(design, self._family, self.offset, self.event, self.trials, quasi)
        if self.survey is None:
            return outcome
        # Sampling weights add up to the population. Left so, they would inflate the residuals and the deviance.
        return replace(outcome, multiples=outcome.multiples / np.average(design.weights, weights=design.freq))

    def _problem(self, design: Design) -> Problem:
        free_theta = self.family == "negative-binomial" and self.theta is None
        return Problem(self._family, self._outcome(design), design.matrix(), free_theta)

    def _rule(self, design: Design) -> str | float:
        default = design.layout.conventions.dispersion if self._family.has_scale else 1.0
        return default if self.dispersion is None else self.dispersion

    def fit(self, design: Design) -> Solution:
        problem = self._problem(design)
        layout = design.layout
        found = problem.full_maximum()
        readings = problem.readings(found.predictor)
        rule = self._rule(design)
        stats = self._statistics(design, problem, readings) | {"converged": found.converged}
        covariance, meat = self._covariance(design, problem, found, readings)
        caveats = [
            *problem.outcome.caveats,
            *separation_caveats(design, problem, found),
            *(meat.caveats if meat else ()),
        ]
        if not found.converged:
            caveats.append(f"{NOT_CONVERGED} A mean may be at the edge of its range: try the default link.")
        if problem.free_theta and not readings.family.k:
            caveats.append("The counts vary no more than Poisson counts, so θ is infinite. Use family='poisson'.")
        if not stats["dispersion"] > 0:
            covariance = covariance * np.nan
            caveats.append("The model fits exactly, so there is no dispersion to test against. Drop a term.")
        t_tests = isinstance(rule, str) and rule != "ml" and layout.conventions.dispersion_gives_t_tests
        denominator = FixedDf(float(layout.n - design.span.rank) if t_tests else np.inf)
        if meat is not None:
            denominator = FixedDf(float(meat.df) if self.survey or t_tests else np.inf, description=meat.description)
        elif rule != 1:
            source = f"estimated by {_SOURCES[rule]}" if isinstance(rule, str) else "fixed"
            denominator = replace(denominator, description=f"The dispersion is {stats['dispersion']:.6g}, {source}.")
        solution = Solution(
            coefficients=found.coefficients,
            covariance=covariance * (1 if meat else stats["dispersion"]),
            denominator=denominator,
            method=f"{'Survey-weighted g' if self.survey else 'G'}eneralized linear model "
            f"({self.family}, {problem.family.link} link)",
            link=problem.family.link,
            family=self.family,
            stats=stats,
            caveats=tuple(caveats),
            remarks=problem.outcome.remarks,
            ratio=ratio_name(problem.family),
            offset=self.offset,
            default_type=layout.conventions.least_squares_type,
            conditions_tests=layout.conventions.conditions_tests,
            undetermined=orthonormal_or_none(found.diverging),
        )
        if self.survey is not None:
            kept = {name: value for name, value in stats.items() if name not in ("neg2ll", "aic", "aicc", "bic")}
            return replace(solution, stats=kept | {"df_resid": denominator.df})
        return solution if meat else self._with_likelihood(design, problem, solution)

    def _with_likelihood(self, design: Design, problem: Problem, solution: Solution) -> Solution:
        stats = solution.stats
        rule = self._rule(design)
        kind = likelihood_kind(problem.family, problem.outcome, rule)
        likelihood = Likelihood(stats["neg2ll"], self._parameters(design, problem), kind)
        if rule not in (1, "ml") and not problem.free_theta:
            likelihood = replace(likelihood, deviance=stats["deviance"], dispersion=stats["dispersion"])
        normal = (self.family, solution.link) == ("gaussian", "identity")
        solution = replace(
            solution,
            likelihood=None if problem.free_theta and rule != 1 else likelihood,
            noise=np.array([[stats["dispersion"]]]) if normal else None,
        )
        if solution.likelihood is None:
            return solution
        return replace(solution, ratio_tests=Deferred(self.ratio_tests, design, solution, 3))

    def _parameters(self, design: Design, problem: Problem) -> int:
        return design.span.rank + (
            problem.free_theta or (problem.family.has_scale and isinstance(self._rule(design), str))
        )

    def _neg2ll(self, design: Design, problem: Problem, readings: Readings) -> float:
        deviance = float(readings.deviances.sum())
        rule = self._rule(design)
        y = readings.y
        if not problem.family.has_scale:
            return deviance + problem.outcome.saturated_neg2ll(readings.family)
        weights, freq = design.weights, design.freq
        if isinstance(rule, str):
            if self.family == "gamma" and rule != "ml":  # R's figure, in which weights count as frequencies
                weights, freq = np.ones(len(y)), weights * freq
            rule = best_dispersion(self.family, weights, freq, deviance)[0] if rule == "ml" else deviance / freq.sum()
        return scale_neg2ll(self.family, y, weights, freq, deviance, rule)

    def _statistics(self, design: Design, problem: Problem, readings: Readings) -> dict[str, float]:
        rule = self._rule(design)
        spare = design.layout.n - design.span.rank
        stats = {"deviance": float(readings.deviances.sum()), "pearson": float((readings.pearson**2).sum())}
        exact = not spare or np.abs(readings.raw).max() <= 1e-12 * np.abs(readings.y).max()
        held = Problem(readings.family, problem.outcome, problem.matrix[:, : int(design.layout.intercept)])
        null = held.maximum(np.eye(held.matrix.shape[1]))
        stats["null_deviance"] = 2 * null.local.value if null and null.converged else np.nan
        if not isinstance(rule, str) or exact:
            stats["dispersion"] = np.nan if isinstance(rule, str) else float(rule)
        elif rule == "ml":
            found = best_dispersion(self.family, readings.weights / design.freq, design.freq, stats["deviance"])
            stats["dispersion"], stats["dispersion_se"] = found
        else:
            stats["dispersion"] = stats[rule] / spare
        if self.family == "negative-binomial":
            stats["theta"] = theta = 1 / readings.family.k if readings.family.k else np.inf
            if problem.free_theta and readings.family.k:
                stats["theta_se"] = self._theta_se(design, problem, readings, theta)
        neg2ll = np.nan if exact and problem.family.has_scale else self._neg2ll(design, problem, readings)
        return {
            **stats,
            "neg2ll": neg2ll,
            **information_criteria(neg2ll, self._parameters(design, problem), design.layout.n),
        }

    def _observed(self, design: Design) -> bool:
        default = "expected" if self.survey else design.layout.conventions.glm_information
        return (self.information or default) == "observed"

    def _theta_se(self, design: Design, problem: Problem, readings: Readings, theta: float) -> float:
        information = theta_information(readings.y, readings.mean, readings.weights, theta)
        matrix = problem.matrix
        if self._observed(design):
            crossed = crossed_information(readings, theta, matrix)
            information -= float(((crossed @ whitener(matrix.T @ (matrix * readings.observed[:, None]))) ** 2).sum())
        return information**-0.5 if information > 0 else np.nan

    def _covariance(
        self, design: Design, problem: Problem, found: Maximum, readings: Readings
    ) -> tuple[Array, Meat | None]:
        """The inverse information for a dispersion of 1, or a sandwich with its middle."""
        columns = problem.matrix @ found.basis
        white = whitener(columns.T @ (columns * readings.expected[:, None]))
        columns = columns @ white
        basis = found.basis @ white
        bread = basis
        if self._observed(design):
            bread = basis @ np.linalg.pinv(problem.observed_information(readings, columns), hermitian=True)
        if not self._robust:
            return bread @ basis.T, None
        roots = np.sqrt(readings.expected / design.freq)
        scores = readings.score / design.freq
        if self.survey is not None:
            meat = survey_meat(design, self.survey, columns * scores[:, None], design.span.rank)
        elif self.cluster:
            kind = self.covariance.replace("model", "hc0")
            counted = design.layout.conventions.counts_clusters
            names = column_list("cluster", self.cluster)
            meat = cluster_meat(design, columns * roots[:, None], scores / roots, kind, names, counted)
        else:
            meat = row_meat(design, columns * roots[:, None], scores / roots, self.covariance)
        return bread @ meat.matrix @ bread.T, meat

    def ratio_tests(self, design: Design, solution: Solution, kind: int) -> Table:
        problem, rule = self._problem(design), self._rule(design)

        def refit(basis: Array) -> tuple[float, int]:
            if (found := problem.maximum(basis)) is None or not found.converged:
                return np.nan, basis.shape[1]
            if rule == "ml":
                return self._neg2ll(design, problem, problem.readings(found.predictor)), basis.shape[1]
            return 2 * found.local.value / solution.stats["dispersion"], basis.shape[1]

        moments = rule in ("pearson", "deviance")
        return ratio_tests(design, kind, refit, design.layout.n - design.span.rank if moments else np.inf)

    def _departures(self, design: Design, solution: Solution, fitted: Array) -> Departures:
        family = replace(self._family, k=1 / solution.stats.get("theta", np.inf))
        return Departures(design, solution, family, self._outcome(design), fitted)

    def distribution(self) -> Distribution:
        if self._robust or (self.dispersion not in (None, 1) and not self._family.has_scale):
            raise LinfitError(
                "A fit with a robust covariance, cluster=, survey= or dispersion= has no model of its errors to draw "
                "from. Fit without it, and allow for overdispersion by a random term or the negative binomial."
            )
        return Distribution(self._family.name, self._family.link, self.offset, self.trials)

    def observed(self, design: Design) -> tuple[Array, Array]:
        outcome = self._outcome(design)
        return outcome.y, outcome.weights / design.freq

    def residuals(self, design: Design, solution: Solution, fitted: Array, kind: str) -> Array:
        return self._departures(design, solution, fitted).residuals(kind)

    def influence(self, design: Design, solution: Solution, fitted: Array) -> dict[str, Array]:
        return self._departures(design, solution, fitted).influence()
