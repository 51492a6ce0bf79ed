"""The covariance parameters of a solution."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol, Self, runtime_checkable

from linfit._base.arrays import Array
from linfit._base.storable import stored
from linfit.contract.table import Table
from linfit.covariance import Relationship
from linfit.design.design import Design
from linfit.design.layout import Layout, RandomTerm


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


@runtime_checkable
class RefitsVariances(Protocol):
    """An estimator that can fit again with other covariance parameters. `found` are those of its fit."""

    def for_fewer_terms(self, layout: Layout, found: Variances) -> Self:
        """The estimator for a layout that lacks some of the random terms."""

    def profile_limit(self, design: Design, found: Variances, z: float, task: tuple[int, int]) -> float:
        """Where −2 log L has risen by z², or NaN. `task` is a parameter's position, and the side: −1 or 1."""

    def error_if_fixed(self, design: Design, found: Variances, term: RandomTerm) -> float:
        """The mean variance of a difference between a term's levels if they are fixed; NaN if one is not estimable."""
