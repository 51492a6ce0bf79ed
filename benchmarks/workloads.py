"""The seeded workloads of the speed benchmarks.

Levels are zero-padded text, so that every reader takes them as factors and sorts them alike. A missing observation
is an absent row. `scale` multiplies the rows of the workloads whose growth is measured.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.signal import lfilter
from scipy.spatial import KDTree

Codes = NDArray[np.int64]

SMALL_NESTED_REPEATS = 200
GENES = 10_000


@dataclass(frozen=True)
class Workload:
    """One timed job: its data, its model, and the inference asked for."""

    name: str
    formula: str  # lme4 style
    lsmeans: str | None  # the term whose LS-means are wanted
    df_method: Literal["satterthwaite", "kenward-roger", "residual"]
    repeats: int  # above 1, the response y is replaced by y1, y2, ... in turn
    seed: int
    build: Callable[..., pd.DataFrame]
    type3: bool = True  # is the Type III table part of the job?
    adjust: Literal["tukey"] | None = None  # all pairwise LS-mean differences
    unstructured: str | None = None  # "time | subject" of an unstructured residual
    family: str | None = None

    def frame(self, **options: int) -> pd.DataFrame:
        return self.build(np.random.default_rng(self.seed), **options)


def _labels(prefix: str, codes: Codes) -> NDArray[np.str_]:
    """Turn codes 0, 1, ... into labels such as 'S001', 'S002', ..."""
    count = int(codes.max()) + 1
    width = len(str(count))
    levels = np.array([f"{prefix}{i + 1:0{width}d}" for i in range(count)])
    return levels[codes]


def _skewed(rng: Generator, levels: int, size: int, spread: float) -> Codes:
    """Draw sorted codes with lognormal frequencies; every level occurs."""
    weights = rng.lognormal(0.0, spread, levels)
    counts = 1 + rng.multinomial(size - levels, weights / weights.sum())
    return np.repeat(np.arange(levels), counts)


def small_nested(rng: Generator) -> pd.DataFrame:
    """4 drugs (A) x 3 subjects (B, nested in A) x 2 readings; many responses."""
    subject = np.repeat(np.arange(12), 2)
    drug = subject // 3
    responses = {
        f"y{i + 1}": 10 + 0.8 * drug + rng.normal(0, 1.5, 12)[subject] + rng.normal(0, 1, 24)
        for i in range(SMALL_NESTED_REPEATS)
    }
    return pd.DataFrame({"A": _labels("a", drug), "B": _labels("b", subject % 3), **responses})


def slopes(rng: Generator, scale: int = 1) -> pd.DataFrame:
    """5,000 subjects in 3 arms, 6 to 14 visits each at jittered times."""
    subjects = 5_000 * scale
    visits = rng.integers(6, 15, subjects)
    subject = np.repeat(np.arange(subjects), visits)
    time = np.concatenate([np.arange(n) for n in visits]) + rng.uniform(0, 0.5, subject.size)
    arm = rng.choice(3, subjects, p=[0.4, 0.35, 0.25])[subject]
    u = rng.multivariate_normal([0, 0], [[4, 0.3], [0.3, 0.25]], subjects, method="cholesky")
    y = 20 + 0.1 * arm + u[subject, 0] + (0.5 + 0.03 * arm + u[subject, 1]) * time
    y += rng.normal(0, 1.5, subject.size)
    return pd.DataFrame({"subject": _labels("s", subject), "arm": _labels("arm", arm), "time": time, "y": y})


def crossed(rng: Generator) -> pd.DataFrame:
    """75,000 ratings, 3,000 students x 1,100 lecturers in 14 departments.

    Students take most lectures in a home department; no pair occurs twice.
    """
    rows, students, lecturers, depts = 75_000, 3_000, 1_100, 14
    dept_of = _skewed(rng, depts, lecturers, 0.3)
    popularity = rng.lognormal(0, 0.8, lecturers)
    student = _skewed(rng, students, rows, 0.5)
    picks = []
    for count, home in zip(np.bincount(student), rng.choice(dept_of, students), strict=True):
        weights = popularity * np.where(dept_of == home, 50.0, 1.0)
        picks.append(rng.choice(lecturers, count, replace=False, p=weights / weights.sum()))
    lecturer = np.concatenate(picks)
    dept = dept_of[lecturer]
    service = rng.binomial(1, rng.uniform(0.2, 0.7, depts)[dept])
    y = 3.2 + rng.normal(0, 0.1, depts)[dept] + service * rng.normal(-0.05, 0.05, depts)[dept]
    y += rng.normal(0, 0.33, students)[student] + rng.normal(0, 0.51, lecturers)[lecturer]
    y += rng.normal(0, 1.18, rows)
    return pd.DataFrame(
        {
            "student": _labels("s", student),
            "lecturer": _labels("l", lecturer),
            "dept": _labels("d", dept),
            "service": _labels("v", service),
            "y": y,
        }
    )


def deep_nested(rng: Generator, scale: int = 1) -> pd.DataFrame:
    """1,000,000 readings on 50,000 wafers in 5,000 lots; 4 processes, by lot."""
    rows, wafers, lots = 1_000_000 * scale, 50_000 * scale, 5_000 * scale
    wafer = _skewed(rng, wafers, rows, 0.4)
    lot = _skewed(rng, lots, wafers, 0.4)[wafer]
    process = rng.choice(4, lots, p=[0.4, 0.3, 0.2, 0.1])[lot]
    y = 100 + 0.1 * process + rng.normal(0, 2, lots)[lot] + rng.normal(0, 1, wafers)[wafer]
    y += rng.normal(0, 1.5, rows)
    return pd.DataFrame(
        {
            "process": _labels("p", process),
            "lot": _labels("l", lot),
            "wafer": _labels("w", wafer),
            "y": y,
        }
    )


def variety_trial(rng: Generator) -> pd.DataFrame:
    """200 genotypes x 3 replicates x 4 sites, blocks of 10 plots, 5% missing."""
    genotypes, reps, sites, block_size = 200, 3, 4, 10
    plot = np.arange(genotypes * reps * sites)
    site = plot // (genotypes * reps)
    genotype = np.concatenate([rng.permutation(genotypes) for _ in range(reps * sites)])
    y = 50 + rng.normal(0, 2, genotypes)[genotype] + rng.normal(0, 5, sites)[site]
    y += rng.normal(0, 1.5, plot.size // block_size)[plot // block_size]
    y += rng.normal(0, 1.2, (sites, genotypes))[site, genotype] + rng.normal(0, 2, plot.size)
    frame = pd.DataFrame(
        {
            "site": _labels("e", site),
            "rep": _labels("r", plot // genotypes % reps),
            "block": _labels("b", plot % genotypes // block_size),
            "genotype": _labels("g", genotype),
            "y": y,
        }
    )
    return frame.drop(index=rng.choice(plot, plot.size // 20, replace=False).tolist())


def mmrm(rng: Generator, scale: int = 1) -> pd.DataFrame:
    """1,000 subjects in 2 arms, 8 visits, monotone dropout (missing at random)."""
    subjects, visits = 1_000 * scale, 8
    step = np.arange(visits)
    sd = np.linspace(3, 5, visits)
    covariance = np.outer(sd, sd) * (0.3 + 0.7 * 0.7 ** np.abs(step[:, None] - step))
    error = rng.multivariate_normal(np.zeros(visits), covariance, subjects, method="cholesky")
    base = rng.normal(25, 5, subjects)
    arm = rng.permutation(subjects) % 2
    y = 5 + 0.6 * base[:, None] - (0.3 + 0.2 * arm[:, None]) * step + error
    stays = rng.random((subjects, visits - 1)) > 1 / (1 + np.exp(3 - 0.1 * error[:, :-1]))
    seen = np.column_stack([np.ones(subjects), np.cumprod(stays, axis=1)])
    subject, visit = np.nonzero(seen)
    return pd.DataFrame(
        {
            "subject": _labels("s", subject),
            "arm": _labels("arm", arm[subject]),
            "visit": _labels("v", visit),
            "base": base[subject],
            "y": y[subject, visit],
        }
    )


def factorial_ols(rng: Generator, scale: int = 1) -> pd.DataFrame:
    """1,000,000 rows in an unbalanced 8 x 6 x 5 factorial with one covariate."""
    rows, shape = 1_000_000 * scale, (8, 6, 5)
    a, b, c = np.unravel_index(rng.permutation(_skewed(rng, 240, rows, 0.7)), shape)
    x = rng.normal(10, 2, rows)
    y = 5 + 0.01 * a + 0.02 * b - 0.01 * c + rng.normal(0, 0.02, shape)[a, b, c] + 0.3 * x
    y += rng.normal(0, 2, rows)
    return pd.DataFrame({"A": _labels("a", a), "B": _labels("b", b), "C": _labels("c", c), "x": x, "y": y})


def many_responses(rng: Generator) -> pd.DataFrame:
    """10,000 genes on about 108 samples: 30 subjects in 2 arms, 4 times, 8 batches."""
    subject, time = np.divmod(np.arange(120), 4)
    arm, batch, kept = subject % 2, rng.permutation(120) % 8, rng.random(120) > 0.1
    y = rng.normal(size=(30, GENES))[subject] * rng.lognormal(-0.5, 0.7, GENES)
    y += rng.normal(size=(8, GENES))[batch] * rng.lognormal(-1.2, 0.9, GENES)
    y += rng.normal(size=(120, GENES)) + np.outer(arm * time, rng.normal(0, 0.1, GENES))
    codes = {"subject": subject, "arm": arm, "time": time, "batch": batch}
    factors = pd.DataFrame({name: _labels(name[0], values) for name, values in codes.items()})
    genes = pd.DataFrame(y, columns=[f"y{i + 1}" for i in range(GENES)])
    return pd.concat([factors, genes], axis=1)[kept]


def schools(rng: Generator, scale: int = 1) -> pd.DataFrame:
    """200,000 pupils of 16,000 primary schools, each feeding its 4 nearest of 6,000 secondary schools."""
    rows, primaries, secondaries = 200_000 * scale, 16_000 * scale, 6_000 * scale
    near = KDTree(rng.random((secondaries, 2))).query(rng.random((primaries, 2)), 4)[1]
    primary = _skewed(rng, primaries, rows, 0.5)
    secondary = near[primary, rng.choice(4, rows, p=[0.6, 0.25, 0.1, 0.05])]
    x, group = rng.normal(size=rows), rng.integers(0, 3, rows)
    y = 0.5 * x + 0.01 * group + rng.normal(0, 0.5, primaries)[primary]
    y += rng.normal(0, 0.3, secondaries)[secondary] + rng.normal(0, 1, rows)
    codes = {"primary": primary, "secondary": secondary, "group": group}
    return pd.DataFrame({name: _labels(name[0], values) for name, values in codes.items()}).assign(x=x, y=y)


def multi_site(rng: Generator) -> pd.DataFrame:
    """2,000 random genotypes; each of 40 sites grows 300 of them twice, in blocks of 10."""
    genotypes, sites, grown = 2_000, 40, 300
    chosen = [rng.choice(genotypes, grown, replace=False) for _ in range(sites)]
    genotype = np.concatenate([rng.permutation(own) for own in chosen for _ in range(2)])
    plot = np.arange(genotype.size)
    site, block = plot // (2 * grown), plot // 10
    y = 50 + rng.normal(0, 5, sites)[site] + rng.normal(0, 2, genotypes)[genotype]
    y += rng.normal(0, 1.2, (sites, genotypes))[site, genotype]
    y += rng.normal(0, 1.5, plot.size // 10)[block] + rng.normal(0, 2, plot.size)
    codes = {"site": site, "block": block, "genotype": genotype}
    return pd.DataFrame({name: _labels(name[0], values) for name, values in codes.items()}).assign(y=y)


def maximal(rng: Generator) -> pd.DataFrame:
    """60 subjects x 48 items in a 2 x 2, with four correlated effects for each; 5% missing."""
    subject, item = np.divmod(np.arange(60 * 48), 48)
    a, b = np.array(np.divmod((subject + item) % 4, 2)) - 0.5

    def effects(count: int, sd: list[float]) -> NDArray[np.float64]:
        covariance = (0.3 + 0.7 * np.eye(4)) * np.outer(sd, sd)
        return rng.multivariate_normal(np.zeros(4), covariance, count, method="cholesky")

    own = effects(60, [1, 0.5, 0.4, 0.3])[subject] + effects(48, [0.8, 0.4, 0.3, 0.3])[item]
    y = (np.column_stack([a**0, a, b, a * b]) * (own + np.array([5, 0.3, 0.2, 0.1]))).sum(axis=1)
    y += rng.normal(0, 1.5, a.size)
    frame = pd.DataFrame({"subject": _labels("s", subject), "item": _labels("i", item), "a": a, "b": b, "y": y})
    return frame[rng.random(a.size) > 0.05]


def binary_crossed(rng: Generator) -> pd.DataFrame:
    """1,000 people answer about 48 of 60 items, right or wrong."""
    person, item = np.divmod(np.arange(60_000), 60)
    x, kind = rng.normal(size=1_000)[person], item % 3
    logit = -0.3 + 0.4 * x + 0.3 * kind + rng.normal(0, 1.2, 1_000)[person] + rng.normal(0, 0.6, 60)[item]
    codes = {"person": person, "item": item, "kind": kind}
    frame = pd.DataFrame({name: _labels(name[0], values) for name, values in codes.items()})
    return frame.assign(x=x, y=(rng.logistic(size=x.size) < logit).astype(int))[rng.random(x.size) > 0.2]


def fixed_subjects(rng: Generator) -> pd.DataFrame:
    """A four-period crossover of 2,000 subjects, who are a fixed factor; 10% missing."""
    subject, period = np.divmod(np.arange(8_000), 4)
    treatment = (period + rng.integers(0, 4, 2_000)[subject]) % 4
    y = rng.normal(0, 2, 2_000)[subject] + 0.1 * period + 0.05 * treatment + rng.normal(size=8_000)
    codes = {"subject": subject, "period": period, "treatment": treatment}
    frame = pd.DataFrame({name: _labels(name[0], values) for name, values in codes.items()})
    return frame.assign(y=y)[rng.random(8_000) > 0.1]


def pedigree(rng: Generator) -> pd.DataFrame:
    """100,000 animals in 10 generations, with 100 sires in each; the founders have no parents."""
    size, parts = 10_000, []
    merit, sire, dam = rng.normal(size=size), np.full(size, np.nan), np.full(size, np.nan)
    for generation in range(10):
        first = generation * size + 1
        y = 20 + 0.3 * generation + merit + rng.normal(0, 1.5, size)
        columns = {"id": first + np.arange(size), "sire": sire, "dam": dam, "year": f"y{generation}", "y": y}
        parts.append(pd.DataFrame(columns))
        males, females = rng.integers(0, 100, size), rng.integers(size // 2, size, size)
        merit = (merit[males] + merit[females]) / 2 + rng.normal(0, 0.5**0.5, size)
        sire, dam = first + males, first + females
    return pd.concat(parts).astype({"sire": "Int64", "dam": "Int64"})


def field(rng: Generator) -> pd.DataFrame:
    """1,000 random genotypes on a field of 100 x 50 plots, with a trend both ways; 3% of the plots are lost."""
    trend = rng.normal(size=(150, 100))
    for axis, rho in enumerate((0.7, 0.5)):
        trend = lfilter([(1 - rho**2) ** 0.5], [1, -rho], trend, axis=axis)
    row, column = np.divmod(np.arange(5_000), 50)
    genotype = rng.permutation(5_000) % 1_000
    y = 50 + rng.normal(0, 2, 1_000)[genotype] + 2 * trend[50 + row, 50 + column] + rng.normal(0, 1, 5_000)
    frame = pd.DataFrame({"row": row + 1, "col": column + 1, "genotype": _labels("g", genotype), "y": y})
    return frame[rng.random(5_000) > 0.03]


def long_series(rng: Generator, scale: int = 1) -> pd.DataFrame:
    """One series of 1,500 readings with AR(1) errors."""
    x = rng.normal(size=1_500 * scale)
    return pd.DataFrame({"t": np.arange(len(x)), "x": x, "y": x + lfilter([1], [1, -0.6], rng.normal(size=len(x)))})


def large_crossed(rng: Generator) -> pd.DataFrame:
    """1,000,000 rows of 50,000 users crossed with 5,000 items, and a fixed factor of 4 levels."""
    rows, users, items = 1_000_000, 50_000, 5_000
    user, item = _skewed(rng, users, rows, 0.5), rng.permutation(_skewed(rng, items, rows, 0.8))
    arm = rng.integers(0, 4, rows)
    y = 0.005 * arm + rng.normal(0, 0.4, users)[user] + rng.normal(0, 0.6, items)[item] + rng.normal(0, 1, rows)
    return pd.DataFrame({"user": _labels("u", user), "item": _labels("i", item), "arm": _labels("a", arm), "y": y})


LARGE_CROSSED = Workload("large_crossed", "y ~ arm + (1|user) + (1|item)", None, "satterthwaite", 1, 8, large_crossed)

WORKLOADS: dict[str, Workload] = {
    workload.name: workload
    for workload in (
        Workload(
            name="small_nested",
            formula="y ~ A + (1|A:B)",
            lsmeans=None,
            df_method="satterthwaite",
            repeats=SMALL_NESTED_REPEATS,
            seed=1,
            build=small_nested,
        ),
        Workload(
            name="slopes",
            formula="y ~ arm*time + (time|subject)",
            lsmeans=None,
            df_method="satterthwaite",
            repeats=1,
            seed=2,
            build=slopes,
        ),
        Workload(
            name="crossed",
            formula="y ~ service*dept + (1|student) + (1|lecturer)",
            lsmeans=None,
            df_method="satterthwaite",
            repeats=1,
            seed=3,
            build=crossed,
        ),
        Workload(
            name="deep_nested",
            formula="y ~ process + (1|lot) + (1|wafer)",
            lsmeans=None,
            df_method="satterthwaite",
            repeats=1,
            seed=4,
            build=deep_nested,
        ),
        Workload(
            name="variety_trial",
            formula="y ~ genotype + (1|site) + (1|site:rep:block) + (1|site:genotype)",
            lsmeans="genotype",
            df_method="kenward-roger",
            repeats=1,
            seed=5,
            build=variety_trial,
        ),
        Workload(
            name="mmrm",
            formula="y ~ base + arm*visit",
            lsmeans="arm:visit",
            df_method="kenward-roger",
            repeats=1,
            seed=6,
            build=mmrm,
            type3=False,
            unstructured="visit | subject",
        ),
        Workload(
            name="factorial_ols",
            formula="y ~ A*B*C + x",
            lsmeans="A",
            df_method="residual",
            repeats=1,
            seed=7,
            build=factorial_ols,
            adjust="tukey",
        ),
        Workload(
            name="many_responses",
            formula="y ~ arm*time + (1|subject) + (1|batch)",
            lsmeans=None,
            df_method="satterthwaite",
            repeats=GENES,
            seed=8,
            build=many_responses,
        ),
        Workload(
            name="schools",
            formula="y ~ x + group + (1|primary) + (1|secondary)",
            lsmeans=None,
            df_method="satterthwaite",
            repeats=1,
            seed=9,
            build=schools,
        ),
        Workload(
            name="multi_site",
            formula="y ~ site + (1|genotype) + (1|genotype:site) + (1|block)",
            lsmeans=None,
            df_method="satterthwaite",
            repeats=1,
            seed=10,
            build=multi_site,
        ),
        Workload(
            name="maximal",
            formula="y ~ a*b + (a*b|subject) + (a*b|item)",
            lsmeans=None,
            df_method="satterthwaite",
            repeats=1,
            seed=11,
            build=maximal,
        ),
        Workload(
            name="binary_crossed",
            formula="y ~ x + kind + (1|person) + (1|item)",
            lsmeans=None,
            df_method="residual",
            repeats=1,
            seed=12,
            build=binary_crossed,
            family="binomial",
        ),
        Workload(
            name="fixed_subjects",
            formula="y ~ subject + period + treatment",
            lsmeans="treatment",
            df_method="residual",
            repeats=1,
            seed=13,
            build=fixed_subjects,
            adjust="tukey",
        ),
        Workload(
            name="pedigree",
            formula="y ~ year + (1|id)",
            lsmeans=None,
            df_method="satterthwaite",
            repeats=1,
            seed=14,
            build=pedigree,
        ),
        Workload(
            name="field",
            formula="y ~ 1 + (1|genotype) + ar1(row | 1):ar1(col | 1)",
            lsmeans=None,
            df_method="satterthwaite",
            repeats=1,
            seed=15,
            build=field,
            type3=False,
        ),
        Workload(
            name="long_series",
            formula="y ~ x + ar1(t | 1)",
            lsmeans=None,
            df_method="satterthwaite",
            repeats=1,
            seed=16,
            build=long_series,
        ),
    )
}
