"""Save a model with its rows for every estimator and option, in tests/store/fixtures/refits.

    PYTHONPATH=tests python tests/store/make_refits.py

Run it once before each release. Files that exist are never written again.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from store.make_fixtures import simulated

import linfit
from linfit import Survey

FOLDER = Path(__file__).with_name("fixtures") / "refits"


def rows() -> pd.DataFrame:
    data, rng = simulated(), np.random.default_rng(21)
    n = len(data)
    return data.assign(
        z=rng.normal(size=n).round(2),
        f=rng.integers(1, 4, n),
        trials=data["count"] + rng.integers(1, 6, n),
        exposure=np.log(data["w"]).round(3),
        spread=rng.negative_binomial(2, 0.2, n),
        answer=np.where(data["event"] == 1, "yes", "no"),
        place=data["visit"] + rng.uniform(0, 0.5, n).round(2),
        clusters=20,
        date=pd.Timestamp("2024-03-01") + pd.to_timedelta(7 * data["visit"], unit="D"),
        wait=pd.to_timedelta(5 * data["visit"], unit="D"),
        dose=data["visit"] / 10,
        late=data["visit"] > 2,
        share=1 / (1 + np.exp(2.5 - data["y"] / 4)),
        grade=pd.cut(data["y"], [-np.inf, 9, 11, np.inf], labels=["low", "middle", "high"]),
        entry=(data["time"] / 3).round(4) - 0.001,
    )


BLOCKS = "y ~ A + x + (1 | g)"
COX = "Surv(time, event) ~ A + x"
COUNTS = "count ~ A + x + (1 | g)"
SURVEY = {"weights": "w", "strata": "A", "cluster": "g"}
KIN = linfit.pedigree(
    {"id": [f"g{number:02}" for number in range(12)], "sire": ["s1", "s2"] * 6, "dam": ["d1", "d2", "d3"] * 4}
)

# The formula, and the further arguments of `fit`.
CASES = {
    "ols-weights-freq": ("y ~ A*B + x", {"weights": "w", "freq": "f"}),
    "ols-transforms": ("log(y) ~ A + bs(x, df=4) + poly(place, 2) + scale(w) + center(time)", {}),
    "ols-jmp": ("y ~ A*x", {"like": "jmp"}),
    "ols-dates": ("y ~ A + date", {}),
    "ols-durations": ("y ~ A + wait", {}),
    "ols-numeric-levels": ("y ~ A + dose", {"categorical": ["dose"]}),
    "ols-flags": ("y ~ A*late", {}),
    "ols-hc2": ("y ~ A + x", {"covariance": "hc2"}),
    "ols-cluster": ("y ~ A + x", {"cluster": "g"}),
    "ols-survey": ("y ~ A + x", {"survey": Survey(**SURVEY, fpc="clusters", df="design", adjust=True)}),
    "ols-survey-single": ("y ~ A + x", {"survey": Survey(strata="A", cluster=["g", "B"], single="centre", df=9)}),
    "ems-type-1": ("y ~ A + g[A]&Random", {"method": "ems", "type": 1}),
    "ems-restricted": ("y ~ A + B&Random + A:B&Random", {"method": "ems", "restricted": True}),
    "reml-unbounded": (BLOCKS, {"bounded": False, "ddf": "kenward-roger-linear", "information": "expected"}),
    "reml-containment": (BLOCKS, {"ddf": "containment", "weights": "w", "like": "sas"}),
    "reml-empirical": (BLOCKS, {"covariance": "empirical", "ddf": "residual"}),
    "reml-crossed": ("y ~ A + (1 | g) + (1 | visit)", {"ddf": "kenward-roger", "like": "r"}),
    "reml-uncorrelated": ("y ~ A + x + (x || g)", {"ddf": "satterthwaite"}),
    "reml-dates": ("y ~ A + x + ar1(date | g)", {"ddf": "between-within"}),
    "reml-grouped": ("y ~ A + x + cs(visit | A / g)", {}),
    "reml-sp_exp": ("y ~ A + x + sp_exp(place | g)", {}),
    **{
        f"reml-{name}": (f"y ~ A + x + {name}(visit | g)", {"ddf": "kenward-roger"})
        for name in ("us", "cs", "csh", "ar1h", "toep", "toeph", "ad", "adh", "diag")
    },
    "ml-slopes": ("y ~ A + x + (x | g)", {"method": "ml", "bounded": True}),
    "glm-trials": ("count ~ A + x", {"family": "binomial", "trials": "trials", "link": "probit"}),
    "glm-event": ("answer ~ A + x", {"family": "binomial", "event": "no", "information": "observed"}),
    "glm-offset": ("count ~ A + x", {"family": "poisson", "offset": "exposure"}),
    "glm-pearson": ("count ~ A + x", {"family": "poisson", "dispersion": "pearson"}),
    "glm-gamma": ("y ~ A + x", {"family": "gamma", "link": "log", "dispersion": "ml"}),
    "glm-theta": ("spread ~ A + x", {"family": "negative-binomial", "theta": 2.0}),
    "glm-negative-binomial": ("spread ~ A + x", {"family": "negative-binomial"}),
    "glm-cluster": ("count ~ A + x", {"family": "poisson", "covariance": "hc1", "cluster": "g"}),
    "glm-survey": ("event ~ A + x", {"family": "binomial", "survey": Survey(**SURVEY)}),
    "glmm-offset": (COUNTS, {"family": "poisson", "offset": "exposure", "ddf": "containment"}),
    "glmm-quadrature": (COUNTS, {"family": "binomial", "trials": "trials", "quadrature": 7}),
    "glmm-event": ("answer ~ A + x + (1 | g)", {"family": "binomial", "event": "no", "link": "cloglog"}),
    "cox-strata": (COX, {"ties": "breslow", "strata": "B", "offset": "exposure"}),
    "cox-cluster": (COX, {"covariance": "robust", "cluster": "g"}),
    "cox-survey": (COX, {"survey": Survey(**SURVEY)}),
    "ols-codings": ('y ~ C(A, contr.helmert) + relevel(B, "b2") + ns(x, df=3) + offset(exposure)', {}),
    "reml-random-ar1": ("y ~ A + x + ar1(visit | g)&Random", {"ddf": "kenward-roger-2"}),
    "reml-factor-analytic": ("y ~ A + x + fa0(B | g, 2)&Random + diag(B | g)", {}),
    "reml-nugget": ("y ~ A + x + sp_pow(place | g)", {"nugget": True}),
    "reml-product": ("y ~ A + x + us(B | g):ar1(late | g)", {}),
    "reml-pedigree": (BLOCKS, {"relationship": {"g": KIN}, "hold": {"Residual": 2.0}}),
    "reml-relationship": (BLOCKS, {"relationship": {"g": KIN.matrix()}}),
    "glm-beta": ("share ~ A + x", {"family": "beta"}),
    "glm-firth": ("event ~ A + x", {"family": "binomial", "firth": True}),
    "cox-intervals": ("Surv(entry, time, event) ~ A + x", {"firth": True}),
    "ordinal": ("grade ~ A + x", {"family": "ordinal", "link": "probit"}),
    "multinomial": ("grade ~ A + x", {"family": "multinomial", "event": "middle"}),
    "glmm-ordinal": ("grade ~ A + (1 | g)", {"family": "ordinal", "quadrature": 5}),
    "glmm-gamma": ("y ~ A + (1 | g)", {"family": "gamma", "covariance": "empirical", "ddf": "between-within"}),
    "glmm-negative-binomial": ("spread ~ A + (1 | g)", {"family": "negative-binomial"}),
    "rspl": (COUNTS, {"family": "poisson", "method": "rspl", "ddf": "kenward-roger"}),
    "mspl": ("spread ~ A + (1 | g)", {"family": "negative-binomial", "method": "mspl"}),
    "rmpl": ("count ~ A + ar1(visit | g)", {"family": "poisson", "method": "rmpl", "covariance": "mbn"}),
    "mmpl": ("share ~ A + (1 | g)", {"family": "beta", "method": "mmpl"}),
    "gee-exchangeable": ("count ~ A + x + cs(visit | g)", {"family": "poisson", "method": "gee"}),
    "gee-independent": ("event ~ A + x", {"family": "binomial", "method": "gee", "cluster": "g", "covariance": "hc3"}),
}


def fitted(case: str, more: str = "") -> linfit.Model:
    formula, options = CASES[case]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", linfit.LinfitWarning)
        return linfit.fit(formula + more, rows(), **options)


def several_responses() -> linfit.MultivariateModel:
    return linfit.fit("cbind(y, z, place) ~ A + x", rows())


def main() -> None:
    if not (path := FOLDER.with_name("responses") / f"{linfit.__version__}.linfit").exists():
        path.parent.mkdir(exist_ok=True)
        several_responses().save(path, data=True)
    for case in CASES:
        if not (path := FOLDER / f"{linfit.__version__}-{case}.linfit").exists():
            fitted(case).save(path, data=True)


if __name__ == "__main__":
    main()
