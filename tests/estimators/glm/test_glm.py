import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import linfit
from linfit import LinfitError, LinfitWarning

FULL = " ~ A*B + x + twice"
TRIALS = {"family": "binomial", "trials": "size"}
CASES = {
    "logit": ("sick", {"family": "binomial"}),
    "probit": ("sick", {"family": "binomial", "link": "probit"}),
    "cloglog": ("hits", TRIALS | {"link": "cloglog"}),
    "weighted_trials": ("hits", TRIALS | {"weights": "f"}),
    "quasibinomial": ("hits", TRIALS | {"dispersion": "pearson"}),
    "poisson": ("count", {"family": "poisson", "offset": "logt"}),
    "sqrt": ("count", {"family": "poisson", "link": "sqrt", "weights": "w"}),
    "quasipoisson": ("count", {"family": "poisson", "dispersion": "pearson"}),
    "gamma": ("cost", {"family": "gamma"}),
    "gamma_log": ("cost", {"family": "gamma", "link": "log", "weights": "w"}),
    "gamma_identity": ("cost", {"family": "gamma", "link": "identity"}),
    "gaussian": ("y", {"family": "gaussian", "weights": "w"}),
    "gaussian_log": ("y", {"family": "gaussian", "link": "log"}),
    "negative_binomial": ("count", {"family": "negative-binomial", "offset": "logt"}),
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_r(name, trial, r):
    (response, options), expected = CASES[name], r["glm"][name]
    m = linfit.fit(response + FULL, trial, **options)
    found = {
        **m.coefficients().table.dropna()[["estimate", "se", "p"]],
        **{key: m.stats[key] for key in ("deviance", "null_deviance") + ("aic",) * ("quasi" not in name)},
        "fitted": m.fitted()[:6],
        "predicted_se": m.predict(trial[:6]).table["se"],
        "pearson": m.residuals("pearson")[:6],
        "deviance_residual": m.residuals("deviance")[:6],
        **m.influence()[["leverage", "cooks_d"]][:6],
    }
    for key, values in found.items():
        assert_allclose(values, expected[key], rtol=1e-5, err_msg=key)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("logit", "sick ~ A*B + x", {"family": "binomial"}),
        ("rate", "count ~ A + B + x", {"family": "poisson", "offset": "logt"}),
        ("gamma", "cost ~ A + B + x", {"family": "gamma"}),
    ],
)
def test_means_agree_with_emmeans(name, formula, options, trial, r):
    table = linfit.fit(formula, trial, **options).lsmeans("A", scale="response").table
    expected = pd.DataFrame(r["means"][name]).replace("NA", "nan").astype(float)
    assert_allclose(table[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-6)
    assert_allclose(table[["lower", "upper"]], np.sort(expected[["lower", "upper"]]), rtol=1e-6)


@pytest.mark.parametrize("kind", [1, 2, 3])
@pytest.mark.parametrize(("name", "dispersion"), [("poisson", None), ("quasipoisson", "pearson")])
def test_ratio_tests_agree_with_r(name, dispersion, kind, trial, r):
    m = linfit.fit("count ~ A*h + x", trial, family="poisson", dispersion=dispersion)
    table = m.anova(kind, test="lr").table
    assert table["df"].tolist() == [2, 2, 1, 4]
    assert_allclose(table["chisq"], r["tests"][name][kind - 1], rtol=1e-5)
    pair = linfit.fit("count ~ A + h + x", trial, family="poisson", dispersion=dispersion), m
    assert_allclose(linfit.compare(*pair).table.loc[2, ["chisq", "p"]], table.loc["A:h", ["chisq", "p"]])


def test_wald_tests_agree_with_car(trial, r):
    m = linfit.fit("sick ~ A*h + x", trial, family="binomial", link="probit")
    assert_allclose(m.anova().table["chisq"], r["tests"]["wald"], rtol=1e-6)
    assert_allclose(m.anova(2).table["chisq"], r["tests"]["wald_2"], rtol=1e-6)
    cells = m.lsmeans("A:h").diff().joint_test().table["chisq"].iloc[0]
    ordered = linfit.fit("sick ~ x + A*h", trial, family="binomial", link="probit").anova(1).table["chisq"]
    assert_allclose(ordered[1:].sum(), cells)


def test_ratio_tests_survive_saving(trial, tmp_path):
    m = linfit.fit("sick" + FULL, trial, family="binomial")
    m.save(tmp_path / "m.linfit")
    loaded = linfit.load(tmp_path / "m.linfit")
    pd.testing.assert_frame_equal(loaded.anova(test="lr").table, m.anova(test="lr").table)
    assert loaded.anova(test="lr").table["df"].tolist() == m.anova().table["df"].tolist()
    with pytest.raises(LinfitError, match="needs the rows"):
        loaded.anova(1, test="lr")


def test_theta_and_shape_agree_with_mass(trial, r):
    m = linfit.fit("count" + FULL, trial, family="negative-binomial", offset="logt")
    assert_allclose([m.stats["theta"], m.stats["theta_se"]], r["theta"], rtol=1e-5)
    small, large = (linfit.fit(f, trial, family="negative-binomial") for f in ("count ~ x", "count ~ x + A"))
    assert_allclose(linfit.compare(small, large).table.loc[2, "chisq"], r["theta_test"], rtol=1e-6)
    assert_allclose(large.anova(test="lr").table.loc["A", "chisq"], r["theta_test"], rtol=1e-6)
    found = linfit.fit("cost ~ A + x", trial, family="gamma", link="log", weights="w", dispersion="ml").stats
    assert_allclose([1 / found["dispersion"], found["dispersion_se"] / found["dispersion"] ** 2], r["gamma_shape"])


@pytest.mark.parametrize("family", ["gamma", "gaussian", "negative-binomial"])
def test_like_sas_is_the_full_likelihood_with_its_observed_information(family, trial):
    """The oracle is SciPy's density, differentiated numerically."""
    name = "count" if family == "negative-binomial" else "cost"
    m, y = linfit.fit(f"{name} ~ x", trial, family=family, link="log", like="sas"), trial[name]
    extra = "theta" if family == "negative-binomial" else "dispersion"

    def loss(p):
        mean = np.exp(p[0] + p[1] * trial["x"])
        if family == "negative-binomial":
            return -stats.nbinom.logpmf(y, p[2], p[2] / (p[2] + mean)).sum()
        if family == "gamma":
            return -stats.gamma.logpdf(y, 1 / p[2], scale=mean * p[2]).sum()
        return -stats.norm.logpdf(y, mean, p[2] ** 0.5).sum()

    table = m.coefficients().table
    best, se = np.array([*table["estimate"], m.stats[extra]]), np.array([*table["se"], m.stats[f"{extra}_se"]])
    steps = np.diag(se) / 500
    hessian = [
        [loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b) for a in steps]
        for b in steps
    ]
    assert_allclose(2 * loss(best), m.stats["neg2ll"])
    assert_allclose([loss(best + step) - loss(best - step) for step in steps], 0, atol=1e-8)
    assert_allclose(np.diag(np.linalg.inv(hessian)) * 4 / 500**2, 1, rtol=1e-4)
    assert np.isinf(table["df"]).all()


def test_fixed_and_deviance_dispersions_scale_the_errors(trial):
    plain = linfit.fit("count ~ A", trial, family="poisson")
    for dispersion, value in ((4, 4), ("deviance", plain.stats["deviance"] / 257)):
        m = linfit.fit("count ~ A", trial, family="poisson", dispersion=dispersion)
        assert_allclose(m.coefficients().table["se"], plain.coefficients().table["se"] * value**0.5)


def test_log_binomial_gives_risk_ratios(trial):
    m = linfit.fit("sick ~ A", trial, family="binomial", link="log")
    risks, ratios = trial.groupby("A")["sick"].mean(), m.lsmeans("A", scale="response").diff(control="a1")
    assert_allclose(ratios.table["estimate"], risks[1:] / risks["a1"])
    assert_allclose(m.coefficients(scale="response").table["estimate"][1:], ratios.table["estimate"])
    assert ratios.title.startswith("Risk ratios")


@pytest.mark.parametrize(
    ("values", "event", "sign", "level"),
    [
        ((0, 1), None, 1, "1"),
        ((0, 1), 0, -1, "0"),
        ((1, 2), 1, -1, "1"),
        ((False, True), None, 1, "True"),
        (("well", "ill"), None, -1, "well"),
        (("well", "ill"), "ill", 1, "ill"),
    ],
)
def test_the_event_is_named_on_every_table(values, event, sign, level, trial):
    m = linfit.fit("z ~ A", trial.assign(z=np.array(values)[trial["sick"]]), family="binomial", event=event)
    shares = trial.groupby("A")["sick"].mean()
    assert_allclose(m.lsmeans("A").table["estimate"], sign * np.log(shares / (1 - shares)), atol=1e-12)
    for result in (m.summary(), m.lsmeans("A").diff(), m.anova(), m.predict()):
        assert f"The model is for the probability that z = {level}." in result.notes


def test_a_proportion_with_weights_is_events_in_trials(trial):
    m = linfit.fit("p ~ x", trial.assign(p=trial["hits"] / trial["size"]), family="binomial", weights="size")
    counted = linfit.fit("hits ~ x", trial, **TRIALS)
    assert_allclose(m.coefficients().table, counted.coefficients().table)
    assert_allclose(m.stats["aic"], counted.stats["aic"])


def test_predictions_take_the_offset_from_new_rows(trial):
    m = linfit.fit("count ~ A", trial, family="poisson", offset="logt")
    rate = m.lsmeans("A", scale="response").table.loc["a1", "estimate"]
    new = pd.DataFrame({"A": "a1", "logt": [0, np.log(5), np.nan]})
    assert_allclose(m.predict(new, scale="response").table["estimate"], [rate, 5 * rate, np.nan])
    assert "offset of 0" in " ".join(m.predict(new[["A"]]).notes)


def test_limits_on_both_sides_of_an_inverse_link_are_unbounded():
    m = linfit.fit("y ~ 1", {"y": [0.1, 1.0, 30.0]}, family="gamma")
    row = m.lsmeans(scale="response").table.iloc[0]
    assert 0 < row["lower"] < row["estimate"] < row["upper"] == np.inf


@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("binomial", "logit"),
        ("binomial", "probit"),
        ("binomial", "cloglog"),
        ("poisson", "log"),
        ("negative-binomial", "log"),
    ],
)
@pytest.mark.parametrize("level", ["a1", "a3"])
def test_a_separated_level_is_named_and_the_rest_is_estimated(family, link, level, trial):
    response, value = ("sick", level == "a3") if family == "binomial" else ("count", 0)
    data = trial.assign(z=np.where(trial["A"] == level, value, trial[response]))
    with pytest.warns(LinfitWarning, match=r"(?i)separation.*A\[a3\]"):
        m = linfit.fit("z ~ A + x", data, family=family, link=link)
    rest = linfit.fit("z ~ A + x", data[data["A"] != level], family=family, link=link)
    table, at = m.coefficients().table, {"x": 1}
    assert table.loc["A[a3]", ["estimate", "se", "p"]].isna().all()
    assert_allclose(table.loc["x"], rest.coefficients().table.loc["x"], rtol=1e-6)
    assert_allclose(m.lsmeans("A", at=at).table.dropna(), rest.lsmeans("A", at=at).table, rtol=1e-6)
    assert m.anova().table["p"].isna().tolist() == [True, False]
    assert m.anova(1).table["p"].isna().tolist() == [True, False]
    assert m.anova(test="lr").table.loc["A", "p"] < 1e-6
    assert_allclose(m.fitted()[data["A"] == level], value, atol=1e-8)


@given(st.integers(0, 10_000), st.integers(6, 24), st.sampled_from(["logit", "probit", "cloglog"]))
def test_separation_is_found_exactly_when_a_linear_program_finds_it(seed, n, link):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=n), rng.integers(0, 3, n)])
    y = rng.random(n) < 1 / (1 + np.exp(-2 * x[:, 1]))
    signed = x * np.where(y, 1, -1)[:, None]
    separated = optimize.linprog(-signed.sum(axis=0), -signed, np.zeros(n), bounds=(-1, 1)).fun < -1e-9
    data, options = {"y": y * 1, "u": x[:, 1], "v": x[:, 2]}, {"family": "binomial", "link": link}
    if separated:
        with pytest.warns(LinfitWarning, match="separation"):
            assert linfit.fit("y ~ u + v", data, **options).coefficients().table["estimate"].isna().any()
    else:
        assert linfit.fit("y ~ u + v", data, **options).stats["converged"]


def test_a_far_outlier_is_not_separation(trial):
    data = trial.assign(x=np.where(trial.index == trial["sick"].idxmax(), 1e7, trial["x"]))
    m, rest = (linfit.fit("sick ~ x", rows, family="binomial") for rows in (data, data[data["x"] < 1e7]))
    assert_allclose(m.coefficients().table, rest.coefficients().table, rtol=1e-5)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"y": [4, 5, 4, 5, 5, 4]}, {"family": "negative-binomial"}, "θ is infinite"),
        ({"y": [4, 5.5, 4]}, {"family": "poisson"}, "5.5 in row 1, which is not a count"),
        ({"y": [4, 4, 4]}, {"family": "gamma"}, "fits exactly"),
        ({"y": [1, 1, 1]}, {"family": "binomial", "link": "identity"}, "DID NOT CONVERGE"),
    ],
)
def test_doubtful_fits_warn(data, options, message):
    with pytest.warns(LinfitWarning, match=message):
        m = linfit.fit("y ~ 1", data, **options)
    assert message in " ".join(m.coefficients().notes)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, -2, 3], {"family": "poisson"}, "y is -2 in row 'b'"),
        ([1, 0, 3], {"family": "gamma"}, "y is 0 in row 'b'"),
        ([1, 2, 1], {"family": "binomial"}, "y is 2 in row 'b'.*event="),
        ([1, 0.5, 0], {"family": "binomial"}, "y is 0.5 in row 'b'"),
        ([1, 9, 3], {"family": "binomial", "trials": "n"}, "y is 9 in row 'b'"),
        (["no", "yes", "Yes"], {"family": "binomial"}, "3 levels.*row"),
        (["no", "no", "no"], {"family": "binomial"}, "every row"),
        (["no", "yes", "no"], {"family": "binomial", "event": "yse"}, "Did you mean 'yes'"),
        ([1, 2, 3], {"family": "poison"}, "Did you mean 'poisson'"),
        ([1, 2, 3], {"family": "poisson", "link": "logit"}, "no logit link"),
        ([1, 2, 3], {"family": "poisson", "trials": "n"}, "go with family='binomial'"),
        ([1, 2, 3], {"family": "poisson", "offset": [0, 0, 0]}, "name of a column"),
        ([1, 2, 3], {"family": "poisson", "dispersion": "ml"}, "no dispersion"),
        ([1, 2, 3], {"family": "poisson", "dispersion": 0}, "above 0"),
        ([1, 2, 3], {"family": "poisson", "theta": 2}, "negative-binomial"),
        ([1, 2, 3], {"family": "poisson", "dispersion": 2, "covariance": "hc0"}, "Leave out dispersion"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises(LinfitError, match=message):
        linfit.fit("y ~ 1", pd.DataFrame({"y": y, "n": 5}, index=list("abc")), **options)


@pytest.mark.parametrize(
    "other", [{"link": "sqrt"}, {"offset": "logt"}, {"dispersion": "pearson"}, {"covariance": "hc0"}]
)
def test_unlike_models_are_not_compared(other, trial):
    models = linfit.fit("count ~ 1", trial, family="poisson"), linfit.fit("count ~ A", trial, family="poisson", **other)
    with pytest.raises(LinfitError, match="likelihood"):
        linfit.compare(*models)
