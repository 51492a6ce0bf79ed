"""A generalized mixed fit in the data's units: its variances, random effects and notes."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from linfit._base.arrays import Array
from linfit._base.errors import listed
from linfit._base.storable import Deferred
from linfit.contract.random_effects import PredictionErrors, RandomEffects
from linfit.contract.table import Table
from linfit.contract.variances import Variances
from linfit.engine.components import Component, unit_matrices
from linfit.estimators.glmm.marginal import Marginal, root_of
from linfit.estimators.glmm.search import Peak, coupling


def variances(components: list[Component], peak: Peak) -> Variances:
    """G = T L L′ T′ for each component, with standard errors by the delta method."""
    size = len(peak.theta)
    values = np.zeros(size)
    slopes = np.zeros((size, size))
    random = dict[str, Table]()
    for c in components:
        lower = np.tri(c.width, dtype=bool)
        root = c.transform @ root_of(c, peak.theta)
        halves = c.transform @ np.tril(unit_matrices(c.width)) @ root.T
        values[c.parameters] = (root @ root.T)[lower]
        slopes[c.parameters, c.parameters] = (halves + halves.transpose(0, 2, 1))[:, lower].T
        labels = tuple(slope.label for slope in c.term.slopes)
        table = random.setdefault(c.term.label, Table(labels, labels, np.zeros((len(labels), len(labels)))))
        table.values[np.ix_(c.slopes, c.slopes)] = root @ root.T
    covariance = slopes @ peak.covariance[-size:, -size:] @ slopes.T
    still = ~slopes.any(axis=1) | (slopes[:, peak.flat] != 0).any(axis=1)
    covariance[still], covariance[:, still] = np.nan, np.nan
    labels, roles, wald = zip(*(entry for c in components for entry in c.described(True)), strict=True)
    return Variances(labels, roles, wald, values, covariance, random)


def random_effects(marginal: Marginal, peak: Peak, covariance: Array) -> RandomEffects:
    """The conditional modes. Their errors are those of the working linear model, with the coefficients' added."""
    pattern = marginal.pattern
    curvature = peak.modes.expected
    components = marginal.components
    blocks = [sparse.kron(sparse.identity(len(c.positions)), c.transform @ root_of(c, peak.theta)) for c in components]
    positions = np.concatenate([c.positions.ravel() for c in components])
    to_user = csr_array(sparse.block_diag(blocks))[np.argsort(positions)][:, np.argsort(pattern.places[positions])]
    inner = to_user[:, : pattern.inner]
    errors = PredictionErrors(
        local=csr_array(inner @ curvature.inverse @ inner.T),
        on_random=csr_array(to_user[:, pattern.inner :] - inner @ curvature.gains),
        on_fixed=-(to_user @ coupling(marginal, peak.modes, marginal.problem.matrix)[1]),
        shared=block_diag(curvature.outer_inverse(), covariance),
    )
    return RandomEffects(to_user @ peak.modes.effects + 0.0, Deferred.ready(errors))


def on_boundary(components: list[Component], peak: Peak) -> list[Component]:
    return [c for c in components if not root_of(c, peak.theta).diagonal().all()]


def notes(components: list[Component], peak: Peak) -> tuple[str, ...]:
    return tuple(
        f"A boundary fit: the variance of {c.label} is estimated at 0."
        if c.width == 1
        else f"A boundary fit: the covariance matrix of {c.term.label} is singular (correlation ±1, or variance 0)."
        for c in on_boundary(components, peak)
    )


def caveats(components: list[Component], peak: Peak) -> list[str]:
    found = []
    inside = [c for c in components if c not in on_boundary(components, peak)]
    if flat := [c.label for c in inside if peak.flat[c.parameters].any()]:
        found.append(f"The data cannot determine the variance of {listed(flat)}. Remove or simplify a random term.")
    if huge := [c.label for c in components if (peak.theta[c.parameters] ** 2).sum() > 100]:
        found.append(
            f"The variance of {listed(huge)} is above 100 on the scale of the link: the response hardly varies within "
            "its levels, and the approximation is poor. Analyse one value for each level instead."
        )
    return found
