"""What a request makes of each column: a factor, a covariate, or the places of a covariance structure."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from linfit._base.arrays import Level, Mask
from linfit._base.cached import cached_property
from linfit._base.conventions import conventions_of
from linfit._base.errors import LinfitError
from linfit._base.notes import Note
from linfit.covariance import STRUCTURES
from linfit.design.columns import Columns
from linfit.design.contrasts import chosen_order
from linfit.design.levels import level_codes, plain_level, sorted_levels
from linfit.design.mistakes import check_calls, check_squares
from linfit.design.times import Numbering, time_numbering, used_first
from linfit.design.variables import Request, check_random_factors, find_factors
from linfit.formula.factors import CodingSpec
from linfit.formula.syntax import Node, column_names, quoted
from linfit.formula.terms import Formula, StructureSpec, label_of


@dataclass(frozen=True, eq=False)
class Roles:
    """What a request makes of each column."""

    request: Request
    factors: tuple[Node, ...]
    places: dict[tuple[StructureSpec, Node], str]  # the factor that holds each column of a random term's structure
    read: tuple[str, ...]  # by the covariates
    numbers: tuple[str, ...]  # all that are read as numbers, the response apart
    labels: tuple[str, ...]
    dates: tuple[str, ...]  # dates and durations that are factors unasked
    days: tuple[str, ...]  # and those that are read as numbers
    numeric_factors: frozenset[Node]

    @property
    def response(self) -> Node:
        formula = self.request.formula
        if formula.response is None:
            raise LinfitError('The formula has no response. Name it before the ~, as in "y ~ A".')
        if formula.response.is_call("cbind"):
            raise formula.response.error(
                "This takes one response. cbind() gives fit several, or with family='binomial' events and failures; "
                "fit_by takes responses=[...]."
            )
        return formula.response

    @cached_property
    def coded(self) -> dict[str, Node]:
        """All that gets level numbers, by its name in the layout."""
        return {label_of(node): node for node in self.factors} | {name: node for (_, node), name in self.places.items()}

    def coding(self, name: str) -> CodingSpec | None:
        return next((coding for node, coding in self.request.formula.codings if label_of(node) == name), None)

    def numbering(self, name: str, levels: Sequence[Level], used: Mask, series: pd.Series | None) -> Numbering:
        """The levels of one of the `coded`, from those of its column."""
        for (spec, node), place in self.places.items():
            if place == name and STRUCTURES[spec.structure].ordered:
                return self.times(spec, node.value, levels, used, series)
        wanted = self.wanted_levels(name)
        if not wanted:
            return used_first(levels, used, chosen_order(self.coding(name), levels, used))
        codes = np.array(level_codes(levels, wanted))
        further = [plain_level(wanted[position]) for position in np.flatnonzero(codes < 0)]
        levels = [
            *levels,
            *(int(x) if isinstance(x, float) and x.is_integer() else x for x in further if x is not None),
        ]
        used = np.append(used, np.ones(len(levels) - len(used), bool))
        used[codes[codes >= 0]] = True
        if series is not None and isinstance(series.dtype, pd.CategoricalDtype):
            return used_first(levels, used)
        return used_first(levels, used, np.array(level_codes(levels, sorted_levels(levels))))

    def wanted_levels(self, name: str) -> list[Level]:
        """The levels of a factor that the estimator wants effects for, whether or not a row has them."""
        specs = [spec for spec in self.request.formula.random if list(map(label_of, spec.group.variables)) == [name]]
        labels = {name, *(spec.structure.label for spec in specs if spec.structure)} if specs else set()
        given = self.request.needs.levels
        return list(dict.fromkeys(level for label in given if label in labels for level in given[label]))

    def times(
        self, spec: StructureSpec, name: str, levels: Sequence[Level], used: Mask, series: pd.Series | None
    ) -> Numbering:
        """The places of a structure over a column."""
        as_given = series is not None and isinstance(series.dtype, pd.CategoricalDtype) and bool(series.dtype.ordered)
        fill_gaps = conventions_of(self.request.like).fill_visit_gaps
        return time_numbering(spec.structure, name, levels, used, as_given, fill_gaps)

    def remarks(self, model_factors: Collection[str]) -> list[str]:
        """What every table must say of how the columns were read."""
        remarks: list[str] = [
            Note(
                f"{name} holds times, and each is a level. For a trend in days write I({quoted(name)}).", "date factor"
            )
            for name in self.dates
            if name in model_factors
        ]
        remarks += [Note(f"{name} is read as a number of days; dates count from 1970.", "days") for name in self.days]
        if self.request.offset is not None:
            text = f"The offset {self.request.offset} is subtracted from the response. Means are for an offset of 0."
            remarks.append(Note(text, "offset"))
        return remarks


def find_roles(request: Request, columns: Columns) -> Roles:
    formula = request.formula
    check_calls(formula, request.functions, columns.names)
    factors = find_factors(request, columns)
    check_squares(formula, factors)
    check_random_factors(request, columns)
    read = dict.fromkeys(name for node in formula.variables if node not in factors for name in column_names(node))
    further = [name for node in request.numbers.values() for name in column_names(node)]
    numbers = [*read, *further, *filter(None, (request.weights, request.freq))]
    labels = list(request.needs.labels)
    for node in factors:
        (labels if node.op == "name" else numbers).extend(column_names(node))
    places = _places(formula, factors)
    for spec in (*(formula.residual.factors if formula.residual else ()), *(spec for spec, _ in places)):
        (numbers if STRUCTURES[spec.structure].spatial else labels).extend(time.value for time in spec.times)
    named = [node for node in factors if node.op == "name"]
    unasked = [node.value for node in named if node not in formula.factors and node.value not in request.categorical]
    measured = column_names(formula.response) if formula.response and request.needs.response == "number" else ()
    return Roles(
        request,
        tuple(factors),
        places,
        tuple(read),
        tuple(numbers),
        tuple(labels),
        dates=tuple(filter(columns.is_temporal, unasked)),
        days=tuple(filter(columns.is_temporal, dict.fromkeys([*measured, *numbers]))),
        numeric_factors=frozenset(node for node in named if columns.is_numeric(node.value)),
    )


def _places(formula: Formula, factors: Collection[Node]) -> dict[tuple[StructureSpec, Node], str]:
    """A column goes by its own name unless the formula also reads it in another way."""
    taken = {name for node in formula.variables for name in column_names(node)}
    places = {}
    for structure in filter(None, (spec.structure for spec in formula.random)):
        for spec in structure.factors:
            for time in spec.times:
                shared = time in factors and not STRUCTURES[spec.structure].ordered
                own = shared or time.value not in taken
                places[spec, time] = time.value if own else f"{time.value} in {structure.label}"
                taken.add(time.value)
    return places
