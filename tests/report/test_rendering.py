"""The text and notebook forms of results."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import linfit
from linfit import Report, Result
from linfit._base.text_width import display_width
from linfit.report.columns import format_table
from linfit.report.document import Style


def cells(name, values, **options):
    return format_table(pd.DataFrame({name: values}), Style(**options))[1].cells


def test_japanese_labels_line_up():
    table = pd.DataFrame({"推定値": [1.5, -20.25, 3.0], "p": [0.5, 1e-9, np.nan]}, ["対照", "ｱｲ", "か\u3099e\u0301"])
    assert str(Result("表", table.rename_axis("薬剤"))).splitlines() == [
        "表",
        "薬剤     推定値       p",
        "-----------------------",
        "対照    1.50000  0.5000",
        "ｱｲ    -20.25000  <.0001",
        "か\u3099e\u0301     3.00000       .",
    ]


@given(st.lists(st.text(max_size=8), min_size=1, max_size=5))
def test_any_labels_give_lines_of_one_width(labels):
    lines = str(Result("T", pd.DataFrame({"n": 1}, labels))).split("\n")[1:]
    assert len(lines) == len(labels) + 2 and len(set(map(display_width, lines))) == 1


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("p", [0, 0.00009999, 0.0001, 0.04996, 1], ["<.0001", "<.0001", "0.0001", "0.0500", "1.0000"]),
        ("estimate", [1e300, -1e-300, -0.0, np.nan], ["1e+300", "-1e-300", "0", "."]),
        ("estimate", [1.5, -1e-17], ["1.500000", "0.000000"]),
        ("estimate", [1000000.1, 1000000.4], ["1000000.100", "1000000.400"]),
        ("estimate", [-0.9999999999999998, 0], ["-1", "0"]),
        ("den_df", [np.inf, 3, 2.5], ["inf", "3.00", "2.50"]),
        ("n", pd.array([1, None], "Int64"), ["1", "."]),
    ],
)
def test_numbers(name, values, expected):
    assert cells(name, values) == expected


@given(st.lists(st.floats(), min_size=1, max_size=6))
def test_a_printed_number_is_near_its_value(values):
    largest = max((abs(value) for value in values if np.isfinite(value)), default=0)
    for text, value in zip(cells("estimate", values), values, strict=True):
        assert len(text) <= 18
        found = np.nan if text == "." else float(text)
        assert found == pytest.approx(value, rel=1e-3, abs=1e-11 * largest, nan_ok=True)


def test_a_level_named_p_is_no_probability():
    assert cells("p", [-2.0], statistics=False) == ["-2"]


def test_wide_and_long_tables():
    result = Result("T", pd.DataFrame(np.arange(130 * 70).reshape(130, 70) + 100_000).rename_axis("row"))
    assert max(map(len, str(result).splitlines())) <= 160
    assert sorted(map(int, re.findall("[0-9]{6}", str(result)))) == result.table.to_numpy().ravel().tolist()
    for short in (repr(result), result._repr_html_()):
        assert len(re.findall("[0-9]{6}", short)) == 120 * 60
        assert "120 of 130 rows" in short and "60 of 70 columns" in short


def test_a_notebook_gets_text_as_text_in_its_own_colours():
    text = "<b>\x1b"
    table = pd.DataFrame({text: [text]}, pd.Index([text], name=text))
    report = Report(text, [(text, text)], [Result(text, table, [text + "."])], [text])
    assert "<b>" not in report._repr_html_() and "color" not in report._repr_html_()
    assert "\x1b" not in str(report)


@given(st.floats(1e-300, 1e-3), st.floats(1e-3, 1e11), st.sampled_from(["variance", "se", "lower"]), st.integers(0, 6))
def test_a_small_number_never_prints_as_zero(small, large, name, digits):
    assert float(cells(name, [large, small])[1]) == pytest.approx(small, rel=1e-3, abs=0)
    assert float(cells(name, [large, small], digits=digits)[1]) > 0


def test_an_estimate_is_zero_only_if_it_is_nothing_beside_its_error():
    table = pd.DataFrame({"estimate": [250.0, 4.6e-16, 3e-14], "se": [1.0, 1e-16, 1.0], "t": [250.0, 4.6, 3e-14]})
    estimates, _, ratios = (column.cells for column in format_table(table, Style())[1:])
    assert estimates == ["250", "4.6e-16", "0"] and ratios == ["250.00", "4.60", "0.00"]


@pytest.mark.parametrize("width", [50, 80])
def test_text_fits_the_terminal_and_loses_nothing(width, monkeypatch):
    arms = [f"Investigational patch {mg} mg once daily" for mg in (27, 54)] + ["北海道岩見沢市の中央農業試験場" * 2]
    model = linfit.fit("y ~ arm", {"arm": arms * 3, "y": np.sin(np.arange(9))})
    report = Report("Trial", [], [model.summary(), model.lsmeans("arm").diff("tukey")])
    monkeypatch.setenv("COLUMNS", "400")
    wide = str(report)
    monkeypatch.setenv("COLUMNS", str(width))
    assert max(map(display_width, str(report).splitlines())) <= width
    assert set(re.findall(r"[0-9]+\.[0-9]+|\w", wide)) <= set(re.findall(r"[0-9]+\.[0-9]+|\w", str(report)))


def test_levels_that_the_console_lacks_print_as_distinct_escapes(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr("sys.stdout", stream)
    lines = str(Result("χ² by σ", pd.DataFrame({"n": 1}, ["対照", "新薬", "Müller"]))).splitlines()
    assert lines[0] == "chi-square by sigma" and len(set(map(len, lines[1:]))) == 1
    assert [line.split()[0] for line in lines[3:]] == [r"\u5bfe\u7167", r"\u65b0\u85ac", "Müller"]
