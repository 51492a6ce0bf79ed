"""The work of `fit_by`: tasks for an executor, and within a task the blocks of responses that share a design."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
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
from linfit.design.block import Block
from linfit.design.build import Designs
from linfit.design.columns import Columns
from linfit.design.design import Design
from linfit.design.transforms import Functions
from linfit.design.variables import Request, columns_read
from linfit.fitting.request import solve
from linfit.formula.syntax import Node, column_names
from linfit.model import Model

T = TypeVar("T")

_TASKS = 64
_LEAST_BLOCK = 200  # responses, below which a task of their own costs more than it saves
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
    """Some responses, or the request's own, on a group's rows. With `within`, the frame holds all groups."""

    frame: pd.DataFrame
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
        size = min(size, max(math.ceil(count / _TASKS), _LEAST_BLOCK * 100 // max(100, columns.n)))
    batches = [responses[start : start + size] for start in range(0, max(1, len(responses)), size)]
    shared = columns_read(request)
    frames = [columns.selected([*shared, *(name for node in own for name in column_names(node))]) for own in batches]

    def task(frame: pd.DataFrame, rows: Codes | None, batch: Sequence[Node]) -> _Task:
        if rows is not None and estimator.reads_other_rows:
            return _Task(frame, np.bincount(rows, minlength=len(frame)) > 0, request, batch, estimator)
        return _Task(frame if rows is None else frame.take(rows), None, request, batch, estimator)

    tasks = (task(frame, rows, batch) for rows in groups for frame, batch in zip(frames, batches, strict=True))
    if executor is not None:
        return [outcome for done in run_all(_run, list(tasks), executor, "Fitting models") for outcome in done]
    with Progress("Fitting models", count) as progress:
        return [outcome for own in tasks for outcome in _run(own, progress.advance)]


def _run(task: _Task, advance: Callable[[int], None] = lambda steps: None) -> list[Fitted]:
    columns = Columns(task.frame)
    request = task.request
    requests = [replace(request, formula=request.formula.with_response(node)) for node in task.responses] or [request]
    outcomes: dict[int, Fitted] = {}
    for numbers in _with_the_same_rows(columns, task.responses):
        found = attempt(partial(_family, task, columns, [requests[number] for number in numbers]), Exception)
        if found.value is not None:
            family, members = found.value
            for member, outcome in zip(members, _outcomes(family, found.warnings), strict=True):
                outcomes[numbers[member]] = outcome
                advance(1)
    designs = Designs(columns, task.within)

    def fit_one(request: Request) -> Model:
        for name in columns_read(request):  # a fault in a column is reported before any in the design
            columns.series(name)
        design: Design = designs.build(request)
        return Model(solve(design, task.estimator), task.estimator, design, request.functions)

    for number, own in enumerate(requests):
        if number not in outcomes:
            outcomes[number] = attempt(partial(fit_one, own), Exception)
            advance(1)
    return [outcomes[number] for number in range(len(requests))]


def _with_the_same_rows(columns: Columns, responses: Sequence[Node]) -> list[list[int]]:
    """The sets of several responses that are missing in the same rows."""
    names = {number: own[0] for number, node in enumerate(responses) if len(own := column_names(node)) == 1}
    sets: dict[bytes, list[int]] = {}
    if len(names) > 1:
        patterns = np.packbits(np.isnan(columns.matrix(list(names.values()))), axis=1)
        for number, pattern in zip(names, patterns, strict=True):
            sets.setdefault(pattern.tobytes(), []).append(number)
    return [numbers for numbers in sets.values() if len(numbers) > 1]


def _family(task: _Task, columns: Columns, requests: Sequence[Request]) -> tuple[Family, list[int]] | None:
    block, members = Block.of(requests, columns, task.within) if task.request.offset is None else (None, [])
    if block is None:
        return None
    with threads_for(block.design.layout):
        return Family(block, task.estimator.fit_block(block), task.estimator, task.request.functions), members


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
