"""Workbooks and typed files. Each is written by another library from the frame that is expected back."""

import datetime
import sys
import types
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import linfit
from linfit import LinfitError, LinfitWarning

DATA = pd.DataFrame({"ID": ["001", "002", "010"], "A": ["NA", "b", "b"], "Y": [0.125, np.nan, -1234.5]})
WRITERS = {
    "xlsx": lambda data, path: data.to_excel(path, index=False),
    "ods": lambda data, path: data.to_excel(path, index=False),
    "parquet": lambda data, path: data.to_parquet(path),
    "feather": lambda data, path: data.to_feather(path),
    "dta": lambda data, path: data.to_stata(path, write_index=False),
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    paths = {suffix: tmp_path_factory.mktemp("formats") / f"data.{suffix}" for suffix in WRITERS}
    for suffix, write in WRITERS.items():
        write(DATA, str(paths[suffix]))
    return paths


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format(files, suffix):
    pd.testing.assert_frame_equal(linfit.read(files[suffix]), DATA, check_exact=True)


def test_contents_come_before_the_name(files, tmp_path):
    (tmp_path / "a.csv").write_bytes(files["xlsx"].read_bytes())
    DATA.to_csv(tmp_path / "b.xls", sep="\t", index=False)
    for name in ("a.csv", "b.xls"):
        pd.testing.assert_frame_equal(linfit.read(tmp_path / name), DATA)


def test_fit_takes_a_path(tmp_path):
    data = linfit.datasets.load("blocks")
    formula = f"{data.columns[-1]} ~ C({data.columns[0]})"
    data.to_excel(tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    pd.testing.assert_frame_equal(
        *(linfit.fit(formula, source).anova().table for source in (data, tmp_path / "a.xlsx"))
    )


def test_sheets(tmp_path):
    path = tmp_path / "a.xlsx"
    workbook(path, remarks=[["Read me"]], first=[["A", "y"], ["a", 1]], second=[["A", "y"], ["a", 2]])
    with pytest.warns(LinfitWarning, match="Sheet 'first' was read.*'second'"):
        assert linfit.read(path)["y"][0] == 1
    assert linfit.read(path, "second")["y"][0] == linfit.read(path, 2)["y"][0] == 2
    with pytest.raises(LinfitError, match="Did you mean 'second'"):
        linfit.read(path, "secnd")
    with pytest.raises(LinfitError, match="delimiter= does not apply"):
        linfit.read(path, 1, delimiter=";")


def test_cells_of_a_sheet(tmp_path):
    path, day = tmp_path / "a.xlsx", datetime.datetime(2024, 1, 5)
    rows = [["Trial"], [], ["A", "day", "ok", "dose\n(mg)", "y"], ["a", day, True, 1.234, "#DIV/0!"]]
    book = workbook(path, data=[*rows, [None, day.replace(hour=6), False, " 2 ", "=1+1"], ["b", None, True, 1, 7]])
    book["data"].merge_cells("A4:A5")
    book.save(path)
    with pytest.warns(LinfitWarning) as caught:
        frame = linfit.read(path)
    messages = " ".join(str(warning.message) for warning in caught)
    assert all(part in messages for part in ("#DIV/0!: E4", "never calculated: E5", "Merged cells", "from row 3"))
    assert frame["A"].tolist() == ["a", "a", "b"]
    assert frame["day"].tolist() == [day, day.replace(hour=6), pd.NaT]
    assert frame["ok"].tolist() == [True, False, True]
    assert frame["dose (mg)"].tolist() == [1.234, 2, 1]
    assert frame["y"].isna().tolist() == [True, True, False]


def test_a_far_cell_is_refused_before_memory_is_taken(tmp_path):
    book = workbook(tmp_path / "a.xlsx", data=[["A", "y"], ["a", 1]])
    book["data"]["XFD1048576"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(LinfitError, match="XFD1048576"):
        linfit.read(tmp_path / "a.xlsx")


def test_value_labels_become_levels_in_the_order_of_their_codes(tmp_path):
    data = pd.DataFrame({"dose": [2.0, 1, 2], "age": [31.0, 99, 45]})
    labels = {"dose": {1: "low", 2: "high"}, "age": {99: "refused"}}
    pyreadstat.write_sav(data, tmp_path / "a.sav", variable_value_labels=labels)
    frame = linfit.read(tmp_path / "a.sav", missing=[99])
    assert frame["dose"].tolist() == ["high", "low", "high"]
    assert frame["dose"].cat.categories.tolist() == ["low", "high"]
    assert frame["age"].isna().tolist() == [False, True, False]
    assert linfit.read(tmp_path / "a.sav", numeric="dose")["dose"].tolist() == [2, 1, 2]


def test_options_for_typed_files(files, tmp_path):
    frame = linfit.read(files["parquet"], names=["n", "A", "y"], numeric="n", text="y", missing="NA")
    assert frame.iloc[2].tolist() == [10, "b", "-1234.5"] and pd.isna(frame["A"][0])
    pd.DataFrame({"A": ["drug ", "Drug", ""]}).to_parquet(tmp_path / "a.parquet")
    with pytest.warns(LinfitWarning, match="'Drug' in row 2"):
        assert linfit.read(tmp_path / "a.parquet")["A"].dropna().tolist() == ["drug", "Drug"]
    with pytest.raises(LinfitError, match="header= does not apply"):
        linfit.read(files["sav"], header=0)


@pytest.mark.parametrize(("suffix", "module"), [("xlsx", "python_calamine"), ("sav", "pyreadstat")])
def test_an_absent_reader_names_its_install_command(files, monkeypatch, suffix, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(LinfitError, match=f"pip install {module.replace('_', '-')}"):
        linfit.read(files[suffix])


def test_jmp(tmp_path, monkeypatch):
    (tmp_path / "a.jmp").write_bytes(b"\xff\xff\0\0")
    monkeypatch.setitem(sys.modules, "jmp_convert", None)
    with pytest.raises(LinfitError, match="pip install jmp-convert.*File > Export"):
        linfit.read(tmp_path / "a.jmp")
    monkeypatch.setitem(sys.modules, "jmp_convert", types.SimpleNamespace(read_jmp=lambda path: pyarrow.table(DATA)))
    with pytest.warns(LinfitWarning, match="Rows that JMP excludes are included"):
        pd.testing.assert_frame_equal(linfit.read(tmp_path / "a.jmp"), DATA)


@pytest.mark.parametrize("suffix", WRITERS)
@given(place=st.floats(0, 1), new=st.binary(max_size=3))
def test_a_damaged_file_gives_a_frame_or_an_error(files, suffix, place, new):
    content, path = files[suffix].read_bytes(), files[suffix].with_stem("damaged")
    at = int(place * len(content))
    path.write_bytes(content[:at] + (new and new + content[at + len(new) :]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LinfitWarning)
        try:
            assert isinstance(linfit.read(path), pd.DataFrame)
        except LinfitError as error:
            assert "damaged" in str(error)
