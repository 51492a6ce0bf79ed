"""Fit seeded awkward designs, and look for a fit that claims convergence while something else does better.

    python benchmarks/awkward_designs.py [--count 1000] [--structured 600]

`count` models with random terms are compared with lme4, if R is there. The `structured` ones have residual structures,
nuggets, unbounded variances or negative binomial counts; each is compared with the models nested in it, and with
second starts. Exits with 1 on any crash, or any converged fit that is worse by more than 1e-4.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import linfit

TERMS = [
    "(1 | g)",
    "(1 | g) + (1 | g:h)",
    "(1 | g) + (1 | k)",
    "(1 | g) + (1 | k) + (1 | g:k)",
    "(x | g)",
    "(1 | g) + (0 + x | g)",
    "(x | g) + (1 | k)",
    "(x + z | g)",
]
KINDS = ["tiny", "very unbalanced", "near the boundary", "extreme scales"]
SPREADS = {"near the boundary": (0, 0, 1e-4, 0.1, 0.3), "extreme scales": (1e-4, 1, 1e2, 1e4)}
R_PROGRAM = """
folder <- commandArgs(TRUE)[1]
suppressMessages(library(lme4))
jobs <- read.csv(file.path(folder, "jobs.csv"))
rows <- read.csv(file.path(folder, "rows.csv"), stringsAsFactors = TRUE)
rows <- split(rows, rows$seed)
value <- function(i) tryCatch({
  d <- droplevels(rows[[as.character(jobs$seed[i])]])
  fit <- suppressMessages(suppressWarnings(lmer(as.formula(jobs$formula[i]), d, REML = jobs$method[i] == "reml",
                                                control = lmerControl(calc.derivs = FALSE))))
  -2 * as.numeric(logLik(fit))
}, error = function(e) NaN)
writeLines(sprintf("%.12f", sapply(seq_len(nrow(jobs)), value)))
"""


def design(seed: int) -> tuple[str, str, pd.DataFrame]:
    """A formula, a method and data."""
    rng = np.random.default_rng(seed)
    kind, terms = KINDS[seed % 4], TERMS[seed // 4 % 8]
    width = 1 + ("x" in terms) + ("z" in terms)
    groups = rng.integers(3, 6) if kind == "tiny" else rng.integers(4, 20)
    if kind == "very unbalanced":
        sizes = np.minimum(1 + rng.pareto(0.8, groups) * 2, 150).astype(int)
    else:
        sizes = rng.integers(2, 5 if kind == "tiny" else 9, groups)
    sizes[0] += max(0, width * groups + 5 - sizes.sum())  # lme4 wants more rows than random effects
    g = np.repeat(np.arange(groups), sizes)
    n = len(g)
    h, k, a = rng.integers(0, 2, n), rng.permutation(n) % rng.integers(2, 6), rng.permutation(n) % 2
    x, z = rng.normal(size=(2, n))
    sd = rng.choice(SPREADS.get(kind, (0, 0.5, 1, 3)), 5) * [name in terms for name in "ghkxz"]
    u = rng.normal(size=(3, groups))
    if kind == "near the boundary":
        u[1] = rng.choice([-1, 1]) * u[0]
    y = a + x + sd[0] * u[0, g] + sd[3] * u[1, g] * x + sd[4] * u[2, g] * z + rng.normal(size=n)
    y += sd[1] * rng.normal(size=(groups, 2))[g, h] + sd[2] * rng.normal(size=6)[k]
    if kind == "extreme scales":
        y = (y + rng.choice([0, 1e5])) * 10.0 ** rng.integers(-8, 9)
        x = (x + rng.choice([0, 100])) * 10.0 ** rng.integers(-3, 4)
    labels = {name: [f"{name}{code}" for code in codes] for name, codes in {"A": a, "g": g, "h": h, "k": k}.items()}
    return f"y ~ A + x + {terms}", "ml" if seed % 5 == 0 else "reml", pd.DataFrame({**labels, "x": x, "z": z, "y": y})


def lme4_values(count: int) -> np.ndarray:
    designs = [design(seed) for seed in range(count)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        jobs = [(seed, formula, method) for seed, (formula, method, _) in enumerate(designs)]
        pd.DataFrame(jobs, columns=["seed", "formula", "method"]).to_csv(folder / "jobs.csv", index=False)
        pd.concat(data.assign(seed=seed) for seed, (_, _, data) in enumerate(designs)).to_csv(folder / "rows.csv")
        (folder / "fit.R").write_text(R_PROGRAM)
        done = subprocess.run(["Rscript", str(folder / "fit.R"), name], check=True, capture_output=True, text=True)
    return np.array(done.stdout.split(), float)


def outcome(seed: int, peer: float) -> tuple[str, float]:
    """What happened, and linfit's −2 log-likelihood less lme4's."""
    formula, method, data = design(seed)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", linfit.LinfitWarning)
            model = linfit.fit(formula, data, method)
            model.summary()
    except linfit.LinfitError:
        return "refused, " + ("as by lme4" if np.isnan(peer) else "but lme4 fits"), np.nan
    except Exception:
        return "crashed", np.nan
    gap = model.stats["neg2ll"] - peer
    verdict = "lme4 fails" if np.isnan(peer) else "worse" if gap > 1e-4 else "better" if gap < -1e-4 else "equal"
    return (verdict, gap) if model.stats["converged"] else ("not converged, and says so", np.nan)


RANDOM = "(1 | s)"
PLAIN = ("", {})
STRUCTURED: list[tuple[str, dict[str, object], list[tuple[str, dict[str, object]]]]] = [
    (f"{RANDOM} + sp_exp(week | s)", {}, [(RANDOM, {}), ("sp_exp(week | s)", {})]),
    (f"{RANDOM} + ar1(t | s)", {}, [(RANDOM, {}), ("ar1(t | s)", {})]),
    ("sp_exp(week | s)", {"nugget": True}, [PLAIN, ("sp_exp(week | s)", {}), (RANDOM, {})]),
    ("ar1(t | s)", {"nugget": True}, [PLAIN, ("ar1(t | s)", {}), (RANDOM, {})]),
    ("sp_gau(week | s)", {"nugget": True}, [PLAIN, (RANDOM, {})]),
    ("sp_sph(week | s)", {}, [PLAIN]),
    (f"{RANDOM} + sp_pow(week | s)", {"nugget": True}, [(RANDOM, {}), (f"{RANDOM} + sp_pow(week | s)", {})]),
    ("arma11(t | s)", {}, [("ar1(t | s)", {}), ("cs(t | s)", {})]),
    ("toeph(t | s)", {}, [("toep(t | s)", {}), ("ar1h(t | s)", {}), ("csh(t | s)", {})]),
    ("fa(t | s, 1)", {}, [("diag(t | s)", {}), (RANDOM, {})]),
    ("ar1(t | c)&Random", {}, [PLAIN, ("(1 | c)", {}), ("(1 | c:t)", {})]),
    ("(week | s) + diag(t | s)", {}, [("(week | s)", {}), (f"{RANDOM} + diag(t | s)", {})]),
    ("(week | s)", {"bounded": False}, [("(week | s)", {}), (RANDOM, {"bounded": False})]),
    (f"{RANDOM} + (1 | c:t)", {"bounded": False}, [(f"{RANDOM} + (1 | c:t)", {}), (RANDOM, {"bounded": False})]),
    ("", {"family": "negative-binomial"}, [("", {"family": "poisson"})]),
]


def series(seed: int) -> pd.DataFrame:
    """Subjects in centres at uneven weeks, with any mix of a subject's effect, serial correlation and noise."""
    rng = np.random.default_rng(seed)
    subjects, times = rng.choice([10, 20, 40]), rng.choice([4, 5, 7])
    s, t = np.divmod(np.arange(subjects * times), times)
    weeks = np.array([0, 1, 2, 4, 8, 12, 20.0])[:times]
    root = np.linalg.cholesky(np.exp(-np.abs(weeks[:, None] - weeks) / rng.choice([1e-3, 1e-3, 1, 5, 50])))
    y = (rng.normal(size=(subjects, times)) @ root.T).ravel() + rng.choice([0, 0, 1]) * rng.normal(size=len(s))
    y += rng.choice([0, 0.5, 2]) * rng.normal(size=subjects)[s] + rng.choice([0, 1]) * rng.normal(size=(5, 7))[s % 5, t]
    # Counts whose arms differ in size and in spread, which gives the profile of θ more than one peak.
    means, shapes = rng.choice([0.5, 5, 200], 3)[s % 3], rng.choice([0.3, 3, 1e6], 3)[s % 3]
    counts = rng.poisson(means * rng.gamma(shapes, 1 / shapes))
    data = pd.DataFrame({"s": s, "c": s % 5, "t": t, "week": weeks[t], "arm": np.array(list("abc"))[s % 3]})
    return data.assign(y=y, count=counts)[rng.random(len(s)) > rng.choice([0, 0.15])]


def structured_outcome(seed: int) -> str:
    terms, options, smaller = STRUCTURED[seed % len(STRUCTURED)]
    data = series(seed)
    counts = "family" in options

    def fit(terms: str, options: dict[str, object]) -> linfit.Model:
        formula = " + ".join(filter(None, ["count ~ arm" if counts else "y ~ arm + week", terms]))
        return linfit.fit(formula, data, None if counts else "ml" if seed % 7 == 0 else "reml", **options)

    def value(terms: str, options: dict[str, object]) -> float:
        try:
            other = fit(terms, options)
        except linfit.LinfitError:
            return np.inf
        return other.stats["neg2ll"] if other.stats["converged"] else np.inf

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", linfit.LinfitWarning)
        try:
            model = fit(terms, options)
            model.summary()
        except linfit.LinfitError:
            return "refused"
        except Exception:
            return "crashed"
        if not model.stats["converged"]:
            return "not converged, and says so"
        rivals = {"worse than a nested model": [value(*own) for own in smaller]}
        if counts:
            rivals["worse than another θ"] = negative_binomial_profile(data)
        else:
            rng = np.random.default_rng(seed)
            start = [second_start(label, rng) for label in model.covariance_parameters().table.index]
            rivals["worse than a second start"] = [value(terms, {**options, "start": start})]
    return next((verdict for verdict, own in rivals.items() if min(own) < model.stats["neg2ll"] - 1e-4), "best")


def second_start(label: str, rng: np.random.Generator) -> float | None:
    if label.endswith("AR(1)"):
        return rng.uniform(-0.9, 0.95)
    if label.startswith("SP("):
        return rng.uniform(0.05, 0.95) if "POW" in label else np.exp(rng.uniform(-0.5, 4))
    return rng.lognormal(0, 1.5) if label in ("s", "c", "c:t", "Residual") else None


def negative_binomial_profile(data: pd.DataFrame) -> list[float]:
    """In a one-way layout the means are the arms' means, whatever θ."""
    means = data.groupby("arm")["count"].transform("mean")
    return [
        -2 * stats.nbinom.logpmf(data["count"], size, size / (size + means)).sum() for size in np.logspace(-2, 5, 141)
    ]


def report(title: str, verdicts: list[str]) -> bool:
    """Print the count of each verdict, and say whether all is well."""
    print(title)
    for verdict, count in Counter(verdicts).most_common():
        print(f"  {verdict:28}{count:5}   seeds {[seed for seed, own in enumerate(verdicts) if own == verdict][:12]}")
    return not any(verdict.startswith(("worse", "crashed")) for verdict in verdicts)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--structured", type=int, default=600)
    options = parser.parse_args()
    well = report("Beside nested models and second starts", list(map(structured_outcome, range(options.structured))))
    if options.count and shutil.which("Rscript"):
        verdicts, gaps = zip(
            *(outcome(seed, peer) for seed, peer in enumerate(lme4_values(options.count))), strict=True
        )
        well &= report("Beside lme4", list(verdicts))
        print(f"  linfit less lme4: from {np.nanmin(gaps):.3g} to {np.nanmax(gaps):.3g}")
    return int(not well)


if __name__ == "__main__":
    sys.exit(main())
