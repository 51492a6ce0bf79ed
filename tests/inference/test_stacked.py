"""Many fits at once give what each gives alone."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import linfit
from linfit.inference import stacked
from linfit.inference.lsmeans.arguments import Averaging


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("A*B + x", {}),
        ("A*B + x", {"covariance": "hc3"}),
        ("A*B + block[B]&Random", {"method": "ems"}),
        ("A*B + (1 | B:block) + (1 | block)", {}),
        ("A*B + (1 | B:block) + (1 | block)", {"ddf": "kenward-roger"}),
        ("A*B + (1 | B:block)", {"like": "sas"}),
        ("A + x", {"family": "gamma", "link": "log"}),
    ],
)
def test_a_block_equals_its_models(terms, options, trial):
    rng = np.random.default_rng(1)
    responses = [trial.y, *(rng.permutation(trial.y) for _ in range(3)), trial.y.mask(trial.index == 4)]
    models = [linfit.fit(f"y ~ {terms}", trial.assign(y=y), **options) for y in responses]
    fits = [replace(m._fit, span=models[0]._fit.span) for m in models[:-1]]
    fits.insert(1, models[-1]._fit)
    models.insert(1, models.pop())
    for (table, counts), call in (
        (stacked.anova(fits), lambda m: m.anova()),
        (stacked.anova(fits, 1), lambda m: m.anova(1)),
        (stacked.coefficients(fits, "sas", alpha=0.1), lambda m: m.coefficients("sas", alpha=0.1)),
        (stacked.lsmeans(fits, "A", Averaging(), "response"), lambda m: m.lsmeans("A", scale="response")),
    ):
        tables = [call(m).table for m in models]
        assert counts.tolist() == [len(each) for each in tables]
        assert_frame_equal(table, pd.concat(tables), rtol=1e-7)


def test_each_row_is_adjusted_across_the_models():
    p = np.random.default_rng(0).uniform(size=(30, 2)) ** 3
    p[4, 1] = np.nan
    table = stacked.across(pd.DataFrame({"p": p.ravel()}, ["A", "B"] * 30), "fdr").dropna()
    for label in "AB":
        assert_allclose(table.loc[label, "p_adj"], stats.false_discovery_control(table.loc[label, "p"]))
