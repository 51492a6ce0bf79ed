"""Confidence limits for covariance parameters from the profile likelihood and from the parametric bootstrap."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
from scipy import special

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, listed
from linfit._base.notes import Caveat, Note, without
from linfit._base.parallel import run_all
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Fit, Solution
from linfit.contract.variances import RefitsVariances, Variances
from linfit.design.design import Design
from linfit.inference.variances import LIMITS, variances_of
from linfit.report.result import Result


def _replace_limits(result: Result, limits: Array, notes: Sequence[str]) -> Result:
    result.table[["lower", "upper"]] = limits
    result.notes = [*without(result.notes, LIMITS), *notes]
    return result


def with_bootstrap_limits(
    result: Result, solutions: Sequence[Solution | None], rows: Callable[[Variances], Variances], alpha: float
) -> Result:
    """Percentile limits. `rows` picks the table's rows from the parameters of a run."""
    draws = np.array([rows(own.variances).values for own in solutions if own and own.variances])
    notes: list[str] = [Note(f"The limits are percentiles of {len(draws):,} parametric bootstrap runs.", LIMITS)]
    if failed := len(solutions) - len(draws):
        text = f"{failed:,} of the {len(solutions):,} runs did not converge, and are left out."
        notes.append(Caveat(text) if failed > 0.05 * len(solutions) else text)
    if len(draws) * alpha < 10:
        notes.append(Caveat(f"So few runs give rough limits. Give runs={np.ceil(50 / alpha):.0f} or more."))
    limits = np.full((len(result.table), 2), np.nan)
    for row, values in enumerate(draws.T):
        if np.isfinite(values).any() and values.min() != values.max():
            limits[row] = np.nanquantile(values, [alpha / 2, 1 - alpha / 2])
    return _replace_limits(result, limits, notes)


def with_profile_limits(
    result: Result, fit: Fit, design: Design, estimator: Estimator, alpha: float, executor: Executor | None
) -> Result:
    """The values at which −2 log L, minimized over all else, has risen by the 1 − α point of χ² on 1 df."""
    found = variances_of(fit)
    if not isinstance(estimator, RefitsVariances) or fit.solution.likelihood is None:
        raise LinfitError("Profile limits of variances are for models fitted by REML or ML. Use limits='bootstrap'.")
    if not fit.solution.stats["converged"]:
        raise LinfitError("The fit did not converge, so its likelihood has no profile. Simplify the model.")
    labels = list(result.table.index)
    rows = [
        row
        for row, label in enumerate(labels)
        if label in found.labels and label not in found.held and np.isfinite(result.table["variance"].iloc[row])
    ]
    tasks = [(found.labels.index(labels[row]), side) for row in rows for side in (-1, 1)]
    search = partial(estimator.profile_limit, design, found, float(-special.ndtri(alpha / 2)))
    limits = np.full((len(labels), 2), np.nan)
    limits[rows] = np.reshape(run_all(search, tasks, executor, "Profiling the likelihood"), (-1, 2))
    kind = "REML" if fit.solution.likelihood.restricted else "ML"
    notes: list[str] = [Note(f"The limits are from the profile of the {kind} likelihood.", LIMITS)]
    if others := listed(label for label in labels if label not in found.labels):
        notes.append(f"Not a parameter, and so without profile limits: {others}. limits='bootstrap' covers every row.")
    if failed := listed(labels[row] for row in rows if np.isnan(limits[row]).any()):
        notes.append(Caveat(f"Fits along the profile of {failed} did not converge, so a limit is missing."))
    return _replace_limits(result, limits, notes)
