"""Plots of several models, or of data without a model. Those of one model are its methods, such as `Model.plot`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from linfit._base.arrays import Data
from linfit._base.errors import LinfitError, listed
from linfit.design.columns import Columns
from linfit.design.variables import check_finite
from linfit.formula.syntax import Node
from linfit.model import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["observed", "variability"]


def observed(*models: Model, labels: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Observed against fitted values, for models of one response.

    Parameters
    ----------
    *models : Model
        They must hold their rows of data.
    labels : list of str, optional
        A name for each model. The default is its number and formula.
    ax : matplotlib axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import linfit
    >>> data = linfit.datasets.load("blocks")
    >>> models = [linfit.fit(formula, data) for formula in ("yield ~ variety", "yield ~ block + variety")]
    >>> ax = linfit.plots.observed(*models, labels=["without blocks", "with blocks"])
    """
    from linfit.report.plots.fits import draw_observed

    if not models or not all(isinstance(model, Model) for model in models):
        raise LinfitError("observed takes one or more fitted models: observed(m1, m2).")
    responses = list(dict.fromkeys(model._fit.layout.response for model in models))
    if len(responses) > 1:
        raise LinfitError(f"The models have different responses ({listed(responses)}). Plot each on its own axes.")
    if labels is None:
        labels = [f"{number}: {model.formula}" for number, model in enumerate(models, 1)]
    names = [str(label) for label in np.ravel(np.array(labels, object))]
    if not len(set(names)) == len(names) == len(models):
        raise LinfitError(f"labels= takes a list of {len(models)} different names, one for each model.")
    series = {name: model._fitted_and_observed("observed()") for name, model in zip(names, models, strict=True)}
    return draw_observed(series, responses[0], [c for model in models for c in model._fit.solution.caveats], ax)


def variability(data: Data, response: str, factors: str | Sequence[str], *, ax: Axes | None = None) -> Axes:
    """A variability chart: the readings of each cell, with the means of the cells and of the groups that hold them.

    Parameters
    ----------
    data : frame or dict of columns
        Rows with a missing value in one of the named columns are left out.
    response : str
        A numeric column.
    factors : list of str
        The columns that group the rows, the outermost first.
    ax : matplotlib axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import linfit
    >>> ax = linfit.plots.variability(linfit.datasets.load("nested"), "y", ["A", "B"])
    """
    from linfit.report.plots.variability import draw_variability, factor_names

    columns = Columns(data)
    if not isinstance(response, str):
        raise LinfitError("response takes the name of a column, as in variability(data, 'y', ['A', 'B']).")
    y = columns.numbers(response)
    tiers = {name: columns.levels(name) for name in factor_names(factors, columns.names)}
    used = np.flatnonzero(np.all([~np.isnan(y), *(codes >= 0 for codes, _ in tiers.values())], axis=0))
    if not len(used):
        raise LinfitError(f"No row has values for all of {listed([response, *tiers])}. Fill them in, or drop a factor.")
    check_finite(y[used, None], Node("name", value=response), columns, used)
    kept = {name: (codes[used], levels) for name, (codes, levels) in tiers.items()}
    return draw_variability(y[used], np.ones(len(used)), kept, response, ax)
