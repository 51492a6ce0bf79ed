"""One package's job on one workload, in a process of its own. compare.py and growth.py call it.

    python benchmarks/jobs.py PACKAGE WORKLOAD FILE

Prints one JSON line: CPU and wall seconds from a loaded frame, imports excluded; the peak memory above the loaded
data; and the answers. `m2ll` is −2 REML log-likelihood (summed over responses), `f` and `df` are of the last type III
row, and `lsmean` is the first LS-mean with its se and df.
"""

import ctypes
import gc
import json
import re
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack
from workloads import LARGE_CROSSED, WORKLOADS, Workload

Answers = dict[str, Any]

WITHOUT_PEER = {"pedigree": "id", "field": "genotype"}  # and the term whose BLUPs are part of the job


class UnsupportedError(Exception):
    """The package cannot fit this model."""


def formulas(workload: Workload) -> list[str]:
    if workload.repeats == 1:
        return [workload.formula]
    return [workload.formula.replace("y", f"y{number + 1}", 1) for number in range(workload.repeats)]


def linfit_job(workload: Workload, data: pd.DataFrame, loop: bool = False) -> Callable[[], Answers]:
    import linfit

    fit_by = linfit.fit_by
    options: dict[str, Any] = {} if workload.df_method == "residual" else {"ddf": workload.df_method, "like": "r"}
    options |= {"family": workload.family} if workload.family else {}
    options |= {"nugget": True} if workload.name == "field" else {}
    residual = f" + us({workload.unstructured})" if workload.unstructured else ""
    key, stat = ("m2ll", "neg2ll") if options else ("rss", "deviance")

    def together() -> Answers:
        responses = [f"y{number + 1}" for number in range(workload.repeats)]
        models = fit_by(workload.formula, data, responses=responses, **options)
        f, df = models.anova(3).table.loc["y1", ["F", "den_df"]].iloc[-1]
        compared = responses if workload.repeats < 1000 else responses[:100]  # R fits no more
        return {"f": f, "df": df, "later": lambda: {key: sum(models[name].stats[stat] for name in compared)}}

    def singly() -> Answers:
        related = {"relationship": {"id": linfit.pedigree(data)}} if workload.name == "pedigree" else {}
        models = [linfit.fit(formula + residual, data, **options, **related) for formula in formulas(workload)]
        answers: Answers = {key: sum(model.stats[stat] for model in models)}
        if workload.type3:
            last = next(iter([model.anova(3).table for model in models])).drop("Residual", errors="ignore").iloc[-1]
            answers |= {"f": last["F"], "df": last["den_df"]} if "F" in last else {"f": last["chisq"] / last["df"]}
        if workload.lsmeans:
            means = models[0].lsmeans(workload.lsmeans)
            answers["lsmean"] = means.table.iloc[0, :3].tolist()
            if workload.adjust:
                means.diff(workload.adjust)
        if workload.name in WITHOUT_PEER:
            models[0].random_effects(WITHOUT_PEER[workload.name])
        return answers

    return singly if loop or workload.repeats == 1 else together


def cholesky_job(workload: Workload, data: pd.DataFrame) -> Callable[[], Answers]:
    """The yardstick of the workloads that no peer can fit: one dense factorization of order 5,000."""
    matrix = np.asfortranarray(np.eye(5000) + 0.1)
    return lambda: {"failed": lapack.dpotrf(matrix, lower=1, overwrite_a=1)[1]}


def gpboost_job(workload: Workload, data: pd.DataFrame) -> Callable[[], Answers]:
    """The fit alone, by maximum likelihood, so its answer is not compared."""
    import gpboost
    from formulaic import model_matrix

    if workload.name not in ("crossed", "deep_nested", "schools", "multi_site", "binary_crossed"):
        raise UnsupportedError
    formula, frame = _plain_groups(workload.formula, data)
    groups = frame[re.findall(r"\|(\w+)\)", formula)].apply(lambda column: pd.factorize(column)[0])
    fixed = np.asarray(model_matrix(formula.partition(" + (")[0].partition("~")[2], frame), float)

    def run() -> Answers:
        model = gpboost.GPModel(group_data=groups, likelihood="bernoulli_logit" if workload.family else "gaussian")
        model.fit(y=frame["y"], X=fixed)
        return {}

    return run


def statsmodels_job(workload: Workload, data: pd.DataFrame) -> Callable[[], Answers]:
    """statsmodels has no small-sample df and no LS-means, so its mixed jobs end with Wald tests."""
    import statsmodels.formula.api as smf
    from statsmodels.stats.anova import anova_lm

    fixed, one = workload.formula.partition(" + (")[0].partition("~")[2], {"groups": "one", "re_formula": "0"}
    random = {
        "small_nested": {"groups": "unit"},
        "slopes": {"groups": "subject", "re_formula": "~time"},
        "crossed": {**one, "vc_formula": {"s": "0 + student", "l": "0 + lecturer"}, "use_sparse": True},
        "deep_nested": {"groups": "lot", "re_formula": "1", "vc_formula": {"w": "0 + wafer"}},
        "variety_trial": {
            "groups": "site",
            "re_formula": "1",
            "vc_formula": {"b": "0 + rep:block", "g": "0 + genotype"},
        },
    }

    def least_squares() -> Answers:
        model = smf.ols("y ~ C(A, Sum)*C(B, Sum)*C(C_, Sum) + x", data.rename(columns={"C": "C_"})).fit()
        anova_lm(model, typ=3)
        return {"rss": model.ssr}

    def mixed() -> Answers:
        frame, total = data.assign(one=1, unit=data["A"] + data["B"] if "A" in data else 0), 0.0
        for formula in formulas(workload):
            model = smf.mixedlm(f"{formula.partition('~')[0]}~{fixed}", frame, **random[workload.name]).fit()
            model.wald_test_terms(scalar=True)
            total -= 2 * model.llf
        return {"m2ll": total}

    if workload.name not in (*random, "factorial_ols"):
        raise UnsupportedError
    return least_squares if workload.df_method == "residual" else mixed


def _plain_groups(formula: str, data: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """The same model with a column for each grouping such as A:B, which not every package parses."""
    groups = set(re.findall(r"\|(\w+(?::\w+)+)\)", formula))
    columns = {g.replace(":", "_"): data[g.split(":")[0]].str.cat(data[g.split(":")[1:]]) for g in groups}
    return re.sub(r"\|[\w:]+\)", lambda match: match[0].replace(":", "_"), formula), data.assign(**columns)


def _is_plain_mixed(workload: Workload) -> bool:
    structured = workload.unstructured or "ar1(" in workload.formula or workload.name in WITHOUT_PEER
    return not structured and workload.df_method != "residual" and workload.repeats < 1000


def mixedlm_job(workload: Workload, data: pd.DataFrame) -> Callable[[], Answers]:
    import mixedlm

    if not _is_plain_mixed(workload):
        raise UnsupportedError
    data = _plain_groups(workload.formula, data)[1]
    texts = [_plain_groups(formula, data.head(1))[0] for formula in formulas(workload)]

    def run() -> Answers:
        total = 0.0
        for formula in texts:
            model = mixedlm.lmer(formula, data)
            mixedlm.anova_type3(model, "Kenward-Roger" if workload.df_method == "kenward-roger" else "Satterthwaite")
            if workload.lsmeans:
                mixedlm.emmeans(model, workload.lsmeans)
            total += model.deviance
        return {"m2ll": total}

    return run


def lme_python_job(workload: Workload, data: pd.DataFrame) -> Callable[[], Answers]:
    import lme_python
    import polars

    if not _is_plain_mixed(workload):
        raise UnsupportedError
    frame = polars.from_pandas(_plain_groups(workload.formula, data)[1])
    texts = [_plain_groups(formula, data.head(1))[0] for formula in formulas(workload)]
    method = workload.df_method.replace("-", "_")

    def run() -> Answers:
        total = 0.0
        for formula in texts:
            model = lme_python.lmer(formula, frame)
            getattr(model, f"with_{method}")(frame)
            model.anova(method)
            if workload.lsmeans:
                model.emmeans(workload.lsmeans, frame, ddf_method=method)
            total += model.reml_criterion
        return {"m2ll": total}

    return run


JOBS = {
    "linfit": linfit_job,
    "linfit-loop": lambda workload, data: linfit_job(workload, data, loop=True),
    "cholesky": cholesky_job,
    "GPBoost": gpboost_job,
    "statsmodels": statsmodels_job,
    "mixedlm": mixedlm_job,
    "lme-python": lme_python_job,
}


def resident_megabytes(field: str) -> float:
    """VmRSS (now) or VmHWM (the peak), on Linux."""
    status = Path("/proc/self/status")
    return float(re.findall(rf"{field}:\s+(\d+)", status.read_text())[0]) / 1024 if status.exists() else float("nan")


def measure(run: Callable[[], Answers]) -> Answers:
    gc.collect()
    if sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # memory freed by the reader must not hide the job's
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, cpu, wall = resident_megabytes("VmRSS"), time.process_time(), time.perf_counter()
    answers = run()
    times = {"job_cpu": time.process_time() - cpu, "job_seconds": time.perf_counter() - wall}
    times["megabytes"] = resident_megabytes("VmHWM") - before
    return {**times, **answers.pop("later", dict)(), **answers}


def main() -> None:
    package, name, path = sys.argv[1:]
    warnings.simplefilter("ignore")
    data = pd.read_csv(path) if path.endswith(".csv") else pd.read_parquet(path)
    try:
        result = measure(JOBS[package](WORKLOADS.get(name, LARGE_CROSSED), data))
    except UnsupportedError:
        result = {"failure": "cannot fit"}
    print(json.dumps(result))


if __name__ == "__main__":
    main()
