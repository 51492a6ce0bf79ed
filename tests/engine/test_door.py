"""Every factorization against the textbook formulas on dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from linfit.engine import Infeasible, MixedModel, Term, rank_with

from .arrays import MODELS, WAYS, Dense, arrange, both, differences, intercept, layout, slopes

CHAINS = ("random ar1", "ar1", "ar1 and raters", "grouped ar1", "nugget", "field", "field with nugget")


def is_distinct(name, way):
    terms = len(MODELS[name](layout(0)).get("random", ()))
    rules = {"woodbury": terms > 0, "both": terms > 1, "sparse": name != "markers", "precision": name in CHAINS}
    return rules.get(way, True)


each_way = pytest.mark.parametrize(("name", "way"), [(n, w) for n in MODELS for w in WAYS if is_distinct(n, w)])


def assert_close(ours, reference, tolerance=1e-6):
    assert_allclose(ours, reference, rtol=tolerance, atol=tolerance * np.abs(reference).max(initial=0))


def some_parameters(model):
    structures = [term.structure for term in (*model.random, model.residual)]
    theta, sizes = map(np.concatenate, zip(*(structure.start(4.0) for structure in structures), strict=True))
    return theta + sizes * np.random.default_rng(1).uniform(0.05, 0.12, len(theta))


@each_way
def test_everything_at_a_point(name, way, monkeypatch):
    arrange(monkeypatch, way)
    variant = (list(MODELS).index(name) + list(WAYS).index(way)) % 3
    restricted = variant != 1
    d = layout(variant, 14 if variant else 26, 0.85 if variant else 0.98)
    model, dense = both(name, d, weighted=variant == 2)
    theta, y = some_parameters(model), d["y"]
    found = model.at(theta, y, restricted)
    inverse, phi, p = dense.solve(theta)
    assert_close(found.parameters, theta, 1e-12)
    assert found.neg2ll == pytest.approx(dense.neg2ll(theta, y, restricted), rel=1e-10)
    assert_close(found.beta, phi @ dense.x.T @ inverse @ y, 1e-9)
    assert_close(found.phi, phi, 1e-9)
    assert_close(found.weighted_residuals, p @ y, 1e-9)
    effects = dense.g(theta) @ dense.z.T @ p @ y
    assert_close(found.residuals, y - dense.x @ found.beta - dense.z @ effects, 1e-9)
    assert found.residual_ss == pytest.approx(dense.weights @ found.residuals**2)

    to_data = found.stack.to_data_units(np.eye(len(theta))[None])[0]
    likelihood = found.stack.likelihood
    assert_close(likelihood.gradient[0], dense.gradient(theta, y, restricted) @ to_data)
    if len(theta) < 10:
        hessian = differences(lambda at: dense.gradient(at, y, restricted), theta, 1e-3)
        assert_close(likelihood.observed[0], to_data.T @ hessian @ to_data, 1e-4)

    uncertainty = found.uncertainty("expected")
    axes = uncertainty.axes
    assert_close(axes @ axes.T, 2 * np.linalg.inv(dense.expected(theta, restricted)), 1e-4)
    along = np.tensordot(axes.T, dense.derivatives(theta), 1)
    gains = inverse @ dense.x @ phi
    assert_close(uncertainty.phi_derivatives, gains.T @ along @ gains)
    first, second = uncertainty.kenward_roger
    assert_close(phi + 100 * first, phi + 100 * gains.T @ (along @ p @ along).sum(axis=0) @ gains, 1e-7)
    if not all(term.structure.linear for term in dense.terms):
        curvature = sum(dense.v(theta + a) + dense.v(theta - a) - 2 * dense.v(theta) for a in 1e-3 * axes.T) / 1e-6
        assert_close(second, gains.T @ curvature @ gains, 1e-4)
        assert_close(uncertainty.bias_traces, np.einsum("ab,lba->l", p @ curvature @ p, along), 1e-4)

    if len(effects):
        assert_close(np.concatenate([own.ravel() for own in found.effects]), effects, 1e-9)
        unit = np.eye(len(phi) + len(effects))
        functions = unit[:, : len(phi)], csr_array(unit[:, len(phi) :])
        errors = found.prediction_errors()
        assert_close(errors.covariance(*functions), dense.errors(theta), 1e-9)
        assert_close(errors.variances(*functions), dense.errors(theta).diagonal(), 1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_every_way_finds_the_same_optimum(name, monkeypatch):
    d = layout(3, kept=0.95)
    fits = []
    for way in (way for way in WAYS if is_distinct(name, way)):
        arrange(monkeypatch, way)
        model, dense = both(name, d)
        fits.append(model.fit(d["y"], explore=False))
        assert fits[-1].converged
        assert fits[-1].neg2ll == pytest.approx(fits[0].neg2ll, abs=1e-5)
    assert fits[0].neg2ll == pytest.approx(dense.neg2ll(fits[0].parameters, d["y"], True))
    assert np.abs(dense.gradient(fits[0].parameters, d["y"], True) @ fits[0].uncertainty().axes).max() < 1e-4


@pytest.mark.parametrize(
    ("name", "bounded"),
    [
        ("intercept", False),
        ("crossed", False),
        *((name, True) for name in ("crossed", "crossed slopes", "us", "ar1 and raters")),
    ],
)
def test_a_block_equals_single_fits(name, bounded):
    d = layout(4, 24, 0.97)
    rng = np.random.default_rng(0)
    responses = rng.normal(size=(6, len(d["y"]))) + np.linspace(0, 1, 6)[:, None] ** 2 * d["y"]
    model = both(name, d)[0]
    block = model.fit_block(responses, bounded=bounded)
    for number, response in enumerate(responses):
        single, member = model.fit(response, bounded=bounded), block[number]
        assert member.converged == single.converged
        if single.converged:
            assert member.neg2ll == pytest.approx(single.neg2ll, abs=1e-7)
            assert_close(member.parameters, single.parameters, 1e-5)
            assert_close(member.weighted_residuals, single.weighted_residuals, 1e-5)
            ours, theirs = (fit.uncertainty().phi_derivatives for fit in (member, single))
            assert_close((ours**2).sum(axis=0), (theirs**2).sum(axis=0), 1e-4)


@pytest.mark.parametrize("held", [0, 1, 2, 3])
@pytest.mark.parametrize("factor", [0.1, -3, 8])
def test_a_held_parameter_gives_the_best_fit_with_that_value(held, factor):
    from scipy.optimize import minimize

    d = layout(5)
    model, dense = both("slopes", d)
    free = model.fit(d["y"]).parameters
    start = np.where(np.arange(4) == held, (factor if held == 1 else abs(factor)) * free, np.nan)
    found = model.fit(d["y"], start=start, held=~np.isnan(start))
    assert found.converged
    assert found.parameters[held] == pytest.approx(start[held])
    constraints = [
        {"type": "eq", "fun": lambda at: at[held] - start[held]},
        {"type": "ineq", "fun": lambda at: [at[0], at[0] * at[2] - at[1] ** 2]},
    ]
    other = minimize(dense.neg2ll, found.parameters, (d["y"], True), "SLSQP", constraints=constraints)
    assert found.neg2ll == pytest.approx(other.fun, abs=1e-4)


def test_what_the_design_cannot_tell_apart_is_named():
    d = layout(0)
    fixed = np.eye(2)[d["g"]]
    found = MixedModel(fixed, [intercept(d, "g"), Term(subjects=np.arange(len(fixed))), intercept(d, "s")]).fit(d["y"])
    assert [(own.parameter, own.rivals, own.held) for own in found.unidentified] == [(0, (), True), (1, (3,), True)]
    assert found.neg2ll == pytest.approx(MixedModel(fixed, [intercept(d, "s")]).fit(d["y"]).neg2ll)


def test_the_search_goes_on_along_a_ridge():
    """A slope on a subject's own 0 or 1 gives two variances, for three parameters."""
    d = layout(0)
    fixed = np.ones((len(d["y"]), 1))
    found = MixedModel(fixed, [slopes(d, "s", "g")]).fit(d["y"])
    plain = both("grouped", d)[0].random
    reference = MixedModel(fixed, plain).fit(d["y"])
    assert found.converged
    assert not found.uncertainty().flat
    assert found.neg2ll == pytest.approx(reference.neg2ll)
    assert_close(*((fit.uncertainty().phi_derivatives ** 2).sum() for fit in (found, reference)), 1e-5)


def test_a_likelihood_that_rises_towards_a_singular_r_has_not_converged():
    d = layout(3)
    assert not both("us", d)[0].fit(d["y"]).converged


@pytest.mark.parametrize("way", ["blocks", "sparse"])
def test_an_exact_fit_is_refused(way, monkeypatch):
    arrange(monkeypatch, way)
    d = layout(0)
    with pytest.raises(Infeasible):
        both("intercept", d)[0].fit(np.sin(d["s"]))


@pytest.mark.parametrize("name", ["intercept", "nested", "crossed slopes", "grouped", "random ar1"])
def test_rank(name):
    model, dense = both(name, layout(2, 60, 0.4))
    assert rank_with(dense.x, model.random) == np.linalg.matrix_rank(np.hstack([dense.x, dense.z]))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ["crossed slopes", "ar1 and raters"])
def test_a_model_without_fixed_effects(name, way, monkeypatch):
    arrange(monkeypatch, way)
    d = layout(1)
    options = {"fixed": np.zeros((len(d["y"]), 0)), **MODELS[name](d)}
    found = MixedModel(**options).fit(d["y"] - 50, explore=False)
    assert found.neg2ll == pytest.approx(Dense(**options).neg2ll(found.parameters, d["y"] - 50, True))
    assert found.uncertainty().kenward_roger[0].shape == (0, 0)
    assert found.prediction_errors().on_fixed.shape[1] == 0
