"""Tables of F tests."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_choice
from linfit.contract.denominators import FTest, Subject
from linfit.contract.solution import Fit
from linfit.contract.table import Table
from linfit.contract.threads import on_suitable_threads
from linfit.design.hypotheses import Hypothesis, hypothesis
from linfit.design.span import triangularize
from linfit.formula.syntax import column_names, parse_tree, quoted
from linfit.inference.empty_cells import empty_cell_notes
from linfit.inference.functions import Functions
from linfit.report.frames import frame_of
from linfit.report.result import Result

ROMAN = {1: "I", 2: "II", 3: "III", 4: "IV"}


def common_notes(fit: Fit) -> list[str]:
    """What every table of a model must say."""
    return [*fit.solution.caveats, *fit.solution.remarks, fit.solution.denominator.description]


def f_tail(ratio: Array, df: Array, den_df: Array) -> Array:
    """P(F > ratio); an infinite `den_df` gives the chi-square test."""
    large = den_df > 1e10
    return np.where(large, special.chdtrc(df, ratio * df), special.fdtrc(df, np.where(large, 1, den_df), ratio))


def tests_table(tests: Sequence[FTest], index: Any, residual: tuple[float, int] | None = None) -> pd.DataFrame:
    """A row per test, and a last one for the `residual` sum of squares and its df."""
    if residual is not None:
        tests = [*tests, FTest(residual[1], ss=residual[0])]
        index = [*index, "Residual"]
    df = np.array([test.df for test in tests], int)
    den_df, ratio = np.array([(test.den_df, test.F) for test in tests], float).reshape(-1, 2).T
    columns: dict[str, Any] = {"df": df}
    if any(test.ss is not None for test in tests):
        columns["ss"] = np.array([test.ss for test in tests], float)
        columns["ms"] = columns["ss"] / np.where(df > 0, df, np.nan)
    if any(test.error_term for test in tests):
        columns["den_ms"] = np.array([test.den_ms for test in tests], float)
    columns |= {"den_df": den_df, "F": ratio}
    if np.isinf(den_df).any():
        columns["chisq"] = ratio * df
    columns["p"] = f_tail(ratio, df, den_df)
    if "den_ms" in columns:
        columns["error_term"] = [test.error_term or "" for test in tests]
    return frame_of(columns, index)


def tested_terms(fit: Fit) -> list[int]:
    return [number for number, term in enumerate(fit.layout.terms) if term.variables]


def type_of(fit: Fit, kind: int | None) -> int:
    return fit.solution.default_type if kind is None else int(check_choice("type", kind, ROMAN))


def _tested(fit: Fit, number: int, kind: int) -> Hypothesis:
    """A term's hypothesis, made uncorrelated with those of the terms that types I and II leave out, if asked."""
    layout = fit.layout
    span = fit.span
    solution = fit.solution
    tested = hypothesis(layout, span, number, kind)
    if kind > 2 or not solution.conditions_tests or not np.isfinite(solution.covariance).all():
        return tested
    omitted = [i > number if kind == 1 else term.contains(layout.terms[number]) for i, term in enumerate(layout.terms)]
    within = ~np.array(omitted)[layout.owners]
    work, kept = triangularize(np.hstack([span.factor[:, within], np.eye(span.rank)]), span.floors[within])
    rest = work[len(kept) :, within.sum() :]
    covariance = solution.covariance
    if solution.undetermined is not None:  # in the limit, those directions have an infinite variance
        reach, sizes, axes = np.linalg.svd(rest @ solution.undetermined)
        count = int((sizes > 1e-6).sum())
        gains = (tested.rows @ solution.undetermined @ axes[:count].T / sizes[:count]) @ reach[:, :count].T
        tested = replace(tested, rows=tested.rows - gains @ rest)
        rest = reach[:, count:].T @ rest
    gains = tested.rows @ covariance @ rest.T @ np.linalg.pinv(rest @ covariance @ rest.T, 1e-12, hermitian=True)
    rows = tested.rows - gains @ rest
    return replace(tested, rows=rows, matrix=rows @ span.factor)


@on_suitable_threads
def anova(fit: Fit, kind: int | None) -> Result:
    layout = fit.layout
    solution = fit.solution
    kind = type_of(fit, kind)
    tests = []
    labels = []
    notes = common_notes(fit)
    for number in tested_terms(fit):
        label = layout.terms[number].label
        tested = _tested(fit, number, kind)
        estimates = tested.rows @ solution.coefficients
        tests.append(solution.denominator.test(tested.rows, estimates, solution.covariance, Subject((label,), kind)))
        labels.append(label)
        if not solution.determines(tested.rows).all():
            tests[-1] = replace(tests[-1], F=np.nan)
            notes.append(f"{label} has no Wald test, since the data give no finite estimate of its effects.")
        elif not tests[-1].df:
            notes.append(f"{label} has no degrees of freedom of its own, so it is not tested.")
        elif np.isnan(tests[-1].F) and not solution.caveats:
            notes.append(f"{label} has no test: the data give no positive estimate of its error, or too few df for it.")
        if not tested.unique:
            notes.append(f"The type IV hypothesis of {label} is one of several; estimable_functions(4) shows it.")
    residual = (solution.sums.residual, solution.sums.residual_df) if solution.sums else None
    if any(test.ss is None for test in tests):
        residual = None
    notes += [*empty_cell_notes(layout), *_notes_on_terms(fit)]
    if kind >= 3:
        notes += _notes_on_covariates(fit)
    return Result(f"Type {ROMAN[kind]} tests", tests_table(tests, labels, residual), notes)


def ratio_anova(fit: Fit, kind: int, table: Table) -> Result:
    """The table of an estimator's likelihood-ratio tests."""
    df, chisq, den_df = table.values.T
    counted = np.where(df > 0, df, np.nan)
    columns = {"df": df.astype(int), "chisq": chisq, "p": special.chdtrc(counted, chisq)}
    notes = [*common_notes(fit), *empty_cell_notes(fit.layout), *_notes_on_terms(fit)]
    notes += _notes_on_covariates(fit) if kind >= 3 else ()
    if np.isfinite(den_df).any():
        columns |= {"den_df": den_df, "F": chisq / counted, "p_F": f_tail(chisq / counted, counted, den_df)}
        notes.append("chisq is the change of deviance over the dispersion; F and p_F allow for its being estimated.")
    for label, count, value in zip(table.rows, df, chisq, strict=True):
        if np.isnan(value):
            cause = "a fit without it failed" if count else "it has no degrees of freedom of its own"
            notes.append(f"{label} is not tested: {cause}.")
    return Result(f"Type {ROMAN[kind]} likelihood-ratio tests", pd.DataFrame(columns, index=list(table.rows)), notes)


def _notes_on_terms(fit: Fit) -> Iterable[str]:
    """Why the table may lack the rows, or the df, that its reader expects."""
    layout = fit.layout
    if not tested_terms(fit):
        yield "The model has no fixed term to test." + " For the random terms use random_tests()." * bool(layout.random)
    for name, count in layout.few_values.items():
        # One that is also transformed, as in I(x^2), is surely meant as a number.
        readers = {c.label for c in layout.covariates.values() if name in column_names(parse_tree(c.source))}
        if 2 < count <= layout.n / 2 and readers == {name} and any(name in term.covariates for term in layout.terms):
            remedy = f"For a factor write C({quoted(name)})."
            yield f"{name} is numeric, so its {count} values are fitted by a slope. {remedy}"


def _notes_on_covariates(fit: Fit) -> Iterable[str]:
    layout = fit.layout
    plain = {frozenset(term.factors): term.label for term in layout.terms if term.factors and not term.covariates}
    for term in layout.terms:
        if term.covariates and frozenset(term.factors) in plain:
            centred = any(layout.covariates[key].centres for key in layout.products[term.product])
            where = "is at its mean" if centred else "is 0"
            yield f"{plain[frozenset(term.factors)]} is tested where {':'.join(sorted(term.covariates))} {where}."


def whole_model(fit: Fit) -> Result:
    solution = fit.solution
    sums = fit.solution.sums
    if sums is None:
        raise LinfitError(f"{solution.method} has no sums of squares. Use anova() for tests, and compare() for models.")
    test = overall_test(fit)
    model = FTest(test.df, test.den_df, test.F, sums.model)
    rest = [
        FTest(sums.residual_df, ss=sums.residual),
        FTest(sums.model_df + sums.residual_df, ss=sums.model + sums.residual),
    ]
    table = tests_table([model, *rest], ["Model", "Residual", "Total"])
    table.loc["Total", "ms"] = np.nan
    notes = [*solution.caveats, "" if fit.layout.intercept else "Without an intercept the total is uncorrected."]
    if test.ss is None:
        notes += [
            solution.denominator.description,
            "F is the Wald test on that covariance, not a ratio of mean squares.",
        ]
    return Result("Whole model", table, notes)


def overall_test(fit: Fit) -> FTest:
    """The test of everything but the intercept."""
    first = int(fit.layout.intercept)
    solution = fit.solution
    rows = np.eye(fit.span.rank)[first:]
    return solution.denominator.test(rows, solution.coefficients[first:], solution.covariance, Subject())


def estimable_functions(fit: Fit, kind: int) -> Result:
    layout = fit.layout
    kind = int(check_choice("type", kind, ROMAN))
    blocks = [np.zeros((0, layout.size))]
    terms = list[str]()
    rows = list[int]()
    for number in tested_terms(fit):
        matrix = _tested(fit, number, kind).matrix
        scaled = np.abs(matrix / fit.span.scales)
        blocks.append(np.where(scaled < 1e-10 * scaled.max(axis=1, initial=0)[:, None], 0, matrix))
        terms += [layout.terms[number].label] * len(matrix)
        rows += range(1, len(matrix) + 1)
    index = pd.MultiIndex.from_arrays([terms, rows], names=["term", "row"])
    table = pd.DataFrame(np.concatenate(blocks), index=index, columns=layout.parameter_labels)
    return Result(f"Type {ROMAN[kind]} estimable functions", table, empty_cell_notes(layout), statistics=False)


def joint_test(functions: Functions, label: str, null: Array | float = 0.0, notes: Iterable[str] = ()) -> Result:
    """One F test of all the functions. As in SAS, there is none if any of them is not estimable."""
    notes = [*common_notes(functions.fit), *notes]
    if functions.estimable.all():
        test = functions.test(null)
    else:
        empty = functions.test(chosen=np.zeros(0, np.intp))
        test = FTest(0, ss=None if empty.ss is None else np.nan)
        notes += [f"Row {int(np.argmin(functions.estimable)) + 1} is not estimable, so there is no test."]
        notes += empty_cell_notes(functions.fit.layout)
    return Result("Joint test", tests_table([test], [label]), notes)
