"""Intraclass correlations, from the variance components of any estimator."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from linfit._base.arrays import Array, Mask
from linfit._base.errors import LinfitError, check_alpha, listed
from linfit.contract.solution import Fit
from linfit.inference.variances import variances_of
from linfit.report.result import Result

_FEWEST_DF = 0.5
_MOST_DF = 1e9
_LATENT = {"logit": ("π²/3", np.pi**2 / 3), "probit": ("1", 1.0), "cloglog": ("π²/6", np.pi**2 / 6)}


def _components(fit: Fit) -> tuple[NDArray[np.str_], Array, Array, Mask]:
    """The labels, values and covariance of the variances that add up, and which of them readings can share."""
    found = variances_of(fit)
    link = fit.solution.link
    if link != "identity" and link not in _LATENT:
        raise LinfitError(
            f"With the {link} link a reading's own variance depends on its mean, so there is no one intraclass "
            "correlation. See variance_components() for the variances on the scale of the link."
        )
    if not fit.solution.normal and (fit.solution.family not in ("binomial", "ordinal", None) or fit.layout.residual):
        raise LinfitError(
            "icc() suits a normal response, or a binomial or ordinal one without a residual structure. For this model "
            "see variance_components()."
        )
    if structured := [term.structure.label for term in fit.layout.random if term.structure is not None]:
        raise LinfitError(
            f"icc() suits random intercepts and slopes, and {structured[0]} is a structure, under which readings have "
            "no one correlation. See random_covariance(correlation=True)."
        )
    roles = np.array(found.roles)
    if "random" not in roles or not ("residual" in roles or link in _LATENT):
        raise LinfitError(
            "An intraclass correlation needs a random intercept, such as (1 | subject), and one residual variance. "
            "For this model see variance_components() or residual_covariance(correlation=True)."
        )
    chosen = np.flatnonzero(np.isin(roles, ("random", "residual")))
    values = found.values[chosen]
    covariance = np.nan_to_num(found.covariance[np.ix_(chosen, chosen)])
    labels = np.array(found.labels)[chosen]
    random = roles[chosen] == "random"
    if link not in _LATENT:
        return labels, values, covariance, random
    latent = _LATENT[link][1]
    covariance = np.pad(covariance, (0, 1))
    covariance[-1, -1] = 2 * latent**2 / _MOST_DF  # it is known, as if on endless df
    return np.append(labels, "Residual"), np.append(values, latent), covariance, np.append(random, False)


def intraclass_correlations(fit: Fit, alpha: float) -> Result:
    labels, values, covariance, random = _components(fit)
    layout = fit.layout
    latent = _LATENT.get(fit.solution.link)
    tail = check_alpha(alpha) / 2
    # The one component that is not a random term's is the covariance of a compound-symmetric residual.
    subject = layout.residual.subject if layout.residual else ()
    factors = {term.label: set(term.factors) for term in layout.random}
    groupings = [factors.get(label, set(subject)) for label in labels]
    rows = dict[str, list[float]]()
    notes = list(fit.solution.caveats)
    for label, relationship in variances_of(fit).relationships.items():
        if not 0.9 < (mean := relationship.diagonal.mean()) < 1.1:
            notes.append(f"Taken for a level of {label} whose relationship with itself is 1; the mean is {mean:.4g}.")
    for number in np.flatnonzero(random):
        shared = random & [grouping <= groupings[number] for grouping in groupings]
        label = str(labels[number])
        parts = np.array([shared, ~shared], float)
        *rows[label], df = _correlation(parts @ values, parts @ covariance @ parts.T, tail)
        if shared.sum() > 1:
            notes.append(f"Readings that share a level of {label} share the variances of {listed(labels[shared])}.")
        if df < _FEWEST_DF:
            notes.append(f"{label} has no limits, since the data tell too little of its variances ({df:.2g} df).")
        elif np.isnan(rows[label][2]) and np.isfinite(rows[label][0]):
            remedy = " REML with bounded=False gives them." if values[number] == 0 and not latent else ""
            notes.append(f"{label} has no limits, since a variance is at or below zero.{remedy}")
    accuracy = "approximate" if latent else "exact for a balanced one-way design"
    notes.append(f"The {100 * (1 - alpha):.6g}% limits are from F, and {accuracy}.")
    if latent:
        notes.append(f"Taken on the latent scale, on which one trial has the residual variance {latent[0]}.")
    elif layout.weights:
        notes.append("Taken for readings of weight 1.")
    if (values < 0).any():
        notes.append("Negative components are kept in the sums.")
    if "slope" in variances_of(fit).roles:
        notes.append("Taken where the covariates of the random slopes are 0.")
    if layout.residual and set(labels[random]) <= set(factors):
        notes.append(f"The correlation that {layout.residual.label} adds is left out.")
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "se", "lower", "upper"])
    return Result("Intraclass correlations", table, notes, level=1 - alpha)


def _correlation(variances: Array, covariance: Array, tail: float) -> tuple[float, float, float, float, float]:
    """S / (S + R) for the shared and the remaining variance, with its standard error, limits and fewest df.

    With c such that S + c R is uncorrelated with R, the two are taken as independent mean squares on Satterthwaite's
    df. In a balanced one-way design they are just that, and c is 1 / n.
    """
    total = float(variances.sum())
    if not total > 0:
        return np.nan, np.nan, np.nan, np.nan, np.nan
    (shared, rest) = variances / total
    covariance = covariance / total / total
    if not (covariance.diagonal() > 0).all():
        return shared, np.nan, np.nan, np.nan, np.nan
    gradient = np.array([rest, -shared])
    se = float(np.sqrt(max(gradient @ covariance @ gradient, 0)))
    c = -covariance[0, 1] / covariance[1, 1]
    between = shared + c * rest
    spread = covariance[0, 0] + c * covariance[0, 1]
    if not (between > 0 and rest > 0 and spread > 0):
        return shared, se, np.nan, np.nan, np.nan
    df = np.minimum([2 * between**2 / spread, 2 * rest**2 / covariance[1, 1]], _MOST_DF)
    if df.min() < _FEWEST_DF:  # both quantiles of F may then lie on one side of 1
        return shared, se, np.nan, np.nan, df.min()
    with np.errstate(divide="ignore", over="ignore"):
        ratios = between / rest / special.fdtri(df[0], df[1], np.array([1 - tail, tail])) - c
    lower, upper = 1 - 1 / (1 + np.maximum(ratios, -0.5))  # no correlation is below −1
    return shared, se, min(lower, shared), max(upper, shared), df.min()
