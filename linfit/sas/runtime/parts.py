"""What SAS's tables read of a model beyond its methods."""

from __future__ import annotations

from linfit._base.errors import LinfitError
from linfit.design.design import Design
from linfit.design.layout import Layout
from linfit.model import Model
from linfit.model.base import parts_of


def layout_of(model: Model) -> Layout:
    return parts_of(model).fit.layout


def design_of(model: Model, purpose: str) -> Design:
    if (design := parts_of(model).design) is None:
        raise LinfitError(f"{purpose} needs the rows of the data, which this model lacks. Save it with data=True.")
    return design


def unquoted(label: str) -> str:
    """The name of a column, from its spelling in a formula."""
    return label.strip("`")
