"""What must not change a result, for each of the three core estimators."""

import warnings

import numpy as np
import pandas as pd
import pytest
from dense_reference import trial
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import linfit

MODELS = {
    "ols": ("y ~ A*g + x", {}),
    "ems": ("y ~ A*g + x + s[A g]&Random", {"method": "ems"}),
    "reml": ("y ~ A*g + x + (1 | s) + (1 | r)", {"ddf": "kenward-roger"}),
    "slopes": ("y ~ A*g + x + (t | s)", {"ddf": "kenward-roger", "weights": "w"}),
    "repeated": ("y ~ A*g + x + ar1h(t | s)", {"ddf": "kenward-roger", "method": "ml"}),
}
each_model = pytest.mark.parametrize("name", MODELS)
seeds = st.integers(0, 10_000)
few = settings(max_examples=6)


def fitted(name, data, **more):
    formula, options = MODELS[name]
    return linfit.fit(formula, data, categorical=["g"], **options, **more)


def assert_same(one, other, tolerance=1e-6):
    assert_allclose(np.asarray(one, float), np.asarray(other, float), rtol=tolerance, atol=tolerance / 100)


def tests_of(model):
    return model.anova(3).table[["df", "den_df", "F", "p"]]


tests_of.__test__ = False


@each_model
@few
@given(seeds)
def test_row_order_level_names_and_dtypes(name, seed):
    data = trial(seed)
    other = data.sample(frac=1, random_state=seed).assign(
        A=lambda d: d["A"].map({"a": "水", "b": "10", "c": "Z z"}).astype("category"),
        g=lambda d: d["g"] == 0,
        s=lambda d: "s" + (100 - d["s"]).astype(str),
        r=lambda d: d["r"].astype("float32"),
        x=lambda d: d["x"].astype(object),
    )
    one, two = fitted(name, data), fitted(name, other)
    assert_same(tests_of(one), tests_of(two))
    assert_same(one.lsmeans("A").table.loc[["a", "b", "c"]], two.lsmeans("A").table.loc[["水", "10", "Z z"]])
    assert_same(one.fitted(), two.fitted().sort_index())
    assert_same(list(one.stats.values()), list(two.stats.values()))


@each_model
@few
@given(seeds)
def test_each_coding_describes_the_same_fit(name, seed):
    data = trial(seed)
    model = fitted(name, data)
    expected = model.predict(random=name == "ems").table["estimate"]
    for coding in ("treatment", "sas", "sum"):
        assert_same(model.design_matrix(coding) @ model.coefficients(coding).table["estimate"].fillna(0), expected)


@each_model
@few
@given(seeds, st.sampled_from([1e-9, -0.3, 7e8]), st.sampled_from([0, -50, 1e6]))
def test_results_scale_and_shift_with_the_response(name, seed, scale, shift):
    data = trial(seed)
    one, two = fitted(name, data), fitted(name, data.assign(y=scale * (data["y"] + shift)))
    assert_same(tests_of(one), tests_of(two))
    means, moved = one.lsmeans("A").table, two.lsmeans("A").table
    assert_same(means["estimate"], moved["estimate"] / scale - shift)
    assert_same(means["se"], moved["se"] / abs(scale))
    assert_same(one.variance_components().table["variance"], two.variance_components().table["variance"] / scale**2)


@few
@given(seeds, st.sampled_from([1e-8, 1e7]), st.sampled_from([0, 2020]))
def test_random_slopes_ignore_the_unit_and_origin_of_their_covariate(seed, scale, shift):
    data = trial(seed)
    one, two = fitted("slopes", data), fitted("slopes", data.assign(t=scale * (data["t"] + shift)))
    assert_same(tests_of(one), tests_of(two))
    assert_same(one.predict(interval="prediction").table, two.predict(interval="prediction").table, 1e-5)


@each_model
@settings(max_examples=2)
@given(seeds)
def test_save_then_load_changes_nothing(tmp_path_factory, name, seed):
    data, path = trial(seed), tmp_path_factory.mktemp("store") / "model.linfit"
    model = fitted(name, data)
    model.save(path)
    loaded = linfit.load(path)
    for table in (
        lambda m: m.anova(2),
        lambda m: m.coefficients("sum"),
        lambda m: m.covariance_parameters(),
        lambda m: m.lsmeans("A", om=True, bylevel=True).diff("tukey"),
        lambda m: m.slice("A:g", by="g"),
        lambda m: m.estimate("A 1 -1"),
        lambda m: m.predict(data, interval="prediction"),
    ):
        pd.testing.assert_frame_equal(table(model).table, table(loaded).table, rtol=1e-12)
        assert table(model).notes == table(loaded).notes
    assert str(model.summary()) == str(loaded.summary())


BALANCED = [
    "y ~ A + B[A]&Random",
    "y ~ A&Random + B[A]&Random + C[B A]&Random",
    "y ~ A + B&Random + A:B&Random",
    "y ~ A*C + B&Random + A:B&Random",
    "y ~ C + A&Random + B&Random + A:B&Random",
]


@pytest.mark.parametrize("formula", BALANCED)
@few
@given(seeds, st.sampled_from([0, 0.3, 2]))
def test_on_balanced_data_unbounded_reml_equals_ems(formula, seed, spread):
    rng = np.random.default_rng(seed)
    a, b, c, _ = np.indices((3, 4, 2, 2)).reshape(4, -1)
    y = rng.normal(size=48) + spread * (rng.normal(size=(3, 4))[a, b] + rng.normal(size=4)[b] + rng.normal(size=3)[a])
    data = pd.DataFrame({"A": a, "B": b, "C": c, "y": y}).astype({"A": str, "C": str})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        reml, ems = linfit.fit(formula, data, bounded=False), linfit.fit(formula, data, "ems")
    assert_same(*(m.variance_components().table[["variance", "se"]] for m in (reml, ems)))
    assert_same(tests_of(reml), tests_of(ems).loc[tests_of(reml).index])


@pytest.mark.parametrize("name", ["ems", "reml", "slopes"])
def test_a_row_of_frequency_k_equals_k_rows(name):
    data = trial(1).assign(k=lambda d: 1 + d.index % 3)
    one, two = fitted(name, data, freq="k"), fitted(name, data.loc[data.index.repeat(data["k"])])
    assert_same(tests_of(one), tests_of(two))
    assert_same(list(one.stats.values()), list(two.stats.values()))


@pytest.mark.parametrize("terms", ["(1 | s) + (1 | r)", "(t | s)", "1"])
def test_reduced_rows_give_the_answer_of_all_rows(terms):
    """Thousands of rows are reduced within cells; frequencies state the same data in a few."""
    data = trial(2).assign(k=60)
    one = linfit.fit(f"y ~ A + x + {terms}", data, "reml", freq="k", weights="w", ddf="kenward-roger")
    two = linfit.fit(one.formula, data.loc[data.index.repeat(60)], "reml", weights="w", ddf="kenward-roger")
    assert len(two._design.summary) < 1000
    assert_same(one.coefficients().table, two.coefficients().table)
    assert_same(one.stats["neg2ll"], two.stats["neg2ll"], 1e-10)


def test_many_rows_in_few_cells_give_numpys_least_squares():
    """Sorted rows leave most cells out of each chunk that is reduced."""
    rng = np.random.default_rng(0)
    a, x = np.sort(rng.integers(0, 5, 100_000)), rng.normal(50, 2, 100_000)
    y = a * x + rng.normal(size=len(x))
    indicators = np.eye(5)[a]
    estimates, (rss,) = np.linalg.lstsq(np.hstack([indicators, indicators * x[:, None]]), y, rcond=None)[:2]
    model = linfit.fit("y ~ 0 + C(a) + a:x", {"a": a, "x": x, "y": y})
    assert_same(model.coefficients().table["estimate"], estimates, 1e-8)
    assert_same(model.stats["deviance"], rss, 1e-10)
