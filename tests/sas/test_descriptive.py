"""The descriptive procedures, against SciPy, NumPy and pandas, or by hand from SAS's definitions."""

import itertools

import numpy as np
import pandas as pd
import pytest
from sas_data import TRIAL, run
from scipy import stats

A, B = (TRIAL.Y[TRIAL.Arm == arm] for arm in "ab")


def table(program, name, data=TRIAL):
    return run(program, data)[name][0].table


def test_means_gives_the_moments_of_each_class():
    found = table("proc means n mean std skew kurt stderr clm t prt cv; class arm; var y;", "Summary").loc[("a", "Y")]
    test = stats.ttest_1samp(A, 0)
    expected = [len(A), len(A), A.mean(), A.std(), A.skew(), A.kurt(), A.sem(), *test.confidence_interval(), *test]
    assert found.tolist() == pytest.approx([*expected, 100 * A.std() / A.mean()])
    one_sided = table("proc means lclm; var y; where arm = 'a';", "Summary")["lclm"].item()
    assert one_sided == pytest.approx(stats.ttest_1samp(A, 0, alternative="greater").confidence_interval().low)


@pytest.mark.parametrize(
    ("definition", "method"),
    [
        (1, "interpolated_inverted_cdf"),
        pytest.param(2, "closest_observation", marks=pytest.mark.skipif(np.__version__ < "2", reason="needs NumPy 2")),
        (3, "inverted_cdf"),
        (4, "weibull"),
        (5, "averaged_inverted_cdf"),
    ],
)
def test_quantiles_follow_each_of_the_five_definitions(definition, method):
    for data in (TRIAL.head(10), TRIAL.head(13)):
        program = (
            f"proc univariate noprint pctldef={definition}; var y; output out=q pctlpts=2.5 25 to 75 by 25 pctlpre=p;"
        )
        found = run(program, data).datasets["q"]
        assert list(found) == ["p2_5", "p25", "p50", "p75"]
        assert found.iloc[0].tolist() == pytest.approx(np.percentile(data.Y, [2.5, 25, 50, 75], method=method))


def test_a_frequency_is_repeated_rows_and_a_weight_is_not():
    program = "proc means n mean var median p90 skew mode; var y; {}"
    repeated = TRIAL.loc[TRIAL.index.repeat(TRIAL.Count)]
    pd.testing.assert_frame_equal(
        table(program.format("freq count;"), "Summary"), table(program.format(""), "Summary", repeated)
    )
    weighted = table(program.format("weight w;"), "Summary").iloc[0]
    mean = np.average(TRIAL.Y, weights=TRIAL.W)
    assert weighted[["mean", "var"]].tolist() == pytest.approx([mean, TRIAL.W @ (TRIAL.Y - mean) ** 2 / 90])
    ordered = TRIAL.sort_values("Y")
    assert weighted["median"] == ordered.Y[ordered.W.cumsum() > TRIAL.W.sum() / 2].iloc[0]


def test_the_output_of_summary_has_every_type_and_sas_s_names():
    made = run(
        "proc summary; class arm site; var x y; output out=o mean= std(y)=s; output out=a sum= / autoname;"
    ).datasets
    assert list(made["o"]) == ["Arm", "Site", "_TYPE_", "_FREQ_", "X", "Y", "s"]
    assert made["o"]["_TYPE_"].tolist() == [0, 1, 1, 2, 2, 3, 3, 3, 3]
    assert made["o"]["s"].tolist()[3:5] == pytest.approx([A.std(), B.std()])
    assert list(made["a"])[-2:] == ["X_Sum", "Y_Sum"]
    default = run("proc means noprint; by arm; var y; output out=o;").datasets["o"]
    assert default[["Arm", "_STAT_"]].iloc[4:6].to_numpy().tolist() == [["a", "STD"], ["b", "N"]]


@pytest.mark.parametrize("rows", [15, 91])
def test_univariate_tests_location_and_normality(rows):
    y = TRIAL.Y[:rows]
    output = run("proc univariate normal mu0=1; var y;", TRIAL[:rows])
    location, normality = output["TestsForLocation"][0].table["p"], output["TestsForNormality"][0].table
    assert location["Student's t"] == pytest.approx(stats.ttest_1samp(y, 1).pvalue)
    assert location["Sign"] == pytest.approx(stats.binomtest((y > 1).sum(), rows).pvalue)
    signed_ranks = stats.rankdata(abs(y - 1)) * np.sign(y - 1)
    expected = stats.wilcoxon(y - 1, method="exact") if rows <= 20 else stats.ttest_1samp(signed_ranks, 0)
    assert location["Signed Rank"] == pytest.approx(expected.pvalue)
    z = (y - y.mean()) / y.std()
    statistics = [stats.shapiro(y), stats.kstest(z, "norm"), stats.cramervonmises(z, "norm")]
    assert normality["statistic"].tolist()[:3] == pytest.approx([test.statistic for test in statistics])


def test_corr_uses_each_pair_s_own_rows():
    data = TRIAL.assign(X=TRIAL.X.mask(TRIAL.index < 9))
    output = run("proc corr pearson spearman kendall cov outp=r; var x y count;", data)
    both = data.dropna()
    for name, test in {"Pearson": stats.pearsonr, "Spearman": stats.spearmanr, "Kendall": stats.kendalltau}.items():
        found = output[f"{name}Corr"][0].table
        assert found.loc["X", ["Count", "p_Count", "n_Count"]].tolist() == pytest.approx(
            [*test(both.X, both.Count), 82]
        )
        assert found.loc["Y", "n_Count"] == 91
    pd.testing.assert_frame_equal(output["Cov"][0].table, data[["X", "Y", "Count"]].cov())
    assert output.datasets["r"]["_TYPE_"].tolist() == ["COV"] * 3 + ["MEAN", "STD", "N"] + ["CORR"] * 3


def test_a_partial_correlation_has_the_regression_s_test():
    output = run("proc corr; var x; with y; partial z time; proc reg; model y = x z time;")
    assert output["PartialPearsonCorr"][0].table["p_X"].item() == pytest.approx(
        output["ParameterEstimates"][0].table["p"]["X"]
    )


def test_ttest_of_two_samples_and_of_pairs():
    output = run("proc ttest sides=u h0=0.1 alpha=.1; class arm; var y; proc ttest; paired x*z;")
    tests = [stats.ttest_ind(A - 0.1, B, equal_var=equal, alternative="greater") for equal in (True, False)]
    assert output["TTests"][0].table.to_numpy() == pytest.approx(np.array([[test.df, *test] for test in tests]))
    assert output["ConfLimits"][0].table["lower"].iloc[-1] == pytest.approx(tests[1].confidence_interval(0.9).low + 0.1)
    assert output["Equality"][0].table["F"].item() == pytest.approx(max(A.var() / B.var(), B.var() / A.var()))
    assert output["TTests"][1].table["p"].item() == pytest.approx(stats.ttest_rel(TRIAL.X, TRIAL.Z).pvalue)


def test_npar1way():
    output = run("proc npar1way wilcoxon; class arm; var count; proc npar1way wilcoxon; class time; var count;")
    by = {name: [part for _, part in TRIAL.Count.groupby(TRIAL[name])] for name in ("Arm", "Time")}
    assert output["WilcoxonTest"][0].table.loc["Normal", "p"] == pytest.approx(stats.mannwhitneyu(*by["Arm"]).pvalue)
    assert output["KruskalWallisTest"][1].table["p"].item() == pytest.approx(stats.kruskal(*by["Time"]).pvalue)


def test_freq_tests_a_table_of_counts():
    cells = pd.DataFrame({"r": list("aabb"), "c": [1, 2, 1, 2], "n": [11, 4, 2, 6]})
    output = run("proc freq; weight n; tables r*c / chisq relrisk cmh trend out=o; tables c / testp=(25 75);", cells)
    counts = [[11, 4], [2, 6]]
    forms = [{"correction": False}, {"correction": False, "lambda_": 0}, {}]
    pearson, *others = [stats.chi2_contingency(counts, **form).statistic for form in forms]
    assert output["ChiSq"][0].table["value"].tolist()[:4] == pytest.approx([pearson, *others, pearson * 22 / 23])
    assert output["CMH"][0].table["value"].tolist() == pytest.approx([pearson * 22 / 23] * 3)
    assert output["TrendTest"][0].table["z"].item() ** 2 == pytest.approx(pearson)
    assert output["FishersExact"][0].table["p"].item() == pytest.approx(stats.fisher_exact(counts).pvalue)
    odds = stats.contingency.odds_ratio(counts, kind="sample")
    assert output["RelativeRisks"][0].table.iloc[0].tolist() == pytest.approx(
        [odds.statistic, *odds.confidence_interval()]
    )
    assert output["OneWayChiSq"][0].table["p"].item() == pytest.approx(stats.chisquare([13, 10], [5.75, 17.25]).pvalue)
    assert output.datasets["o"]["COUNT"].tolist() == [11, 4, 2, 6]


def test_fisher_s_test_of_a_larger_table():
    """R's fisher.test gives 0.7827 for Agresti's table of job satisfaction by income."""
    counts = np.array([[1, 3, 10, 6], [2, 3, 10, 7], [1, 6, 14, 12], [0, 1, 9, 11]])
    cells = pd.DataFrame({"r": np.arange(16) // 4, "c": np.arange(16) % 4, "n": counts.ravel()})
    assert table("proc freq; weight n; tables r*c / fisher;", "FishersExact", cells)["p"].item() == pytest.approx(
        0.7827, abs=5e-5
    )


def test_transpose_goes_wide_and_back():
    made = run(
        """proc transpose out=wide prefix=t; by id; id time; var y;
        proc transpose data=wide(drop=_name_) out=long(rename=(col1=y) where=(y ne .)) name=visit; by id;"""
    ).datasets
    assert made["wide"][["t1", "t2", "t3", "t4"]].equals(
        TRIAL.pivot(index="Id", columns="Time", values="Y").add_prefix("t").reset_index(drop=True)
    )
    assert sorted(made["long"]["y"]) == sorted(TRIAL.Y)
    assert list(made["long"]) == ["Id", "visit", "y"]


def test_rank_standard_and_sort():
    data = pd.DataFrame({"x": [5, 3, 5, None, 9]})
    made = run(
        """proc rank data=trial out=a descending ties=low; var x; ranks r; proc rank data=trial out=b groups=2;
        proc rank data=trial out=c normal=blom; proc standard data=trial out=d mean=10 std=2 replace;
        proc sort data=trial out=e nodupkey; by x; proc append base=e data=e; proc datasets nolist; delete d; quit;
        proc standard data=trial out=f mean=10 std=2 replace;""",
        data,
    ).datasets
    assert made["a"]["r"].dropna().tolist() == [2, 4, 2, 1]
    assert made["b"]["x"].dropna().tolist() == [1, 0, 1, 1]
    scores = stats.norm.ppf((np.arange(1, 5) - 3 / 8) / 4.25)
    assert made["c"]["x"].dropna().tolist() == pytest.approx([0, scores[0], 0, scores[3]])
    assert made["f"]["x"].tolist() == pytest.approx((10 + 2 * (data.x - 5.5) / data.x.std()).fillna(10).tolist())
    assert made["e"]["x"].fillna(0).tolist() == [0, 3, 5, 9] * 2
    assert "d" not in made


def test_exact_wilcoxon_with_ties_counts_every_split():
    y = np.array([1, 2, 2, 5, 2, 6, 6, 7, 9.0])
    data = pd.DataFrame({"g": list("aaaabbbbb"), "y": y})
    found = run("proc npar1way data=trial; class g; var y; exact wilcoxon;", data)["WilcoxonTest"][0].table
    ranks = stats.rankdata(y)
    gaps = np.array([sum(subset) for subset in itertools.combinations(ranks, 4)]) - 20
    gap = ranks[:4].sum() - 20
    expected = [np.mean(gaps <= gap), np.mean(abs(gaps) >= abs(gap))]
    assert found.loc["Exact", ["p_one_sided", "p"]].tolist() == pytest.approx(expected)


def test_dscf_refers_each_pair_to_the_range_of_all():
    data = pd.DataFrame({"g": list("aaabbbbccc"), "y": [1, 2, 4, 2, 6, 6, 7, 9, 3, 8]})
    found = run("proc npar1way data=trial dscf; class g; var y;", data)["DSCF"][0].table
    p = stats.mannwhitneyu([1, 2, 4], [2, 6, 6, 7], use_continuity=False, method="asymptotic").pvalue
    assert found.loc["a vs. b", "p"] == pytest.approx(
        stats.studentized_range.sf(2**0.5 * stats.norm.isf(p / 2), 3, np.inf)
    )


def test_npar1way_without_options_also_compares_means_and_distributions():
    output = run("proc npar1way; class arm; var y;")
    found = output["KSTest"][0].table
    assert found.loc["D", "statistic"] == pytest.approx(stats.ks_2samp(A, B).statistic)
    assert found.loc["Cramer-von Mises", "asymptotic"] == pytest.approx(stats.cramervonmises_2samp(A, B).statistic)
    assert output["ANOVA"][0].table.loc["Among", "p"] == pytest.approx(stats.f_oneway(A, B).pvalue)


def test_risk_differences_and_numbers_of_levels():
    output = run("""data d; input g y n @@; cards;
        1 1 12 1 2 28 2 1 5 2 2 45 . 1 3
        ;
        proc freq nlevels; tables g*y / riskdiff; weight n;""")
    risks = output["RiskDiffCol1"][0].table
    se = np.sqrt(0.3 * 0.7 / 40 + 0.1 * 0.9 / 50)
    assert risks.loc["Difference", ["lower", "upper"]].tolist() == pytest.approx(stats.norm.interval(0.95, 0.2, se))
    exact = tuple(stats.binomtest(12, 40).proportion_ci())
    assert risks.loc["Row 1", ["lower_exact", "upper_exact"]].tolist() == pytest.approx(exact)
    assert output["NLevels"][0].table.to_numpy().tolist() == [[3, 1, 2], [2, 0, 2]]
