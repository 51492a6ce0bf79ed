"""Adjustments for a family of estimates, and the distributions that they need."""
