"""A real cluster of worker processes, on loopback."""

import os
import time

import pytest
from pandas.testing import assert_frame_equal

import linfit

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_fit_by_on_the_clusters_executor(client, data):
    def table(executor):
        models = linfit.fit_by("~ C(B) + (1 | lot)", data, "A", ["y", "x"], executor)
        return models.collect(lambda m: m.anova()).table

    for executor in (client.get_executor(), client):
        assert_frame_equal(table(executor), table(None), rtol=1e-12)


def test_an_error_on_a_worker_arrives_as_it_is(client, data):
    with pytest.raises(linfit.LinfitError, match=r"log\(z\) is -inf in row \d+ of partition"):
        linfit.fit("y ~ log(z)", dd.from_pandas(data, npartitions=3))


def test_the_same_answer_after_a_worker_dies(client, data, same_model, tmp_path):
    def part(number):
        # The worker that reads partition 7 in the last pass dies there, with the summaries that it holds.
        if number == 7:
            visits = len(list(tmp_path.iterdir()))
            (tmp_path / str(visits)).write_text(str(os.getpid()))
            if visits == 1:
                os._exit(1)
        time.sleep(0.01)
        return data[60 * number :][:60]

    formula = "y ~ A + x + (1 | lot)"
    frame = dd.from_map(part, range(10), meta=data.iloc[:0])
    survived = linfit.fit(formula, frame)
    readers = [int((tmp_path / str(visit)).read_text()) for visit in range(3)]
    assert os.getpid() not in readers and readers[1] != readers[2]
    assert_frame_equal(survived.coefficients().table, linfit.fit(formula, frame).coefficients().table, check_exact=True)
    same_model(survived, linfit.fit(formula, data), rtol=1e-6)
