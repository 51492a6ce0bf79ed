"""`compare` on least-squares models, and its refusals."""

import numpy as np
import pytest
from linear_reference import R_DATA, R
from numpy.testing import assert_allclose

import linfit


def test_the_f_test_agrees_with_r_in_either_order():
    models = [linfit.fit(formula, R_DATA, weights="w") for formula in ("y ~ A + x", "y ~ A*C(x)")]
    expected = [R["compare"][name] for name in ("Df", "Sum of Sq", "F", "Pr(>F)")]
    for ordered in (models, models[::-1]):
        assert_allclose(linfit.compare(*ordered).table.loc[2, ["df", "ss", "F", "p"]], expected, rtol=1e-9)


def test_a_chain_of_models_gives_the_type_i_tests():
    models = [linfit.fit(f"y ~ {terms}", R_DATA) for terms in ("1", "A", "A + B", "A*B")]
    columns = ["df", "ss", "F", "p"]
    assert_allclose(linfit.compare(*models).table[columns][1:], models[-1].anova(1).table[columns][:-1])


@pytest.mark.parametrize(
    ("formula", "data", "weights", "message"),
    [
        ("y ~ A + z", R_DATA.assign(z=R_DATA.z.mask(R_DATA.index == 3)), None, "different rows"),
        ("log(y) ~ A + z", R_DATA, None, "different rows, responses"),
        ("y ~ A + z", R_DATA, "w", "weights"),
        ("y ~ B + x + z", R_DATA, None, "not nested"),
    ],
)
def test_models_that_cannot_be_compared_are_refused(formula, data, weights, message):
    with pytest.raises(linfit.LinfitError, match=message):
        linfit.compare(linfit.fit("y ~ A", R_DATA), linfit.fit(formula, data, weights=weights))


def test_reml_fits_with_different_fixed_parts_are_refitted():
    data = linfit.datasets.load("nested").assign(subject=np.repeat(range(12), 2))
    formulas = ["y ~ 1 + (1 | subject)", "y ~ C(A) + (1 | subject)"]
    result = linfit.compare(*(linfit.fit(formula, data) for formula in formulas))
    assert_allclose(result.table.neg2ll, [linfit.fit(f, data, method="ml").stats["neg2ll"] for f in formulas])
    assert any("refitted by ML" in note for note in result.notes)
