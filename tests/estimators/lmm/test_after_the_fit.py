"""Limits of variances, heritability, comparisons of random levels, R² and the variogram."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from dense_reference import Dense, fixed_matrix, trial
from numpy.testing import assert_allclose
from scipy import optimize, stats

import linfit
from linfit import LinfitError

ONE = ("1",)


def estimates(model):
    return model.covariance_parameters().table["variance"].to_numpy()


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_likelihood_has_risen_by_the_quantile_at_each_profile_limit(method):
    data = trial(0, subjects=12)
    model = linfit.fit("y ~ A + x + (1 | r) + ar1(t | s)", data, method)
    dense = Dense(data, fixed_matrix(data), [("r", ONE)], "ar1", restricted=method == "reml")
    theta = estimates(model)
    with ThreadPoolExecutor(2) as executor:
        limits = model.covariance_parameters(limits="profile", alpha=0.1, executor=executor).table[["lower", "upper"]]
    bounds = np.array([(0, np.inf), (-0.99, 0.99), (1e-3, np.inf)])
    for position, pair in enumerate(limits.to_numpy()):
        for limit in pair:
            least = optimize.minimize(
                lambda own, at=(position, limit): dense.neg2ll(np.insert(own, *at)),
                np.delete(theta, position),
                bounds=np.delete(bounds, position, axis=0),
                tol=1e-12,
            )
            assert least.fun - model.stats["neg2ll"] == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-4)


def one_way(between, groups=10, size=4):
    rng = np.random.default_rng(0)
    g = np.repeat(range(groups), size)
    noise = pd.Series(rng.normal(size=len(g)))
    return pd.DataFrame({"g": g, "y": noise - 0.9 * noise.groupby(g).transform("mean") + between * np.sin(g)})


def test_a_variance_at_zero_has_an_upper_profile_limit():
    table = linfit.fit("y ~ (1 | g)", one_way(0)).variance_components(limits="profile").table
    assert table.loc["g", "variance"] == table.loc["g", "lower"] == 0 < table.loc["g", "upper"]


def test_bootstrap_limits_follow_the_chi_square_of_a_balanced_design():
    model = linfit.fit("y ~ (1 | g)", one_way(3))
    table = model.variance_components(limits="bootstrap", runs=600, seed=1, alpha=0.2).table
    wanted = table.loc["Residual", "variance"] * stats.chi2.ppf([0.1, 0.9], 30) / 30
    assert_allclose(table.loc["Residual", ["lower", "upper"]], wanted, rtol=0.05)
    assert ((table["lower"] < table["variance"]) & (table["variance"] < table["upper"])).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"limits": "wald"}, "Choose from"), ({"seed": 1}, "belong to limits='bootstrap'"), ({"executor": 1}, "belongs")],
)
def test_no_option_of_the_limits_is_ignored(options, message):
    with pytest.raises(LinfitError, match=message):
        linfit.fit("y ~ (1 | g)", one_way(3)).variance_components(**options)


def test_a_factor_analytic_term_shows_its_variances_as_components():
    data = trial(1, subjects=40)
    factors, general = (
        linfit.fit(f"y ~ A + x + {term}&Random", data.assign(t=data["t"] % 2)).variance_components().table
        for term in ("fa0(t | s, 2)", "us(t | s)")
    )
    assert list(factors.index) == ["0 | s", "1 | s", "Residual"]
    assert_allclose(factors[["variance", "se"]], general[["variance", "se"]], rtol=1e-5)


def test_the_heritabilities_agree_in_a_balanced_trial(tmp_path):
    rng = np.random.default_rng(0)
    gen, site, rep = np.indices((12, 3, 2)).reshape(3, -1)
    y = 2 * rng.normal(size=12)[gen] + rng.normal(size=(12, 3))[gen, site] + rng.normal(size=72)
    data = pd.DataFrame({"gen": gen, "site": site, "rep": rep, "y": y})
    model = linfit.fit("y ~ C(site)*C(rep) + (1 | gen) + (1 | gen:site)", data)
    genetic, interaction, residual = estimates(model)
    wanted = genetic / (genetic + interaction / 3 + residual / 6)
    assert_allclose(model.heritability("gen").table["estimate"], wanted)
    model.save(tmp_path / "m")
    assert_allclose(linfit.load(tmp_path / "m").heritability("gen").table["estimate"], [wanted, np.nan, wanted])


def test_heritability_in_an_unbalanced_trial_follows_its_definitions():
    data = trial(2)
    model = linfit.fit("y ~ x + (1 | s) + (1 | r)", data)
    genetic = estimates(model)[0]
    fixed = linfit.fit("y ~ x + C(s) + (1 | r)", data).lsmeans("s").diff().table["se"] ** 2
    random = model.random_effects("s").diff().table["se"] ** 2
    wanted = [1 - random.mean() / 2 / genetic, genetic / (genetic + fixed.mean() / 2)]
    assert_allclose(model.heritability("s").table["estimate"][:2], wanted)
    nested = linfit.fit("y ~ A + (1 | s)", data).heritability()
    assert np.isnan(nested.table.loc["piepho", "estimate"])
    assert "not estimable" in " ".join(nested.notes)


def test_differences_and_predicted_means_have_henderson_s_errors():
    data = trial(5)
    model = linfit.fit("y ~ A + x + (1 | r) + (t | s)", data)
    dense = Dense(data, fixed_matrix(data), [("r", ONE), ("s", ("1", "t"))])
    raters = np.eye(55)[:7]
    mean = np.array([1, 1 / 3, 1 / 3, data["x"].mean()])
    subjects = np.eye(55)[7::2] + 2 * np.eye(55)[8::2]
    cases = [
        (model.random_effects("r").diff(control=0), np.zeros((6, 4)), raters[1:] - raters[0]),
        (model.predicted_means("r"), np.tile(mean, (7, 1)), raters),
        (model.predicted_means("s", at={"t": 2}), np.tile(mean, (24, 1)), subjects),
    ]
    for found, fixed, random in cases:
        values, variances = dense.prediction(estimates(model), fixed, random)
        assert_allclose(found.table[["estimate", "se"]].T, [values, np.sqrt(variances)], rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "term"),
    [("A + (1 | A:s)", "A:s"), ("(1 | c/s)", "c:s"), ("C(t) + ar1(t | s)&Random", "s"), ("t + ar1(t | s)&Random", "s")],
)
def test_a_predicted_mean_is_the_prediction_at_its_levels(terms, term):
    model = linfit.fit(f"y ~ {terms}", trial(5))
    means = model.predicted_means(term).table
    assert_allclose(means[["estimate", "se"]], model.predict(means.index.to_frame(index=False)).table)


@pytest.mark.parametrize("formula", ["y ~ A + x + (t | s) + (1 | r)", "y ~ 0 + A + x + (t | s) + (1 | r)"])
def test_marginal_and_conditional_r2(formula):
    data = trial(5)
    model = linfit.fit(formula, data)
    dense = Dense(data, fixed_matrix(data), [("s", ("1", "t")), ("r", ONE)])
    theta = estimates(model)
    fixed = np.var(dense.x @ dense.solve(theta)[2], ddof=1)
    total = fixed + np.diag(dense.v(theta)).mean()
    assert_allclose([model.stats["r2_marginal"], model.stats["r2_conditional"]], [fixed / total, 1 - theta[-1] / total])


def field(seed=0):
    rng = np.random.default_rng(seed)
    row, column = np.indices((8, 9)).reshape(2, -1)
    y = rng.normal(size=(8, 9)).cumsum(axis=0).cumsum(axis=1).ravel() / 3 + rng.normal(size=72)
    return pd.DataFrame({"row": row, "col": column, "y": y}).drop(index=[5, 40])


def test_the_variogram_of_a_product_runs_along_each_direction():
    data = field()
    model = linfit.fit("y ~ ar1(row | 1):ar1(col | 1)", data)
    table = model.variogram(max_distance=2).table
    grid = data.pivot(index="row", columns="col", values="y")
    along_rows, variance, along_columns = estimates(model)
    assert table.loc[("row", 2), "semivariance"] == pytest.approx(np.nanmean(grid.diff(2) ** 2) / 2)
    assert table.loc[("col", 1), "pairs"] == grid.diff(axis=1).count().sum()
    assert_allclose(table["model"], variance * (1 - np.power.outer([along_rows, along_columns], [1, 2]).ravel()))
    assert len(model.variogram().plot().collections) == 2


def test_a_spatial_random_term_has_the_variogram_of_the_same_model_with_a_nugget():
    data = field()
    local = linfit.fit("y ~ sp_gau(row, col | 1)", data, nugget=True).variogram(bins=4).table
    assert_allclose(linfit.fit("y ~ sp_gau(row, col | 1)&Random", data).variogram(bins=4).table, local, rtol=1e-5)
    plain = linfit.fit("y ~ 1", data).variogram(data[["row", "col"]], bins=4).table
    assert_allclose(plain, local.drop(columns="model"))


def test_the_map_has_each_residual_in_its_place():
    data = field()
    model = linfit.fit("y ~ ar1(row | 1):ar1(col | 1)", data)
    tiles = model.plot_field().collections[0].get_array().filled(np.nan).reshape(8, 9)
    assert_allclose(tiles, data.assign(e=model.residuals()).pivot(index="row", columns="col", values="e"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, d: m.variogram(), "no structure in space or time"),
        (lambda m, d: m.variogram(["row", "col"]), "not their names"),
        (lambda m, d: m.variogram(d[["row"]].iloc[::-1]), "in their order"),
        (lambda m, d: m.variogram(d[["row"]], bins=0), "bins must"),
        (lambda m, d: m.plot_field(d["row"]), "two coordinates"),
        (lambda m, d: m.heritability(), "random genotypes"),
        (lambda m, d: m.variance_components(limits="profile"), "REML or ML"),
    ],
)
def test_each_method_says_which_models_it_suits(call, message):
    with pytest.raises(LinfitError, match=message):
        call(linfit.fit("y ~ 1", field()), field())
