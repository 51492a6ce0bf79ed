import io
import signal
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import pytest

from linfit._base import parallel
from linfit._base.parallel import Progress, run_all


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def long_work(monkeypatch):
    monkeypatch.setattr(parallel, "QUIET_SECONDS", 0)
    monkeypatch.setattr(parallel, "REFRESH_SECONDS", 0)


def shown_by(work, monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stream)
    work()
    return stream.getvalue()


def four_tasks():
    assert run_all(abs, [-1, 2, -3, 4], None, "Working") == [1, 2, 3, 4]


def test_short_work_is_quiet(monkeypatch):
    assert shown_by(four_tasks, monkeypatch, Terminal()) == ""


def test_piped_work_is_quiet(long_work, monkeypatch):
    assert shown_by(four_tasks, monkeypatch, io.StringIO()) == ""


def test_a_terminal_gets_a_bar_that_is_erased(long_work, monkeypatch):
    *bars, last = filter(None, shown_by(four_tasks, monkeypatch, Terminal()).split("\r"))
    assert bars[1].startswith("Working:  50% |#") and "2/4" in bars[1]
    assert last == " " * len(bars[-1])


def test_only_the_outermost_work_is_shown(long_work, monkeypatch):
    def work():
        with Progress("Outer") as outer:
            outer.advance()
            with Progress("Inner", 3) as inner:
                inner.advance()

    text = shown_by(work, monkeypatch, Terminal())
    assert text.count("Outer: step 1") == 2 and "Inner" not in text


def test_a_notebook_gets_html_without_widgets(long_work, monkeypatch):
    shown = []
    handle = types.SimpleNamespace(update=lambda bundle, raw: shown.append(bundle["text/html"]))
    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=lambda *_, **__: handle))
    run_all(abs, [1, 2], None, "a < b")
    assert shown[0].startswith('<progress value="1" max="2"></progress> a &lt; b') and shown[-1] == ""


def test_results_keep_the_order_of_the_tasks():
    second_done = threading.Event()

    def task(number):
        second_done.set() if number else second_done.wait(10)
        return number

    with ThreadPoolExecutor(2) as pool:
        assert run_all(task, [0, 1], pool, "Working") == [0, 1]


def test_ctrl_c_cancels_what_has_not_started():
    started, release = [], threading.Event()

    def task(number):
        started.append(number)
        release.wait(10)

    class Interrupted(ThreadPoolExecutor):
        def submit(self, function, *args):
            future = super().submit(function, *args)
            if args == (49,):
                threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
            return future

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with Interrupted(1) as pool:
        try:
            with pytest.raises(KeyboardInterrupt):
                run_all(task, range(50), pool, "Working")
        finally:
            signal.signal(signal.SIGINT, previous)
            release.set()
        assert pool.submit(abs, -1).result() == 1
    assert started == [0]


@pytest.mark.parametrize("more", [{}, {"isatty": lambda: True}])
def test_a_stream_that_only_writes_does_not_stop_the_work(long_work, monkeypatch, more):
    written = []
    monkeypatch.setattr(sys, "stderr", types.SimpleNamespace(write=written.append, **more))
    four_tasks()
    assert bool(written) == bool(more)
