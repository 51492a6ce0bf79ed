"""Many independent tasks, here or on an executor, with a progress bar when they take long."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import nullcontext, suppress
from contextvars import ContextVar
from html import escape
from time import monotonic
from typing import Self, TypeVar, cast

from linfit._base.errors import LinfitError
from linfit._base.threads import one_thread

T = TypeVar("T")
R = TypeVar("R")

QUIET_SECONDS = 2.0
REFRESH_SECONDS = 0.2
_outermost: ContextVar[Progress | None] = ContextVar("outermost", default=None)


class Progress:
    """A context for long work of `total` steps, or of unknown length. It costs microseconds until a bar is due.

    Only the outermost one is shown, and only if someone is watching: in a terminal or a notebook.
    """

    def __init__(self, description: str, total: int | None = None) -> None:
        self.description = description
        self.total = total
        self.done = 0
        self._started = monotonic()
        self._due = self._started + QUIET_SECONDS
        self._screen: _Terminal | _Notebook | None = None

    def __enter__(self) -> Self:
        self._shown = _outermost.get() or self
        self._token = _outermost.set(self._shown)
        return self

    def __exit__(self, *_: object) -> None:
        _outermost.reset(self._token)
        if self._screen is not None:
            self._screen.erase()

    def advance(self, steps: int = 1) -> None:
        """Count finished steps. With 0, only keep the clock going."""
        self.done += steps
        if monotonic() >= self._shown._due:
            self._shown._draw()

    def _draw(self) -> None:
        self._screen = self._screen or _watched_screen()
        self._due = monotonic() + (REFRESH_SECONDS if self._screen else float("inf"))
        if self._screen is not None:
            self._screen.draw(self)

    def text(self, bar: str, **options: object) -> str:
        from tqdm import tqdm

        known = f"{{desc}}: {{percentage:3.0f}}% {bar}{{n_fmt}}/{{total_fmt}} [{{elapsed}}, {{remaining}} left]"
        layout = known if self.total else "{desc}: step {n_fmt} [{elapsed}]"
        elapsed = monotonic() - self._started
        return str(
            tqdm.format_meter(self.done, self.total, elapsed, prefix=self.description, bar_format=layout, **options)
        )


class _Terminal:
    def __init__(self) -> None:
        self._stream = sys.stderr
        self._width = 0

    def draw(self, progress: Progress) -> None:
        from shutil import get_terminal_size

        plain = "utf" not in str(getattr(self._stream, "encoding", "")).lower()
        self._write(progress.text("|{bar}| ", ncols=min(100, get_terminal_size().columns - 1), ascii=plain))

    def erase(self) -> None:
        self._write("")

    def _write(self, line: str) -> None:
        with suppress(AttributeError, OSError, ValueError):  # no bar is worth the loss of the work
            self._stream.write(f"\r{line.ljust(self._width)}\r")
            self._stream.flush()
        self._width = len(line)


class _Notebook:
    """HTML's own progress element, which needs no widgets."""

    def __init__(self) -> None:
        self._output = sys.modules["IPython.display"].display({"text/plain": ""}, raw=True, display_id=True)

    def draw(self, progress: Progress) -> None:
        text = progress.text("")
        share = f' value="{progress.done}" max="{progress.total}"' if progress.total else ""
        self._output.update({"text/plain": text, "text/html": f"<progress{share}></progress> {escape(text)}"}, raw=True)

    def erase(self) -> None:
        self._output.update({"text/plain": "", "text/html": ""}, raw=True)


def _watched_screen() -> _Terminal | _Notebook | None:
    from multiprocessing import parent_process

    if threading.current_thread() is not threading.main_thread() or parent_process() is not None:
        return None
    if "IPython.display" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel"):
        return _Notebook()
    with suppress(AttributeError, OSError, ValueError):  # a logger in place of stderr may only write
        if sys.stderr.isatty():
            return _Terminal()
    return None


def check_executor(executor: object) -> Executor | None:
    """Return the executor, or the one of a Dask client."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise LinfitError(
            f"executor= takes a running concurrent.futures executor, such as ProcessPoolExecutor(4), not {executor!r}."
        )
    return cast(Executor | None, executor)


def run_all(function: Callable[[T], R], tasks: Sequence[T], executor: Executor | None, description: str) -> list[R]:
    """The result of each task, in order. For a process pool, `function` and the tasks must be picklable.

    An error or Ctrl-C cancels the tasks that have not started, and leaves the executor fit for use.
    """
    executor = check_executor(executor)
    results = []
    blas = one_thread() if isinstance(executor, ThreadPoolExecutor) else nullcontext()
    with blas, Progress(description, len(tasks)) as progress:
        if executor is None:
            for task in tasks:
                results.append(function(task))
                progress.advance()
            return results
        futures: list[Future[R]] = []
        try:
            for task in tasks:
                futures.append(executor.submit(function, task))
                progress.advance(0)
            for future in futures:
                # Short waits keep the clock going, and let Ctrl-C through on Windows.
                while not future.done():
                    with suppress(TimeoutError):
                        future.exception(REFRESH_SECONDS)
                    progress.advance(0)
                results.append(future.result())
                progress.advance()
        finally:
            for future in reversed(futures[len(results) :]):
                future.cancel()
    return results
