"""Reducing rows must keep the cross products of every cell, and must invent no column."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import linfit
from linfit.design.reduction import merge_summaries, summarize
from linfit.design.rows import Rows


@given(st.integers(0, 2**32), st.sampled_from([1, 3, 18]), st.integers(1, 30), st.integers(1, 4))
def test_merged_summaries_keep_the_cross_products(seed, width, cells, count):
    rng, n = np.random.default_rng(seed), 120
    codes, weights = rng.geometric(1 / cells, n), rng.uniform(0.1, 3, n)
    values = np.vstack([np.ones(n), rng.normal(np.arange(n) / 10, 1, (width, n))])
    parts = [
        summarize(Rows(own, {"g": codes[own]}, values[:-1, own], values[-1, own], weights=weights[own]))
        for own in np.array_split(np.arange(n), count)
    ]
    merged = merge_summaries([part.reduced(["g"], always=True) for part in parts])
    assert merged.n == n and merged.log_weights == pytest.approx(np.log(weights).sum())
    for cell in np.unique(codes):
        found, rows = merged.unshifted[:, merged.codes["g"] == cell], values[:, codes == cell]
        assert found.shape[1] <= width + 1
        np.testing.assert_allclose(found @ found.T, rows * weights[codes == cell] @ rows.T, rtol=1e-10, atol=1e-10)


@pytest.fixture
def many():
    rng, n = np.random.default_rng(3), 60_000
    data = pd.DataFrame({"A": rng.choice(["control", "low", "high"], n), "y": rng.normal(size=n), "w": 0.1})
    return data.assign(dose=rng.uniform(1, 9, n) * (data["A"] != "control"))


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_covariate_that_is_zero_in_a_cell_adds_no_column(many, weights):
    assert linfit.fit("y ~ A + A:dose", many, weights=weights).anova(1).table.loc["A:dose", "df"] == 2


def test_an_exact_fit_is_seen_in_many_rows(many):
    many["y"] = many["A"].map({"control": 0.1, "low": 0.7, "high": 1 / 3})
    with pytest.warns(linfit.LinfitWarning, match="fits exactly"):
        linfit.fit("y ~ A", many)
