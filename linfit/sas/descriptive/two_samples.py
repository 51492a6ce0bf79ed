"""PROC TTEST and PROC NPAR1WAY."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.report.result import Result
from linfit.sas.descriptive.sample import Sample, Tables, numbers_of, sd_limits
from linfit.sas.descriptive.summary import Summary

_EXACT_WORK = 500_000_000


class _Mean(NamedTuple):
    """A mean or a difference of two. `sd` is the one behind `se`, if there is one."""

    estimate: float
    se: float
    df: float
    sd: float

    @classmethod
    def of(cls, sample: Sample) -> _Mean:
        return cls(sample.mean, sample.stderr, sample.n - 1, sample.std)

    def limits(self, alpha: float, sides: str) -> tuple[float, ...]:
        margin = special.stdtrit(self.df, 1 - (alpha / 2 if sides == "2" else alpha)) * self.se
        lower = -np.inf if sides == "l" else self.estimate - margin
        upper = np.inf if sides == "u" else self.estimate + margin
        return self.estimate, lower, upper, self.sd, *sd_limits(self.sd, self.df, alpha)

    def test(self, null: float, sides: str) -> tuple[float, float, float]:
        t = np.divide(self.estimate - null, self.se)
        return (
            self.df,
            t,
            {"2": 2, "l": 1, "u": 1}[sides] * special.stdtr(self.df, {"2": -abs(t), "l": t, "u": -t}[sides]),
        )


def _differences(first: Sample, second: Sample) -> dict[str, _Mean]:
    difference = first.mean - second.mean
    df = np.float64(first.n + second.n - 2)
    pooled = np.sqrt((first.css + second.css) / df)
    a, b = np.square([first.stderr, second.stderr])
    welch = (a + b) ** 2 / (a**2 / (first.n - 1) + b**2 / (second.n - 1))
    return {
        "Pooled": _Mean(difference, pooled * np.sqrt(np.reciprocal([first.sumwgt, second.sumwgt]).sum()), df, pooled),
        "Satterthwaite": _Mean(difference, np.sqrt(a + b), welch, np.nan),
    }


def _ttest(name: str, samples: dict[str, Sample], null: float, sides: str, alpha: float) -> Tables:
    means = {label: _Mean.of(sample) for label, sample in samples.items()}
    tested = _differences(*samples.values()) if len(samples) == 2 else means
    differences = {f"Diff (1-2) {method}": own for method, own in tested.items() if len(samples) == 2}
    rows = [(s.n, s.mean, s.std, s.stderr, s.quantile(0), s.quantile(1)) for s in samples.values()]
    rows += [(np.nan, own.estimate, own.sd, own.se, np.nan, np.nan) for own in differences.values()]
    labels = [*samples, *differences]
    yield (
        "Statistics",
        Result(f"Statistics: {name}", pd.DataFrame(rows, labels, ["n", "mean", "std", "stderr", "min", "max"])),
    )
    limits = [own.limits(alpha, "2" if differences else sides) for own in means.values()]
    limits += [own.limits(alpha, sides) for own in differences.values()]
    frame = pd.DataFrame(limits, labels, ["mean", "lower", "upper", "std", "std_lower", "std_upper"])
    yield "ConfLimits", Result(f"{100 * (1 - alpha):g}% confidence limits: {name}", frame)
    frame = pd.DataFrame([own.test(null, sides) for own in tested.values()], list(tested), ["df", "t", "p"])
    alternative = {"2": "differs from", "l": "is below", "u": "is above"}[sides]
    yield "TTests", Result(f"t tests: {name}", frame, [f"The alternative is that the value {alternative} {null:g}."])
    if differences:
        small, large = sorted(samples.values(), key=lambda sample: sample.std)
        ratio = np.divide(large.std, small.std) ** 2
        p = np.minimum(1, 2 * special.fdtrc(large.n - 1, small.n - 1, ratio))
        frame = pd.DataFrame({"df": large.n - 1, "den_df": small.n - 1, "F": ratio, "p": p}, index=["Folded F"])
        yield "Equality", Result(f"Equality of variances: {name}", frame)


def ttest_tables(
    table: pd.DataFrame, paired: Sequence[tuple[str, str]] = (), null: float = 0, sides: str = "2", **options: object
) -> Tables:
    if paired:
        differences = {f"{a} - {b}": numbers_of(table, a) - numbers_of(table, b) for a, b in paired}
        table = table.assign(**differences)
        options = options | {"var": list(differences)}
    summary = Summary(table, **options)  # type: ignore[arg-type]
    groups = list(summary.groups(summary.classes))
    if summary.classes and len(groups) != 2:
        raise LinfitError(f"The CLASS variable must have two levels, and has {len(groups)}. For more, use PROC GLM.")
    for name in summary.names:
        samples = {str(next(iter(levels.values()), name)): summary.sample(name, rows) for levels, rows in groups}
        yield from _ttest(name, samples, null, sides, summary.alpha)


def tied_scores(values: Array, scores: Array) -> Array:
    """Each value's score by its rank. Equal values share the mean of theirs."""
    _, codes, sizes = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(np.add.reduceat(scores, np.cumsum(sizes) - sizes) / sizes)[codes] if len(values) else values


def savage_scores(ranks: Array, n: int) -> Array:
    return np.cumsum(1 / (n + 1 - ranks)) - 1


_SCORES: dict[str, tuple[str, str, Callable[[Array, int], Array]]] = {
    "wilcoxon": ("Wilcoxon", "KruskalWallisTest", lambda ranks, n: ranks),
    "median": ("Median", "MedianAnalysis", lambda ranks, n: (ranks > (n + 1) / 2).astype(float)),
    "vw": ("VW", "VWAnalysis", lambda ranks, n: special.ndtri(ranks / (n + 1))),
    "savage": ("Savage", "SavageAnalysis", savage_scores),
}


def _exact_tails(scores: Array, size: int, observed: float) -> tuple[float, float]:
    """One- and two-sided p of a sum of `size` of the scores, by counting the subsets with each sum."""
    fractions = [Fraction(score).limit_denominator(2 * len(scores)) for score in scores]
    unit = math.lcm(*(own.denominator for own in fractions))
    whole = [int(own * unit) for own in fractions]
    largest = sum(sorted(whole)[-size:])
    if len(whole) * size * largest > _EXACT_WORK:
        raise LinfitError("These samples are too large for EXACT. Leave it out, and use the normal approximation.")
    ways = np.zeros((size + 1, largest + 1))
    ways[0, 0] = 1
    for score in whole:
        ways[1:, score:] += ways[:-1, : largest + 1 - score].copy()
    chances = ways[-1] / ways[-1].sum()
    gaps = np.arange(largest + 1) / unit - size * scores.mean()
    gap = observed - size * scores.mean()
    side = gaps if gap > 0 else -gaps
    return chances[side >= abs(gap) - 1e-9].sum(), chances[np.abs(gaps) >= abs(gap) - 1e-9].sum()


def _pairwise_ranks(name: str, samples: dict[object, Array]) -> Tables:
    """Dwass, Steel, Critchlow and Fligner: √2 |z| of each pair's own Wilcoxon test is a studentized range."""
    if not 2 < len(samples) <= 30:
        raise LinfitError(f"DSCF takes 3 to 30 levels of the CLASS variable, and {name} has {len(samples)}.")
    rows = {}
    for (a, first), (b, second) in combinations(samples.items(), 2):
        ranks = stats.rankdata(np.concatenate([first, second]))
        sd = np.sqrt(ranks.var(ddof=1) * len(first) * len(second) / len(ranks))
        rows[f"{a} vs. {b}"] = (ranks[: len(first)] - ranks.mean()).sum() / sd
    frame = pd.DataFrame({"z": rows})
    frame["dscf"] = np.sqrt(2) * frame["z"].abs()
    frame["p"] = stats.studentized_range.sf(frame["dscf"], len(samples), np.inf)
    yield "DSCF", Result(f"Dwass, Steel, Critchlow-Fligner comparisons: {name}", frame)


def _one_way(name: str, samples: dict[object, Array]) -> Tables:
    groups = pd.DataFrame([(len(own), own.mean()) for own in samples.values()], list(samples), ["n", "mean"])
    yield "ClassMeans", Result(f"Means: {name}", groups)
    within = sum(len(own) * own.var() for own in samples.values())
    among = groups["n"] @ (groups["mean"] - np.average(groups["mean"], weights=groups["n"])) ** 2
    df = [len(groups) - 1, groups["n"].sum() - len(groups)]
    frame = pd.DataFrame({"df": df, "ss": [among, within], "ms": np.divide([among, within], df)}, ["Among", "Within"])
    frame["F"] = frame["ms"] / frame["ms"].shift(-1)
    yield "ANOVA", Result(f"Analysis of variance: {name}", frame.assign(p=special.fdtrc(*df, frame["F"])))


def _distributions(name: str, samples: dict[object, Array]) -> Tables:
    """EDF. The p values are asymptotic, and for two samples only."""
    values, ties = np.unique(np.concatenate(list(samples.values())), return_counts=True)
    sizes = np.array([len(own) for own in samples.values()])
    n = sizes.sum()
    steps = np.array([np.searchsorted(np.sort(own), values, "right") / len(own) for own in samples.values()])
    spread = sizes @ (steps - ties.cumsum() / n) ** 2
    ks = np.sqrt(spread.max())
    rows = {
        "Kolmogorov-Smirnov": (ks / n**0.5, ks, special.kolmogorov(ks) if len(sizes) == 2 else np.nan),
        "Cramer-von Mises": (spread @ ties / n**2, spread @ ties / n, np.nan),
    }
    if len(sizes) == 2:
        kuiper = np.ptp(steps[0] - steps[1])
        scaled = kuiper * np.sqrt(sizes.prod() / n)
        squares = (np.arange(1, 101) * scaled) ** 2
        p = 2 * (4 * squares - 1) @ np.exp(-2 * squares) if scaled > 0.3 else 1.0
        rows |= {"D": (np.abs(steps[0] - steps[1]).max(), np.nan, np.nan), "Kuiper": (kuiper, scaled, p)}
    frame = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "asymptotic", "p"])
    yield "KSTest", Result(f"Tests of equal distributions: {name}", frame)


def rank_tables(
    table: pd.DataFrame,
    kinds: Sequence[str],
    correct: bool = True,
    exact: Sequence[str] = (),
    **options: object,
) -> Tables:
    summary = Summary(table, order="data", **options)  # type: ignore[arg-type]
    codes, levels = summary.levels[summary.classes[0]]
    for name in summary.names:
        rows = summary.rows[~np.isnan(summary.values[name][summary.rows])]
        present, groups = np.unique(codes[rows], return_inverse=True)
        if len(present) < 2:
            raise LinfitError(f"{name} has values in fewer than two levels of the CLASS variable.")
        if exact and len(present) > 2:
            raise LinfitError("EXACT is supported for two levels of the CLASS variable.")
        samples = {levels[at]: summary.values[name][rows][codes[rows] == at] for at in present}
        for kind in kinds:
            if kind not in _SCORES:
                yield from {"anova": _one_way, "edf": _distributions, "dscf": _pairwise_ranks}[kind](name, samples)
                continue
            label, analysis, score = _SCORES[kind]
            n = len(rows)
            sizes = np.bincount(groups)
            scores = tied_scores(summary.values[name][rows], score(np.arange(1.0, n + 1), n))
            sums = np.bincount(groups, scores)
            expected = sizes * scores.mean()
            variance = scores.var(ddof=1)
            sd = np.sqrt(variance * sizes * (n - sizes) / n)
            columns = {"n": sizes, "sum": sums, "expected": expected, "sd": sd, "mean": sums / sizes}
            yield (
                f"{label}Scores",
                Result(f"{label} scores: {name}", pd.DataFrame(columns, [levels[at] for at in present])),
            )
            if len(present) == 2:
                at = int(sizes.argmin())
                gap = sums[at] - expected[at]
                z = (gap - (0.5 * np.sign(gap) if correct and kind == "wilcoxon" else 0)) / sd[at]
                tails = {"Normal": special.ndtr(-abs(z)), "t": special.stdtr(n - 1, -abs(z))}
                tests = [(sums[at], z, tail, 2 * tail) for tail in tails.values()]
                frame = pd.DataFrame(tests, list(tails), ["statistic", "z", "p_one_sided", "p"])
                frame = frame[: 1 + (kind == "wilcoxon")].copy()
                if kind in exact:
                    frame.loc["Exact"] = (sums[at], np.nan, *_exact_tails(scores, sizes[at], sums[at]))
                yield f"{label}Test", Result(f"{label} two-sample test: {name}", frame)
            chisq = ((sums - expected) ** 2 / sizes).sum() / variance
            df = len(present) - 1
            frame = pd.DataFrame({"chisq": chisq, "df": df, "p": stats.chi2.sf(chisq, df)}, index=[name])
            yield analysis, Result("Kruskal-Wallis test" if kind == "wilcoxon" else f"{label} one-way analysis", frame)
