import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import linfit
from linfit import LinfitError, LinfitWarning

LIFE = "Surv(time, died) ~ "
CASES = {
    "efron": {},
    "breslow": {"like": "sas"},
    "strata": {"strata": ["S", "h"], "offset": "logt"},
    "whole_weights": {"weights": "f"},
    "weights": {"weights": "w"},
    "robust": {"covariance": "robust", "ties": "breslow"},
    "cluster": {"strata": "h", "weights": "w", "cluster": "g"},
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_coxph(name, trial, r):
    m, expected = linfit.fit(LIFE + "A + B + x + twice + A:B", trial, **CASES[name]), r["cox"][name]
    found = {
        **m.coefficients("treatment").table.dropna()[["estimate", "se"]],
        **{key: m.stats[key] for key in ("aic", "score") if key in m.stats},
        "neg2ll": [m.stats["null_neg2ll"], m.stats["neg2ll"]],
        **{kind: m.residuals(kind)[:6] for kind in ("martingale", "deviance")},
    }
    for key, values in found.items():
        assert_allclose(values, expected[key], rtol=1e-6, err_msg=key)


def test_means_and_predictions_have_the_origin_of_r(trial, r):
    m = linfit.fit(LIFE + "A + B + x", trial)
    means = m.lsmeans("A", scale="response")
    assert_allclose(means.table[list(r["means"]["cox"])], pd.DataFrame(r["means"]["cox"]), rtol=1e-6)
    assert_allclose(m.predict(trial[:6]).table, pd.DataFrame(r["cox_predictions"]), rtol=1e-6)
    assert "Hazards are relative" in " ".join(means.notes)
    assert means.diff().title.startswith("Hazard ratios")


def test_under_like_sas_the_last_level_is_exactly_zero(trial):
    m = linfit.fit(LIFE + "A", trial, like="sas")
    means = m.lsmeans("A").table
    assert_allclose(means["estimate"], m.coefficients().table["estimate"])
    assert means.loc["a3", ["estimate", "se"]].tolist() == [0, 0]
    assert_allclose(m.coefficients().joint_test().table["chisq"], m.anova().table["chisq"])


def test_ratio_tests_agree_with_r(trial, r):
    m = linfit.fit(LIFE + "A + x + h", trial)
    assert_allclose(m.anova(1, test="lr").table["chisq"], r["tests"]["cox"], rtol=1e-6)
    models = [linfit.fit(LIFE + terms, trial) for terms in ("1", "A", "A + x")]
    assert_allclose(linfit.compare(*models, m).table["chisq"][1:], r["tests"]["cox"], rtol=1e-6)
    marginal = linfit.fit(LIFE + "A*h + x", trial).anova(test="lr").table
    assert_allclose(marginal["chisq"], r["tests"]["cox_marginal"], rtol=1e-6)
    assert marginal["df"].tolist() == [2, 2, 1, 4]


def test_a_term_that_is_constant_within_strata_is_not_estimated(trial):
    with pytest.warns(LinfitWarning, match=r"say nothing of S\[s1\], S\[s2\]"):
        m = linfit.fit(LIFE + "x + S", trial, strata="S")
    table = m.coefficients().table
    assert table["estimate"].isna().tolist() == [False, True, True]
    assert_allclose(table[:1], linfit.fit(LIFE + "x", trial, strata="S").coefficients().table)
    assert m.anova(test="lr").table["df"].tolist() == [1, 0]
    assert_allclose(m.anova(1).table["chisq"], [table.loc["x", "t"] ** 2, np.nan])


def test_a_level_without_events_is_named(trial):
    data = trial.assign(died=trial["died"] * (trial["A"] != "a3"))
    with pytest.warns(LinfitWarning, match=r"monotone likelihood.*of A\[a3\],"):
        table = linfit.fit(LIFE + "A + x", data).coefficients().table
    rest = linfit.fit(LIFE + "A + x", data[data["A"] != "a3"]).coefficients().table
    assert_allclose(table.dropna(), rest, rtol=1e-6)


@pytest.mark.parametrize("n", [5, 300])
def test_a_covariate_that_orders_the_times_is_named(n):
    x = np.sort(np.random.default_rng(1).normal(size=n))
    with pytest.warns(LinfitWarning) as caught:
        m = linfit.fit(LIFE + "x", {"time": np.arange(n), "died": np.ones(n), "x": x})
    assert "monotone likelihood" in " ".join(str(warning.message) for warning in caught)
    assert m.coefficients().table["estimate"].isna().all()


def test_matched_pairs_give_the_ratio_of_discordant_pairs():
    """Each pair is a stratum. The estimate is that of McNemar's table: 30 against 10, with variance 1/30 + 1/10."""
    first = np.arange(40) < 30
    data = {
        "pair": np.tile(np.arange(40), 2),
        "x": np.repeat([1, 0], 40),
        "time": 2 - np.r_[first, ~first],
        "died": np.ones(80),
    }
    row = linfit.fit(LIFE + "x", data, strata="pair").coefficients().table.loc["x"]
    assert_allclose([row["estimate"], row["se"] ** 2], [np.log(3), 1 / 30 + 1 / 10])


def test_displacement_is_near_that_of_deleting_the_row(trial):
    m = linfit.fit(LIFE + "x", trial)
    row, whole = m.influence()["displacement"].idxmax(), m.coefficients().table.loc["x"]
    change = linfit.fit(LIFE + "x", trial.drop(row)).coefficients().table.loc["x", "estimate"] - whole["estimate"]
    assert m.influence()["displacement"][row] ** 0.5 == pytest.approx(abs(change) / whole["se"], rel=0.2)


@pytest.mark.parametrize(
    ("time", "died", "terms", "options", "message"),
    [
        ([1, -2, 3], [1, 1, 0], "x", {}, "time is -2 in row 1"),
        ([1, 2, 3], [1, 2, 0], "x", {}, "event is 2 in row 1"),
        ([1, 2, 3], [0, 0, 0], "x", {}, "Every time is censored"),
        ([1, 2, 3], [1, 1, 0], "x - 1", {}, "Leave out the - 1"),
        ([1, 2, 3], [1, 1, 0], "x", {"ties": "exact"}, "Unknown ties"),
        ([1, 2, 3], [1, 1, 0], "x", {"cluster": "x", "covariance": "model"}, "robust"),
    ],
)
def test_bad_input_is_named(time, died, terms, options, message):
    with pytest.raises(LinfitError, match=message):
        linfit.fit(LIFE + terms, {"time": time, "died": died, "x": [1, 3, 2]}, **options)


def test_the_event_may_be_a_comparison(trial):
    m = linfit.fit("Surv(time, status == 2) ~ x", trial.assign(status=trial["died"] + 1))
    assert_allclose(m.coefficients().table, linfit.fit(LIFE + "x", trial).coefficients().table)


def test_an_event_coded_1_and_2_is_read_as_in_r(trial):
    m, plain = (linfit.fit(LIFE + "x", trial.assign(died=trial["died"] + shift)) for shift in (1, 0))
    assert_allclose(m.coefficients().table, plain.coefficients().table)
    assert_allclose(m.residuals("deviance"), plain.residuals("deviance"))
    assert any("2 is taken as the event" in note for note in m.anova().notes)
