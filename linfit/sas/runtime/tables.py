"""SAS's tables that gather or rearrange what a model already has."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import pandas as pd

from linfit._base.errors import LinfitError, check_choice, listed, warn
from linfit.contract.links import LINKS
from linfit.covariance import STRUCTURES
from linfit.inference import overview
from linfit.inference.estimates import Estimates
from linfit.inference.lsmeans.results import Means
from linfit.inference.scales import transform_columns
from linfit.model import Model
from linfit.model.base import parts_of
from linfit.report.result import Result
from linfit.sas.rows import ROW
from linfit.sas.runtime import categorical, coding, criteria, further, least_squares
from linfit.sas.runtime.components import nested_anova, nested_mean
from linfit.sas.runtime.criterion_selection import CriterionSelection
from linfit.sas.runtime.parts import design_of, layout_of
from linfit.sas.runtime.regression import reg_coefficients


def _misordered(times: Sequence[Any]) -> bool:
    """Whether texts that differ only in a number, such as "Week 8" and "Week 10", are out of its order."""
    found = [match for time in times if isinstance(time, str) and (match := re.fullmatch(r"(\D*)(\d+)(\D*)", time))]
    return any(
        (a[1], a[3]) == (b[1], b[3]) and a.string < b.string and int(a[2]) > int(b[2]) for a, b in pairwise(found)
    )


def _class_levels(model: Model, rows: pd.DataFrame | None = None) -> Result:
    found = overview.class_levels(parts_of(model).fit)
    notes = []
    terms = [term for term in layout_of(model).terms if term.factors]
    if rows is not None and (
        short := [term.label for term in terms if len(rows[list(term.factors)].drop_duplicates()) > len(term.cells)]
    ):
        notes.append(
            f"Some levels or cells of {listed(short)} have rows but no usable response. They take no coefficient "
            "here, though SAS may keep their places. Check lists of coefficients with the E option."
        )
        warn(notes[0])
    if (
        (residual := layout_of(model).residual)
        and STRUCTURES[residual.structure].lagged
        and _misordered(residual.times)
    ):
        notes.append(
            f"Text sorts by its characters, so time runs {listed(residual.times)}, and lags are counted in that "
            "order. Use a numeric visit, or ORDER=DATA."
        )
        warn(notes[-1])
    return Result(found.title, found.table.drop(ROW, errors="ignore"), notes)


def _observations(model: Model, read: int) -> Result:
    layout = layout_of(model)
    counts = {"read": read, "used": len(design_of(model, "NObs").rows)} | (
        {"frequencies": layout.n} if layout.freq else {}
    )
    notes = [*layout.notes, *parts_of(model).fit.solution.notes]
    if incomplete := read - counts["used"] - layout.n_dropped:
        notes.append(f"Rows dropped for a missing value of a class variable, or of another response: {incomplete:,}.")
    return Result(f"Observations for {layout.formula}", pd.DataFrame(counts, index=["rows"]), notes)


def _covariance_tests(model: Model, alpha: float = 0.05) -> Result:
    return model.covariance_parameters(alpha=alpha, test=True)


def _residual_matrices(model: Model, correlation: bool = False) -> Result:
    return model.residual_covariance("all", correlation=correlation)


def _coefficients(model: Model, rows: Any, labels: Any, divisor: Any = 1, means: Means | None = None) -> Result:
    if means is None:
        matrix = model.estimate(rows, labels, divisor=divisor).L
    else:
        matrix = means.contrast(rows, labels=labels).L.div(divisor, axis=0)
    return Result("Coefficients of the fixed effects", matrix, statistics=False)


def _linear_test(model: Model, estimates: Estimates, label: str) -> Result:
    found = estimates.joint_test()
    table = found.table.set_axis([label])
    if "ms" in table:
        table = table.assign(den_ms=table["ms"] / table["F"])
    return Result("Test of linear hypotheses", table, found.notes)


_TABLES: dict[str, Callable[..., Result]] = {
    "ClassLevels": _class_levels,
    "NObs": _observations,
    "FitStatistics": criteria.fit_statistics,
    "CriterionSelection": CriterionSelection,
    "RegFit": criteria.reg_fit,
    "GenmodFit": criteria.genmod_fit,
    "LogisticFit": categorical.logistic_fit,
    "GoodnessOfFit": categorical.goodness_of_fit,
    "GlobalTests": categorical.global_tests,
    "CovParms": _covariance_tests,
    "R": _residual_matrices,
    "CovB": further.coefficient_covariances,
    "Cov": further.estimate_covariances,
    "AsyCov": further.parameter_covariances,
    "V": further.marginal_covariances,
    "ChiSq": further.with_chi_square,
    "Ratio": further.with_ratios,
    "InfoCrit": further.information_criteria,
    "ObStats": further.row_statistics,
    "Classification": further.classification,
    "Standardized": further.standardized,
    "ReferenceCoding": coding.reference_coefficients,
    "JointTests": coding.joint_tests,
    "OddsRatios": coding.ratios,
    "Coef": _coefficients,
    "LinearTest": _linear_test,
    "RegCoefficients": reg_coefficients,
    "Absorbed": least_squares.absorbed_coefficients,
    "WithIntercept": least_squares.with_intercept,
    "Balanced": least_squares.balanced_anova,
    "HOVFTest": least_squares.variance_test,
    "BoxCox": least_squares.box_cox,
    "NestedANOVA": nested_anova,
    "NestedMean": nested_mean,
}


def describe(model: Model, name: str, **options: Any) -> Result:
    """A table of SAS's that is no method of a model.

    Parameters
    ----------
    model : Model
    name : str
        One of these, or another that `translate_sas` writes.

        ================= =============================== ======================================================
        name              options                         table
        ================= =============================== ======================================================
        "ClassLevels"     `rows`                          the levels; a warning if `rows` has cells that are lost
        "NObs"            `read`                          the rows read and used, with the notes on the fit
        "FitStatistics"   `subject`, whose count BIC uses R², CV, root MSE and mean; or the likelihood's criteria
        "GenmodFit"       `family`                        those criteria, with GENMOD's Scale or Dispersion
        "LogisticFit"                                     LOGISTIC's criteria, without and with the covariates
        "CovParms"        `alpha`                         covariance parameters with COVTEST's Wald tests
        "R"               `correlation`                   the residual matrix of each group
        "ReferenceCoding" `alpha`                         the coefficients under PARAM=REF
        "JointTests"                                      a Wald test of each term's coefficients under PARAM=REF
        "GlobalTests"                                     tests that all coefficients are 0
        "OddsRatios"      `alpha`                         per unit, or against the last level
        "Coef"            `rows`, `labels`, `divisor`     the L of `estimate`; with `means`, of their `lsmestimate`
        "NestedANOVA"                                     PROC NESTED's table, from an EMS model of type 1
        "NestedMean"                                      its overall mean
        ================= =============================== ======================================================
    **options
        Those of the table.

    Returns
    -------
    Result

    Examples
    --------
    >>> import linfit.sas
    >>> m = linfit.fit("y ~ C(A)", linfit.datasets.load("nested"))
    >>> linfit.sas.describe(m, "FitStatistics").table.columns.tolist()
    ['r2', 'cv', 'sigma', 'mean']
    """
    return _TABLES[check_choice("table", name, _TABLES)](model, **options)


def covariate_means(model: Model) -> dict[str, float]:
    """The mean of each covariate, for `at=`, as AT MEANS asks.

    Parameters
    ----------
    model : Model

    Returns
    -------
    dict

    Examples
    --------
    >>> import linfit.sas
    >>> linfit.sas.covariate_means(linfit.fit("y ~ x", {"y": [1, 3, 2], "x": [1, 2, 6]}))
    {'x': 3.0}
    """
    return {name: mean for name, (mean, _, _) in layout_of(model).variables.items()}


def by_position(model: Model, effect: str, entries: Sequence[Sequence[float]]) -> dict[Any, float]:
    """Coefficients by level, from SAS's `[1, 2 1]`.

    Parameters
    ----------
    model : Model
    effect : str
    entries : list of lists
        Each is a coefficient, then the positions of its levels, counted from 1.

    Returns
    -------
    dict

    Examples
    --------
    >>> import linfit.sas
    >>> m = linfit.fit("y ~ A", {"y": [1, 3, 2, 5], "A": list("aabb")})
    >>> linfit.sas.by_position(m, "A", [(1, 2), (-1, 1)])
    {('b',): 1, ('a',): -1}
    """
    layout = layout_of(model)
    found = dict[Any, float]()
    factors = [layout.factors[name] for name in layout.variables_in(effect) if name in layout.factors]
    for value, *positions in entries:
        pairs = list(zip(factors, positions, strict=False))
        if len(positions) != len(factors) or any(at not in range(1, len(f.levels) + 1) for f, at in pairs):
            counts = " and ".join(f"{len(factor.levels)} of {factor.name}" for factor in factors)
            raise LinfitError(f"{effect} has no levels at the positions {positions}. There are {counts}.")
        cell = tuple(factor.levels[int(at) - 1] for factor, at in pairs)
        found[cell] = found.get(cell, 0) + value
    return found


def back_transformed(result: Result, model: Model | None = None) -> Result:
    """An estimates table with the columns `exp exp_se exp_lower exp_upper`, as EXP and ODDSRATIO ask.

    Parameters
    ----------
    result : Result
    model : Model, optional
        With it, its inverse link is applied, as ILINK asks, and the new columns start with `mean`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import linfit.sas
    >>> m = linfit.fit("y ~ x", {"y": [1, 3, 2, 6], "x": [1, 2, 3, 4]}, family="poisson")
    >>> linfit.sas.back_transformed(m.coefficients()).table.columns.tolist()[-4:]
    ['exp', 'exp_se', 'exp_lower', 'exp_upper']
    """
    prefix, link = ("exp", "log") if model is None else ("mean", parts_of(model).fit.solution.link)
    names = [name for name in ("estimate", "se", "lower", "upper", "lower_adj", "upper_adj") if name in result.table]
    columns = {name: result.table[name].to_numpy() for name in names}
    transform_columns(columns, LINKS[link])
    extended = copy.copy(result)
    extended.table = result.table.assign(**{f"{prefix}_{n}".removesuffix("_estimate"): v for n, v in columns.items()})
    return extended
