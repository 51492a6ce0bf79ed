"""What breeders' tables bring: empty cells, means without readings, lack of fit and unequal errors."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import linfit
from linfit import LinfitError, LinfitWarning, two_way
from linfit.interaction import TwoWay
from linfit.interaction.nonadditivity import unequal_errors

PLANTED = np.outer(np.repeat([-1, 0, 1], 3), np.repeat([-1, 1], 3))
GROUPS = {"A": [[0, 1, 2], [3, 4, 5], [6, 7, 8]], "B": [[0, 1, 2], [3, 4, 5]]}
EMPTY = [(0, 0), (1, 4), (4, 2), (5, 2), (7, 5), (8, 1)]


def readings(means, r, empty=(), seed=0, sd=1):
    generator = np.random.default_rng(seed)
    cells = [cell for cell in np.ndindex(means.shape) if cell not in empty]
    a, b = np.repeat(cells, np.resize(r, len(cells)), axis=0).T
    noise = np.broadcast_to(sd, means.shape)[a, b] * generator.normal(size=len(a))
    return pd.DataFrame({"A": a, "B": b, "y": 50 + a - 2 * b + means[a, b] + noise})


def fit(formula, data, **options):
    return linfit.fit(formula, data, categorical=["A", "B"], **options)


def redrawn(layout, means, runs, **options):
    """Tables with the cells and precision of `layout`, drawn without reading rows."""
    generator, cells = np.random.default_rng(1), layout._cells
    for noise in cells.spread.draw(generator, runs):
        sigma2 = generator.chisquare(cells.df) / cells.df if cells.df else np.nan
        table = np.where(cells.spread.present, means + noise, np.nan)
        yield TwoWay(replace(cells, means=table, sigma2=sigma2, caveats=()), None, **options)


def test_with_empty_cells_the_tests_are_those_of_least_squares():
    data = readings(PLANTED, 2, EMPTY)
    layout, expected = two_way("y ~ A*B", data), fit("y ~ A*B", data).anova().table.loc["A:B"]
    assert layout.overall().table.iloc[0].tolist() == pytest.approx(expected[["ss", "df", "den_df", "F", "p"]].tolist())
    pair = fit("y ~ A*B", data[data.A.isin([0, 7])]).anova().table.ss["A:B"]
    assert layout.distances("A").table.loc[0, 7] == pytest.approx(pair)
    assert layout.between("A", [[0], [7]]).table.ss.item() == pytest.approx(pair)
    assert layout.table.isna().sum().sum() == len(EMPTY)


@pytest.mark.parametrize("r", [1, 2, [1, 3, 2]])
@pytest.mark.parametrize("formula", ["y ~ A*B", "y ~ B*A"])
def test_strong_groups_are_found_across_empty_cells(r, formula):
    layout = two_way(formula, readings(8 * PLANTED, r, EMPTY))
    assert layout.block_model().members == GROUPS


@pytest.mark.filterwarnings("ignore::linfit.LinfitWarning")
@pytest.mark.parametrize(("r", "critical"), [(1, None), (2, "scheffe"), ([1, 3, 2], "scheffe"), ([1, 3, 2], "root")])
def test_the_bound_is_passed_by_one_table_of_noise_in_twenty(r, critical):
    tables = redrawn(two_way("y ~ A*B", readings(PLANTED, r, EMPTY)), 0, 600, critical=critical)
    passed = [layout._sides[0].bound.whole > layout._sides[0].bound.critical(0.05) for layout in tables]
    assert stats.binomtest(sum(passed), 600, 0.05).pvalue > 0.01


@pytest.mark.parametrize("r", [1, 2, [1, 3, 2]])
def test_the_block_model_with_empty_cells_is_least_squares_on_the_means(r):
    data = readings(3 * PLANTED, r, EMPTY)
    blocks = two_way("y ~ A*B", data).block_model(GROUPS)
    a, b = np.indices((9, 6)).reshape(2, -1)
    x = np.hstack([np.eye(9)[a], np.eye(6)[b], np.eye(6)[a // 3 * 2 + b // 3]])
    cells = data.groupby(6 * data.A + data.B).y.agg(["mean", "size"])
    loadings = x @ np.linalg.pinv(x[cells.index], 1e-10)
    assert blocks.table.estimate.tolist() == pytest.approx(loadings @ cells["mean"])
    assert blocks.table.se.tolist() == pytest.approx((blocks.sigma2 * loadings**2 @ (1 / cells["size"])) ** 0.5)
    if r != 1:
        residual = np.eye(len(cells)) - loadings[cells.index]
        roots = np.linalg.eigvalsh(residual / cells["size"].to_numpy() @ residual)
        ratio = ((residual @ cells["mean"]) ** 2).sum() / roots.sum() / blocks.sigma2
        expected = [roots.sum() ** 2 / (roots**2).sum(), ratio]
        assert blocks.lack_of_fit.table[["df", "F"]].iloc[0].tolist() == pytest.approx(expected)


def test_an_empty_block_has_no_estimates_and_no_winner():
    data = readings(3 * PLANTED, 2, list(itertools.product([6, 7, 8], [3, 4, 5])))
    blocks = two_way("y ~ A*B", data).block_model(GROUPS)
    assert blocks.table.estimate.isna().sum() == 9
    assert blocks.best("A").table.best.tolist()[1] == 5


def test_tukey_and_mandel_with_empty_cells_are_regressions_on_the_additive_fit():
    data = readings(PLANTED, 1, EMPTY)
    additive = fit("y ~ A + B", data)
    data["a"], data["b"] = (data[name].map(additive.lsmeans(name).table.estimate) for name in "AB")
    tests = two_way("y ~ A*B", data).nonadditivity().table
    for name, term in (("tukey", "a:b"), ("mandel", "A:b")):
        expected = fit(f"y ~ A + B + {term}", data).anova(1).table.loc[term, ["F", "df", "den_df", "p"]]
        assert tests.loc[name].tolist() == pytest.approx(expected.tolist())


@pytest.mark.parametrize("critical", ["scheffe", "root"])
@pytest.mark.parametrize("random", ["", " + (1 | plot)"])
def test_a_model_with_empty_cells_gives_what_the_data_give(critical, random):
    data = readings(2 * PLANTED, 2, EMPTY).assign(plot=lambda d: d.index % 2)
    data["y"] += 9 * data["plot"] if random else 0
    found = fit(f"y ~ A*B{random}", data).two_way("A:B", critical=critical)
    expected = (
        fit("y ~ A*B + plot", data).two_way("A:B", critical=critical)
        if random
        else two_way("y ~ A*B", data, critical=critical)
    )
    simulated = 0.01 if critical == "root" else 1e-5
    pd.testing.assert_frame_equal(*(own.between("A", GROUPS["A"]).table for own in (found, expected)), rtol=simulated)
    columns = ["estimate"] if random else ["estimate", "se"]  # a mean's se holds the variance of the plots
    pd.testing.assert_frame_equal(*(own.block_model(GROUPS).table[columns] for own in (found, expected)))


@pytest.mark.filterwarnings("ignore::linfit.LinfitWarning")
@given(st.integers(0, 10_000))
def test_the_search_on_sparse_tables_leaves_no_significant_pair(seed):
    generator = np.random.default_rng(seed)
    means = 3 * generator.normal(size=(20, 2)) @ generator.normal(size=(2, 7))
    empty = [(i, j) for i in range(1, 20) for j in range(1, 7) if generator.random() < 0.5]
    layout = two_way("y ~ A*B", readings(means, 2, empty, seed))
    distances, critical = layout.distances("A").table.fillna(0), layout.between("A", [[0], [1]]).table.critical.item()
    assert all(distances.loc[group, group].max(axis=None) <= critical for group in layout.groups("A").members)


@pytest.mark.parametrize("ordered", [None, "B"])
def test_the_root_critical_value_with_replicates(ordered):
    data = readings(PLANTED, 2)
    layout = two_way("y ~ A*B", data, ordered, critical="root")
    row = layout.between("A", GROUPS["A"]).table.iloc[0]
    p_star = np.array([np.r_[[6 - m] * m, [-m] * (6 - m)] / (m * 6 * (6 - m)) ** 0.5 for m in range(1, 6)])
    root = linfit.largest_root(5, 8, p_star @ p_star.T if ordered else None, draws=50_000)
    ratio = row.critical / data.groupby(["A", "B"]).y.var().mean()
    squares = np.linspace(10, 130, 121)
    tail = integrate.trapezoid(root.sf(ratio * squares / 54) * stats.chi2.pdf(squares, 54), squares)
    assert tail == pytest.approx(0.05, abs=0.003)
    assert row.contrast_ss < row.ss
    assert row.critical < two_way("y ~ A*B", data, ordered).between("A", GROUPS["A"]).table.critical.item()
    assert layout._sides[0].bound.p(row.critical) == pytest.approx(0.05, rel=1e-5)


@pytest.mark.parametrize("r", [3, [1, 3, 2]])
def test_a_table_of_means_gives_what_its_readings_give(r):
    data = readings(2 * PLANTED, r, EMPTY)
    means = data.groupby(["A", "B"], as_index=False).y.agg(y="mean", n="size")
    error = fit("y ~ A*B", data).anova().table.loc["Residual"]
    found = two_way("y ~ A*B", means, error_ms=error.ms, error_df=error.df, replicates=3 if r == 3 else "n")
    for call in (TwoWay.overall, TwoWay.block_model, lambda layout: layout.between("B", GROUPS["B"])):
        pd.testing.assert_frame_equal(call(found).table, call(two_way("y ~ A*B", data)).table, check_dtype=False)


def test_a_known_variance_gives_a_chi_square():
    data = readings(PLANTED, 1)
    layout = two_way("y ~ A*B", data, error_ms=2, error_df=np.inf, replicates=1)
    assert layout.between("A", [[0], [1]]).table.critical.item() == pytest.approx(2 * stats.chi2.isf(0.05, 40))
    rooted = two_way("y ~ A*B", data, error_ms=2, error_df=np.inf, replicates=1, critical="root")
    expected = 2 * linfit.largest_root(5, 8).ppf(0.95)
    assert rooted.between("A", [[0], [1]]).table.critical.item() == pytest.approx(expected, rel=0.01)


def test_lack_of_fit_is_the_test_against_the_full_model_and_best_warns_of_it():
    data = readings(2 * PLANTED, 2)
    layout = two_way("y ~ A*B", data)
    data["block"] = (data.A // 3 * 2 + data.B // 3).astype(str)
    expected = fit("y ~ A + B + block + A:B", data).anova(1).table.loc["A:B", ["ss", "df", "den_df", "F", "p"]]
    assert layout.block_model(GROUPS).lack_of_fit.table.iloc[0].tolist() == pytest.approx(expected.tolist())
    layout.block_model(GROUPS).best("A")
    for own in (layout, fit("y ~ A*B", data).two_way("A:B"), fit("y ~ A*B", data).two_way("B:A")):
        additive = own.block_model({"A": [range(9)], "B": [range(6)]})
        chosen = additive.best("A", alpha=1e-300).table.best.item()
        leads = (layout.table - layout.table.loc[chosen]).stack() / additive.sigma2**0.5
        rival, site = leads.idxmax()
        with pytest.warns(LinfitWarning, match=f"At B {site}, {rival} beats {chosen} by {leads.max():.1f} standard"):
            additive.best("A")


def test_lack_of_fit_without_replicates_is_a_pattern_that_is_left():
    layout = two_way("y ~ A*B", readings(1.1 * PLANTED, 1))
    additive = layout.block_model({"A": [range(9)], "B": [range(6)]}).lack_of_fit.table.iloc[0]
    expected = layout.nonadditivity().table.loc["johnson-graybill"]
    assert [additive.share, additive.p] == pytest.approx([expected.statistic, expected.p], rel=1e-6, abs=0.01)
    strong = two_way("y ~ A*B", readings(9 * PLANTED, 1))
    expected = layout.block_model(GROUPS).lack_of_fit.table
    pd.testing.assert_frame_equal(strong.block_model(GROUPS).lack_of_fit.table, expected)


def test_a_site_with_a_larger_error_is_named():
    with pytest.warns(LinfitWarning, match="B 2 holds"):
        layout = two_way("y ~ A*B", readings(np.zeros((20, 6)), 1, sd=[1, 1, 3, 1, 1, 1]))
    assert any("B 2 holds" in note for note in layout.groups("A").notes)
    assert any("same error variance" in note for note in layout.groups("A").notes)
    cells = two_way("y ~ A*B", readings(PLANTED, 1, EMPTY))._cells
    tables = np.where(cells.spread.present, cells.spread.draw(np.random.default_rng(0), 300), np.nan)
    assert np.mean([bool(unequal_errors(replace(cells, means=table))) for table in tables]) < 0.08


def test_the_biplot_rebuilds_an_interaction_of_rank_two():
    means = 5 * PLANTED + 2 * np.outer(np.tile([-1, 0, 1], 3), np.tile([-1, 0, 1], 2))
    layout = pickle.loads(pickle.dumps(two_way("y ~ A*B", readings(means, 2, sd=1e-6))))
    ax = layout.plot(kind="biplot", groups=GROUPS["A"])
    points = np.vstack([line.get_xydata() for line in ax.lines[:3]])
    rays = np.array([line.get_xydata()[1] for line in ax.lines[3:9]])
    assert np.allclose(points @ rays.T, means, atol=1e-4)
    assert len({line.get_color() for line in ax.lines[:3]}) == 3


@pytest.mark.parametrize("kind", ["profiles", "distances", "biplot"])
def test_plots_leave_empty_cells_out(kind):
    ax = two_way("y ~ A*B", readings(3 * PLANTED, 2, EMPTY)).plot(kind=kind)
    gaps = sum(np.isnan(line.get_ydata()).sum() for line in ax.lines)
    assert gaps == (len(EMPTY) if kind == "profiles" else 0)


def test_a_level_with_one_cell_warns():
    with pytest.warns(LinfitWarning, match="one cell.*Leave out 8"):
        layout = two_way("y ~ A*B", readings(PLANTED, 2, [(8, j) for j in range(5)]))
    assert layout.distances("A").table.loc[8].isna().sum() == 8


@pytest.mark.parametrize(
    ("r", "empty", "options", "message"),
    [
        (2, [(i, j) for i, j in np.ndindex(9, 6) if (i == 0) != (j == 5)], {}, "leave out A = 0 and B = 5"),
        (2, [(i, j) for i, j in np.ndindex(9, 6) if i and j], {}, "fit the rest exactly"),
        (1, [], {"critical": "scheffe"}, "needs an error term"),
        (2, [], {"critical": "tukey"}, "Unknown critical"),
        (1, [], {"error_ms": 1, "error_df": 9}, "takes all of"),
        (1, [], {"error_ms": 0, "error_df": 9, "replicates": 2}, "above 0"),
        (2, [], {"error_ms": 1, "error_df": 9, "replicates": 2}, "one row for each cell"),
        (1, [], {"error_ms": 1, "error_df": 9, "replicates": 2, "weights": "y"}, "no weights"),
    ],
)
def test_refusals(r, empty, options, message):
    with pytest.raises(LinfitError, match=message):
        two_way("y ~ A*B", readings(PLANTED, r, empty), **options)
