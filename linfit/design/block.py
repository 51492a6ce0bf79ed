"""Many responses on one design, with their least squares solved at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from linfit._base.arrays import Array, Mask
from linfit._base.errors import LinfitError
from linfit.design.build import Census, Designs, shared_states, with_response
from linfit.design.columns import Columns
from linfit.design.design import Design
from linfit.design.selection import LARGEST
from linfit.design.span import LeastSquares
from linfit.design.transforms import Evaluator, stateful_calls
from linfit.design.variables import Request
from linfit.formula.syntax import column_names, text_test

_MOST_ENTRIES = 50_000_000  # of the design matrix
_NEARLY_EXACT = 1e-8  # residuals this small beside the response need the accuracy of a single fit


class Block:
    """Responses that have values in the same rows. `block[i]` is the design of one, made when it is asked for.

    `responses`, `coordinates` and `residuals` have a row for each response, and the residuals are unweighted.
    """

    def __init__(self, design: Design, responses: Array, describe: Callable[[int, Array], Design]) -> None:
        self.design = design
        self._describe = describe
        self.members = np.flatnonzero((np.abs(responses) <= LARGEST).all(axis=1))
        responses = responses[self.members]
        weights = design.total_weights
        matrix = design.matrix()
        means = responses @ weights / weights.sum()
        shifts = means if design.layout.intercept else np.zeros(len(means))
        residuals = responses - shifts[:, None]
        centred = np.zeros((len(responses), design.span.rank))
        for _ in range(2):  # the second pass takes out what rounding left, as the columns are only nearly orthonormal
            step = (residuals * weights) @ matrix
            residuals -= step @ matrix.T
            centred += step
        rss = residuals**2 @ weights
        kept = rss > _NEARLY_EXACT**2 * (responses**2 @ weights)
        self.members = self.members[kept]
        self.responses = responses[kept]
        self.residuals = residuals[kept]
        self.rss = rss[kept]
        self.exact = np.zeros(len(self.rss), bool)
        self._means = means[kept]
        self._shifts = shifts[kept]
        self._centred = centred[kept]
        self._totals = (self.responses - self._means[:, None]) ** 2 @ weights
        self.coordinates = self._centred + np.outer(self._shifts, weights @ matrix)

    @staticmethod
    def of(requests: Sequence[Request], columns: Columns, within: Mask | None = None) -> tuple[Block | None, list[int]]:
        """The block of the first request, and which requests are in it. The others must be fitted in another way.

        Left out are responses that are missing in other rows than the first, or that need a message or more digits.
        """
        first = requests[0]
        if first.needs.response != "number" or first.formula.response is None:
            return None, []
        design, census = Designs(columns, within).build_with_census(first)
        if not _suits(design):
            return None, []
        values, missing = _responses(requests, columns)
        values = values[:, design.rows.positions]
        if first.offset is not None:
            values -= design.rows.extra_numbers[first.offset]
        values[(missing != missing[0]).any(axis=1)] = np.nan
        return Block(design, values, partial(_requested, design, census, requests))._with_members()

    @staticmethod
    def drawn(design: Design, responses: Array) -> tuple[Block | None, list[int]]:
        """As `of`, for simulated responses of a design's usable rows. Their designs keep its layout."""
        return Block(design, responses, partial(_redrawn, design))._with_members() if _suits(design) else (None, [])

    def _with_members(self) -> tuple[Block | None, list[int]]:
        return self if len(self) else None, self.members.tolist()

    def __len__(self) -> int:
        return len(self.members)

    def __iter__(self) -> Iterator[Design]:
        return (self[number] for number in range(len(self)))

    def __getitem__(self, number: int) -> Design:
        solved = LeastSquares(
            span=self.design.span,
            coordinates=self.coordinates[number],
            centred=self._centred[number],
            shift=float(self._shifts[number]),
            rss=float(self.rss[number]),
            corrected_total=float(self._totals[number]),
            mean=float(self._means[number]),
            exact=False,
        )
        return replace(self._describe(int(self.members[number]), self.responses[number]), solved=solved)


def _suits(design: Design) -> bool:
    return design.layout.absorbed is None and len(design.rows) * design.span.rank <= _MOST_ENTRIES


def _redrawn(design: Design, number: int, response: Array) -> Design:
    return Design(design.layout, replace(design.rows, response=response), design.index, design)


def _requested(design: Design, census: Census, requests: Sequence[Request], number: int, response: Array) -> Design:
    counts = census.counts
    if counts.incomplete:
        own = str(_column_of(requests[number]))
        first = _column_of(census.roles.request)
        counts = replace(counts, missing={own if name == first else name: n for name, n in counts.missing.items()})
    return with_response(design, census, requests[number], counts, shared_states(design.layout), response)


def _column_of(request: Request) -> str | None:
    """The one column that a response reads, if its value needs no state."""
    response = request.formula.response
    if response is None or response in request.formula.variables or stateful_calls(response, request.functions):
        return None
    names = column_names(response)
    return names[0] if len(names) == 1 else None


def _responses(requests: Sequence[Request], columns: Columns) -> tuple[Array, Mask]:
    """Each response in all rows, NaN throughout if it is not plain; and where its column is missing."""
    names = [_column_of(request) for request in requests]
    plain = [name is not None and columns.has(name) and not text_test(name) for name in names]
    values = np.full((len(requests), columns.n), np.nan)
    values[plain] = columns.matrix([str(name) for name, known in zip(names, plain, strict=True) if known])
    missing = np.isnan(values)
    for row, name, request in zip(values, names, requests, strict=True):
        response = request.formula.response
        if name is not None and response is not None and response.op != "name":
            try:
                found = Evaluator({name: row}, {}, request.functions).column(response, columns.n)
                row[:] = found[:, 0] if found.shape[1] == 1 else np.nan
            except LinfitError:  # its single fit reports it
                row[:] = np.nan
    return values, missing
