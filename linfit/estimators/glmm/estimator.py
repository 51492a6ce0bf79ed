"""The estimator of generalized linear mixed models."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from linfit._base.arrays import Array, Level
from linfit._base.errors import LinfitError, check_choice, check_number, listed
from linfit.contract.denominators import FixedDf
from linfit.contract.distribution import Distribution
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Solution
from linfit.design.cells import is_nested
from linfit.design.design import Design
from linfit.design.variables import Needs
from linfit.engine.components import Component, random_components
from linfit.engine.system import System
from linfit.estimators.glm.estimator import GLM, likelihood_of
from linfit.estimators.glm.families import Family, link_of
from linfit.estimators.glm.likelihood import Problem, separation_caveats
from linfit.estimators.glm.outcome import Outcome, outcome_needs, read_outcome
from linfit.estimators.glm.residuals import Departures
from linfit.estimators.glmm import reporting
from linfit.estimators.glmm.marginal import Marginal
from linfit.estimators.glmm.search import find_peak
from linfit.estimators.least_squares.sums import information_criteria
from linfit.estimators.lmm.design_df import containment
from linfit.estimators.newton import NOT_CONVERGED, orthonormal_or_none

_LINKS = {"binomial": ("logit", "probit", "cloglog"), "poisson": ("log",)}
_MOST_POINTS = 100


@dataclass(frozen=True, kw_only=True)
class GLMM(Estimator):
    """Binomial and Poisson models with normal random terms, by maximum likelihood, as in lme4's `glmer`.

    PROC GLIMMIX gives these numbers with METHOD=LAPLACE or QUAD, but not with its default, pseudo-likelihood.

    Parameters
    ----------
    family : {"binomial", "poisson"}
    link : {"logit", "probit", "cloglog", "log"}, optional
    offset, event, trials : optional
        As for `GLM`.
    quadrature : int
        The points of adaptive Gauss-Hermite quadrature. 1 is Laplace's approximation; more need one scalar term.
    ddf : {"infinite", "containment", "residual"}, optional
        The default gives z and chi-square tests, or is "containment" under `like="sas"`.
    """

    name = "glmm"
    family: str | None = None
    link: str | None = None
    offset: str | None = None
    event: Level | None = None
    trials: str | None = None
    quadrature: int = 1
    ddf: str | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.family, str) and self.family in _LINKS):
            raise LinfitError(
                f"With random terms family= is 'binomial' or 'poisson', not {self.family!r}. For a normal response "
                "leave out family= and method=; for overdispersed counts add a random term with a level for each row."
            )
        if self._family.link not in _LINKS[self.family]:
            raise LinfitError(f"With random terms the {self.family} family takes: {listed(_LINKS[self.family])}.")
        if check_number("quadrature", self.quadrature) not in range(1, _MOST_POINTS + 1):
            raise LinfitError(f"quadrature= takes a whole number of points from 1 to {_MOST_POINTS}.")
        if self.ddf is not None:
            check_choice("ddf", self.ddf, ("infinite", "containment", "residual"))
        self.needs()

    @property
    def _family(self) -> Family:
        return Family(str(self.family), link_of(str(self.family), self.link))

    def needs(self) -> Needs:
        return replace(outcome_needs(str(self.family), self.offset, self.event, self.trials), random="random")

    def _outcome(self, design: Design) -> Outcome:
        return read_outcome(design, self._family, self.offset, self.event, self.trials, quasi=False)

    def fit(self, design: Design) -> Solution:
        layout = design.layout
        rank = design.span.rank
        points = int(self.quadrature)
        if not layout.random:
            return self._fit_fixed(design)
        problem = Problem(self._family, self._outcome(design), design.matrix())
        components = _components(design, problem)
        if points > 1 and sum(component.width for component in components) > 1:
            raise LinfitError("Quadrature takes one scalar random term, such as (1 | g). Leave out quadrature=.")
        plain = problem.solved()[0]
        if rank and not plain.basis.shape[1]:
            raise LinfitError(
                "Complete separation: the fixed terms fit every response exactly, so nothing is left for the random "
                "ones. Check the response, or drop the term that determines it."
            )
        marginal = Marginal(problem, components, points)
        peak = find_peak(marginal, plain)
        caveats = [*problem.outcome.caveats, *separation_caveats(design, problem, plain, "Merge levels.")]
        caveats += reporting.caveats(components, peak) if peak.converged else [f"{NOT_CONVERGED} Try fewer terms."]
        neg2ll = 2 * peak.value + problem.outcome.saturated_neg2ll(problem.family)
        parameters = rank + len(peak.theta)
        criteria = information_criteria(neg2ll, parameters, layout.n)
        if layout.conventions.criteria == "sas":
            free = parameters - sum(c.width == 1 for c in reporting.on_boundary(components, peak))
            criteria = information_criteria(neg2ll, free, layout.n, layout.n_subjects)
        readings = peak.modes.readings
        covariance = peak.covariance[:rank, :rank].copy()
        stats = {"deviance": float(readings.deviances.sum()), "pearson": float((readings.pearson**2).sum())}
        approximation = "Laplace" if points == 1 else f"adaptive quadrature with {points} points"
        return Solution(
            coefficients=peak.coefficients,
            covariance=covariance,
            denominator=self._denominator(design),
            method=f"Generalized linear mixed model ({self.family}, {problem.family.link} link, {approximation})",
            link=problem.family.link,
            family=self.family,
            stats={**stats, "neg2ll": neg2ll, **criteria, "converged": peak.converged},
            notes=reporting.notes(components, peak),
            caveats=tuple(caveats),
            likelihood=replace(
                likelihood_of(neg2ll, parameters, problem.family, problem.outcome, design), points=points
            ),
            variances=reporting.variances(components, peak),
            effects=reporting.random_effects(marginal, peak, covariance),
            remarks=(*problem.outcome.remarks, "LS-means are for random effects of 0, not averages over them."),
            ratio=problem.family.ratio,
            offset=self.offset,
            conditions_tests=layout.conventions.conditions_tests,
            undetermined=orthonormal_or_none(plain.diverging),
        )

    def _fit_fixed(self, design: Design) -> Solution:
        """Without random terms there is no integral. `random_tests` gets here by dropping the only one."""
        plain = GLM(family=str(self.family), link=self.link, offset=self.offset, event=self.event, trials=self.trials)
        return replace(plain.fit(design), denominator=self._denominator(design), ratio_tests=None)

    def _denominator(self, design: Design) -> FixedDf:
        ddf = self.ddf or design.layout.conventions.glmm_ddf
        if ddf == "containment" and design.layout.random:
            with np.errstate(all="ignore"):  # only the design's ranks are wanted, whatever the response
                return containment(design, System(design))
        if ddf != "infinite":
            return FixedDf(float(design.layout.n - design.span.rank), description="Degrees of freedom: residual.")
        return FixedDf(np.inf)

    def distribution(self) -> Distribution:
        return Distribution(self._family.name, self._family.link, self.offset, self.trials)

    def observed(self, design: Design) -> tuple[Array, Array]:
        outcome = self._outcome(design)
        return outcome.y, outcome.weights / design.freq

    def residuals(self, design: Design, solution: Solution, fitted: Array, kind: str) -> Array:
        return Departures(design, solution, self._family, self._outcome(design), fitted).residuals(kind)

    def influence(self, design: Design, solution: Solution, fitted: Array) -> dict[str, Array]:
        return Departures(design, solution, self._family, self._outcome(design), fitted).influence()


def _components(design: Design, problem: Problem) -> list[Component]:
    """The random terms, with slopes of root mean square 1. Those that no data could estimate are refused."""
    layout, rows = design.layout, design.rows
    binary = problem.family.name == "binomial" and (problem.outcome.weights <= 1).all()
    for term in layout.random:
        if len(term.cells) < 2:
            raise LinfitError(f"The random term {term.label} has one level, so it has no variance. Remove it.")
        if binary and len(term.cells) == len(rows):
            raise LinfitError(
                f"{term.label} has one binary response at each level, which shows no variance. Remove it."
            )
    shrink = (len(rows) / layout.n) ** 0.5
    components = [
        replace(c, values=c.values * shrink, transform=c.transform * shrink)
        for c in random_components(layout, rows.codes, rows.numeric)
    ]
    for one, other in itertools.combinations(components, 2):
        labels = [{c.term.slopes[slope].label for slope in c.slopes} for c in (one, other)]
        if labels[0] & labels[1] and is_nested(one.ids, other.ids) and is_nested(other.ids, one.ids):
            raise LinfitError(
                f"{one.label} and {other.label} group the rows alike, so they cannot be told apart. Remove one."
            )
    return components
