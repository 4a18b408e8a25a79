import shutil

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oe_framework import Particles, Reconstructor, read_particles
from oe_framework.data.halves import split


def picks(rng, micrographs):
    """Return each pick's micrograph, in the order of collection."""
    owners = np.repeat(np.arange(micrographs), rng.integers(60, 140, micrographs))
    return np.char.add("movie_", owners.astype(str))


@given(micrographs=st.integers(10, 60), seed=st.integers(0, 999))
def test_micrographs_stay_whole_and_the_halves_are_alike(micrographs, seed):
    names = picks(np.random.default_rng(seed), micrographs)
    halves = split(np.arange(len(names)), micrographs=names)
    first, second = (halves.sets == half for half in (0, 1))
    assert not set(names[first]) & set(names[second])
    assert abs(first.sum() - second.sum()) <= 140
    assert "by micrograph" in halves.method


@given(micrographs=st.integers(20, 60), seed=st.integers(0, 999), is_named=st.booleans())
def test_half_sets_outlast_more_particles_and_another_order(micrographs, seed, is_named):
    rng = np.random.default_rng(seed)
    names = picks(rng, micrographs)
    earlier = rng.permutation(len(names) // 2)
    before, after = (
        split(rows, micrographs=names[rows] if is_named else None).sets
        for rows in (earlier, np.arange(len(names)))
    )
    assert np.array_equal(before, after[earlier])


def test_ids_follow_the_images(data, particles, tmp_path):
    ids = particles.ids()
    moved = read_particles(shutil.copytree(data, tmp_path / "moved") / "particles.star", first=50)
    assert len(set(ids)) == len(ids) and np.array_equal(moved[::-1].ids(), ids[49::-1])


@pytest.mark.parametrize("sizes", [[50] * 3, [900, *[10] * 9]])
def test_too_few_micrographs_leave_the_split_to_the_rows(sizes):
    names = np.repeat(np.arange(len(sizes)), sizes)
    halves = split(np.arange(len(names)), micrographs=names)
    assert halves.sets.tolist() == [row % 2 for row in range(len(names))]
    assert "too few micrographs" in halves.method


def test_a_recorded_split_is_kept_if_it_has_two_halves(rng):
    names = picks(rng, 10)
    recorded = rng.integers(1, 3, len(names))
    assert (
        split(np.arange(len(names)), recorded=recorded, micrographs=names).sets == recorded - 1
    ).all()
    for useless in (0 * recorded + 1, recorded - 1, np.where(recorded == 1, np.nan, 2)):
        method = split(np.arange(len(names)), recorded=useless, micrographs=names).method
        assert "by micrograph" in method and "own split" in method


@pytest.fixture
def blocks(rng):
    """Particles whose half sets come in long runs."""
    particles = Particles.from_array(rng.standard_normal((600, 16, 16)), pixel_size_angstrom=5)
    assert particles[3:].half_sets[:3].tolist() == [1, 0, 1]
    return attrs.evolve(particles, half_sets=(np.arange(600) % 150 < 50).astype(int))


def test_a_sample_has_both_halves_from_all_over_the_file(blocks):
    sample = blocks.sample(60)
    assert np.bincount(sample.half_sets).tolist() == [30, 30]
    assert np.bincount(sample.numbers // 150).min() >= 14
    assert np.bincount(blocks.sample(500).half_sets).tolist() == [300, 200]
    assert len(set(blocks.sample(500).numbers)) == 500


def test_the_pass_and_its_parts_follow_the_half_sets(blocks):
    reconstructor = Reconstructor(resolution_angstrom=20, reject_outliers=False)
    whole = reconstructor.moments(blocks)
    merged = reconstructor.moments(blocks, part=(1, 2)) + reconstructor.moments(blocks, part=(2, 2))
    assert [half.count for half in whole.halves] == [400, 200]
    for ours, theirs in zip(whole.halves, merged.halves, strict=True):
        np.testing.assert_allclose(ours.second, theirs.second, atol=1e-2)
