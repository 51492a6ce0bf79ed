"""Many runs of one design: their responses, and their fits."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np
import pandas as pd

from linfit._base import memory
from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, kept_warnings
from linfit._base.parallel import run_all
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Solution
from linfit.design.block import Block
from linfit.design.design import Design
from linfit.simulation.arguments import check_count, chosen_seed
from linfit.simulation.sampling import Sampler
from linfit.simulation.study import with_response

_RUNS_IN_A_TASK = 200
_VALUES_IN_A_TASK = 200_000


def batches(runs: int, rows: int) -> list[range]:
    """They depend on the design alone, so no result depends on the executor."""
    size = min(_RUNS_IN_A_TASK, max(1, _VALUES_IN_A_TASK // rows), max(20, runs // 8))
    return [range(start, min(start + size, runs)) for start in range(0, runs, size)]


def draw(sampler: Sampler, seed: int, runs: range) -> Array:
    return np.array([sampler.draw(seed, run) for run in runs])


def responses(
    sampler: Sampler, design: Design, name: str, runs: int | None, seed: int | None, executor: Executor | None
) -> pd.Series | pd.DataFrame:
    """One run as a Series, or several as a frame, on all rows of the data."""
    count = 1 if runs is None else check_count("runs", runs)
    seed = chosen_seed(seed)
    memory.require(24.0 * count * len(design.index), f"The cause is the {count:,} runs. Simulate fewer at a time.")
    drawn = run_all(partial(draw, sampler, seed), batches(count, len(design.rows)), executor, "Simulating")
    frame = pd.DataFrame(design.spread(np.concatenate(drawn).T), design.index, pd.RangeIndex(1, count + 1, name="run"))
    result = frame[1].rename(name) if runs is None else frame
    result.attrs["seed"] = seed
    return result


@contextmanager
def unwarned() -> Iterator[None]:
    """The warnings of single runs are counted from their caveats."""
    token = kept_warnings.set([])
    try:
        yield
    finally:
        kept_warnings.reset(token)


def fit_each(estimator: Estimator, design: Design, drawn: Array) -> list[Solution | str]:
    """The solution for each row of responses, or why there is none."""
    found: dict[int, Solution | str] = {}
    block, members = Block.drawn(design, drawn) if len(drawn) > 1 else (None, [])
    if block is not None:
        with suppress(LinfitError):  # the single fits then tell which run failed
            found |= zip(members, estimator.fit_block(block), strict=True)
    for run, response in enumerate(drawn):
        if run not in found:
            try:
                found[run] = estimator.fit(with_response(design, response))
            except LinfitError as error:
                found[run] = str(error)
    return [found[run] for run in range(len(drawn))]


def is_converged(solution: Solution) -> bool:
    return bool(solution.stats.get("converged", True))
