"""Sorting and re-centring survive a real kill and a lost worker. covariance/ has the pass's."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
from distributed import Client, LocalCluster

from oe_framework import assign, read_particles
from oe_framework.refinement import streaming
from oe_framework.refinement.sorter import BATCH

# `oe`, with a checkpoint after every task, and a kill when it comes to sort its third.
DOOMED = """
import itertools, os, signal, sys
from oe_framework.cli import main
from oe_framework.refinement.sorter import Sorter
from oe_framework.runtime import checkpoint

checkpoint.CHECKPOINT_SECONDS, checkpoint._SAVING_SHARE = 0.0, float("inf")
place, calls = Sorter.__call__, itertools.count(1)

def dying(sorter, particles):
    if next(calls) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return place(sorter, particles)

Sorter.__call__ = dying
main(sys.argv[1:])
"""


def killed(*arguments):
    command = [sys.executable, "-c", DOOMED, *map(str, arguments), "--threads", "1"]
    return subprocess.run(command, capture_output=True).returncode == -signal.SIGKILL


@attrs.frozen
class KillsOneWorker:
    """Images whose first reader, other than the test itself, dies."""

    images: object
    marker: Path
    spared: int

    def read(self, rows):
        if os.getpid() != self.spared and not self.marker.exists():
            self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return self.images.read(rows)

    def subset(self, rows):
        return attrs.evolve(self, images=self.images.subset(rows))

    def storage_order(self, rows):
        return self.images.storage_order(rows)

    def ids(self, rows):
        return self.images.ids(rows)

    def identity(self):
        return self.images.identity()


def test_a_killed_sorting_resumes(oe, mixed, tmp_path):
    call = "assign", mixed.folder / "run", "-o"
    assert killed(*call, tmp_path / "resumed.star")
    status, out, _ = oe(*call, tmp_path / "resumed.star")
    assert status == 0 and f"Resuming after {2 * BATCH} images" in out
    assert oe(*call, tmp_path / "whole.star")[0] == 0
    assert (tmp_path / "resumed.star").read_text() == (tmp_path / "whole.star").read_text()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["resumed.star", "whole.star"]


def test_a_killed_recentring_resumes_and_keeps_the_pass(oe, mixed, data, tmp_path):
    files = mixed.folder / "p.star", data / "homolog.mrc"
    call = "reconstruct", *files, "--symmetry", "C4", "--resolution", 14, "--recentre", "-o"
    assert killed(*call, tmp_path / "resumed")
    status, out, _ = oe(*call, tmp_path / "resumed")
    assert status == 0
    assert "Resuming after 1400 images" in out and f"Resuming after {2 * BATCH} images" in out
    assert oe(*call, tmp_path / "whole")[0] == 0
    resumed, whole = (tmp_path / name / "recentred.star" for name in ("resumed", "whole"))
    assert resumed.read_text() == whole.read_text()
    assert not (tmp_path / "resumed/checkpoint.npz").exists()


def test_sorting_survives_a_lost_worker(mixed, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "_REMOTE_BATCHES", 1)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent))
    expected = assign(mixed.folder / "run")
    particles = read_particles(mixed.folder / "p.star")
    source = KillsOneWorker(particles.source, tmp_path / "died", os.getpid())
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as cluster,
        Client(cluster) as client,
    ):
        found = assign(
            mixed.folder / "run", attrs.evolve(particles, source=source), executor=client
        )
    assert source.marker.exists()
    assert np.array_equal(found.classes, expected.classes)
    assert np.array_equal(found.particles.angles_degrees, expected.particles.angles_degrees)
