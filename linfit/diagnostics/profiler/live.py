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
from linfit._base.cached import cached_property
from linfit.contract.denominators import TestedEffect
from linfit.contract.links import LINKS, Link
from linfit.contract.solution import Fit
from linfit.design.layout import Layout, Term
from linfit.diagnostics.profiler.controls import Controls
from linfit.inference.multiplicity.adjust import t_critical
from linfit.inference.outcomes import PROBABILITY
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
        cells = term.locate(_every(group.factors, shape), len(rows))
        own = layout.product_columns[term.product]
        for offset, column in enumerate(own):
            rows[:, group.columns.index(column)] += right[part.start + np.maximum(cells, 0) * len(own) + offset]
        rows[cells < 0] = np.nan
    return rows


def _cell_numbers(layout: Layout, group: _Group, factors: Sequence[str]) -> Codes:
    """The group's cell in each cell of the `factors`, which include its own."""
    shape = _shape(layout, factors)
    codes = _every(factors, shape)
    numbers = np.zeros(math.prod(shape), np.intp)
    for name, size in zip(group.factors, _shape(layout, group.factors), strict=True):
        numbers = numbers * size + codes[name]
    return numbers


def _positions(fit: Fit) -> Codes:
    """The coefficients of each linear predictor. Only a response with several levels has more than one."""
    predictors = fit.solution.predictors
    return np.arange(fit.span.rank)[None] if predictors is None else predictors.positions


def _linear_forms(fit: Fit) -> Array:
    """Columns over the parameters: the first gives 0 where a row is estimable, and the others each predictor."""
    span, solution = fit.span, fit.solution
    rng = np.random.default_rng(0)
    leak = span.null @ rng.uniform(1, 2, span.null.shape[1]) / span.scales / max(1e-6, 100 * span.tolerance)
    if solution.undetermined is not None:
        direction = solution.undetermined @ rng.uniform(1, 2, solution.undetermined.shape[1])
        leak = leak + span.basis @ (rng.uniform(1e7, 2e7, len(_positions(fit))) @ direction[_positions(fit)])
    return np.column_stack([leak, span.basis @ solution.coefficients[_positions(fit)].T])


def _outcomes(fit: Fit, link: Link | None) -> dict[str, object]:
    """How the script turns the predictors into the value that is shown."""
    predictors = fit.solution.predictors
    if predictors is None or link is None:
        return {"kind": "one" if predictors is None else "each", "link": link.steps if link else []}
    if predictors.cumulative:
        return {"kind": "ordinal", "link": PROBABILITY.steps, "cumulative": LINKS[fit.solution.link].steps[0][0]}
    own = [predictors.labels.index(level) if level in predictors.labels else -1 for level in predictors.levels]
    return {"kind": "multinomial", "link": PROBABILITY.steps, "own": own}


def _critical_values(alpha: float) -> list[float]:
    """A Chebyshev series in 1/df for the logarithm of the critical value of t."""
    series = Chebyshev.interpolate(lambda u: np.log(-special.stdtrit(1 / u, alpha / 2)), 40, [0, 1 / _LEAST_DF])
    return list(map(float, series.coef))


class _Tables:
    """The groups of a model's terms, with the sizes of their tables before any is made."""

    def __init__(self, fit: Fit, controls: Controls) -> None:
        self.fit = fit
        self.controls = controls
        self.groups = _groups(fit.layout)
        self.pairs = [
            (g, h, tuple(dict.fromkeys(self.groups[g].factors + self.groups[h].factors)))
            for g, h in itertools.combinations_with_replacement(range(len(self.groups)), 2)
        ]
        self.entries = sum(
            math.prod(_shape(fit.layout, factors)) * len(self.groups[g].columns) * len(self.groups[h].columns)
            for g, h, factors in self.pairs
        )
        self.steps = {
            key: {name: len(controls.all[controls.names.index(name)].values) for name in controls.setting(covariate)}
            for key, covariate in controls.covariates.items()
        }
        self.tabulated = sum(math.prod(self.steps[key].values()) * c.width for key, c in controls.covariates.items())

    @cached_property
    def _whitenings(self) -> list[tuple[Array, Array]]:
        sizes = np.array([len(control.values) for control in self.controls.all])
        settings = np.random.default_rng(0).integers(sizes[:, None], size=(len(sizes), 1000))
        sample = self.controls.points(settings).numeric
        return [_whitening(sample[group.columns].T) for group in self.groups]

    def _times(self, right: Array) -> list[Array]:
        """Each group's part of X `right`, by cell and whitened column."""
        parts = zip(self.groups, self._whitenings, strict=True)
        return [back @ _rows(self.fit.layout, group, right) for group, (_, back) in parts]

    @cached_property
    def _working(self) -> list[Array]:
        return self._times(np.asarray(self.fit.span.basis))

    def quadratic(self, matrix: Array) -> Array:
        """The tables of x M x′ for all pairs of groups, in turn for each pair of linear predictors."""
        layout = self.fit.layout
        tables = []
        for first, second in itertools.combinations_with_replacement(_positions(self.fit), 2):
            block = matrix if self.fit.solution.predictors is None else matrix[np.ix_(first, second)]
            times = [(rows.reshape(-1, len(first)) @ (block + block.T)).reshape(rows.shape) for rows in self._working]
            for g, h, factors in self.pairs:
                left = times[g][_cell_numbers(layout, self.groups[g], factors)]
                right = self._working[h][_cell_numbers(layout, self.groups[h], factors)]
                tables.append((left @ right.transpose(0, 2, 1)).ravel() / (2 if g == h else 1))
        return np.concatenate(tables)

    def _covariate(self, key: str) -> dict[str, object]:
        covariate = self.controls.covariates[key]
        steps = self.steps[key]
        positions = _every(list(steps), list(steps.values()))
        table = self.controls.evaluate({key: covariate}, positions, math.prod(steps.values()))[key]
        return {
            "controls": list(map(self.controls.names.index, steps)),
            "width": covariate.width,
            "table": _packed(table),
        }

    def _column(self, column: int) -> tuple[tuple[int, int], ...]:
        """The covariates whose product a numeric column is, each with one of its own columns."""
        layout = self.fit.layout
        keys = list(self.controls.covariates)
        product, own = next(
            pair for pair in zip(layout.products, layout.product_columns, strict=True) if column in pair[1]
        )
        choices = ([(keys.index(key), i) for i in range(layout.covariates[key].width)] for key in product)
        return list(itertools.product(*choices))[own.index(column)]

    def design(self) -> dict[str, object]:
        """All that the script needs to make z and to look up a cell, and the tables of the linear forms."""
        layout = self.fit.layout
        groups = zip(self.groups, self._whitenings, self._times(_linear_forms(self.fit)), strict=True)
        return {
            "factors": [
                {"control": number, "codes": codes.tolist(), "size": len(layout.factors[name].levels)}
                for name, (number, codes) in self.controls.factor_codes.items()
            ],
            "covariates": list(map(self._covariate, self.controls.covariates)),
            "groups": [
                {
                    "factors": list(map(layout.margins.factors.index, group.factors)),
                    "columns": list(map(self._column, group.columns)),
                    "whitening": _packed(forward.T),
                    "linear": _packed(linear),
                }
                for group, (forward, _), linear in groups
            ],
            "pairs": [[g, h, list(map(layout.margins.factors.index, factors))] for g, h, factors in self.pairs],
            "predictors": len(_positions(self.fit)),
        }


def live_data(fit: Fit, controls: Controls, link: Link | None, alpha: float, quantity: str) -> str:
    """JSON for profiler.js. It is empty if that would be large, or if the df follow a rule that the script lacks."""
    tables = _Tables(fit, controls)
    solution = fit.solution
    if tables.entries + tables.tabulated > _MOST_NUMBERS or tables.entries * fit.span.rank > _MOST_IN_MEMORY:
        return ""
    rule = solution.denominator
    quadratics = [tables.quadratic(solution.covariance) * rule.multiplier(TestedEffect())]
    if (slopes := rule.variance_slopes(tables.quadratic)) is not None:
        # Satterthwaite's df, which Kenward and Roger take from the covariance before their adjustment.
        quadratics += [tables.quadratic(getattr(rule, "unadjusted", solution.covariance)), *slopes]
        critical: object = {"series": _critical_values(alpha), "from": _LEAST_DF, "least": getattr(rule, "least_df", 0)}
    elif np.size(df := rule.degrees(tables.quadratic, solution.covariance, TestedEffect())) == 1:
        critical = _packed(t_critical(alpha, np.ravel(df)))
    else:
        return ""
    if sum(map(len, quadratics)) + tables.tabulated > _MOST_NUMBERS:
        return ""
    content = {
        "quantity": plain_text(quantity),
        "interval": f"{100 * (1 - alpha):.6g}% CI",
        "controls": [
            {"name": plain_text(control.name), "start": control.start}
            | ({"levels": list(map(plain_text, control.values))} if control.is_factor else {"values": control.values})
            for control in controls.all
        ],
        "quadratics": list(map(_packed, quadratics)),
        "critical": critical,
    }
    return json.dumps(content | tables.design() | _outcomes(fit, link), separators=(",", ":"))
