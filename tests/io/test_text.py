"""Delimited text as people save it. Expected values are the cells that each test writes."""

import bz2
import gzip
import lzma
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import linfit
from linfit import LinfitError, LinfitWarning
from linfit.io import delimited

CLEAN = "drug,dose,y\nold,10,1.5\nnew,20,1234.25\nold,30,\nnew,10,-0.5\n"
EXPECTED = pd.DataFrame({"drug": ["old", "new"] * 2, "dose": [10, 20, 30, 10], "y": [1.5, 1234.25, np.nan, -0.5]})


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "data.csv"

    def read_content(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return linfit.read(path, **options)

    return read_content


def assert_same(found, expected=EXPECTED):
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


QUIET = {
    "clean": CLEAN,
    "mark": "\ufeff" + CLEAN,
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line feed": CLEAN.rstrip(),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "semicolons": CLEAN.replace(",", ";"),
    "declared": "sep=:\n" + CLEAN.replace(",", ":"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": "drug  dose       y\n old    10     1.5\n new    20 1234.25\n old    30       .\n new    10    -0.5\n",
    "stray spaces": CLEAN.replace(",", " ,\u3000").replace("old", "\u00a0old"),
    "empty rows": "\n\n" + CLEAN.replace("\nold", "\n,,\n\nold") + ",,\n",
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "NA": CLEAN.replace("30,", "30,NA"),
    "dot": CLEAN.replace("30,", "30, ."),
    "full width": CLEAN.replace("1234.25", "１２３４．２５").replace("20", "２０").replace("-", "−"),
    "spaced thousands": CLEAN.replace("1234", "1\u202f234"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("kind", QUIET)
def test_what_the_file_makes_plain_needs_no_warning(read, kind):
    assert_same(read(QUIET[kind]))


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (CLEAN.replace(",", ";").replace(".", ","), "decimal commas: '1,5' on line 2", {"decimal": ","}),
        (CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"), "decimal commas", {"decimal": ","}),
        (CLEAN.replace(",", " ").replace(".", ",").replace("30 ", "30 ."), "decimal commas", {"decimal": ","}),
        (CLEAN.replace("1234.25", '"1,234.25"'), "'1,234.25' on line 3 is 1234.25", {"decimal": "."}),
        ("Trial 7\n" + CLEAN, "line 2, below the title 'Trial 7'", {"header": 2}),
        ("Trial 7,,\n,,\n" + CLEAN, "line 3", {"header": 3}),
        ("Trial 7, spring, north field\n\n" + CLEAN, "line 3", {"header": 3}),
        ("Trial 7\nYear:,2024\n" + CLEAN, "line 3", {"header": 3}),
        ("# made on Monday, by hand\n" + CLEAN, "line 2", {"skip": [1]}),
        (CLEAN + "\nSource: the laboratory,,\n", "remarks.*line 7", {"skip": 7}),
    ],
)
def test_a_guess_is_reported_and_its_option_settles_it(read, content, message, options):
    with pytest.warns(LinfitWarning, match=message) as caught:
        frame = read(content)
    assert_same(frame)
    assert caught[0].filename == __file__
    assert str(caught[0].message).removeprefix("data.csv: ") in frame.attrs["notes"]
    assert_same(read(content, **options))


@pytest.mark.parametrize(
    ("encoding", "levels"),
    [
        ("cp932", ["対照", "薬剤Ａ"]),
        ("cp932", ["男", "女"]),
        ("cp932", ["ｺﾝﾄﾛｰﾙ", "表"]),
        ("euc_jp", ["プラセボ", "薬"]),
        ("cp1252", ["Zürich", "Genève"]),
        ("cp1252", ["Québec", "Orléans"]),
        ("cp1252", ["5 µg", "20 °C"]),
        ("cp1252", ["farmer’s", "Ärzte"]),
    ],
)
def test_code_pages(read, encoding, levels):
    content = f"A,y\n{levels[0]},1\n{levels[1]},2\n".encode(encoding)
    with pytest.warns(LinfitWarning, match="encoding="):
        assert read(content)["A"].tolist() == levels
    assert read(content, encoding=encoding)["A"].tolist() == levels


def test_codes_and_levels_stay_what_they_are(read):
    frame = read("id,region,care,power,y\n001,NA,None,10²,1.10\n010,EU,null,10³,2.25\n100,NA,some,10²,3.50\n")
    assert frame.iloc[0].tolist() == ["001", "NA", "None", "10²", 1.1]
    assert read("id,y\n001,1\n010,2\n", numeric="id")["id"].tolist() == [1, 10]
    assert read("part,y\n1.10,1\n1.20,2\n", text="part")["part"].tolist() == ["1.10", "1.20"]


def test_a_final_zero_is_kept_in_a_column_that_is_named_like_a_code(read):
    with pytest.warns(LinfitWarning, match="named like a code and has '1.10' on line 2"):
        frame = read("part_code,acid,y\n1.10,1.10,1.5\n1.20,1.20,2.50\n")
    assert frame.to_dict("list") == {"part_code": ["1.10", "1.20"], "acid": [1.1, 1.2], "y": [1.5, 2.5]}


def test_long_whole_numbers_are_not_rounded(read):
    assert read("id,y\n9007199254740993,1\n5,2\n")["id"][0] == 9007199254740993
    with pytest.warns(LinfitWarning, match="too long"):
        assert read("id,y\n9007199254740993,1\n,2\n")["id"][0] == "9007199254740993"


@pytest.mark.parametrize(
    ("cells", "message", "options", "settled"),
    [
        ("1.1 1.10 1.2", "'1.1' on line 2 and '1.10' on line 3", {"numeric": "A"}, [1.1, 1.1, 1.2]),
        ("1.9 1.10 1.11", "'1.9' on line 2 and '1.10' on line 3", {"numeric": "A"}, [1.9, 1.1, 1.11]),
        ("drug Drug x", "'drug' on line 2 and 'Drug' on line 3", {"merge_case": True}, ["drug", "drug", "x"]),
        ("Aa AA aa", "merge_case", {"merge_case": False}, ["Aa", "AA", "aa"]),
        ("x x. z", "'x.' on line 3", {"merge_case": True}, ["x", "x", "z"]),
        ("1.5 n.d. 2.5", r"'n.d.' on line 3.*missing=\['n.d.'\]", {"missing": "n.d."}, [1.5, None, 2.5]),
        ("n.d. 1.5 2.5", "'n.d.' on line 2", {"text": "A"}, ["n.d.", "1.5", "2.5"]),
        ("1.5 (2.5) 3.5", "negative", {"numeric": "A"}, [1.5, -2.5, 3.5]),
        ("5% 7.5% 10%", "unit", {"numeric": "A"}, [5, 7.5, 10]),
        ("a . b", "'.' on line 3 was kept as a level", {"missing": "."}, ["a", None, "b"]),
        ("1/2/2024 3/2/2024 1/3/2024", "2024-02-01 or 2024-01-02", {"text": "A"}, None),
    ],
)
def test_a_doubtful_column_is_kept_as_written(read, cells, message, options, settled):
    content = "A,y\n" + "".join(f"{cell},{number}\n" for number, cell in enumerate(cells.split()))
    with pytest.warns(LinfitWarning, match=message):
        assert read(content)["A"].tolist() == cells.split()
    assert [None if pd.isna(cell) else cell for cell in read(content, **options)["A"]] == (settled or cells.split())


def test_fit_refuses_numbers_with_a_stray_cell(read):
    content = "x;y\n" + "".join(f"{n},5;{n % 3}\n" for n in range(12)).replace("4,5", "oops")
    with pytest.warns(LinfitWarning), pytest.raises(LinfitError, match="'oops'"):
        linfit.fit("y ~ x", read(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('A,y\na,"1,234"\nb,567\n', "'1,234' on line 2 may be 1234 or 1.234. Give decimal="),
        ("A;y\na;1.5\nb;2,5\n", "both '1.5' on line 2 and '2,5' on line 3"),
        ("A,y,y\na,1,2\n", "Columns 2, 3 are all named 'y'. Give names="),
        (CLEAN + CLEAN, r"repeated on line 6.*skip=\[6\]"),
        (CLEAN.replace("1.5", "1,5"), "Line 2 has 4 cells"),
        (CLEAN.replace("new,20", '"new,20'), "line 3 opens a quote"),
        (CLEAN.replace("y\n", "y\n,mg,kg\n"), r"Line 2 has text such as 'mg'.*skip=\[2\]"),
        (CLEAN + "Total,70,1235.25\n", r"Line 6 is labelled 'Total'. Give skip=\[6\]"),
        (CLEAN.partition("\n")[2], "header=0 and names="),
        ("A y z\na 1 2\nb 3\nc 4 5\nd 6 7\n", "Line 3 has 2 cells"),
        ('"A" "y"\n"1" "a" 1.5\n"2" "b" 2.5\n"3" "b" 2.5\n', "Line 2 has 3 cells"),
        ("A,y\nконтроль,1\n".encode("cp1251"), "Line 2 is not UTF-8.*encoding="),
        ("A,y\né,1\nü,2\n".encode() + b"\xe9,3\n", "UTF-8, but line 4"),
        (b"\x00\x01\x02\x00\x00\x00binary", "not text"),
        ("<html><table>", "HTML"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "not a readable gzip"),
        ("", "no table"),
        (" \n,,\n", "no table"),
    ],
)
def test_what_is_ambiguous_or_broken_is_an_error(read, content, message):
    with pytest.raises(LinfitError, match=message):
        read(content)


def test_the_options_that_errors_name(read):
    assert read('A,y\na,"1,234"\n', decimal=".")["y"][0] == 1234
    assert read('A,y\na,"1,234"\n', decimal=",")["y"][0] == 1.234
    assert list(read("A,y,y\na,1,2\n", names=["A", "y", "z"])) == ["A", "y", "z"]
    assert len(read(CLEAN + CLEAN, skip=[6])) == 8
    assert_same(read(CLEAN.partition("\n")[2], header=0, names=list(EXPECTED)))
    assert read("A,y\na,-99\nb,-99.0\nc,1\n", missing=[-99])["y"].isna().tolist() == [True, True, False]


def test_other_columns_decide_a_doubtful_mark(read):
    with pytest.warns(LinfitWarning, match="decimal commas"):
        assert read("x;n;y\n0,5;1.234;1,234\n").iloc[0].tolist() == [0.5, 1234, 1.234]
    with pytest.warns(LinfitWarning, match="may be 1.234 or 1234"):
        assert read("A;y\na;1.234\n")["y"][0] == 1.234
    assert read("A,y\na,1.234\n")["y"][0] == 1.234


def test_an_empty_line_does_not_make_the_header_a_title(read):
    assert read("A,y\n\na,NA\n\nb,1\n\nc,2\n")["A"].tolist() == ["a", "b", "c"]


def test_one_column(read):
    assert read("city name\nNew York\nParis\nRome\n")["city name"].tolist() == ["New York", "Paris", "Rome"]
    assert read("y\n1,5\n2,25\n", decimal=",")["y"].tolist() == [1.5, 2.25]


def test_short_lines_and_joined_lines_are_reported(read):
    with pytest.warns(LinfitWarning, match="Fewer than 3 cells on line 5"):
        assert read(CLEAN[:-6])["y"].isna().tolist() == [False, False, True, True]
    with pytest.warns(LinfitWarning, match="Quotes join lines 2 to 4"):
        assert len(read('A,y\n"a,1\nb,2\nc",3\nd,4\n')) == 2


def test_row_labels_flags_and_dates(read):
    frame = read(",ok,day,y\n0,TRUE,25/1/2024,1\n1,FALSE,3/2/2024,2\n")
    assert frame.iloc[1].tolist() == [1, False, "2024-02-03", 2]
    assert list(frame) == ["column1", "ok", "day", "y"]


@pytest.mark.parametrize(
    "options",
    [
        {"sheet": "a"},
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"delimiter": ";;"},
        {"decimal": "x"},
        {"header": -1},
        {"header": 99},
        {"skip": [0]},
        {"skip": [99]},
        {"names": ["a"]},
        {"text": ["dos"]},
        {"numeric": ["drug"]},
        {"text": "y", "numeric": "y"},
        {"merge_case": "no"},
    ],
    ids=str,
)
def test_no_option_is_ignored(read, options):
    with pytest.raises(LinfitError):
        read(CLEAN, **options)


def test_only_local_files(tmp_path):
    for path, message in [
        ("file:///a.csv", "only local"),
        (tmp_path, "folder"),
        (tmp_path / "a", "exist"),
        (3, "path"),
    ]:
        with pytest.raises(LinfitError, match=message):
            linfit.read(path)


def outcome(read, content, head=None):
    """The frame and its notes, or the error. With `head`, a file of a few lines is already large."""
    with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
        warnings.simplefilter("ignore", LinfitWarning)
        if head:
            patch.setattr(delimited, "HEAD_CHARACTERS", head)
        try:
            return read(content)
        except LinfitError as error:
            return str(error)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=30))
def test_numbers_are_exact(read, values):
    values = [0.012, *values] * 150
    content = "y\n" + "".join(f"{value!r}\n" for value in values)
    for head in (None, 1500):
        assert outcome(read, content, head)["y"].tolist() == values


def test_a_large_regular_file_takes_the_quick_way(read, monkeypatch):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"A": rng.choice(["a, b", "NA"], 9000), "n": rng.integers(-999, 999, 9000)})
    frame["y"] = rng.normal(size=9000) * 10.0 ** rng.integers(-200, 200, 9000)
    sizes, rows = [], delimited._rows
    monkeypatch.setattr(delimited, "_rows", lambda text, reading: sizes.append(len(text)) or rows(text, reading))
    assert_same(read(frame.to_csv(index=False)), frame)
    assert max(sizes) < 1.1 * delimited.HEAD_CHARACTERS


ODD_LINES = [
    "", ",,", "a,1", "a,1,2.5,4", "A,n,y", "a,007,1.5", "a,1,oops", "a,1,NA", "NA,,.", 'a,1,"1,234"', '"a\nb",1,2.5',
    "A,1,2.5", "Total,1,2.5", " a , 1 , 2.5 ", "a,1,１２", "# note", "a,1,1e999", "a,1,inf", "a,1,1_0", '"a,1,2',
    ",,NA",
    "a,1,True", "a,1,-nan", "a,1,0x10", "a,1,1e", "a,1,1d3", "Source of the data here,,", "a,1, NA", "a,1,1.5e 2",
]  # fmt: skip


@pytest.mark.parametrize("line", ODD_LINES)
def test_the_quick_way_agrees_with_the_careful_one(read, line):
    lines = ["A,n,y", *(f"{'ab'[n % 2]},{n % 7},{n / 16}" for n in range(150))]
    for position in (120, 151):
        content = "\n".join([*lines[:position], line, *lines[position:]]) + "\n"
        careful, quick = outcome(read, content), outcome(read, content, 600)
        if isinstance(careful, str):
            assert quick == careful
        else:
            assert_same(quick, careful)
            assert quick.attrs == careful.attrs


PIECES = [
    *',;\t|"\n\n\n\r .-#%e01239aA',
    "NA",
    "1,234",
    "1.5",
    "y",
    "日",
    "é",
    "\x01",
    "\x1f",
    "1/2/2024",
    "TRUE",
    "9" * 30,
]


@given(
    st.one_of(
        st.binary(max_size=60),
        st.lists(st.sampled_from(PIECES), max_size=50).map("".join),
        st.builds(lambda at, cut, new: CLEAN[:at] + new + CLEAN[at + cut :], *[st.integers(0, 50)] * 2, st.text()),
    )
)
def test_damaged_text_gives_a_frame_or_an_error(read, content):
    assert isinstance(outcome(read, content), pd.DataFrame | str)
