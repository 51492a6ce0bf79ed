import numpy as np
import pytest
from numpy.testing import assert_allclose

import linfit
from linfit import LinfitError, LinfitWarning, Survey

FULL = " ~ A*B + x + twice"
PROBIT = {"family": "binomial", "link": "probit"}
MODELS = {"ols": ("y", {}), "weighted": ("y", {"weights": "w"}), "probit": ("sick", PROBIT)}
DESIGNS = {
    "weights": {},
    "strata": {"strata": "S", "fpc": "big"},
    "clusters": {"cluster": "g"},
    "all": {"strata": "S", "cluster": "g", "fpc": "pop"},
    "reused": {"strata": ["S"], "cluster": ["k"]},
}
SURVEYED = {
    "ols": ("y" + FULL, {}),
    "missing": ("gappy" + FULL, {}),
    "probit": ("sick" + FULL, PROBIT),
    "cox": ("Surv(time, died) ~ A + B + x + twice", {"strata": "h"}),
}


def errors(*args, **options):
    return linfit.fit(*args, **options).coefficients("treatment").table["se"].dropna()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("kind", "cluster"), [("robust", None), ("cluster", "g")])
def test_agrees_with_vcovhc_and_vcovcl(name, kind, cluster, trial, r):
    response, options = MODELS[name]
    for covariance, expected in r[kind][name].items():
        found = errors(response + FULL, trial, covariance=covariance.lower(), cluster=cluster, **options)
        assert_allclose(found, expected, rtol=1e-6, err_msg=covariance)


def test_clusters_alone_take_the_defaults_of_vcovcl(trial, r):
    assert_allclose(errors("y" + FULL, trial, cluster="g"), r["cluster"]["ols"]["HC1"])
    assert_allclose(errors("sick" + FULL, trial, cluster="g", **PROBIT), r["cluster"]["probit"]["HC0"], rtol=1e-6)
    assert linfit.fit("y ~ A", trial, cluster="g").anova().table["den_df"].tolist() == [17]


def test_weighted_hc3_over_clusters_is_the_jackknife(trial):
    def estimates(rows):
        return linfit.fit("y ~ A + x", rows, weights="w").coefficients().table["estimate"]

    changes = np.array([estimates(trial[trial["k"] != k]) - estimates(trial) for k in trial["k"].unique()])
    assert_allclose(
        errors("y ~ A + x", trial, weights="w", cluster="k", covariance="hc3"), np.linalg.norm(changes, axis=0)
    )


def test_a_row_of_leverage_one_is_named():
    with pytest.warns(LinfitWarning, match="fits row 3 exactly"):
        linfit.fit("y ~ A", {"y": [1, 2, 4, 9], "A": list("aaab")}, covariance="hc3")


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("name", SURVEYED)
def test_agrees_with_the_survey_package(name, design, trial, r):
    formula, options = SURVEYED[name]
    table = linfit.fit(formula, trial, survey=Survey(weights="w", **DESIGNS[design]), **options).coefficients().table
    for key, expected in r["survey"][design][name].items():
        assert_allclose(table[key].dropna(), expected, rtol=1e-6, err_msg=key)


@pytest.mark.parametrize(("single", "rule"), [("certainty", "certainty"), ("centre", "adjust")])
def test_a_stratum_with_one_cluster(single, rule, trial, r):
    design = {"weights": "w", "strata": "lone", "cluster": "g"}
    with pytest.raises(LinfitError, match="one cluster in the stratum lone = s3.*single="):
        linfit.fit("y ~ A + x", trial, survey=Survey(**design))
    assert_allclose(errors("y ~ A + x", trial, survey=Survey(**design, single=single)), r["single"][rule]["se"])


def test_like_sas_has_its_factor_and_df_and_forgets_dropped_rows(trial):
    survey = Survey(weights="w", strata="S", cluster="g")
    table, kept = (
        linfit.fit("gappy ~ A + x", trial, survey=survey, like="sas").coefficients("treatment").table,
        trial.dropna(),
    )
    assert_allclose(
        table["se"], errors("gappy ~ A + x", kept, survey=survey) * ((len(kept) - 1) / (len(kept) - 4)) ** 0.5
    )
    assert (table["df"] == 17 - 3).all()


def test_a_weight_of_zero_leaves_a_domain(trial, r):
    data = trial.assign(w=trial["w"] * trial["gappy"].notna())
    found = errors("y" + FULL, data, survey=Survey(weights="w", **DESIGNS["all"]))
    assert_allclose(found, r["survey"]["all"]["missing"]["se"])


def test_a_simple_sample_has_the_textbook_error(trial):
    expected = trial["y"].sem() * (1 - 260 / 1040) ** 0.5
    for fpc in (1040, 0.25):
        assert_allclose(errors("y ~ 1", trial, survey=Survey(fpc=fpc)), expected)


def test_the_scale_of_the_weights_does_not_matter(trial):
    for formula, options in SURVEYED.values():
        large, small = (
            errors(formula, trial.assign(w=trial["w"] * c), survey=Survey(weights="w"), **options) for c in (1e7, 1e-7)
        )
        assert_allclose(large, small, rtol=1e-6)


def test_too_few_design_df_are_named(trial):
    with pytest.warns(LinfitWarning, match="df='design'"):
        assert linfit.fit("y ~ A*h", trial, survey=Survey(cluster="S")).coefficients().table["p"].isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"survey": Survey(strata="S", fpc="w")}, "fpc varies within the stratum S = "),
        (lambda: {"survey": Survey(strata="S", fpc="pop")}, "fpc is 20 in the stratum S = s0"),
        (lambda: {"survey": Survey(weights="w"), "weights": "f"}, "Leave out weights="),
        (lambda: {"survey": Survey(weights="logt")}, "weight 'logt' is -"),
        (lambda: {"survey": Survey(), "cluster": "g"}, "give cluster= to Survey"),
        (lambda: {"survey": Survey(df=0)}, "Unknown df"),
        (lambda: {"survey": {"weights": "w"}}, "linfit.Survey"),
        (lambda: {"cluster": np.arange(260)}, "column names"),
        (lambda: {"cluster": "one"}, "one cluster"),
        (lambda: {"covariance": "hc4"}, "Unknown covariance"),
    ],
)
def test_bad_input_is_named(options, message, trial):
    with pytest.raises(LinfitError, match=message):
        linfit.fit("y ~ x", trial.assign(one=1), **options())


@pytest.mark.parametrize(("response", "options"), [("sick", PROBIT), ("cost", {"family": "gamma", "like": "sas"})])
def test_the_size_of_the_population_does_not_inflate_residuals(response, options, trial):
    sample = linfit.fit(response + FULL, trial, **options)
    survey = linfit.fit(response + FULL, trial.assign(w=5000), survey=Survey(weights="w"), **options)
    assert_allclose(survey.residuals("studentized"), sample.residuals("studentized"), rtol=1e-6)
    assert_allclose(survey.stats["deviance"], sample.stats["deviance"])


ARMS = {"arm": list("aaaabbbb"), "ward": list("xxxxyyyy"), "y": [3, 7, 4, 9, 5, 8, 4, 9]}


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ S + x", {"cluster": "S", "family": "poisson"}),
        ("count ~ S + x", {"cluster": "S", "family": "poisson", "covariance": "hc3"}),
        ("sick ~ S + x", {"family": "binomial", "survey": linfit.Survey(cluster="S", df="design")}),
        ("sick ~ S + x", {"cluster": "S", "family": "binomial", "method": "gee"}),
        ("count ~ S + x + (1 | g)", {"cluster": "S", "family": "poisson", "method": "rspl", "covariance": "empirical"}),
        ("Surv(time, died) ~ S + x", {"cluster": "S"}),
        ("grade ~ S + x", {"cluster": "S", "family": "ordinal"}),
        ("sick ~ S + x", {"cluster": "S", "family": "multinomial"}),
    ],
)
def test_one_cluster_for_each_arm_gives_no_test_of_the_arms(formula, options, graded, tmp_path):
    with pytest.warns(linfit.LinfitWarning, match="3 of the 3 clusters a level of their own"):
        linfit.fit(formula, graded, **options).save(tmp_path / "m.linfit")
    m = linfit.load(tmp_path / "m.linfit")
    assert m.anova().table["p"].isna().tolist() == [True, False]
    assert m.lsmeans("S").diff().table[["p", "lower"]].isna().all(axis=None)


@pytest.mark.parametrize("options", [{"cluster": "ward"}, {"survey": linfit.Survey(cluster="ward", df="design")}])
def test_a_sandwich_of_zero_gives_no_test(options):
    with pytest.warns(linfit.LinfitWarning, match="cluster"):
        m = linfit.fit("y ~ arm", ARMS, **options)
    assert m.anova().table["p"].isna().all()


def test_only_the_mean_of_an_arm_with_one_cluster_has_no_error():
    with pytest.warns(linfit.LinfitWarning, match="cluster"):
        m = linfit.fit("y ~ arm", ARMS | {"ward": list("xxxxyzzw")}, cluster="ward")
    assert m.lsmeans("arm").table["se"].isna().tolist() == [True, False]


def test_a_survey_says_that_it_makes_no_weights_and_has_no_stages(trial):
    with pytest.warns(linfit.LinfitWarning, match="no weights"):
        linfit.fit("y ~ 1", trial, survey=linfit.Survey(strata="S", fpc="big"))
    with pytest.warns(linfit.LinfitWarning, match="not stages"):
        listed = linfit.fit("y ~ 1", trial, survey=linfit.Survey(cluster=["g", "h"]))
    joined = linfit.fit("y ~ 1", trial.assign(gh=trial["g"] + trial["h"]), survey=linfit.Survey(cluster="gh"))
    assert_allclose(listed.coefficients().table, joined.coefficients().table)
