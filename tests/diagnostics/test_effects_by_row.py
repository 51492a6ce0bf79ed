"""The decomposition of readings, and leverage plots."""

import numpy as np
import pandas as pd
import pytest

import linfit
from linfit import LinfitError


@pytest.fixture
def data():
    i = np.arange(24)
    columns = {
        "A": np.array(list("abc"))[i % 3],
        "B": np.array(list("pq"))[i // 3 % 2],
        "x": 5 + np.cos(i),
        "w": 1 + i % 5,
    }
    return pd.DataFrame(columns | {"y": np.sin(i**2) + i % 3 - 2 * np.cos(i)}, index=100 - i)


def test_a_balanced_design_splits_into_differences_of_means(data):
    m = linfit.fit("y ~ A*B", data)
    table = m.decomposition().table
    a, b, cell = (data.groupby(names).y.transform("mean") - data.y.mean() for names in ("A", "B", ["A", "B"]))
    expected = {"y": data.y, "Mean": data.y.mean(), "A": a, "B": b, "A:B": cell - a - b}
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected).assign(Residual=data.y - data.y.mean() - cell))
    assert (table.iloc[:, 2:] ** 2).sum().tolist() == pytest.approx(m.anova().table.ss.tolist())


@pytest.mark.parametrize("formula", ["y ~ A*B + x", "y ~ 0 + A + A:x", "y ~ x + (1 | A)"])
@pytest.mark.parametrize("like", [None, "sas", "jmp"])
def test_the_parts_add_up_to_the_fit(data, formula, like):
    m = linfit.fit(formula, data.assign(y=data.y.mask(data.index == 95)), weights="w", like=like)
    table = m.decomposition().table
    assert table.loc[95].isna().all()
    assert np.allclose(table.Residual, m.residuals(), equal_nan=True)
    if "|" in formula:
        assert table.groupby(data.A).A.mean().tolist() == pytest.approx(m.random_effects().table.estimate.tolist())
    elif "B" in formula:
        means = m.lsmeans("A").table.estimate
        assert table.groupby(data.A).A.mean().tolist() == pytest.approx((means - means.mean()).tolist())


def test_leverage_points_are_the_residuals_with_and_without_the_term(data):
    m = linfit.fit("y ~ A + B + x", data, weights="w")
    mean = np.average(data.y, weights=data.w)
    x, y = m.plot_leverage("A").lines[0].get_data()
    assert y - mean == pytest.approx(linfit.fit("y ~ B + x", data, weights="w").residuals().to_numpy())
    assert y - x == pytest.approx(m.residuals().to_numpy())
    added = linfit.fit("x ~ A + B", data, weights="w").residuals() + data.x.mean()
    assert m.plot_leverage("x").lines[0].get_xdata() == pytest.approx(added.to_numpy())
    assert len(m.plot_leverage().axes) == 3


def test_the_band_of_a_simple_regression_is_its_confidence_band(data):
    m = linfit.fit("y ~ x", data)
    corners = m.plot_leverage(alpha=0.1).collections[0].get_paths()[0].vertices
    limits = m.predict({"x": corners[:, 0]}, "confidence", alpha=0.1).table[["lower", "upper"]].to_numpy()
    assert np.abs(limits - corners[:, 1:]).min(axis=1).max() < 1e-9


def test_other_models_are_told_which_suit(data):
    with pytest.raises(LinfitError, match="suits models fitted with method='ols'"):
        linfit.fit("y ~ x + (1 | A)", data).plot_leverage()
    with pytest.raises(LinfitError, match="suits models of a normal response"):
        linfit.fit("w ~ A", data, family="poisson").decomposition()
