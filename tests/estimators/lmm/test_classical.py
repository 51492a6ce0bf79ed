"""Models that reduce to a classical test give that test. SciPy and the ANOVA formulas are the references."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import linfit

seeds = st.integers(0, 10_000)
few = settings(max_examples=8)
small_sample = pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])


def repeated(seed, subjects, visits):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(subjects, visits)) * (1 + np.arange(visits)) + rng.normal(size=(subjects, 1))
    s, t = np.indices(y.shape).reshape(2, -1)
    return y, pd.DataFrame({"s": s, "t": t.astype(str), "y": y.ravel()})


@small_sample
@pytest.mark.parametrize("term", ["(1 | s)", "cs(t | s)", "us(t | s)"])
@few
@given(seeds, st.integers(3, 12))
def test_paired_t(ddf, term, seed, subjects):
    y, data = repeated(seed, subjects, 2)
    row = linfit.fit(f"y ~ t + {term}", data, bounded=False, ddf=ddf).lsmeans("t").diff().table.iloc[0]
    expected = stats.ttest_rel(*y.T)
    assert_allclose(row[["t", "df", "p"]], [expected.statistic, subjects - 1, expected.pvalue], rtol=1e-6)


@small_sample
@few
@given(seeds, st.integers(2, 9), st.sampled_from([1e-3, 1, 50]))
def test_welch(ddf, seed, size, spread):
    rng = np.random.default_rng(seed)
    one, two = rng.normal(size=size), rng.normal(1, spread, 11)
    data = pd.DataFrame({"g": ["a"] * size + ["b"] * 11, "y": [*one, *two], "s": range(size + 11)})
    row = linfit.fit("y ~ g + diag(g | s)", data, ddf=ddf).anova().table.iloc[0]
    expected = stats.ttest_ind(one, two, equal_var=False)
    assert_allclose(row[["F", "den_df", "p"]], [expected.statistic**2, expected.df, expected.pvalue], rtol=1e-6)


@few
@given(seeds, st.integers(6, 12))
def test_kenward_roger_gives_hotellings_test(seed, subjects):
    y, data = repeated(seed, subjects, 4)
    changes = np.diff(y)
    t2 = subjects * changes.mean(axis=0) @ np.linalg.solve(np.cov(changes.T), changes.mean(axis=0))
    row = linfit.fit("y ~ t + us(t | s)", data, ddf="kenward-roger").anova().table.iloc[0]
    assert_allclose(row[["F", "den_df"]], [t2 * (subjects - 3) / (3 * (subjects - 1)), subjects - 3], rtol=1e-6)


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger", "kenward-roger-linear", "containment"])
@few
@given(seeds, st.integers(2, 5))
def test_balanced_split_plot(ddf, seed, blocks):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(blocks, 3, 4)) + 2 * rng.normal(size=(blocks, 3, 1)) + 9 * rng.normal(size=(blocks, 1, 1))
    data = pd.DataFrame(
        dict(zip(["blk", "A", "B"], np.indices(y.shape).reshape(3, -1), strict=True)) | {"y": y.ravel()}
    )

    def mean_square(*axes):
        effect = y.mean(axis=tuple({0, 1, 2} - set(axes)), keepdims=True)
        for axis in axes:
            effect = effect - effect.mean(axis=axis, keepdims=True)
        return (effect**2).mean() * y.size / np.prod([y.shape[axis] - 1 for axis in axes])

    whole, sub = mean_square(0, 1), (mean_square(0, 2) + 2 * mean_square(0, 1, 2)) / 3
    df = blocks - 1
    expected = [[mean_square(1) / whole, 2 * df], [mean_square(2) / sub, 9 * df], [mean_square(1, 2) / sub, 9 * df]]
    model = linfit.fit("y ~ A*C(B) + (1 | blk/A)", data, ddf=ddf, bounded=False)
    assert_allclose(model.anova().table[["F", "den_df"]], expected, rtol=1e-6)


def test_reml_without_random_terms_is_least_squares():
    data = linfit.datasets.load("blocks")
    reml, ols = (linfit.fit("yield ~ block + variety", data, method) for method in ("reml", "ols"))
    assert_allclose(reml.coefficients().table, ols.coefficients().table, rtol=1e-8)
    assert linfit.fit(ols.formula, data, "ml").stats["neg2ll"] == pytest.approx(ols.stats["neg2ll"])
