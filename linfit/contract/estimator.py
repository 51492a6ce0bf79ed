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
        """The kinds of term that are allowed, and any further columns to read.

        Returns
        -------
        Needs
            By default a numeric response and fixed terms alone.

        Examples
        --------
        >>> import linfit
        >>> linfit.GLM(family="poisson", offset="log_years").needs().numbers
        ('log_years',)
        """
        return Needs()

    @property
    def reads_other_rows(self) -> bool:
        """Whether rows outside a group matter to its fit, as they do to a survey's design."""
        needs = self.needs()
        return bool(needs.census) or needs.weights is not None or needs.response == "survival"

    @abstractmethod
    def fit(self, design: Design) -> Solution:
        """Estimate the coefficients of `design.matrix()`. `linfit.fit` calls this.

        Parameters
        ----------
        design : Design
            The usable rows. Change none of its arrays.

        Returns
        -------
        Solution
            The estimates, their covariance and the rule for degrees of freedom.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A", {"A": list("aabb"), "y": [1, 3, 8, 12]}, family="poisson")
        >>> m.fitted().round(6).tolist()
        [2.0, 2.0, 10.0, 10.0]
        """

    def fit_block(self, block: Block) -> Solutions:
        """Fit designs that differ only in the response. Each solution is made when it is asked for."""
        return Solutions(len(block), partial(_fit_member, self, block))

    def observed(self, design: Design) -> tuple[Array, Array]:
        """The response of the usable rows on the scale of the fitted means, and their prior weights."""
        return design.response, design.weights

    def residuals(self, design: Design, solution: Solution, fitted: Array, kind: str) -> Array:
        """The residuals for `Model.residuals`.

        Parameters
        ----------
        design : Design
            The rows that were fitted.
        solution : Solution
            What `fit` returned for them.
        fitted : ndarray
            The fitted means, on the scale of the response.
        kind : str
            The default knows only "raw".

        Returns
        -------
        ndarray
            A value for each usable row.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A", {"A": list("aabb"), "y": [1, 3, 8, 12]}, family="poisson")
        >>> m.residuals("pearson").round(2).tolist()
        [-0.71, 0.71, -0.63, 0.63]
        """
        if kind != "raw":
            raise unknown("kind of residual", kind, ["raw"])
        return design.response - fitted

    def influence(self, design: Design, solution: Solution, fitted: Array) -> dict[str, Array]:
        """The columns of `Model.influence`. The default refuses.

        Parameters
        ----------
        design : Design
            The rows that were fitted.
        solution : Solution
            What `fit` returned for them.
        fitted : ndarray
            The fitted means, on the scale of the response.

        Returns
        -------
        dict of ndarray
            Each has a value for each usable row.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A", {"A": list("aabb"), "y": [1, 3, 8, 12]}, family="poisson")
        >>> list(m.influence())
        ['leverage', 'studentized', 'cooks_d']
        """
        raise LinfitError(f"Method {self.name!r} has no influence measures. Use residuals().")

    def ratio_tests(self, design: Design, solution: Solution, kind: int) -> Table:
        """The likelihood-ratio tests of `Model.anova(test="lr")`. The default refuses.

        Parameters
        ----------
        design : Design
            The rows that were fitted.
        solution : Solution
            What `fit` returned for them.
        kind : {1, 2, 3, 4}
            The type of the tests.

        Returns
        -------
        Table
            A row for each term, and the columns df, chisq and den_df.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A", {"A": list("aabb"), "y": [1, 3, 8, 12]}, family="poisson")
        >>> m.anova(1, test="lr").table["chisq"].round(2).tolist()
        [11.64]
        """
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
        """The estimator with which `compare` fits again when this one's likelihood cannot compare fixed effects.

        Returns
        -------
        Estimator or None
            None if there is none, or no need.

        Examples
        --------
        >>> import linfit
        >>> linfit.REML().for_comparison().name
        'ml'
        """
        return None


def _fit_member(estimator: Estimator, block: Block, number: int) -> Solution:
    return estimator.fit(block[number])


def options_of(estimator: Estimator) -> dict[str, object]:
    if not dataclasses.is_dataclass(estimator):
        return {}
    return {field.name: getattr(estimator, field.name) for field in dataclasses.fields(estimator) if field.init}
