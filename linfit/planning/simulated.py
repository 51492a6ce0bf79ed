"""Simulated responses for a design, and power by simulation."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.arrays import Array, Data
from linfit._base.errors import LinfitError, check_alpha, listed, warn
from linfit._base.notes import Caveat
from linfit._base.parallel import run_all
from linfit.contract.estimator import options_of
from linfit.contract.solution import Fit, Solution
from linfit.design.columns import Columns
from linfit.design.design import Design
from linfit.design.hypotheses import ROMAN
from linfit.inference.anova import ratio_anova, term_tests, tested_terms, tests_columns
from linfit.planning.analytic import design_notes, warned_result
from linfit.report.result import Result
from linfit.simulation.arguments import check_count, checked_type, chosen_seed
from linfit.simulation.covariances import Variances, read_variances
from linfit.simulation.runs import batches, draw, fit_each, is_converged, responses, unwarned
from linfit.simulation.sampling import NormalNoise, Sampler, check_drawable, random_parts, stream
from linfit.simulation.study import Study, columns_of, plan_study, with_response
from linfit.simulation.true_means import Mean, listed_effects, mean_values

_COVERAGE = 0.95
_FEW_FAILURES = 0.02  # of the runs


def _sampler(study: Study, design: Design, variances: Variances) -> Sampler:
    distribution = study.estimator.distribution()
    check_drawable(design, distribution)
    if distribution.family is None:
        truth = read_variances(variances, design, study.estimator)
        noise = NormalNoise(design, truth.model, truth.theta)
        return Sampler(design.response, random_parts(design, truth.model, truth.theta), noise)
    if options_of(study.estimator).get("event") is not None:
        raise LinfitError("In a simulation the event is 1, and mean= is its probability. Leave out event=.")
    truth = read_variances(variances, design, study.estimator, distribution.spread[:1] if distribution.spread else ())
    draws = distribution.noise(design, float(truth.theta[-1]) if distribution.spread else np.nan)
    return Sampler(distribution.linear_predictor(design), random_parts(design, truth.model, truth.theta), draws)


def simulate(
    formula: str,
    design: Data,
    mean: Mean,
    variances: Variances = None,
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
    built = study.design(columns.frame, mean_values(mean, columns, study))
    for note in listed_effects(mean, columns, study):
        if isinstance(note, Caveat):
            warn(note)
    sampler = _sampler(study, built, variances)
    if built.layout.offset is not None:
        sampler = replace(sampler, centre=sampler.centre + built.rows.extra_numbers[built.layout.offset])
    return responses(sampler, built, study.response, runs, seed, executor)


@dataclass(frozen=True, eq=False)
class _Outcome:
    """The p-value of each term in one run, or why there is none."""

    p: dict[str, float]
    kind: int | None = None
    failure: str = ""
    caveats: tuple[str, ...] = ()
    by_ratio: bool = False


@dataclass(frozen=True, eq=False)
class _Experiment:
    """All that a worker needs. It holds no function of the user's but those of the formula, so that it pickles."""

    study: Study
    variances: Variances
    kind: int | None
    seed: int

    def repeat(self, design: Design, sampler: Sampler, runs: range) -> list[_Outcome]:
        drawn = draw(sampler, self.seed, runs)
        with unwarned():
            solutions = fit_each(self.study.estimator, design, drawn)
            return [self._tested(design, *pair) for pair in zip(drawn, solutions, strict=True)]

    def randomize(self, plans: Sequence[tuple[int, pd.DataFrame, Array]]) -> list[_Outcome]:
        outcomes = []
        with unwarned():  # the first design's warnings have been issued already
            for run, frame, means in plans:
                design = self.study.design(frame, means)
                outcomes += self.repeat(design, _sampler(self.study, design, self.variances), range(run, run + 1))
        return outcomes

    def _tested(self, design: Design, response: Array, solution: Solution | str) -> _Outcome:
        if isinstance(solution, str):
            return _Outcome({}, failure=solution)
        if not is_converged(solution):
            return _Outcome({}, failure="The fit did not converge.")
        kind = self.kind or solution.default_type
        fit = Fit(design.layout, design.span, solution)
        tests, labels, undetermined = term_tests(fit, kind)
        p = dict(zip(labels[: len(tested_terms(fit))], tests_columns(tests)["p"].tolist(), strict=False))
        by_ratio = False
        if undetermined:
            # Separation is the strongest evidence of an effect, yet it leaves no Wald test.
            with suppress(LinfitError):
                ratios = self.study.estimator.ratio_tests(with_response(design, response), solution, kind)
                p |= ratio_anova(fit, kind, ratios).table["p"][undetermined].to_dict()
                by_ratio = True
        return _Outcome(p, kind, "", solution.caveats, by_ratio)


def simulated_power(
    formula: str,
    design: Data,
    mean: Mean,
    variances: Variances = None,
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
        A run that gives no test is counted in `failed`, and as not significant. Where separation leaves no Wald
        test, the likelihood-ratio test decides.

    Examples
    --------
    >>> from linfit import planning
    >>> trial = {"arm": ["drug", "placebo"] * 30}
    >>> cured = {"arm": {"drug": 0.7, "placebo": 0.3}}
    >>> result = planning.simulated_power("cured ~ arm", trial, cured, family="binomial", runs=40, seed=1)
    >>> int(result.table.loc["arm", "runs"])
    40
    """
    runs = check_count("runs", runs)
    seed = chosen_seed(seed)
    alpha = check_alpha(alpha)

    def layout_of(run: int) -> Columns:
        return columns_of(design(int(stream(seed, run, 0).generate_state(1)[0])) if callable(design) else design)

    def plan(run: int, columns: Columns) -> tuple[int, pd.DataFrame, Array]:
        return run, columns.frame, mean_values(mean, columns, study)

    columns = layout_of(0)
    study = plan_study(formula, columns, mean, fit_options)
    _, frame, means = start = plan(0, columns)
    first = study.design(frame, means)
    if not any(term.variables for term in first.layout.terms):
        raise LinfitError("The formula has no fixed term to test. Add one.")
    sampler = _sampler(study, first, variances)
    groups = batches(runs, len(first.rows))
    experiment = _Experiment(study, variances, checked_type(type), seed)
    if callable(design):
        tasks = [[plan(run, layout_of(run)) if run else start for run in batch] for batch in groups]
        done = run_all(experiment.randomize, tasks, executor, "Simulating")
    else:
        done = run_all(partial(experiment.repeat, first, sampler), groups, executor, "Simulating")
    notes = [
        f"Seed {seed}.",
        "Each run has a randomization of its own." if callable(design) else "",
        *listed_effects(mean, columns, study),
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
    if most := failed[failed < runs].max(initial=0):
        note = f"{most:,} runs failed to give a test, and count as not significant. {''.join(failures[:1])}".strip()
        notes.append(Caveat(note, "failed runs") if most > _FEW_FAILURES * runs else note)
    if separated := sum(outcome.by_ratio for outcome in outcomes):
        notes.append(
            f"{separated:,} runs had no finite estimate (separation), and so no Wald test. They were judged by the "
            "likelihood-ratio test, as anova(test='lr') gives it."
        )
    if doubted := [outcome.caveats[0] for outcome in outcomes if outcome.caveats and not outcome.by_ratio]:
        notes.append(f"{len(doubted):,} of the fits had a warning. The first: {doubted[0]}")
    table = table.assign(significant=significant, failed=failed, runs=runs)
    return warned_result("Power by simulation", table, [heading, *notes], (), level=_COVERAGE)
