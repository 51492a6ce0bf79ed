"""The text and notebook forms of results."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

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
