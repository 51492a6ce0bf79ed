"""A factor of many levels is swept out, and every answer is that of the dense factorization."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import linfit
from linfit.design import terms
from linfit.design.hypotheses import sum_of_squares
from linfit.design.identity import identity, is_identity


def crossover(subjects=14, seed=0):
    rng = np.random.default_rng(seed)
    subject, period = np.divmod(np.arange(4 * subjects), 4)
    data = pd.DataFrame({"subject": [f"s{s:05}" for s in subject], "period": [f"p{p}" for p in period]})
    data["seq"] = np.array(["AB", "BA"])[subject % 2]
    data["trt"] = np.array(list("abc"))[(period + rng.integers(0, 3, subjects)[subject]) % 3]
    data["age"] = rng.normal(50, 9, subjects)[subject]
    data["x"] = rng.normal(1000, 1, len(data))
    data["w"] = rng.uniform(0.5, 2, len(data))
    data["k"] = rng.integers(1, 4, len(data))
    data["y"] = 100 + rng.normal(0, 2, subjects)[subject] + 0.3 * period + rng.normal(size=len(data))
    return data[rng.random(len(data)) > 0.1]


def assert_same(one, other):
    assert list(one.index) == list(other.index)
    assert_allclose(one.select_dtypes("number"), other.select_dtypes("number"), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ subject + period + trt", {}),
        ("y ~ period + trt + x + subject", {"weights": "w", "freq": "k"}),
        ("y ~ seq + subject[seq] + period + trt", {"like": "sas"}),
        ("y ~ seq + subject[seq] + trt*x", {"like": "jmp"}),
        ("y ~ age + trt + subject + seq", {}),
        ("y ~ 0 + subject + trt", {"like": "r"}),
        ("y ~ 0 + trt + subject + x", {}),
        ("y ~ 0 + subject", {}),
        ("y ~ subject + C(trt, contr.helmert)", {}),
    ],
)
def test_absorbing_changes_no_answer(formula, options, monkeypatch, tmp_path):
    data = crossover()
    dense = linfit.fit(formula, data, **options)
    monkeypatch.setattr(terms, "_ABSORBED_LEVELS", 10)
    absorbed = linfit.fit(formula, data, **options)
    assert absorbed._fit.layout.absorbed is not None and dense._fit.layout.absorbed is None
    absorbed.save(tmp_path / "m.linfit")
    effect = "trt" if "trt" in formula else "subject"
    for model in (absorbed, linfit.load(tmp_path / "m.linfit")):
        assert model.stats == pytest.approx(dense.stats)
        for kind in (1, 2, 3, 4):
            assert_same(model.anova(kind).table, dense.anova(kind).table)
            assert_same(model.estimable_functions(kind).table, dense.estimable_functions(kind).table)
        for coding in (None, "treatment", "sas", "sum"):
            assert_same(model.coefficients(coding).table, dense.coefficients(coding).table)
        assert_same(model.lsmeans(effect).diff().table, dense.lsmeans(effect).diff().table)
        assert_same(model.lsmeans("subject").table, dense.lsmeans("subject").table)
        assert_same(model.whole_model().table, dense.whole_model().table)
        assert_same(model.predict(data, interval="prediction").table, dense.predict(data, interval="prediction").table)
    assert_same(absorbed.influence(), dense.influence())
    assert_allclose(absorbed._design.leverages(), dense._design.leverages())


def test_a_hundred_thousand_levels_take_no_square_matrix():
    """With two periods, the treatment effect is the mean of the subjects' own differences (by hand)."""
    rng = np.random.default_rng(1)
    y = rng.normal(size=(100_000, 2)) + rng.normal(size=(100_000, 1))
    data = {"subject": np.repeat(np.arange(len(y)), 2), "trt": np.tile(["a", "b"], len(y)), "y": y.ravel()}
    fit = linfit.fit("y ~ C(subject) + trt", data)._fit
    between, df = sum_of_squares(fit.layout, fit.span, 1, 3, fit.solution.coefficients)
    assert (between, df) == (pytest.approx(2 * len(y) * y.mean(axis=1).var()), len(y) - 1)
    assert fit.span.parameters(fit.solution.coefficients)[-2] == pytest.approx((y[:, 0] - y[:, 1]).mean())


def test_the_lean_identity_is_an_identity():
    lean, other = identity(4), np.arange(8.0).reshape(2, 4)
    for found in (lean, pickle.loads(pickle.dumps(lean))):
        assert is_identity(found) and np.array_equal(found, np.eye(4))
    assert np.array_equal(other @ lean @ lean @ other.T, other @ other.T)
    assert np.array_equal(other @ (2 * lean), 2 * other) and np.array_equal(lean[1:] @ other.T, other.T[1:])
