"""What diagnostics require of a model."""

from linfit._base.errors import LinfitError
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
