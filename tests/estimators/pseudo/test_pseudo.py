import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

import linfit
from linfit import LinfitError, LinfitWarning
from linfit.estimators.pseudo import iteration

RSPL = {"method": "rspl"}
# μ, dμ/dη, and the diagonal of the pseudo-data's residual variance, at η with the last parameter s.
LINEARIZED = {
    "poisson": (np.exp, np.exp, lambda mean, s: s / mean),
    "negative-binomial": (np.exp, np.exp, lambda mean, s: 1 / mean + s),
    "gamma": (np.exp, np.exp, lambda mean, s: s + 0 * mean),
    "beta": (
        special.expit,
        lambda eta: special.expit(eta) * special.expit(-eta),
        lambda mean, s: 1 / (mean * (1 - mean) * (1 + s)),
    ),
}


@pytest.mark.parametrize(
    ("response", "family", "method"),
    [
        ("count", "poisson", "rspl"),
        ("count", "poisson", "mmpl"),
        ("count", "negative-binomial", "rspl"),
        ("count", "negative-binomial", "rmpl"),
        ("skewed", "gamma", "mspl"),
        ("share", "beta", "rspl"),
    ],
)
def test_the_fit_is_the_optimum_of_its_own_dense_working_model(response, family, method, graded):
    data = graded[::2]
    options = {"dispersion": "estimate"} if family == "poisson" else {}
    m = linfit.fit(f"{response} ~ x + (1 | g)", data, method, family=family, offset="logt", weights="w", **options)
    x = np.column_stack([np.ones(len(data)), data["x"]])
    z = pd.get_dummies(data["g"]).to_numpy(float)
    eta = m.predict(random=method[1] == "s").table["estimate"].to_numpy()
    inverse, slope, diagonal = LINEARIZED[family]
    pseudo = (eta - data["logt"] + (data[response] - inverse(eta)) / slope(eta)).to_numpy()

    def working(theta):
        v = theta[0] * z @ z.T + np.diag(diagonal(inverse(eta), theta[1]) / data["w"])
        information = x.T @ np.linalg.solve(v, x)
        beta = np.linalg.solve(information, x.T @ np.linalg.solve(v, pseudo))
        r = pseudo - x @ beta
        value = np.linalg.slogdet(2 * np.pi * v)[1] + r @ np.linalg.solve(v, r)
        return value + (method[0] == "r") * np.linalg.slogdet(information / 2 / np.pi)[1], beta, information

    table = m.covariance_parameters().table
    theta = table["variance"].to_numpy()
    best = optimize.minimize(lambda t: working(np.exp(t))[0], np.log(theta) + 0.1, method="Nelder-Mead", tol=1e-7)
    value, beta, information = working(theta)
    assert_allclose(theta, np.exp(best.x), rtol=1e-5)
    assert_allclose(m.stats["neg2ll"], value, rtol=1e-8)
    assert_allclose(m.coefficients().table["estimate"], beta, rtol=1e-6)
    assert_allclose(m.coefficients().table["se"] ** 2, np.linalg.inv(information).diagonal(), rtol=1e-6)
    steps = np.diag(theta) / 1000
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [[sum(i * j * working(theta + i * a + j * b)[0] for i, j in signs) for a in steps] for b in steps]
    assert_allclose(table["se"], np.sqrt(8 * np.linalg.inv(hessian).diagonal()) * steps.diagonal(), rtol=1e-3)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["(1 | g)", "(x | g)", "(1 | g) + ar1(t | g)", "cs(t | g)", "ar1(t | g)&Random"]),
    st.sampled_from([("rspl", "reml"), ("rmpl", "reml"), ("mspl", "ml"), ("mmpl", "ml")]),
    st.sampled_from([{}, {"like": "sas"}, {"ddf": "kenward-roger", "weights": "w"}, {"covariance": "empirical"}]),
)
@pytest.mark.filterwarnings("ignore::linfit.LinfitWarning")
def test_with_a_normal_response_it_is_the_linear_mixed_model(seed, terms, methods, options):
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(80), 5)
    x = rng.normal(size=80)
    data = {"g": g, "t": t, "x": x, "A": rng.choice(list("abc"), 80), "w": rng.uniform(1, 3, 80)}
    data["y"] = x * rng.normal(size=16)[g] + rng.normal(size=16)[g] + rng.normal(size=80)
    pseudo, linear = (linfit.fit(f"y ~ A + x + {terms}", data, method, **options) for method in methods)
    assert_allclose(pseudo.stats["neg2ll"], linear.stats["neg2ll"], rtol=1e-8)
    for table in (lambda m: m.anova(), lambda m: m.covariance_parameters(), lambda m: m.lsmeans("A")):
        columns = ["F", "den_df", "variance", "estimate", "se"]
        assert_allclose(*(table(m).table.filter(columns) for m in (pseudo, linear)), rtol=1e-4, atol=1e-7)


def test_a_scale_alone_is_the_quasi_likelihood_fit(trial):
    pseudo = linfit.fit("count ~ A + x", trial, family="poisson", dispersion="estimate", **RSPL)
    quasi = linfit.fit("count ~ A + x", trial, family="poisson", dispersion="pearson")
    assert_allclose(pseudo.coefficients().table, quasi.coefficients().table, rtol=1e-6)
    assert_allclose(pseudo.stats["pearson"], quasi.stats["pearson"])
    assert_allclose(pseudo.residuals("studentized"), quasi.residuals("studentized"), rtol=1e-6)


def test_without_variances_it_is_the_glm_with_t_tests(trial):
    pseudo, plain = (linfit.fit("sick ~ A", trial, method, family="binomial") for method in ("rspl", "glm"))
    assert_allclose(pseudo.coefficients().table["t"], plain.coefficients().table["t"])
    assert pseudo.anova().table["den_df"].tolist() == [257]


@pytest.mark.parametrize("dispersion", [None, "estimate"])
def test_the_sandwiches_are_the_clustered_glms(dispersion, trial):
    options = {"family": "poisson", "cluster": "g", "like": "sas"}
    plain = linfit.fit("count ~ S + x", trial, **options).coefficients().table["se"] ** 2
    model, empirical, corrected = (
        linfit.fit("count ~ S + x", trial, dispersion=dispersion, **RSPL, **options | more)
        for more in ({"cluster": None}, {"covariance": "empirical"}, {"covariance": "mbn"})
    )
    assert_allclose(empirical.coefficients().table["se"] ** 2, plain, rtol=1e-6)
    assert empirical.anova().table["den_df"].tolist() == [18 - 3, 260 - 18 - 1]
    kept = np.ix_(plain.notna(), plain.notna())
    omega, sandwich, found = (m.covariance().to_numpy()[kept] for m in (model, empirical, corrected))
    effect = max(1, np.trace(np.linalg.solve(omega, sandwich)) / 4)
    assert_allclose(found, 259 / 256 * 18 / 17 * sandwich + 4 / 14 * effect * omega, rtol=1e-6)


def test_acceleration_reaches_the_plain_loops_answer_in_half_its_passes(monkeypatch):
    rng = np.random.default_rng(2)
    g = np.repeat(np.arange(30), 4)
    data = {"g": g, "x": rng.normal(size=120), "y": rng.gamma(0.5, np.exp(rng.normal(size=30))[g])}
    fast = linfit.fit("y ~ x + (1 | g)", data, family="gamma", **RSPL)
    monkeypatch.setattr(iteration._Anderson, "step", lambda self, point, step: step)
    plain = linfit.fit("y ~ x + (1 | g)", data, family="gamma", **RSPL)
    assert plain.stats["iterations"] > max(20, 2 * fast.stats["iterations"])
    assert_allclose(fast.coefficients().table, plain.coefficients().table, rtol=1e-5)


def test_binary_data_in_small_clusters_name_quadrature(trial):
    few, many = (linfit.fit(f"sick ~ x + (1 | {by})", trial, family="binomial", **RSPL) for by in ("g", "k"))
    assert "quadrature=" in str(few.anova())
    assert "quadrature=" not in str(many.anova())


def test_it_says_when_it_cannot_converge(trial, monkeypatch):
    monkeypatch.setattr(iteration, "_MOST_PASSES", 4)
    with pytest.warns(LinfitWarning, match="DID NOT CONVERGE.*pseudo-data"):
        assert not linfit.fit("sick ~ x + (1 | g)", trial, family="binomial", **RSPL).stats["converged"]


@pytest.mark.parametrize("family", ["poisson", "negative-binomial"])
def test_a_level_of_zeros_leaves_the_fit_of_the_others(family, trial):
    data = trial.assign(count=trial["count"].where(trial["A"] != "a3", 0))
    with pytest.warns(LinfitWarning, match=r"Separation.*A\[a3\]"):
        m = linfit.fit("count ~ A + x + (1 | g)", data, family=family, **RSPL)
    rest = linfit.fit("count ~ A + x + (1 | g)", data[data["A"] != "a3"], family=family, **RSPL)
    columns = ["estimate", "se"]
    assert_allclose(m.coefficients().table[columns].dropna(), rest.coefficients().table[columns], rtol=1e-4)


def test_a_pseudo_likelihood_compares_with_nothing(trial):
    models = [linfit.fit(f"sick ~ {terms} + (1 | g)", trial, family="binomial", **RSPL) for terms in ("1", "x")]
    assert "aic" not in models[0].stats
    with pytest.raises(LinfitError, match="no likelihood"):
        linfit.compare(*models)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("x + cs(visit | g:h)", {"family": "negative-binomial"}, "theta="),
        ("x + cs(visit | g:h)", {"dispersion": 2}, "its own scale"),
        ("x + cs(visit | g:h)", {"method": None}, "method='gee'"),
        ("x + (1 | g)", {"dispersion": "pearson"}, "estimate"),
        ("x + (1 | g)", {"hold": {"Residual": 2}}, "fixed at 1"),
        ("x + (1 | g)", {"cluster": "g"}, "covariance='empirical'"),
        ("x + (1 | g)", {"cluster": "k", "covariance": "mbn"}, "whole subjects"),
        ("x + (1 | g)", {"ddf": "kenward-roger", "covariance": "mbn"}, "cannot go with"),
        ("x", {"covariance": "empirical"}, "cluster="),
        ("x + (1 | g)", {"family": "ordinal"}, "leave out method="),
    ],
)
def test_refusals(terms, options, message, graded):
    with pytest.raises(LinfitError, match=message):
        linfit.fit(f"count ~ {terms}", graded, **{"family": "poisson", **RSPL, **options})
