"""The work of `fit_by`: tasks for an executor, and within a task the blocks of responses that share a design."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from linfit._base.arrays import Codes, Mask
from linfit._base.errors import LinfitError, kept_warnings, warn
from linfit._base.parallel import Progress, run_all
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Fit
from linfit.contract.solutions import Solutions
from linfit.contract.threads import threads_for
from linfit.design.block import Block, blocks_of
from linfit.design.build import Designs
from linfit.design.columns import Columns
from linfit.design.transforms import Functions
from linfit.design.variables import Request, columns_read
from linfit.fitting.request import solve
from linfit.formula.syntax import Node, column_names
from linfit.model import Model

T = TypeVar("T")

_TASKS = 64
_LEAST_VALUES = 20_000  # of responses, below which a task of their own costs more than it saves
_BLOCK_VALUES = 20_000_000


@dataclass(frozen=True)
class Outcome(Generic[T]):
    value: T | None
    error: str | None
    warnings: list[str]


def attempt(work: Callable[[], T], caught: type[Exception]) -> Outcome[T]:
    """Do some work, and keep its warnings and any error."""
    kept: list[str] = []
    token = kept_warnings.set(kept)
    try:
        return Outcome(work(), None, kept)
    except caught as error:
        return Outcome(None, str(error) if isinstance(error, LinfitError) else repr(error), kept)
    finally:
        kept_warnings.reset(token)


@dataclass(frozen=True, eq=False)
class Family:
    """The models of a block. One that is in a stack of `solutions` is made when it is first asked for."""

    block: Block
    solutions: Solutions
    estimator: Estimator
    functions: Functions
    models: dict[int, Model] = field(default_factory=dict)

    def model(self, number: int) -> Model:
        if number not in self.models:
            design = self.block[number]
            with threads_for(design.layout):
                fit = Fit(design.layout, design.span, self.solutions[number])
            if design.layout.offset is not None and not fit.solution.normal:
                fit = solve(design, self.estimator)  # which says why that cannot be
            for caveat in fit.solution.caveats:
                warn(caveat)
            self.models.setdefault(number, Model(fit, self.estimator, design, self.functions))
        return self.models[number]

    def stacks(self) -> Iterator[tuple[Codes, Fit]]:
        design = self.block.design
        return ((stack.members, Fit(design.layout, design.span, stack.solution)) for stack in self.solutions.stacks)


@dataclass(frozen=True)
class Member:
    family: Family
    number: int

    @property
    def model(self) -> Model:
        """Its warnings were given with those of the others."""
        token = kept_warnings.set([])
        try:
            return self.family.model(self.number)
        finally:
            kept_warnings.reset(token)


Fitted = Outcome[Model | Member]


@dataclass(frozen=True, eq=False)
class _Task:
    """Some responses, or the request's own, on a group's rows. With `within`, the columns hold all groups."""

    columns: Columns | pd.DataFrame
    within: Mask | None
    request: Request
    responses: Sequence[Node]
    estimator: Estimator


def fit_all(
    columns: Columns,
    groups: Sequence[Codes | None],
    request: Request,
    responses: Sequence[Node],
    estimator: Estimator,
    executor: Executor | None,
) -> list[Fitted]:
    """The outcome of each response in each group. An executor gets enough tasks to keep many workers busy."""
    count = len(groups) * max(1, len(responses))
    size = _BLOCK_VALUES // max(1, columns.n) + 1
    if executor is not None:
        size = min(size, max(math.ceil(count / _TASKS), _LEAST_VALUES // max(100, columns.n)))
    batches = [responses[start : start + size] for start in range(0, max(1, len(responses)), size)]
    shared = columns_read(request)

    @cache
    def frame(batch: int) -> pd.DataFrame:
        return columns.selected([*shared, *(name for node in batches[batch] for name in column_names(node))]).copy()

    def task(rows: Codes | None, batch: int) -> _Task:
        if rows is not None and not estimator.reads_other_rows:
            return _Task(frame(batch).take(rows), None, request, batches[batch], estimator)
        within = None if rows is None else np.bincount(rows, minlength=columns.n) > 0
        return _Task(columns if executor is None else frame(batch), within, request, batches[batch], estimator)

    tasks = (task(rows, batch) for rows in groups for batch in range(len(batches)))
    if executor is not None:
        return [outcome for done in run_all(_run, list(tasks), executor, "Fitting models") for outcome in done]
    with Progress("Fitting models", count) as progress:
        return [outcome for own in tasks for outcome in _run(own, progress.advance)]


def _run(task: _Task, advance: Callable[[int], None] = lambda steps: None) -> list[Fitted]:
    columns = task.columns if isinstance(task.columns, Columns) else Columns(task.columns)
    outcomes: dict[int, Fitted] = {}
    for make in blocks_of(task.request, task.responses, columns, task.within):
        found = attempt(partial(_family, task, make), Exception)
        if found.value is not None:
            family, members = found.value
            for member, outcome in zip(members, _outcomes(family, found.warnings), strict=True):
                outcomes[member] = outcome
                advance(1)
    designs = Designs(columns, task.within)

    def fit_one(number: int) -> Model:
        request = task.request
        if task.responses:
            request = replace(request, formula=request.formula.with_response(task.responses[number]))
        for name in columns_read(request):  # a fault in a column is reported before any in the design
            columns.series(name)
        design = designs.build(request)
        return Model(solve(design, task.estimator), task.estimator, design, request.functions)

    for number in range(max(1, len(task.responses))):
        if number not in outcomes:
            outcomes[number] = attempt(partial(fit_one, number), Exception)
            advance(1)
    return [outcomes[number] for number in range(len(outcomes))]


def _family(task: _Task, make: Callable[[], tuple[Block | None, list[int]]]) -> tuple[Family, list[int]] | None:
    block, members = make()
    if block is None:
        return None
    with threads_for(block.design.layout):
        family = Family(block, task.estimator.fit_block(block), task.estimator, task.request.functions)
    return family, members


def _outcomes(family: Family, warnings: list[str]) -> Iterator[Fitted]:
    """`warnings` are those of the design."""
    shared: dict[int, list[str]] = {}
    for stack in family.solutions.stacks:
        shared |= {number: [*warnings, *stack.solution.caveats] for number in stack.members.tolist()}
    for number in range(len(family.block)):
        if number in shared:
            yield Outcome(Member(family, number), None, shared[number])
        else:
            found = attempt(partial(family.model, number), Exception)
            yield Outcome(found.value, found.error, [*warnings, *found.warnings])
