"""Simulation from generalized linear and generalized mixed models."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import linfit
from linfit import LinfitError, planning

ARMS = pd.DataFrame({"arm": np.repeat(["a", "b"], 30), "n": 10, "log_time": np.log(2), "w": 4.0})


def assert_moments(values, mean, variance):
    """Within 4.5 standard errors, for independent values."""
    values = np.ravel(values)
    for sample, expected in ((values, mean), ((values - mean) ** 2, variance)):
        assert abs(sample.mean() - expected) < 4.5 * stats.sem(sample)


@pytest.mark.parametrize(
    ("options", "stated", "variances", "moments"),
    [
        ({"family": "binomial", "link": "probit"}, 0.3, None, lambda mean, _: (mean, mean * (1 - mean))),
        ({"family": "binomial", "trials": "n"}, 0.3, None, lambda mean, _: (10 * mean, 10 * mean * (1 - mean))),
        ({"family": "poisson", "offset": "log_time"}, 3, None, lambda mean, _: (2 * mean, 2 * mean)),
        ({"family": "negative-binomial"}, 5, {"theta": 2}, lambda mean, s: (mean, mean + mean**2 / s["theta"])),
        (
            {"family": "gamma", "weights": "w"},
            3,
            {"dispersion": 2},
            lambda mean, s: (mean, s["dispersion"] * mean**2 / 4),
        ),
        ({"family": "gaussian", "link": "log"}, 9, {"Residual": 2}, lambda mean, s: (mean, s.get("dispersion", 2))),
    ],
)
def test_each_family_from_a_design_and_from_a_loaded_fit(options, stated, variances, moments, tmp_path):
    draws = planning.simulate("y ~ arm", ARMS, stated, variances, runs=150, seed=1, **options)
    assert_moments(draws, *moments(stated, variances))
    model = linfit.fit("y ~ 1", ARMS.assign(y=draws[1]), **options)
    estimate = draws[1].mean() / (10 if "trials" in options else 2 if "offset" in options else 1)
    again = model.simulate(runs=150, seed=2)
    assert_moments(again, *moments(estimate, model.stats))
    model.save(tmp_path / "m")
    np.testing.assert_allclose(linfit.load(tmp_path / "m").simulate(ARMS, seed=2), again[1])


def test_generalized_mixed_model_has_lognormal_moments():
    design, formula = pd.DataFrame({"g": np.repeat(np.arange(30), 2)}), "y ~ (1 | g)"

    def check(draws, median, variance):
        mean = median * np.exp(variance / 2)
        assert_moments(draws[::2], mean, mean + mean**2 * np.expm1(variance))
        assert_moments(draws[::2].to_numpy() - draws[1::2].to_numpy(), 0, 2 * mean)

    draws = planning.simulate(formula, design, 6, {"g": 0.3}, family="poisson", runs=300, seed=1)
    check(draws, 6, 0.3)
    model = linfit.fit(formula, design.assign(y=draws[1]), family="poisson")
    intercept, variance = model.coefficients().table["estimate"].iloc[0], model.random_covariance().table.iloc[0, 0]
    check(model.simulate(runs=300, seed=2), np.exp(intercept), variance)


def test_power_of_a_logistic_model_matches_enumeration():
    events = np.arange(1, 60)
    logits, variances = special.logit(events / 60), 1 / events + 1 / (60 - events)
    significant = np.abs(logits[:, None] - logits) > 1.959964 * np.sqrt(variances[:, None] + variances)
    exact = stats.binom.pmf(events, 60, 0.3) @ significant @ stats.binom.pmf(events, 60, 0.5)
    design, options = {"arm": ["a", "b"], "n": [60, 60]}, {"family": "binomial", "trials": "n"}
    found = planning.simulated_power("y ~ arm", design, [0.3, 0.5], runs=150, seed=1, **options).table.loc["arm"]
    assert found["lower"] < exact < found["upper"]


def test_a_robust_test_has_a_row_for_each_term():
    found = planning.simulated_power("y ~ arm", ARMS, {"arm": [0, 9]}, 1, covariance="hc3", runs=2, seed=1)
    assert found.table["power"].to_dict() == {"arm": 1}


@pytest.mark.parametrize(
    ("mean", "variances", "options", "message"),
    [
        (30, None, {"family": "binomial"}, "a probability"),
        (0.3, 1, {"family": "binomial"}, "Unknown variance 'Residual'"),
        (0.3, None, {"family": "binomial", "weights": "w"}, "trials="),
        (0.3, None, {"family": "binomial", "event": "yes"}, "event="),
        (3, None, {"family": "negative-binomial"}, "lacks 'theta'"),
        (-3, None, {"family": "poisson", "link": "identity"}, "cannot have"),
        (3, None, {"method": "cox"}, "not cover method 'cox'"),
    ],
)
def test_refusals_for_a_design(mean, variances, options, message):
    with pytest.raises(LinfitError, match=message):
        planning.simulate("y ~ arm", ARMS, mean, variances, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(y, dead) ~ arm", {}, "not cover method 'cox'"),
        ("y ~ arm", {"family": "poisson", "dispersion": "pearson"}, "dispersion="),
        ("y ~ arm", {"covariance": "hc3"}, "covariance='hc3'"),
    ],
)
def test_refusals_for_a_fit(formula, options, message):
    model = linfit.fit(formula, ARMS.assign(y=1 + np.arange(60) % 7, dead=1), **options)
    with pytest.raises(LinfitError, match=message):
        model.simulate()
