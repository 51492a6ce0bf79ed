"""The power of an F test."""

from __future__ import annotations

import numpy as np
from scipy import special

from linfit.contract.expectation import ExpectedTest

_CHI_SQUARE_DF = 1e8
_MOST_TERMS = 2000


def critical_f(alpha: float, df: float, den_df: float) -> float:
    if den_df > _CHI_SQUARE_DF:
        return float(special.chdtri(df, alpha) / df)
    # This form keeps its digits at a tiny alpha, where 1 − alpha would not.
    share = special.betaincinv(den_df / 2, df / 2, alpha)
    return float(den_df * (1 - share) / (df * share)) if share > 0 else np.inf


def power_of_test(test: ExpectedTest, alpha: float) -> float:
    if test.inflation is None:
        return f_power(alpha, test.df, test.den_df, test.noncentrality, test.lack_of_fit)
    if not test.den_df > 0:
        return np.nan
    return float(special.fdtrc(test.df, test.den_df, critical_f(alpha, test.df, test.den_df) / test.inflation))


def f_power(alpha: float, df: float, den_df: float, noncentrality: float, lack_of_fit: float = 0.0) -> float:
    """P(F > its critical value). `lack_of_fit` is the noncentrality of the denominator."""
    from scipy import stats

    if not (df > 0 and den_df > 0 and noncentrality >= 0):
        return np.nan
    critical = critical_f(alpha, df, den_df)
    # SciPy's noncentral F is wrong at a noncentrality of exactly 0, and fails at a huge one.
    noncentrality = min(max(noncentrality, 1e-30), 1e9)
    if den_df > _CHI_SQUARE_DF:
        return float(stats.ncx2.sf(critical * df, df, noncentrality))
    # A noncentral denominator is a Poisson mixture of central ones with 2j more df.
    half = lack_of_fit / 2
    counts = np.zeros(1)
    weights = np.ones(1)
    if half > 0:
        reach = 9 * half**0.5 + 12
        counts = np.arange(np.floor(max(0, half - reach)), half + reach, np.ceil(2 * reach / _MOST_TERMS))
        weights = stats.poisson.pmf(counts, half)
    degrees = den_df + 2 * counts
    with np.errstate(divide="ignore"):  # SciPy 1.12 raises the flag at 2 df, with the right result
        tails = stats.ncf.sf(critical * degrees / den_df, df, degrees, noncentrality)
    return float(np.average(tails, weights=weights))
