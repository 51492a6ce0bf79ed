"""Simulated responses from a fitted model, whose estimates are taken as the truth."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Data
from linfit._base.errors import LinfitError, check_choice, listed, warn
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Fit
from linfit.design.design import Design
from linfit.design.span import Span
from linfit.design.transforms import Functions
from linfit.design.variables import read_new_rows
from linfit.engine.r_side import Residual
from linfit.formula.syntax import parse_tree
from linfit.formula.terms import label_of
from linfit.inference.row_results import predictions
from linfit.inference.variances import variances_of
from linfit.linalg import is_semidefinite, triangularize
from linfit.simulation.runs import responses
from linfit.simulation.sampling import NormalNoise, RandomPart, Sampler, check_single_rows, random_parts
from linfit.simulation.study import columns_of, plan_study


def simulate_fit(
    fit: Fit,
    estimator: Estimator,
    source: Design | Data,
    functions: Functions,
    random: Literal["new", "fitted"],
    runs: int | None,
    seed: int | None,
    executor: Executor | None,
) -> pd.Series | pd.DataFrame:
    anew = check_choice("random", random, ("new", "fitted")) == "new"
    sampler, design = sampler_of(fit, estimator, source, functions, anew)
    for caveat in fit.solution.caveats:
        warn(caveat)
    return responses(sampler, design, label_of(parse_tree(fit.layout.response)), runs, seed, executor)


def sampler_of(
    fit: Fit, estimator: Estimator, source: Design | Data, functions: Functions, anew: bool
) -> tuple[Sampler, Design]:
    """`source` is the fit's own design, or new data. With `anew` the random effects are drawn too."""
    distribution = estimator.distribution()
    if distribution.objection:
        raise LinfitError(distribution.objection)
    if fit.solution.undetermined is not None:
        raise LinfitError("Some estimates are infinite (separation), so the model cannot simulate. Drop that term.")
    covariances = _random_covariances(fit) if anew else ()
    if isinstance(source, Design):
        design = source
        centre = _centre(fit, source, functions, anew)[source.rows.positions]
        parts = random_parts(design, covariances) if anew else ()
    else:
        design, parts = _new_design(fit, estimator, source, functions, anew, covariances)
        centre = design.response
    check_single_rows(design)
    if distribution.family is None:
        return Sampler(centre, parts, NormalNoise(design, _residual_parameters(fit, design))), design
    spread = fit.solution.stats[distribution.spread[1]] if distribution.spread else np.nan
    return Sampler(centre, parts, distribution.noise(design, spread)), design


def _centre(fit: Fit, source: Design | Data, functions: Functions, anew: bool) -> Array:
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
    if negative := [label for label, matrix in matrices.items() if not is_semidefinite(matrix)]:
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
    fit: Fit, estimator: Estimator, data: Data, functions: Functions, anew: bool, covariances: tuple[Array, ...]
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
