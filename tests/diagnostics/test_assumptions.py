import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linfit
from linfit import LinfitError


@pytest.fixture
def data():
    i = np.arange(17)
    y = np.sin((i + 1) ** 2) * 4 / 3 + i % 3 / 4 + np.cos(3 * i)
    return pd.DataFrame(
        {"A": np.array(list("abc"))[i % 3], "B": np.array(list("pq"))[i // 4 % 2], "y": y, "n": 1 + i % 4}
    )


def test_one_way_tests_agree_with_r(data):
    # car::leveneTest with the median and with the mean, bartlett.test, oneway.test and shapiro.test
    m = linfit.fit("y ~ A", data)
    table = m.equal_variances().table[["statistic", "p"]]
    assert table.loc["brown-forsythe"].tolist() == pytest.approx([0.1728422148, 0.8430383623])
    assert table.loc["levene-abs"].tolist() == pytest.approx([0.1229828094, 0.8852236466])
    assert table.loc["bartlett"].tolist() == pytest.approx([0.04672621375, 0.9769076975])
    assert m.welch().table.loc["A"].tolist() == pytest.approx([2, 9.045801362, 0.7445539513, 0.5019465343])
    assert m.normality().table.loc["shapiro-wilk"].tolist() == pytest.approx([0.9670825275, 0.7655859972], rel=1e-5)


def test_cells_of_two_factors_agree_with_scipy(data):
    result = linfit.fit("y ~ A*B", data).equal_variances()
    cells = [own.to_numpy() for _, own in data.groupby(["A", "B"]).y]
    levene = stats.f_oneway(*((cell - cell.mean()) ** 2 for cell in cells))
    obrien = stats.f_oneway(*stats.obrientransform(*(cell for cell in cells if len(cell) > 2)))
    assert result.table.p[["levene", "obrien"]].tolist() == pytest.approx([levene.pvalue, obrien.pvalue])
    assert any("groups of two: c q" in note for note in result.notes)


@pytest.mark.parametrize("method", ["equal_variances", "welch", "normality"])
def test_frequencies_units_and_a_loaded_model(data, method, tmp_path):
    expected = getattr(linfit.fit("y ~ A", data.loc[data.index.repeat(data.n)]), method)().table
    m = linfit.fit("I((y + 1e4) * 1e-100) ~ A", data, freq="n")
    m.save(tmp_path / "m.linfit", data=True)
    pd.testing.assert_frame_equal(getattr(linfit.load(tmp_path / "m.linfit"), method)().table, expected)
    m.save(tmp_path / "m.linfit")
    with pytest.raises(LinfitError, match="needs the rows"):
        getattr(linfit.load(tmp_path / "m.linfit"), method)()


def test_groups_without_a_variance(data):
    lone = linfit.fit("y ~ A", pd.concat([data, pd.DataFrame({"A": ["d"], "y": [9.0]})]))
    pd.testing.assert_frame_equal(lone.welch().table, linfit.fit("y ~ A", data).welch().table)
    assert any("Left out" in note for note in lone.equal_variances().notes)
    flat = linfit.fit("y ~ A", data.assign(y=data.y.mask(data.A == "b", 0.1)))
    assert flat.equal_variances().table.p.isna().tolist() == [False, False, False, True, False]
    with pytest.raises(LinfitError, match="0 in b"):
        flat.welch()
    pairs = linfit.fit("y ~ A", data.head(6)).equal_variances().table
    assert pairs.p.notna().tolist() == [False, False, False, True, False]


def test_distances_from_the_normal_agree_with_scipy_and_their_p_with_simulation():
    generator = np.random.default_rng(0)

    def distances(samples):
        cdf = stats.norm.cdf(np.sort(stats.zscore(samples, axis=1, ddof=1)))
        steps = np.arange(1, 31) / 30
        kolmogorov = np.maximum(steps - cdf, cdf - steps + 1 / 30).max(axis=1)
        cramer = ((cdf - steps + 1 / 60) ** 2).sum(axis=1) + 1 / 360
        return kolmogorov, cramer, -30 - (np.log(cdf) + np.log(1 - cdf[:, ::-1])) @ (2 * steps - 1 / 30)

    null = distances(generator.normal(size=(20_000, 30)))
    for y in generator.standard_t(6, size=(12, 30)):
        table = linfit.fit("y ~ 1", {"y": y}).normality(all_tests=True).table.iloc[1:]
        scores = stats.zscore(y, ddof=1)
        expected = [stats.kstest(scores, "norm").statistic, stats.cramervonmises(scores, "norm").statistic]
        assert table.statistic.tolist() == pytest.approx([*expected, distances(y[None])[2][0]])
        simulated = [np.mean(draws >= value) for draws, value in zip(null, table.statistic, strict=True)]
        assert table.p.tolist()[:2] == pytest.approx(simulated[:2], abs=0.025)
        if simulated[2] < 0.25:  # the published formula for Anderson-Darling is made for the tail
            assert table.p.iloc[2] == pytest.approx(simulated[2], abs=0.01)


def test_gross_skewness_keeps_a_small_p_in_a_large_sample():
    y = np.random.default_rng(0).lognormal(sigma=2, size=6000)
    assert (linfit.fit("y ~ 1", {"y": y}).normality().table.p < 1e-20).all()


def test_residuals_are_weighted_or_conditional(data):
    for m, scale in (
        (linfit.fit("y ~ A", data, weights="n"), data.n**0.5),
        (linfit.fit("I(y + 3*n) ~ A + (1 | n)", data), 1),
    ):
        assert m.normality().table.p.iloc[0] == pytest.approx(stats.shapiro(m.residuals() * scale).pvalue, rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ A + B", {}), ("y ~ A + n", {}), ("y ~ 1", {}), ("y ~ A", {"weights": "n"})]
)
def test_other_models_are_told_which_suit(data, formula, options):
    m = linfit.fit(formula, data, **options)
    for call in (m.equal_variances, m.welch):
        with pytest.raises(LinfitError, match="suits a least-squares model with a mean for each group"):
            call()


def test_normality_needs_a_normal_response(data):
    with pytest.raises(LinfitError, match="suits models of a normal response"):
        linfit.fit("n ~ A", data, family="poisson").normality()


def test_a_beta_response_has_no_latent_intraclass_correlation(data):
    shares = data.assign(y=1 / (1 + np.exp(2 - data.n - data.y / 4)))
    with pytest.raises(LinfitError, match="suits a normal response"):
        linfit.fit("y ~ 1 + (1 | n)", shares, family="beta").icc()


def test_a_structured_random_term_has_no_one_intraclass_correlation():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(20), 8), "t": np.tile(np.arange(4), 40)})
    data["y"] = generator.normal(size=(20, 4)).cumsum(axis=1)[data.id, data.t] + generator.normal(size=160)
    with pytest.raises(LinfitError, match="no one correlation"):
        linfit.fit("y ~ ar1(t | id)&Random", data).icc()
