"""Each export is read back by an independent reader."""

import csv
import json
import re
import shutil
import subprocess
import zipfile
from html.parser import HTMLParser

import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib import pyplot

import linfit
from linfit import LinfitError, LinfitWarning, Result
from linfit._base.notes import Caveat
from linfit.estimators.newton import NOT_CONVERGED
from linfit.report.formats import FORMATS
from linfit.report.result import export

LEVELS = [
    "=1+1",
    "<script>document.body.remove()</script>",
    "a|b *c* [d](e)",
    r"\input{x} 5% $",
    "-1",
    "@A1;=2",
    "#N/A",
]


@pytest.fixture(scope="module")
def model():
    return linfit.fit("y ~ A", {"A": LEVELS * 3, "y": np.random.default_rng(3).normal(size=21)})


@pytest.fixture(scope="module")
def page(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    model.export(path, model.lsmeans("A"))
    return path


@pytest.fixture
def result():
    table = pd.DataFrame({"estimate": np.arange(7) / 3 - 1, "df": np.inf, "p": 1e-7}, pd.Index(LEVELS, name="=A"))
    table.iloc[1, 0] = np.nan
    return Result("=Means: A/B", table, ["=A note."])


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


def test_a_page_is_self_contained(page):
    parsed = Page(page.read_text(encoding="utf-8"))
    assert set(LEVELS) <= set(parsed.texts) and "script" not in dict(parsed.tags)
    links = [value for _, attributes in parsed.tags for name, value in attributes.items() if name in ("src", "href")]
    assert all(link.startswith(("data:image/png", "#")) for link in links)
    pictures = {attributes["alt"] for tag, attributes in parsed.tags if tag == "img"}
    assert pictures >= {"Plot: Residuals", "Plot: LS-means of A"}


def test_only_the_figures_of_the_export_are_closed(model, tmp_path):
    ax = pyplot.figure(figsize=(1, 1)).add_subplot()
    export([model.lsmeans("A"), ax], tmp_path / "a.html")
    assert pyplot.get_fignums() == [ax.figure.number]
    assert (tmp_path / "a.html").read_text(encoding="utf-8").count("<img") == 2
    model.export(tmp_path / "a.html", plots=False)
    assert "<img" not in (tmp_path / "a.html").read_text(encoding="utf-8")
    with pytest.raises(LinfitError, match="only into an .html"):
        model.export(tmp_path / "a.csv", ax)


def test_csv(result, tmp_path):
    result.export(tmp_path / "a.csv")
    with open(tmp_path / "a.csv", newline="", encoding="utf-8") as file:
        head, *rows = csv.reader(file)
    assert head == ["'=A", "estimate", "df", "p"]
    assert [row[0] for row in rows] == ["'=1+1", *LEVELS[1:5], "'@A1;=2", "#N/A"]
    np.testing.assert_array_equal([[float(cell or "nan") for cell in row[1:]] for row in rows], result.table)
    assert '"\'@A1;=2"' in (tmp_path / "a.csv").read_text()


def test_csv_warns_of_a_caveat_that_it_cannot_hold(result, tmp_path):
    with pytest.warns(LinfitWarning, match="It lacks: THE FIT DID NOT CONVERGE"):
        Result("t", result.table, ["A remark.", Caveat(NOT_CONVERGED)]).export(tmp_path / "a.csv")
    with pytest.warns(LinfitWarning, match="separation"):
        separated = linfit.fit("y ~ A", {"A": list("aabbbb"), "y": [0, 0, 0, 1, 1, 0]}, family="binomial")
    with pytest.warns(LinfitWarning, match="It lacks: Quasi-complete separation"):
        separated.coefficients().export(tmp_path / "a.csv")


def test_csv_of_several_tables_has_titles_and_notes(result, tmp_path):
    export([result, Result("平均", result.table)], tmp_path / "a.csv")
    text = (tmp_path / "a.csv").read_text(encoding="utf-8")
    assert text.startswith("\ufeff\"'=Means") and "Note: =A note." in text and "平均" in text


def test_excel(result, tmp_path):
    export([result, result], tmp_path / "a.xlsx")
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert book.sheetnames == ["=Means A B", "=Means A B 2"]
    labels = book.worksheets[0]["A"]
    assert [cell.value for cell in labels] == ["=A", *LEVELS, None, result.title, "Note: =A note."]
    assert {cell.data_type for cell in labels if cell.value} == {"s"}
    table = pd.read_excel(tmp_path / "a.xlsx", index_col=0, nrows=7, engine="calamine")
    np.testing.assert_allclose(table.astype(float), result.table, rtol=1e-15)


def test_long_identifiers_stay_distinct_in_excel(tmp_path):
    Result("T", pd.DataFrame({"n": 1}, [2**60 + 1, 2**60 + 2, 7])).export(tmp_path / "a.xlsx")
    labels = openpyxl.load_workbook(tmp_path / "a.xlsx").active["A"][1:4]
    assert [cell.value for cell in labels] == [str(2**60 + 1), str(2**60 + 2), 7]


def test_json(result, tmp_path):
    result.export(tmp_path / "a.json")
    (found,) = json.loads((tmp_path / "a.json").read_bytes(), parse_constant=pytest.fail)["results"]
    assert (found["title"], found["notes"], found["index_names"]) == (result.title, result.notes, ["=A"])
    assert found["index"] == [[level] for level in LEVELS] and found["columns"] == ["estimate", "df", "p"]
    assert found["data"][1:3] == [[None, "Infinity", 1e-7], [2 / 3 - 1, "Infinity", 1e-7]]


def test_markdown(result, tmp_path):
    result.export(tmp_path / "a.md")
    text = (tmp_path / "a.md").read_text(encoding="utf-8")
    rows = [re.split(r"(?<!\\)\|", line)[1:-1] for line in text.splitlines() if line.startswith("|")]
    assert {len(row) for row in rows} == {4} and "<script" not in text
    assert [cell.strip() for cell in rows[4]] == [r"a\|b \*c\* [d]&#40;e)", "-0.333333", "inf", "<.0001"]


def test_latex(result, tmp_path):
    result.export(tmp_path / "a.tex")
    text = (tmp_path / "a.tex").read_text(encoding="utf-8")
    assert r"\textbackslash{}input\{x\} 5\% \$" in text and r"$-$1.000000 & $\infty$ & $<$.0001 \\" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles(model, result, tmp_path):
    model.export(
        tmp_path / "a.tex", result, Result("Long − χ²", pd.DataFrame({"x": 10.0 ** -np.arange(60)}, ["[a"] * 60))
    )
    source = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}\input{a}\end{document}"
    (tmp_path / "main.tex").write_text(source)
    run = subprocess.run(["pdflatex", "-interaction=nonstopmode", "main"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout


@pytest.mark.parametrize("suffix", FORMATS)
def test_every_kind_of_table_in_every_format(model, tmp_path, suffix):
    days = pd.MultiIndex.from_product([pd.date_range("2024-01-01", periods=2, tz="UTC"), [1]])
    odd = [
        Result("", pd.DataFrame()),
        Result("\0'", pd.DataFrame({("a", 1): [True, None], 2: ["\x1b\ud800", ""]}, days, dtype=object)),
    ]
    path = tmp_path / f"a{suffix.upper()}"
    model.export(path, model.show(), model.lsmeans("A").letters(), *odd, plots=False)
    if suffix in (".xlsx", ".docx"):
        with zipfile.ZipFile(path) as archive:
            text = archive.read("xl/workbook.xml" if suffix == ".xlsx" else "word/document.xml").decode()
    else:
        text = path.read_text(encoding="utf-8")
    assert "Type III tests" in text and "Connecting letters" in text
    export([], path)


def test_bad_requests_leave_the_old_file(model, tmp_path):
    (tmp_path / "a.csv").write_text("old")
    with pytest.raises(LinfitError, match="Cannot export a str"):
        model.export(tmp_path / "a.csv", "A")
    with pytest.raises(LinfitError, match=r"\.html, .*\.xlsx"):
        model.summary().export(tmp_path / "a.pdf")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
