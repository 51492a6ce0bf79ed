"""What the arguments of `fit` ask for."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from linfit._base import memory
from linfit._base.arrays import Data
from linfit._base.conventions import conventions_of
from linfit._base.errors import LinfitError, warn
from linfit._base.paths import refuse_formula
from linfit.contract.estimator import Estimator, options_of
from linfit.contract.solution import Fit
from linfit.contract.threads import threads_for
from linfit.design.design import Design
from linfit.design.partitioned.build import needs_rows
from linfit.design.partitioned.passes import names_data_set, open_data_set
from linfit.design.transforms import Functions
from linfit.design.variables import Request
from linfit.fitting.registry import make_estimator
from linfit.formula.expand import parse_formula
from linfit.formula.syntax import Node, as_variable, column_names, parse_tree
from linfit.formula.terms import Formula
from linfit.io.read import read


def refuse_methods_on_rows(request: Request, estimator: Estimator) -> None:
    """Any method that asks a summarized design for rows is refused then. Those that say so are spared the wait."""
    needs = request.needs
    if request.formula.residual:
        raise needs_rows(f"The residual structure {request.formula.residual.label}")
    if needs.rows or needs.response != "number" or needs.numbers or needs.labels or needs.census:
        raise needs_rows(repr(estimator) if options_of(estimator) else f"Method {estimator.name!r}")


def table_of(data: Data) -> Data:
    """The data itself, or what a path names: a file's frame, or a Dask frame for a Parquet data set."""
    if not isinstance(data, str | os.PathLike):
        return data
    refuse_formula(data)
    path = os.path.expanduser(os.fspath(data))
    return open_data_set(path) if names_data_set(path) else read(data)


def prepare(
    formula: object,
    names: Sequence[str],
    method: str | Estimator | None,
    like: str | None,
    categorical: Iterable[str],
    weights: str | None,
    freq: str | None,
    functions: Functions | None,
    options: Mapping[str, object],
) -> tuple[Request, Estimator]:
    """What the arguments of `fit` ask for, of data whose columns have these `names`."""
    taken = {name for name in (weights, freq) if isinstance(name, str)}
    parsed = parse_formula(formula, names, taken)
    estimator = make_estimator(method, parsed, options)
    written = _written_options(parsed, estimator)
    known = options_of(estimator) if written else {}
    offset = None
    if "offset" in written and "offset" not in known and estimator.needs().response == "number":
        offset = written.pop("offset")  # a linear model needs no offset of its own: its response is taken net of it
    for option, value in written.items():
        if option not in known:
            raise LinfitError(f"Method {estimator.name!r} takes no {option}(). Remove it from the formula.")
        if known[option] not in (None, value, (value,), [value], list(value)):
            raise LinfitError(f"The formula and {option}= both give the {option}. Keep one of the two.")
    if written:
        estimator = replace(estimator, **written)  # type: ignore[type-var]
    needs = estimator.needs()
    expressions = {name for name in (*needs.numbers, offset) if isinstance(name, str) and _is_call(name, names)}
    if own := {*needs.numbers, *needs.labels, *filter(None, [needs.weights])}:
        taken |= own | {name for text in expressions for name in column_names(parse_tree(text))}
        parsed = parse_formula(formula, names, taken)
    if "trials" in written:
        parsed = replace(parsed, response=parsed.responses[0])
    request = make_request(parsed, estimator, like, categorical, weights, freq, functions)
    if expressions or offset:
        request = replace(request, expressions=frozenset(expressions), offset=str(offset) if offset else None)
    return request, estimator


def _written_options(formula: Formula, estimator: Estimator) -> dict[str, str | tuple[str, ...]]:
    """The options that a formula spells in R's way: offset(), strata(), cluster() and cbind(events, failures)."""
    found: dict[str, list[Node]] = {}
    for call in formula.options:
        if call.value == "offset" and (len(call.args) != 1 or not column_names(call)):
            raise call.error("offset() takes one column or expression, as in offset(log(n)).")
        if call.value != "offset" and not (call.args and all(arg.op == "name" for arg in call.args)):
            raise call.error(f"{call.value}() takes columns. Make this a column of the data first.")
        found.setdefault(call.value, []).extend(call.args)
    options: dict[str, str | tuple[str, ...]] = {}
    for option, nodes in found.items():
        if option == "offset":
            options[option] = _sum_of(nodes)
        else:
            options[option] = nodes[0].value if len(nodes) == 1 else tuple(node.value for node in nodes)
    if formula.response and formula.responses and options_of(estimator).get("family") == "binomial":
        if len(formula.responses) != 2:
            raise formula.response.error("A binomial response is cbind(events, failures), of two columns.")
        events, failures = formula.response.args
        # In cbind(k, n - k) the trials are n, which is known before any event is.
        total = failures.args[:-1] if failures.op == "+" and failures.args[-1] == Node("neg", (events,)) else ()
        options["trials"] = _sum_of(total if any(map(column_names, total)) else (events, failures))
    return options


def _sum_of(nodes: Sequence[Node]) -> str:
    """The name under which a sum is read: that of a column, or a call."""
    total = as_variable(nodes[0] if len(nodes) == 1 else Node("+", tuple(nodes)))
    return total.value if total.op == "name" else total.code


def _is_call(text: str, columns: Sequence[str]) -> bool:
    if not text.endswith((")", "}")) or text in columns:
        return False
    try:
        return parse_tree(text).op == "call"
    except LinfitError:  # a misspelt column, which reading it will report
        return False


def make_request(
    formula: Formula,
    estimator: Estimator,
    like: str | None,
    categorical: Iterable[str],
    weights: str | None,
    freq: str | None,
    functions: Functions | None,
) -> Request:
    """Check the arguments of `fit` that need no data."""
    like = like.lower() if isinstance(like, str) else like
    conventions_of(like)
    needs = estimator.needs()
    if formula.random and needs.random == "refused":
        label = formula.random[0].label
        remedy = (
            "Remove it, and name its column in cluster= for robust errors, or in strata= for a baseline per level."
            if needs.response == "survival"
            else "Leave out method=."
        )
        raise LinfitError(f"Method {estimator.name!r} takes no random term, and {label} is one. {remedy}")
    for spec in formula.random:
        if spec.structure and not needs.random_structures:
            raise LinfitError(
                f"Method {estimator.name!r} takes no structure in a random term, and {spec.structure.label} is one. "
                "Use method='reml' or 'ml', or with a family method='rspl'."
            )
    if formula.residual and not needs.residual:
        raise LinfitError(f"Method {estimator.name!r} takes no {formula.residual.label}. Use method='reml' or 'ml'.")
    for option, name in (("weights", weights), ("freq", freq)):
        if name is not None and not isinstance(name, str):
            raise LinfitError(
                f"{option}= takes the name of a column. Put the values in the data, and name that column."
            )
    if needs.weights is not None:
        if weights not in (None, needs.weights):
            raise LinfitError(f"The survey is weighted by {needs.weights!r}. Leave out weights=.")
        weights = needs.weights
    if not isinstance(categorical, Iterable):
        raise LinfitError("categorical= takes a list of column names.")
    if functions is not None and not (isinstance(functions, Mapping) and all(map(callable, functions.values()))):
        raise LinfitError("functions= takes a dict of names and functions, such as {'cube': lambda x: x**3}.")
    names = (categorical,) if isinstance(categorical, str) else tuple(map(str, categorical))
    return Request(formula, like, names, weights, freq, dict(functions or {}), needs)


def solve(design: Design, estimator: Estimator) -> Fit:
    """Fit a design, and warn of the solution's caveats."""
    with threads_for(design.layout), memory.shortage_explained("Use fewer rows, or terms with fewer levels."):
        solution = estimator.fit(design)
    if design.layout.offset is not None and not solution.normal:
        raise LinfitError(f"Method {estimator.name!r} takes no offset(). Remove it from the formula.")
    for caveat in solution.caveats:
        warn(caveat)
    return Fit(design.layout, design.span, solution)
