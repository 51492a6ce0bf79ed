"""Least-squares means, and their differences, contrasts and slices."""
