"""What users of R's emmeans reach for, beside what it gives (emmeans.R), and beside calculations by hand."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import linfit
from linfit import LinfitError

R = json.loads(Path(__file__).with_name("emmeans.json").read_text("utf-8"))
FULL = "y ~ A*B + x"
ALL = ("estimate", "se", "df", "lower", "upper", "p")
LIMITS = ("estimate", "se", "lower", "upper")


@pytest.fixture(scope="module")
def data(trial):
    score = trial.y + 3 * np.sin(np.arange(1, len(trial) + 1) ** 2)
    grade = pd.cut(score, [-np.inf, 16.5, 19, np.inf], labels=["low", "mid", "top"])
    return trial.assign(grade=grade, high=(grade != "low").astype(int), plot=trial.B + "." + trial.block)


def agrees(result, name, columns=ALL, rtol=1e-7):
    for column in columns:
        assert_allclose(result.table[column], np.array(R[name][column], float), rtol=rtol, atol=1e-11, err_msg=column)


def response(m):
    return m.lsmeans("A", scale="response")


CALLS = {
    "subset averaged": (FULL, lambda m: m.lsmeans("A", at={"B": ["b1", "b3"]}), ALL),
    "subset shown": (FULL, lambda m: m.lsmeans("A", at={"A": ["a2", "a4"]}), ALL),
    "subset om": (FULL, lambda m: m.lsmeans("A", om=True, at={"B": ["b1", "b3"]}), ALL),
    "several values": ("y ~ A*x", lambda m: m.lsmeans("A", at={"x": [2, 5]}), ALL),
    "within values": ("y ~ A*x", lambda m: m.slice("A", by="x", at={"x": [2, 5]}).diff(), ALL),
    "interaction": (FULL, lambda m: m.lsmeans("A:B").interaction(), ALL),
    "interaction named": (FULL, lambda m: m.lsmeans("A:B").interaction({"B": "consecutive", "A": "poly"}), ALL),
    "poly within": (FULL, lambda m: m.slice("A:B", by="B").contrast("poly"), ALL),
    "cohen": (FULL, lambda m: m.lsmeans("A").diff().cohens_d(), ALL),
    "margin": (
        FULL,
        lambda m: m.lsmeans("A").diff(control="a1", null=-0.5, alternative="greater"),
        ("estimate", "lower", "p"),
    ),
    "ratio margin": (
        "log(y) ~ A*B + x",
        lambda m: response(m).diff(control="a1", null=0.9, alternative="greater"),
        ("estimate", "lower", "p"),
    ),
    "power": ("I(y^0.3) ~ A*B + x", response, LIMITS),
    "box-cox": ("I((y^-0.5 - 1) / -0.5) ~ A*B + x", response, LIMITS),
    "arcsine": ("asin(sqrt(y / 100)) ~ A*B + x", response, LIMITS),
}


@pytest.mark.parametrize("name", CALLS)
def test_tables_agree_with_emmeans(name, data):
    formula, call, columns = CALLS[name]
    agrees(call(linfit.fit(formula, data)), name, columns)


def test_a_reciprocal_is_undone_with_its_limits_in_order(data):
    table = response(linfit.fit("I(1/y) ~ A*B + x", data)).table
    expected = R["reciprocal"]
    assert_allclose(table[["estimate", "se"]].T, [expected["estimate"], expected["se"]])
    assert_allclose(table[["lower", "upper"]].T, np.sort([expected["lower"], expected["upper"]], axis=0))


def test_a_link_and_a_transform_are_both_undone(data):
    agrees(
        response(linfit.fit("sqrt(y) ~ A + B", data, family="gamma", link="log")), "link and transform", LIMITS, 1e-6
    )


def test_nesting_that_only_the_data_show(data):
    uneven = data[data["plot"] != "b1.k5"]
    means = linfit.fit("y ~ B + plot + A", uneven).lsmeans("B")
    agrees(means, "nested by the data")
    assert "plot in B" in " ".join(means.notes)
    assert linfit.fit("y ~ B + plot + A", uneven, like="sas").lsmeans("B").table["estimate"].isna().all()


def test_covariances_agree_with_vcov(data, ancova, logged):
    assert_allclose(linfit.fit("y ~ A + B + x", data).covariance(), R["vcov"], rtol=1e-8)
    assert_allclose(ancova.lsmeans("A").covariance, R["means_vcov"], atol=1e-11)
    assert_allclose(ancova.lsmeans("A").diff().covariance, R["pairs_vcov"], atol=1e-11)
    assert_allclose(response(logged).covariance, R["response_vcov"], atol=1e-11)
    mixed = linfit.fit("y ~ A + B + (1 | plot)", data, like="r", ddf="kenward-roger")
    assert_allclose(mixed.lsmeans("B").covariance, R["mixed_vcov"], atol=1e-6)


def test_every_covariance_has_the_squared_standard_errors_on_its_diagonal(split_plot, empty_cell, logged):
    results = [
        split_plot.random_effects(),
        split_plot.estimate(["A 1 -1", "intercept 1 | B:block 1"]),
        split_plot.slice("A:B", by="B").diff(),
        split_plot.slice("A:B", by="B").contrast("consecutive"),
        empty_cell.lsmeans("A"),
        empty_cell.coefficients("sas"),
        logged.coefficients(scale="response"),
        response(logged).diff(),
    ]
    for result in results:
        assert result.covariance.index.equals(result.table.index)
        assert_allclose(np.diag(result.covariance), result.table["se"] ** 2, rtol=1e-9, err_msg=result.title)


def test_counts_and_raw_means_stand_beside_ls_means(data, ancova, logged):
    table = ancova.lsmeans("A", raw=True).table
    assert table["n"].tolist() == R["n"]
    assert_allclose(table["raw_mean"], data.groupby("A")["y"].mean())
    some = ancova.lsmeans("A", at={"B": ["b1", "b3"]}, raw=True).table
    assert_allclose(some[["n", "raw_mean"]], data[data.B != "b2"].groupby("A")["y"].agg(["size", "mean"]))
    geometric = logged.lsmeans("A", scale="response", raw=True).table["raw_mean"]
    assert_allclose(geometric, data.groupby("A")["y"].apply(stats.gmean))
    counts = data.assign(k=data.dose + 1, n=20 + data.dose * (data.B == "b1"))
    pooled = linfit.fit("k ~ B", counts, family="binomial", trials="n").lsmeans("B", raw=True).table["raw_mean"]
    assert_allclose(pooled, counts.groupby("B").k.sum() / counts.groupby("B").n.sum())


def test_the_lsd_of_a_balanced_design_is_the_textbooks():
    m = linfit.fit("y ~ C(A)", linfit.datasets.load("nested"))
    sed = m.stats["sigma"] * np.sqrt(2 / 6)
    assert_allclose(m.lsmeans("A").lsd().table, [[sed, 20, stats.t.ppf(0.975, 20) * sed]] * 3)
    hsd = stats.studentized_range.ppf(0.95, 4, 20) * sed / np.sqrt(2)
    assert_allclose(m.lsmeans("A").lsd("tukey").table["lsd"], hsd, rtol=1e-6)


def test_the_sed_of_an_unbalanced_design_has_a_range(ancova):
    se = np.sqrt(np.diag(R["pairs_vcov"]))
    assert_allclose(ancova.lsmeans("A").lsd().table["sed"], [se.mean(), se.min(), se.max()])


def test_an_interaction_contrast_on_an_empty_cell_is_not_estimable(empty_cell):
    table = empty_cell.lsmeans("A:B").interaction("control").table
    assert table["estimate"].isna().tolist() == [False, True] * 3


def test_interaction_contrasts_span_the_type_iii_test(ancova):
    joint = ancova.lsmeans("A:B").interaction().joint_test().table.iloc[0]
    assert_allclose(joint[["df", "F"]], ancova.anova().table.loc["A:B", ["df", "F"]])


def test_cohens_d_warns_that_it_depends_on_the_unit_of_the_weights(data):
    with pytest.warns(linfit.LinfitWarning, match="x = 1"):
        linfit.fit("y ~ A", data, weights="x").lsmeans("A").diff().cohens_d()


def test_cohens_d_of_a_mixed_model_takes_the_total_variance(split_plot):
    pairs = split_plot.lsmeans("B").diff()
    total = split_plot.variance_components().table.loc["Total", "sd"]
    assert_allclose(pairs.cohens_d().table["estimate"], pairs.table["estimate"] / total)
    assert_allclose(pairs.cohens_d(2.0).table["se"], pairs.table["se"] / 2)


@pytest.mark.parametrize(
    ("family", "effect", "options"), [("ordinal", "A", {"information": "observed"}), ("multinomial", "B", {})]
)
def test_probabilities_of_each_level_agree_with_emmeans(family, effect, options, data):
    m = linfit.fit(f"grade ~ {effect} + x", data, family=family, **options)
    means = m.lsmeans(effect, scale="response")
    agrees(means, family, ("estimate", "se"), 1e-4)
    agrees(means.diff(), f"{family} differences", ("estimate", "se"), 1e-4)
    assert_allclose(means.covariance.sum(axis=1), 0, atol=1e-12)  # the probabilities add to 1
    assert_allclose(m.predict(scale="response").table["estimate"], m.fitted().stack())
    slices = linfit.fit(f"grade ~ {effect} + C(x > 5)", data, family=family)
    sliced = slices.slice(f"{effect}:C(x > 5)", by="C(x > 5)").table
    assert_allclose(sliced["chisq"], slices.anova().table.loc[effect, "chisq"])


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_two_levels_give_the_logistic_model(family, data):
    tables = [
        linfit.fit("high ~ B + x", data, family=name).lsmeans("B", scale="response").table[list(LIMITS)]
        for name in (family, "binomial")
    ]
    assert_allclose(tables[0].xs(1, level=-1), tables[1], rtol=1e-6)


def test_a_level_that_never_occurs_leaves_the_other_probabilities():
    data = {"g": list("aaaaabbbb"), "y": list("uvvwwuuuv")}
    with pytest.warns(linfit.LinfitWarning):
        m = linfit.fit("y ~ g", data, family="multinomial")
    assert_allclose(m.lsmeans("g", scale="response").table["estimate"], [0.2, 0.4, 0.4, 0.75, 0.25, np.nan], rtol=1e-6)
    assert m.lsmeans("g").table["estimate"].isna().tolist() == [False, False, False, True]


def test_profile_limits_agree_with_confint(data):
    table = linfit.fit("high ~ B + x", data, family="binomial").coefficients(limits="profile").table
    assert_allclose(table[["lower", "upper"]], R["profile"], atol=1e-5)


def test_a_separated_coefficient_has_one_finite_profile_limit():
    data = {"g": list("ab"), "k": [4, 0], "n": [10, 10]}
    with pytest.warns(linfit.LinfitWarning):
        m = linfit.fit("k ~ g", data, family="binomial", trials="n")
    lower, upper = m.coefficients(limits="profile").table.iloc[1][["lower", "upper"]]
    held = linfit.fit("k ~ 1", data | {"o": [0, upper]}, family="binomial", trials="n", offset="o")
    assert lower == -np.inf
    assert held.stats["neg2ll"] - m.stats["neg2ll"] == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)


def test_bootstrap_limits_of_least_squares_are_near_the_normal_ones(data):
    m = linfit.fit("y ~ B + x", data)
    table = m.coefficients(limits="bootstrap", runs=600, seed=3).table
    for end, sign in (("lower", -1), ("upper", 1)):  # a 2.5% point of 600 draws has a standard error of 0.11
        assert_allclose((table[end] - table["estimate"]) / table["se"], sign * 1.96, atol=0.35)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.lsmeans("A").interaction(), "two or more factors"),
        (lambda m: m.lsmeans("A:B").interaction({"Z": "poly"}), "Unknown factor"),
        (lambda m: m.lsmeans("A:B").interaction("pairs"), "pairwise"),
        (lambda m: response(m).diff(null=-0.2), "ratios"),
        (lambda m: response(m).lsd(), "scale of the model"),
        (lambda m: response(m).diff().cohens_d(), "scale of the model"),
        (lambda m: m.lsmeans("A").diff("duncan"), "letters"),
        (lambda m: m.lsmeans("A").diff().simulation(), "simulate"),
        (lambda m: m.lsmeans("A", at={"B": ["b1", "b9"]}), "Unknown level"),
        (lambda m: m.coefficients(seed=1), "bootstrap"),
        (lambda m: m.anova(test="score"), "no score tests"),
    ],
)
def test_errors_name_the_remedy(call, message, logged):
    with pytest.raises(LinfitError, match=message):
        call(logged)


def test_the_unit_of_a_relationship_changes_no_limit_and_no_effect_size(data):
    plots = sorted(set(data["plot"]))
    related = pd.DataFrame(np.diag(np.linspace(1, 2, len(plots))), plots, plots)
    new = data.head(2).assign(plot=[plots[-1], "new"])
    found = []
    for unit in (1, 4):
        m = linfit.fit("y ~ A + B + x + (1 | plot)", data, relationship={"plot": unit * related})
        limits = m.predict(new, "prediction", random=False).table["upper"]
        found.append([*limits, *m.lsmeans("A").diff().cohens_d().table["estimate"]])
    assert_allclose(*found, rtol=1e-6)


@pytest.mark.parametrize("limits", ["profile", "bootstrap"])
def test_limits_that_would_ignore_a_sandwich_are_refused(limits, data):
    with pytest.raises(LinfitError, match="robust covariance"):
        linfit.fit("y ~ A + (1 | plot)", data, covariance="empirical").coefficients(limits=limits)
