"""Simulated responses have the stated moments, and simulated power agrees with exact power on any executor."""

import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linfit
from linfit import LinfitError, LinfitWarning, planning

VARIETIES = {"variety": ["A", "B", "C", "D"]}
FIELD = {"variety": [4, 2, -2, -4], "column": [4, 2, -2, -4]}
NESTED = linfit.datasets.load("nested")


def same(column):
    values = np.asarray(column)
    return values[:, None] == values


def assert_distributed_as(draws, mean, covariance):
    """Whitened draws are independent standard normals: no moment is 4.5 standard errors off."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws.to_numpy() - np.asarray(mean)[:, None])
    runs, identity = white.shape[1], np.eye(len(white))
    assert np.abs(white.mean(axis=1)).max() < 4.5 / runs**0.5
    assert np.abs((white @ white.T / runs - identity) / np.sqrt(1 + identity)).max() < 4.5 / runs**0.5


def visits(subjects, times=3):
    return pd.DataFrame(itertools.product(range(subjects), range(times)), columns=["s", "t"])


def test_slopes_crossed_terms_residual_structure_and_weights():
    design = visits(3).drop(4).sample(frac=1, random_state=1).assign(w=np.arange(1, 9) / 2, rater=list("abababab"))
    slopes = np.array([[2, -0.5], [-0.5, 1]])
    variances = {"s": slopes, "rater": 1.5, "AR(1)": 0.6, "Residual": 2}
    formula = "y ~ t + (t | s) + (1 | rater) + ar1(t | s)"
    draws = planning.simulate(formula, design, {"Intercept": 10, "t": 2}, variances, weights="w", runs=3000, seed=1)
    t, roots = design["t"].to_numpy(), np.sqrt(design["w"].to_numpy())
    z, residual = np.column_stack([np.ones(8), t]), 2 * 0.6 ** np.abs(t[:, None] - t) / np.outer(roots, roots)
    assert draws.index.equals(design.index)
    assert_distributed_as(
        draws, 10 + 2 * t, same(design["s"]) * (z @ slopes @ z.T + residual) + 1.5 * same(design["rater"])
    )


def test_runs_are_seeded_one_by_one_and_missing_means_stay_missing():
    design = visits(2).assign(mu=[1, 2, np.nan, 4, 5, 6])
    one = planning.simulate("log(y) ~ t", design, "mu", 1)
    many = planning.simulate("log(y) ~ t", design, "mu", 1, runs=3, seed=one.attrs["seed"])
    assert one.name == "log(y)"
    np.testing.assert_array_equal(one, many[1])
    assert one.isna().tolist() == design["mu"].isna().tolist()


@pytest.mark.parametrize("method", ["reml", "ems"])
def test_from_a_nested_model(method, tmp_path):
    model = linfit.fit("y ~ A + B[A]&Random", NESTED, method=method)
    between, within, _ = model.variance_components().table["variance"]
    mean = NESTED.groupby("A")["y"].transform("mean")
    covariance = between * (same(NESTED["A"]) & same(NESTED["B"])) + within * np.eye(24)
    assert_distributed_as(model.simulate(runs=1500, seed=1), mean, covariance)
    assert_distributed_as(model.simulate(runs=1500, seed=1, random="fitted"), model.fitted(), within * np.eye(24))
    model.save(tmp_path / "m")
    loaded, others = linfit.load(tmp_path / "m"), NESTED.drop(columns="y").assign(B="new" + NESTED["B"].astype(str))
    pd.testing.assert_series_equal(loaded.simulate(others, seed=2), model.simulate(seed=2))
    with pytest.raises(LinfitError, match="data=True"):
        loaded.simulate()


def test_from_weighted_least_squares_with_a_dropped_row():
    data = NESTED.assign(w=np.arange(24) / 6)
    model = linfit.fit("y ~ A", data, weights="w")
    draws = model.simulate(runs=1500, seed=1)
    assert draws.iloc[0].isna().all()
    assert_distributed_as(draws[1:], model.fitted()[1:], np.diag(model.stats["sigma"] ** 2 / data["w"][1:]))


def test_new_rows_keep_the_transform_state_of_a_random_slope():
    data, formula = visits(20, 4), "y ~ scale(t) + (scale(t) | s)"
    data["y"] = planning.simulate(formula, data, {"t": 1}, {"s": [[4, 1], [1, 2]], "Residual": 1}, seed=1)
    model, new = linfit.fit(formula, data), pd.DataFrame({"s": [100, 100, 101], "t": [3, 9, 9]})
    z = np.column_stack([np.ones(3), (new["t"] - data["t"].mean()) / data["t"].std()])
    covariance = same(new["s"]) * (z @ model.random_covariance().table.to_numpy() @ z.T)
    covariance += model.stats["sigma"] ** 2 * np.eye(3)
    assert_distributed_as(model.simulate(new, runs=2000, seed=1), model.predict(new).table["estimate"], covariance)


def test_from_a_model_with_a_matrix_for_each_group():
    data = visits(30).assign(arm=lambda d: np.where(d["s"] % 2, "b", "a"))
    data["y"] = np.random.default_rng(1).normal(size=90) * np.where(data["arm"] == "a", 1, 3) + data["s"] % 3
    model, new = linfit.fit("y ~ arm + us(t | arm / s)", data), data[3:6]
    expected = model.residual_covariance("b").table.to_numpy()
    assert_distributed_as(model.simulate(new, runs=2000, seed=1), model.predict(new).table["estimate"], expected)
    with pytest.raises(LinfitError, match="same times"):
        model.simulate(new[1:])


def test_a_negative_component_is_simulated_as_zero():
    data = pd.DataFrame({"g": list("aabbcc"), "y": [0, 4, 1, 3.2, 4, 0.1]})
    model = linfit.fit("y ~ (1 | g)", data, bounded=False)
    with pytest.warns(LinfitWarning, match="below 0"):
        draws = model.simulate(runs=1000, seed=1)
    assert_distributed_as(draws, np.full(6, data["y"].mean()), model.stats["sigma"] ** 2 * np.eye(6))


def randomized(seed):
    return planning.completely_randomized(VARIETIES, 4, seed=seed)


def test_textbook_comparison_of_blocks_with_complete_randomization():
    field = planning.randomized_blocks(VARIETIES, 4, seed=1)
    blocked = linfit.power("y ~ block + variety", field, FIELD, 6.25).table.loc["variety", "power"]
    assert blocked == pytest.approx(0.937, abs=5e-4)
    unblocked = planning.simulated_power("y ~ variety", randomized, FIELD, 6.25, runs=200, seed=1).table.loc["variety"]
    # The same experiment without linfit: shuffle the plots, four to each variety.
    generator, effects = np.random.default_rng(1), np.repeat([4, 2, -2, -4], 4)
    plots = generator.permuted(np.tile(effects, (100_000, 1)), axis=1) + generator.normal(effects, 2.5, (100_000, 16))
    reference = (stats.f_oneway(*np.split(plots, 4, axis=1), axis=1).pvalue < 0.05).mean()
    assert unblocked["lower"] < reference < unblocked["upper"] < blocked - 0.25


def test_simulated_power_counts_the_fits_of_simulated_responses():
    arguments = ("y ~ block + variety", planning.randomized_blocks(VARIETIES, 4, seed=1), FIELD, 20)
    found = planning.simulated_power(*arguments, runs=30, seed=5, alpha=0.1).table
    draws = planning.simulate(*arguments, runs=30, seed=5)
    fits = [linfit.fit(arguments[0], arguments[1].assign(y=draws[run])) for run in draws]
    count = int(sum(fit.anova().table.loc["variety", "p"] <= 0.1 for fit in fits))
    limits = stats.binomtest(count, 30).proportion_ci()
    assert list(found.index) == ["block", "variety"]
    np.testing.assert_allclose(found.loc["variety", ["power", "lower", "upper"]], [count / 30, *limits])


def on(executor):
    blocks = ("y ~ variety + (1 | column)", randomized(1), {"variety": [2, 1, 0, 0]}, {"column": 1, "Residual": 2})
    options = {"seed": 3, "executor": executor}
    return [
        planning.simulated_power(*blocks, runs=22, **options).table,
        planning.simulated_power("y ~ variety", lambda seed: randomized(seed), FIELD, 6.25, runs=22, **options).table,
        planning.simulate(*blocks, runs=450, **options),
    ]


@pytest.fixture(scope="module")
def serial():
    return on(None)


def test_threads_and_processes_give_the_same_results(serial):
    for executor in (ThreadPoolExecutor(3), ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))):
        with executor:
            assert all(found.equals(expected) for found, expected in zip(on(executor), serial, strict=True))


def test_dask_gives_the_same_results(serial):
    distributed = pytest.importorskip("dask.distributed")
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        found = on(client.get_executor())
    assert all(one.equals(expected) for one, expected in zip(found, serial, strict=True))


def test_a_term_that_is_never_tested_has_no_power():
    result = planning.simulated_power("y ~ C(s)*C(t)", visits(2), 0, 1, runs=3, seed=1)
    assert result.table["power"].isna().all() and (result.table["failed"] == 3).all()


@pytest.mark.parametrize(
    ("formula", "variances", "options", "message"),
    [
        ("y ~ t", 1, {"runs": 0}, "at least 1"),
        ("y ~ t", 1, {"executor": 4}, "concurrent.futures"),
        ("y ~ t", 1, {"freq": "n"}, "Repeat the rows"),
        ("y ~ 1", 1, {}, "no fixed term"),
        ("y ~ C(s)*C(t) + (1 | s)", {"s": 1, "Residual": 1}, {"runs": 2}, "None of the 2 "),
    ],
)
def test_refusals(formula, variances, options, message):
    with pytest.raises(LinfitError, match=message):
        planning.simulated_power(formula, visits(3).assign(n=2), 0, variances, **options)
