"""JMP's power details for a term of a fitted least-squares model."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.errors import LinfitError, check_alpha
from linfit.contract.denominators import MeanSquares, Subject
from linfit.contract.solution import Fit
from linfit.design.hypotheses import hypothesis
from linfit.inference.anova import ROMAN
from linfit.report.result import Result
from linfit.simulation.arguments import check_count, check_not_negative, check_positive, checked_type, one_or_more
from linfit.simulation.noncentral import critical_f, f_power

OBSERVED_POWER = (
    "Warning: power at the observed effect only restates the p-value. It is no evidence for or against an effect; "
    "read the confidence limits of the effect for that. To plan, give the delta that would matter."
)


def power_details(fit: Fit, text: str, alpha: Any, sigma: Any, delta: Any, n: Any, kind: int | None) -> Result:
    layout = fit.layout
    solution = fit.solution
    rank = fit.span.rank
    if not isinstance(solution.denominator, MeanSquares) or solution.sums is None or layout.random:
        raise LinfitError(
            f"Power details need ordinary least-squares tests, which this model ({solution.method}) does not have. "
            "Use linfit.power or linfit.planning.simulated_power."
        )
    number = layout.term_number(text)
    kind = checked_type(kind) or solution.default_type
    label = layout.terms[number].label
    rows = hypothesis(layout, fit.span, number, kind).rows
    test = solution.denominator.test(rows, rows @ solution.coefficients, solution.covariance, Subject((label,), kind))
    if not test.df or (np.isnan(test.F) and sigma is None):
        remedy = "Give sigma=." if test.df else "Choose another term."
        raise LinfitError(f"{label} has no F test in this model, and so no power details. {remedy}")
    assert test.ss is not None
    observed = (solution.denominator.residual.ms**0.5, (test.ss / layout.n) ** 0.5, layout.n)
    settings = itertools.product(
        one_or_more("alpha", alpha, lambda _, value: check_alpha(value)),
        one_or_more("sigma", observed[0] if sigma is None else sigma, check_positive),
        one_or_more("delta", observed[1] if delta is None else delta, check_not_negative),
        one_or_more("n", layout.n if n is None else n, lambda option, value: check_count(option, value, rank + 1)),
    )
    records = []
    for level, sd, effect, size in settings:
        record = {"alpha": level, "sigma": sd, "delta": effect, "n": size}
        record["power"] = f_power(level, test.df, size - rank, size * (effect / sd) ** 2)
        record["lsn"] = _least_significant_number(level, test.df, rank, effect / sd)
        record["lsv"] = sd * (test.df * critical_f(level, test.df, size - rank) / size) ** 0.5
        if test.df == 1:
            record["lsv_estimate"] = record["lsv"] * float(np.linalg.norm(rows)) * layout.n**0.5
        if sigma is None and delta is None:
            record |= _adjusted_power(level, test.df, test.den_df, test.F, size / layout.n, size - rank)
        records.append(record)
    notes = [
        *solution.caveats,
        OBSERVED_POWER * (delta is None),
        f"delta is √(type {ROMAN[kind]} sum of squares / n). lsn is the least n, and lsv the least delta, at which a "
        "sample with just these values is significant; the power there is only about a half.",
        "lsv_estimate is the lsv as a slope, or as a difference between levels." * (test.df == 1),
        "adjusted_power corrects the bias of the observed noncentrality; lower and upper limit the power."
        * (sigma is None and delta is None),
    ]
    return Result(f"Power details for {label}", pd.DataFrame(records, index=[label] * len(records)), notes)


def _least_significant_number(alpha: float, df: int, rank: int, ratio: float) -> float:
    """The n, not rounded, at which an effect of `ratio` standard deviations has p = alpha."""
    from scipy.optimize import brentq

    if ratio < 1e-12:
        return np.inf

    def excess(n: float) -> float:
        return float(special.fdtrc(df, n - rank, n * ratio**2 / df)) - alpha

    low = high = rank + 1.0
    while excess(high) > 0:
        low = high
        high = 2 * high
    return float(brentq(excess, low, high)) if high > low else low


def _adjusted_power(alpha: float, df: int, den_df: float, ratio: float, growth: float, new_df: int) -> dict[str, float]:
    """Power at the unbiased estimate of the noncentrality, and at its conservative confidence limits."""
    margin = critical_f(alpha, df, den_df) ** 0.5
    noncentralities = {
        "adjusted_power": max(0, df * ratio * (den_df - 2) / den_df - df) if den_df > 2 else np.nan,
        "lower": df * max(0, ratio**0.5 - margin) ** 2,
        "upper": df * (ratio**0.5 + margin) ** 2,
    }
    return {name: f_power(alpha, df, new_df, growth * value) for name, value in noncentralities.items()}
