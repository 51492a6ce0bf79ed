"""A test of the estimator contract, for the authors of estimators."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from linfit._base.arrays import Data
from linfit._base.errors import LinfitError, LinfitWarning
from linfit.contract.estimator import Estimator, options_of
from linfit.contract.links import LINKS
from linfit.design.columns import Columns
from linfit.model import Model, load
from linfit.model.fit import fit

__all__ = ["check_estimator"]


def check_estimator(estimator: Estimator, formula: str | None = None, data: Data = None, *, rtol: float = 1e-4) -> None:
    """Check that an estimator keeps the contract, and raise `AssertionError` with the broken rule if it does not.

    The solution must be well formed. It must not depend on the order of rows or levels, or on a covariate's unit.
    Weights and frequencies must be used or refused. The post-fit methods must run, and give the same tables after
    saving and loading. Whether the estimates are the right ones is for the author's own tests.

    Parameters
    ----------
    estimator : Estimator
    formula : str, optional
    data : frame, optional
        Give both or neither. The default is an unbalanced layout with an empty cell and a redundant covariate, and a
        response of the kind that the estimator needs: positive counts, 0 and 1, proportions, three levels, or survival
        times.
    rtol : float
        The relative tolerance between fits that should agree.

    Examples
    --------
    >>> import linfit
    >>> linfit.testing.check_estimator(linfit.GLM(family="poisson"))
    """
    if not isinstance(estimator, Estimator) or not isinstance(getattr(estimator, "name", None), str):
        raise LinfitError("check_estimator takes an instance of a subclass of linfit.Estimator that has a `name`.")
    if (formula is None) != (data is None):
        raise LinfitError("Give check_estimator both formula= and data=, or neither.")
    formula, frame = _example(estimator) if formula is None else (formula, Columns(data).frame.reset_index(drop=True))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LinfitWarning)
        trial = _Trial(estimator, formula, frame, rtol)
        for check in (trial.solution, trial.invariance, trial.weighting, trial.storage):
            check()


def _example(estimator: Estimator) -> tuple[str, pd.DataFrame]:
    needs = estimator.needs()
    rng = np.random.default_rng(0)
    n = 150
    if needs.numbers or needs.labels or needs.weights:
        raise LinfitError("This estimator reads columns of its own. Give check_estimator a formula= and data=.")
    a = rng.choice(3, n, p=[0.45, 0.3, 0.25])
    b = rng.choice(3, n)
    g = rng.choice(10, n)
    b[(a == 2) & (b == 2)] = 0
    x = rng.normal(size=n)
    rate = np.exp(0.3 * a - 0.2 * b + 0.3 * x + np.linspace(-1, 1, 10)[g])
    frame = pd.DataFrame({"A": a, "B": b, "g": g}).astype(str).assign(x=x, twice=2 * x, event=rng.random(n) < 0.8)
    if needs.response in ("level", "ordered level"):
        frame["y"] = np.digitize(np.log(rate) + rng.logistic(size=n), [-0.5, 0.8])
    elif needs.response == "number or level":
        frame["y"] = (rng.random(n) < rate / (1 + rate)).astype(int)
    elif options_of(estimator).get("family") == "beta":
        frame["y"] = rng.beta(3 * rate, 3)
    else:
        frame["y"] = 1 + rng.poisson(5 * rate)
    response = "Surv(y, event)" if needs.response == "survival" else "y"
    grouping = " + (1 | g)" if needs.random != "refused" else " + cs(1 | g)" if needs.residual else ""
    return f"{response} ~ A*B + x + twice{grouping}", frame


@contextmanager
def _rule(text: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise AssertionError(f"{text}\n{type(error).__name__}: {error}") from error


class _Trial:
    def __init__(self, estimator: Estimator, formula: str, frame: pd.DataFrame, rtol: float) -> None:
        self.estimator = estimator
        self.formula = formula
        self.frame = frame
        self.rtol = rtol
        with _rule("The estimator must fit the data, and return a linfit.Solution."):
            self.model = self._fit(frame)
        self.layout = self.model._fit.layout

    def _fit(self, frame: pd.DataFrame, weights: str | None = None, freq: str | None = None) -> Model:
        return fit(self.formula, frame, self.estimator, weights=weights, freq=freq)

    def _assert_alike(self, one: Model, other: Model, column: str | None = None) -> None:
        """The same tests, and without a `column` the same coefficients."""
        found, expected = (m.anova(3).table[column or "p"].to_numpy() for m in (one, other))
        np.testing.assert_allclose(found, expected, rtol=10 * self.rtol, atol=self.rtol / 100)
        if column is None:
            first, second = (m.coefficients().table for m in (one, other))
            np.testing.assert_allclose(first["se"], second["se"], rtol=self.rtol)
            np.testing.assert_allclose(first["t"], second["t"], rtol=self.rtol, atol=self.rtol)

    def solution(self) -> None:
        solution = self.model._fit.solution
        rank = solution.predictors.size if solution.predictors else self.model._fit.span.rank
        design = self.model._rows("A check")
        with _rule(f"There must be a finite coefficient for each of the {rank} columns of design.matrix()."):
            np.testing.assert_array_equal(np.isfinite(solution.coefficients), np.ones(rank, bool), strict=True)
        with _rule("The covariance must be finite, symmetric and positive semidefinite, with a row per coefficient."):
            np.testing.assert_array_equal(np.isfinite(solution.covariance), np.ones((rank, rank), bool), strict=True)
            slack = 1e-8 * np.abs(solution.covariance).max(initial=0)
            np.testing.assert_allclose(solution.covariance, solution.covariance.T, atol=slack)
            np.testing.assert_array_less(-slack, np.linalg.eigvalsh(solution.covariance))
        if solution.link not in LINKS:
            raise AssertionError(f"The link must be one of {', '.join(LINKS)}, not {solution.link!r}.")
        with _rule("Fitting one design again must give the same answer: change none of its arrays, and fix any seed."):
            np.testing.assert_array_equal(self.estimator.fit(design).coefficients, solution.coefficients)
            np.testing.assert_array_equal(self._fit(self.frame)._fit.solution.coefficients, solution.coefficients)

    def invariance(self) -> None:
        frame, layout = self.frame, self.layout
        with _rule("The order of the rows must not matter."):
            self._assert_alike(self.model, self._fit(frame.sample(frac=1, random_state=0)))
        factors = [layout.factors[name] for name in layout.margins.factors if name in frame]
        turned = {
            f.name: pd.Categorical(frame[f.name].where(frame[f.name].isin(f.levels)), f.levels[::-1]) for f in factors
        }
        with _rule("The order of the levels must not matter to type III tests."):
            self._assert_alike(self.model, self._fit(frame.assign(**turned)), "F")
        if all(covariate.label in layout.variables for covariate in layout.covariates.values()):
            with _rule("The unit of a covariate must not matter to type III tests."):
                scaled = frame.assign(**{name: frame[name] * 1000.0 for name in layout.variables})
                self._assert_alike(self.model, self._fit(scaled), "F")

    def _fit_or_refuse(self, **options: str) -> Model | None:
        try:
            return self._fit(self.frame.assign(_counts=1 + self.frame.index % 3), **options)
        except LinfitError:
            return None

    def weighting(self) -> None:
        with _rule("A row of frequency k must equal k rows. Use design.freq, or raise LinfitError."):
            if (counted := self._fit_or_refuse(freq="_counts")) is not None:
                self._assert_alike(
                    counted, self._fit(self.frame.loc[self.frame.index.repeat(1 + self.frame.index % 3)])
                )
        with _rule("Weights must not be ignored. Use design.weights, or raise LinfitError."):
            weighted = self._fit_or_refuse(weights="_counts")
            if weighted and np.allclose(weighted.fitted(), self.model.fitted(), rtol=1e-6, atol=0, equal_nan=True):
                raise AssertionError("The fitted values are the same with and without them.")

    def _results(self, model: Model) -> list[object]:
        results: list[object] = [
            model.summary(),
            model.fitted(),
            model.residuals(),
            model.predict(self.frame[:20], "confidence"),
        ]
        scale: Literal["link", "response"] = "link" if model._fit.solution.link == "identity" else "response"
        for term in self.layout.terms:
            if term.factors and not term.covariates and len(term.cells) > 1:
                label = term.label
                row = {term.label: [1, -1]}
                results += [model.lsmeans(label, scale=scale), model.lsmeans(label).diff("bonferroni")]
                results += [model.lsmestimate(label, [[1, -1]]), model.estimate(row), model.contrast(row)]
                results += [model.slice(label, by=name) for name in term.factors if len(term.factors) > 1]
        return results

    def storage(self) -> None:
        with _rule("The model must save and load: keep its options and statistics to numbers, text and tuples."):
            with tempfile.TemporaryDirectory() as folder:
                self.model.save(Path(folder, "model.linfit"), data=True)
                loaded = load(Path(folder, "model.linfit"))
            loaded = Model(loaded._fit, self.estimator, loaded._design, {})  # the estimator may not be registered yet
        with _rule("The post-fit methods must work, and give the same results after saving and loading."):
            for one, other in zip(self._results(loaded), self._results(self.model), strict=True):
                np.testing.assert_equal(str(one), str(other))
