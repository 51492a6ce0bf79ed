"""What no estimator may depend on: the other rows to predict, or the type, unit or origin of a column."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import linfit

pytestmark = pytest.mark.filterwarnings("ignore::linfit.LinfitWarning")

MODELS = {
    "ols": ("y ~ A + x*z", {}),
    "robust": ("y ~ A + ns(x, 2)", {"cluster": "g"}),
    "ems": ("y ~ A + x + (1 | g)", {"method": "ems"}),
    "reml": ("y ~ A + x + (1 | g) + ar1(t | g)", {}),
    "ml": ("y ~ A + poly(x, 2) + (x | g)", {"method": "ml"}),
    "glm": ("count ~ A + x + offset(z)", {"family": "poisson"}),
    "glmm": ("count ~ A + x + (1 | g)", {"family": "poisson"}),
    "structured": ("y ~ A + x + ar1(t | g)&Random", {}),
    "pseudo-likelihood": ("count ~ A + x + (1 | g)", {"family": "poisson", "method": "rspl"}),
    "gee": ("count ~ A + x + ar1(t | g)", {"family": "poisson", "method": "gee"}),
    "ordinal": ("grade ~ A + x", {"family": "ordinal"}),
    "multinomial": ("grade ~ A + x", {"family": "multinomial"}),
    "cox": ("Surv(time, dead) ~ A + x + strata(t)", {}),
}
START = pd.Timestamp("2023-12-30")
# Each keeps the order and the spacing of whole numbers.
LEVELS = {
    "text": lambda k: k.astype(str),
    "prefixed": lambda k: "v" + k.astype(str),
    "mixed": lambda k: pd.Series([str(v) if row % 3 else v for row, v in enumerate(k)], dtype=object),
    "rounded": lambda k: pd.Series(np.where(np.arange(len(k)) % 2, k * 0.1, k / 10)),
    "single": lambda k: (k / 10).astype("float32"),
    "long": lambda k: (k + 10**17).astype("Int64"),
    "durations": lambda k: pd.to_timedelta(60 * k, "h"),
    "dates": lambda k: START + pd.to_timedelta(12 * k, "h"),
    "zoned": lambda k: (START + pd.to_timedelta(12 * k, "h")).dt.tz_localize("America/Lima"),
}
UNITS = [(1, 0), (1e-6, 0), (86_400, 1.7e9), (1.8, 32), (-1e6, 0)]


def trial():
    rng = np.random.default_rng(3)
    g, t = np.divmod(np.arange(120), 6)
    data = pd.DataFrame({"g": g, "t": t + 7, "A": rng.integers(8, 11, 120), "x": rng.uniform(0, 3, 120)})
    data["z"] = rng.normal(0, 0.3, 120)
    own = rng.normal(size=(2, 20))[:, g]
    data["y"] = 0.3 * data.A + 2 * own[0] + (1 + own[1]) * data.x + rng.normal(size=120)
    data["count"] = rng.poisson(np.exp(1 + 0.2 * data.x + 0.4 * own[0]))
    data["grade"] = np.digitize(data.y, data.y.quantile([0.3, 0.7]))
    return data.assign(time=rng.exponential(np.exp(-0.3 * data.x)), dead=rng.random(120) < 0.8)


DATA = trial()


def fitted(name, data):
    formula, options = MODELS[name]
    return linfit.fit(formula, data, categorical=["A"], **options)


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=4, deadline=None, derandomize=True)
@given(
    kinds=st.tuples(*[st.sampled_from(list(LEVELS))] * 3),
    unit=st.sampled_from(UNITS),
    rows=st.lists(st.integers(0, len(DATA) - 1), min_size=1, max_size=3, unique=True),
)
def test_recoding_changes_no_test_and_a_prediction_needs_no_other_row(name, kinds, unit, rows):
    recoded = DATA.assign(x=unit[0] * DATA.x + unit[1])
    for column, kind in zip(("A", "g", "t"), kinds, strict=True):
        recoded[column] = LEVELS[kind](DATA[column])
    model, plain = fitted(name, recoded), fitted(name, DATA)
    # Types II and III test z where x is 0, so only type I is free of the origin.
    assert_allclose(model.anova(1).table[["df", "p"]], plain.anova(1).table[["df", "p"]], rtol=2e-3, atol=1e-8)
    alone, together = model.predict(recoded.iloc[rows]).table, model.predict(recoded).table
    assert alone.notna().all(axis=None)
    assert_allclose(alone, together.loc[rows], rtol=1e-6)
    if name != "cox":  # whose predictions are relative to x = 0
        assert_allclose(together, plain.predict(DATA).table, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("formula", ["y ~ x*z", "y ~ z*x + C(A)", "y ~ C(A)*x"])
def test_a_covariate_far_from_zero_loses_its_digits_only_once(formula):
    far = DATA.assign(x=DATA.x + 1.7e9)
    assert_allclose(
        linfit.fit(formula, far).predict(far).table, linfit.fit(formula, DATA).predict(DATA).table, atol=1e-4
    )


@pytest.mark.parametrize(("right", "shift"), [("C(A)*x", 1e11), ("x + I(x^2)", 1e8)])
def test_a_covariate_too_far_from_zero_is_named(right, shift):
    far = DATA.assign(x=DATA.x + shift)
    with pytest.warns(linfit.LinfitWarning, match=r"center\(x\)"):
        linfit.fit(f"y ~ {right}", far)
    assert linfit.fit(f"y ~ {right.replace('x', 'center(x)')}", far).anova().table["df"].all()
