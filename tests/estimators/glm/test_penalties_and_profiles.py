"""Beta regression, Firth's method, profile limits, the negative binomial's peaks, and overdispersion."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import linfit
from linfit import LinfitError, LinfitWarning

FIRTH = {"family": "binomial", "firth": True}
quick = settings(max_examples=15, deadline=None, derandomize=True)


def test_beta_agrees_with_glmmtmb(graded, families):
    expected = families["scaled"]["fixed"]
    m = linfit.fit("share ~ A + x", graded, family="beta", link="probit", freq="f")
    assert_allclose(m.coefficients().table["estimate"], expected["estimate"], atol=1e-6)
    assert_allclose(m.coefficients().table["se"], expected["se"], rtol=1e-5)
    assert_allclose([m.stats["neg2ll"], m.stats["precision"]], [expected["neg2ll"], expected["sigma"]], rtol=1e-6)


def test_profile_limits_agree_with_confint(trial, families):
    m = linfit.fit("hits ~ A + x", trial, family="binomial", link="cloglog", trials="size")
    assert_allclose(m.coefficients(limits="profile").table[["lower", "upper"]], families["profile"], atol=1e-5)


def test_firth_adds_a_half_to_each_cell_of_a_two_by_two_table():
    data = {"arm": ["a", "b"], "cured": [0, 7], "n": [12, 10]}
    m = linfit.fit("cured ~ arm", data, trials="n", **FIRTH)
    assert_allclose(m.lsmeans("arm").table["estimate"], np.log([0.5 / 12.5, 7.5 / 3.5]), rtol=1e-6)
    with pytest.warns(LinfitWarning, match="firth=True"):
        linfit.fit("cured ~ arm", data, trials="n", family="binomial")


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_firth_maximizes_jeffreys_posterior_under_complete_separation(link):
    x = np.array([-2, -1.3, -0.4, -0.1, 0.3, 0.9, 1.1, 2.5])
    columns = np.column_stack([np.ones(8), x])
    curve = stats.logistic if link == "logit" else stats.norm

    def penalized(b):
        eta = columns @ b
        weights = curve.pdf(eta) ** 2 / curve.cdf(eta) / curve.sf(eta)
        return -2 * curve.logcdf(np.sign(x) * eta).sum() - np.linalg.slogdet(columns.T * weights @ columns)[1]

    m = linfit.fit("y ~ x", {"x": x, "y": x > 0}, link=link, **FIRTH)
    best = optimize.minimize(penalized, [0, 1], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-13})
    assert_allclose(m.coefficients().table["estimate"], best.x, atol=1e-5)
    assert_allclose(m.stats["penalized_neg2ll"], best.fun)
    null = optimize.minimize_scalar(lambda a: penalized([a, 0]), (-1, 1)).fun
    assert_allclose(m.anova(test="lr").table["chisq"], null - best.fun, rtol=1e-6)


@quick
@given(st.integers(0, 10**6))
@pytest.mark.filterwarnings("ignore::linfit.LinfitWarning")
def test_the_negative_binomial_takes_its_highest_peak(seed):
    """Groups of large steady counts beside small erratic ones. The fitted means are the groups' for every θ."""
    rng = np.random.default_rng(seed)
    groups = [rng.poisson(rng.choice([50, 300, 4000]), rng.integers(3, 12))]
    groups += [1 * (np.arange(6) == 0) + rng.negative_binomial(0.4, 0.1, 6) for _ in range(rng.integers(1, 4))]
    y = np.concatenate(groups)
    means = np.concatenate([np.full(len(group), group.mean()) for group in groups])
    thetas = np.geomspace(0.01, 1e7, 2000)[:, None]
    profile = -2 * stats.nbinom.logpmf(y, thetas, thetas / (thetas + means)).sum(axis=1)
    data = {"y": y, "A": np.repeat(list("abcd")[: len(groups)], list(map(len, groups)))}
    m = linfit.fit("y ~ A", data, family="negative-binomial")
    assert m.stats["converged"]
    assert profile.min() - 0.02 < m.stats["neg2ll"] < profile.min() + 1e-5


@quick
@given(st.integers(0, 10**6), st.sampled_from([2, 9, 14]))
def test_a_level_of_zeros_is_separated_beside_counts_of_any_size(seed, size):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"A": np.repeat(list("abc"), 10), "x": rng.normal(size=30)})
    data["y"] = np.ceil(rng.lognormal(size, 1.5, 30)) * (data["A"] != "c")
    with pytest.warns(LinfitWarning, match="Separation: 10 of 30"):
        table = linfit.fit("y ~ A*x", data, family="poisson").coefficients().table
    assert list(table.index[table["estimate"].isna()]) == ["A[c]", "A[c]:x"]


@pytest.mark.parametrize(
    ("options", "y", "slope"),
    [
        ({"family": "poisson", "link": "identity"}, [0, 0, 1, 4, 9, 12], 26 / 15),
        ({"family": "poisson", "link": "identity"}, [0, 0, 0, 0, 30, 90], 8),
    ],
)
def test_a_maximum_on_the_edge_is_reached_and_is_no_separation(options, y, slope):
    with pytest.warns(LinfitWarning, match="edge") as caught:
        m = linfit.fit("y ~ x", {"x": range(6), "y": y}, **options)
    assert len(caught) == 1
    assert_allclose(m.coefficients().table["estimate"], [0, slope], atol=1e-5)


def overdispersed(model):
    return any("Overdispersion" in note for note in model.anova().notes)


def test_clear_overdispersion_is_on_every_table(trial):
    assert overdispersed(linfit.fit("count ~ A", trial, family="poisson"))
    assert overdispersed(linfit.fit("hits ~ A", trial, family="binomial", trials="size"))
    assert not overdispersed(linfit.fit("count ~ A", trial, family="poisson", dispersion="pearson"))
    assert not overdispersed(linfit.fit("count ~ A", trial, family="poisson", cluster="g"))
    assert not overdispersed(linfit.fit("sick ~ A", trial, family="binomial", weights="size"))


@quick
@given(st.integers(0, 10**6), st.sampled_from([-3, 0, 4]))
@pytest.mark.filterwarnings("ignore::linfit.LinfitWarning")
def test_poisson_and_binomial_data_raise_no_alarm(seed, level):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=60)
    data = {
        "x": x,
        "count": rng.poisson(np.exp(level + x)),
        "hits": rng.binomial(5, special.expit(level + x)),
        "n": 5 + 0 * x,
    }
    assert not overdispersed(linfit.fit("count ~ x", data, family="poisson"))
    assert not overdispersed(linfit.fit("hits ~ x", data, family="binomial", trials="n"))


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ("count", {"family": "poisson", "firth": True}, "binomial ones"),
        ("sick", {**FIRTH, "cluster": "g"}, "own covariance"),
        ("sick", {"family": "beta"}, "strictly between 0 and 1"),
        ("share", {"family": "beta", "dispersion": "pearson"}, "own precision"),
    ],
)
def test_refusals(response, options, message, graded):
    with pytest.raises(LinfitError, match=message):
        linfit.fit(f"{response} ~ x", graded, **options)


def test_a_robust_fit_has_no_profile(trial):
    with pytest.raises(LinfitError, match="rest on their likelihood"):
        linfit.fit("sick ~ x", trial, family="binomial", cluster="g").coefficients(limits="profile")


@pytest.mark.parametrize(
    ("response", "options"),
    [("sick", {"family": "binomial", "link": "probit"}), ("grade", {"family": "ordinal"}), ("Surv(time, died)", {})],
)
def test_the_score_test_of_the_only_term_is_that_of_the_whole_model(response, options, graded):
    m = linfit.fit(f"{response} ~ A", graded, **options)
    table = m.contrast([{"A": [1, -1, 0]}, {"A": [1, 0, -1]}], test="score").table
    assert_allclose(table[["df", "chisq"]].iloc[0], [2, m.stats["score"]], rtol=1e-6)


def test_the_poisson_model_is_tested_at_the_edge_of_the_negative_binomial(trial):
    small, large = (linfit.fit("count ~ A", trial[:15], family=name) for name in ("poisson", "negative-binomial"))
    chisq = small.stats["neg2ll"] - large.stats["neg2ll"]
    row = linfit.compare(small, large).table.loc[2]
    assert_allclose(row[["df", "chisq", "p_boundary"]], [1, chisq, stats.chi2.sf(chisq, 1) / 2])
