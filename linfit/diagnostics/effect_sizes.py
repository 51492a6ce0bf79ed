"""Eta and omega squared, as PROC GLM's EFFECTSIZE option defines them."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.errors import LinfitError, check_alpha
from linfit.contract.solution import Fit
from linfit.diagnostics.requirements import least_squares_sums
from linfit.inference.anova import anova
from linfit.report.result import Result

_LARGE_NONCENTRALITY = 1e6


def effect_sizes(fit: Fit, kind: int | None, alpha: float) -> Result:
    if fit.layout.random:
        raise LinfitError(
            "Eta and omega squared are for models without random terms. "
            "Use icc() or lsmeans().diff(), or for within-subject factors linfit.repeated()."
        )
    sums = least_squares_sums(fit, "effect_sizes()")
    n = fit.layout.n
    tail = check_alpha(alpha) / 2
    tests = anova(fit, kind)
    terms = tests.table.iloc[:-1]
    df, ss, ratio = (terms[name].to_numpy(float) for name in ("df", "ss", "F"))
    ss = np.where(df > 0, ss, np.nan)
    error = sums.residual / sums.residual_df if sums.residual else np.nan
    total = sums.model + sums.residual or np.nan
    columns = {
        "df": df.astype(int),
        "eta2": ss / total,
        "omega2": (ss - df * error) / (total + error),
        "partial_eta2": ss / (ss + sums.residual_df * error),
        "partial_omega2": (ss - df * error) / (ss + (n - df) * error),
    }
    for name, probability in (("lower", 1 - tail), ("upper", tail)):
        found = np.array([_noncentrality(f, q, sums.residual_df, probability) for f, q in zip(ratio, df, strict=True)])
        columns[name] = found / (found + n)
    notes = [f"The {100 * (1 - alpha):.6g}% limits are for the partial measures, from the noncentral F.", *tests.notes]
    return Result(
        tests.title.replace("tests", "effect sizes"), pd.DataFrame(columns, index=terms.index), notes, level=1 - alpha
    )


def _noncentrality(ratio: float, df: float, den_df: float, probability: float) -> float:
    """The noncentrality at which F is below `ratio` with this probability; 0 if even the central F falls short."""
    from scipy import optimize, stats

    def excess(noncentrality: float) -> float:
        if 0 < noncentrality < _LARGE_NONCENTRALITY:
            return float(stats.ncf.cdf(ratio, df, den_df, noncentrality)) - probability
        # Patnaik's central F: exact at 0, and as good as exact where the series is too long to sum.
        mean = df + noncentrality
        own_df = mean / (1 + noncentrality / mean)
        scaled = ratio * df / mean
        if own_df > 1e10 * den_df:  # older SciPy loses F's tail here, where the numerator no longer varies
            return float(special.chdtrc(den_df, den_df / scaled)) - probability
        return float(special.fdtr(own_df, den_df, scaled)) - probability

    if not np.isfinite(ratio):
        return np.nan
    if excess(0) <= 0:
        return 0.0
    high = max(1.0, ratio * df)
    while excess(high) > 0:
        high *= 2
    return float(optimize.brentq(excess, 0, high, rtol=1e-12))
