"""The one solver of mixed models. `MixedModel` is its door, and docs/methods/engine.md has the equations."""

from linfit.engine.equations import Equations, FactoredEquations
from linfit.engine.estimate import Estimate, Estimates, Uncertainties, Uncertainty
from linfit.engine.factorization import Infeasible
from linfit.engine.model import MixedModel
from linfit.engine.problem import Unidentified
from linfit.engine.ranks import rank_with
from linfit.engine.terms import Term

__all__ = [
    "Equations",
    "Estimate",
    "Estimates",
    "FactoredEquations",
    "Infeasible",
    "MixedModel",
    "Term",
    "Uncertainties",
    "Uncertainty",
    "Unidentified",
    "rank_with",
]
