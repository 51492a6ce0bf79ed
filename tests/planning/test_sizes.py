"""Sample sizes and power curves."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import linfit
from linfit import LinfitError, planning

PAIR = {"arm": ["drug", "placebo"]}


@pytest.mark.parametrize(("delta", "power", "n"), [(1, 0.9, 23), (0.2, 0.8, 394), (7, 0.8, 2)])
def test_two_groups_match_r(delta, power, n):
    # R 4.2: ceiling(power.t.test(delta = delta, power = power, strict = TRUE)$n)
    found = planning.sample_size("y ~ arm", PAIR, {"arm": [delta, 0]}, 1, term="arm", power=power).table
    assert found.loc["arm", ["n", "rows"]].tolist() == [n, 2 * n]


def test_copies_and_a_function_give_the_same_number_of_blocks():
    mean, blocks = {"treatment": [1, 0, 0, -1]}, np.arange(2, 30)
    powers = stats.ncf.sf(stats.f.isf(0.05, 3, 3 * (blocks - 1)), 3, 3 * (blocks - 1), 2 * blocks / 2.5)
    layout = partial(planning.randomized_blocks, 4, seed=1)
    found = [
        planning.sample_size("y ~ block + treatment", layout, mean, 2.5, term="treatment"),
        planning.sample_size("y ~ block + treatment", layout(1), mean, 2.5, term="treatment", relabel="block"),
        planning.sample_size(
            "y ~ treatment + (1 | block)", layout(1), mean, {"block": 3, "Residual": 2.5}, term="treatment"
        ),
    ]
    for result in found:
        assert result.table.loc["treatment", "n"] == blocks[powers >= 0.8][0]
        assert result.table.loc["treatment", "power"] == pytest.approx(powers[powers >= 0.8][0])


def test_more_readings_of_the_same_units_cannot_reach_the_power():
    arguments = ("y ~ treatment + (1|unit)", planning.nested(2, 3, 1, seed=1), {"treatment": [0, 1]})
    with pytest.raises(LinfitError, match="power of only"):
        planning.sample_size(*arguments, {"unit": 1, "Residual": 1}, term="treatment", relabel=[])


@pytest.mark.parametrize(
    ("mean", "options", "message"),
    [
        (3, {}, "no effect of arm"),
        ({"arm": [0, 1]}, {"power": 80}, "power=0.8"),
        ({"arm": [0, 1]}, {"term": "army"}, "Did you mean 'arm'"),
        ({"arm": [0, 1]}, {"relabel": "block"}, "Unknown column"),
        ({"arm": [0, 1]}, {"most": 3}, "At n = 3"),
    ],
)
def test_refusals(mean, options, message):
    with pytest.raises(LinfitError, match=message):
        planning.sample_size("y ~ arm", PAIR, mean, 1, **{"term": "arm", **options})


def test_curve_over_sizes_and_effects():
    curve = planning.power_curve("y ~ arm", PAIR, {"arm": [1, 0]}, 1, n=[5, 10, 20], effect=[0.5, 1])
    for (_, n, effect), found in curve.table["power"].items():
        assert found == pytest.approx(stats.ncf.sf(stats.f.isf(0.05, 1, 2 * n - 2), 1, 2 * n - 2, n * effect**2 / 2))
    ax = curve.plot()
    lines = ax.get_lines()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["arm, effect = 0.5", "arm, effect = 1"]
    np.testing.assert_array_equal(lines[1].get_ydata(), curve.table["power"].xs(1, level="effect"))


def test_default_curve_runs_from_no_effect_to_twice_the_effect():
    arguments = ("y ~ block + variety", linfit.datasets.load("blocks"), {"variety": [4, 2, -2, -4]}, 6.25)
    powers = planning.power_curve(*arguments, term="variety").table["power"]
    assert powers.is_monotonic_increasing
    np.testing.assert_allclose(powers.iloc[[0, 10]], [0.05, linfit.power(*arguments).table.loc["variety", "power"]])
