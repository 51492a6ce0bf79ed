"""The formula table of the manual, and what a bad formula is told."""

import contextlib
import string

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from linfit import LinfitError
from linfit.formula.expand import parse_effect, parse_formula
from linfit.formula.terms import Effect


def described(text, columns=()):
    formula = parse_formula(text, columns)
    terms = [
        term.label if isinstance(term, Effect) else f"({' + '.join(s.label for s in term.slopes)} | {term.group.label})"
        for term in formula.terms
    ]
    return " ".join(["1"] * formula.intercept + terms).replace("Intercept", "1")


# The fixed terms are those of R's terms(formula, keep.order = TRUE).
@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("A + B", "1 A B"),
        ("A*B*C", "1 A B A:B C A:C B:C A:B:C"),
        ("A/B/C", "1 A A:B A:B:C"),
        ("(A + B)/C", "1 A B A:B:C"),
        ("B %in% A + A", "1 B:A A"),
        ("(A + B + C)^2", "1 A B C A:B A:C B:C"),
        ("(A + B)**5", "1 A B A:B"),
        ("A*B - B:A", "1 A B"),
        ("A:B + B:A + A:A", "1 A:B A"),
        ("A - 1", "A"),
        ("-1 + A", "A"),
        ("0 + A", "A"),
        ("0 + A + 1", "1 A"),
        ("(A - 1) + B", "A B"),
        ("1", "1"),
        (".", "1 a b c"),
        (".^2 - a:b", "1 a b c a:c b:c"),
        (". + (1 | c)", "1 a b (1 | c)"),
        ("A + B[A] + C[B A]", "1 A B[A] C[B,A]"),
        ("C[B, A] + D:B[A] + x[A]", "1 C[B,A] D:B[A] x[A]"),
        ("C[B[A]] + (D + E)[A]", "1 C[B,A] D[A] E[A]"),
        ("A*B[A]", "1 A B[A]"),
        ("A + B[A]&Random", "1 A (1 | B[A])"),
        ("A + B[A]&変量効果", "1 A (1 | B[A])"),
        ("A + Blk&Random + A*Blk&Random", "1 A (1 | Blk) (1 | A:Blk)"),
        ("A*Blk & random + A", "1 (1 | Blk) (1 | A:Blk) A"),
        ("A + A&Random", "1 A (1 | A)"),
        ("{x*z} + Q('my x') + offset(log(n))", "1 {x*z} my x"),
        ("C(A, contr.sum):x + relevel(factor(B), 'b')", "1 A:x B"),
        ("(1 | g/h/k)", "1 (1 | g) (1 | h[g]) (1 | k[h,g])"),
        ("(1 | g:h)", "1 (1 | g:h)"),
        ("(x | g)", "1 (1 + x | g)"),
        ("(0 + x | g) + (-1 + z | h)", "1 (x | g) (z | h)"),
        ("(x || g)", "1 (1 | g) (x | g)"),
        ("C(A) + factor(B):x", "1 A B:x"),
        ("I(x^2) + I(x ** 2) + bs(x, df=4) + I(x^-1)", "1 I(x^2) bs(x, df=4) I(x^-1)"),
        ("C + C(B) + I + yield + Plant.height + 薬剤", "1 C B I yield Plant.height 薬剤"),
        ("`dose (mg)` + log(`dose (mg)` + 1)", "1 dose (mg) log(`dose (mg)` + 1)"),
    ],
)
def test_expansion(right, expected):
    assert described(f"y ~ {right}", ["y", "a", "b", "c"]) == expected


@pytest.mark.parametrize(
    ("term", "structure", "times", "group"),
    [
        ("un(visit | s)", "us", ["visit"], []),
        ("arh1(visit | arm / s)", "ar1h", ["visit"], ["arm"]),
        ("ante1(C(visit) | s)", "adh", ["visit"], []),
        ("sp_exp(u, v | s)", "sp_exp", ["u", "v"], []),
    ],
)
def test_residual_terms(term, structure, times, group):
    spec = parse_formula(f"y ~ A + {term}").residual
    assert (spec.structure, [t.value for t in spec.times], [g.value for g in spec.group]) == (structure, times, group)
    assert [node.value for node in spec.subject] == ["s"]


def test_what_makes_a_factor():
    formula = parse_formula("y ~ x[A] + C(B) + D&Random + (z | g) + us(t | s) + w")
    assert {node.value for node in formula.factors} == {"A", "B", "D", "g", "s"}


def test_spellings_of_one_effect():
    assert parse_effect("A*B").key == parse_effect("B:A").key == parse_effect("B[A]").key


@pytest.mark.parametrize(
    ("text", "marked", "advice"),
    [
        ("y ~ A + * B", "*", "A term is missing"),
        ("y ~ A B", "B", "backticks"),
        ("y ~ (A + B", "(", "never closed"),
        ("y ~ A + B]", "]", "closes nothing"),
        ("y ~ A + `B", "`", "never closed"),
        ("y ~ d$x", "$", "backticks"),
        ("y ~ x + x^2", "x^2", "I(x^2)"),
        ("y ~ (A + B)^0.5", "0.5", "whole number"),
        ("y ~ (A - 1)/x", "1", "intercept is set outside"),
        ("y ~ 2*A", "2", "not a term"),
        ("y ~ A&Fixed", "Fixed", "Only Random"),
        ("y ~ fa(env | gen)", "fa(env | gen)", "fa(visit | subject, 2)"),
        ("y ~ ar1(t | s, 2)", "ar1(t | s, 2)", "ar1(visit | subject)"),
        ("y ~ ar1(r | s):ar1(c | g)", "ar1(r | s):ar1(c | g)", "same subject"),
        ("y ~ us(1 + x | s)", "us(1 + x | s)", "&Random"),
        ("y ~ C(A, contr.sum) + C(A, Helmert):x", "C(A, Helmert)", "two codings"),
        ("y ~ C(A, contr.odd)", "contr.odd", "Choose from"),
        ("y ~ x*(1 | g)", "1 | g", "cannot be crossed"),
        ("y ~ x + 1 | g", "x + 1 | g", "own parentheses"),
        ("y ~ (1 | 1)", "1", "grouping factor"),
        ("y ~ x + C(x)", "C(x)", "I(x) + C(x)"),
        ("y ~ C(A, ref='b')", "ref='b'", "takes contrasts=, levels="),
        ("y ~ A[A]", "A[A]", "nested in itself"),
        ("y ~ ar2(t | s)", "ar2(t | s)", "Choose from"),
        ("y ~ us(t, u | s)", "us(t, u | s)", "us(visit | subject)"),
        ("y + z ~ A", "y + z", "fit_by"),
        ("y ~ A + y", "y", "also a term"),
        ("A + B", "A + B", "needs a response"),
    ],
)
def test_an_error_points_at_its_token(text, marked, advice):
    with pytest.raises(LinfitError) as caught:
        parse_formula(text)
    message, line, marks = str(caught.value).splitlines()
    assert advice in message
    assert line[marks.index("^") : len(marks)] == marked


def test_the_mark_allows_for_wide_characters():
    with pytest.raises(LinfitError) as caught:
        parse_formula("収量 ~ 薬剤 + * B")
    assert str(caught.value).splitlines()[-1] == " " * (4 + 14) + "^"


@pytest.mark.parametrize(
    ("right", "limit"),
    [
        (f"({'+'.join(string.ascii_lowercase.replace('y', 'Y'))})^26", "2,000 terms"),
        ("*".join(string.ascii_uppercase), "2,000 terms"),
        ("+".join(f"x{i}" for i in range(2500)), "2,000 terms"),
        ("(" * 60 + "A" + ")" * 60, "50 deep"),
        ("I(" + "-" * 5000 + "x)", "deep"),
        (":".join(["A"] * 3000), "deep"),
        ("A + " * 6000 + "A", "20,000"),
    ],
    ids=["power", "product", "sum", "brackets", "signs", "chain", "length"],
)
def test_limits(right, limit):
    with pytest.raises(LinfitError, match=limit):
        parse_formula(f"y ~ {right}")


def test_a_long_sum_is_within_the_limits():
    assert len(parse_formula("y ~ " + " + ".join(f"x{i}" for i in range(1900))).terms) == 1900


PIECES = [*"~+-*/:^|&,=<()[]. `'", "||", "A", "B", "x", "y", "0", "1", "2", "1e999", "C", "I(", "us(", "Random", "(1|"]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=12), st.sampled_from(["y ~ ", "y ~ A + ", ""]))
def test_damaged_text_gives_a_formula_or_our_error(pieces, start):
    text = start + "".join(pieces)
    with contextlib.suppress(LinfitError):
        assert parse_formula(text, ["A", "B"]).text == text
