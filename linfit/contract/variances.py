"""The covariance parameters of a solution."""

from __future__ import annotations

from dataclasses import dataclass, field

from linfit._base.arrays import Array
from linfit._base.storable import stored
from linfit.contract.table import Table
from linfit.covariance import Relationship


@stored("variances")
@dataclass(frozen=True, eq=False)
class Variances:
    """The covariance parameters.

    A `role` is "random" (a random intercept), "slope", "residual", "part" (one of several variances by level or group),
    or "other". Where `wald` is false, limits come from chi-square. A parameter without a standard error has a NaN row
    in `covariance`, and one without an estimate is NaN in `values`.
    """

    labels: tuple[str, ...]
    roles: tuple[str, ...]
    wald: tuple[bool, ...]
    values: Array
    covariance: Array
    random: dict[str, Table] = field(default_factory=dict)  # G, by term; by "term group" if it has groups
    residual: dict[str, Table] = field(default_factory=dict)  # R, by group; "" without groups
    # Derivatives along the axes of Satterthwaite's rule: of each G, and of the solution's `noise`.
    random_slopes: dict[str, Array] = field(default_factory=dict)
    noise_slopes: Array | None = None
    # In place of `random_slopes` for a structure over levels or places: the diagonal of G, then its derivatives.
    point_variances: dict[str, Array] = field(default_factory=dict)
    components: Variances | None = None  # the variance components, where they are not among the parameters
    held: tuple[str, ...] = ()  # by hold=
    # With the layout, these give the fitted V: see `CovarianceModel.fitted`.
    theta: Array | None = None
    nugget: bool = False
    relationships: dict[str, Relationship] = field(default_factory=dict)
