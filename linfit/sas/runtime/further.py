"""Tables that options of PROC MIXED, GENMOD and LOGISTIC ask for beside the usual ones."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.errors import LinfitError
from linfit.contract.covariance_model import CovarianceModel
from linfit.contract.variances import Variances
from linfit.design.cells import number_cells
from linfit.inference.estimates import Estimates
from linfit.model import Model
from linfit.model.base import parts_of
from linfit.report.result import Result
from linfit.sas.runtime.categorical import Outcomes
from linfit.sas.runtime.parts import design_of
from linfit.sas.runtime.scores import score

_ROWS_OF_V = 200


def square(title: str, matrix: pd.DataFrame, correlation: bool, notes: Sequence[str] = ()) -> Result:
    sd = np.sqrt(np.diag(matrix)) if correlation else 1
    kind = "Correlations" if correlation else "Covariances"
    return Result(f"{kind} of {title}", matrix / np.multiply.outer(sd, sd), notes, statistics=False)


def coefficient_covariances(model: Model, coding: str | None = None, correlation: bool = False) -> Result:
    matrix = model.covariance("sum" if coding == "effect" else "sas")
    return square("the estimates", matrix.dropna(how="all").dropna(how="all", axis=1), correlation)


def estimate_covariances(model: Model, estimates: Estimates, correlation: bool = False) -> Result:
    return square("the estimates", estimates.covariance, correlation)


def _variances(model: Model) -> Variances:
    if (found := parts_of(model).fit.solution.variances) is None:
        raise LinfitError("This needs a model with covariance parameters.")
    return found


def parameter_covariances(model: Model, correlation: bool = False) -> Result:
    found = _variances(model)
    return square("the covariance parameters", pd.DataFrame(found.covariance, found.labels, found.labels), correlation)


def marginal_covariances(
    model: Model, subject: Sequence[str] = (), number: int = 1, correlation: bool = False
) -> Result:
    """V for one subject, counted from 1; without subjects, for all rows."""
    design = design_of(model, "V")
    subjects, count = number_cells([design.rows.codes[name] for name in subject], len(design.rows))
    if number > count:
        raise LinfitError(f"V={number} asks for a subject beyond the last. There are {count}.")
    rows = np.flatnonzero(subjects == np.unique(subjects)[number - 1])
    notes = [f"These are the first {_ROWS_OF_V} of {len(rows):,} rows."] if len(rows) > _ROWS_OF_V else []
    covariance, theta = CovarianceModel.fitted(design.layout, design.rows, _variances(model))
    matrix = covariance.matrix(theta, rows[:_ROWS_OF_V], design.weights)
    labels = pd.RangeIndex(1, len(matrix) + 1)
    return square(f"the rows of subject {number}", pd.DataFrame(matrix, labels, labels), correlation, notes)


def with_chi_square(model: Model, tests: Result) -> Result:
    """CHISQ: the F statistic times its df, with no allowance for the estimated variances."""
    chisq = tests.table["F"] * tests.table["df"]
    return Result(
        tests.title, tests.table.assign(chisq=chisq, p_chisq=special.chdtrc(tests.table["df"], chisq)), tests.notes
    )


def with_ratios(model: Model, parameters: Result) -> Result:
    variances = parameters.table["variance"]
    ratios = variances / variances.get("Residual", np.nan)
    return Result(parameters.title, parameters.table.assign(ratio=ratios), parameters.notes)


def information_criteria(model: Model, fit: Result) -> Result:
    """With d parameters and BIC's n: HQIC = −2ℓ + 2d log log n, and CAIC = −2ℓ + d (log n + 1)."""
    table = fit.table.filter(["neg2ll", "aic", "aicc", "bic"])
    count = (table["aic"] - table["neg2ll"]) / 2
    with np.errstate(all="ignore"):
        added = {
            "parameters": count,
            "hqic": table["neg2ll"] + 2 * count * np.log((table["bic"] - table["neg2ll"]) / count),
        }
    return Result("Information criteria", table.assign(**added, caic=table["bic"] + count))


def row_statistics(model: Model, table: pd.DataFrame, statistics: Sequence[str], alpha: float = 0.05) -> Result:
    """OBSTATS and INFLUENCE. Predictions are on the scale of the response."""
    scored = score(model, table, {f" {name}": name for name in statistics}, scale="response", alpha=alpha)
    columns = scored.iloc[:, -len(statistics) :].rename(columns=str.strip)
    columns.index = (columns.index + 1).rename("Obs") if columns.index.dtype.kind == "i" else columns.index
    return Result("Statistics of each observation", columns)


def classification(model: Model, cutoffs: Sequence[float] | None = None) -> Result:
    """CTABLE. Each trial is classified by a one-step estimate of the fit without it."""
    found = Outcomes.of(model)
    solution = parts_of(model).fit.solution
    if len(found.labels) > 2 or solution.link != "logit":
        raise LinfitError("CTABLE is supported for a binary response with the logit link.")
    predicted = model.predict().table.loc[found.index]
    chance = found.chances[:, :1]
    variance = (predicted["se"].to_numpy() ** 2 * found.weights)[:, None]
    shift = ([1, 0] - chance) * variance / (1 - chance * (1 - chance) * variance)
    without = special.expit(predicted[["estimate"]].to_numpy() - shift)
    if cutoffs is None:
        cutoffs = (np.arange(np.floor(without.min() * 50), np.ceil(without.max() * 50) + 1) / 50).tolist()
    events, others = found.counts.sum(axis=0)
    hits, alarms = np.array([((without >= cutoff) * found.counts).sum(axis=0) for cutoff in cutoffs]).T
    columns = {"correct_event": hits, "correct_nonevent": others - alarms, "incorrect_event": alarms}
    columns |= {"incorrect_nonevent": events - hits, "correct": 100 * (hits + others - alarms) / (events + others)}
    columns |= {"sensitivity": 100 * hits / events, "specificity": 100 * (1 - alarms / others)}
    return Result("Classification table", pd.DataFrame(columns, pd.Index(cutoffs, name="level")))


def standardized(model: Model, estimates: Result) -> Result:
    """STB for numeric regressors: the slope times their sd, over that of the link's distribution."""
    found = Outcomes.of(model)
    matrix = model.design_matrix("sas")
    spread = {"logit": np.pi / 3**0.5, "probit": 1.0, "cloglog": np.pi / 6**0.5}[parts_of(model).fit.solution.link]
    sizes = found.weighted.sum(axis=1)
    labels = [term.label for term in parts_of(model).fit.layout.terms if term.covariates and not term.factors]
    centred = matrix[labels] - np.average(matrix[labels], axis=0, weights=sizes)
    sd = np.sqrt(sizes @ centred**2 / (found.counts.sum() - 1))
    table = estimates.table.assign(stb=estimates.table["estimate"] * sd.reindex(estimates.table.index) / spread)
    return Result(estimates.title, table, estimates.notes)
