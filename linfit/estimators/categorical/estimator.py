"""The estimator of ordinal and multinomial regression."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special
from scipy.linalg import orth

from linfit._base import memory
from linfit._base.arrays import Array, Level
from linfit._base.errors import LinfitError, check_choice
from linfit._base.notes import Note
from linfit.contract.denominators import FixedDf
from linfit.contract.distribution import Distribution
from linfit.contract.solution import Likelihood, Solution
from linfit.design.design import Design
from linfit.design.rows import random_matrix
from linfit.design.variables import Needs
from linfit.estimators.categorical.likelihood import Levels, Nominal, Ordinal
from linfit.estimators.glm.base import check_dispersion
from linfit.estimators.glm.families import CATEGORICAL, link_of
from linfit.estimators.glm.outcome import inputs_of
from linfit.estimators.least_squares.sums import information_criteria
from linfit.estimators.newton import Maximum, affected_coefficients, not_converged, orthonormal_or_none
from linfit.estimators.ratio_tests import LikelihoodEstimator, Refit, Restricted
from linfit.estimators.sandwich import Meat, Names, one_column
from linfit.estimators.survey import Survey, check_survey, guarded, score_meat, with_sampling
from linfit.linalg import whitener

_MOST_UNRESTRICTED = 500  # coefficients in the model against which parallel lines are tested


@dataclass(frozen=True, kw_only=True)
class Multinomial(LikelihoodEstimator):
    """Ordinal (proportional odds) and multinomial logistic regression, as in PROC LOGISTIC, `polr` and `multinom`.

    Parameters
    ----------
    family : {"multinomial", "ordinal"}
        "ordinal" is the cumulative model g(P(y ≤ level)) = Intercept[level] + x′β, whose slopes have SAS's sign and the
        opposite of `polr`'s. "multinomial" has generalized logits: each level against a reference.
    link : {"logit", "probit", "cloglog"}, optional
        The link of an ordinal model. The default is "logit".
    offset : str, optional
        A column that is added to each linear predictor of an ordinal model.
    event : level, optional
        The reference of a multinomial model. The default is the first level, or the last under `like="sas"` and "jmp".
    dispersion : float, optional
        A factor of the covariance.
    information : {"observed", "expected"}
        PROC LOGISTIC takes the expected information, and GENMOD and R the observed. They differ only in ordinal models.
    covariance : {"model", "hc0"}
        The model's covariance, or a sandwich.
    cluster : str or list of str, optional
        Columns that name independent clusters, for a sandwich over them.
    survey : Survey, optional
        A sample design, for design-based inference.

    Examples
    --------
    >>> import linfit
    >>> trial = {"arm": list("aaabbb"), "pain": [0, 1, 2, 0, 1, 2], "patients": [5, 10, 15, 15, 10, 5]}
    >>> m = linfit.fit("pain ~ arm", trial, family="ordinal", freq="patients")
    >>> m.coefficients().table["estimate"].round(3).to_dict()
    {'Intercept[0]': -1.609, 'Intercept[1]': 0.0, 'arm[b]': 1.609}
    """

    name = "multinomial"
    family: Literal["multinomial", "ordinal"] = "multinomial"
    link: Literal["logit", "probit", "cloglog"] | None = None
    offset: str | None = None
    event: Level | None = None
    dispersion: float | None = None
    information: Literal["observed", "expected"] = "observed"
    covariance: Literal["model", "hc0"] = "model"
    cluster: Names = None
    survey: Survey | None = None

    def __post_init__(self) -> None:
        link_of(check_choice("family", self.family, CATEGORICAL), self.link)
        check_choice("information", self.information, ("observed", "expected"))
        check_survey(
            self.survey, self.cluster, check_choice("covariance", self.covariance, ("model", "hc0")) != "model"
        )
        if self.dispersion is not None:
            check_dispersion(self.dispersion)
            if self._robust:
                raise LinfitError("A robust or survey covariance does not use the dispersion. Leave out dispersion=.")
        if self.family == "multinomial" and self.offset is not None:
            raise LinfitError("An offset has no one place among a multinomial's logits. Make it a covariate.")
        self.needs()

    @property
    def _robust(self) -> bool:
        return self.covariance != "model" or bool(self.cluster) or self.survey is not None

    def needs(self) -> Needs:
        return with_sampling(level_needs(self.family, self.offset, self.event), self.survey, self.cluster)

    def _levels(self, design: Design) -> Levels:
        if self.family == "ordinal":
            return Ordinal(design, link_of(self.family, self.link), self.offset)
        return Nominal(design, self.event)

    def fit(self, design: Design) -> Solution:
        levels = self._levels(design)
        conventions = design.layout.conventions
        size = levels.predictors.size
        cause = (
            f"The cause is the {size:,} coefficients of all the levels of the response. Merge levels, or drop terms."
        )
        memory.require(64.0 * size**2, cause)
        found = levels.maximum(np.eye(size), levels.start())
        assert found is not None
        covariance, meat = self._covariance(design, levels, found)
        caveats = [*level_caveats(design, levels, found), *(meat.caveats if meat else ())]
        denominator = FixedDf(
            np.inf, description=f"The dispersion is {self.dispersion:.6g}, fixed." if self.dispersion else ""
        )
        if meat is not None:
            denominator = FixedDf(meat.df if self.survey else np.inf, description=meat.description)
        stats = {"df_resid": denominator.df if self.survey else design.layout.n - size, "converged": found.converged}
        weighted = ", survey-weighted" if self.survey else ""
        solution = Solution(
            coefficients=found.coefficients,
            covariance=covariance,
            denominator=denominator,
            method=f"{self.family.capitalize()} regression ({levels.link} link{weighted})",
            link=levels.link,
            family=self.family,
            predictors=levels.predictors,
            stats=stats if self.survey else stats | self._statistics(design, levels, found),
            caveats=tuple(caveats),
            remarks=levels.remarks,
            offset=self.offset,
            default_type=conventions.least_squares_type,
            conditions_tests=conventions.conditions_tests,
            undetermined=orthonormal_or_none(found.diverging),
        )
        if meat is not None:
            return guarded(solution, design, self.cluster, self.survey)
        likelihood = level_likelihood(solution.stats["neg2ll"], size, self.family, levels, self.dispersion)
        solution = replace(solution, likelihood=likelihood, notes=_parallel_notes(solution.stats))
        return self._with_ratio_tests(design, solution)

    def _statistics(self, design: Design, levels: Levels, found: Maximum) -> dict[str, float]:
        positions = levels.predictors.positions
        scale = self.dispersion or 1.0
        neg2ll = 2 * found.expansion.value
        null = levels.maximum(
            np.eye(positions.max() + 1)[:, positions[:, 0] if levels.intercept else []], levels.start()
        )
        assert null is not None
        stats = {"neg2ll": neg2ll, "null_neg2ll": null.neg2ll}
        stats |= information_criteria(neg2ll, levels.predictors.size, design.layout.n)
        if self._robust:
            return stats
        stats["score"] = levels.fisher_expansion(null.coefficients).score_statistic / scale
        df = positions.size - levels.predictors.size
        if df and positions.size <= _MOST_UNRESTRICTED and not found.diverging.shape[1]:
            wider = levels.fisher_expansion(found.coefficients, np.arange(positions.size).reshape(positions.shape))
            chisq = wider.score_statistic / scale
            stats |= {"parallel_chisq": chisq, "parallel_df": df, "parallel_p": float(special.chdtrc(df, chisq))}
        return stats

    def _covariance(self, design: Design, levels: Levels, found: Maximum) -> tuple[Array, Meat | None]:
        information = found.expansion.information
        if self.information == "expected":
            information = levels.fisher_expansion(found.coefficients).along(found.basis).information
        basis = found.basis @ whitener(information)
        if not self._robust:
            return (self.dispersion or 1.0) * basis @ basis.T, None
        scores = levels.scores(found.coefficients, basis)
        counted = design.layout.conventions.counts_clusters
        meat = score_meat(design, scores * design.weights[:, None], self.cluster, self.survey, counted)
        return meat.between(basis), meat

    def _refit(self, design: Design, solution: Solution) -> Refit:
        levels = self._levels(design)

        scale = self.dispersion or 1.0

        def within(basis: Array, anchor: Array) -> Restricted:
            if (found := levels.maximum(basis, levels.start_within(basis, anchor))) is None:
                return Restricted(np.nan, basis.shape[1])

            def score(wider: Array) -> tuple[float, int]:
                return levels.fisher_expansion(found.coefficients).along(wider).score_statistic / scale, wider.shape[1]

            return Restricted(found.neg2ll / scale, basis.shape[1], score)

        return Refit(within)

    def observed(self, design: Design) -> tuple[Array, Array]:
        raise no_mean(self.family)

    def distribution(self) -> Distribution:
        raise no_mean(self.family)

    def residuals(self, design: Design, solution: Solution, fitted: Array, kind: str) -> Array:
        return level_residuals(design, solution, self._levels(design), kind)

    def influence(self, design: Design, solution: Solution, fitted: Array) -> dict[str, Array]:
        levels = self._levels(design)
        values, vectors = np.linalg.eigh(levels.fisher_expansion(solution.coefficients).information)
        finite = values > 1e-9 * values.max()
        scores = levels.scores(solution.coefficients, vectors[:, finite] / np.sqrt(values[finite]))
        return {"displacement": design.weights**2 * np.einsum("ij,ij->i", scores, scores)}


def level_needs(family: str, offset: object, event: object) -> Needs:
    if family == "ordinal" and event is not None:
        raise LinfitError("An ordinal model has no one event. To set the order of the levels use a Categorical.")
    if not isinstance(event, str | int | float | np.number | np.bool_ | None):
        raise LinfitError(f"event= takes one level of the response, not {event!r}.")
    numbers = one_column("offset", offset)
    return Needs(response="ordered level" if family == "ordinal" else "level", numbers=numbers, rows=True)


def no_mean(family: str) -> LinfitError:
    return LinfitError(
        f"The {family} family has a probability for each level, and no mean to draw from or to plot against. "
        "Use predict(scale='response')."
    )


def level_likelihood(
    neg2ll: float, parameters: int, family: str, levels: Levels, dispersion: float | None = None
) -> Likelihood:
    inputs = inputs_of(levels.codes + 0.0, levels.offset)
    likelihood = Likelihood(neg2ll, parameters, f"{family} {levels.link} {float(dispersion or 1)}", inputs=inputs)
    return replace(likelihood, deviance=neg2ll, dispersion=float(dispersion)) if dispersion else likelihood


def level_residuals(design: Design, solution: Solution, levels: Levels, kind: str) -> Array:
    """Raw: 1 less the probability of the row's own level. Probability-scale: P(below it) − P(above it)."""
    kinds = ("raw", "deviance", "probability-scale") if levels.predictors.cumulative else ("raw", "deviance")
    check_choice("kind of residual", kind, kinds)
    eta = levels.eta(solution.coefficients)
    if solution.effects is not None:
        eta += (random_matrix(design.layout, design.rows.codes, design.rows.numeric) @ solution.effects.values)[:, None]
    chances = levels.predictors.probabilities(eta, levels.link)[0]
    if kind == "probability-scale":
        return np.asarray((chances * np.sign(levels.codes[:, None] - np.arange(levels.count + 1))).sum(axis=1))
    own = np.maximum(chances[np.arange(len(chances)), levels.codes], 1e-300)
    return np.asarray(1 - own if kind == "raw" else np.sqrt(-2 * design.weights * np.log(own)))


def level_caveats(design: Design, levels: Levels, found: Maximum) -> list[str]:
    caveats: list[str] = [] if found.converged else [not_converged("Try fewer terms, or merge rare levels.")]
    if found.diverging.shape[1]:
        directions = orth(np.hstack([found.diverging[own] for own in levels.predictors.positions]), 1e-6)
        text = (
            f"Separation: some levels of {levels.name} never occur in part of the design. There is no finite estimate "
            f"of {affected_coefficients(design, directions)} in some logit, so what depends on that is NaN. Merge "
            "levels or drop the term; likelihood-ratio tests still apply."
        )
        caveats.append(Note(text, "separation"))
    return caveats


def _parallel_notes(stats: dict[str, float]) -> tuple[str, ...]:
    if "parallel_p" not in stats:
        return ()
    return (
        f"Score test that the slopes are the same at each level (proportional odds): "
        f"χ² = {stats['parallel_chisq']:.4f} on {stats['parallel_df']} df, p = {stats['parallel_p']:.3g}.",
    )
