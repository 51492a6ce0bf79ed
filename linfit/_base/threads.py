"""One BLAS thread for work of middle size.

NumPy and SciPy each bring a pool of threads that spin while they wait. Many factorizations of a few hundred rows,
alternating between the pools, then run many times slower than on one thread.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from linfit.contract.solution import Fit
from linfit.design.layout import Layout

P = ParamSpec("P")
R = TypeVar("R")

_ALREADY_ONE = all(os.environ.get(f"{name}_NUM_THREADS") == "1" for name in ("OPENBLAS", "OMP", "MKL"))
_TINY = 5_000  # rows times columns, below which BLAS starts no thread
_LARGE = 2_500  # the side of a dense matrix that gains from threads


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def one_thread() -> AbstractContextManager[Any]:
    """The limit is global to the process, so only the main thread sets it and puts it back."""
    if _ALREADY_ONE or threading.current_thread() is not threading.main_thread():
        return nullcontext()
    return _libraries().limit(limits=1)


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
