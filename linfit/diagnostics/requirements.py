"""What diagnostics require of a model and of their arguments."""

from collections.abc import Collection, Iterable
from typing import Any

from linfit._base.errors import LinfitError, unknown
from linfit.contract.solution import Fit, Sums


def least_squares_sums(fit: Fit, purpose: str) -> Sums:
    """The sums of squares of a model whose tests rest on them."""
    solution = fit.solution
    if solution.sums is None or not solution.least_squares:
        raise LinfitError(
            f"{purpose} needs tests on sums of squares, which this model ({solution.method}) does not have. "
            "It suits models fitted with method='ols' or 'ems', without a robust or survey covariance."
        )
    return solution.sums


def factor_names(factors: Any, known: Collection[str]) -> list[str]:
    """One name or a list of them, as a list of known names."""
    names = list(factors) if isinstance(factors, Iterable) and not isinstance(factors, str) else [factors]
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise unknown("factor", name, known)
    if not names or len(set(names)) < len(names):
        raise LinfitError("A variability chart needs one or more factors. Name each once, the outermost first.")
    return names
