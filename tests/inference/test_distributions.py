"""The distributions of the largest t, against SciPy, R, closed forms and each other."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from linfit.inference.multiplicity import correlated, studentized_range
from linfit.inference.multiplicity.studentized import Studentized
from linfit.linalg import pivoted_root


def with_loadings(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - np.square(loadings))


@pytest.mark.parametrize("k", [3, 10, 200, 1000])
@pytest.mark.parametrize("df", [1, 2.5, 30, 5000, np.inf])
def test_studentized_range_is_scipys(k, df):
    for alpha in (0.9, 0.05, 0.01):
        q = studentized_range.largest_pair(k).critical(alpha, np.array([df])) * np.sqrt(2)
        assert stats.studentized_range.sf(q[0], k, df) == pytest.approx(alpha, abs=1e-7)


@pytest.mark.parametrize("df", [0.5, 3, 40, np.inf])
def test_range_of_two_is_t(df):
    q, tabulated = np.array([2, 3, 6, 9]), studentized_range.largest_pair(2).normal_tail
    # Doubled, so that it lies inside the bounds, which alone would give the answer.
    ours = Studentized(lambda w: 2 * tabulated(w), 5, 2).tail(q, np.full(4, df)) / 2
    assert_allclose(ours, 2 * stats.t.sf(q, df), rtol=1e-6)


def test_interpolated_points_have_their_level():
    df = np.append(np.geomspace(0.3, 3000, 150), np.inf)
    largest = studentized_range.largest_pair(200)
    assert_allclose(largest.tail(largest.critical(0.05, df), df), 0.05, atol=1e-7)


@pytest.mark.parametrize(("sides", "count", "df", "point"), [(1, 2, 5, 2.44), (1, 9, np.inf, 2.42), (2, 4, 20, 2.65)])
def test_dunnetts_points(sides, count, df, point):
    """The 5% points for equal groups, to two decimals, from qmvt of R's mvtnorm."""
    tail = correlated.product_tail(np.full(count, 0.5**0.5), sides)
    assert Studentized(tail, count, sides).critical(0.05, np.array([df]))[0] == pytest.approx(point, abs=0.005)


def test_orthant_probability():
    """With correlations of 1/2, the control is the largest of k + 1 means with probability 1/(k + 1)."""
    assert correlated.product_tail(np.full(7, 0.5**0.5), 1)(np.zeros(1))[0] == pytest.approx(7 / 8, abs=1e-10)


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("loadings", [[0.9, -0.6], [0.7, 0.2, -0.5, 0.99], [0, 0, 0]])
def test_quasi_monte_carlo_matches_quadrature(loadings, sides):
    correlation, w = with_loadings(loadings), np.linspace(-3 if sides == 1 else 0.01, 8, 60)
    exact = correlated.product_tail(correlated.product_form(correlation), sides)(w)
    tail, error = correlated.general_tail(pivoted_root(correlation), sides)
    assert_allclose(tail(w), exact, atol=1e-5, rtol=0)
    assert_allclose(tail(w), exact, rtol=1e-4)  # far out in the tail too
    assert error < 1e-5


def test_quasi_monte_carlo_matches_the_range_on_singular_correlations():
    first, second = np.triu_indices(5, 1)
    pairs, w = (np.eye(5)[first] - np.eye(5)[second]) / 2**0.5, np.linspace(0.01, 8, 60)
    root = pivoted_root(pairs @ pairs.T)
    assert root.shape == (10, 4)
    tail = correlated.general_tail(root, 2)[0]
    assert_allclose(tail(w), studentized_range.largest_pair(5).normal_tail(w), atol=1e-5, rtol=0)


def test_product_form_is_found_only_where_it_holds():
    correlation = with_loadings([0.3, -0.8, 0.5, 0.6])
    assert_allclose(with_loadings(correlated.product_form(correlation)), correlation)
    correlation[0, 3] = correlation[3, 0] = 0.181
    assert correlated.product_form(correlation) is None
    assert correlated.product_form(1.4 * np.eye(3) - 0.4) is None
