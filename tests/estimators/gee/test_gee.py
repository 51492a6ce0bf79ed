import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import linfit
from linfit import LinfitError, LinfitWarning

COUNTS = {"family": "poisson", "method": "gee"}


def visits(seed=0, subjects=60):
    """Shuffled rows of four visits, a fifth of which were missed."""
    rng = np.random.default_rng(seed)
    who, visit = np.divmod(np.arange(4 * subjects), 4)
    data = pd.DataFrame({"id": who, "visit": visit, "arm": who % 2, "x": rng.normal(size=len(who))})
    data["w"] = rng.uniform(0.5, 2, len(who))
    data["y"] = rng.poisson(np.exp(1 + 0.3 * data["arm"] + 0.2 * data["x"] + rng.normal(0, 0.3, subjects)[who]))
    return data.sample(frac=0.8, random_state=seed)


def by_definition(data, structure, columns, p):
    """GENMOD's moment estimators and Liang and Zeger's scoring, one dense subject at a time."""
    groups = [rows.sort_values("visit") for _, rows in data.assign(one=1).groupby("id")]
    groups = [(g[["one", "arm", "x"]].to_numpy(), *g[["y", "w"]].to_numpy().T, g["visit"].to_numpy()) for g in groups]
    beta = np.array([1.0, 0, 0])
    for _ in range(25):
        errors = [(y - np.exp(x @ beta)) * np.sqrt(w / np.exp(x @ beta)) for x, y, w, _ in groups]
        scale = sum(e @ e for e in errors) / (len(data) - p)
        sums, counts = np.zeros((2, 4, 4))
        for e, (*_, t) in zip(errors, groups, strict=True):
            sums[np.ix_(t, t)] += np.outer(e, e) / scale
            counts[np.ix_(t, t)] += 1
        lags = np.subtract.outer(np.arange(4), np.arange(4))
        pooled = [sums[mask].sum() / (counts[mask].sum() - p) for mask in (lags > 0, lags == 1, lags == 2)]
        off = {
            "cs": pooled[0],
            "ar1": pooled[1] ** abs(lags),
            "us": sums / (counts - p),
            "toep": np.array([1, *pooled[1:], 0])[abs(lags)],
        }
        correlation = np.where(lags == 0, 1, off[structure])
        information, scores = 0, []
        for x, y, w, t in groups:
            mean = np.exp(x @ beta)
            solved = np.linalg.solve(
                correlation[np.ix_(t, t)] * np.sqrt(np.outer(mean / w, mean / w)), x * mean[:, None]
            )
            information = information + (x * mean[:, None]).T @ solved
            scores.append((y - mean) @ solved)
        beta[columns] += np.linalg.solve(information[np.ix_(columns, columns)], np.sum(scores, axis=0)[columns])
    bread = np.linalg.inv(information)
    halves = np.array(scores) @ bread
    return beta, correlation, scale * bread, halves


@pytest.mark.parametrize("term", ["cs(visit | id)", "ar1(visit | id)", "us(visit | id)", "toep(visit | id, 3)"])
def test_agrees_with_the_definitions(term):
    data = visits()
    structure = term.partition("(")[0]
    beta, correlation, model_based, halves = by_definition(data, structure, [0, 1, 2], 3)
    m, naive = (
        linfit.fit(f"y ~ arm + x + {term}", data, weights="w", covariance=kind, **COUNTS)
        for kind in ("empirical", "model")
    )
    assert_allclose(m.coefficients().table["estimate"], beta, rtol=1e-7)
    assert_allclose(m.coefficients().table["se"], np.linalg.norm(halves, axis=0), rtol=1e-7)
    assert_allclose(naive.coefficients().table["se"] ** 2, model_based.diagonal(), rtol=1e-7)
    assert_allclose(m.residual_covariance(correlation=True).table, correlation, atol=1e-8)
    restricted = by_definition(data, structure, [0, 1], 3)[3][:, 2]
    assert_allclose(
        m.anova(test="score").table.loc["x", "chisq"], restricted.sum() ** 2 / (restricted @ restricted), 1e-6
    )


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.sampled_from([("poisson", "log"), ("gaussian", "identity"), ("negative-binomial", "log"), ("poisson", "sqrt")]),
    st.sampled_from([("empirical", "hc0"), ("hc2", "hc2"), ("hc3", "hc3")]),
)
def test_independence_is_the_clustered_glm(seed, family, kinds):
    options = {"family": family[0], "link": family[1], "cluster": "id", "weights": "w", "like": "sas"}
    gee = linfit.fit("y ~ arm + x", visits(seed), method="gee", covariance=kinds[0], **options)
    glm = linfit.fit("y ~ arm + x", visits(seed), covariance=kinds[1], information="expected", **options)
    assert_allclose(gee.coefficients().table, glm.coefficients().table, rtol=1e-6, atol=1e-9)


def test_exchangeable_clusters_need_no_time():
    one, other = (linfit.fit(f"y ~ arm + x + cs({time} | id)", visits(), **COUNTS) for time in ("1", "visit"))
    assert_allclose(one.coefficients().table, other.coefficients().table)


def test_qic_is_qicu_when_the_sandwich_is_the_models_covariance():
    # In a balanced one-way layout of single rows, tr(A C) / φ is p (n − p) / n whatever the variances.
    data = pd.DataFrame({"A": np.repeat(list("abc"), 10), "id": range(30), "y": np.cos(np.arange(30.0) ** 2)})
    stats = linfit.fit("y ~ A", data, method="gee", cluster="id").stats
    assert_allclose([stats["qicu"], stats["qic"]], [27 + 6, 27 + 6 * 27 / 30])


def test_a_loaded_model_keeps_its_score_tests(tmp_path):
    m = linfit.fit("y ~ arm + x + ar1(visit | id)", visits(), **COUNTS)
    m.save(tmp_path / "m.linfit")
    assert str(linfit.load(tmp_path / "m.linfit").anova(test="score")) == str(m.anova(test="score"))


def test_separation_leaves_the_other_estimates():
    data = visits().assign(y=lambda d: d["y"].where(d["id"] > 5, 0), site=lambda d: np.where(d["id"] > 5, "a", "b"))
    with pytest.warns(LinfitWarning, match=r"Separation.*site\[b\]"):
        table = linfit.fit("y ~ site + x + cs(visit | id)", data, **COUNTS).coefficients().table
    assert table["se"].isna().tolist() == [False, True, False]


def test_moments_beyond_a_correlation_are_shrunk_with_a_warning():
    data = pd.DataFrame(itertools.product(range(8), range(2)), columns=["id", "visit"]).assign(y=lambda d: d["id"] ** 2)
    alone = pd.DataFrame({"id": range(8, 30), "visit": 0, "y": 17})
    with pytest.warns(LinfitWarning, match="shrunk"):
        m = linfit.fit("y ~ 1 + cs(visit | id)", pd.concat([data, alone]), method="gee")
    assert 0.99 < m.residual_covariance(correlation=True).table.iloc[0, 1] < 1


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("", {}, "which rows belong together"),
        (" + csh(visit | id)", {}, "no working correlation"),
        (" + cs(visit | arm / id)", {}, "no working correlation"),
        (" + cs(visit | id)", {"cluster": "visit"}, "within one cluster"),
        (" + ar1(visit | arm)", {}, "two rows"),
        (" + (1 | id)", {"cluster": "id"}, "no random term"),
        (" + C(id) + us(visit | id)", {}, "pairs of rows"),
    ],
)
def test_refusals(term, options, message):
    with pytest.raises(LinfitError, match=message):
        linfit.fit("y ~ x" + term, visits(), **COUNTS, **options)
