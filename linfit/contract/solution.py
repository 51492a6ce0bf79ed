"""What an estimator returns."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from linfit._base.arrays import Array, Mask
from linfit._base.notes import Caveat
from linfit._base.storable import Deferred, stored
from linfit.contract.denominators import Denominator, ErrorTerm, MeanSquares, TestedEffect
from linfit.contract.predictors import Predictors
from linfit.contract.random_effects import RandomEffects
from linfit.contract.table import Table
from linfit.contract.variances import Variances
from linfit.design.layout import Layout
from linfit.design.span import Span


@stored("sums of squares")
@dataclass(frozen=True, eq=False)
class Sums:
    """The sums of squares of a least-squares fit. Without an intercept, `model` is uncorrected."""

    model: float
    model_df: int
    residual: float
    residual_df: int


@stored("likelihood")
@dataclass(frozen=True, eq=False)
class Likelihood:
    """What `compare` needs. Likelihoods compare only within one `family`, and `restricted` ones only for one mean."""

    neg2ll: float
    parameters: int
    family: str = "gaussian"
    restricted: bool = False
    bounded: bool = True
    deviance: float | None = None  # with `dispersion`: tests divide a change of deviance by it, and ignore `neg2ll`
    dispersion: float | None = None
    points: int | None = None  # of the quadrature that approximates it
    inputs: Array | None = None  # a fingerprint of the modelled event, the offsets, the trials and the strata
    boundary_kind: str | None = None  # the `family` that this becomes when one parameter is at its bound

    def same_kind(self, other: Likelihood) -> bool:
        """Whether the distribution, the link and the rule for the dispersion or for ties are the same."""
        if (self.inputs is None) == (other.inputs is None):
            return self.family == other.family
        # Release 0.1.0 had no fingerprint, and named the inputs after the kind.
        old, new = (self, other) if self.inputs is None else (other, self)
        return f"{old.family} ".startswith(f"{new.family} ")

    def same_data(self, other: Likelihood) -> bool:
        """Whether no offset, number of trials or stratum is known to differ."""
        return self.inputs is None or other.inputs is None or np.array_equal(self.inputs, other.inputs)


def is_free_of(rows: Array, directions: Array) -> Mask:
    """Whether each row is orthogonal to some orthonormal columns."""
    return np.asarray(np.linalg.norm(rows @ directions, axis=1) <= 1e-6 * np.linalg.norm(rows, axis=1))


@stored("solution")
@dataclass(frozen=True, eq=False)
class Solution:
    """The result of an estimator, in the working coordinates of `Design.matrix()`.

    Attributes
    ----------
    coefficients, covariance : ndarray
        The estimates for the columns of `Design.matrix()`, and their covariance.
    denominator : FixedDf
        The rule for degrees of freedom.
    method : str
        The method's name in reports.
    link : str
        "identity", "log", "logit", "probit", "cloglog", "inverse" or "sqrt".
    stats : dict
        Figures for `Model.stats`, such as "sigma" and "converged".
    notes : tuple of str
        Sentences for the report.
    caveats : tuple of str
        Sentences that are issued as warnings, and repeated on every table.
    remarks : tuple of str
        Sentences that are repeated on every table, without a warning.
    ratio : str, optional
        What a back-transformed difference is called, such as "hazard ratio".
    offset : str, optional
        A column of `Needs.numbers` that predictions and fitted values add to the linear predictor.
    origin : ndarray, optional
        For a model without an intercept of its own: the row, in working coordinates, at which the linear predictor
        is 0. The table of coefficients then omits the intercept.
    undetermined : ndarray, optional
        Orthonormal columns along which the data give no finite estimate. A function that depends on them is NaN.
    family : str, optional
        The distribution of the response, such as "poisson" or "survival". The linear estimators leave it out.
    predictors : Predictors, optional
        For a response with several levels, which coefficients make each of its linear predictors.

    Examples
    --------
    >>> import linfit, numpy as np
    >>> solution = linfit.Solution(np.array([6.0]), np.array([[4.0]]), linfit.FixedDf(3), method="By hand")
    >>> solution.normal, solution.least_squares
    (True, False)
    """

    coefficients: Array
    covariance: Array
    denominator: Denominator
    method: str = ""
    link: str = "identity"
    stats: dict[str, float | int | bool] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()
    default_type: int = 3
    sums: Sums | None = None
    likelihood: Likelihood | None = None
    variances: Variances | None = None
    effects: RandomEffects | None = None
    noise: Array | None = None  # the residual variance of a new row of weight 1, by residual group and time
    tables: dict[str, Table] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()
    ratio: str | None = None
    offset: str | None = None
    origin: Array | None = None
    undetermined: Array | None = None
    ratio_tests: Deferred[Table] | None = None  # of type III, from `Estimator.ratio_tests`
    conditions_tests: bool = False  # types I and II are orthogonal under `covariance`, not under least squares
    family: str | None = None
    predictors: Predictors | None = None
    score_tests: Deferred[Table] | None = None  # of type III, from `Estimator.score_tests`

    def __post_init__(self) -> None:
        if self.caveats:
            object.__setattr__(self, "caveats", tuple(map(Caveat, self.caveats)))

    @property
    def least_squares(self) -> bool:
        """Whether the tests are ratios of mean squares."""
        return self.sums is not None and isinstance(self.denominator, MeanSquares)

    @property
    def normal(self) -> bool:
        """Whether the response is normal about the linear predictor."""
        return self.link == "identity" and self.family in (None, "gaussian")

    def error_term(self, subject: TestedEffect) -> ErrorTerm | None:
        """The mean square against which least squares tests an effect."""
        return self.denominator.error(subject) if isinstance(self.denominator, MeanSquares) else None

    def determines(self, rows: Array) -> Mask:
        """Whether each row, in working coordinates, is free of the `undetermined` directions."""
        return np.ones(len(rows), bool) if self.undetermined is None else is_free_of(rows, self.undetermined)

    def at_origin(self, rows: Array) -> Mask:
        """Whether each row is a multiple of `origin`, and so is exactly 0 with no variance."""
        if self.origin is None:
            return np.zeros(len(rows), bool)
        rest = rows - rows[:, :1] * (self.origin / self.origin[0])
        return np.asarray(np.linalg.norm(rest, axis=1) <= 1e-9 * np.linalg.norm(rows, axis=1))


@stored("fit")
@dataclass(frozen=True, eq=False)
class Fit:
    """A design's description and its solution. This is all that inference sees, and all that is saved."""

    layout: Layout
    span: Span
    solution: Solution
