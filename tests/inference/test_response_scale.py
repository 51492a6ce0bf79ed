"""Back-transformed combinations of means, and equivalence tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import linfit
from linfit import LinfitError

SHOWN = ["estimate", "lower", "upper"]


@pytest.mark.parametrize(("link", "inverse"), [("probit", special.ndtr), ("inverse", np.reciprocal)])
def test_delta_method_differences(on_link, link, inverse):
    model = on_link(link)
    eta, covariance = model.lsmeans("B").table["estimate"].to_numpy(), model.lsmeans("B")._functions.covariance()
    gradients = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1]]) * (inverse(eta + 1e-6) - inverse(eta - 1e-6)) / 2e-6
    table = model.lsmeans("B", scale="response").diff().table
    assert_allclose(table["estimate"], inverse(eta[[0, 0, 1]]) - inverse(eta[[1, 2, 2]]))
    assert_allclose(table["se"], np.sqrt(np.diag(gradients @ covariance @ gradients.T)), rtol=1e-6)
    assert_allclose(model.lsmestimate("B", [1, 0, -1], scale="response").table, table.iloc[[1]])


def test_delta_method_needs_estimable_means(trial):
    data = trial[trial.A.isin(["a1", "a2"]) == (trial.B == "b1")]
    model = linfit.fit("sqrt(y) ~ A + B", data)
    assert model.lsmeans("A").diff().table["estimate"].notna().sum() == 2
    assert model.lsmeans("A", scale="response").diff().table["estimate"].isna().all()


def test_contrasts_on_a_logit_scale_are_odds_ratios(on_link):
    model = on_link("logit")
    expected = np.exp(model.estimate("B 1 -1").table[SHOWN])
    assert_allclose(model.estimate("B 1 -1", scale="response").table[SHOWN], expected)
    assert_allclose(model.lsmestimate("B", [1, -1], scale="response").table[SHOWN], expected)
    assert_allclose(model.lsmeans("B", scale="response").diff().table[SHOWN].iloc[:1], expected)


def test_averages_are_back_transformed(on_link, logged):
    model = on_link("logit")
    expected = special.expit(model.lsmestimate("B", [0.5, 0.5]).table[SHOWN])
    assert_allclose(model.lsmestimate("B", [1, 1], divisor=2, scale="response").table[SHOWN], expected)
    assert_allclose(model.estimate("intercept 2 B 1 1", divisor=2, scale="response").table[SHOWN], expected)
    rows = [[0.5, 0.5], [1, -1]]
    expected = np.exp(logged.lsmestimate("B", rows).table[SHOWN])
    assert_allclose(logged.lsmestimate("B", rows, scale="response").table[SHOWN], expected)


def test_what_has_no_meaning_there_is_refused(on_link, logged):
    with pytest.raises(LinfitError, match="Row 2 has weights that add to 2"):
        logged.lsmestimate("B", [[1, 0], [1, 1]], scale="response")
    with pytest.raises(LinfitError, match="in two calls"):
        on_link("logit").lsmestimate("B", [[1, 0], [1, -1]], scale="response")
    with pytest.raises(LinfitError, match="only on a log or logit scale"):
        on_link("probit").estimate("B 1 -1", scale="response")


def test_equivalence_is_two_one_sided_t_tests(trial):
    data = trial[trial.B != "b3"]
    first, second = (np.log(data.y[level == data.B]) for level in ("b1", "b2"))
    result = linfit.fit("log(y) ~ B", data).lsmeans("B", scale="response").diff().equivalence((0.8, 1.05))
    row = result.table.iloc[0]
    assert row["p_lower"] == pytest.approx(stats.ttest_ind(first - np.log(0.8), second, alternative="greater").pvalue)
    assert row["p_upper"] == pytest.approx(stats.ttest_ind(first - np.log(1.05), second, alternative="less").pvalue)
    assert_allclose([row["lower"], row["upper"]], np.exp(stats.ttest_ind(first, second).confidence_interval(0.9)))
    assert row["equivalent"] == (row["lower"] > 0.8 and row["upper"] < 1.05)


def test_bounds_are_on_the_scale_of_the_table(trial, on_link):
    for model in (linfit.fit("log(y + 2) ~ B", trial), on_link("inverse")):
        lower, upper = model.lsmeans("B", scale="response", alpha=0.1).table[["lower", "upper"]].iloc[0]
        means = model.lsmeans("B", scale="response")
        assert means.equivalence((lower, 2 * upper)).table["p_lower"].iloc[0] == pytest.approx(0.05)
        assert means.equivalence((lower / 2, upper)).table["p_upper"].iloc[0] == pytest.approx(0.05)


def test_equivalence_is_unadjusted_and_leaves_gaps(empty_cell):
    result = empty_cell.lsmeans("A").diff("tukey", alternative="less").equivalence(3)
    assert result.table["equivalent"].isna().tolist() == [True] * 3 + [False] * 3
    assert not any(note.startswith(("Adjustment", "Tests and limits are")) for note in result.notes)
    assert "Not estimable" in str(result)


@pytest.mark.parametrize("bounds", [(1.25, 0.8), (-1, 1), 0, -2, 1, (1, 2, 3), "wide", None, (0.8, np.inf), [[1], 2]])
def test_bad_bounds(logged, bounds):
    with pytest.raises(LinfitError, match="bound"):
        logged.lsmeans("A", scale="response").diff().equivalence(bounds)


def test_hazard_ratios_and_their_reference(trial):
    model = linfit.fit("Surv(y, event) ~ A", trial.assign(event=1), method="cox")
    means = model.lsmeans("A", scale="response", adjust="sidak")
    assert means.table[["estimate", "se"]].iloc[0].tolist() == [1, 0] and "for 3 tests" in " ".join(means.notes)
    ratios = means.diff(control="a1")
    assert_allclose(ratios.table[SHOWN], np.exp(model.coefficients().table[SHOWN]))
    assert ratios.title.startswith("Hazard ratios") and ratios.plot().get_xscale() == "log"


def test_separation_spoils_only_the_pairs_that_it_touches(trial):
    data = trial.assign(event=(trial.x > 5) & (trial.A != "a1"))
    with pytest.warns(linfit.LinfitWarning, match="separation"):
        table = linfit.fit("event ~ A", data, family="binomial").lsmeans("A").diff("tukey").table
    rest = linfit.fit("event ~ A", data[data.A != "a1"], family="binomial").lsmeans("A").diff("tukey").table
    assert table.iloc[:3].isna().all(axis=None)
    assert_allclose(table.iloc[3:], rest, rtol=1e-6, atol=1e-8)


def test_a_change_of_unit_under_a_link_stays_and_says_so(trial):
    means = linfit.fit("I(y / 100) ~ B", trial, family="gamma", link="log").lsmeans("B", scale="response")
    assert_allclose(means.table["estimate"], trial.groupby("B")["y"].mean() / 100)
    assert "that of I(y / 100)" in " ".join(means.notes)


def test_a_table_of_ratios_is_headed_by_their_name(on_link):
    m = on_link("logit")
    means = m.lsmeans("A", scale="response")
    for result in (means.diff(), means.contrast("poly"), m.coefficients(scale="response")):
        assert "Odds ratio</th>" in result._repr_html_()
    assert "Odds ratio</th>" not in means._repr_html_()
