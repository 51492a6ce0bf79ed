"""Whether the parts of a stored design agree: shapes, ranges of indices, and the names that join them."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import numpy as np

from linfit._base import limits
from linfit._base.arrays import Codes
from linfit._base.conventions import conventions_of
from linfit._base.errors import LinfitError
from linfit.contract.solution import Fit
from linfit.covariance import STRUCTURES
from linfit.design.absorbed import AbsorbedSpan
from linfit.design.layout import Layout, ResidualTerm
from linfit.design.rows import Rows
from linfit.design.span import Span
from linfit.design.transforms import STATEFUL
from linfit.formula.syntax import Node, column_names, nodes_in, parse_tree
from linfit.store.codec import Invalid
from linfit.store.shapes import require, require_among, require_finite, require_floats, require_indices


def _cells(layout: Layout, factors: Sequence[str], cells: Codes, part: str) -> None:
    require_among(factors, layout.factors, part)
    require(
        cells.ndim == 2 and cells.shape[1] == len(factors) and (len(cells) > 0 if factors else len(cells) == 1), part
    )
    for name, column in zip(factors, cells.T, strict=True):
        require_indices(column, len(layout.factors[name].levels), part)


def calls_in(node: Node) -> list[Node]:
    return nodes_in(node, "call")


def check_design(fit: Fit, functions: Collection[str]) -> None:
    layout = fit.layout
    try:
        conventions_of(layout.like)
        _check_variables(layout, functions)
    except LinfitError:
        raise Invalid("its formula cannot be read") from None
    _check_terms(layout)
    _check_groupings(layout)
    require(isinstance(fit.span, AbsorbedSpan) == (layout.absorbed is not None), "independent columns")
    if isinstance(fit.span, AbsorbedSpan):
        _check_absorbed(fit.span, layout)
    else:
        _check_span(fit.span, layout.size)


def _check_variables(layout: Layout, functions: Collection[str]) -> None:
    parse_tree(layout.formula)
    parse_tree(layout.response)
    for name, factor in layout.factors.items():
        require(name == factor.name and 0 < len(set(factor.levels)) == len(factor.levels), "factors")
        require_among(factor.parents, layout.factors.keys() - {name}, "factors")
        _check_states(parse_tree(factor.source), layout, functions)
        if (contrasts := factor.contrasts) is not None:
            size = len(factor.levels)
            require(
                0 <= contrasts.base < size and (contrasts.kind == "matrix") == (contrasts.matrix is not None),
                "contrasts",
            )
            if contrasts.matrix is not None:
                require_finite(contrasts.matrix, [size, size - 1], "contrasts")
                require(len(contrasts.labels) == size - 1, "contrasts")
    for covariate in layout.covariates.values():
        tree = parse_tree(covariate.source)
        require(0 < covariate.width <= limits.COLUMNS, "covariates")
        require_among({*column_names(tree), *covariate.centres}, layout.variables, "covariates")
        _check_states(tree, layout, functions)
    for text in layout.expressions:
        _check_states(parse_tree(text), layout, functions)
    for state in layout.states.values():
        for values in state.values():
            require(values.ndim == 1 and len(values) <= 4 * limits.BASIS_COLUMNS, "transforms")
    require(layout.n > 0 and layout.n_dropped >= 0 and layout.n_subjects >= 0, "counts of rows")


def _check_states(tree: Node, layout: Layout, functions: Collection[str]) -> None:
    """Without its state a transform would quietly learn a new one from the rows to predict."""
    for call in calls_in(tree):
        require(call.value not in STATEFUL or call.value in functions or call.code in layout.states, "transforms")


def _check_terms(layout: Layout) -> None:
    require(layout.products[:1] == ((),) and len(layout.terms) <= limits.TERMS + 1, "terms")
    for product in layout.products:
        require_among(product, layout.covariates, "products of covariates")
    width = sum(math.prod(layout.covariates[key].width for key in product) for product in layout.products)
    require(width <= limits.COLUMNS, "products of covariates")
    require_finite(layout.scales, [width], "scales", np.finfo(float).tiny)
    margins = layout.margins
    _cells(layout, margins.factors, margins.cells, "margins")
    for values in (margins.counts, margins.weights, margins.mean_weights):
        require_finite(values, [len(margins.cells)], "margins", 0)
    require_floats(margins.means, [len(margins.cells), width], "margins")
    for number, term in enumerate(layout.terms):
        _cells(layout, term.factors, term.cells, "terms")
        require_among(term.factors, margins.factors, "terms")
        require_among(term.nest, term.variables, "terms")
        require(0 <= term.product < len(layout.products) and (term.variables or number == 0), "terms")
        covariates = [layout.covariates[key].label for key in layout.products[term.product]]
        require(sorted(term.variables) == sorted([*term.factors, *covariates]), "terms")
    require(len({term.label for term in layout.terms}) == len(layout.terms), "terms")
    require(layout.absorbed is None or 0 <= layout.absorbed < len(layout.terms), "terms")
    absorbed = 0 if layout.absorbed is None else len(layout.terms[layout.absorbed].cells)
    require(layout.size - absorbed <= limits.COLUMNS + 1, "terms")


def _check_groupings(layout: Layout) -> None:
    for term in layout.random:
        _cells(layout, term.factors, term.cells, "random terms")
        require(term.slopes and (term.factors or term.structure), "random terms")
        if term.structure is not None:
            _check_structure(layout, term.structure)
            sizes = [
                len(part.times if part.coordinates is None else part.coordinates) for part in term.structure.factors
            ]
            require(math.prod(sizes) == len(term.slopes), "random terms")
            require(not term.on_points or len({tuple(slope.levels) for slope in term.slopes}) == 1, "random terms")
        for slope in term.slopes:
            require(0 <= slope.column < len(layout.scales), "random slopes")
            require_among(slope.levels, layout.factors, "random slopes")
            require(all(0 <= code < len(layout.factors[f].levels) for f, code in slope.levels.items()), "random slopes")
    if layout.residual is not None:
        _check_structure(layout, layout.residual)


def _check_structure(layout: Layout, term: ResidualTerm) -> None:
    part = "covariance structures"
    require(term.second is None or term.second.second is None, part)
    for factor in term.factors:
        require(factor.structure in STRUCTURES and (factor.time_columns or factor.times), part)
        require(factor.order is None or factor.order > 0, part)
        _cells(layout, factor.group, factor.group_cells, part)
        require_among(factor.subject, layout.factors, "subjects")
        if factor.coordinates is not None:
            require_finite(factor.coordinates, [None, len(factor.time_columns)], part)


def _check_span(span: Span, size: int) -> None:
    part = "independent columns"
    require_indices(span.kept, size, part, increasing=True)
    require_finite(span.factor, [span.rank, size], part)
    require_finite(span.floors, [size], part, 0)
    require_finite(span.scales, [size], part, np.finfo(float).tiny)
    require(span.factor[np.arange(span.rank), span.kept].all(), part)


def _check_absorbed(span: AbsorbedSpan, layout: Layout) -> None:
    part = "independent columns"
    own = layout.slices[layout.absorbed or 0]
    count = own.stop - own.start
    others = layout.size - count
    require(span.start == own.start and type(span.within) is Span, part)
    _check_span(span.within, others)
    require_indices(span.kept, layout.size, part, increasing=True)
    require(span.rank == count + span.within.rank, part)
    require_finite(span.floors, [layout.size], part, 0)
    require_finite(span.scales, [layout.size], part, np.finfo(float).tiny)
    require_finite(span.roots, [count], part, np.finfo(float).tiny)
    require_finite(span.means, [count, others], part)
    require_finite(span.centres, [others], part)


def check_rows(rows: Rows, fit: Fit, length: int) -> None:
    """`length` is that of the data's index."""
    layout = fit.layout
    part = "rows"
    require_indices(rows.positions, length, part, increasing=True)
    n = len(rows)
    require(0 < n == length - layout.n_dropped and (rows.freq is not None or n == layout.n), part)
    require(rows.codes.keys() == layout.factors.keys() and rows.extra_codes.keys() == rows.extra_levels.keys(), part)
    require(rows.variables.keys() == layout.variables.keys(), part)
    require(fit.solution.offset is None or fit.solution.offset in rows.extra_numbers, part)
    leveled = [(codes, layout.factors[name].levels) for name, codes in rows.codes.items()]
    leveled += [(codes, rows.extra_levels[name]) for name, codes in rows.extra_codes.items()]
    require_finite(rows.numeric, [len(layout.scales), n], part)
    require_finite(
        rows.response, [n, 3 if rows.response.shape[-1] == 3 else 2] if rows.response.ndim == 2 else [n], part
    )
    require(rows.response.ndim == 1 or parse_tree(layout.response).value == "Surv", part)
    for values in (*rows.variables.values(), *rows.extra_numbers.values()):
        require_finite(values, [n], part)
    for weights in (rows.weights, rows.freq):
        if weights is not None:
            require_finite(weights, [n], part, 0)
    require(layout.offset is None or layout.offset in rows.extra_numbers, part)
    factors = layout.residual.factors if layout.residual else ()
    given = (rows.times, rows.second_times)
    require([times is not None for times in given] == [len(factors) > 0, len(factors) > 1], part)
    for factor, times in zip(factors, filter(lambda times: times is not None, given), strict=True):
        if factor.times:
            leveled.append((np.asarray(times), factor.times))
        else:
            require_finite(np.asarray(times), [n, len(factor.time_columns)], part)
    for codes in rows.census.values():
        require_indices(codes + 1, length + 1, part)
        require(len(codes) == length, part)
    for codes, levels in leveled:
        require_indices(codes, len(levels), part)
        require(len(codes) == n, part)
