"""What must hold after any fit, whatever its estimator."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import linfit

pytestmark = pytest.mark.filterwarnings("ignore::linfit.LinfitWarning")

# The response, what follows the fixed terms, and the options.
MODELS = {
    "ols": ("y", "", {}),
    "weighted": ("y", "", {"weights": "w", "like": "jmp"}),
    "sas": ("log(y)", "", {"like": "sas"}),
    "reciprocal": ("I(1/y)", "", {}),
    "negative power": ("I(y^-0.5)", "", {"covariance": "hc3"}),
    "ems": ("y", "+ g&Random", {"method": "ems"}),
    "reml": ("y", "+ (1 | g)", {}),
    "kenward-roger": ("sqrt(y)", "+ ar1(t | g)", {"ddf": "kenward-roger"}),
    "ml": ("y", "+ (1 | g)", {"method": "ml"}),
    "gamma": ("y", "", {"family": "gamma"}),
    "gamma of a logarithm": ("log(y)", "", {"family": "gamma"}),
    "poisson": ("k", "", {"family": "poisson", "link": "sqrt"}),
    "binomial": ("b", "", {"family": "binomial", "link": "cloglog"}),
    "firth": ("b", "", {"family": "binomial", "firth": True}),
    "glmm": ("k", "+ (1 | g)", {"family": "poisson"}),
    "gee": ("b", "+ cs(t | g)", {"family": "binomial", "method": "gee"}),
    "ordinal": ("o", "", {"family": "ordinal"}),
    "multinomial": ("o", "", {"family": "multinomial"}),
    "cox": ("Surv(y, b)", "", {}),
}
COMPARED = ["ols", "weighted", "reml", "ml", "gamma", "poisson", "binomial", "glmm", "ordinal", "multinomial", "cox"]
CURVES = ["x + I(x^2)", "log1p(x)", "sqrt(x)", "bs(x, df=4)", "poly(x, 2)", "A:log1p(x)", "scale(log(x + 2))"]


@cache
def rows(seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"g": np.repeat(range(20), 6), "t": np.tile(range(6), 20), "A": rng.choice(list("abc"), 120)})
    d["x"] = np.append(0, np.round(np.exp(rng.normal(2, 1.5, 119)), 1))
    d["z"] = rng.normal(size=120)
    eta = 0.3 * (d.A == "b") + 0.1 * np.log1p(d.x) + rng.normal(0, 0.3, 20)[d.g]
    d["y"] = np.exp(2.5 + eta + rng.normal(0, 0.3, 120))
    d["k"] = rng.poisson(np.exp(1 + eta))
    d["b"] = (eta + rng.logistic(size=120) > 0.3).astype(int)
    d["o"] = np.digitize(eta + rng.logistic(size=120), [-0.4, 1])
    return d.assign(w=rng.uniform(0.5, 2, 120))


@cache
def fitted(name, terms, order=None):
    response, rest, options = MODELS[name]
    data = rows() if order is None else rows().sample(frac=1, random_state=order).reset_index(drop=True)
    return linfit.fit(f"{response} ~ {terms} {rest}", data, **options)


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=6)
@given(
    alternative=st.sampled_from(["two-sided", "less", "greater"]),
    scale=st.sampled_from(["link", "response"]),
    alpha=st.sampled_from([1e-6, 0.05, 0.4]),
    z=st.floats(-6, 6),
)
def test_limits_hold_their_estimate(name, alternative, scale, alpha, z):
    m = fitted(name, "A + z")
    means = m.lsmeans("A", at={"z": z}, scale=scale, alternative=alternative, adjust="sidak", alpha=alpha)
    results = [means, means.diff("bonferroni", alternative=alternative), means.contrast("poly"), m.coefficients()]
    results.append(m.predict(rows().head(5).assign(z=z), "confidence", scale=scale, alpha=alpha))
    for result in results:
        table = result.table.dropna(subset="se")
        assert len(table)
        for suffix in ("", "_adj") if "p_adj" in table else ("",):
            assert (table[f"lower{suffix}"] <= table["estimate"]).all(), result
            assert (table["estimate"] <= table[f"upper{suffix}"]).all(), result
    if alternative != "two-sided":
        # The side that is bounded is the one asked for, and ends where the two-sided limits of twice alpha do.
        end = "lower" if alternative == "greater" else "upper"
        if alpha < 0.25:
            assert_allclose(means.table[end], m.lsmeans("A", at={"z": z}, scale=scale, alpha=2 * alpha).table[end])


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=3)
@given(curve=st.sampled_from(CURVES), x=st.floats(0.05, 60))
def test_a_slope_is_the_limit_of_differences_of_predictions(name, curve, x):
    m = fitted(name, f"A + {curve}")
    step = 1e-4 * x
    points = rows().head(1).drop(columns=["A", "x"]).merge(pd.DataFrame({"A": list("abc")}), how="cross")
    above, below = (m.predict(points.assign(x=x + h)).table["estimate"].to_numpy() for h in (step, -step))
    slopes = m.slopes("A", var="x", at={"x": x}).table["estimate"]
    assert_allclose(slopes, (above - below) / (2 * step), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_an_ls_mean_at_one_point_is_the_prediction_there(name):
    m = fitted(name, "A + C(t) + I(t):z + C(z > 0)" if "t |" not in MODELS[name][1] else "A + z + C(z > 0)")
    at = {"z": 0.7} | ({} if "t |" in MODELS[name][1] else {"t": 4})
    points = pd.DataFrame({"A": list("abc"), "g": 0, "t": 4, "z": 0.7})
    predicted = m.predict(points, random=name == "ems").table["estimate"]
    means = m.lsmeans("A", at=at | ({"g": 0} if name == "ems" else {})).table["estimate"]
    assert_allclose(means, predicted, rtol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_a_contrast_that_the_model_makes_zero_has_no_test(name):
    m = fitted(name, "A + C(x > 9) + z")
    zeros = [m.slopes("A", var="z").contrast("effect"), m.lsmeans("A:C(x > 9)").interaction()]
    zeros.append(m.slopes("A:C(x > 9)", var="z").diff())
    for result in zeros:
        assert (result.table[["estimate", "se"]] == 0).all(axis=None)
        assert result.table["p"].isna().all()


@pytest.mark.parametrize("name", COMPARED)
@settings(max_examples=2)
@given(pair=st.sampled_from([("z", "A + poly(z, 2)"), ("t", "C(t)"), ("C(A == 'a')", "A*z")]), order=st.integers(0, 1))
def test_compare_depends_on_the_order_of_neither_models_nor_rows(name, pair, order):
    small, large = (fitted(name, terms) for terms in pair)
    shuffled = fitted(name, pair[1], order)
    tested = ["df", "F" if name in ("ols", "weighted") else "chisq", "p"]
    rows = [
        linfit.compare(*models).table[tested].iloc[1] for models in ((small, large), (large, small), (shuffled, small))
    ]
    assert rows[0]["df"] > 0
    assert_allclose(rows[1:], [rows[0]] * 2, rtol=1e-4)
    for models in ((fitted(name, "x"), large), (large, fitted(name, "x"))):
        with pytest.raises(linfit.LinfitError, match="not nested"):
            linfit.compare(*models)


@pytest.mark.parametrize("name", MODELS)
def test_results_pickle(name):
    m = fitted(name, "A + C(x > 9) + z")
    means = m.lsmeans("A", scale="response")
    pairs = m.lsmeans("A").diff("tukey")
    slices = m.slice("A:C(x > 9)", by="C(x > 9)")
    for result in (m.coefficients(), m.anova(), means, means.letters(), pairs.equivalence(1), slices, slices.diff()):
        copy = pickle.loads(pickle.dumps(result))
        assert str(copy) == str(result)
    assert_frame_equal(pickle.loads(pickle.dumps(means)).diff().table, means.diff().table)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "ems"])
@pytest.mark.parametrize("terms", ["A*z + I(z^2)", "A + poly(z, 3) + scale(log1p(x)):scale(z)"])
def test_the_equation_gives_the_predictions(name, terms):
    m = fitted(name, terms)
    data = rows().head(6)
    logs = np.log1p(rows().x)
    scope = {name: data[name].to_numpy() for name in "Axz"}
    scope |= {"log1p": np.log1p, "scale": lambda values: (values - logs.mean()) / logs.std()}
    lines = m.equation(digits=15).splitlines()
    values = [eval(line.rpartition(" = ")[2].replace("^", "**"), scope) for line in lines]
    assert_allclose(np.ravel(values, "F"), m.predict(data, random=False).table["estimate"], rtol=1e-8, atol=1e-10)
