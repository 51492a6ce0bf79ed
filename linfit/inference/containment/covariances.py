"""Whether one model's covariance matrices include another's.

The smaller model's V is taken at parameters in general position, and the larger model is fitted to its entries. So no
table of structures is needed, and no spelling matters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from linfit._base.arrays import Array, Codes, Mask
from linfit.contract.covariance_model import Component, CovarianceModel
from linfit.contract.solution import Fit
from linfit.covariance import WithNugget
from linfit.design.rows import Rows
from linfit.linalg import thin_qr

_MISFIT = 1e-5  # of the largest entry
_FITTED_PAIRS = 4_000
_RELATED_ROWS = 1_500
_ROUNDS = 6


def variances_at_zero(large: Fit, large_rows: Rows, small: Fit, small_rows: Rows) -> int | None:
    """How many bounded variances of `large` are 0 where it gives the V of `small`. None if it gives that nowhere."""
    if not any(fit.layout.random or fit.layout.residual for fit in (large, small)):
        return 0
    generator = np.random.default_rng(0)
    outer = _Family.of(large, large_rows)
    inner = _Family.of(small, small_rows)
    pairs = _pairs([outer.model, inner.model], len(large_rows), generator)
    unit = _unit(small)
    target = inner.entries(inner.general(unit, generator), pairs)[0]
    chosen = generator.permutation(len(target))[:_FITTED_PAIRS]
    for attempt in range(_ROUNDS):
        theta = outer.matching(target[chosen], pairs[:, chosen], unit, attempt)
        misfit = np.abs(outer.entries(theta, pairs)[0] - target) / (np.abs(target).max() or unit)
        if misfit.max() <= _MISFIT:
            return outer.zeros(theta, unit)
        chosen = np.union1d(chosen, np.argsort(-misfit)[: _FITTED_PAIRS // 4])
    return None


def _unit(fit: Fit) -> float:
    """A typical variance, beside which held ones have their meaning."""
    found = fit.solution.variances
    sizes = np.zeros(0) if found is None else np.abs(found.values[np.isin(found.roles, ("random", "residual", "part"))])
    return float(np.nansum(sizes)) or 1.0


def _pairs(models: list[CovarianceModel], n: int, generator: np.random.Generator) -> Codes:
    """Each row with itself, and chains through the rows of each subject, which show any difference of grouping."""
    components = [component for model in models for component in model.components]
    related = any(component.relationship is not None for component in components)
    rows = generator.permutation(n)[: _RELATED_ROWS if related else n]
    pairs = [np.array([rows, rows])]
    widest = max(component.structure.size for component in components)
    for _ in range(int(np.clip(10 * widest**2 / n, 3, 30))):
        rows = generator.permutation(rows)
        for subjects in (np.zeros(n), *(own.subjects for own in components if own.subjects is not None)):
            chain = rows[np.argsort(subjects[rows], kind="stable")]
            pairs.append(np.array([chain[:-1], chain[1:]]))
    i, j = np.hstack(pairs)
    possible = np.ones(len(i), bool)
    for residual in (model.residual for model in models):
        if residual.subjects is not None and residual.points is not None:  # made-up rows may repeat a visit
            possible &= (
                (i == j) | (residual.subjects[i] != residual.subjects[j]) | (residual.points[i] != residual.points[j])
            )
    return np.array([i[possible], j[possible]])


@dataclass(frozen=True, eq=False)
class _Family:
    """A model's V as a function of θ. Parameters that are not `free` keep their `fixed` values."""

    model: CovarianceModel
    weights: Array
    free: Mask
    fixed: Array
    signs: Array  # of the estimates
    bounded: bool

    @classmethod
    def of(cls, fit: Fit, rows: Rows) -> _Family:
        solution = fit.solution
        found = solution.variances
        model = (
            CovarianceModel.of(fit.layout, rows)
            if found is None
            else CovarianceModel.fitted(fit.layout, rows, found)[0]
        )
        values = {} if found is None else dict(zip(found.labels, found.values, strict=True))
        free = ~np.isin(model.labels, () if found is None else found.held)
        fixed = np.array(
            [0 if is_free else values[label] for label, is_free in zip(model.labels, free, strict=True)], float
        )
        signs = np.array([-1 if values.get(label, 0) < 0 else 1 for label in model.labels])
        if not solution.normal:  # the linear predictor has no residual
            free[model.parts[-1]] = False
        random = [
            _whitened(own) if free[part].all() else own for own, part in zip(model.random, model.parts, strict=False)
        ]
        model = replace(model, random=tuple(random))
        bounded = solution.likelihood is None or solution.likelihood.bounded
        return cls(model, np.ones(len(rows)) if rows.weights is None else rows.weights, free, fixed, signs, bounded)

    def entries(self, theta: Array, pairs: Codes, derivatives: bool = False) -> tuple[Array, Array]:
        """V at some pairs of rows, and if asked its derivatives, a row for each parameter."""
        values = np.zeros(pairs.shape[1])
        slopes = np.zeros((len(theta), pairs.shape[1] if derivatives else 0))
        for component, part in zip(self.model.components, self.model.parts, strict=True):
            factors = _subject_factors(component, pairs)
            if component is self.model.residual:
                factors = factors / np.sqrt(self.weights[pairs].prod(axis=0))
            own = np.flatnonzero(factors)
            values[own] += factors[own] * _entries(component, theta[part], pairs[:, own], False)
            if derivatives:
                slopes[part, own] = factors[own] * _entries(component, theta[part], pairs[:, own], True)
        return values, slopes

    def _starts(self, unit: float, attempt: int) -> tuple[Array, Array]:
        """θ, and the size of each parameter, with which each component adds about `unit` to a row's variance."""
        starts = [own.structure.start(unit / _mean_squares(own), attempt) for own in self.model.components]
        theta, sizes = map(np.concatenate, zip(*starts, strict=True))
        return np.where(self.free, theta, self.fixed), sizes

    def general(self, unit: float, generator: np.random.Generator) -> Array:
        """θ with no special value, but with the signs of the estimates, since some structures allow only one sign."""
        theta, sizes = self._starts(unit, 0)
        for component, part in zip(self.model.components, self.model.parts, strict=True):
            structure = component.structure
            kinds = np.array([parameter.kind for parameter in structure.parameters])
            own = np.where(theta[part] == 0, 0.3 * sizes[part] / structure.size, theta[part])
            # Correlations are large where any is valid, so that they show at long lags.
            any_valid = structure.markov or (structure.ordered and (kinds == "correlation").sum() <= 2)
            own[kinds == "correlation"] = 0.5 if any_valid else 0.6 / max(structure.size, 2)
            signed = np.isin(kinds, ("correlation", "covariance", "loading")) & (not structure.semidefinite)
            theta[part] = np.where(signed, np.abs(own) * self.signs[part], own)
        return np.where(self.free, theta * generator.uniform(1, 1.4, len(theta)), self.fixed)

    def matching(self, target: Array, pairs: Codes, unit: float, attempt: int) -> Array:
        """The θ whose entries are nearest to `target`."""
        from scipy.optimize import least_squares

        theta, sizes = self._starts(unit, attempt // 2)
        free = self.free
        if attempt % 2:  # the larger model's own estimates are likely to have the signs that are needed
            theta = np.where(free & ([own.low < 0 for own in self.model.parameters]), np.abs(theta) * self.signs, theta)

        def placed(scaled: Array) -> Array:
            theta[free] = scaled * sizes[free]
            return theta

        def misfit(scaled: Array) -> Array:
            return (self.entries(placed(scaled), pairs)[0] - target) / unit

        def slopes(scaled: Array) -> Array:
            return self.entries(placed(scaled), pairs, True)[1][free].T * sizes[free] / unit

        start = theta[free] / sizes[free]
        if not free.any() or all(own.structure.linear for own in self.model.components):
            return placed(start - np.linalg.lstsq(slopes(start), misfit(start), rcond=1e-12)[0])
        limits = np.array([(parameter.low, parameter.high) for parameter in self.model.parameters]).T / sizes
        bounds = limits[:, free]
        found = least_squares(
            misfit, np.clip(start, *bounds), slopes, bounds, "dogbox", 1e-12, 1e-12, 1e-14, max_nfev=100
        )
        return placed(found.x)

    def zeros(self, theta: Array, unit: float) -> int | None:
        """How many bounded eigenvalues of G, and nuggets, are 0 at θ. None if one is below 0."""
        count = int(
            isinstance(self.model.residual.structure, WithNugget) and self.free[-1] and theta[-1] < 10 * _MISFIT * unit
        )
        for component, part in zip(self.model.random, self.model.parts, strict=False):
            structure = component.structure
            if not (self.bounded and self.free[part].any()):
                continue
            if structure.semidefinite:
                roots = np.sqrt(np.broadcast_to(_mean_squares(component), structure.size))
                variances = np.linalg.eigvalsh(structure.matrix(theta[part]) * np.outer(roots, roots)) / unit
            else:
                is_variance = [parameter.kind == "variance" for parameter in structure.parameters]
                variances = (theta[part] / structure.start(unit / _mean_squares(component))[1])[is_variance]
            if (variances < -10 * _MISFIT).any():
                return None
            count += int((variances < 10 * _MISFIT).sum())
        return count


def _whitened(component: Component) -> Component:
    """An unstructured G gives the same matrices for any basis of its slopes. An orthogonal one loses no digits."""
    if not component.structure.semidefinite or component.values is None or component.points is not None:
        return component
    basis, triangle = thin_qr(component.values.T)
    independent = np.abs(np.diag(triangle)) > 1e-13 * np.linalg.norm(component.values, axis=1)
    return replace(component, values=basis.T * len(basis) ** 0.5) if independent.all() else component


def _mean_squares(component: Component) -> Array:
    """Of what each random slope is multiplied by."""
    if component.values is None or component.points is not None:
        return np.ones(1)
    squares = np.nanmean(component.values**2, axis=1)
    return np.where(squares > 0, squares, 1)


def _subject_factors(component: Component, pairs: Codes) -> Array:
    """1 for two rows of one subject and 0 otherwise, or the subjects' relationship."""
    first, second = pairs if component.subjects is None else component.subjects[pairs]
    if component.relationship is None:
        return np.array((first == second) & (first >= 0), float)
    distinct, index = np.unique([first, second], return_inverse=True)
    return component.relationship.among(distinct)[tuple(index.reshape(2, -1))]


def _entries(component: Component, theta: Array, pairs: Codes, derivatives: bool) -> Array:
    """z′ M z for pairs of rows, or its derivatives."""
    structure = component.structure
    if component.points is None and component.values is not None:
        first, second = (component.values[:, rows] for rows in pairs)
        matrix = structure.derivatives(theta) if derivatives else structure.matrix(theta)
        return np.asarray(np.einsum("...an,an->...n", matrix @ second, first))
    if not pairs.size:
        return np.zeros(0)
    entries = structure.entries(*(np.zeros_like(pairs) if component.points is None else component.points[pairs]))
    jet = entries.at(theta)
    values = (jet.first if derivatives else jet.value)[..., entries.index]
    return values if component.values is None else values * component.values[0, pairs].prod(axis=0)
