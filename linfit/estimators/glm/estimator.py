"""The estimator of generalized linear models."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_choice, check_flag
from linfit._base.notes import Note
from linfit.contract.denominators import FixedDf
from linfit.contract.distribution import Distribution
from linfit.contract.solution import Likelihood, Solution
from linfit.design.design import Design
from linfit.design.variables import Needs
from linfit.estimators.glm.base import FamilyEstimator, check_dispersion, check_theta, checked_matrix, theta_name
from linfit.estimators.glm.dispersion import best_dispersion, scale_constants
from linfit.estimators.glm.families import Family, Readings, WithTheta
from linfit.estimators.glm.likelihood import Problem, separation_caveats, weighted_products
from linfit.estimators.glm.outcome import Outcome, inputs_of
from linfit.estimators.glm.residuals import overdispersion_remarks
from linfit.estimators.least_squares.sums import information_criteria
from linfit.estimators.newton import Expansion, Maximum, coded_log_determinant, not_converged, orthonormal_or_none
from linfit.estimators.ratio_tests import LikelihoodEstimator, Refit, Restricted
from linfit.estimators.sandwich import COVARIANCES, Covariance, Meat, Names
from linfit.estimators.survey import Survey, check_survey, guarded, robust_meat, with_sampling
from linfit.linalg import whitener

_SOURCES = {"pearson": "Pearson's χ² over its df", "deviance": "the deviance over its df", "ml": "maximum likelihood"}
_FIRTH_LINKS = ("logit", "probit", "cloglog")


def likelihood_of(
    neg2ll: float, parameters: int, family: Family, outcome: Outcome, design: Design, dispersion: str | float = 1.0
) -> Likelihood:
    """Models compare only if they share the distribution, link, rule for the dispersion, event, trials and offset."""
    rule = dispersion if isinstance(dispersion, str) else float(dispersion)
    inputs = inputs_of(design.response, outcome.y, outcome.trials, outcome.offset)
    kind = f"{family.link} {family.k} {rule}"
    free_theta = family.name == "negative-binomial" and not family.k
    poisson = f"poisson {kind}" if free_theta else None
    return Likelihood(neg2ll, parameters, f"{family.name} {kind}", inputs=inputs, boundary_kind=poisson)


@dataclass(frozen=True, kw_only=True)
class GLM(FamilyEstimator, LikelihoodEstimator):
    """Generalized linear models by maximum likelihood, as in R's `glm` and PROC GENMOD.

    This is logistic, probit, Poisson, negative binomial, gamma and beta regression. The fit is by Newton's method,
    which for a canonical link is iteratively reweighted least squares (IRLS).

    Parameters
    ----------
    family : {"gaussian", "binomial", "poisson", "gamma", "negative-binomial", "beta"}
    link : {"identity", "logit", "probit", "cloglog", "log", "inverse", "sqrt"}, optional
        The default is identity, logit, log, inverse, log and logit for the six families.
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
        The default is "expected", or "observed" under `like="sas"` without a survey. The beta family's is "observed".
    covariance : {"model", "hc0", "hc1", "hc2", "hc3"}
        The model's covariance, or a sandwich.
    cluster : str or list of str, optional
        Columns that name independent clusters. The sandwich is then over them ("hc0" unless another is named).
    survey : Survey, optional
        A sample design, for design-based inference.
    firth : bool
        Firth's penalized likelihood for a binomial response. Its estimates are finite under separation.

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
    dispersion: Literal["pearson", "deviance", "ml"] | float | None = None
    theta: float | None = None
    information: Literal["expected", "observed"] | None = None
    covariance: Covariance = "model"
    cluster: Names = None
    survey: Survey | None = None
    firth: bool = False

    def __post_init__(self) -> None:
        check_survey(self.survey, self.cluster, check_choice("covariance", self.covariance, COVARIANCES) != "model")
        if self.information is not None:
            check_choice("information", self.information, ("expected", "observed"))
        check_theta(self.family, self.theta)
        family = self._family
        if isinstance(self.dispersion, str):
            if check_choice("dispersion", self.dispersion, _SOURCES) == "ml" and not family.has_scale:
                raise LinfitError(f"The {self.family} likelihood has no dispersion. Use dispersion='pearson'.")
        elif self.dispersion is not None:
            check_dispersion(self.dispersion)
        if self.dispersion is not None and self._robust:
            raise LinfitError("A robust or survey covariance does not use the dispersion. Leave out dispersion=.")
        if self.family == "beta" and (self._quasi or self.information == "expected"):
            raise LinfitError(
                "The beta family estimates its own precision, and its covariance is from the observed information. For "
                "dispersion= or a robust or survey covariance use family='binomial', which then takes proportions."
            )
        if check_flag("firth", self.firth):
            if self.family != "binomial" or family.link not in _FIRTH_LINKS:
                raise LinfitError(
                    "firth=True is for Cox models, and binomial ones with a logit, probit or cloglog link."
                )
            if self._robust or self.information == "observed":
                raise LinfitError(
                    "Firth's method has its own covariance. Leave out covariance=, cluster=, survey= and information=."
                )
        self.needs()

    @property
    def _family(self) -> Family:
        return super()._family.with_theta(self.theta) if self.theta else super()._family

    @property
    def _robust(self) -> bool:
        return self.covariance != "model" or bool(self.cluster) or self.survey is not None

    @property
    def _quasi(self) -> bool:
        return self._robust or self.dispersion is not None

    def needs(self) -> Needs:
        return with_sampling(super().needs(), self.survey, self.cluster)

    def _outcome(self, design: Design) -> Outcome:
        outcome = super()._outcome(design)
        if self.survey is None:
            return outcome
        # Sampling weights add up to the population. Left so, they would inflate the residuals and the deviance.
        return replace(outcome, multiples=outcome.multiples / np.average(design.weights, weights=design.freq))

    def _problem(self, design: Design) -> Problem:
        free_theta = self.family in ("negative-binomial", "beta") and self.theta is None
        return Problem(self._family, self._outcome(design), checked_matrix(design), free_theta, self.firth)

    def _rule(self, design: Design) -> str | float:
        default = design.layout.conventions.dispersion if self._family.has_scale else 1.0
        return default if self.dispersion is None else self.dispersion

    def fit(self, design: Design) -> Solution:
        problem = self._problem(design)
        conventions = design.layout.conventions
        found, readings = problem.solved()
        stats = self._statistics(design, problem, readings) | {"converged": found.converged}
        if self.firth:
            constant = stats["neg2ll"] - stats["deviance"] - coded_log_determinant(design)
            null = problem.maximum(np.eye(design.span.rank, int(design.layout.intercept)))
            stats["penalized_neg2ll"] = constant + 2 * found.expansion.value
            stats["null_penalized_neg2ll"] = constant + null.neg2ll if null else np.nan
        covariance, meat = self._covariance(design, problem, found, readings)
        caveats = [*self._caveats(design, problem, found, readings), *(meat.caveats if meat else ())]
        if not stats["dispersion"] > 0:
            covariance = covariance * np.nan
            caveats.append("The model fits exactly, so there is no dispersion to test against. Drop a term.")
        remarks = problem.outcome.remarks
        if found.converged and not self._quasi:
            other = "a random term" if self.family == "binomial" else "family='negative-binomial'"
            remedy = f"Give dispersion='pearson', or {other}."
            remarks += overdispersion_remarks(design, problem.outcome, readings, remedy)
        penalized = ", Firth's penalized likelihood" if self.firth else ""
        solution = Solution(
            coefficients=found.coefficients,
            covariance=covariance * (1 if meat else stats["dispersion"]),
            denominator=self._denominator(design, stats["dispersion"], meat),
            method=f"{'Survey-weighted g' if self.survey else 'G'}eneralized linear model "
            f"({self.family}, {problem.family.link} link{penalized})",
            link=problem.family.link,
            family=self.family,
            stats=stats,
            caveats=tuple(caveats),
            remarks=remarks,
            ratio=problem.family.ratio,
            offset=self.offset,
            default_type=conventions.least_squares_type,
            conditions_tests=conventions.conditions_tests,
            undetermined=orthonormal_or_none(found.diverging),
        )
        if meat is None:
            return self._with_likelihood(design, problem, solution)
        omitted = ("score", "null_neg2ll", "neg2ll", "aic", "aicc", "bic") if self.survey else ("score",)
        kept = {name: value for name, value in stats.items() if name not in omitted}
        solution = replace(solution, stats=kept | ({"df_resid": meat.df} if self.survey else {}))
        return guarded(solution, design, self.cluster, self.survey)

    def _caveats(self, design: Design, problem: Problem, found: Maximum, readings: Readings) -> list[str]:
        binomial = self.family == "binomial"
        remedy = "Merge levels or drop the term; likelihood-ratio tests still apply."
        if binomial and problem.family.link in _FIRTH_LINKS:
            remedy = f"Firth's method (firth=True) gives finite estimates. Or {remedy[0].lower()}{remedy[1:]}"
        caveats = [*problem.outcome.caveats, *separation_caveats(design, problem, found, remedy)]
        if not found.converged:
            caveats.append(not_converged("A mean may be at the edge of its range: try the default link."))
        if problem.free_theta and not readings.family.k:
            text = "The counts vary no more than Poisson counts, so θ is infinite. Use family='poisson'."
            caveats.append(Note(text, "boundary"))
        return caveats

    def _denominator(self, design: Design, dispersion: float, meat: Meat | None) -> FixedDf:
        rule = self._rule(design)
        t_tests = rule in ("pearson", "deviance") and design.layout.conventions.dispersion_gives_t_tests
        if meat is not None:
            return FixedDf(float(meat.df) if self.survey or t_tests else np.inf, description=meat.description)
        source = f"estimated by {_SOURCES[rule]}" if isinstance(rule, str) else "fixed"
        description = "" if rule == 1 else f"The dispersion is {dispersion:.6g}, {source}."
        return FixedDf(float(design.layout.n - design.span.rank) if t_tests else np.inf, description=description)

    def _with_likelihood(self, design: Design, problem: Problem, solution: Solution) -> Solution:
        stats = solution.stats
        rule = self._rule(design)
        if problem.free_theta and rule != 1:
            return solution
        parameters = self._parameters(design, problem)
        likelihood = likelihood_of(stats["neg2ll"], parameters, problem.family, problem.outcome, design, rule)
        if rule not in (1, "ml"):
            likelihood = replace(likelihood, deviance=stats["deviance"], dispersion=stats["dispersion"])
        noise = np.array([[stats["dispersion"]]]) if solution.normal else None
        # Two models have different penalties, so their penalized likelihoods do not compare.
        solution = replace(solution, likelihood=None if self.firth else likelihood, noise=noise)
        return self._with_ratio_tests(design, solution)

    def _parameters(self, design: Design, problem: Problem) -> int:
        estimated_scale = problem.family.has_scale and isinstance(self._rule(design), str)
        return design.span.rank + int(problem.free_theta or estimated_scale)

    def _neg2ll(self, design: Design, problem: Problem, readings: Readings) -> float:
        deviance = float(readings.deviances.sum())
        if not problem.family.has_scale:
            return deviance + problem.outcome.saturated_neg2ll(readings.family)
        scale = self._rule(design)
        weights = design.weights
        freq = design.freq
        if isinstance(scale, str):
            if self.family == "gamma" and scale != "ml":  # R's figure, in which weights count as frequencies
                freq = weights * freq
                weights = np.ones(len(freq))
            scale = best_dispersion(self.family, weights, freq, deviance)[0] if scale == "ml" else deviance / freq.sum()
        if not scale > 0:
            return np.nan
        return deviance / scale + float(freq @ scale_constants(self.family, readings.y, weights / scale))

    def _statistics(self, design: Design, problem: Problem, readings: Readings) -> dict[str, float]:
        rule = self._rule(design)
        spare = design.layout.n - design.span.rank
        stats = {"deviance": float(readings.deviances.sum()), "pearson": float((readings.pearson**2).sum())}
        exact = not spare or np.abs(readings.raw).max() <= 1e-12 * np.abs(readings.y).max()
        if not isinstance(rule, str) or exact:
            stats["dispersion"] = np.nan if isinstance(rule, str) else float(rule)
        elif rule == "ml":
            found = best_dispersion(self.family, readings.weights / design.freq, design.freq, stats["deviance"])
            stats["dispersion"], stats["dispersion_se"] = found
        else:
            stats["dispersion"] = stats[rule] / spare
        if self.family in ("negative-binomial", "beta"):
            stats[theta_name(self.family)] = readings.family.theta
            if problem.free_theta and readings.family.k and isinstance(readings, WithTheta):
                stats[f"{theta_name(self.family)}_se"] = self._theta_se(design, problem, readings)
        stats["neg2ll"] = np.nan if exact and problem.family.has_scale else self._neg2ll(design, problem, readings)
        stats |= self._null_statistics(design, problem, readings.family, stats)
        return stats | information_criteria(stats["neg2ll"], self._parameters(design, problem), design.layout.n)

    def _null_statistics(
        self, design: Design, problem: Problem, family: Family, stats: dict[str, float]
    ) -> dict[str, float]:
        """The fit of the intercept alone, with θ held, and Rao's score test of all other coefficients."""
        held = Problem(family, problem.outcome, problem.matrix[:, : int(design.layout.intercept)])
        null = held.maximum(np.eye(held.matrix.shape[1]))
        deviance = null.neg2ll if null else np.nan
        if null is None or self.family not in ("binomial", "poisson") or self.firth:
            return {"null_deviance": deviance}
        return {
            "null_deviance": deviance,
            "null_neg2ll": stats["neg2ll"] - stats["deviance"] + deviance,
            "score": problem.score_statistic(null, np.eye(design.span.rank)) / (stats["dispersion"] or np.nan),
        }

    def _observed_information(self, design: Design) -> bool:
        default = "expected" if self.survey or self.firth else design.layout.conventions.glm_information
        return self.family == "beta" or (self.information or default) == "observed"

    def _theta_se(self, design: Design, problem: Problem, readings: WithTheta) -> float:
        information, crossed = readings.theta_information()
        if self._observed_information(design):
            of_means = weighted_products(problem.matrix, readings.observed)
            information -= Expansion(0.0, crossed @ problem.matrix, of_means).score_statistic
        return float(information**-0.5) if information > 0 else np.nan

    def _covariance(
        self, design: Design, problem: Problem, found: Maximum, readings: Readings
    ) -> tuple[Array, Meat | None]:
        """The inverse information for a dispersion of 1, or a sandwich with its meat."""
        basis = found.basis @ whitener(weighted_products(problem.matrix @ found.basis, readings.expected))
        columns = problem.matrix @ basis
        if self._observed_information(design):
            information = problem.observed_information(readings, columns)
        else:  # nearly the identity: this second pass restores the digits that a far outlier costs the first
            information = weighted_products(columns, readings.expected)
        bread = basis @ np.linalg.pinv(information, hermitian=True)
        if not self._robust:
            return bread @ basis.T, None
        roots = np.sqrt(readings.expected / design.freq)
        rows = columns * roots[:, None]
        residuals = readings.score / design.freq / roots
        kind = "hc0" if self.covariance == "model" else self.covariance
        counted = design.layout.conventions.counts_clusters
        meat = robust_meat(design, rows, residuals, kind, self.cluster, self.survey, counted)
        return meat.between(bread), meat

    def _refit(self, design: Design, solution: Solution) -> Refit:
        problem = self._problem(design)
        rule = self._rule(design)

        scale = solution.stats["dispersion"]

        def within(basis: Array, anchor: Array) -> Restricted:
            if (found := problem.maximum(basis, anchor)) is None:
                return Restricted(np.nan, basis.shape[1])
            neg2ll = found.neg2ll / scale
            if rule == "ml" and found.converged:
                neg2ll = self._neg2ll(design, problem, problem.readings(found.predictor))

            def score(wider: Array) -> tuple[float, int]:
                return problem.score_statistic(found, wider) / scale, wider.shape[1]

            return Restricted(neg2ll, basis.shape[1], None if self.firth or self.family == "beta" else score)

        return Refit(within, design.layout.n - design.span.rank if rule in ("pearson", "deviance") else np.inf)

    def distribution(self) -> Distribution:
        distribution = Distribution(self.family, self._family.link, self.offset, self.trials)
        if self._robust or (self.dispersion not in (None, 1) and not self._family.has_scale):
            objection = (
                "A fit with a robust covariance, cluster=, survey= or dispersion= has no model of its errors to draw "
                "from, and so no distribution. Fit without it, and allow for overdispersion by a random term or the "
                "negative binomial."
            )
            return replace(distribution, objection=objection)
        return distribution
