"""The former home of two functions of `prediction`."""

from linfit.inference.prediction import fitted_values, predictions

__all__ = ["fitted_values", "predictions"]
