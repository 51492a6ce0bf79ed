"""Every kind of result comes back from another process with its plot, and prints in the Windows code pages."""

import pickle
import warnings
from functools import cache

import numpy as np
import pytest

import linfit
from linfit import planning

DATA = linfit.datasets.load("nested").assign(x=np.sin(np.arange(24)), z=np.cos(np.arange(24) ** 2))
DATA["k"] = np.arange(24) ** 2 % 7 % 3
DATA["copy"] = np.arange(24) % 2
FITS = {
    "ols": ("y ~ C(A) * C(B)", {}),
    "curved": ("log(y) ~ x * z + I(x^2)", {}),
    "mixed": ("y ~ A + x + (1 | A:B)", {"ddf": "kenward-roger"}),
    "ems": ("y ~ A + B[A]&Random", {"method": "ems"}),
    "gauge": ("y ~ (1 | A) + (1 | B)", {}),
    "series": ("y ~ x + ar1(B | A:copy)", {}),
    "counts": ("k ~ C(A) + x", {"family": "negative-binomial"}),
    "ordinal": ("k ~ C(A)", {"family": "ordinal"}),
    "cox": ("Surv(y, k > 0) ~ x", {"method": "cox"}),
    "several": ("cbind(y, x, z) ~ C(A)", {}),
}
PAIR = ("y ~ arm", {"arm": ["a", "b"]}, {"arm": {"a": 1, "b": 0}}, {"Residual": 1})


@cache
def fit(name):
    return linfit.fit(FITS[name][0], DATA, **FITS[name][1])


RESULTS = {f"summary, {name}": lambda name=name: fit(name).summary() for name in FITS} | {
    "report": lambda: fit("ols").report(),
    "contents": lambda: fit("mixed").show(),
    "profiler": lambda: fit("curved").profiler(),
    "formatted": lambda: fit("ols").lsmeans("A").format(["estimate ± se"], 1),
    "ratios": lambda: fit("counts").lsmeans("A", scale="response").diff("sidak"),
    "Scheffé": lambda: fit("ols").lsmeans("A").diff("scheffe"),
    "letters": lambda: fit("ols").lsmeans("A").letters("tukey"),
    "equivalence": lambda: fit("ols").lsmeans("A").diff().equivalence(1),
    "slices": lambda: fit("ols").slice("A:B", by="A"),
    "letters in slices": lambda: fit("ols").slice("A:B", by="A").letters(),
    "predictions": lambda: fit("curved").predict(interval="prediction", scale="response"),
    "random effects": lambda: fit("mixed").random_effects(),
    "random tests": lambda: fit("mixed").random_tests(),
    "correlations": lambda: fit("series").residual_covariance(correlation=True),
    "variogram": lambda: fit("ols").variogram(DATA[["x", "z"]]),
    "effect sizes": lambda: fit("ols").effect_sizes(),
    "equal variances": lambda: fit("ols").equal_variances(),
    "normality": lambda: fit("ols").normality(),
    "Box-Cox": lambda: fit("ols").boxcox(),
    "power details": lambda: fit("ols").power_details("A"),
    "screening": lambda: linfit.fit("y ~ x * z * copy", DATA).screening(),
    "optimum": lambda: fit("curved").optimum("max"),
    "gauge": lambda: fit("gauge").gauge("A"),
    "repeated": lambda: fit("several").repeated({"time": [1, 2, 3]}),
    "comparison": lambda: linfit.compare(linfit.fit("y ~ C(A)", DATA), fit("ols")),
    "two-way": lambda: linfit.two_way("y ~ A * B", DATA),
    "groups": lambda: linfit.two_way("y ~ A * B", DATA).groups("A"),
    "block model": lambda: linfit.two_way("y ~ A * B", DATA).block_model(),
    "by group": lambda: linfit.fit_by("y ~ x", DATA, by="A").collect(lambda model: model.coefficients()),
    "power curve": lambda: planning.power_curve(*PAIR, n=[3, 6]),
    "sample size": lambda: planning.sample_size(*PAIR, term="arm"),
    "SAS": lambda: linfit.run_sas("proc glm data=d; class A; model y = A; means A / tukey; run;", {"d": DATA}),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_pickles_and_prints(kind):
    with warnings.catch_warnings(action="ignore", category=linfit.LinfitWarning):
        result = RESULTS[kind]()
        copy = pickle.loads(pickle.dumps(result))
        if isinstance(result, linfit.Result) and result._block().picture:
            assert copy.plot().has_data()
    assert str(copy) == str(result)
    for encoding in ("cp1252", "cp932"):
        assert str(result).encode(encoding).decode(encoding) == str(result)
