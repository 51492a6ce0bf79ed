"""NIST's Statistical Reference Datasets that are defined by a rule, with their certified values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import linfit


@pytest.mark.parametrize(("coefficients", "digits"), [([1.0] * 6, 8), ([1, 0.1, 0.01, 1e-3, 1e-4, 1e-5], 11)])
def test_wampler_1_and_2(coefficients, digits):
    x = np.arange(21.0)
    data = {"x": x, "y": np.polyval(coefficients[::-1], x).round(5)}
    with pytest.warns(linfit.LinfitWarning, match="fits exactly"):
        model = linfit.fit("y ~ x + I(x^2) + I(x^3) + I(x^4) + I(x^5)", data)
    assert_allclose(model.coefficients().table.estimate, coefficients, rtol=10.0**-digits)
    assert (model.stats["sigma"], model.stats["r2"]) == (0, 1)


def test_noint1():
    model = linfit.fit("y ~ x - 1", {"x": np.arange(60, 71), "y": np.arange(130, 141)})
    found = [*model.coefficients().table.loc["x", ["estimate", "se"]], model.stats["sigma"], model.stats["r2"]]
    assert_allclose(found, [2.07438016528926, 0.0165289256198347, 3.56753034006338, 0.999365492298663], rtol=1e-12)


# The digits are those that survive storing the readings as doubles.
@pytest.mark.parametrize(("whole", "digits"), [(1, 13), (1_000_000, 9), (1_000_000_000_000, 3)])
@pytest.mark.parametrize(("pairs", "between", "within"), [(10, 1.68, 1.8), (100, 16.08, 18), (1000, 160.08, 180)])
def test_smls_1_to_9(whole, digits, pairs, between, within):
    tenths = [[mean, *[mean - 1, mean + 1] * pairs] for mean in (4, 3, 5, 3, 5, 3, 5, 3, 5)]
    data = {"y": [float(f"{whole}.{t}") for row in tenths for t in row], "A": np.repeat(range(9), 2 * pairs + 1)}
    table = linfit.fit("y ~ C(A)", data).anova().table
    assert_allclose([*table.ss, table.F.iloc[0]], [between, within, 2 * pairs + 1], rtol=10.0**-digits)


def test_randomized_blocks():
    # R's output in the University of Tokyo's lecture notes Basic Biostatistics, lecture 2.
    table = linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks")).anova().table
    assert list(table.df) == [3, 3, 9]
    assert_allclose([*table.ss, *table.F[:2]], [257.769, 243.017, 57.484, 13.453, 12.683], atol=5e-4, rtol=0)
    assert_allclose(table.p[:2], [0.001126, 0.001391], atol=5e-7, rtol=0)
