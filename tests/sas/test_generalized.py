"""GENMOD, LOGISTIC, PHREG, GLIMMIX and the survey procedures take SAS's defaults, not linfit's."""

import numpy as np
import pandas as pd
import pytest
from sas_data import TRIAL, assert_same, run
from scipy import stats

import linfit

COUNTS = pd.crosstab(TRIAL.Arm, TRIAL.Sick).to_numpy()
LOG_ODDS = np.log(COUNTS[:, 1] / COUNTS[:, 0])


def fit(formula, **options):
    return linfit.fit(formula, TRIAL, like="sas", categorical=["Time"], **options)


@pytest.mark.parametrize(
    ("step", "sign"),
    [
        ("logistic; class arm; model sick", -1),
        ("logistic descending; class arm; model sick", 1),
        ("logistic; class arm; model sick(event='1')", 1),
        ("logistic; class arm; model sick(event=last)", 1),
        ("logistic; class arm; model sick(ref='0')", 1),
        ("logistic; class arm; model sick(descending event=last)", -1),
    ],
)
def test_logistic_models_the_first_level_in_effect_coding(step, sign):
    output = run(f"proc {step} = arm;")
    expected = sign * np.array([LOG_ODDS.mean(), (LOG_ODDS[0] - LOG_ODDS[1]) / 2])
    assert output["ParameterEstimates"][0].table["estimate"].tolist() == pytest.approx(expected)
    ratio, margin = 2 * expected[1], 1.959964 * np.sqrt((1 / COUNTS).sum())
    assert output["OddsRatios"][0].table.loc["Arm a vs b"].tolist() == pytest.approx(
        np.exp([ratio, ratio - margin, ratio + margin])
    )


def test_likelihood_ratio_test_and_back_transformation():
    output = run(
        """proc logistic; class arm / param=glm; model sick(event='1') = arm; lsmeans arm / ilink diff oddsratio;
        output out=o p=p xbeta=eta;"""
    )
    independent = np.outer(COUNTS.sum(axis=1), COUNTS.sum(axis=0)) / COUNTS.sum()
    assert output["GlobalTests"][0].table["chisq"].iloc[0] == pytest.approx(
        2 * (COUNTS * np.log(COUNTS / independent)).sum()
    )
    assert output["LSMeans"][0].table["mean"].tolist() == pytest.approx(TRIAL.groupby("Arm").Sick.mean().tolist())
    assert output["Diffs"][0].table["exp"].item() == pytest.approx(np.exp(LOG_ODDS[0] - LOG_ODDS[1]))
    assert output.datasets["o"].loc[0, ["p", "eta"]].tolist() == pytest.approx(
        [COUNTS[0, 1] / COUNTS[0].sum(), LOG_ODDS[0]]
    )


def test_reference_coding_tests_a_main_effect_at_the_reference_level():
    output = run("proc logistic; class arm site / param=ref; model count/trials = arm|site;")
    coefficients = output["ParameterEstimates"][0].table
    assert coefficients.index.tolist() == ["Intercept", "Arm[a]", "Site[0]", "Arm[a]:Site[0]"]
    assert output["Type3"][0].table["chisq"].tolist() == pytest.approx((coefficients["t"] ** 2).tolist()[1:])


SURVEY = linfit.Survey(weights="W", strata="Arm", cluster="Id")
DESIGN = "strata arm; cluster id; weight w;"


@pytest.mark.parametrize(
    ("program", "formula", "options"),
    [
        (
            "genmod; class time; model sick = time / dist=bin link=probit;",
            "Sick ~ Time",
            {"family": "binomial", "link": "probit", "event": 0},
        ),
        (
            "genmod; model count = x / d=poisson offset=w pscale;",
            "Count ~ X",
            {"family": "poisson", "offset": "W", "dispersion": "pearson"},
        ),
        ("genmod; model days = x / dist=gamma link=power(0);", "Days ~ X", {"family": "gamma", "link": "log"}),
        (
            "logistic; model sick = x / link=cloglog;",
            "Sick ~ X",
            {"family": "binomial", "link": "cloglog", "event": 0, "information": "expected"},
        ),
        ("phreg; model days*sick(0) = x; strata arm;", "Surv(Days, Sick) ~ X", {"ties": "breslow", "strata": "Arm"}),
        (
            "phreg covs(aggregate); model days*sick(1) = x / ties=efron; id id;",
            "Surv(Days, 1 - Sick) ~ X",
            {"ties": "efron", "cluster": "Id"},
        ),
        (
            "glimmix method=quad(qpoints=5); class id; model sick = x / dist=binary s; random id;",
            "Sick ~ X + (1 | Id)",
            {"family": "binomial", "event": 0, "quadrature": 5},
        ),
        (
            "glimmix method=laplace; model count = x / dist=poisson s; random int / subject=id;",
            "Count ~ X + (1 | Id)",
            {"family": "poisson"},
        ),
        (
            "glimmix; class id time; model y = x / s; random time / residual sub=id type=cs;",
            "Y ~ X + cs(Time | Id)",
            {},
        ),
        (f"surveyreg; model y = x; {DESIGN}", "Y ~ X", {"survey": SURVEY}),
        (f"surveylogistic; model sick = x; {DESIGN}", "Sick ~ X", {"family": "binomial", "event": 0, "survey": SURVEY}),
        (
            f"surveyphreg; class time; model days*sick(0) = time; {DESIGN}",
            "Surv(Days, Sick) ~ Time",
            {"survey": SURVEY},
        ),
    ],
)
def test_statements_mean_these_models(program, formula, options):
    assert_same(run(f"proc {program}")["ParameterEstimates"][0], fit(formula, **options).coefficients())


def test_genmod_tests_by_likelihood_ratio_unless_told_wald():
    m = fit("Count ~ Time + X", family="poisson")
    program = "proc genmod; class time; model count = time x / dist=poisson type3 {};"
    assert_same(run(program.format(""))["Type3"][0], m.anova(3, test="lr"))
    assert_same(run(program.format("wald"))["Type3"][0], m.anova(3))


def test_totals_and_rates_correct_for_a_finite_population():
    strata = pd.DataFrame({"ARM": ["b", "a"], "_Total_": [48, 48], "_RATE_": [25, 0.25]})
    errors = [
        run(f"proc surveyreg data=trial {option}; model y = x; {DESIGN}", strata=strata)["ParameterEstimates"][0].table[
            "se"
        ]
        for option in ("", "total=48", "rate=25", "total=strata", "rate=strata")
    ]
    for corrected in errors[1:]:
        assert corrected.tolist() == pytest.approx((errors[0] * np.sqrt(0.75)).tolist())


def test_pseudo_likelihood_without_df_gives_chi_square_tests():
    program = "proc glimmix; class g a; model k = a / dist=poisson {}; random g;"
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(36) // 6, "a": np.arange(36) % 3})
    data["k"] = rng.poisson(np.exp(2 + rng.normal(0, 0.5, 6)[data["g"]]))
    with_df, without = (run(program.format(option), data)["Tests3"][0].table.iloc[0] for option in ("", "ddfm=none"))
    assert without["p"] == pytest.approx(stats.chi2.sf(2 * with_df["F"], 2))
