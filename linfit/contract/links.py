"""Link functions and response transforms, by the name that a solution stores."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from linfit._base.arrays import Array


@dataclass(frozen=True)
class Link:
    """`slope` is the derivative of `inverse`. Where exp(`log_base` × difference) is a ratio, `ratio` names it."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    ratio: str | None = None
    log_base: float = 1.0
    pole: bool = False  # `inverse` is infinite at 0


def _logarithm(log_base: float) -> Link:
    return Link(
        lambda mean: np.log(mean) / log_base,
        lambda eta: np.exp(log_base * eta),
        lambda eta: log_base * np.exp(log_base * eta),
        "ratio",
        log_base,
    )


LINKS = {
    "identity": Link(lambda mean: mean, lambda eta: eta, np.ones_like),
    "log": _logarithm(1.0),
    "log2": _logarithm(np.log(2)),
    "log10": _logarithm(np.log(10)),
    "log1p": Link(np.log1p, np.expm1, np.exp),
    "logit": Link(special.logit, special.expit, lambda eta: special.expit(eta) * special.expit(-eta), "odds ratio"),
    "probit": Link(special.ndtri, special.ndtr, lambda eta: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)),
    "cloglog": Link(
        lambda mean: np.log(-np.log1p(-mean)),
        lambda eta: -np.expm1(-np.exp(eta)),
        lambda eta: np.exp(eta - np.exp(eta)),
    ),
    "inverse": Link(lambda mean: 1 / mean, lambda eta: 1 / eta, lambda eta: -1 / eta**2, pole=True),
    "sqrt": Link(np.sqrt, lambda eta: np.maximum(eta, 0) ** 2, lambda eta: 2 * np.maximum(eta, 0)),
}
