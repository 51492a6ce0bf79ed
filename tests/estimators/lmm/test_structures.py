"""Every structure as G and as R against the dense reference: likelihood, derivatives, optimum and Kenward-Roger."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from dense_reference import DenseSum, structure_matrix
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import linfit
from linfit.design.build import build_design
from linfit.design.columns import Columns
from linfit.estimators.lmm.problem import Problem, Solved
from linfit.estimators.lmm.solution import fixed_covariance
from linfit.fitting.request import prepare

TIMES = np.arange(4.0)
COUNTS = {
    "us": 10, "us 2": 7, "unr": 10, "diag": 4, "cs": 2, "csh": 5, "hf": 5, "fa 1": 8, "fa0 4": 10, "fa1 2": 8,
    "ar1": 2, "ar1h": 5, "arma11": 3, "toep": 4, "toep 2": 2, "toeph": 7, "toeph 2": 5, "ad": 4, "adh": 7,
    "sp_exp": 2, "sp_pow": 2, "sp_gau": 2, "sp_sph": 2, "sp_matern": 3,
}  # fmt: skip
KINSHIP = 0.4 * np.eye(10) + 0.6 * np.kron(np.eye(5), np.ones((2, 2)))


def readings(seed, subjects=10, kept=0.75):
    """Subjects `s` in groups `g`, read at four times `t` under two conditions `k`."""
    rng = np.random.default_rng(seed)
    s, t, k = np.indices((subjects, 4, 2)).reshape(3, -1)
    serial = rng.multivariate_normal(np.zeros(4), 0.3 + 0.6 ** np.abs(np.subtract.outer(TIMES, TIMES)), subjects)
    data = pd.DataFrame({"s": s, "t": t, "k": k, "g": s % 2, "x": rng.normal(size=len(s))})
    data["y"] = 1.5 * serial[s, t] + rng.normal(size=len(s)) + data["x"]
    data["w"] = rng.uniform(0.5, 2, len(s))
    return data.sample(frac=kept, random_state=rng).reset_index(drop=True)


def same(data, *names):
    return np.all([np.equal.outer(*[data[name].to_numpy()] * 2) for name in names], axis=0)


def on_times(data, case, between):
    name, _, q = case.partition(" ")
    at = np.ix_(data["t"], data["t"])
    return COUNTS[case], lambda theta: structure_matrix(name, theta, TIMES, int(q or 0))[at] * between


def written(case, subject):
    name, _, q = case.partition(" ")
    return f"{name}(t | {subject}{f', {q}' if q else ''})"


def model_of(side, case, data):
    """The formula's terms, the options, and the reference's terms."""
    weights = np.outer(*[data["w"] ** -0.5] * 2)
    plain = 1, lambda theta: theta[0] * np.eye(len(data)) * weights
    groups = [np.outer(*[data["g"] == group] * 2) for group in (0, 1)]
    if side == "G":
        return f"{written(case, 's')}&Random", {}, [on_times(data, case, same(data, "s")), plain]
    if side == "G by group":
        terms = [on_times(data, case, same(data, "s") * group) for group in groups]
        return f"{written(case, 'g / s')}&Random", {}, [*terms, plain]
    if side == "related G":
        options = {"relationship": {"s": pd.DataFrame(KINSHIP).iloc[::-1, ::-1]}}
        return (
            f"{written(case, 's')}&Random",
            options,
            [on_times(data, case, KINSHIP[np.ix_(data["s"], data["s"])]), plain],
        )
    if side.startswith("product"):
        count, first = on_times(data, case, same(data, "s") * (weights if side == "product R" else 1))
        apart = ~same(data, "k")
        terms = [(count + 1, lambda theta: first(theta[:-1]) * np.where(apart, theta[-1], 1))]
        text = f"{written(case, 's')}:ar1(k | s)"
        return (text, {}, terms) if side == "product R" else (f"{text}&Random", {}, [*terms, plain])
    within = same(data, "s", "k") * weights
    if side == "R by group":
        return written(case, "g / s:k"), {}, [on_times(data, case, within * group) for group in groups]
    if side == "R with a nugget":
        return written(case, "s:k"), {"nugget": True}, [on_times(data, case, within), plain]
    return written(case, "s:k"), {}, [on_times(data, case, within)]


MODELS = [(side, case) for side in ("G", "R") for case in COUNTS]
MODELS += [(side, case) for side in ("G by group", "R by group") for case in ("ar1", "csh", "sp_exp")]
MODELS += [("related G", case) for case in ("us", "fa 1", "ar1")]
MODELS += [("R with a nugget", case) for case in ("ar1", "sp_gau", "ad")]
MODELS += [("product R", "us"), ("product R", "ar1"), ("product R", "csh"), ("product G", "ar1")]


def assert_close(ours, reference, tolerance):
    assert_allclose(ours, reference, rtol=tolerance, atol=tolerance * np.abs(reference).max())


def reference(data, terms, restricted=True):
    return DenseSum(data, np.column_stack([np.ones(len(data)), data["x"]]), terms, restricted)


@pytest.mark.parametrize(("side", "case"), MODELS)
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 10_000), method=st.sampled_from(["reml", "ml"]))
def test_likelihood_derivatives_and_kenward_roger_anywhere(side, case, seed, method):
    data = readings(seed, kept=0.6)
    text, options, terms = model_of(side, case, data)
    request, estimator = prepare(f"y ~ x + {text}", list(data), method, None, (), "w", None, None, options)
    design = build_design(request, Columns(data))
    problem = Problem.of(design, estimator)
    starts = [component.structure.start(1.0) for component in problem.covariance.components]
    theta, sizes = map(np.concatenate, zip(*starts, strict=True))
    theta += sizes * np.random.default_rng(seed).uniform(0.02, 0.15, len(theta))
    dense = reference(data, terms, method == "reml")
    held = linfit.fit(f"y ~ x + {text}", data, method, weights="w", hold=list(theta), **options)
    assert held.stats["neg2ll"] == pytest.approx(dense.neg2ll(theta), rel=1e-9)
    estimate = problem.model.at(theta, problem.response, method == "reml")
    likelihood = estimate.stack.likelihood
    units = estimate.stack.to_data_units(np.eye(len(theta))[None])[0]
    assert_close(likelihood.gradient[0], units.T @ dense.gradient(theta), 1e-7)
    assert_close(likelihood.observed[0], units.T @ dense.hessian(theta, 1e-6) @ units, 1e-5)
    uncertainty = estimate.uncertainty("expected")
    w = uncertainty.axes @ uncertainty.axes.T
    assert_close(w, 2 * np.linalg.inv(dense.expected(theta)), 1e-5)
    solved = Solved(problem, estimate, True, 0, *np.zeros((3, len(theta)), bool))
    corrections = {
        "kenward-roger": dense.kenward_roger(theta, w)[0],
        "kenward-roger-2": dense.kenward_roger_2(theta, w),
    }
    for ddf, wanted in corrections.items():
        assert_close(
            design.span.basis @ fixed_covariance(solved, uncertainty, ddf)[0] @ design.span.basis.T, wanted, 1e-5
        )


def quietly(formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", linfit.LinfitWarning)
        return linfit.fit(formula, data, **options)


@pytest.mark.parametrize(("side", "case"), MODELS)
def test_the_fit_is_an_optimum_and_survives_a_file(side, case, tmp_path):
    data = readings(1, subjects=10 if side == "related G" else 20)
    text, options, terms = model_of(side, case, data)
    model = quietly(f"y ~ x + {text}", data, weights="w", ddf="kenward-roger", **options)
    dense = reference(data, terms)
    variances = model._fit.solution.variances
    assert model.stats["converged"]
    assert model.stats["neg2ll"] == pytest.approx(dense.neg2ll(variances.theta), rel=1e-7)
    if not any("singular" in note for note in model.summary().notes):
        gradient = np.nan_to_num(dense.gradient(np.where(variances.theta == 0, 1e-12, variances.theta)))
        assert gradient @ np.nan_to_num(variances.covariance) @ gradient < 1e-7
    residuals = data["y"] - dense.x @ dense.solve(variances.theta)[2]
    assert_close(
        model.residuals("scaled"), np.linalg.solve(np.linalg.cholesky(dense.v(variances.theta)), residuals), 1e-5
    )
    model.save(tmp_path / "m")
    for copy in (linfit.load(tmp_path / "m"), pickle.loads(pickle.dumps(model))):
        assert str(copy.summary()) == str(model.summary())
        table = copy.predict(data, "prediction", random=False).table
        assert_close(table["estimate"], data["y"] - residuals, 1e-6)
        assert (table["upper"] - table["estimate"] > 1.96 * np.sqrt(np.diag(dense.v(variances.theta)))).all()


@pytest.mark.parametrize("side", ["G", "G by group", "related G"])
@pytest.mark.parametrize("ddf", ["satterthwaite", "containment", "between-within", "residual"])
def test_blups_run_by_subject_and_then_by_level(side, ddf):
    data = readings(2)
    text, options, terms = model_of(side, "ar1", data)
    theta = [0.5, 2.0, -0.3, 1.0, 0.8][: 5 if side == "G by group" else 2] + [0.8] * (side != "G by group")
    model = linfit.fit(f"y ~ x + {text}", data, weights="w", hold=[*theta[:-1], None], ddf=ddf, **options)
    theta = model.covariance_parameters().table["variance"].to_numpy()
    order = np.argsort(np.arange(10) % 2, kind="stable") if side == "G by group" else np.arange(10)
    cells = pd.DataFrame({"s": order.repeat(4), "t": np.tile(range(4), 10), "w": 1.0}).assign(g=lambda d: d["s"] % 2)
    both = pd.concat([cells, data], ignore_index=True)
    g = DenseSum(both, np.ones((len(both), 1)), model_of(side, "ar1", both)[2][:-1]).v(theta[:-1])
    p = reference(data, terms).solve(theta)[3]
    table = model.random_effects("s" if side != "G by group" else None).table
    assert_close(table["estimate"], g[:40, 40:] @ p @ data["y"], 1e-7)
    assert_close(table["se"] ** 2, np.diag(g[:40, :40] - g[:40, 40:] @ p @ g[40:, :40]), 1e-7)
    assert (table["df"] > 0).all()
