"""PROC UNIVARIATE."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special, stats

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError
from linfit.report.result import Result
from linfit.sas import limits
from linfit.sas.descriptive.sample import STATISTICS, Sample, Tables
from linfit.sas.descriptive.summary import Request, Summary, output_columns

_MOMENTS = ("n", "sumwgt", "mean", "sum", "std", "var", "skewness", "kurtosis", "uss", "css", "cv", "stderr")
_MEASURES = ("mean", "median", "mode", "std", "var", "range", "qrange")
_LEVELS = {
    "100% Max": 1, "99%": 0.99, "95%": 0.95, "90%": 0.9, "75% Q3": 0.75, "50% Median": 0.5, "25% Q1": 0.25, "10%": 0.1,
    "5%": 0.05, "1%": 0.01, "0% Min": 0,
}  # fmt: skip
_LARGEST_SHAPIRO = 2000
_EXACT_RANKS = 20
# Stephens's upper percentage points of the modified statistics, for an estimated mean and variance.
_POINTS = {
    "Kolmogorov-Smirnov": {0.775: 0.15, 0.819: 0.1, 0.895: 0.05, 0.955: 0.025, 1.035: 0.01},
    "Cramer-von Mises": {0.074: 0.25, 0.091: 0.15, 0.104: 0.1, 0.126: 0.05, 0.148: 0.025, 0.179: 0.01, 0.201: 0.005},
    "Anderson-Darling": {0.47: 0.25, 0.561: 0.15, 0.631: 0.1, 0.752: 0.05, 0.873: 0.025, 1.035: 0.01, 1.159: 0.005},
}


def _each_value(sample: Sample) -> Array:
    if sample.n > limits.VALUES:
        raise LinfitError(f"The frequencies add to more than {limits.VALUES:,}, too many for the tests on ranks.")
    return np.repeat(sample.values, sample.counts.astype(int))


def sign_test(sample: Sample, null: float = 0.0) -> tuple[float, float]:
    above, below = sample.counts[sample.values > null].sum(), sample.counts[sample.values < null].sum()
    if not above + below:
        return np.nan, np.nan
    return (above - below) / 2, min(1.0, 2 * float(stats.binom.cdf(min(above, below), above + below, 0.5)))


def signed_rank_test(sample: Sample, null: float = 0.0) -> tuple[float, float]:
    """Exact for up to 20 values, and by Iman's t approximation beyond."""
    differences = _each_value(sample) - null
    # Values that differ by rounding error alone, as residuals do, are ties.
    differences = np.round(differences / (np.abs(differences).max(initial=0) or 1), 12)
    differences = differences[differences != 0]
    n = len(differences)
    ranks = stats.rankdata(np.abs(differences))
    if not n:
        return np.nan, np.nan
    statistic = float(ranks[differences > 0].sum() - n * (n + 1) / 4)
    if n > _EXACT_RANKS:
        t = statistic * np.sqrt((n - 1) / (n * (ranks @ ranks) / 4 - statistic**2))
        return statistic, float(2 * special.stdtr(n - 1, -abs(t)))
    chances = np.ones(1)
    for doubled in np.rint(2 * ranks).astype(int):
        chances = (np.pad(chances, (0, doubled)) + np.pad(chances, (doubled, 0))) / 2
    distances = np.abs(np.arange(len(chances)) / 2 - n * (n + 1) / 4)
    return statistic, float(chances[distances >= abs(statistic) - 1e-9].sum())


def normality_tests(sample: Sample) -> pd.DataFrame:
    """The p-values of the tests on the distribution function are read from a table, so `bound` may be < or >."""
    values = _each_value(sample)
    n = len(values)
    rows = {}
    if n >= 3 and sample.std > 0:
        if n <= _LARGEST_SHAPIRO:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                w, p = stats.shapiro((values - sample.mean) / sample.std)
            rows["Shapiro-Wilk"] = (w, "", p)
        z = (values - values.mean()) / values.std(ddof=1)
        u = special.ndtr(z)
        ranks = np.arange(1, n + 1)
        d = max((ranks / n - u).max(), (u - (ranks - 1) / n).max())
        w2 = ((u - (2 * ranks - 1) / (2 * n)) ** 2).sum() + 1 / (12 * n)
        a2 = -n - (2 * ranks - 1) @ (special.log_ndtr(z) + special.log_ndtr(-z[::-1])) / n
        factors = (np.sqrt(n) - 0.01 + 0.85 / np.sqrt(n), 1 + 0.5 / n, 1 + 0.75 / n + 2.25 / n**2)
        for (name, points), statistic, factor in zip(_POINTS.items(), (d, w2, a2), factors, strict=True):
            modified = statistic * factor
            bound = ">" if modified < min(points) else "<" if modified > max(points) else ""
            rows[name] = (statistic, bound, np.interp(modified, list(points), list(points.values())))
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=["statistic", "bound", "p"])


def _normality(sample: Sample, column: str) -> float:
    tests = normality_tests(sample)
    return float(tests[column].iloc[0]) if len(tests) else np.nan


KEYWORDS: dict[str, Callable[[Sample], float]] = STATISTICS | {
    "msign": lambda s: sign_test(s)[0],
    "probm": lambda s: sign_test(s)[1],
    "signrank": lambda s: signed_rank_test(s)[0],
    "probs": lambda s: signed_rank_test(s)[1],
    "normal": lambda s: _normality(s, "statistic"),
    "probn": lambda s: _normality(s, "p"),
}


def _values(sample: Sample, names: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame({name: STATISTICS[name](sample) for name in names}, index=[""])


def _tables(
    sample: Sample, numbers: Codes, null: float, asked: Collection[str]
) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """`numbers` are those of the sample's rows in the data set."""
    yield "Moments", "Moments", _values(sample, _MOMENTS)
    yield "BasicMeasures", "Basic statistical measures", _values(sample, _MEASURES)
    if "cibasic" in asked:
        margin = sample.margin(sample.alpha / 2)
        (lower, upper) = sample.sd_limits()
        rows = [(sample.mean, sample.mean - margin, sample.mean + margin), (sample.std, lower, upper)]
        rows.append((sample.std**2, lower**2, upper**2))
        limits = pd.DataFrame(rows, ["Mean", "Std Deviation", "Variance"], ["estimate", "lower", "upper"])
        yield "BasicIntervals", f"{100 * (1 - sample.alpha):g}% confidence limits assuming normality", limits
    tests = {"Student's t": (sample.t(null), sample.p(null))}
    if not sample.is_weighted:
        tests |= {"Sign": sign_test(sample, null), "Signed Rank": signed_rank_test(sample, null)}
    location = pd.DataFrame(list(tests.values()), list(tests), ["statistic", "p"])
    yield "TestsForLocation", f"Tests for location: Mu0 = {null:g}", location
    if "normal" in asked and not sample.is_weighted:
        yield "TestsForNormality", "Tests for normality", normality_tests(sample)
    quantiles = pd.DataFrame({"estimate": map(sample.quantile, _LEVELS.values())}, index=list(_LEVELS))
    yield "Quantiles", f"Quantiles (definition {sample.definition})", quantiles
    ends = {"lowest": slice(5), "highest": slice(-5, None)}
    extremes = {
        f"{end}{part}": own[rows]
        for end, rows in ends.items()
        for part, own in (("", sample.values), ("_obs", numbers))
    }
    yield "ExtremeObs", "Extreme observations", pd.DataFrame(extremes, index=range(1, min(5, len(numbers)) + 1))
    if sample.nmiss:
        share = 100 * sample.nmiss / (sample.n + sample.nmiss)
        yield "MissingValues", "Missing values", pd.DataFrame({"count": sample.nmiss, "percent": share}, index=["."])
    if "freq" in asked:
        counts = pd.Series(sample.counts).groupby(sample.values).sum()
        shares = {"percent": 100 * counts / sample.n, "cum_percent": 100 * counts.cumsum() / sample.n}
        yield "Frequencies", "Frequency counts", pd.DataFrame({"count": counts, **shares})
    if "fitted" in asked:
        fitted = pd.DataFrame({"estimate": [sample.mean, sample.std]}, index=["Mu", "Sigma"])
        yield "ParameterEstimates", "Parameters for the normal distribution", fitted
        tests_of_fit = normality_tests(sample).drop("Shapiro-Wilk", errors="ignore")
        yield "GoodnessOfFit", "Goodness-of-fit tests for the normal distribution", tests_of_fit


def univariate_tables(
    table: pd.DataFrame,
    asked: Collection[str] = (),
    nulls: Sequence[float] = (0,),
    fitted: Collection[str] = (),
    **options: object,
) -> Tables:
    """`fitted` are the variables whose histogram has a normal curve; a star stands for all."""
    summary = Summary(table, **options)  # type: ignore[arg-type]
    numbers = table.index.to_numpy() + 1 if table.index.dtype.kind == "i" else np.arange(1, len(table) + 1)
    for at, name in enumerate(summary.names):
        null = nulls[at] if at < len(nulls) else nulls[0] if len(nulls) == 1 else 0
        own = [*asked, "fitted"] if name in fitted or "*" in fitted else asked
        for levels, rows in summary.groups(summary.classes):
            sample = summary.sample(name, rows)
            about = ", ".join([name, *(f"{key} = {level}" for key, level in levels.items())])
            for ods, title, frame in _tables(sample, numbers[rows][sample.rows], null, own):
                yield ods, Result(f"{title}: {about}", frame)


def univariate_output(
    table: pd.DataFrame,
    requests: Sequence[Request],
    points: Sequence[float] = (),
    prefixes: Sequence[str] = (),
    suffixes: Sequence[str] = (),
    **options: object,
) -> pd.DataFrame:
    """`points`, `prefixes` and `suffixes` are PCTLPTS=, PCTLPRE= and PCTLNAME=."""
    summary = Summary(table, **options)  # type: ignore[arg-type]
    columns = output_columns(summary, requests, autoname=False)
    suffixes = [*suffixes, *(f"{point:g}".replace(".", "_") for point in points[len(suffixes) :])]
    records = []
    for levels, rows in summary.groups(summary.classes):
        samples = {name: summary.sample(name, rows) for name in summary.names}
        records.append(levels | {new: KEYWORDS[key](samples[name]) for new, (key, name) in columns.items()})
        for prefix, sample in zip(prefixes, samples.values(), strict=False):
            records[-1] |= {prefix + end: sample.quantile(at / 100) for at, end in zip(points, suffixes, strict=False)}
    return pd.DataFrame(records)
