"""RESTRICT, RSREG, GLMSELECT, TABULATE, PRINCOMP, SCORE, STDIZE and EXPORT, against NumPy, pandas and R."""

import numpy as np
import pandas as pd
import pytest
from sas_data import TRIAL, run
from scipy import optimize, stats

import linfit
from linfit import LinfitError

N = len(TRIAL)


def solved(columns, y=TRIAL.Y):
    """The coefficients and the residual sum of squares, with an intercept, by NumPy."""
    x = np.column_stack([np.ones(N), *columns])
    b = np.linalg.lstsq(x, y, rcond=None)[0]
    return b, ((y - x @ b) ** 2).sum()


def test_restrict_is_the_model_with_the_equation_put_in():
    output = run("proc reg; model y = x z w; restrict x + 2*z = 1; model y = x z w; test x + 2*z = 1;")
    b, sse = solved([TRIAL.Z - 2 * TRIAL.X, TRIAL.W], TRIAL.Y - TRIAL.X)
    table = output["ParameterEstimates"][0].table
    assert table["estimate"].iloc[:4].tolist() == pytest.approx([b[0], 1 - 2 * b[1], b[1], b[2]])
    assert output["ANOVA"][0].table.loc["Residual", ["df", "ss"]].tolist() == pytest.approx([N - 3, sse])
    x = np.column_stack([np.ones(N), TRIAL.Z - 2 * TRIAL.X, TRIAL.W])
    assert table.loc["Z", "se"] == pytest.approx(np.sqrt(sse / (N - 3) * np.linalg.inv(x.T @ x)[1, 1]))
    assert table.loc["RESTRICT 1", "estimate"] == pytest.approx(TRIAL.X @ (TRIAL.Y - TRIAL.X - x @ b))
    full = solved([TRIAL.X, TRIAL.Z, TRIAL.W])[1]
    assert table.loc["RESTRICT 1", "p"] == pytest.approx(stats.f.sf((sse - full) / full * (N - 4), 1, N - 4))


def test_restrict_identifies_dummy_variables():
    output = run("data d; set trial; a = arm='a'; b = 1 - a; proc reg; model y = a b; restrict a + b = 0;")
    means = TRIAL.groupby("Arm").Y.mean()
    found = output["ParameterEstimates"][0].table["estimate"]
    assert found.tolist() == pytest.approx([means.mean(), *(means - means.mean()), 0])


def test_a_response_surface():
    output = run("proc rsreg; model y = w x z / covar=1; ridge max min radius=0.5;")
    x, z, w = TRIAL.X, TRIAL.Z, TRIAL.W
    b, sse = solved([x, z, x * x, z * x, z * z, w])
    assert output["ParameterEstimates"][0].table["estimate"].tolist() == pytest.approx(b)
    degrees = output["ModelANOVA"][0].table["ss"]
    assert degrees["Quadratic"] == pytest.approx(solved([w, x, z])[1] - solved([w, x, z, x * x, z * z])[1])
    assert output["FactorANOVA"][0].table.loc["X", "ss"] == pytest.approx(solved([w, z, z * z])[1] - sse)
    point = np.linalg.solve([[2 * b[3], b[4]], [b[4], 2 * b[5]]], -b[1:3])
    assert output["StationaryPoint"][0].table["uncoded"].tolist() == pytest.approx(point)

    def height(angle):
        u, v = ((c.max() + c.min() + np.ptp(c) * f(angle) / 2) / 2 for c, f in ((x, np.cos), (z, np.sin)))
        return b @ [1, u, v, u * u, u * v, v * v, w.mean()]

    for ridge, sign in zip(output["Ridge"], (1, -1), strict=True):
        angle = optimize.brute(lambda angle, sign=sign: sign * height(angle[0]), [(0, 2 * np.pi)])[0]
        assert ridge.table["estimate"].item() == pytest.approx(height(angle))


@pytest.mark.parametrize("method", ["forward", "backward", "stepwise"])
def test_glmselect_on_significance_levels_is_reg(method):
    found = run(f"proc glmselect; model y = z x w time days / selection={method}(select=sl);")
    expected = run(f"proc reg; model y = z x w time days / selection={method};")
    pd.testing.assert_series_equal(*(own["ParameterEstimates"][0].table["estimate"] for own in (found, expected)))
    steps = found["SelectionSummary"][0].table["p"].iloc[1:]
    assert steps.tolist() == pytest.approx(expected["SelectionSummary"][0].table["p"].tolist())


def test_glmselect_takes_a_class_variable_whole():
    output = run("proc glmselect; class time; model y = z time x / select=aic; output out=o r=r;")
    sse = solved([TRIAL.X, *(TRIAL.Time == at for at in (1, 2, 3))])[1]
    steps = output["SelectionSummary"][0].table
    assert set(steps["entered"]) == {"", "X", "Time"}
    expected = [N * np.log(sse / N) + added for added in (5 * np.log(N), 10 + N + 2)]
    assert steps[["sbc", "aic"]].iloc[-1].tolist() == pytest.approx(expected)
    assert (output.datasets["o"]["r"] ** 2).sum() == pytest.approx(sse)
    chosen = run("proc glmselect; class time; model y = z time x / selection=forward(stop=none choose=aic);")
    assert len(chosen["SelectionSummary"][0].table) == 4
    assert chosen["ANOVA"][0].table.loc["Residual", "ss"] == pytest.approx(sse)


def test_tabulate():
    output = run("""proc tabulate format=8.2; class arm time site; var y;
        table arm all, time*y='Yield'*(mean std*f=6.1) n; table site, arm, time*(rowpctn colpctn pctn);""")
    table, _, page = (own.table for own in output["Table"])
    assert table.loc["Arm = b", "Time = 2, Y, STD"] == pytest.approx(TRIAL.query("Arm == 'b' and Time == 2").Y.std())
    assert table.loc["ALL", "Time = 4, Y, MEAN"] == pytest.approx(TRIAL.query("Time == 4").Y.mean())
    assert table["N"].tolist() == [*TRIAL.groupby("Arm").size(), N]
    counts = pd.crosstab(*(TRIAL.query("Site == 1")[name] for name in ("Arm", "Time")))
    totals = np.array([counts.loc["a"].sum(), counts[1].sum(), N])
    assert page.filter(like="Time = 1").iloc[0].tolist() == pytest.approx(100 * counts.loc["a", 1] / totals)


@pytest.mark.parametrize(("option", "matrix"), [("", "corr"), ("cov", "cov")])
def test_principal_components(option, matrix):
    output = run(f"proc princomp {option} n=2 out=o; var x y z;")
    roots = np.linalg.eigvalsh(getattr(TRIAL[["X", "Y", "Z"]], matrix)())[:0:-1]
    assert output["Eigenvalues"][0].table["eigenvalue"].tolist() == pytest.approx(roots)
    assert output.datasets["o"][["Prin1", "Prin2"]].cov().to_numpy() == pytest.approx(np.diag(roots))


def test_score_and_stdize():
    sets = run("""proc reg outest=e noprint; hat: model y = x z;
        proc score data=trial score=e type=parms out=p predict; var y x z;
        proc score data=trial score=e type=parms out=r residual; var y x z;
        proc stdize data=trial out=s method=range; var x;
        data gaps; set trial; if _n_ = 1 then x = .; proc stdize out=f method=median reponly; var x;""").datasets
    b = solved([TRIAL.X, TRIAL.Z])[0]
    fitted = b[0] + b[1] * TRIAL.X + b[2] * TRIAL.Z
    assert sets["p"]["hat"].tolist() == pytest.approx(fitted.tolist())
    assert sets["r"]["hat"].tolist() == pytest.approx((TRIAL.Y - fitted).tolist())
    assert sets["s"].X.tolist() == pytest.approx(((TRIAL.X - TRIAL.X.min()) / np.ptp(TRIAL.X)).tolist())
    assert sets["f"].X.tolist() == pytest.approx([TRIAL.X[1:].median(), *TRIAL.X[1:]])


def test_export_holds_the_rows_and_leaves_the_file_alone(tmp_path):
    file = tmp_path / "Rows.csv"
    file.write_text("y\n7\n")
    program = f"data d; y = 1; proc export outfile='{file}' dbms=csv replace; proc means; var y;"
    output = linfit.run_sas(program, folder=tmp_path)
    assert output.datasets["rows.csv"]["y"].tolist() == [1]
    assert "writes no file" in output.notes[0]
    assert file.read_text() == "y\n7\n"
    with pytest.raises(LinfitError, match="did not write"):
        linfit.run_sas(f"{program} proc import datafile='rows.csv' out=e;", folder=tmp_path)


def test_probmc():
    """R's mvtnorm::pmvt gives 0.950 at these quantiles, with correlations of 0.5, 0.5 and 0."""
    found = run("""data d; length kind $ 8; do kind = 'dunnett2', 'dunnett1', 'maxmod';
        q = probmc(kind, ., .95, 10, 3); p = probmc(kind, q, ., 10, 3); output; end;""").datasets["d"]
    assert found["q"].tolist() == pytest.approx([2.759, 2.338, 2.829], abs=1e-3)
    assert found["p"].tolist() == pytest.approx([0.95] * 3)


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("model y = arm site(arm) id(site(arm));", "model y = arm site(arm) id(site arm);"),
        ("model y = arm; means arm / tukey linestable;", "model y = arm; means arm / tukey lines;"),
        ("model y = arm; means arm / dunnet;", "model y = arm; means arm / dunnett;"),
    ],
)
def test_other_spellings(written, plain):
    found = run(f"proc glm plots=diagnostics residuals(smooth); class arm site id; {written}")
    assert list(map(str, found)) == list(map(str, run(f"proc glm; class arm site id; {plain}")))


def test_a_statistic_of_output_under_two_names():
    rows = run("proc logistic des; model sick = x; output out=o p=first pred=second;").datasets["o"]
    assert rows["first"].equals(rows["second"])
    assert rows["first"].sum() == pytest.approx(TRIAL.Sick.sum())


@pytest.mark.parametrize(
    ("program", "reason"),
    [
        ("proc reg; model y = x z; restrict x = z; output out=o p=p;", "with RESTRICT"),
        ("proc reg; model y = x z / vif; restrict x = z;", "With RESTRICT"),
        ("proc reg; model y = x z; run; restrict x = z;", "before the RUN"),
        ("proc reg; model y = x z; restrict x = 1, x = 2;", "independent"),
        ("proc corr outp=c; var y x; proc reg data=c; model y = x;", "matrix"),
        ("proc rsreg; model y = x site;", "full quadratic"),
        ("proc glmselect; model y = x / selection=lasso;", "not supported"),
        ("proc tabulate; class arm; table arm*mean;", "needs a variable"),
        ("proc tabulate; class arm; table arm*pctn<arm>;", "denominator"),
    ],
)
def test_refusals(program, reason):
    with pytest.raises(LinfitError, match=reason):
        run(program)
