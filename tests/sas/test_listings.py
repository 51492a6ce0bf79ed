"""Criteria that each procedure defines in its own way, ODS data sets, and what only draws or lists."""

import numpy as np
import pandas as pd
import pytest
from sas_data import TRIAL, run
from scipy import optimize, stats

from linfit import LinfitWarning


def test_logistic_criteria_do_not_depend_on_the_grouping_of_trials():
    events = TRIAL.assign(Event=1, Many=TRIAL.Count)
    single = pd.concat([events, TRIAL.assign(Event=0, Many=TRIAL.Trials - TRIAL.Count)])
    grouped = run("proc logistic; model count/trials = x; output out=o p=p;")
    found, chance = grouped["FitStatistics"][0].table, grouped.datasets["o"]["p"]
    expanded = run("proc logistic; model event = x; freq many;", single)["FitStatistics"][0].table
    pd.testing.assert_frame_equal(found.drop("full"), expanded)
    neg2ll = -2 * (TRIAL.Count * np.log(chance) + (TRIAL.Trials - TRIAL.Count) * np.log1p(-chance)).sum()
    assert found.loc["fit"].tolist() == pytest.approx([neg2ll, neg2ll + 4, neg2ll + 2 * np.log(TRIAL.Trials.sum())])
    assert found.loc["full", "neg2ll"] == pytest.approx(
        -2 * stats.binom.logpmf(TRIAL.Count, TRIAL.Trials, chance).sum()
    )


def test_genmod_gives_scale_and_dispersion_as_sas_defines_them():
    output = run(
        "proc genmod; model y = ; proc genmod; model days = / dist=gamma; proc genmod; model count = / dist=negbin;"
    )
    normal, gamma, negbin = (result.table.iloc[0] for result in output["ModelFit"])
    assert normal["scale"] == pytest.approx(TRIAL.Y.std(ddof=0))
    assert gamma["scale"] == pytest.approx(stats.gamma.fit(TRIAL.Days, floc=0)[0])
    best = optimize.minimize_scalar(
        lambda k: -stats.nbinom.logpmf(TRIAL.Count, 1 / k, 1 / (1 + k * TRIAL.Count.mean())).sum(),
        bounds=(0.01, 5),
        options={"xatol": 1e-9},
    )
    assert negbin["k"] == pytest.approx(best.x, rel=1e-5)


@pytest.mark.parametrize("procedure", ["glm", "mixed"])
def test_ods_output_stacks_the_statements_of_a_step(procedure):
    output = run(
        f"""ods output Estimates=e Contrasts=c; proc {procedure}; class arm time; model y = arm time;
        estimate 'first' arm 1 -1; contrast 'one' arm 1 -1; estimate 'second' time 1 -1; contrast 'two' time 1 -1;"""
    )
    estimates, contrasts = output.datasets["e"], output.datasets["c"]
    assert [len(output["Estimates"]), *estimates["label"], *contrasts["label"]] == [2, "first", "second", "one", "two"]
    assert contrasts["F"].tolist() == pytest.approx((estimates["t"] ** 2).tolist())


def test_the_data_sets_of_glm_have_a_row_for_each_effect_or_mean():
    output = run("proc glm; class arm time; model y = arm time; lsmeans arm time / out=m; ods output ModelANOVA=a;")
    assert output.datasets["a"]["label"].tolist() == ["Arm", "Time"] * 2
    assert output.datasets["m"]["estimate"].tolist() == [x for r in output["LSMeans"] for x in r.table["estimate"]]


def test_what_only_draws_or_lists_is_noted():
    output = run(
        """dm 'log; clear; output; clear'; proc sgplot; scatter x=x y=y; run;
        proc mixed info; class id; model y = x / residual influence(effect=id); random id; store s;
        proc plm restore=s; effectplot; test x;"""
    )
    assert [note.split()[2] for note in output.notes] == ["PROC", "influence(effect=id)", "effectplot"]
    assert len(output["Tests3"]) == 2


def test_print_takes_obs_and_endsas_ends_the_program():
    (printed,) = run("proc print data=trial(obs=3 where=(time=2)); var id; run; endsas; proc reg;")
    assert printed.table["Id"].tolist() == TRIAL.Id[TRIAL.Time == 2].head(3).tolist()


def test_visits_whose_text_sorts_out_of_time_give_a_warning():
    data = TRIAL.assign(Visit="Week " + (4 * TRIAL.Time).astype(str))
    step = "proc mixed {}; class id visit; model y = x; repeated visit / sub=id type={};"
    with pytest.warns(LinfitWarning, match="time runs Week 12, Week 16, Week 4, Week 8"):
        run(step.format("", "ar(1)"), data)
    run(step.format("", "cs") + step.format("order=data", "ar(1)"), data[data.Id > 1])
