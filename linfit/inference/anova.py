"""Tables of F tests."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from linfit._base import memory
from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_choice
from linfit._base.notes import Note, without
from linfit.contract.denominators import FTest, TestedEffect
from linfit.contract.solution import Fit
from linfit.contract.table import Table
from linfit.contract.threads import on_suitable_threads
from linfit.design.hypotheses import ROMAN, hypothesis, sum_of_squares
from linfit.inference.empty_cells import empty_cell_notes
from linfit.inference.functions import Functions
from linfit.inference.notes import centring_notes, common_notes
from linfit.inference.outcomes import joint_rows
from linfit.inference.term_notes import notes_on_terms
from linfit.linalg import triangularize
from linfit.report.frames import frame_of
from linfit.report.result import Result

REFITTING_TESTS = {"lr": "likelihood-ratio", "score": "score"}


def f_tail(ratio: Array, df: Array, den_df: Array) -> Array:
    """P(F > ratio); an infinite `den_df` gives the chi-square test."""
    large = den_df > 1e10
    tail: Array = special.fdtrc(df, np.where(large, 1, den_df), ratio)
    return np.where(large, special.chdtrc(df, ratio * df), tail) if large.any() else tail


def tests_columns(tests: Sequence[FTest], responses: tuple[int, ...] = ()) -> dict[str, Array]:
    """The columns of a table of tests, after any leading axis of `responses`."""

    def column(name: str) -> Array:
        values = np.empty((*responses, len(tests)))
        for position, test in enumerate(tests):
            values[..., position] = np.nan if (value := getattr(test, name)) is None else value
        return values

    df, den_df, ratio = map(column, ("df", "den_df", "F"))
    columns = {"df": df.astype(int)}
    if any(test.ss is not None for test in tests):
        columns["ss"] = column("ss")
        columns["ms"] = columns["ss"] / np.where(df > 0, df, np.nan)
    if any(test.error_term for test in tests):
        columns["den_ms"] = column("den_ms")
    columns |= {"den_df": den_df, "F": ratio}
    if np.isinf(den_df).any():
        columns["chisq"] = ratio * df
    columns["p"] = f_tail(ratio, df, den_df)
    if "den_ms" in columns:
        columns["error_term"] = np.tile([test.error_term or "" for test in tests], (*responses, 1)).tolist()
    return columns


def tests_table(
    tests: Sequence[FTest], index: list[str] | pd.Index, residual: tuple[float, int] | None = None
) -> pd.DataFrame:
    """A row per test, and a last one for the `residual` sum of squares and its df."""
    if residual is not None:
        tests = [*tests, FTest(residual[1], ss=residual[0])]
        index = [*index, "Residual"]
    return frame_of(tests_columns(tests), index)


def tested_terms(fit: Fit) -> list[int]:
    return [number for number, term in enumerate(fit.layout.terms) if term.variables]


def type_of(fit: Fit, kind: int | None) -> int:
    return fit.solution.default_type if kind is None else int(check_choice("type", kind, ROMAN))


def is_conditioned(fit: Fit, kind: int) -> bool:
    """Whether a type's hypotheses depend on the estimates' covariance, and not on the design alone."""
    return kind <= 2 and fit.solution.conditions_tests and bool(np.isfinite(fit.solution.covariance).all())


def _tested_rows(fit: Fit, number: int, kind: int) -> Array:
    """A term's hypothesis, made uncorrelated with those of the terms that types I and II leave out, if asked."""
    layout, span, solution = fit.layout, fit.span, fit.solution
    rows = joint_rows(fit, hypothesis(layout, span, number, kind).rows)
    if not is_conditioned(fit, kind):
        return rows
    omitted = [i > number if kind == 1 else term.contains(layout.terms[number]) for i, term in enumerate(layout.terms)]
    within = ~np.array(omitted)[layout.owners]
    work, kept = triangularize(np.hstack([span.factor[:, within], np.eye(span.rank)]), span.floors[within])
    rest = joint_rows(fit, work[len(kept) :, within.sum() :])
    if solution.undetermined is not None:  # in the limit, those directions have an infinite variance
        reach, sizes, axes = np.linalg.svd(rest @ solution.undetermined)
        count = int((sizes > 1e-6).sum())
        rows = rows - (rows @ solution.undetermined @ axes[:count].T / sizes[:count]) @ reach[:, :count].T @ rest
        rest = reach[:, count:].T @ rest
    inverse = np.linalg.pinv(rest @ solution.covariance @ rest.T, 1e-12, hermitian=True)
    return rows - rows @ solution.covariance @ rest.T @ inverse @ rest


def term_tests(fit: Fit, kind: int) -> tuple[list[FTest], list[str], list[str]]:
    """The test and label of each term, then any row of the residual; and the terms without a finite estimate."""
    solution = fit.solution
    tests = []
    labels = []
    undetermined = []
    for number in tested_terms(fit):
        labels.append(fit.layout.terms[number].label)
        effect = TestedEffect((labels[-1],), kind)
        if solution.least_squares:
            ss, df = sum_of_squares(fit.layout, fit.span, number, kind, solution.coefficients)
            tests.append(solution.denominator.test_of_sum(ss, df, effect))
            continue
        rows = _tested_rows(fit, number, kind)
        tests.append(solution.denominator.test(rows, solution.coefficients @ rows.T, solution.covariance, effect))
        if not solution.determines(rows).all():
            tests[-1] = replace(tests[-1], F=np.nan)
            undetermined.append(labels[-1])
    if solution.sums is not None and all(test.ss is not None for test in tests):
        tests.append(FTest(solution.sums.residual_df, ss=solution.sums.residual))
        labels.append("Residual")
    return tests, labels, undetermined


@on_suitable_threads
def anova(fit: Fit, kind: int | None) -> Result:
    kind = type_of(fit, kind)
    tests, labels, undetermined = term_tests(fit, kind)
    notes = without(common_notes(fit), "ls-means")
    for number, test, label in zip(tested_terms(fit), tests, labels, strict=False):
        if label in undetermined:
            notes.append(f"{label} has no Wald test, since the data give no finite estimate of its effects.")
        elif not test.df:
            notes.append(f"{label} has no degrees of freedom of its own, so it is not tested.")
        elif np.isnan(test.F) and not fit.solution.caveats:
            notes.append(f"{label} has no test: the data give no positive estimate of its error, or too few df for it.")
        if kind == 4 and number != fit.layout.absorbed and not hypothesis(fit.layout, fit.span, number, kind).unique:
            notes.append(f"The type IV hypothesis of {label} is one of several; estimable_functions(4) shows it.")
    return Result(f"Type {ROMAN[kind]} tests", tests_table(tests, labels), notes + notes_on_terms(fit, kind))


def ratio_anova(fit: Fit, kind: int, table: Table, test: str = "lr") -> Result:
    """The table of an estimator's likelihood-ratio or score tests of the terms."""
    return refitted_tests(f"Type {ROMAN[kind]} {REFITTING_TESTS[test]} tests", fit, table, notes_on_terms(fit, kind))


def refitted_tests(title: str, fit: Fit, table: Table, notes: Iterable[str]) -> Result:
    """Likelihood-ratio or score tests, from an estimator's table of df, chisq and den_df."""
    df, chisq, den_df = table.values.T
    counted = np.where(df > 0, df, np.nan)
    columns = {"df": df.astype(int), "chisq": chisq, "p": special.chdtrc(counted, chisq)}
    notes = [*without(common_notes(fit), "ls-means"), *notes, *table.notes]
    if np.isfinite(den_df).any():
        columns |= {"den_df": den_df, "F": chisq / counted, "p_F": f_tail(chisq / counted, counted, den_df)}
        notes.append("chisq is divided by the dispersion; F and p_F allow for its being estimated.")
    for label, count, value in zip(table.rows, df, chisq, strict=True):
        if np.isnan(value):
            cause = "a fit without it failed" if count else "it has no degrees of freedom of its own"
            notes.append(f"{label} is not tested: {cause}.")
    return Result(title, pd.DataFrame(columns, index=list(table.rows)), notes)


def whole_model(fit: Fit) -> Result:
    solution = fit.solution
    sums = solution.sums
    if sums is None:
        raise LinfitError(f"{solution.method} has no sums of squares. Use anova() for tests, and compare() for models.")
    test = overall_test(fit)
    model = FTest(test.df, test.den_df, test.F, sums.model)
    residual = FTest(sums.residual_df, ss=sums.residual)
    total = FTest(sums.model_df + sums.residual_df, ss=sums.model + sums.residual)
    table = tests_table([model, residual, total], ["Model", "Residual", "Total"])
    table.loc["Total", "ms"] = np.nan
    notes = list(solution.caveats)
    if not fit.layout.intercept:
        notes.append(Note("Without an intercept the total is uncorrected.", "uncorrected"))
    if test.ss is None:
        notes.append(solution.denominator.description)
        notes.append("F is the Wald test on that covariance, not a ratio of mean squares.")
    return Result("Whole model", table, notes)


def overall_test(fit: Fit) -> FTest:
    """The test of everything but the intercept."""
    solution = fit.solution
    if solution.sums is not None and solution.least_squares:
        return solution.denominator.test_of_sum(solution.sums.model, solution.sums.model_df, TestedEffect())
    rows = joint_rows(fit, np.eye(fit.span.rank)[int(fit.layout.intercept) :])
    return solution.denominator.test(rows, rows @ solution.coefficients, solution.covariance, TestedEffect())


def estimable_functions(fit: Fit, kind: int) -> Result:
    layout = fit.layout
    kind = int(check_choice("type", kind, ROMAN))
    conditioned = is_conditioned(fit, kind)
    if conditioned and fit.solution.predictors is not None:
        raise LinfitError(f"The type {ROMAN[kind]} hypotheses of this model join its linear predictors. Use type 3.")
    memory.require(
        48.0 * layout.size**2, f"The cause is a table of {layout.size:,} columns. Fit fewer levels to see it."
    )
    blocks = [np.zeros((0, layout.size))]
    rows: list[tuple[str, int]] = []
    for number in tested_terms(fit):
        matrix = hypothesis(layout, fit.span, number, kind).matrix
        if conditioned:
            matrix = fit.span.functions(_tested_rows(fit, number, kind))
        scaled = np.abs(matrix / fit.span.scales)
        blocks.append(np.where(scaled < 1e-10 * scaled.max(axis=1, initial=0)[:, None], 0, matrix))
        rows += [(layout.terms[number].label, row + 1) for row in range(len(matrix))]
    table = pd.DataFrame(
        np.concatenate(blocks), pd.MultiIndex.from_tuples(rows, names=["term", "row"]), layout.parameter_labels
    )
    notes = [*empty_cell_notes(layout), *centring_notes(layout)]
    return Result(f"Type {ROMAN[kind]} estimable functions", table, notes, statistics=False)


def joint_test(functions: Functions, label: str, null: Array | float = 0.0, notes: Iterable[str] = ()) -> Result:
    """One F test of all the functions. As in SAS, there is none if any of them is not estimable."""
    notes = [*common_notes(functions.fit), *notes]
    if functions.estimable.all():
        test = functions.test(null)
    else:
        test = FTest(0, ss=np.nan if functions.fit.solution.least_squares else None)
        notes += [f"Row {int(np.argmin(functions.estimable)) + 1} is not estimable, so there is no test."]
        notes += empty_cell_notes(functions.fit.layout)
    return Result("Joint test", tests_table([test], [label]), notes)
