"""The four estimators of pseudo-likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Literal

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, check_choice, listed
from linfit._base.notes import Note, without
from linfit.contract.denominators import FixedDf, KenwardRoger
from linfit.contract.distribution import Distribution
from linfit.contract.solution import Solution
from linfit.contract.variances import Variances
from linfit.design.cells import is_nested
from linfit.design.design import Design
from linfit.design.variables import Needs
from linfit.estimators.glm.base import (
    CONDITIONAL,
    SCALE_LABELS,
    FamilyEstimator,
    check_dispersion,
    check_theta,
    checked_matrix,
    scale_statistics,
)
from linfit.estimators.glm.estimator import GLM
from linfit.estimators.glm.families import link_of
from linfit.estimators.glm.likelihood import Problem, separated_rows, separation_caveats
from linfit.estimators.glm.residuals import overdispersion_remarks
from linfit.estimators.lmm.design_df import between_within, independent_subjects
from linfit.estimators.lmm.estimator import ML, REML, LinearMixedModel
from linfit.estimators.lmm.options import FROM_DERIVATIVES, MixedOptions
from linfit.estimators.newton import not_converged, orthonormal_or_none
from linfit.estimators.pseudo.iteration import FixedPoint, Linearization, iterate
from linfit.estimators.sandwich import Names, column_list, groups_of, morel_corrected, subject_meat, without_lone_tests
from linfit.linalg import matrix_root

_SMALL_CLUSTER = 20  # trials


@dataclass(frozen=True, kw_only=True)
class _PseudoLikelihood(FamilyEstimator, MixedOptions):
    marginal: ClassVar[bool]
    dispersion: Literal["estimate"] | float | None = None
    theta: float | None = None
    covariance: Literal["model", "empirical", "mbn"] = "model"  # type: ignore[assignment]
    cluster: Names = None

    def __post_init__(self) -> None:
        check_choice("covariance", self.covariance, ("model", "empirical", "mbn"))
        mixed = self._mixed("model" if self.covariance == "model" else "empirical")
        for name in ("relationship", "hold", "start"):  # as values that a saved model can hold
            object.__setattr__(self, name, getattr(mixed, name))
        check_theta(self._family.name, self.theta)
        if isinstance(self.dispersion, str):
            check_choice("dispersion (a number, or a name):", self.dispersion, ("estimate",))
        elif self.dispersion is not None:
            check_dispersion(self.dispersion)
        if self.family == "beta" and self.dispersion is not None:
            raise LinfitError("The beta family estimates its own precision. Leave out dispersion=.")
        if self.cluster and self.covariance == "model":
            raise LinfitError("cluster= names the subjects of a sandwich. Give covariance='empirical' or 'mbn' too.")
        self.needs()

    def _mixed(self, covariance: str = "model", **changes: object) -> LinearMixedModel:
        """The estimator of the working model."""
        options = {field.name: getattr(self, field.name) for field in fields(MixedOptions)}
        options.update(changes, covariance=covariance)
        return (REML if self.restricted else ML)(**options)

    @property
    def _link(self) -> str:
        return link_of(self.family, self.link or ("log" if self.family == "gamma" else None))

    @property
    def _quasi(self) -> bool:
        return True

    def needs(self) -> Needs:
        own = super().needs()
        labels = column_list("cluster", self.cluster)
        return replace(self._mixed().needs(), response=own.response, numbers=own.numbers, labels=labels, rows=True)

    def fit(self, design: Design) -> Solution:
        layout = design.layout
        subjects = None if self.covariance == "model" else self._subjects(design)
        family = self._family.with_theta(self.theta or np.inf)
        if self.family == "beta":  # its variance is the binomial one over 1 + φ
            family = replace(family, name="binomial")
        problem = Problem(family, self._outcome(design), checked_matrix(design))
        if layout.random or layout.residual or self.dispersion == "estimate" or self.family == "gaussian":
            solution, scores, covariance = self._linearized(design, problem)
        else:
            solution, scores, covariance = self._without_variances(design, problem)
        if subjects is None:
            return solution
        basis = matrix_root(covariance)
        meat = subject_meat(scores @ basis, subjects)
        if self.covariance == "mbn":
            meat = morel_corrected(meat, layout.n)
        rule = solution.denominator
        if self.ddf in (None, "between-within") and not (layout.random or layout.residual):
            rule = between_within(design, subjects)
        assert isinstance(rule, FixedDf)
        predictions = " Those of what includes a random effect are model-based." if layout.random else ""
        solution = replace(
            solution,
            covariance=meat.between(basis),
            denominator=replace(rule, description=f"{meat.description}{predictions} {rule.description}"),
            caveats=(*solution.caveats, *meat.caveats),
            remarks=tuple(without(solution.remarks, "overdispersion")),
            likelihood=None,
        )
        return without_lone_tests(solution, design, subjects)

    def _subjects(self, design: Design) -> Codes:
        layout = design.layout
        if self.relationship:
            raise LinfitError("Related subjects are not independent, so they have no sandwich. Leave out covariance=.")
        if not self.cluster:
            if not (layout.random or layout.residual):
                raise LinfitError(f"covariance={self.covariance!r} needs subjects. Name their column in cluster=.")
            return independent_subjects(design)
        names = column_list("cluster", self.cluster)
        clusters, count = groups_of(design, names)
        if count < 2 or ((layout.random or layout.residual) and not is_nested(independent_subjects(design), clusters)):
            raise LinfitError(
                f"{listed(names)} must make several clusters, each of whole subjects of the random and residual terms. "
                "Name another column, or leave out cluster=."
            )
        return clusters

    def _without_variances(self, design: Design, problem: Problem) -> tuple[Solution, Array, Array]:
        """With nothing to linearize, GLIMMIX fits by maximum likelihood, but keeps its t and F tests."""
        if self.hold or self.start or self.nugget or self.relationship:
            raise LinfitError("The model has no covariance parameter for hold=, start=, nugget= or relationship=.")
        shared = {field.name: getattr(self, field.name) for field in fields(FamilyEstimator)} | {"link": self._link}
        information = self.information if self.covariance == "model" or self.family == "beta" else "expected"
        plain = GLM(**shared, theta=self.theta, dispersion=self.dispersion, information=information)  # type: ignore[arg-type]
        solution = plain.fit(design)
        stats = solution.stats
        family = plain._family.with_theta(stats.get("theta") or stats.get("precision", np.inf))
        outcome = problem.outcome
        readings = family.at(outcome.y, outcome.weights, problem.matrix @ solution.coefficients + outcome.offset)
        description = f"{solution.denominator.description} Degrees of freedom: residual.".strip()
        rule = FixedDf(float(design.layout.n - design.span.rank), description=description)
        scores = problem.matrix * (readings.score / stats["dispersion"])[:, None]
        solution = replace(solution, denominator=rule, ratio_tests=None)
        return solution, scores, solution.covariance

    def _scale(self, design: Design) -> float | None:
        """The residual variance if it is held."""
        free_k = self.family == "negative-binomial" and self.theta is None
        residual = design.layout.residual
        if free_k and (residual or self.dispersion is not None):
            raise LinfitError(
                "The negative binomial's k takes the place of the residual variance. With a residual structure or "
                "dispersion=, fix it by theta=, or use family='poisson'."
            )
        if residual and self.dispersion not in (None, "estimate"):
            raise LinfitError(f"{residual.label} has its own scale. Leave out dispersion=, or fix that by hold=.")
        if residual or free_k or self.dispersion == "estimate":
            return None
        if self.dispersion is None and self.family in ("gaussian", "gamma", "beta"):
            return None
        if any(isinstance(values, Mapping) and "Residual" in values for values in (self.hold, self.start)):
            raise LinfitError("The scale is fixed at 1, or at dispersion=. Leave Residual out of hold= and start=.")
        return float(self.dispersion or 1)

    def _linearized(self, design: Design, problem: Problem) -> tuple[Solution, Array, Array]:
        """The solution, each row's score, and (X′ V⁻¹ X)⁻¹."""
        layout = design.layout
        plain = problem.solved()[0]
        separated = separated_rows(problem.matrix, plain.diverging)
        if separated.all() or layout.n <= design.span.rank:
            raise LinfitError(
                "The fixed terms fit every response exactly, so no variance is left to estimate. Check the response, "
                "or drop the term that determines it."
            )
        ddf = self.ddf_for(layout)
        if not (layout.random or layout.residual) and ddf not in (*FROM_DERIVATIVES, "infinite"):
            ddf = "residual"
        scale = self._scale(design)
        free_k = self.family == "negative-binomial" and self.theta is None
        model = Linearization(design, self._mixed(ddf=ddf), problem, self.marginal, scale, free_k, separated)
        found = iterate(model, plain.predictor)
        scores = found.fit.scores
        covariance = found.fit.phi
        solution = self._reported(design, model, found)
        caveats = separation_caveats(design, problem, plain, "Merge levels or drop the term.")
        undetermined = orthonormal_or_none(plain.diverging)
        return replace(solution, caveats=(*caveats, *solution.caveats), undetermined=undetermined), scores, covariance

    def _reported(self, design: Design, model: Linearization, found: FixedPoint) -> Solution:
        """The last working model's solution, less what holds only for a normal response."""
        layout = design.layout
        problem = model.problem
        conditional = problem.readings(found.fit.linear_predictor + problem.outcome.offset)
        quadratic = found.fit.quadratic
        labels = found.fit.solved.problem.covariance.labels
        working = found.fit.solution()
        normal = (self.family, self._link) == ("gaussian", "identity")
        stats = dict(working.stats) if normal else {"neg2ll": working.stats["neg2ll"]}
        scale = model.scale or (
            1.0 if model.free_k else float(np.mean(working.noise if working.noise is not None else 1))
        )
        # The generalized chi-square leaves out a scale that multiplies all of R.
        factor = float(found.fit.theta[-1]) if labels[-1] == "Residual" and not model.free_k else 1.0
        stats |= {"pearson": quadratic * factor, "dispersion": scale}
        stats |= {"iterations": found.passes, "converged": found.converged}
        variances = working.variances
        assert variances is not None
        if not normal:
            variances = _of_the_family(variances, self.family, model.scale is None and not layout.residual)
        if (model.free_k or self.family == "beta") and not layout.residual:
            stats |= {"dispersion": 1.0, **scale_statistics(self.family, variances)}
        elif self.family == "beta":
            stats |= {"dispersion": 1.0, "precision": 1 / scale - 1}
        elif self.theta:
            stats["theta"] = self.theta
        remarks = [*problem.outcome.remarks, *working.remarks]
        if layout.random and not normal:
            remarks += [*(() if self.marginal else [CONDITIONAL]), *self._bias_remarks(design, problem)]
        if model.scale == 1 and self.dispersion is None and conditional.valid:
            remedy = "Give dispersion='estimate', or add a random term with a level for each row."
            remarks += overdispersion_remarks(design, problem.outcome, conditional, remedy)
        caveats = working.caveats
        if not found.converged:
            remedy = (
                f"The pseudo-data still changed after {found.passes} passes. Try fewer random terms, or method='glmm'."
            )
            caveats = (not_converged(remedy),)
        notes = () if normal else ("−2 log L is that of the last pseudo-data, so it cannot compare models.",)
        rule = working.denominator
        return replace(
            working,
            denominator=replace(rule, least_df=1.0) if isinstance(rule, KenwardRoger) and not normal else rule,
            method=f"Generalized linear mixed model ({self.family}, {self._link} link, "
            f"pseudo-likelihood {self.name.upper()})",
            link=self._link,
            family=self.family,
            stats=stats,
            variances=variances if variances.labels else None,
            notes=(*working.notes, *notes),
            caveats=caveats,
            remarks=tuple(remarks),
            likelihood=None,
            noise=working.noise if normal else None,
            ratio=problem.family.ratio,
            offset=self.offset,
        )

    def _bias_remarks(self, design: Design, problem: Problem) -> list[Note]:
        trials = float(problem.outcome.weights.sum())
        small = [term.label for term in design.layout.random if trials < _SMALL_CLUSTER * len(term.cells)]
        if self.family != "binomial" or not small:
            return []
        text = (
            f"With so few binary outcomes at each level of {listed(small)}, pseudo-likelihood draws the variances and "
            "coefficients towards 0. Quadrature has no such bias: give method='glmm' and quadrature=7."
        )
        return [Note(text, "pseudo-likelihood bias")]

    def distribution(self) -> Distribution:
        if (self.family, self._link, self.offset) == ("gaussian", "identity", None):
            return Distribution()
        distribution = Distribution(self.family, self._link, self.offset, self.trials)
        if self.covariance != "model" or (self.dispersion not in (None, 1) and not self._family.has_scale):
            objection = "A fit with a sandwich or dispersion= has no model of its errors to draw from. Fit without it."
            return replace(distribution, objection=objection)
        return distribution


def _of_the_family(variances: Variances, family: str, scaled: bool) -> Variances:
    """R is on another scale than G, so it is no part of their total. The beta's is 1 / (1 + φ), and φ is shown."""
    labels = list(variances.labels)
    roles = tuple("other" if role in ("residual", "part") else role for role in variances.roles)
    values = variances.values.copy()
    derivatives = np.ones(len(values))
    if scaled:
        labels[-1] = SCALE_LABELS.get(family, labels[-1])
        if family == "beta":
            derivatives[-1] = -1 / values[-1] ** 2
            values[-1] = 1 / values[-1] - 1
    covariance = variances.covariance * np.outer(derivatives, derivatives)
    components = variances.components and _of_the_family(variances.components, family, scaled)
    return replace(
        variances, labels=tuple(labels), roles=roles, values=values, covariance=covariance, components=components
    )


@dataclass(frozen=True, kw_only=True)
class RSPL(_PseudoLikelihood):
    """Generalized linear mixed models by residual pseudo-likelihood, the default of PROC GLIMMIX.

    The model is linearized about the BLUPs, and that linear mixed model is fitted by REML, until nothing changes. This
    is also called penalized quasi-likelihood (PQL). It takes every random and residual structure and df method.

    Parameters
    ----------
    family : {"gaussian", "binomial", "poisson", "negative-binomial", "gamma", "beta"}
    link, offset, event, trials, theta : optional
        As for `GLM`, but the gamma family's default link is "log". A binomial response may be a bare proportion.
    dispersion : "estimate" or float, optional
        The factor of the variance; "estimate" is SAS's RANDOM _RESIDUAL_. By default it is 1 for counts and binomial
        responses, and otherwise estimated. A residual structure has its own.
    covariance : {"model", "empirical", "mbn"}
        "empirical" is the sandwich over independent subjects, and "mbn" has Morel, Bokossa and Neerchal's correction
        for few of them.
    cluster : str or list of str, optional
        The subjects of the sandwich. The default is the grouping that all random and residual terms are nested in.
    ddf, bounded, information, nugget, relationship, hold, start
        As for `REML`, which fits the linearized model.

    Examples
    --------
    >>> import linfit
    >>> plots = {"block": sorted("abcd" * 2), "spray": ["no", "yes"] * 4, "aphids": [31, 12, 8, 5, 54, 20, 17, 6]}
    >>> m = linfit.fit("aphids ~ spray + (1 | block)", plots, family="poisson", method="rspl", like="sas")
    >>> m.anova().table.round(4)
           df  den_df        F       p
    spray   1     3.0  27.2747  0.0137
    """

    name = "rspl"
    restricted = True
    marginal = False


@dataclass(frozen=True, kw_only=True)
class MSPL(_PseudoLikelihood):
    """Pseudo-likelihood that fits the linearized model by ML, as `MASS::glmmPQL` does.

    Parameters
    ----------
    family, link, offset, event, trials, theta, dispersion, covariance, cluster
        As for `RSPL`.
    ddf, bounded, information, nugget, relationship, hold, start
        As for `ML`.

    Examples
    --------
    >>> import linfit
    >>> plots = {"block": sorted("abcd" * 2), "aphids": [31, 12, 8, 5, 54, 20, 17, 6]}
    >>> m = linfit.fit("aphids ~ (1 | block)", plots, family="poisson", method="mspl")
    >>> m.covariance_parameters().table["variance"].round(2).tolist()
    [0.38]
    """

    name = "mspl"
    restricted = False
    marginal = False


@dataclass(frozen=True, kw_only=True)
class RMPL(_PseudoLikelihood):
    """Residual pseudo-likelihood that linearizes about the population mean, and so gives marginal coefficients.

    Parameters
    ----------
    family, link, offset, event, trials, theta, dispersion, covariance, cluster
        As for `RSPL`.
    ddf, bounded, information, nugget, relationship, hold, start
        As for `REML`.

    Examples
    --------
    >>> import linfit
    >>> plots = {"block": sorted("abcd" * 2), "aphids": [31, 12, 8, 5, 54, 20, 17, 6]}
    >>> m = linfit.fit("aphids ~ (1 | block)", plots, family="poisson", method="rmpl")
    >>> m.coefficients(scale="response").table["estimate"].round(3).tolist()
    [19.125]
    """

    name = "rmpl"
    restricted = True
    marginal = True


@dataclass(frozen=True, kw_only=True)
class MMPL(_PseudoLikelihood):
    """Pseudo-likelihood that linearizes about the population mean, and fits that model by ML.

    Parameters
    ----------
    family, link, offset, event, trials, theta, dispersion, covariance, cluster
        As for `RSPL`.
    ddf, bounded, information, nugget, relationship, hold, start
        As for `ML`.

    Examples
    --------
    >>> import linfit
    >>> plots = {"block": sorted("abcd" * 2), "aphids": [31, 12, 8, 5, 54, 20, 17, 6]}
    >>> m = linfit.fit("aphids ~ (1 | block)", plots, family="poisson", method="mmpl")
    >>> m.covariance_parameters().table["variance"].round(2).tolist()
    [0.34]
    """

    name = "mmpl"
    restricted = False
    marginal = True
