"""Tests between nested fits, and the information criteria of any fits to the same data."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import special

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, warn
from linfit._base.notes import Caveat
from linfit.contract.solution import Fit, Likelihood
from linfit.inference.anova import f_tail
from linfit.inference.containment.covariances import variances_at_zero
from linfit.inference.containment.means import restricted_constant, spans
from linfit.inference.containment.rows import Member, common_rows

Columns = dict[str, Array]

_WORSE = 1e-3  # in −2 log L: more than the error of a fit that has converged
_MEASURES = {
    None: "gaussian",
    "gamma": "gaussian",
    "beta": "gaussian",
    "negative-binomial": "poisson",
    "ordinal": "multinomial",
}
"""Families whose likelihoods are densities, or probabilities, of the same thing as another's."""


def boundary_p(chisq: Array, df: Array) -> Array:
    """The equal mixture of chi-square on df and df − 1, for a test that sets one variance to zero."""
    fewer = np.where(df > 1, special.chdtrc(np.maximum(df - 1, 1), chisq), chisq < 1e-8)
    mixture: Array = (special.chdtrc(df, chisq) + fewer) / 2
    return mixture


def likelihood_of(fit: Fit) -> Likelihood:
    if fit.solution.likelihood is None:
        raise LinfitError(
            f"{fit.solution.method} has no likelihood to compare here: moments, pseudo-likelihood, and robust or "
            "survey covariances have none. Use anova() or contrast(), or fit by ML."
        )
    return fit.solution.likelihood


def check_same_data(members: Sequence[Member]) -> None:
    first = members[0].fit.layout
    for number, member in enumerate(members[1:], 2):
        layout = member.fit.layout
        alike = layout.n == first.n and np.array_equal(layout.fingerprint, first.fingerprint)
        if layout.n == first.n and member.rows is not None and members[0].rows is not None:
            alike = next(common_rows(members[0], member), None) is not None
        if not alike:
            remedy = "Give both the same response, weights and offset, on the same rows."
            if layout.n != first.n:
                remedy = (
                    f"They have {first.n:,} and {layout.n:,} rows: drop those that either lacks, and fit both again."
                )
            raise LinfitError(
                f"Models 1 and {number} were fitted to different rows, responses, weights or offsets. {remedy}"
            )


def need_refitting(members: Sequence[Member]) -> bool:
    """Restricted likelihoods compare only if all are restricted, and to the same columns."""
    restricted = [likelihood_of(member.fit).restricted for member in members]
    if not all(restricted):
        return any(restricted)
    return not all(_same_columns(members[0], member) for member in members[1:])


def _same_columns(one: Member, other: Member) -> bool:
    if one.fit.span.rank != other.fit.span.rank:
        return False
    if abs(restricted_constant(one.fit) - restricted_constant(other.fit)) > 1e-6:
        return False
    own_rows = one.rows is not None and other.rows is not None
    return any(spans(one.fit, first, other.fit, second, own_rows) for first, second in common_rows(one, other))


def _nested(number: int, pair: Sequence[Member], sizes: Sequence[float]) -> int:
    """How many variances of the larger model are 0 in the smaller one. It is an error if neither contains the other."""
    own_rows = all(member.rows is not None for member in pair)
    for first, second in ((0, 1), (1, 0)):
        small, large = pair[first], pair[second]
        inner, outer = (member.fit.solution.likelihood for member in (small, large))
        if sizes[first] > sizes[second] or (inner and outer and _becomes(inner, outer)):
            continue
        for small_rows, large_rows in common_rows(small, large):
            if spans(large.fit, large_rows, small.fit, small_rows, own_rows):
                count = variances_at_zero(large.fit, large_rows, small.fit, small_rows)
                if count is not None:
                    return count + bool(inner and outer and _becomes(outer, inner))
    doubt = "" if own_rows else ", as far as can be told without their rows"
    raise LinfitError(
        f"Models {number} and {number + 1} are not nested{doubt}, so no test compares them. List their information "
        "criteria with compare(..., test=False), or add the terms of one to the other."
    )


def _notes_on_rows(members: Sequence[Member]) -> list[str]:
    if all(member.rows is not None for member in members):
        return []
    return [
        "Not every model holds its rows, so columns with the same name, levels and range were taken to be the same."
    ]


def f_tests(members: Sequence[Member]) -> tuple[Columns, list[str]]:
    """Each least-squares fit against the one before it, with the error of the largest."""
    if not all(member.fit.solution.least_squares for member in members):
        raise LinfitError("Sums of squares ignore a robust or survey covariance. Test the added terms with contrast().")
    for number, pair in enumerate(itertools.pairwise(members), 1):
        _nested(number, pair, [member.fit.span.rank for member in pair])
    df_resid, rss = np.array([(s.residual_df, s.residual) for m in members if (s := m.fit.solution.sums)], float).T
    df, ss = (np.abs(np.diff(values, prepend=np.nan)) for values in (df_resid, rss))
    largest = np.lexsort((rss, df_resid))[0]
    error = rss[largest] / df_resid[largest] if rss[largest] and df_resid[largest] else np.nan
    ratio = ss / np.where(df > 0, df, np.nan) / error
    p = f_tail(ratio, df, np.full(len(df), df_resid[largest]))
    columns = {"df_resid": df_resid.astype(int), "rss": rss, "df": df, "ss": ss, "F": ratio, "p": p}
    return columns, _notes_on_rows(members)


def _becomes(large: Likelihood, small: Likelihood) -> bool:
    """Whether one kind of likelihood is the other at a bound, as the negative binomial is the Poisson."""
    return large.boundary_kind == small.family


def _related(one: Likelihood, other: Likelihood) -> bool:
    return one.same_kind(other) or _becomes(one, other) or _becomes(other, one)


def check_same_kind(fits: Sequence[Fit]) -> None:
    first, *others = likelihoods = [likelihood_of(fit) for fit in fits]
    # A file of release 0.1.0 knows its offset only by name.
    by_name = any(own.inputs is None for own in likelihoods) and len({fit.solution.offset for fit in fits}) > 1
    if by_name or not all(_related(first, other) and first.same_data(other) for other in others):
        raise LinfitError(
            "The models have different kinds of likelihood, so no test compares them. Fit them with the same method, "
            "family, link, offset, trials and other options, or list their criteria with compare(..., test=False)."
        )
    if len({likelihood.points for likelihood in likelihoods} - {None}) > 1:
        raise LinfitError("The likelihoods are approximated differently. Fit each model with the same quadrature=.")


def ratio_tests(members: Sequence[Member]) -> tuple[Columns, list[str]]:
    """Each fit against the one before it, by the change of −2 log L."""
    likelihoods = [likelihood_of(member.fit) for member in members]
    neg2ll, parameters = np.array([(own.neg2ll, own.parameters) for own in likelihoods]).T
    notes = _notes_on_rows(members)
    boundary = np.zeros(len(members), bool)
    for number, pair in enumerate(itertools.pairwise(members), 1):
        sizes = parameters[number - 1 : number + 1]
        boundary[number] = _nested(number, pair, sizes.tolist()) == 1 and sizes[0] != sizes[1]
    misfit = neg2ll
    largest = likelihoods[np.lexsort((neg2ll, -parameters))[0]]
    if largest.dispersion is not None:
        misfit = np.array([own.deviance for own in likelihoods]) / largest.dispersion
        notes.append(f"chisq is the change of deviance over the largest model's dispersion, {largest.dispersion:.6g}.")
    steps = np.diff(parameters, prepend=np.nan)
    gains = -np.sign(steps) * np.diff(misfit, prepend=np.nan)
    for number in np.flatnonzero(gains < -_WORSE).tolist():
        text = "the larger fits worse, so it missed its optimum or has tighter bounds. The test means nothing."
        notes.append(Caveat(f"Of models {number} and {number + 1}, {text}"))
        warn(notes[-1])
    df = np.abs(steps)
    chisq = np.maximum(gains, 0)
    for number in np.flatnonzero((df == 0) & (np.abs(np.diff(misfit, prepend=np.nan)) > _WORSE)).tolist():
        chisq[number] = np.nan
        notes.append(
            f"Models {number} and {number + 1} have as many parameters, so no test compares them. Use test=False."
        )
    columns = {"neg2ll": neg2ll, "df": df, "chisq": chisq, "p": special.chdtrc(np.where(df > 0, df, np.nan), chisq)}
    if boundary.any():
        columns["p_boundary"] = np.where(boundary, boundary_p(chisq, df), np.nan)
        notes.append("A variance of 0 is on the boundary, so p is conservative; p_boundary mixes χ² on df and df − 1.")
    return columns, notes


def criteria(fits: Sequence[Fit]) -> tuple[Columns, list[str]]:
    """The information criteria, which compare models that are not nested too."""
    first, *others = likelihoods = [likelihood_of(fit) for fit in fits]
    measures = {_MEASURES.get(fit.solution.family, fit.solution.family) for fit in fits}
    # Trials, events and strata say what the data are. An offset is only part of the model.
    same_data = measures <= {"gaussian", "poisson"} or all(first.same_data(other) for other in others)
    same_ties = measures != {"survival"} or all(first.same_kind(other) for other in others)
    if len(measures) > 1 or not (same_data and same_ties):
        raise LinfitError(
            "These likelihoods are not of the same thing, so their criteria do not compare. Counts, proportions and "
            "measurements each compare among themselves, with the same trials, event and strata."
        )
    if len({fit.layout.conventions.criteria for fit in fits}) > 1:
        raise LinfitError("SAS, JMP and R count parameters differently. Fit every model with the same like=.")
    columns = {"parameters": np.array([own.parameters for own in likelihoods])}
    for name in ("neg2ll", "aic", "aicc", "bic"):
        columns[name] = np.array([fit.solution.stats.get(name, np.nan) for fit in fits], float)
    if np.isnan(columns["aic"]).any():
        raise LinfitError("A quasi-likelihood or exact fit has no information criteria. Leave that model out.")
    columns["delta_aic"] = columns["aic"] - columns["aic"].min()
    return columns, ["Smaller criteria are better. There is no test."]
