"""What a model holds."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError
from linfit._base.hints import missing_attribute
from linfit.contract.estimator import Estimator, options_of
from linfit.contract.solution import Fit
from linfit.design.design import Design
from linfit.fitting.registry import estimator_class
from linfit.version import __version__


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
        self._method = estimator[0]
        self._options: dict[str, Any] = estimator[1]

    if not TYPE_CHECKING:  # type checkers would take any attribute as valid
        __getattr__ = missing_attribute

    @cached_property
    def _estimator(self) -> Estimator:
        """That of a loaded model is made when it is first needed, so that the tables work without it."""
        try:
            cls = estimator_class(self._method)
        except LinfitError:
            raise LinfitError(
                f"This needs the estimator {self._method!r:.40}, which is not one of linfit's own in version "
                f"{__version__}. Install the package or the later version that has it, or fit the model again."
            ) from None
        try:
            return cls(**self._options)
        except (LinfitError, TypeError, ValueError) as error:
            raise LinfitError(
                f"This needs the estimator {self._method!r} with its options, which linfit {__version__} does not "
                f"accept ({str(error).rpartition('() ')[2]:.200}). Upgrade linfit, or fit the model again."
            ) from None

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
