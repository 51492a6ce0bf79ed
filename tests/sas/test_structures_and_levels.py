"""RANDOM, REPEATED and PARMS, GLIMMIX, GEE and LOGISTIC, against the formula interface or a direct calculation."""

import numpy as np
import pandas as pd
import pytest
from sas_data import TRIAL, assert_same, run
from scipy import integrate, special, stats

import linfit

DATA = TRIAL.assign(
    Grade=(TRIAL.Y // 1.5).clip(0, 2).astype(int), Late=TRIAL.Time // 3, Odd=TRIAL.Time % 2, T=TRIAL.Time
)
CLASSES = ["Id", "Arm", "Site", "Time", "Late", "Odd"]


def fit(formula, **options):
    return linfit.fit(formula, DATA, like="sas", categorical=[name for name in CLASSES if name in formula], **options)


@pytest.mark.parametrize(
    ("statements", "terms", "options"),
    [
        ("; random time / sub=id type=ar(1)", "ar1(Time | Id)&Random", {}),
        (
            "/ ddfm=kr2; random late / sub=id type=fa0(2); repeated / group=late",
            "fa0(Late | Id, 2)&Random + diag(Late | Id:Odd)",
            {"ddf": "kenward-roger-2"},
        ),
        ("; random int / sub=id group=arm", "diag(1 | Arm / Id)&Random", {}),
        ("; repeated time / sub=id type=toep(2)", "toep(Time | Id, 2)", {}),
        ("; repeated / sub=id type=sp(pow)(time) local", "sp_pow(T | Id)", {"nugget": True}),
        ("; repeated late odd / sub=id type=un@cs", "us(Late | Id):cs(Odd | Id)", {}),
        ("; random id; parms (0.5) (1 to 3) / hold=1", "(1 | Id)", {"hold": {"Id": 0.5}}),
        (
            "; random time / sub=id type=ar(1); parms (.6) (.2) (1) / noiter",
            "ar1(Time | Id)&Random",
            {"hold": [0.2, 0.6, 1]},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::linfit.LinfitWarning")
def test_structures(statements, terms, options):
    output = run(f"proc mixed; class {' '.join(CLASSES)}; model y = x {statements};", DATA)
    expected = fit(f"Y ~ X + {terms}", **options)
    assert output["FitStatistics"][0].table["neg2ll"].item() == pytest.approx(expected.stats["neg2ll"])
    assert output["Tests3"][0].table["F"].item() == pytest.approx(expected.anova().table["F"].item(), rel=1e-4)


def test_ldata_and_gdata_give_a_relationship():
    matrix = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(4), range(4))), range(1, 5), range(1, 5))
    dense = matrix.add_prefix("col").assign(parm=1, row=range(1, 5))
    triangle = pd.DataFrame(
        [(i, j, matrix[i][j]) for i in matrix for j in matrix if j <= i], columns=["row", "col", "value"]
    )
    step = "proc mixed data=trial; class time; model y = x; random time /"
    output = run(f"{step} type=lin(1) ldata=dense; {step} gdata=triangle;", dense=dense, triangle=triangle)
    for found, hold in zip(output["Tests3"], (None, {"Time": 1}), strict=True):
        assert_same(found, fit("Y ~ X + (1 | Time)", relationship={"Time": matrix}, hold=hold).anova())


@pytest.mark.parametrize(
    ("header", "model", "formula", "options"),
    [
        ("", "count = x / dist=poisson; random id", "Count ~ X + (1 | Id)", {"family": "poisson", "method": "rspl"}),
        (
            "",
            "count/trials = x; random _residual_",
            "Count ~ X",
            {"family": "binomial", "trials": "Trials", "method": "rspl", "dispersion": "estimate"},
        ),
        ("", "count = x / dist=nb", "Count ~ X", {"family": "negative-binomial", "method": "rspl"}),
        (
            "method=mmpl empirical=mbn",
            "sick(event='1') = x; random time / sub=id type=cs residual",
            "Sick ~ X + cs(Time | Id)",
            {"family": "binomial", "method": "mmpl", "covariance": "mbn"},
        ),
        (
            "",
            "days = x / dist=gamma ddfm=kr; random int / sub=site",
            "Days ~ X + (1 | Site)",
            {"family": "gamma", "method": "rspl", "ddf": "kenward-roger"},
        ),
        ("", "days = x / dist=lognormal; random id", "log(Days) ~ X + (1 | Id)", {}),
        ("method=laplace", "grade = x / dist=multinomial; random id", "Grade ~ X + (1 | Id)", {"family": "ordinal"}),
    ],
)
@pytest.mark.filterwarnings("ignore::linfit.LinfitWarning")
def test_glimmix(header, model, formula, options):
    output = run(f"proc glimmix {header}; class id time site; model {model};", DATA)
    assert_same(output["Tests3"][0], fit(formula, **options).anova())


def test_glimmix_s_output_has_each_scale_with_and_without_the_blups():
    made = run(
        """proc glimmix; class id; model count = x / dist=poisson; random id;
        output out=o pred pred(ilink) pred(noblup)=fixed resid(ilink)=raw resid=working pearson;"""
    ).datasets["o"]
    assert made["PredMu"].tolist() == pytest.approx(np.exp(made["Pred"]).tolist())
    assert made["raw"].tolist() == pytest.approx((made["Count"] - made["PredMu"]).tolist())
    assert made["working"].tolist() == pytest.approx((made["raw"] / made["PredMu"]).tolist())
    assert abs(np.corrcoef(made["fixed"], made["X"])[0, 1]) == pytest.approx(1)


def test_genmod_s_working_correlation_and_scale():
    output = run(
        """proc genmod; class id time; model count = x / dist=poisson type3;
        repeated subject=id / type=ar(1) within=time corrw modelse;
        proc genmod; model count = x / dist=negbin; contrast 'x' x 1;"""
    )
    options = {"family": "poisson", "method": "gee"}
    model = fit("Count ~ X + ar1(Time | Id)", **options)
    assert_same(output["GEEEmpPEst"][0], model.coefficients())
    assert_same(
        output["GEEModPEst"][0], fit("Count ~ X + ar1(Time | Id)", covariance="model", **options).coefficients()
    )
    assert_same(output["Type3"][0], model.anova(test="score"))
    counts = fit("Count ~ X", family="negative-binomial")
    assert output["ModelFit"][1].table["k_se"].item() == pytest.approx(
        counts.stats["theta_se"] / counts.stats["theta"] ** 2
    )
    assert output["Contrasts"][0].table["chisq"].item() == pytest.approx(counts.anova(test="lr").table["chisq"].item())


@pytest.mark.parametrize(("options", "family"), [("", "ordinal"), ("/ link=glogit", "multinomial")])
def test_logistic_takes_a_response_of_three_levels(options, family):
    output = run(f"proc logistic; model grade = x {options}; output out=o predprobs=i;", DATA)
    model = fit("Grade ~ X", family=family, information="expected")
    assert output["ParameterEstimates"][0].table.to_numpy() == pytest.approx(model.coefficients().table.to_numpy())
    assert output["FitStatistics"][0].table["neg2ll"].tolist() == pytest.approx(
        [model.stats["null_neg2ll"], model.stats["neg2ll"]]
    )
    assert output.datasets["o"][["IP_0", "IP_1", "IP_2"]].to_numpy() == pytest.approx(model.fitted().to_numpy())


def test_scale_on_aggregated_trials_is_the_quasi_likelihood_of_the_grouped_data():
    output = run("proc logistic; class time; model sick(event='1') = time site / scale=pearson aggregate;")
    grouped = TRIAL.groupby(["Time", "Site"], as_index=False).agg(Sick=("Sick", "sum"), n=("Sick", "size"))
    model = linfit.fit("Sick ~ C(Time) + Site", grouped, family="binomial", trials="n", dispersion="pearson")
    assert output["GoodnessOfFit"][0].table["value"].tolist() == pytest.approx(
        [model.stats["deviance"], model.stats["pearson"]]
    )
    assert output["ParameterEstimates"][0].table["se"]["Site"] == pytest.approx(
        model.coefficients().table["se"]["Site"]
    )


def test_williams_s_weights_bring_pearson_s_statistic_to_its_df():
    assert run("proc logistic; class arm; model count/trials = arm x / scale=williams;")["GoodnessOfFit"][0].table[
        "ratio"
    ]["Pearson"] == pytest.approx(1)


def test_odds_ratios_units_and_coded_contrasts():
    output = run(
        """proc logistic descending; class time; model sick = time|x; oddsratio time / diff=ref at(x=2);
        oddsratio x / at(time='3');
        units x=-2; contrast 'c' time 1 time*x 2 / estimate; store m;
        proc logistic descending; model sick = x z / clodds=pl firth; test x = z;"""
    )
    model = output.models["m"]
    logit = model.predict(pd.DataFrame({"Time": [1, 4, 3, 3, 2], "X": [2, 2, -2, 0, 2]})).table["estimate"]
    by_time, by_x = (result.table["estimate"].iloc[0] for result in output["OddsRatiosWald"])
    assert [by_time, by_x] == pytest.approx(np.exp([logit[0] - logit[1], logit[2] - logit[3]]))
    coded = output["ParameterEstimates"][0].table["estimate"]
    assert output["ContrastEstimate"][0].table["estimate"].item() == pytest.approx(
        coded["Time[1]"] + 2 * coded["Time[1]:X"]
    )
    firth = fit("Sick ~ X + Z", family="binomial", firth=True, event=1)
    limits = np.exp(firth.coefficients(limits="profile").table.loc[["X", "Z"], ["lower", "upper"]])
    assert output["CLOddsPL"][0].table[["lower", "upper"]].to_numpy() == pytest.approx(limits.to_numpy())
    assert output["TestStmts"][0].table["p"].item() == pytest.approx(
        firth.contrast({"X": 1, "Z": -1}).table["p"].item()
    )


def test_association_and_lack_of_fit():
    output = run("proc logistic descending; model sick = x time / lackfit rsquare; output out=o p=p;", TRIAL[:90])
    made = output.datasets["o"].sort_values("p")
    sick, well = (made["p"][made["Sick"] == level] for level in (1, 0))
    assert output["Association"][0].table["c"].item() == pytest.approx(
        stats.mannwhitneyu(sick, well).statistic / len(sick) / len(well)
    )
    observed, expected = (made[name].to_numpy().reshape(10, 9).sum(axis=1) for name in ("Sick", "p"))
    assert output["LackFitChiSq"][0].table["chisq"].item() == pytest.approx(
        ((observed - expected) ** 2 / (expected * (1 - expected / 9))).sum()
    )


def test_a_stored_logistic_model_scores_new_rows():
    output = run(
        "proc logistic outmodel=m; model sick = x; data new; x = 1; proc logistic inmodel=m; score data=new out=s;"
    )
    assert output.datasets["s"]["P_0"].item() == pytest.approx(
        special.expit(output["ParameterEstimates"][0].table["estimate"].sum())
    )


def test_backward_selection_keeps_the_hierarchy():
    output = run("proc logistic; class arm; model sick = arm|z time / selection=backward;")
    assert output["ModelBuildingSummary"][0].table["removed"].iloc[0] == "Arm:Z"
    assert output["ParameterEstimates"][0].table.index.tolist() == ["Intercept", "Time"]


def test_survey_logistic_has_its_fit_statistics_and_global_tests():
    output = run("proc surveylogistic; model sick = x; weight w; cluster id; proc logistic; model sick = x; weight w;")
    assert_same(*output["FitStatistics"])
    assert output["GlobalTests"][0].table.index.tolist() == ["Likelihood ratio", "Wald"]


def test_the_further_tables_of_mixed():
    output = run(
        """proc mixed ic ratio asycov; class id arm; model y = arm / chisq; random int / sub=id v=3 vcorr;
        lsmeans arm / cov;"""
    )
    parameters = output["CovParms"][0].table
    between, within = parameters["variance"]
    assert output["V"][0].table.to_numpy() == pytest.approx(between + within * np.eye(4))
    assert output["VCorr"][0].table.shape == (3, 3)
    assert parameters["ratio"].tolist() == pytest.approx([between / within, 1])
    assert np.diag(output["AsyCov"][0].table) == pytest.approx(parameters["se"] ** 2)
    assert np.diag(output["Cov"][0].table) == pytest.approx(output["LSMeans"][0].table["se"] ** 2)
    criteria = output["InfoCrit"][0].table.iloc[0]
    assert criteria["hqic"] - criteria["neg2ll"] == pytest.approx(4 * np.log(np.log(24)))
    tests = output["Tests3"][0].table.iloc[0]
    assert tests["p_chisq"] == pytest.approx(stats.chi2.sf(tests["F"], 1))


def test_the_further_tables_of_logistic_and_genmod():
    output = run(
        """proc logistic descending simple; model sick = x / stb ctable pprob=.5 influence;
        proc genmod descending; model sick = x / dist=bin obstats;"""
    )
    slope = output["ParameterEstimates"][0].table.loc["X"]
    assert slope["stb"] == pytest.approx(slope["estimate"] * TRIAL.X.std() * 3**0.5 / np.pi)
    model = linfit.fit("Sick ~ X", TRIAL, family="binomial")
    near = TRIAL.index[(model.fitted() - 0.5).abs() < 0.05]
    left_out = model.fitted()
    for row in near:
        without = linfit.fit("Sick ~ X", TRIAL.drop(row), family="binomial")
        left_out[row] = without.predict(TRIAL.loc[[row]], scale="response").table["estimate"].item()
    assert output["Classification"][0].table["correct"].item() == pytest.approx(
        100 * ((left_out >= 0.5) == TRIAL.Sick).mean()
    )
    assert output["ObStats"][0].table["predicted"].tolist() == pytest.approx(model.fitted().tolist())
    assert output["Influence"][0].table["h"].sum() == pytest.approx(2)


def test_roc_areas_and_their_difference_follow_delong():
    output = run("proc logistic; model sick(event='1') = x / nofit; roc 'x' x; roc 'y' pred=y; roccontrast;")
    sick = TRIAL.Sick == 1
    wins = np.array([np.subtract.outer(v[sick], v[~sick]) > 0 for v in (TRIAL.X.to_numpy(), TRIAL.Y.to_numpy())])
    covariance = np.cov(wins.mean(axis=2)) / sick.sum() + np.cov(wins.mean(axis=1)) / (~sick).sum()
    areas = wins.mean(axis=(1, 2))
    found = output["ROCAssociation"][0].table
    assert found["estimate"].tolist() == pytest.approx(areas)
    assert found["se"].tolist() == pytest.approx(np.diag(covariance) ** 0.5)
    chisq = (areas[0] - areas[1]) ** 2 / (np.array([1, -1]) @ covariance @ [1, -1])
    assert output["ROCContrastTest"][0].table["chisq"].item() == pytest.approx(chisq)


def test_the_area_under_outroc_is_the_concordance():
    output = run("proc logistic; model count/trials = time / outroc=r;")
    curve = output.datasets["r"]
    area = integrate.trapezoid([0, *curve["_SENSIT_"]], [0, *curve["_1MSPEC_"]])
    assert area == pytest.approx(output["Association"][0].table["c"].item())


def test_glimmix_computes_its_assignments_before_the_fit():
    model = "model count = x / dist=poisson offset=l s;"
    inside = run(f"proc glimmix data=trial; l = log(w); {model}")
    before = run(f"data d; set trial; l = log(w); proc glimmix; {model}")
    assert inside["ParameterEstimates"][0].table.equals(before["ParameterEstimates"][0].table)
