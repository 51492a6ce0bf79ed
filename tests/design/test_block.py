"""Several responses on one design."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import linfit
from linfit.design.block import Block, blocks_of
from linfit.design.build import build_design, build_designs
from linfit.design.columns import Columns
from linfit.fitting.request import prepare
from linfit.formula.syntax import parse_tree


def responses():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(1e4, 1, (30, 4)), columns=list("abcd"))
    data = data.assign(A=np.resize(list("uvw"), 30), g=np.arange(30) // 6, w=rng.uniform(1, 2, 30), exact=5.0, text="t")
    data.loc[3, list("abcd")] = np.nan
    data.loc[4, "c"] = np.nan
    return data


def request_for(formula, data, method=None):
    return prepare(formula, list(data), method, None, (), "w", None, None, {})


@pytest.mark.parametrize(("right", "method"), [("A", "ols"), ("0 + w", "ols"), ("A + g&Random", "ems")])
def test_a_block_gives_what_single_fits_give(right, method):
    data = responses().assign(exact=lambda d: d.a * 0)
    request, estimator = request_for(f"~ {right}", data, method)
    texts = ["a", "b", "c", "log(d)", "exact", "text", "scale(b)"]
    requests = [replace(request, formula=request.formula.with_response(parse_tree(text))) for text in texts]
    (make,) = blocks_of(request, list(map(parse_tree, texts)), Columns(data))
    block, members = make()
    assert members == [0, 1, 3]
    for design, number in zip(block, members, strict=True):
        single = build_design(requests[number], Columns(data))
        found, wanted = estimator.fit(design), estimator.fit(single)
        assert (design.layout.formula, design.layout.notes) == (single.layout.formula, single.layout.notes)
        assert found.stats == pytest.approx(wanted.stats)
        assert_allclose(found.coefficients, wanted.coefficients, rtol=1e-7)
        assert_allclose(found.variances.values, wanted.variances.values, rtol=1e-7)


def test_drawn_responses_keep_the_layout():
    data = responses()
    design = linfit.fit("a ~ A", data)._design
    block, members = Block.drawn(design, np.array([2 * design.response, np.full(29, np.inf)]))
    assert members == [0] and block[0].layout is design.layout
    assert block.rss[0] == pytest.approx(4 * design.least_squares.rss)


def test_the_responses_of_cbind_share_their_rows():
    data = responses()
    first, second = build_designs(request_for("cbind(a, log(c)) ~ A", data)[0], Columns(data))
    assert (first.layout.formula, second.layout.formula) == ("a ~ A", "log(c) ~ A")
    assert first.layout.n == second.layout.n == 28 and first.span is second.span


def test_rows_outside_a_group_count_as_dropped():
    data = responses()
    design = build_design(request_for("a ~ A", data)[0], Columns(data), within=data.g.to_numpy() > 0)
    assert (design.layout.n, design.layout.n_dropped, design.layout.notes) == (24, 6, ("Rows outside this group: 6.",))
