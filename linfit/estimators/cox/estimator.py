"""The estimator of proportional hazards."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_choice, listed
from linfit._base.storable import Deferred
from linfit.contract.denominators import FixedDf
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Likelihood, Solution
from linfit.contract.table import Table
from linfit.design.coding import coded_parameters, coding_of
from linfit.design.design import Design
from linfit.design.variables import Needs
from linfit.estimators.cox.risk_sets import Hazards, RiskSets
from linfit.estimators.glm.outcome import read_offset, refuse_rows
from linfit.estimators.least_squares.sums import information_criteria
from linfit.estimators.newton import (
    NOT_CONVERGED,
    Local,
    Maximum,
    affected_coefficients,
    maximize,
    orthonormal_or_none,
    whitener,
)
from linfit.estimators.ratio_tests import ratio_tests
from linfit.estimators.sandwich import Meat, Names, column_list, groups_of, one_column, summing_matrix
from linfit.estimators.survey import Survey, check_survey, survey_meat, with_sampling

_REFERENCES = {"treatment": "the first levels", "sas": "the last levels", "sum": "the average level"}


@dataclass(frozen=True, kw_only=True)
class Cox(Estimator):
    """Proportional hazards for a response `Surv(time, event)`, as in R's `coxph` and PROC PHREG.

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
        Columns that name independent clusters.
    survey : Survey, optional
        A sample design, for design-based inference.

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
    ties: str | None = None
    strata: Names = None
    offset: str | None = None
    covariance: str | None = None
    cluster: Names = None
    survey: Survey | None = None

    def __post_init__(self) -> None:
        if self.ties is not None:
            check_choice("ties", self.ties, ("efron", "breslow"))
        if self.covariance is not None:
            check_choice("covariance", self.covariance, ("model", "robust"))
        if self.covariance == "model" and self.cluster:
            raise LinfitError("cluster= asks for a robust covariance. Leave out covariance='model'.")
        check_survey(self.survey, self.cluster, self.covariance is not None)
        self.needs()

    def needs(self) -> Needs:
        numbers, labels = one_column("offset", self.offset), column_list("strata", self.strata)
        return with_sampling(Needs(response="survival", numbers=numbers, labels=labels), self.survey, self.cluster)

    def _ties(self, design: Design) -> str:
        return self.ties or design.layout.conventions.ties

    def _risk_sets(self, design: Design) -> RiskSets:
        time = design.response[:, 0]
        event = design.response[:, 1] - _coded_from_one(design)
        refuse_rows(design, time < 0, "The time", time, "A time cannot be negative. Correct it, or make it missing.")
        rule = "It must be 1 for an event and 0 for a censored time. For other codes write Surv(time, status == 2)."
        refuse_rows(design, (event != 0) & (event != 1), "The event", event, rule)
        if not event.any():
            raise LinfitError("Every time is censored, so there is nothing to fit. An event is coded 1.")
        if not design.layout.intercept:
            raise LinfitError("The baseline hazard always stands in for the intercept. Leave out the - 1 or + 0.")
        strata = groups_of(design, column_list("strata", self.strata))[0]
        return RiskSets(time, event == 1, strata, design.weights, design.freq, self._ties(design) == "efron")

    def fit(self, design: Design) -> Solution:
        sets = self._risk_sets(design)
        matrix = design.matrix()
        rank = design.span.rank
        offset, remarks = read_offset(design, self.offset)
        found, null, aliased = _maximum(sets, matrix, offset, np.eye(rank)[:, 1:])
        basis = found.basis @ whitener(found.local.information)
        free = rank - 1 - aliased.shape[1]
        meat = self._meat(design, sets, found.predictor, matrix, basis, free)
        remarks += ("The event is coded 1 and 2: 2 is taken as the event, and 1 as censored.",) * _coded_from_one(
            design
        )
        origin = _origin(design)
        where = _REFERENCES[design.layout.conventions.coding]
        # The baseline hazard takes up any constant, so the constant is chosen to make the predictor 0 at the origin.
        relative = np.eye(rank)
        relative[0] -= origin / origin[0]
        basis = relative @ basis
        aliased = relative @ aliased
        diverging = relative @ found.diverging
        events = int(design.freq @ sets.event)
        strata = column_list("strata", self.strata)
        method = (
            f"Proportional hazards ({self._ties(design).capitalize()} ties{', by ' * bool(strata)}{listed(strata)})"
        )
        solution = Solution(
            coefficients=relative @ found.coefficients,
            covariance=basis @ basis.T if meat is None else basis @ meat.matrix @ basis.T,
            denominator=FixedDf(meat.df, description=meat.description) if meat else FixedDf(np.inf),
            method=f"Survey-weighted {method[0].lower()}{method[1:]}" if self.survey else method,
            link="log",
            family="survival",
            stats={"events": events, "df_resid": meat.df if meat and self.survey else design.layout.n - free},
            caveats=(*_caveats(design, found, aliased, diverging), *(meat.caveats if meat else ())),
            remarks=(
                f"Hazards are relative: LS-means and predictions compare with {where}, covariates at 0.",
                *remarks,
            ),
            ratio="hazard ratio",
            offset=self.offset,
            default_type=design.layout.conventions.least_squares_type,
            conditions_tests=design.layout.conventions.conditions_tests,
            origin=origin,
            undetermined=_undetermined(np.hstack([aliased, diverging])),
        )
        stats = solution.stats | {"converged": found.converged}
        neg2ll = 2 * found.local.value
        if self.survey is None:
            score = float(((null.score @ whitener(null.information)) ** 2).sum())
            stats |= {"neg2ll": neg2ll, "null_neg2ll": 2 * null.value, **information_criteria(neg2ll, free, events)}
            stats |= {} if meat else {"score": score}
        if meat is not None:
            return replace(solution, stats=stats)
        likelihood = Likelihood(neg2ll, free, f"cox {self._ties(design)} {sorted(strata)} {self.offset}")
        solution = replace(solution, stats=stats, likelihood=likelihood)
        return replace(solution, ratio_tests=Deferred(self.ratio_tests, design, solution, 3))

    def _meat(
        self, design: Design, sets: RiskSets, predictor: Array, matrix: Array, basis: Array, free: int
    ) -> Meat | None:
        fractional = design.layout.conventions.fractional_weights_are_robust and bool((design.weights % 1).any())
        if not (self.survey or self.cluster or (self.covariance == "robust" if self.covariance else fractional)):
            return None
        scores = Hazards(sets, predictor).score_residuals(matrix @ basis) * design.weights[:, None]
        if self.survey is not None:
            return survey_meat(design, self.survey, scores, free)
        if names := column_list("cluster", self.cluster):
            totals = summing_matrix(*groups_of(design, names), design.freq) @ scores
            reason = f" over {len(totals):,} clusters of {listed(names)}"
        else:
            totals = scores * np.sqrt(design.freq)[:, None]
            reason = "" if self.covariance else ", since the weights are not whole numbers"
        return Meat(totals.T @ totals, np.inf, f"Standard errors: robust{reason}.")

    def ratio_tests(self, design: Design, solution: Solution, kind: int) -> Table:
        sets = self._risk_sets(design)
        matrix = design.matrix()
        offset = read_offset(design, self.offset)[0]

        def refit(basis: Array) -> tuple[float, int]:
            found, _, aliased = _maximum(sets, matrix, offset, basis)
            return 2 * found.local.value if found.converged else np.nan, basis.shape[1] - aliased.shape[1]

        return ratio_tests(design, kind, refit)

    def _hazards(self, design: Design, solution: Solution) -> Hazards:
        predictor = design.matrix() @ solution.coefficients + read_offset(design, self.offset)[0]
        return Hazards(self._risk_sets(design), predictor)

    def residuals(self, design: Design, solution: Solution, fitted: Array, kind: str) -> Array:
        check_choice("kind of residual", kind, ("raw", "martingale", "deviance"))
        event = design.response[:, 1] - _coded_from_one(design)
        expected = self._hazards(design, solution).expected
        if kind != "deviance":
            return event - expected
        return np.sign(event - expected) * np.sqrt(np.maximum(2 * special.kl_div(event, expected), 0))

    def influence(self, design: Design, solution: Solution, fitted: Array) -> dict[str, Array]:
        hazards = self._hazards(design, solution)
        columns = design.matrix()[:, 1:]
        values, vectors = np.linalg.eigh(hazards.local(columns).information)
        informed = values > 1e-9 * values.max(initial=0)
        scores = hazards.score_residuals(columns @ (vectors[:, informed] / np.sqrt(values[informed])))
        return {"displacement": design.weights**2 * np.einsum("ij,ij->i", scores, scores)}


def _coded_from_one(design: Design) -> bool:
    """Whether the event column holds both 1 and 2 and nothing else, which R's `Surv` reads as censored and dead."""
    one, two = design.response[:, 1] == 1, design.response[:, 1] == 2
    return bool(one.any() and two.any() and (one | two).all())


def _maximum(sets: RiskSets, matrix: Array, offset: Array | float, basis: Array) -> tuple[Maximum, Local, Array]:
    """The fit within the span of `basis`, the start at 0, and the directions that are constant in every risk set."""
    start = np.zeros(len(basis))
    if (null := sets(np.zeros(len(matrix)) + offset, matrix @ basis)) is None:
        raise LinfitError("The offset spans too wide a range for its exponential. Give it on the log scale.")
    values, vectors = np.linalg.eigh(null.information)
    informed = values > 1e-10 * sets.event_weights.sum() / sets.weights.sum()
    null = Local(null.value, null.score @ vectors[:, informed], np.diag(values[informed]), null.unit)
    found = maximize(sets, matrix, offset, start, basis @ vectors[:, informed], null)
    assert found is not None
    return found, null, basis @ vectors[:, ~informed]


def _origin(design: Design) -> Array:
    """The row at which every coded column is 0, so that a log hazard is L b as in PHREG and emmeans."""
    return coded_parameters(design.span, coding_of(design.layout, design.layout.conventions.coding))[0][0]


def _undetermined(directions: Array) -> Array | None:
    """A far origin would swamp the rest of each direction. The constant is then a direction of its own."""
    if np.abs(directions[0]).max(initial=0) > 1e3 * np.abs(directions[1:]).max(initial=0):
        directions = np.hstack([np.eye(len(directions), 1), directions])
    return orthonormal_or_none(directions)


def _caveats(design: Design, found: Maximum, aliased: Array, diverging: Array) -> list[str]:
    caveats = [] if found.converged else [f"{NOT_CONVERGED} Try fewer terms."]
    if aliased.shape[1]:
        caveats.append(
            f"The data say nothing of {affected_coefficients(design, aliased, 1)}: rows at risk together do not differ "
            "in it, as happens when a term is constant within strata. What depends on that is NaN."
        )
    if diverging.shape[1]:
        caveats.append(
            f"Separation (a monotone likelihood): there is no finite estimate of "
            f"{affected_coefficients(design, diverging, 1)}, as happens when a level has no event. What depends on "
            "that is NaN. Merge levels or drop the term; likelihood-ratio tests still apply."
        )
    return caveats
