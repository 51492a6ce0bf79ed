"""Tests between nested models."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.errors import LinfitError
from linfit.contract.denominators import MeanSquares
from linfit.contract.solution import Likelihood
from linfit.design.layout import Layout, ResidualTerm
from linfit.inference.anova import f_tail
from linfit.model import Model
from linfit.model.fit import fit_design
from linfit.report.result import Result

_WIDER_STRUCTURES = {
    "diag": ("csh", "ar1h", "toeph", "adh", "us"),
    "cs": ("csh", "toep", "toeph", "us"),
    "csh": ("toeph", "us"),
    "ar1": ("ar1h", "toep", "toeph", "ad", "adh", "us"),
    "ar1h": ("toeph", "adh", "us"),
    "toep": ("toeph", "us"),
    "toeph": ("us",),
    "ad": ("adh", "us"),
    "adh": ("us",),
}


def compare(*models: Model) -> Result:
    """Test each model against the one before it. They must be nested, and fitted to the same rows.

    Least-squares models get F tests against the residual of the largest model: `df_resid rss df ss F p`. Others get
    likelihood-ratio tests: `neg2ll df chisq p`. REML fits with different fixed parts are refitted by ML.
    """
    if len(models) < 2 or not all(isinstance(model, Model) for model in models):
        raise LinfitError("compare takes two or more fitted models: compare(m1, m2).")
    first = models[0]._fit.layout
    for number, model in enumerate(models[1:], 2):
        layout = model._fit.layout
        if layout.n != first.n or not np.array_equal(layout.fingerprint, first.fingerprint):
            raise LinfitError(
                f"Models 1 and {number} were fitted to different rows, responses or weights ({first.n:,} and "
                f"{layout.n:,} rows). Drop the rows that either lacks, and fit both again."
            )
    notes = [f"Model {number}: {model.formula}" for number, model in enumerate(models, 1)]
    notes += [caveat for model in models for caveat in model._fit.solution.caveats]
    index = pd.RangeIndex(1, len(models) + 1, name="model")
    if all(model._fit.solution.sums and not model._fit.layout.random for model in models):
        return Result("Comparison of models", pd.DataFrame(_f_tests(models), index=index), notes)
    return Result("Comparison of models", pd.DataFrame(_ratio_tests(models, notes), index=index), notes)


def _mean_within(small: Model, large: Model) -> bool:
    """Whether the larger model's columns span the smaller's: from the rows if both hold them, else from the terms."""
    one, other = small._design, large._design
    if one and other and one.holds_rows and other.holds_rows and np.array_equal(one.response, other.response):
        weights = np.sqrt(one.weights * one.freq)
        probe = one.times(one.span.basis @ np.cos(np.arange(one.span.rank) + 1.0)[:, None])[:, 0] * weights
        inside = probe @ (other.matrix() * weights[:, None])
        return bool(inside @ inside >= (1 - 1e-9) * (probe @ probe))
    return all(
        any(
            set(term.factors) <= set(wide.factors) and term.covariates == wide.covariates
            for wide in large._fit.layout.terms
        )
        for term in small._fit.layout.terms
    )


def _random_parameters(layout: Layout) -> set[tuple[frozenset[str], frozenset[str]]]:
    return {
        (frozenset(term.factors), frozenset((one.label, other.label)))
        for term in layout.random
        for one in term.slopes
        for other in term.slopes
        if one.block == other.block
    }


def _structure_within(small: ResidualTerm | None, large: ResidualTerm | None) -> bool:
    if small is None or large is None:
        return small is None
    wider = (small.structure, *_WIDER_STRUCTURES.get(small.structure, ()))
    same_rows = (small.time_columns, small.subject) == (large.time_columns, large.subject)
    return large.structure in wider and same_rows and set(small.group) <= set(large.group)


def _covariance_within(small: Layout, large: Layout) -> bool:
    covered = _random_parameters(large)
    if large.residual and small.residual is None and large.residual.structure in ("cs", *_WIDER_STRUCTURES["cs"]):
        covered.add((frozenset(large.residual.subject), frozenset(["Intercept"])))
    return _random_parameters(small) <= covered and _structure_within(small.residual, large.residual)


def _not_nested(number: int) -> LinfitError:
    return LinfitError(
        f"Models {number} and {number + 1} are not nested, so no test compares them. Compare their stats['aic'], "
        "or add the terms of one to the other."
    )


def _f_tests(models: tuple[Model, ...]) -> dict[str, np.ndarray]:
    if not all(isinstance(model._fit.solution.denominator, MeanSquares) for model in models):
        raise LinfitError("Sums of squares ignore a robust or survey covariance. Test the added terms with contrast().")
    for number, pair in enumerate(itertools.pairwise(models), 1):
        if not _mean_within(*sorted(pair, key=lambda model: model._fit.span.rank)):
            raise _not_nested(number)
    sums = [model._fit.solution.sums for model in models]
    df_resid, rss = np.array([(s.residual_df, s.residual) for s in sums if s], float).T
    df, ss = (np.abs(np.diff(values, prepend=np.nan)) for values in (df_resid, rss))
    largest = int(np.argmin(df_resid))
    error = rss[largest] / df_resid[largest] if rss[largest] and df_resid[largest] else np.nan
    ratio = ss / np.where(df > 0, df, np.nan) / error
    p = f_tail(ratio, df, np.full(len(df), df_resid[largest]))
    return {"df_resid": df_resid.astype(int), "rss": rss, "df": df, "ss": ss, "F": ratio, "p": p}


def _likelihood(model: Model) -> Likelihood:
    likelihood = model._fit.solution.likelihood
    if likelihood is None:
        raise LinfitError(
            f"{model._fit.solution.method} has no likelihood to compare here: moments and robust or survey "
            "covariances have none. Use anova() or contrast(), or fit by ML."
        )
    return likelihood


def _refitted(model: Model) -> Model:
    if not _likelihood(model).restricted:
        return model
    estimator = model._estimator.for_comparison()
    if estimator is None or model._design is None:
        raise LinfitError("REML likelihoods compare only models with the same fixed terms. Fit each with method='ml'.")
    return fit_design(model._design, estimator, model._functions)


def _same_mean(one: Model, other: Model) -> bool:
    """The restricted likelihood's constant depends on the columns themselves, not just on their span."""
    terms = [{frozenset(term.variables) for term in model._fit.layout.terms} for model in (one, other)]
    return terms[0] == terms[1] and one._fit.layout.like == other._fit.layout.like and _mean_within(one, other)


def _ratio_tests(models: tuple[Model, ...], notes: list[str]) -> dict[str, np.ndarray]:
    if len({_likelihood(model).family for model in models}) > 1:
        raise LinfitError(
            "The models have different kinds of likelihood, so no test compares them. Fit them with the same method, "
            "family, link, offset and other options."
        )
    if len({_likelihood(model).points for model in models} - {None}) > 1:
        raise LinfitError("The likelihoods are approximated differently. Fit each model with the same quadrature=.")
    restricted = [_likelihood(model).restricted for model in models]
    if any(restricted) and not (all(restricted) and all(_same_mean(models[0], model) for model in models[1:])):
        models = tuple(map(_refitted, models))
        notes.append("The REML fits were refitted by ML, since the models' fixed parts or methods differ.")
    boundary = np.zeros(len(models), bool)
    for number, pair in enumerate(itertools.pairwise(models), 1):
        small, large = sorted(pair, key=lambda model: _likelihood(model).parameters)
        if not (_mean_within(small, large) and _covariance_within(small._fit.layout, large._fit.layout)):
            raise _not_nested(number)
        added = _random_parameters(large._fit.layout) - _random_parameters(small._fit.layout)
        boundary[number] = _likelihood(large).bounded and sum(len(labels) == 1 for _, labels in added) == 1
    neg2ll, parameters = np.array([(_likelihood(m).neg2ll, _likelihood(m).parameters) for m in models]).T
    steps = np.diff(parameters, prepend=np.nan)
    misfit = neg2ll
    largest = _likelihood(models[int(np.argmax(parameters))])
    if largest.dispersion is not None:
        misfit = np.array([_likelihood(model).deviance for model in models]) / largest.dispersion
        notes.append(f"chisq is the change of deviance over the largest model's dispersion, {largest.dispersion:.6g}.")
    df = np.abs(steps)
    chisq = np.maximum(-np.sign(steps) * np.diff(misfit, prepend=np.nan), 0)
    columns = {"neg2ll": neg2ll, "df": df, "chisq": chisq, "p": special.chdtrc(np.where(df > 0, df, np.nan), chisq)}
    if boundary.any():
        columns["p_boundary"] = np.where(boundary, boundary_p(chisq, df), np.nan)
        notes.append("A variance of 0 is on the boundary, so p is conservative; p_boundary mixes χ² on df and df − 1.")
    return columns


def boundary_p(chisq: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The equal mixture of chi-square on df and df − 1, for a test that sets one variance to zero."""
    fewer = np.where(df > 1, special.chdtrc(np.maximum(df - 1, 1), chisq), chisq < 1e-8)
    return (special.chdtrc(df, chisq) + fewer) / 2
