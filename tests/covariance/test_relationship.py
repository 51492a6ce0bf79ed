"""Pedigrees against the tabular method, and the checks of a given matrix."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from linfit import LinfitError
from linfit.covariance.relationship import as_relationship, pedigree


def tabular(parents):
    """A_ij = (A_sj + A_dj) / 2 and A_ii = 1 + A_sd / 2. The last row serves an unknown parent."""
    a = np.zeros((len(parents) + 1,) * 2)
    for i, (sire, dam) in enumerate(parents):
        a[i, :i] = a[:i, i] = (a[sire, :i] + a[dam, :i]) / 2
        a[i, i] = 1 + a[sire, dam] / 2
    return a[:-1, :-1]


@given(seed=st.integers(0, 10_000), size=st.integers(1, 40))
def test_any_pedigree_in_any_order(seed, size):
    rng = np.random.default_rng(seed)
    parents = np.array([rng.integers(-1, i, 2) for i in range(size)])
    frame = pd.DataFrame(np.where(parents < 0, np.nan, parents + 1), columns=["sire", "dam"])
    found = pedigree(frame.assign(id=frame.index + 1).sample(frac=1, random_state=rng))
    order = np.array(found.labels) - 1
    wanted = tabular(parents)[np.ix_(order, order)]
    assert_allclose(found.matrix(), wanted)
    assert_allclose(found.diagonal, wanted.diagonal())
    assert_allclose(found.precision @ wanted, np.eye(size), atol=1e-9)
    assert found.log_determinant == pytest.approx(np.linalg.slogdet(wanted)[1])
    root = found.root_times(np.eye(size))
    assert_allclose(root @ root.T, wanted, atol=1e-12)


@pytest.mark.parametrize("unknown", [None, np.nan, 0, "0", ".", "NA"])
@pytest.mark.parametrize("ids", [[3, 4], ["3", "4"]])
def test_spellings_of_ids_and_of_an_unknown_parent(unknown, ids):
    found = pedigree({"id": ids, "sire": [1.0, 1.0], "dam": [unknown, 3]})
    assert_allclose(found.matrix(), tabular([(-1, -1), (0, -1), (0, 1)]))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"id": list("abcd"), "sire": [None, "d", "b", "c"], "dam": [None] * 4}, "loop through b, c, d"),
        ({"id": list("ab"), "sire": [None, "b"], "dam": [None, "a"]}, "b is its own ancestor"),
        ({"id": [1, 2, 2], "sire": [0, 1, 1], "dam": [0, 0, 0]}, "id 2 is repeated"),
        ({"id": [1, None], "sire": [0, 1], "dam": [0, 0]}, "Row 2 of the pedigree has no id"),
        ({"animal": [1], "sire": [0], "dam": [0]}, "id=, sire= and dam="),
        ({"id": [2**60, 2**60 + 1], "sire": [np.nan, 2**60], "dam": [0, 0]}, "lost digits"),
    ],
)
def test_a_bad_pedigree_names_the_culprit(columns, message):
    with pytest.raises(LinfitError, match=message):
        pedigree(columns)


def test_a_singular_matrix_is_matched_by_label():
    markers = np.random.default_rng(0).normal(size=(5, 3))
    given = pd.DataFrame(markers @ markers.T, range(5), list("01234"))
    found = as_relationship(given.iloc[:, ::-1], "gen")
    assert found.root.shape == (5, 3)
    assert_allclose(found.matrix(), given)


@pytest.mark.parametrize(
    ("values", "columns", "message"),
    [
        ([[1, 0, 0], [0, 1, 0.5], [0, 0, 1]], "abc", "not symmetric: row b, column c"),
        ([[1, 0, 0], [0, 1, 2], [0, 2, 1]], "abc", "not positive semidefinite.*through [bc], [bc]\\."),
        ([[1, 0, 0], [0, 1, np.nan], [0, 0, 1]], "abc", "no finite number for b and c"),
        (np.eye(3), "abd", "no column for c"),
    ],
)
def test_a_bad_matrix_names_the_culprit(values, columns, message):
    with pytest.raises(LinfitError, match=message):
        as_relationship(pd.DataFrame(values, list("abc"), list(columns)), "gen")
