"""The plots show the numbers of their tables."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import linfit
from linfit import LinfitError


@pytest.fixture
def ax():
    return Figure().add_subplot()


def segments(ax):
    return np.concatenate([collection.get_segments() for collection in ax.collections])


def test_means_with_limits_and_letters(ancova, ax):
    means = ancova.lsmeans("A", adjust="sidak")
    assert means.plot(ax, letters="tukey") is ax
    assert_allclose(ax.lines[0].get_ydata(), means.table["estimate"])
    assert_allclose(segments(ax)[:, :, 1], means.table[["lower_adj", "upper_adj"]])
    assert [text.get_text() for text in ax.texts[:-1]] == list(means.letters("tukey").table["letters"].sort_index())
    assert "simultaneous 95% limits" in ax.get_title()


def test_interaction_plot_leaves_a_gap_at_an_empty_cell(empty_cell, ax):
    means = empty_cell.lsmeans("B:A")
    means.plot(ax)
    assert [line.get_label() for line in ax.lines] == ["a1", "a2", "a3", "a4"]
    assert_allclose([line.get_ydata() for line in ax.lines], means.table["estimate"].unstack("B"))


@pytest.mark.parametrize("formula", ["y ~ A*B", "log(y) ~ A*B", "sqrt(y) ~ A*B"])
def test_diffogram_lines_cross_the_diagonal_unless_the_pair_differs(trial, formula, ax):
    pairs = linfit.fit(formula, trial).lsmeans("A:B", scale="response").diff("tukey")
    differ, others = (np.array(lines.get_segments()) for lines in pairs.plot(ax).collections)
    assert len(differ) == (pairs.table["p_adj"] < 0.05).sum() and len(differ) + len(others) == 66
    assert (differ[:, 1, 1] > differ[:, 1, 0]).all() and (others[:, 1, 1] < others[:, 1, 0]).all()
    assert ax.get_xlabel() == "y: the smaller mean"


def test_ratios_against_a_control(logged, ax):
    ratios = logged.lsmeans("A", scale="response").diff("dunnett", alternative="greater")
    ratios.plot(ax)
    drawn = segments(ax)
    assert ax.get_xscale() == "log" and list(ax.lines[0].get_xdata()) == [1, 1]
    assert_allclose(drawn[np.argsort(drawn[:, 0, 1]), 0, 0], ratios.table["lower_adj"])
    assert_allclose(drawn[:, 1, 0], ax.get_xlim()[1])


def test_random_effects_are_sorted(split_plot, ax):
    effects = split_plot.random_effects()
    effects.plot(ax)
    order = effects.table["estimate"].sort_values(ascending=False).index
    assert [label.get_text() for label in ax.get_yticklabels()] == [", ".join(cell) for cell in order]


def test_every_kind_can_be_drawn(trial, empty_cell, on_link):
    odd = trial.assign(A=trial.A.replace({"a1": r"$\bad{$", "a2": "_x"}))
    with pytest.warns(linfit.LinfitWarning, match="saturated"):
        saturated = linfit.fit("y ~ A", odd.drop_duplicates("A"))
    unconnected = linfit.fit("y ~ A + B", trial[trial.A.isin(["a1", "a2"]) == (trial.B == "b1")])
    for result in (
        on_link("logit").lsmeans("A", scale="response").diff("mvt"),
        on_link("probit").lsmeans("A:B", scale="response", alternative="less"),
        on_link("log").lsmeans("B", scale="response").diff().equivalence(1.25),
        saturated.lsmeans("A").letters(),
        saturated.lsmeans("A").diff(),
        unconnected.lsmeans("A"),
        unconnected.lsmeans("A").diff(),
        empty_cell.coefficients(),
        empty_cell.slice("A:B", by="B").diff("holm"),
        linfit.fit("y ~ B + block[B]", trial).lsmeans("block[B]"),
        linfit.fit("y ~ A*x", odd).lsmeans("A", at={"x": [2, 5]}),
    ):
        ax = result.plot(Figure(dpi=30).add_subplot())
        ax.figure.draw_without_rendering()
        assert result.title in ax.get_title() or result.title.startswith("Connecting letters")
        assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()


def test_bad_arguments(ancova):
    with pytest.raises(LinfitError, match="matplotlib axes"):
        ancova.lsmeans("A").plot("left")
    with pytest.raises(LinfitError, match="True or False"):
        ancova.lsmeans("A").plot(letters=1)


def test_cohens_d_is_drawn_about_zero(ancova, ax):
    sizes = ancova.lsmeans("A").diff(control="a1").cohens_d()
    sizes.plot(ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(sizes.table.index)
    assert ax.get_xlim()[0] <= 0
