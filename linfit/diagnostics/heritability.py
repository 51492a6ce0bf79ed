"""The heritability of the means of genotypes in a trial."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from linfit._base.errors import LinfitError
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Fit, Solution
from linfit.contract.variances import RefitsVariances, Variances
from linfit.design.design import Design
from linfit.design.layout import Layout, RandomTerm
from linfit.inference.random_effects import effect_chooser
from linfit.inference.variances import variances_of
from linfit.report.result import Result

_MOST_FIXED = 3000


def heritability(fit: Fit, text: str | None, design: Design | None, estimator: Estimator) -> Result:
    layout = fit.layout
    solution = fit.solution
    if solution.effects is None or not solution.normal:
        raise LinfitError("heritability() is for a REML or ML fit with random genotypes, such as y ~ rep + (1 | gen).")
    number = layout.random_number(text)
    term = layout.random[number]
    if len(term.slopes) > 1 or term.slopes[0].variables or term.structure:
        raise LinfitError(f"{term.label} has several variances. heritability() needs a term such as (1 | gen).")
    found = variances_of(fit)
    genetic = float(found.random[term.label].values[0, 0])
    notes = [*solution.caveats]
    estimates = dict.fromkeys(("cullis", "piepho", "standard"), 0.0)
    if genetic > 0:
        prior = genetic * _mean_distance(found, term)
        estimates["cullis"] = 1 - _error_of_differences(solution, layout, number) / prior
        estimates["piepho"] = genetic / (genetic + _blue_error(fit, number, design, estimator, notes) / 2)
        estimates["standard"] = genetic / (genetic + _error_of_a_mean(fit, term, design, notes))
    notes.append(
        "cullis rests on the errors of differences between BLUPs, and piepho on those between the means of a second "
        "fit with fixed genotypes. standard is exact only in a balanced trial, and leaves out the variances of blocks."
    )
    return Result(f"Heritability of {term.label}", pd.DataFrame({"estimate": estimates}), notes)


def _mean_distance(found: Variances, term: RandomTerm) -> float:
    """The mean of K_ii + K_jj − 2 K_ij over pairs."""
    relationship = found.relationships.get(term.label)
    if relationship is None:
        return 2.0
    size = relationship.size
    return 2 * float(relationship.diagonal.sum() - relationship.times(np.ones(size)).sum() / size) / (size - 1)


def _error_of_differences(solution: Solution, layout: Layout, number: int) -> float:
    """The mean error variance of a difference between two of a term's BLUPs: 2 (tr C − 1′C1 / n) / (n − 1)."""
    assert solution.effects is not None
    each = effect_chooser(layout, number)
    size = each.shape[0]
    total = csr_array(np.ones((1, size)) @ each)
    errors = solution.effects.errors.value
    rank = len(solution.coefficients)
    trace = errors.variances(np.zeros((size, rank)), each).sum()
    return float(2 * (trace - errors.covariance(np.zeros((1, rank)), total).item() / size) / (size - 1))


def _blue_error(fit: Fit, number: int, design: Design | None, estimator: Estimator, notes: list[str]) -> float:
    """The mean variance of a difference between genotypes, in a second fit that takes them as fixed."""
    term = fit.layout.random[number]
    found = variances_of(fit)
    if term.label in found.relationships:
        notes.append("piepho takes the genotypes as fixed, which leaves no place for a relationship.")
        return np.nan
    if design is None or not isinstance(estimator, RefitsVariances):
        notes.append("piepho needs the rows, which this model does not hold. Save it with data=True.")
        return np.nan
    if len(term.cells) > _MOST_FIXED:
        notes.append(f"piepho takes the genotypes as fixed, which is done for at most {_MOST_FIXED:,}.")
        return np.nan
    if not np.isnan(error := estimator.error_if_fixed(design, found, term)):
        return error
    notes.append("With fixed genotypes these data leave no error, or some differences not estimable: piepho is NaN.")
    return np.nan


def _error_of_a_mean(fit: Fit, term: RandomTerm, design: Design | None, notes: list[str]) -> float:
    """σ² over a genotype's mean number of rows, plus the variance of each interaction over its mean number of cells."""
    layout = fit.layout
    found = variances_of(fit)
    noise = fit.solution.noise
    genotypes = len(term.cells)
    if term.label in found.relationships:
        if design is None:
            notes.append("With a relationship, standard needs the rows. Save the model with data=True.")
            return np.nan
        genotypes = len(np.unique(term.locate(design.summary.codes, len(design.summary))))
    interactions = [other for other in layout.random if set(term.factors) < set(other.factors)]
    if noise is None or noise.size > 1 or layout.weights or any(len(other.slopes) > 1 for other in interactions):
        notes.append("standard needs one residual variance, no weights, and one variance for each interaction.")
        return np.nan
    error = noise.item() * genotypes / layout.n
    return float(error + sum(found.random[t.label].values[0, 0] * genotypes / len(t.cells) for t in interactions))
