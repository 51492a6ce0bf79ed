"""Numbers marked "definitions" were computed outside linfit from Hirotsu's, with 2,000,000 draws for each u."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import linfit
from linfit import LinfitError, LinfitWarning, two_way


def table(name):
    return pd.read_csv(Path(__file__).with_name(f"twoway_{name}.csv"))


def row(result):
    return result.table.iloc[0]


def unbalanced(seed=0):
    generator = np.random.default_rng(seed)
    data = table("replicated").drop(index=[0, 1, 7, 30, 52, 53, 80])
    return data.assign(w=generator.uniform(0.5, 2, len(data)), x=generator.normal(size=len(data)))


def split_plot():
    data = table("replicated").assign(block=["p", "q", "r"] * 35)
    plots = np.random.default_rng(3).normal(size=21)[pd.factorize(data.A + data.block)[0]]
    return data.assign(y=data.y + 2 * plots + 3 * (data.block == "q"))


def p_star(b):
    return np.array([np.r_[[b - m] * m, [-m] * (b - m)] / (m * b * (b - m)) ** 0.5 for m in range(1, b)])


def assert_same(first, second):
    for factor in "AB":
        halves = [[level] for level in first.distances(factor).table.index[:2]]
        for call in (lambda t, f=factor: t.distances(f), lambda t, f=factor, h=halves: t.between(f, h)):
            pd.testing.assert_frame_equal(call(first).table, call(second).table, rtol=1e-6)
        assert first.groups(factor).members == second.groups(factor).members


@pytest.mark.parametrize(
    ("name", "ordered", "groups", "ss", "critical", "rel"),
    [  # definitions
        ("replicated", None, "14 256 37", 1456.87498, 29.2145, 1e-5),
        ("ordered", "B", "13 26 45", 1926.05347, 55.7203, 1e-5),
        ("single", None, "126 37 458", 901.44285, 53.6251, 1e-3),
        ("ordered_single", "B", "138 267 459", 1452.63396, 80.3686, 1e-2),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ A*B", "y ~ B + A"])
def test_each_case_as_rows_and_as_columns(name, ordered, groups, ss, critical, rel, formula):
    layout, planted = two_way(formula, table(name), ordered), [[f"a{i}" for i in g] for g in groups.split()]
    assert layout.groups("A").members == planted
    assert layout.groups("A").exact
    test = row(layout.between("A", planted))
    assert (test.ss, test.critical) == (pytest.approx(ss), pytest.approx(critical, rel=rel))
    assert row(layout.between("A", [["a1"], ["a3"]])).ss == pytest.approx(layout.distances("A").table.loc["a1", "a3"])


@pytest.mark.parametrize(("name", "ordered"), [("ordered", "B"), ("single", None), ("ordered_single", "B")])
def test_p_is_the_alpha_at_which_the_statistic_is_critical(name, ordered):
    data = table(name)
    data["y"] += np.random.default_rng(2).normal(size=len(data)) * 3
    layout, groups = two_way("y ~ A*B", data, ordered), [["a1"], ["a2"], ["a5"]]
    test = row(layout.between("A", groups))
    assert row(layout.between("A", groups, alpha=test.p)).critical == pytest.approx(test.get("contrast_ss", test.ss))


def test_the_overall_test_is_the_anova():
    # R: anova(lm(y ~ A*B))
    expected = [1472.63542857, 24, 70, 84.3737558931, 2.01670802905e-42]
    assert row(two_way("y ~ A*B", table("replicated")).overall()).tolist() == pytest.approx(expected, rel=1e-8, abs=0)


def test_ordered_factors():
    data = table("ordered")
    means = data.groupby(["A", "B"]).y.mean().unstack().to_numpy()
    sigma2, left, right = data.groupby(["A", "B"]).y.var().mean(), p_star(6), p_star(5)
    df = 20**2 / ((left @ left.T) ** 2).sum() / ((right @ right.T) ** 2).sum()
    both = two_way("y ~ A*B", data, ["A", "B"])
    assert row(both.overall())[["ss", "df"]].tolist() == pytest.approx([2 * ((left @ means @ right.T) ** 2).sum(), df])
    for factor, pair in (("A", [["a1"], ["a2"]]), ("B", [["b1"], ["b2", "b3"]])):
        assert row(both.between(factor, pair)).critical == pytest.approx(20 * sigma2 * stats.f.isf(0.05, df, 30))
        assert both.groups(factor).table.group.is_monotonic_increasing
    itself = two_way("y ~ A*B", data, "A")
    assert row(itself.between("A", [["a1"], ["a2"]])).critical == pytest.approx(20 * sigma2 * stats.f.isf(0.05, 20, 30))
    assert itself.groups("A").members == [["a1"], ["a2"], ["a3"], ["a4", "a5"], ["a6"]]
    with pytest.raises(LinfitError, match="runs of neighbouring levels"):
        itself.between("A", [["a1", "a3"], ["a2"]])


def test_alphabetical_order_of_numbered_levels_warns():
    data = table("ordered").replace({"b5": "b10"})
    with pytest.warns(LinfitWarning, match="alphabetical"):
        two_way("y ~ A*B", data, "B")
    data["B"] = pd.Categorical(data.B, ["b1", "b2", "b3", "b4", "b10"])
    assert row(two_way("y ~ A*B", data, "B").between("A", [["a1"], ["a3"]])).p == pytest.approx(0.998365)  # definitions


def test_nonadditivity():
    layout = two_way("y ~ A*B", table("single"))
    tests = layout.nonadditivity().table
    # R: lm(y ~ A + B) against + a:b, + A:b and + B:a, where a and b are the row and column means
    assert tests.loc["tukey"].tolist() == pytest.approx([0.108793242968, 1, 34, 0.743545852770])
    assert tests.loc["mandel"].tolist() == pytest.approx([7.05360246368, 7, 28, 6.98174291911e-05])
    assert layout.nonadditivity("B").table.loc["mandel"].tolist() == pytest.approx([0.0763493119, 5, 30, 0.9953863195])
    statistic, p = tests.loc["johnson-graybill", ["statistic", "p"]]
    assert statistic == pytest.approx(0.964767)  # definitions
    assert p == pytest.approx(linfit.largest_root(5, 7, ratio=True).sf(statistic), abs=0)


def test_tests_that_cannot_be_made_are_missing():
    narrow = two_way("y ~ A*B", table("single").query("B <= 'b2'"))
    assert narrow.nonadditivity().table.p.isna().tolist() == [False, True, True]
    with pytest.raises(LinfitError, match="three or more levels"):
        narrow.groups("A")
    exact = two_way("y ~ A*B", table("single").assign(y=np.add.outer(np.arange(8) / 3, np.arange(6) / 7).ravel()))
    assert exact.nonadditivity().table.p.isna().all()
    assert row(exact.between("A", [["a1"], ["a2"]]))[["critical", "p"]].isna().all()
    with pytest.raises(LinfitError, match="fits exactly"):
        exact.groups("A")


@pytest.mark.parametrize("name", ["single", "replicated"])
def test_the_block_model_is_least_squares_with_an_interaction_of_groups(name):
    data = table(name)
    layout = two_way("y ~ A*B", data)
    blocks = layout.block_model()
    data["block"] = (data.A.map(layout.groups("A").table.group) * 10 + data.B.map(layout.groups("B").table.group)).map(
        str
    )
    model = linfit.fit("y ~ A + B + block", data)
    expected = model.predict(data.drop_duplicates(["A", "B"])).table
    if name == "single":
        assert (blocks.sigma2, blocks.df) == (pytest.approx(model.stats["sigma"] ** 2), model.stats["df_resid"])
    else:
        assert (blocks.sigma2, blocks.df) == (pytest.approx(data.groupby(["A", "B"]).y.var().mean()), 70)
    assert blocks.table.estimate.tolist() == pytest.approx(expected.estimate.tolist())
    assert (blocks.table.se / blocks.sigma2**0.5).tolist() == pytest.approx(
        (expected.se / model.stats["sigma"]).tolist()
    )


@pytest.mark.parametrize(("factor", "other"), ["AB", "BA"])
@pytest.mark.parametrize("smallest", [False, True])
def test_best_and_the_errors_of_an_unbalanced_table(factor, other, smallest):
    data = unbalanced()
    blocks = two_way("y ~ A*B", data).block_model()
    # The fit is linear in the cell means, so fitting unit tables gives its matrix.
    cell = data.groupby(["A", "B"]).ngroup()
    fits = [two_way("y ~ A*B", data.assign(y=1.0 * (cell == k))).block_model(blocks.members) for k in range(35)]
    loadings = pd.concat([fit.table.estimate for fit in fits], axis=1, ignore_index=True)
    loadings *= (blocks.sigma2 / np.bincount(cell)) ** 0.5
    assert blocks.table.se.tolist() == pytest.approx(np.linalg.norm(loadings, axis=1))
    best = blocks.best(factor, smallest=smallest).table
    for members, found in zip(blocks.members[other], best.itertuples(), strict=True):
        inside = loadings.index.get_level_values(other).isin(members)
        means = blocks.table.estimate[inside].groupby(factor).mean().sort_values(ascending=smallest)
        first, second = loadings[inside].groupby(factor).mean().loc[means.index[:2]].to_numpy()
        assert [found.best, found.runner_up] == list(means.index[:2])
        expected = [
            means.iloc[0],
            np.linalg.norm(first),
            abs(means.iloc[0] - means.iloc[1]),
            np.linalg.norm(first - second),
        ]
        assert [found.estimate, found.se, found.lead, found.lead_se] == pytest.approx(expected)


def test_unequal_replication_matches_two_moments_of_the_total():
    data = unbalanced()
    totals = data.groupby(["A", "B"]).w.sum().to_numpy()
    contrasts = np.kron(np.eye(7) - 1 / 7, p_star(5))
    roots = np.linalg.eigvalsh(contrasts / totals @ contrasts.T) * stats.hmean(totals)
    sigma2 = linfit.fit("y ~ A*B", data, weights="w").stats["sigma"] ** 2
    expected = sigma2 * roots.sum() * stats.f.isf(0.05, roots.sum() ** 2 / (roots**2).sum(), len(data) - 35)
    assert row(two_way("y ~ A*B", data, "B", weights="w").between("A", [["a1"], ["a2"]])).critical == pytest.approx(
        expected
    )


@given(st.integers(0, 1000), st.sampled_from([1e-100, -0.01, 1e6]), st.sampled_from(["single", "replicated"]))
def test_units_main_effects_and_row_order_change_nothing(seed, scale, name):
    data, generator = table(name), np.random.default_rng(seed)
    moved = data.y + 1e5 + sum(generator.normal(size=9)[pd.factorize(data[f])[0]] for f in "AB")
    first, second = (
        two_way("y ~ A*B", data),
        two_way("y ~ A*B", data.assign(y=scale * moved).sample(frac=1, random_state=seed)),
    )
    assert first.groups("B").members == second.groups("B").members
    assert row(first.between("A", [["a1"], ["a2"]])).p == pytest.approx(
        row(second.between("A", [["a1"], ["a2"]])).p, rel=1e-6
    )


def test_numeric_levels_frequencies_and_missing_values():
    data = table("replicated").assign(n=[1, 2, 1] * 35)
    assert_same(two_way("y ~ A*B", data, freq="n"), two_way("y ~ A*B", data.loc[data.index.repeat(data.n)]))
    coded = data.assign(A=data.A.str[1].astype(int), y=data.y.mask(data.index == 4))
    groups = two_way("y ~ A*B", coded).groups("A")
    assert groups.members == [[1, 4], [2, 5, 6], [3, 7]]
    assert any("dropped" in note for note in groups.notes)
    assert pickle.loads(pickle.dumps(groups)).members == groups.members


@pytest.mark.parametrize("ordered", [None, "B", "both"])
@pytest.mark.parametrize("formula", ["y ~ A*B", "y ~ B:A"])
def test_a_loaded_model_gives_what_the_data_gives(tmp_path, ordered, formula):
    data = unbalanced()
    linfit.fit(formula, data, weights="w").save(tmp_path / "m.linfit")
    loaded, direct = (
        linfit.load(tmp_path / "m.linfit").two_way("A:B", ordered),
        two_way("y ~ A*B", data, ordered, weights="w"),
    )
    assert_same(loaded, direct)
    pd.testing.assert_frame_equal(loaded.block_model().table, direct.block_model().table)
    pd.testing.assert_frame_equal(*(own.block_model().best("B", alpha=0.01).table for own in (loaded, direct)))


def test_a_saturated_model_is_a_table_with_one_reading():
    with pytest.warns(LinfitWarning, match="saturated"):
        layout = linfit.fit("y ~ A*B", table("single")).two_way("A:B")
    direct = two_way("y ~ A*B", table("single"))
    assert_same(layout, direct)
    pd.testing.assert_frame_equal(layout.nonadditivity().table, direct.nonadditivity().table)
    assert layout.notes == []


@pytest.mark.parametrize("options", [{}, {"ddf": "kenward-roger"}, {"ddf": "containment"}, {"method": "ems"}])
def test_a_split_plot_uses_the_error_of_the_subplots(options):
    data = split_plot()
    mixed = linfit.fit("y ~ A*B + block&Random + A:block&Random", data, **options).two_way("A:B")
    fixed = linfit.fit("y ~ A*B + A*block", data)
    assert_same(mixed, fixed.two_way("A:B"))
    expected = fixed.anova().table.loc["A:B", ["ss", "df", "den_df", "F"]].tolist()
    assert row(mixed.overall()).tolist()[:4] == pytest.approx(expected)


@pytest.mark.parametrize("formula", ["y ~ A*B + x", "y ~ A*B + (1 | A:block)"])
def test_a_block_model_without_groups_is_the_lsmeans(formula):
    model = linfit.fit(formula, unbalanced().assign(y=split_plot().y, block=split_plot().block))
    layout = model.two_way("B:A")
    apart = {factor: [[level] for level in layout.distances(factor).table.index] for factor in "AB"}
    expected = model.lsmeans("B:A").table[["estimate", "se"]]
    pd.testing.assert_frame_equal(layout.block_model(apart).table, expected, check_index_type=False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: two_way("y ~ A*B + block", d), "fit the model"),
        (lambda d: two_way("y ~ A*B + cluster(block)", d), "fit the model"),
        (lambda d: two_way("y ~ B[A]", d), "crossed"),
        (lambda d: two_way("y ~ A*B", d.query("A == 'a1'")), "A has 1 level"),
        (lambda d: two_way("y ~ A*B", d, "C"), "Unknown factor 'C'"),
        (lambda d: two_way("y ~ A*B", d, True), "ordered= takes"),
        (lambda d: two_way("y ~ A*B", d.query("block == 'p'"), weights="y"), "equally precise"),
        (lambda d: two_way("y ~ A*B", d.query("block == 'p'")).overall(), "nonadditivity"),
        (lambda d: two_way("y ~ A*B", d.query("block == 'p'"), "B").groups("A", alpha=1e-7), "too small"),
        (lambda d: two_way("y ~ A*B", d).nonadditivity(), "overall"),
        (lambda d: two_way("y ~ A*B", d).between("A", ["a1", "a2"]), "list of lists"),
        (lambda d: two_way("y ~ A*B", d).between("A", [["a1", "a2"]]), "two or more"),
        (lambda d: two_way("y ~ A*B", d).between("A", [["a1"], []]), "empty"),
        (lambda d: two_way("y ~ A*B", d).between("A", [["a1"], ["a1"]]), "more than once"),
        (lambda d: two_way("y ~ A*B", d).between("A", [["a1"], ["a22"]]), "Did you mean 'a2'"),
        (lambda d: two_way("y ~ A*B", d).block_model({"A": [["a1"], ["a2"]]}), "in no group: a3"),
        (lambda d: linfit.fit("y ~ A*B", d, cluster="block").two_way("A:B"), "no error term"),
        (lambda d: linfit.fit("y ~ A*B", d, family="gamma").two_way("A:B"), "normal response"),
        (lambda d: linfit.fit("y ~ A + B", d).two_way("A:B"), r"Fit it with A\*B"),
        (lambda d: linfit.fit("y ~ A + B[A]", d).two_way("A:B"), "nested"),
        (lambda d: linfit.fit("y ~ A*B", d).two_way("A"), "two factors"),
        (lambda d: linfit.fit("y ~ A*x", d.assign(x=d.index)).two_way("A:x"), "covariate"),
        (lambda d: linfit.fit("y ~ A + B + A:B&Random", d).two_way("A:B"), "A:B is random"),
        (lambda d: linfit.fit("y ~ A*B + C", d.assign(C=1.0 * (d.A == "a1"))).two_way("A:B"), "not estimable"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(LinfitError, match=message):
        call(split_plot())


def test_the_heat_map_is_ordered_by_group():
    distances = two_way("y ~ A*B", table("replicated")).distances("A")
    ax, order = distances.plot(), ["a1", "a4", "a2", "a5", "a6", "a3", "a7"]
    assert [text.get_text() for text in ax.get_yticklabels()] == order
    assert np.array_equal(ax.images[0].get_array(), distances.table.loc[order, order])
    assert [box.get_width() for box in ax.patches] == [2, 3, 2]


def test_profiles_are_coloured_by_group_and_labels_stay_text():
    layout = two_way("y ~ A*B", table("replicated").replace({"b1": r"$\b$"}))
    ax = layout.groups("B").plot()
    ax.figure.canvas.draw()
    colours = [line.get_color() for line in ax.lines]
    assert colours[2:7] == [colours[0]] * 3 + [colours[1]] * 2
    assert colours[0] != colours[1]
    assert len(layout.block_model().plot().lines) == 3
    assert len(layout.plot(factor="A", groups=[["a1"], [f"a{i}" for i in range(2, 8)]]).get_legend().texts) == 2
