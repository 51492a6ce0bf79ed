"""The tables of fit statistics, which each procedure defines in its own way."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from linfit.design.cells import number_cells
from linfit.model import Model
from linfit.report.result import Result

_CRITERIA = ("deviance", "pearson", "dispersion", "theta", "null_neg2ll", "neg2ll", "aic", "aicc", "bic")


def fit_statistics(model: Model, subject: Sequence[str] = ()) -> Result:
    stats = dict(model.stats)
    solution = model._fit.solution
    names: Sequence[str] = _CRITERIA
    if solution.sums is not None or "neg2ll" not in stats:
        stats["cv"] = 100 * stats.get("sigma", np.nan) / (stats.get("mean") or np.nan)
        names = ("r2", "cv", "sigma", "mean") if "r2" in stats else ("deviance", "pearson", "dispersion")
    if subject:
        rows = model._rows("BIC").rows
        count = number_cells([rows.codes[name] for name in subject], len(rows))[1]
        stats["bic"] = stats["neg2ll"] + (stats["aic"] - stats["neg2ll"]) / 2 * np.log(count)
    notes = list(solution.caveats)
    notes += ["The likelihood is the full one, with the binomial coefficients."] * bool(model._options.get("trials"))
    return Result("Fit statistics", pd.DataFrame({n: stats[n] for n in names if n in stats}, index=["fit"]), notes)


def genmod_fit(model: Model, family: str) -> Result:
    """With the figure that ends GENMOD's table of parameters."""
    found = fit_statistics(model)
    dispersion = model.stats["dispersion"]
    if family == "negative-binomial":
        column = "k"
        value = 1 / model.stats["theta"]
        note = "k is SAS's Dispersion parameter: 1 / theta."
    elif family == "gamma":
        column = "scale"
        value = 1 / dispersion
        note = "scale is SAS's Scale parameter: 1 / dispersion."
    else:
        column = "scale"
        value = dispersion**0.5
        note = "scale is SAS's Scale parameter: the root of dispersion."
    return Result(found.title, found.table.assign(**{column: value}), [*found.notes, note])


def logistic_fit(model: Model) -> Result:
    """LOGISTIC takes each trial as an observation, so grouping the trials changes none of its criteria."""
    stats = model.stats
    design = model._rows("FitStatistics")
    name = model._options.get("trials")
    saturated = 0.0
    trials = np.ones(len(design.rows))
    if name:
        trials = design.rows.extra_numbers[name]
        share = design.response / trials
        saturated = 2 * (design.weights * design.freq * trials) @ (special.entr(share) + special.entr(1 - share))
    rank = model._fit.span.rank
    rows = {
        "null": (stats["null_deviance"] + saturated, int(design.layout.intercept)),
        "fit": (stats["deviance"] + saturated, rank),
        **({"full": (stats["neg2ll"], rank)} if name else {}),
    }
    neg2ll, counts = np.array(list(rows.values())).T
    columns = {"neg2ll": neg2ll, "aic": neg2ll + 2 * counts, "bic": neg2ll + counts * np.log(design.freq @ trials)}
    note = "null is the model without covariates" + "; full adds the binomial coefficients to fit" * bool(name)
    return Result("Fit statistics", pd.DataFrame(columns, index=list(rows)), [*model._fit.solution.caveats, f"{note}."])
