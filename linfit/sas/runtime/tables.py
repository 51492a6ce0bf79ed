"""SAS's tables that gather or rearrange what a model already has."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.errors import LinfitError, check_choice, listed, warn
from linfit.contract.denominators import FTest, Subject
from linfit.contract.links import LINKS
from linfit.design.times import LAGGED
from linfit.inference import anova, overview
from linfit.inference.functions import Functions
from linfit.inference.lsmeans.results import Means
from linfit.inference.scales import transform_columns
from linfit.inference.statements import read_statement, row_labels, row_numbers
from linfit.model import Model
from linfit.report.result import Result
from linfit.sas.runtime.components import nested_anova, nested_mean
from linfit.sas.runtime.criteria import fit_statistics, genmod_fit, logistic_fit
from linfit.sas.runtime.rows import ROW


def _misordered(times: Sequence[Any]) -> bool:
    """Whether texts that differ only in a number, such as "Week 8" and "Week 10", are out of its order."""
    found = [match for time in times if isinstance(time, str) and (match := re.fullmatch(r"(\D*)(\d+)(\D*)", time))]
    return any(
        (a[1], a[3]) == (b[1], b[3]) and a.string < b.string and int(a[2]) > int(b[2]) for a, b in pairwise(found)
    )


def _class_levels(model: Model, rows: pd.DataFrame | None = None) -> Result:
    found = overview.class_levels(model._fit)
    notes = []
    terms = [term for term in model._fit.layout.terms if term.factors]
    if rows is not None and (
        short := [term.label for term in terms if len(rows[list(term.factors)].drop_duplicates()) > len(term.cells)]
    ):
        notes.append(
            f"Some levels or cells of {listed(short)} have rows but no usable response. They take no coefficient "
            "here, though SAS may keep their places. Check lists of coefficients with the E option."
        )
        warn(notes[0])
    if (residual := model._fit.layout.residual) and residual.structure in LAGGED and _misordered(residual.times):
        notes.append(
            f"Text sorts by its characters, so time runs {listed(residual.times)}, and lags are counted in that "
            "order. Use a numeric visit, or ORDER=DATA."
        )
        warn(notes[-1])
    return Result(found.title, found.table.drop(ROW, errors="ignore"), notes)


def _observations(model: Model, read: int) -> Result:
    layout = model._fit.layout
    counts = {"read": read, "used": len(model._rows("NObs").rows)} | ({"frequencies": layout.n} if layout.freq else {})
    notes = [*layout.notes, *model._fit.solution.notes]
    if incomplete := read - counts["used"] - layout.n_dropped:
        notes.append(f"Rows dropped for a missing value of a class variable, or of another response: {incomplete:,}.")
    return Result(f"Observations for {layout.formula}", pd.DataFrame(counts, index=["rows"]), notes)


def _covariance_tests(model: Model, alpha: float = 0.05) -> Result:
    found = model.covariance_parameters(alpha=alpha)
    variances = model._fit.solution.variances
    assert variances is not None
    z = (found.table["variance"] / found.table["se"]).to_numpy()
    p = np.where(variances.wald, 2 * special.ndtr(-np.abs(z)), special.ndtr(-z))
    note = "The Wald tests are one-sided for a parameter that is bounded at 0. They need a large sample."
    return Result(found.title, found.table.assign(z=z, p=p), [*found.notes, note])


def _residual_matrices(model: Model, correlation: bool = False) -> Result:
    variances = model._fit.solution.variances
    groups = list(variances.residual) if variances else [""]
    found = [model.residual_covariance(group or None, correlation=correlation) for group in groups]
    if len(found) == 1:
        return found[0]
    table = pd.concat([result.table for result in found], keys=groups)
    return Result(
        f"{found[0].title.partition(' of ')[0]} of the residuals, by group", table, found[0].notes, statistics=False
    )


def _reference_coefficients(model: Model, alpha: float = 0.05) -> Result:
    found = model.coefficients("sas", alpha=alpha)
    layout = model._fit.layout
    last = [
        label
        for term in layout.terms
        for label in layout.labels(term, term.cells[(term.cells == term.cells.max(axis=0, initial=0)).any(axis=1)])
    ]
    notes = [note for note in found.notes if not note.startswith("SAS coding")]
    notes += ["Reference coding: each level is compared with the last."] * bool(last)
    return Result(found.title, found.table.drop(last), notes)


def _joint_tests(model: Model) -> Result:
    fit = model._fit
    numbers = anova.tested_terms(model._fit)
    labels = [fit.layout.terms[number].label for number in numbers]
    kept = fit.span.kept
    found = []
    for number, label in zip(numbers, labels, strict=True):
        functions = Functions.working(fit, fit.span.basis[kept[fit.layout.owners[kept] == number]], Subject((label,)))
        found.append(functions.test() if functions.estimable.all() else FTest(len(functions)))
    note = "Under reference coding, a term within an interaction is tested at the reference levels of the others."
    return Result("Joint tests", anova.tests_table(found, labels), [*anova.common_notes(fit), note])


def _global_tests(model: Model) -> Result:
    stats = model.stats
    wald = anova.overall_test(model._fit)
    squares = {
        "Likelihood ratio": stats.get("null_neg2ll", np.nan) - stats.get("neg2ll", np.nan),
        "Score": stats.get("score", np.nan),
    }
    if "null_deviance" in stats:
        squares["Likelihood ratio"] = stats["null_deviance"] - stats["deviance"]
    plain = model._options.get("survey") is None and wald.df
    found = {name: FTest(wald.df, np.inf, value / wald.df) for name, value in squares.items() if plain and value >= 0}
    table = anova.tests_table([*found.values(), wald], [*found, "Wald"])
    return Result("Tests that all coefficients are 0", table, anova.common_notes(model._fit))


def _odds_ratios(model: Model, alpha: float = 0.05) -> Result:
    layout = model._fit.layout
    rows = dict[str, Any]()
    for term in layout.terms:
        name = term.label
        others = [v for other in layout.terms if other is not term for v in other.variables]
        if (
            len(term.variables) != 1
            or name.startswith("I(")
            or any(v == name or v.startswith(f"I({name}^") for v in others)
        ):
            continue
        if term.factors:
            *levels, last = layout.factors[name].levels
            rows |= {f"{name} {level} vs {last}": {name: {level: 1, last: -1}} for level in levels}
        else:
            rows[name] = {name: 1}
    notes = ["Variables that are in an interaction have no odds ratio of their own."]
    if not rows:
        return Result("Odds ratios", pd.DataFrame(columns=["estimate", "lower", "upper"], dtype=float), notes)
    found = model.estimate(list(rows.values()), list(rows), alpha=alpha)
    with np.errstate(over="ignore"):
        table = found.table[["estimate", "lower", "upper"]].apply(np.exp)
    return Result("Odds ratios", table, [*found.notes, *notes * any(len(t.variables) > 1 for t in layout.terms)])


def _coefficients(model: Model, rows: Any, labels: Any, divisor: Any = 1, means: Means | None = None) -> Result:
    if means is None:
        matrix = read_statement(model._fit, rows, divisor)[2]
    else:
        weights = np.array([means._weights(row) for row in rows]) / row_numbers("divisor", divisor, len(rows))[:, None]
        matrix = weights @ means.L.to_numpy()
    table = pd.DataFrame(matrix, index=row_labels(labels, len(matrix)), columns=model._fit.layout.parameter_labels)
    return Result("Coefficients of the fixed effects", table, statistics=False)


_TABLES: dict[str, Callable[..., Result]] = {
    "ClassLevels": _class_levels,
    "NObs": _observations,
    "FitStatistics": fit_statistics,
    "GenmodFit": genmod_fit,
    "LogisticFit": logistic_fit,
    "CovParms": _covariance_tests,
    "R": _residual_matrices,
    "ReferenceCoding": _reference_coefficients,
    "JointTests": _joint_tests,
    "GlobalTests": _global_tests,
    "OddsRatios": _odds_ratios,
    "Coef": _coefficients,
    "NestedANOVA": nested_anova,
    "NestedMean": nested_mean,
}


def describe(model: Model, name: str, **options: Any) -> Result:
    """A table of SAS's that is no method of a model.

    ================= =============================== ==========================================================
    name              options                         table
    ================= =============================== ==========================================================
    "ClassLevels"     `rows`                          the levels; a warning if `rows` has cells that were lost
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
    ================= =============================== ==========================================================
    """
    return _TABLES[check_choice("table", name, _TABLES)](model, **options)


def covariate_means(model: Model) -> dict[str, float]:
    """The mean of each covariate, for `at=`, as AT MEANS asks."""
    return {name: mean for name, (mean, _, _) in model._fit.layout.variables.items()}


def by_position(model: Model, effect: str, entries: Sequence[Sequence[float]]) -> dict[Any, float]:
    """Coefficients by level, from SAS's `[1, 2 1]`: each entry is a coefficient, then its levels' positions from 1."""
    layout = model._fit.layout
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

    With a `model`, its inverse link is applied, as ILINK asks, and the new columns start with `mean`.
    """
    prefix, link = ("exp", "log") if model is None else ("mean", model._fit.solution.link)
    names = [name for name in ("estimate", "se", "lower", "upper", "lower_adj", "upper_adj") if name in result.table]
    columns = {name: result.table[name].to_numpy() for name in names}
    transform_columns(columns, LINKS[link])
    extended = copy.copy(result)
    extended.table = result.table.assign(**{f"{prefix}_{n}".removesuffix("_estimate"): v for n, v in columns.items()})
    return extended
