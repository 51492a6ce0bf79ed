"""Coefficients as users write them for `estimate` and `contrast`: SAS's text, or dicts."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, brief, check_number, listed, unknown
from linfit.contract.denominators import TestedEffect
from linfit.contract.links import Link
from linfit.contract.solution import Fit
from linfit.design.layout import Layout, RandomTerm
from linfit.inference.functions import TYPED_TOLERANCE, Functions
from linfit.inference.notes import centring_notes
from linfit.inference.scales import is_logarithm, ratio_link

_NUMBER = re.compile(r"[+-]?(\d+/[1-9]\d*|(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?)", re.ASCII)
_PIECE = re.compile(r"`[^`]*`|[\s,|()\[\]]|[^\s,|()\[\]`]+|`")
_INTERCEPT = ("intercept", "int")

Coefficients: TypeAlias = Any
"""One row or several as users give them: text, numbers, dicts by term or level, an array or a frame."""

Row = list[tuple[str, Coefficients, bool]]
"""The effects of a row, each with its coefficients, and whether it stands after SAS's bar, among the random ones."""


def as_rows(rows: Coefficients) -> list[Coefficients]:
    """One row or many, as a list of rows."""
    if isinstance(rows, pd.DataFrame):
        return [row.to_dict() for _, row in rows.iterrows()]
    if isinstance(rows, str | Mapping) or not np.iterable(rows):
        return [rows]
    rows = list(rows)
    if not rows:
        raise LinfitError("No coefficients were given. Give at least one row.")
    return rows if np.iterable(rows[0]) else [rows]


def check_coefficients(values: Coefficients, size: int, effect: str) -> Array:
    """Numbers for the `size` cells of an effect. As in SAS, a short list is padded with zeros."""
    listed_values = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    numbers = [check_number(f"A coefficient of {effect}", value) for value in listed_values]
    if len(numbers) > size:
        wanted = "1 coefficient" if size == 1 else f"{size} coefficients"
        raise LinfitError(f"{effect} takes {wanted}, but {len(numbers)} were given. An empty cell takes none.")
    return np.array(numbers + [0.0] * (size - len(numbers)))


def row_numbers(option: str, value: Coefficients, count: int) -> Array:
    """One number for all rows, or one for each."""
    values = [check_number(option, number) for number in (value if np.ndim(value) == 1 else [value] * count)]
    if len(values) != count:
        raise LinfitError(f"{option} has {len(values)} values for {count} rows. Give one, or one for each row.")
    if option == "divisor" and 0 in values:
        raise LinfitError("The divisor is 0. Give the number that the coefficients are divided by.")
    return np.array(values)


def row_labels(labels: str | Sequence[str] | None, count: int) -> pd.Index:
    if labels is None:
        return pd.Index([f"Row {number + 1}" for number in range(count)])
    names = [labels] if isinstance(labels, str) or not np.iterable(labels) else list(labels)
    if len(names) != count:
        raise LinfitError(f"There are {len(names)} labels for {count} rows. Give one for each row.")
    return pd.Index([str(name) for name in names])


def _words(text: str) -> list[str]:
    """Split at spaces, commas and bars that are outside brackets and backticks."""
    words = [""]
    depth = 0
    for piece in _PIECE.findall(text):
        depth += (piece in "([") - (piece in ")]")
        if depth == 0 and (piece.isspace() or piece in ",|"):
            words += [piece.strip(), ""]
        else:
            words[-1] += piece
    return [word for word in words if word]


def _parse_text(text: str) -> list[Row]:
    if label := re.match(r"""\s*('[^']*'|"[^"]*")""", text):
        raise LinfitError(f"A row holds effects and coefficients alone. Give its label as labels={label[1]}.")
    rows: list[Row] = [[]]
    random, name_is_open = False, False
    for word in _words(text):
        if word in ",|":
            rows += [[]] if word == "," else []
            random = word == "|"
            name_is_open = False
        elif _NUMBER.fullmatch(word):
            if not rows[-1]:
                raise LinfitError(f"In {text!r}, a coefficient comes before any effect. Write as in 'A 1 -1'.")
            rows[-1][-1][1].append(float(Fraction(word)) if "/" in word else float(word))
            name_is_open = False
        elif name_is_open:
            rows[-1][-1] = (f"{rows[-1][-1][0]} {word}", [], random)
        else:
            rows[-1].append((word, [], random))
            name_is_open = True
    if not all(rows) or not all(values for row in rows for _, values, _ in row):
        raise LinfitError(f"In {text!r}, each effect needs its coefficients after it. Write as in 'A 1 -1'.")
    return rows


def _spelt_as_in_sas(text: str, names: Sequence[str]) -> list[str] | None:
    """The variables of `a*b`, `B(A)` or `x*x`, in any letter case, or None if one is not among `names`."""
    known = {re.sub(r"\s", "", name).replace("**", "^").casefold(): name for name in names}
    words = [word.strip("`").casefold() for word in re.findall(r"`[^`]*`|[^\s*:,|()\[\]]+", text)]
    powers = [word if words.count(word) == 1 else f"i({word}^{words.count(word)})" for word in dict.fromkeys(words)]
    powers = [word.replace(" ", "") for word in powers if word in known or word not in _INTERCEPT]
    return [known[word] for word in powers] if all(word in known for word in powers) else None


class _Reader:
    """Turns rows into L, and into the coefficients of the random effects."""

    def __init__(self, fit: Fit) -> None:
        self.layout = layout = fit.layout
        self.names = [*layout.factors, *(covariate.label for covariate in layout.covariates.values())]
        self.random: dict[frozenset[str], tuple[RandomTerm, Codes]] = {}
        self.random_size = 0
        for term in layout.random if fit.solution.effects else ():
            width = len(term.slopes)
            for variables in dict.fromkeys(slope.variables for slope in term.slopes):
                own = [i for i, slope in enumerate(term.slopes) if slope.variables == variables]
                positions = self.random_size + np.arange(len(term.cells))[:, None] * width + own
                self.random[frozenset(variables + term.factors)] = term, positions
            self.random_size += len(term.cells) * width

    def _variables(self, text: str) -> frozenset[str]:
        if not isinstance(text, str):
            raise LinfitError(f"An effect is named by text such as 'A:B', not by {brief(text)}.")
        for term in self.layout.terms:
            if term.label == text:
                return frozenset(term.variables)
        found = [text] if text in self.names else _spelt_as_in_sas(text, self.names)
        if found is None and text in self.layout.parameter_labels:
            self._refuse_parameter(text)
        return frozenset(self.layout.variables_in(text) if found is None else found)

    def _refuse_parameter(self, label: str) -> None:
        layout = self.layout
        position = layout.parameter_labels.index(label)
        number = layout.owners[position]
        term = layout.terms[number]
        if len(layout.product_columns[term.product]) == 1:
            level = layout.cell_index(term.factors, term.cells).tolist()[position - layout.slices[number].start]
            example: object = {term.label: {level: 1}}
        else:
            example = {term.label: [0] * (position - layout.slices[number].start) + [1]}
        raise LinfitError(f"{label} is one parameter, and a row names terms. Write as in {brief(example)}.")

    def _cell_values(
        self, values: Coefficients, label: str, factors: tuple[str, ...], cells: Codes, width: int
    ) -> Array:
        if not isinstance(values, Mapping):
            return check_coefficients(values, len(cells) * width, label)
        block = np.zeros((len(cells), width))
        names = [self.layout.cell_label(factors, cell) for cell in cells.tolist()]
        for level, value in values.items():
            name = level
            parts = level if isinstance(level, tuple) else (level,)
            if len(parts) == len(factors):
                codes = [self.layout.factors[factor].code(part) for factor, part in zip(factors, parts, strict=True)]
                name = self.layout.cell_label(factors, codes)
            if name not in names:
                raise unknown(f"cell of {label}:", level, names)
            block[names.index(name)] += check_coefficients(value, width, label)
        return block.ravel()

    def read(self, row: Row) -> tuple[dict[int, Array], Array]:
        layout = self.layout
        given = {}
        random = np.zeros(self.random_size)
        numbers = {frozenset(term.variables): number for number, term in enumerate(layout.terms)}
        for text, values, after_bar in row:
            key = self._variables(text)
            if key in numbers and not (after_bar and key in self.random):
                term = layout.terms[numbers[key]]
                if numbers[key] in given:
                    raise LinfitError(f"{term.label} is named twice in one row. Give its coefficients once.")
                width = len(layout.product_columns[term.product])
                given[numbers[key]] = self._cell_values(values, term.label, term.factors, term.cells, width)
            elif key in self.random:
                group, positions = self.random[key]
                random[positions.ravel()] += self._cell_values(
                    values, text, group.factors, group.cells, positions.shape[1]
                )
            else:
                labels = [term.label for term in layout.terms] + [group.label for group in layout.random]
                raise unknown("term", text, dict.fromkeys(labels))
        return given, random


def _filled(layout: Layout, given: Mapping[int, Array]) -> Array:
    """An omitted effect spreads the coefficients of the highest given effect that it contains."""
    row = np.zeros(layout.size)
    for number, (term, part) in enumerate(zip(layout.terms, layout.slices, strict=True)):
        within = [source for source in sorted(given) if term.contains(layout.terms[source])]
        if number in given:
            row[part] = given[number]
        elif within:
            source = max(within, key=lambda source: len(layout.terms[source].factors))
            cells = layout.terms[source].locate(dict(zip(term.factors, term.cells.T, strict=True)), len(term.cells))
            values = given[source].reshape(len(layout.terms[source].cells), -1)
            row[part] = (values[cells] / np.bincount(cells)[cells, None]).ravel()
    return row


def mean_weights(layout: Layout, matrix: Array) -> Array | None:
    """Each row's coefficients of the first term without a covariate. They add to 1 in a mean and to 0 in a contrast."""
    parts = (part for term, part in zip(layout.terms, layout.slices, strict=True) if not term.covariates)
    return next((matrix[:, part] for part in parts), None)


def compares_levels(layout: Layout, matrix: Array) -> bool:
    """Whether every row is a contrast of levels, and not a mean or a slope."""
    weights = mean_weights(layout, matrix)
    levels = matrix[:, layout.numeric_columns == 0]
    return weights is not None and bool(levels.any(axis=1).all()) and add_to_zero(weights)


def add_to_zero(weights: Array) -> bool:
    return bool((np.abs(weights.sum(axis=1)) <= TYPED_TOLERANCE * np.abs(weights).sum(axis=1)).all())


def _tested_effect(layout: Layout, given: Mapping[int, Array]) -> TestedEffect:
    used = [number for number, values in given.items() if values.any()] or given
    return TestedEffect(tuple(layout.terms[number].label for number in used))


def are_contrasts(weights: Array, link: Link) -> bool:
    """Whether combinations of means are contrasts, and not averages. Nothing else can be back-transformed."""
    totals = weights.sum(axis=1)
    slack = TYPED_TOLERANCE * np.maximum(np.abs(weights).sum(axis=1), 1e-4)
    contrasts = np.abs(totals) <= slack
    valid = contrasts | (np.abs(totals - 1) <= slack)
    if not valid.all():
        row = int(np.argmin(valid))
        raise LinfitError(
            f"Row {row + 1} has weights that add to {totals[row]:.6g}. Only an average (1) or a contrast (0) can be "
            "back-transformed. Give a divisor=, or use scale='link'."
        )
    if contrasts.any() and not contrasts.all() and not is_logarithm(link):
        raise LinfitError("Averages and contrasts are back-transformed in different ways. Ask for them in two calls.")
    return bool(contrasts.all())


def statement_link(fit: Fit, matrix: Array, link: Link | None) -> tuple[Link | None, list[str]]:
    """How rows of `estimate` are back-transformed, and a note."""
    weights = mean_weights(fit.layout, matrix)
    if link is None:
        return link, []
    if weights is None or not are_contrasts(weights, link):
        if fit.solution.predictors is not None and not fit.solution.predictors.cumulative:
            raise LinfitError("One logit gives no probability here. Use lsmeans() or predict() with scale='response'.")
        return link, []
    if link.ratio is None:
        raise LinfitError(
            "A contrast turns into a ratio only on a log or logit scale. For a difference of back-transformed means, "
            "use lsmestimate() or diff() with scale='response'."
        )
    return ratio_link(link), [f"The rows are contrasts, shown as {link.ratio}s."]


def read_statement(
    fit: Fit, rows: Coefficients, divisor: float | Sequence[float] = 1
) -> tuple[Functions, list[str], Array]:
    """The functions that ESTIMATE or CONTRAST rows ask for, notes on what was filled in, and L."""
    layout = fit.layout
    reader = _Reader(fit)
    parsed = []
    for row in as_rows(rows):
        if isinstance(row, str):
            parsed += _parse_text(row)
        elif isinstance(row, Mapping) and row:
            parsed.append([(name, values, False) for name, values in row.items()])
        else:
            raise LinfitError("Write a row as text, such as 'A 1 -1', or as a dict, such as {'A': [1, -1]}.")
    read = [reader.read(row) for row in parsed]
    divisors = row_numbers("divisor", divisor, len(read))[:, None]
    matrix = np.array([_filled(layout, given) for given, _ in read]) / divisors
    random = np.array([values for _, values in read]) / divisors
    row_effects = tuple(_tested_effect(layout, given) for given, _ in read)
    together = TestedEffect(tuple(label for effect in row_effects for label in effect.terms))
    functions = replace(Functions.of(fit, matrix, together, TYPED_TOLERANCE), row_effects=row_effects)
    named = {number for given, _ in read for number in given}
    filled = [term.label for n, term in enumerate(layout.terms) if n not in named and matrix[:, layout.slices[n]].any()]
    notes = [f"Filled in from the effects that they contain: {listed(filled)}."] if filled else []
    notes += centring_notes(layout)
    return (replace(functions, random=csr_array(random)) if random.any() else functions), notes, matrix
