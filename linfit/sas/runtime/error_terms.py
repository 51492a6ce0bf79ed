"""PROC GLM's tests against a mean square other than the residual."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

from linfit._base.errors import LinfitError
from linfit.contract.denominators import ErrorTerm, MeanSquares
from linfit.inference.anova import ROMAN
from linfit.model import Model
from linfit.report.result import Result


def error_term(model: Model, effect: str | None, type: int) -> ErrorTerm:
    """The mean square of an effect, or without one the residual's."""
    layout = model._fit.layout
    denominator = model._fit.solution.denominator
    if not isinstance(denominator, MeanSquares):
        raise LinfitError("Only a least-squares model has mean squares to test against. Fit it with method='ols'.")
    if effect is None:
        return denominator.residual
    label = layout.terms[layout.term_number(effect)].label
    row = model.anova(type).table.loc[[label]].iloc[0]
    if not row["df"]:
        raise LinfitError(f"{label} has no degrees of freedom of type {ROMAN[type]}, so it cannot be the error term.")
    return ErrorTerm(float(row["ms"]), float(row["df"]), label)


def against(model: Model, error: ErrorTerm, note: str) -> Model:
    fit = model._fit
    other = copy.copy(model)
    solution = replace(fit.solution, denominator=MeanSquares(error, {"own": {}}, {}, note))
    other._fit = replace(fit, solution=solution)
    other.__dict__.pop("stats", None)
    return other


def with_error(model: Model, effect: str, *, type: int = 3) -> Model:
    """The least-squares model with the mean square of `effect` as its error, as E= and ETYPE= ask.

    Examples
    --------
    >>> import linfit.sas
    >>> m = linfit.fit("y ~ A + C(B)[A]", linfit.datasets.load("nested"))
    >>> linfit.sas.with_error(m, "B[A]").lsmeans("A").table["df"].tolist()
    [8.0, 8.0, 8.0, 8.0]
    """
    error = error_term(model, effect, type)
    return against(model, error, f"The error term is the type {ROMAN[type]} mean square of {error.label}.")


def effect_tests(model: Model, effects: Sequence[str], *, type: int = 3) -> Result:
    """The rows of `model.anova(type)` for some effects, as the TEST statement lists them."""
    layout = model._fit.layout
    found = model.anova(type)
    labels = [layout.terms[layout.term_number(effect)].label for effect in effects]
    return Result(
        found.title, found.table.iloc[[list(found.table.index).index(label) for label in labels]], found.notes
    )
