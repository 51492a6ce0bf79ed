"""The prediction equation as text."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator

import numpy as np
from numpy.polynomial import Polynomial

from linfit._base.arrays import Array, Level
from linfit._base.errors import LinfitError
from linfit.contract.solution import Fit
from linfit.design import transforms
from linfit.design.coding import coded_parameters, coding_of
from linfit.design.layout import Covariate, Layout, column_labels
from linfit.design.rows import covariate_values
from linfit.formula.syntax import Node, column_names, parse_tree, quoted, text_test
from linfit.inference.multiplicity.adjust import is_whole


def equation(fit: Fit, coding_name: str | None, digits: int, functions: transforms.Functions) -> str:
    """A line for each linear predictor."""
    layout, solution = fit.layout, fit.solution
    if not (is_whole(digits) and 1 <= digits <= 17):
        raise LinfitError(f"digits must be a whole number from 1 to 17, not {digits!r}.")
    if solution.undetermined is not None:
        raise LinfitError("Some estimates are infinite (separation), so there is no equation. Fit with firth=True.")
    coding = coding_of(layout, coding_name)
    rows, kept = coded_parameters(fit.span, coding)
    predictors = solution.predictors
    coefficients = solution.coefficients[None if predictors is None else predictors.positions]
    parameters = coefficients @ rows.T @ coding.matrix[:, kept].T
    sizes = np.abs(parameters * fit.span.scales)
    parameters[sizes <= 1e-13 * sizes.max(initial=0)] = 0
    columns = list(_columns(layout, functions, digits))
    offset = solution.offset or layout.offset
    lines = []
    for left, values in zip(_left_sides(fit), parameters, strict=True):
        parts = [(value, column) for value, column in zip(values, columns, strict=True) if value]
        line = f"{left} = {_sum(parts, digits)}"
        if offset is not None:
            line += f" + {offset if offset in layout.expressions else quoted(offset)}"
        lines.append(line)
    return "\n".join(lines)


def _left_sides(fit: Fit) -> list[str]:
    name, solution = fit.layout.response, fit.solution
    if (predictors := solution.predictors) is None:
        if solution.origin is not None and solution.ratio:
            return [f"log(relative {solution.ratio.removesuffix(' ratio')})"]
        return [name if solution.link == "identity" else f"{solution.link}(mean({name}))"]
    if predictors.cumulative:
        return [f"{solution.link}(P({name} <= {_literal(level)}))" for level in predictors.labels]
    base = _literal(next(level for level in predictors.levels if level not in predictors.labels))
    return [f"log(P({name} == {_literal(level)}) / P({name} == {base}))" for level in predictors.labels]


def _literal(level: Level) -> str:
    return json.dumps(level, ensure_ascii=False) if isinstance(level, str) else str(level)


def _sum(parts: list[tuple[float, str]], digits: int) -> str:
    """Coefficients times their columns, of which the constant has no name."""
    text = "".join(
        f" {'-' if value < 0 else '+'} {abs(value):.{digits}g}{f'*{column}' if column else ''}"
        for value, column in parts
    )
    return ("-" if text.startswith(" -") else "") + text[3:] or "0"


def _columns(layout: Layout, functions: transforms.Functions, digits: int) -> Iterator[str]:
    """Each indicator-coded column as an expression."""
    spelt = {key: _covariate(layout, covariate, functions, digits) for key, covariate in layout.covariates.items()}
    for term in layout.terms:
        factors = [layout.factors[name] for name in term.factors]
        names = [f.source if parse_tree(f.source).op in ("name", "call") else f"({f.source})" for f in factors]
        for cell in term.cells.tolist():
            tests = [
                f"({name} == {_literal(f.levels[code])})" for name, f, code in zip(names, factors, cell, strict=True)
            ]
            for numbers in itertools.product(*(spelt[key] for key in layout.products[term.product])):
                yield "*".join([*tests, *numbers])


def _covariate(layout: Layout, covariate: Covariate, functions: transforms.Functions, digits: int) -> list[str]:
    """A covariate's columns. Those that rest on a learnt state are written out if they are polynomials."""
    node = parse_tree(covariate.source)
    names = column_names(node)
    if len(names) == 1 and any(call in covariate.source for call in layout.states):
        name = next(iter(names))
        mean, low, high = layout.variables[name]
        x = np.linspace(low, high, 8 * covariate.width + 24)
        evaluator = transforms.Evaluator({name: x}, layout.states, functions)
        columns = covariate_values({"": covariate}, evaluator, len(x))[""].T
        written = [
            _polynomial(x - mean, column, covariate.width, _less(layout, name, mean, digits), digits)
            for column in columns
        ]
        if all(written):
            return written
    if covariate.width > 1:
        return column_labels(covariate)
    if node.op == "call" and node.value == "I" and len(node.args) == 1:
        node = node.args[0]
    text = _centred(layout, node, covariate.centres, digits)
    return [text if node.op in ("name", "call", "^", "*") else f"({text})"]


def _less(layout: Layout, name: str, centre: float, digits: int) -> str:
    """A variable less its centre, which has the digits that the variable's range needs."""
    if not centre:
        return f"({name})" if text_test(name) else quoted(name)
    _, low, high = layout.variables[name]
    digits += int(np.log10(max(abs(centre) / (high - low or abs(centre)), 1)))
    return f"({quoted(name)} {'+' if centre < 0 else '-'} {abs(centre):.{min(digits, 17)}g})"


def _polynomial(x: Array, y: Array, degree: int, variable: str, digits: int) -> str:
    """y as a polynomial in x, or "" if it is none."""
    if not np.isfinite(y).all():
        return ""
    curve = Polynomial.fit(x, y, min(degree, 10))
    tolerance = 1e-11 * np.abs(y).max()
    if np.abs(curve(x) - y).max() > 100 * tolerance:
        return ""
    powers = ["", variable, *(f"{variable}^{power}" for power in range(2, degree + 1))]
    values = np.asarray(curve.convert().coef, float).tolist()
    parts = [(value, powers[k]) for k, value in enumerate(values) if abs(value) * np.abs(x).max() ** k > tolerance]
    return f"({_sum(parts, digits)})"


def _centred(layout: Layout, node: Node, centres: dict[str, float], digits: int) -> str:
    """A product of powers, with its centres put in."""
    if node.op == "name":
        return _less(layout, node.value, centres.get(node.value, 0), digits)
    if not centres or node.op == "number":
        return node.text
    parts = [_centred(layout, arg, centres, digits) for arg in node.args]
    parts = (
        [f"({part})" if arg.args else part for part, arg in zip(parts, node.args, strict=True)]
        if node.op != "*"
        else parts
    )
    return node.op.join(parts) if node.op != "call" else parts[0]
