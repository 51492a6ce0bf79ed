"""Each structure against its definition in the dense reference, and the derivatives against the complex step."""

import numpy as np
import pytest
from dense_reference import structure_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from linfit import LinfitError
from linfit.covariance import STRUCTURES, Axis, Grouped, Product, WithNugget, distances_within, make_structure

TIMES = np.array([0.0, 0.7, 2.0, 2.5, 4.1, 6.0])
NAMES = sorted({cls.name for cls in STRUCTURES.values()})
ORDERS = {"none": [None], "optional": [None, 2], "required": [1, 2, 6]}
SIMPLE = [(name, q) for name in NAMES for q in ORDERS[STRUCTURES[name].order]]


def simple(name, q=None, times=TIMES):
    axis = Axis(coordinates=times[:, None]) if STRUCTURES[name].spatial else Axis.of_size(len(times))
    return make_structure(name, axis, q), lambda theta: structure_matrix(name, theta, times, q)


def product(first, second, unscaled):
    a, matrix = simple(first, times=TIMES[:3])
    cut = len(a.parameters)
    return Product(a, simple(second, times=TIMES[:4])[0]), lambda theta: np.kron(
        matrix(theta[:cut]), structure_matrix(second, unscaled(theta[cut:]), TIMES[:4])
    )


def grouped(name):
    inner, matrix = simple(name)
    return Grouped(inner, ["a", "b"]), lambda theta: sum(
        np.kron(np.diag(unit), matrix(part)) for unit, part in zip(np.eye(2), np.split(theta, 2), strict=True)
    )


def with_nugget(name):
    inner, matrix = simple(name)
    return WithNugget(inner), lambda theta: matrix(theta[:-1]) + theta[-1] * np.eye(len(TIMES))


CASES = {f"{name} {q}": simple(name, q) for name, q in SIMPLE}
CASES |= {f"grouped {name}": grouped(name) for name in ("toep", "ar1h", "sp_exp")}
CASES |= {f"{name} with a nugget": with_nugget(name) for name in ("ar1", "sp_gau")}
CASES |= {
    "ar1:ar1": product("ar1", "ar1", lambda own: np.append(own, 1)),
    "csh:sp_exp": product("csh", "sp_exp", lambda own: np.append(own, 1)),
    "us:cs": product("us", "cs", lambda own: np.append(own, 1 - own)),
    "us:us": product("us", "us", lambda own: np.append(1, own)),
}
each_case = pytest.mark.parametrize("case", CASES)


def somewhere(structure, seed):
    rng = np.random.default_rng(seed)
    theta, sizes = structure.start(rng.uniform(0.5, 2, structure.size))
    return theta + sizes * rng.uniform(0.02, 0.15, len(theta))


def complex_step(matrix, theta):
    return np.array([matrix(theta + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(theta))])


@each_case
@settings(max_examples=2)
@given(seed=st.integers(0, 10_000))
def test_matrix_and_derivatives(case, seed):
    structure, matrix = CASES[case]
    theta = somewhere(structure, seed)
    assert_allclose(structure.matrix(theta), matrix(theta), atol=1e-12)
    assert_allclose(structure.derivatives(theta), complex_step(matrix, theta), atol=1e-9)
    steps = 1e-6 * np.eye(len(theta))
    second = (
        np.array([complex_step(matrix, theta + step) - complex_step(matrix, theta - step) for step in steps]) / 2e-6
    )
    assert structure.linear == (np.abs(second).max() < 1e-9)
    rng = np.random.default_rng(seed)
    a, b = rng.integers(structure.size, size=(2, 40))
    entries = structure.entries(a, b)
    weights = rng.normal(size=40)
    w = np.cov(rng.normal(size=(len(theta), 50)))
    jet = entries.at(theta)
    pooled = np.bincount(entries.index, weights, entries.count)
    assert_allclose(jet.weighted_second(pooled), second[:, :, a, b] @ weights, atol=1e-6)
    assert_allclose(jet.contracted_second(w)[entries.index], np.tensordot(w, second)[a, b], atol=1e-6)


@each_case
def test_starts_are_valid_and_follow_the_unit(case):
    structure, _ = CASES[case]
    variances = np.geomspace(1, 50, structure.size)
    theta = structure.start(variances)[0]
    for start in (theta, *structure.other_starts(theta)):
        assert ((structure.low <= start) & (start <= structure.high)).all()
        assert np.linalg.eigvalsh(structure.matrix(start))[0] > -1e-9
    assert_allclose(structure.start(9 * variances)[0], theta * 3.0**structure.powers)
    assert_allclose(structure.matrix(theta * 3.0**structure.powers), 9 * structure.matrix(theta))


@each_case
@pytest.mark.parametrize("cone", [False, True])
def test_the_parameters_of_the_search_give_the_same_matrices(case, cone):
    structure, _ = CASES[case]
    theta = somewhere(structure, 0)
    if search := structure.searched(cone):
        own = search.from_own(theta)
        assert_allclose(search.structure.matrix(own), structure.matrix(theta), atol=1e-12)
        assert_allclose(search.to_own(own), theta)
        assert_allclose(search.structure.matrix(own * 3.0**search.structure.powers), 9 * structure.matrix(theta))


@pytest.mark.parametrize("case", ["ar1 None", "ar1h None", "adh None", "sp_pow None", "grouped sp_exp", "ar1:ar1"])
def test_a_sparse_precision_is_the_inverse(case):
    structure, matrix = CASES[case]
    theta = somewhere(structure, 1)
    rows = np.random.default_rng(0).permutation(3 * structure.size)[: None if ":" in case else 2 * structure.size]
    subjects, points = np.divmod(rows, structure.size)

    def covariance(at):
        return matrix(at)[points[:, None], points] * (subjects[:, None] == subjects)

    precision = structure.precision(subjects, points)
    values, pieces = precision.at(theta)
    inverse = np.zeros((len(rows),) * 2)
    inverse[precision.rows, precision.columns] = values.value
    assert_allclose(inverse, np.linalg.inv(covariance(theta)), atol=1e-12)
    assert pieces.value.sum() == pytest.approx(np.linalg.slogdet(covariance(theta))[1])
    changes = complex_step(lambda at: np.linalg.inv(covariance(at)), theta)
    assert_allclose(values.first, changes[:, precision.rows, precision.columns], atol=1e-10)


@pytest.mark.parametrize("name", ["ar1", "ar1h", "ad", "arma11", "csh"])
def test_derivatives_are_exact_at_a_correlation_of_zero(name):
    structure, matrix = simple(name)
    theta = np.where(structure.powers, 2.0, 0.0)
    assert_allclose(structure.derivatives(theta), complex_step(matrix, theta), atol=1e-12)


def test_distances_are_those_within_subjects():
    times = np.array([0, 2, 7, 2.001, 5.001, 100])[:, None]
    assert_allclose(distances_within(times, np.array([0, 0, 0, 1, 1, 2])), [2, 3, 7])


def test_too_many_parameters_are_refused_before_they_are_listed():
    with pytest.raises(LinfitError, match="limit is 500"):
        make_structure("us", Axis.of_size(100_000)).start(1.0)
