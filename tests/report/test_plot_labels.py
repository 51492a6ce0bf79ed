from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import linfit


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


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
