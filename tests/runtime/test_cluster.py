"""A cluster that fails gives a message, and the pass keeps what it has."""

import contextlib
import logging
import time

import pytest
from distributed import Client, LocalCluster
from helpers import gap

from oe_framework import InputError, Reconstructor
from oe_framework.covariance import passes
from oe_framework.runtime import cluster as watching

PLAIN = Reconstructor(resolution_angstrom=16)


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(watching, "POLL_SECONDS", 0.05)
    monkeypatch.setattr(watching, "WORKER_SECONDS", 0.2)
    monkeypatch.setattr(watching, "ANSWER_SECONDS", 3.0)


@contextlib.contextmanager
def local_cluster(workers, **settings):
    with LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
        **settings,
    ) as cluster:
        yield cluster


def test_a_cluster_with_no_workers_is_given_up(oe, data, tmp_path):
    with local_cluster(0) as cluster:
        call = "moments", data / "particles.star", "--resolution", 16, "-o", tmp_path / "m.npz"
        status, _, error = oe(*call, "--scheduler", cluster.scheduler_address)
    assert status == 2 and "Waiting for one" in error and "has had no workers" in error


def test_workers_that_stay_paused_are_given_up(oe, data, tmp_path):
    with local_cluster(1, memory_limit="10MB") as cluster:
        while cluster.workers[0].status.name != "paused":
            time.sleep(0.01)
        call = "moments", data / "particles.star", "--resolution", 16, "-o", tmp_path / "m.npz"
        status, _, error = oe(*call, "--scheduler", cluster.scheduler_address)
    assert status == 2 and error.count("has paused workers") == 1
    assert "every Dask worker has been short of memory" in error


def test_a_lost_scheduler_is_reported_and_the_pass_resumes(
    particles, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(passes, "_REMOTE_BATCHES", 1)
    monkeypatch.setattr(passes, "_REMOTE_WINDOW", 2)
    checkpoint, ordered_map = tmp_path / "checkpoint.npz", watching.ordered_map

    with local_cluster(1) as cluster:

        def losing_it_after_one(*arguments):
            results = ordered_map(*arguments)
            yield next(results)
            cluster.close()
            yield from results

        monkeypatch.setattr(watching, "ordered_map", losing_it_after_one)
        with (
            Client(cluster.scheduler_address, timeout=1, set_as_default=False) as client,
            pytest.raises(InputError, match=r"scheduler was lost.*checkpoint is kept"),
        ):
            PLAIN.moments(particles, executor=client, checkpoint=checkpoint)
    with caplog.at_level(logging.INFO, "oe_framework"):
        resumed = PLAIN.moments(particles, checkpoint=checkpoint)
    assert "Resuming after" in caplog.text
    assert gap(resumed.arrays()["second"], PLAIN.moments(particles).arrays()["second"]) < 1e-6
