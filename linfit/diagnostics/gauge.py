"""The gauge repeatability and reproducibility study, from the variance components of any estimator."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from linfit._base.errors import LinfitError, check_number, listed, unknown, warn
from linfit._base.notes import Caveat
from linfit.contract.solution import Fit
from linfit.design.layout import Layout
from linfit.formula.syntax import parse_tree
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SPREAD = 6  # standard deviations in the study variation


class Gauge(Result):
    """A gauge R&R study, from `Model.gauge`. Its `plot()` is a bar chart of the percentages.

    The rows are `repeatability reproducibility gauge part total`, and the columns
    `variance sd percent_contribution percent_study percent_tolerance`.

    Attributes
    ----------
    categories : int
        The number of distinct categories of part that the gauge tells apart: ⌊1.41 sd(part) / sd(gauge)⌋. It is
        infinite for a gauge without error.

    Examples
    --------
    >>> import linfit
    >>> data = {"part": list("aabbccdd"), "y": [1.0, 1.2, 3.1, 2.9, 5.0, 5.3, 2.2, 2.0]}
    >>> linfit.fit("y ~ part&Random", data).gauge("part").categories
    14
    """

    def __init__(self, fit: Fit, part: str | Sequence[str], tolerance: float | tuple[float, float] | None) -> None:
        layout = fit.layout
        components = _components(fit)
        parts = _part_terms(layout, part)
        others = [term.label for term in layout.random if term.label not in parts]
        negative = [label for label, value in components.items() if value < 0]
        components = {label: max(value, 0) for label, value in components.items()}
        variances = {"repeatability": components["Residual"], "reproducibility": sum(components[t] for t in others)}
        variances["gauge"] = variances["repeatability"] + variances["reproducibility"]
        variances["part"] = sum(components[label] for label in parts)
        variances["total"] = variances["gauge"] + variances["part"]
        variance = pd.Series(variances, dtype=float)
        sd = variance**0.5
        columns = {
            "variance": variance,
            "sd": sd,
            "percent_contribution": 100 * variance / variance["total"],
            "percent_study": 100 * sd / sd["total"],
            "percent_tolerance": 100 * _SPREAD * sd / _width(tolerance),
        }
        self.categories = int(1.41 * sd["part"] / sd["gauge"]) if sd["gauge"] > 0 else np.inf
        shares = listed(f"{label} ({components[label]:.3g})" for label in others)
        notes = [
            *fit.solution.caveats,
            f"Distinct categories: {self.categories}.",
            f"Reproducibility sums the variances of: {shares}."
            if others
            else "Only the parts are random, so reproducibility is 0.",
        ]
        if parts != ["part"]:
            notes.append(f"The row part holds the variance of {listed(parts)}.")
        if negative:
            notes.append(f"Negative estimates count as 0: {listed(negative)}.")
        if tolerance is not None:
            notes.append(f"percent_tolerance is {_SPREAD} sd over a tolerance of {_width(tolerance):.6g}.")
        for doubt in _doubts(layout, tolerance is not None):
            notes.insert(0, Caveat(doubt))
            warn(doubt)
        plotter = partial(_plot, fit.solution.caveats)
        super().__init__(f"Gauge study of {layout.response}", pd.DataFrame(columns), notes, plotter=plotter)


def _doubts(layout: Layout, has_tolerance: bool) -> Iterator[str]:
    if fixed := [term.label for term in layout.terms if term.variables and not term.random]:
        yield f"No row holds the variation of the fixed terms: {listed(fixed)}. To count one, mark it &Random."
    if layout.weights:
        yield f"Repeatability is that of a reading of weight 1, so it depends on the scale of {layout.weights}."
    if has_tolerance and parse_tree(layout.response).op != "name":
        yield f"The tolerance is taken on the scale of {layout.response}. Give limits that are transformed alike."


def _components(fit: Fit) -> dict[str, float]:
    layout = fit.layout
    found = fit.solution.variances
    labels = {*(term.label for term in layout.random), "Residual"}
    if found is None or not (fit.solution.normal and layout.random) or set(found.labels) != labels:
        raise LinfitError(
            "gauge() suits a normal response with random intercepts and one residual variance. For a crossed study "
            "fit y ~ part&Random + operator&Random + part:operator&Random, and for a nested one "
            "y ~ operator&Random + part[operator]&Random."
        )
    components = dict(zip(found.labels, found.values.tolist(), strict=True))
    if np.isnan(found.values).any():
        raise LinfitError(
            f"The data give no estimate of {listed(label for label in components if np.isnan(components[label]))}. "
            "With one reading of each part by each operator, leave out their interaction."
        )
    return components


def _part_terms(layout: Layout, part: str | Sequence[str]) -> list[str]:
    """For each name the smallest random term that holds it: `part`, or in a nested study `part[operator]`."""
    names = list(part) if isinstance(part, Iterable) and not isinstance(part, str) else [part]
    labels = []
    for name in names or [""]:
        wanted = set(layout.variables_in(name)) if name and isinstance(name, str) else {None}
        terms = sorted((term for term in layout.random if wanted <= set(term.factors)), key=lambda t: len(t.factors))
        if not terms or (len(terms) > 1 and len(terms[0].factors) == len(terms[1].factors)):
            raise unknown("random term for the parts:", name, [term.label for term in layout.random])
        labels.append(terms[0].label)
    return list(dict.fromkeys(labels))


def _width(tolerance: float | tuple[float, float] | None) -> float:
    if tolerance is None:
        return np.nan
    low, high = tolerance if isinstance(tolerance, tuple | list) and len(tolerance) == 2 else (0, tolerance)
    width = check_number("tolerance", high) - check_number("tolerance", low)
    if width <= 0:
        raise LinfitError("tolerance takes the width of the specification, above 0, or its limits as (lower, upper).")
    return width


def _plot(caveats: Sequence[str], result: Result, ax: Axes | None) -> Axes:
    from linfit.report.plots.gauge import draw_gauge

    return draw_gauge(result.table, result.title, caveats, ax)
