"""How many BLAS threads the work on a design gains from."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from linfit._base.threads import one_thread
from linfit.contract.solution import Fit
from linfit.design.layout import Layout

P = ParamSpec("P")
R = TypeVar("R")

_TINY = 5_000  # rows times columns, below which BLAS starts no thread
_LARGE = 2_500  # the side of a dense matrix that gains from threads


def threads_for(layout: Layout) -> AbstractContextManager[Any]:
    """A context with as many BLAS threads as work on this design gains from."""
    sizes = sorted(len(term.cells) * len(term.slopes) for term in layout.random)
    dense = layout.size + sum(sizes[:-1])
    if layout.n * (dense + 1) < _TINY or dense > _LARGE:
        return nullcontext()
    return one_thread()


def on_suitable_threads(function: Callable[Concatenate[Fit, P], R]) -> Callable[Concatenate[Fit, P], R]:
    """Run a function of a fit under `threads_for`."""

    @wraps(function)
    def limited(fit: Fit, /, *args: P.args, **options: P.kwargs) -> R:
        with threads_for(fit.layout):
            return function(fit, *args, **options)

    return limited
