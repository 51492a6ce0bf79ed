"""From the scale of the linear model back to that of the response."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_choice
from linfit.contract.links import LINKS, Link
from linfit.contract.solution import Fit
from linfit.formula.syntax import Node, parse_tree


def response_link(fit: Fit, scale: str) -> Link | None:
    """The link or response transform that `scale` asks to undo, or None if there is nothing to do."""
    if check_choice("scale", scale, ("link", "response")) == "link":
        return None
    if fit.solution.link != "identity":
        link = LINKS[fit.solution.link]
        return replace(link, ratio=fit.solution.ratio or link.ratio)
    response = parse_tree(fit.layout.response)
    if response.op == "name":
        return None
    name = response.value.removeprefix("numpy.").removeprefix("np.")
    shift = _shift(response.args[0]) if len(response.args) == 1 else None
    if name not in LINKS or shift is None:
        raise LinfitError(
            f"scale='response' cannot undo {response.text}. It undoes log, log2, log10, log1p, sqrt and logit of a "
            "column, or of a column plus a number. Transform the limits in .table yourself."
        )
    link = LINKS[name]
    return replace(link, inverse=_Shifted(name, shift), ratio=None) if shift else link


class _Shifted:
    def __init__(self, link: str, shift: float) -> None:
        self.link = link
        self.shift = shift

    def __call__(self, eta: Array) -> Array:
        return LINKS[self.link].inverse(eta) - self.shift


def _shift(node: Node) -> float | None:
    """The c of `y + c`; None for any other expression."""
    if node.op == "name":
        return 0.0
    if node.op == "+" and sorted(arg.op for arg in node.args) == ["name", "number"]:
        return next(float(arg.value) for arg in node.args if arg.op == "number")
    return None


def ratio_link(link: Link) -> Link:
    """What turns a difference on the scale of `link` into a ratio."""
    return next(other for other in LINKS.values() if other.ratio == "ratio" and other.log_base == link.log_base)


def transform_columns(columns: dict[str, Array], link: Link) -> None:
    """Back-transform estimates and limits in place. The standard error is by the delta method; tests do not change."""
    with np.errstate(all="ignore"):
        columns["se"] = columns["se"] * np.abs(link.slope(columns["estimate"]))
        for suffix in ("", "_adj"):
            if f"lower{suffix}" in columns:
                ends = tuple(link.inverse(columns[f"{end}{suffix}"]) for end in ("lower", "upper"))
                if link.pole:  # limits on both sides of 0 leave the mean unbounded
                    side = np.sign(columns["estimate"])
                    ends = tuple(np.where(end * side <= 0, side * np.inf, end) for end in ends)
                columns[f"lower{suffix}"], columns[f"upper{suffix}"] = np.minimum(*ends), np.maximum(*ends)
        columns["estimate"] = link.inverse(columns["estimate"])
