"""A block of responses through the engine at once. A response that is in any way hard is fitted on its own."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from linfit._base.arrays import Array, Mask
from linfit._base.errors import LinfitError
from linfit._base.parallel import Progress
from linfit.contract.denominators import KenwardRoger, Satterthwaite
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Solution
from linfit.contract.solutions import Solutions, Stack
from linfit.design.block import Block
from linfit.engine import Estimates, Infeasible, Uncertainties
from linfit.estimators.lmm.options import MixedOptions
from linfit.estimators.lmm.problem import Problem, Solved, covariance_of
from linfit.estimators.lmm.solution import solution_of
from linfit.linalg import transposed


@dataclass(frozen=True, eq=False)
class _Members:
    """`places` has the stack of estimates, and the place in it, of each response that needs no fit of its own."""

    estimator: Estimator
    block: Block
    shared: Problem | None
    places: dict[int, tuple[Estimates, int]]

    def __call__(self, number: int) -> Solution:
        design = self.block[number]
        if self.shared is None or number not in self.places:
            return self.estimator.fit(design)
        estimates, place = self.places[number]
        response = self.block.residuals[number] * np.sqrt(design.total_weights)
        problem = replace(self.shared, design=design, response=response, origin=self.block.coordinates[number])
        estimate = estimates[place]
        none = np.zeros(len(estimate.parameters), bool)
        solution = solution_of(Solved(problem, estimate, True, estimate.iterations, none, none, none))
        estimates.release()
        return solution


def _shared_problem(block: Block, options: MixedOptions) -> Problem | None:
    """None where a single fit takes steps of its own, or gains more by reducing its rows."""
    design = block.design
    rows = design.rows
    plain = options.hold is None and options.start is None and options.covariance == "model"
    if len(block) < 2 or not plain or len(design.summary) < len(rows) / (4 if design.layout.intercept else 1):
        return None
    roots = np.sqrt(design.total_weights)
    covariance = covariance_of(design, options, (rows.codes, rows.numeric * roots))
    fixed = design.matrix() * roots[:, None]
    problem = Problem(design, options, covariance, fixed, roots, block.coordinates[0], design.summary.log_weights)
    searched = any(c.structure.searched(problem.bounded and c.term is not None) for c in covariance.components)
    return None if searched or problem.model.most_responses(problem.bounded) < 2 else problem


def solve_block(estimator: Estimator, block: Block) -> Solutions:
    assert isinstance(estimator, MixedOptions)
    problem = _shared_problem(block, estimator)
    members = _Members(estimator, block, problem, {})
    if problem is None:
        return Solutions(len(block), members)
    responses = block.residuals * np.sqrt(block.design.total_weights)
    linear = all(component.structure.linear for component in problem.covariance.components)
    template = None
    stacks = []
    with Progress("Estimating the variances", len(block)) as progress:
        for numbers in np.array_split(
            np.arange(len(block)), -(-len(block) // problem.model.most_responses(problem.bounded))
        ):
            try:
                estimates = problem.model.fit_block(responses[numbers], estimator.restricted, problem.bounded)
            except (Infeasible, LinfitError):
                continue
            if problem.contained_in(estimates[0]).any():
                break
            usable = estimates.converged & (linear | (estimates.parameters != 0).all(axis=1))
            members.places.update({int(numbers[at]): (estimates, at) for at in np.flatnonzero(usable).tolist()})
            if linear and problem.design.layout.residual is None:
                ordinary = usable & ~_doubtful(problem, estimates, block.rss[numbers])
                if ordinary.any():
                    template = template or members(int(numbers[ordinary][0]))
                    solution = _stacked(template, problem, estimates, block.coordinates[numbers], ordinary)
                    stacks.append(Stack(numbers[ordinary], solution))
            estimates.release()
            progress.advance(len(numbers))
    return Solutions(len(block), members, stacks)


def _uncertainties(problem: Problem, estimates: Estimates) -> tuple[Uncertainties, Uncertainties]:
    """That of the variances, and that on which the df rest."""
    information, ignore_bounds = problem.options.information_for(problem.design.layout)
    return estimates.uncertainty(information), estimates.uncertainty(information, ignore_bounds)


def _doubtful(problem: Problem, estimates: Estimates, rss: Array) -> Mask:
    """The responses whose solution may have a caveat of its own."""
    doubtful = _uncertainties(problem, estimates)[0].flat | estimates.imprecise
    if (negative := estimates.negative.any(axis=1) & (estimates.iterations > 1)).any():
        doubtful |= negative & (estimates.residual_ss > rss)
    return doubtful


def _stacked(template: Solution, problem: Problem, estimates: Estimates, origins: Array, own: Mask) -> Solution:
    uncertainty, for_df = _uncertainties(problem, estimates)
    covariance = estimates.phi[own]
    rule = template.denominator
    if isinstance(rule, Satterthwaite):
        rule = replace(rule, slopes=for_df.phi_derivatives[own])
    elif isinstance(rule, KenwardRoger):
        rule = replace(rule, slopes=for_df.phi_derivatives[own], unadjusted=covariance)
        covariance = covariance + 2 * for_df.kenward_roger[0][own]
    variances = template.variances
    if variances is not None and variances.components is None and all(u.held for u in estimates.unidentified):
        axes = uncertainty.axes[own]
        moves = np.where(axes.any(axis=2), 1, np.nan)
        spread = axes @ transposed(axes) * moves[:, None] * moves[:, :, None]
        variances = replace(variances, values=estimates.parameters[own], covariance=spread)
    else:
        variances = None
    coefficients = (origins + estimates.beta)[own]
    return replace(template, coefficients=coefficients, covariance=covariance, denominator=rule, variances=variances)
