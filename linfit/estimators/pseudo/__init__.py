"""Generalized linear mixed models by pseudo-likelihood."""

from linfit.estimators.pseudo.estimator import MMPL, MSPL, RMPL, RSPL

__all__ = ["MMPL", "MSPL", "RMPL", "RSPL"]
