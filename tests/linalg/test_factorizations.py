"""Each factorization against NumPy's dense one."""

import numpy as np
import pytest
from scipy import sparse

from linfit import linalg


def mesh(side):
    line = sparse.diags([-1.0, 2.1, -1.0], [-1, 0, 1], shape=(side, side))
    return sparse.kron(line, line)


def crossing(rng, rows, *levels):
    columns = [
        sparse.csr_array((rng.normal(size=rows), (np.arange(rows), rng.integers(n, size=rows))), (rows, n))
        for n in levels
    ]
    z = sparse.hstack(columns)
    return z.T @ z + sparse.identity(sum(levels))


MATRICES = {
    "chain": lambda rng: sparse.diags([-0.9, 2.0, -0.9], [-1, 0, 1], shape=(900, 900)),
    "mesh": lambda rng: mesh(32),
    "diagonal": lambda rng: sparse.diags(rng.uniform(1, 2, 300)),
    "small": lambda rng: crossing(rng, 50, 10, 6),
    "crowded": lambda rng: crossing(rng, 9000, 500, 30),
    "sparse crossing": lambda rng: crossing(rng, 1500, 600, 300, 100),
    "blocks": lambda rng: sparse.block_diag([crossing(rng, 300, 12, 12) for _ in range(30)]),
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("shift", [0, -1.37])
def test_sparse_factor_equals_dense(name, shift):
    rng = np.random.default_rng(0)
    matrix = MATRICES[name](rng)
    matrix = sparse.csr_array(matrix + shift * sparse.identity(matrix.shape[0]))
    dense = matrix.toarray()
    inverse = np.linalg.inv(dense)
    factor = linalg.SparseInverse(matrix)
    close = {"rtol": 1e-6, "atol": 1e-7 * np.abs(inverse).max()}
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    assert factor.negatives == (np.linalg.eigvalsh(dense) < 0).sum()
    right = rng.normal(size=(len(dense), 3))
    np.testing.assert_allclose(factor.solve(right), inverse @ right, **close)
    rows, columns = matrix.nonzero()
    np.testing.assert_allclose(
        factor.selected_inverse()[factor.plan.locate(rows, columns)], inverse[rows, columns], **close
    )
    functions = rng.normal(size=(40, len(dense))) * (rng.random((40, len(dense))) < 2 / len(dense))
    np.testing.assert_allclose(
        factor.quadratic(sparse.csr_array(functions)), np.diag(functions @ inverse @ functions.T), **close
    )


def test_a_long_chain_takes_few_steps_and_little_room():
    plan = linalg.Elimination(sparse.csr_array(sparse.diags([1.0, 1, 1], [-1, 0, 1], shape=(50_000, 50_000))))
    assert len(plan.steps) < 20
    assert plan.length < 4 * 50_000


@pytest.mark.parametrize(("count", "order"), [(1, 150), (3, 5), (60, 5), (4, 30)])
@pytest.mark.parametrize("shift", [1, -2])
def test_symmetric_factor_equals_dense(count, order, shift):
    roots = np.random.default_rng(1).normal(size=(count, order, order))
    matrices = roots @ linalg.transposed(roots) + shift * np.eye(order)
    factor = linalg.SymmetricFactor(np.tril(matrices))
    np.testing.assert_allclose(factor.inverse(), np.linalg.inv(matrices), atol=1e-8)
    np.testing.assert_allclose(factor.log_determinant, np.linalg.slogdet(matrices)[1], atol=1e-9)
    assert factor.negatives.tolist() == (np.linalg.eigvalsh(matrices) < 0).sum(axis=1).tolist()


def test_a_singular_matrix_spoils_no_other_in_its_stack():
    factor = linalg.SymmetricFactor(np.array([np.ones((2, 2)), 2 * np.eye(2)]))
    assert factor.log_determinant.tolist() == [np.inf, pytest.approx(np.log(4))]


def test_roots_keep_their_digits_in_any_units():
    columns = np.random.default_rng(2).normal(size=(4, 3))
    correlations = columns @ columns.T
    units = 10.0 ** np.array([-9, 0, 3, 9])
    matrix = correlations * units * units[:, None]
    for root in (linalg.matrix_root(matrix), linalg.pivoted_root(matrix)):
        np.testing.assert_allclose(root @ root.T, matrix, rtol=1e-9)
    inverse = linalg.inverse_root(matrix)
    assert inverse.shape == linalg.pivoted_root(matrix).shape == (4, 3)
    np.testing.assert_allclose(inverse.T @ matrix @ inverse, np.eye(3), atol=1e-9)
    assert linalg.is_semidefinite(matrix)
    assert not linalg.is_semidefinite(matrix - np.diag(matrix.diagonal()) / 100)


def test_step_halving_takes_the_longest_step_that_is_accepted():
    assert linalg.halve_step(lambda length: length if length < 0.2 else None) == 0.125
    assert linalg.halve_step(lambda length: None) is None
