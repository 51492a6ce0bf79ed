"""Expected mean squares."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linear_reference import FEWER, factorial, indicators, projection
from numpy.testing import assert_allclose
from scipy import stats

import linfit

TWO_WAY = "y ~ A + B&Random + A:B&Random"


def ems(formula, data, **options):
    return linfit.fit(formula, data, method="ems", **options)


def with_effects(data, *terms):
    rng = np.random.default_rng(0)
    return data.assign(y=data.y + sum(z @ rng.normal(0, 3, z.shape[1]) for z in (indicators(data, t) for t in terms)))


def test_the_nested_example_of_haga(tmp_path):
    # JMP 10.0.2, EMS method, in Katase's slides on Haga (2014), Statistical Analysis for Drug Development 2, 7.2.
    fitted = ems("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
    fitted.save(tmp_path / "model")
    for model in (fitted, linfit.load(tmp_path / "model")):
        table = model.anova().table
        assert list(table.error_term[:2]) == ["B[A]", "Residual"]
        assert_allclose(table.ss, [11289.5, 4874.33, 1776], atol=5e-3, rtol=0)
        assert_allclose(table[["den_df", "F", "p"]][:2], [[8, 6.1763, 0.0177], [12, 4.1168, 0.0140]], atol=5e-5)
        assert model.ems().table.to_numpy().tolist() == [[6, 2, 1], [0, 2, 1], [0, 0, 1]]
        assert_allclose(model.variance_components().table.variance, [230.6458, 148, 378.6458], atol=5e-5)
        means = model.lsmeans("A").table
        assert_allclose(means.estimate, [114.83333, 151.66667, 148.33333, 100.83333], atol=5e-6)
        assert_allclose(means[["se", "df"]], [[10.077133, 8]] * 4, atol=5e-7)


@pytest.mark.parametrize("kind", [1, 2, 3])
@pytest.mark.parametrize(("empty", "weights"), [(0, None), (3, "w")])
@pytest.mark.parametrize(
    ("formula", "fixed", "random"),
    [
        ("y ~ A + x + B&Random + A:B&Random", ["", "A", "x"], ["B", "A:B"]),
        ("y ~ A&Random + B[A]&Random + C[A B]&Random", [""], ["A", "A:B", "A:B:C"]),
    ],
)
def test_unbalanced_data_against_dense_algebra(formula, fixed, random, kind, empty, weights):
    data = with_effects(factorial(1, (4, 4, 2), (1, 3), empty), *random)
    model, terms, n = ems(formula, data, type=kind, weights=weights), fixed + random, len(data)
    roots = np.sqrt(data[[weights]].to_numpy()) if weights else np.ones((n, 1))
    y, matrix = roots[:, 0] * data.y.to_numpy(), roots * np.hstack([indicators(data, term) for term in terms])
    forms = [projection(data, terms, term, kind, weights) for term in terms[1:]]
    forms.append(np.eye(n) - matrix @ np.linalg.pinv(matrix, 1e-10))
    df = np.array([np.trace(form) for form in forms])
    forms = [form / np.trace(form) for form in forms]
    kernels = [z @ z.T for z in (roots * indicators(data, term) for term in random)] + [np.eye(n)]
    expected = np.array([[np.trace(form @ kernel) for kernel in kernels] for form in forms])
    ms, own = np.array([y @ form @ y for form in forms]), slice(len(fixed) - 1, None)
    assert_allclose(model.ems().table.iloc[:, own], expected, atol=1e-9)

    inverse = np.linalg.inv(expected[own])
    variances, components = inverse @ ms[own], model.variance_components().table[:-1]
    assert (variances > 0).all()
    assert_allclose(components.variance, variances)
    products = [form @ np.tensordot(variances, kernels, 1) for form in forms[own]]
    covariance = np.array([[2 * np.trace(one @ other) for one in products] for other in products])
    assert_allclose(components.se**2, np.diag(inverse @ covariance @ inverse.T))

    null = expected[0] * [name != terms[1] for name in (*random, "Residual")]
    parts, row = null @ inverse * ms[own], model.anova().table.iloc[0]
    satterthwaite = parts.sum() ** 2 / (parts**2 / df[own]).sum()
    assert_allclose([row.den_ms, row.den_df, row.F], [parts.sum(), satterthwaite, ms[0] / parts.sum()])


def test_a_synthesized_error_term_is_written_out():
    model = ems(TWO_WAY, factorial(2, (3, 4), (1, 4)))
    table = model.ems().table
    share = table.loc["A", "A:B"] / table.loc["A:B", "A:B"]
    assert 0.5 < share < 0.999
    assert model.anova().table.error_term["A"] == f"{share:.4g} A:B + {1 - share:.4g} Residual"


def three_way(random, restricted):
    terms = ["A", "B", "C", "A:B", "A:C", "B:C", "A:B:C"]
    formula = " + ".join(term + "&Random" * bool(set(term) & set(random)) for term in terms)
    return ems(f"y ~ {formula}", factorial(3, (2, 3, 4), (2, 2)), restricted=restricted), terms


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("random", ["C", "BC", "ABC"])
def test_balanced_expectations_follow_the_rules_of_cornfield_and_tukey(random, restricted):
    (model, terms), sizes = three_way(random, restricted), {"A": 2, "B": 3, "C": 4}
    table = model.ems().table
    for row in terms:
        for column in terms:
            tested, source = set(row.split(":")), set(column.split(":"))
            # A term enters if it holds the tested one, and its further factors are random; unrestricted, if any is.
            enters = source - tested <= set(random) if restricted else source == tested or bool(source & set(random))
            readings = 2 * np.prod([size for name, size in sizes.items() if name not in source])
            assert table.loc[row, column] == readings * (tested <= source and enters), (row, column)


def test_a_quasi_f_test_subtracts_the_highest_interaction():
    assert three_way("ABC", False)[0].anova().table.error_term["A"] == "A:B + A:C - A:B:C"


def test_a_nested_random_term_is_restricted_only_over_factors_that_it_crosses():
    model = ems("y ~ A*C + B[A]&Random + C:B[A]&Random", factorial(4, (2, 4, 3), (2, 2)), restricted=True)
    errors = {"A": "B[A]", "C": "C:B[A]", "A:C": "C:B[A]", "B[A]": "Residual", "C:B[A]": "Residual", "Residual": ""}
    assert model.anova().table.error_term.to_dict() == errors


def test_four_nested_stages_take_differences_of_mean_squares():
    data = factorial(5, (3, 2, 2, 3), (2, 2))
    model = ems("y ~ A&Random + B[A]&Random + C[A B]&Random + D[A B C]&Random", data)
    ms = model.anova().table.ms.to_numpy()
    assert_allclose(model.variance_components().table.variance[:5], -np.diff(ms, append=0) / [24, 12, 6, 2, 1])
    overall = model.lsmeans().table.iloc[0]
    assert_allclose([overall.estimate, overall.se, overall.df], [data.y.mean(), (ms[0] / len(data)) ** 0.5, 2])


def test_limits_of_balanced_components_are_satterthwaites():
    model = ems("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
    between, within = model.anova().table.ms[1:]
    df = np.array([(between - within) ** 2 / (between**2 / 8 + within**2 / 12), 12])
    expected = (df * [(between - within) / 2, within])[:, None] / stats.chi2.isf([0.05, 0.95], df[:, None])
    assert_allclose(model.variance_components(alpha=0.1).table[["lower", "upper"]][:2], expected)


def test_a_negative_estimate_stays_negative():
    # Mean squares of 1.5 between and 50 within groups of two.
    model = ems("y ~ A&Random", {"A": list("aabbcc"), "y": [0, 10, 0, 10, 1.5, 11.5]})
    row, se = model.variance_components().table.loc["A"], (2 * 1.5**2 / 2 + 2 * 50**2 / 3) ** 0.5 / 2
    assert_allclose([row.variance, row.se, row.upper], [-24.25, se, -24.25 + stats.norm.isf(0.025) * se])


def test_a_saturated_design_keeps_what_can_be_estimated():
    data = with_effects(factorial(6, (3, 5), (1, 1)), "B")
    with pytest.warns(linfit.LinfitWarning) as caught:
        model = ems(TWO_WAY, data)
    assert any("do not separate the variances of A:B, Residual" in str(warning.message) for warning in caught)
    additive, columns = ems("y ~ A + B&Random", data), ["variance", "se", "lower", "upper"]
    assert_allclose(model.anova().table.p[:2], additive.anova().table.p[:2])
    found = model.variance_components().table
    assert_allclose(found.loc["B", columns], additive.variance_components().table.loc["B", columns])
    assert found.variance[1:].isna().all()


def test_a_random_term_without_df_is_named():
    data = factorial(7, (3, 3), (2, 2))
    with pytest.warns(linfit.LinfitWarning, match="no degrees of freedom to A"):
        model = ems("y ~ A&Random + B&Random", data.assign(B=data.A + data.B), like="sas")
    assert "B[A]" in " ".join(model._fit.layout.remarks)
    assert np.isnan(model.variance_components().table.variance["A"])


def test_fixed_effects_in_a_random_mean_square_are_reported():
    with pytest.warns(linfit.LinfitWarning, match="B also hold fixed effects"):
        ems("y ~ B&Random + A", factorial(8, (3, 4)), type=1, like="sas")


def test_means_that_span_strata_carry_a_note():
    data = factorial(9, (2, 4, 3), (1, 1))
    model = ems("y ~ A*C + B[A]&Random", data)
    ms = model.anova().table.ms
    assert_allclose(model.lsmeans("A").diff().table.se, (2 * ms["B[A]"] / 12) ** 0.5)
    assert_allclose(model.lsmeans("C").diff().table.se, (2 * ms["Residual"] / 8) ** 0.5)
    assert any("spans error strata" in note for note in model.lsmeans("A:C").notes)


@FEWER
@given(st.integers(0, 10_000), st.sampled_from([1, 2, 3]), st.booleans())
def test_a_row_of_frequency_k_equals_k_rows(seed, kind, restricted):
    data = factorial(seed, (2, 4), (2, 3))
    data["k"] = np.random.default_rng(seed).integers(1, 4, len(data))
    one = ems(TWO_WAY, data, freq="k", type=kind, restricted=restricted)
    other = ems(TWO_WAY, data.loc[data.index.repeat(data.k)], type=kind, restricted=restricted)
    assert_allclose(one.variance_components().table, other.variance_components().table, rtol=1e-6)
    assert_allclose(one.anova().table.p, other.anova().table.p, rtol=1e-6)


@pytest.mark.parametrize("options", [{"type": 4}, {"type": True}, {"restricted": "no"}])
def test_bad_options_are_refused(options):
    with pytest.raises(linfit.LinfitError, match="type|restricted"):
        linfit.EMS(**options)


@pytest.mark.parametrize("unit", [1e-100, 1e-30, 1e30, 1e100])
def test_the_unit_of_the_response_does_not_matter(unit):
    data = factorial(10, (3, 4))
    one, other = ems(TWO_WAY, data), ems(TWO_WAY, data.assign(y=data.y * unit))
    assert_allclose(other.anova().table[["den_df", "F"]], one.anova().table[["den_df", "F"]])
    expected, found = one.variance_components().table, other.variance_components().table
    assert_allclose(found.variance / unit**2, expected.variance)
    # A variance's own variance is in fourth powers of the unit, which floats hold only so far.
    assert_allclose(found.se / unit**2, expected.se if 1e-50 < unit < 1e50 else np.nan)


def test_nesting_that_the_data_show_is_taken_as_written():
    data = factorial(9, (2, 4, 3), (1, 1)).assign(s=lambda d: d.A + d.B)
    shown, written = (ems(f"y ~ A*C + {term}&Random", data) for term in ("s", "s[A]"))
    assert_allclose(shown.anova().table[["df", "F", "p"]], written.anova().table[["df", "F", "p"]])
    assert "s[A]" in " ".join(shown.anova().notes)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_of_the_weights_changes_only_the_residual(unit):
    data = factorial(10, (3, 4)).assign(w=lambda d: 1 + np.arange(len(d)) % 3)
    plain, scaled = (ems("y ~ A + B&Random + A:B&Random", data.assign(w=data.w * u), weights="w") for u in (1, unit))
    assert_allclose(
        scaled.variance_components().table.variance[:3], plain.variance_components().table.variance[:3] * [1, 1, unit]
    )
    assert_allclose(scaled.anova().table.p, plain.anova().table.p)


def test_jmps_type_three_tests_equal_ls_means_under_unequal_nesting():
    data = factorial(11, (2, 3, 4), (2, 2))
    data = data[(data.C.unique()[1] >= data.C) | ((data.A[0] == data.A) & (data.B[0] == data.B))]
    model = linfit.fit("y ~ A*B + C[A B]", data, like="jmp")
    assert_allclose(model.anova().table.p["A"], model.lsmeans("A").diff().table.p)
