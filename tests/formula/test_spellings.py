"""formulaic's and R's spellings mean what they mean there."""

import warnings

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import linfit
from linfit import LinfitError


def trial(n=90):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"A": rng.choice(list("abcd"), n), "B": np.resize(["u", "v"], n), "k": rng.integers(1, 4, n)})
    data["x"] = rng.uniform(1, 9, n).round(1)
    data["z"] = rng.normal(size=n)
    data["my x"] = rng.gamma(3, size=n)
    data["y"] = np.sin(data.x) + data.z + (data.A == "b") + rng.normal(size=n)
    return data


DATA = trial()
FACTORS = [
    "A", "C(A)", "C(A, contr.treatment(base='b'))", "C(A, Treatment('c'))", "C(A, Treatment(reference='d'))",
    "C(A, contr.SAS)", "C(A, contr.sum)", "C(A, Sum)", "C(A, contr.helmert)", "C(A, contr.poly)", "C(A, Poly)",
    "C(A, contr.helmert(reverse=False))", "C(A, contr.helmert(scale=True))", "C(A, contr.diff)",
    "C(A, contr.helmert(reverse=False, scale=True))", "C(A, contr.diff(backward=False))", "C(A, contr.sum())",
    "C(A, contr.poly(scores=[0, 1, 3, 10]))", "C(A, levels=['d', 'b', 'a', 'c'])",
    "C(A, contr.sum, levels=['d', 'b', 'a', 'c'])",
    "C(k, contr.treatment(base=2))",
]  # fmt: skip
# Where the factor stands in for the intercept, formulaic still takes the columns of a matrix, and so loses one.
MATRIX = "C(A, [[1, 0, 0], [-1, 1, 0], [0, -1, 1], [0, 0, -1]])"
COVARIATES = [
    "x", "standardize(x)", "standardize(x, ddof=1)", "scale(x, ddof=0)", "center(x)", "poly(x, 3)",
    "bs(x, df=4, degree=2, include_intercept=True)", "bs(x, df=5, lower_bound=0, upper_bound=10)",
    "bs(x, knots=[3, 5], degree=0)", "cr(x, df=4)", "cr(x, df=4, constraints='center')", "cr(x, knots=[3, 6])",
    "cc(x, df=4)", "cc(x, df=3, constraints='center', lower_bound=0, upper_bound=12)", "{x*x}", "{x**2 + 1}",
    "np.sin(2*np.pi*x/7)", "np.log(x)", "exp2(x)", "I(x // 2)", "I(x % 3)",
    "bs(x, 5, knots=None)", "I((x > 3) & (x < 7))",
]  # fmt: skip
OTHERS = ["z", "Q('my x')", "`my x`", "{z*`my x`}", "I(B == 'u')", "B", "C(B, contr.sum)"]


def theirs(formula, data=DATA):
    return np.asarray(formulaic.model_matrix(formula, data).rhs, float)


@pytest.mark.parametrize("term", [*FACTORS, MATRIX, *COVARIATES])
def test_the_columns_are_formulaics(term):
    formula = f"y ~ 0 + {term}" if "intercept" in term else f"y ~ {term}"
    assert_allclose(linfit.fit(formula, DATA).design_matrix(), theirs(formula), atol=1e-10)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.permutations([FACTORS, COVARIATES, OTHERS]).flatmap(lambda kinds: st.tuples(*map(st.sampled_from, kinds))),
    st.sampled_from(["{} + {} + {}", "{}*{} + {}", "{}:{} + {}", "{}/{} + {}", "0 + {} + {}:{}", "({} + {} + {})**2"]),
    st.booleans(),
)
def test_the_column_space_is_formulaics(terms, shape, as_object):
    formula = f"y ~ {shape.format(*terms)}"
    with warnings.catch_warnings(action="ignore", category=linfit.LinfitWarning):
        ours = linfit.fit(formulaic.Formula(formula) if as_object else formula, DATA).design_matrix().to_numpy()
    other = theirs(formula)
    for one, two in ((ours, other), (other, ours)):
        assert_allclose(one @ np.linalg.lstsq(one, two, rcond=1e-11)[0], two, atol=1e-6 * np.abs(two).max())


@pytest.mark.parametrize("term", [*FACTORS[2:-1:2], MATRIX])
@pytest.mark.parametrize("like", [None, "sas"])
def test_a_coding_changes_the_coefficients_and_no_test_or_mean(term, like):
    plain, coded = (linfit.fit(f"y ~ {factor}*B + x", DATA, like=like) for factor in ("A", term))
    assert_allclose(coded.anova().table, plain.anova().table)
    assert_allclose(coded.lsmeans("A").table.sort_index(), plain.lsmeans("A").table)
    estimates = coded.coefficients().table["estimate"]
    assert_allclose(coded.design_matrix() @ estimates, plain.fitted())


def test_a_reference_level_is_named_in_the_labels_and_an_explicit_coding_wins():
    model = linfit.fit("y ~ relevel(factor(A), ref='c')", DATA)
    assert list(model.coefficients().table.index) == ["Intercept", "A[a]", "A[b]", "A[d]"]
    assert list(model.lsmeans("A").table.index) == list("cabd")
    assert model.coefficients("sum").table["estimate"].iloc[0] == pytest.approx(DATA.groupby("A").y.mean().mean())


def test_ns_is_rs():
    """R 4: ns(x, df=3) on these x, predicted at 0, 4.5 and 20."""
    x = np.array([1, 2, 3, 5, 8, 9, 13, 14.0])
    rows = [
        [0.07684345445, -0.2257276475, 0.148884193],
        [-0.03014649097, 0.5479913967, -0.3607261946],
        [-1.374197315, 0.6617046118, 1.712492703],
    ]
    model = linfit.fit("y ~ 0 + ns(x, df=3)", {"x": x, "y": np.sin(x)})
    estimates = model.coefficients().table["estimate"]
    assert_allclose(model.predict({"x": [0, 4.5, 20]}).table["estimate"], np.array(rows) @ estimates, rtol=1e-7)


@pytest.mark.parametrize(
    ("call", "levels"),
    [  # from R's levels(cut(...))
        ("cut(x, 3)", ["(0.991,4]", "(4,7]", "(7,10]"]),
        ("cut(x, c(0, 2.5, Inf))", ["(0,2.5]", "(2.5,Inf]"]),
        ("cut(x, breaks=c(1, 4, 10), include.lowest=TRUE)", ["[1,4]", "(4,10]"]),
        ("cut(x, c(1, 4, 10), right=FALSE, include.lowest=TRUE)", ["[1,4)", "[4,10]"]),
        ("cut(x, c(0, 4, 10), labels=c('low', 'high'))", ["low", "high"]),
    ],
)
def test_cut_makes_rs_levels(call, levels):
    data = pd.DataFrame({"x": np.arange(1.0, 11), "y": np.sin(np.arange(10))})
    model = linfit.fit(f"y ~ {call}", data)
    assert list(model.lsmeans(call).table.index) == levels
    assert model.predict({"x": [1]}).table["estimate"].item() == pytest.approx(model.fitted().iloc[0])


def test_a_value_outside_the_breaks_is_named():
    with pytest.raises(LinfitError, match="no interval for row .*include.lowest"):
        linfit.fit("y ~ cut(x, c(2, 5, 9))", DATA)


def test_pi_is_a_constant_unless_it_is_a_column():
    wanted = linfit.fit("y ~ sin(np.pi*x)", DATA).predict(DATA.head()).table
    assert_allclose(linfit.fit("y ~ sin(pi*x)", DATA).predict(DATA.head().assign(pi=0)).table, wanted)
    assert_allclose(linfit.fit("y ~ I(pi*x)", DATA.assign(pi=DATA.z)).fitted(), linfit.fit("y ~ x:z", DATA).fitted())


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("exp10(z)", 10**DATA.z),
        ("I(x > 3 & z < 0)", (DATA.x > 3) & (DATA.z < 0)),
        ("I(A != 'a' & B == 'u' | x > 8)", (DATA.A != "a") & (DATA.B == "u") | (DATA.x > 8)),
        ("I(A %in% c('a', 'c'))", DATA.A.isin(["a", "c"])),
        ("ifelse(x < 2 | x > 8, z, 0)", DATA.z * ((DATA.x < 2) | (DATA.x > 8))),
        ("I(!A == 'a' & x > 3)", (DATA.A != "a") & (DATA.x > 3)),
        ("{~(x > 3) and z < 0 or k == 1}", (DATA.x <= 3) & (DATA.z < 0) | (DATA.k == 1)),
        ("I(x %% 2)", DATA.x % 2),
    ],
)
def test_rs_arithmetic(term, values):
    assert_allclose(linfit.fit(f"y ~ 0 + {term}", DATA).design_matrix().iloc[:, 0], values)


STATEFUL = ["standardize(x)", "ns(x, 4)", "cr(x, df=4, constraints='center')", "cc(x, df=4)", "cut(x, 3)"]
STATEFUL += [
    "bs(x, df=5, lower_bound=2, upper_bound=8)",
    "ns(pi*x, df=2) + I(A == 'b')",
    "C(A, contr.poly) + offset(x)",
]


@pytest.mark.parametrize("term", STATEFUL)
def test_a_transform_keeps_its_state_in_a_file_and_over_partitions(term, tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    model = linfit.fit(f"y ~ {term}", DATA)
    model.save(tmp_path / "m.linfit")
    partitioned = linfit.fit(f"y ~ {term}", dd.from_pandas(DATA, 3))
    for other in (model, linfit.load(tmp_path / "m.linfit"), partitioned):
        assert_allclose(other.predict(DATA.iloc[[7]]).table["estimate"], model.fitted().iloc[7])
        assert_allclose(other.coefficients().table["estimate"], model.coefficients().table["estimate"], atol=1e-9)


@pytest.mark.parametrize(
    ("written", "plain", "options", "more"),
    [
        ("k ~ A + offset(log(x))", "k ~ A", {"family": "poisson"}, {"offset": "log_x"}),
        ("k ~ A + offset(log(x)) + offset(-z)", "k ~ A", {"family": "poisson"}, {"offset": "both"}),
        ("cbind(k, five - k) ~ A", "k ~ A", {"family": "binomial"}, {"trials": "five"}),
        ("cbind(k, 5 - k) ~ A", "k ~ A", {"family": "binomial"}, {"trials": "five"}),
        ("cbind((k + k)/2, -(k - 5)) ~ A", "k ~ A", {"family": "binomial"}, {"trials": "five"}),
        ("Surv(x, B == 'u') ~ z + strata(A, k)", "Surv(x, dead) ~ z", {}, {"strata": ["A", "k"]}),
        ("y ~ z + cluster(A)", "y ~ z", {}, {"cluster": "A"}),
        ("y ~ x + offset(z) + (1 | A)", "I(y - z) ~ x + (1 | A)", {}, {}),
    ],
)
def test_words_that_are_options(written, plain, options, more, tmp_path):
    data = DATA.assign(log_x=np.log(DATA.x), both=np.log(DATA.x) - DATA.z, five=5, dead=DATA.B == "u")
    with warnings.catch_warnings(action="ignore", category=linfit.LinfitWarning):
        model, wanted = linfit.fit(written, data, **options), linfit.fit(plain, data, **options, **more)
    model.save(tmp_path / "m.linfit")
    shift = data.z if plain.startswith("I(") else 0
    for found in (model, linfit.load(tmp_path / "m.linfit")):
        assert_allclose(found.coefficients().table, wanted.coefficients().table, rtol=1e-6)
        assert_allclose(found.predict(data).table["estimate"], wanted.predict(data).table["estimate"] + shift, 1e-6)


def test_an_option_given_twice_is_refused():
    with pytest.raises(LinfitError, match="both give the offset"):
        linfit.fit("k ~ A + offset(x)", DATA, family="poisson", offset="z")


def test_a_function_of_the_whole_column_is_warned_of():
    with pytest.warns(linfit.LinfitWarning, match=r"demean\(\) for one row depends on other rows"):
        linfit.fit("y ~ demean(x)", DATA, functions={"demean": lambda x: x - x.mean()})
    linfit.fit("demean(y) ~ cube(x)", DATA, functions={"demean": lambda x: x - x.mean(), "cube": lambda x: x**3})


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("poly(x, z, degree=2)", "takes one column"),
        ("I(A == B)", "holds text"),
        ("I(A > 'b')", "compares numbers, dates or durations"),
        ("C(A, levels=['a', 'b'])", "leaves out c, d"),
        ("C(A, [[1], [0], [0], [-1]])", "4 rows, and 3 columns"),
        ("cut(x, 2, labels=c('low'))", "2 different labels"),
    ],
)
def test_what_is_refused(term, message):
    with pytest.raises(LinfitError, match=message):
        linfit.fit(f"y ~ {term}", DATA)


def test_a_misspelt_level_in_a_comparison_is_warned_of():
    with pytest.warns(linfit.LinfitWarning, match="false in every row"):
        linfit.fit("y ~ I(A == 'B')", DATA)
