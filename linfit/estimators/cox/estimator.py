"""The estimator of proportional hazards."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from linfit._base.arrays import Array, Codes, Mask
from linfit._base.errors import LinfitError, check_choice, check_flag, listed
from linfit._base.notes import Note
from linfit.contract.denominators import FixedDf
from linfit.contract.distribution import Distribution, refuse_rows
from linfit.contract.solution import Likelihood, Solution
from linfit.design.coding import coded_parameters, coding_of
from linfit.design.design import Design
from linfit.design.variables import Needs
from linfit.estimators.cox.risk_sets import Firth, Hazards, RiskSets, time_ranks
from linfit.estimators.glm.base import checked_matrix
from linfit.estimators.glm.outcome import inputs_of, read_offset
from linfit.estimators.least_squares.sums import information_criteria
from linfit.estimators.newton import (
    Expansion,
    Maximum,
    affected_coefficients,
    coded_log_determinant,
    maximize,
    maximize_penalized,
    not_converged,
    orthonormal_or_none,
)
from linfit.estimators.ratio_tests import LikelihoodEstimator, Refit, Restricted, nearest_allowed
from linfit.estimators.sandwich import Meat, Names, column_list, groups_of, one_column
from linfit.estimators.survey import Survey, check_survey, guarded, score_meat, with_sampling
from linfit.linalg import whitener

_REFERENCES = {
    "treatment": "the first levels",
    "sas": "the last levels",
    "sum": "the average level",
    "formula": "the row whose coded columns are 0",
}
_LARGEST_LOG_HAZARD = 300
_UNCENSORED = "Every row is taken as an event: none is censored."


@dataclass(frozen=True, kw_only=True)
class Cox(LikelihoodEstimator):
    """Cox's proportional hazards regression, as in R's `coxph` and PROC PHREG.

    The response is `Surv(time, event)`, or `Surv(start, stop, event)` for late entry and time-dependent covariates.

    Parameters
    ----------
    ties : {"efron", "breslow"}, optional
        The default is "efron", or "breslow" under `like="sas"`.
    strata : str or list of str, optional
        Columns whose levels each have their own baseline hazard.
    offset : str, optional
        A column that is added to the log hazard.
    covariance : {"model", "robust"}, optional
        The default is "robust" with `cluster` or, except under `like="sas"`, with fractional weights.
    cluster : str or list of str, optional
        Columns that name independent clusters, such as the subjects of recurrent events.
    survey : Survey, optional
        A sample design, for design-based inference.
    firth : bool
        Firth's penalized likelihood. Its estimates are finite when a level has no event.

    Examples
    --------
    >>> import linfit
    >>> trial = {"weeks": [6, 9, 13, 20, 2, 4, 7, 11], "died": [1, 0, 1, 1, 1, 1, 1, 1], "arm": list("aaaabbbb")}
    >>> m = linfit.fit("Surv(weeks, died) ~ arm", trial)
    >>> m.coefficients(scale="response").table[["estimate", "lower", "upper"]].round(2)
            estimate  lower  upper
    arm[b]      6.19   0.68  55.99
    """

    name = "cox"
    ties: Literal["efron", "breslow"] | None = None
    strata: Names = None
    offset: str | None = None
    covariance: Literal["model", "robust"] | None = None
    cluster: Names = None
    survey: Survey | None = None
    firth: bool = False

    def __post_init__(self) -> None:
        if self.ties is not None:
            check_choice("ties", self.ties, ("efron", "breslow"))
        if self.covariance is not None:
            check_choice("covariance", self.covariance, ("model", "robust"))
        if self.covariance == "model" and self.cluster:
            raise LinfitError("cluster= asks for a robust covariance. Leave out covariance='model'.")
        check_survey(self.survey, self.cluster, self.covariance is not None)
        if check_flag("firth", self.firth) and (self.survey or self.cluster or self.covariance == "robust"):
            raise LinfitError("Firth's method has its own covariance. Leave out covariance=, cluster= and survey=.")
        self.needs()

    def needs(self) -> Needs:
        numbers = one_column("offset", self.offset)
        labels = column_list("strata", self.strata)
        return with_sampling(
            Needs(response="survival", numbers=numbers, labels=labels, rows=True), self.survey, self.cluster
        )

    def _ties(self, design: Design) -> str:
        return self.ties or design.layout.conventions.ties

    def _risk_sets(self, design: Design) -> RiskSets:
        if not design.layout.intercept:
            raise LinfitError("The baseline hazard always stands in for the intercept. Leave out the - 1 or + 0.")
        strata = groups_of(design, column_list("strata", self.strata))[0]
        efron = self._ties(design) == "efron"
        return RiskSets(_ranks(design), _events(design), strata, design.weights, design.freq, efron)

    def _problem(self, design: Design) -> _Problem:
        return _Problem(
            self._risk_sets(design), checked_matrix(design), read_offset(design, self.offset)[0], self.firth
        )

    def fit(self, design: Design) -> Solution:
        problem = self._problem(design)
        conventions = design.layout.conventions
        rank = design.span.rank
        informed, aliased, null = problem.informed(np.eye(rank)[:, 1:])
        found = problem.maximum(informed, np.zeros(rank), null)
        assert found is not None
        free = informed.shape[1]
        basis = found.basis @ whitener(found.expansion.information)
        meat = self._meat(design, problem, found.predictor, basis)
        origin, reference = _origin(design, problem.matrix, found)
        # The baseline hazard takes up any constant, so the constant is chosen to make the predictor 0 at the origin.
        relative = np.eye(rank)
        relative[0] -= origin / origin[0]
        basis, aliased, diverging = (relative @ directions for directions in (basis, aliased, found.diverging))
        events = int(design.freq @ problem.sets.event)
        stats: dict[str, float] = {"events": events, "converged": found.converged}
        stats["df_resid"] = meat.df if meat and self.survey else design.layout.n - free
        if self.survey is None:
            stats |= self._criteria(design, problem, found, null, events)
            stats |= {} if meat or self.firth else {"score": null.score_statistic}
        solution = Solution(
            coefficients=relative @ found.coefficients,
            covariance=basis @ basis.T if meat is None else meat.between(basis),
            denominator=FixedDf(meat.df, description=meat.description) if meat else FixedDf(np.inf),
            method=self._method(design),
            link="log",
            family="survival",
            stats=stats,
            caveats=(*_caveats(design, found, aliased, diverging), *(meat.caveats if meat else ())),
            remarks=(
                f"Hazards are relative: LS-means and predictions compare with {reference}.",
                *read_offset(design, self.offset)[1],
                *([_UNCENSORED] if problem.sets.event.all() else []),
            ),
            ratio="hazard ratio",
            offset=self.offset,
            default_type=conventions.least_squares_type,
            conditions_tests=conventions.conditions_tests,
            origin=origin,
            undetermined=_undetermined(np.hstack([aliased, diverging])),
        )
        if meat is not None:
            return guarded(solution, design, self.cluster, self.survey)
        if not self.firth:
            # A stratum is known by its members' times, whatever its label.
            strata = np.bincount(problem.sets.strata, _ranks(design)[:, -1] + 1)[problem.sets.strata]
            inputs = inputs_of(design.response[:, -2], problem.offset, strata.astype(float))
            likelihood = Likelihood(stats["neg2ll"], free, f"cox {self._ties(design)}", inputs=inputs)
            solution = replace(solution, likelihood=likelihood)
        return self._with_ratio_tests(design, solution)

    def _method(self, design: Design) -> str:
        details = [f"{self._ties(design).capitalize()} ties"]
        if strata := column_list("strata", self.strata):
            details.append(f"by {listed(strata)}")
        if self.firth:
            details.append("Firth's penalized likelihood")
        return f"{'Survey-weighted p' if self.survey else 'P'}roportional hazards ({', '.join(details)})"

    def _criteria(
        self, design: Design, problem: _Problem, found: Maximum, null: Expansion, events: int
    ) -> dict[str, float]:
        stats = {"neg2ll": 2 * found.expansion.value, "null_neg2ll": 2 * null.value}
        if self.firth:
            constant = coded_log_determinant(design, 1)
            stats["penalized_neg2ll"] = stats["neg2ll"] - constant
            stats["null_penalized_neg2ll"] = 2 * null.value - float(np.linalg.slogdet(null.information)[1]) - constant
            stats["neg2ll"] = 2 * Hazards(problem.sets, found.predictor).expansion(problem.matrix[:, :0]).value
        return stats | information_criteria(stats["neg2ll"], len(null.score), events)

    def _meat(self, design: Design, problem: _Problem, predictor: Array, basis: Array) -> Meat | None:
        fractional = design.layout.conventions.fractional_weights_are_robust and bool((design.weights % 1).any())
        robust = self.covariance == "robust" if self.covariance else fractional and not self.firth
        if not (self.survey or self.cluster or robust):
            return None
        scores = Hazards(problem.sets, predictor).score_residuals(problem.matrix @ basis) * design.weights[:, None]
        meat = score_meat(design, scores, self.cluster, self.survey, counted=False)
        if self.survey is not None:
            return meat
        reason = "" if self.covariance else ", since the weights are not whole numbers"
        if self.cluster:
            reason = f" over {meat.df + 1:,} clusters of {listed(column_list('cluster', self.cluster))}"
        return replace(meat, df=np.inf, description=f"Standard errors: robust{reason}.")

    def _refit(self, design: Design, solution: Solution) -> Refit:
        problem = self._problem(design)

        def within(basis: Array, anchor: Array) -> Restricted:
            informed = problem.informed(basis)[0]
            found = problem.maximum(informed, nearest_allowed(solution, basis, anchor) if anchor.any() else anchor)
            if found is None:
                return Restricted(np.nan, informed.shape[1])

            def score(wider: Array) -> tuple[float, int]:
                columns = problem.matrix @ problem.informed(wider)[0]
                return Hazards(problem.sets, found.predictor).expansion(columns).score_statistic, columns.shape[1]

            return Restricted(found.neg2ll, informed.shape[1], None if self.firth else score)

        return Refit(within)

    def distribution(self) -> Distribution:
        raise LinfitError("Planning and simulate() do not cover method 'cox': it has no model of censoring.")

    def _hazards(self, design: Design, solution: Solution) -> Hazards:
        predictor = design.matrix() @ solution.coefficients + read_offset(design, self.offset)[0]
        return Hazards(self._risk_sets(design), predictor)

    def residuals(self, design: Design, solution: Solution, fitted: Array, kind: str) -> Array:
        check_choice("kind of residual", kind, ("raw", "martingale", "deviance"))
        event = _events(design).astype(float)
        expected = self._hazards(design, solution).expected
        if kind != "deviance":
            return np.asarray(event - expected)
        return np.asarray(np.sign(event - expected) * np.sqrt(np.maximum(2 * special.kl_div(event, expected), 0)))

    def influence(self, design: Design, solution: Solution, fitted: Array) -> dict[str, Array]:
        hazards = self._hazards(design, solution)
        problem = self._problem(design)
        columns = problem.matrix @ problem.informed(np.eye(design.span.rank)[:, 1:])[0]
        values, vectors = np.linalg.eigh(hazards.expansion(columns).information)
        finite = values > 1e-9 * values.max(initial=0)
        scores = hazards.score_residuals(columns @ (vectors[:, finite] / np.sqrt(values[finite])))
        return {"displacement": design.weights**2 * np.einsum("ij,ij->i", scores, scores)}


@dataclass(frozen=True, eq=False)
class _Problem:
    sets: RiskSets
    matrix: Array
    offset: Array | float
    firth: bool

    def informed(self, basis: Array) -> tuple[Array, Array, Expansion]:
        """The directions of `basis` that vary within some risk set, the others, and the likelihood at 0."""
        if (null := self.sets(np.zeros(len(self.matrix)) + self.offset, self.matrix @ basis)) is None:
            raise LinfitError("The offset spans too wide a range for its exponential. Give it on the log scale.")
        values, vectors = np.linalg.eigh(null.information)
        varies = values > 1e-10 * self.sets.event_weights.sum() / self.sets.weights.sum()
        null = replace(null, score=null.score @ vectors[:, varies], information=np.diag(values[varies]))
        return basis @ vectors[:, varies], basis @ vectors[:, ~varies], null

    def maximum(self, basis: Array, start: Array, first: Expansion | None = None) -> Maximum | None:
        if not self.firth:
            return maximize(self.sets, self.matrix, self.offset, start, basis, first=first)
        penalized = self.matrix @ self.informed(np.eye(len(start))[:, 1:])[0]
        return maximize_penalized(Firth(self.sets, penalized), self.matrix, self.offset, start, basis)


def _ranks(design: Design) -> Codes:
    times = design.response[:, :-1]
    ranks = time_ranks(times)
    if times.shape[1] == 1:
        rule = "A time cannot be negative. Correct it, or make it missing."
        refuse_rows(design, times[:, 0] < 0, "The time", times[:, 0], rule)
    else:
        rule = "It must be after the start. Correct the row, or drop it: it is at risk at no time."
        refuse_rows(design, ranks[:, 1] <= ranks[:, 0], "The stop", times[:, 1], rule)
    return ranks


def _events(design: Design) -> Mask:
    event = design.response[:, -1]
    if event.min() == 1 and event.max() == 2:  # the rows of a model that release 0.1.0 saved keep their coding
        event = event - 1
    rule = "It must be 1 for an event and 0 for a censored time. For other codes write Surv(time, status == 2)."
    refuse_rows(design, (event != 0) & (event != 1), "The event", event, rule)
    if not event.any():
        raise LinfitError("Every time is censored, so there is nothing to fit. An event is coded 1.")
    return np.asarray(event == 1)


def _origin(design: Design, matrix: Array, found: Maximum) -> tuple[Array, str]:
    """The row at which every coded column is 0, so that a log hazard is L b as in PHREG and emmeans, and its name."""
    coding = coding_of(design.layout)
    origin = coded_parameters(design.span, coding)[0][0]
    if abs(origin[1:] @ found.coefficients[1:]) < _LARGEST_LOG_HAZARD or found.diverging.shape[1]:
        return origin, f"{_REFERENCES[coding.name]}, covariates at 0"
    return matrix[0, 0] * np.eye(len(origin))[0], "the average row, since at covariates of 0 the hazard is out of range"


def _undetermined(directions: Array) -> Array | None:
    """A far origin would swamp the rest of each direction. The constant is then a direction of its own."""
    if np.abs(directions[0]).max(initial=0) > 1e3 * np.abs(directions[1:]).max(initial=0):
        directions = np.hstack([np.eye(len(directions), 1), directions])
    return orthonormal_or_none(directions)


def _caveats(design: Design, found: Maximum, aliased: Array, diverging: Array) -> list[str]:
    caveats: list[str] = [] if found.converged else [not_converged("Try fewer terms.")]
    if aliased.shape[1]:
        caveats.append(
            f"The data say nothing of {affected_coefficients(design, aliased, 1)}: rows at risk together do not differ "
            "in it, as happens when a term is constant within strata. What depends on that is NaN."
        )
    if diverging.shape[1]:
        text = (
            f"Separation (a monotone likelihood): there is no finite estimate of "
            f"{affected_coefficients(design, diverging, 1)}, as happens when a level has no event. What depends on "
            "that is NaN. Firth's method (firth=True) gives finite estimates. Or merge levels or drop the term; "
            "likelihood-ratio tests still apply."
        )
        caveats.append(Note(text, "separation"))
    return caveats
