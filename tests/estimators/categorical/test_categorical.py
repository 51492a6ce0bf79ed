import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import linfit
from linfit import LinfitError, LinfitWarning

ORDINAL = {"family": "ordinal"}


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_ordinal_agrees_with_clm(link, graded, families):
    expected = families["ordinal"][link]
    m = linfit.fit("grade ~ A + B + x", graded, link=link, offset="logt", freq="f", **ORDINAL)
    table = m.coefficients().table
    assert list(table.index[:4]) == ["Intercept[0]", "Intercept[1]", "Intercept[2]", "A[a2]"]
    assert_allclose(table["estimate"], expected["estimate"], rtol=1e-6)
    assert_allclose(table["se"], expected["se"], rtol=1e-6)
    assert_allclose(m.stats["neg2ll"], expected["neg2ll"])
    assert_allclose(m.anova(test="lr").table["chisq"], expected["lr"], rtol=1e-6)
    limits = m.coefficients(limits="profile").table.loc["x", ["lower", "upper"]]
    assert_allclose(limits, expected["limits"], atol=2e-5)  # R interpolates its profile


def test_multinomial_agrees_with_multinom(graded, families):
    expected = families["multinomial"]
    m = linfit.fit("grade ~ A + x", graded, family="multinomial", freq="f")
    assert_allclose(m.coefficients().table["estimate"], expected["estimate"], atol=1e-6)
    assert_allclose(m.coefficients().table["se"], expected["se"], rtol=1e-6)
    assert_allclose(m.stats["neg2ll"], expected["neg2ll"])
    assert_allclose(m.anova(test="lr").table.loc["A", ["df", "chisq"]], [6, expected["lr"]], rtol=1e-6)
    assert_allclose(1 - m.residuals()[0], expected["chances"][graded["grade"][0]], rtol=1e-6)


def test_the_reference_level_changes_no_test(graded):
    first, other = (linfit.fit("grade ~ A + x", graded, family="multinomial", event=level) for level in (None, 2))
    assert "against 2" in str(other.coefficients())
    assert_allclose(first.anova().table["chisq"], other.anova().table["chisq"], rtol=1e-7)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["logit", "probit", "cloglog"]),
    st.sampled_from([{}, {"cluster": "g"}, {"survey": linfit.Survey(weights="w", cluster="g")}, {"freq": "f"}]),
)
def test_an_ordinal_model_of_two_levels_is_the_binary_one(seed, link, options):
    rng = np.random.default_rng(seed)
    data = {"A": rng.choice(list("abc"), 120), "x": rng.normal(size=120), "g": rng.integers(0, 20, 120)}
    data |= {"y": 1 * (rng.logistic(size=120) < data["x"]), "w": rng.uniform(1, 9, 120), "f": rng.integers(1, 4, 120)}
    options = {"link": link, "information": "expected", **options}
    ordinal = linfit.fit("y ~ A + x", data, **ORDINAL, **options)
    binary = linfit.fit("y ~ A + x", data, family="binomial", event=0, **options)
    assert_allclose(ordinal.coefficients().table, binary.coefficients().table, rtol=1e-6, atol=1e-8)
    if "score" in binary.stats:
        assert_allclose(ordinal.stats["score"], binary.stats["score"], rtol=1e-6)


def test_a_multinomial_of_one_factor_gives_its_proportions(graded):
    m = linfit.fit("grade ~ A", graded, family="multinomial")
    counts = pd.crosstab(graded["A"], graded["grade"]).to_numpy()
    shares = counts / counts.sum(axis=1, keepdims=True)
    table = m.lsmeans("A", scale="response").table
    assert_allclose(table["estimate"], shares.ravel(), rtol=1e-7)
    assert_allclose(table["se"], np.sqrt(shares * (1 - shares) / counts.sum(axis=1, keepdims=True)).ravel(), rtol=1e-6)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    assert_allclose(m.stats["score"], ((counts - expected) ** 2 / expected).sum(), rtol=1e-7)


def test_the_test_of_parallel_lines_against_a_saturated_model_is_pearsons(graded):
    m = linfit.fit("grade ~ A", graded, **ORDINAL)
    b = m.coefficients().table["estimate"].to_numpy()
    chances = np.diff(special.expit(b[:3] + np.append(0, b[3:])[:, None]), prepend=0, append=1)
    counts = pd.crosstab(graded["A"], graded["grade"]).to_numpy()
    expected = chances * counts.sum(axis=1, keepdims=True)
    assert_allclose(m.stats["parallel_chisq"], ((counts - expected) ** 2 / expected).sum(), rtol=1e-6)
    assert m.stats["parallel_df"] == 4


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_a_level_with_one_grade_is_separated_and_the_rest_is_estimated(family, graded):
    data = graded.assign(grade=graded["grade"].where(graded["A"] != "a3", 3))
    with pytest.warns(LinfitWarning, match=r"Separation.*A\[a3\]"):
        table = linfit.fit("grade ~ A + x", data, family=family).coefficients().table
    rest = linfit.fit("grade ~ A + x", data[data["A"] != "a3"], family=family).coefficients().table
    assert_allclose(table.loc[rest.index], rest, rtol=1e-5)
    assert table.loc[table.index[-1 if family == "multinomial" else -2]].notna().any() == (family == "multinomial")


def test_text_levels_of_an_ordinal_response_are_not_ordered_in_silence(graded):
    words = np.array(["none", "mild", "severe", "extreme"])
    with pytest.warns(LinfitWarning, match="extreme, mild, none, severe"):
        linfit.fit("pain ~ A", graded.assign(pain=words[graded["grade"]]), **ORDINAL)
    ordered = linfit.fit("pain ~ A", graded.assign(pain=pd.Categorical(words[graded["grade"]], words, True)), **ORDINAL)
    assert_allclose(ordered.stats["neg2ll"], linfit.fit("grade ~ A", graded, **ORDINAL).stats["neg2ll"])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("grade ~ 0 + x", ORDINAL, "intercept for each level"),
        ("grade ~ x", {**ORDINAL, "event": 1}, "no one event"),
        ("grade ~ x", {"family": "multinomial", "event": 7}, "level of grade"),
        ("grade ~ x", {"family": "multinomial", "offset": "logt"}, "Make it a covariate"),
        ("grade ~ x", {"family": "multinomial", "link": "probit"}, "no probit link"),
        ("grade ~ x + (1 | g)", {"family": "multinomial"}, "With random terms family="),
        ("skewed ~ x", ORDINAL, "from 2 to 200"),
        ("grade ~ x", {**ORDINAL, "method": "gee", "cluster": "g"}, "leave out method="),
    ],
)
def test_refusals(formula, options, message, graded):
    with pytest.raises(LinfitError, match=message):
        linfit.fit(formula, graded, **options)
