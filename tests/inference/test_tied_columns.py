"""Columns that a model reads twice, nesting, awkward derivatives, and what the notes must say. All by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import linfit
from linfit import LinfitError


@pytest.fixture(scope="module")
def sites():
    rng = np.random.default_rng(8)
    d = pd.DataFrame({"site": np.repeat(["s1", "s2", "s3", "s4", "s5"], 6), "week": np.tile([0, 1, 4], 10)})
    d["status"] = np.where(d["site"] < "s3", "control", "impact")
    return d.assign(x=rng.uniform(1, 10, 30), y=rng.normal(size=30), arm=np.tile(list("pppqqq"), 5))


def predicted(model, **columns):
    grid = pd.MultiIndex.from_product(columns.values(), names=list(columns)).to_frame()
    return model.predict(grid).table["estimate"]


@pytest.mark.parametrize("terms", ["arm*I(week) + C(week)", "C(week) + arm + log1p(week):arm"])
@pytest.mark.parametrize("like", [None, "sas", "jmp"])
def test_a_number_follows_the_factor_that_is_made_of_its_column(terms, like, sites):
    m = linfit.fit(f"y ~ {terms}", sites, like=like)
    cells = predicted(m, arm=list("pq"), week=[0, 1, 4])
    assert_allclose(m.lsmeans("arm:week").table["estimate"], cells)
    assert_allclose(m.lsmeans("arm").table["estimate"], cells.groupby("arm").mean())
    assert_allclose(m.lsmeans("arm", at={"week": 4}).table["estimate"], cells.xs(4, level="week"))
    assert_allclose(m.lsmeans("arm", at={"week": [1, 4]}).table["estimate"], cells.unstack()[[1, 4]].mean(axis=1))


def test_a_comparison_with_text_follows_its_factor(sites):
    m = linfit.fit("y ~ site + I(site == 's2'):x", sites)
    assert_allclose(m.lsmeans("site", at={"x": 3}).table["estimate"], predicted(m, site=sites.site.unique(), x=[3]))


def test_a_computed_factor_follows_its_column(sites):
    m = linfit.fit("y ~ arm*C(x > 5) + x", sites)
    assert_allclose(m.lsmeans("arm", at={"x": [2, 9]}).table["estimate"], predicted(m, arm=list("pq"), x=[2, 9]))
    assert_allclose(m.lsmeans("arm").table["estimate"], predicted(m, arm=list("pq"), x=[sites.x.mean()]))


@pytest.mark.parametrize("terms", ["status/site", "status + site[status]", "status + site"])
def test_a_nested_level_fixes_its_parent(terms, sites):
    m = linfit.fit(f"y ~ {terms} + arm", sites)
    means = sites.groupby("site")["y"].mean()
    assert_allclose(m.lsmeans("site").table["estimate"], means)
    assert_allclose(m.lsmeans("status").table["estimate"], [means[:2].mean(), means[2:].mean()])
    assert_allclose(m.lsmeans(at={"site": "s2"}).table["estimate"], means["s2"])
    assert_allclose(m.lsmeans(at={"site": ["s3", "s4"]}).table["estimate"], means[["s3", "s4"]].mean())
    assert_allclose(m.lsmeans("site", at={"status": "impact"}).table["estimate"], means[2:])


@pytest.mark.parametrize(
    ("term", "slope", "at"),
    [
        ("log1p(x)", lambda x: 1 / (1 + x), 0.0),
        ("sqrt(x)", lambda x: 0.5 / np.sqrt(x), 1e-6),
        ("log(x + 0.001)", lambda x: 1 / (x + 0.001), 0.01),
        ("abs(x - 3)", lambda x: 1, 3.001),
        ("sin(x)", np.cos, 2.0),
    ],
)
def test_a_derivative_does_not_depend_on_the_range(term, slope, at):
    x = np.array([0, 1, 2, 5, 10, 100, 1e4, 1e7] * 2)
    m = linfit.fit(f"y ~ {term}", {"x": x, "y": np.sin(np.arange(16) ** 2)})
    expected = m.coefficients().table["estimate"].iloc[1] * slope(at)
    assert_allclose(m.slopes(var="x", at={"x": at}).table["estimate"], expected, rtol=1e-6)


@pytest.mark.parametrize("term", ["abs(x - 5)", "I(x > 5)", "sqrt(abs(x - 5))", "maximum(x - 5, 0)"])
def test_there_is_no_slope_at_a_corner_or_a_jump(term, sites):
    with pytest.raises(LinfitError, match="no slope at x = 5"):
        linfit.fit(f"y ~ x + {term}", sites).slopes(var="x", at={"x": 5})


@pytest.mark.parametrize("terms", ["arm*x", "arm + poly(x, 2)", "arm + bs(x, df=4)"])
def test_means_and_slopes_do_not_depend_on_a_far_origin(terms, sites):
    near, far = (linfit.fit(f"y ~ {terms}", sites.assign(x=sites.x.round(2) + origin)) for origin in (0, 1.7e9))
    for call in (lambda m: m.slopes("arm", var="x"), lambda m: m.lsmeans("arm").diff()):
        assert_allclose(call(far).table[["estimate", "se"]], call(near).table[["estimate", "se"]], rtol=1e-4)


def test_a_date_may_stand_in_at(sites):
    dated = sites.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * sites.week, "D"))
    expected = linfit.fit("y ~ week", sites).lsmeans(at={"week": 2}).table
    for day in (pd.Timestamp("2024-01-15"), "2024-01-15"):
        assert_allclose(linfit.fit("y ~ I(day)", dated).lsmeans(at={"day": day}).table, expected, rtol=1e-8)
    days = ["2024-01-08", pd.Timestamp("2024-01-15")]
    assert linfit.fit("y ~ I(day)", dated).lsmeans(at={"day": days}).table.index.tolist() == [
        "2024-01-08",
        "2024-01-15",
    ]


def test_an_equation_spells_comparisons_and_far_centres(sites):
    text = linfit.fit("y ~ I(arm == 'q') + center(x)", sites.assign(x=sites.x + 1e6)).equation(digits=3)
    assert '*(arm == "q")' in text
    assert f"(x - {sites.x.mean() + 1e6:.1f})" in text


def test_tables_say_their_level_and_their_centring(sites):
    m = linfit.fit("y ~ arm*x", sites, like="jmp")
    means = m.lsmeans("arm", alpha=0.1)
    for result in (
        m.coefficients(alpha=0.1),
        means,
        means.diff(),
        means.diff().equivalence(1),
        means.diff().cohens_d(),
    ):
        assert "90%" in str(result)
        assert result.level == pytest.approx(0.9)
    for result in (m.coefficients(), m.anova(), m.estimate("arm 1 -1"), m.estimable_functions()):
        assert f"centred: x at {sites.x.mean():.6g}" in " ".join(result.notes)


def test_an_f_test_has_no_more_df_than_its_best_contrast():
    y = [-0.4, -1.5, -1.2, 3.3, 0.4, -1.4, 2.0, 2.2, -0.6, -0.4, -0.2, 0.7, 0.5, -0.2, -0.5]
    m = linfit.fit("y ~ A + (1 | A:g)", {"A": list("aaabbcccccddddd"), "g": list("001010001100011"), "y": y})
    assert 2 <= m.anova().table["den_df"]["A"] <= m.lsmeans("A").diff().table["df"].max()
