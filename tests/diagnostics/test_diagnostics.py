"""Influence, collinearity, lack of fit, Box-Cox, effect sizes and intraclass correlations."""

import numpy as np
import pandas as pd
import pytest
from linear_reference import R_DATA, R, factorial, indicators
from numpy.testing import assert_allclose
from scipy import stats

import linfit

FORMULA = "y ~ A*B + x + z"
NESTED = linfit.datasets.load("nested")


@pytest.fixture(scope="module")
def model():
    return linfit.fit(FORMULA, R_DATA, weights="w")


def reloaded(model, folder):
    model.save(folder / "model")
    return linfit.load(folder / "model")


@pytest.mark.parametrize("method", ["ols", "ems"])
def test_influence_agrees_with_r(method):
    model = linfit.fit(FORMULA, R_DATA, method, weights="w")
    pd.testing.assert_frame_equal(model.influence(), pd.DataFrame(R["influence"]), rtol=1e-8)
    for kind in ("studentized", "rstudent", "press"):
        assert_allclose(model.residuals(kind), R["influence"][kind], rtol=1e-8)
    assert_allclose(model.residuals("pearson"), R["pearson"], rtol=1e-8)


def test_a_row_of_frequency_k_equals_k_rows():
    data = R_DATA.assign(k=1 + np.arange(len(R_DATA)) % 3)
    one = linfit.fit("y ~ A + x", data, weights="w", freq="k")
    other = linfit.fit("y ~ A + x", data.loc[data.index.repeat(data.k)], weights="w")
    assert_allclose(one.influence(), other.influence().groupby(level=0).first())
    for name in ("vif", "lack_of_fit", "boxcox", "effect_sizes"):
        assert_allclose(getattr(one, name)().table, getattr(other, name)().table, rtol=1e-5)


def test_dropped_rows_and_rows_fitted_exactly_have_no_studentized_residual():
    data = pd.DataFrame({"A": list("aaaabc"), "y": [1, 2, 4, np.nan, 5, 7]}, index=list("uvwxyz"))
    table = linfit.fit("y ~ A", data).influence()
    assert_allclose(table.leverage, [1 / 3, 1 / 3, 1 / 3, np.nan, 1, 1])
    assert list(table.dropna().index) == ["u", "v", "w"]


def test_an_exact_fit_has_no_studentized_residuals():
    with pytest.warns(linfit.LinfitWarning, match="exactly"):
        exact = linfit.fit("y ~ x", R_DATA.assign(y=0.1 * R_DATA.x))
    assert exact.residuals("studentized").isna().all()
    with pytest.raises(linfit.LinfitError, match="fits exactly"):
        exact.boxcox()


def test_vif_agrees_with_car_without_the_rows(model, tmp_path):
    table = reloaded(model, tmp_path).vif().table
    assert_allclose(table.T, [R["vif"][name] for name in ("Df", "GVIF", "GVIF^(1/(2*Df))")], rtol=1e-9)


def test_vif_ignores_the_size_and_origin_of_columns():
    data = R_DATA.assign(x=R_DATA.x + 1e9, z=R_DATA.z * 1e-30)
    assert_allclose(linfit.fit("y ~ x + z", data).vif().table.vif, 1 / (1 - R_DATA.x.corr(R_DATA.z) ** 2), rtol=1e-6)


def test_vif_of_a_balanced_design_is_1_in_sum_coding():
    assert_allclose(linfit.fit("y ~ A*B", factorial(0, (3, 4), (2, 2))).vif("sum").table.vif, 1)


def test_exactly_collinear_terms_have_infinite_vif():
    found = linfit.fit("y ~ A + x + z + I(x + z)", R_DATA).vif().table.vif
    assert_allclose(found, [linfit.fit("y ~ A + x + z", R_DATA).vif().table.vif["A"], np.inf, np.inf, np.inf])


def test_lack_of_fit_is_rs_comparison_with_the_cell_means():
    table = linfit.fit("y ~ A + x", R_DATA, weights="w").lack_of_fit().table
    found = [*table.loc["Lack of fit", ["df", "ss", "F", "p"]], *table.loc["Pure error", ["df", "ss"]]]
    assert_allclose(found, [R["compare"][name] for name in ("Df", "Sum of Sq", "F", "Pr(>F)", "Res.Df", "RSS")])
    assert table.ss["Residual"] == pytest.approx(table.ss[:2].sum())


@pytest.mark.parametrize(("formula", "note"), [("y ~ x", "No setting is replicated"), ("y ~ A*B", "cannot lack fit")])
def test_lack_of_fit_says_why_it_has_no_test(formula, note):
    result = linfit.fit(formula, factorial(0, (2, 3), (2, 3))).lack_of_fit()
    assert result.table.F.isna().all()
    assert note in result.notes[-1]


@pytest.mark.parametrize("unit", [1, 1e100, 1e-100])
@pytest.mark.parametrize(("weights", "reference"), [(None, "boxcox"), ("w", "weighted_boxcox")])
def test_boxcox_agrees_with_r(unit, weights, reference):
    table = linfit.fit(FORMULA, R_DATA.assign(y=R_DATA.y * unit), weights=weights).boxcox().table
    assert_allclose(table.loc["lambda", ["estimate", "lower", "upper"]], R[reference], atol=1e-4)  # MASS's grid step


def test_boxcox_tests_are_likelihood_ratios():
    best = linfit.fit("y ~ x", R_DATA).boxcox().table.iloc[0]
    powers = np.array([best.estimate, 0, 1])
    neg2ll = [linfit.fit("y ~ x", R_DATA.assign(y=stats.boxcox(R_DATA.y, p))).stats["neg2ll"] for p in powers]
    neg2ll = neg2ll - 2 * (powers - 1) * np.log(R_DATA.y).sum()
    assert_allclose([best.p_log, best.p_identity], stats.chi2.sf(neg2ll[1:] - neg2ll[0], 1))


def test_boxcox_reports_limits_beyond_its_search():
    result = linfit.fit("y ~ x", R_DATA.assign(y=R_DATA.y + 1e5)).boxcox()
    assert result.table[["lower", "upper"]].isna().all(axis=None)
    assert any("best power lies beyond" in note for note in result.notes)


def test_boxcox_names_a_response_that_is_not_positive():
    with pytest.raises(linfit.LinfitError, match="y is 0 in row 7"):
        linfit.fit("y ~ x", R_DATA.assign(y=R_DATA.y.mask(R_DATA.index == 7, 0))).boxcox()


def test_effect_sizes_follow_sas_formulas_with_rs_noncentral_f(model, tmp_path):
    table, sums = reloaded(model, tmp_path).effect_sizes(2).table, R["sums"][FORMULA]
    ss, error, n = np.array([sums["2"][term] for term in table.index]), sums["2"]["Residual"], len(R_DATA)
    df, ms, total = np.array([2, 1, 1, 1, 2]), error / (n - 8), sum(sums["1"].values())
    assert_allclose(table.eta2, ss / total)
    assert_allclose(table.omega2, (ss - df * ms) / (total + ms))
    assert_allclose(table.partial_eta2, ss / (ss + error))
    assert_allclose(table.partial_omega2, df * (ss / df / ms - 1) / (df * (ss / df / ms - 1) + n))
    for name, noncentrality in R["noncentrality"].items():
        assert_allclose(table[name], np.divide(noncentrality, np.add(noncentrality, n)), atol=1e-8)


@pytest.mark.parametrize("slope", [1e3, 1e9])
def test_limits_of_a_huge_effect_come_from_the_error_alone(slope):
    model = linfit.fit("y ~ z", R_DATA.assign(y=R_DATA.x + slope * R_DATA.z))
    noncentrality = model.stats["F"] * stats.chi2.ppf([0.025, 0.975], 38) / 38
    found = model.effect_sizes().table.loc["z", ["lower", "upper"]]
    assert_allclose(1 - found, 40 / (noncentrality + 40), rtol=1e-4, atol=1e-15)


def exact_icc(data, alpha):
    """Shrout and Fleiss's (1979) ICC(1, 1), with its limits from F."""
    groups = [rows.to_numpy() for _, rows in data.groupby("A").y]
    a, n = len(groups), len(groups[0])
    ratios = stats.f_oneway(*groups).statistic / np.r_[1, stats.f.ppf([1 - alpha / 2, alpha / 2], a - 1, a * (n - 1))]
    return (ratios - 1) / (ratios + n - 1)


@pytest.mark.parametrize("options", [{"method": "ems"}, {"method": "reml"}, {"like": "jmp"}])
def test_icc_limits_are_exact_for_a_balanced_one_way_design(options, tmp_path):
    data = factorial(1, (6,), (4, 4))
    table = reloaded(linfit.fit("y ~ A&Random", data, **options), tmp_path).icc(alpha=0.1).table
    assert_allclose(table.loc["A", ["estimate", "lower", "upper"]], exact_icc(data, 0.1), rtol=1e-6)


def test_icc_at_and_below_zero():
    data = pd.DataFrame({"A": list("aaabbbccc"), "y": [0, 10, 4, 1, 9, 5, 2, 12, 4]})
    table = linfit.fit("y ~ A&Random", data, "ems").icc().table
    assert_allclose(table.loc["A", ["estimate", "lower", "upper"]], exact_icc(data, 0.05))
    bounded = linfit.fit("y ~ A&Random", data).icc()
    assert_allclose(bounded.table.loc["A"], [0, np.nan, np.nan, np.nan])
    assert "bounded=False" in bounded.notes[0]


def test_readings_share_the_variances_of_the_stages_above():
    model = linfit.fit("y ~ A&Random + B[A]&Random", NESTED, "ems")
    assert_allclose(model.icc().table.estimate, model.variance_components().table.percent[:2].cumsum() / 100)


def test_compound_symmetry_gives_the_icc_of_a_random_intercept():
    data = factorial(2, (8, 3), (1, 1))
    one, other = (linfit.fit(f"y ~ B + {term}", data).icc().table for term in ("(1 | A)", "cs(B | A)"))
    assert_allclose(one, other, rtol=1e-5)


def test_approximate_icc_limits_cover_on_unbalanced_data():
    data, rng, covered = factorial(3, (10,), (2, 9)), np.random.default_rng(0), 0
    groups = indicators(data, "A")
    for _ in range(100):
        rows = {"A": data.A, "y": groups @ rng.normal(size=10) + rng.normal(size=len(data))}
        limits = linfit.fit("y ~ A&Random", rows, "ems").icc(alpha=0.2).table.iloc[0]
        covered += limits.lower < 0.5 < limits.upper
    assert stats.binomtest(int(covered), 100, 0.8).pvalue > 0.01


@pytest.mark.parametrize(
    ("formula", "call", "message"),
    [
        ("y ~ C(A)", lambda m: m.icc(), "needs a random intercept"),
        ("y ~ C(A)", lambda m: m.residuals("student"), "Did you mean"),
        ("y ~ C(A)", lambda m: m.vif("sas"), "treatment"),
        ("y ~ C(A)", lambda m: m.effect_sizes(alpha=5), "alpha"),
        ("y ~ A + B[A]&Random", lambda m: m.effect_sizes(), "without random terms"),
        ("y ~ A + B[A]&Random", lambda m: m.boxcox(), "sums of squares"),
        ("y ~ A + B[A]&Random", lambda m: m.lack_of_fit(), "sums of squares"),
    ],
)
def test_what_does_not_apply_is_refused(formula, call, message):
    with pytest.raises(linfit.LinfitError, match=message):
        call(linfit.fit(formula, NESTED))


@pytest.mark.parametrize("name", ["lack_of_fit", "boxcox", "influence", "plot", "plot_observed", "plot_variability"])
def test_a_model_without_its_rows_says_so(model, name, tmp_path):
    with pytest.raises(linfit.LinfitError, match="data=True"):
        getattr(reloaded(model, tmp_path), name)()


def test_an_intraclass_correlation_names_the_scale_of_a_relationship():
    data = linfit.datasets.load("blocks")
    blocks = sorted(set(data["block"]))
    doubled = pd.DataFrame(2 * np.eye(4), blocks, blocks)
    model = linfit.fit("yield ~ variety + (1 | block)", data, relationship={"block": doubled})
    assert "the mean is 2." in " ".join(model.icc().notes)
