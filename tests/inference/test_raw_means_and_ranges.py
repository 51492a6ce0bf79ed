"""Raw means, multiple range tests, other error terms, and the report of a simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import linfit
from linfit.inference.multiplicity.ranges import critical_ranges, waller_duncan_t

NESTED = linfit.datasets.load("nested")


@pytest.fixture(scope="module")
def varieties():
    """Six varieties in five rows each, with a residual mean square of 2.5, spaced so that the tests disagree."""
    means = np.repeat([10, 11.9, 12.15, 14.3, 14.5, 17.1], 5)
    return pd.DataFrame({"v": np.repeat(list("abcdef"), 5), "y": means + np.tile([-2, -1, 0, 1, 2], 6)})


@pytest.mark.parametrize(
    ("test", "levels"),
    [("snk", [0.05] * 3), ("duncan", [0.05, 0.0975, 0.142625]), ("regwq", [1 - 0.95**0.5, 0.05, 0.05])],
)
def test_critical_ranges_are_scipys_studentized_ranges(test, levels):
    expected = [stats.studentized_range.isf(level, size, 12) for size, level in enumerate(levels, 2)]
    assert_allclose(critical_ranges(test, 0.05, 4, np.array([12.0]))[:, 0] * 2**0.5, expected, rtol=1e-6)


# By hand. With an SED of 1 on 24 df, Duncan's ranges for 2 and 3 means are 2.06 and 2.17, SNK's are 2.06 and 2.50, and
# REGWQ's are 2.57 and 2.80.
@pytest.mark.parametrize(
    ("test", "letters"),
    [("duncan", "A B B C C C"), ("snk", "A B B BC BC C"), ("regwq", "A AB AB BC BC C")],
)
def test_range_tests_of_ls_means_and_of_raw_means_agree_when_balanced(test, letters, varieties):
    m = linfit.fit("y ~ v", varieties)
    assert m.lsmeans("v").letters(test).table["letters"].tolist() == m.means("v").lines(test).table["letters"].tolist()
    assert m.lsmeans("v").letters(test).table["letters"].tolist() == letters.split()


def test_waller_duncan_balances_the_posterior_losses():
    """By direct integration over the ratio of the mean squares and the difference."""
    ratio, df, den_df = 4.0, 5, 24
    t = waller_duncan_t(ratio, df, den_df, 100)

    def loss(sign):
        def given(phi):
            spread = den_df + df * ratio / phi
            posterior = stats.t(df + den_df, sign * t * (1 - 1 / phi), np.sqrt((1 - 1 / phi) * spread / (df + den_df)))
            grid = np.linspace(0, 25, 2001)
            expected = integrate.simpson(grid * posterior.pdf(grid), x=grid)
            return expected * phi ** (-df / 2 - 1) * (spread / den_df) ** (-(df + den_df) / 2)

        return integrate.fixed_quad(lambda u: np.array([given(1 / v) / v**2 for v in u]), 0, 1, n=60)[0]

    assert loss(1) / loss(-1) == pytest.approx(100, rel=2e-3)


def test_raw_means_and_their_comparisons(trial, ancova):
    means = ancova.means("A")
    groups = trial.groupby("A")["y"]
    assert_allclose(means.table[["n", "estimate", "sd"]], groups.agg(["size", "mean", "std"]))
    sizes = groups.size().to_numpy()
    assert_allclose(means.limits().table["se"], ancova.stats["sigma"] / np.sqrt(sizes))
    assert_allclose(means.diff(control="a1").table["se"], ancova.stats["sigma"] * np.sqrt(1 / sizes[1:] + 1 / sizes[0]))


def test_another_error_term_gives_the_mixed_models_tests():
    fixed = linfit.fit("y ~ C(A) + C(B)[A]", NESTED)
    changed = fixed.with_error("B[A]")
    mixed = linfit.fit("y ~ A + B[A]&Random", NESTED)
    assert_allclose(changed.anova().table.loc["A", ["F", "p"]].astype(float), mixed.anova().table.loc["A", ["F", "p"]])
    assert_allclose(changed.means("A").diff("tukey").table, mixed.lsmeans("A").diff("tukey").table, rtol=1e-6)
    assert fixed.lsmeans("A").table["df"].iloc[0] == 12
    with pytest.raises(linfit.LinfitError, match="least-squares"):
        mixed.with_error("A")


def test_the_maximum_modulus_of_independent_means_is_exact():
    m = linfit.fit("I(y - 130) ~ C(A)", NESTED)
    assert_allclose(m.lsmeans("A", adjust="smm").table, m.lsmeans("A", adjust="mvt").table, atol=1e-5)


def test_a_simulation_finds_tukeys_level_when_balanced(varieties):
    pairs = linfit.fit("y ~ v", varieties).lsmeans("v").diff("simulate", seed=5)
    table = pairs.simulation().table
    assert table.loc["tukey", "lower"] < 0.05 < table.loc["tukey", "upper"]
    assert table.loc["none", "alpha"] > table.loc["tukey", "alpha"] > table.loc["bonferroni", "alpha"]
    assert_allclose(pairs.table["upper_adj"] - pairs.table["estimate"], table.loc["simulate", "critical"])
