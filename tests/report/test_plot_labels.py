import re
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import linfit
from linfit.report.plots import fonts, text


def test_the_letters_of_many_levels_do_not_overlap():
    data = {"g": np.repeat(list("abcdefghijkl"), 2), "y": np.repeat(np.arange(12), 2) + [-1.3, 1.3] * 12}
    ax = linfit.fit("y ~ g", data).lsmeans("g").plot(letters=True)
    ax.figure.canvas.draw()
    assert max(len(text.get_text()) for text in ax.texts) >= 4
    assert all(left.x1 < right.x0 for left, right in pairwise(text.get_window_extent() for text in ax.texts))


def test_a_block_model_has_its_columns_by_group():
    cells = [(a, b, 9.0 * ((a < 2) == b % 2) + e) for a in range(4) for b in range(4) for e in (-0.1, 0.1)]
    ax = linfit.two_way("y ~ A*B", pd.DataFrame(cells, columns=["A", "B", "y"])).block_model().plot()
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0", "2", "1", "3"]


def test_a_heat_map_names_its_axes():
    data = {"id": np.repeat(range(8), 3), "week": [1, 2, 3] * 8, "y": np.random.default_rng(1).normal(size=24)}
    ax = linfit.fit("y ~ ar1(week | id)", data).residual_covariance(correlation=True).plot()
    assert ax.get_xlabel() == ax.get_ylabel() == "week"


def test_the_residual_panel_shows_a_long_formula_whole():
    name = "a_covariate_with_a_name_that_is_longer_than_most"
    model = linfit.fit(f"y ~ {name} + I({name}^2)", {name: range(8), "y": [1, 3, 2, 5, 4, 7, 9, 6]})
    assert model.plot().get_suptitle().replace("\n", " ") == model.formula


def ticks(axis):
    return [label.get_text().replace("\n", " ") for label in axis.get_ticklabels()]


def one_way(levels, step=1.0):
    y = np.repeat(step * np.arange(len(levels)), 2) + [-0.5, 0.5] * len(levels)
    return linfit.fit("y ~ g", {"g": levels.repeat(2) if hasattr(levels, "repeat") else np.repeat(levels, 2), "y": y})


@given(st.text(st.sampled_from("ab c_-:[$\\対照、"), max_size=60), st.floats(0.3, 2))
def test_wrapping_keeps_every_character_and_the_width(words, inches):
    escaped = text.label(words)
    wrapped = text.wrap(escaped, inches)
    assert "".join(wrapped.split()) == "".join(escaped.split())
    assert text.width(wrapped.rstrip()) <= inches and "\\\n$" not in wrapped


def test_levels_are_drawn_in_their_natural_order_unless_they_have_their_own():
    weeks = ["Day -7", "Day -1", "Day 0.5", "Week 2", "Week 12"]
    assert ticks(one_way(weeks).lsmeans("g").plot().xaxis) == weeks
    assert ticks(one_way(weeks).coefficients().plot().yaxis)[-2:] == ["g[Week 2]", "g[Week 12]"]
    own = ["Week 12", "Baseline", "Week 2"]
    assert ticks(one_way(pd.Categorical(own, own)).lsmeans("g").plot().xaxis) == own


def test_means_can_be_sorted():
    ax = one_way(list("bca")).lsmeans("g").plot(sort=True)
    assert ticks(ax.xaxis) == list("acb")
    assert_allclose(ax.lines[0].get_ydata(), [2, 1, 0], atol=1e-12)


def test_the_bars_of_many_ranked_means_join_just_those_that_share_a_letter():
    means = one_way([f"line {number}" for number in range(40)], step=0.3).lsmeans("g")
    ax, letters = means.plot(letters="bonferroni"), means.letters("bonferroni").table["letters"]
    assert ticks(ax.yaxis) == list(letters.index)
    bars = {line.get_gid()[-1]: line.get_ydata() for line in ax.lines if line.get_gid()}
    drawn = ["".join(name for name, (top, end, _) in bars.items() if top < row < end) for row in range(40)]
    assert drawn == list(letters) and "Bonferroni" in ax.figure.get_supxlabel()


def test_many_pairs_make_a_matrix_of_their_p_values():
    pairs = one_way([f"v{number:02}" for number in range(15)]).lsmeans("g").diff("holm")
    ax = pairs.plot()
    names, matrix = ticks(ax.yaxis), ax.images[0].get_array()
    places = [[names.index(name) for name in label.split(" - ")] for label in pairs.table.index]
    assert_allclose([matrix[i, j] for i, j in places], pairs.table["p_adj"])


def test_a_third_factor_and_each_slice_make_panels():
    data = pd.MultiIndex.from_product([list("ab"), list("uvw"), list("pq"), range(2)], names=list("ABCr")).to_frame(
        False
    )
    model = linfit.fit("y ~ A * B * C", data.assign(y=np.sin(np.arange(24) ** 2)))
    means = model.lsmeans("A:B:C")
    for level, ax in zip("pq", means.plot().figure.axes, strict=True):
        assert ax.get_title() == f"C = {level}"
        assert_allclose([line.get_ydata() for line in ax.lines], means.table.estimate.xs(level, level="C").unstack("A"))
    figure = model.slice("A:B", by="A").letters("tukey").plot().figure
    assert [ax.get_title() for ax in figure.axes] == ["A = a", "A = b"]
    assert re.search("within each A.*Tukey", figure.get_supxlabel().replace("\n", " "))


def test_back_transformed_means_over_decades_get_a_log_axis():
    model = linfit.fit("log(y) ~ g", {"g": list("aabbcc"), "y": [1, 2, 30, 50, 2000, 3000]})
    means = model.lsmeans("g", scale="response")
    assert [ax.get_yscale() for ax in (means.plot(), means.plot(log=False), model.lsmeans("g").plot())] == [
        *("log", "linear", "linear")
    ]
    with pytest.raises(linfit.LinfitError, match="positive means"):
        one_way(list("abc"), step=-1).lsmeans("g").plot(log=True)


def test_the_intercept_does_not_set_the_scale_of_the_coefficients():
    ax = linfit.fit("y ~ g", {"g": list("aabb"), "y": [1000.1, 999.9, 1001.1, 1000.9]}).coefficients().plot()
    assert ax.get_xlim()[1] < 2 and ax.texts[0].get_text().startswith("1000 (")


def test_characters_without_a_font_give_one_warning(monkeypatch):
    monkeypatch.setattr(fonts, "_upright_families", list)
    monkeypatch.setattr(fonts, "_glyph", fonts._glyph.__wrapped__)
    with warnings.catch_warnings(record=True, action="always") as seen:
        one_way(["対照", "新薬"]).lsmeans("g").plot().figure.draw_without_rendering()
    assert [warning.category for warning in seen] == [linfit.LinfitWarning]
    assert "Noto Sans CJK JP" in str(seen[0].message)


def test_a_diffogram_names_the_level_that_it_cannot_show():
    data = {"g": list("aabbcc") * 2, "site": list("uvuvuu") * 2, "y": np.sin(np.arange(12))}
    assert "Not estimable: c." in linfit.fit("y ~ g * site", data).lsmeans("g").diff().plot().figure.get_supxlabel()
