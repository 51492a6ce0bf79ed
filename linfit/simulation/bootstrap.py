"""The parametric bootstrap: responses drawn from a fit, and fitted as it was."""

from __future__ import annotations

from concurrent.futures import Executor
from functools import partial

import numpy as np

from linfit._base.arrays import Array
from linfit._base.parallel import run_all
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Fit, Solution
from linfit.design.design import Design
from linfit.simulation.arguments import check_count, chosen_seed
from linfit.simulation.fitted import sampler_of
from linfit.simulation.runs import batches, draw, fit_each, is_converged, unwarned
from linfit.simulation.sampling import Sampler


def refits(
    fit: Fit, design: Design, estimator: Estimator, *, runs: int, seed: int | None, executor: Executor | None
) -> list[Solution | None]:
    """A solution for each run, in the fit's working coordinates; None where the run failed or did not converge."""
    tasks = batches(check_count("runs", runs), len(design.rows))
    sampler, _ = sampler_of(fit, estimator, design, {}, anew=True)
    done = run_all(partial(_refit, estimator, design, sampler, chosen_seed(seed)), tasks, executor, "Bootstrap")
    return [solution for batch in done for solution in batch]


def _refit(estimator: Estimator, design: Design, sampler: Sampler, seed: int, runs: range) -> list[Solution | None]:
    with unwarned():
        found = fit_each(estimator, design, _as_recorded(estimator, design, draw(sampler, seed, runs)))
    return [each if isinstance(each, Solution) and is_converged(each) else None for each in found]


def _as_recorded(estimator: Estimator, design: Design, drawn: Array) -> Array:
    """A binary draw is 1 for the event, which the data may write as any level."""
    distribution = estimator.distribution()
    if design.layout.offset is not None:  # a linear model's response is net of its offset
        drawn = drawn - design.rows.extra_numbers[design.layout.offset]
    if distribution.family != "binomial" or distribution.trials is not None:
        return drawn
    events, _ = estimator.observed(design)
    return design.response[np.where(drawn == 1, events.argmax(), events.argmin())]
