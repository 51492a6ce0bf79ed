"""Simulated responses for a design, and power by simulation."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from linfit._base import memory
from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_alpha, kept_warnings, listed
from linfit._base.parallel import run_all
from linfit.contract.solution import Fit
from linfit.design.design import Design
from linfit.estimators.glm.estimator import GLM
from linfit.estimators.glmm.estimator import GLMM
from linfit.inference.anova import ROMAN, anova, tested_terms
from linfit.planning.analytic import checked_type, design_notes
from linfit.report.result import Result
from linfit.simulation.arguments import check_count, chosen_seed
from linfit.simulation.covariances import read_variances
from linfit.simulation.families import SPREADS, FamilyNoise, linear_predictor
from linfit.simulation.sampling import NormalNoise, Sampler, check_single_rows, random_parts, stream
from linfit.simulation.study import Study, columns_of, plan_study, with_response
from linfit.simulation.true_means import mean_values

_FITS_IN_A_TASK = 20
_DRAWS_IN_A_TASK = 200
_COVERAGE = 0.95


def _sampler(study: Study, design: Design, variances: Any) -> Sampler:
    check_single_rows(design)
    if not isinstance(estimator := study.estimator, GLM | GLMM):
        truth = read_variances(variances, design)
        return Sampler(design.response, random_parts(design, truth.random), NormalNoise(design, truth.residual))
    if estimator.event is not None:
        raise LinfitError("In a simulation the event is 1, and mean= is its probability. Leave out event=.")
    truth = read_variances(variances, design, list(SPREADS.get(str(estimator.family), ())[:1]))
    noise = FamilyNoise(design, estimator, float(truth.residual[0]) if len(truth.residual) else np.nan)
    return Sampler(linear_predictor(design, estimator), random_parts(design, truth.random), noise)


def _batches(runs: int, size: int) -> list[range]:
    return [range(start, min(start + size, runs)) for start in range(0, runs, size)]


def _draw(sampler: Sampler, seed: int, runs: range) -> Array:
    return np.array([sampler.draw(seed, run) for run in runs])


def responses(
    sampler: Sampler, design: Design, name: str, runs: int | None, seed: int | None, executor: Executor | None
) -> pd.Series | pd.DataFrame:
    """One run as a Series, or several as a frame, on all rows of the data."""
    count = 1 if runs is None else check_count("runs", runs)
    seed = chosen_seed(seed)
    memory.require(24.0 * count * len(design.index), f"The cause is the {count:,} runs. Simulate fewer at a time.")
    drawn = run_all(partial(_draw, sampler, seed), _batches(count, _DRAWS_IN_A_TASK), executor, "Simulating")
    frame = pd.DataFrame(design.spread(np.concatenate(drawn).T), design.index, pd.RangeIndex(1, count + 1, name="run"))
    result = frame[1].rename(name) if runs is None else frame
    result.attrs["seed"] = seed
    return result


def simulate(
    formula: str,
    design: Any,
    mean: Any,
    variances: Any = None,
    *,
    runs: int | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    **fit_options: Any,
) -> pd.Series | pd.DataFrame:
    """Draw responses for a design: the mean, plus new random effects and residuals.

    Parameters
    ----------
    formula, design, mean, variances, **fit_options
        As for `power`. With `family=`, the mean is on the scale of the response (a probability, or a rate) where
        random effects and the offset are 0, and the variances of random terms are on the scale of the link. The
        gamma family also takes a "dispersion" in `variances`, and the negative binomial a "theta".
    runs : int, optional
        The number of sets of responses.
    seed : int, optional
        The same seed gives the same responses. By default a new one is drawn; either is kept in `.attrs["seed"]`.
    executor : concurrent.futures.Executor, optional
        Where to run. The results do not depend on it.

    Returns
    -------
    pandas.Series, or with `runs` a pandas.DataFrame with a column per run
        On the design's index, and on the scale of the formula's left side: for `log(y) ~ A` they are logarithms.

    Examples
    --------
    >>> from linfit import planning
    >>> field = planning.randomized_blocks(["A", "B"], blocks=3, seed=1)
    >>> variances = {"block": 4, "Residual": 1}
    >>> field["y"] = planning.simulate("y ~ treatment + (1 | block)", field, {"treatment": [10, 12]}, variances, seed=2)
    """
    columns = columns_of(design)
    study = plan_study(formula, columns, mean, fit_options)
    built = study.design(columns.frame, mean_values(mean, columns))
    return responses(_sampler(study, built, variances), built, study.response, runs, seed, executor)


@dataclass(frozen=True, eq=False)
class _Outcome:
    """The p-value of each term in one run, or why there is none."""

    p: dict[str, float]
    kind: int | None = None
    failure: str = ""
    caveats: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class _Experiment:
    """All that a worker needs. It holds no function of the user's but those of the formula, so that it pickles."""

    study: Study
    variances: Any
    kind: int | None
    seed: int

    def repeat(self, design: Design, sampler: Sampler, runs: range) -> list[_Outcome]:
        return [self._analyse(design, sampler, run) for run in runs]

    def randomize(self, plans: Sequence[tuple[int, pd.DataFrame, Array]]) -> list[_Outcome]:
        token, outcomes = kept_warnings.set([]), []  # the first design's warnings have been issued already
        try:
            for run, frame, means in plans:
                design = self.study.design(frame, means)
                outcomes.append(self._analyse(design, _sampler(self.study, design, self.variances), run))
        finally:
            kept_warnings.reset(token)
        return outcomes

    def _analyse(self, design: Design, sampler: Sampler, run: int) -> _Outcome:
        drawn = with_response(design, sampler.draw(self.seed, run))
        try:
            solution = self.study.estimator.fit(drawn)
        except LinfitError as error:
            return _Outcome({}, failure=str(error))
        if not solution.stats.get("converged", True):
            return _Outcome({}, failure="The fit did not converge.")
        kind = self.kind or solution.default_type
        fit = Fit(drawn.layout, drawn.span, solution)
        tested = anova(fit, kind).table["p"].iloc[: len(tested_terms(fit))]
        return _Outcome(dict(zip(tested.index, tested.tolist(), strict=True)), kind, caveats=solution.caveats)


def simulated_power(
    formula: str,
    design: Any,
    mean: Any,
    variances: Any = None,
    *,
    runs: int = 1000,
    seed: int | None = None,
    alpha: float = 0.05,
    type: int | None = None,
    executor: Executor | None = None,
    **fit_options: Any,
) -> Result:
    """Power as the share of simulated experiments, each fitted as `fit` would, in which a term is significant.

    Parameters
    ----------
    formula, mean, variances, alpha, type, **fit_options
        As for `power` and `simulate`. Families and options for which `power` has no formula work too.
    design : frame or function
        A function takes a seed and returns a design. Each run is then randomized afresh.
    runs : int
        The number of experiments.
    seed : int, optional
        By default a new one is drawn. The notes give it.
    executor : concurrent.futures.Executor, optional
        Where to run. The results do not depend on it, or on its number of workers.

    Returns
    -------
    Result
        A row per term: `power se lower upper significant failed runs`. The limits are Clopper and Pearson's, at 95%.
        A run that gives no test is counted in `failed`, and as not significant.
    """
    runs = check_count("runs", runs)
    seed = chosen_seed(seed)
    alpha = check_alpha(alpha)

    def plan(run: int) -> tuple[int, pd.DataFrame, Array]:
        columns = columns_of(design(int(stream(seed, run, 0).generate_state(1)[0])) if callable(design) else design)
        return run, columns.frame, mean_values(mean, columns)

    _, frame, means = start = plan(0)
    study = plan_study(formula, columns_of(frame), mean, fit_options)
    first = study.design(frame, means)
    if not any(term.variables for term in first.layout.terms):
        raise LinfitError("The formula has no fixed term to test. Add one.")
    sampler = _sampler(study, first, variances)
    batches = _batches(runs, _FITS_IN_A_TASK)
    experiment = _Experiment(study, variances, checked_type(type), seed)
    if callable(design):
        tasks = [[plan(run) if run else start for run in batch] for batch in batches]
        done = run_all(experiment.randomize, tasks, executor, "Simulating")
    else:
        done = run_all(partial(experiment.repeat, first, sampler), batches, executor, "Simulating")
    notes = [
        f"Seed {seed}.",
        "Each run has a randomization of its own." * callable(design),
        *design_notes(first.layout),
    ]
    return _summary([outcome for batch in done for outcome in batch], alpha, notes)


def _summary(outcomes: list[_Outcome], alpha: float, notes: list[str]) -> Result:
    runs = len(outcomes)
    failures = [outcome.failure for outcome in outcomes if outcome.failure]
    if len(failures) == runs:
        raise LinfitError(f"None of the {runs:,} simulated experiments could be fitted. {failures[0]}")
    p = pd.DataFrame([outcome.p for outcome in outcomes], dtype=float)
    significant = (p <= alpha).sum().to_numpy()
    failed = p.isna().sum().to_numpy()
    share = significant / runs
    tail = (1 - _COVERAGE) / 2
    table = pd.DataFrame(
        {
            "power": share,
            "se": np.sqrt(share * (1 - share) / runs),
            "lower": np.where(
                significant > 0, special.betaincinv(significant.clip(1), runs - significant + 1, tail), 0
            ),
            "upper": np.where(
                significant < runs, special.betaincinv(significant + 1, (runs - significant).clip(1), 1 - tail), 1
            ),
        },
        index=list(p.columns),
    )
    table.loc[failed == runs] = np.nan
    kind = next(outcome.kind for outcome in outcomes if outcome.kind)
    heading = f"Type {ROMAN[kind]} tests at alpha = {alpha:g}. The limits are {_COVERAGE:.0%} Monte Carlo limits."
    if (failed == runs).any():
        notes.append(f"No run gave a test of {listed(p.columns[failed == runs])}.")
    if ((failed > 0) & (failed < runs)).any():
        notes.append(f"A run that failed to give a test counts as not significant. {''.join(failures[:1])}".strip())
    if doubted := [outcome.caveats[0] for outcome in outcomes if outcome.caveats]:
        notes.append(f"{len(doubted):,} of the fits had a warning. The first: {doubted[0]}")
    table = table.assign(significant=significant, failed=failed, runs=runs)
    return Result("Power by simulation", table, [heading, *notes])
