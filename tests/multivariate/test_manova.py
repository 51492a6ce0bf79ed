import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import linfit
from linfit import LinfitError

THREE = "cbind(y1, y2, y3) ~ "


@pytest.mark.parametrize(
    ("kind", "values", "ratios"),
    [  # car 3.1, Anova(lm(cbind(y1, y2, y3) ~ A*B + x, weights = w)) under sum contrasts; its Hotelling F is not SAS's
        (2, [0.1688141324, 0.9660084316, 4.125029663, 3.92136459], [3.8236267603, 2.8027552479, 11.76409377]),
        (3, [0.1760844752, 0.949710587, 3.964690593, 3.775468577], [3.6882256898, 2.712711111, 11.32640573]),
    ],
)
def test_weighted_tests_agree_with_car(wide, kind, values, ratios):
    table = linfit.fit(THREE + "A*B + x", wide, weights="w").manova(type=kind).table.loc["A"]
    assert table["value"].tolist() == pytest.approx(values)
    assert table["F"].drop("hotelling-lawley").tolist() == pytest.approx(ratios)
    assert table["den_df"].drop("hotelling-lawley").tolist() == pytest.approx([16, 18, 9])


def test_mckeons_approximation(wide):
    row = linfit.fit(THREE + "A", wide).manova().table.loc[("A", "hotelling-lawley")]
    p, q, n = 3, 2, (14 - 3 - 1) / 2
    den_df = 4 + (p * q + 2) / ((p + 2 * n) * (q + 2 * n) / (2 * (2 * n + 1) * (n - 1)) - 1)
    assert [row.den_df, row.F] == pytest.approx([den_df, row.value * 2 * n / (den_df - 2) * den_df / 6])


def test_a_contrast_agrees_with_car(wide):
    # linearHypothesis(lm(cbind(y1, y2, y3) ~ A + x), c(0, 1, -1, 0)) under sum contrasts
    table = linfit.fit(THREE + "A + x", wide).manova(contrasts={"a - b": "A 1 -1"}).table.loc["a - b"]
    assert table.loc["wilks", "value"] == pytest.approx(0.7348885574)
    assert table["F"].tolist() == pytest.approx([1.322751973] * 4)


def test_one_new_response_gives_its_own_anova(wide):
    m = linfit.fit(THREE + "A*B", wide)
    own = linfit.fit("I(y1 - 2*y3) ~ A*B", wide).anova().table
    named = pd.DataFrame({"y3": [-2, 4], "y1": [1, -2]})
    for transform in ([1, 0, -2], named):
        assert m.manova(transform=transform).table["p"].tolist() == pytest.approx(np.repeat(own["p"].iloc[:3], 4))
    against = m.manova("B:A", [1, 0, -2]).table
    assert against.loc["A", "F"].tolist() == pytest.approx([own.ms["A"] / own.ms["A:B"]] * 4)
    assert "A:B" not in against.index


def test_matrices_and_roots(wide):
    m = linfit.fit(THREE + "A", wide)
    y = wide[["y1", "y2", "y3"]]
    residuals = y - y.groupby(wide.A).transform("mean")
    error = (residuals.T @ residuals).to_numpy()
    hypothesis = 16 * y.cov().to_numpy() - error
    tests = m.manova()
    assert np.allclose(tests.sscp().table, error)
    assert np.allclose(tests.sscp("A").table, hypothesis)
    assert np.allclose(m.residual_covariance().table, error / 14)
    assert np.allclose(m.residual_covariance(correlation=True).table, residuals.corr())
    roots = tests.roots("A").table
    vectors = roots[list(y)].to_numpy()
    assert np.allclose(vectors @ error @ vectors.T, np.eye(2))
    assert np.allclose(vectors @ hypothesis @ vectors.T, np.diag(roots["root"]))


def test_an_intercept_alone_is_hotellings_test(wide):
    y = wide[["y1", "y2", "y3"]]
    squared = 17 * y.mean() @ np.linalg.solve(y.cov(), y.mean())
    assert linfit.fit(THREE + "1", wide).manova().table["F"].tolist() == pytest.approx([squared * 14 / 48] * 4)


@given(st.integers(0, 1000))
def test_no_test_depends_on_the_basis_units_or_origins_of_the_responses(seed):
    generator = np.random.default_rng(seed)
    y = generator.normal(size=(15, 3))
    mixed = (y @ (np.eye(3) + generator.uniform(0, 0.4, (3, 3))) + 1e5) * [1e-30, 1, 1e30]
    frames = [pd.DataFrame(own, columns=["y1", "y2", "y3"]).assign(A=list("abc") * 5) for own in (y, mixed)]
    pd.testing.assert_frame_equal(*(linfit.fit(THREE + "A", frame).manova().table for frame in frames), rtol=1e-6)


@pytest.mark.parametrize("levels", [4, 250])
@pytest.mark.parametrize("seed", range(3))
def test_responses_whose_rows_reduce_differently_share_their_axes(levels, seed):
    """A response that is constant in some cells leaves other rows of a reduced design, and other signs in its QR."""
    generator = np.random.default_rng(seed)
    data = pd.DataFrame({"A": generator.integers(levels, size=2400), "B": generator.integers(3, size=2400)})
    data["y1"] = generator.normal(size=2400)
    data["y2"] = np.where(seed % 2 == data.A % 2, 0, generator.integers(-1, 2, size=2400))
    found = linfit.fit("cbind(y1, y2) ~ C(A) + C(B)", data).manova(transform=[1, 1]).table.xs("roy", level=1)
    assert found.F.tolist() == pytest.approx(linfit.fit("I(y1 + y2) ~ C(A) + C(B)", data).anova().table.F[:2].tolist())


def test_missing_responses_frequencies_and_single_models(wide):
    gaps = wide.assign(y2=wide.y2.mask(wide.index == 3))
    m = linfit.fit("cbind(y1, y2, exp(y3)) ~ A + x", gaps, freq="w")
    expanded = wide.drop(index=3).loc[lambda d: d.index.repeat(d.w)]
    pd.testing.assert_frame_equal(m.manova().table, linfit.fit(m.formula, expanded).manova().table)
    assert list(m) == ["y1", "y2", "exp(y3)"]
    pd.testing.assert_frame_equal(m["y1"].lsmeans("A").table, linfit.fit("y1 ~ A + x", expanded).lsmeans("A").table)
    pd.testing.assert_frame_equal(m.anova().table.loc["y2"], m["y2"].anova().table, check_names=False)
    assert any("dropped" in note for note in m.manova().notes)


def test_saving_pickling_and_exporting(wide, tmp_path):
    m = linfit.fit("cbind(y1, `my y`, y3) ~ A*B", wide.rename(columns={"y2": "my y"}))
    m.save(tmp_path / "m.linfit")
    for other in (linfit.load(tmp_path / "m.linfit"), pickle.loads(pickle.dumps(m))):
        assert repr(other) == repr(m)
        assert str(other.repeated({"t": 3})) == str(m.repeated({"t": 3}))
    m.save(tmp_path / "m.linfit", data=True)
    pd.testing.assert_series_equal(linfit.load(tmp_path / "m.linfit")["my y"].residuals(), m["my y"].residuals())
    m.export(tmp_path / "m.html", m.repeated({"t": 3}))
    assert "Sphericity" in (tmp_path / "m.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: linfit.fit("y1 ~ A", d).manova(), "cbind"),
        (lambda d: linfit.fit("y1 ~ A", d).repeated({"t": 2}), "linfit.repeated"),
        (lambda d: linfit.fit(THREE + "A", d).lsmeans("A"), r"m\['y1'\].lsmeans"),
        (lambda d: linfit.fit(THREE + "A", d)["y4"], "Unknown response"),
        (lambda d: linfit.fit(THREE + "A + (1 | B)", d), "suits least squares"),
        (lambda d: linfit.fit(THREE + "A", d, covariance="hc3"), "suits least squares"),
        (lambda d: linfit.fit("cbind(y1, y1) ~ A", d), "twice"),
        (lambda d: linfit.fit("cbind(y1, y2, I(5 - y1 - y2)) ~ A", d).manova(), "collinear"),
        (lambda d: linfit.fit(THREE + "A*B", d).manova("A:B"), "2 df for 3 responses"),
        (lambda d: linfit.fit(THREE + "A", d).manova(transform=[[1, -1]]), "row of 3 numbers"),
        (lambda d: linfit.fit(THREE + "A", d).manova(transform=pd.DataFrame({"z": [1]})), "Unknown response"),
        (lambda d: linfit.fit(THREE + "A", d).manova(contrasts={"c": "A 1"}), "not estimable"),
    ],
)
def test_refusals(wide, call, message):
    with pytest.raises(LinfitError, match=message):
        call(wide)
