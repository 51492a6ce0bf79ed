"""The covariance parameters of a fit as users see them: their table, and the matrices G and R."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from linfit._base.arrays import Array, Codes, Mask
from linfit.contract.covariance_model import Component
from linfit.contract.table import Table
from linfit.contract.variances import Variances
from linfit.covariance import Jet, Structure
from linfit.design.layout import Layout, ResidualTerm
from linfit.estimators.lmm.problem import Solved

_MOST_LEVELS = 500
_MOST_PLACES = 50
_CUT = "The matrix is large, so only some of its first rows and columns are shown."


def _generic(structure: Structure) -> Array:
    """Parameters at which no derivative is 0 by chance."""
    theta, sizes = structure.start(1.0)
    return theta + sizes * np.linspace(0.03, 0.07, len(theta))


def _roles(component: Component, alone: bool) -> list[str] | None:
    """Which parameters are variance components; None if the variances are other functions of them.

    `alone` says that no other group has a copy of the structure.
    """
    structure = component.structure
    term = component.term
    shares: Array = np.ones((1, 1))
    if structure.size > 1 or len(component.labels) > 1:
        shares = structure.variances(Jet.of(_generic(structure))).first
        if not np.isin(shares, (0, 1)).all():
            return None
    roles = ["other"] * len(shares)
    for number, own in enumerate(shares):
        if not own.any():
            continue
        if term is not None and not term.on_points and term.slopes[component.slopes[int(own.argmax())]].variables:
            roles[number] = "slope" if alone else "part"
        elif not alone or (not own.all() and (term is None or term.on_points)):
            roles[number] = "part"
        else:
            roles[number] = "residual" if term is None and number == len(roles) - 1 else "random"
    return roles


def _covariance_of(spread: Array) -> Array:
    covariance = spread @ spread.T
    still = ~spread.any(axis=1)
    covariance[still] = np.nan
    covariance[:, still] = np.nan
    return covariance


def variances(solved: Solved, axes: Array, df_axes: Array | None) -> tuple[Variances, Array]:
    """The parameters, and the residual variances for `Solution.noise`.

    `axes` are a root of the covariance of θ, and `df_axes` those of the rule for df, if it has any.
    """
    problem = solved.problem
    model = problem.covariance
    theta = solved.theta
    unknown = solved.estimate.held & ~solved.fixed & ~solved.contained
    unknown[: model.parts[-1].start] = False
    unknown[[own.parameter for own in solved.estimate.unidentified if not own.rivals]] = True
    unknown &= ~solved.contained
    spread = axes.copy()
    spread[[number for own in solved.ridges for number in (own.parameter, *own.rivals)]] = np.nan
    roles = [_roles(component, not component.group) for component in model.random]
    roles.append(_roles(model.residual, alone=True))
    wald = [
        parameter.kind in ("covariance", "correlation", "loading")
        or (component.term is not None and component.structure.linear and not problem.bounded)
        for component in model.components
        for parameter in component.structure.parameters
    ]
    residual, noise = _residual_matrices(problem.design.layout, solved, unknown[model.parts[-1]], df_axes)
    found = Variances(
        model.labels,
        tuple(r for c, own in zip(model.components, roles, strict=True) for r in own or ["other"] * len(c.labels)),
        tuple(wald),
        np.where(unknown | solved.idle, np.nan, theta),
        _covariance_of(spread),
        residual=residual,
        noise_slopes=None if df_axes is None else noise[1:],
        theta=theta,
        held=tuple(label for label, held in zip(model.labels, solved.fixed, strict=True) if held),
        nugget=problem.options.nugget,
        relationships={c.term.label: c.relationship for c in model.random if c.term and c.relationship},
    )
    for component, part in zip(model.random, model.parts, strict=False):
        _add_random_matrix(found, component, theta[part], None if df_axes is None else df_axes[part], unknown[part])
    if None in roles:
        found = replace(found, components=_implied_components(solved, found, roles, spread))
    return _without_last(found) if solved.scale_is_known else found, noise[0]


def _without_last(found: Variances) -> Variances:
    return replace(
        found,
        labels=found.labels[:-1],
        roles=found.roles[:-1],
        wald=found.wald[:-1],
        values=found.values[:-1],
        covariance=found.covariance[:-1, :-1],
        held=found.held[:-1],
        components=found.components and _without_last(found.components),
    )


def _implied_components(solved: Solved, found: Variances, roles: list[list[str] | None], spread: Array) -> Variances:
    """The variance components, where a structure such as `fa` has them as the diagonal of its matrix."""
    model = solved.problem.covariance
    rows: list[tuple[str, str, bool, float, Array]] = []
    for component, part, own in zip(model.components, model.parts, roles, strict=True):
        if own is not None:
            rows += zip(found.labels[part], own, found.wald[part], found.values[part], spread[part], strict=True)
            continue
        structure = component.structure
        diagonal = structure.variances(Jet.of(solved.theta[part]))
        generic = structure.variances(Jet.of(_generic(structure))).first
        groups = _group_labels(solved.problem.design.layout) if component.term is None else [""]
        for point in np.sort(np.unique(generic.T, axis=0, return_index=True)[1]).tolist():
            level = f"{structure.point_label(point)} {groups[point * len(groups) // structure.size]}".strip()
            label = f"Residual[{level}]" if component.term is None else f"{level} | {component.label}"
            used = generic[:, point] != 0
            rows.append((label, "part", False, diagonal.value[point], diagonal.first[used, point] @ spread[part][used]))
    labels, all_roles, wald, values, spreads = zip(*rows, strict=True)
    return Variances(labels, all_roles, wald, np.array(values), _covariance_of(np.array(spreads)))


def _along(jet: Jet, axes: Array | None) -> Array:
    """The values, followed on a first axis by their derivatives along any axes."""
    return jet.value[None] if axes is None else np.concatenate([jet.value[None], axes.T @ jet.first])


def _add_random_matrix(found: Variances, component: Component, theta: Array, axes: Array | None, unknown: Mask) -> None:
    term = component.term
    structure = component.structure
    assert term is not None
    if term.on_points:
        found.point_variances[component.label] = _along(structure.variances(Jet.of(theta)), axes)
        found.random[component.label] = _table(
            structure, theta, _shown(structure.size, term.structure), structure.size, unknown
        )
        return
    key = component.label if term.structure else term.label
    names = tuple(slope.label for slope in term.slopes)
    block = np.ix_(component.slopes, component.slopes)
    table = found.random.setdefault(key, Table(names, names, np.zeros((len(names),) * 2)))
    table.values[block] = structure.matrix(theta)
    if axes is not None:
        changes = found.random_slopes.setdefault(key, np.zeros((axes.shape[1], *table.values.shape)))
        changes[:, block[0], block[1]] = (structure.derivatives(theta).T @ axes).T


def _shown(size: int, term: ResidualTerm | None) -> Codes:
    most = _MOST_LEVELS if term is None or all(factor.times for factor in term.factors) else _MOST_PLACES
    return np.arange(size if size <= most else _MOST_PLACES)


def _table(structure: Structure, theta: Array, points: Codes, size: int, unknown: Mask) -> Table:
    """M among some of `size` points. An entry that depends on an `unknown` parameter is NaN."""
    entries = structure.entries(points[:, None], points)
    values = entries.at(theta).value
    if unknown.any():
        values = np.where(entries.at(_generic(structure)).first[unknown].any(axis=0), np.nan, values)
    labels = tuple(map(structure.point_label, points.tolist()))
    return Table(labels, labels, values[entries.index], (_CUT,) if len(points) < size else ())


def _group_labels(layout: Layout) -> list[str]:
    term = layout.residual
    return [layout.cell_label(term.group, cell) for cell in term.group_cells.tolist()] if term else [""]


def _residual_matrices(
    layout: Layout, solved: Solved, unknown: Mask, df_axes: Array | None
) -> tuple[dict[str, Table], Array]:
    """R for each group; and its diagonal by group and time, `_along` the axes."""
    residual = solved.problem.covariance.residual
    part = solved.problem.covariance.parts[-1]
    theta = solved.theta[part]
    axes = None if df_axes is None else df_axes[part]
    if layout.residual is None:
        noise = theta if axes is None else np.append(theta, axes)
        return {"": Table(("Residual",), ("Residual",), theta.reshape(1, 1))}, noise.reshape(-1, 1, 1)
    groups = _group_labels(layout)
    structure = residual.structure
    size = structure.size // len(groups)
    points = _shown(size, layout.residual)
    if len(points) < size and residual.subjects is not None and residual.points is not None:
        fullest = residual.subjects == np.argmax(np.bincount(residual.subjects))
        points = np.sort(residual.points[fullest] % size)[:_MOST_PLACES]
    tables = {group: _table(structure, theta, points + n * size, size, unknown) for n, group in enumerate(groups)}
    noise = _along(structure.variances(Jet.of(theta)), axes).reshape(-1, len(groups), size)
    if unknown.any():
        depends = structure.variances(Jet.of(_generic(structure))).first[unknown].any(axis=0)
        noise[0, depends.reshape(len(groups), size)] = np.nan
    return tables, _by_time(layout.residual, noise)


def _by_time(term: ResidualTerm, noise: Array) -> Array:
    """Variances by point, cut down to one column if the times share it. Places in space always do."""
    if (noise[0] == noise[0, :, :1]).all():
        return noise[:, :, :1]
    sizes = [len(factor.times) or -1 for factor in term.factors]
    by_factor = noise.reshape(*noise.shape[:2], *sizes)
    kept = (slice(None), slice(None), *(slice(max(size, 1)) for size in sizes))
    return by_factor[kept].reshape(*noise.shape[:2], -1)
