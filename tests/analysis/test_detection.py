"""A quick sample of tests/benchmarks/detection.py, and the limit's words."""

import numpy as np
import pytest
from lumps import outcome, with_lump

from oe_framework import Microscope, Reconstructor, Verdict, phantom
from oe_framework.analysis.detection import DetectionLimit
from oe_framework.report.answer import Answer


def run(molecule, homolog, count=1000, seed=0):
    particles = Microscope(snr=0.04).simulate(molecule, count, seed=seed).particles()
    return Reconstructor(symmetry="C4", resolution_angstrom=16, poses=False).run(particles, homolog)


@pytest.fixture(scope="module")
def null(pair):
    return run(pair[0], pair[0])


@pytest.mark.parametrize(("share", "expected"), [(1, "found"), (0.2, "missed")])
def test_a_lump_at_the_limit_shows_and_a_far_smaller_one_does_not(null, pair, share, expected):
    mass = share * null.record["detection_limit_kda"]
    molecule, lump = with_lump(pair[0], "C4", mass, 1, np.random.default_rng(0))
    assert outcome(run(molecule, pair[0]), lump + pair[0].middle()) == expected


def test_the_particles_that_are_asked_for_halve_the_limit(pair):
    def ratio(seed):
        few = run(pair[0], pair[0], seed=seed).record
        more = run(pair[0], pair[0], few["particles_to_halve_limit"], seed).record
        return more["detection_limit_kda"] / few["detection_limit_kda"]

    # The noise alone moves one set's ratio by 0.09.
    assert np.mean([*map(ratio, range(4))]) == pytest.approx(0.5, abs=0.1)


def test_with_poses_a_lump_at_the_limit_shows_too(pair):
    def posed(molecule):
        particles = Microscope(snr=0.2).simulate(molecule, 600).particles()
        reconstructor = Reconstructor(symmetry="C4", resolution_angstrom=16, poses=True)
        return reconstructor.run(particles, pair[0])

    limit = posed(pair[0]).record["detection_limit_kda"]
    molecule, lump = with_lump(pair[0], "C4", limit, -1, np.random.default_rng(0))
    assert limit < 2 and outcome(posed(molecule), lump + pair[0].middle()) == "found"


def test_moments_alone_promise_nothing_at_low_symmetry(null, pair):
    found = Reconstructor(symmetry="C2").run(null.moments, pair[0])
    assert found.verdict is Verdict.NO_DIFFERENCE and found.record["detection_limit_kda"] is None
    assert "no detection limit" in found.record["answer"][0]


@pytest.mark.parametrize("poses", [False, True])
def test_nothing_is_promised_where_many_copies_crowd_a_small_molecule(poses):
    molecule = phantom("I", box=26, voxel_size_angstrom=5.5, seed=19)[0].resampled(32, 5.5)
    particles = Microscope(snr=0.35).simulate(molecule, 800).particles()
    found = Reconstructor(symmetry="I", poses=poses).run(particles, molecule)
    assert found.verdict is Verdict.NO_DIFFERENCE and found.record["detection_limit_kda"] is None
    assert "so small an asymmetric unit" in found.record["answer"][0]


def test_the_limit_in_words():
    def words(**limit):
        limit = DetectionLimit(mass_kda=5.04, **limit)
        return " ".join(Answer(verdict=Verdict.NO_DIFFERENCE, limit=limit).sentences())

    text = words(particles_to_halve=12_345, barrier=None)
    assert "over about 5 kDa at the surface would have shown" in text and "12,000 particles" in text
    masked = Answer(verdict=Verdict.NO_DIFFERENCE, limit=DetectionLimit(mass_kda=5), is_masked=True)
    assert "inside the mask" in masked.sentences()[0]
    assert "would not halve" in words(particles_to_halve=None, barrier="misfit")
