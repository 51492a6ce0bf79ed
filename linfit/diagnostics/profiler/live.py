"""The numbers from which a browser predicts, without the model.

A row of the design is a sum over *groups* of terms, x = Σ_g z_g R_g[c_g]. Here c_g is the cell of the group's factors,
z_g holds its numeric columns, and R_g takes them to working coordinates. So the prediction x b is a sum of looked-up
vectors times z_g, and each quadratic form x M x′ is a sum over pairs of groups of z_g (R_g M R_h′)[c_g ∪ c_h] z_h′.
Only cells that can occur together are stored, which keeps the page far smaller than the covariance matrix would.
Covariates are tabulated at the steps of their controls, so that any transform works, the user's own included.
"""

from __future__ import annotations

import base64
import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import special

from linfit._base.arrays import Array, Codes
from linfit.contract.denominators import Subject
from linfit.contract.links import Link
from linfit.contract.solution import Fit
from linfit.design.layout import Layout, Term
from linfit.diagnostics.profiler.controls import Controls
from linfit.report.cells import plain_text

_MOST_NUMBERS = 100_000  # about a megabyte
_MOST_IN_MEMORY = 20_000_000
_LEAST_DF = 0.4


@dataclass(frozen=True, eq=False)
class _Group:
    factors: tuple[str, ...]
    columns: list[int]  # of the layout's numeric columns
    terms: list[tuple[Term, slice]]


def _packed(values: Array) -> str:
    return base64.b64encode(np.ascontiguousarray(values, "<f8").tobytes()).decode()


def _groups(layout: Layout) -> list[_Group]:
    """Each term joins the largest that has its factors. The terms without factors stay together."""
    members: dict[tuple[str, ...], list[tuple[Term, slice]]] = {}
    for term, part in sorted(zip(layout.terms, layout.slices, strict=True), key=lambda pair: -len(pair[0].factors)):
        larger = (factors for factors in members if term.factors and set(term.factors) <= set(factors))
        members.setdefault(next(larger, term.factors), []).append((term, part))
    return [
        _Group(factors, sorted({c for term, _ in terms for c in layout.product_columns[term.product]}), terms)
        for factors, terms in members.items()
    ]


def _shape(layout: Layout, factors: Sequence[str]) -> list[int]:
    return [len(layout.factors[name].levels) for name in factors]


def _every(names: Sequence[str], shape: Sequence[int]) -> dict[str, Codes]:
    """All combinations, with the last name varying fastest."""
    return dict(zip(names, np.indices(shape).reshape(len(shape), math.prod(shape)), strict=True))


def _whitening(sample: Array) -> tuple[Array, Array]:
    """T and T⁻¹, such that the columns of `sample` T are orthonormal.

    Without it, the variance at a covariate far from 0 would be a small difference of huge numbers.
    """
    sample = np.vstack([sample[np.isfinite(sample).all(axis=1)], np.zeros((sample.shape[1],) * 2)])
    lengths = np.linalg.norm(sample, axis=0)
    lengths[lengths == 0] = 1
    _, sizes, axes = np.linalg.svd(sample / lengths, full_matrices=False)
    sizes = np.maximum(sizes, 1e-10)
    return axes.T / sizes / lengths[:, None], sizes[:, None] * axes * lengths


def _rows(layout: Layout, group: _Group, right: Array) -> Array:
    """The group's part of X `right`, by cell and numeric column. A cell that the fit did not have is NaN."""
    shape = _shape(layout, group.factors)
    rows = np.zeros((math.prod(shape), len(group.columns), right.shape[1]))
    for term, part in group.terms:
        cells, own = term.locate(_every(group.factors, shape), len(rows)), layout.product_columns[term.product]
        for offset, column in enumerate(own):
            rows[:, group.columns.index(column)] += right[part.start + np.maximum(cells, 0) * len(own) + offset]
        rows[cells < 0] = np.nan
    return rows


def _cell_numbers(layout: Layout, group: _Group, factors: Sequence[str]) -> Codes:
    """The group's cell in each cell of the `factors`, which include its own."""
    shape = _shape(layout, factors)
    codes, numbers = _every(factors, shape), np.zeros(math.prod(shape), np.intp)
    for name, size in zip(group.factors, _shape(layout, group.factors), strict=True):
        numbers = numbers * size + codes[name]
    return numbers


def _linear_forms(fit: Fit) -> Array:
    """Two columns over the parameters: one gives the prediction, and the other is 0 where that is estimable."""
    span, solution, rng = fit.span, fit.solution, np.random.default_rng(0)
    leak = span.null @ rng.uniform(1, 2, span.null.shape[1]) / span.scales / max(1e-6, 100 * span.tolerance)
    if solution.undetermined is not None:
        leak = leak + 1e7 * (span.basis @ (solution.undetermined @ rng.uniform(1, 2, solution.undetermined.shape[1])))
    return np.column_stack([span.basis @ solution.coefficients, leak])


def _critical_values(alpha: float) -> list[float]:
    """A Chebyshev series in 1/df for the logarithm of the critical value of t."""
    series = Chebyshev.interpolate(lambda u: np.log(-special.stdtrit(1 / u, alpha / 2)), 40, [0, 1 / _LEAST_DF])
    return list(map(float, series.coef))


def live_data(fit: Fit, controls: Controls, link: Link | None, alpha: float, quantity: str) -> str:
    """JSON for profiler.js. It is empty if that would be large, or if the df follow a rule that the script lacks."""
    layout, solution, groups = fit.layout, fit.solution, _groups(fit.layout)
    pairs = [
        (first, second, tuple(dict.fromkeys(groups[first].factors + groups[second].factors)))
        for first, second in itertools.combinations_with_replacement(range(len(groups)), 2)
    ]
    entries = sum(
        math.prod(_shape(layout, factors)) * len(groups[first].columns) * len(groups[second].columns)
        for first, second, factors in pairs
    )
    reads = {key: controls.setting(covariate) for key, covariate in controls.covariates.items()}
    steps = {key: [len(controls.all[controls.names.index(name)].values) for name in reads[key]] for key in reads}
    tabulated = sum(math.prod(steps[key]) * controls.covariates[key].width for key in reads)
    if entries + tabulated > _MOST_NUMBERS or entries * fit.span.rank > _MOST_IN_MEMORY:
        return ""

    sizes = np.array([len(control.values) for control in controls.all])
    sample = controls.points(np.random.default_rng(0).integers(sizes[:, None], size=(len(sizes), 1000))).numeric
    whitenings = [_whitening(sample[group.columns].T) for group in groups]
    forms = np.hstack([_linear_forms(fit), np.asarray(fit.span.basis)])
    rows = [back @ _rows(layout, group, forms) for group, (_, back) in zip(groups, whitenings, strict=True)]

    def quadratic(matrix: Array) -> Array:
        times = [(own[..., 2:].reshape(-1, fit.span.rank) @ matrix).reshape(*own.shape[:2], -1) for own in rows]
        tables = []
        for first, second, factors in pairs:
            left = times[first][_cell_numbers(layout, groups[first], factors)]
            right = rows[second][_cell_numbers(layout, groups[second], factors), :, 2:]
            tables.append((1 if first == second else 2) * (left @ right.transpose(0, 2, 1)).ravel())
        return np.concatenate(tables)

    rule = solution.denominator
    quadratics, df = [quadratic(solution.covariance) * rule.multiplier(Subject())], np.nan
    if (slopes := rule.variance_slopes(quadratic)) is not None:
        quadratics += [quadratic(getattr(rule, "unadjusted", solution.covariance)), *slopes]
    elif np.ndim(df := rule.degrees(quadratic, solution.covariance, Subject())):
        return ""
    if entries * len(quadratics) + tabulated > _MOST_NUMBERS:
        return ""

    def looked_up(factors: Sequence[str]) -> list[int]:
        return [layout.margins.factors.index(name) for name in factors]

    covariates = []
    for key, covariate in controls.covariates.items():
        table = controls.evaluate({key: covariate}, _every(reads[key], steps[key]), math.prod(steps[key]))[key]
        read = list(map(controls.names.index, reads[key]))
        covariates.append({"controls": read, "width": covariate.width, "table": _packed(table)})
    keys = list(controls.covariates)
    columns = {
        column: list(parts)
        for product, own in zip(layout.products, layout.product_columns, strict=True)
        if set(product) <= set(keys)
        for column, parts in zip(
            own,
            itertools.product(*([[keys.index(k), i] for i in range(layout.covariates[k].width)] for k in product)),
            strict=True,
        )
    }
    content = {
        "quantity": plain_text(quantity),
        "interval": f"{100 * (1 - alpha):.6g}% CI",
        "controls": [
            {"name": plain_text(control.name), "start": control.start}
            | ({"levels": list(map(plain_text, control.values))} if control.is_factor else {"values": control.values})
            for control in controls.all
        ],
        "factors": [
            {"control": number, "codes": codes.tolist(), "size": len(layout.factors[name].levels)}
            for name, (number, codes) in controls.factor_codes.items()
        ],
        "covariates": covariates,
        "groups": [
            {
                "factors": looked_up(group.factors),
                "columns": [columns[column] for column in group.columns],
                "whitening": _packed(forward.T),
                "linear": _packed(own[..., :2]),
            }
            for group, (forward, _), own in zip(groups, whitenings, rows, strict=True)
        ],
        "pairs": [[first, second, looked_up(factors)] for first, second, factors in pairs],
        "quadratics": list(map(_packed, quadratics)),
        "critical": _critical_values(alpha) if slopes is not None else _packed(-special.stdtrit([df], alpha / 2)),
        "leastDf": _LEAST_DF,
        "link": [[name, float(constant)] for name, constant in (link.steps if link else ())],
    }
    return json.dumps(content, separators=(",", ":"))
