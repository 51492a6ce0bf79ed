"""JMP's power details for a term of a fitted linear model."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.errors import LinfitError, check_alpha
from linfit.contract.denominators import TestedEffect
from linfit.contract.solution import Fit
from linfit.design.hypotheses import ROMAN, hypothesis, sum_of_squares
from linfit.linalg import orthonormal_basis
from linfit.report.result import Result
from linfit.simulation.arguments import check_count, check_not_negative, check_positive, checked_type, one_or_more
from linfit.simulation.noncentral import critical_f, f_power

_ALIKE = 0.2  # in an unbalanced design, terms of one stratum have somewhat different errors and df
OBSERVED_POWER = (
    "Warning: power at the observed effect only restates the p-value. It is no evidence for or against an effect; "
    "read the confidence limits of the effect for that. To plan, give the delta that would matter."
)


Numbers: TypeAlias = float | Iterable[float]


def power_details(
    fit: Fit,
    text: str,
    alpha: Numbers,
    sigma: Numbers | None,
    delta: Numbers | None,
    n: Numbers | None,
    kind: int | None,
) -> Result:
    layout = fit.layout
    solution = fit.solution
    mixed = bool(layout.random or layout.residual)
    if not (solution.least_squares or (mixed and solution.normal and solution.likelihood is not None)):
        raise LinfitError(
            f"Power details suit least-squares, EMS, REML and ML models with their own covariance, and this one "
            f"({solution.method}) is none. Use linfit.planning.simulated_power."
        )
    number = layout.term_number(text)
    kind = checked_type(kind) or solution.default_type
    label = layout.terms[number].label
    if layout.terms[number].random:
        raise LinfitError(f"{label} is random, so it has a variance and no effect size. Use linfit.power.")
    test = _term_test(fit, number, kind)
    if not test.df or (np.isnan(test.F) and (sigma is None or mixed)):
        remedy = "Give sigma=." if test.df and not mixed else "Choose another term."
        raise LinfitError(f"{label} has no F test in this model, and so no power details. {remedy}")
    observed = (test.error**0.5, (test.ss / layout.n) ** 0.5, layout.n)
    stratum = _stratum(fit, test, kind) if mixed else _Stratum(1.0, fit.span.rank)
    settings = itertools.product(
        one_or_more("alpha", alpha, lambda _, value: check_alpha(value)),
        one_or_more("sigma", observed[0] if sigma is None else sigma, check_positive),
        one_or_more("delta", observed[1] if delta is None else delta, check_not_negative),
        one_or_more(
            "n", layout.n if n is None else n, lambda option, value: check_count(option, value, stratum.fewest_rows)
        ),
    )
    records = []
    for level, sd, effect, size in settings:
        den_df = stratum.df(size)
        record = {"alpha": level, "sigma": sd, "delta": effect, "n": size}
        record["power"] = f_power(level, test.df, den_df, size * (effect / sd) ** 2)
        record["lsn"] = _least_significant_number(level, test.df, stratum, effect / sd)
        record["lsv"] = sd * (test.df * critical_f(level, test.df, den_df) / size) ** 0.5
        if test.df == 1:
            length = float(np.linalg.norm(hypothesis(layout, fit.span, number, kind).rows))
            record["lsv_estimate"] = record["lsv"] * length * layout.n**0.5
        if sigma is None and delta is None:
            record |= _adjusted_power(level, test.df, test.den_df, test.F, size / layout.n, den_df)
        records.append(record)
    notes = [
        *solution.caveats,
        OBSERVED_POWER if delta is None else "",
        f"delta is √(type {ROMAN[kind]} sum of squares / n). lsn is the least n, and lsv the least delta, at which a "
        "sample with just these values is significant; the power there is only about a half.",
    ]
    if mixed:
        notes.append(
            f"sigma is the root of the error mean square of {label}, which holds the variances of the units that "
            f"{label} is tested against. A larger n means more of those units, each with as many rows as now."
        )
    if test.df == 1:
        notes.append("lsv_estimate is the lsv as a slope, or as a difference between levels.")
    if sigma is None and delta is None:
        notes.append("adjusted_power corrects the bias of the observed noncentrality; lower and upper limit the power.")
    return Result(f"Power details for {label}", pd.DataFrame(records, index=[label] * len(records)), notes)


@dataclass(frozen=True)
class _TermTest:
    """F = ss / (df · error)."""

    df: int
    den_df: float
    F: float
    ss: float
    error: float


def _term_test(fit: Fit, number: int, kind: int) -> _TermTest:
    solution = fit.solution
    effect = TestedEffect((fit.layout.terms[number].label,), kind)
    if solution.least_squares and (error_term := solution.error_term(effect)) is not None:
        ss, df = sum_of_squares(fit.layout, fit.span, number, kind, solution.coefficients)
        test = solution.denominator.test_of_sum(ss, df, effect)
        return _TermTest(df, test.den_df, test.F, float(ss), error_term.ms)
    rows = hypothesis(fit.layout, fit.span, number, kind).rows
    test = solution.denominator.test(rows, rows @ solution.coefficients, solution.covariance, effect)
    # In a balanced design, an orthonormal contrast has the variance that is the term's error mean square.
    axes = orthonormal_basis(rows.T)
    error = float(np.trace(axes.T @ solution.covariance @ axes)) / max(len(rows), 1)
    return _TermTest(test.df, test.den_df, test.F, test.df * test.F * error, error)


@dataclass(frozen=True)
class _Stratum:
    """A term's error has `share` · n − `taken` df, where `taken` are those of the fixed terms that share it."""

    share: float
    taken: float

    def df(self, n: float) -> float:
        return self.share * n - self.taken

    @property
    def fewest_rows(self) -> int:
        return math.ceil((self.taken + 1) / self.share - 1e-6)


def _stratum(fit: Fit, test: _TermTest, kind: int) -> _Stratum:
    fixed = [number for number, term in enumerate(fit.layout.terms) if not term.random]
    taken = sum(
        other.df
        for other in (_term_test(fit, number, kind) for number in fixed)
        if math.isclose(other.den_df, test.den_df, rel_tol=_ALIKE)
        and math.isclose(other.error, test.error, rel_tol=_ALIKE)
    )
    return _Stratum((test.den_df + taken) / fit.layout.n, taken)


def _least_significant_number(alpha: float, df: int, stratum: _Stratum, ratio: float) -> float:
    """The n, not rounded, at which an effect of `ratio` standard deviations has p = alpha."""
    from scipy.optimize import brentq

    if ratio < 1e-12:
        return np.inf

    def excess(n: float) -> float:
        return float(special.fdtrc(df, stratum.df(n), n * ratio**2 / df)) - alpha

    low = high = float(stratum.fewest_rows)
    while excess(high) > 0:
        low = high
        high = 2 * high
    return float(brentq(excess, low, high)) if high > low else low


def _adjusted_power(
    alpha: float, df: int, den_df: float, ratio: float, growth: float, new_df: float
) -> dict[str, float]:
    """Power at the unbiased estimate of the noncentrality, and at its conservative confidence limits."""
    margin = critical_f(alpha, df, den_df) ** 0.5
    noncentralities = {
        "adjusted_power": max(0, df * ratio * (den_df - 2) / den_df - df) if den_df > 2 else np.nan,
        "lower": df * max(0, ratio**0.5 - margin) ** 2,
        "upper": df * (ratio**0.5 + margin) ** 2,
    }
    return {name: f_power(alpha, df, new_df, growth * value) for name, value in noncentralities.items()}
