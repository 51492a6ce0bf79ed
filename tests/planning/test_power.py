"""Analytic power, against textbook noncentral F's, dense matrices and simulation."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import linfit
from linfit import LinfitError, LinfitWarning, planning

SPLIT_PLOT = "y ~ whole*sub + (1 | block) + (1 | block:whole)"
EFFECTS = {"whole": [0, 1, 2], "sub": [0, 0, 1, 1]}


def grid(**counts):
    cells = itertools.product(*(range(count) for count in counts.values()))
    return pd.DataFrame(cells, columns=list(counts)).astype("category")


def check(result, term, df, den_df, noncentrality):
    expected = stats.ncf.sf(stats.f.isf(0.05, df, den_df), df, den_df, noncentrality)
    np.testing.assert_allclose(result.table.loc[term], [df, den_df, noncentrality, expected], rtol=1e-6)


def same(column):
    values = np.asarray(column)
    return values[:, None] == values


def dense_noncentrality(matrix, covariance, beta, tested):
    phi = np.linalg.inv(matrix.T @ np.linalg.solve(covariance, matrix))
    return beta[tested] @ np.linalg.solve(phi[np.ix_(tested, tested)], beta[tested])


def test_two_groups_match_r():
    # R 4.2: power.t.test(n = 20, delta = 1, strict = TRUE)
    result = linfit.power("y ~ arm", grid(arm=2, unit=20), {"arm": [0, 1]}, 1)
    assert result.table.loc["arm", "power"] == pytest.approx(0.8689530, abs=1e-7)


def test_one_way_matches_r():
    # R 4.2: power.anova.test(groups = 4, n = 5, between.var = 1, within.var = 3)
    effects = np.arange(4) / np.std(np.arange(4), ddof=1)
    result = linfit.power("~ group", grid(group=4, unit=5), {"group": effects}, {"Residual": 3})
    assert result.table.loc["group", "power"] == pytest.approx(0.3535594, abs=1e-7)


@pytest.mark.parametrize("whole_plot", [0, 1, 1e6])
@pytest.mark.parametrize(
    "options", [{}, {"ddf": "kenward-roger"}, {"like": "sas"}, {"like": "jmp"}, {"like": "r"}, {"method": "ems"}]
)
def test_split_plot_has_its_two_errors(options, whole_plot):
    variances = {"block": 2 * whole_plot, "whole:block": whole_plot, "Residual": 1.5}
    result = linfit.power(SPLIT_PLOT, planning.split_plot(3, 4, 4, seed=1), EFFECTS, variances, **options)
    check(result, "whole", 2, 6, 16 * 2 / (1.5 + 4 * whole_plot))
    check(result, "sub", 3, 27, 12 / 1.5)
    assert result.table.loc["whole:sub", "power"] == pytest.approx(0.05)


def test_nested_design_tests_against_its_units():
    design, variances = planning.nested(4, 3, 2, seed=1), {"unit[treatment]": 2, "Residual": 1}
    arguments = ("y ~ treatment + unit[treatment]&Random", design, {"treatment": [0, 0, 2, 2]}, variances)
    check(linfit.power(*arguments), "treatment", 3, 8, 6 * 4 / 5)
    detected = linfit.power(*arguments, method="ems").table.loc["unit[treatment]", "power"]
    assert detected == pytest.approx(stats.f.sf(stats.f.isf(0.05, 8, 12) / 5, 8, 12))


@pytest.mark.parametrize("method", ["reml", "ems"])
def test_crossed_terms_give_a_synthesized_error(method):
    variances = {"s": 3, "i": 1, "A:s": 0.5, "A:i": 0.25, "s:i": 0.1, "Residual": 1}
    formula = "y ~ A + (1|s) + (1|i) + (1|A:s) + (1|A:i) + (1|s:i)"
    result = linfit.power(formula, grid(A=2, s=6, i=5), {"A": [0, 1]}, variances, method=method)
    subjects, items = 1 + 5 * 0.5, 1 + 6 * 0.25
    error = subjects + items - 1
    check(result, "A", 1, error**2 / (subjects**2 / 5 + items**2 / 4 + 1 / 20), 15 / error)


@pytest.mark.parametrize("unit", [1, 1e4])
def test_random_slopes_reduce_to_a_t_test_of_slopes(unit):
    design = grid(subject=10, visit=4).assign(t=lambda d: unit * d["visit"].astype(float))
    by_label = {"subject": 2, "t | subject": 0.3 / unit**2, "Intercept, t | subject": 0.2 / unit, "Residual": 1}
    matrix = {"subject": [[2, 0.2 / unit], [0.2 / unit, 0.3 / unit**2]], "Residual": 1}
    for variances in (by_label, matrix):
        result = linfit.power("y ~ t + (t | subject)", design, {"t": 0.5 / unit}, variances)
        check(result, "t", 1, 9, 10 * 0.25 / (0.3 + 1 / 5))


def test_unstructured_with_kenward_roger_is_hotellings_test():
    covariance, means = np.array([[2, 1, 0.5], [1, 3, 1], [0.5, 1, 4]]), np.array([0, 1, 1.5])
    result = linfit.power(
        "y ~ visit + us(visit | subject)",
        grid(subject=12, visit=3),
        {"visit": means},
        {"Residual": covariance},
        ddf="kenward-roger",
    )
    steps = np.diff(np.eye(3), axis=0)
    check(result, "visit", 2, 10, 12 * (steps @ means) @ np.linalg.solve(steps @ covariance @ steps.T, steps @ means))


@given(st.integers(0, 1000), st.floats(-0.8, 0.8), st.floats(0, 5))
def test_unbalanced_weighted_design_matches_dense_matrices(seed, rho, between):
    generator = np.random.default_rng(seed)
    design = grid(subject=9, visit=4).assign(x=generator.normal(size=36), w=generator.uniform(0.5, 2, 36))
    design = design.assign(arm=design["subject"].astype(int) % 3).drop(generator.choice(36, 5, replace=False))
    visit, roots = design["visit"].to_numpy(int), np.sqrt(design["w"].to_numpy())
    residual = 2 * rho ** np.abs(visit[:, None] - visit) / np.outer(roots, roots)
    matrix = np.column_stack([np.ones(31), design["arm"] == 1, design["arm"] == 2, design["x"]])
    beta, covariance = np.array([5, 1, -1, 0.3]), same(design["subject"]) * (between + residual)
    found = linfit.power(
        "y ~ C(arm) + x + (1 | subject) + ar1(visit | subject)",
        design,
        matrix @ beta,
        {"subject": between, "AR(1)": rho, "Residual": 2},
        weights="w",
    ).table["noncentrality"]
    np.testing.assert_allclose(found, [dense_noncentrality(matrix, covariance, beta, rows) for rows in ([1, 2], [3])])


def test_satterthwaite_df_match_dense_matrices():
    design = grid(block=5, A=2).drop([0, 5]).reset_index(drop=True)
    matrix, slopes = np.column_stack([np.ones(8), design["A"] == 1]), [1.0 * same(design["block"]), np.eye(8)]
    inverse = np.linalg.inv(2 * slopes[0] + slopes[1])
    phi = np.linalg.inv(matrix.T @ inverse @ matrix)
    weights = phi @ matrix.T @ inverse
    projection = inverse - inverse @ matrix @ weights
    information = np.array([[np.trace(projection @ a @ projection @ b) / 2 for a in slopes] for b in slopes])
    gradient = np.array([weights[1] @ slope @ weights[1] for slope in slopes])
    den_df = 2 * phi[1, 1] ** 2 / (gradient @ np.linalg.solve(information, gradient))
    result = linfit.power("y ~ A + (1 | block)", design, {"A": [0, 2]}, {"block": 2, "Residual": 1})
    check(result, "A", 1, den_df, 4 / phi[1, 1])


def test_unbalanced_split_plot_agrees_with_simulation():
    design = planning.split_plot(3, 4, 5, seed=1).drop([0, 1, 7, 20, 33, 34, 50])
    arguments = (SPLIT_PLOT, design, EFFECTS, {"block": 2, "block:whole": 1, "Residual": 1})
    simulated = planning.simulated_power(*arguments, runs=100, seed=1).table
    assert linfit.power(*arguments).table["power"].between(simulated["lower"], simulated["upper"]).all()


def test_means_outside_the_formula_give_a_doubly_noncentral_f():
    design = linfit.datasets.load("blocks")
    result = linfit.power("y ~ variety", design, {"variety": [4, 2, -2, -4], "block": [4, 2, -2, -4]}, 6.25)
    generator = np.random.default_rng(1)
    ratios = generator.noncentral_chisquare(3, 25.6, 10**6) / 3 / (generator.noncentral_chisquare(12, 25.6, 10**6) / 12)
    assert result.table.loc["variety", "power"] == pytest.approx((ratios > stats.f.isf(0.05, 3, 12)).mean(), abs=0.0015)
    assert "does not describe" in " ".join(result.notes)


@pytest.mark.parametrize("method", ["reml", "ems"])
def test_means_outside_the_fixed_terms_of_a_mixed_model_warn(method):
    mean = {"variety": [4, 2, -2, -4], "block": [4, 2, -2, -4]}
    with pytest.warns(LinfitWarning, match="do not describe"):
        result = linfit.power(
            "y ~ variety + (1|block)",
            linfit.datasets.load("blocks"),
            mean,
            {"block": 1, "Residual": 6.25},
            method=method,
        )
    check(result, "variety", 3, 9, 25.6)


def test_every_way_to_state_the_mean_agrees_and_the_response_is_not_read():
    design = grid(A=2, B=3, unit=3).assign(y=np.nan, mu=lambda d: 1e6 + 2.0 * ((d["A"] == 1) & (d["B"] == 2)))
    before = design.copy()
    expected = linfit.power("y ~ A*B", design, "mu", 1)
    check(expected, "A:B", 2, 12, 3 * 4 / 3)
    ways = [design["mu"], list(design["mu"]), lambda d: d["mu"], {"A:B": {(1, 2): 2}}, {"A:B": [[0, 0, 0], [0, 0, 2]]}]
    for mean in ways:
        pd.testing.assert_frame_equal(linfit.power("log(y) ~ A*B", design, mean, 1).table, expected.table)
    pd.testing.assert_frame_equal(design, before)


def test_frequencies_stand_for_rows_and_types_follow_anova():
    cells = grid(A=2, B=2).assign(count=[2, 5, 7, 3], mu=[0, 1, 1, 3.0])
    rows = cells.loc[cells.index.repeat(cells["count"])]
    with pytest.warns(LinfitWarning, match="fits exactly"):
        model = linfit.fit("mu ~ A*B", rows)
    for kind in (1, 2, 3):
        found = linfit.power("y ~ A*B", cells, "mu", 2, freq="count", type=kind).table
        np.testing.assert_allclose(found["noncentrality"], model.anova(kind).table["ss"].iloc[:3] / 2)
        assert (found["den_df"] == 13).all()


def test_variances_may_come_from_a_fitted_model():
    data = linfit.datasets.load("nested")
    model = linfit.fit("y ~ A + B[A]&Random", data)
    means = model.predict(random=False).table["estimate"]
    for variances in (model.covariance_parameters(), model.variance_components()):
        check(linfit.power(model.formula, data, means, variances), "A", 3, 8, 3 * model.anova().table.loc["A", "F"])


def test_a_term_that_cannot_be_told_from_the_residual_warns():
    design = grid(A=2, unit=6)
    with pytest.warns(LinfitWarning, match="cannot be told"):
        result = linfit.power("y ~ A + (1 | A:unit)", design, {"A": [0, 2]}, {"A:unit": 1, "Residual": 1})
    check(result, "A", 1, 10, 6)


def test_extremes():
    design = grid(A=2, unit=3)
    assert linfit.power("y ~ A", design, {"A": [0, 1e9]}, 1).table.loc["A", "power"] == 1
    assert linfit.power("y ~ A", design, 0, 1, alpha=1e-12).table.loc["A", "power"] == pytest.approx(1e-12)
    check(linfit.power("y ~ 1", design, 1, 1), "Intercept", 1, 5, 6)
    saturated = linfit.power("y ~ A*unit", design, {"A": [0, 1]}, 1)
    assert saturated.table["power"].isna().all()
    assert "cannot be tested" in " ".join(saturated.notes)


@pytest.mark.parametrize(
    ("formula", "mean", "variances", "options", "message"),
    [
        ("y ~ A + (1|g)", 0, 1, {}, "lacks 'g'"),
        ("y ~ A + (1|g)", 0, {"gg": 1, "Residual": 1}, {}, "Did you mean 'g'"),
        ("y ~ A + (1|g)", 0, {"g": -1, "Residual": 1}, {}, "0 or more"),
        ("y ~ A + (1|g)", 0, {"g": 1, "Residual": 0}, {}, "without error"),
        ("y ~ A + (1|g)", 0, {"g": "1", "Residual": 1}, {}, "finite number"),
        ("y ~ A + g + (1|A:g)", 0, {"A:g": 1, "g:A": 1, "Residual": 1}, {}, "twice"),
        ("y ~ A + (A|g)", 0, {"g": [[1, 2], [2, 1]], "Residual": 1}, {}, "too large"),
        ("y ~ A + (A|g)", 0, {"g": [1, 2], "Residual": 1}, {}, "2 × 2"),
        ("y ~ A + ar1(t | A:g)", 0, {"AR(1)": 1.2, "Residual": 1}, {}, "correlation"),
        ("y ~ A + cs(t | A:g)", 0, {"CS": -0.9, "Residual": 1}, {}, "no covariance matrix"),
        ("y ~ A + (1|g)", 0, {"g": 1, "Residual": 1}, {"covariance": "empirical"}, "simulated_power"),
        ("y ~ A", 0, 0, {}, "without error"),
        ("y ~ A", 0, [1], {}, "takes a dict"),
        ("y ~ A", 0.5, None, {"family": "binomial"}, "family=.binomial.*simulated_power"),
        ("y ~ A", 0, 1, {"covariance": "hc3"}, "simulated_power"),
        ("y ~ A", 0, 1, {"ddf": "residual"}, "no option"),
        ("y ~ A", 0, 1, {"alpha": 5}, "between 0 and 1"),
        ("y ~ A", "mu", 1, {}, "Unknown column"),
        ("y ~ A", [1, 2], 1, {}, "24 numbers"),
        ("y ~ A", {"A": [1, 2, 3]}, 1, {}, "2 numbers"),
        ("y ~ A", {"A": {7: 1}}, 1, {}, "level of A"),
        ("y ~ A", {"A": 1}, 1, {}, "is a factor"),
    ],
)
def test_refusals(formula, mean, variances, options, message):
    with pytest.raises(LinfitError, match=message.replace("(", r"\(")):
        linfit.power(formula, grid(A=2, g=4, t=3), mean, variances, **options)


def test_a_random_term_that_the_fixed_part_contains_is_refused():
    with pytest.raises(LinfitError, match="cannot be told from the fixed"):
        linfit.power("y ~ A*g + (1|A:g)", grid(A=2, g=4, t=3), 0, {"A:g": 1, "Residual": 1})
