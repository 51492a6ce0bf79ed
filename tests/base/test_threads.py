from concurrent.futures import ThreadPoolExecutor

from dense_reference import trial
from threadpoolctl import threadpool_info, threadpool_limits

import linfit
from linfit._base import threads


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_a_fit_runs_on_one_thread_and_leaves_the_setting_as_it_was(monkeypatch):
    monkeypatch.setattr(threads, "_ALREADY_ONE", False)
    seen = []

    class Spy(linfit.OLS):
        def fit(self, design):
            seen.append(blas_threads())
            return super().fit(design)

    data = trial(0, subjects=60)
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with ThreadPoolExecutor(4) as pool:
            linfit.fit_by("y ~ C(s)", data, responses=["y", "x", "w"], executor=pool, method=Spy())
        linfit.fit("y ~ C(s)", data, Spy()).anova()
        assert blas_threads() == before
    assert seen == [before and {1}] * 4
