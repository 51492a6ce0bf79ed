"""The covariance parameters of a solution."""

from __future__ import annotations

from dataclasses import dataclass, field

from linfit._base.arrays import Array
from linfit._base.storable import stored
from linfit.contract.table import Table


@stored("variances")
@dataclass(frozen=True, eq=False)
class Variances:
    """The covariance parameters.

    A `role` is "random" (a random intercept), "slope", "residual", "part" (one of several residual variances), or
    "other". Where `wald` is false, limits come from chi-square. A parameter that is held has NaN variance.
    """

    labels: tuple[str, ...]
    roles: tuple[str, ...]
    wald: tuple[bool, ...]
    values: Array
    covariance: Array
    random: dict[str, Table] = field(default_factory=dict)  # G, by term
    residual: dict[str, Table] = field(default_factory=dict)  # R, by group; "" without groups
    # Derivatives along the axes of Satterthwaite's rule: of each G by term, and of the solution's `noise`.
    random_slopes: dict[str, Array] = field(default_factory=dict)
    noise_slopes: Array | None = None
