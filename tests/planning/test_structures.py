"""Planning with structures, groups and relationships. The references are V written out from the definitions."""

import numpy as np
import pandas as pd
import pytest

import linfit
from linfit import planning

DESIGN = pd.DataFrame({"s": np.repeat(["a", "b", "c", "d"], 3), "t": [1, 2, 3] * 4, "arm": np.repeat(["x", "y"], 6)})
SAME = np.kron(np.eye(4), np.ones((3, 3)))
LAGS = np.abs(np.subtract.outer(*[DESIGN["t"].to_numpy()] * 2))
K = pd.DataFrame(0.5 + 0.5 * np.eye(4), list("abcd"), list("abcd"))
K.loc["a", "d"] = K.loc["d", "a"] = 0.2
CASES = {
    "random ar1": ("ar1(t | s)&Random", {}, [0.6, 2, 1], 2 * 0.6**LAGS * SAME + np.eye(12)),
    "nugget": ("sp_exp(t | s)", {"nugget": True}, [2, 2, 1], 2 * np.exp(-LAGS / 2) * SAME + np.eye(12)),
    "relationship": ("(1 | s)", {"relationship": {"s": K}}, [3, 1], 3 * np.kron(K, np.ones((3, 3))) + np.eye(12)),
    "groups": ("diag(1 | arm / s)&Random", {}, [1, 4, 1], SAME * np.repeat([1, 4], 6) + np.eye(12)),
}


def stated(case):
    term, options, values, covariance = CASES[case]
    formula = f"y ~ arm + {term}"
    with pytest.raises(linfit.LinfitError, match="lacks") as caught:
        planning.simulate(formula, DESIGN, 0, {}, **options)
    labels = str(caught.value).split("'")[1::2]
    return formula, dict(zip(labels, values, strict=True)), options, covariance


@pytest.mark.parametrize("case", CASES)
def test_draws_have_the_stated_covariance(case):
    formula, variances, options, covariance = stated(case)
    drawn = planning.simulate(formula, DESIGN, 0, variances, runs=4000, seed=1, **options).to_numpy()
    errors = np.sqrt((np.outer(covariance.diagonal(), covariance.diagonal()) + covariance**2) / 4000)
    assert np.abs((drawn @ drawn.T / 4000 - covariance) / errors).max() < 4


@pytest.mark.parametrize("case", CASES)
def test_the_noncentrality_is_that_of_generalized_least_squares(case):
    formula, variances, options, covariance = stated(case)
    x = np.column_stack([np.ones(12), DESIGN["arm"] == "y"])
    expected = 2**2 / np.linalg.inv(x.T @ np.linalg.solve(covariance, x))[1, 1]
    found = linfit.power(formula, DESIGN, {"arm": [0, 2]}, variances, **options)
    assert found.table.loc["arm", "noncentrality"] == pytest.approx(expected)


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_model_draws_as_its_parameters_say(case, tmp_path):
    formula, variances, options, _ = stated(case)
    data = DESIGN.assign(y=planning.simulate(formula, DESIGN, 0, variances, seed=1, **options))
    linfit.fit(formula, data, hold=variances, **options).save(tmp_path / "m")
    model = linfit.load(tmp_path / "m")
    means = model.predict(DESIGN, random=False).table["estimate"]
    expected = planning.simulate(formula, DESIGN, means, variances, seed=2, **options)
    np.testing.assert_allclose(model.simulate(DESIGN, seed=2), expected, atol=1e-6)
