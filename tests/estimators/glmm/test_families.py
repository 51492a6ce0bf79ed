"""Mixed models with a scale or thresholds, quadrature in several dimensions, and the tests that go with them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import linfit
from linfit import LinfitError

COUNTS = {"family": "negative-binomial", "offset": "logt"}
SCALED = {
    "counts": ("count", "(1 | g) + (1 | k)", COUNTS, lambda sigma: 1 / sigma),
    "slopes": ("count", "(x | g)", COUNTS | {"freq": "f"}, lambda sigma: 1 / sigma),
    "gamma": ("skewed", "(1 | g/h)", {"family": "gamma"}, np.square),
    "beta": ("share", "(1 | g) + (1 | k)", {"family": "beta"}, float),
}


@pytest.mark.parametrize("name", SCALED)
def test_agrees_with_glmmtmb(name, graded, families):
    response, random, options, to_scale = SCALED[name]
    expected = families["scaled"][name]
    m = linfit.fit(f"{response} ~ A + x + {random}", graded, **options)
    assert_allclose(m.stats["neg2ll"], expected["neg2ll"], rtol=1e-8)
    assert_allclose(m.coefficients().table["estimate"], expected["estimate"], atol=2e-5)
    assert_allclose(m.coefficients().table["se"], expected["se"], rtol=1e-4)
    assert_allclose(m.random_covariance("g").table.to_numpy().ravel(), expected["G"], rtol=2e-4)
    assert_allclose(m.covariance_parameters().table["variance"].iloc[-1], to_scale(expected["sigma"]), rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "random", "options"),
    [("laplace", "(1 | g) + (1 | k)", {}), ("quadrature", "(1 | g)", {"link": "probit", "quadrature": 7})],
)
def test_ordinal_agrees_with_clmm(name, random, options, graded, families):
    expected = families["clmm"][name]
    m = linfit.fit(f"grade ~ A + x + {random}", graded, family="ordinal", **options)
    assert_allclose(m.stats["neg2ll"], expected["neg2ll"], rtol=1e-7)
    assert_allclose(m.coefficients().table["estimate"], expected["estimate"], atol=2e-4)
    assert_allclose(m.coefficients().table["se"], expected["se"], rtol=3e-4)
    assert_allclose(m.random_covariance("g").table, expected["G"], rtol=1e-3)
    assert_allclose(m.random_effects("g").table["estimate"], expected["effects"], atol=3e-4)


def test_an_ordinal_model_of_two_levels_is_the_binary_one(trial):
    ordinal = linfit.fit("sick ~ x + (1 | g)", trial, family="ordinal", quadrature=3)
    binary = linfit.fit("sick ~ x + (1 | g)", trial, family="binomial", event=0, quadrature=3)
    for table in (lambda m: m.coefficients(), lambda m: m.random_effects(), lambda m: m.anova(test="lr")):
        assert_allclose(table(ordinal).table, table(binary).table, rtol=1e-4, atol=1e-6)


def subject_log_likelihoods(trial, b, covariance):
    """Of hits ~ x + (x | g), on a fine grid."""
    grid = np.linspace(-6, 6, 49)
    z = np.array(np.meshgrid(grid, grid)).reshape(2, -1)
    effects = b[:, None] + np.linalg.cholesky(covariance) @ z
    x, hits, size = trial[["x", "hits", "size"]].to_numpy().T[:, :, None]
    eta = effects[0] + x * effects[1]
    rows = np.log(special.comb(size, hits)) + hits * eta - size * np.log1p(np.exp(eta))
    subjects = (np.unique(trial["g"])[:, None] == trial["g"].to_numpy()) @ rows
    return special.logsumexp(subjects - (z**2).sum(axis=0) / 2 - np.log(2 * np.pi), axis=1) + 2 * np.log(0.25)


def test_quadrature_over_two_effects_and_its_sandwich(trial):
    data = trial[trial["h"] == "h1"]
    options = {"family": "binomial", "trials": "size", "quadrature": 11}
    m, robust = (linfit.fit("hits ~ x + (x | g)", data, covariance=kind, **options) for kind in ("model", "empirical"))

    def table(model, column):
        parameters = model.covariance_parameters().table.rename(columns={"variance": "estimate"})
        return np.append(model.coefficients().table[column], parameters[column])

    def exact(p):
        return subject_log_likelihoods(data, p[:2], p[[2, 3, 3, 4]].reshape(2, 2))

    best = table(m, "estimate")
    steps = np.diag(table(m, "se")) / 1000

    def scores(p):
        return np.array([(exact(p + step) - exact(p - step)) / (2 * step.sum()) for step in steps])

    assert_allclose(m.stats["neg2ll"], -2 * exact(best).sum(), rtol=1e-6)
    assert_allclose(scores(best).sum(axis=1) * table(m, "se"), 0, atol=1e-3)
    bread = np.linalg.inv(
        [(scores(best - step) - scores(best + step)).sum(axis=1) / (2 * step.sum()) for step in steps]
    )
    assert_allclose(table(m, "se"), np.sqrt(bread.diagonal()), rtol=2e-3)
    assert_allclose(table(robust, "se"), np.linalg.norm(bread @ scores(best), axis=1), rtol=2e-3)


def test_quadrature_over_nested_terms_approaches_its_limit(trial):
    three, five, laplace = (
        linfit.fit("sick ~ x + (1 | g/h)", trial, family="binomial", quadrature=points) for points in (3, 5, 1)
    )
    assert abs(three.stats["neg2ll"] - five.stats["neg2ll"]) < abs(laplace.stats["neg2ll"] - five.stats["neg2ll"]) / 4


@pytest.mark.parametrize(("response", "options"), [("count", COUNTS), ("grade", {"family": "ordinal"})])
def test_likelihood_ratio_tests_and_profiles_fit_the_variances_again(response, options, graded, tmp_path):
    m, without = (linfit.fit(f"{response} ~ {terms} + (1 | g)", graded, **options) for terms in ("A + x", "x"))
    m.save(tmp_path / "m.linfit")
    chisq = linfit.load(tmp_path / "m.linfit").anova(test="lr").table.loc["A", "chisq"]
    assert_allclose(chisq, without.stats["neg2ll"] - m.stats["neg2ll"], rtol=1e-6)
    upper = without.coefficients(limits="profile").table.loc["x", "upper"]
    data = graded.assign(held=upper * graded["x"] + (graded["logt"] if "offset" in options else 0))
    held = linfit.fit(f"{response} ~ 1 + (1 | g)", data, **options | {"offset": "held"})
    assert_allclose(held.stats["neg2ll"] - without.stats["neg2ll"], 3.841459, rtol=1e-4)


def test_a_negative_binomial_without_overdispersion_is_the_poisson_model():
    data = {
        "g": np.repeat(np.arange(8), 4),
        "y": np.repeat([3, 9, 20, 5, 14, 7, 30, 11], 4) + np.tile([0, 1, -1, 0], 8),
    }
    wide, poisson = (linfit.fit("y ~ 1 + (1 | g)", data, family=name) for name in ("negative-binomial", "poisson"))
    assert wide.stats["theta"] == np.inf and "Poisson model" in str(wide)
    assert_allclose(*(m.coefficients().table[["estimate", "se"]] for m in (wide, poisson)), rtol=1e-5)


@pytest.mark.parametrize("power", [1e-3, 0.1])
def test_a_gamma_fit_of_little_spread_is_the_normal_fit_of_the_logarithms(power, graded):
    data = graded.assign(v=1e6 * np.exp(power * graded["y"] / 100))
    gamma = linfit.fit("v ~ x + (1 | g)", data, family="gamma").covariance_parameters().table["variance"]
    normal = linfit.fit("log(v) ~ x + (1 | g)", data, method="ml").covariance_parameters().table["variance"]
    assert_allclose(gamma, normal, rtol=5e-3)


def test_between_within_df(trial):
    table = linfit.fit("sick ~ S + x + (1 | g)", trial, family="binomial", ddf="between-within").anova().table
    assert table["den_df"].tolist() == [18 - 3, 260 - 18 - 1]


@pytest.mark.parametrize(
    ("random", "options", "message"),
    [
        ("(1 | g) + (1 | k)", {"covariance": "empirical"}, "independent subjects"),
        ("(1 | g) + (1 | g:k)", {"quadrature": 9}, "Give fewer points"),
        ("ar1(size | g)&Random", {}, "rspl"),
        ("(1 | g)", {"link": "identity"}, "rspl"),
    ],
)
def test_refusals(random, options, message, trial):
    with pytest.raises(LinfitError, match=message):
        linfit.fit(f"count ~ x + {random}", trial.assign(size=trial["size"] % 3), family="poisson", **options)


@pytest.mark.parametrize(("structure", "slopes"), [("us", "(0 + h | g)"), ("diag", "(0 + h || g)")])
def test_a_structure_over_levels_is_the_same_as_their_slopes(structure, slopes, trial, tmp_path):
    terms = (f"{structure}(h | g)&Random", slopes)
    one, other = (linfit.fit(f"count ~ x + {term}", trial, family="poisson") for term in terms)
    one.save(tmp_path / "m.linfit")
    assert_allclose(linfit.load(tmp_path / "m.linfit").random_covariance().table, other.random_covariance().table)
