"""A generalized mixed fit in the data's units: its variances, random effects and notes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from linfit._base.arrays import Array
from linfit._base.errors import listed
from linfit._base.notes import Note
from linfit._base.storable import Deferred
from linfit.contract.covariance_model import CovarianceModel
from linfit.contract.random_effects import PredictionErrors, RandomEffects
from linfit.contract.table import Table
from linfit.contract.variances import Variances
from linfit.design.layout import Layout
from linfit.estimators.glm.base import SCALE_LABELS
from linfit.estimators.glmm.blocks import Block
from linfit.estimators.glmm.densities import Scaled
from linfit.estimators.glmm.marginal import Marginal
from linfit.estimators.glmm.search import Optimum


def _roles(block: Block) -> list[str]:
    """Of each entry of the block's G."""
    own = ["part" if block.term.on_points else "slope" if slope.variables else "random" for slope in block.slopes]
    return [own[row] if row == column else "other" for row, column in zip(*block.lower, strict=True)]


def variances(layout: Layout, marginal: Marginal, optimum: Optimum, covariance: Array) -> Variances:
    """G = T L L′ T′ for each block, and then any scale, with standard errors by the delta method."""
    theta = optimum.parameters[marginal.first_theta :]
    values = np.zeros(len(theta))
    jacobian = np.zeros((len(theta), len(optimum.parameters)))
    by_theta = jacobian[:, marginal.first_theta :]
    random: dict[str, Table] = {}
    for block in marginal.blocks:
        root = block.transform @ block.root(theta)
        halves = np.array(
            [block.transform @ block.root(unit) @ root.T for unit in np.eye(len(theta))[block.parameters]]
        )
        values[block.parameters] = (root @ root.T)[block.lower]
        by_theta[block.parameters, block.parameters] = (halves + halves.transpose(0, 2, 1)).T[block.lower]
        labels = tuple(slope.label for slope in block.term.slopes)
        table = random.setdefault(block.term.label, Table(labels, labels, np.zeros((len(labels), len(labels)))))
        own = [block.term.slopes.index(slope) for slope in block.slopes]
        table.values[np.ix_(own, own)] = root @ root.T
    names = CovarianceModel.of(layout, None).labels[:-1]
    roles = tuple(role for block in marginal.blocks for role in _roles(block))
    wald = tuple(role == "other" for role in roles)
    if isinstance(marginal.density, Scaled):
        scale, derivative = marginal.density.scale(optimum.mode.extra)
        values = np.append(values, scale)
        jacobian = np.vstack([jacobian, derivative * np.eye(jacobian.shape[1])[marginal.rank]])
        names += (SCALE_LABELS[marginal.density.problem.family.name],)
        roles += ("other",)
        wald += (False,)
    covariance = jacobian @ covariance @ jacobian.T
    still = ~jacobian.any(axis=1) | jacobian[:, marginal.first_theta :][:, optimum.flat].any(axis=1)
    covariance[still] = covariance[:, still] = np.nan
    by_point = {term.label: random[term.label].values.diagonal()[None] for term in layout.random if term.on_points}
    of_model = np.append(values[: len(theta)], 1.0)  # the linear predictor has no residual variance of its own
    return Variances(names, roles, wald, values, covariance, random, point_variances=by_point, theta=of_model)


def random_effects(marginal: Marginal, optimum: Optimum, covariance: Array) -> RandomEffects:
    """The conditional modes. Their errors are those of the working linear model, with the coefficients' added."""
    density = marginal.density
    mode = optimum.mode
    theta = optimum.parameters[marginal.first_theta :]
    blocks = marginal.blocks
    roots = [sparse.kron(sparse.identity(len(b.positions)), b.transform @ b.root(theta)) for b in blocks]
    order = np.argsort(np.concatenate([block.positions.ravel() for block in blocks]))
    to_user = csr_array(sparse.block_diag(roots))[order][:, order]
    by_extra = density.derivatives(lambda extra: density.at(mode.point.predictor, extra).score, mode.extra)
    weighted = np.hstack([density.matrix * density.weights(mode.point.rows)[:, None], -by_extra.T])
    errors = PredictionErrors(
        local=csr_array(to_user.shape),
        on_random=to_user,
        on_fixed=-(to_user @ marginal.coupling(mode, weighted @ density.from_coefficients)[1]),
        shared=covariance,
        equations=mode.laplace.matrix(),
    )
    return RandomEffects(to_user @ mode.point.effects + 0.0, Deferred.ready(errors))


def on_boundary(blocks: Sequence[Block], theta: Array) -> list[Block]:
    return [block for block in blocks if not block.root(theta).diagonal().all()]


def notes(blocks: Sequence[Block], theta: Array) -> tuple[Note, ...]:
    texts = [
        f"the variance of {block.label} is estimated at 0."
        if block.width == 1
        else f"the covariance matrix of {block.term.label} is singular (correlation ±1, or variance 0)."
        for block in on_boundary(blocks, theta)
    ]
    return tuple(Note(f"A boundary fit: {text}", "boundary") for text in texts)


def caveats(blocks: Sequence[Block], theta: Array, optimum: Optimum) -> list[str]:
    found = []
    inside = [block for block in blocks if block not in on_boundary(blocks, theta)]
    if flat := [block.label for block in inside if optimum.flat[block.parameters].any()]:
        found.append(f"The data cannot determine the variance of {listed(flat)}. Remove or simplify a random term.")
    if huge := [block.label for block in blocks if (theta[block.parameters] ** 2).sum() > 100]:
        found.append(
            f"The variance of {listed(huge)} is above 100 on the scale of the link: the response hardly varies within "
            "its levels, and the approximation is poor. Analyse one value for each level instead."
        )
    return found
