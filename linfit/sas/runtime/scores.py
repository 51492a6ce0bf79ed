"""The data sets of OUTPUT, OUTP= and SCORE: a table's rows with a model's values beside them."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from functools import cache

import numpy as np
import pandas as pd

from linfit._base.errors import LinfitError, check_choice
from linfit.contract.links import LINKS
from linfit.design.columns import Columns
from linfit.formula.syntax import column_names, parse_tree
from linfit.inference.scales import Scale
from linfit.model import Model
from linfit.model.base import parts_of
from linfit.sas.rows import categorical, formatted_levels, respell
from linfit.sas.runtime.parts import design_of, layout_of, unquoted

_PREDICTIONS = {
    "predicted": (None, "estimate"), "stdp": (None, "se"), "lclm": ("confidence", "lower"),
    "uclm": ("confidence", "upper"), "lcl": ("prediction", "lower"), "ucl": ("prediction", "upper"),
}  # fmt: skip
_INFLUENCE = {
    "h": "leverage", "student": "studentized", "rstudent": "rstudent", "press": "press", "cookd": "cooks_d",
    "dffits": "dffits", "covratio": "covratio",
}  # fmt: skip
_CHANGES = ("stdreschi", "stdresdev", "c", "cbar", "difdev", "difchisq")
_RESIDUALS = ("raw", "pearson", "deviance", "working", "martingale")
_STATISTICS = (*_PREDICTIONS, *_INFLUENCE, "residual", "stdi", "stdr", *_CHANGES, *_RESIDUALS)


def _as_fitted(model: Model, data: pd.DataFrame) -> pd.DataFrame:
    """The data with the model's spelling of its names, and with levels as `prepare` makes them."""
    layout = layout_of(model)
    names = [
        *layout.factors,
        *layout.variables,
        *column_names(parse_tree(layout.response)),
        *filter(None, [layout.weights]),
    ]
    read = Columns(respell(data, names))
    return read.frame.assign(
        **{name: categorical(*formatted_levels(read, name)) for name in layout.factors if read.has(name)}
    )


def level_probabilities(model: Model, data: pd.DataFrame, kinds: Collection[str]) -> pd.DataFrame:
    """The data with the columns of PREDPROBS=I ("i") or C ("c"), or of PROC LOGISTIC's SCORE statement ("score")."""
    predicted = model.predict(_as_fitted(model, data), scale="response").table["estimate"]
    chances = predicted.to_numpy().reshape(len(data), -1 if len(data) else 1)
    parts = parts_of(model)
    response = unquoted(parts.fit.layout.response)
    if parts.fit.solution.predictors is not None:
        levels = list(map(str, parts.fit.solution.predictors.levels))
    else:
        is_grouped = bool(parts.options.get("trials"))
        levels = (
            ["Event", "Nonevent"] if is_grouped else list(map(str, design_of(model, "This").rows.response_levels or ()))
        )
        is_first = is_grouped or str(parts.options["event"]) == levels[0]
        chances = np.hstack([chances, 1 - chances] if is_first else [1 - chances, chances])
    columns: dict[str, object] = {}
    if {"score", "i"} & set(kinds):
        observed, likeliest = (f"F_{response}", f"I_{response}") if "score" in kinds else ("_FROM_", "_INTO_")
        if (read := Columns(respell(data, [response]))).has(response) and not parts.options.get("trials"):
            codes, found = formatted_levels(read, response)
            columns[observed] = np.array([*map(str, found), None], object)[codes]
        columns[likeliest] = np.where(np.isnan(chances[:, 0]), None, np.array(levels, object)[chances.argmax(axis=1)])
    for kind, prefix, values in (("i", "IP", chances), ("c", "CP", chances.cumsum(axis=1)), ("score", "P", chances)):
        names = [re.sub(r"\W", "_", f"{prefix}_{level}") for level in levels]
        columns |= dict(zip(names, values.T, strict=False)) if kind in kinds else {}
    return data.assign(**columns)


def _change(name: str, pearson: pd.Series, deviance: pd.Series, leverage: pd.Series, dispersion: float) -> pd.Series:
    """Standardized residuals, and Pregibon's one-step changes on leaving a row out."""
    displacement = pearson**2 * leverage / (1 - leverage)
    return {
        "stdreschi": pearson / np.sqrt(dispersion * (1 - leverage)),
        "stdresdev": deviance / np.sqrt(dispersion * (1 - leverage)),
        "c": displacement / (1 - leverage),
        "cbar": displacement,
        "difdev": deviance**2 + displacement,
        "difchisq": pearson**2 / (1 - leverage),
    }[name]


def _level_scores(
    model: Model, data: pd.DataFrame, rows: pd.DataFrame, columns: Mapping[str, str], scale: Scale, alpha: float
) -> pd.DataFrame:
    """A row for each logit, named in _LEVEL_; for the probabilities of generalized logits, for each level."""
    solution = parts_of(model).fit.solution
    assert solution.predictors is not None
    if not set(columns.values()) <= {"predicted", "stdp", "lclm", "uclm"} or "_LEVEL_" in data:
        raise LinfitError("For more than two levels, OUTPUT gives either probabilities or linear predictors.")
    cumulative = solution.predictors.cumulative
    found = model.predict(rows, "confidence", scale="link" if cumulative else scale, alpha=alpha)
    table = found.table
    if cumulative and scale == "response":
        table = table[["estimate", "lower", "upper"]].apply(LINKS[solution.link].inverse)
    count = len(table) // max(1, len(data))
    levels = list(solution.predictors.levels[:count]) if cumulative else table.index.get_level_values(-1)[:count]
    new = {name: table[_PREDICTIONS[statistic][1]].to_numpy() for name, statistic in columns.items()}
    return data.iloc[np.arange(len(data)).repeat(count)].assign(_LEVEL_=list(levels) * len(data), **new)


def score(
    model: Model,
    data: pd.DataFrame,
    columns: Mapping[str, str],
    *,
    random: bool = True,
    scale: Scale = "link",
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The data with new columns. A row without a response still gets its prediction.

    Parameters
    ----------
    model : Model
    data : pandas.DataFrame
        Its names match the model's in any letter case.
    columns : dict
        The statistic of each new column, by SAS's keyword: "predicted", "residual", "stdp", "lclm", "uclm", "lcl" or
        "ucl"; for least squares also "stdi" and "stdr"; and for the rows that were fitted, on their own index, "h",
        "student", "rstudent", "press", "cookd", "dffits" or "covratio", or the residuals
        "raw", "pearson" and "deviance".
    random, scale, alpha
        As for `Model.predict`.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> import linfit.sas, pandas as pd
    >>> data = pd.DataFrame({"y": [1, 3, 2, None], "x": [1, 2, 3, 4]})
    >>> linfit.sas.score(linfit.fit("y ~ x", data), data, {"fit": "predicted"})["fit"].round(2).tolist()
    [1.5, 2.0, 2.5, 3.0]
    """
    layout = layout_of(model)
    response = parse_tree(layout_of(model).response)
    rows = _as_fitted(model, data)
    read = Columns(rows)
    weights = np.ones(len(rows))
    if layout.weights in read.names:
        rows[layout.weights] = weights = np.maximum(read.numbers(str(layout.weights)), 0)
    solution = parts_of(model).fit.solution
    if solution.predictors is not None:
        return _level_scores(model, data, rows, columns, scale, alpha)
    random = random or solution.effects is None
    predict = cache(lambda interval: model.predict(rows, interval, random=random, scale=scale, alpha=alpha).table)
    influence = cache(lambda: model.influence().reindex(data.index))

    def values(statistic: str) -> pd.Series:
        if check_choice("statistic", statistic, _STATISTICS) in _PREDICTIONS:
            interval, column = _PREDICTIONS[statistic]
            return predict(interval)[column]
        if statistic in _RESIDUALS:
            return model.residuals(statistic).reindex(data.index)
        if statistic == "student":
            return model.residuals("studentized").reindex(data.index)
        if statistic in _CHANGES:
            return _change(statistic, values("pearson"), values("deviance"), values("h"), model.stats["dispersion"])
        if statistic == "h" and solution.least_squares:  # SAS gives it for a row without a response too
            return influence()["leverage"].fillna(weights * (values("stdp") / model.stats["sigma"]) ** 2)
        if statistic in _INFLUENCE:
            if _INFLUENCE[statistic] not in influence():
                raise LinfitError(f"{statistic.upper()} is not supported for this model.")
            return influence()[_INFLUENCE[statistic]]
        if statistic == "residual":
            if response.op != "name" or solution.link != "identity":
                raise LinfitError(
                    "RESIDUAL is the response minus its prediction, so it needs a linear model of a column."
                )
            return read.numbers(response.value) - values("predicted")
        noise = model.stats["sigma"] ** 2 / np.where(weights > 0, weights, np.nan)
        if statistic == "stdi":
            return np.sqrt(noise + values("stdp") ** 2)
        return np.sqrt(noise * (1 - influence()["leverage"]))

    new = pd.DataFrame({name: values(statistic) for name, statistic in columns.items()}, index=data.index)
    replaced = [name for name in data.columns if str(name).casefold() in {name.casefold() for name in columns}]
    return pd.concat([data.drop(columns=replaced), new], axis=1)
