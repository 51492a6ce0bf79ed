"""`fit_by`: one model for each group of rows, each response, or both."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.arrays import Codes, Level
from linfit._base.errors import LinfitError, kept_warnings, listed, unknown, warn
from linfit._base.notes import Caveat
from linfit._base.parallel import Progress, check_executor, run_all
from linfit.contract.estimator import Estimator
from linfit.contract.threads import threads_for
from linfit.design.build import Designs
from linfit.design.cells import distinct_cells
from linfit.design.columns import Columns
from linfit.design.design import Design
from linfit.design.selection import find_roles
from linfit.design.variables import Request, columns_read
from linfit.fitting.request import prepare, table_of
from linfit.formula.syntax import Node, column_names, parse_tree, quoted
from linfit.formula.terms import Formula
from linfit.model import Model
from linfit.model.fit import fit_design
from linfit.report.result import Report, Result

_TASKS = 64
Key = tuple[Level, ...]


@dataclass(frozen=True)
class _Outcome:
    value: Any
    error: str | None
    warnings: list[str]


def _attempt(work: Callable[[], Any], caught: type[Exception]) -> _Outcome:
    kept: list[str] = []
    token = kept_warnings.set(kept)
    try:
        return _Outcome(work(), None, kept)
    except caught as error:
        return _Outcome(None, str(error) if isinstance(error, LinfitError) else repr(error), kept)
    finally:
        kept_warnings.reset(token)


class _NoModel(LinfitError, KeyError):
    __str__ = LinfitError.__str__


class Models(Mapping[Any, Model]):
    """The models that `fit_by` made, in the order of the groups' levels and then of the responses.

    A key is a level or a response's name; with several `by` columns, or with `by` and `responses`, a tuple of them.

    Attributes
    ----------
    errors : dict
        For each key that has no model, the reason. These keys are not in the mapping.
    warnings : dict
        For each key whose fit gave warnings, their list.
    notes : list of str
    """

    def __init__(self, names: Sequence[str], outcomes: Mapping[Key, _Outcome], notes: Iterable[str]) -> None:
        self._names = list(names)
        self._outcomes = outcomes
        self.notes = list(notes)
        self._models = {_short(key): found.value for key, found in outcomes.items() if found.error is None}
        self.errors = {_short(key): found.error for key, found in outcomes.items() if found.error is not None}
        self.warnings = {_short(key): found.warnings for key, found in outcomes.items() if found.warnings}

    def __getitem__(self, key: Any) -> Model:
        key = _short(key) if isinstance(key, tuple) else key
        if key in self._models:
            return self._models[key]
        if key in self.errors:
            raise _NoModel(f"There is no model for {key!r}: {self.errors[key]}")
        raise _NoModel(str(unknown("model", key, self._models)))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._models)

    def __len__(self) -> int:
        return len(self._models)

    def collect(self, function: Callable[[Model], Any]) -> Result:
        """Stack what `function` gives for each model, with the keys as the outer levels of the index.

        Parameters
        ----------
        function : callable
            Takes a model. A result or a frame gives its rows; a mapping, a Series or a number gives one row.
            Where it raises a `LinfitError`, that model is left out with a note and a warning.
        """
        if not callable(function):
            raise LinfitError("collect takes a function of a model, such as lambda m: m.anova().")
        outcomes = {}
        with Progress("Collecting", len(self)) as progress:
            for key, fitted in self._outcomes.items():
                if fitted.error is None:
                    outcomes[key] = _attempt(partial(function, fitted.value), LinfitError)
                    progress.advance()
        self._report(outcomes, "tables", "The notes list all.", "The notes list all.")
        found = {key: outcome.value for key, outcome in outcomes.items() if outcome.error is None}
        remarks = {
            key: [*(value.notes if isinstance(value, Result) else ()), *outcomes[key].warnings]
            for key, value in found.items()
        }
        for key, outcome in self._outcomes.items():
            error = outcome.error or outcomes[key].error
            remarks[key] = [f"Left out. {error}"] if error else [*outcome.warnings, *remarks[key]]
        first = next(iter(found.values()))
        title, statistics = (first.title, first._statistics) if isinstance(first, Result) else ("Results", True)
        notes = [*self.notes, *self._attributed(remarks, len(found))]
        return Result(f"{title} by {', '.join(self._names)}", self._stacked(found), notes, statistics=statistics)

    def _index(self, keys: Iterable[Key]) -> pd.Index:
        index = pd.MultiIndex.from_tuples(list(keys), names=self._names)
        return index if index.nlevels > 1 else index.get_level_values(0)

    def _stacked(self, found: Mapping[Key, Any]) -> pd.DataFrame:
        values = [value.table if isinstance(value, Result) else value for value in found.values()]
        if all(isinstance(value, pd.DataFrame) for value in values):
            if len({value.index.nlevels for value in values}) > 1:
                raise LinfitError("These tables have different kinds of row labels. Collect one kind at a time.")
            table = pd.concat(values, sort=False)
            outer = self._index(found).repeat([len(value) for value in values])
            levels = [index.get_level_values(i) for index in (outer, table.index) for i in range(index.nlevels)]
            return table.set_axis(pd.MultiIndex.from_arrays(levels))
        rows = [dict(value) if isinstance(value, Mapping | pd.Series) else {"value": value} for value in values]
        for value in values:
            if not (isinstance(value, Mapping | pd.Series) or np.isscalar(value)):
                hint = "one of its sections" if isinstance(value, Report) else "a result, a frame, a dict or a number"
                raise LinfitError(f"collect cannot stack a {type(value).__name__}. Let the function return {hint}.")
        return pd.DataFrame(rows, index=self._index(found))

    def _label(self, key: Key) -> str:
        return " ".join(f"{name}={level}" for name, level in zip(self._names, key, strict=True))

    def _attributed(self, remarks: Mapping[Key, Iterable[str]], everyone: int) -> list[str]:
        """Each remark once, with the keys that it concerns unless that is all of them."""
        owners: dict[str, list[Key]] = {}
        for key, texts in remarks.items():
            for text in dict.fromkeys(texts):
                owners.setdefault(text, []).append(key)
        caveats = {text for texts in remarks.values() for text in texts if isinstance(text, Caveat)}
        notes = []
        for text, keys in owners.items():
            shared = len(keys) == everyone and not text.startswith("Left out.")
            note = text if shared else f"{listed(map(self._label, keys), 20)}: {text}"
            notes.append(Caveat(note) if text in caveats or text.startswith("Left out.") else note)
        return notes

    def _report(self, outcomes: Mapping[Key, _Outcome], kind: str, on_errors: str, on_warnings: str) -> None:
        """One warning for all failures and one for all warnings; an error if nothing succeeded."""
        failed = [key for key, outcome in outcomes.items() if outcome.error is not None]
        warned = [key for key, outcome in outcomes.items() if outcome.warnings]
        if failed:
            first = f"{self._label(failed[0])}: {outcomes[failed[0]].error}"
            if len(failed) == len(outcomes):
                raise LinfitError(f"None of the {kind} could be made. {first}")
            warn(f"{len(failed):,} of {len(outcomes):,} {kind} could not be made. {on_errors} {first}")
        if warned:
            first = f"{self._label(warned[0])}: {outcomes[warned[0]].warnings[0]}"
            warn(f"{len(warned):,} of {len(outcomes):,} {kind} came with warnings. {on_warnings} {first}")

    def _overview(self) -> Result:
        rows = []
        remarks = {}
        for key, outcome in self._outcomes.items():
            status = "failed" if outcome.error else "warning" if outcome.warnings else "fitted"
            rows.append((np.nan if outcome.error else outcome.value._fit.layout.n, status))
            remarks[key] = [f"Left out. {outcome.error}"] if outcome.error else outcome.warnings
        table = pd.DataFrame(rows, index=self._index(self._outcomes), columns=["n", "status"])
        notes = [*self.notes, *self._attributed(remarks, len(rows))]
        return Result(f"Models by {', '.join(self._names)}", table, notes)

    def __repr__(self) -> str:
        return repr(self._overview())

    def _repr_html_(self) -> str:
        return self._overview()._repr_html_()


def _short(key: Key) -> Any:
    return key[0] if len(key) == 1 else key


def fit_by(
    formula: str,
    data: Any,
    by: str | Iterable[str] | None = None,
    responses: str | Iterable[str] | None = None,
    executor: Executor | None = None,
    *,
    method: str | Estimator | None = None,
    like: str | None = None,
    categorical: Iterable[str] = (),
    weights: str | None = None,
    freq: str | None = None,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    **estimator_options: Any,
) -> Models:
    """Fit one model to each group of rows, to each response, or both.

    A fit that fails loses no other: a warning says so, and `Models.errors` has the reason.

    Parameters
    ----------
    formula : str
        As for `fit`. With `responses`, each takes the place of the column before the ~, also in a call such as
        `log(y)`, and that side may be empty. A `.` leaves out the `by` columns and all responses.
    data : frame, dict of columns, or path
    by : str or list of str, optional
        The columns whose levels make the groups. Rows that lack one belong to no group, and are counted.
    responses : list of str, optional
        The columns to fit in turn. Each uses all the rows that it has a value in.
    executor : concurrent.futures.Executor, optional
        Threads, processes, or a Dask client's executor. The results do not depend on it.
    method, like, categorical, weights, freq, functions, **estimator_options
        As for `fit`.

    Examples
    --------
    >>> import linfit
    >>> models = linfit.fit_by("y ~ C(B)", linfit.datasets.load("nested"), by="A")
    >>> len(models)
    4
    >>> models.collect(lambda m: m.anova()).table.shape
    (8, 6)
    """
    columns = Columns(table_of(data))
    executor = check_executor(executor)
    by, responses = _column_list("by", by, columns), _column_list("responses", responses, columns)
    if not by and not responses:
        raise LinfitError("fit_by needs by=, responses= or both. For one model use fit.")
    tree = parse_tree(formula)
    left = column_names(tree.args[0]) if tree.op == "~" else ()
    taken = {*by, *responses, *left}
    others = [name for name in columns.names if name not in taken]
    texts = _with_responses(formula, responses, columns.names) if responses else [formula]
    right = formula[tree.args[0].end :] if responses else formula
    request, estimator = prepare(right, others, method, like, categorical, weights, freq, functions, estimator_options)
    formulas = [_completed(request.formula, text) for text in texts] if responses else [request.formula]
    if isinstance(executor, ProcessPoolExecutor):
        _check_picklable(request, estimator)
    # Roles come from all rows: one group must not take as a factor what a stray cell in another turned into text.
    factors = [node.value for node in find_roles(request, columns).factors if node.op == "name"]
    requests = [replace(request, formula=parsed, categorical=(*request.categorical, *factors)) for parsed in formulas]
    groups, notes = _groups(columns, by)
    outcomes = _fit_all(columns, list(groups.values()), requests, estimator, executor)
    keys = [(*group, name) for group in groups for name in responses] or list(groups)
    models = Models([*by, *["response"] * bool(responses)], dict(zip(keys, outcomes, strict=True)), notes)
    models._report(models._outcomes, "models", ".errors lists all.", ".warnings lists all.")
    return models


def _fit_all(
    columns: Columns,
    groups: Sequence[Codes | None],
    requests: Sequence[Request],
    estimator: Estimator,
    executor: Executor | None,
) -> list[_Outcome]:
    """The responses of one task share their design. An executor gets enough tasks to keep many workers busy."""
    count = len(groups) * len(requests)
    size = len(requests) if executor is None else math.ceil(count / _TASKS)
    batches = [requests[start : start + size] for start in range(0, len(requests), size)]
    frames = [columns.selected(name for one in batch for name in columns_read(one)) for batch in batches]
    tasks = (
        _Task(frame if rows is None else frame.take(rows), batch, estimator)
        for rows in groups
        for frame, batch in zip(frames, batches, strict=True)
    )
    if executor is not None:
        return [outcome for done in run_all(_run, list(tasks), executor, "Fitting models") for outcome in done]
    with Progress("Fitting models", count) as progress:
        return [outcome for task in tasks for outcome in _run(task, progress.advance)]


@dataclass(frozen=True, eq=False)
class _Task:
    frame: pd.DataFrame
    requests: Sequence[Request]
    estimator: Estimator


def _factored(design: Design) -> Design:
    with threads_for(design.layout):
        design.least_squares  # noqa: B018 (cached)
    return design


def _run(task: _Task, advance: Callable[[int], None] = lambda steps: None) -> list[_Outcome]:
    """Each stage runs for all responses before the next, which keeps its code in the processor's cache."""
    columns = Columns(task.frame)
    designs = Designs(columns)
    stages: tuple[Callable[[Request, Any], Any], ...] = (
        lambda request, _: [columns.series(name) for name in columns_read(request)],
        lambda request, _: designs.build(request),
        lambda _, design: _factored(design),
        lambda request, design: fit_design(design, task.estimator, request.functions),
    )
    outcomes = [_Outcome(None, None, [])] * len(task.requests)
    for stage in stages:
        for number, (request, before) in enumerate(zip(task.requests, outcomes, strict=True)):
            if before.error is None:
                done = _attempt(partial(stage, request, before.value), Exception)
                outcomes[number] = _Outcome(done.value, done.error, before.warnings + done.warnings)
            advance(int(stage is stages[-1]))
    return outcomes


def _column_list(option: str, given: Any, columns: Columns) -> list[str]:
    if given is None:
        return []
    if isinstance(given, pd.Series | pd.DataFrame) or not isinstance(given, Iterable):
        raise LinfitError(f"{option}= takes the name of a column, or a list of names.")
    names = [given] if isinstance(given, str) else [str(name) for name in given]
    if not names or len(set(names)) < len(names):
        raise LinfitError(f"{option}= must name at least one column, and each only once.")
    for name in names:
        columns.check(name)
    return names


def _with_responses(formula: str, responses: Sequence[str], known: Sequence[str]) -> list[str]:
    """The formula's text for each response."""
    tree = parse_tree(formula)
    if tree.op != "~":
        raise tree.error('A formula needs a ~, as in "~ A + x".')
    left = tree.args[0]
    if left.op == "empty":
        return [f"{quoted(name)} {formula.lstrip()}" for name in responses]
    if left.op not in ("name", "call"):
        raise left.error("The response must be one column or one call. Write I(...) for arithmetic.")
    read = column_names(left)
    open_places = read if len(read) == 1 else [name for name in read if name in responses or name not in known]
    if len(open_places) != 1:
        raise left.error("Which column do the responses replace? Write one of them there, and no other, or a new name.")
    places = _places(left, open_places[0])
    starts = [0, *(node.end for node in places)]
    ends = [*(node.start for node in places), len(formula)]
    return [quoted(name).join(formula[a:b] for a, b in zip(starts, ends, strict=True)) for name in responses]


def _places(node: Node, name: str) -> list[Node]:
    if node.op == "name":
        return [node] if node.value == name else []
    return [place for arg in node.args[node.op == "=" :] for place in _places(arg, name)]


def _completed(right: Formula, text: str) -> Formula:
    """The terms of `right` under the response of `text`, which saves expanding them for each response."""
    return replace(right, text=text, response=parse_tree(text[: -len(right.text)]))


def _groups(columns: Columns, by: Sequence[str]) -> tuple[dict[Key, Codes | None], list[str]]:
    """The positions of each group's rows, and a note on those in no group."""
    if not by:
        return {(): None}, []
    codes, levels = zip(*map(columns.levels, by), strict=True)
    rows = np.flatnonzero(np.all([column >= 0 for column in codes], axis=0))
    if not len(rows):
        raise LinfitError(f"No row has a value of {listed(by)}. Check the filter or the file that made the data.")
    ids, cells = distinct_cells([column[rows] for column in codes], len(rows))
    members = np.split(rows[np.argsort(ids, kind="stable")], np.cumsum(np.bincount(ids))[:-1])
    keys = [tuple(own[code] for own, code in zip(levels, cell, strict=True)) for cell in cells.tolist()]
    left_out = columns.n - len(rows)
    notes = [f"Rows in no group, for a missing value of {listed(by)}: {left_out:,}."] if left_out else []
    return dict(zip(keys, members, strict=True)), notes


def _check_picklable(request: Request, estimator: Estimator) -> None:
    try:
        pickle.dumps((request.functions, estimator))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise LinfitError(
            f"A process pool cannot receive these functions or this estimator ({error}). "
            "Define them at the top level of a module, or use threads or Dask."
        ) from None
