"""The options of the linear mixed model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Self, TypeAlias, get_args

import numpy as np
import pandas as pd

from linfit._base.errors import LinfitError, brief, check_choice, check_flag, check_number
from linfit.contract.covariance_model import CovarianceModel
from linfit.contract.variances import Variances
from linfit.covariance.relationship import Relationship, as_relationship
from linfit.design.layout import Layout
from linfit.design.variables import Needs
from linfit.report.result import Result

FromDerivatives = Literal["satterthwaite", "kenward-roger", "kenward-roger-linear", "kenward-roger-2"]
Ddf = Literal[FromDerivatives, "containment", "between-within", "residual", "infinite"]
Information = Literal["observed", "expected"]
Values: TypeAlias = Mapping[str, float] | Sequence[float | None]
"""Covariance parameters by their labels, or in their order with None for those left out."""

FROM_DERIVATIVES = get_args(FromDerivatives)


@dataclass(frozen=True, kw_only=True)
class MixedOptions:
    """See `REML`. What the user gives becomes plain values that a saved model can hold."""

    restricted: ClassVar[bool]
    bounded: bool | None = None
    ddf: Ddf | None = None
    information: Information | None = None
    covariance: Literal["model", "empirical"] = "model"
    nugget: bool = False
    relationship: Mapping[str, Relationship] | None = None
    hold: Values | None = None
    start: Values | None = None

    def __post_init__(self) -> None:
        if self.bounded is not None:
            check_flag("bounded", self.bounded)
        if self.ddf is not None:
            check_choice("ddf", self.ddf, get_args(Ddf))
        if self.information is not None:
            check_choice("information", self.information, get_args(Information))
        check_choice("covariance", self.covariance, ("model", "empirical"))
        if self.covariance != "model" and self.ddf in FROM_DERIVATIVES:
            raise LinfitError(
                f"ddf={self.ddf!r} rests on the model's covariance, so it cannot go with the empirical one. "
                "Leave out ddf=, or use 'between-within', 'containment' or 'residual'."
            )
        if self.covariance != "model" and self.relationship:
            raise LinfitError("The empirical covariance needs independent subjects, and related ones are not. Drop it.")
        check_flag("nugget", self.nugget)
        object.__setattr__(self, "relationship", _relationships(self.relationship))
        object.__setattr__(self, "hold", _values("hold", self.hold))
        object.__setattr__(self, "start", _values("start", self.start))

    def needs(self) -> Needs:
        levels = {term: relationship.labels for term, relationship in (self.relationship or {}).items()}
        return Needs(random="random", residual=True, random_structures=True, levels=levels)

    def for_fewer_terms(self, layout: Layout, found: Variances) -> Self:
        """The options of a fit that `found` these parameters, less what names a random term that `layout` lacks."""
        labels = CovarianceModel.of(layout, None, self.nugget).labels
        hold = {label: float(found.values[found.labels.index(label)]) for label in found.held if label in labels}
        related = {t.label: found.relationships[t.label] for t in layout.random if t.label in found.relationships}
        return replace(self, hold=hold or None, start=None, relationship=related or None)

    def bounded_for(self, layout: Layout) -> bool:
        return layout.conventions.bounded if self.bounded is None else self.bounded

    def information_for(self, layout: Layout) -> tuple[Information, bool]:
        """Which Hessian gives W, and whether the df's own W keeps the parameters that are on a bound."""
        conventions = layout.conventions
        kenward_roger = self.ddf_for(layout).startswith("kenward-roger")
        usual: Information = (
            "expected" if kenward_roger and conventions.kenward_roger_information == "expected" else "observed"
        )
        return self.information or usual, kenward_roger and conventions.kenward_roger_ignores_bounds

    def ddf_for(self, layout: Layout) -> str:
        by_design = "between-within" if layout.residual and not layout.random else "containment"
        return self.ddf or (layout.conventions.ddf if self.covariance == "model" else None) or by_design


def _relationships(given: object) -> dict[str, Relationship] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise LinfitError("relationship= takes a dict from a random term to its matrix, such as {'animal': K}.")
    return {str(term): as_relationship(matrix, str(term)) for term, matrix in given.items()}


def _values(option: str, given: object) -> Values | None:
    if isinstance(given, Result) and "variance" in given.table:
        given = given.table["variance"].drop("Total", errors="ignore").dropna()
    if given is None:
        return None
    if isinstance(given, Mapping | pd.Series):
        return {str(label): check_number(f"{option}[{label!r}]", value) for label, value in given.items()}
    if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 1):
        return tuple(None if value is None else check_number(f"Each value of {option}=", value) for value in given)
    raise LinfitError(
        f"{option}= takes a dict by the labels of covariance_parameters(), such as {{'block': 2.5}}, or a list in "
        f"their order; not {brief(given)}."
    )
