"""The rows that a model uses, as level numbers and numeric columns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from linfit._base.arrays import Array, Codes, Level
from linfit._base.storable import stored
from linfit.design.layout import Covariate, Layout, RandomTerm
from linfit.design.transforms import Evaluator
from linfit.formula.syntax import parse_tree


@stored("rows")
@dataclass(frozen=True, eq=False)
class Rows:
    """The usable rows of a table. `numeric` has a row for each of the layout's numeric columns."""

    positions: Codes  # in the data
    codes: dict[str, Codes]
    numeric: Array
    response: Array
    response_levels: tuple[Level, ...] | None = None  # the response is then a level number
    weights: Array | None = None
    freq: Array | None = None
    times: Array | None = None  # of the residual term: level numbers, or coordinates
    variables: dict[str, Array] = field(default_factory=dict)  # the columns that the covariates read
    extra_numbers: dict[str, Array] = field(default_factory=dict)
    extra_codes: dict[str, Codes] = field(default_factory=dict)
    extra_levels: dict[str, tuple[Level, ...]] = field(default_factory=dict)
    census: dict[str, Codes] = field(default_factory=dict)  # level numbers over all rows of the data, −1 if missing
    second_times: Array | None = None  # as `times`, for the second factor of a product

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def total_weights(self) -> Array | None:
        return total_weights(self.weights, self.freq)


def total_weights(weights: Array | None, freq: Array | None) -> Array | None:
    """Weight times frequency; None if there is neither."""
    if weights is None or freq is None:
        return freq if weights is None else weights
    return weights * freq


def covariate_values(covariates: Mapping[str, Covariate], evaluator: Evaluator, n: int) -> dict[str, Array]:
    values = {}
    for key, covariate in covariates.items():
        reader = evaluator
        if covariate.centres:
            centred = {name: evaluator.values[name] - centre for name, centre in covariate.centres.items()}
            reader = Evaluator(centred, evaluator.states, evaluator.functions)
        values[key] = reader.column(parse_tree(covariate.source), n)
    return values


def numeric_columns(products: Iterable[Sequence[str]], values: Mapping[str, Array], n: int) -> Array:
    """The constant and each product of covariates, a row per column."""
    blocks = []
    for product in products:
        block = values[product[0]].T if product else np.ones((1, n))
        for key in product[1:]:
            block = (block[:, None, :] * values[key].T[None, :, :]).reshape(len(block) * values[key].shape[1], n)
        blocks.append(block)
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def indicator_entries(layout: Layout, codes: Mapping[str, Codes], numeric: Array) -> tuple[Codes, Array]:
    """The nonzero entries of each row of X: their columns (negative if there is no such cell), and values."""
    n = numeric.shape[1]
    columns, used = [], []
    for term, part in zip(layout.terms, layout.slices, strict=True):
        cells = term.locate(codes, n)
        own = layout.product_columns[term.product]
        for offset, column in enumerate(own):
            columns.append(np.where(cells < 0, -1, part.start + cells * len(own) + offset))
            used.append(column)
    return np.array(columns, np.intp).reshape(len(used), n).T, numeric[used].T


def indicator_matrix(layout: Layout, codes: Mapping[str, Codes], numeric: Array) -> Array:
    """The indicator-coded matrix. A row in a cell that the fit did not have is NaN."""
    columns, values = indicator_entries(layout, codes, numeric)
    matrix = np.zeros((len(values), layout.size))
    matrix[np.arange(len(values))[:, None], columns] = values
    matrix[(columns < 0).any(axis=1)] = np.nan
    return matrix


def times_indicators(layout: Layout, codes: Mapping[str, Codes], numeric: Array, right: Array) -> Array:
    """X @ right, without forming X."""
    columns, values = indicator_entries(layout, codes, numeric)
    product = np.zeros((len(values), right.shape[1]))
    for position in range(columns.shape[1]):
        product += values[:, position, None] * right[columns[:, position]]
    product[(columns < 0).any(axis=1)] = np.nan
    return product


def slope_values(term: RandomTerm, codes: Mapping[str, Codes], numeric: Array) -> Array:
    """What each random coefficient of a term is multiplied by: a row per coefficient."""
    if term.on_points:
        points = term.points(codes, numeric.shape[1])
        return np.where(points < 0, np.nan, (points == np.arange(len(term.slopes))[:, None]) * numeric[0])
    values = numeric[[slope.column for slope in term.slopes]]
    for row, slope in zip(values, term.slopes, strict=True):
        for name, code in slope.levels.items():
            row *= np.where(codes[name] < 0, np.nan, codes[name] == code)
    return values


def random_entries(term: RandomTerm, codes: Mapping[str, Codes], numeric: Array) -> tuple[Codes, Codes, Array]:
    """The nonzero entries of a term's Z: each row's cell (−1 if it is new), and its coefficients and their values.

    The last two have a column for each row of data. A value is NaN at a level or a point that the fit did not have.
    """
    n = numeric.shape[1]
    if term.on_points:
        points = term.points(codes, n)
        return term.locate(codes, n), np.maximum(points, 0)[None], np.where(points < 0, np.nan, numeric[:1])
    values = slope_values(term, codes, numeric)
    return term.locate(codes, n), np.broadcast_to(np.arange(len(values))[:, None], values.shape), values


def random_matrix(
    layout: Layout, codes: Mapping[str, Codes], numeric: Array, terms: Sequence[RandomTerm] | None = None
) -> csr_array:
    """Z, of all random terms or of some. Columns run through terms, cells and, fastest, coefficients.

    A row in a cell that the fit did not have gets no entry.
    """
    rows = [np.zeros(0, np.intp)]
    columns = [np.zeros(0, np.intp)]
    values: list[Array] = [np.zeros(0)]
    size = 0
    for term in layout.random if terms is None else terms:
        cells, slopes, entries = random_entries(term, codes, numeric)
        known = np.flatnonzero(cells >= 0)
        rows.append(np.tile(known, len(entries)))
        columns.append((size + cells[known] * len(term.slopes) + slopes[:, known]).ravel())
        values.append(entries[:, known].ravel())
        size += len(term.cells) * len(term.slopes)
    where = np.concatenate(rows), np.concatenate(columns)
    return csr_array((np.concatenate(values), where), shape=(numeric.shape[1], size))
