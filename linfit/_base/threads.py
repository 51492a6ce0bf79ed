"""One BLAS thread for work of middle size.

NumPy and SciPy each bring a pool of threads that spin while they wait. Many factorizations of a few hundred rows,
alternating between the pools, then run many times slower than on one thread.
"""

from __future__ import annotations

import os
import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

_ALREADY_ONE = all(os.environ.get(f"{name}_NUM_THREADS") == "1" for name in ("OPENBLAS", "OMP", "MKL"))


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def one_thread() -> AbstractContextManager[object]:
    """The limit is global to the process, so only the main thread sets it and puts it back."""
    if _ALREADY_ONE or threading.current_thread() is not threading.main_thread():
        return nullcontext()
    limited: AbstractContextManager[object] = _libraries().limit(limits=1)
    return limited
