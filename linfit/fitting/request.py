"""What the arguments of `fit` ask for."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from linfit._base.conventions import conventions_of
from linfit._base.errors import LinfitError
from linfit._base.paths import refuse_formula
from linfit.contract.estimator import Estimator, options_of
from linfit.design.partitioned.passes import names_data_set, open_data_set
from linfit.design.variables import Request
from linfit.fitting.registry import make_estimator
from linfit.formula.expand import parse_formula
from linfit.formula.terms import Formula
from linfit.io.read import read


def refuse_methods_on_rows(request: Request, estimator: Estimator) -> None:
    """Any method that asks a summarized design for rows is refused then. Those that are known are spared the wait."""
    from linfit.design.partitioned.build import needs_rows

    needs = request.needs
    options = options_of(estimator)
    if request.formula.residual:
        raise needs_rows(f"The residual structure {request.formula.residual.label}")
    if estimator.name in ("glm", "glmm", "cox"):
        raise needs_rows(f"Method {estimator.name!r}")
    for option in ("cluster", "survey"):
        if options.get(option) is not None:
            raise needs_rows(f"{option}=")
    if str(options.get("covariance")).startswith("hc"):
        raise needs_rows(f"covariance={options['covariance']!r}")
    if needs.response != "number" or needs.numbers or needs.labels or needs.census:
        raise needs_rows(f"Method {estimator.name!r}")


def table_of(data: Any) -> Any:
    """The data itself, or what a path names: a file's frame, or a Dask frame for a Parquet data set."""
    if not isinstance(data, str | os.PathLike):
        return data
    refuse_formula(data)
    path = os.path.expanduser(os.fspath(data))
    return open_data_set(path) if names_data_set(path) else read(data)


def prepare(
    formula: str,
    names: Sequence[str],
    method: str | Estimator | None,
    like: str | None,
    categorical: Iterable[str],
    weights: str | None,
    freq: str | None,
    functions: Mapping[str, Callable[..., Any]] | None,
    options: Mapping[str, Any],
) -> tuple[Request, Estimator]:
    """What the arguments of `fit` ask for. `names` are the columns that a `.` may stand for."""
    taken = {name for name in (weights, freq) if isinstance(name, str)}
    parsed = parse_formula(formula, [name for name in names if name not in taken])
    estimator = make_estimator(method, parsed, options)
    needs = estimator.needs()
    if own := {*needs.numbers, *needs.labels, *filter(None, [needs.weights])}:
        taken |= own
        parsed = parse_formula(formula, [name for name in names if name not in taken])
    return make_request(parsed, estimator, like, categorical, weights, freq, functions), estimator


def make_request(
    formula: Formula,
    estimator: Estimator,
    like: str | None,
    categorical: Iterable[str],
    weights: str | None,
    freq: str | None,
    functions: Mapping[str, Callable[..., Any]] | None,
) -> Request:
    """Check the arguments of `fit` that need no data."""
    like = like.lower() if isinstance(like, str) else like
    conventions_of(like)
    needs = estimator.needs()
    if formula.random and needs.random == "refused":
        label = formula.random[0].group.label
        remedy = (
            "Remove it, and name its column in cluster= for robust errors, or in strata= for a baseline per level."
            if needs.response == "survival"
            else "Leave out method=."
        )
        raise LinfitError(f"Method {estimator.name!r} takes no random term, and {label} is one. {remedy}")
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
