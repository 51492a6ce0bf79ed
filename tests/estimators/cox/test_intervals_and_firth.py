import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import linfit
from linfit import LinfitError, LinfitWarning


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_start_and_stop_agree_with_coxph(ties, graded, families):
    expected = families["intervals"][ties]
    options = {"strata": "h", "weights": "f", "ties": ties}
    m, robust = (linfit.fit("Surv(entry, time, died) ~ A + x", graded, cluster=by, **options) for by in (None, "g"))
    found = {
        **m.coefficients().table[["estimate", "se"]],
        "neg2ll": m.stats["neg2ll"],
        "score": m.stats["score"],
        "robust": robust.coefficients().table["se"],
        "martingale": m.residuals()[:20],
    }
    for name, values in found.items():
        assert_allclose(values, expected[name], rtol=1e-6, atol=1e-9, err_msg=name)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0, 60]))
def test_splitting_the_follow_up_changes_nothing(seed, drift):
    """Nor does an offset that all rows at risk share, however far it drifts with time."""
    rng = np.random.default_rng(seed)
    whole = pd.DataFrame({"id": range(40), "x": rng.normal(size=40), "time": rng.integers(1, 6, 40)})
    whole["died"] = rng.random(40) < 0.7
    split = whole.loc[whole.index.repeat(whole["time"])].assign(start=lambda d: d.groupby("id").cumcount())
    split = split.assign(died=split["died"] & (split["start"] + 1 == split["time"]), shared=drift * split["start"])
    one = linfit.fit("Surv(time, died) ~ x", whole, cluster="id")
    other = linfit.fit("Surv(start, start + 1, died) ~ x", split, cluster="id", offset="shared")
    assert_allclose(other.coefficients().table, one.coefficients().table, rtol=1e-6)


def test_an_empty_interval_is_refused_by_row(graded):
    with pytest.raises(LinfitError, match=r"row 0.*after the start"):
        linfit.fit("Surv(time, time, died) ~ x", graded)


@pytest.mark.parametrize("origin", [0.1, 2045.37, 16382])
def test_times_that_differ_by_rounding_are_tied(origin, trial):
    start = origin + trial["x"]
    data = trial.assign(computed=(start + trial["time"] / 10) - start)
    assert data["computed"].nunique() > data["time"].nunique()
    typed, computed = (linfit.fit(f"Surv({time}, died) ~ A", data).stats["neg2ll"] for time in ("time", "computed"))
    assert_allclose(computed, typed, rtol=1e-12)


def test_hazards_stay_in_range_for_a_covariate_far_from_zero(trial):
    near, far = (linfit.fit("Surv(time, died) ~ x", trial.assign(x=trial["x"] + shift)) for shift in (0, 1e5))
    assert_allclose(far.fitted() / far.fitted()[0], near.fitted() / near.fitted()[0], rtol=1e-6)
    assert "the average row" in str(far.coefficients())


def test_the_event_coding_is_the_whole_columns_in_each_group(trial):
    data = trial.assign(status=1 + trial["died"] * (trial["h"] != "h1"))
    with pytest.raises(LinfitError, match="Every time is censored"):
        linfit.fit("Surv(time, status) ~ x", data.assign(w=1 * (data["h"] == "h1")), weights="w")


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_firth_maximizes_the_penalized_partial_likelihood(ties):
    time = np.array([1, 2, 2, 3, 4, 4, 4, 5, 6, 7, 8, 9])
    died = np.array([1, 1, 1, 0, 1, 1, 1, 1, 0, 0, 0, 0]) == 1
    x = np.column_stack([time > 5, np.cos(np.arange(12.0))])

    def penalized(b):
        value, information = -2 * (x @ b)[died].sum(), 0
        for t in np.unique(time[died]):
            events = died & (time == t)
            for k in range(events.sum()):
                risks = np.exp(x @ b) * ((time >= t) - (ties == "efron") * events * k / events.sum())
                value += 2 * np.log(risks.sum())
                information = information + np.cov(x.T, aweights=risks, ddof=0)
        return value - np.linalg.slogdet(information)[1]

    data = {"time": time, "died": died, "late": x[:, 0], "z": x[:, 1]}
    with pytest.warns(LinfitWarning, match="firth=True"):
        linfit.fit("Surv(time, died) ~ late + z", data)
    m = linfit.fit("Surv(time, died) ~ late + z", data, firth=True, ties=ties)
    best = optimize.minimize(penalized, [-2, 0], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-13})
    assert_allclose(m.coefficients().table["estimate"], best.x, atol=1e-5)
    assert_allclose(m.stats["penalized_neg2ll"], best.fun)
    lower = m.coefficients(limits="profile").table.loc["late", "lower"]
    assert_allclose(optimize.minimize_scalar(lambda z: penalized([lower, z])).fun - best.fun, 3.841459, rtol=1e-5)


def test_the_origin_of_time_ties_nothing(trial):
    near, far = (linfit.fit(f"Surv({time}, died) ~ x", trial) for time in ("time", "1.7e9 + time / 100"))
    assert_allclose(far.coefficients().table, near.coefficients().table)
