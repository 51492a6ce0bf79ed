import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import linfit
from linfit import LinfitError, LinfitWarning

pytestmark = pytest.mark.filterwarnings("ignore:The model is saturated")
SECOND_ORDER = "y ~ a*b + I(a^2) + I(b^2)"


def factorial():
    data = pd.DataFrame(itertools.product([-1, 1], repeat=4), columns=list("ABCD"))
    return data.assign(y=50 + 6 * data.A - 4 * data.B * data.C + np.random.default_rng(0).normal(size=16))


def test_screening_follows_lenths_definition():
    data = factorial()
    result = linfit.fit("y ~ A*B*C*D", data).screening()
    effects = pd.Series({term: (data[term.split(":")].prod(axis=1) * data.y).mean() for term in result.table.index})
    se = 1.5 * effects.abs()[effects.abs() < 3.75 * effects.abs().median()].median()
    expected = pd.DataFrame(
        {"estimate": effects, "se": se, "t": effects / se, "p": 2 * stats.t.sf(abs(effects / se), 5)}
    )
    pd.testing.assert_frame_equal(result.table, expected)
    ax = pickle.loads(pickle.dumps(result)).plot()
    assert {"A", "B:C"} <= {text.get_text() for text in ax.texts}
    assert ax.lines[0].get_ydata().max() == pytest.approx(effects["A"])


@pytest.mark.parametrize("like", [None, "sas", "jmp"])
def test_screening_codes_natural_units_and_labels(like):
    data = factorial()
    natural = data.assign(A=160 + 10 * data.A, B=np.where(data.B > 0, "b2", "b1"), C=data.C > 0)
    natural["D"] = np.where(data.D > 0, "High", "Low")
    found = linfit.fit("y ~ A*B*C*D", natural, like=like).screening()
    pd.testing.assert_frame_equal(found.table, linfit.fit("y ~ A*B*C*D", data).screening().table, check_like=True)
    assert any("A from 150 to 170" in note for note in found.notes)


def test_aliases_of_a_fraction_and_of_blocks():
    data = factorial().eval("E = -A * B * C")
    result = linfit.fit("y ~ A*B*C*D*E", data, like="sas").screening()
    aliases = result.aliases.table["aliases"]
    assert aliases[["Intercept", "E", "A:B"]].tolist() == ["-A:B:C:E", "-A:B:C", "-C:E"]
    assert (result.table.estimate.count(), result.df) == (15, 5)
    assert np.isnan(result.table.estimate["A:B:C"])
    data["block"] = (data.A * data.B * data.C).astype(str) + (data.A * data.C * data.D).astype(str)
    blocked = linfit.fit("y ~ block + A*B*C*D", data).screening().table.estimate
    assert blocked.index[blocked.isna()].tolist() == ["B:D", "A:B:C", "A:C:D"]


def test_partial_aliases_of_a_plackett_burman_design():
    row = np.array([1, 1, -1, 1, 1, 1, -1, -1, -1, 1, -1])
    data = pd.DataFrame([*(np.roll(row, i) for i in range(11)), [-1] * 11], columns=list("ABCDEFGHJKL"))
    aliases = linfit.fit("y ~ .", data.assign(y=np.sin(np.arange(12) ** 2))).screening().aliases.table
    assert aliases.largest.tolist() == pytest.approx([1 / 3] * 12)
    assert set(aliases.aliases) == {""}


def test_a_lost_run_warns_of_correlated_estimates():
    with pytest.warns(LinfitWarning, match="uncorrelated"):
        found = linfit.fit("y ~ (A + B + C + D)^3", factorial().iloc[1:]).screening()
    expected = linfit.fit("y ~ (A + B + C + D)^3", factorial().iloc[1:]).coefficients().table.estimate
    assert found.table.estimate.tolist() == pytest.approx(expected.iloc[1:].tolist())


def grid(function, noise=0.01):
    data = pd.DataFrame(itertools.product([10, 15, 20], [1, 2, 3], ["k", "m"]), columns=["a", "b", "F"])
    u, v = (data.a - 15) / 5, data.b - 2
    # The noise is orthogonal to every second-order surface, so the fit is the function itself.
    return data.assign(y=function(u, v) + noise * (3 * u**2 - 2) * (3 * v**2 - 2))


@pytest.mark.parametrize(
    ("function", "goal", "kind", "best", "stationary"),
    [
        (lambda u, v: -((u - 0.2) ** 2) - 2 * (v + 0.5) ** 2, "max", "maximum", (16, 1.5), (16, 1.5)),
        (lambda u, v: -((u - 0.2) ** 2) - 2 * (v + 0.5) ** 2, "min", "maximum", (10, 3), (16, 1.5)),
        (lambda u, v: (u - 2) ** 2 + v**2, "min", "minimum", (20, 2), (25, 2)),
        (lambda u, v: (u + 0.1) ** 2 - (v - 0.3) ** 2, "max", "saddle", (20, 2.3), (14.5, 2.3)),
        (lambda u, v: -((u - v) ** 2) + u + v, "max", "ridge", (20, 3), None),
        (lambda u, v: u - v, "max", None, (20, 1), None),
    ],
)
def test_the_kinds_of_surface(function, goal, kind, best, stationary):
    found = linfit.fit(SECOND_ORDER, grid(function)).optimum(goal)
    assert found.kind == kind
    assert list(found.settings.values()) == pytest.approx(best)
    assert found.stationary == (stationary and pytest.approx(dict(zip("ab", stationary, strict=True))))


def test_the_canonical_analysis():
    table = linfit.fit(SECOND_ORDER, grid(lambda u, v: -2 * u**2 - 2 * v**2 + 2 * u * v)).optimum().canonical.table
    assert table.eigenvalue.tolist() == pytest.approx([-1, -3])
    assert table.loc[1, ["a", "b"]].tolist() == pytest.approx([0.5**0.5] * 2)


@given(st.integers(0, 1000), st.sampled_from(["max", "min"]), st.sampled_from([None, "jmp"]))
def test_no_point_of_a_grid_beats_the_optimum(seed, goal, like):
    data = grid(lambda u, v: np.random.default_rng(seed).normal(size=18))
    m = linfit.fit(SECOND_ORDER + " + F*a", data, like=like)
    best = m.optimum(goal)
    points = pd.DataFrame(
        itertools.product(np.linspace(10, 20, 21), np.linspace(1, 3, 21), "km"), columns=["a", "b", "F"]
    )
    sign = 1 if goal == "max" else -1
    assert (sign * (best.table.estimate.item() - m.predict(points).table.estimate)).min() > -1e-9
    assert best.table.iloc[0].tolist() == pytest.approx(m.predict(best.settings, "confidence").table.iloc[0].tolist())


def test_targets_held_variables_and_a_loaded_model(tmp_path):
    linfit.fit(SECOND_ORDER, grid(lambda u, v: 5 - (u - v) ** 2 - v**2)).save(tmp_path / "m.linfit")
    m = linfit.load(tmp_path / "m.linfit")
    assert m.optimum(3).table.estimate.item() == pytest.approx(3)
    assert m.optimum(at={"b": 2.5}).settings == pytest.approx({"a": 17.5, "b": 2.5})
    with pytest.warns(LinfitWarning, match="No setting"):
        assert m.optimum(7).table.estimate.item() == pytest.approx(5, abs=1e-4)
    ax = pickle.loads(pickle.dumps(m.optimum())).plot(x="b")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a")
    assert ax.lines[-1].get_xydata()[0].tolist() == pytest.approx([2, 15])
    assert m.plot_contour(at={"b": 2}).lines[0].get_ydata()[[0, 40]].tolist() == pytest.approx([4, 5])


def test_links_transforms_and_factors():
    data = grid(lambda u, v: 1 / (1 + (u - 0.2) ** 2 + v**2), 0.001)
    best = linfit.fit(SECOND_ORDER, data, family="gamma", link="inverse").optimum()
    assert best.kind == "maximum"
    assert [*best.settings.values(), best.table.estimate.item()] == pytest.approx([16, 2, 1], rel=0.02)
    logged = linfit.fit("log(y) ~ a + b", data)
    assert logged.optimum(0.42, scale="response").table.estimate.item() == pytest.approx(0.42)
    assert linfit.fit("y ~ C(a) + C(b)", data).optimum().settings == {"a": 15, "b": 2}
    curved = linfit.fit("y ~ log(b) + b", data).optimum()
    _, slope, line = linfit.fit("y ~ log(b) + b", data).coefficients().table.estimate
    assert (curved.settings["b"], curved.kind) == (pytest.approx(-slope / line), None)


def test_settings_that_were_never_run_together():
    data = pd.DataFrame(
        [(1, 0, 0), (0, 1, 0), (0, 0, 1), (0.5, 0.5, 0), (0, 0.5, 0.5), (0.5, 0, 0.5)], columns=list("pqr")
    )
    data["y"] = [5, 4, 3, 4, 4, 5]
    with pytest.raises(LinfitError, match="as in a mixture"):
        linfit.fit("y ~ 0 + p + q + r", data).optimum()
    with pytest.warns(LinfitWarning, match="outside the region"):
        linfit.fit("y ~ p + q", data).optimum()


def study():
    generator = np.random.default_rng(1)
    data = pd.DataFrame(itertools.product(range(8), "uvw", range(2)), columns=["part", "operator", "trial"])
    cell = data.groupby(["part", "operator"]).ngroup()
    y = 3 * generator.normal(size=8)[data.part] + 2 * (data.operator == "v") + generator.normal(size=24)[cell]
    return data.assign(y=y + 0.5 * generator.normal(size=48), part=data.part.astype(str))


@pytest.mark.parametrize("method", ["reml", "ems"])
def test_gauge_studies_follow_the_mean_squares(method, tmp_path):
    data = study()
    part, operator, both, error = linfit.fit("y ~ part*operator", data).anova().table.ms
    m = linfit.fit("y ~ part&Random + operator&Random + part:operator&Random", data, method=method)
    m.save(tmp_path / "m.linfit")
    crossed = linfit.load(tmp_path / "m.linfit").gauge("part", tolerance=(10, 50))
    reproducibility = (operator - both) / 16 + (both - error) / 2
    expected = np.array([error, reproducibility, error + reproducibility, (part - both) / 6, 0])
    expected[-1] = expected[2:].sum()
    assert crossed.table.variance.tolist() == pytest.approx(expected, rel=1e-5)
    assert crossed.table.percent_tolerance.tolist() == pytest.approx(15 * expected**0.5, rel=1e-5)
    assert crossed.categories == int(1.41 * (expected[3] / expected[2]) ** 0.5)
    assert [bar.get_width() for bar in crossed.plot().patches[:4]] == pytest.approx(
        100 * expected[:4] / expected[4], rel=1e-5
    )
    within = linfit.fit("y ~ operator + part[operator]", data).anova().table.ms.iloc[1]
    nested = linfit.fit("y ~ operator&Random + part[operator]&Random", data, method=method).gauge("part").table
    if method == "ems":
        assert nested.variance[:2].tolist() == pytest.approx([error, max(operator - within, 0) / 16])
    if method == "ems" or operator > within:
        assert nested.variance["part"] == pytest.approx((within - error) / 2, rel=1e-5)


def test_what_would_mislead_a_gauge_study_warns():
    with pytest.warns(LinfitWarning, match="transformed alike"):
        linfit.fit("log(y + 20) ~ part&Random", study()).gauge("part", (10, 30))
    with pytest.warns(LinfitWarning, match="weight 1"):
        linfit.fit("y ~ part&Random", study().assign(w=100), weights="w").gauge("part")
    with pytest.warns(LinfitWarning, match="fixed terms: operator"):
        assert linfit.fit("y ~ operator + part&Random", study()).gauge("part").table.variance["reproducibility"] == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: linfit.fit("y ~ part + operator", study()).gauge("part"), "suits a normal response with random"),
        (lambda: linfit.fit("y ~ part&Random", study()).gauge("trial"), "Unknown"),
        (lambda: linfit.fit("y ~ part&Random", study()).gauge("part", -1), "above 0"),
        (lambda: linfit.fit("y ~ part*operator", study()).screening(), "Remove part:operator"),
        (lambda: linfit.fit("y ~ trial + part&Random", study()).screening(), "suits a least-squares model"),
        (lambda: linfit.fit("y ~ A + B", factorial()).screening(), "three or more"),
        (lambda: linfit.fit("y ~ 1", study()).optimum(), "free to vary"),
        (lambda: linfit.fit("y ~ trial", study()).optimum("best"), "Unknown goal"),
        (lambda: linfit.fit("y ~ trial", study()).optimum(at={"z": 1}), "Unknown variable"),
        (lambda: linfit.fit("y ~ trial + part&Random", study(), method="ems").optimum(), "not EMS"),
        (lambda: linfit.fit("y ~ operator", study()).plot_contour(), "two numeric variables"),
        (lambda: linfit.fit("y ~ A + B + E", factorial().eval("E = A + B")).optimum("min", at={"A": 1}), "aliased"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(LinfitError, match=message):
        call()
