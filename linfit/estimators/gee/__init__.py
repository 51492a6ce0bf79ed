"""Generalized estimating equations."""

from linfit.estimators.gee.estimator import GEE

__all__ = ["GEE"]
