"""The description of a design: all that inference knows about the data, and no row of it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Level
from linfit._base.cached import cached_property
from linfit._base.conventions import Conventions, conventions_of
from linfit._base.errors import LinfitError, unknown
from linfit._base.storable import stored
from linfit.design.cells import match_cells
from linfit.design.levels import level_codes
from linfit.formula.expand import parse_effect
from linfit.formula.syntax import parse_tree
from linfit.formula.terms import label_of


@stored("contrasts")
@dataclass(frozen=True, eq=False)
class Contrasts:
    """The coding that a formula chose for a factor: against a `base` level, summing to zero, or by a matrix."""

    kind: Literal["base", "sum", "matrix"]
    description: str
    base: int = 0
    matrix: Array | None = None  # a row per level
    labels: tuple[str, ...] = ()  # of its columns


@stored("factor")
@dataclass(frozen=True, eq=False)
class Factor:
    """A class variable. `parents` are the factors without which it never appears in a term."""

    name: str
    source: str
    levels: tuple[Level, ...]
    parents: tuple[str, ...] = ()
    bracketed: bool = False  # nested by B[A], not just by the lack of a main effect
    contrasts: Contrasts | None = None

    def code(self, level: object) -> int:
        found = level_codes(self.levels, [level])[0]
        if found < 0:
            raise unknown(f"level of {self.name}:", level, self.levels)
        return found


@stored("covariate")
@dataclass(frozen=True, eq=False)
class Covariate:
    """A numeric column or transform, of `width` columns. JMP's centring subtracts `centres` from what it reads."""

    label: str
    source: str
    width: int = 1
    centres: dict[str, float] = field(default_factory=dict)


@stored("term")
@dataclass(frozen=True, eq=False)
class Term:
    """A model term. It has a column for each of its cells that exists, times each column of its covariates."""

    label: str
    variables: tuple[str, ...]  # in the order of a coefficient's label
    factors: tuple[str, ...]  # in the order of `cells`
    nest: tuple[str, ...]
    product: int  # which of the layout's products of covariates
    cells: Codes
    random: bool = False

    @cached_property
    def covariates(self) -> frozenset[str]:
        return frozenset(self.variables) - frozenset(self.factors)

    def contains(self, other: Term) -> bool:
        """Containment as SAS defines it: the same covariates, and more factors."""
        return self.covariates == other.covariates and set(other.factors) < set(self.factors)

    def locate(self, codes: Mapping[str, Codes], n: int) -> Codes:
        """The cell of each row, or −1."""
        return match_cells(self.cells, [codes[name] for name in self.factors], n)


@stored("slope")
@dataclass(frozen=True, eq=False)
class Slope:
    """One random coefficient: numeric column `column`, in the rows that have the `levels`."""

    label: str
    variables: tuple[str, ...]
    column: int
    levels: dict[str, int]
    block: int  # slopes of one block are correlated


@stored("residual term")
@dataclass(frozen=True, eq=False)
class ResidualTerm:
    """A covariance structure, of the residuals or of a random term.

    `times` are the levels of `time_columns[0]`, or without a column the labels of what the structure covers. A spatial
    one has none; as a random term it has its distinct points in `coordinates`.
    """

    label: str
    structure: str
    time_columns: tuple[str, ...]
    times: tuple[Level, ...]
    subject: tuple[str, ...]
    group: tuple[str, ...]
    group_cells: Codes
    order: int | None = None
    second: ResidualTerm | None = None  # the other factor of a Kronecker product, which runs fastest
    coordinates: Array | None = None

    @property
    def factors(self) -> tuple[ResidualTerm, ...]:
        return (self,) if self.second is None else (self, self.second)


@stored("random term")
@dataclass(frozen=True, eq=False)
class RandomTerm:
    """A grouping, and the random coefficients that each of its cells has: slopes, or the points of a structure."""

    label: str
    factors: tuple[str, ...]
    cells: Codes
    slopes: tuple[Slope, ...]
    structure: ResidualTerm | None = None

    def locate(self, codes: Mapping[str, Codes], n: int) -> Codes:
        """The cell of each row, or −1."""
        return match_cells(self.cells, [codes[name] for name in self.factors], n)

    @property
    def on_points(self) -> bool:
        """Whether each row has one of the coefficients, with a 1 in Z."""
        return self.structure is not None and bool(self.structure.time_columns)

    @cached_property
    def _places(self) -> Codes:
        return np.array([list(slope.levels.values()) for slope in self.slopes], np.intp)

    def points(self, codes: Mapping[str, Codes], n: int) -> Codes:
        """For a term `on_points`: the coefficient of each row, or −1."""
        return match_cells(self._places, [codes[name] for name in self.slopes[0].levels], n)

    def slope_label(self, slope: Slope) -> str:
        return f"{slope.label} | {self.label}" if slope.variables else self.label


@stored("margins")
@dataclass(frozen=True, eq=False)
class Margins:
    """The cells of all factors of the model terms: their counts, weights, and means of the numeric columns."""

    factors: tuple[str, ...]
    cells: Codes
    counts: Array
    weights: Array  # for observed margins
    means: Array  # a row per cell
    mean_weights: Array  # what pools `means`

    @cached_property
    def codes(self) -> dict[str, Codes]:
        return {name: self.cells[:, position] for position, name in enumerate(self.factors)}


@stored("layout")
@dataclass(frozen=True, eq=False)
class Layout:
    """Terms, levels, margins and transform state. Parameters follow SAS's indicator coding.

    The *numeric columns* are the constant 1, then the columns of each product of covariates in `products`.
    """

    formula: str
    like: str | None
    response: str
    factors: dict[str, Factor]
    covariates: dict[str, Covariate]
    products: tuple[tuple[str, ...], ...]
    terms: tuple[Term, ...]  # the intercept, if any, is the first
    random: tuple[RandomTerm, ...]
    residual: ResidualTerm | None
    margins: Margins
    states: dict[str, dict[str, Array]]
    variables: dict[str, tuple[float, float, float]]  # mean, minimum and maximum of what the covariates read
    scales: Array  # root mean square of each numeric column
    n: int
    n_dropped: int
    n_subjects: int  # levels of the first random term, else subjects, with those that have no response
    weights: str | None
    freq: str | None
    fingerprint: Array  # tells whether two models were fitted to the same responses
    notes: tuple[str, ...]
    few_values: dict[str, int] = field(default_factory=dict)  # how many, for `variables` with a few whole values
    remarks: tuple[str, ...] = ()  # on how the data were read; every table repeats them
    source: str = ""  # of the data, if it is known
    offset: str | None = None  # what the response is net of, for a method that takes no offset itself
    expressions: tuple[str, ...] = ()  # the offsets and the like that are calls, not columns
    absorbed: int | None = None  # the term with so many levels that least squares sweeps it out

    @property
    def conventions(self) -> Conventions:
        return conventions_of(self.like)

    @property
    def intercept(self) -> bool:
        return bool(self.terms) and not self.terms[0].variables

    @cached_property
    def product_columns(self) -> list[range]:
        """The numeric columns of each product."""
        return product_columns(self.products, self.covariates)

    @cached_property
    def slices(self) -> list[slice]:
        """The parameters of each term."""
        sizes = [len(term.cells) * len(self.product_columns[term.product]) for term in self.terms]
        return [slice(end - size, end) for size, end in zip(sizes, itertools.accumulate(sizes), strict=True)]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.slices[-1].stop if self.terms else 0

    @cached_property
    def owners(self) -> Codes:
        """The term of each parameter."""
        return np.repeat(np.arange(len(self.terms)), [part.stop - part.start for part in self.slices])

    @cached_property
    def numeric_columns(self) -> Codes:
        """The numeric column of each parameter."""
        columns = [c for term in self.terms for c in list(self.product_columns[term.product]) * len(term.cells)]
        return np.array(columns, np.intp)

    @cached_property
    def parameter_labels(self) -> list[str]:
        return [label for term in self.terms for label in self.labels(term, term.cells)]

    def labels(self, term: Term, cells: Codes, renamed: Mapping[str, Sequence[Level]] | None = None) -> list[str]:
        """Labels such as `A[a2]:x` for the columns of a term in some of its cells."""
        levels = {name: self.factors[name].levels for name in term.factors} | dict(renamed or {})
        covariates = [self.covariates[key] for key in self.products[term.product]]
        found = []
        for cell in cells.tolist():
            names = {f: f"{f}[{levels[f][code]}]" for f, code in zip(term.factors, cell, strict=True)}
            for parts in itertools.product(*map(column_labels, covariates)):
                names.update(zip((covariate.label for covariate in covariates), parts, strict=True))
                found.append(":".join(names[variable] for variable in term.variables) or "Intercept")
        return found

    def cell_index(self, factors: Sequence[str], cells: Codes) -> pd.Index:
        """Cells as the index of a table."""
        columns = [[self.factors[name].levels[code] for code in cells[:, i].tolist()] for i, name in enumerate(factors)]
        if len(columns) == 1:
            return pd.Index(columns[0], name=factors[0])
        return pd.MultiIndex.from_arrays(columns, names=list(factors)) if columns else pd.Index(["overall"])

    def cell_label(self, factors: Sequence[str], cell: Sequence[int]) -> str:
        return " ".join(str(self.factors[name].levels[code]) for name, code in zip(factors, cell, strict=True))

    def variables_in(self, text: str) -> tuple[str, ...]:
        """The factors and covariates that text such as "A*B" or "B[A]" names, nesting factors first."""
        known = {*self.factors, *(covariate.label for covariate in self.covariates.values())}
        if isinstance(text, str) and text in known:
            return (text,)
        for term in self.terms:
            if term.label == text:
                return term.variables
        # Labels carry no backticks, so their names may be given in any order as they print.
        parts = text.split(":") if isinstance(text, str) else []
        if parts and len(set(parts)) == len(parts) and set(parts) <= known:
            return tuple(parts)
        effect = parse_effect(text)
        spelt = {parse_tree(covariate.source): covariate.label for covariate in self.covariates.values()}
        nest = [spelt.get(variable, label_of(variable)) for variable in effect.nest]
        names = sorted(nest, key=self._position) + [spelt.get(v, label_of(v)) for v in effect.crossed]
        for name in names:
            if name not in known:
                raise unknown("factor or covariate", name, [*self.factors, *sorted(known - set(self.factors))])
        return tuple(names)

    def _position(self, name: str) -> int:
        return list(self.factors).index(name) if name in self.factors else -1

    def term_number(self, text: str) -> int:
        """The position of the model term that `text` names, in any of its spellings."""
        labels = [term.label for term in self.terms]
        if text in labels:
            return labels.index(text)
        if isinstance(text, str) and text.casefold() in ("intercept", "int") and text not in self.factors:
            if not self.intercept:
                raise LinfitError("The model has no intercept. Leave it out.")
            return 0
        names = set(self.variables_in(text))
        for number, term in enumerate(self.terms):
            if set(term.variables) == names:
                return number
        raise unknown("term", text, labels)

    def random_number(self, text: str | None) -> int:
        """The position of the random term that `text` names; None names the only one."""
        labels = [term.label for term in self.random]
        if text is None and len(labels) == 1:
            return 0
        if text in labels:
            return labels.index(text)
        names = set(self.variables_in(text)) if text and labels else set()
        for number, term in enumerate(self.random):
            if set(term.factors) == names:
                return number
        raise unknown("random term", text, labels)


def product_columns(products: Sequence[tuple[str, ...]], covariates: dict[str, Covariate]) -> list[range]:
    widths = [math.prod(covariates[key].width for key in product) for product in products]
    return [range(end - width, end) for width, end in zip(widths, itertools.accumulate(widths), strict=True)]


def column_labels(covariate: Covariate) -> list[str]:
    if covariate.width == 1:
        return [covariate.label]
    return [f"{covariate.label}[{column + 1}]" for column in range(covariate.width)]
