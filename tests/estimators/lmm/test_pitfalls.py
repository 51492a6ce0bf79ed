"""Inputs on which mixed-model software is known to go wrong."""

import warnings

import numpy as np
import pandas as pd
import pytest
from dense_reference import Dense, fixed_matrix, trial
from numpy.testing import assert_allclose

import linfit
from linfit import LinfitError, LinfitWarning
from linfit._base import memory
from linfit.engine import newton


def one_way(between, groups=8, size=5, seed=0):
    """Balanced data whose ANOVA estimates are exactly `between` and 1."""
    rng = np.random.default_rng(seed)
    noise, means = rng.normal(size=(groups, size)), rng.normal(size=groups)
    noise -= noise.mean(axis=1, keepdims=True)
    y = (
        noise / np.sqrt(noise.var(axis=1, ddof=1).mean())
        + (means / means.std(ddof=1) * np.sqrt(between + 1 / size))[:, None]
    )
    return pd.DataFrame({"g": np.repeat(np.arange(groups), size), "y": y.ravel()})


@pytest.mark.parametrize("between", [1e-8, 1e-3, 2.0, 1e8, 1e12])
def test_balanced_data_give_the_anova_estimates_at_any_ratio(between):
    model = linfit.fit("y ~ (1 | g)", one_way(between))
    assert model.stats["converged"]
    assert_allclose(model.variance_components().table["variance"][:2], [between, 1], rtol=1e-6)
    assert model.coefficients().table["df"].item() == pytest.approx(7)


def test_crossed_terms_at_a_ratio_of_1e8():
    rng = np.random.default_rng(0)
    a, b = np.indices((9, 6)).reshape(2, -1)
    data = pd.DataFrame(
        {"a": a, "b": b, "y": 1e4 * (rng.normal(size=9)[a] + rng.normal(size=6)[b]) + rng.normal(size=54)}
    )
    reml, ems = (linfit.fit("y ~ (1 | a) + (1 | b)", data, method) for method in ("reml", "ems"))
    assert_allclose(*(m.variance_components().table[["variance", "se"]] for m in (reml, ems)), rtol=1e-4)


def test_a_component_at_zero_is_exact_and_noted():
    model = linfit.fit("y ~ (1 | g)", one_way(-0.1))
    row = model.variance_components().table.loc["g"]
    assert row["variance"] == 0
    assert np.isnan(row["se"])
    assert model.stats["converged"]
    assert "boundary" in str(model.summary())
    assert (model.random_effects().table["estimate"] == 0).all()
    free = linfit.fit("y ~ (1 | g)", one_way(-0.1), bounded=False)
    assert free.variance_components().table.loc["g", "variance"] == pytest.approx(-0.1)


def test_a_correlation_of_one_is_a_true_constrained_optimum():
    data = trial(0).assign(y=lambda d: np.random.default_rng(0).normal(size=len(d)) + np.sin(d["s"]) * d["t"])
    model = linfit.fit("y ~ A + x + (t | s)", data, ddf="kenward-roger")
    assert abs(model.random_covariance("s", correlation=True).table.iloc[0, 1]) == pytest.approx(1, abs=1e-9)
    assert "singular" in str(model.summary())
    assert np.isfinite(model.anova().table).all(axis=None)
    theta = model.covariance_parameters().table["variance"].to_numpy()
    g = Dense(data, fixed_matrix(data), [("s", ("1", "t"))]).gradient(theta)
    slope = np.array([[g[0], g[1] / 2], [g[1] / 2, g[2]]])
    # The Karush-Kuhn-Tucker conditions on the cone of semidefinite matrices.
    assert np.linalg.eigvalsh(slope)[0] > -1e-5
    assert_allclose(slope @ model.random_covariance("s").table.to_numpy(), 0, atol=1e-5)


@pytest.mark.parametrize(
    ("terms", "same", "message"),
    [
        ("(1 | s) + (1 | row)", "(1 | s)", "row cannot be told from Residual"),
        ("(1 | s) + (1 | twin)", "(1 | s)", "twin cannot be told from s"),
        ("(1 | s) + cs(t | s)", "cs(t | s)", "s cannot be told from CS"),
    ],
)
def test_a_term_that_cannot_be_told_from_another_is_named(terms, same, message):
    data = trial(0).assign(row=lambda d: d.index, twin=lambda d: -d["s"])
    with pytest.warns(LinfitWarning, match=message):
        model = linfit.fit(f"y ~ A + {terms}", data)
    assert_allclose(model.anova().table, linfit.fit(f"y ~ A + {same}", data).anova().table, rtol=1e-6)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ (1 | one)", "one has one level"),
        ("y ~ (C(row) | s)", r"more than 500 variances and covariances. For one variance write \(1 \| s:C?\(?row"),
        ("y ~ (one | s)", "constant"),
        ("y ~ (1 | s) + (t | s)", "written twice"),
        ("y ~ us(row | s)", "limit is 500"),
        ("one ~ (1 | s)", "response is constant"),
        ("level ~ (1 | s)", "fit the data exactly"),
    ],
)
def test_models_that_the_data_cannot_support_are_refused(method, formula, message):
    data = trial(0).assign(row=lambda d: d.index, one=1, level=lambda d: np.sin(d["s"]))
    with pytest.raises(LinfitError, match=message):
        linfit.fit(formula, data, method)


def ar1_likelihood(data):
    return linfit.fit("y ~ A + x + ar1(t | s)", data).stats["neg2ll"]


def test_ar1_keeps_its_lags_when_everyone_misses_a_visit():
    data = trial(0, visits=5)
    attended = data[data["t"] != 3]
    distances = linfit.fit("y ~ A + x + sp_exp(t | s)", attended).stats["neg2ll"]  # the same model, for ρ > 0
    assert ar1_likelihood(data.assign(y=data["y"].where(data["t"] != 3))) == pytest.approx(distances)
    assert ar1_likelihood(attended.assign(t=pd.Categorical(attended["t"], [1, 2, 3, 4, 5]))) == pytest.approx(distances)


def test_visit_numbers_keep_a_gap_except_as_in_sas():
    data = trial(0, visits=5).query("t != 3")
    assert ar1_likelihood(data) == pytest.approx(linfit.fit("y ~ A + x + sp_exp(t | s)", data).stats["neg2ll"])
    closed = data.assign(t=data["t"].rank(method="dense"))
    sas = linfit.fit("y ~ A + x + ar1(t | s)", data, like="sas")
    assert sas.stats["neg2ll"] == pytest.approx(ar1_likelihood(closed))
    assert "unequally spaced" in " ".join(sas.summary().notes)


def test_an_order_of_time_that_is_only_alphabetical_is_shown():
    data, names = trial(0), ["Baseline", "Week 4", "Week 8", "Week 12"]
    visits = data["t"].map(dict(enumerate(names, 1)))
    with pytest.warns(LinfitWarning, match="order of t: Baseline, Week 12, Week 4, Week 8"):
        ar1_likelihood(data.assign(t=visits))
    assert ar1_likelihood(data.assign(t=pd.Categorical(visits, names, True))) == pytest.approx(ar1_likelihood(data))


def test_antedependence_skips_a_visit_that_nobody_attended():
    data = trial(0, visits=5)
    formula = "y ~ A + x + adh(t | s)"
    blank, absent = (
        linfit.fit(formula, data.assign(y=data["y"].where(data["t"] != 3))),
        linfit.fit(formula, data.query("t != 3")),
    )
    assert_allclose(blank.covariance_parameters().table, absent.covariance_parameters().table)


@pytest.mark.parametrize("structure", ["diag", "csh", "ar1h"])
def test_a_residual_variance_at_zero_is_a_boundary_fit(structure):
    rng = np.random.default_rng(3)
    level = rng.normal(size=(30, 1))
    y = level * [1, 1.3, 1.3, 1.3] + rng.normal(size=(30, 4)) * [0, 1, 1, 1] * 0.5
    y[:, 0] = y[:, 1:].mean(axis=1) * 0.9  # the first visit holds no noise of its own
    data = pd.DataFrame(
        {"s": np.repeat(range(30), 4), "t": [1, 2, 3, 4] * 30, "y": y.ravel() + rng.normal(0, 0.05, 120)}
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "R is not positive")
        model = linfit.fit(f"y ~ C(t) + (1 | s) + {structure}(t | s)", data)
    parameters = model.covariance_parameters().table["variance"]
    assert model.stats["converged"]
    assert parameters.filter(regex="Var|Resid").min() >= 0
    assert structure == "diag" or abs(parameters.iloc[-1]) <= 1
    assert structure != "diag" or parameters["Residual[1]"] == 0


def test_each_row_of_an_estimate_has_its_own_df_and_error():
    data = trial(0, kept=1.0)
    for options in ({"like": "sas"}, {"method": "ems"}, {"ddf": "kenward-roger"}, {"covariance": "empirical"}):
        model = linfit.fit("y ~ A + C(t) + s[A]&Random", data, **options)
        rows = ["A 1 -1", "t 1 -1", *["intercept 1 | s(A) 1"] * ("method" not in options)]
        assert_allclose(model.estimate(rows).table, np.concatenate([model.estimate(row).table for row in rows]))


def test_between_within_df_are_split_between_two_within_factors():
    """SAS's df for Yates' oats, of this shape, in the PROC MIXED runs of github.com/dongwenluo/predictmeans."""
    data = pd.MultiIndex.from_product([range(6), list("abc"), list("wxyz")], names=["block", "V", "N"]).to_frame(
        index=False
    )
    data["y"] = np.random.default_rng(0).normal(size=72)
    for terms in ("(1 | block/V)", "(1 | block:V) + (1 | block)"):
        assert list(linfit.fit(f"y ~ V*N + {terms}", data, ddf="between-within").anova().table["den_df"]) == [
            10,
            15,
            30,
        ]


def test_uncorrelated_factor_slopes_give_a_variance_for_each_group():
    data = trial(0).assign(even=lambda d: 1 - d["g"])
    by_factor = linfit.fit("y ~ x + (0 + C(g) || s)", data).variance_components().table
    by_hand = linfit.fit("y ~ x + (0 + even | s) + (0 + g | s)", data).variance_components().table
    assert_allclose(by_factor["variance"], by_hand["variance"], rtol=1e-6)


def test_nesting_that_pools_reused_labels_warns():
    with pytest.warns(LinfitWarning, match=r"write t\[g,A\]"):
        linfit.fit("y ~ A + g[A]&Random + t[g]&Random", trial(0))


def test_kenward_roger_like_r_keeps_a_component_at_zero():
    """pbkrtest gives a balanced one-way mean its between-group df even then; SAS gives the residual's."""
    fits = [linfit.fit("y ~ (1 | g)", one_way(-0.1), like=like, ddf="kenward-roger") for like in ("r", "sas")]
    assert_allclose([model.coefficients().table["df"].item() for model in fits], [7, 39])


def test_a_reference_level_never_reorders_time():
    data = trial(0)
    names = data["t"].map({1: "V2", 2: "V6", 3: "V10", 4: "V14"})
    for visits in (names, pd.Categorical(names, ["V10", "V2", "V6", "V14"]), pd.Categorical(data["t"], [2, 3, 4, 1])):
        assert ar1_likelihood(data.assign(t=visits)) == pytest.approx(ar1_likelihood(data))


def test_two_rows_for_one_visit_name_the_first_pair():
    data = trial(0)
    data = pd.concat([data, data.iloc[[7, 3]]], ignore_index=True)
    message = f"s {data['s'][7]} has two rows at t {data['t'][7]:g}: row 7 and row {len(data) - 2}"
    with pytest.raises(LinfitError, match=message):
        linfit.fit("y ~ A + us(t | s)", data)


def test_visits_never_seen_together_leave_their_covariance_unknown():
    data = trial(0, subjects=40).query("not (g == 0 and t == 1) and not (g == 1 and t == 4)")
    with pytest.warns(LinfitWarning, match=r"UN\(4,1\)"):
        matrix = linfit.fit("y ~ A + x + us(t | s)", data).residual_covariance().table
    assert matrix.isna().to_numpy().sum() == 2
    assert np.isnan(matrix.loc[1, 4])


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
def test_a_rank_deficient_fixed_part(ddf):
    data = trial(0).assign(twice=lambda d: 2 * d["x"])
    deficient, full = (linfit.fit(f"y ~ A + {x} + (1 | s)", data, ddf=ddf) for x in ("x + twice", "x"))
    assert_allclose(deficient.anova().table.loc["A"], full.anova().table.loc["A"], rtol=1e-8)
    assert_allclose(deficient.lsmeans("A").table, full.lsmeans("A").table, rtol=1e-8)


def test_weights_reach_every_output():
    """Weighting a row is dividing its equation by its standard deviation."""
    data = trial(0).assign(root=lambda d: np.sqrt(d["w"]))
    scaled = data.assign(y=data["y"] * data["root"], x=data["x"] * data["root"])
    one = linfit.fit("y ~ x + (1 | s)", data, weights="w", ddf="kenward-roger")
    two = linfit.fit("y ~ 0 + root + x + (0 + root | s)", scaled, ddf="kenward-roger")
    assert_allclose(one.coefficients().table, two.coefficients().table, rtol=1e-6)
    assert_allclose(one.random_effects().table, two.random_effects().table, rtol=1e-5)
    assert_allclose(one.residuals("pearson"), two.residuals("pearson"), rtol=1e-6)
    assert_allclose(one.influence(), two.influence(), rtol=1e-5)


def test_kenward_roger_on_100_000_rows_is_kenward_roger():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(20), 5000)
    data = pd.DataFrame({"g": g, "A": g % 4, "y": rng.normal(size=20)[g] + rng.normal(size=len(g))})
    result = linfit.fit("y ~ C(A) + (1 | g)", data, ddf="kenward-roger").anova()
    assert result.table["den_df"].item() == pytest.approx(16)
    assert "Kenward-Roger" in result.notes[0]


def test_a_fit_that_did_not_converge_says_so_on_every_table(monkeypatch, tmp_path):
    monkeypatch.setattr(newton, "_MOST_ITERATIONS", 1)
    with pytest.warns(LinfitWarning, match="DID NOT CONVERGE"):
        linfit.fit("y ~ A*C(g) + x + (1 | r) + ar1(t | s)", trial(0)).save(tmp_path / "m")
    m = linfit.load(tmp_path / "m")
    assert m.stats["converged"] is False
    tables = [m.summary(), m.anova(), m.coefficients(), m.variance_components(), m.covariance_parameters()]
    tables += [m.lsmeans("A").diff(), m.slice("A:g", "g"), m.estimate("x 1"), m.contrast("x 1"), m.predict(trial(1))]
    for table in [*tables, m.residual_covariance(), m.random_covariance(), m.random_effects()]:
        assert "DID NOT CONVERGE" in str(table)


def test_a_model_too_large_for_memory_is_refused_beforehand(monkeypatch):
    monkeypatch.setattr(memory, "installed_bytes", lambda: 2e7)
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.integers(0, 4000, 10**4), "b": rng.integers(0, 3000, 10**4), "y": rng.random(10**4)})
    with pytest.raises(LinfitError, match=r"needs about .* The cause is"):
        linfit.fit("y ~ (1 | a) + (1 | b)", data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ddf": "kr"}, "Choose from: satterthwaite"),
        ({"bounded": "no"}, "True or False"),
        ({"covariance": "empirical", "ddf": "kenward-roger"}, "cannot go with the empirical"),
        ({"covariance": "empirical"}, "needs independent subjects"),
        ({"restricted": True}, "belongs to method 'ems'"),
        ({"method": "ols"}, "takes no random term"),
        ({"method": linfit.REML(), "bounded": False}, "estimator object itself"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(LinfitError, match=message):
        linfit.fit("y ~ A + (1 | s) + (1 | r)", trial(0), **options)


def test_containment_says_when_a_nesting_is_not_named():
    unnamed, named = (linfit.fit(f"y ~ A + (1 | {g})", trial(0), like="sas").anova() for g in ("s", "A:s"))
    assert [result.table["den_df"].item() for result in (unnamed, named)] == [82 - 24, 24 - 3]
    assert "Write (1 | A:s)" in unnamed.notes[0]
    assert named.notes[0] == "Degrees of freedom: containment."


@pytest.mark.filterwarnings("ignore::linfit.LinfitWarning")
@pytest.mark.parametrize("seed", range(8))
def test_a_spherical_field_has_one_optimum_as_g_and_as_r(seed):
    rng = np.random.default_rng(seed)
    noise = pd.DataFrame({"a": rng.uniform(0, 4, 40), "b": rng.uniform(0, 1, 40), "y": rng.normal(size=40)})
    as_r = linfit.fit("y ~ sp_sph(a, b | 1)", noise, nugget=True)
    as_g = linfit.fit("y ~ sp_sph(a, b | 1)&Random", noise)
    assert as_g.stats["neg2ll"] == pytest.approx(as_r.stats["neg2ll"], abs=1e-4)
