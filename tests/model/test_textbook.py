"""Printed output that linfit must reproduce, on the bundled data."""

import pytest
from numpy.testing import assert_allclose

import linfit


@pytest.fixture(scope="module")
def nested():
    return linfit.datasets.load("nested")


def test_jmp_reml_report(nested):
    """JMP 10.0.2, in Katase's slides on Haga (2014), section 7.2."""
    model = linfit.fit("y ~ A + B[A]&Random", nested, like="jmp", bounded=True)
    printed = [
        [230.64583, 155.28985, 85.876561, 1643.7965],
        [148, 60.420747, 76.103422, 403.28912],
        [378.64583, 155.28985, 194.21233, 1037.7287],
    ]
    assert_allclose(model.variance_components().table[["variance", "se", "lower", "upper"]], printed, rtol=1e-7)
    assert model.stats["neg2ll"] == pytest.approx(177.96209185, abs=5e-9)
    assert_allclose([model.stats["r2"], model.stats["adj_r2"]], [0.884971, 0.867717], atol=5e-7)
    assert_allclose(model.anova().table.loc["A"], [3, 8, 6.1763, 0.0177], atol=5e-5)
    assert_allclose(model.lsmeans("A").table["estimate"], [114.83333, 151.66667, 148.33333, 100.83333], atol=5e-6)
    assert_allclose(model.lsmeans("A").table["se"], 10.077133, atol=5e-7)


def test_lmertest_and_emmeans(nested):
    """lmerTest 3.1 and emmeans 1.8."""
    model = linfit.fit("y ~ C(A) + (1 | A:B)", nested, like="r")
    assert model.stats["neg2ll"] == pytest.approx(175.1895031, abs=5e-8)
    assert_allclose(
        model.lsmeans("A").diff().table["p_adj"], [0.1194, 0.1652, 0.7632, 0.9951, 0.0301, 0.0416], atol=5e-5
    )


def test_random_blocks():
    """R output in the University of Tokyo's lecture notes Basic Biostatistics, lecture 2."""
    row = linfit.fit("yield ~ variety + block&Random", linfit.datasets.load("blocks")).anova().table.loc["variety"]
    assert_allclose(row, [3, 9, 12.683, 0.001391], rtol=4e-4)


def test_an_unknown_data_set_lists_the_known():
    with pytest.raises(linfit.LinfitError, match="Did you mean 'nested'"):
        linfit.datasets.load("nestd")
