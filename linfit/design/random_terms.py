"""A formula's random terms and residual structure, given the levels and cells that the data has."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from linfit._base import limits
from linfit._base.arrays import Array, Codes, Level
from linfit._base.errors import LinfitError, warn
from linfit.covariance import STRUCTURES
from linfit.design.cells import distinct_cells, number_cells
from linfit.design.columns import Columns
from linfit.design.layout import Factor, RandomTerm, ResidualTerm, Slope, column_labels, product_columns
from linfit.design.levels import quantity_of
from linfit.design.roles import Roles
from linfit.design.rows import Rows
from linfit.design.terms import TermBuilder
from linfit.design.variables import check_finite
from linfit.formula.syntax import nodes_in, parse_tree
from linfit.formula.terms import RandomSpec, StructureSpec, label_of

_MOST_POINTS = 1_000_000


def random_terms(
    roles: Roles, builder: TermBuilder, factors: Mapping[str, Factor], codes: Mapping[str, Codes], used: int
) -> tuple[RandomTerm, ...]:
    """One term for each structure, and one for each other grouping however many times the formula names it."""
    n = len(next(iter(codes.values()), ()))
    groups: dict[object, list[RandomSpec]] = {}
    for spec in roles.request.formula.random:
        groups.setdefault(spec.structure or spec.group.key, []).append(spec)
    labels = {specs[0].label for specs in groups.values() if specs[0].structure is None}
    terms = []
    for specs in groups.values():
        label = specs[0].label
        structure = specs[0].structure
        if structure is not None:
            label = structure.label if label in labels else label
            labels.add(label)
        names = builder.factors_of(specs[0].group)
        if len(names) == 1 and roles.wanted_levels(names[0]):
            cells: Codes = np.arange(len(factors[names[0]].levels))[:, None]
        else:
            cells = distinct_cells([codes[name] for name in names], max(n, 1))[1]
        described: ResidualTerm | None = None
        if structure is not None and structure.times:
            slopes, described = _on_points(roles, structure, factors, codes, n)
        else:
            if len(cells) < 2:
                raise LinfitError(f"The random term {label} has one level, which gives no variance. Remove it.")
            _check_numeric_slopes(roles, specs, names, codes, used)
            slopes = _slopes(builder, specs, factors)
            if structure is not None:
                described = _described(structure, [slope.label for slope in slopes], codes, n)
        terms.append(RandomTerm(label, names, cells, tuple(slopes), described))
    return tuple(terms)


def _described(spec: StructureSpec, times: Sequence[Level], codes: Mapping[str, Codes], n: int) -> ResidualTerm:
    subject, group = (tuple(map(label_of, nodes)) for nodes in (spec.subject, spec.group))
    group_cells = distinct_cells([codes[name] for name in group], n)[1]
    columns = tuple(time.value for time in spec.times)
    return ResidualTerm(spec.label, spec.structure, columns, tuple(times), subject, group, group_cells, spec.order)


def _product(factors: Sequence[ResidualTerm]) -> ResidualTerm:
    return replace(factors[0], second=factors[1] if len(factors) > 1 else None)


def _on_points(
    roles: Roles, structure: StructureSpec, factors: Mapping[str, Factor], codes: Mapping[str, Codes], n: int
) -> tuple[list[Slope], ResidualTerm]:
    """A coefficient for each level, each distinct point in space, or each cell of a product of two."""
    names: list[str] = []
    parts, points = [], []
    for spec in structure.factors:
        own = [roles.places[spec, time] for time in spec.times]
        names += own
        if STRUCTURES[spec.structure].spatial:
            cells = distinct_cells([codes[name] for name in own], n)[1]
            axes = [np.array(list(map(quantity_of, factors[name].levels)), float) for name in own]
            coordinates = np.column_stack([axis[column] for axis, column in zip(axes, cells.T, strict=True)])
            if not np.isfinite(coordinates).all():
                raise LinfitError(f"A coordinate of {structure.label} is infinite. Correct it, or make it missing.")
            parts.append(replace(_described(spec, (), codes, n), coordinates=coordinates))
            points.append(cells.tolist())
        else:
            parts.append(_described(spec, factors[own[0]].levels, codes, n))
            points.append([[code] for code in range(len(parts[-1].times))])
    if (count := math.prod(map(len, points))) > _MOST_POINTS:
        raise LinfitError(f"{structure.label} has {count:,} points; the limit is {_MOST_POINTS:,}. Use a spatial one.")
    separator = " " if all(part.coordinates is None for part in parts) else ", "
    slopes = []
    for point in itertools.product(*points):
        levels = dict(zip(names, itertools.chain(*point), strict=True))
        shown = (factors[name].levels[code] for name, code in levels.items())
        label = separator.join(f"{level:.12g}" if isinstance(level, float) else str(level) for level in shown)
        slopes.append(Slope(label, tuple(names), 0, levels, 0))
    return slopes, _product(parts)


def _slopes(builder: TermBuilder, specs: Sequence[RandomSpec], factors: Mapping[str, Factor]) -> list[Slope]:
    columns = product_columns(builder.products, builder.covariates)
    slopes: list[Slope] = []
    for spec in specs:
        first = len(slopes)
        spanned = {slope.key for slope in spec.slopes}
        for effect in spec.slopes:
            ranges = {
                label_of(v): range(effect.key - {v} in spanned, len(factors[label_of(v)].levels))
                for v in effect.variables
                if v in builder.factor_order
            }
            if len(effect.variables) == len(ranges):
                spanned.add(frozenset())
            product = builder.slope_products[effect]
            covariates = [builder.covariates[key] for key in builder.products[product]]
            for cell in itertools.product(*ranges.values()):
                levels = dict(zip(ranges, cell, strict=True))
                names = [f"{name}[{factors[name].levels[code]}]" for name, code in levels.items()]
                parts = itertools.product(*map(column_labels, covariates))
                for column, part in zip(columns[product], parts, strict=True):
                    label = ":".join([*names, *part]) or "Intercept"
                    block = first if spec.correlated else len(slopes)
                    slopes.append(Slope(label, tuple(map(label_of, effect.variables)), column, levels, block))
                _check_slope_count(spec, len(slopes) - first)
    if len({slope.label for slope in slopes}) < len(slopes):
        raise LinfitError(
            f"A random coefficient of {specs[0].label} is written twice. (x | g) has an intercept too; "
            "for the slope alone write (0 + x | g)."
        )
    return slopes


def _check_slope_count(spec: RandomSpec, count: int) -> None:
    unstructured = spec.correlated and spec.structure is None
    if (count * (count + 1) // 2 if unstructured else count) > limits.COVARIANCE_PARAMETERS:
        effect = spec.slopes[-1].label
        raise LinfitError(
            f"({effect} | {spec.label}) has {count} or more coefficients, so more than {limits.COVARIANCE_PARAMETERS} "
            f"variances and covariances. For one variance write (1 | {spec.label}:{effect})."
        )


def _check_numeric_slopes(
    roles: Roles, specs: Sequence[RandomSpec], group: Sequence[str], codes: Mapping[str, Codes], used: int
) -> None:
    """In lme4, `factor(week) + (week | id)` has one slope. Here a factor is one everywhere, so say so."""
    formula = roles.request.formula
    doubtful = [v for spec in specs for slope in spec.slopes for v in slope.variables if v in roles.numeric_factors]
    for variable in dict.fromkeys(doubtful):
        bars = [bar for op in ("|", "||") for bar in nodes_in(parse_tree(formula.text), op)]
        in_calls = [arg for bar in bars for call in nodes_in(bar.args[0], "call") for arg in call.args]
        if variable.value in roles.request.categorical or variable in in_calls:
            continue
        name = variable.text
        label = specs[0].label
        text = (
            f"{name} is a factor elsewhere in the formula, and so before the bar too: each {label} gets a coefficient "
            f"for each level. For one slope write (I({name}) | {label}); for levels write (C({name}) | {label})."
        )
        cells = [codes[factor] for factor in (*group, variable.value)]
        if formula.residual is None and number_cells(cells, len(cells[0]))[1] == used:
            raise LinfitError(text)
        warn(text)


def residual_term(roles: Roles, columns: Columns, rows: Rows) -> tuple[ResidualTerm | None, Rows, list[str]]:
    """The residual structure, the rows with their places in it, and notes on the order of those."""
    structure = roles.request.formula.residual
    if structure is None:
        return None, rows, []
    parts = []
    places: list[Array] = []
    notes: list[str] = []
    for spec in structure.factors:
        levels: Sequence[Level] = ()
        if STRUCTURES[spec.structure].spatial:
            found: NDArray[np.number] = _coordinates(spec, columns, rows.positions)
        elif not spec.times:  # the order of the rows does not matter
            subjects = number_cells([rows.codes[label_of(node)] for node in spec.group + spec.subject], len(rows))[0]
            found = pd.Series(subjects).groupby(subjects).cumcount().to_numpy(np.intp)
            levels = range(1, int(found.max()) + 2)
        else:
            name = spec.times[0].value
            codes, levels = columns.levels(name)
            used = np.bincount(codes[rows.positions], minlength=len(levels)) > 0
            numbering = roles.times(spec, name, levels, used, columns.series(name))
            found = numbering.apply(codes[rows.positions])
            levels = numbering.levels
            notes += list(numbering.notes)
        parts.append(_described(spec, levels, rows.codes, len(rows)))
        places.append(cast(Array, found))  # `Rows.times` holds level numbers too
    return _product(parts), replace(rows, times=places[0], second_times=places[1] if len(places) > 1 else None), notes


def _coordinates(spec: StructureSpec, columns: Columns, positions: Codes) -> Array:
    coordinates = np.column_stack([columns.numbers(time.value)[positions] for time in spec.times])
    for axis, time in enumerate(spec.times):
        check_finite(coordinates[:, [axis]], time, columns, positions)
    return coordinates
