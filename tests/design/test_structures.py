"""The layout of a random term with a covariance structure, and its Z."""

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal

from linfit.design.build import build_design
from linfit.design.columns import Columns
from linfit.design.rows import random_matrix
from linfit.design.variables import Needs, Request
from linfit.formula.expand import parse_formula

DATA = pd.DataFrame({"id": np.repeat([1, 2, 3], 4), "t": [1, 2, 3, 5] * 3, "trt": list("RT") * 6, "y": np.arange(12.0)})


def design_of(right, **needs):
    return build_design(Request(parse_formula(f"y ~ {right}"), needs=Needs("random", True, **needs)), Columns(DATA))


def z_of(design):
    return random_matrix(design.layout, design.rows.codes, design.rows.numeric).toarray()


def test_a_structure_beside_an_intercept_and_a_trend():
    design = design_of("t + (1 | id) + ar1(t | id)&Random")
    plain, series = design.layout.random
    assert (plain.label, series.label, series.structure.times) == ("id", "ar1(t | id)", (1, 2, 3, 4, 5))
    assert list(design.layout.covariates) == ["t"]
    assert_array_equal(z_of(design), np.hstack([np.eye(3)[DATA.id - 1], np.eye(15)[5 * (DATA.id - 1) + DATA.t - 1]]))


def test_the_second_factor_of_a_product_runs_fastest():
    design = design_of("us(trt | id):ar1(t | id)&Random")
    assert_array_equal(z_of(design).argmax(axis=1), 10 * (DATA.id - 1) + 5 * (DATA.trt == "T") + DATA.t - 1)


def test_a_field_has_its_distinct_points():
    design = design_of("sp_gau(t, id | 1)&Random")
    (term,) = design.layout.random
    assert (term.label, len(term.cells)) == ("field", 1)
    assert_array_equal(z_of(design) @ term.structure.coordinates, DATA[["t", "id"]])


def test_a_structure_over_coefficients():
    (term,) = design_of("fa0(1 + t | trt / id, 2)&Random").layout.random
    assert (term.factors, term.on_points) == (("trt", "id"), False)
    assert (term.structure.times, term.structure.order, term.structure.group) == (("Intercept", "t"), 2, ("trt",))


def test_levels_without_a_row_get_a_column():
    design = design_of("(1 | id)", levels={"id": (9.0, "2", 0.0, 1.0)})
    assert (design.layout.factors["id"].levels, design.layout.n_subjects) == ((0, 1, 2, 3, 9), 3)
    assert_array_equal(z_of(design), np.eye(5)[DATA.id])
