"""Sums of squares of types I to IV."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linear_reference import FEWER, R_DATA, R, cell_means_ss, factorial, sum_of_squares
from numpy.testing import assert_allclose

import linfit

SEEDS = st.integers(0, 10_000)
MODELS = [
    ["", "A", "B", "A:B"],
    ["A", "B", "A:B"],
    ["", "A", "B", "C", "A:B", "A:C", "B:C", "A:B:C"],
    ["", "A", "B", "C", "A:B", "A:C", "B:C"],
    ["", "A", "A:B", "A:B:C"],
    ["", "A", "A:B", "C", "A:C", "A:B:C"],
    ["", "A", "B", "A:B", "x", "A:x", "B:x"],
    ["", "A", "x", "z", "x:z", "A:x", "A:x:z"],
    ["A", "A:x"],
]


def sums(model, kind):
    return model.anova(kind).table[["df", "ss"]]


def without(data, *cells):
    return data[~(data.A + data.B).isin(cells)]


@pytest.mark.parametrize("terms", MODELS, ids="+".join)
@pytest.mark.parametrize(("empty", "weights"), [(0, None), (7, "w"), (13, None)])
def test_types_follow_their_definitions(terms, empty, weights):
    data, named = factorial(empty, (3, 4, 2), (2, 3), empty), [term for term in terms if term]
    model = linfit.fit(f"y ~ {' + '.join(named)}" + " - 1" * ("" not in terms), data, like="sas", weights=weights)
    for kind in (1, 2, 3):
        expected = [sum_of_squares(data, terms, term, kind, weights) for term in named]
        assert_allclose(sums(model, kind)[:-1], expected, rtol=1e-8, atol=1e-9)
    assert list(sums(model, 4).df) == list(sums(model, 3).df)


@pytest.mark.parametrize("formula", R["sums"])
@pytest.mark.parametrize("kind", [1, 2, 3])
def test_weighted_sums_agree_with_car(formula, kind):
    found, expected = sums(linfit.fit(formula, R_DATA, weights="w"), kind).ss.to_dict(), R["sums"][formula][str(kind)]
    if kind == 2 and "A:z" in found:
        # car adjusts A for all but A:z. For SAS, A:z does not contain A, so its type II of A is that of type III.
        expected = expected | {"A": R["sums"][formula]["3"]["A"]}
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("like", [None, "r", "sas", "jmp"])
def test_type_iv_compares_each_level_with_the_last_over_shared_cells(like):
    data = without(factorial(1, (3, 3), (2, 4)), "a1b3", "a2b2")
    rows = [
        {("a1", "b1"): 1, ("a1", "b2"): 1, ("a3", "b1"): -1, ("a3", "b2"): -1},
        {("a2", "b1"): 1, ("a2", "b3"): 1, ("a3", "b1"): -1, ("a3", "b3"): -1},
    ]
    result = linfit.fit("y ~ A*B", data, like=like).anova(4)
    assert result.table.ss["A"] == pytest.approx(cell_means_ss(data, ["A", "B"], rows))
    assert any("type IV hypothesis of A is one of several" in note for note in result.notes)


def test_a_level_that_shares_no_cell_with_the_last_is_compared_with_one_that_does():
    data = without(factorial(2, (4, 3), (2, 4)), "a1b3", "a4b1", "a4b2")
    rows = [
        {("a1", "b1"): 1, ("a1", "b2"): 1, ("a3", "b1"): -1, ("a3", "b2"): -1},
        {("a2", "b3"): 1, ("a4", "b3"): -1},
        {("a3", "b3"): 1, ("a4", "b3"): -1},
    ]
    found = sums(linfit.fit("y ~ A*B", data), 4).loc["A"]
    assert list(found) == pytest.approx([3, cell_means_ss(data, ["A", "B"], rows)])


def test_type_iv_of_an_interaction_uses_the_levels_that_all_four_cells_have():
    data = factorial(3, (2, 2, 3), (2, 3))
    data = data[data.A + data.B + data.C != "a1b2c3"]
    signs = {("a1", "b1"): 1, ("a1", "b2"): -1, ("a2", "b1"): -1, ("a2", "b2"): 1}
    row = {(*cell, c): sign for cell, sign in signs.items() for c in ("c1", "c2")}
    found = sums(linfit.fit("y ~ A*B*C", data), 4).ss["A:B"]
    assert found == pytest.approx(cell_means_ss(data, ["A", "B", "C"], [row]))


def test_disconnected_levels_are_not_compared():
    # a3 meets only b3, so the one estimable comparison is a1 with a2, averaged over b1 and b2.
    data = without(factorial(4, (3, 3), (2, 3)), "a1b3", "a2b3", "a3b1", "a3b2")
    functions = linfit.fit("y ~ A*B", data).estimable_functions(4).table.loc["A"]
    assert_allclose(functions, [[0, 1, -1, 0, 0, 0, 0, 0.5, 0.5, -0.5, -0.5, 0]], atol=1e-12)


def test_nested_levels_weigh_equally_within_each_parent():
    data = without(factorial(5, (2, 3), (2, 5)), "a1b3")
    row = {("a1", "b1"): 3, ("a1", "b2"): 3, ("a2", "b1"): -2, ("a2", "b2"): -2, ("a2", "b3"): -2}
    for kind in (3, 4):
        found = sums(linfit.fit("y ~ A + B[A]", data), kind).ss["A"]
        assert found == pytest.approx(cell_means_ss(data, ["A", "B"], [row]))


@FEWER
@given(SEEDS, st.tuples(st.integers(2, 4), st.integers(2, 3), st.integers(2, 3)))
def test_all_types_agree_on_balanced_data(seed, sizes):
    model = linfit.fit("y ~ A*B*C", factorial(seed, sizes, (2, 2)))
    for kind in (2, 3, 4):
        assert_allclose(sums(model, kind), sums(model, 1), rtol=1e-8, atol=1e-10)


@FEWER
@given(SEEDS, st.sampled_from(["A*B*C", "(A + B + C)^2", "A*B + A*x", "A*B - 1"]))
def test_types_iii_and_iv_agree_with_no_empty_cell(seed, terms):
    model = linfit.fit(f"y ~ {terms}", factorial(seed, (3, 2, 2), (2, 4)), weights="w")
    assert_allclose(sums(model, 4), sums(model, 3), rtol=1e-8, atol=1e-10)
    assert not any("one of several" in note for note in model.anova(4).notes)


@FEWER
@given(SEEDS, st.integers(0, 5))
def test_type_i_sums_add_up_to_the_total(seed, empty):
    data = factorial(seed, (3, 4), (2, 3), empty)
    total = sums(linfit.fit("y ~ A*B + x", data), 1).sum()
    assert list(total) == pytest.approx([len(data) - 1, ((data.y - data.y.mean()) ** 2).sum()])


@FEWER
@given(SEEDS, st.sampled_from([1, 2, 3, 4]))
def test_a_row_of_frequency_k_equals_k_rows(seed, kind):
    data = factorial(seed, (3, 3), (2, 3), 2)
    data["k"] = np.random.default_rng(seed).integers(1, 4, len(data))
    one = linfit.fit("y ~ A*B + x", data, weights="w", freq="k")
    other = linfit.fit("y ~ A*B + x", data.loc[data.index.repeat(data.k)], weights="w")
    assert_allclose(one.anova(kind).table, other.anova(kind).table, rtol=1e-7, atol=1e-10)
    assert one.stats == pytest.approx(other.stats)


@FEWER
@given(SEEDS, st.integers(0, 3), st.permutations(["a1", "a2", "a3"]), st.sampled_from(["r", "sas", "jmp"]))
def test_type_iii_ignores_the_coding_and_the_order_of_levels(seed, empty, order, like):
    data = factorial(seed, (3, 4), (2, 4), empty)
    renamed = data.assign(A=data.A.map(dict(zip(["a1", "a2", "a3"], order, strict=True))))
    expected = sums(linfit.fit("y ~ A*B", data), 3)
    assert_allclose(sums(linfit.fit("y ~ A*B", renamed, like=like), 3), expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("kind", [1, 2, 3, 4])
def test_nested_labels_may_be_unique_or_reused(kind):
    data = without(factorial(6, (3, 4), (2, 3)), "a1b4", "a2b1", "a2b2")
    reused, unique = (linfit.fit("y ~ A + B[A]", rows) for rows in (data, data.assign(B=data.A + data.B)))
    assert list(sums(reused, kind).df[:2]) == [2, 6]
    assert_allclose(sums(unique, kind), sums(reused, kind))


def test_an_empty_cell_is_named_and_costs_one_df():
    result = linfit.fit("y ~ A*B", without(factorial(7, (3, 3), (2, 3)), "a2b3")).anova()
    assert list(result.table.df[:3]) == [2, 2, 3]
    assert "A:B has 1 empty cell: (a2 b3)." in result.notes


def test_an_empty_cell_within_a_parent_is_named():
    data = factorial(7, (2, 3, 2), (2, 3))
    data = data[(data.A + data.B + data.C != "a2b1c2") & (data.A + data.B != "a1b3")]
    notes = linfit.fit("y ~ A*C + B[A] + C:B[A]", data).anova().notes
    assert [note for note in notes if "empty" in note] == ["C:B[A] has 1 empty cell: (a2 c2 b1)."]


def test_a_saturated_model_has_sums_of_squares_but_no_tests():
    data = factorial(8, (3, 3), (1, 1))
    with pytest.warns(linfit.LinfitWarning, match="saturated"):
        result = linfit.fit("y ~ A*B", data).anova()
    assert result.table.ss["A:B"] == pytest.approx(sum_of_squares(data, ["", "A", "B", "A:B"], "A:B", 1)[1])
    assert result.table[["F", "p"]].isna().all(axis=None)
    assert any("saturated" in note for note in result.notes)


@pytest.mark.parametrize("kind", [1, 2, 3, 4])
def test_the_size_and_origin_of_columns_do_not_matter(kind):
    data, formula = factorial(9, (3, 3), (3, 4), 1), "y ~ A*B + A*x + x*z"
    expected = linfit.fit(formula, data).anova(kind).table.F
    scaled = data.assign(x=data.x * 1e40, z=data.z * 1e-55, y=data.y * 1e-30)
    assert_allclose(linfit.fit(formula, scaled).anova(kind).table.F, expected, rtol=1e-8)
    # A and z are tested where x is 0, so their tests move with its origin.
    same = ["B", "x", "A:B", "A:x", "x:z"]
    shifted = data.assign(x=data.x + 1e7, y=data.y + 1e9)
    assert_allclose(linfit.fit(formula, shifted).anova(kind).table.F[same], expected[same], rtol=1e-4)


def test_one_cluster_for_each_arm_gives_no_test_of_the_arms():
    row = np.arange(40)
    data = {"arm": np.where(row < 20, "a", "b"), "x": np.sin(row), "y": np.cos(row**2)}
    with pytest.warns(linfit.LinfitWarning):
        model = linfit.fit("y ~ arm + x", data, cluster="arm")
    assert np.isnan(model.anova().table.loc["arm", "p"])
