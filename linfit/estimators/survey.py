"""Sample designs, the variance of a total score under them, and the choice among the sandwiches."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, check_choice, check_flag, check_number, listed
from linfit._base.notes import Note
from linfit._base.storable import stored
from linfit.contract.solution import Solution
from linfit.design.cells import number_cells, representatives
from linfit.design.design import Design
from linfit.design.variables import Needs
from linfit.estimators.sandwich import (
    Meat,
    Names,
    cluster_meat,
    column_list,
    groups_of,
    meat_of,
    one_column,
    row_meat,
    summing_matrix,
    without_lone_tests,
)


@stored("survey")
@dataclass(frozen=True, kw_only=True)
class Survey:
    """A sample design, for the `survey=` option of the fixed-effects models. Variances are by Taylor linearization.

    Parameters
    ----------
    weights : str, optional
        The column of sampling weights.
    strata, cluster : str or list of str, optional
        The columns that name the strata, and the first-stage clusters within them. The combinations of several columns
        name one stratum or cluster: they are not stages.
    fpc : str or float, optional
        The number of clusters in the population of each stratum, or the sampling fractions if none is above 1.
        It changes the variance alone, and makes no weights.
    df : {"residual", "design"} or float, optional
        "design" is clusters minus strata, the default under `like="sas"`. "residual" also subtracts the number of
        coefficients less one, as R's survey package does.
    adjust : bool, optional
        Multiply the covariance by (n − 1) / (n − p). The default is False, or True under `like="sas"`.
    single : {"error", "certainty", "centre"}
        A stratum with one cluster is refused, adds no variance, or is compared with the whole sample's mean.

    Examples
    --------
    >>> import linfit
    >>> sample = {"y": [3, 5, 4, 9, 7, 11], "region": list("aaabbb"), "w": [10, 10, 10, 30, 30, 30]}
    >>> m = linfit.fit("y ~ 1", sample, survey=linfit.Survey(weights="w", strata="region"))
    >>> m.coefficients().table[["estimate", "se", "df"]].round(3)
               estimate     se   df
    Intercept      7.75  0.878  4.0
    """

    weights: str | None = None
    strata: str | tuple[str, ...] | None = None
    cluster: str | tuple[str, ...] | None = None
    fpc: str | float | None = None
    df: Literal["residual", "design"] | float | None = None
    adjust: bool | None = None
    single: Literal["error", "certainty", "centre"] = "error"

    def __post_init__(self) -> None:
        one_column("weights", self.weights)
        for option in ("strata", "cluster"):
            if not isinstance(getattr(self, option), str | None):
                object.__setattr__(self, option, column_list(option, getattr(self, option)))
        if not isinstance(self.fpc, str | None):
            if check_number("fpc, unless it names a column,", self.fpc) < 0:
                raise LinfitError(f"fpc is {self.fpc}. Give a population count, or a sampling fraction from 0 to 1.")
            object.__setattr__(self, "fpc", float(self.fpc))
        if isinstance(self.df, numbers.Real) and not isinstance(self.df, bool) and float(self.df) > 0:
            object.__setattr__(self, "df", float(self.df))
        elif self.df is not None:
            check_choice("df (a positive number, or a name):", self.df, ("residual", "design"))
        if self.adjust is not None:
            check_flag("adjust", self.adjust)
        check_choice("single", self.single, ("error", "certainty", "centre"))


def check_survey(survey: object, cluster: Names, robust: bool) -> None:
    """Check the options that each say how variances are estimated."""
    column_list("cluster", cluster)
    if survey is not None and not isinstance(survey, Survey):
        raise LinfitError("survey= takes a design, such as linfit.Survey(weights='w', strata='region').")
    if survey is not None and (cluster or robust):
        raise LinfitError("A survey has its own covariance. Leave out covariance=, and give cluster= to Survey().")


def with_sampling(needs: Needs, survey: Survey | None, cluster: Names) -> Needs:
    """An estimator's needs, with the columns of its clusters or survey."""
    if survey is None:
        return replace(needs, labels=needs.labels + column_list("cluster", cluster))
    units = column_list("strata", survey.strata) + column_list("cluster", survey.cluster)
    sizes = (survey.fpc,) if isinstance(survey.fpc, str) else ()
    return replace(
        needs, numbers=needs.numbers + sizes, labels=needs.labels + units, weights=survey.weights, census=units
    )


class _Sample:
    """The strata and clusters. A cluster whose rows were all dropped still counts as sampled, except in SAS."""

    def __init__(self, design: Design, survey: Survey) -> None:
        rows = design.rows
        total = len(design.index)
        self.design = design
        self.names = column_list("strata", survey.strata)
        clusters = column_list("cluster", survey.cluster)
        codes = [rows.census[name] for name in self.names + clusters]
        counted = np.all([np.ones(total, bool), *(column >= 0 for column in codes)], axis=0)
        whole = design.layout.conventions.survey_counts_dropped_rows and (clusters or rows.freq is None)
        listed_rows = np.flatnonzero(counted) if whole else rows.positions
        used = np.searchsorted(listed_rows, rows.positions)
        strata, self.count = number_cells([c[listed_rows] for c in codes[: len(self.names)]], len(listed_rows))
        units: Codes = np.arange(len(listed_rows))
        size = len(listed_rows)
        if clusters:
            units, size = number_cells([column[listed_rows] for column in codes], len(listed_rows))
        self.copies = np.ones(size) if clusters or rows.freq is None else rows.freq
        self.totals = summing_matrix(units[used], size, design.freq if clusters else np.ones(len(rows)))
        self.row_strata = strata[used]
        self.strata = strata[representatives(units, size)]
        self.sampled = np.bincount(self.strata, self.copies)
        self.present = np.bincount(self.row_strata, minlength=self.count) > 0
        self.clusters = int(self.copies[np.bincount(units[used], minlength=size) > 0].sum())

    def name(self, stratum: int | np.integer) -> str:
        rows = self.design.rows
        row = int(np.argmax(self.row_strata == stratum))
        levels = [f"{name} = {rows.extra_levels[name][rows.extra_codes[name][row]]}" for name in self.names]
        return f"the stratum {', '.join(levels)}" if levels else "the sample"

    def fractions(self, fpc: str | float | None) -> Array:
        """The sampling fraction of each stratum."""
        rows = self.design.rows
        given = rows.extra_numbers[fpc] if isinstance(fpc, str) else np.full(len(rows), fpc or 0.0)
        values = np.zeros(self.count)
        values[self.row_strata] = given
        if (varies := np.abs(given - values[self.row_strata]) > 1e-9 * np.abs(given)).any():
            where = self.name(self.row_strata[np.argmax(varies)])
            raise LinfitError(f"fpc varies within {where}. Give each stratum one population count or one fraction.")
        fractions = self.sampled / np.where(values > 0, values, 1e-9) if values.max() > 1 else values
        if (wrong := self.present & ((fractions < 0) | (fractions > 1 + 1e-9))).any():
            stratum = np.argmax(wrong)
            raise LinfitError(
                f"fpc is {values[stratum]:g} in {self.name(stratum)}, of which {self.sampled[stratum]:,.0f} clusters "
                "were sampled. Give the population's number of clusters everywhere, or fractions from 0 to 1."
            )
        return np.minimum(fractions, 1)


def survey_meat(design: Design, survey: Survey, scores: Array, parameters: int) -> Meat:
    """Σ (1 − f) n / (n − 1) Σ (z − z̄)(z − z̄)′ over the strata, z being a cluster's total of the weighted `scores`."""
    sample = _Sample(design, survey)
    conventions = design.layout.conventions
    sampled = sample.sampled
    fractions = sample.fractions(survey.fpc)
    unsampled = 1 - fractions
    lonely = sample.present & (sampled == 1) & (unsampled > 1e-9)
    if lonely.any() and survey.single == "error":
        raise LinfitError(
            f"There is one cluster in {sample.name(np.argmax(lonely))} (such strata: {lonely.sum():,}), so its "
            "variance cannot be estimated. Merge it with a similar stratum, or give Survey() single='certainty' "
            "(it adds no variance) or single='centre' (it is compared with the whole sample)."
        )
    totals = sample.totals @ scores
    means = summing_matrix(sample.strata, sample.count, sample.copies) @ totals / sampled[:, None]
    if survey.single == "centre":
        means[lonely] = 0
    factors = (unsampled * sampled / np.maximum(sampled - 1, 1))[sample.strata] * sample.copies
    deviations = (totals - means[sample.strata]) * np.sqrt(factors)[:, None]
    n = design.layout.n
    strata = int(sample.present.sum())
    description = f"Standard errors: by the survey design (strata {strata:,}, clusters {sample.clusters:,})"
    factor = 1.0
    if conventions.survey_adjust if survey.adjust is None else survey.adjust:
        factor = (n - 1) / (n - parameters) if n > parameters else np.nan
        description += ", with the factor (n − 1)/(n − p)"
    meat = meat_of(deviations, scores * np.sqrt(factors.max()), sample.clusters - strata, description, factor)
    rule = survey.df or conventions.survey_df
    df = float(sample.clusters - strata)
    caveats = [*meat.caveats, *_misreadings(design, survey, sample, fractions)]
    df = df if rule == "design" else df + 1 - parameters if rule == "residual" else float(rule)
    if df <= 0:
        caveats.append(
            f"The design's {sample.clusters - strata} df leave none for tests of {parameters} coefficients. "
            "Give Survey() df='design', or a number."
        )
    treated = {"certainty": "add no variance", "centre": "are compared with the whole sample"}.get(survey.single)
    single = f" Strata with one cluster ({lonely.sum():,}) {treated}." if lonely.any() else ""
    return Meat(meat.matrix, max(df, 0), f"{description}, on {max(df, 0):g} df.{single}", tuple(caveats))


def _misreadings(design: Design, survey: Survey, sample: _Sample, fractions: Array) -> Iterator[Note]:
    """Designs that R's survey package reads in another way."""
    if design.rows.weights is None and np.ptp(fractions[sample.present]) > 1e-9:
        yield Note(
            "The strata were sampled at different rates, but there are no weights, so the estimates describe the "
            "sample and not the population. Give Survey() weights=: a stratum's population over its sample.",
            "unweighted survey",
        )
    clusters = column_list("cluster", survey.cluster)
    if len(clusters) > 1 and groups_of(design, sample.names + clusters[:1])[1] < sample.clusters:
        yield Note(
            f"Each combination of {listed(clusters)} is taken as one independent cluster: the columns are not stages. "
            f"If {clusters[0]} was sampled first, give cluster={clusters[0]!r} alone, or the errors are too small.",
            "not stages",
        )


def robust_meat(
    design: Design,
    rows: Array,
    residuals: Array,
    kind: str,
    cluster: Names,
    survey: Survey | None,
    counted: bool = True,
) -> Meat:
    """The meat that an estimator's options ask for. A reading's score is its row times its residual.

    The `rows` are orthonormal. With `counted`, HC0 and HC1 over G clusters have the factor G / (G − 1).
    """
    if survey is not None:
        return survey_meat(design, survey, rows * residuals[:, None], design.span.rank)
    if cluster:
        return cluster_meat(design, rows, residuals, kind, column_list("cluster", cluster), counted)
    return row_meat(design, rows, residuals, kind)


def score_meat(design: Design, scores: Array, cluster: Names, survey: Survey | None, counted: bool) -> Meat:
    """The same for a model that has scores but no leverages, and so only HC0."""
    if survey is not None:
        return survey_meat(design, survey, scores, scores.shape[1])
    if cluster:
        return cluster_meat(design, scores, np.ones(len(scores)), "hc0", column_list("cluster", cluster), counted)
    scores = scores * np.sqrt(design.freq)[:, None]
    return meat_of(scores, scores, design.layout.n - 1, "Standard errors: robust (HC0).")


def guarded(solution: Solution, design: Design, cluster: Names, survey: Survey | None) -> Solution:
    """`without_lone_tests` for an estimator's options. A survey's cluster may rightly add no variance."""
    names = column_list("cluster", cluster)
    if survey is not None and survey.cluster and survey.fpc is None and survey.single != "certainty":
        names = column_list("strata", survey.strata) + column_list("cluster", survey.cluster)
    return without_lone_tests(solution, design, groups_of(design, names)[0]) if names else solution
