"""What a user of another tool is likely to write gets a message that names linfit's way."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import linfit
from linfit import LinfitError, LinfitWarning, fit
from linfit._base.notes import Caveat
from linfit.diagnostics.intraclass import _correlation

NESTED = linfit.datasets.load("nested")


def crossover():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"subject": np.repeat(np.arange(1, 25), 2), "period": [1, 2] * 24})
    data["seq"] = np.where(data.subject <= 12, "TR", "RT")
    data["trt"] = [order[period - 1] for order, period in zip(data.seq, data.period, strict=True)]
    data["auc"] = np.exp(4 + rng.normal(0, 0.3, 25)[data.subject] + rng.normal(0, 0.15, 48))
    return data.assign(x=rng.normal(size=48), z=rng.normal(size=48), died=1).drop([5, 30])


DATA = crossover()


@pytest.fixture(scope="module")
def model():
    return fit("log(auc) ~ seq + C(period) + trt + x + (1 | subject)", DATA)


def refused(text):
    return pytest.raises(LinfitError, match=re.escape(text))


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        *((f"auc ~ {terms}", "I(x^2)") for terms in ("x*x", "x + x:x", "trt*x*x", "(x + z)*(x + trt)")),
        ("auc ~ seq + subject(seq)", "subject[seq]"),
        ("auc ~ relevel(trt, ref='t')", "Did you mean 'T'"),
        ("auc ~ nonsense(trt)", "Unknown function 'nonsense'"),
        ("auc ~ trt + diag(seq)", "diag(visit | subject)"),
        ("auc ~ trt + sp_exp(x, z)", "sp_exp(x, y | subject)"),
        ("auc ~ trt + sp_exp(x + z | seq)", "sp_exp(x, y | subject)"),
        ("auc ~ trt + cs(x, df=3)", "cr()"),
        ("auc ~ trt + lag(x)", "order of the rows"),
        ("auc ~ trt + offset(x, z)", "one column or expression"),
        ("auc ~ trt:offset(x)", "cannot be crossed"),
        ("auc ~ trt + strata(seq)", "takes no strata()"),
        ("Surv(auc, died) ~ trt + strata(x > 0)", "takes columns"),
        ("Surv(auc, died) ~ trt + (1 | seq)", "cluster="),
        ("auc ~ cbind(x, z)", "stands alone before the ~"),
    ],
)
def test_formulas(formula, remedy):
    with refused(remedy):
        fit(formula, DATA)


def test_crossing_that_loses_no_square_is_kept():
    assert list(fit("auc ~ trt*trt + C(period):C(period)", DATA).anova().table.index[:-1]) == ["trt", "period"]
    assert list(fit("auc ~ (x + z)^2", DATA).anova().table.index[:-1]) == ["x", "z", "x:z"]


def test_a_constant_column_makes_one_subject():
    model = fit("auc ~ sp_exp(x, z | died)", DATA.assign(auc=np.sin(DATA.x) + DATA.auc / 99))
    assert model.stats["converged"]


@pytest.mark.parametrize("term", ["seq + subject[seq]", "C(seq)/subject", "seq + subject %in% seq"])
@pytest.mark.parametrize(
    "codes", [DATA.subject, DATA.subject + 100, DATA.subject**2 + 1000, (DATA.subject - 1) % 12 + 101]
)
def test_nested_codes_left_numeric(term, codes):
    with pytest.warns(LinfitWarning, match=re.escape("C(subject)[seq]")):
        fit(f"auc ~ {term} + trt", DATA.assign(subject=codes))


@pytest.mark.parametrize(
    "values",
    [
        30 + DATA.subject % 11,  # ages
        2001 + DATA.subject % 6,  # years
        2 ** (DATA.subject % 3),  # doses
        (1 + DATA.subject % 3) * np.where(DATA.seq == "TR", 5, 100),  # each parent's own doses
    ],
)
def test_nested_covariates_pass_without_a_warning(values):
    assert fit("auc ~ seq + v[seq]", DATA.assign(v=values)).anova().table.loc["v[seq]", "df"] == 2


def test_equivalence_has_its_own_alpha(model):
    means = model.lsmeans("trt", scale="response")
    wide = means.diff(alpha=0.1)
    np.testing.assert_allclose(wide.equivalence(1.25).table[["lower", "upper"]], wide.table[["lower", "upper"]])


def test_equivalence_of_a_coefficient_is_that_of_its_ratio(model):
    ratio = model.lsmeans("trt", scale="response").diff(control="R").equivalence(1.25).table
    coefficient = model.coefficients(scale="response").equivalence(1.25).table.loc[["trt[T]"]]
    np.testing.assert_allclose(coefficient[["p", "lower", "upper"]], ratio[["p", "lower", "upper"]])


def test_equivalence_bounds_on_the_wrong_scale(model):
    ratios = model.lsmeans("trt", scale="response").diff()
    with refused("above 1"):
        ratios.equivalence(0.2)
    with pytest.warns(LinfitWarning, match="These rows are ratios"):
        ratios.equivalence((80, 125))
    for differences in (
        model.lsmeans("trt").diff(),
        model.estimate("trt -1 1"),
        model.lsmestimate("trt", [-1, 1]),
        model.slice("trt:period", by="period").diff(),
    ):
        with pytest.warns(LinfitWarning, match="scale='response'"):
            differences.equivalence((0.8, 1.25))
    for others in (model.lsmeans("trt"), model.estimate("x 1"), model.estimate("intercept 1")):
        assert "exclude" not in str(others.equivalence((0.8, 1.25)))


def test_limits_on_almost_no_df_are_noted():
    # Three groups whose mean square is barely above the residual's.
    data = {"g": list("aabbcc"), "y": [-1.75, -0.33, -0.71, 0.71, 0.33, 1.75]}
    assert "less than 1 df, which say little and may be huge: g." in str(fit("y ~ (1 | g)", data).variance_components())


def test_an_intraclass_correlation_on_almost_no_df_has_no_limits():
    estimate, _, lower, upper, df = _correlation(np.array([1.0, 9.0]), np.diag([100.0, 1.0]), 0.025)
    assert (estimate, df) == pytest.approx((0.1, 2 / 100))
    assert np.isnan([lower, upper]).all()


def test_anova_says_that_codes_are_a_slope(tmp_path):
    fit("y ~ A", NESTED).save(tmp_path / "model")
    assert "A is numeric, so its 4 values are fitted by a slope" in str(linfit.load(tmp_path / "model").anova())
    for formula in ("y ~ C(A)", "y ~ A + I(A^2)", "A ~ y"):
        assert "is numeric" not in str(fit(formula, NESTED).anova())


def test_anova_without_a_fixed_term():
    assert "random_tests()" in str(fit("y ~ (1 | A)", NESTED).anova())


@pytest.mark.parametrize("call", [fit, linfit.two_way, linfit.fit_by])
@pytest.mark.parametrize("formula", ["auc ~ trt*seq", "auc~trt", "auc ~ seq/trt"])
def test_swapped_arguments(call, formula):
    with refused("Give the formula first"):
        call(DATA, formula)


def test_predict_names_unknown_random_levels(model):
    rows = DATA.head(3)
    assert "did not have" not in str(model.predict(rows))
    assert "whose effect is taken as 0: 77, 99." in str(model.predict(rows.assign(subject=[99, 1, 77])))


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda m: m.lsmeans("trt", "period"), "lsmeans('trt:period')"),
        (lambda m: m.lsmeans("trt", om="proportional"), "True for the observed margins"),
        (lambda m: m.lsmeans("trt | period"), "slice('trt:period', by='period')"),
        (lambda m: m.lsmeans("~ trt | period"), "slice('trt:period', by='period')"),
        (lambda m: m.lsmeans("~ trt"), "Write 'trt'"),
        (lambda m: m.lsmeans("x"), "at={'x': [...]}"),
        (lambda m: m.estimate({"trt[T]": 1}), "{'trt': {'T': 1}}"),
        (lambda m: m.estimate("'T-R' trt -1 1"), "labels='T-R'"),
        (lambda m: m.slopes("x"), "var='x'"),
        (lambda m: m.lsmeans("trt").diff("bon"), "Did you mean 'bonferroni'?"),
        (lambda m: m.lsmeans("trt").diff("BH"), "Did you mean 'fdr'?"),
        (lambda m: m.lsmeans("trt").diff("R"), "diff(control='R')"),
        (lambda m: m.lsmeans("trt").contrast("pairwise"), "diff()"),
        (lambda m: m.anova(m), "linfit.compare"),
        (lambda m: m.coefficients(m), "<Model>"),
        (lambda m: fit(m.formula, DATA, ddf="kr"), "Did you mean 'kenward-roger'?"),
        (lambda m: fit(m.formula, DATA, ddfm="kr"), "Write ddf="),
        (lambda m: fit(m.formula, DATA, REML=False), "method='ml'"),
        (lambda m: fit("auc ~ trt", DATA, random="subject"), "(1 | block)"),
    ],
)
def test_calls(model, call, remedy):
    with refused(remedy):
        call(model)


def test_other_tools_attributes(model):
    for owner, name, remedy in [
        (model, "emmeans", "lsmeans"),
        (model, "params", "coefficients"),
        (model, "aic", "stats"),
        (model.lsmeans("trt"), "pairs", "diff"),
        (model, "nonsense", "no attribute 'nonsense'"),
    ]:
        with pytest.raises(AttributeError, match=remedy):
            getattr(owner, name)


def test_the_overall_mean_and_slope(model):
    slope = model.slopes(var="x")
    assert (slope.title, model.lsmeans().title) == ("Slope of x", "Overall LS-mean")
    assert slope.table["estimate"].item() == pytest.approx(model.coefficients().table.loc["x", "estimate"])


def test_a_confidence_level_given_as_alpha(model):
    with pytest.warns(LinfitWarning, match="For 95% limits give alpha=0.05"):
        model.lsmeans("trt", alpha=0.95)


@pytest.mark.parametrize(
    ("procedure", "statement", "offered"),
    [
        ("mixed", "random int / subject=subject", "FA0(Q)"),
        ("mixed", "repeated / subject=subject", "CS, CSH"),
        ("glimmix", "random int / subject=subject", "FA0(Q)"),
        ("glimmix", "random _residual_ / subject=subject", "CS, CSH"),
    ],
)
def test_sas_statements_offer_their_own_structures(procedure, statement, offered):
    with refused(offered):
        linfit.run_sas(
            f"proc {procedure} data=d; class subject; model auc = x; {statement} type=nonsense; run;", {"d": DATA}
        )


def test_caveats_stay_marked(tmp_path):
    with pytest.warns(LinfitWarning, match="separation"):
        fit("y ~ A", {"A": list("aabbbb"), "y": [0, 0, 0, 1, 1, 0]}, family="binomial").save(tmp_path / "model")
    notes = pickle.loads(pickle.dumps(linfit.load(tmp_path / "model").anova().notes))
    assert ["separation" in note for note in notes if isinstance(note, Caveat)] == [True]
