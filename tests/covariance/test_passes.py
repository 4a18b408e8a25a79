"""Checkpoints, parts, executors and limits. Nothing here is timed."""

import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import attrs
import numpy as np
import pytest
import threadpoolctl
from helpers import gap

from oe_framework import CovarianceEstimator, InputError, Moments, Reconstructor
from oe_framework.covariance import passes
from oe_framework.runtime import memory

PLAIN = Reconstructor(resolution_angstrom=16)


@attrs.frozen
class Spy(CovarianceEstimator):
    """Calls a hook with each stretch of the pass."""

    hook: object

    def denoise(self, second_moment, noise, samples):
        return second_moment - noise

    def accumulate(self, particles, settings):
        if len(particles):
            self.hook(particles)
        return super().accumulate(particles, settings)


@attrs.frozen
class DieOnce:
    marker: Path

    def __call__(self, particles):
        if particles.numbers[0] > 1000 and not self.marker.exists():
            self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)


def assert_same(found, expected):
    assert found.count == expected.count
    np.testing.assert_array_equal(np.sort(found.fingerprints), np.sort(expected.fingerprints))
    for name in ("second", "ctf_products", "background"):
        assert gap(found.arrays()[name], expected.arrays()[name]) < 1e-6


@pytest.mark.parametrize(
    "ending", [KeyboardInterrupt, SystemExit]
)  # The second saves nothing more, like a kill.
def test_an_interrupted_pass_resumes(particles, tmp_path, monkeypatch, ending):
    monkeypatch.setattr("oe_framework.runtime.checkpoint.CHECKPOINT_SECONDS", 0.0)
    checkpoint, seen = tmp_path / "checkpoint.npz", []

    def stop(part):
        if part.numbers[0] > 1500:
            raise ending

    with pytest.raises(ending):
        attrs.evolve(PLAIN, covariance=Spy(stop)).moments(particles, checkpoint=checkpoint)
    saved, counting = (
        checkpoint.read_bytes(),
        attrs.evolve(PLAIN, covariance=Spy(lambda p: seen.append(len(p)))),
    )
    assert_same(counting.moments(particles, checkpoint=checkpoint), PLAIN.moments(particles))
    assert 0 < sum(seen) < len(particles)

    moved = attrs.evolve(particles, origins_angstrom=particles.origins_angstrom + 1)
    for reconstructor, changed in (
        (counting, moved),
        (attrs.evolve(counting, resolution_angstrom=17), particles),
    ):
        checkpoint.write_bytes(saved)
        seen.clear()
        reconstructor.moments(changed, checkpoint=checkpoint)
        assert sum(seen) == len(particles)


def test_parts_find_the_same_settings_and_merge(oe, data, tmp_path):
    star, parts = data / "particles.star", [tmp_path / f"{i}.npz" for i in (1, 2, 3)]
    for index, part in enumerate(parts, start=1):
        assert oe("moments", star, "--part", f"{index}/3", "-o", part)[0] == 0
    assert oe("merge", *parts, "-o", tmp_path / "merged.npz")[0] == 0
    assert oe("moments", star, "-o", tmp_path / "whole.npz")[0] == 0
    assert_same(Moments.load(tmp_path / "merged.npz"), Moments.load(tmp_path / "whole.npz"))
    status, _, error = oe("merge", *parts, parts[1], "-o", tmp_path / "twice.npz")
    assert status == 2 and "1000 images are in both" in error


def test_a_process_pool_gives_the_same_moments(particles):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert_same(PLAIN.moments(particles, executor=pool), PLAIN.moments(particles))


def test_a_dask_cluster_survives_a_killed_worker(oe, particles, data, tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr(passes, "_REMOTE_BATCHES", 1)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent))
    dying, expected = (
        attrs.evolve(PLAIN, covariance=Spy(DieOnce(tmp_path / "died"))),
        PLAIN.moments(particles),
    )
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        assert_same(dying.moments(particles, executor=client), expected)
        call = "moments", data / "particles.star", "--resolution", 16, "-o", tmp_path / "m.npz"
        assert oe(*call, "--scheduler", cluster.scheduler_address)[0] == 0
    assert (tmp_path / "died").exists()
    assert_same(Moments.load(tmp_path / "m.npz"), expected)


@pytest.mark.parametrize("threads", [1, 3])
def test_the_thread_count_is_obeyed(particles, threads):
    names, blas = set(), set()

    def note(_):
        names.add(threading.get_ident())
        blas.update(
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"
        )

    with threadpoolctl.threadpool_limits(4):
        attrs.evolve(PLAIN, covariance=Spy(note), threads=threads).moments(particles)
    assert 1 <= len(names) <= threads and blas == {1}


def test_a_request_that_cannot_fit_is_refused_before_any_image_is_read(
    particles, homolog, monkeypatch
):
    monkeypatch.setattr(memory, "memory_limit", lambda: 3.1e8)
    monkeypatch.setattr(type(particles.source), "read", lambda *_: pytest.fail("an image was read"))
    with pytest.raises(InputError, match=r"would need about .* GB at 11 Å.*Give --resolution \d+"):
        Reconstructor(resolution_angstrom=11, threads=1).run(particles, homolog)
