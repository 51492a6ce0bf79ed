"""`fit_by`: one model for each group of rows, each response, or both."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from linfit._base.arrays import Codes, Data, Level
from linfit._base.errors import LinfitError, listed, warn
from linfit._base.parallel import check_executor
from linfit.contract.estimator import Estimator, options_of
from linfit.design.cells import distinct_cells
from linfit.design.columns import Columns
from linfit.design.roles import find_roles
from linfit.design.transforms import Functions
from linfit.design.variables import Request
from linfit.fitting.request import prepare, table_of
from linfit.formula.syntax import Node, column_names, formula_text, parse_tree, quoted
from linfit.model import Model
from linfit.model.many_fits import Fitted, fit_all
from linfit.model.many_models import Key, Models

__all__ = ["Models", "fit_by"]


def fit_by(
    formula: str,
    data: Data,
    by: str | Iterable[str] | None = None,
    responses: str | Iterable[str] | None = None,
    executor: Executor | None = None,
    *,
    method: str | Estimator | None = None,
    like: Literal["sas", "jmp", "r"] | None = None,
    categorical: Iterable[str] = (),
    weights: str | None = None,
    freq: str | None = None,
    functions: Functions | None = None,
    **estimator_options: object,
) -> Models:
    """Fit one model to each group of rows, to each response, or both.

    A fit that fails loses no other: a warning says so, and `Models.errors` has the reason. Responses that have
    values in the same rows are fitted together, which is many times faster than a loop and gives the same models.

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

    Returns
    -------
    Models
        A mapping from levels and names of responses to models, with stacked tables such as `anova()`.

    Examples
    --------
    >>> import linfit
    >>> models = linfit.fit_by("y ~ C(B)", linfit.datasets.load("nested"), by="A")
    >>> len(models)
    4
    >>> models.anova().table.shape
    (8, 6)
    """
    columns = Columns(table_of(data))
    executor = check_executor(executor)
    by, responses = _column_list("by", by, columns), _column_list("responses", responses, columns)
    if not by and not responses:
        raise LinfitError("fit_by needs by=, responses= or both. For one model use fit.")
    formula = formula_text(formula)
    tree = parse_tree(formula)
    left = column_names(tree.args[0]) if tree.op == "~" else ()
    taken = {*by, *responses, *left}
    others = [name for name in columns.names if name not in taken]
    sides = _left_sides(tree, responses, columns.names) if responses else []
    right = formula[tree.args[0].end :] if responses else formula
    request, estimator = prepare(right, others, method, like, categorical, weights, freq, functions, estimator_options)
    if request.formula.responses:
        raise LinfitError("fit_by takes one response in the formula. List several in responses=.")
    if isinstance(executor, ProcessPoolExecutor):
        _check_picklable(request, estimator)
    # Roles come from all rows: one group must not take as a factor what a stray cell in another turned into text.
    factors = [node.value for node in find_roles(request, columns).factors if node.op == "name"]
    request = replace(request, categorical=(*request.categorical, *factors))
    groups, notes = _groups(columns, by)
    outcomes = fit_all(columns, list(groups.values()), request, sides, estimator, executor)
    keys = [(*group, name) for group in groups for name in responses] or list(groups)
    if by and estimator.reads_other_rows and estimator.needs().response != "survival":
        notes.append("Each group is a domain of the whole sample, whose design its standard errors keep.")
    if options_of(estimator).get("event") is None:
        _warn_of_other_levels(keys, outcomes)
    models = Models([*by, "response"] if responses else by, dict(zip(keys, outcomes, strict=True)), notes)
    models._report(models._outcomes, "models", ".errors lists all.", ".warnings lists all.")
    return models


def _warn_of_other_levels(keys: Sequence[Key], outcomes: Sequence[Fitted]) -> None:
    """A categorical response is coded within each group, so its reference or event may differ between them."""
    first: dict[tuple[Level, ...], Key] = {}
    for key, outcome in zip(keys, outcomes, strict=True):
        design = outcome.value._design if isinstance(outcome.value, Model) else None
        if design is not None and design.rows.response_levels:
            first.setdefault(tuple(design.rows.response_levels), key)
    if len(first) > 1:
        one, other = (f"{listed(levels)} in {listed(key)}" for levels, key in list(first.items())[:2])
        warn(
            f"The levels of the response differ between the models: {one}; but {other}. So their coefficients may be "
            "for different events or references. Name one with event=."
        )


def _column_list(option: str, given: str | Iterable[str] | None, columns: Columns) -> list[str]:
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


def _left_sides(tree: Node, responses: Sequence[str], known: Sequence[str]) -> list[Node]:
    """What stands before the ~ for each response."""
    if tree.op != "~":
        raise tree.error('A formula needs a ~, as in "~ A + x".')
    left = tree.args[0]
    if left.op in ("empty", "name"):
        return [Node("name", (), name, text := quoted(name), 0, len(text)) for name in responses]
    if left.op != "call":
        raise left.error("The response must be one column or one call. Write I(...) for arithmetic.")
    read = column_names(left)
    open_places = read if len(read) == 1 else [name for name in read if name in responses or name not in known]
    if len(open_places) != 1:
        raise left.error("Which column do the responses replace? Write one of them there, and no other, or a new name.")
    places = _places(left, open_places[0])
    starts = [0, *(node.end for node in places)]
    ends = [*(node.start for node in places), left.end]
    pieces = [left.source[start:end] for start, end in zip(starts, ends, strict=True)]
    return [parse_tree(quoted(name).join(pieces)) for name in responses]


def _places(node: Node, name: str) -> list[Node]:
    if node.op == "name":
        return [node] if node.value == name else []
    return [place for arg in node.args[node.op == "=" :] for place in _places(arg, name)]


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
