"""`missing=` in every type of column, rows of subtotals, and the XML of sheets. Each test writes what it expects."""

import datetime
import re
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pytest
from pyarrow import parquet

import linfit
from linfit import LinfitError, LinfitWarning

COLUMNS = {
    "single": (np.array([1.5, -99.9], "float32"), "-99.9"),
    "nullable": (pd.array([31, -99], "Int32"), "-99.0"),
    "long": (np.array([2**60 + 1, -99]), -99),
    "decimal": ([Decimal("1.50"), Decimal("-99.90")], "-99.9"),
    "categories": (pd.Categorical(["a", "refused"]), "refused"),
    "dates": (pd.to_datetime(["2024-05-01", "1900-01-01"]), pd.Timestamp("1900-01-01")),
    "zoned": (pd.to_datetime(["2024-05-01", "1900-01-01"], utc=True), "1900-01-01"),
    "durations": (pd.to_timedelta([2, -99], "D"), "-99 days"),
    "half": (np.array([1.5, -99.9], "float16"), "-99.9"),
    "padded": (["a", "n.d. "], "n.d."),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_missing_applies_to_every_type(tmp_path, kind):
    values, mark = COLUMNS[kind]
    pd.DataFrame({"v": values}).to_parquet(tmp_path / "a.parquet")
    first, second = linfit.read(tmp_path / "a.parquet", missing=[mark])["v"]
    assert str(first) == str(values[0])
    assert pd.isna(second)


def test_missing_applies_to_stata_blanks_and_labels(tmp_path):
    frame = pd.DataFrame({"age": pd.array([31, -99, None], "Int32"), "said": np.int8([1, 2, 9])})
    labels = {"said": {1: "no", 2: "yes", 9: "refused"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    found = linfit.read(tmp_path / "a.dta", missing=["-99", "refused"])
    assert found["age"].isna().tolist() == [False, True, True]
    assert list(found["said"].cat.categories) == ["no", "yes"]


def test_a_labelled_response_is_told_how_to_get_its_codes(tmp_path):
    frame = pd.DataFrame({"rating": np.int8([1, 2, 2, 1]), "group": list("aabb")})
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"rating": {1: "never", 2: "often"}})
    with pytest.raises(LinfitError, match=r"numeric=\['rating'\]"):
        linfit.fit("rating ~ group", tmp_path / "a.dta")


def test_long_identifiers_with_a_null_stay_distinct(tmp_path):
    parquet.write_table(pyarrow.table({"id": [2**60 + 1, 2**60 + 2, None], "n": [1, 2, None]}), tmp_path / "a.parquet")
    found = linfit.read(tmp_path / "a.parquet")
    assert found["id"].tolist()[:2] == [2**60 + 1, 2**60 + 2]
    assert found["n"].dtype == float


def test_a_missing_number_in_text_matches_by_value(tmp_path):
    (tmp_path / "a.csv").write_text("y;n\n-99,90;1.000\n2,5;1\n")
    found = linfit.read(tmp_path / "a.csv", decimal=",", missing=["-99.9", "1"])
    np.testing.assert_array_equal(found, [[np.nan, 1000], [2.5, np.nan]])


@pytest.mark.parametrize(
    "labels", [("A Total", "B Total"), ("Total A", "Total B"), ("A 集計", "B 集計"), ("Total",) * 2]
)
def test_subtotals_are_named_with_the_lines_to_skip(tmp_path, labels):
    rows = ["A,4.1", "A,4.4", f"{labels[0]},8.5", "B,5.2", "B,5.9", f"{labels[1]},11.1"]
    path = tmp_path / "a.csv"
    path.write_text("\n".join(["variety,y", *rows, "Grand Total,19.6"]), "utf-8")
    with pytest.raises(LinfitError, match=r"skip=\[4, 7, 8\]"):
        linfit.read(path)
    with pytest.warns(LinfitWarning, match=r"skip=\[4, 7, 8\]"):
        linfit.read(path, skip=[8])
    assert len(linfit.read(path, skip=[4, 7, 8])) == 4


def test_a_level_that_is_named_like_a_total_is_data(tmp_path):
    (tmp_path / "a.csv").write_text("assay,y\n" + "Protein,4.1\nProtein Total,7.2\nTotal,1.5\n" * 3)
    assert len(linfit.read(tmp_path / "a.csv")) == 9


def workbook(path, rows, change=lambda xml: xml):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, xml in members.items():
            archive.writestr(name, change(xml) if "sheet1" in name else xml)
    return path


SPELLINGS = {
    "plain": lambda xml: xml,
    "prefixes": lambda xml: re.sub("<(/?)(?=[a-z])", r"<\1x:", xml).replace("xmlns=", "xmlns:x="),
    "apostrophes": lambda xml: xml.replace('"', "'"),
    "no addresses": lambda xml: re.sub(' r="[A-Z]*[0-9]+"', "", xml),
    "formula of text": lambda xml: re.sub('<c r="B4">(<f>.*?</f>).*?</c>', r'<c t="str" r="B4">\1</c>', xml),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_cells_without_a_value_are_found_however_the_xml_is_spelt(tmp_path, spelling):
    rows = [["A", "y"], ["a", 1], ["b", "#DIV/0!"], ["c", "=1+2"], ["d", 4]]
    with pytest.warns(LinfitWarning) as caught:
        linfit.read(workbook(tmp_path / "a.xlsx", rows, SPELLINGS[spelling]))
    error, formula = (str(warning.message) for warning in caught)
    assert error.endswith("#DIV/0!: B3.") and formula.endswith("never calculated: B4.")


def test_a_calculated_formula_is_its_value(tmp_path):
    path = workbook(
        tmp_path / "a.xlsx", [["A", "y"], ["a", "=1+2"]], lambda xml: re.sub("<v ?/>|<v></v>", "<v>3</v>", xml)
    )
    assert linfit.read(path)["y"].tolist() == [3]


def test_durations_in_a_sheet_are_durations(tmp_path):
    cells = [datetime.time(6), *(datetime.timedelta(hours=hours) for hours in (12, 240)), None]
    found = linfit.read(workbook(tmp_path / "a.xlsx", [["t", "y"], *([cell, 1] for cell in cells)]))
    np.testing.assert_array_equal(found["t"].dt.total_seconds() / 3600, [6, 12, 240, np.nan])


def test_a_stray_cell_is_named(tmp_path):
    path = workbook(tmp_path / "a.xlsx", [["A", "y"], ["a", 1]], lambda xml: xml.replace('"B2"', '"CV1000000"'))
    with pytest.raises(LinfitError, match="reaches to cell CV1000000"):
        linfit.read(path)
