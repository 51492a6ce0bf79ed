"""Mixed models against the dense reference, for every structure and every way of arranging the random terms."""

import warnings

import numpy as np
import pytest
from dense_reference import STRUCTURES, Dense, fixed_matrix, trial
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import linfit

ONE = ("1",)
MODELS = {
    "(1 | s)": {"random": [("s", ONE)]},
    "(1 | c) + (1 | s)": {"random": [("c", ONE), ("s", ONE)]},
    "(1 | r) + (1 | s)": {"random": [("r", ONE), ("s", ONE)]},
    "(t | s)": {"random": [("s", ("1", "t"))]},
    "(t || s) + (1 | c)": {"random": [("s", ONE), ("s", ("t",)), ("c", ONE)]},
    "(t | s) + (x | r) + (1 | c)": {"random": [("s", ("1", "t")), ("r", ("1", "x")), ("c", ONE)]},
    "(1 | s) + ar1(t | s)": {"random": [("s", ONE)], "residual": "ar1"},
    "(1 | c) + (x | r) + csh(t | s)": {"random": [("c", ONE), ("r", ("1", "x"))], "residual": "csh"},
    "(1 | s) + (1 | r) + diag(t | s)": {"random": [("s", ONE), ("r", ONE)], "residual": "diag"},
    **{f"{name}(t | s)": {"residual": name} for name in STRUCTURES},
    **{f"{name}(t | g / s)": {"residual": name, "group": "g"} for name in ("cs", "csh", "toep", "diag")},
}
seeds = st.integers(0, 10_000)
each_model = pytest.mark.parametrize("terms", MODELS)


def fit_both(terms, data, weights, method="reml", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", linfit.LinfitWarning)
        model = linfit.fit(f"y ~ A + x + {terms}", data, method, weights=weights, **options)
    return model, Dense(data, fixed_matrix(data), weights=weights, restricted=method == "reml", **MODELS[terms])


def assert_close(ours, reference, tolerance=1e-6):
    assert_allclose(ours, reference, rtol=tolerance, atol=tolerance * np.abs(reference).max())


@each_model
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=seeds, weights=st.sampled_from([None, "w"]), information=st.sampled_from(["observed", "expected"]))
def test_optimum_and_kenward_roger(terms, seed, weights, information):
    model, dense = fit_both(terms, trial(seed), weights, ddf="kenward-roger", information=information)
    assume(model.stats["converged"] and not any("boundary" in note for note in model.summary().notes))
    parameters = model.covariance_parameters().table
    theta = parameters["variance"].to_numpy()
    w = 2 * np.linalg.inv(dense.hessian(theta) if information == "observed" else dense.expected(theta))
    assert dense.gradient(theta) @ w @ dense.gradient(theta) < 1e-10
    assert_close(parameters["se"], np.sqrt(np.diag(w)), 1e-5)
    coefficients = model.coefficients().table
    assert_close(coefficients["estimate"], dense.solve(theta)[2])
    assert_close(coefficients["se"], np.sqrt(np.diag(dense.kenward_roger(theta, w)[0])), 1e-5)
    assert_close(
        model.anova().table.loc["A", ["F", "den_df"]], dense.kenward_roger_test(theta, w, np.eye(4)[1:3]), 1e-5
    )
    assert_close(coefficients["df"].iloc[3], dense.kenward_roger_test(theta, w, np.eye(4)[3:])[1], 1e-5)


@pytest.mark.parametrize("terms", [terms for terms, model in MODELS.items() if "random" in model and "||" not in terms])
@pytest.mark.parametrize("weights", [None, "w"])
def test_blups_predictions_and_residuals(terms, weights):
    data = trial(5)
    model, dense = fit_both(terms, data, weights)
    theta = model.covariance_parameters().table["variance"].to_numpy()
    z = dense.z_and_g(theta)[0]
    effects = np.concatenate([model.random_effects(name).table[["estimate", "se"]] for name, _ in dense.random])
    estimates, variances = dense.prediction(theta, np.zeros((z.shape[1], 4)), np.eye(z.shape[1]))
    assert_close(effects, np.column_stack([estimates, np.sqrt(variances)]))
    estimates, variances = dense.prediction(theta, dense.x, z)
    assert_close(model.predict(data).table, np.column_stack([estimates, np.sqrt(variances)]))
    assert_close(model.residuals(), data["y"] - estimates)
    marginal = data["y"] - dense.x @ dense.solve(theta)[2]
    assert_close(model.residuals("marginal"), marginal)
    assert_close(model.residuals("scaled"), np.linalg.solve(np.linalg.cholesky(dense.v(theta)), marginal))
    r = dense.v(theta) - z @ dense.z_and_g(theta)[1] @ z.T
    assert_close(
        model.residuals("studentized"), (data["y"] - estimates) / np.sqrt(np.diag(r @ dense.solve(theta)[3] @ r))
    )


def test_satterthwaite_df_of_a_blup():
    model, dense = fit_both("(1 | r) + (1 | s)", trial(5), None)
    theta = model.covariance_parameters().table["variance"].to_numpy()
    chooser = np.eye(31)[:7]

    def variances(at):
        return dense.prediction(at, np.zeros((7, 4)), chooser)[1]

    slopes = np.array([(variances(theta + 1e-5 * u) - variances(theta - 1e-5 * u)) / 2e-5 for u in np.eye(3)])
    spread = np.einsum("ik,ij,jk->k", slopes, 2 * np.linalg.inv(dense.hessian(theta)), slopes)
    assert_close(model.random_effects("r").table["df"], 2 * variances(theta) ** 2 / spread, 1e-5)


@pytest.mark.parametrize("terms", ["(t | s) + (x | r) + (1 | c)", "(1 | s) + ar1(t | s)", "csh(t | g / s)"])
def test_prediction_limits_take_the_df_of_their_whole_variance(terms):
    data = trial(5)
    model, dense = fit_both(terms, data, "w")
    theta, w = model.covariance_parameters().table["variance"].to_numpy(), model._fit.solution.variances.covariance

    def variances(at):
        return np.diag(dense.x @ dense.solve(at)[1] @ dense.x.T + dense.v(at))

    slopes = np.array([(variances(theta + 1e-5 * u) - variances(theta - 1e-5 * u)) / 2e-5 for u in np.eye(len(theta))])
    df = 2 * variances(theta) ** 2 / np.einsum("ik,ij,jk->k", slopes, np.nan_to_num(w), slopes)
    table = model.predict(data, "prediction", random=False).table
    assert_close(table["upper"] - table["estimate"], stats.t.ppf(0.975, df) * np.sqrt(variances(theta)))


@pytest.mark.parametrize(("terms", "unit"), [("(t | s)", "s"), ("(1 | c) + (1 | s)", "c"), ("us(t | s)", "s")])
def test_empirical_covariance_is_the_sandwich(terms, unit):
    data = trial(3)
    model, dense = fit_both(terms, data, "w", covariance="empirical")
    _, phi, _, p = dense.solve(model.covariance_parameters().table["variance"].to_numpy())
    scores = dense.x * (p @ dense.y)[:, None]
    sandwich = phi @ scores.T @ dense.same(unit) @ scores @ phi
    assert_close(model.coefficients().table["se"], np.sqrt(np.diag(sandwich)))


@pytest.mark.parametrize("seed", range(4))
def test_containment_df_are_rank_gains(seed):
    data = trial(seed, kept=0.5)
    model, dense = fit_both("(t | s) + (x | r) + (1 | c)", data, None, ddf="containment")
    columns, ranks = dense.x, [4]
    for column, slope in [("s", "1"), ("s", "t"), ("r", "1"), ("r", "x"), ("c", "1")]:
        columns = np.hstack([columns, dense.same(column) * dense.slopes([slope])])
        ranks.append(np.linalg.matrix_rank(columns))
    expected = [len(data) - ranks[-1] or np.nan, ranks[4] - ranks[3] or np.nan]
    assert_allclose(model.anova().table["den_df"], expected)


def test_unbounded_crossed_terms_may_be_negative():
    data = trial(0).assign(y=lambda d: np.sin(d["s"]) + np.random.default_rng(0).normal(size=len(d)))
    data["y"] -= 0.5 * data.groupby("r")["y"].transform("mean")
    model, dense = fit_both("(1 | r) + (1 | s)", data, None, bounded=False)
    theta = model.covariance_parameters().table["variance"].to_numpy()
    assert theta[0] < 0
    assert model.stats["neg2ll"] == pytest.approx(dense.neg2ll(theta), rel=1e-10)
    assert np.abs(dense.gradient(theta)).max() < 1e-4
