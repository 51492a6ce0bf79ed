"""What a model holds."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from linfit._base.errors import LinfitError
from linfit._base.hints import missing_attribute
from linfit.contract.estimator import Estimator, options_of
from linfit.contract.solution import Fit
from linfit.design.design import Design
from linfit.fitting.registry import estimator_class


class ModelBase:
    def __init__(
        self,
        fit: Fit,
        estimator: Estimator | tuple[str, dict[str, Any]],
        design: Design | None,
        functions: Mapping[str, Callable[..., Any]],
    ) -> None:
        self._fit = fit
        self._design = design
        self._functions = functions
        if isinstance(estimator, Estimator):
            self.__dict__["_estimator"] = estimator
            estimator = estimator.name, options_of(estimator)
        self._method, self._options = estimator

    if not TYPE_CHECKING:  # type checkers would take any attribute as valid
        __getattr__ = missing_attribute

    @cached_property
    def _estimator(self) -> Estimator:
        return estimator_class(self._method)(**self._options)

    def _rows(self, purpose: str) -> Design:
        if self._design is None:
            raise LinfitError(
                f"{purpose} needs the rows of the data, which this model does not hold. "
                "Save it with data=True, or fit it again. predict() also takes new data."
            )
        return self._design

    @property
    def formula(self) -> str:
        """The formula as it was written."""
        return self._fit.layout.formula

    @property
    def _holds_rows(self) -> bool:
        return self._design is not None and self._design.holds_rows


class Parts(NamedTuple):
    """What linfit's own doors, such as `sas`, may read of a model. Users have its methods."""

    fit: Fit
    design: Design | None
    options: Mapping[str, Any]


def parts_of(model: ModelBase) -> Parts:
    return Parts(model._fit, model._design, model._options)
