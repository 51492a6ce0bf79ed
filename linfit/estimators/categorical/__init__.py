"""Responses with several levels."""

from linfit.estimators.categorical.estimator import Multinomial

__all__ = ["Multinomial"]
