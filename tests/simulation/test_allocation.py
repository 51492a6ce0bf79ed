"""The split of a budget between units and replicates."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import linfit
from linfit import LinfitError, planning

COSTS = {"unit_cost": 10_000, "measurement_cost": 1000, "budget": 100_000}


@pytest.mark.parametrize(("cost", "rule"), [(2000, [7, 2]), (1000, [7, 3]), (100, [9, 8])])
def test_rule_matches_the_textbook(cost, rule):
    # Haga (2014), Statistical Analysis for Drug Development, part 2, exercise 7.2.1
    found = linfit.optimal_allocation(between=230.65, within=148, **COSTS | {"measurement_cost": cost})
    assert found.table.loc["rule", ["units", "replicates"]].tolist() == rule


@given(st.integers(0, 9), st.integers(1, 50), st.integers(0, 30), st.integers(1, 10), st.integers(40, 150))
def test_best_is_the_best_of_all_whole_numbers(between, within, unit, measurement, budget):
    found = linfit.optimal_allocation(
        between=between, within=within, unit_cost=unit / 10, measurement_cost=measurement / 10, budget=budget / 10
    ).table
    plans = itertools.product(range(1, budget + 1), repeat=2)
    least = min((between + within / r) / n for n, r in plans if n * (unit + r * measurement) <= budget)
    assert found.loc["best", "variance"] == pytest.approx(least)
    assert (found["units"] * (unit + found["replicates"] * measurement) <= budget).all()


@pytest.mark.parametrize("method", ["reml", "ems"])
def test_from_a_loaded_model(method, tmp_path):
    linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"), method=method).save(tmp_path / "m")
    expected = linfit.optimal_allocation(between=230.645833, within=148, **COSTS).table
    pd.testing.assert_frame_equal(linfit.load(tmp_path / "m").optimal_allocation(**COSTS).table, expected)


def test_terms_nested_in_the_unit_count_as_within():
    data = pd.DataFrame(itertools.product(range(6), range(3), range(2)), columns=["lot", "sample", "reading"])
    formula = "y ~ (1 | lot/sample)"
    data["y"] = planning.simulate(formula, data, 0, {"lot": 9, "sample[lot]": 4, "Residual": 1}, seed=1)
    model = linfit.fit(formula, data)
    lot, sample, residual, _ = model.variance_components().table["variance"]
    for term, between, within in (("lot", lot, sample + residual), ("sample[lot]", sample, residual)):
        expected = linfit.optimal_allocation(between=between, within=within, **COSTS).table
        pd.testing.assert_frame_equal(model.optimal_allocation(term, **COSTS).table, expected)
    with pytest.raises(LinfitError, match="which random term"):
        model.optimal_allocation(**COSTS)
    with pytest.raises(LinfitError, match="does not nest"):
        linfit.fit("y ~ (1|lot) + (1|reading)", data).optimal_allocation("lot", **COSTS)
    with pytest.raises(LinfitError, match="nested model"):
        linfit.fit("y ~ C(lot)", data).optimal_allocation(**COSTS)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": 5}, "does not buy"),
        ({"budget": 1e30}, "more than"),
        ({"between": -1}, "0 or more"),
        ({"between": 0, "within": 0}, "Both variances"),
        ({"measurement_cost": 0}, "above 0"),
        ({"within": np.nan}, "finite"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(LinfitError, match=message):
        linfit.optimal_allocation(**{"between": 1, "within": 1, **COSTS, **changes})
