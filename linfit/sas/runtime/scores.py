"""The data sets of OUTPUT, OUTP= and SCORE: a table's rows with a model's values beside them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache

import numpy as np
import pandas as pd

from linfit._base.errors import LinfitError, check_choice
from linfit.design.columns import Columns
from linfit.formula.syntax import column_names, parse_tree
from linfit.model import Model
from linfit.sas.runtime.rows import categorical, formatted_levels, respell

_PREDICTIONS = {
    "predicted": (None, "estimate"), "stdp": (None, "se"), "lclm": ("confidence", "lower"),
    "uclm": ("confidence", "upper"), "lcl": ("prediction", "lower"), "ucl": ("prediction", "upper"),
}  # fmt: skip
_INFLUENCE = {
    "h": "leverage", "student": "studentized", "rstudent": "rstudent", "press": "press", "cookd": "cooks_d",
    "dffits": "dffits", "covratio": "covratio",
}  # fmt: skip
_STATISTICS = (*_PREDICTIONS, *_INFLUENCE, "residual", "stdi", "stdr")


def score(
    model: Model,
    data: pd.DataFrame,
    columns: Mapping[str, str],
    *,
    random: bool = True,
    scale: str = "link",
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The data with new columns. A row without a response still gets its prediction.

    Parameters
    ----------
    data : pandas.DataFrame
        Its names match the model's in any letter case.
    columns : dict
        The statistic of each new column, by SAS's keyword: "predicted", "residual", "stdp", "lclm", "uclm", "lcl" or
        "ucl"; for least squares also "stdi" and "stdr"; and for the rows that were fitted, on their own index, "h",
        "student", "rstudent", "press", "cookd", "dffits" or "covratio".
    random, scale, alpha
        As for `Model.predict`.
    """
    layout = model._fit.layout
    response = parse_tree(model._fit.layout.response)
    names = [*layout.factors, *layout.variables, *column_names(response), *filter(None, [layout.weights])]
    read = Columns(respell(data, names))
    stripped = {name: categorical(*formatted_levels(read, name)) for name in layout.factors if name in read.names}
    rows = read.frame.assign(**stripped)
    weights = np.ones(len(rows))
    if layout.weights in read.names:
        rows[layout.weights] = weights = np.maximum(read.numbers(str(layout.weights)), 0)
    random = random or model._fit.solution.effects is None
    predict = cache(lambda interval: model.predict(rows, interval, random=random, scale=scale, alpha=alpha).table)
    influence = cache(lambda: model.influence().reindex(data.index))

    def values(statistic: str) -> pd.Series:
        if check_choice("statistic", statistic, _STATISTICS) in _PREDICTIONS:
            interval, column = _PREDICTIONS[statistic]
            return predict(interval)[column]
        if statistic in _INFLUENCE:
            return influence()[_INFLUENCE[statistic]]
        if statistic == "residual":
            if response.op != "name" or model._fit.solution.link != "identity":
                raise LinfitError(
                    "RESIDUAL is the response minus its prediction, so it needs a linear model of a column."
                )
            return read.numbers(response.value) - values("predicted")
        noise = model.stats["sigma"] ** 2 / np.where(weights > 0, weights, np.nan)
        if statistic == "stdi":
            return np.sqrt(noise + values("stdp") ** 2)
        return np.sqrt(noise * (1 - values("h")))

    new = pd.DataFrame({name: values(statistic) for name, statistic in columns.items()}, index=data.index)
    replaced = [name for name in data.columns if str(name).casefold() in {name.casefold() for name in columns}]
    return pd.concat([data.drop(columns=replaced), new], axis=1)
