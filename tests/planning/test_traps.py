"""The natural call is right, or it warns. The references are SciPy's noncentral F, and direct calculation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linfit
from linfit import LinfitWarning, planning


@np.errstate(divide="ignore")
def block_power(blocks, treatments, sum_of_squared_effects):
    df = treatments - 1
    error_df = df * (blocks - 1)
    return stats.ncf.sf(stats.f.isf(0.05, df, error_df), df, error_df, blocks * sum_of_squared_effects)


@pytest.mark.parametrize("blocks", [1, 2])
def test_each_copy_of_a_layout_has_new_blocks(blocks):
    layout = planning.randomized_blocks(["A", "B"], blocks, seed=1)
    row = planning.sample_size("y ~ block + treatment", layout, {"treatment": [0, 2]}, 1, term="treatment").table.iloc[
        0
    ]
    needed = int(row["n"]) * blocks
    assert row["power"] == pytest.approx(block_power(needed, 2, 2))
    assert block_power(needed - blocks, 2, 2) < 0.8


def test_a_factor_with_one_level_is_renewed():
    frame = {"day": ["first"] * 3, "treatment": ["A", "B", "C"]}
    curve = planning.power_curve("y ~ day + treatment", frame, {"treatment": [-1, 0, 1]}, 1, n=5, term="treatment")
    assert curve.table["power"].iloc[0] == pytest.approx(block_power(5, 3, 2))


def test_a_possible_block_whose_levels_recur_warns():
    frame = {"day": ["mon", "mon", "tue", "tue"], "treatment": ["A", "B"] * 2}
    arguments = "y ~ day + treatment", frame, {"treatment": [0, 1]}, 1
    with pytest.warns(LinfitWarning, match=r"relabel=\['day'\]"):
        warned = planning.sample_size(*arguments, term="treatment")
    assert warned.table.equals(planning.sample_size(*arguments, term="treatment", relabel=[]).table)


DOSES = pd.DataFrame({"dose": ["placebo", "low", "high"] * 5})


@pytest.mark.parametrize(
    "call",
    [
        linfit.power,
        planning.simulate,
        planning.power_curve,
        lambda *given: planning.sample_size(*given, term="dose"),
        lambda *given: planning.simulated_power(*given, runs=5),
    ],
)
def test_effects_that_the_alphabet_assigns_warn(call):
    with pytest.warns(LinfitWarning, match="high 0, low 1, placebo 2"):
        call("y ~ dose", DOSES, {"dose": [0, 1, 2]}, 1)


def test_effects_of_a_categorical_are_listed_without_a_warning():
    ordered = DOSES.astype(pd.CategoricalDtype(["placebo", "low", "high"]))
    notes = linfit.power("y ~ dose", ordered, {"dose": [0, 1, 2]}, 1).notes
    assert "The effects of dose go to its levels in order: placebo 0, low 1, high 2." in notes


def test_separated_runs_are_judged_by_the_likelihood_ratio():
    arms = {"arm": ["a", "b"] * 20}
    result = planning.simulated_power("y ~ arm", arms, {"arm": [0.02, 0.8]}, family="binomial", runs=60, seed=1)
    assert result.table.loc["arm", ["significant", "failed"]].tolist() == [60, 0]
    assert any("likelihood-ratio" in note for note in result.notes)


def test_means_are_stated_where_an_offset_is_zero():
    design = pd.DataFrame({"arm": ["a", "b"] * 15, "x": range(30)})
    plain, shifted = (("y ~ arm" + more, design, {"arm": [0, 2]}, 4) for more in ("", " + offset(x)"))
    assert linfit.power(*shifted).table.equals(linfit.power(*plain).table)
    drawn = planning.simulate(*shifted, seed=1)
    assert (drawn - planning.simulate(*plain, seed=1)).tolist() == pytest.approx(range(30))
    model = linfit.fit(shifted[0], design.assign(y=drawn))
    assert model.simulate(design, seed=2).tolist() == pytest.approx(model.simulate(seed=2).tolist())


def test_a_list_of_effects_follows_the_order_in_the_formula():
    formula = "y ~ C(dose, levels=['placebo', 'low', 'high'])"
    drawn = planning.simulate(formula, DOSES, {"dose": [0, 10, 20]}, 1e-12, seed=1)
    assert drawn[:3].tolist() == pytest.approx([0, 10, 20], abs=1e-4)
