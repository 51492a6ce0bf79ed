"""Tables from R 4.2 (lme4 1.1-31, lmerTest 3.1, pbkrtest 0.5) for `trial(7)`, and the tables around a mixed fit."""

import numpy as np
import pytest
from dense_reference import trial
from numpy.testing import assert_allclose
from scipy import stats

import linfit
from linfit import LinfitError

FORMULA = "y ~ A*C(g) + x + (t | s) + (1 | r)"


@pytest.fixture(scope="module")
def model():
    return linfit.fit(FORMULA, trial(7), like="r")


def test_satterthwaite_table(model):
    printed = [
        [13.86274363, 9.42098281],
        [13.26813033, 0.60070274],
        [49.35729569, 9.47584632],
        [13.25687731, 2.68567527],
    ]
    assert_allclose(model.anova().table[["den_df", "F"]], printed, rtol=1e-5)
    assert_allclose(model.anova(1).table["F"], [9.951628260, 1.186115346, 8.928068257, 2.685675267], rtol=1e-5)
    assert_allclose(model.anova(2).table["F"], [9.607229954, 0.789779154, 9.475846315, 2.685675267], rtol=1e-5)
    assert_allclose([model.stats["aic"], model.stats["bic"]], [377.8927861, 406.7734170], rtol=1e-9)


def test_kenward_roger_table():
    printed = [
        [16.24708940, 8.21771077],
        [15.59860381, 0.52361696],
        [48.52411011, 8.51340022],
        [15.53976742, 2.33829719],
    ]
    table = linfit.fit(FORMULA, trial(7), like="r", ddf="kenward-roger").anova().table
    assert_allclose(table[["den_df", "F"]], printed, rtol=1e-5)


def test_random_tests_are_ranova_with_the_boundary_mixture(model):
    table = model.random_tests().table
    assert list(table.index) == ["t | s", "r"]
    assert_allclose(table[["df", "chisq"]], [[2, 26.86226105], [1, 86.57308383]], rtol=1e-8)
    assert_allclose(table["p"], [(1.468703492e-06 + stats.chi2.sf(26.86226105, 1)) / 2, 1.346675756e-20 / 2], rtol=1e-6)


def test_the_only_random_term_is_tested_against_least_squares():
    data = trial(7)
    row = linfit.fit("y ~ x + (1 | s)", data, "ml").random_tests().table.loc["s"]
    assert row["neg2ll"] == pytest.approx(linfit.fit("y ~ x", data).stats["neg2ll"])


def test_compare_refits_by_ml_when_the_fixed_parts_differ(model):
    result = linfit.compare(linfit.fit("y ~ A + x + (t | s) + (1 | r)", trial(7), like="r"), model)
    assert_allclose(result.table.loc[2], [363.4173515, 3, 6.708556138, 0.08179063945], rtol=1e-7)
    assert any("refitted by ML" in note for note in result.notes)


def test_an_estimate_may_include_random_effects(model):
    level = model.random_effects("r").table.iloc[2]
    assert_allclose(model.estimate("| r 0 0 1").table.iloc[0], level)
    assert_allclose(model.estimate({"r": {2: 1}}).table.iloc[0], level)
    row = model.estimate({"Intercept": 1, "A": [1], "g": [1], "A:g": [1], "x": 2, "s": [1], "t | s": [3], "r": [0, 1]})
    predicted = model.predict({"A": "a", "g": 0, "x": 2, "s": 0, "t": 3, "r": 1}, "confidence").table
    assert_allclose(row.table[predicted.columns], predicted)


def test_predictions_for_unknown_levels_are_marginal_and_wider(model):
    new = {"A": "a", "g": 0, "x": 2, "s": 99, "t": 3, "r": 99}
    unknown = model.predict(new, "prediction").table.iloc[0]
    marginal = model.predict({"A": "a", "g": 0, "x": 2, "t": 3}, "prediction", random=False).table.iloc[0]
    assert_allclose(unknown, marginal, rtol=1e-5)
    z, g = np.array([1, 3]), model.random_covariance("s").table.to_numpy()
    spread = z @ g @ z + model.variance_components().table.loc[["r", "Residual"], "variance"].sum()
    quantile = (marginal["upper"] - marginal["estimate"]) / np.sqrt(marginal["se"] ** 2 + spread)
    assert stats.norm.ppf(0.975) < quantile < stats.t.ppf(0.975, 6)


def test_labels_of_the_variance_tables(model):
    assert list(model.variance_components().table.index) == ["s", "t | s", "r", "Residual", "Total"]
    assert list(model.covariance_parameters().table.index) == ["s", "Intercept, t | s", "t | s", "r", "Residual"]
    with pytest.raises(LinfitError, match="Choose from: s, r"):
        model.random_effects()


def test_plots_show_the_numbers_of_their_tables(model):
    matrix = model.random_covariance("s", correlation=True)
    assert_allclose(matrix.plot().images[0].get_array(), matrix.table)
    components = model.variance_components()
    assert_allclose(components.plot().lines[0].get_xdata(), components.table["sd"])
