"""Sorting every particle, from Python and from the command line."""

import json
import logging
import os
import pickle
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import attrs
import gemmi
import numpy as np
import pytest
from distributed import Client
from helpers import write_raw_mrc

from oe_framework import (
    InputError,
    Microscope,
    Particles,
    Symmetry,
    assign,
    copies_of,
    read_particles,
)
from oe_framework.maths.angles import euler_matrices
from oe_framework.refinement import streaming
from oe_framework.refinement.sorter import BATCH, Sorter
from oe_framework.runtime import cluster


@pytest.fixture(scope="module")
def assigned(mixed):
    return assign(mixed.folder / "run")


def assert_same(one, other):
    assert np.array_equal(one.classes, other.classes)
    assert np.array_equal(one.particles.angles_degrees, other.particles.angles_degrees)


def test_the_classes_are_right(assigned, mixed):
    expected = np.where(mixed.is_empty, 3, 1 + mixed.has)
    assert np.mean(assigned.classes == expected) > 0.95
    assert sum(assigned.counts()) == len(expected)


def test_the_poses_are_those_that_the_images_were_made_with(assigned, mixed):
    found, real = assigned.particles, ~mixed.is_empty
    ours, theirs = (euler_matrices(each.angles_degrees) for each in (found, mixed.truth))
    traces = np.einsum("nij,gjk,nik->ng", ours, Symmetry("C4").rotations, theirs).max(axis=1)
    assert np.median(np.degrees(np.arccos((traces[real].clip(max=3) - 1) / 2))) < 6
    errors = np.linalg.norm(found.origins_angstrom - mixed.truth.origins_angstrom, axis=1)
    assert np.median(errors[real]) < 1.5


def test_the_command_writes_them_with_every_column_of_the_input(oe, assigned, mixed, tmp_path):
    output = tmp_path / "sorted.star"
    status, out, _ = oe("assign", mixed.folder / "run", "-o", output)
    assert status == 0 and f"{assigned.counts()[1]:,} with the difference" in out
    assert [path.name for path in tmp_path.iterdir()] == ["sorted.star"]
    assert "_rlnAutopickFigureOfMerit" in output.read_text()
    bound = read_particles(output, classes=[2], data_root=mixed.folder)
    expected = assigned.particles[assigned.classes == 2]
    np.testing.assert_allclose(bound.angles_degrees, expected.angles_degrees, atol=1e-2)
    np.testing.assert_allclose(bound.origins_angstrom, expected.origins_angstrom, atol=1e-2)
    assert oe("assign", mixed.folder / "run", "-o", output)[0] == 2
    assert (
        "own input"
        in oe("assign", mixed.folder / "run", "-o", mixed.folder / "p.star", "--overwrite")[2]
    )


@pytest.fixture(scope="module")
def sorter(assigned, mixed):
    return Sorter.of(mixed.result.model, assigned.particles)


def test_what_is_sent_to_a_worker_does_not_grow_with_use(assigned, sorter):
    before = len(pickle.dumps(sorter))
    sorter(assigned.particles[:10])
    assert len(pickle.dumps(sorter)) == before


def test_a_gain_is_exact_unless_it_is_past_what_is_enough(assigned, sorter, rng):
    images = sorter.reader(assigned.particles[:200])
    poses = sorter.sampler.draw(sorter.sampler.posterior(images), None, rng).poses
    exact = sorter.test.gains(images, poses)
    enough = np.median(exact)
    quick = sorter.test.gains(images, poses, enough)
    np.testing.assert_allclose(quick.clip(max=enough), exact.clip(max=enough), atol=1e-3)
    assert (quick < exact).any()


def test_an_executor_gives_the_same(assigned, mixed, monkeypatch):
    monkeypatch.setattr(streaming, "_REMOTE_BATCHES", 1)
    with ThreadPoolExecutor(2) as pool:
        assert_same(assign(mixed.folder / "run", executor=pool), assigned)


def test_worker_processes_give_the_same_though_the_one_with_the_map_is_killed(
    assigned, mixed, monkeypatch
):
    monkeypatch.setattr(streaming, "_REMOTE_BATCHES", 1)
    monkeypatch.setattr(streaming, "_REMOTE_WINDOW", 2)
    ordered_map = cluster.ordered_map
    with Client(
        n_workers=1, threads_per_worker=1, dashboard_address=None, silence_logs=logging.CRITICAL
    ) as client:
        (victim,) = client.run(os.getpid).values()

        def killing_it_after_one(*arguments):
            results = ordered_map(*arguments)
            yield next(results)
            os.kill(victim, signal.SIGKILL)
            yield from results

        monkeypatch.setattr(cluster, "ordered_map", killing_it_after_one)
        assert_same(assign(mixed.folder / "run", executor=client), assigned)
        assert victim not in client.run(os.getpid).values()


def test_an_interrupted_sorting_resumes(assigned, mixed, tmp_path, monkeypatch):
    place, calls = Sorter.__call__, []

    def dying(sorter, particles):
        calls.append(len(particles))
        if len(calls) == 3:
            raise KeyboardInterrupt
        return place(sorter, particles)

    monkeypatch.setattr(Sorter, "__call__", dying)
    options = {"checkpoint": tmp_path / "c.npz", "threads": 1}
    with pytest.raises(KeyboardInterrupt):
        assign(mixed.folder / "run", **options)
    before = len(calls)
    assert_same(assign(mixed.folder / "run", **options), assigned)
    assert sum(calls[before:]) == 1400 - 2 * BATCH


def test_particles_that_have_moved_or_changed_are_refused(mixed, tmp_path):
    shutil.copytree(mixed.folder, tmp_path, dirs_exist_ok=True)
    record = json.loads((tmp_path / "run/run.json").read_text())
    record["inputs"]["particles"] = str(tmp_path / "p.star")
    (tmp_path / "run/run.json").write_text(json.dumps(record))
    write_raw_mrc(tmp_path / "mixed.mrcs", read_particles(tmp_path / "p.star").images()[::-1], 5.5)
    with pytest.raises(InputError, match=r"p\.star: the particles have changed"):
        assign(tmp_path / "run")
    (tmp_path / "p.star").unlink()
    with pytest.raises(InputError, match="If they have moved"):
        assign(tmp_path / "run")


def test_a_run_with_no_map_to_trust_is_refused(mixed, tmp_path):
    failed = attrs.evolve(mixed.result, record={**mixed.result.record, "verdict": "does-not-fit"})
    with pytest.raises(InputError, match="no map to sort by"):
        assign(failed)
    with pytest.raises(InputError, match=r"no run\.json"):
        assign(tmp_path)


def test_the_saved_model_sorts_as_the_one_in_memory_does(assigned, mixed):
    assert_same(assign(mixed.result, assigned_input(mixed)), assigned)


def assigned_input(mixed):
    return read_particles(mixed.folder / "p.star")


def test_later_particles_are_sorted_though_their_contrast_and_flipping_differ(oe, partly, tmp_path):
    microscope = Microscope(snr=0.3, centring_error_angstrom=2)
    parts = copies_of(*partly.pair, "C3")
    later = microscope.simulate(partly.pair[0], 500, parts=parts, occupancy=0.4, seed=9)
    later.save(tmp_path)
    (stack,) = tmp_path.glob("*.mrcs")
    kx, ky = (k.ravel() for k in np.meshgrid(*[np.fft.fftfreq(28, 5.5)] * 2))
    signs = np.sign(later.ctf.evaluate(kx, ky)).reshape(-1, 28, 28)
    images = np.fft.ifft2(np.fft.fft2(later.particles().images()) * signs).real
    write_raw_mrc(stack, np.float32(-images), 5.5)
    given = "--particles", tmp_path / "particles.star", "-o", tmp_path / "sorted.star"
    assert oe("assign", partly.folder / "run", *given)[0] == 0
    copies = gemmi.cif.read_file(str(tmp_path / "sorted.star"))["particles"].find_values(
        "_oeSite1Copies"
    )
    assert np.mean(np.array(copies, int) == later.has.sum(axis=1)) > 0.8


def test_the_runs_own_particles_keep_their_half_sets_in_another_file(mixed):
    particles = assigned_input(mixed)[100:300]
    swapped = attrs.evolve(particles, half_sets=1 - particles.half_sets)
    assert np.array_equal(assign(mixed.result, swapped).particles.half_sets, particles.half_sets)


def test_particles_in_a_smaller_box_are_refused(mixed):
    small = Particles.from_array(np.ones((50, 20, 20)), pixel_size_angstrom=5.5)
    with pytest.raises(InputError, match=r"110 Å wide.* at least 154 Å"):
        assign(mixed.result, small)
