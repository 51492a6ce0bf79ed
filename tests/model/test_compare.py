"""`compare`: its tests, and how it decides that models are nested."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from linear_reference import R_DATA, R
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import linfit


def test_the_f_test_agrees_with_r_in_either_order():
    models = [linfit.fit(formula, R_DATA, weights="w") for formula in ("y ~ A + x", "y ~ A*C(x)")]
    expected = [R["compare"][name] for name in ("Df", "Sum of Sq", "F", "Pr(>F)")]
    for ordered in (models, models[::-1]):
        assert_allclose(linfit.compare(*ordered).table.loc[2, ["df", "ss", "F", "p"]], expected, rtol=1e-9)


def test_a_chain_of_models_gives_the_type_i_tests():
    models = [linfit.fit(f"y ~ {terms}", R_DATA) for terms in ("1", "A", "A + B", "A*B")]
    columns = ["df", "ss", "F", "p"]
    assert_allclose(linfit.compare(*models).table[columns][1:], models[-1].anova(1).table[columns][:-1])


@pytest.mark.parametrize(
    ("formula", "data", "weights", "message"),
    [
        ("y ~ A + z", R_DATA.assign(z=R_DATA.z.mask(R_DATA.index == 3)), None, "different rows"),
        ("log(y) ~ A + z", R_DATA, None, "different rows, responses"),
        ("y ~ A + z", R_DATA, "w", "weights"),
        ("y ~ B + x + z", R_DATA, None, "not nested"),
    ],
)
def test_models_that_cannot_be_compared_are_refused(formula, data, weights, message):
    with pytest.raises(linfit.LinfitError, match=message):
        linfit.compare(linfit.fit("y ~ A", R_DATA), linfit.fit(formula, data, weights=weights))


def test_reml_fits_with_different_fixed_parts_are_refitted():
    data = linfit.datasets.load("nested").assign(subject=np.repeat(range(12), 2))
    formulas = ["y ~ 1 + (1 | subject)", "y ~ C(A) + (1 | subject)"]
    result = linfit.compare(*(linfit.fit(formula, data) for formula in formulas))
    assert_allclose(result.table.neg2ll, [linfit.fit(f, data, method="ml").stats["neg2ll"] for f in formulas])
    assert any("refitted by ML" in note for note in result.notes)


@cache
def growth():
    rng = np.random.default_rng(7)
    d = pd.DataFrame(
        {"id": np.repeat(range(24), 8), "visit": np.tile(range(8), 24), "A": np.tile(list("aabbccdd"), 24)}
    )
    d = d.assign(t=d.visit * 1.0, plot=d.id.astype(str) + d.A, site=d.id // 4, x=rng.normal(size=192), arm=d.id % 2)
    y = rng.normal(size=24)[d.id] + rng.normal(0, 0.3, 24)[d.id] * d.t + rng.normal(size=96).repeat(2)
    return d.assign(y=y + rng.normal(size=192), k=rng.poisson(np.exp(1 + y / 5)))


@cache
def with_covariance(terms):
    return linfit.fit(f"y ~ t + {terms}", growth(), method="reml")


def without_rows(model, folder):
    model.save(folder / "model.linfit")
    return linfit.load(folder / "model.linfit")


# The smaller model, the larger, and whether one variance is tested on its boundary.
NESTED = [
    ("(1 | id)", "(t | id)", True),
    ("(1 | id)", "(1 | id/A)", True),
    ("(1 | id)", "(0 + A | id)", False),
    ("(t || id)", "(t | id)", False),
    ("(1 | id/A)", "(0 + A | id)", False),
    ("(1 | id)", "csh(visit | id)", False),
    ("(1 | id)", "(1 | id) + ar1(visit | id)", False),
    ("(t | id)", "us(visit | id)", False),
    ("(1 | id) + ar1(visit | id)", "toep(visit | id)", False),
    ("ar1(visit | id)", "ad(visit | id)", False),
    ("ar1(visit | id)", "ar1(visit | arm / id)", False),
    ("diag(visit | id)", "ar1h(visit | id)", False),
    ("sp_exp(t | id)", "ar1h(visit | id)", False),
    ("(1 | plot)", "(0 + A | id)", False),
    ("(1 | id)", "(I(t + 1e7) | id)", True),
    ("diag(A | id)&Random", "fa(A | id, 1)&Random", False),
]
APART = [
    ("(1 | site)", "(t | id)"),
    ("(1 | id)", "ar1h(visit | id)"),
    ("(t | id)", "toep(visit | id)"),
    ("cs(visit | id)", "ad(visit | id)"),
    ("(1 | id/A)", "(1 | id) + (0 + x | id) + (0 + t | id)"),
    ("ar1(visit | id)", "csh(visit | id)"),
]


@pytest.mark.parametrize(("small", "large", "on_boundary"), NESTED)
def test_covariance_models_that_are_nested_however_written(small, large, on_boundary):
    models = with_covariance(small), with_covariance(large)
    for ordered in (models, models[::-1]):
        row = linfit.compare(*ordered).table.iloc[1]
        assert row["chisq"] == pytest.approx(max(models[0].stats["neg2ll"] - models[1].stats["neg2ll"], 0))
        assert ("p_boundary" in row) == on_boundary


@pytest.mark.parametrize(("one", "other"), APART)
def test_covariance_models_that_are_not_nested_can_only_be_listed(one, other, tmp_path):
    models = with_covariance(one), with_covariance(other)
    for pair in (models, [without_rows(model, tmp_path) for model in models]):
        with pytest.raises(linfit.LinfitError, match="not nested"):
            linfit.compare(*pair)
    assert_allclose(linfit.compare(*models, test=False).table["aic"], [model.stats["aic"] for model in models])


@pytest.mark.parametrize(("small", "large"), [pair[:2] for pair in NESTED[:7] + NESTED[8:10]])
def test_models_without_rows_are_compared_alike(small, large, tmp_path):
    models = with_covariance(small), with_covariance(large)
    found = linfit.compare(*(without_rows(model, tmp_path) for model in models))
    assert_frame_equal(found.table, linfit.compare(*models).table)
    assert any("holds its rows" in note for note in found.notes)


@pytest.mark.parametrize(("small", "large"), [("t", "poly(t, 2)"), ("visit", "C(visit)"), ("A + x", "A:x + A")])
def test_fixed_terms_are_compared_alike_without_rows(small, large, tmp_path):
    models = [linfit.fit(f"y ~ {terms}", growth()) for terms in (small, large, "site + I(site^2)")]
    loaded = [without_rows(model, tmp_path) for model in models]
    assert_frame_equal(linfit.compare(*loaded[:2]).table, linfit.compare(*models[:2]).table)
    with pytest.raises(linfit.LinfitError, match="not nested"):
        linfit.compare(loaded[0], loaded[2])


@pytest.mark.parametrize("change", [{"t": lambda d: 1000 * d.t}, {}])
def test_reml_likelihoods_are_subtracted_only_for_the_same_columns(change):
    small = with_covariance("(1 | id)")
    result = linfit.compare(small, linfit.fit("y ~ t + (1 | id/A)", growth().assign(**change)))
    method = "ml" if change else "reml"
    neg2ll = [linfit.fit(f"y ~ t + {terms}", growth(), method).stats["neg2ll"] for terms in ("(1 | id)", "(1 | id/A)")]
    assert_allclose(result.table["neg2ll"], neg2ll)


def test_held_variances_nuggets_and_relationships_are_part_of_the_model():
    def fit(terms, **options):
        return linfit.fit(f"y ~ t + {terms}", growth(), **options)

    assert linfit.compare(fit("(1 | id)", hold={"id": 1}), fit("(1 | id)")).table["df"].iloc[1] == 1
    assert "p_boundary" in linfit.compare(fit("ar1(visit | id)"), fit("ar1(visit | id)", nugget=True)).table
    related = {"id": pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(24), range(24))))}
    for options in ({"hold": {"id": 1}}, {"relationship": related}):
        with pytest.raises(linfit.LinfitError, match="not nested"):
            linfit.compare(fit("(1 | id)"), fit("(1 | id/A)", **options))


def test_two_rows_in_another_group_are_seen():
    moved = growth().assign(id=lambda d: d.id.mask(d.index == 5, 1))
    with pytest.raises(linfit.LinfitError, match="not nested"):
        linfit.compare(with_covariance("(1 | id)"), linfit.fit("y ~ t + (t | id)", moved))


def test_another_response_with_the_same_values_is_refused():
    ranks = growth().assign(a=lambda d: d.y.rank(), b=lambda d: d.x.rank())
    with pytest.raises(linfit.LinfitError, match="different rows, responses"):
        linfit.compare(linfit.fit("a ~ 1", ranks), linfit.fit("b ~ t", ranks))


def test_an_offset_is_known_by_its_values():
    data = growth()
    small = linfit.fit("k ~ 1", data.assign(o=data.x / 10), family="poisson", offset="o")
    same = linfit.fit("k ~ A + offset(x / 10)", data, family="poisson")
    assert linfit.compare(small, same).table["df"].iloc[1] == 3
    with pytest.raises(linfit.LinfitError, match="offset"):
        linfit.compare(small, linfit.fit("k ~ A", data.assign(o=data.x), family="poisson", offset="o"))


def test_criteria_compare_families_of_one_kind_of_response():
    models = [linfit.fit("k ~ t", growth(), family=name) for name in ("poisson", "negative-binomial", "gaussian")]
    table = linfit.compare(*models[:2], test=False).table
    assert table["parameters"].tolist() == [2, 3]
    assert_allclose(table["delta_aic"], table["aic"] - min(model.stats["aic"] for model in models[:2]))
    with pytest.raises(linfit.LinfitError, match="not of the same thing"):
        linfit.compare(*models, test=False)


def test_the_poisson_is_the_negative_binomial_on_its_boundary():
    models = [linfit.fit("k ~ t", growth(), family=name) for name in ("poisson", "negative-binomial")]
    for ordered in (models, models[::-1]):
        row = linfit.compare(*ordered).table.iloc[1]
        assert row["chisq"] == pytest.approx(models[0].stats["neg2ll"] - models[1].stats["neg2ll"])
        assert (row["df"], row["p_boundary"]) == (1, pytest.approx(row["p"] / 2))
    with pytest.raises(linfit.LinfitError, match="not nested"):
        linfit.compare(linfit.fit("k ~ t + A", growth(), family="poisson"), models[1])


def test_a_negative_correlation_is_nested_only_where_it_is_allowed():
    data = growth().assign(y=lambda d: d.y * (-1) ** d.visit)
    small, *others = (
        linfit.fit(f"y ~ t + {terms}", data)
        for terms in ("ar1(visit | id)", "ad(visit | id)", "arma11(visit | id)", "sp_matern(t | id)")
    )
    assert [linfit.compare(small, large).table["df"].iloc[1] for large in others[:2]] == [6, 1]
    with pytest.raises(linfit.LinfitError, match="not nested"):
        linfit.compare(small, others[2])
