"""LS-means, estimates, contrasts and slices: textbook numbers, hand calculations and properties."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import linfit
from linfit import LinfitError

FACTORS = ["treatment", "block"]


def printed(result, decimals=3, **columns):
    for name, values in columns.items():
        assert_allclose(result.table[name], values, atol=0.5001 * 10.0**-decimals, rtol=0)


class TestTextbook:
    """SAS PROC GLM and PLM in Uozumi, "LS-Means revisited" (SAS Users Group Japan), figures 1 to 6."""

    @pytest.fixture
    def model(self, tmp_path):
        linfit.fit("y ~ treatment*block", linfit.datasets.load("twoway"), categorical=FACTORS).save(tmp_path / "m")
        return linfit.load(tmp_path / "m")

    def test_means(self, model):
        printed(model.lsmeans("treatment"), estimate=[29.167, 30.542], se=[2.091, 1.909])
        printed(model.lsmeans("block"), estimate=[26.167, 33.542], se=[1.707, 2.259])
        printed(model.lsmeans("treatment*block"), estimate=[21, 37.333, 31.333, 29.75], se=[2.415, 3.415, 2.415, 2.957])
        assert_allclose(model.lsmeans("treatment").L.iloc[0], [1, 1, 0, 0.5, 0.5, 0.5, 0.5, 0, 0])

    def test_estimates(self, model):
        rows = [
            "intercept 1 treatment 1 0 block 0.5 0.5 treatment*block 0.5 0.5 0 0",
            {"Intercept": 1, "block": [0, 1]},
        ]
        printed(model.estimate(rows), estimate=[29.167, 33.542], se=[2.091, 2.259])
        printed(model.estimate("treatment 1 0"), estimate=[np.nan], se=[np.nan], p=[np.nan])
        printed(model.lsmestimate("treatment:block", [1, 0, -1, 0]), estimate=[-10.333], se=[3.415])

    def test_tests(self, model):
        """These are from R: car 3.1 and emmeans 1.8."""
        printed(model.slice("treatment:block", by="block"), df=[1, 1], den_df=[15, 15], F=[9.157, 2.818])
        printed(model.slice("treatment:block", by="block", level=1).diff(), 4, lower=[-17.6119], upper=[-3.0548])
        printed(model.contrast(["treatment 1 -1"]), 5, ss=[8.25], F=[0.23583], p=[0.63425])

    def test_observed_margins(self):
        model = linfit.fit("y ~ treatment + block", linfit.datasets.load("twoway"), categorical=FACTORS)
        printed(model.lsmeans("treatment"), estimate=[27.538, 31.356], lower=[22.166, 26.343])
        printed(model.lsmeans("treatment", om=True), estimate=[26.675, 30.493], lower=[21.443, 25.530])
        by_level = model.lsmeans("treatment", om=True, bylevel=True)
        printed(by_level, estimate=[26.444, 30.7], upper=[31.670, 35.657])
        printed(by_level.diff(), estimate=[-4.256], lower=[-11.458], upper=[2.947])


@given(st.lists(st.integers(-3, 3), min_size=4, max_size=4).filter(any))
def test_lsmestimate_equals_the_matching_estimate(split_plot, empty_cell, weights):
    for model in (split_plot, empty_cell):
        matching = model.estimate({"Intercept": sum(weights), "A": weights})
        assert_allclose(model.lsmestimate("A", weights).table, matching.table, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("order", [["a4", "a3", "a2", "a1"], ["a2", "a4", "a1", "a3"]])
def test_comparisons_do_not_depend_on_the_order_of_levels(trial, ancova, order):
    model = linfit.fit("y ~ A*B + x", trial.assign(A=pd.Categorical(trial.A, order)))
    ours, expected = (m.lsmeans("A").diff("dunnett", control="a2").table.sort_index() for m in (model, ancova))
    assert_frame_equal(ours, expected, rtol=1e-7)


@pytest.mark.parametrize(
    "row",
    [
        "A 1 0 -1 0",
        "a 1 0 -1",
        "A 1e0 0 -2/2 B 0",
        "A 1 0 -1 b*a 1/3 1/3 1/3 0 0 0 -1/3 -1/3 -1/3",
        {"A": [1, 0, -1]},
        {"A": np.array([1, 0, -1, 0])},
        {"A": {"a3": -1, "a1": 1}},
    ],
)
def test_spellings_of_one_row(ancova, row):
    assert_allclose(ancova.estimate(row).table, ancova.lsmeans("A").diff().table.loc[["a1 - a3"]])


def test_many_rows_labels_null_and_divisor(ancova):
    table = ancova.estimate("A 2 -2, x 1", ["first", "slope"], null=[0, 0.5], divisor=[2, 1]).table
    slope = ancova.coefficients().table.loc["x"]
    assert table.loc["first", "estimate"] == pytest.approx(ancova.lsmeans("A").diff().table["estimate"].iloc[0])
    assert table.loc["slope", "t"] == pytest.approx((slope["estimate"] - 0.5) / slope["se"])


def test_contrast_ignores_redundant_rows(split_plot):
    table = split_plot.contrast(["B 1 0 -1", "B 0 1 -1", "B 1 -1 0"]).table
    assert_allclose(table.iloc[0], split_plot.anova().table.loc["B"])


def test_difference_of_means_that_are_not_estimable(trial):
    data = trial[(trial.B != "b1") | (trial.block != "k1")]
    model = linfit.fit("y ~ A + B*block", data)
    means = model.lsmeans("A")
    assert means.table["estimate"].isna().all() and "Not estimable: a1" in " ".join(means.notes)
    assert_allclose(means.diff(control="a1").table, model.coefficients().table.loc[["A[a2]", "A[a3]", "A[a4]"]])
    assert means.diff("tukey").table.notna().all(axis=None)


def test_notes_give_the_covariates_value(trial):
    model = linfit.fit("y ~ A*x", trial)
    assert f"Taken at x = {trial.x.mean():.7g} (its mean)." in model.lsmeans("A").diff().notes
    assert "Taken at x = 2." in model.lsmeans("A", at={"x": 2}).notes
    both = model.lsmeans("A", at={"x": [2, 5]}).table
    assert_allclose(both.xs(5.0, level="x"), model.lsmeans("A", at={"x": 5}).table)


def test_nested_levels_weigh_equally_within_their_parent(trial):
    data = trial[(trial.B != "b1") | trial.block.isin(["k1", "k2"])]
    cells = data.groupby(["B", "block"]).y.mean()
    for labels in (data.block, data.B + data.block):
        model = linfit.fit("y ~ B + block[B]", data.assign(block=labels))
        assert_allclose(model.lsmeans("block[B]").table["estimate"], cells)
        assert_allclose(model.lsmeans("B").table["estimate"], cells.groupby("B").mean())
        assert_allclose(model.lsmeans().table["estimate"], cells.groupby("B").mean().mean())
        assert_allclose(model.estimate("B 1 -1").table, model.lsmeans("B").diff().table.iloc[:1])
        assert model.slice("block[B]", by="B").table["df"].tolist() == [1, 4, 4]


def test_an_empty_cell_has_no_row_and_no_coefficient(empty_cell):
    cells = empty_cell.lsmeans("A:B").table["estimate"]
    assert len(cells) == 11 and ("a1", "b3") not in cells.index
    assert empty_cell.lsmeans("A").table["estimate"].isna().tolist() == [True, False, False, False]
    by_position = empty_cell.estimate("intercept 1 A 0 1 B 1 A*B 0 0 1").table["estimate"]
    by_name = empty_cell.lsmestimate("A:B", {("a2", "b1"): 1}).table["estimate"]
    assert_allclose([by_position.iloc[0], by_name.iloc[0]], cells["a2", "b1"])
    assert np.isnan(empty_cell.contrast("A 1 -1").table["F"].iloc[0])


def test_slices_compare_the_cells_that_exist(empty_cell):
    slices = empty_cell.slice("A:B", by="B")
    assert slices.table["df"].tolist() == [3, 3, 2]
    for options in ({"control": "a1"}, {"adjust": "dunnett"}):
        against = slices.diff(**options)
        assert set(against.table.index.get_level_values(0)) == {"b1", "b2"}
        assert "nothing is compared at b3" in " ".join(against.notes)
    assert slices.diff().joint_test().table["ss"].iloc[0] == pytest.approx(slices.table["ss"].sum())


@pytest.mark.parametrize("method", ["ols", "ems", "reml"])
def test_a_loaded_model_gives_the_same_tables(trial, tmp_path, method):
    model = linfit.fit("y ~ A*B" + " + block&Random" * (method != "ols"), trial, method=method)
    model.save(tmp_path / "m")
    for call in (
        lambda m: m.lsmeans("B", om=True).diff("dunnett", adjust_df="source"),
        lambda m: m.lsmeans("A").letters("tukey"),
        lambda m: m.slice("A:B", by="A").diff("simulate", samples=1000).equivalence(2),
    ):
        assert_frame_equal(call(linfit.load(tmp_path / "m")).table, call(model).table)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.lsmeans("x"), r"fit with C\(x\)"),
        (lambda m: m.lsmeans("AA"), "Did you mean 'A'"),
        (lambda m: m.lsmeans("A", at={"z": 1}), "Unknown covariate in at"),
        (lambda m: m.lsmeans("A", at={"x": 1}, bylevel=True), "at= cannot set them"),
        (lambda m: m.lsmeans("A", om=pd.DataFrame({"B": ["b9"]})), "b9"),
        (lambda m: m.lsmeans("A", scale="log"), "Unknown scale"),
        (lambda m: m.slopes("A", var="B"), "Unknown covariate 'B'"),
        (lambda m: m.slopes("A", var=None), "name of one covariate"),
        (lambda m: m.estimate("A 1 1 1 1 1"), "takes 4 coefficients, but 5"),
        (lambda m: m.estimate("1 -1"), "before any effect"),
        (lambda m: m.estimate("A"), "needs its coefficients"),
        (lambda m: m.estimate("A 1 A -1"), "named twice"),
        (lambda m: m.estimate("A*x 1"), "Unknown term"),
        (lambda m: m.estimate({"A": {"a7": 1}}), "a7"),
        (lambda m: m.estimate({"A": [1, np.nan]}), "finite number"),
        (lambda m: m.estimate([1, -1]), "Write a row as text"),
        (lambda m: m.estimate([]), "No coefficients"),
        (lambda m: m.estimate("x 1", divisor=0), "divisor is 0"),
        (lambda m: m.estimate("x 1", ["a", "b"]), "2 labels for 1 rows"),
        (lambda m: m.lsmestimate("B", [[1, -1]], null=[0, 1]), "null has 2 values"),
        (lambda m: m.slice("A", by="A"), "the others are tested"),
        (lambda m: m.slice("A:B", by="B", level="b9"), "b9"),
        (lambda m: m.slice("A:B", by="B").diff(control="a9"), "Unknown level of A"),
    ],
)
def test_errors_name_the_cause(ancova, call, message):
    with pytest.raises(LinfitError, match=message):
        call(ancova)


def test_names_with_spaces_may_be_given_in_any_order(trial):
    model = linfit.fit("y ~ `seed lot`*`N (kg)`", trial.rename(columns={"A": "seed lot", "B": "N (kg)"}))
    assert model.lsmeans("N (kg):seed lot").table.equals(model.lsmeans("`N (kg)`:`seed lot`").table)
