"""The contract that every estimator keeps."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, unknown
from linfit.contract.solution import Solution
from linfit.contract.table import Table
from linfit.design.design import Design
from linfit.design.variables import Needs


class Estimator(ABC):
    """Turns a `Design` into a `Solution`. Everything after the fit then works without more code.

    Write an estimator as a frozen dataclass whose fields are its options, with a `name` and a `fit` method.
    """

    name: ClassVar[str]

    def needs(self) -> Needs:
        """The kinds of term that are allowed, and any further columns to read."""
        return Needs()

    @abstractmethod
    def fit(self, design: Design) -> Solution:
        """Estimate the coefficients of `design.matrix()`."""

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

    def for_comparison(self) -> Estimator | None:
        """The estimator to refit with when this one's likelihood cannot compare fixed effects."""
        return None


def options_of(estimator: Estimator) -> dict[str, Any]:
    if not dataclasses.is_dataclass(estimator):
        return {}
    return {field.name: getattr(estimator, field.name) for field in dataclasses.fields(estimator) if field.init}
