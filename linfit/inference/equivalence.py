"""Two one-sided tests (TOST) that estimates lie within bounds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_number
from linfit._base.notes import Caveat
from linfit.contract.links import Link
from linfit.inference.functions import Functions
from linfit.inference.multiplicity.adjust import Testing
from linfit.inference.scales import is_logarithm, transform_columns
from linfit.inference.t_tests import t_columns


def read_bounds(bounds: float | Sequence[float], link: Link | None) -> tuple[Array, Array]:
    """The bounds as the table shows them, and on the scale of its tests."""
    if isinstance(bounds, str) or not np.iterable(bounds):
        bound = check_number("bounds", bounds)
        if link is not None and not is_logarithm(link):
            raise LinfitError("Back-transformed means need both bounds. Give bounds=(lower, upper).")
        if link is not None and 0 < bound < 1:
            raise LinfitError(
                f"On ratios one bound d stands for (1/d, d), so it must be above 1, not {bound:g}. "
                "Give 1.25, say, or both bounds, as in (0.8, 1.25)."
            )
        bounds = [1 / bound, bound] if link is not None and bound > 0 else [-bound, bound]
    shown = np.array([check_number("A bound", bound) for bound in np.array(list(bounds), object)])
    if len(shown) != 2 or not shown[0] < shown[1]:
        raise LinfitError("bounds takes a margin such as 0.5, or (lower, upper) with lower below upper.")
    with np.errstate(all="ignore"):
        tested = shown if link is None else link.forward(shown)
    if not np.isfinite(tested).all():
        raise LinfitError("The bounds are on the scale of the table, and lie outside it. Ratios take (0.8, 1.25), say.")
    return shown, np.sort(tested)


def wrong_scale(shown: Array, link: Link | None) -> Caveat:
    """Bounds that leave out "no difference" are nearly always on the wrong scale."""
    remedy = (
        "These rows are differences. For bounds on a ratio, such as (0.8, 1.25), take them with scale='response'."
        if link is None
        else "These rows are ratios, so 80% to 125% is (0.8, 1.25)."
    )
    return Caveat(f"The bounds {shown[0]:.6g} and {shown[1]:.6g} exclude the value of no difference. {remedy}")


def equivalence_columns(functions: Functions, bounds: Array, alpha: float, link: Link | None) -> dict[str, Array]:
    """`bounds` are on the scale of the tests."""
    columns = {"estimate": functions.estimates, "se": np.sqrt(functions.variances), "df": functions.df}
    above = t_columns(columns["estimate"], columns["se"], functions.df, Testing(alpha, "greater", null=bounds[0]))
    below = t_columns(columns["estimate"], columns["se"], functions.df, Testing(alpha, "less", null=bounds[1]))
    ends = [(above["t"], above["p"]), (below["t"], below["p"])]
    if link is not None and link.decreasing:
        ends = [(-t, p) for t, p in reversed(ends)]
    for name, (t, p) in zip(("lower", "upper"), ends, strict=True):
        columns |= {f"t_{name}": t, f"p_{name}": p}
    columns |= {"p": np.maximum(above["p"], below["p"]), "lower": above["lower"], "upper": below["upper"]}
    if link is not None:
        transform_columns(columns, link)
    return columns
