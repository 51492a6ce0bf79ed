import numpy as np
import pytest
from numpy.testing import assert_allclose

import linfit


def drawn(ax):
    return [np.asarray(line.get_ydata(), float) for line in ax.lines]


@pytest.mark.parametrize("link", ["logit", "identity"])
def test_events_are_drawn_as_proportions(link, trial):
    ax = linfit.fit("hits ~ A", trial, family="binomial", trials="size", link=link).plot_observed()
    assert_allclose(drawn(ax)[0], trial["hits"] / trial["size"], atol=1e-12)
    assert ax.get_ylabel() == "Observed hits / size"


def test_a_variability_chart_pools_the_trials(trial):
    ax = linfit.fit("hits ~ A", trial, family="binomial", trials="size").plot_variability()
    assert any(len(y) and np.allclose(y, trial["hits"].sum() / trial["size"].sum()) for y in drawn(ax))


def test_a_model_of_summaries_draws_its_curve_without_points(trial):
    frame = pytest.importorskip("dask.dataframe").from_pandas(trial, 2)
    summarized, whole = (drawn(linfit.fit("y ~ x", data).plot_curve(bands="none")) for data in (frame, trial))
    assert_allclose(summarized, whole[:1])
