"""The estimator of generalized linear mixed models by maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_choice, check_number, listed
from linfit._base.notes import Note
from linfit.contract.denominators import FixedDf
from linfit.contract.distribution import Distribution
from linfit.contract.solution import Likelihood, Solution
from linfit.design.design import Design
from linfit.design.variables import Needs
from linfit.estimators.categorical import estimator as categorical
from linfit.estimators.categorical.likelihood import Ordinal
from linfit.estimators.glm.base import CONDITIONAL, FamilyEstimator, checked_matrix, scale_statistics
from linfit.estimators.glm.estimator import GLM, likelihood_of
from linfit.estimators.glm.families import FamilyName, Readings, link_of
from linfit.estimators.glm.likelihood import Problem, separation_caveats
from linfit.estimators.glm.residuals import overdispersion_remarks
from linfit.estimators.glmm import reporting
from linfit.estimators.glmm.blocks import common_subjects, random_blocks
from linfit.estimators.glmm.densities import Density, Plain, Scaled, Start, Thresholds
from linfit.estimators.glmm.marginal import Marginal
from linfit.estimators.glmm.search import Optimum, find_optimum, least_neg2ll
from linfit.estimators.least_squares.sums import information_criteria
from linfit.estimators.lmm.design_df import between_within, containment
from linfit.estimators.newton import not_converged, orthonormal_or_none
from linfit.estimators.ratio_tests import LikelihoodEstimator, Refit, Restricted
from linfit.estimators.sandwich import without_lone_tests

_UNBOUNDED = ("logit", "probit", "cloglog")
# A random effect may take any value, so the link must map every number into the family's range.
_LINKS = {
    "binomial": _UNBOUNDED,
    "poisson": ("log",),
    "negative-binomial": ("log",),
    "gamma": ("log",),
    "beta": _UNBOUNDED,
    "ordinal": _UNBOUNDED,
}
_MOST_POINTS = 100


@dataclass(frozen=True, kw_only=True)
class GLMM(FamilyEstimator, LikelihoodEstimator):
    """Generalized linear mixed models by maximum likelihood, as in `glmer`, `glmmTMB` and `clmm`.

    These are PROC GLIMMIX's METHOD=LAPLACE and METHOD=QUAD. For its default, pseudo-likelihood, see `RSPL`.

    Parameters
    ----------
    family : {"binomial", "poisson", "negative-binomial", "gamma", "beta", "ordinal"}
    link : {"logit", "probit", "cloglog", "log"}, optional
        The default is "log" for counts and the gamma family, and otherwise "logit".
    offset, event, trials : optional
        As for `GLM`.
    quadrature : int
        The points of adaptive Gauss-Hermite quadrature for each random effect of a subject. 1 is Laplace's
        approximation. More need random terms that are nested in one grouping.
    ddf : {"infinite", "containment", "between-within", "residual"}, optional
        The default gives z and chi-square tests, or is "containment" under `like="sas"`.
    covariance : {"model", "empirical"}
        "empirical" is the sandwich over independent subjects, in all parameters.

    Examples
    --------
    >>> import linfit
    >>> plots = {"block": sorted("abcd" * 2), "spray": ["no", "yes"] * 4, "aphids": [31, 12, 8, 5, 54, 20, 17, 6]}
    >>> m = linfit.fit("aphids ~ spray + (1 | block)", plots, family="poisson", quadrature=7)
    >>> m.lsmeans("spray", scale="response").diff().table[["estimate", "lower", "upper"]].round(2)
              estimate  lower  upper
    no / yes      2.56    1.8   3.64
    """

    name = "glmm"
    family: FamilyName | Literal["ordinal"] | None = None  # type: ignore[assignment]
    quadrature: int = 1
    ddf: Literal["infinite", "containment", "between-within", "residual"] | None = None
    covariance: Literal["model", "empirical"] = "model"

    def __post_init__(self) -> None:
        if not (isinstance(self.family, str) and self.family in _LINKS):
            raise LinfitError(
                f"With random terms family= is one of {listed(map(repr, _LINKS))}, not {self.family!r}. For a normal "
                "response leave out family= and method=, or for one with a link give method='rspl'."
            )
        if self._link not in _LINKS[self.family]:
            raise LinfitError(
                f"With random terms the {self.family} family takes: {listed(_LINKS[self.family])}. For other links "
                "give method='rspl'."
            )
        if check_number("quadrature", self.quadrature) not in range(1, _MOST_POINTS + 1):
            raise LinfitError(f"quadrature= takes a whole number of points from 1 to {_MOST_POINTS}.")
        if self.ddf is not None:
            check_choice("ddf", self.ddf, ("infinite", "containment", "between-within", "residual"))
        check_choice("covariance", self.covariance, ("model", "empirical"))
        self.needs()

    @property
    def _link(self) -> str:
        return link_of(str(self.family), self.link or _LINKS[str(self.family)][0])

    def needs(self) -> Needs:
        if self.family == "ordinal" and self.trials is None:
            return replace(
                categorical.level_needs(self.family, self.offset, self.event), random="random", random_structures=True
            )
        return replace(super().needs(), random="random", random_structures=True)

    def _marginal(self, design: Design) -> Marginal:
        density: Density
        if self.family == "ordinal":
            density = Thresholds(Ordinal(design, self._link, self.offset))
            binary = bool((density.levels.weights <= 1).all())
        else:
            problem = Problem(self._family, self._outcome(design), checked_matrix(design))
            density = Plain(problem) if self.family in ("binomial", "poisson") else Scaled(problem, design)
            binary = self.family == "binomial" and bool((problem.outcome.weights <= 1).all())
        return Marginal(density, random_blocks(design, binary), int(self.quadrature))

    def fit(self, design: Design) -> Solution:
        layout = design.layout
        if not layout.random:
            return self._fit_fixed(design)
        marginal = self._marginal(design)
        subjects = common_subjects(marginal.blocks, "covariance") if self.covariance == "empirical" else None
        denominator = self._denominator(design)
        size = marginal.density.from_coefficients.shape[1]
        start = marginal.density.start(np.eye(size), np.zeros(size))
        if start is None or (size and not start.plain.basis.shape[1]) or not start.sd > 1e-12:
            raise LinfitError(
                "Complete separation: the fixed terms fit every response exactly, so nothing is left for the random "
                "ones. Check the response, or drop the term that determines it."
            )
        try:
            optimum = find_optimum(marginal, start)
        except np.linalg.LinAlgError:
            raise LinfitError(
                "The likelihood has no maximum: the fixed and random terms together can fit the responses exactly. "
                "Drop a term."
            ) from None
        theta = optimum.parameters[marginal.first_theta :]
        caveats: list[str] = [not_converged("Try fewer terms.")]
        if optimum.converged:
            caveats = reporting.caveats(marginal.blocks, theta, optimum)
        whole: Array = optimum.root @ optimum.root.T
        if subjects is not None:
            whole, meat = optimum.sandwich(marginal, subjects)
            denominator = replace(denominator, description=f"{meat.description} {denominator.description}".strip())
            caveats += meat.caveats
        to_coefficients = np.linalg.pinv(marginal.density.from_coefficients) @ np.eye(marginal.first_theta, len(whole))
        covariance = to_coefficients @ whole @ to_coefficients.T
        points = int(self.quadrature)
        approximation = "Laplace" if points == 1 else f"adaptive quadrature with {points} points"
        solution = Solution(
            coefficients=to_coefficients @ optimum.parameters,
            covariance=covariance,
            denominator=denominator,
            method=f"Generalized linear mixed model ({self.family}, {self._link} link, {approximation})",
            link=self._link,
            family=self.family,
            stats=self._criteria(design, marginal, optimum) | {"converged": optimum.converged},
            notes=reporting.notes(marginal.blocks, theta),
            caveats=tuple(caveats),
            variances=reporting.variances(layout, marginal, optimum, whole),
            effects=reporting.random_effects(marginal, optimum, covariance),
            offset=self.offset,
            conditions_tests=layout.conventions.conditions_tests,
            undetermined=orthonormal_or_none(start.plain.diverging),
        )
        solution, likelihood = self._of_the_family(design, marginal.density, start, optimum, solution)
        if subjects is not None:
            return without_lone_tests(solution, design, subjects)
        return self._with_ratio_tests(design, replace(solution, likelihood=replace(likelihood, points=points)))

    def _criteria(self, design: Design, marginal: Marginal, optimum: Optimum) -> dict[str, float]:
        layout = design.layout
        count = len(optimum.parameters)
        if layout.conventions.criteria != "sas":
            return {"neg2ll": optimum.neg2ll, **information_criteria(optimum.neg2ll, count, layout.n)}
        boundary = reporting.on_boundary(marginal.blocks, optimum.parameters[marginal.first_theta :])
        count -= sum(block.width == 1 for block in boundary)
        return {"neg2ll": optimum.neg2ll, **information_criteria(optimum.neg2ll, count, layout.n, layout.n_subjects)}

    def _of_the_family(
        self, design: Design, density: Density, start: Start, optimum: Optimum, solution: Solution
    ) -> tuple[Solution, Likelihood]:
        """The solution with its family's statistics and sentences, and its likelihood."""
        count = len(optimum.parameters)
        if isinstance(density, Thresholds):
            levels = density.levels
            caveats = (*categorical.level_caveats(design, levels, start.plain), *solution.caveats)
            remarks = (*levels.remarks, CONDITIONAL)
            solution = replace(solution, predictors=levels.predictors, caveats=caveats, remarks=remarks)
            return solution, categorical.level_likelihood(optimum.neg2ll, count, "ordinal", levels)
        readings = optimum.mode.point.rows
        assert isinstance(density, Plain | Scaled) and isinstance(readings, Readings) and solution.variances
        problem = density.problem
        outcome = problem.outcome
        stats = scale_statistics(problem.family.name, solution.variances) if isinstance(density, Scaled) else {}
        scale = stats.get("dispersion", 1.0)
        stats |= {"deviance": scale * readings.deviances.sum(), "pearson": scale * (readings.pearson**2).sum()}
        remedy = "Merge levels or drop the term; likelihood-ratio tests still apply."
        caveats = (*outcome.caveats, *separation_caveats(design, problem, start.plain, remedy), *solution.caveats)
        remarks = (*outcome.remarks, CONDITIONAL)
        if self.covariance == "model":
            remarks += overdispersion_remarks(design, outcome, readings, "Add a random term with a level for each row.")
        notes = solution.notes
        if stats.get("theta") == np.inf:
            notes += (Note("A boundary fit: θ is infinite, so this is the Poisson model.", "boundary"),)
        stats = {name: float(value) for name, value in stats.items()} | solution.stats
        solution = replace(
            solution, stats=stats, caveats=caveats, remarks=remarks, notes=notes, ratio=problem.family.ratio
        )
        rule = "ml" if problem.family.has_scale else 1.0
        return solution, likelihood_of(optimum.neg2ll, count, problem.family, outcome, design, rule)

    def _plain(self) -> LikelihoodEstimator:
        """Without random terms there is no integral. `random_tests` gets here by dropping the only one."""
        if self.covariance != "model":
            raise LinfitError(
                "covariance='empirical' needs the subjects of a random term. Or give method='glm' a cluster=."
            )
        options: dict[str, object] = {"family": self.family, "link": self._link, "offset": self.offset}
        if self.family == "ordinal":
            return categorical.Multinomial(**options)  # type: ignore[arg-type]
        options |= {"event": self.event, "trials": self.trials, "dispersion": "ml" if self.family == "gamma" else None}
        return GLM(**options)  # type: ignore[arg-type]

    def _fit_fixed(self, design: Design) -> Solution:
        return replace(self._plain().fit(design), denominator=self._denominator(design))

    def _denominator(self, design: Design) -> FixedDf:
        ddf = self.ddf or design.layout.conventions.glmm_ddf
        if ddf in ("containment", "between-within") and design.layout.random:
            return containment(design) if ddf == "containment" else between_within(design)
        if ddf != "infinite":
            return FixedDf(float(design.layout.n - design.span.rank), description="Degrees of freedom: residual.")
        return FixedDf(np.inf)

    def _refit(self, design: Design, solution: Solution) -> Refit:
        if not design.layout.random:
            return self._plain()._refit(design, solution)
        marginal = self._marginal(design)

        def within(basis: Array, anchor: Array) -> Restricted:
            start = marginal.density.start(basis, anchor)
            return Restricted(least_neg2ll(marginal, start) if start else np.nan, basis.shape[1])

        return Refit(within)

    def distribution(self) -> Distribution:
        if self.family == "ordinal":
            raise categorical.no_mean(self.family)
        return Distribution(self.family, self._link, self.offset, self.trials)

    def residuals(self, design: Design, solution: Solution, fitted: Array, kind: str) -> Array:
        if self.family == "ordinal":
            return categorical.level_residuals(design, solution, Ordinal(design, self._link, self.offset), kind)
        return super().residuals(design, solution, fitted, kind)
