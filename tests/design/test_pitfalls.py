"""Inputs on which model-fitting packages often go wrong. Expected values come from numpy.linalg.lstsq."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.interpolate import BSpline

import linfit
from linfit import LinfitError, LinfitWarning
from linfit._base import limits, memory


def lstsq(y, *columns):
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), *columns]), y, rcond=None)[0]


def estimates(formula, data, **options):
    return linfit.fit(formula, data, **options).coefficients().table["estimate"]


@pytest.mark.parametrize("square", ["I(x^2)", "I(x**2)"])
def test_a_caret_is_a_power(data, square):
    found = estimates(f"y ~ x + {square}", data.astype({"x": "int8"}))
    np.testing.assert_allclose(found, lstsq(data["y"], data["x"], data["x"] ** 2))


@pytest.mark.parametrize("name", ["C", "I", "yield", "class", "log", "Plant.height", "薬剤", "`dose (mg)`"])
def test_any_column_name_works_inside_calls_too(data, name):
    found = estimates(f"log({name} + 1) ~ x", data.rename(columns={"y": name.strip("`")}))
    np.testing.assert_allclose(found, lstsq(np.log(data["y"] + 1), data["x"]))
    found = estimates(f"y ~ {name} + I({name}^2) + C(A)", data.rename(columns={"x": name.strip("`")}))
    np.testing.assert_allclose(found, lstsq(data["y"], data["x"], data["x"] ** 2, data["A"] == "b", data["A"] == "c"))


def test_one_mask_for_all_missing_values(data):
    for row, name in enumerate(["y", "x", "g", "w", "A"]):
        data[name] = data[name].mask(data.index == f"r{row}")
    model, complete = (linfit.fit("y ~ A + x + (1 | g)", frame, weights="w") for frame in (data, data[5:]))
    assert_frame_equal(model.coefficients().table, complete.coefficients().table)
    assert (model.stats["n"], model.stats["n_dropped"]) == (43, 5)
    assert "Rows dropped for missing values: 5 (y 1, x 1, w 1, A 1, g 1)." in model.summary().notes
    assert model.fitted().index.equals(data.index) and model.fitted().isna().tolist() == [True] * 5 + [False] * 43


def test_a_level_with_no_usable_row_is_dropped(data):
    data.loc[data["A"] == "a", "y"] = np.nan
    assert list(estimates("y ~ A", data).index) == ["Intercept", "A[c]"]


@pytest.mark.parametrize(
    ("formula", "options", "name", "value", "message"),
    [
        ("y ~ x", {}, "x", np.inf, "x is inf in row 'r7'"),
        ("y ~ x", {}, "y", -np.inf, "y is -inf in row 'r7'"),
        ("y ~ log(x)", {}, "x", 0, r"log\(x\) is -inf in row 'r7', where x = 0"),
        ("sqrt(y) ~ x", {}, "y", -2, r"sqrt\(y\) is nan in row 'r7', where y = -2"),
        ("y ~ poly(log(x), 2)", {}, "x", 0, "in row 'r7', where x = 0"),
        ("y ~ C(log(w))", {}, "w", -1, "in row 'r7', where w = -1"),
        ("y ~ x", {"weights": "w"}, "w", -1, "weight 'w' is -1 in row 'r7'"),
        ("y ~ x", {"freq": "w"}, "w", 1.5, "frequency 'w' is 1.5 in row 'r7'"),
        ("y ~ x", {}, "x", "12,5", "'x' should hold numbers, but row 'r7' is '12,5'"),
        ("y ~ x", {}, "y", "<LOD", "'y' should hold numbers, but row 'r7' is '<LOD'"),
        ("y ~ x", {}, "x", 1e200, "too large to square"),
        ("y ~ x", {}, "y", 1e200, "too large to square"),
    ],
)
def test_a_bad_cell_is_named(data, formula, options, name, value, message):
    data = data.astype({name: object if isinstance(value, str) else float})
    data.loc["r7", name] = value
    with pytest.raises(LinfitError, match=message):
        linfit.fit(formula, data, **options)


def test_a_misspelling_gets_the_nearest_names(data):
    data = data.rename(columns={"x": "height"}).replace({"A": {"a": "placebo"}})
    for options in ({"formula": "y ~ hieght"}, {"formula": "Height ~ A"}, {"formula": "y ~ A", "weights": "heigt"}):
        with pytest.raises(LinfitError, match="Did you mean 'height'"):
            linfit.fit(data=data, **options)
    with pytest.raises(LinfitError, match="Did you mean 'placebo'"):
        linfit.fit("y ~ A", data).lsmeans("A").diff(control="plcebo")


def test_codes_left_numeric_are_a_covariate(data):
    model = linfit.fit("y ~ A + w", data)
    assert "Covariates" in str(model.summary())
    with pytest.raises(LinfitError, match=r"C\(w\)"):
        model.lsmeans("w")
    with pytest.warns(LinfitWarning, match=r"C\(w\)\[A\]"):
        linfit.fit("y ~ A + w[A]", data)


def test_levels_first_seen_in_predict(data):
    model = linfit.fit("y ~ A + (1 | g)", data)
    with pytest.warns(LinfitWarning, match=r"did not have \(new\)"):
        found = model.predict({"A": ["new", "a"], "g": [1, 99]}).table["estimate"]
    assert np.isnan(found[0]) and found[1] == pytest.approx(model.lsmeans("A").table.loc["a", "estimate"])


def test_a_product_with_a_bar_term_is_refused(data):
    with pytest.raises(LinfitError):
        linfit.fit("y ~ x*(1 | g)", data)


@pytest.mark.parametrize("term", ["scale(x)", "center(x)", "poly(x, 2)", "bs(x, df=5)"])
def test_transforms_keep_their_state(data, term):
    model = linfit.fit(f"y ~ A + {term}", data)
    np.testing.assert_allclose(model.predict(data[:3]).table["estimate"], model.fitted()[:3])
    mean = model.lsmeans("A", at={"x": data.loc["r0", "x"]}).table.loc[data.loc["r0", "A"], "estimate"]
    assert mean == pytest.approx(model.fitted()["r0"])


def test_transforms_have_their_definitions(data):
    x = data["x"].to_numpy()

    def columns(term):
        return linfit.fit(f"y ~ {term}", data).design_matrix().to_numpy()[:, 1:]

    np.testing.assert_allclose(columns("scale(x)")[:, 0], (x - x.mean()) / x.std(ddof=1))
    q, r = np.linalg.qr(np.vander(x - x.mean(), 4, increasing=True))
    np.testing.assert_allclose(columns("poly(x, 3)"), (q * np.sign(np.diag(r)))[:, 1:], atol=1e-12)
    knots = np.pad(np.quantile(x, [0, 1 / 3, 2 / 3, 1]), 3, "edge")
    np.testing.assert_allclose(columns("bs(x, df=5)"), BSpline.design_matrix(x, knots, 3).toarray()[:, 1:], atol=1e-12)


@pytest.mark.parametrize("term", ["scale(x)", "poly(x, 3)", "bs(x, df=5)", "C(scale(x) > 0.1)"])
def test_a_state_counts_frequencies_and_no_dropped_row(data, term):
    data.loc["r0", "x"], data.loc["r1", "y"] = np.nan, np.nan
    repeated = data[2:].loc[data.index[2:].repeat(data["w"][2:].astype(int))]
    found = estimates(f"y ~ {term}", data, freq="w")
    np.testing.assert_allclose(found, estimates(f"y ~ {term}", repeated))
    assert len(found) > 1


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ A", lambda d: d[:0], {}, "no rows"),
        ("y ~ A", lambda d: {"y": [], "A": []}, {}, "no rows"),
        ("y ~ A", lambda d: pd.DataFrame(), {}, "Unknown column 'y'"),
        ("y ~ A", lambda d: d.assign(y=np.nan), {}, "No row can be used"),
        ("y ~ A", lambda d: d.assign(w=0), {"weights": "w"}, "weight or frequency of 0: 48"),
        ("y ~ A", lambda d: {"y": [1, 2], "A": ["a"]}, {}, "same length"),
        ("y ~ A", lambda d: d.to_numpy(), {}, "Cannot take a ndarray"),
        ("y ~ A", lambda d: None, {}, "Cannot take a NoneType"),
        ("y ~ A", lambda d: pd.concat([d, d["A"]], axis=1), {}, "2 columns named 'A'"),
        ("y ~ A", lambda d: d.assign(A=[[1]] * 48), {}, "lists"),
        ("y ~ x", lambda d: d.assign(x=d["x"] * 1j), {}, "complex"),
        ("A ~ x", lambda d: d, {}, "should hold numbers"),
        ("~ x", lambda d: d, {}, "no response"),
        ("y ~ (1 | g)", lambda d: d.assign(g=1), {}, "one level"),
        ("y ~ (1 | g)", lambda d: d.assign(y=0.1), {}, "response is constant"),
        ("y ~ scale(x)", lambda d: d.assign(x=0.1), {}, "constant"),
        ("y ~ bs(x)", lambda d: d.assign(x=0.1), {}, "constant"),
        ("y ~ bs(x, df=2)", lambda d: d, {}, "at least the degree"),
        ("y ~ bs(x, knots=c(0, 9))", lambda d: d, {}, "within the range"),
        ("y ~ poly(x, 2, spin=1)", lambda d: d, {}, "spin"),
        ("y ~ A", lambda d: d, {"weight": "w"}, "no option 'weight'"),
        ("y ~ A", lambda d: d, {"weights": np.ones(48)}, "name of a column"),
        ("y ~ A", lambda d: d, {"like": "spss"}, "Unknown like"),
        ("y ~ A", lambda d: d, {"method": "rml"}, "Did you mean .*'reml'"),
        ("y ~ A", lambda d: d, {"categorical": ["G"]}, "Unknown column 'G'"),
        ("y ~ A", lambda d: d, {"categorical": None}, "list of column names"),
    ],
)
def test_bad_input(data, formula, change, options, message):
    with pytest.raises(LinfitError, match=message):
        linfit.fit(formula, change(data), **options)


@pytest.mark.parametrize("copies", [1, 100])
@pytest.mark.parametrize("value", [0, 0.1, 1e9 / 7])
def test_a_constant_response_is_not_tested(data, value, copies):
    with pytest.warns(LinfitWarning, match="The response is constant"):
        model = linfit.fit("y ~ A + x", pd.concat([data] * copies).assign(y=value), weights="w")
    assert model.anova().table["p"].isna().all()


def test_a_one_level_factor_gets_a_note(data):
    model = linfit.fit("y ~ A + x", data.assign(A="only"))
    assert "A has one level (only), so it cannot be tested." in model.summary().notes
    assert model.anova().table["df"].tolist() == [0, 1, 46]


def test_too_many_columns_are_refused_with_the_cause():
    n = limits.COLUMNS + 2
    data = pd.DataFrame({"y": np.arange(n) % 7, "id": np.arange(n).astype(str), "A": np.arange(n) % 2 == 0})
    with pytest.raises(LinfitError, match=f"A:id alone has {n:,} levels"):
        linfit.fit("y ~ A + A:id", data, covariance="hc1")
    with pytest.raises(LinfitError, match="products of covariates"):
        linfit.fit("y ~ bs(x, 30):bs(2*x, 30):bs(3*x, 30)", data.assign(x=np.arange(n)))


@pytest.mark.parametrize(("right", "cause"), [("C(a) + C(b)", "1,601 columns"), ("C(a):C(c) + C(d)", "1,600 levels")])
def test_least_squares_asks_for_its_memory_first(right, cause, monkeypatch):
    row = np.arange(6400)
    data = {"a": row % 800, "b": row // 8, "c": row // 3200, "d": row % 499, "y": np.sin(row)}
    monkeypatch.setattr(memory, "installed_bytes", lambda: 2e7)
    with pytest.raises(LinfitError, match=f"GB of memory.*{cause}"):
        linfit.fit(f"y ~ {right}", data)
