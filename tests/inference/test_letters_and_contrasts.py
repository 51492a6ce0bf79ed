"""Connecting letters, and the named families of contrasts."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import linfit
from linfit import LinfitError
from linfit.inference.lsmeans.contrasts import orthogonal_polynomials
from linfit.inference.lsmeans.letters import letter_sets


def one_way(means, sizes, seed=0):
    levels = np.repeat(np.arange(len(means)), sizes)
    y = np.asarray(means, float)[levels] + np.random.default_rng(seed).normal(size=len(levels))
    return linfit.fit("y ~ C(A)", {"y": y, "A": levels}).lsmeans("A")


@given(
    st.lists(st.tuples(st.floats(0, 5), st.integers(2, 30)), min_size=2, max_size=12),
    st.sampled_from(["none", "tukey", "holm", "fdr", "scheffe"]),
    st.sampled_from([0.01, 0.2]),
)
def test_levels_share_a_letter_exactly_when_they_do_not_differ(groups, method, alpha):
    means = one_way(*zip(*groups, strict=True))
    letters, pairs = means.letters(method, alpha=alpha).table["letters"], means.diff(method).table
    shared = [bool(set(letters[i]) & set(letters[j])) for i, j in combinations(range(len(groups)), 2)]
    assert shared == list(pairs.get("p_adj", pairs["p"]) >= alpha)


@given(st.integers(1, 14), st.floats(0, 1), st.integers(0, 1000))
def test_any_pattern_is_covered_without_a_spare_letter(size, density, seed):
    upper = np.triu(np.random.default_rng(seed).random((size, size)) < density, 1)
    alike = upper | upper.T | np.eye(size, dtype=bool)
    sets = letter_sets(alike)
    assert ((sets.T @ sets) == alike).all()
    for row in range(len(sets)):
        rest = np.delete(sets, row, axis=0)
        assert ((rest.T @ rest) != alike).any()


def test_letters_run_from_the_largest_mean():
    data = {"A": list("ppqqrrss"), "y": np.repeat([0, 3, 6, 20], 2) + np.tile([-1, 1], 4)}
    table = linfit.fit("y ~ A", data).lsmeans("A").letters().table  # the least significant difference is 3.93
    assert list(table.columns) == ["estimate", "letters"]
    assert list(table["letters"].items()) == [("s", "A"), ("r", "B"), ("q", "BC"), ("p", "C")]


def test_more_letters_than_the_alphabet_has():
    letters = one_way(100 * np.arange(60), 2).letters("tukey").table["letters"]
    assert letters.nunique() == 60 and list(letters.iloc[[0, 26, 52]]) == ["A", "a", "A2"]


def test_no_letter_without_an_estimate_or_a_test(empty_cell):
    table = empty_cell.lsmeans("A").letters("tukey").table
    assert table.index[-1] == "a1" and table["letters"].iloc[-1] == "" and table["letters"].iloc[:-1].all()
    with pytest.warns(linfit.LinfitWarning, match="saturated"):
        result = one_way([1, 2, 3], 1).letters("tukey")
    assert not result.table["letters"].any() and "no letters" in result.notes[0]


def test_letters_within_slices(ancova):
    table = ancova.slice("A:B", by="B").letters("tukey").table.loc["b1"]
    assert table["letters"].equals(ancova.lsmeans("A", at={"B": "b1"}).letters("tukey").table["letters"])


def test_whole_number_polynomials():
    """The coefficients of emmeans's poly.emmc(1:5)."""
    expected = [[-2, -1, 0, 1, 2], [2, -1, -2, -1, 2], [-1, 2, 0, -2, 1], [1, -4, 6, -4, 1]]
    assert orthogonal_polynomials(np.arange(1, 6) / 10, 4).tolist() == expected


@given(st.lists(st.integers(-50, 50), min_size=2, max_size=8, unique=True))
def test_polynomials_are_orthogonal_to_lower_powers(levels):
    x = np.array(levels, float)
    rows = orthogonal_polynomials(x + 1e6, len(x) - 1)
    products = rows @ np.linalg.qr(np.vander((x - x.mean()) / np.ptp(x), increasing=True))[0]
    assert_allclose(np.abs(products) / np.linalg.norm(rows, axis=1)[:, None], np.eye(len(x))[1:], atol=1e-7)


def test_levels_written_as_text_keep_their_values(trial):
    data = trial.assign(text=(5 * trial.dose).astype(str))  # sorted as 0, 15, 45, 5
    by_text = linfit.fit("y ~ text", data).lsmeans("text").contrast("poly").table
    by_value = linfit.fit("y ~ C(dose)", data).lsmeans("dose").contrast("poly").table
    pd.testing.assert_frame_equal(by_text, by_value)


@pytest.mark.parametrize("kind", ["poly", "consecutive", "effect"])
def test_a_full_family_tests_the_term(ancova, kind):
    joint = ancova.lsmeans("A").contrast(kind).joint_test().table
    assert_allclose(joint[["df", "F"]].iloc[0], ancova.anova().table.loc["A", ["df", "F"]].astype(float))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.lsmeans("A").contrast("polly"), "Did you mean 'poly'"),
        (lambda m: m.lsmeans("A").contrast("poly", degree=4), "from 1 to 3"),
        (lambda m: m.lsmeans("A").contrast("effect", degree=1), "degree= belongs"),
        (lambda m: m.lsmeans("A:B").contrast("poly"), "one factor"),
        (lambda m: m.lsmeans().contrast("effect"), "nothing to compare"),
        (lambda m: m.lsmeans("A").letters("dunnett"), "Letters need all pairs"),
    ],
)
def test_refusals(ancova, call, message):
    with pytest.raises(LinfitError, match=message):
        call(ancova)


def test_letters_can_stand_beside_the_limits(ancova):
    means = ancova.lsmeans("A", raw=True, alpha=0.1)
    letters = means.letters("tukey", limits=True)
    columns = ["estimate", "se", "df", "lower", "upper", "n", "raw_mean"]
    assert list(letters.table) == [*columns, "letters"]
    assert letters.table[columns].sort_index().equals(means.table[columns])
    assert letters.table["letters"].equals(means.letters("tukey").table["letters"])
    sliced = ancova.slice("A:B", by="B", alpha=0.1).letters(limits=True)
    assert sliced.table["upper"].swaplevel().sort_index().equals(ancova.lsmeans("A:B", alpha=0.1).table["upper"])
    assert letters.level == sliced.level == 0.9


@pytest.mark.parametrize(
    "written",
    [
        lambda days: pd.to_timedelta(days, "D"),
        lambda days: (pd.Timestamp("2024-03-29") + pd.to_timedelta(days, "D")).tz_localize("Europe/Berlin"),
    ],
)
def test_polynomials_count_gaps_in_dates_and_durations_as_in_numbers(written):
    days = [0, 1, 3, 7] * 3
    y = np.random.default_rng(0).normal(size=12)
    tables = [
        linfit.fit("y ~ C(t)", pd.DataFrame({"y": y, "t": t})).lsmeans("t").contrast("poly").table
        for t in (days, written(days))
    ]
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize("family", ["poly", "consecutive"])
def test_a_trend_over_numbered_labels_in_alphabetical_order_warns(family):
    labels = ["Day 4", "Day 8", "Day 12"]
    data = pd.DataFrame({"t": labels * 2, "y": [1, 2, 3, 1.1, 2.2, 3.1]})
    with pytest.warns(linfit.LinfitWarning, match="Day 12, Day 4, Day 8"):
        linfit.fit("y ~ t", data).lsmeans("t").contrast(family)
    ordered = data.assign(t=pd.Categorical(data["t"], labels))
    assert linfit.fit("y ~ t", ordered).lsmeans("t").contrast(family).table["estimate"].iloc[0] > 0
