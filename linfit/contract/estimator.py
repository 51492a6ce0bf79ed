"""The contract that every estimator keeps."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Literal

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, unknown
from linfit.contract.distribution import Distribution
from linfit.contract.expectation import Expectation, no_formula
from linfit.contract.solution import Solution, Table
from linfit.contract.solutions import Solutions
from linfit.design.block import Block
from linfit.design.design import Design
from linfit.design.variables import Needs


class Estimator(ABC):
    """Turns a `Design` into a `Solution`. Everything after the fit then works without more code.

    Write an estimator as a frozen dataclass whose fields are its options, with a `name` and a `fit` method. The other
    methods have defaults; each one that is overridden adds a capability.

    Examples
    --------
    >>> import dataclasses, linfit, numpy as np
    >>> @dataclasses.dataclass(frozen=True)
    ... class KnownVariance(linfit.Estimator):
    ...     name = "known variance"
    ...     variance: float = 1.0
    ...
    ...     def fit(self, design):
    ...         coefficients = design.matrix().T @ (design.weights * design.freq * design.response)
    ...         return linfit.Solution(coefficients, self.variance * np.eye(len(coefficients)), linfit.FixedDf(np.inf))
    >>> m = linfit.fit("y ~ 1", {"y": [1, 2, 3, 6]}, method=KnownVariance(4.0))
    >>> m.coefficients().table[["estimate", "se"]]
               estimate   se
    Intercept       3.0  1.0
    """

    name: ClassVar[str]

    def needs(self) -> Needs:
        """The kinds of term that are allowed, and any further columns to read."""
        return Needs()

    @property
    def reads_other_rows(self) -> bool:
        """Whether rows outside a group matter to its fit, as they do to a survey's design."""
        needs = self.needs()
        return bool(needs.census) or needs.weights is not None or needs.response == "survival"

    @abstractmethod
    def fit(self, design: Design) -> Solution:
        """Estimate the coefficients of `design.matrix()`."""

    def fit_block(self, block: Block) -> Solutions:
        """Fit designs that differ only in the response. Each solution is made when it is asked for."""
        return Solutions(len(block), partial(_fit_member, self, block))

    def observed(self, design: Design) -> tuple[Array, Array]:
        """The response of the usable rows on the scale of the fitted means, and their prior weights."""
        return design.response, design.weights

    def residuals(self, design: Design, solution: Solution, fitted: Array, kind: str) -> Array:
        """Residuals of the usable rows. `fitted` is on the scale of the response."""
        if kind != "raw":
            raise unknown("kind of residual", kind, ["raw"])
        return design.response - fitted

    def influence(self, design: Design, solution: Solution, fitted: Array) -> dict[str, Array]:
        """The columns of `Model.influence`, for the usable rows."""
        raise LinfitError(f"Method {self.name!r} has no influence measures. Use residuals().")

    def ratio_tests(self, design: Design, solution: Solution, kind: int) -> Table:
        """Likelihood-ratio tests of type `kind`: a row per term, and the columns df, chisq and den_df."""
        raise LinfitError(f"Method {self.name!r} has no likelihood-ratio tests of terms. Use linfit.compare().")

    def score_tests(self, design: Design, solution: Solution, kind: int) -> Table:
        """Score tests of type `kind`, laid out as `ratio_tests`."""
        raise LinfitError(f"Method {self.name!r} has no score tests. Leave out test=.")

    def restricted_test(
        self, design: Design, solution: Solution, rows: Array, test: Literal["lr", "score"]
    ) -> tuple[int, float, float]:
        """The df, chi-square and denominator df of the test that `rows @ coefficients` is 0, by fitting again."""
        raise LinfitError(f"Method {self.name!r} has no test={test!r}. Leave out test=.")

    def profile(self, design: Design, solution: Solution) -> Callable[[Array, float], float]:
        """A function of a row and a value: the rise of −2 log L when `row @ coefficients` is held at the value."""
        raise LinfitError(f"Method {self.name!r} has no profile limits for coefficients. Leave out limits=.")

    def distribution(self) -> Distribution:
        """How to draw a response from the model."""
        return Distribution(objection=f"Method {self.name!r} has no model of its errors to draw from.")

    def expected_tests(self, design: Design, parameters: Array, kind: int | None) -> Expectation:
        """For `power`: the tests to expect, given the true parameters in the order of `covariance_parameters()`."""
        raise no_formula(f"method {self.name!r}")

    def for_comparison(self) -> Estimator | None:
        """The estimator to refit with when this one's likelihood cannot compare fixed effects."""
        return None


def _fit_member(estimator: Estimator, block: Block, number: int) -> Solution:
    return estimator.fit(block[number])


def options_of(estimator: Estimator) -> dict[str, object]:
    if not dataclasses.is_dataclass(estimator):
        return {}
    return {field.name: getattr(estimator, field.name) for field in dataclasses.fields(estimator) if field.init}
