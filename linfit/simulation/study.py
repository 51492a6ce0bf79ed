"""A planned analysis: a formula and the options of `fit`, for designs that have no response yet."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.contract.estimator import Estimator
from linfit.design.build import build_design
from linfit.design.columns import Columns
from linfit.design.design import Design
from linfit.design.variables import Request
from linfit.fitting.request import prepare, table_of
from linfit.formula.syntax import parse_tree, quoted
from linfit.formula.terms import label_of


@dataclass(frozen=True, eq=False)
class Study:
    request: Request
    estimator: Estimator

    @property
    def response(self) -> str:
        node = self.request.formula.response
        return "y" if node is None else label_of(node)

    def design(self, frame: pd.DataFrame, means: Array) -> Design:
        """The design whose response is the true mean. The formula's own response is never read."""
        self.estimator.distribution()  # which refuses a response that cannot be drawn
        name = "mean"
        while name in frame.columns:
            name += " "
        formula = replace(self.request.formula, response=parse_tree(quoted(name)))
        design = build_design(replace(self.request, formula=formula), Columns(frame.assign(**{name: means})))
        # The means are stated where the offset is 0, so there is none to take off.
        return design if design.layout.offset is None else with_response(design, means[design.rows.positions])


def columns_of(design: Any) -> Columns:
    if callable(design):
        raise LinfitError("The design must be a frame here, with a row for each planned reading. Call the function.")
    return Columns(table_of(design))


def plan_study(formula: str, columns: Columns, mean: Any, fit_options: Mapping[str, Any]) -> Study:
    """Read the formula and the options as `fit` does."""
    options = dict(fit_options)
    method, like, weights, freq, functions = (
        options.pop(name, None) for name in ("method", "like", "weights", "freq", "functions")
    )
    categorical = options.pop("categorical", ())
    names = [name for name in columns.names if not (isinstance(mean, str) and name == mean)]
    return Study(*prepare(formula, names, method, like, categorical, weights, freq, functions, options))


def with_response(design: Design, response: Array) -> Design:
    return Design(design.layout, replace(design.rows, response=response), design.index, design)


def with_noise(design: Design, sd: float = 1.0) -> Design:
    """The design with an arbitrary response, for results that depend on the design alone."""
    return with_response(design, sd * np.random.default_rng(0).standard_normal(len(design.rows)))
