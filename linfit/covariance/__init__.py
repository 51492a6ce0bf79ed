"""Covariance structures, for G and R alike."""
