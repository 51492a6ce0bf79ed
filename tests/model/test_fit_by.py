"""fit_by must give what a loop of fit gives, which is the reference throughout."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import linfit
from linfit import LinfitError, LinfitWarning


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    frame = pd.MultiIndex.from_product([["north", "east"], [2, 10], list("abc"), range(3), range(2)]).to_frame(
        index=False
    )
    frame.columns = ["site", "year", "A", "B", "rep"]
    for name in ("y1", "y2", "dry mass"):
        frame[name] = 20 + rng.normal(size=36).repeat(2) + rng.normal(size=72)
    frame["x"] = rng.normal(size=72)
    frame.loc[[3, 40], "y2"] = np.nan
    return frame.set_axis(frame.index + 100)


def test_groups_follow_level_order_and_keep_the_index(data):
    models = linfit.fit_by("y1 ~ A + x", data, by=["site", "year"], like="sas")
    assert list(models) == [("east", 2), ("east", 10), ("north", 2), ("north", 10)]
    for key, part in data.groupby(["site", "year"]):
        alone = linfit.fit("y1 ~ A + x", part, like="sas")
        assert_frame_equal(models[key].coefficients().table, alone.coefficients().table, check_exact=True)
        assert models[key].residuals().index.equals(part.index)


@pytest.mark.parametrize(
    ("left", "each"),
    [
        ("y", "{}"),
        ("", "{}"),
        ("log(y1 + 1)", "log({} + 1)"),
        ("scale(y)", "scale({})"),
        ("I(y*y - x)", "I({0}*{0} - x)"),
    ],
)
@pytest.mark.parametrize("like", [None, "sas"])
def test_responses_take_the_place_of_the_response(data, left, each, like):
    data["y3"] = data["y2"] * data["y1"]
    names = {"y1": "y1", "y2": "y2", "dry mass": "`dry mass`", "y3": "y3"}
    models = linfit.fit_by(f"{left} ~ A + (1 | A:B)", data, responses=names, like=like)
    for name, spelt in names.items():
        alone = linfit.fit(f"{each.format(spelt)} ~ A + (1 | A:B)", data, like=like)
        assert models[name].formula == alone.formula
        assert str(models[name].summary()) == str(alone.summary())
        assert_frame_equal(models[name].anova().table, alone.anova().table, rtol=1e-9)
        assert_frame_equal(models[name].predict().table, alone.predict().table, rtol=1e-9)
        assert np.array_equal(models[name]._fit.layout.fingerprint, alone._fit.layout.fingerprint)
    spans = [models[name]._fit.span for name in names]
    assert spans[0] is spans[2] and spans[1] is spans[3] and spans[0] is not spans[1]


def test_a_dot_leaves_out_groups_and_all_responses(data):
    models = linfit.fit_by("~ .", data[["site", "A", "x", "y1", "y2"]], by="site", responses=["y1", "y2"])
    assert list(models) == [("east", "y1"), ("east", "y2"), ("north", "y1"), ("north", "y2")]
    assert list(models["east", "y2"].anova().table.index) == ["A", "x", "Residual"]


def test_collect_stacks_tables_rows_and_numbers(data):
    models = linfit.fit_by("~ A", data, by="site", responses=["y1", "y2"])
    means = models.collect(lambda m: m.lsmeans("A"))
    assert means.table.index.names == ["site", "response", "A"]
    expected = data.groupby(["site", "A"])["y2"].mean()
    np.testing.assert_allclose(means.table.xs("y2", level="response")["estimate"], expected)
    assert models.collect(lambda m: m.stats).table["n"].tolist() == [36, 35, 36, 35]
    assert models.collect(lambda m: m.stats["n_dropped"]).table["value"].tolist() == [0, 1, 0, 1]
    with pytest.raises(LinfitError, match="cannot stack a Report"):
        models.collect(lambda m: m.summary())


def test_a_failure_loses_no_other_group(data):
    data.loc[data["site"] == "east", "y1"] = np.nan
    data.loc[100, "site"] = None
    with pytest.warns(LinfitWarning, match="1 of 2 models could not be made.*site=east: No row can be used"):
        models = linfit.fit_by("y1 ~ A", data, by="site")
    assert list(models) == ["north"] and list(models.errors) == ["east"]
    assert "east" not in models and models.get("west") is None
    with pytest.raises(LinfitError, match="No row can be used"):
        models["east"]
    notes = " ".join(models.collect(lambda m: m.anova()).notes)
    assert "site=east: Left out." in notes and "Rows in no group, for a missing value of site: 1." in notes
    assert "failed" in repr(models) and "failed" in models._repr_html_()


def test_a_failure_in_collect_loses_no_other_table(data):
    models = linfit.fit_by("y1 ~ A", data[(data["site"] == "east") | (data["A"] != "c")], by="site")
    with pytest.warns(LinfitWarning, match="1 of 2 tables"):
        result = models.collect(lambda m: m.lsmeans("A").diff(control="c"))
    assert set(result.table.index.get_level_values("site")) == {"east"}


def test_a_response_that_is_a_term_fails_alone(data):
    for responses in (["y1", "x"], ["x", "y1"]):
        with pytest.warns(LinfitWarning, match="x is the response and also a term"):
            assert list(linfit.fit_by("~ A + x", data, responses=responses)) == ["y1"]


def test_a_stray_cell_in_one_group_makes_no_factor_in_another(data):
    data["x"] = data["x"].astype(str).mask(data.index == 100, "n/a")
    with pytest.raises(LinfitError, match="row 100 is 'n/a'"):
        linfit.fit_by("y1 ~ x", data, by="site")


def test_warnings_stay_with_their_group_in_threads(data):
    data.loc[data["year"] == 10, "y1"] = 1.0
    with ThreadPoolExecutor(4) as pool, pytest.warns(LinfitWarning, match="2 of 4 models came with warnings") as seen:
        models = linfit.fit_by("y1 ~ A", data, by=["site", "year"], executor=pool)
    assert len(seen) == 1 and list(models.warnings) == [("east", 10), ("north", 10)]
    assert "constant" in models.warnings["east", 10][0]


def test_executors_give_the_same_numbers(data):
    def tables(executor):
        models = linfit.fit_by("~ A + (1 | A:B)", data, "site", ["y1", "y2", "dry mass"], executor)
        return pd.concat([models.collect(f).table for f in (lambda m: m.anova(), lambda m: m.predict())])

    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        for executor in (threads, processes):
            assert_frame_equal(tables(executor), tables(None), rtol=1e-12)
        with pytest.raises(LinfitError, match="top level of a module"):
            linfit.fit_by("y1 ~ f(x)", data, by="site", executor=processes, functions={"f": lambda x: x})


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y1 ~ A", {}, "needs by=, responses= or both"),
        ("y1 ~ A", {"by": "sight"}, "Did you mean 'site'"),
        ("y1 ~ AA", {"by": "site"}, "Unknown column 'AA'"),
        ("y1 ~ A", {"responses": []}, "at least one column"),
        ("y1 ~ A", {"responses": ["y1", "y1"]}, "only once"),
        ("y1 ~ A", {"by": "site", "executor": 4}, "concurrent.futures"),
        ("y1 ~ A", {"by": "site", "ddff": 1}, "no option 'ddff'"),
        ("~ A", {"by": "site"}, "no response"),
        ("I(y1 - y2) ~ A", {"responses": ["y1", "y2"]}, "Which column"),
        ("y1 ~ log(x - 50)", {"by": "site"}, "None of the models could be made"),
    ],
)
def test_bad_input(data, formula, options, message):
    with pytest.raises(LinfitError, match=message):
        linfit.fit_by(formula, data, **options)


def test_groups_that_code_the_response_differently_are_named(data):
    answers = np.where(data["x"] > 0, "mild", np.where(data["site"] == "east", "absent", "severe"))
    with pytest.warns(LinfitWarning, match="absent, mild in east; but mild, severe in north"):
        linfit.fit_by("answer ~ 1", data.assign(answer=answers), by="site", family="binomial")
