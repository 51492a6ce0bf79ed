"""From the engine's estimate to a `Solution`: the covariance of the fixed effects, their df, BLUPs and statistics."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from linfit._base.arrays import Array, Codes
from linfit._base.storable import Deferred
from linfit.contract.covariance_model import CovarianceModel
from linfit.contract.denominators import Denominator, FixedDf, KenwardRoger, Satterthwaite
from linfit.contract.random_effects import ErrorChange, PredictionErrors, RandomEffects
from linfit.contract.solution import Likelihood, Solution
from linfit.covariance import Jet
from linfit.design.coding import coding_of
from linfit.design.design import Design
from linfit.design.layout import Layout
from linfit.engine import Estimate, Uncertainty
from linfit.estimators.least_squares.sums import explained_variance, information_criteria
from linfit.estimators.lmm import notes, parameters
from linfit.estimators.lmm.design_df import between_within, containment, independent_subjects
from linfit.estimators.lmm.options import FROM_DERIVATIVES
from linfit.estimators.lmm.problem import Problem, Solved
from linfit.estimators.sandwich import subject_meat, without_lone_tests
from linfit.linalg import triangularize

_KENWARD_ROGER = {"kenward-roger": "", "kenward-roger-linear": ", linear", "kenward-roger-2": ", second order"}


def solution_of(solved: Solved) -> Solution:
    problem = solved.problem
    estimate = solved.estimate
    options = problem.options
    layout = problem.design.layout
    ddf = options.ddf_for(layout)
    information, ignore_bounds = options.information_for(layout)
    uncertainty = estimate.uncertainty(information)
    for_df = estimate.uncertainty(information, ignore_bounds) if ddf in FROM_DERIVATIVES else None
    covariance, denominator = fixed_covariance(solved, for_df, ddf)
    if for_df is not None and not for_df.axes.size:
        for_df = None
    variances, noise = parameters.variances(solved, uncertainty.axes, None if for_df is None else for_df.axes)
    estimated = solved.estimated
    stats = {"sigma": float(np.sqrt(noise[0, 0]))} if noise.size == 1 else {}
    stats |= _statistics(solved, estimated, uncertainty.axes.shape[1])
    caveats, remarks = notes.unidentified(solved)
    if label := problem.covariance.without_digits(solved.theta):
        remarks.append(notes.far_from_zero(label))
    doubts = list(notes.doubts(solved, variances, stats["r2"]))
    if uncertainty.flat and not notes.at_a_limit(solved).any():
        doubts.insert(0, notes.FLAT)
    if options.covariance == "empirical":
        subjects = independent_subjects(problem.design, problem.design.summary)
        meat = subject_meat(problem.fixed * estimate.weighted_residuals[:, None], subjects)
        covariance = meat.between(estimate.phi)
        doubts += meat.caveats
        but = ", but model-based for what includes a random effect" if layout.random else ""
        assert isinstance(denominator, FixedDf)
        description = f"Standard errors: empirical (sandwich){but}. {denominator.description}"
        denominator = replace(denominator, description=description)
    curved = ddf in _KENWARD_ROGER and not problem.linear
    if curved and np.linalg.eigvalsh(covariance).min(initial=0) < 0:
        doubts.append("Kenward-Roger's adjustment makes some variances negative. Use ddf='kenward-roger-linear'.")
    solution = Solution(
        coefficients=solved.coefficients,
        covariance=covariance,
        denominator=denominator,
        method=f"{'REML' if options.restricted else 'ML'}{'' if problem.bounded else ', unbounded'}",
        stats={**stats, "converged": solved.converged},
        notes=tuple(notes.boundary_notes(solved)),
        caveats=(*caveats, *(doubts if solved.converged else [notes.not_converged(problem.bounded)])),
        remarks=tuple(remarks),
        likelihood=Likelihood(
            stats["neg2ll"], estimated + len(estimate.beta), restricted=options.restricted, bounded=problem.bounded
        ),
        variances=variances,
        effects=_random_effects(problem, estimate, for_df) if layout.random else None,
        noise=noise,
    )
    estimate.release()
    if options.covariance == "empirical" and problem.design.holds_rows:
        return without_lone_tests(solution, problem.design, independent_subjects(problem.design))
    return solution


def fixed_covariance(solved: Solved, uncertainty: Uncertainty | None, ddf: str) -> tuple[Array, Denominator]:
    """The covariance of the fixed effects, and the rule for their df."""
    design = solved.problem.design
    phi = solved.estimate.phi
    if ddf == "containment":
        return phi, containment(design)
    if ddf == "between-within":
        return phi, between_within(design)
    if ddf == "infinite":
        return phi, FixedDf(np.inf, description="The tests are z and chi-square tests.")
    if uncertainty is None or ddf == "residual":
        return phi, FixedDf(float(design.layout.n - len(phi)), description="Degrees of freedom: residual.")
    if not uncertainty.axes.size:
        return phi, FixedDf(np.inf, description="No variance is estimated, so the tests are z and chi-square tests.")
    changes = uncertainty.phi_derivatives
    if ddf == "satterthwaite":
        return phi, Satterthwaite(changes, skips_small_df=design.layout.like == "sas")
    # Along a ridge the second derivatives of V depend on an arbitrary choice of the point, so they are left out.
    if any(own.rivals for own in solved.estimate.unidentified) and not solved.problem.linear:
        ddf = "kenward-roger-linear"
    first, second = uncertainty.kenward_roger
    adjusted = phi + 2 * first
    if ddf != "kenward-roger-linear":
        adjusted -= second / 2
    if ddf == "kenward-roger-2":
        adjusted += np.tensordot(uncertainty.bias_traces, changes, 1) / 4
    description = f"Standard errors and degrees of freedom: Kenward-Roger{_KENWARD_ROGER[ddf]}."
    return adjusted, KenwardRoger(changes, phi, description)


def effect_positions(layout: Layout, model: CovarianceModel) -> Codes:
    """The place in `RandomEffects.values` of each of the engine's effects."""
    sizes = [len(term.cells) * len(term.slopes) for term in layout.random]
    offsets = dict(zip(layout.random, np.cumsum([0, *sizes]).tolist(), strict=False))
    positions = []
    for component in model.random:
        assert component.term is not None and component.cells is not None
        firsts = offsets[component.term] + component.cells * len(component.term.slopes)
        positions.append(np.add.outer(firsts, component.slopes).ravel())
    return np.concatenate(positions)


def _random_effects(problem: Problem, estimate: Estimate, uncertainty: Uncertainty | None) -> RandomEffects:
    order = np.argsort(effect_positions(problem.design.layout, problem.covariance))
    values = np.concatenate([effects.ravel() for effects in estimate.effects])[order]
    errors = Deferred(_errors, estimate, order)
    changes = None if uncertainty is None else Deferred(_changes, uncertainty, errors)
    return RandomEffects(values + 0.0, errors, changes)


def _errors(estimate: Estimate, order: Codes) -> PredictionErrors:
    errors = estimate.prediction_errors()
    rows = csr_array((np.ones(len(order)), order, np.arange(len(order) + 1)))
    return replace(errors, transform=rows if errors.transform is None else csr_array(rows @ errors.transform))


def _on_pattern(matrix: csr_array, other: csr_array | None) -> csr_array:
    """The matrix with the other's very arrays of indices, if they are equal: a file then holds them once."""
    if (
        other is not None
        and np.array_equal(matrix.indptr, other.indptr)
        and np.array_equal(matrix.indices, other.indices)
    ):
        matrix.indices = other.indices
        matrix.indptr = other.indptr
    return matrix


def _changes(uncertainty: Uncertainty, deferred: Deferred[PredictionErrors]) -> tuple[ErrorChange, ...]:
    errors = deferred.value

    def reordered(side: PredictionErrors) -> PredictionErrors:
        if side is errors:
            return side
        local = _on_pattern(side.local, errors.local)
        on_random = _on_pattern(side.on_random, errors.on_random)
        equations = None if side.equations is None else _on_pattern(side.equations, errors.equations)
        return replace(side, local=local, on_random=on_random, equations=equations, transform=errors.transform)

    changes = uncertainty.error_changes(errors)
    return tuple(ErrorChange(reordered(change.above), reordered(change.below), change.step) for change in changes)


def _log_determinant_of_coding(design: Design) -> float:
    """log |X′X| in the coding on which the restricted likelihood's constant depends."""
    span = design.span
    factor = span.factor
    kept = span.kept
    if design.layout.conventions.coding == "sum":
        matrix = coding_of(design.layout, "sum").matrix
        factor, kept = triangularize(factor @ matrix, span.floors @ np.abs(matrix))
    return 2 * float(np.log(np.abs(factor[np.arange(len(kept)), kept])).sum())


def _statistics(solved: Solved, estimated: int, free: int) -> dict[str, float]:
    """`estimated` counts the covariance parameters, and `free` those not on the boundary."""
    problem = solved.problem
    layout = problem.design.layout
    restricted = problem.options.restricted
    n = layout.n
    rank = problem.fixed.shape[1]
    neg2ll = solved.estimate.neg2ll - problem.log_weights
    if restricted:
        neg2ll += _log_determinant_of_coding(problem.design)
    if layout.conventions.criteria == "sas":
        count = free if restricted else free + rank
        rows = n - rank if restricted else n
        subjects = layout.n_subjects if 1 < layout.n_subjects < n else n if layout.residual else rows
        criteria = information_criteria(neg2ll, count, max(rows, count + 2), subjects)
    elif layout.conventions.criteria == "jmp":
        criteria = information_criteria(solved.estimate.neg2ll_unrestricted - problem.log_weights, estimated + rank, n)
    else:
        criteria = information_criteria(neg2ll, estimated + rank, n)
    shares = _shares_of_variance(solved) if layout.random else {}
    return {**explained_variance(problem.design, solved.estimate.residual_ss), **shares, "neg2ll": neg2ll, **criteria}


def _shares_of_variance(solved: Solved) -> dict[str, float]:
    """Marginal and conditional R²: the shares of var(X β), and of that plus the mean diagonal of Z G Z′."""
    problem = solved.problem
    model = problem.covariance
    n = problem.design.layout.n
    random = 0.0
    for component, part in zip(model.random, model.parts, strict=False):
        assert component.values is not None and component.subjects is not None
        values = component.values * (component.subjects >= 0) if component.group else component.values
        if component.relationship is not None:
            values = values * np.sqrt(component.relationship.diagonal)[component.subjects]
        if component.points is None:
            random += np.vdot(component.structure.matrix(solved.theta[part]), values @ values.T)
        else:
            random += component.structure.variances(Jet.of(solved.theta[part])).value[component.points] @ values[0] ** 2
    own = solved.theta[model.parts[-1]]
    points = model.residual.points
    residual = n * own[0] if points is None else model.residual.structure.variances(Jet.of(own)).value[points].sum()
    coefficients = solved.coefficients
    if problem.design.layout.intercept:
        fixed = coefficients[1:] @ coefficients[1:]
    else:
        ones = problem.design.summary.values[0]
        fixed = coefficients @ coefficients - (ones @ problem.fixed @ coefficients) ** 2 / (ones @ ones)
    fixed *= n / (n - 1)
    total = fixed + random + residual
    return {"r2_marginal": float(fixed / total), "r2_conditional": float((fixed + random) / total)}
