"""Tables for a report, the whole report, and Word and RTF files."""

import re
import shutil
import subprocess
import sys

import docx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import linfit
from linfit import LinfitError, Report, Result
from linfit.report.columns import format_table

LEVELS = [r"\par {\b bold}", "<w:br/> & é ± 😀", "=1+1", "対照"]
NESTED = linfit.datasets.load("nested")


@pytest.fixture(scope="module")
def model():
    return linfit.fit("y ~ A", {"A": LEVELS * 3, "y": np.random.default_rng(3).normal(size=12)})


def shown(result):
    """The columns of a page or a document, by heading."""
    table = result._block()
    return {column.header: column.cells for column in format_table(table.frame, table.style, words=True)}


def test_headings_are_words_and_adjusted_values_come_first(model):
    pairs = model.lsmeans("A", alpha=0.1).diff("tukey")
    adjusted = ["Adjusted p", "Adjusted 90% CI", "Unadjusted p", "Unadjusted 90% CI"]
    assert list(shown(pairs)) == ["", "Estimate", "SE", "DF", "t", *adjusted]
    limits = [re.findall(r"[-0-9.]+", cell) for cell in shown(pairs)["Adjusted 90% CI"]]
    assert_allclose(np.array(limits, float), pairs.table[["lower_adj", "upper_adj"]], atol=1e-6)
    assert "Denominator DF" in shown(model.anova())
    assert list(shown(model.predict(interval="prediction")))[-1] == "95% PI"


def test_a_correlation_does_not_stand_under_variance():
    data = {"id": np.repeat(range(8), 3), "week": [1, 2, 3] * 8, "y": np.random.default_rng(1).normal(size=24)}
    parameters = linfit.fit("y ~ ar1(week | id)", data).covariance_parameters()
    assert "variance" in parameters.table and "Variance" not in shown(parameters)
    assert "variance" not in str(parameters).splitlines()[1]


def test_chosen_columns_digits_and_merged_limits():
    columns = {"estimate": [12.345, -0.00042, np.nan], "se": [1.0, 0.25, np.nan], "df": [7.5, 8, np.nan]}
    columns |= {"p": [0.0004, 0.5, np.nan], "lower": [10.0, -0.5, np.nan], "upper": [14.7, 0.5, np.nan]}
    result = Result("T", pd.DataFrame(columns, pd.Index(list("abc"), name="arm")), ["A note."], level=0.95)
    chosen = ["estimate (lower, upper)", "estimate ± se", "p"]
    formatted = result.format(chosen, {"estimate": 1, "p": 3}, headings={"arm": "Arm"}, title="Table 1", notes=[])
    assert str(formatted).splitlines() == [
        "Table 1",
        "Arm     Estimate (95% CI)   Estimate ± SE  p value",
        "--------------------------------------------------",
        "a       12.3 (10.0, 14.7)      12.3 ± 1.0    <.001",
        "b    -0.00042 (-0.5, 0.5)  -0.00042 ± 0.2    0.500",
        "c                       .               .        .",
    ]
    assert formatted.table is result.table and result.title == "T" and "lower" in str(result)
    rounded = shown(result.format(digits=0))
    assert [rounded[name][0] for name in ("Estimate", "DF", "p value", "95% CI")] == [
        "12",
        "7.50",
        "0.0004",
        "(10, 15)",
    ]


def test_an_estimate_follows_an_error_that_keeps_its_digits():
    result = Result("T", pd.DataFrame({"estimate": [0.0829, 3.14], "se": [0.017, 0.5]}))
    assert shown(result.format("estimate ± se", 1))["Estimate ± SE"] == ["0.083 ± 0.017", "3.1 ± 0.5"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["estimate (lower, uper)"]}, "Did you mean 'upper'"),
        ({"columns": 2}, "takes a list"),
        ({"digits": -1}, "whole numbers"),
        ({"digits": {"p": 0}}, "from 1"),
        ({"digits": {"pvalue": 3}}, "Unknown column in digits"),
        ({"headings": {"mean": "Mean"}}, "Unknown column in headings"),
    ],
)
def test_bad_formats(model, options, message):
    with pytest.raises(LinfitError, match=message):
        model.lsmeans("A").format(**options)


def test_the_whole_report_has_the_parts_of_fit_model_in_order(tmp_path):
    NESTED.to_csv(tmp_path / "batches.csv", index=False)
    model = linfit.fit("y ~ A + B[A]&Random", tmp_path / "batches.csv", like="jmp")
    report = model.report(alpha=0.1)
    assert [section.title for section in report.sections] == [
        *("Actual by predicted", "Effect summary", "Summary of fit", "Type III tests", "Coefficients"),
        *("Variance components", "Effect details", "Residuals", "Factors"),
    ]
    facts = dict(report.facts)
    assert (facts["Formula"], facts["Data"]) == (model.formula, "batches.csv")
    assert facts["Software"] == f"linfit {linfit.__version__}"
    assert_allclose(10 ** -report["Effect summary"].table.logworth, model.anova().table.p)
    assert report["LS-means of A"].table.equals(model.lsmeans("A", alpha=0.1).table)
    page = report._repr_html_()
    assert page.count("<details>") == 3 and page.count("<img") == 6

    model.save(tmp_path / "model")
    loaded = linfit.load(tmp_path / "model").report()
    assert dict(loaded.facts)["Data"] == "batches.csv" and "does not hold its rows" in str(loaded)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 1", {}),
        ("log(y) ~ C(A) * `x 1`", {}),
        ("y ~ A + B[A]&Random", {"method": "ems"}),
        ("k ~ `x 1`", {"family": "poisson"}),
        ("k ~ `x 1`", {"family": "ordinal"}),
        ("Surv(y, k > 0) ~ C(B)", {"method": "cox"}),
    ],
)
def test_every_kind_of_model_has_a_whole_report(formula, options):
    data = NESTED.assign(k=np.arange(24) ** 2 % 5 % 3, **{"x 1": np.sin(np.arange(24))})
    page = linfit.fit(formula, data, **options).report()._repr_html_()
    assert "Summary of fit" in page and "Plot: Residuals" in page and "left out" not in page.lower()


def test_word_has_real_tables_with_text_as_text(model, tmp_path):
    means = model.lsmeans("A")
    Report("Trial <1>", [("Site", "{North}")], [means.format(["estimate (lower, upper)"], 2)]).export(
        tmp_path / "a.docx"
    )
    file = docx.Document(tmp_path / "a.docx")
    (head, *rows), merged = (
        ([cell.text for cell in row.cells] for row in file.tables[0].rows),
        "{:.2f} ({:.2f}, {:.2f})",
    )
    assert head == ["A", "Estimate (95% CI)"]
    assert rows == [
        [level, merged.format(*row)] for level, row in means.table[["estimate", "lower", "upper"]].iterrows()
    ]
    assert [paragraph.text for paragraph in file.paragraphs[:3]] == ["Trial <1>", "Site\t{North}", "LS-means of A"]
    assert len(file.inline_shapes) == 1


def test_a_wide_table_turns_the_page_and_a_wider_one_continues_below(tmp_path):
    wide, wider = (Result("T", pd.DataFrame(np.full((1, count), 1.25))) for count in (14, 30))
    Report("", [], [Result("T", pd.DataFrame({"n": [1]})), wide, wider]).export(tmp_path / "a.docx")
    file = docx.Document(tmp_path / "a.docx")
    assert [page.page_width > page.page_height for page in file.sections] == [False, True]
    assert [len(table.columns) - 1 for table in file.tables[:2]] == [1, 14]
    assert sum(len(table.columns) - 1 for table in file.tables[2:]) == 30
    room = file.sections[1].page_width - 2 * file.sections[1].left_margin
    assert all(sum(column.width for column in table.columns) <= room for table in file.tables)


def test_a_heading_stays_on_the_page_of_its_wide_table(tmp_path):
    Report("Trial", [("Site", "North")], [Result("T", pd.DataFrame(np.full((1, 14), 1.25)))]).export(
        tmp_path / "a.docx"
    )
    assert [page.page_width > page.page_height for page in docx.Document(tmp_path / "a.docx").sections] == [True]


@pytest.mark.skipif(not shutil.which("soffice"), reason="needs LibreOffice")
def test_libreoffice_reads_the_same_table_from_word_and_rtf(model, tmp_path):
    means = model.lsmeans("A").format(["estimate", "p"], 3, title=LEVELS[0], notes=[LEVELS[1]])
    paths = [tmp_path / "word.docx", tmp_path / "rich.rtf"]
    for path in paths:
        means.export(path)
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = [
        "soffice",
        profile,
        "--headless",
        "--convert-to",
        "txt:Text (encoded):UTF8",
        "--outdir",
        tmp_path,
        *paths,
    ]
    subprocess.run(command, capture_output=True, timeout=300, check=True)
    cells = [
        cell for row in zip(*([head, *cells] for head, cells in shown(means).items()), strict=True) for cell in row
    ]
    for path in paths:
        text = path.with_suffix(".txt").read_text("utf-8-sig")
        assert [part for part in re.split("[\t\n]", text) if part.strip()] == [LEVELS[0], *cells, LEVELS[1]]


@pytest.mark.parametrize(
    ("suffix", "module", "package"), [("docx", "docx", "python-docx"), ("rtf", "rtflite", "rtflite")]
)
def test_a_missing_package_is_named(suffix, module, package, model, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(LinfitError, match=f"pip install {package}"):
        model.anova().export(tmp_path / f"a.{suffix}")
