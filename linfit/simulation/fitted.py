"""Simulated responses from a fitted model, whose estimates are taken as the truth."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Data
from linfit._base.errors import LinfitError, check_choice, listed, warn
from linfit.contract.covariance_model import CovarianceModel
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Fit
from linfit.design.design import Design
from linfit.design.span import Span
from linfit.design.transforms import Functions
from linfit.design.variables import read_new_rows
from linfit.formula.syntax import parse_tree
from linfit.formula.terms import label_of
from linfit.inference.prediction import predictions
from linfit.inference.variances import variances_of
from linfit.linalg import is_semidefinite, triangularize
from linfit.simulation.runs import responses
from linfit.simulation.sampling import NormalNoise, RandomPart, Sampler, check_drawable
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
    layout = fit.layout
    if isinstance(source, Design):
        design = source
        centre = _centre(fit, source, functions, anew)[source.rows.positions]
        columns = design.rows.codes, design.rows.numeric
    else:
        design, columns = _new_design(fit, estimator, source, functions, anew)
        centre = design.response
    check_drawable(design, distribution)
    parts: tuple[RandomPart, ...] = ()
    if anew and layout.random:
        model, theta = _random_parameters(fit)
        pairs = zip(layout.random, design.layout.random, strict=True)
        parts = tuple(RandomPart(model, theta, own, design, drawn, columns) for own, drawn in pairs)
    if distribution.family is None:
        return Sampler(centre, parts, _normal_noise(fit, design)), design
    spread = fit.solution.stats[distribution.spread[1]] if distribution.spread else np.nan
    return Sampler(centre, parts, distribution.noise(design, spread)), design


def _centre(fit: Fit, source: Design | Data, functions: Functions, anew: bool) -> Array:
    """The linear predictor of every row of the data, NaN where there is none."""
    layout = fit.layout
    if not (anew and any(term.random for term in layout.terms)):
        return np.asarray(predictions(fit, source, functions, None, not anew, "link", 0.05).table["estimate"])
    # EMS fits random levels as fixed ones, so its mean is the least-squares fit of the fixed terms alone.
    fixed = replace(layout, terms=tuple(term for term in layout.terms if not term.random))
    own = np.array([not term.random for term in layout.terms])[layout.owners]
    factor = fit.span.factor[:, own]
    floors = fit.span.floors[own]
    work, kept = triangularize(np.column_stack([factor, fit.solution.coefficients]), floors)
    span = Span(work[: len(kept), :-1], kept, floors, fit.span.scales[own])
    solution = replace(fit.solution, coefficients=work[: len(kept), -1], covariance=np.eye(len(kept)))
    return _centre(Fit(fixed, span, solution), source, functions, False)


def _estimates(fit: Fit, labels: Sequence[str]) -> Array:
    """Those of the covariance parameters. One that only a ridge left open has the value at which the fit ended."""
    found = variances_of(fit)
    values = dict(zip(found.labels, found.values, strict=True))
    if found.theta is not None:
        model, theta = CovarianceModel.fitted(fit.layout, None, found)
        values |= dict(zip(model.labels, theta, strict=False))
    if unknown := [label for label in labels if np.isnan(values.get(label, np.nan))]:
        raise LinfitError(f"The model has no estimate of {listed(unknown)}, so it cannot simulate. Fit a simpler one.")
    return np.array([values[label] for label in labels])


def _random_parameters(fit: Fit) -> tuple[CovarianceModel, Array]:
    model, _ = CovarianceModel.fitted(fit.layout, None, variances_of(fit))
    theta = _estimates(fit, model.labels[: model.parts[-1].start])
    negative = [
        component.label
        for component, part in zip(model.random, model.parts, strict=False)
        if component.structure.linear and not is_semidefinite(component.structure.matrix(theta[part]))
    ]
    if negative:
        warn(f"The variance of {listed(negative)} is estimated below 0. The simulation takes the negative part as 0.")
    return model, theta


def _normal_noise(fit: Fit, design: Design) -> NormalNoise:
    model = CovarianceModel.of(replace(design.layout, random=()), design.rows, variances_of(fit).nugget)
    own, new = fit.layout.residual, design.layout.residual
    by_position = not model.residual.structure.diagonal and any(parameter.points for parameter in model.parameters)
    for fitted, given in zip(own.factors, new.factors, strict=True) if own and new and by_position else ():
        if fitted.times != given.times:
            raise LinfitError(
                f"{fitted.label} was fitted to the times {listed(fitted.times)}, but the data has "
                f"{listed(given.times)}. Give rows at the same times."
            )
    return NormalNoise(design, model, _estimates(fit, model.labels))


def _new_design(
    fit: Fit, estimator: Estimator, data: Data, functions: Functions, anew: bool
) -> tuple[Design, tuple[dict[str, Codes], Array]]:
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
        return design, (design.rows.codes, design.rows.numeric)
    codes, numeric = read_new_rows(replace(layout, terms=()), columns, functions, True)
    used = design.rows.positions
    return design, ({name: column[used] for name, column in codes.items()}, numeric[:, used])
