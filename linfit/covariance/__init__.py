"""Covariance structures: one class for each, which serves G and R alike, and one registry of their names."""

from linfit.covariance import factor_analytic, serial, spatial  # noqa: F401  # their classes enter the registry
from linfit.covariance.base import STRUCTURES, Axis, Entries, Parameter, Precision, Search, Structure
from linfit.covariance.composite import Grouped, Product, WithNugget
from linfit.covariance.general import Identity, Unstructured
from linfit.covariance.jet import Jet
from linfit.covariance.relationship import Relationship, pedigree
from linfit.covariance.spatial import distances_within

__all__ = [
    "STRUCTURES",
    "Axis",
    "Entries",
    "Grouped",
    "Identity",
    "Jet",
    "Parameter",
    "Precision",
    "Product",
    "Relationship",
    "Search",
    "Structure",
    "Unstructured",
    "WithNugget",
    "distances_within",
    "make_structure",
    "pedigree",
]


def make_structure(name: str, axis: Axis, order: int | None = None) -> Structure:
    """The structure that a formula calls `name`, over the points of `axis`."""
    return STRUCTURES[name](axis, order)
