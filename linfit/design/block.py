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
from linfit.formula.syntax import Node, column_names, text_test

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
    def drawn(design: Design, responses: Array) -> Found:
        """The block of simulated responses of a design's usable rows, and which are in it. They keep its layout."""
        return Block(design, responses, partial(_redrawn, design))._with_members() if _suits(design) else (None, [])

    def _with_members(self) -> Found:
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


Found = tuple[Block | None, list[int]]


def blocks_of(
    request: Request, responses: Sequence[Node], columns: Columns, within: Mask | None = None
) -> Iterator[Callable[[], Found]]:
    """For each set of responses that are missing in the same rows: what makes its block, and says which are in it.

    The others must be fitted singly: those that are alone, or not plain numbers, or need a message or more digits.
    """
    names = {number: name for number, node in enumerate(responses) if (name := _column_of(request, node, columns))}
    if request.needs.response != "number" or len(names) < 2:
        return
    values = columns.matrix(list(names.values()))
    sets: dict[bytes, list[int]] = {}
    for row, pattern in enumerate(np.packbits(np.isnan(values), axis=1)):
        sets.setdefault(pattern.tobytes(), []).append(row)
    numbers = np.array(list(names))
    for rows in sets.values():
        if len(rows) > 1 and not np.isnan(values[rows[0]]).all():
            yield partial(_block, request, responses, numbers[rows].tolist(), values[rows], columns, within)


def _column_of(request: Request, response: Node, columns: Columns) -> str | None:
    """The one column that a response reads, if its value needs no state."""
    names = column_names(response)
    if len(names) != 1 or response in request.formula.variables or stateful_calls(response, request.functions):
        return None
    return names[0] if columns.has(names[0]) and not text_test(names[0]) else None


def _block(
    request: Request,
    responses: Sequence[Node],
    numbers: list[int],
    values: Array,
    columns: Columns,
    within: Mask | None,
) -> Found:
    """`values` are the columns that the responses with these `numbers` read."""
    own = [responses[number] for number in numbers]
    design, census = Designs(columns, within).build_with_census(_asking_for(request, own[0]))
    if not _suits(design):
        return None, []
    values = values[:, design.rows.positions]
    for row, response in zip(values, own, strict=True):
        if response.op != "name":
            row[:] = _computed(request, response, row)
    if request.offset is not None:
        values -= design.rows.extra_numbers[request.offset]
    block, members = Block(design, values, partial(_requested, design, census, own))._with_members()
    return block, [numbers[member] for member in members]


def _computed(request: Request, response: Node, column: Array) -> Array | float:
    """NaN if it cannot be, which leaves the message to its single fit."""
    try:
        found = Evaluator({column_names(response)[0]: column}, {}, request.functions).column(response, len(column))
    except LinfitError:
        return np.nan
    return found[:, 0] if found.shape[1] == 1 else np.nan


def _asking_for(request: Request, response: Node) -> Request:
    return replace(request, formula=request.formula.with_response(response))


def _suits(design: Design) -> bool:
    return design.layout.absorbed is None and len(design.rows) * design.span.rank <= _MOST_ENTRIES


def _redrawn(design: Design, number: int, response: Array) -> Design:
    return Design(design.layout, replace(design.rows, response=response), design.index, design)


def _requested(design: Design, census: Census, responses: Sequence[Node], number: int, values: Array) -> Design:
    counts = census.counts
    if counts.incomplete:
        renamed = {column_names(responses[0])[0]: column_names(responses[number])[0]}
        counts = replace(counts, missing={renamed.get(name, name): n for name, n in counts.missing.items()})
    request = _asking_for(census.roles.request, responses[number])
    return with_response(design, census, request, counts, shared_states(design.layout), values)
