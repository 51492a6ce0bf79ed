"""PROC REG, ANOVA and the further statements of GLM, against direct calculation or linfit's formula interface."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from sas_data import TRIAL, assert_same, run
from scipy import stats

import linfit
from linfit import LinfitWarning

NAMES = ["X", "Z", "W", "Time"]
WIDE = TRIAL.pivot(index=["Id", "Arm"], columns="Time", values="Y").add_prefix("y").reset_index()


def design(names, data=TRIAL):
    return np.column_stack([np.ones(len(data)), data[list(names)]])


def sse(names, response="Y"):
    return np.linalg.lstsq(design(names), TRIAL[response], rcond=None)[1][0]


def test_the_columns_that_options_add_to_the_estimates():
    output = run("proc reg; model y = x z time / ss1 ss2 stb vif pcorr2 hcc hccmethod=3 covb collin dwprob;")
    found = output["ParameterEstimates"][0].table.loc["Z"]
    full = sse(["X", "Z", "Time"])
    assert found[["ss1", "ss2"]].tolist() == pytest.approx([sse(["X"]) - sse(["X", "Z"]), sse(["X", "Time"]) - full])
    assert found["pcorr2"] == pytest.approx(1 - full / sse(["X", "Time"]))
    assert found["stb"] == pytest.approx(found["estimate"] * TRIAL.Z.std() / TRIAL.Y.std())
    assert found["vif"] == pytest.approx(sse([], "Z") / sse(["X", "Time"], "Z"))
    robust = linfit.fit("Y ~ X + Z + Time", TRIAL, covariance="hc3").coefficients().table
    assert found["hc_se"] == pytest.approx(robust.loc["Z", "se"])
    x = design(["X", "Z", "Time"])
    assert output["CovB"][0].table.to_numpy() == pytest.approx(full / 87 * np.linalg.inv(x.T @ x))
    assert output["CollinDiag"][0].table["condition_index"].max() == pytest.approx(
        np.linalg.cond(x / np.linalg.norm(x, axis=0))
    )
    residuals = np.random.default_rng(1).normal(size=(20_000, 91)) @ (np.eye(91) - x @ np.linalg.pinv(x))
    serial = output["DWStatistic"][0].table.iloc[0]
    below = ((np.diff(residuals) ** 2).sum(axis=1) / (residuals**2).sum(axis=1) < serial["dw"]).mean()
    assert serial["p_positive"] == pytest.approx(below, abs=4 * np.sqrt(below / 20_000))


@pytest.mark.parametrize(("procedure", "name"), [("reg", "OutputStatistics"), ("glm", "PredictedValues")])
def test_a_row_without_a_response_gets_its_limits(procedure, name):
    data = TRIAL.assign(Y=TRIAL.Y.mask(TRIAL.index == 3))
    found = run(f"proc {procedure}; model y = x / clm cli alpha=.1;", data)[name][0].table.loc[4]
    model = linfit.fit("Y ~ X", data)
    limits = [
        model.predict(data, kind, alpha=0.1).table.loc[3, ["lower", "upper"]] for kind in ("confidence", "prediction")
    ]
    assert found[["lclm", "uclm", "lcl", "ucl"]].tolist() == pytest.approx([*limits[0], *limits[1]])


def test_influence_is_that_of_leaving_the_row_out():
    found = run("proc reg; model y = x z / influence;")["OutputStatistics"][0].table.loc[1]
    whole, without = (linfit.fit("Y ~ X + Z", rows) for rows in (TRIAL, TRIAL[1:]))
    change = (whole.coefficients().table - without.coefficients().table)["estimate"]["X"]
    se = whole.coefficients().table["se"]["X"] * without.stats["sigma"] / whole.stats["sigma"]
    assert found["dfbetas X"] == pytest.approx(change / se)


def test_several_models_share_their_rows_and_each_has_its_statements():
    data = TRIAL.assign(Z=TRIAL.Z.mask(TRIAL.index < 5))
    output = run(
        "proc reg outest=e; small: model y = x; big: model y = x z; same: test x = z, intercept - 2*x = 1;", data
    )
    assert [result.table["used"].item() for result in output["NObs"]] == [86, 86]
    restricted = linfit.fit("I(Y - 1) ~ I(2 + X + Z) - 1", data)
    full = linfit.fit("Y ~ X + Z", data)
    rss = [model.whole_model().table.loc["Residual", "ss"] for model in (restricted, full)]
    assert output["TestANOVA"][0].table.loc["same", "F"] == pytest.approx((rss[0] - rss[1]) / 2 / (rss[1] / 83))
    assert output.datasets["e"]["_MODEL_"].tolist() == ["small", "big"]
    assert output.datasets["e"]["Z"][1] == pytest.approx(full.coefficients().table["estimate"]["Z"])


def test_all_subsets_have_their_criteria():
    output = run("proc reg outest=e; model y = x z w time / selection=cp aic;")
    found = output["SubsetSelSummary"][0].table
    expected = {
        " ".join(names): sse(names) / (sse(NAMES) / 86) - 91 + 2 * (size + 1)
        for size in range(1, 5)
        for names in combinations(NAMES, size)
    }
    assert found["cp"].to_dict() == pytest.approx(expected)
    assert found.index[0] == min(expected, key=expected.get) == "X Time"
    assert found["aic"].iloc[0] == pytest.approx(91 * np.log(sse(["X", "Time"]) / 91) + 6)
    best = output["ParameterEstimates"][0].table["estimate"]
    assert output.datasets["e"].loc[0, best.index].tolist() == pytest.approx(best.tolist())


@pytest.mark.parametrize("method", ["forward sle=.05", "backward", "stepwise", "maxr stop=2"])
def test_each_search_ends_at_the_true_model(method):
    output = run(f"proc reg; model y = z x w time / selection={method};")
    assert output["ParameterEstimates"][0].table.index.tolist() == ["Intercept", "X", "Time"]
    if method == "stepwise":
        assert output["SelectionSummary"][0].table["F"][1] == pytest.approx((sse([]) - sse(["X"])) / sse(["X"]) * 89)


def test_ridge_estimates_solve_their_equations():
    rows = run("proc reg outest=e ridge=0 .5 outvif; model y = x z;").datasets["e"].query("_TYPE_ == 'RIDGE'")
    r = TRIAL[["X", "Z", "Y"]].corr().to_numpy()
    expected = np.linalg.solve(r[:2, :2] + 0.5 * np.eye(2), r[:2, 2]) * TRIAL.Y.std() / TRIAL[["X", "Z"]].std()
    assert rows[["X", "Z"]].iloc[1].tolist() == pytest.approx(expected.tolist())


def test_box_cox_lists_the_likelihood_of_each_power():
    found = run("proc transreg; model boxcox(days / lambda=-1 to 1 by .5) = identity(x);")["BoxCox"][0].table
    scaled = TRIAL.assign(Days=stats.gmean(TRIAL.Days) * np.log(TRIAL.Days))
    assert found.loc[0, "loglike"] == pytest.approx(-91 * np.log(linfit.fit("Days ~ X", scaled).stats["sigma"]))


def test_anova_says_when_sas_s_own_sums_would_not_be_valid():
    program = "proc anova; class arm time; model y = arm|time;"
    balanced = TRIAL[TRIAL.Id.between(2, 11)]
    assert_same(run(program, balanced)["ModelANOVA"][0], linfit.fit("Y ~ Arm*C(Time)", balanced).anova(3))
    with pytest.warns(LinfitWarning, match="not balanced"):
        run(program)


def test_hovtest_and_welch_with_the_response_in_class():
    output = run("proc glm; class time y; model y = time; means time / hovtest=bf hovtest=bartlett welch;")
    groups = [part for _, part in TRIAL.Y.groupby(TRIAL.Time)]
    assert output["HOVFTest"][0].table["p"].item() == pytest.approx(stats.levene(*groups).pvalue)
    assert output["Bartlett"][0].table["p"].item() == pytest.approx(stats.bartlett(*groups).pvalue)
    assert_same(output["Welch"][0], linfit.fit("Y ~ C(Time)", TRIAL).welch())


def test_absorb_is_a_factor_whose_own_rows_are_left_out():
    output = run("proc glm; absorb id; class time; model y = time x / solution;")
    model = linfit.fit("Y ~ C(Id) + C(Time) + X", TRIAL, like="sas")
    assert_same(output["ModelANOVA"][0], model.anova(1))
    assert_same(output["ModelANOVA"][1], model.anova(3).table.loc[["Time", "X"]])
    assert_same(output["ParameterEstimates"][0], model.coefficients().table.iloc[-5:])


def test_the_intercept_s_sums_of_squares():
    first, third = run("proc glm; model y = x / intercept;")["ModelANOVA"]
    assert first.table["ss"]["Intercept"] == pytest.approx(91 * TRIAL.Y.mean() ** 2)
    assert third.table["F"]["Intercept"] == pytest.approx(
        linfit.fit("Y ~ X", TRIAL).coefficients().table["t"].iloc[0] ** 2
    )


def test_repeated_and_manova_use_the_complete_subjects():
    output = run(
        """proc glm; class arm; model y1-y4 = arm / nouni; contrast 'c' arm 1 -1;
        manova h=arm intercept m=y1-y2, y3-y4 prefix=d / printe summary;
        repeated week 4 (0 1 2 4) polynomial / summary printm;""",
        WIDE,
    )
    model = linfit.fit("cbind(y1, y2, y3, y4) ~ Arm", WIDE)
    repeated = model.repeated({"week": [0, 1, 2, 4]})
    assert_same(output["MultStat"][0], model.manova(transform=[[1, -1, 0, 0], [0, 0, 1, -1]]))
    assert output["MultStat"][2].table.to_numpy() == pytest.approx(output["MultStat"][0].table.to_numpy())
    for found, expected in zip(
        output["ModelANOVA"][-3:], (repeated.between, repeated.within, repeated.contrasts()), strict=True
    ):
        assert_same(found, expected)
    assert {result.table["used"].item() for result in output["NObs"]} == {len(WIDE.dropna())}
    matrix = output["RepeatedTransform"][0].table
    assert (matrix @ matrix.T).to_numpy() == pytest.approx(np.eye(3))


def test_simulate_gives_its_report():
    output = run("proc glm; class time; model y = time; lsmeans time / adjust=simulate(report nsamp=2000 seed=3);")
    assert_same(
        output["SimResults"][0],
        linfit.fit("Y ~ C(Time)", TRIAL).lsmeans("Time").diff("simulate", seed=3, samples=2000).simulation(),
    )


def test_moment_estimates_go_on_to_generalized_least_squares():
    output = run("proc mixed method=type3; class id arm; model y = arm x / s; random id; lsmeans arm;")
    between, within = output["CovParms"][0].table["variance"]
    weights = np.linalg.inv(between * np.equal.outer(TRIAL.Id.to_numpy(), TRIAL.Id.to_numpy()) + within * np.eye(91))
    x = design(["a", "X"], TRIAL.assign(a=TRIAL.Arm == "a")).astype(float)
    covariance = np.linalg.inv(x.T @ weights @ x)
    found = output["SolutionF"][0].table.dropna()
    assert found["estimate"].tolist() == pytest.approx(covariance @ x.T @ weights @ TRIAL.Y)
    assert found["se"].tolist() == pytest.approx(np.sqrt(np.diag(covariance)))
    assert isinstance(output["LSMeans"][0].table, pd.DataFrame)


def test_add_and_delete_change_the_model_that_print_shows():
    output = run("proc reg; var z; model y = x time; run; delete time; add z; print;")
    assert_same(output["ParameterEstimates"][1], linfit.fit("Y ~ X + Z", TRIAL).coefficients())
