"""Held values, relationships, ridges, contained terms and ranges at their limits."""

import warnings

import numpy as np
import pandas as pd
import pytest
from dense_reference import Dense, DenseSum, fixed_matrix, trial
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import linfit
from linfit import LinfitError, LinfitWarning


def estimates(model):
    return model.covariance_parameters().table["variance"].to_numpy()


@pytest.mark.parametrize(
    ("hold", "position"), [({"s": 0.5}, 0), ({"Intercept,t|s": 3.0}, 1), ([None, None, None, 2.0], 3)]
)
def test_the_other_parameters_are_optimal_beside_a_held_one(hold, position):
    data = trial(1)
    model = linfit.fit("y ~ A + x + (t | s)", data, hold=hold)
    dense = Dense(data, fixed_matrix(data), [("s", ("1", "t"))])
    theta = estimates(model)
    assert theta[position] == pytest.approx(next(filter(None, hold.values() if isinstance(hold, dict) else hold)))

    def held(own):
        full = np.insert(own, position, theta[position])
        return dense.neg2ll(full) if full[0] * full[2] >= full[1] ** 2 * (1 - 1e-12) else 1e9

    assert optimize.minimize(held, np.delete(theta, position), method="Nelder-Mead").fun > model.stats["neg2ll"] - 1e-6
    assert np.isnan(model.covariance_parameters().table["se"].iloc[position])
    assert model.stats["aic"] == pytest.approx(model.stats["neg2ll"] + 2 * 7)


def test_known_sampling_variances_make_a_meta_analysis():
    """REML's estimate of the variance between studies solves its own fixed-point equation."""
    rng = np.random.default_rng(0)
    v = rng.uniform(0.05, 1, 12)
    data = pd.DataFrame({"y": rng.normal(0, np.sqrt(v + 1)), "w": 1 / v, "study": range(12)})
    tau = estimates(linfit.fit("y ~ (1 | study)", data, weights="w", hold={"Residual": 1}))[0]
    w = 1 / (v + tau)
    deviations = data["y"] - w @ data["y"] / w.sum()
    assert tau == pytest.approx(w**2 @ (deviations**2 - v) / (w @ w) + 1 / w.sum())


def test_with_everything_held_the_tests_are_exact():
    data = trial(0)
    model = linfit.fit("y ~ A + x + (1 | s)", data, hold={"s": -0.1, "Residual": 4}, bounded=False)
    _, phi, beta, _ = Dense(data, fixed_matrix(data), [("s", ("1",))]).solve(np.array([-0.1, 4]))
    assert_allclose(model.coefficients().table[["estimate", "se"]].T, [beta, np.sqrt(np.diag(phi))])
    assert np.isinf(model.anova().table["den_df"]).all()


@pytest.mark.parametrize("start", [[1, 0, 1, 1], {"Residual": 50}])
def test_a_start_changes_no_estimate(start):
    fits = [linfit.fit("y ~ A + x + (t | s)", trial(1), start=own) for own in (start, None)]
    assert_allclose(*map(estimates, fits), rtol=1e-5)


KINSHIP = pd.DataFrame(np.eye(24))


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1 | s)", {"hold": {"t": 1}}, "Unknown covariance parameter 't'"),
        ("(1 | s)", {"hold": {"s": -1}}, "bounded=False"),
        ("(1 | s)", {"hold": {"Residual": 0}}, "no valid covariance"),
        ("(1 | s)", {"hold": [1]}, "1 values for the parameters s, Residual"),
        ("(1 | s)", {"hold": 1}, "takes a dict"),
        ("(1 | s)", {"start": {"s": "1"}}, "finite number"),
        ("(t | s)", {"hold": [1, 5, 1, None]}, "too large for its variances"),
        ("ar1(t | s)", {"start": {"AR(1)": 2}}, "lies from -1 to 1"),
        ("fa0(t | s, 1)", {}, "singular, so it cannot be the residual"),
        ("(1 | s)", {"nugget": True}, "the formula has none"),
        ("(1 | s)", {"relationship": KINSHIP}, "takes a dict"),
        ("(1 | s)", {"relationship": {"s": KINSHIP.iloc[2:, 2:]}}, "lacks 0, 1"),
        ("cs(t | s)", {"relationship": {"s": KINSHIP}}, "never to the residuals"),
        ("(1 | s:t)", {"relationship": {"s:t": KINSHIP}}, "subject is one column"),
        ("(1 | s)", {"relationship": {"s": KINSHIP}, "covariance": "empirical"}, "related ones are not"),
    ],
)
def test_bad_options_name_their_cause(terms, options, message):
    with pytest.raises(LinfitError, match=message):
        linfit.fit(f"y ~ A + {terms}", trial(0), **options)


def test_mrode_s_calves():
    """Example 3.1 of Mrode, Linear Models for the Prediction of Animal Breeding Values; the digits are BLUPF90's."""
    calves = pd.DataFrame(
        {"id": [4, 5, 6, 7, 8], "sire": [1, 3, 1, 4, 3], "dam": [None, 2, 2, 5, 6], "sex": list("mffmm")}
    ).assign(gain=[4.5, 2.9, 3.9, 3.5, 5.0])
    related = {"id": linfit.pedigree(calves)}
    model = linfit.fit("gain ~ sex + (1 | id)", calves, relationship=related, hold={"id": 20, "Residual": 40})
    table = model.random_effects().table.loc[[1, 2, 7, 8]]
    assert_allclose(table["estimate"], [0.09844458, -0.01877010, -0.24945855, 0.18261469], atol=1e-8)
    assert_allclose(table["se"], [4.34094096, 4.43664612, 4.20407502, 4.11029997])


def test_a_pedigree_and_its_matrix_give_one_fit_of_two_traits(tmp_path):
    rng = np.random.default_rng(0)
    parents = np.where(
        np.arange(60)[:, None] < 10, np.nan, rng.integers(0, np.maximum(np.arange(60), 1), (2, 60)).T + 1
    )
    pedigree = linfit.pedigree({"id": np.arange(60) + 1, "sire": parents[:, 0], "dam": parents[:, 1]})
    merit = pedigree.root_times(rng.normal(size=(60, 2))) @ [[1.5, 1], [0, 1]]
    data = pd.DataFrame({"id": np.repeat(pedigree.labels, 2), "trait": ["a", "b"] * 60, "y": merit.ravel()})
    data = data.assign(y=data["y"] + rng.normal(size=120)).iloc[20:]
    formula = "y ~ trait + us(trait | id)&Random + diag(trait | id)"
    sparse, dense = (linfit.fit(formula, data, relationship={"id": own}) for own in (pedigree, pedigree.matrix()))
    sparse.save(tmp_path / "m", data=True)
    loaded = linfit.load(tmp_path / "m")
    assert len(loaded.random_effects().table) == 120
    assert_allclose(loaded.random_effects().table, dense.random_effects().table, rtol=1e-3, atol=1e-5)
    assert_allclose(loaded.random_tests().table, dense.random_tests().table, rtol=1e-5)


def test_a_singular_relationship_is_a_ridge_regression_on_markers():
    rng = np.random.default_rng(0)
    markers = rng.normal(size=(30, 4))
    data = pd.DataFrame({"g": range(30), "y": markers @ rng.normal(size=4) + rng.normal(size=30)})
    model = linfit.fit("y ~ (1 | g)", data.iloc[5:], relationship={"g": pd.DataFrame(markers @ markers.T)})
    genetic, residual = estimates(model)
    seen = markers[5:] - markers[5:].mean(axis=0)
    effects = np.linalg.solve(seen.T @ seen + residual / genetic * np.eye(4), seen.T @ data["y"][5:])
    assert_allclose(model.random_effects().table["estimate"], markers @ effects)


def crossover(sequences, seed=0):
    rng = np.random.default_rng(seed)
    rows = [(s, own, p, trt) for s, own in enumerate(sequences * 8) for p, trt in enumerate(own)]
    data = pd.DataFrame(rows, columns=["subject", "sequence", "period", "trt"])
    levels = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], len(sequences) * 8)
    return data.assign(y=levels[data["subject"], (data["trt"] == "T") * 1] + rng.normal(0, 0.3, len(data)))


@pytest.mark.parametrize("structure", ["fa0(trt | subject, 2)", "csh(trt | subject)", "us(trt | subject)"])
def test_a_partial_replicate_goes_on_with_a_note(structure):
    data = crossover(["TRR", "RTR", "RRT"])
    formula = f"y ~ sequence + C(period) + trt + {structure}&Random + diag(trt | subject)"
    model = linfit.fit(formula, data)
    difference = model.lsmeans("trt").diff()
    assert any("only combinations of" in note and "Residual[T]" in note for note in difference.notes)
    assert np.isnan(model.covariance_parameters().table.loc["Residual[T]", "se"])
    for share in (0.01, 0.05):
        elsewhere = linfit.fit(formula, data, hold={"Residual[T]": share})
        assert elsewhere.stats["aic"] == pytest.approx(model.stats["aic"])
        assert_allclose(elsewhere.lsmeans("trt").diff().table, difference.table, rtol=1e-5)
    adjusted = linfit.fit(formula, data, ddf="kenward-roger").lsmeans("trt").diff()
    assert_allclose(adjusted.table, difference.table, rtol=1e-5)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    ("formula", "same"),
    [
        ("y ~ A + (1 | A) + (1 | s)", "y ~ A + (1 | s)"),
        ("y ~ C(s) + t + (t | s)", "y ~ C(s) + t + (0 + t | s)"),
        ("y ~ C(r)*C(t) + (1 | s) + ar1(t | r)&Random", "y ~ C(r)*C(t) + (1 | s)"),
    ],
)
def test_a_random_term_that_the_fixed_part_contains_is_held_at_zero(method, formula, same):
    data = trial(0, kept=1.0)
    with pytest.warns(LinfitWarning, match="held at 0") as caught:
        model = linfit.fit(formula, data, method)
    assert len(caught) == 1
    without = linfit.fit(same, data, method)
    assert model.stats["aic"] == pytest.approx(without.stats["aic"])
    assert_allclose(model.coefficients().table, without.coefficients().table, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("term", "label"), [("us(g | c):ar1(t | c)", "g UN(2,1) | c"), ("diag(t | g / s)", "Variance[4] 0 | s")]
)
def test_a_parameter_of_g_that_no_rows_bear_on_is_unknown(term, label):
    data = pd.concat([trial(0), trial(1)]).query("g == 1 or t < 4")
    with pytest.warns(LinfitWarning, match="The data say nothing of") as caught:
        table = linfit.fit(f"y ~ A + {term}&Random", data).covariance_parameters().table
    assert len(caught) == 1
    assert list(table.index[table["variance"].isna()]) == [label]


def visits(seed, between, serial):
    rng = np.random.default_rng(seed)
    weeks = np.array([0, 1, 2, 4, 8.0])
    matrix = between + serial * np.exp(-np.abs(weeks - weeks[:, None]) / 3) + np.eye(5)
    y = rng.multivariate_normal(np.zeros(5), matrix, 20).ravel()
    return pd.DataFrame({"s": np.repeat(range(20), 5), "week": np.tile(weeks, 20), "y": y})


@settings(max_examples=6)
@given(seed=st.integers(0, 10_000), between=st.sampled_from([0, 2]), serial=st.sampled_from([0, 2]))
def test_no_spatial_fit_is_worse_than_one_nested_in_it(seed, between, serial):
    def neg2ll(terms, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LinfitWarning)
            model = linfit.fit(f"y ~ week + {terms}", visits(seed, between, serial), **options)
        assert model.stats["converged"]
        return model.stats["neg2ll"]

    least = min(neg2ll("(1 | s)"), neg2ll("sp_exp(week | s)")) + 1e-4
    assert neg2ll("(1 | s) + sp_exp(week | s)") < least
    assert neg2ll("sp_pow(week | s)", nugget=True) < least
    assert neg2ll("sp_exp(week | s)&Random") < least


@pytest.mark.parametrize(
    ("terms", "nugget", "limit"), [("(1 | s) + sp_exp(week | s)", False, "0"), ("sp_exp(week | s)", True, "infinity")]
)
def test_a_range_at_its_limit_is_a_boundary_and_says_so(terms, nugget, limit):
    data = visits(0, 2, 0)
    data["y"] += np.random.default_rng(1).normal(size=20)[data["s"]] * np.tile([1, -1, 1, -1, 0], 20)
    model = linfit.fit(f"y ~ week + {terms}", data, nugget=nugget)
    parameters = model.covariance_parameters()
    assert f"range SP(EXP) runs to {limit}" in " ".join(parameters.notes)
    assert np.isnan(parameters.table.loc["SP(EXP)", "se"])
    assert_allclose(model.anova().table, linfit.fit("y ~ week + (1 | s)", data).anova().table, rtol=1e-4)


def test_a_trend_that_drives_the_range_to_infinity_warns():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": np.arange(40.0), "y": np.arange(40) / 4 + rng.normal(size=40)})
    with pytest.warns(LinfitWarning, match="grow without limit"):
        assert linfit.fit("y ~ sp_exp(x | 1)", data, nugget=True).stats["converged"]


def test_a_random_walk_is_the_limit_of_ar1():
    """The restricted likelihood of a walk is that of its independent steps, up to the constant of the coding."""
    y = np.random.default_rng(0).normal(size=80).cumsum()
    with pytest.warns(LinfitWarning, match="grow without limit"):
        model = linfit.fit("y ~ ar1(t | 1)", {"t": range(80), "y": y})
    assert "AR(1) runs to 1" in " ".join(model.covariance_parameters().notes)
    assert model.stats["neg2ll"] == pytest.approx(79 * (np.log(2 * np.pi * np.mean(np.diff(y) ** 2)) + 1), abs=0.01)


def test_a_smooth_field_is_the_limit_of_a_product_of_ar1():
    """The limit is a random walk along the rows, plus one along the columns."""
    row, column = np.divmod(np.arange(64), 8)
    y = np.sin(row / 3) + np.cos(column / 4) + np.random.default_rng(2).normal(size=64)
    with pytest.warns(LinfitWarning, match="grow without limit"):
        model = linfit.fit("y ~ ar1(row | 1):ar1(col | 1)", {"row": row, "col": column, "y": y}, nugget=True)
    parts = [np.minimum.outer(row, row), np.minimum.outer(column, column), np.eye(64)]
    walks = DenseSum(pd.DataFrame({"y": y}), np.ones((64, 1)), [(1, lambda own, m=m: own * m) for m in parts])
    limit = optimize.minimize(walks.neg2ll, [0.1, 0.1, 1], bounds=[(1e-6, None)] * 3).fun
    assert model.stats["converged"]
    assert model.stats["neg2ll"] == pytest.approx(limit, abs=0.01)


def test_sp_pow_is_refused_where_its_parameter_would_underflow():
    data = visits(0, 0, 2)
    usual = linfit.fit("y ~ sp_pow(week | s)", data).stats["neg2ll"]
    assert linfit.fit("y ~ sp_pow(week | s)", data.eval("week = week / 50")).stats["neg2ll"] == pytest.approx(usual)
    with pytest.raises(LinfitError, match="Use sp_exp"):
        linfit.fit("y ~ sp_pow(week | s)", data.eval("week = week / 1e4"))


def test_a_residual_variance_of_zero_fits_each_row_as_it_is():
    model = linfit.fit("y ~ A + ar1(t | s)&Random", trial(1, subjects=30))
    assert estimates(model)[-1] == 0
    assert (model.influence()["leverage"] == 1).all()
    assert model.residuals("studentized").isna().all()


def test_a_nugget_lets_two_readings_share_a_place():
    data = pd.concat([visits(0, 0, 2), visits(1, 0, 2).iloc[::3]], ignore_index=True)
    local = linfit.fit("y ~ week + sp_exp(week | s)", data, nugget=True)
    assert_allclose(estimates(local), estimates(linfit.fit("y ~ week + sp_exp(week | s)&Random", data)), rtol=1e-5)


@pytest.mark.parametrize("term", ["unr(1 + t | s)", "fa0(1 + t | s, 2)"])
def test_a_structure_that_cannot_centre_its_covariate_warns_when_that_matters(term):
    data = trial(1)
    wanted = linfit.fit("y ~ t + (t | s)", data).anova().table
    near = linfit.fit(f"y ~ t + {term}&Random", data.assign(t=data["t"] + 45))
    assert_allclose(near.anova().table, wanted, rtol=1e-3)
    with pytest.warns(LinfitWarning) as caught:
        linfit.fit(f"y ~ t + {term}&Random", data.assign(t=data["t"] + 2020))
    assert any("nearly collinear" in str(warning.message) for warning in caught)


def test_a_slope_far_from_zero_says_what_it_cannot_give():
    data = trial(1)
    far = data.assign(t=1.7e9 + data["t"])
    model = linfit.fit("y ~ t + (t | s)", far)
    assert_allclose(model.predict(far).table, linfit.fit("y ~ t + (t | s)", data).predict(data).table, rtol=1e-4)
    assert "very far from 0" in str(model.predict(far, "prediction", random=False))
    with pytest.raises(LinfitError, match="Subtract a typical value"):
        model.residuals("scaled")
