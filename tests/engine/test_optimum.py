"""Converged means at the optimum, and large models cost what their structure needs."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import linfit

NESTED = [
    ("(1 | s)", {}, "(1 | s) + (1 | t)", {}),
    ("(1 | s)", {}, "(week | s)", {}),
    ("(1 | s)", {}, "(1 | s) + sp_exp(week | s)", {}),
    ("ar1(t | s)", {}, "(1 | s) + ar1(t | s)", {}),
    ("ar1(t | s)", {}, "ar1(t | s)", {"nugget": True}),
    ("sp_exp(week | s)", {}, "sp_exp(week | s)", {"nugget": True}),
    ("cs(t | s)", {}, "arma11(t | s)", {}),
    ("(week | s)", {}, "(week | s)", {"bounded": False}),
]


def fit(formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", linfit.LinfitWarning)
        return linfit.fit(formula, data, **options)


@pytest.mark.parametrize(("small", "small_options", "large", "large_options"), NESTED)
@settings(max_examples=4)
@given(seed=st.integers(0, 10_000), method=st.sampled_from(["reml", "ml"]))
def test_a_larger_model_never_fits_worse(small, small_options, large, large_options, seed, method):
    rng = np.random.default_rng(seed)
    s, t = np.divmod(np.arange(75), 5)
    serial = lfilter([1], [1, -rng.choice([0, 0.6])], rng.normal(size=(15, 5))).ravel()
    y = serial + rng.choice([0, 2]) * rng.normal(size=15)[s] + rng.choice([0, 1]) * rng.normal(size=75)
    data = pd.DataFrame({"s": s, "t": t, "week": 2.0**t, "y": y})[rng.random(75) > 0.1]
    smaller = fit(f"y ~ week + {small}", data, method=method, **small_options).stats
    larger = fit(f"y ~ week + {large}", data, method=method, **large_options).stats
    assert larger["converged"] or not large_options.get("bounded", True)
    assert not larger["converged"] or larger["neg2ll"] <= smaller["neg2ll"] + 1e-5


@pytest.mark.parametrize("groups", [30, 400])
def test_the_higher_of_two_peaks(groups):
    """The slope is 1.5 between groups and −0.5 within. The reference is a profile over the ratio of the variances."""
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(groups), 10)
    between, within = 8 * rng.normal(size=groups)[g], rng.normal(size=len(g))
    data = pd.DataFrame({"g": g, "x": between + within, "y": 1.5 * between - within / 2 + rng.normal(size=len(g)) / 2})
    columns = np.column_stack([g**0, data["x"], data["y"]])
    means = columns.reshape(groups, 10, 3).mean(axis=1)[g]

    def profile(ratio):
        pivots = np.linalg.qr(columns - (1 - (1 + 10 * ratio) ** -0.5) * means, mode="r").diagonal() ** 2
        df = len(g) - 2
        return groups * np.log1p(10 * ratio) + np.log(pivots[:2]).sum() + df * (1 + np.log(2 * np.pi * pivots[2] / df))

    values = [profile(ratio) for ratio in np.logspace(-3, 4, 200)]
    assert (np.diff(np.sign(np.diff([np.inf, *values]))) > 0).sum() == 2
    assert fit("y ~ x + (1 | g)", data).stats["neg2ll"] == pytest.approx(min(values), abs=0.2)


def test_an_unbounded_search_that_ends_at_a_singular_v_says_so():
    rng = np.random.default_rng(55)
    g = rng.integers(0, int(rng.choice([8, 12, 20])), 160)
    x = rng.normal(size=len(g))
    y = x + rng.normal(size=20)[g] + rng.normal(size=20)[g] * x * rng.choice([0, 0.3]) + rng.normal(size=len(g))
    data = pd.DataFrame({"g": g, "x": x, "y": y})
    for rows in (data, data.iloc[::-1]):
        model = fit("y ~ x + (x | g)", rows, bounded=False)
        assert not model.stats["converged"] or model.coefficients().table.loc["x", "se"] > 0.02


def peak_megabytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("structure", ["ar1(t | 1)", "sp_exp(t | 1)", "cs(t | half)"])
def test_a_long_series_needs_no_dense_matrix(structure):
    """One of order 10,000 would take 800 MB."""
    y = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=10_000))
    data = pd.DataFrame({"t": np.arange(10_000), "half": np.arange(10_000) % 2, "y": y})
    model, megabytes = peak_megabytes(lambda: fit(f"y ~ {structure}", data))
    assert megabytes < 40
    assert model.stats["converged"]
    if "half" not in structure:
        estimate = model.covariance_parameters().table["variance"].iloc[0]
        rho = estimate if "ar1" in structure else np.exp(-1 / estimate)
        assert rho == pytest.approx(np.corrcoef(y[1:], y[:-1])[0, 1], abs=1e-3)


def test_a_sparse_crossing_needs_no_dense_matrix(tmp_path):
    """One over the smaller factor would take 72 MB."""
    rng = np.random.default_rng(0)
    a = rng.integers(0, 4000, 20_000)
    b = a * 3 // 4 + rng.integers(0, 4, len(a))
    data = pd.DataFrame(
        {"a": a, "b": b, "y": rng.normal(size=4000)[a] + rng.normal(size=3004)[b] + rng.normal(size=len(a))}
    )

    def work():
        fit("y ~ (1 | a) + (1 | b)", data).save(tmp_path / "model.linfit")
        return linfit.load(tmp_path / "model.linfit").random_effects("b").table

    effects, megabytes = peak_megabytes(work)
    assert megabytes < 40
    assert effects["se"].between(0.3, 1.1).all()


def test_a_nugget_of_0_beside_a_long_series_is_the_series_alone():
    rng = np.random.default_rng(16)
    x = rng.normal(size=1500)
    data = pd.DataFrame({"t": np.arange(1500), "x": x, "y": x + lfilter([1], [1, -0.6], rng.normal(size=1500))})
    alone, with_nugget = (linfit.fit("y ~ x + ar1(t | 1)", data, nugget=nugget) for nugget in (False, True))
    assert with_nugget.stats["neg2ll"] == pytest.approx(alone.stats["neg2ll"], abs=1e-4)
    assert with_nugget.coefficients().table["df"].to_numpy() == pytest.approx(
        alone.coefficients().table["df"], rel=0.01
    )


def test_a_random_structure_beside_a_residual_of_0_is_the_residual_structure():
    data = pd.DataFrame(
        {"s": np.arange(60) // 5, "t": np.arange(60) % 5, "y": np.random.default_rng(3).normal(size=60)}
    )
    held = fit("y ~ ar1(t | s)&Random", data, hold={"Residual": 0})
    assert held.stats["neg2ll"] == pytest.approx(fit("y ~ ar1(t | s)", data).stats["neg2ll"])
