"""Least-squares tests against a mean square other than the residual's."""

from __future__ import annotations

from dataclasses import replace

from linfit._base.errors import LinfitError, check_choice
from linfit._base.notes import Note
from linfit.contract.denominators import ErrorTerm, MeanSquares
from linfit.contract.solution import Fit
from linfit.design.hypotheses import ROMAN
from linfit.inference.anova import term_tests


def with_error(fit: Fit, effect: str, kind: int) -> Fit:
    """The fit with the mean square of type `kind` of a term as the error of every test."""
    if not fit.solution.least_squares:
        raise LinfitError("Only a least-squares model has mean squares to test against. Fit it with method='ols'.")
    kind = int(check_choice("type", kind, ROMAN))
    label = fit.layout.terms[fit.layout.term_number(effect)].label
    tests, labels, _ = term_tests(fit, kind)
    test = tests[labels.index(label)] if label in labels else None
    if test is None or not test.df or test.ss is None:
        raise LinfitError(f"{label} has no degrees of freedom of type {ROMAN[kind]}, so it cannot be the error term.")
    note = Note(f"The error term is the type {ROMAN[kind]} mean square of {label}.", "error term")
    rule = MeanSquares(ErrorTerm(float(test.ss / test.df), float(test.df), label), {"own": {}}, {}, note)
    return replace(fit, solution=replace(fit.solution, denominator=rule))
