"""Hunt for cliffs: time seeded models of varied shape and size beside R, and report the worst ratio and the median.

    python benchmarks/cliffs.py [--count 72] [SHAPE ...]

A job is the fit and a test of each term, in CPU seconds on one thread. Exits with 1 if linfit takes over a tenth of a
second and longer than R on any model, or ends with a worse likelihood.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator
from threadpoolctl import threadpool_limits

import linfit

R_PROGRAM = """
suppressMessages({library(lmerTest); library(nlme); library(survival)})
for (package in c("car", "glmmTMB")) loadNamespace(package)
quick <- lmerControl(calc.derivs = FALSE)
tested <- function(fit) {
  if (inherits(fit, c("lmerMod", "gls", "lme"))) anova(fit) else car::Anova(fit, test.statistic = TEST(fit))
  -2 * as.numeric(logLik(fit))
}
TEST <- function(fit) if (inherits(fit, c("glm", "coxph"))) "Wald" else if (inherits(fit, "lm")) "F" else "Chisq"
folder <- commandArgs(TRUE)[1]
calls <- readLines(file.path(folder, "calls.txt"))
d <- data.frame(y = sin(1:40), g = gl(8, 5), x = cos(1:40))
invisible(suppressMessages(tested(lmer(y ~ x + (1 | g), d))))  # the first call loads code
for (i in seq_along(calls)) {
  d <- read.csv(file.path(folder, paste0(i - 1, ".csv")), stringsAsFactors = TRUE)
  start <- sum(proc.time()[1:2])
  value <- tryCatch(suppressMessages(suppressWarnings(tested(eval(str2lang(calls[i]))))), error = function(e) NaN)
  cat(sprintf("%.4f %.6f\\n", sum(proc.time()[1:2]) - start, value))
}
"""


@dataclass(frozen=True)
class Case:
    formula: str
    data: pd.DataFrame
    r_call: str = ""  # by default lmer with the same formula
    options: dict[str, object] = field(default_factory=dict)


def frame(rng: Generator, slopes: str = "", **codes: np.ndarray) -> pd.DataFrame:
    """Each factor adds its effects to y, and that named in `slopes` also has its own slopes on x."""
    rows = len(next(iter(codes.values())))
    x = rng.normal(size=rows)
    arm = rng.integers(0, 3, rows)
    y = 0.3 * x + 0.1 * arm + rng.normal(size=rows)
    for name, own in codes.items():
        effects = rng.normal(0, rng.uniform(0.3, 1.2), (2, own.max() + 1))[:, own]
        y += effects[0] + (0.5 * effects[1] * x if name in slopes else 0)
    labels = {name: np.char.add(name, np.char.zfill(own.astype(str), 6)) for name, own in {"A": arm, **codes}.items()}
    return pd.DataFrame({**labels, "x": x, "z": rng.normal(size=rows), "y": y})


def between(rng: Generator, size: float, low: float, high: float) -> int:
    """About the share `size` of the way from low to high, on a log scale."""
    return int(low * (high / low) ** np.clip(size + rng.uniform(-0.12, 0.12), 0, 1))


def visits(rng: Generator, subjects: int, times: int, kept: float = 0.9) -> pd.DataFrame:
    s, t = np.divmod(np.arange(subjects * times), times)
    data = frame(rng, s=s).assign(t=t + 1, when=t + rng.uniform(0, 0.8, len(t)), v=[f"v{own:04d}" for own in t])
    data["y"] += np.convolve(rng.normal(size=len(t)), 0.7 ** np.arange(8))[: len(t)]
    return data[rng.random(len(t)) < kept]


def crossing(rng: Generator, rows: int, slopes: str = "", **levels: int) -> pd.DataFrame:
    return frame(rng, slopes, **{name: rng.integers(0, count, rows) for name, count in levels.items()})


def one_way(rng: Generator, size: float) -> Case:
    rows = between(rng, size, 60, 100_000)
    return Case("y ~ A + x + (1 | g)", crossing(rng, rows, g=max(6, rows // int(rng.choice([3, 10, 200])))))


def three_levels(rng: Generator, size: float) -> Case:
    rows = between(rng, size, 300, 60_000)
    unit = rng.integers(0, rows // 4, rows)
    return Case("y ~ A + x + (1 | g) + (1 | h) + (1 | k)", frame(rng, g=unit // (rows // 40), h=unit // 5, k=unit))


def two_crossed(rng: Generator, size: float) -> Case:
    rows = between(rng, size, 200, 15_000)
    return Case("y ~ A + x + (1 | g) + (1 | h)", crossing(rng, rows, g=rows // 8, h=rows // int(rng.choice([15, 40]))))


def many_terms(rng: Generator, size: float) -> Case:
    rows = between(rng, size, 300, 8_000)
    levels = dict(zip("ghkmnp", (rows // 10, rows // 30, 20, 9, 6, 4), strict=True))
    return Case(f"y ~ A + x + {' + '.join(f'(1 | {name})' for name in levels)}", crossing(rng, rows, **levels))


def gauge_study(rng: Generator, size: float) -> Case:
    g, h, k, _ = np.indices((between(rng, size, 8, 300), 4, 3, 2)).reshape(4, -1)
    data = frame(rng, g=g, h=h, k=k, gh=g * 4 + h).sample(frac=0.95, random_state=0)
    return Case("y ~ x + (1 | g) + (1 | h) + (1 | k) + (1 | g:h) + (1 | g:k) + (1 | h:k)", data)


def wide_slopes(rng: Generator, size: float) -> Case:
    subjects = between(rng, size, 20, 600)
    return Case("y ~ A*x + z + (A + x + z | g)", crossing(rng, 20 * subjects, "g", g=subjects))


def crossed_slopes(rng: Generator, size: float) -> Case:
    rows = between(rng, size, 400, 12_000)
    return Case("y ~ A + x + (x | g) + (x | h)", crossing(rng, rows, "gh", g=rows // 20, h=rows // 50))


def nested_slopes(rng: Generator, size: float) -> Case:
    rows = between(rng, size, 600, 30_000)
    pupil = rng.integers(0, rows // 5, rows)
    return Case("y ~ A + x + (x | g) + (x | h)", frame(rng, "gh", g=pupil // (rows // 60), h=pupil))


def fixed_varieties(rng: Generator, size: float) -> Case:
    varieties = between(rng, size, 20, 500)
    g = np.concatenate([rng.permutation(varieties) for _ in range(4)])
    return Case(
        "y ~ g + (1 | h) + (1 | k)", frame(rng, g=g, h=np.arange(len(g)) // varieties, k=np.arange(len(g)) // 7)
    )


def fixed_sites(rng: Generator, size: float) -> Case:
    rows = between(rng, size, 2_000, 40_000)
    subject = rng.integers(0, rows // 4, rows)
    return Case("y ~ A + x + h + (1 | g)", frame(rng, g=subject, h=subject % between(rng, size, 10, 150)))


def short_series(rng: Generator, size: float) -> Case:
    call = "gls(y ~ A + x, d, corAR1(form = ~ t | s))"
    return Case("y ~ A + x + ar1(t | s)", visits(rng, between(rng, size, 20, 3_000), 8), call)


def series_and_subjects(rng: Generator, size: float) -> Case:
    call = "lme(y ~ A + x, d, ~ 1 | s, corAR1(form = ~ t | s))"
    return Case("y ~ A + x + (1 | s) + ar1(t | s)", visits(rng, 25, between(rng, size, 6, 150)), call)


def uneven_times(rng: Generator, size: float) -> Case:
    call = "lme(y ~ A + x, d, ~ 1 | s, corExp(form = ~ when | s))"
    return Case("y ~ A + x + (1 | s) + sp_exp(when | s)", visits(rng, between(rng, size, 20, 1_500), 8), call)


def exchangeable(rng: Generator, size: float) -> Case:
    call = "gls(y ~ A + x, d, corCompSymm(form = ~ 1 | s))"
    return Case("y ~ A + x + cs(t | s)", visits(rng, 30, between(rng, size, 4, 200)), call)


def unstructured(rng: Generator, size: float) -> Case:
    call = "gls(y ~ A + v, d, corSymm(form = ~ t | s), varIdent(form = ~ 1 | v))"
    return Case("y ~ A + v + us(t | s)", visits(rng, between(rng, size, 40, 200), between(rng, size, 3, 7)), call)


def unequal_variances(rng: Generator, size: float) -> Case:
    call = "lme(y ~ A + x, d, ~ 1 | s, weights = varIdent(form = ~ 1 | v))"
    return Case("y ~ A + x + (1 | s) + diag(v | s)", visits(rng, between(rng, size, 20, 2_000), 6), call)


def spatial(rng: Generator, size: float) -> Case:
    data = crossing(rng, between(rng, size, 50, 500), g=2)
    data["east"], data["north"] = rng.uniform(0, 10, (2, len(data)))
    distances = np.hypot(*(np.subtract.outer(*[data[axis].to_numpy()] * 2) for axis in ("east", "north")))
    data["y"] += 2 * np.linalg.cholesky(np.exp(-distances / 1.5)) @ rng.normal(size=len(data))
    call = "gls(y ~ A + x, d, corExp(form = ~ east + north, nugget = TRUE))"
    return Case("y ~ A + x + sp_exp(east, north | 1)", data, call, {"nugget": True})


def _generalized(formula: str, data: pd.DataFrame, rng: Generator, family: str) -> Case:
    eta = (data["y"] - data["y"].mean()).to_numpy() / 2
    data["y"] = rng.poisson(np.exp(eta)) if family == "poisson" else (rng.logistic(size=len(eta)) < eta).astype(int)
    call = f"{'glmmTMB::glmmTMB' if '|' in formula else 'glm'}({formula}, data = d, family = {family})"
    return Case(formula, data, call, {"family": family})


def binary_clusters(rng: Generator, size: float) -> Case:
    rows = between(rng, size, 200, 30_000)
    return _generalized("y ~ A + x + (1 | g)", crossing(rng, rows, g=rows // 8), rng, "binomial")


def count_slopes(rng: Generator, size: float) -> Case:
    rows = between(rng, size, 300, 8_000)
    return _generalized("y ~ A + x + (x | g) + (1 | h)", crossing(rng, rows, "g", g=rows // 15, h=20), rng, "poisson")


def logistic(rng: Generator, size: float) -> Case:
    rows = between(rng, size, 500, 100_000)
    return _generalized("y ~ A*x + g", crossing(rng, rows, g=between(rng, size, 4, 60)), rng, "binomial")


def two_fixed(rng: Generator, size: float) -> Case:
    rows = between(rng, size, 100, 10_000)
    data = crossing(rng, rows, g=rows // 20, h=between(rng, size, 4, 100))
    return Case("y ~ g + h + x", data, "lm(y ~ g + h + x, d)")


def factorial(rng: Generator, size: float) -> Case:
    levels = between(rng, size, 2, 9)
    data = crossing(rng, 60 * levels**2, g=levels, h=levels)
    return Case("y ~ A*g*h + x", data, "lm(y ~ A*g*h + x, d)")


def regression(rng: Generator, size: float) -> Case:
    rows, width = between(rng, size, 100, 50_000), between(rng, size, 3, 80)
    data = pd.DataFrame(rng.normal(size=(rows, width + 1)), columns=["y", *(f"x{own}" for own in range(width))])
    return Case("y ~ .", data, "lm(y ~ ., d)")


def survival(rng: Generator, size: float) -> Case:
    data = crossing(rng, between(rng, size, 200, 60_000), g=12)
    data = data.assign(time=np.exp(data["y"]).round(2) + 0.01, event=(rng.random(len(data)) < 0.7).astype(int))
    return Case("Surv(time, event) ~ A + x + g", data, "coxph(Surv(time, event) ~ A + x + g, d)", {"ties": "efron"})


SHAPES: list[Callable[[Generator, float], Case]] = [
    one_way, three_levels, two_crossed, many_terms, gauge_study, wide_slopes, crossed_slopes, nested_slopes,
    fixed_varieties, fixed_sites, short_series, series_and_subjects, uneven_times, exchangeable, unstructured,
    unequal_variances, spatial, binary_clusters, count_slopes, logistic, two_fixed, factorial, regression, survival,
]  # fmt: skip


def r_results(cases: list[Case], folder: Path) -> np.ndarray:
    calls = [case.r_call or f"lmer({case.formula}, d, control = quick)" for case in cases]
    (folder / "calls.txt").write_text("\n".join(calls) + "\n")
    (folder / "time.R").write_text(R_PROGRAM)
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    command = ["Rscript", str(folder / "time.R"), str(folder)]
    done = subprocess.run(command, check=True, capture_output=True, text=True, env=environment)
    return np.array(done.stdout.split(), float).reshape(-1, 2)


def linfit_result(case: Case, data: pd.DataFrame) -> tuple[float, float]:
    start = time.process_time()
    model = linfit.fit(case.formula, data, like="r", **case.options)
    model.anova()
    return time.process_time() - start, model.stats["neg2ll"]


def drawn(count: int, names: list[str]) -> dict[str, Case]:
    """Each shape in turn, in three sizes."""
    cases = {}
    for seed in range(count):
        shape = SHAPES[seed % len(SHAPES)]
        if shape.__name__ in names or not names:
            cases[f"{shape.__name__} {seed}"] = shape(
                np.random.default_rng(seed), (0.1, 0.5, 0.9)[seed // len(SHAPES) % 3]
            )
    return cases


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shapes", nargs="*", metavar="SHAPE", help=", ".join(shape.__name__ for shape in SHAPES))
    parser.add_argument("--count", type=int, default=3 * len(SHAPES))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = drawn(options.count, options.shapes)
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        paths = [Path(name) / f"{number}.csv" for number in range(len(cases))]
        for case, path in zip(cases.values(), paths, strict=True):
            case.data.to_csv(path, index=False, float_format="%.6f")
        peer = r_results(list(cases.values()), Path(name))
        for case in list(cases.values())[: len(SHAPES)]:  # the first call of each kind loads code
            linfit_result(case, case.data)
        ours = np.array(
            [linfit_result(case, pd.read_csv(path)) for case, path in zip(cases.values(), paths, strict=True)]
        )
    table = pd.DataFrame({"rows": [len(case.data) for case in cases.values()], "linfit": ours[:, 0], "R": peer[:, 0]})
    table = table.assign(ratio=table["R"] / table["linfit"], excess=ours[:, 1] - peer[:, 1]).set_axis(list(cases))
    print(table.sort_values("ratio").round(3).to_string())
    table = table[table["excess"].notna()]
    slow = table[table["linfit"] > 0.1]
    print(f"\n{len(table)} models that R fits. Times faster than R: median {table['ratio'].median():.1f}", end=", ")
    print(
        f"worst {table['ratio'].min():.2f}; worst among the {len(slow)} that take over 0.1 s: {slow['ratio'].min():.2f}"
    )
    return int((slow["ratio"] < 1).any() or (table["excess"] > 1e-3).any())


if __name__ == "__main__":
    sys.exit(main())
