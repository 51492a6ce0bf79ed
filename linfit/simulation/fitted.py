"""Simulated responses from a fitted model, whose estimates are taken as the truth."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_choice, listed, warn
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Fit
from linfit.design.design import Design
from linfit.design.span import Span, triangularize
from linfit.design.transforms import Functions
from linfit.design.variables import read_new_rows
from linfit.engine.r_side import Residual
from linfit.estimators.glm.estimator import GLM
from linfit.estimators.glmm.estimator import GLMM
from linfit.formula.syntax import parse_tree
from linfit.formula.terms import label_of
from linfit.inference.row_results import predictions
from linfit.inference.variances import variances_of
from linfit.planning.simulated import responses
from linfit.simulation.covariances import square_roots
from linfit.simulation.families import SPREADS, FamilyNoise
from linfit.simulation.sampling import Noise, NormalNoise, RandomPart, Sampler, check_single_rows, random_parts
from linfit.simulation.study import columns_of, plan_study

_COVERED = ("ols", "ems", "reml", "ml", "glm", "glmm")


def simulate_fit(
    fit: Fit,
    estimator: Estimator,
    source: Design | Any,
    functions: Functions,
    random: str,
    runs: int | None,
    seed: int | None,
    executor: Executor | None,
) -> pd.Series | pd.DataFrame:
    """`source` is the fit's own design, or new data."""
    anew = check_choice("random", random, ("new", "fitted")) == "new"
    _check_covered(fit, estimator, anew)
    for caveat in fit.solution.caveats:
        warn(caveat)
    covariances = _random_covariances(fit) if anew else ()
    if isinstance(source, Design):
        design = source
        centre = _centre(fit, source, functions, anew)[source.rows.positions]
        parts = random_parts(design, covariances) if anew else ()
    else:
        design, parts = _new_design(fit, estimator, source, functions, anew, covariances)
        centre = design.response
    check_single_rows(design)
    sampler = Sampler(centre, parts, _noise(fit, estimator, design))
    return responses(sampler, design, label_of(parse_tree(fit.layout.response)), runs, seed, executor)


def _check_covered(fit: Fit, estimator: Estimator, anew: bool) -> None:
    if estimator.name not in _COVERED:
        raise LinfitError(f"simulate() does not cover method {estimator.name!r}. It covers: {listed(_COVERED)}.")
    for option in ("survey", "cluster"):
        if getattr(estimator, option, None) is not None:
            raise LinfitError(f"A fit with {option}= has no model of its errors to draw from. Fit without it.")
    if estimator.name in ("ols", "glm") and (covariance := getattr(estimator, "covariance", "model")) != "model":
        raise LinfitError(
            f"A fit with covariance={covariance!r} has no model of its errors to draw from. Fit without it."
        )
    if fit.solution.undetermined is not None:
        raise LinfitError("Some estimates are infinite (separation), so the model cannot simulate. Drop that term.")
    if anew and getattr(estimator, "restricted", False) and estimator.name == "ems":
        raise LinfitError("simulate() does not cover the restricted model. Fit with restricted=False.")


def _noise(fit: Fit, estimator: Estimator, design: Design) -> Noise:
    if not isinstance(estimator, GLM | GLMM):
        return NormalNoise(design, _residual_parameters(fit, design))
    family = str(estimator.family)
    stats = fit.solution.stats
    if family not in ("gaussian", "gamma") and stats.get("dispersion", 1) != 1:
        raise LinfitError(
            f"A {family} model with dispersion= has no distribution to draw from. Fit without it, and allow for "
            "overdispersion by a random term or the negative binomial."
        )
    return FamilyNoise(design, estimator, stats[SPREADS[family][1]] if family in SPREADS else np.nan)


def _centre(fit: Fit, source: Design | Any, functions: Functions, anew: bool) -> Array:
    """The linear predictor of every row of the data, NaN where there is none."""
    layout = fit.layout
    if not (anew and any(term.random for term in layout.terms)):
        return predictions(fit, source, functions, None, not anew, "link", 0.05).table["estimate"].to_numpy()
    # EMS fits random levels as fixed ones, so its mean is the least-squares fit of the fixed terms alone.
    fixed = replace(layout, terms=tuple(term for term in layout.terms if not term.random))
    own = np.array([not term.random for term in layout.terms])[layout.owners]
    factor = fit.span.factor[:, own]
    floors = fit.span.floors[own]
    work, kept = triangularize(np.column_stack([factor, fit.solution.coefficients]), floors)
    span = Span(work[: len(kept), :-1], kept, floors, fit.span.scales[own])
    solution = replace(fit.solution, coefficients=work[: len(kept), -1], covariance=np.eye(len(kept)))
    return _centre(Fit(fixed, span, solution), source, functions, False)


def _random_covariances(fit: Fit) -> tuple[Array, ...]:
    matrices = {term.label: variances_of(fit).random[term.label].values for term in fit.layout.random}
    if unknown := [label for label, matrix in matrices.items() if np.isnan(matrix).any()]:
        raise LinfitError(f"The model has no estimate of the variance of {listed(unknown)}. Remove the term.")
    if negative := [label for label, matrix in matrices.items() if not square_roots(matrix)[1]]:
        warn(f"The variance of {listed(negative)} is estimated below 0. The simulation takes the negative part as 0.")
    return tuple(matrices.values())


def _residual_parameters(fit: Fit, design: Design) -> Array:
    found = variances_of(fit)
    own = fit.layout.residual
    new = design.layout.residual
    wanted = [parameter.label for parameter in Residual(design).parameters]
    if own is not None and new is not None and own.times != new.times and own.structure not in ("cs", "ar1", "diag"):
        raise LinfitError(
            f"{own.label} was fitted to the times {listed(own.times)}, but the data has {listed(new.times)}. "
            "Give rows at the same times."
        )
    values = dict(zip(found.labels, found.values, strict=True))
    if unknown := [label for label in wanted if np.isnan(values.get(label, np.nan))]:
        raise LinfitError(f"The model has no estimate of {listed(unknown)}, so it cannot simulate. Fit a simpler one.")
    return np.array([values[label] for label in wanted])


def _new_design(
    fit: Fit, estimator: Estimator, data: Any, functions: Functions, anew: bool, covariances: tuple[Array, ...]
) -> tuple[Design, tuple[RandomPart, ...]]:
    """Groups and times are the new data's own, while slopes keep the levels and transform state of the fit."""
    layout = fit.layout
    columns = columns_of(data)
    centre = _centre(fit, columns.frame, functions, anew)
    if np.isnan(centre).all():
        raise LinfitError("The model predicts no row of the data. See what predict(data) says of them.")
    options = {
        "method": estimator,
        "categorical": [name for name in layout.factors if name in columns.names],
        "weights": layout.weights,
        "functions": functions,
    }
    study = plan_study(layout.formula, columns, None, options)
    formula = study.request.formula
    # The fixed terms are in `centre` already.
    request = replace(study.request, formula=replace(formula, terms=formula.random if anew else (), intercept=True))
    design = replace(study, request=request).design(columns.frame, centre)
    if not (anew and layout.random):
        return design, ()
    codes, numeric = read_new_rows(replace(layout, terms=()), columns, functions, True)
    rows = design.rows
    codes = {name: column[rows.positions] for name, column in codes.items()}
    numeric = numeric[:, rows.positions]
    return design, tuple(
        RandomPart.of(new.locate(rows.codes, len(rows)), own, covariance, codes, numeric)
        for own, new, covariance in zip(layout.random, design.layout.random, covariances, strict=True)
    )
