"""The DATA step. Expected values are worked out by hand from the rules of SAS's language reference."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import linfit
from linfit import LinfitWarning
from linfit.sas.datastep import by_column

A = pd.DataFrame({"id": [1, 1, 2, 4], "x": [10, 20, np.nan, 40], "t": ["p", "qq", None, "p"]})
B = pd.DataFrame({"id": [1, 3, 4, 4], "y": [5, 6, 7, 8]})


def made(program, name="d", **data):
    frame = linfit.run_sas(program, {"a": A, "b": B, **data}).datasets[name]
    return frame.astype(object).where(frame.notna(), None).to_dict("list")


def value(expression):
    return made(f"data d; length s $ 5; s = 'ab'; m = .; v = {expression}; keep v;")["v"][0]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-2**2 + 2**-1 * 3", -2.5),
        ("2**3**2", 512),
        ("m + 1", None),
        ("m**0", None),
        ("(m < -1e300) + 2*(m = .) + 4*(m <= m) + 8*(m > 0) + 16*(m ^= 1)", 23),
        ("1 < 2 < 2", 0),
        ("not m and 3 | 0", 1),
        ("(2 <> 5) + (2 >< 5)", 7),
        ("(3 in (1:4)) + (3.5 in (1:4)) + ('b' not in ('a', 'c'))", 2),
        ("s || 'c'", "ab   c"),
        ("trim(s) !! 'c'", "abc"),
        ("(s = 'ab') + (s =: 'a') + (s < 'b')", 3),
        ("'1' + 2", 3),
        ("'n' || 5", "n           5"),
        ("sum(1, m, 2) + mean(of m m) * 0", None),
        ("sum(1, m, 2) * 10 + n(1, m) + nmiss(m, m) / 10", 31.2),
        ("max(m, -1) + min(m, 4) + median(1, 9, 2, m)", 5),
        ("round(2.5) + round(-0.125, 0.01) + round(1.005, .01)", 3.88),
        ("mod(-7, 3) + int(-2.5) + floor(0.3 / 0.1) + ceil(1.2)", 2),
        ("std(1, 2, 3) + comb(5, 2) + fact(4)", 35),
        ("ifn(m, 1, 2) + ifn(m, 1, 2, 30) + coalesce(m, 100)", 132),
        ("compress(' a 1-b', ' -') || compress('a1b2', , 'kd')", "a1b12"),
        ("scan('one, two.three', -2) || upcase(substr('abc', 2))", "twoBC"),
        ("catx('-', ' a ', 1.50, ' ', s) || cats(1, ' b')", "a-1.5-ab1b"),
        ("length(s) + 10*index('banana', 'na') + 100*countw('a b,c')", 332),
        ("tranwrd('a-b', '-', '+') || translate('abc', 'x', 'b') || propcase('de fg')", "a+baxcDe Fg"),
        (
            "put(3.14159, 6.2) || put(7, z3.) || put(1234.5, comma8.1) || put(0.125, percent7.1)",
            "  3.14007 1,234.5 12.5%",
        ),
        ("put(2.5, 1.) || put(1/3, best6.) || put(0.00001, pvalue6.4)", "30.3333<.0001"),
        ("input('1,200', comma5.) + input('123', 3.1)", 1212.3),
        ("'01jan1960'd + mdy(1, 31, 1961) + input('02/01/60', mmddyy8.)", 427),
        ("put('29feb2020'd, yymmdd10.) || put(0, date9.) || put(weekday(0), 1.)", "2020-02-2901JAN19606"),
        ("probit(.975)", stats.norm.ppf(0.975)),
        ("probchi(3, 2) + probf(2, 3, 9, 1.5)", stats.chi2.cdf(3, 2) + stats.ncf.cdf(2, 3, 9, 1.5)),
        (
            "finv(.9, 3, 9) + tinv(.9, 5) + cinv(.9, 4)",
            stats.f.ppf(0.9, 3, 9) + stats.t.ppf(0.9, 5) + stats.chi2.ppf(0.9, 4),
        ),
        ("cdf('binomial', 2, .5, 4) + pdf('Poisson', 0, 2) + probbnml(.5, 4, 2)", 22 / 16 + np.exp(-2)),
        ("quantile('normal', .5, 10, 2) + sdf('t', 0, 7)", 10.5),
    ],
)
def test_expressions(expression, expected):
    assert value(expression) == (pytest.approx(expected) if isinstance(expected, float) else expected)


def test_random_numbers_are_those_of_the_documented_generator():
    first = 397204094 / (2**31 - 1)
    second = 397204094**2 % (2**31 - 1) / (2**31 - 1)
    assert made("data d; u = ranuni(1); v = ranuni(99);") == {"u": [first], "v": [second]}
    assert value("rannor(1)") == pytest.approx(np.sqrt(-2 * np.log(first)) * np.cos(2 * np.pi * second))


@pytest.mark.parametrize(
    ("program", "expected"),
    [
        ("set a; if x > 15; n = _n_; keep n", {"n": [2, 4]}),
        ("set a; if x < 15 then g = 'low'; else if x < 30 then g = 'mid'; keep g", {"g": ["low", "mid", "low", None]}),
        (
            "set a; total + x; retain top; top = max(top, x); keep total top",
            {"total": [10, 30, 30, 70], "top": [10, 20, 20, 40]},
        ),
        (
            "set a; before = lag(x); if id = 1 then odd = lag(x); keep before odd",
            {"before": [None, 10, 20, None], "odd": [None, 10, None, None]},
        ),
        ("set a; by id; if first.id then n = 0; n + 1; if last.id; keep id n", {"id": [1, 2, 4], "n": [2, 1, 1]}),
        (
            "set a(in=p keep=id) b(obs=1); from = p",
            {"id": [1, 1, 2, 4, 1], "y": [None] * 4 + [5], "from": [1, 1, 1, 1, 0]},
        ),
        ("set a b; by id; keep id y", {"id": [1, 1, 1, 2, 3, 4, 4, 4], "y": [None, None, 5, None, 6, None, 7, 8]}),
        ("set b a(obs=2); if id = 1 and y = . then y = _n_; keep y", {"y": [5, 6, 7, 8, 5, 5]}),
        ("merge a b; by id; keep x y", {"x": [10, 20, None, None, 40, 40], "y": [5, 5, None, 6, 7, 8]}),
        ("merge a(in=p) b(in=q); by id; if p and q; y = y + 1; keep y", {"y": [6, 7, 8, 9]}),
        ("merge a(obs=2) b(firstobs=2); keep id x", {"id": [3, 4, 4], "x": [10, 20, None]}),
        ("if _n_ = 1 then set b(keep=y); set a end=z; last = z; keep y last", {"y": [5] * 4, "last": [0, 0, 0, 1]}),
        ("do k = n to 1 by -2; set b point=k nobs=n; output; end; stop; keep y", {"y": [8, 6]}),
        ("do until (last.id); set b; by id; s = sum(s, y); end; keep s", {"s": [5, 6, 15]}),
        ("set b(rename=(y=z) where=(z > 6)); rename z=w; drop id", {"w": [7, 8]}),
        ("set b; where y ne 5; n = _n_; if n = 3 then stop; keep y", {"y": [6, 7]}),
        ("do i = 1, 5 to 6, 9 while (i < 0); output; end", {"i": [1, 5, 6]}),
        ("do i = 1 to 9; if i = 2 then continue; if i = 4 then leave; s + i; end", {"i": [4], "s": [4]}),
        ("do i = 1 to 3; end; j = 0; do while (j < 2); j + 1; end", {"i": [4], "j": [2]}),
        (
            "array v{2, 2} (1 2 2*5); array w{0:1} _temporary_ (7 8); s = v{2, 1} + w[1] + sum(of v{*}); keep s",
            {"s": [26]},
        ),
        ("set a(obs=1); array n _numeric_; do over n; n = -n; end; drop t", {"id": [-1], "x": [-10]}),
        ("set b; select (id); when (1, 3) k = 'a'; otherwise; end; keep k", {"k": ["a", "a", None, None]}),
        ("array x(2); x(2) = 1; title = 2; drop x1", {"x2": [1], "title": [2]}),
        ("retain z y; set b(obs=1); z = 1; call missing(id)", {"z": [1], "y": [5], "id": [None]}),
        ("x1 = 1; x2 = 2; q = 4; s = sum(of x:) + sum(of x2--q) + sum(of x1-x2); keep s", {"s": [12]}),
    ],
)
def test_statements(program, expected):
    assert made(f"data d; {program};") == expected


def test_several_data_sets_each_take_their_own_options():
    program = "data d(keep=y) e(where=(y > 7)); set b; if id = 1 then output d; else output e;"
    assert made(program) == {"y": [5]}
    assert made(program, "e") == {"id": [4], "y": [8]}


def test_a_length_is_set_by_first_mention_and_kept_by_later_steps():
    with pytest.warns(LinfitWarning, match="keeps 2 characters, which cuts long"):
        assert made("data c; g = 'no'; data d; set c; g = 'long';") == {"g": ["lo"]}


@pytest.mark.parametrize(
    ("program", "message", "expected"),
    [
        ("set b(obs=2); v = log(y - 5); keep v;", "log has no numeric result once", [None, 0]),
        ("set b(obs=2); v + 1; v = v / (y - 5); keep v;", "/ has no numeric result once", [None, 1]),
        ("length v 3; v = 8193;", "loses digits in 3 bytes", [8192]),
        ("set b(obs=1); v = why; keep v;", "nothing gives why a value", [None]),
        ("input v; cards;\n1\n1,5\n;", "Line 3: v is numeric", [1, None]),
        ("input v w @@; drop w; cards;\n1 2 3\n;", "middle of a row", [1]),
    ],
)
def test_what_sas_notes_in_its_log_is_a_warning(program, message, expected):
    with pytest.warns(LinfitWarning, match=message):
        assert made(f"data d; {program}") == {"v": expected}


def test_dsd_removes_single_quotes_too():
    assert made("data d; infile cards dsd; input g $ y; cards;\n'Variety1',1\n'a,''b',2\n;")["g"] == [
        "Variety1",
        "a,'b",
    ]


def test_input_takes_dates_lines_and_arrays():
    found = made("data d; array v{2}; input #2 v{*} #1 day date9. +1 pay dollar6.; cards;\n02jan1960 $1,200\n3 4\n;")
    assert found == {"v1": [3], "v2": [4], "day": [1], "pay": [1200]}


def test_put_writes_to_the_log():
    output = linfit.run_sas("data _null_; x = 1/8; t = 'a'; put x= 5.2 t 'end' / @3 x; %put done;")
    assert sorted(output.log) == ["  0.125", "done", "x=0.13 a end"]
    assert "x=0.13 a end" in str(output)


def test_the_caller_s_columns_become_sas_values_and_are_not_changed():
    given = pd.DataFrame(
        {
            "day": pd.to_datetime(["1960-01-03", None]),
            "dose": pd.Categorical(["low", "high"], ["low", "high"]),
            "ok": [True, False],
            "n": [1.5, 2.5],
        }
    )
    before = given.copy()
    frame = linfit.run_sas("data d; set given; next = day + ok;", {"given": given}).datasets["d"]
    assert frame["next"].tolist()[0] == 3
    assert frame["dose"].cat.categories.tolist() == ["low", "high"]
    frame.loc[0, "n"] = 0
    pd.testing.assert_frame_equal(given, before)


NUMBER = st.recursive(
    st.sampled_from(["x", "id", "y", "u", "_n_", "2", ".", "length(t)", "(t = 'p')", "(g < t)"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "/", "**", "<", "=", "and", "or"]), inner)
        | st.builds("{}({})".format, st.sampled_from(["log", "not", "round", "missing", "median"]), inner)
        | st.builds("sum({}, {})".format, inner, inner)
    ),
    max_leaves=4,
)
STATEMENT = st.recursive(
    st.builds("{} = {};".format, st.sampled_from(["u", "id"]), NUMBER)
    | st.builds("g = {};".format, st.sampled_from(["t", "t || 'z'", "put(id, 1.)", "upcase(g)"]))
    | st.builds("if {};".format, NUMBER),
    lambda inner: st.builds("if {} then do; {} end; else do; {} end;".format, NUMBER, inner, inner),
    max_leaves=3,
)


@pytest.mark.filterwarnings("ignore::linfit.LinfitWarning")
@settings(max_examples=60)
@given(st.lists(STATEMENT, min_size=1, max_size=3), st.sampled_from(["a", "a b", "a(obs=1)", "a(obs=0)"]))
def test_whole_columns_and_single_rows_give_the_same(statements, sources):
    program = f"data d; length g $ 2; set {sources}; {' '.join(statements)}"
    on_columns = made(program)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(by_column, "suits", lambda step: False)
        assert made(program) == on_columns
