"""One contract over every estimator, and the ways in which an estimator can break it."""

import sys
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

import linfit
from linfit import GEE, GLM, GLMM, OLS, Cox, LinfitError, Multinomial, Survey
from linfit.estimators.pseudo import MMPL, RSPL
from linfit.fitting.registry import _BUILT_IN, estimator_class
from linfit.testing import check_estimator

SURVEY = Survey(weights="w", strata="S", cluster="g", fpc="pop")
TERMS = " ~ A*B + x + twice"
WITH_COLUMNS = {
    "robust": (OLS(covariance="hc3"), "y" + TERMS),
    "clustered": (OLS(cluster=["g"], covariance="hc2"), "y" + TERMS),
    "survey": (OLS(survey=Survey(strata=["S"], fpc=0.1)), "y" + TERMS),
    "survey glm": (GLM(family="binomial", event=0, survey=SURVEY), "sick" + TERMS),
    "survey cox": (Cox(survey=SURVEY), "Surv(time, died)" + TERMS),
    "trials": (GLM(family="binomial", trials="size", dispersion="deviance"), "hits" + TERMS),
    "rates": (GLM(family="negative-binomial", offset="logt"), "count" + TERMS),
    "gamma": (GLM(family="gamma", link="log", dispersion="ml"), "cost" + TERMS),
    "robust glm": (GLM(family="poisson", covariance="hc3"), "count" + TERMS),
    "strata": (Cox(strata="h", offset="logt", covariance="robust"), "Surv(time, died)" + TERMS),
    "quadrature": (GLMM(family="binomial", trials="size", quadrature=3), "hits ~ A + x + (1 | g)"),
    "firth": (GLM(family="binomial", firth=True), "sick" + TERMS),
    "firth cox": (Cox(firth=True), "Surv(entry, time, died)" + TERMS),
    "beta": (GLM(family="beta"), "share" + TERMS),
    "ordinal": (Multinomial(family="ordinal", offset="logt", cluster="g"), "grade" + TERMS),
    "survey logits": (Multinomial(survey=Survey(strata="S")), "grade ~ A + x"),
    "mixed ordinal": (GLMM(family="ordinal"), "grade ~ A + x + (1 | g)"),
    "mixed counts": (GLMM(family="negative-binomial", covariance="empirical"), "count ~ A + x + (1 | g)"),
    "gee": (GEE(family="binomial", covariance="hc3"), "sick ~ A + x + ar1(visit | g:h)"),
    "pseudo": (RSPL(family="binomial", trials="size", ddf="kenward-roger"), "hits ~ A + x + (1 | g)"),
    "pseudo sandwich": (MMPL(family="poisson", covariance="mbn"), "count ~ A + x + cs(visit | g:h)"),
}


@pytest.mark.parametrize("name", _BUILT_IN)
def test_every_estimator_keeps_the_contract(name):
    check_estimator(estimator_class(name)(**{"family": "poisson"} if name in ("glmm", "gee", "rspl", "mmpl") else {}))


@pytest.mark.parametrize("name", WITH_COLUMNS)
def test_so_do_their_options(name, graded):
    check_estimator(*WITH_COLUMNS[name], graded)


@pytest.mark.parametrize("name", ["survey glm", "rates", "strata", "quadrature", "beta", "ordinal", "gee", "pseudo"])
def test_a_loaded_model_plots_and_has_residuals(name, graded, tmp_path):
    estimator, formula = WITH_COLUMNS[name]
    m = linfit.fit(formula, graded, estimator)
    m.save(tmp_path / "m.linfit", data=True)
    loaded = linfit.load(tmp_path / "m.linfit")
    pd.testing.assert_series_equal(loaded.residuals("deviance"), m.residuals("deviance"))
    pd.testing.assert_frame_equal(loaded.influence(), m.influence())
    assert loaded.lsmeans("A", scale="response").plot().has_data()


@dataclass(frozen=True)
class Faulty(linfit.Estimator):
    name = "faulty"
    fault: str = ""

    def fit(self, design):
        matrix, weights = design.matrix(), design.weights * design.freq
        if self.fault in ("weights", "freq"):
            weights = design.freq if self.fault == "weights" else design.weights
        if self.fault == "order":
            weights = weights * np.arange(len(weights))
        covariance = np.linalg.inv(matrix.T @ (matrix * weights[:, None]))
        solution = linfit.Solution(
            covariance @ matrix.T @ (weights * design.response), covariance, linfit.FixedDf(99.0)
        )
        changes = {
            "short": {"coefficients": solution.coefficients[1:]},
            "negative": {"covariance": -covariance},
            "link": {"link": "cube"},
            "stats": {"stats": {"odd": object()}},
        }
        return replace(solution, **changes.get(self.fault, {}))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("short", "finite coefficient"),
        ("negative", "positive semidefinite"),
        ("link", "link must be"),
        ("order", "order of the rows"),
        ("freq", "frequency k"),
        ("weights", "Weights must not be ignored"),
        ("stats", "save and load"),
    ],
)
def test_a_broken_rule_is_named(fault, message):
    with pytest.raises(AssertionError, match=message):
        check_estimator(Faulty(fault))


def test_a_package_registers_an_estimator_through_an_entry_point(trial, tmp_path, monkeypatch):
    (info := tmp_path / "extra-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: extra\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[linfit.estimators]\nplain = extra:Plain\nlost = extra:Lost\nother = extra:Plain\n"
    )
    (tmp_path / "extra.py").write_text("import linfit\n\nclass Plain(linfit.OLS):\n    name = 'plain'\n")
    monkeypatch.syspath_prepend(tmp_path)
    try:
        linfit.fit("y ~ A", trial, method="plain", covariance="hc1").save(tmp_path / "m.linfit", data=True)
        pd.testing.assert_series_equal(
            linfit.load(tmp_path / "m.linfit").residuals(), linfit.fit("y ~ A", trial).residuals()
        )
        for name, message in (
            ("lost", "failed to load"),
            ("other", "name = 'other'"),
            ("plane", "Did you mean 'plain'"),
        ):
            with pytest.raises(LinfitError, match=message):
                linfit.fit("y ~ A", trial, method=name)
    finally:
        sys.modules.pop("extra", None)
