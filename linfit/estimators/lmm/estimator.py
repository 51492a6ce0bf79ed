"""The REML and ML estimators."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import ClassVar

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_choice, check_flag
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Likelihood, Solution
from linfit.design.design import Design
from linfit.design.layout import Layout
from linfit.design.variables import Needs
from linfit.engine.likelihood import Infeasible
from linfit.engine.parameter_space import Cone
from linfit.engine.search import estimate
from linfit.engine.system import System
from linfit.estimators.lmm import blups, reporting, residuals, uncertainty

_FROM_DERIVATIVES = ("satterthwaite", "kenward-roger", "kenward-roger-linear")
_DDF = (*_FROM_DERIVATIVES, "containment", "between-within", "residual")


@dataclass(frozen=True, kw_only=True)
class _Mixed(Estimator):
    restricted: ClassVar[bool]
    bounded: bool | None = None
    ddf: str | None = None
    information: str | None = None
    covariance: str = "model"

    def __post_init__(self) -> None:
        if self.bounded is not None:
            check_flag("bounded", self.bounded)
        if self.ddf is not None:
            check_choice("ddf", self.ddf, _DDF)
        if self.information is not None:
            check_choice("information", self.information, ("observed", "expected"))
        if (
            check_choice("covariance", self.covariance, ("model", "empirical")) != "model"
            and self.ddf in _FROM_DERIVATIVES
        ):
            raise LinfitError(
                f"ddf={self.ddf!r} rests on the model's covariance, so it cannot go with the empirical one. "
                "Leave out ddf=, or use 'between-within', 'containment' or 'residual'."
            )

    def needs(self) -> Needs:
        return Needs(random="random", residual=True)

    def ddf_for(self, layout: Layout) -> str:
        by_design = "between-within" if layout.residual and not layout.random else "containment"
        return self.ddf or (layout.conventions.ddf if self.covariance == "model" else None) or by_design

    def fit(self, design: Design) -> Solution:
        layout, fitted = design.layout, design.least_squares
        if layout.n <= fitted.span.rank or fitted.exact:
            cause = (
                "The response is constant" if fitted.corrected_total == 0 else "The fixed effects fit the data exactly"
            )
            raise LinfitError(f"{cause}, so no variance is left to estimate. Check the response, or drop fixed terms.")
        bounded = layout.conventions.bounded if self.bounded is None else self.bounded
        ddf = self.ddf_for(layout)
        default_information = layout.conventions.kenward_roger_information if ddf.startswith("kenward") else "observed"
        system = System.of(design)
        try:
            found = estimate(system, self.restricted, bounded)
        except Infeasible:
            raise _no_residual_variance() from None
        point = found.optimum.point
        if system.within is not None and point.theta[-1] < 1e-20:
            raise _no_residual_variance()
        information = self.information or default_information
        axes, caveats = uncertainty.parameter_axes(found, information)
        df_axes = axes if ddf in _FROM_DERIVATIVES else None
        if ddf.startswith("kenward") and layout.conventions.kenward_roger_ignores_bounds:
            df_axes = uncertainty.parameter_axes(replace(found, cone=Cone.unbounded(found.cone.held)), information)[0]
        covariance, denominator = uncertainty.fixed_covariance(design, found.optimum.derivatives, df_axes, ddf)
        if self.covariance == "empirical":
            covariance = uncertainty.empirical_covariance(point)
            but = ", but model-based for what includes a random effect" if layout.random else ""
            description = f"Standard errors: empirical (sandwich){but}. {denominator.description}"
            denominator = replace(denominator, description=description)  # type: ignore[type-var]
        variances = reporting.variances(system, found, axes, bounded, df_axes)
        noise = reporting.noise(variances.residual)
        estimated = int((~found.cone.held).sum())
        stats = {"sigma": float(np.sqrt(noise[0, 0]))} if noise.size == 1 else {}
        stats |= reporting.statistics(design, point, estimated, axes.shape[1])
        caveats += reporting.degeneracy_caveats(system, found, variances, stats["r2"])
        if ddf == "kenward-roger" and not system.entries.linear and np.linalg.eigvalsh(covariance).min(initial=0) < 0:
            caveats.append("Kenward-Roger's adjustment makes some variances negative. Use ddf='kenward-roger-linear'.")
        if not found.optimum.converged:
            caveats = [
                "THE FIT DID NOT CONVERGE, so these numbers are unreliable. The data may not support this covariance "
                f"model: try a simpler one{'' if bounded else ', or bounded=True'}."
            ]
        return Solution(
            coefficients=fitted.coordinates + system.unit * point.beta,
            covariance=covariance,
            denominator=denominator,
            method=f"{self.name.upper()}{'' if bounded else ', unbounded'}",
            stats={**stats, "converged": found.optimum.converged},
            notes=tuple(reporting.boundary_notes(system, found, variances, bounded)),
            caveats=(*found.caveats, *caveats),
            likelihood=Likelihood(
                stats["neg2ll"], estimated + system.rank, restricted=self.restricted, bounded=bounded
            ),
            variances=variances,
            effects=blups.random_effects(point, df_axes) if layout.random else None,
            noise=noise,
        )

    def residuals(self, design: Design, solution: Solution, fitted: Array, kind: str) -> Array:
        return residuals.residuals(design, solution, fitted, kind)

    def influence(self, design: Design, solution: Solution, fitted: Array) -> dict[str, Array]:
        return residuals.influence(design, solution, fitted)


def _no_residual_variance() -> LinfitError:
    return LinfitError(
        "The fixed and random terms together fit the data exactly, so the likelihood has no maximum. If rows are "
        "copies of one reading, keep one of each; otherwise drop the finest random term."
    )


@dataclass(frozen=True, kw_only=True)
class REML(_Mixed):
    """Restricted maximum likelihood, as in PROC MIXED, JMP and lme4. Options left out follow `like`.

    Parameters
    ----------
    bounded : bool
        Keep variances from going below 0, and each G positive semidefinite. True, except under `like="jmp"`.
    ddf : {"satterthwaite", "kenward-roger", "kenward-roger-linear", "containment", "between-within", "residual"}
        The denominator degrees of freedom.
    information : {"observed", "expected"}
        Which Hessian gives the covariance of the covariance parameters.
    covariance : {"model", "empirical"}
        "empirical" is the sandwich estimator over independent subjects.
    """

    name = "reml"
    restricted = True

    def for_comparison(self) -> Estimator:
        return ML(**asdict(self))


@dataclass(frozen=True, kw_only=True)
class ML(_Mixed):
    """Maximum likelihood, with the options of `REML`."""

    name = "ml"
    restricted = False
