"""The tables of fit statistics, which each procedure defines in its own way."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from linfit.design.cells import number_cells
from linfit.model import Model
from linfit.model.base import parts_of
from linfit.report.result import Result
from linfit.sas.runtime.parts import design_of

_CRITERIA = (
    "deviance", "pearson", "dispersion", "theta", "null_neg2ll", "neg2ll", "penalized_neg2ll", "aic", "aicc", "bic",
    "qic", "qicu",
)  # fmt: skip


def fit_statistics(model: Model, subject: Sequence[str] = ()) -> Result:
    stats = dict(model.stats)
    parts = parts_of(model)
    names: Sequence[str] = _CRITERIA
    if parts.fit.solution.sums is not None or ("r2" in stats and "neg2ll" not in stats):
        stats["cv"] = 100 * stats.get("sigma", np.nan) / (stats.get("mean") or np.nan)
        names = ("r2", "cv", "sigma", "mean")
    if subject and "aic" in stats:
        rows = design_of(model, "BIC").rows
        count = number_cells([rows.codes[name] for name in subject], len(rows))[1]
        stats["bic"] = stats["neg2ll"] + (stats["aic"] - stats["neg2ll"]) / 2 * np.log(count)
    notes = list(parts.fit.solution.caveats)
    if parts.options.get("trials") and "aic" in stats:
        notes.append("The likelihood is the full one, with the binomial coefficients.")
    return Result("Fit statistics", pd.DataFrame({n: stats[n] for n in names if n in stats}, index=["fit"]), notes)


def reg_fit(model: Model) -> Result:
    found = fit_statistics(model)
    table = found.table.assign(adj_r2=model.stats.get("adj_r2", np.nan))
    return Result(found.title, table.filter(["sigma", "mean", "cv", "r2", "adj_r2"]), found.notes)


def genmod_fit(model: Model, family: str) -> Result:
    """With the figure that ends GENMOD's table of parameters, and its standard error by the delta method."""
    found = fit_statistics(model)
    column, source, power, note = {
        "negative-binomial": ("k", "theta", -1, "k is SAS's Dispersion parameter: 1 / theta."),
        "gamma": ("scale", "dispersion", -1, "scale is SAS's Scale parameter: 1 / dispersion."),
    }.get(family, ("scale", "dispersion", 0.5, "scale is SAS's Scale parameter: the root of dispersion."))
    value = np.float64(model.stats.get(source, 1))
    with np.errstate(all="ignore"):
        added = {column: value**power}
        if f"{source}_se" in model.stats:
            added[f"{column}_se"] = abs(power) * value ** (power - 1) * model.stats[f"{source}_se"]
    return Result(found.title, found.table.assign(**added), [*found.notes, note])
