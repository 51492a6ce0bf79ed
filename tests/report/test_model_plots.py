"""The plots of a model: what they draw, read back from the axes."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from linear_reference import R_DATA, R, factorial
from matplotlib import pyplot
from numpy.testing import assert_allclose

import linfit

NESTED = linfit.datasets.load("nested")


def lines(ax, **properties):
    return [line for line in ax.lines if all(getattr(line, f"get_{k}")() == v for k, v in properties.items())]


def points(ax):
    return np.concatenate([line.get_xydata() for line in lines(ax, linestyle="None")])


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_curves_and_bands_agree_with_r():
    ax = linfit.fit("y ~ A + x", R_DATA, weights="w").plot_curve(by="A")
    confidence, prediction = (pd.DataFrame(R["bands"][kind]) for kind in ("confidence", "prediction"))
    assert_allclose(np.ravel([line.get_ydata()[::50] for line in lines(ax, gid="curve")]), confidence.fit)
    dashed = np.array([line.get_ydata()[::50] for line in lines(ax, linestyle="--")])
    assert_allclose([dashed[::2].ravel(), dashed[1::2].ravel()], prediction[["lwr", "upr"]].T)
    outlines = [band.get_paths()[0].vertices for band in ax.collections]
    edges = [np.unique(outline[outline[:, 0] == x, 1]) for outline in outlines for x in (1, 2.5, 4)]
    assert_allclose(edges, confidence[["lwr", "upr"]])
    assert_allclose(points(ax), R_DATA.sort_values("A", kind="stable")[["x", "y"]])
    assert legend(ax) == ["a1", "a2", "a3", "95% confidence", "95% prediction (weight 1)"]


@pytest.mark.parametrize(
    ("formula", "scale"), [("log(y) ~ bs(x, df=4) + z", "response"), ("y ~ x + z + (1 | A) + (0 + x | B)", "link")]
)
def test_a_loaded_models_prediction_band_is_that_of_predict(formula, scale, tmp_path):
    data = factorial(1, (6, 5))
    data["y"] += data.x * data.B.str[1].astype(int)
    linfit.fit(formula, data).save(tmp_path / "model")
    model = linfit.load(tmp_path / "model")
    ax = model.plot_curve("x", at={"z": 1}, bands="prediction", scale=scale, alpha=0.2)
    lower, upper = lines(ax, linestyle="--")
    table = model.predict({"x": lower.get_xdata(), "z": 1}, "prediction", random=False, scale=scale, alpha=0.2).table
    assert_allclose([lower.get_ydata(), upper.get_ydata()], table[["lower", "upper"]].T)
    assert not ax.collections
    assert not lines(ax, linestyle="None")


def test_points_follow_the_scale_and_the_level_of_the_curve():
    ax = linfit.fit("log(y) ~ A + x", R_DATA).plot_curve(at={"A": "a2"}, scale="response", bands="none")
    assert_allclose(points(ax), R_DATA[R_DATA.A == "a2"][["x", "y"]])


@pytest.mark.parametrize(
    ("formula", "method"), [("y ~ C(A)", "ols"), *(("y ~ A + B[A]&Random", m) for m in ("ems", "reml"))]
)
def test_the_residual_panel(formula, method):
    model = linfit.fit(formula, NESTED, method)
    against, quantiles, histogram, cooks = model.plot().axes
    residuals = model.residuals("studentized")
    assert_allclose(points(against).T, [model.fitted(), residuals])
    assert_allclose(points(quantiles)[:, 1], np.sort(residuals))
    assert sum(bar.get_height() for bar in histogram.patches) == len(NESTED)
    assert_allclose(points(cooks)[:, 1], model.influence().cooks_d)


def test_the_panel_of_a_model_without_cooks_distance_shows_the_order():
    model = linfit.fit("y ~ B + ar1(B | A)", factorial(2, (8, 3), (1, 1)))
    figure, axes = pyplot.subplots(2, 2)
    assert model.plot(axes, kind="scaled") is figure
    assert_allclose(points(axes[1, 1])[:, 1], model.residuals("scaled"))
    ax = pyplot.subplots()[1]
    assert model.plot(ax) is ax


def test_observed_against_fitted():
    models = [linfit.fit(formula, R_DATA) for formula in ("y ~ x", "y ~ A + x")]
    ax = linfit.plots.observed(*models, labels=["line", "by A"])
    assert_allclose(points(ax).T, [np.concatenate([m.fitted() for m in models]), np.tile(R_DATA.y, 2)])
    assert legend(ax) == ["line", "by A"]
    assert_allclose(points(models[0].plot_observed()).T, [models[0].fitted(), R_DATA.y])


def test_the_variability_chart_of_data_and_of_a_model():
    data = NESTED.assign(y=NESTED.y.mask(NESTED.index == 4))
    model = linfit.fit("y ~ B[A]&Random + A", data)
    for ax in (linfit.plots.variability(data, "y", ["A", "B"]), model.plot_variability()):
        means = lines(ax, gid="cell means")[0].get_ydata()
        assert_allclose(means[~np.isnan(means)], data.groupby(["A", "B"]).y.mean())
        groups = next(drawn for drawn in ax.collections if drawn.get_gid() == "group means")
        assert_allclose([segment[0, 1] for segment in groups.get_segments()], data.groupby("A").y.mean())
        assert "".join(text.get_text() for text in ax.texts) == "123" * 4 + "B" + "1234A"


def test_the_box_cox_profile_crosses_its_cut_at_the_limits():
    result = linfit.fit("y ~ x", R_DATA).boxcox()
    profile, cut = result.plot().lines[:2]
    assert_allclose(np.interp(result.table.iloc[0, :3], *profile.get_data()), [0, *cut.get_ydata()], atol=1e-6)


def test_names_stay_text():
    data = R_DATA.assign(A=R_DATA.A.map({"a1": r"$\bad$", "a2": "_low", "a3": "c"})).rename(columns={"y": r"$\no$"})
    model = linfit.fit(r"`$\no$` ~ A + x", data.set_axis([rf"$\row{i}$" for i in data.index]))
    curve = model.plot_curve(by="A")
    for drawn in (curve, model.plot(), model.plot_variability(), linfit.plots.observed(model, model)):
        drawn.figure.draw_without_rendering()
    assert legend(curve)[:2] == [r"\$\bad\$", " _low"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.plot_curve(), "several covariates"),
        (lambda m: m.plot_curve("A"), "Unknown covariate"),
        (lambda m: m.plot_curve("x", "z"), "z is a covariate"),
        (lambda m: m.plot_curve("x", at={"z": [1, 2]}), "one value each"),
        (lambda m: m.plot_curve("x", bands="wide"), "Unknown bands"),
        (lambda m: m.plot("here"), "matplotlib axes"),
        (lambda m: m.plot_variability(["A", "A"]), "each once"),
        (lambda m: linfit.plots.observed(m, linfit.fit("z ~ x", R_DATA)), "different responses"),
        (lambda m: linfit.plots.observed(m, m, labels="ab"), "2 different names"),
        (lambda m: linfit.plots.variability(R_DATA, "y", "D"), "Unknown factor"),
        (lambda m: linfit.plots.variability(R_DATA.assign(y=np.inf), "y", "A"), "row 0"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(linfit.LinfitError, match=message):
        call(linfit.fit("y ~ A + x + z", R_DATA))


def test_the_module_leaves_matplotlib_until_a_plot_is_drawn():
    code = "import sys, linfit.plots; print('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "False"


def test_a_generalized_model_is_drawn_in_proportions_or_rates():
    data = R_DATA.assign(trials=10 * R_DATA.x, events=np.arange(len(R_DATA)) % 11, log_trials=np.log(10 * R_DATA.x))
    for options in ({"family": "binomial", "trials": "trials"}, {"family": "poisson", "offset": "log_trials"}):
        model = linfit.fit("events ~ z", data, **options)
        ax = model.plot_curve()
        assert_allclose(points(ax)[:, 1], data.events / data.trials)
        z, drawn = lines(ax, gid="curve")[0].get_data()
        assert_allclose(drawn, model.predict({"z": z, "log_trials": 0}, scale="response").table.estimate)
        assert legend(ax) == ["95% confidence"]


def test_a_cox_model_has_a_curve_but_no_observed_values():
    model = linfit.fit("Surv(y, event) ~ z", R_DATA.assign(event=R_DATA.w > 1), "cox")
    assert model.plot_curve().get_ylabel() == "relative hazard"
    assert model.lsmeans().plot().get_ylabel() == "log relative hazard"
    assert_allclose(points(model.plot().axes[0])[:, 1], model.residuals("deviance"))
    with pytest.raises(linfit.LinfitError, match="censored"):
        model.plot_observed()
