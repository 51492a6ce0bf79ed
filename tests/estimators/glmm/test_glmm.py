import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import linfit
from linfit import LinfitError, LinfitWarning

FULL = " ~ A*B + x + twice + "
TRIALS = {"family": "binomial", "trials": "size"}
COUNTS = {"family": "poisson", "offset": "logt"}
CASES = {
    "laplace": ("sick", "(1 | g)", {"family": "binomial"}),
    "quadrature": ("sick", "(1 | g)", {"family": "binomial", "link": "probit", "quadrature": 7}),
    "counts": ("count", "(1 | g)", COUNTS | {"quadrature": 5}),
    "nested": ("hits", "(1 | g/h)", TRIALS),
    "crossed": ("count", "(1 | g) + (1 | k)", COUNTS | {"weights": "f"}),
    "cloglog": ("hits", "(1 | g/h) + (1 | k)", TRIALS | {"link": "cloglog"}),
    "slopes": ("hits", "(x | g) + (1 | k)", TRIALS),
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_glmer(name, trial, r):
    (response, random, options), expected = CASES[name], r["glmm"][name]
    m = linfit.fit(response + FULL + random, trial, **options)
    found = {
        **m.coefficients().table.dropna()[["estimate", "se"]],
        "G": m.random_covariance("g").table.to_numpy().ravel(),
        "effects": m.random_effects("g").table["estimate"],
        "fitted": m.fitted()[:6],
    }
    if name == "crossed":
        del found["se"]  # glmer's numerical Hessian moves by 0.2% with its step; the next test has an exact oracle
    for key, values in found.items():
        assert_allclose(values, expected[key], rtol=2e-4, atol=1e-5, err_msg=key)
    if name != "counts":  # with quadrature, glmer leaves out the constants
        assert_allclose(m.stats["neg2ll"], expected["neg2ll"], rtol=1e-7)


def test_standard_errors_come_from_the_hessian_in_all_parameters(trial):
    m = linfit.fit("count ~ x + (1 | g) + (1 | k)", trial, weights="f", **COUNTS)
    y, weights, x, offset = trial[["count", "f", "x", "logt"]].to_numpy().T
    z = np.hstack([np.eye(ids.max() + 1)[ids] for ids in (trial.groupby(by).ngroup() for by in ("g", "k"))])

    def laplace(p):
        scaled, modes = z * np.repeat(np.sqrt(p[2:]), [18, 9]), np.zeros(27)
        for _ in range(25):
            means = np.exp(p[0] + p[1] * x + offset + scaled @ modes)
            curvature = np.eye(27) + scaled.T @ (scaled * (weights * means)[:, None])
            modes += np.linalg.solve(curvature, (weights * (y - means)) @ scaled - modes)
        return (modes @ modes + np.linalg.slogdet(curvature)[1]) / 2 - weights @ stats.poisson.logpmf(y, means)

    tables = m.coefficients().table[["estimate", "se"]], m.covariance_parameters().table[["variance", "se"]]
    best, se = np.concatenate(tables).T
    steps = np.diag(se) / 500
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [[sum(i * j * laplace(best + i * a + j * b) for i, j in signs) for a in steps] for b in steps]
    assert_allclose(2 * laplace(best), m.stats["neg2ll"])
    assert_allclose(np.diag(np.linalg.inv(hessian)) * 4 / 500**2, 1, rtol=1e-4)


def test_quadrature_gives_the_integral_and_its_curvature(trial):
    data = trial[trial["g"] < "g07"]
    m = linfit.fit("count ~ 0 + (1 | g)", data, quadrature=25, **COUNTS)
    variance, se = m.covariance_parameters().table.loc["g", ["variance", "se"]]

    def neg2ll(variance):
        effects = np.linspace(-8, 8, 2001)[:, None]
        groups = [
            stats.poisson.pmf(rows["count"], np.exp(effects + rows["logt"].to_numpy())) for _, rows in data.groupby("g")
        ]
        densities = np.array([group.prod(axis=1) for group in groups]) * stats.norm.pdf(effects.T, 0, variance**0.5)
        return -2 * np.log(integrate.trapezoid(densities, effects[:, 0])).sum()

    below, at, above = (neg2ll(variance + step * se / 1000) for step in (-1, 0, 1))
    assert_allclose(m.stats["neg2ll"], at)
    assert_allclose([above - at, below - at], 1e-6, rtol=5e-3)


def test_prediction_errors_are_those_of_the_dense_equations(trial):
    m = linfit.fit("count ~ x + (1 | g/h) + (1 | k)", trial, **COUNTS)
    labels, x = ["g", "h[g]", "k"], np.column_stack([np.ones(len(trial)), trial["x"]])
    blocks = [np.eye(ids.max() + 1)[ids] for ids in (trial.groupby(by).ngroup() for by in ("g", ["g", "h"], "k"))]
    prior = np.repeat(m.variance_components().table.loc[labels, "variance"], [block.shape[1] for block in blocks])
    z, weights = np.hstack(blocks), m.fitted().to_numpy()[:, None]
    conditional = np.linalg.inv(z.T @ (weights * z) + np.diag(1 / prior))
    slopes = conditional @ z.T @ (weights * x)
    fixed = m.estimate([{"Intercept": a, "x": b} for a, b in slopes]).table["se"] ** 2
    found = np.concatenate([m.random_effects(label).table["se"] for label in labels])
    assert_allclose(found**2, conditional.diagonal() + fixed, rtol=1e-6)


def test_a_variance_at_zero_leaves_the_plain_model():
    data = {"y": [2, 5, 3, 4, 3, 4, 2, 5], "g": list("aabbccdd")}
    m, plain = (linfit.fit(formula, data, family="poisson") for formula in ("y ~ (1 | g)", "y ~ 1"))
    assert_allclose(
        m.coefficients().table[["estimate", "se"]], plain.coefficients().table[["estimate", "se"]], rtol=1e-6
    )
    assert_allclose(m.variance_components().table.loc["g", ["variance", "se"]], [0, np.nan])
    assert "boundary" in " ".join(m.summary().notes)
    assert linfit.compare(plain, m).table.loc[2, "p_boundary"] == pytest.approx(1)


def test_compare_takes_models_with_and_without_random_terms(trial, r):
    plain, mixed = (linfit.fit("sick" + FULL + more, trial, family="binomial") for more in ("1", "(1 | g)"))
    expected = r["glm"]["logit"]["deviance"] - r["glmm"]["laplace"]["neg2ll"]
    assert_allclose(linfit.compare(plain, mixed).table.loc[2, ["df", "chisq"]], [1, expected], rtol=1e-6)
    with pytest.raises(LinfitError, match="same quadrature"):
        linfit.compare(mixed, linfit.fit("sick ~ (1 | g)", trial, family="binomial", quadrature=3))


def test_like_sas_takes_containment_df(trial):
    found = linfit.fit("count ~ S + x + (1 | g[S])", trial, like="sas", **COUNTS).anova().table["den_df"]
    assert found.tolist() == [18 - 3, 260 - 18 - 1]


def test_separation_in_the_fixed_part_is_named(trial):
    data = trial.assign(sick=trial["sick"] * (trial["A"] != "a3"))
    with pytest.warns(LinfitWarning, match=r"separation.*A\[a3\]"):
        table = linfit.fit("sick ~ A + (1 | g)", data, family="binomial").coefficients().table
    rest = linfit.fit("sick ~ A + (1 | g)", data[data["A"] != "a3"], family="binomial").coefficients().table
    assert_allclose(table.dropna()[["estimate", "se"]], rest[["estimate", "se"]], rtol=1e-5)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1 | g)", {"family": "gaussian"}, "is one of 'binomial', 'poisson'"),
        ("(1 | g)", {"family": "binomial", "link": "log"}, "logit, probit, cloglog"),
        ("(1 | g)", {"family": "binomial", "quadrature": 2.5}, "whole number"),
        ("(1 | g) + (1 | k)", {"family": "binomial", "quadrature": 5}, "independent subjects"),
        ("(1 | g) + (1 | g:S)", {"family": "binomial"}, "group the rows alike"),
        ("(1 | row)", {"family": "binomial"}, "one binary response at each level"),
        ("(1 | one)", {"family": "binomial"}, "one level"),
    ],
)
def test_bad_input_is_named(terms, options, message, trial):
    with pytest.raises(LinfitError, match=message):
        linfit.fit(f"sick ~ {terms}", trial.assign(row=trial.index, one=1), **options)


def test_the_only_random_term_is_tested_against_the_plain_model(trial):
    mixed, plain = (linfit.fit(f"hits ~ A{random}", trial, **TRIALS) for random in (" + (1 | g)", ""))
    found = mixed.random_tests().table.loc["g"]
    assert_allclose(found[["df", "chisq"]], [1, plain.stats["neg2ll"] - mixed.stats["neg2ll"]])


@pytest.mark.parametrize(
    ("link", "latent"), [("logit", stats.logistic), ("probit", stats.norm), ("cloglog", stats.gumbel_l)]
)
def test_icc_is_that_of_the_latent_response(link, latent, trial):
    m = linfit.fit("hits ~ A + (1 | g)", trial, link=link, **TRIALS)
    variance = m.variance_components().table.loc["g", ["variance", "lower", "upper"]].to_numpy()
    found = m.icc().table.loc["g", ["estimate", "lower", "upper"]]
    assert_allclose(found, variance / (variance + latent.var()), rtol=1e-5)


def test_counts_have_no_icc(trial):
    with pytest.raises(LinfitError, match="depends on its mean"):
        linfit.fit("count ~ A + (1 | g)", trial, **COUNTS).icc()
