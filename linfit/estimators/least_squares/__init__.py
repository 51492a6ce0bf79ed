"""Least squares and expected mean squares."""
