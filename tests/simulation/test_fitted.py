"""Power details and the efficiency of blocking."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linfit
from linfit import LinfitError, planning

BLOCKS = linfit.datasets.load("blocks")
MODEL = linfit.fit("yield ~ block + variety", BLOCKS)


def test_power_details_follow_their_definitions():
    test, details = MODEL.anova().table.loc["variety"], MODEL.power_details("variety")
    row, critical = details.table.iloc[0], stats.f.isf(0.05, 3, 9)
    assert row["delta"] == pytest.approx((test["ss"] / 16) ** 0.5)
    noncentralities = [
        3 * test["F"],
        3 * test["F"] * 7 / 9 - 3,
        *3 * (test["F"] ** 0.5 + np.array([-1, 1]) * critical**0.5) ** 2,
    ]
    np.testing.assert_allclose(
        row[["power", "adjusted_power", "lower", "upper"]], stats.ncf.sf(critical, 3, 9, noncentralities)
    )
    assert stats.f.sf(test["F"] * row["lsn"] / 16, 3, row["lsn"] - 7) == pytest.approx(0.05)
    assert test["F"] * (row["lsv"] / row["delta"]) ** 2 == pytest.approx(critical)
    assert "no evidence" in " ".join(details.notes)


def test_lsv_of_a_slope_is_half_its_confidence_interval():
    model = linfit.fit("yield ~ variety + x", BLOCKS.assign(x=np.arange(16) * 10.0))
    slope = model.coefficients().table.loc["x"]
    assert model.power_details("x").table.loc["x", "lsv_estimate"] == pytest.approx(slope["upper"] - slope["estimate"])


def test_power_details_at_chosen_values_are_prospective():
    details = MODEL.power_details("variety", sigma=2.5, delta=[0, 10**0.5], n=[16, 32])
    np.testing.assert_allclose(details.table["power"].iloc[:3], [0.05, 0.05, 0.93734], atol=5e-6)
    assert details.table["lsn"].iloc[0] == np.inf
    assert "no evidence" not in " ".join(details.notes)


def test_power_details_refusals():
    with pytest.raises(LinfitError, match="at least 8"):
        MODEL.power_details("variety", n=7)
    with pytest.raises(LinfitError, match="least-squares"):
        linfit.fit("yield ~ variety", BLOCKS, family="gamma").power_details("variety")
    with pytest.raises(LinfitError, match="block is random"):
        linfit.fit("yield ~ variety + (1|block)", BLOCKS, method="ems").power_details("block")


@pytest.mark.parametrize("method", ["ems", "reml"])
def test_power_details_of_a_nested_design_are_those_of_the_means_of_its_units(method):
    data = linfit.datasets.load("nested")
    found = linfit.fit("y ~ A + B[A]&Random", data, method=method).power_details("A", n=[24, 48]).table
    means = data.groupby(["A", "B"], as_index=False)["y"].mean()
    expected = linfit.fit("y ~ C(A)", means).power_details("A", n=[12, 24]).table
    same = ["delta", "power", "lsv", "adjusted_power", "lower", "upper"]
    np.testing.assert_allclose(found[same], expected[same], rtol=1e-5)
    np.testing.assert_allclose(found["lsn"], 2 * expected["lsn"], rtol=1e-5)


@pytest.mark.parametrize("method", ["ems", "reml"])
def test_power_details_with_random_blocks_grow_by_blocks(method):
    found = linfit.fit("yield ~ variety + (1|block)", BLOCKS, method=method).power_details("variety", delta=2, n=32)
    noncentrality = 32 * 4 / MODEL.stats["sigma"] ** 2
    assert found.table["power"].iloc[0] == pytest.approx(stats.ncf.sf(stats.f.isf(0.05, 3, 21), 3, 21, noncentrality))


@pytest.mark.parametrize(("block", "method"), [("block", "ols"), ("(1|block)", "reml"), ("(1|block)", "ems")])
def test_efficiency_of_randomized_blocks_from_a_loaded_model(block, method, tmp_path):
    # The textbook formula: [(b − 1) MS_blocks + b (t − 1) MSE] / [(b t − 1) MSE].
    ms = MODEL.anova().table["ms"]
    expected = (3 * ms["block"] + 12 * ms["Residual"]) / 15 / ms["Residual"]
    linfit.fit(f"yield ~ variety + {block}", BLOCKS, method=method).save(tmp_path / "m")
    found = linfit.load(tmp_path / "m").blocking_efficiency("block").table.loc["block"]
    np.testing.assert_allclose(found[["efficiency", "adjusted"]], [expected, expected * 10 * 15 / (12 * 13)], rtol=1e-6)


def test_efficiency_of_a_latin_square():
    square = planning.latin_square(5, seed=1)
    square["y"] = planning.simulate("y ~ 1", square, {"row": range(5), "column": [0, 0, 0, 2, 2]}, 1, seed=1)
    model = linfit.fit("y ~ row + column + treatment", square)
    row, column, _, error = model.anova().table["ms"]
    expected = np.array([(row + 4 * error) / 5, (column + 4 * error) / 5, (row + column + 4 * error) / 6]) / error
    np.testing.assert_allclose(model.blocking_efficiency(["row", "column"]).table["efficiency"], expected)


def test_incomplete_blocks_lose_their_efficiency_factor():
    pairs = list(itertools.combinations("ABCD", 2))
    data = pd.DataFrame([(str(n), t) for n, pair in enumerate(pairs) for t in pair], columns=["block", "t"])
    effects = np.array([0, 3, 1, 5, 2, 7.0])
    data["y"] = planning.simulate("y ~ 1", data, {"block": effects, "t": [0, 9, 4, 1]}, 1e-10, seed=1)
    found = linfit.fit("y ~ block + t", data).blocking_efficiency("block").table.iloc[0]
    assert found["variance_without"] == pytest.approx(np.repeat(effects, 2).var(ddof=1), rel=1e-4)
    # A balanced incomplete block design has the efficiency factor t (k − 1) / [k (t − 1)].
    assert found["efficiency"] == pytest.approx(2 / 3 * found["variance_without"] / found["variance"])


@pytest.mark.parametrize(
    ("formula", "blocks", "message"),
    [
        ("y ~ block*whole + sub", "block", "contains block"),
        ("y ~ whole_plot + whole + sub", "whole_plot", "confounded"),
        ("y ~ whole + (1|block) + (1|block:whole)", "block", "one error term"),
        ("y ~ block", "block", "no treatments"),
        ("y ~ plot + sub", "plot", "not a factor"),
        ("y ~ block + sub", [], "Name the blocking"),
    ],
)
def test_efficiency_refusals(formula, blocks, message):
    data = planning.split_plot(2, 3, 4, seed=1).assign(y=np.random.default_rng(1).normal(size=24))
    with pytest.raises(LinfitError, match=message):
        linfit.fit(formula, data).blocking_efficiency(blocks)
